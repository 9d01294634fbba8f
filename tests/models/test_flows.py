"""Models, scenarios, files and maps on pairs of an origin and a destination."""

import itertools

import cvxpy as cp
import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib.patches import FancyArrowPatch

import laspated_cvx as lsp

DAY, WINDOW, HOURS = lsp.Calendar.periodic("1D", "6h"), ("2024-01-01", "2024-01-29"), 28 * 6
SOLVERS = ["projected_gradient", "clarabel", "scs"]


def grid(nx, ny):
    return lsp.Zones.grid(shapely.box(0, 0, nx, ny), nx, ny)


def drawn(zones, rates, seed=0):
    """Count a Poisson process with rates over (origin, destination, time)."""
    rng = np.random.default_rng(seed)
    cells = np.repeat(np.arange(rates.size), rng.poisson(HOURS * rates).ravel())
    origin, destination, slot = np.unravel_index(cells, rates.shape)
    hours = 24 * rng.integers(0, 28, len(slot)) + 6 * (slot + rng.random(len(slot)))
    trips = {
        "time": pd.Timestamp(WINDOW[0]) + pd.to_timedelta(hours, "h"),
        "zone_label": zones.labels[origin],
        "to_zone_label": zones.labels[destination],
    }
    return lsp.count(pd.DataFrame(trips), zones.pairs(), DAY, observed=WINDOW)


@pytest.fixture(scope="module")
def row():
    """Three zones in a row."""
    return drawn(grid(3, 1), np.random.default_rng(1).uniform(0.05, 0.6, (3, 3, 4)))


@pytest.fixture(scope="module")
def fit(row):
    return lsp.regularized_model(row, zone_weight=0.01).solve()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def smoothed(data, events):
    rate = {ends: cp.Variable(4) for ends in itertools.product(range(3), repeat=2)}
    loss = sum(HOURS * cp.sum(each) - events[ends] @ cp.log(each) for ends, each in rate.items())
    for same, near in itertools.product(range(3), range(2)):
        loss += 0.2 * 28**2 * cp.sum_squares(rate[same, near] - rate[same, near + 1])
        loss += 0.2 * 28**2 * cp.sum_squares(rate[near, same] - rate[near + 1, same])
    return lsp.regularized_model(data, zone_weight=0.2), loss, list(rate.values())


def linear(data, events):
    sizes, beta = np.array([1.0, 2.0, 4.0]), cp.Variable((2, 4))
    means = [sizes[i] * beta[0] + sizes[j] * beta[1] for i in range(3) for j in range(3)]
    rows = zip(means, events.reshape(9, 4), strict=True)
    loss = sum(28 * cp.sum(mean) - seen @ cp.log(mean / 6) for mean, seen in rows)
    table = {end: sizes[data.arrivals[end]] for end in ("origin", "destination")}
    shift = events.sum() * np.log(6)  # the recipe's loss is in events per observation
    return lsp.covariate_model(data, table), loss - shift, [mean / 6 for mean in means]


