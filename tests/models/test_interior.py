"""Interior steps on models large enough for their quick form, and absolute values at any weight."""

import cvxpy as cp
import numpy as np
import pytest
from random_models import solve
from scipy import sparse

import laspated_cvx as lsp
from laspated_cvx._solvers.sparse.row_groups import (
    NormalSystem,
    RowGroups,
    add_adjoint,
    add_product,
)

ARRIVALS = np.array([3, 0, 7, 12, 1, 0, 5, 4])


@pytest.mark.parametrize("seed", range(12))
def test_grouped_rows_equal_dense_algebra(seed):
    rng, n = np.random.default_rng(seed), 24
    blocks = np.kron(np.eye(6), np.ones((9, 4))) * (rng.random((54, n)) < 0.8)
    scattered = rng.random((15, n)) < rng.uniform(0, 1, (15, 1)) ** 2
    dense = rng.permutation(np.vstack([blocks, scattered, np.zeros(n)])) * rng.normal(size=(70, n))
    by_row, by_column, x, diagonal = (rng.uniform(0.5, 2, size) for size in (70, n, n, n))
    groups = RowGroups.of(sparse.csr_array(dense), by_row, by_column)
    dense = (by_row[:, None] * dense * by_column)[groups.order]
    alone = RowGroups.of(sparse.csr_array(np.kron(np.eye(6), np.tri(9, 4))), by_row, by_column)
    assert list(np.diff(alone.row_starts)) == [9] * 6

    weights, image, pulled = rng.gamma(1, 1, 70), np.ones(70), np.ones(n)
    add_product(groups, x, image, weights)
    add_adjoint(groups, weights, pulled)
    np.testing.assert_allclose(image, 1 + weights * (dense @ x), atol=1e-12)
    np.testing.assert_allclose(pulled, 1 + weights @ dense, atol=1e-12)

    squares = rng.normal(size=(seed % 4, n)) * (rng.random((seed % 4, n)) < 0.2)
    system = NormalSystem(sparse.csr_array(squares.T @ squares), groups)
    system.factorise(diagonal, weights)
    matrix = np.diag(diagonal) + squares.T @ squares + dense.T * weights @ dense
    np.testing.assert_allclose(system.solve(x), np.linalg.solve(matrix, x), atol=1e-7)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("weight", [0.1, 300])
@pytest.mark.parametrize("penalty", ["lasso", "smooth", "total variation"])
def test_penalised_coefficients_bracket_plain_cvxpy(penalty, weight, bounded):
    rng, zones, times = np.random.default_rng(1), 130, 40
    x = rng.gamma(0.7, 1, (zones, 3)) * (rng.random((zones, 3)) < [0.8, 0.8, 1]) * [1, 10, 0.1]
    arrivals = rng.poisson(x @ rng.gamma(0.5, [[0.1], [0.01], [0.1]], (3, times)))
    data = lsp.Counts.from_arrays(arrivals, 5, 1.0)
    beta, twin, seen = lsp.Coefficients(data, x), cp.Variable((3, times)), arrivals > 0
    steps = twin - twin[:, np.roll(np.arange(times), 1)]
    ours, theirs = {
        "lasso": (lsp.sum_abs(beta), cp.sum(cp.abs(twin))),
        "smooth": (lsp.sum_squares(beta - beta.roll(time=1)), cp.sum_squares(steps)),
        "total variation": (lsp.sum_abs(beta - beta.roll(time=1)), cp.sum(cp.abs(steps))),
    }[penalty]
    theirs = weight * theirs + 5 * cp.sum(x @ twin) - arrivals[seen] @ cp.log((x @ twin)[seen])
    limits = [(x @ twin)[~seen] >= 0] + [twin >= 0, twin <= 0.05] * bounded
    optimum = cp.Problem(cp.Minimize(theirs), limits).solve("CLARABEL")

    model = lsp.Model(lsp.poisson(beta, data) + weight * ours, [beta >= 0, beta <= 0.05] * bounded)
    fit = model.solve()
    assert fit.method == "interior Newton steps"
    assert fit.history.index[-1] <= 20
    assert fit.certificate.upper == pytest.approx(optimum, rel=2e-7)
    for most in (1, 3, 6):
        early = solve(model, max_iter=most)
        assert early.history.index[-1] == most
        assert early._solution.outcome.history[:, 2].max() <= fit.certificate.upper
        twin.value = early.coefficients.values[0].T
        assert early.certificate.upper == pytest.approx(theirs.value, rel=1e-12)


@pytest.mark.parametrize("solver", ["projected_gradient", "clarabel", "scs"])
@pytest.mark.parametrize("weight", [1e2, 1e4, 1e6, 1e9])
def test_heavy_total_variation_leaves_the_mean(solver, weight):
    rate = lsp.Intensity(data := lsp.Counts.from_arrays([[ARRIVALS]], 10, 1.0))
    loss = lsp.poisson(rate, data) + weight * lsp.sum_abs(rate - rate.roll(time=1))
    fit = lsp.Model(loss, [rate >= 1e-6]).solve(solver, tol=1e-7)
    assert fit.certificate.lower <= 32 - 32 * np.log(0.4) <= fit.certificate.upper + 1e-12
    np.testing.assert_allclose(fit.intensity, 0.4, atol=1e-3)


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("solver", ["projected_gradient", "clarabel", "scs"])
@pytest.mark.parametrize("weight", [1e-6, 1, 4, 1e9])
def test_the_lasso_on_logs_shrinks_each_count_towards_its_exposure(solver, weight):
    data = lsp.Counts.from_arrays([[ARRIVALS + 1]], 5, 1.0)
    effect = lsp.Variable(data, "time")
    loss = lsp.poisson(lsp.exp(effect), data) + weight * lsp.sum_abs(effect)
    fit = lsp.Model(loss).solve(solver, tol=1e-7)
    expected = np.clip(5, ARRIVALS + 1 - weight, ARRIVALS + 1 + weight)
    np.testing.assert_allclose(5 * fit.intensity[0, 0], expected, atol=5e-3)


def test_a_cap_under_the_lasso_has_its_dual():
    rate = lsp.Intensity(data := lsp.Counts.from_arrays([[ARRIVALS]], 10, 1.0))
    model = lsp.Model(lsp.poisson(rate, data) + 2 * lsp.sum_abs(rate), {"total": rate.sum() <= 2})
    assert model.solve().duals["total"] == pytest.approx(32 / 2 - 10 - 2, rel=1e-5)


def test_absolute_values_inform_a_cell_only_by_tying_it_to_data():
    data = lsp.Counts.from_arrays([[[4, 0, 4]]], [10, 0, 10], 1.0)
    loss = lsp.poisson(rate := lsp.Intensity(data), data)
    tied = lsp.Model(loss + lsp.sum_abs(rate.diff("time"))).solve()
    np.testing.assert_allclose(tied.intensity, 0.4, atol=1e-3)
    assert "not identified" not in repr(tied)
    assert "not identified  1 cell" in repr(lsp.Model(loss + lsp.sum_abs(rate)).solve())


@pytest.mark.parametrize("variant", ["feasible", "boundary"])
def test_the_papers_methods_refuse_absolute_values(variant):
    rate = lsp.Intensity(data := lsp.Counts.from_arrays([[ARRIVALS]], 10, 1.0))
    with pytest.raises(lsp.SolverError, match="absolute values"):
        lsp.Model(lsp.poisson(rate, data) + lsp.sum_abs(rate)).solve(variant=variant)
