import matplotlib.pyplot as plt
import pytest

import laspated_cvx as lsp


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def city():
    return lsp.datasets.city(weeks=12, calls_per_day=60)


@pytest.fixture(scope="session")
def district_fit(city):
    zones = lsp.Zones.from_polygons(city.districts, "name")
    data = lsp.count(city.events, zones, lsp.Calendar.weekly("2h"), observed=city.observed)
    return lsp.regularized_model(data, zone_weight=0.01).solve()
