"""Random models against literal loops over their formulas."""

from itertools import pairwise, product

import numpy as np
import pytest
from random_models import general_case, paper_case, solve, values_of

import laspated_cvx as lsp
from laspated_cvx._convex.sparse_form import flatten

SCALES = [1e-6, 1.0, 1e9]
# Rows hold to 1e-12 of their size, so a point's value may be about that far under the optimum.
ROW_ROUNDING = 1e-11


def assert_brackets(fit, case, optimum, slack=0.0):
    size = max(1, abs(optimum))
    assert fit.certificate.upper == pytest.approx(float(case.literal(values_of(fit))), 1e-12, 1e-12)
    assert case.excess(values_of(fit)) <= slack
    assert fit.history["lower"].max() <= optimum + slack * size
    assert fit.history["upper"].min() >= optimum - max(slack, 1e-13) * size


@pytest.mark.slow_after(4)
@pytest.mark.parametrize(("events", "hours"), list(product(SCALES, SCALES)))
@pytest.mark.parametrize("seed", [1, 2, 4, 5, 7])
def test_every_iterate_brackets_the_optimum_at_any_scale(seed, events, hours):
    case = paper_case(seed, events, hours)
    fits = [solve(case.model), solve(case.model, "clarabel"), solve(case.model, tol=0)]
    assert fits[0].converged
    assert fits[1].converged
    for bound, most in product(["tight", "linear", "cutting_plane"], [0, 1, 3]):
        fits.append(solve(case.model, bound=bound, max_iter=most))
    fits.append(solve(case.model, variant="feasible", max_iter=5))
    optimum = min(case.literal(values_of(fit)) for fit in fits)
    for fit in fits:
        assert_brackets(fit, case, optimum)


@pytest.mark.parametrize("seed", range(0, 60, 3))
def test_bounds_hold_under_weights_that_dwarf_the_data(seed):
    case = paper_case(seed, *np.random.default_rng(seed).choice(SCALES, 2))
    fits = [solve(case.model, max_iter=most) for most in (1, 3, None)]
    optimum = min(case.literal(values_of(fit)) for fit in fits)
    for fit in fits:
        assert_brackets(fit, case, optimum)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("seed", range(45))
def test_all_solvers_agree_on_random_models(seed):
    case = general_case(seed)
    fits = [solve(case.model, "projected_gradient"), solve(case.model, "clarabel")]
    fits.append(solve(case.model, "scs", tol=1e-6))
    assert all(fit.converged for fit in fits)
    optimum = min(case.literal(values_of(fit)) for fit in fits)
    for fit, tolerance in zip(fits, [1e-8, 1e-8, 1e-6], strict=True):
        assert fit.certificate.upper == pytest.approx(float(optimum), tolerance, tolerance)
    variant = ["feasible", "boundary"][seed % 2]
    for bound in ["tight", "linear", "cutting_plane"]:
        fits.append(solve(case.model, bound=bound, max_iter=2))
        fits.append(solve(case.model, bound=bound, variant=variant, max_iter=3))
    optimum = min(case.literal(values_of(fit)) for fit in fits)
    for fit in fits:
        assert_brackets(fit, case, optimum, ROW_ROUNDING)


@pytest.mark.parametrize("seed", [382, 404, 571, 672, 1472])
def test_gap_closes_when_constraints_lean_on_unobserved_cells(seed):
    assert solve(general_case(seed).model).converged


@pytest.mark.parametrize("seed", range(18))
def test_objective_gradient_and_cvxpy_match_the_literal_loop(seed):
    case = general_case(seed)
    point = np.random.default_rng(seed).uniform(0.5, 2, case.model.variable.shape)
    literal = float(case.literal(point))
    assert case.model.objective(point) == pytest.approx(literal, rel=1e-13)

    problem = case.model.to_cvxpy()
    (variable,) = problem.variables()
    variable.value = point.ravel()
    assert problem.is_dcp()
    assert problem.objective.value == pytest.approx(literal, rel=1e-12)

    flattening = flatten(case.model._problem)
    gradient = flattening.form.gradient(case.model._problem.lift(point.ravel()))
    for k in range(0, point.size, 1 + point.size // 6):
        step = 1e-6 * np.eye(point.size)[k].reshape(point.shape)
        difference = float(case.literal(point + step) - case.literal(point - step)) / 2e-6
        assert gradient[k] == pytest.approx(difference, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_a_second_solve_repeats_the_first(seed):
    model = general_case(seed).model
    first, second = solve(model), solve(model)
    np.testing.assert_array_equal(first.history, second.history)
    np.testing.assert_array_equal(first.intensity, second.intensity)


def test_a_total_over_very_unequal_slots_converges_on_the_first_solve():
    arrivals, edges = np.random.default_rng(2).poisson(5, (1, 8, 6)), list(pairwise(range(8)))
    data = lsp.Counts.from_arrays(arrivals, 3, np.geomspace(1e-4, 1e4, 6), edges=edges)
    rate = lsp.Intensity(data)
    loss = lsp.poisson(rate, data) + 0.01 * lsp.smooth_zones(rate, data)
    model = lsp.Model(loss, [(rate * data.exposure).sum(["zone", "time"]) <= 100])
    first, second = model.solve(), model.solve()
    assert first.converged
    np.testing.assert_array_equal(first.history, second.history)


def test_vector_log_matches_numpy():
    import numba

    from laspated_cvx._solvers.graph.lanes import empty_lanes, load, log, store

    @numba.njit
    def take_logs(row):
        for k in range(len(row)):
            store(row, k, log(load(row, k)))

    rng = np.random.default_rng(0)
    values = np.exp(rng.normal(size=(5000, 8)) * [1e-9, 1e-3, 0.3, 0.3, 1, 10, 100, 100])
    row = empty_lanes(5000, 8)
    row.view(float)[:] = values.ravel()
    take_logs(row)
    np.testing.assert_allclose(row.view(float), np.log(values).ravel(), rtol=5e-16)
