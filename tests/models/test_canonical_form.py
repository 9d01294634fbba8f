"""Clarabel and SCS get one canonical form for all blocks and weights."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from random_models import general_case, solve

import laspated_cvx as lsp
from laspated_cvx._solvers.conic import batches, calls, canonical, stated
from laspated_cvx._solvers.methods import conic

TOLERANCES = {"clarabel": 1e-8, "scs": 1e-6}
ARRIVALS = np.random.default_rng(11).poisson(2.0, (2, 4, 6))


def town(arrivals=ARRIVALS, hours=0.5, people=(3.0, 1.0, 4.0, 1.5)):
    covariates = {"people": list(people), "area": [2.0, 7.0, 1.0, 8.0]}
    edges = [(0, 1), (1, 2), (2, 3)]
    return lsp.Counts.from_arrays(arrivals, 4, hours, edges=edges, covariates=covariates)


def smoothed(data, weight=0.1, **options):
    return lsp.regularized_model(data, zone_weight=weight, **options)


def capped(cap=4.0, first=1.0, shift=0.0):
    data = town()
    rate = lsp.Intensity(data)
    total = (rate * xr.DataArray([first, 1, 1, 1], dims="zone")).sum("zone")
    return lsp.Model(lsp.poisson(rate + shift, data), [rate >= 0, total <= cap])


def assert_optimal(fit, tol=1e-8):
    assert fit.converged
    optimum = fit.model.solve(tol=1e-9).certificate.upper
    assert fit.certificate.upper == pytest.approx(optimum, rel=tol, abs=tol)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(conic, "_CELLS_PER_BATCH", 8)
    monkeypatch.setattr(canonical, "_IN_USE", weakref.WeakValueDictionary())


def record(monkeypatch, owner, name):
    seen, function = [], getattr(owner, name)

    def recording(*arguments, **options):
        seen.append(name)
        return function(*arguments, **options)

    monkeypatch.setattr(owner, name, recording)
    return seen


@pytest.fixture
def canonicalised(monkeypatch):
    return record(monkeypatch, cp.Problem, "get_problem_data")


@pytest.mark.parametrize("solver", TOLERANCES)
@pytest.mark.parametrize("build", [smoothed, lsp.covariate_model])
def test_many_batches_are_canonicalised_once(build, solver, canonicalised, monkeypatch):
    solved, model = record(monkeypatch, calls, "solve_program"), build(town())
    fit = model.solve(solver, tol=1e-6)
    assert len(canonicalised) == 1
    assert len(solved) >= 6
    assert fit.certificate.upper == pytest.approx(model.to_cvxpy().solve("CLARABEL"), rel=1e-6)


@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1, 2, 2]])
def test_a_path_of_weights_is_canonicalised_once(groups, canonicalised):
    def build(weight):
        return smoothed(town(), weight, time_groups=groups, group_weight=weight if groups else 0)

    fits = lsp.solve_path(build, [0.01, 0.1, 1], solver="clarabel", tol=1e-7)
    assert len(canonicalised) == 1
    for fit in fits:
        assert_optimal(fit, 1e-7)


@pytest.mark.filterwarnings("ignore:The best weight")
def test_cross_validation_canonicalises_once_per_fold(canonicalised):
    arguments = partial(smoothed, floor=0.1), town(), [0.01, 0.03, 0.1]
    conic = lsp.cross_validate(*arguments, folds=2, solver="clarabel", tol=1e-7)
    assert len(canonicalised) == 2 + 1
    built_in = lsp.cross_validate(*arguments, folds=2)
    np.testing.assert_allclose(conic.table["deviance"], built_in.table["deviance"], rtol=1e-3)


def one_more_event():
    arrivals = ARRIVALS.copy()
    arrivals[-1, -1, -1] += 1
    return smoothed(town(arrivals))


CHANGES = {
    "count": (lambda: smoothed(town()), one_more_event),
    "exposure": (lambda: smoothed(town()), lambda: smoothed(town(hours=0.6))),
    "floor": (lambda: smoothed(town()), lambda: smoothed(town(), floor=0.7)),
    "constraint": (lambda: smoothed(town()), lambda: smoothed(town(), preserve_totals=True)),
    "blocks": (lambda: smoothed(town()), lambda: smoothed(town(), 0)),
    "limit": (capped, lambda: capped(cap=3)),
    "row": (capped, lambda: capped(first=2)),
    "shift": (lambda: capped(shift=0.1), lambda: capped(shift=0.2)),
    "covariate": (
        lambda: lsp.covariate_model(town()),
        lambda: lsp.covariate_model(town(people=(3.0, 1.0, 4.0, 2.5))),
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_model_gets_a_form_of_its_own(change):
    before, after = CHANGES[change]
    first, again, changed = (build().solve("clarabel") for build in (before, before, after))
    assert again._solution.outcome.reusable is first._solution.outcome.reusable
    assert changed._solution.outcome.reusable is not first._solution.outcome.reusable
    assert_optimal(changed)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("solver", TOLERANCES)
def test_a_reused_form_gives_the_same_rates_as_a_new_one(solver):
    def rates():
        return smoothed(town(), 1).solve(solver, tol=1e-6).intensity.values

    new = rates()
    gc.collect()
    other = smoothed(town(), 0.01).solve(solver, tol=1e-6)
    np.testing.assert_array_equal(rates(), new)
    assert list(canonical._IN_USE.values()) == [other._solution.outcome.reusable]


def test_the_form_goes_with_the_last_fit():
    fit = smoothed(town()).solve("clarabel")
    assert len(canonical._IN_USE) == 1
    del fit
    gc.collect()
    assert not canonical._IN_USE


def test_solves_in_several_threads_share_one_form(canonicalised):
    models = [smoothed(town(), weight) for weight in (0.01, 0.03, 0.1, 0.3)]
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda model: model.solve("clarabel", tol=1e-7), models))
    assert len(canonicalised) == 1
    for fit in fits:
        assert_optimal(fit, 1e-7)


def test_batches_run_side_by_side_with_no_lock_held(monkeypatch):
    both, solve_program = threading.Barrier(2), calls.solve_program

    def meeting(*arguments):
        both.wait(30)
        assert not stated.BUILDING.locked()
        return solve_program(*arguments)

    monkeypatch.setattr(calls, "solve_program", meeting)
    assert smoothed(town()).solve("clarabel", tol=1e-6, threads=2).converged


def test_a_large_model_is_canonicalised_in_chunks(canonicalised, monkeypatch):
    monkeypatch.setattr(canonical, "_CELLS_PER_CHUNK", 16)
    assert_optimal(smoothed(town()).solve("clarabel", tol=1e-7), 1e-7)
    assert len(canonicalised) == ARRIVALS.size / 16


@pytest.mark.parametrize("expand", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_random_models_in_small_batches(seed, expand, monkeypatch):
    with_squares = batches.with_squares
    monkeypatch.setattr(batches, "with_squares", lambda *given: with_squares(*given[:-1], expand))
    assert_optimal(solve(general_case(seed).model, "clarabel"))


@pytest.mark.parametrize("solver", TOLERANCES)
def test_a_model_without_any_cone(solver):
    rate = lsp.Intensity(town())
    fit = lsp.Model(lsp.sum_squares(rate - 2)).solve(solver, tol=TOLERANCES[solver])
    np.testing.assert_allclose(fit.intensity, 2, rtol=1e-4)


@pytest.mark.parametrize("solver", TOLERANCES)
def test_cones_that_hold_no_variable(solver):
    data = town()
    rate = lsp.Intensity(data)
    known_in_one_zone = rate * xr.DataArray([1.0, 0, 1, 1], dims="zone") + 0.1
    model = lsp.Model(lsp.poisson(known_in_one_zone, data), [rate >= 0, rate <= 9])
    assert_optimal(model.solve(solver, tol=TOLERANCES[solver]), TOLERANCES[solver])
