import cvxpy as cp
import numpy as np
import pytest

import laspated_cvx as lsp


@pytest.fixture
def model(data):
    rate = lsp.Intensity(data)
    jumps = (rate - rate.roll(time=1)).to_cvxpy()
    loss = lsp.poisson(rate, data) + 0.5 * cp.norm1(jumps)
    return lsp.Model(loss, [rate >= 1e-6, cp.norm(rate.to_cvxpy()) <= 9])


@pytest.mark.parametrize("solver", ["auto", "clarabel", "scs"])
def test_conic_solvers_take_it_and_mark_the_bound(model, solver):
    fit = model.solve(solver, tol=1e-7)
    assert fit.solver == solver.replace("auto", "clarabel")
    assert fit.certificate.upper == pytest.approx(model.to_cvxpy().solve("CLARABEL"), rel=1e-6)
    assert np.linalg.norm(fit.intensity) == pytest.approx(9)
    assert fit.certificate.bound == "conic dual"
    assert model.certify(fit.intensity * 0.9 + 1e-6).gap > 0.1


def test_the_built_in_solver_names_the_term(model):
    with pytest.raises(lsp.SolverError, match=r"norm.*<= 9"):
        model.solve("projected_gradient")


def test_mistakes(data, model):
    rate = model.variable
    with pytest.raises(lsp.InputError, match="convex"):
        model.loss + cp.sum(cp.sqrt(rate.to_cvxpy()))
    with pytest.raises(lsp.InputError, match="DCP"):
        lsp.Model(model.loss, [cp.norm(rate.to_cvxpy()) >= 1])
    with pytest.raises(lsp.InfeasibleError, match="CVXPY"):
        lsp.Model(model.loss, [*model.constraints, rate >= 5]).solve()
    with pytest.raises(lsp.InfeasibleError, match="<= 9"):
        model.certify(np.full(rate.shape, 5.0))
    with pytest.raises(lsp.InputError, match="different variables"):
        lsp.Model(model.loss, [lsp.Intensity(data).to_cvxpy() <= 1])


@pytest.mark.parametrize("least", [cp.min, lambda x: x])
@pytest.mark.parametrize("scale", [1e-3, 1e5, 1e7])
def test_a_harmless_constraint_changes_nothing_at_any_scale(scale, least):
    data = lsp.Counts.from_arrays([1e5, 2e5, 3e5], 1, 1e5 / scale)
    rate = lsp.Intensity(data)
    model = lsp.Model(lsp.poisson(rate, data), [least(rate.to_cvxpy()) >= 0])
    fit, best = model.solve(), data.arrivals / data.exposure
    np.testing.assert_allclose(fit.intensity, best, rtol=1e-4)
    assert fit.certificate.lower <= model.objective(best) + 1e-9 * abs(model.objective(best))


def test_a_small_limit_is_checked_beside_large_rates():
    rate = lsp.Intensity(data := lsp.Counts.from_arrays([1e6, 2e6, 3e6], 1, 1))
    model = lsp.Model(lsp.poisson(rate, data), [rate.to_cvxpy()[0] <= 1e-3])
    with pytest.raises(lsp.InfeasibleError):
        model.certify([[[0.1, 2e6, 3e6]]])
