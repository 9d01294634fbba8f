"""A simulated town against plain CVXPY. `test_reference_optima` does the like on Rio's counts."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import laspated_cvx as lsp

TYPES, ZONES, SLOTS, N, HOURS, W = 2, 9, 12, 8, 0.5, 0.01
EDGES = [(k, k + 3) for k in range(6)] + [(k, k + 1) for k in range(ZONES) if k % 3 < 2]
GROUPS = np.arange(SLOTS) % 4
RNG = np.random.default_rng(0)
LAND = RNG.gamma(1.0, 0.5, (ZONES, 3))
ARRIVALS = RNG.poisson(RNG.gamma(2, 1, (TYPES, 1, SLOTS)) * (LAND @ [0.2, 0.1, 1.5])[:, None])
DATA = lsp.Counts.from_arrays(ARRIVALS, N, HOURS, edges=EDGES, covariates=LAND)
MODELS = {
    "regularized": lambda: lsp.regularized_model(DATA, zone_weight=W),
    "groups": lambda: lsp.regularized_model(
        DATA, zone_weight=W, time_groups=GROUPS, group_weight=W
    ),
    "totals": lambda: lsp.regularized_model(DATA, zone_weight=W, preserve_totals=True),
    "covariates": lambda: lsp.covariate_model(DATA, bounds={"x2": (0, 1)}),
}
ACCURACY = 1e-5


@cache
def optimum(kind):
    """State the paper's objective for each type, with none of the package's code."""
    total = 0.0
    for arrivals in ARRIVALS:
        if kind == "covariates":
            beta = cp.Variable((3, SLOTS))
            per_slot = LAND @ beta
            loss = N * cp.sum(per_slot) - cp.sum(cp.multiply(arrivals, cp.log(per_slot)))
            limits = [per_slot >= 1e-6, beta[2] >= 0, beta[2] <= 1]
        else:
            rate = cp.Variable((ZONES, SLOTS))
            loss = N * HOURS * cp.sum(rate) - cp.sum(cp.multiply(arrivals, cp.log(rate)))
            steps = [rate[i] - rate[j] for i, j in EDGES]
            if kind == "groups":
                pairs = [(s, t) for t in range(SLOTS) for s in range(t) if GROUPS[s] == GROUPS[t]]
                steps += [rate[:, s] - rate[:, t] for s, t in pairs]
            loss += W * N**2 * cp.sum_squares(cp.hstack(steps))
            limits = [rate >= 1e-6]
            if kind == "totals":
                limits.append(N * HOURS * cp.sum(rate) == arrivals.sum())
        total += cp.Problem(cp.Minimize(loss), limits).solve("CLARABEL")
    return total


def assert_reaches(fit, kind, tol):
    assert fit.converged
    assert fit.certificate.upper == pytest.approx(optimum(kind), rel=tol, abs=ACCURACY)
    assert fit.certificate.lower - ACCURACY <= optimum(kind) <= fit.certificate.upper + ACCURACY


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    ("options", "tol"),
    [({}, 1e-8), ({"solver": "clarabel"}, 1e-7), ({"solver": "scs"}, 1e-5)],
    ids=["default", "clarabel", "scs"],
)
def test_each_solver_reaches_the_optimum(kind, options, tol):
    assert_reaches(MODELS[kind]().solve(**options, tol=tol), kind, tol)


@pytest.mark.parametrize("variant", ["feasible", "boundary"])
def test_the_papers_methods(variant):
    assert_reaches(MODELS["regularized"]().solve(variant=variant, tol=1e-6), "regularized", 1e-6)


@pytest.mark.parametrize("bound", ["tight", "linear", "cutting_plane"])
@pytest.mark.parametrize("kind", ["regularized", "covariates", "totals"])
def test_each_bound_stops_the_solver_and_brackets_when_cut_off(kind, bound):
    model = MODELS[kind]()
    assert_reaches(model.solve(bound=bound), kind, 1e-8)
    for most in (1, 3):
        with pytest.warns(lsp.ConvergenceWarning):
            proof = model.solve(bound=bound, max_iter=most, tol=0).certificate
        assert -np.inf < proof.lower - ACCURACY <= optimum(kind) <= proof.upper + ACCURACY
