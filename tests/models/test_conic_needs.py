"""A conic solve gets past stalls, and says beforehand what it will need."""

import re
import sys
import warnings
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import geopandas as gpd
import numpy as np
import psutil
import pytest
import shapely
from scipy import sparse

import laspated_cvx as lsp
from laspated_cvx._solvers.sparse import fill


@pytest.mark.slow
def test_the_blocks_of_a_city_on_which_long_steps_stall(real_data):
    path, place = real_data / "gainesville" / "calls.csv.gz", {"x": "lon", "y": "lat"}
    events = lsp.read_events(path, time="time", type="type", tz="America/New_York", **place)
    border = gpd.GeoSeries([shapely.box(-82.4405, 29.5905, -82.2485, 29.7345)], crs=4326)
    zones, slots = lsp.Zones.hexagons(border, 8), lsp.Calendar.weekly("30min")
    city = lsp.count(events, zones, slots, observed=("2011-10-03", "2014-06-30"))
    night = {"type": ["FIRE"], "time": np.flatnonzero(np.isin(np.arange(336) % 48, [7, 8, 9, 10]))}
    arrivals, observations = (each.sel(night).values for each in (city.arrivals, city.observations))
    data = lsp.Counts.from_arrays(arrivals, observations, 0.5, edges=city.edges)
    rate = lsp.Intensity(data)
    loss = lsp.poisson(rate, data) + 0.01 * lsp.smooth_zones(rate, data)
    loss += 0.1 * lsp.pool_times(rate, data, np.arange(28) % 4)
    model = lsp.Model(loss, [rate >= 1e-6, rate.sum("zone") <= 0.5])
    fit = model.solve("clarabel")
    assert fit.converged
    assert fit.certificate.upper == pytest.approx(model.solve().certificate.upper, rel=1e-8)


@pytest.mark.parametrize("in_cvxpy", [False, True])
def test_a_stalled_solve_is_repeated_with_shorter_steps(data, monkeypatch, in_cvxpy):
    rate = lsp.Intensity(data)
    loss = lsp.poisson(rate, data) + (cp.max(rate.to_cvxpy()) if in_cvxpy else 0)
    optimum, real = lsp.Model(loss).solve("clarabel").certificate.upper, clarabel.DefaultSolver

    def stalling(*problem):
        if problem[-1].max_step_fraction > 0.8:
            problem[-1].min_terminate_step_length = 1.0
        return real(*problem)

    monkeypatch.setattr(clarabel, "DefaultSolver", stalling)
    assert lsp.Model(loss).solve("clarabel").certificate.upper == pytest.approx(optimum, rel=1e-8)


def torus(*shape):
    """Return the differences between neighbours on a lattice that wraps round."""
    nodes, same = np.arange(np.prod(shape)).reshape(shape), sparse.eye_array(np.prod(shape)).tocsr()
    steps = [same - same[np.roll(nodes, 1, axis).ravel()] for axis in range(len(shape))]
    return sparse.vstack(steps, "csr")


@pytest.mark.parametrize("shape", [(40_000,), (200, 200), (30, 30, 30)])
def test_the_factor_is_extrapolated_to_within_a_factor_of_three(shape, monkeypatch):
    ties = torus(*shape)
    (count, width), settings = ties.shape, clarabel.DefaultSettings()
    problem = sparse.csc_array((width, width)), np.zeros(width), ties.tocsc(), np.zeros(count)
    whole = clarabel.DefaultSolver(*problem, [clarabel.ZeroConeT(count)], settings)
    monkeypatch.setattr(fill, "_FIRST_COLUMNS", 2000)
    monkeypatch.setattr(fill, "_MOST_COLUMNS", 8000)
    # Two such blocks stay apart, though one long row joins them.
    twice = sparse.block_diag([ties, ties], "csr")
    first, second = fill.factor_entries([twice, sparse.csr_array(np.ones((1, 2 * width)))])
    assert first == second
    assert 1 / 3 < first / whole.get_info().linsolver.nnzL < 3


@pytest.fixture
def tied(lattice):
    """A model whose 97,000 cells are one block, in the package's terms or through CVXPY."""
    rate = lsp.Intensity(lattice)
    loss = lsp.poisson(rate, lattice) + lsp.smooth_zones(rate, lattice)
    loss += lsp.smooth_types(rate, lattice)
    jumps = rate.diff("time")
    own, other = lsp.sum_squares(jumps), cp.sum(cp.huber(jumps.to_cvxpy()))
    return {"own": lsp.Model(loss + own), "cvxpy": lsp.Model(loss + other)}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "darwin", reason="macOS adds swap on demand")
@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize(("kind", "advice"), [("own", "solver='auto'"), ("cvxpy", "huber")])
def test_a_factor_too_large_for_the_memory_is_refused(tied, monkeypatch, solver, kind, advice):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=150 * 2**20))
    monkeypatch.setattr(psutil, "swap_memory", lambda: SimpleNamespace(free=0))
    with pytest.raises(lsp.LimitError, match=rf"96,768 unknowns needs.*take about \d+ .*{advice}"):
        tied[kind].solve(solver)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["own", "cvxpy"])
def test_a_long_solve_warns_before_it_starts(tied, kind):
    with warnings.catch_warnings(action="error"), pytest.raises(lsp.LaspatedWarning) as caught:
        tied[kind].solve("clarabel")
    assert re.search(
        r"about \d+ (seconds|minutes) and [\d.,]+ [MG]iB. The built", str(caught.value)
    )


@pytest.mark.slow
def test_many_small_blocks_give_no_warning(lattice):
    with warnings.catch_warnings(action="error"):
        assert lsp.regularized_model(lattice, zone_weight=0.01).solve("clarabel").converged
