import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp

from_arrays = lsp.Counts.from_arrays
HOURS = np.arange(24)


def chain(zones):
    return np.column_stack([np.arange(zones - 1), np.arange(1, zones)])


def test_the_objective_is_the_documented_one():
    rng = np.random.default_rng(0)
    arrivals = rng.poisson(5, (2, 3, 5))
    model = lsp.additive_model(from_arrays(arrivals, 4, 0.5, edges=chain(3)))
    names = ["type", "zone", "type × zone", "time", "type × time", "zone × time"]
    assert list(model.variables) == names
    u = {name: rng.normal(size=each.shape) for name, each in model.variables.items()}
    logs = (u["type"][:, None] + u["zone"] + u["type × zone"])[..., None] + u["zone × time"]
    logs = logs + (u["time"] + u["type × time"])[:, None]
    rates = np.exp(logs) * (arrivals.sum(axis=(1, 2), keepdims=True) + 0.01) / 30
    value = np.sum(2 * rates - arrivals * np.log(rates)) + 1e-4 * np.sum(u["type"] ** 2)

    def step(values):
        return values - np.roll(values, 1, axis=-1)

    for label, weight in model.weights.items():
        name, kind = label.split(": ")
        own = step(u[name]) if kind in ("bends", "shapes") else u[name]
        if kind in ("neighbours", "shapes"):
            own = np.diff(own, axis=name.split(" × ").index("zone"))
        if kind == "peaks":
            own = own - [own[:2].mean(), own.mean(), own[1:].mean()]
        value += weight * np.sum((step(own) if kind in ("steps", "bends") else own) ** 2)
    assert model.objective(u) == pytest.approx(value, rel=1e-12)
    assert model.solve().certificate.upper == pytest.approx(model.to_cvxpy().solve(), rel=1e-6)


def test_an_empty_sliver_has_its_neighbours_rate_per_area():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 4, 800), "y": 0.5, "t": rng.uniform(0, 80, 800)})
    events = lsp.read_events(table, time="t", x="x", y="y", crs=None)
    cuts = [0, 1, 2, 2.00001, 3, 4]
    boxes = [shapely.box(cuts[k], 0, cuts[k + 1], 1) for k in range(5)]
    zones = lsp.Zones.from_polygons(gpd.GeoDataFrame(geometry=boxes))
    data = lsp.count(events, zones, lsp.Calendar.periodic(4, 1), observed=(0, 80))
    density = (lsp.additive_model(data).tune().intensity / zones.area).mean(["type", "time"])
    assert data.arrivals.sum(["type", "time"])[2] == 0
    np.testing.assert_allclose(density, 2.5, rtol=0.2)


def test_a_zone_that_was_never_observed_follows_its_covariate():
    rng = np.random.default_rng(0)
    people, seen = rng.uniform(1, 10, 30), np.ones((1, 30, 1))
    seen[0, :2], people[:2] = 0, (2, 8)
    arrivals = rng.poisson(50 * seen * people[:, None])
    fit = lsp.additive_model(from_arrays(arrivals, seen, 1, covariates={"people": people})).tune()
    np.testing.assert_allclose(fit.intensity[0, :2, 0], [100, 400], rtol=0.15)
    assert fit.value("covariate people") == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("strength", [0, 0.5])
def test_a_pattern_is_found_only_where_there_is_one(strength):
    rng = np.random.default_rng(0)
    share = strength * rng.normal(size=(40, 1))
    truth = 5 * np.exp(share * np.cos(HOURS * np.pi / 12))
    model = lsp.additive_model(from_arrays(rng.poisson(truth[None]), 1, 1))
    assert [name for name in model.variables if "pattern" in name] == ["zone × pattern 1"] * (
        strength > 0
    )
    if strength:
        found = model.tune().value("zone × pattern 1")
        assert abs(np.corrcoef(found, share[:, 0])[0, 1]) > 0.9


def test_a_weekend_is_found_without_a_calendar():
    days = np.tile(30 + 25 * np.sin(HOURS * np.pi / 12), (7, 1))
    days[[3, 4], 5:8] *= 1.6
    arrivals = np.random.default_rng(0).poisson(days.reshape(1, 1, -1))
    effect = lsp.additive_model(from_arrays(arrivals, 1, 1)).tune().value("weekend × time mod 24")
    contrast = effect.sel(weekend=True) - effect.sel(weekend=False)
    assert contrast[6] - contrast[12:].mean() == pytest.approx(np.log(1.6), abs=0.2)


def test_the_calendar_gives_the_effects():
    city = lsp.datasets.city(weeks=4, calls_per_day=5)
    zones = lsp.Zones.grid(city.border, 2, 2)

    def effects(calendar):
        return set(lsp.additive_model(lsp.count(city.events, zones, calendar)).variables)

    hourly, daily = effects(lsp.Calendar.weekly("1h")), effects(lsp.Calendar.weekly("1D"))
    assert {"hour", "weekend × hour", "zone × weekend × hour", "type × zone × hour"} <= hourly
    assert "zone × time" in daily - hourly and not any("hour" in name for name in daily)
