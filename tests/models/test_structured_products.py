"""The compact forms of designs and penalties, against their plain matrices."""

import numpy as np
import pytest
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx._solvers import operator_form
from laspated_cvx._solvers.nested import NestedSum, StagedSum
from laspated_cvx._solvers.operator_form import OperatorForm


def overlapping(seed):
    """Return a model of nested and crossed effects, with penalties of every structure."""
    rng, shape = np.random.default_rng(seed), (2, 15, 36)
    edges = np.column_stack([np.arange(14), np.arange(1, 15)])
    data = lsp.Counts.from_arrays(rng.poisson(3, shape), np.full(shape, 4.0), 1, edges=edges)
    hour, part = {"time": np.arange(36) % 12}, {"time": rng.permutation(36) % 5}
    mean, level = lsp.Variable(data, "type"), lsp.Variable(data, ("type", "zone"))
    cycle, local = lsp.Variable(data, hour), lsp.Variable(data, ("zone", hour))
    odd, slope = lsp.Variable(data, ("type", part)), lsp.Variable(data, ())
    cell, share = lsp.Variable(data, ("zone", "time")), lsp.Variable(data, "zone")
    by_zone, by_time = (
        xr.DataArray(rng.random(n), dims=d) for d, n in (("zone", 15), ("time", 36))
    )
    log_rate = mean - level + cycle + 2 * local + odd + slope * by_zone + cell + share * by_time
    penalties = [
        lsp.sum_squares(level - slope * by_zone - 0.1),
        lsp.sum_squares(cell, weights=by_zone * (by_time > 0.2)),
        lsp.smooth_zones(cell - cell.roll(time=1), data),
        lsp.smooth_times(local - local.roll(time=1) if seed % 2 else local, data),
        lsp.pool_times(cell, data, np.arange(36) // 9),
        lsp.sum_squares(cell.mean("zone")),
        *(lsp.sum_squares(each) for each in (cycle, local, odd, slope, share)),
    ]
    terms = (weight * each for weight, each in zip(rng.lognormal(size=11), penalties, strict=True))
    return lsp.Model(sum(terms, lsp.poisson(lsp.exp(log_rate), data)))


@pytest.mark.parametrize("seed", range(2))
def test_a_nested_design_is_its_matrix(seed):
    design, rng = (
        OperatorForm.of(overlapping(seed)._problem).terms[0].operator,
        np.random.default_rng(0),
    )
    assert isinstance(design, NestedSum) and len(design.finest.gathers) < 5
    check_products(design, rng)


def test_a_design_that_is_summed_in_stages_is_its_matrix():
    data = lsp.Counts.from_arrays(np.ones((3, 12, 48)), 1, 1)
    hour, part = {"time": np.arange(48) % 4}, {"time": np.arange(48) // 2 % 3}
    effects = [lsp.Variable(data, by) for by in (("zone", hour), ("type", part), ("type", "time"))]
    effects += [lsp.Variable(data, ("zone", part)), lsp.Variable(data, ("type", "zone"))]
    log_rate = effects[0] - 2 * effects[1] + effects[2] + 3 * effects[3] + effects[4]
    model = lsp.Model(lsp.poisson(lsp.exp(log_rate), data))
    design = OperatorForm.of(model._problem).terms[0].operator
    assert isinstance(getattr(design, "finest", design), StagedSum)
    check_products(design, np.random.default_rng(0))


def check_products(design, rng):
    matrix, x, w = design.sparse(), rng.normal(size=design.inputs), rng.random(design.shape)
    np.testing.assert_allclose(design.apply(x).ravel(), matrix @ x, atol=1e-12)
    np.testing.assert_allclose(design.adjoint(w), matrix.T @ w.ravel(), atol=1e-11)
    np.testing.assert_allclose(design.absolute_adjoint(w), abs(matrix).T @ w.ravel())
    np.testing.assert_allclose(design.gram_diagonal(w), matrix.power(2).T @ w.ravel())
    wanted = matrix.T @ (w.ravel() * (matrix @ x))
    np.testing.assert_allclose(design.gram_product(w, x), wanted, atol=1e-10)


@pytest.mark.parametrize("seed", range(2))
def test_each_penalty_keeps_its_own_hessian(seed):
    squares, rng = OperatorForm.of(overlapping(seed)._problem).squares, np.random.default_rng(0)
    plain = []
    for term in squares.each:
        matrix = term.operator.sparse().toarray()
        weights = np.broadcast_to(2 * term.atom.weight, term.operator.shape).ravel()
        plain.append(matrix.T * weights @ matrix)
    scales, (x, y) = rng.random(len(plain)), rng.normal(size=(2, squares.hessians.size))
    ours, whole = squares.hessians.weighted(scales), np.tensordot(scales, plain, 1)
    np.testing.assert_allclose(ours @ x, whole @ x, atol=1e-11)
    np.testing.assert_allclose(ours.beside[1, 2:], np.diag(whole, -2), atol=1e-12)
    np.testing.assert_allclose(squares.hessians.pairings(x, y), [x @ each @ y for each in plain])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_bounds_are_true_when_penalties_have_no_matrix(seed, monkeypatch):
    optimum = overlapping(seed).to_cvxpy().solve("CLARABEL")
    monkeypatch.setattr(operator_form, "_FEWEST_APART", 1)
    model = overlapping(seed)
    fit = model.solve()
    assert fit.converged and fit.method == "Newton steps by conjugate gradients"
    assert fit.certificate.upper == pytest.approx(optimum, abs=1e-3)
    best = model.solve(tol=1e-12).certificate.upper
    for noise in (1e-5, 1e-3, 0.1):
        rng = np.random.default_rng(0)
        point = {
            name: (found := fit.value(name)) + noise * rng.normal(size=found.shape)
            for name in model.variables
        }
        assert -np.inf < model.certify(point, refine=False).lower <= best
