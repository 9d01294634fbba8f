"""The paper's pseudocode and bounds, transcribed literally on a small model."""

import numpy as np
import pytest
from random_models import solve
from scipy.optimize import linprog

import laspated_cvx as lsp
from laspated_cvx._solvers.bounds import cuts

W, FLOOR = 0.02, 1e-3


@pytest.fixture(scope="module")
def small():
    arrivals = np.array([3.0, 0.0, 7.0, 1.0])
    edges = [(0, 1), (1, 2), (2, 3)]
    data = lsp.Counts.from_arrays(arrivals.reshape(1, 4, 1), 4, 0.5, edges=edges)

    def loss(x):
        return sum(2 * x - arrivals * np.log(x)) + sum(
            W * 16 * (x[i] - x[j]) ** 2 for i, j in edges
        )

    def gradient(x):
        result = 2 - arrivals / x
        for i, j in edges:
            result[i] += 2 * W * 16 * (x[i] - x[j])
            result[j] -= 2 * W * 16 * (x[i] - x[j])
        return result

    return lsp.regularized_model(data, zone_weight=W, floor=FLOOR), loss, gradient


def printed(variant, loss, gradient, x, sigma, delta, iterations):
    iterates = [x]
    for _ in range(iterations):
        g, j = gradient(x), 0
        z = trial = np.maximum(x - delta * g, FLOOR)
        if variant == "feasible":
            while loss(trial) > loss(x) + sigma / 2**j * g @ (z - x):
                j += 1
                trial = x + (z - x) / 2**j
        else:
            while loss(trial) > loss(x) + sigma * g @ (trial - x):
                j += 1
                trial = np.maximum(x - delta / 2**j * g, FLOOR)
        x, delta = trial, 2 * delta / 2**j
        iterates.append(x)
    return iterates


START = np.array([1.0, 3.0, 0.2, 2.0])


@pytest.mark.parametrize("variant", ["feasible", "boundary"])
@pytest.mark.parametrize(("sigma", "step"), [(0.5, 1.0), (0.1, 8.0), (0.8, 0.01)])
def test_first_iterates_match_the_pseudocode(small, variant, sigma, step):
    model, loss, gradient = small
    options = {"variant": variant, "sigma": sigma, "step": step, "stop": "iterations"}
    for k, expected in enumerate(printed(variant, loss, gradient, START, sigma, step, 8)):
        fit = solve(model, start=START.reshape(1, 4, 1), max_iter=k, **options)
        np.testing.assert_allclose(fit.intensity.values.ravel(), expected, rtol=1e-12)


@pytest.mark.parametrize("bound", ["linear", "cutting_plane"])
def test_bounds_equal_the_papers_lp(small, bound):
    model, loss, gradient = small
    iterates = printed("feasible", loss, gradient, START, 0.5, 1.0, 8)
    fit = solve(model, start=START.reshape(1, 4, 1), variant="feasible", bound=bound, max_iter=8)
    minima = []
    for k in range(9):
        used = iterates[: k + 1] if bound == "cutting_plane" else [iterates[k]]
        minima.append(
            linprog(
                [0, 0, 0, 0, 1],
                A_ub=[[*gradient(x), -1] for x in used],
                b_ub=[gradient(x) @ x - loss(x) for x in used],
                bounds=[(FLOOR, 7 / 2)] * 4 + [(None, None)],
            ).fun
        )
    np.testing.assert_allclose(fit.history["lower"], np.maximum.accumulate(minima), rtol=1e-9)


def test_a_large_models_two_kept_cuts_lie_between_one_cut_and_the_lp(small, monkeypatch):
    def lower(bound):
        options = {"variant": "feasible", "bound": bound, "max_iter": 8, "sigma": 0.1}
        return solve(small[0], start=START.reshape(1, 4, 1), **options).history["lower"]

    linear, full = lower("linear"), lower("cutting_plane")
    monkeypatch.setattr(cuts, "_LARGEST_LP", 0)
    kept = lower("cutting_plane")
    assert (linear <= kept + 1e-12).all()
    assert (kept <= full + 1e-9).all()
    assert (kept > linear + 0.01).any()


@pytest.mark.slow_after(8)
@pytest.mark.parametrize("variant", ["feasible", "boundary"])
@pytest.mark.parametrize("bound", ["tight", "linear", "cutting_plane"])
@pytest.mark.parametrize("kind", ["box", "totals", "covariates"])
def test_each_method_stops_on_each_bound(data, kind, bound, variant):
    if kind == "covariates":
        model = lsp.covariate_model(data, by=["type"], bounds={"area": (0.2, None)})
    else:
        model = lsp.regularized_model(data, zone_weight=0.02, preserve_totals=kind == "totals")
    fit = model.solve(variant=variant, bound=bound, tol=1e-6)
    assert fit.converged
    assert fit.certificate.lower <= model.solve("clarabel").certificate.upper
    assert fit.history["gap"].iloc[-2] > 1e-6 * abs(fit.certificate.upper)


def test_the_other_stopping_rules(small):
    model = small[0]
    by_count = solve(model, variant="feasible", stop="iterations", max_iter=300)
    assert by_count.history.index[-1] == 300
    falls = -solve(model, variant="boundary", stop="objective", tol=1e-4).history["upper"].diff()
    allowed = 1e-4 * abs(by_count.certificate.upper)
    assert falls.iloc[-1] <= allowed < falls.iloc[1:-1].min()


def test_compare_solvers(data):
    model = lsp.regularized_model(data, zone_weight=0.02)
    methods = {"scaled": {}, "short": {"variant": "feasible", "max_iter": 2}}
    table = lsp.compare_solvers(model, methods).table
    assert list(table.index) == ["clarabel", "scaled", "short"]
    assert (table["true_gap"] <= table["proved_gap"]).all()
    assert table["converged"].tolist() == [True, True, False]
    assert table.loc["scaled", "distance"] < 1e-3 < table.loc["short", "distance"]
    assert table.loc["short", "iterations"] == 2
