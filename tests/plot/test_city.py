import numpy as np
import pandas as pd
import pytest

import laspated_cvx as lsp


def test_the_seed_decides_the_calls():
    first, again, other = (lsp.datasets.city(weeks=1, seed=seed).events for seed in (3, 3, 4))
    pd.testing.assert_frame_equal(first, again)
    assert not first["time"].equals(other["time"])


def test_the_calls_have_the_stated_rate_and_flaws():
    city = lsp.datasets.city(weeks=12, calls_per_day=300)
    zones = lsp.Zones.from_polygons(city.districts, "name")
    data = lsp.count(city.events, zones, lsp.Calendar.weekly("1h"), observed=city.observed)
    report, expected = data.report, 12 * 7 * 300
    for number, share in (
        (report.total, 1),
        (report.no_location, 4e-3),
        (report.outside_zones, 2e-3),
    ):
        assert abs(number - share * expected) < 4 * np.sqrt(share * expected)
    assert report.outside_window == report.no_time == 0
    assert list(data.arrivals["type"]) == ["EMS", "FIRE", "other"]
    assert data.exposure.sum("time").max() == 12 * 168 - 1  # the clocks went forward
    night = data.arrivals.sel(zone="Old Town").sum("type")
    assert night[5 * 24] > 3 * night[1 * 24]  # Friday's midnight against Monday's


def test_the_layers_fill_the_border(city):
    area = float(lsp.Zones.grid(city.border, 1, 1).area.sum())
    for layer in city.districts, city.population:
        assert float(lsp.Zones.from_polygons(layer).area.sum()) == pytest.approx(area, rel=1e-4)
    assert city.population["population"].sum() == pytest.approx(300_000, rel=1e-3)
    assert city.stations.within(city.border.geometry[0]).all()


@pytest.mark.parametrize(
    "option", [{"weeks": 0}, {"weeks": 1.5}, {"calls_per_day": np.nan}, {"seed": "a"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(lsp.InputError, match=next(iter(option))):
        lsp.datasets.city(**option)