def log_linear(data, events):
    a, b, c = cp.Variable(3), cp.Variable(3), cp.Variable(4)
    logs = [a[i] + b[j] + c for i in range(3) for j in range(3)]
    rows = zip(logs, events.reshape(9, 4), strict=True)
    loss = sum(HOURS * cp.sum(cp.exp(log)) - seen @ log for log, seen in rows)
    loss += 20 * (cp.sum_squares(a) + cp.sum_squares(b)) + 50 * cp.sum_squares(cp.diff(b))
    start, end, time = (lsp.Variable(data, by) for by in ("origin", "destination", "time"))
    ours = lsp.poisson(lsp.exp(start + end + time), data) + 50 * lsp.smooth_zones(end, data)
    ours += 20 * (lsp.sum_squares(start) + lsp.sum_squares(end))
    return lsp.Model(ours), loss, list(map(cp.exp, logs))


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("stated", [smoothed, linear, log_linear])
def test_models_agree_with_their_likelihood_written_out(row, stated, solver):
    model, loss, rates = stated(row, row.arrivals.values.reshape(3, 3, 4))
    least = cp.Problem(cp.Minimize(loss)).solve(solver="CLARABEL")
    found = model.solve(solver)
    assert found.converged
    assert found.certificate.upper == pytest.approx(least, rel=1e-6)
    assert found.certificate.lower <= least + 1e-7 * abs(least)
    np.testing.assert_allclose(found.intensity[0], [each.value for each in rates], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shapes", [True, False])
def test_the_automatic_fit_recovers_flows_better_than_counts_or_neighbours(shapes):
    zones, rng = grid(5, 5), np.random.default_rng(0)
    places = np.column_stack(np.divmod(np.arange(25), 5))
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    leaving, arriving, early = rng.normal(size=(3, 25, 1, 1))
    logs = leaving + arriving.reshape(25, 1) + (0.5 * early * np.array([-1, 1, 0.5, -0.5]))
    truth = np.exp(logs + (rng.normal(0, 0.2, (25, 25)) - 0.6 * distance)[..., None] - 4.5)
    data = drawn(zones if shapes else lsp.Zones.from_labels(range(25), pairs=zones.edges), truth)
    unpaired = lsp.Counts.from_arrays(data.arrivals.values, 28, 6, edges=data.edges)
    found = lsp.fit(data)
    ours, raw, plain = (
        np.abs(each.values.ravel() - truth.ravel()).sum()
        for each in (found.intensity, data.arrivals / HOURS, lsp.fit(unpaired).intensity)
    )
    assert ours < 0.5 * raw
    assert ours < 0.8 * plain
    for end, level in ("origin", leaving), ("destination", arriving):
        assert np.corrcoef(np.log(found.effect(end)["estimate"]), level.ravel())[0, 1] > 0.9
    by_distance = found.effect("distance")["estimate"].values
    assert by_distance[0] > 5 * by_distance[-1]


def test_sums_by_either_end_or_both(fit):
    matrix = fit.intensity.values.reshape(3, 3, 4).mean(axis=2)
    np.testing.assert_allclose(fit.rate_interval(by="origin")["estimate"], matrix.sum(axis=1))
    both = fit.rate_interval(by=("destination", "origin"))
    assert both["estimate"].dims == ("destination", "origin")
    np.testing.assert_allclose(both["estimate"], matrix.T)
    days = fit.forecast("2024-03-01", "2024-03-03", every="1D").groupby("destination").sum()
    np.testing.assert_allclose(days.sum(["type", "start"]), 48 * matrix.sum(axis=0))


@pytest.mark.parametrize("replicates", [None, 1])
@pytest.mark.parametrize("zones", [grid(2, 1), lsp.Zones.from_labels(["west", "east"])])
def test_simulated_trips_count_back_to_their_rates(zones, replicates):
    rates = np.array([[0.2, 2.0], [0.5, 1.0]])[..., None] * np.ones(4)
    found = lsp.regularized_model(drawn(zones, rates)).solve()
    trips = found.simulate(*WINDOW, seed=0, replicates=replicates)
    again = lsp.count(trips, zones.pairs(), DAY, observed=WINDOW)
    assert again.report.counted == len(trips)
    seen, expected = again.arrivals.sum("time"), HOURS * found.intensity.sum("time")
    assert (abs(seen - expected) < 5 * np.sqrt(expected)).all()
    assert np.isfinite(found.score(again))


def test_counts_on_pairs_of_other_shapes_are_not_scored(fit):
    other = lsp.Zones.grid(shapely.box(0, 0, 6, 1), 3, 1)
    with pytest.raises(lsp.InputError, match="other shapes"):
        fit.score(drawn(other, np.full((3, 3, 4), 0.1)))


def test_flows_are_saved_and_exported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = lsp.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.intensity, fit.intensity)
    again.export(tmp_path / "cells.csv")
    cells = pd.read_csv(tmp_path / "cells.csv").set_index(["origin", "destination", "time"])
    assert cells.loc[(2, 0, 1), "intensity"] == pytest.approx(fit.intensity.values[0, 6, 1])
    again.export(tmp_path / "lines.gpkg")
    lines = gpd.read_file(tmp_path / "lines.gpkg").set_index(["origin", "destination"])
    assert lines.geometry[2, 0].wkt == "LINESTRING (2.5 0.5, 0.5 0.5)"
    assert lines.geometry[1, 1].wkt == "POINT (1.5 0.5)"
    assert lines["intensity"][2, 0] == pytest.approx(fit.intensity.values[0, 6].mean())


def arrows(ax):
    found = [each for each in ax.get_children() if isinstance(each, FancyArrowPatch)]
    return [(int(each._posA_posB[0][0]), int(each._posA_posB[1][0])) for each in found]


def test_the_map_draws_the_largest_flows_with_the_largest_on_top():
    rates = np.array([[0.1, 0.1, 1], [4, 8, 0.1], [0.1, 2, 0.1]])[..., None] * np.ones(4)
    found = lsp.regularized_model(drawn(grid(3, 1), rates)).solve()
    ax = found.plot.map(largest=4)
    assert (ax.get_title(), arrows(ax)) == ("Largest 4 of 9 flows", [(0, 2), (2, 1), (1, 0)])
    assert ax.collections[1].get_offsets().tolist() == [[1.5, 0.5]]
    assert arrows(found.plot.panels(origin=2, largest=1)[0]) == [(2, 1)]
    found.plot.map(largest=1).figure.canvas.draw()  # a disc alone

    named = lsp.regularized_model(drawn(lsp.Zones.from_labels(["c", "b", "a"]), rates)).solve()
    shapes = grid(3, 1).frame.assign(name=list("abc"))
    assert arrows(named.plot.map(largest=4, zones=shapes)) == [(2, 0), (0, 1), (1, 2)]
    with pytest.raises(lsp.InputError, match="Give zones="):
        named.plot.map()


def test_pictures_that_flows_cannot_give_are_refused(fit):
    for options, message in ({"largest": 0}, "at least 1"), ({"per_area": True}, "no area"):
        with pytest.raises(lsp.InputError, match=message):
            fit.plot.map(**options)
    with pytest.raises(lsp.InputError, match="draws the largest flows"):
        fit.plot.uncertainty()
