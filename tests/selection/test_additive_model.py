import warnings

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

    # One weight serves the three penalties of the time profile.
    weights = model.weights
    common = weights.pop("time")
    weights |= {"time: size": 3 * common, "time: steps": 5 * common, "time: bends": 0.1 * common}
    for label, weight in weights.items():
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


def test_many_zones_share_their_cycles_in_connected_groups():
    rng, zones = np.random.default_rng(0), 500
    means = np.where(np.arange(zones) < 100, 3.0, 0.05)[:, None]
    data = from_arrays(rng.poisson(means, (1, zones, 3)), 4, 1, edges=chain(zones))
    variables = lsp.additive_model(data).variables
    assert variables["zone"].shape == (zones,)
    assert variables["zone × time"].shape == (400, 3)
    model = lsp.additive_model(data)
    values = {name: np.zeros(each.shape) for name, each in variables.items()}
    values["zone × time"] += np.linspace(0, 1, 400)[:, None]
    with pytest.warns(lsp.ConvergenceWarning):
        rates = model.solve(start=values, max_iter=0).intensity.values[0, :, 0]
    runs = np.flatnonzero(np.diff(rates))
    # On a chain, connected groups are runs. The busy zones keep their own.
    assert len(runs) == 399 and np.isin(np.arange(99), runs).all()


def test_duplicates_stiffen_the_profile_by_as_many_times():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": 0.5, "y": 0.5, "t": rng.uniform(0, 1600, 5000)})
    zones, calendar = lsp.Zones.grid(shapely.box(0, 0, 1, 1), 1, 1), lsp.Calendar.periodic(100, 1)

    def price_of_a_profile(copies):
        events = lsp.read_events(pd.concat([table] * copies), time="t", x="x", y="y", crs=None)
        data = lsp.count(events, zones, calendar, observed=(0, 1600))
        model = lsp.additive_model(data)
        flat = {name: np.zeros(each.shape) for name, each in model.variables.items()}
        # This trade changes no rate, so only the penalties differ.
        traded = flat | {"time": flat["time"] + 1, "type": flat["type"] - 1}
        return model.objective(traded) - model.objective(flat)

    with warnings.catch_warnings(action="ignore", category=lsp.LaspatedWarning):
        assert price_of_a_profile(4) / price_of_a_profile(1) == pytest.approx(4, rel=0.25)
