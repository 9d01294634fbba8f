"""CVXPY parts that are the package's own atoms get its solver and its proved bound."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import laspated_cvx as lsp

RNG = np.random.default_rng(0)
W, TARGET = RNG.uniform(0, 2, 60) * (RNG.random(60) < 0.8), RNG.uniform(0, 3, 60)
A = sparse.csr_array(RNG.normal(size=(7, 60)) * (RNG.random((7, 60)) < 0.2))


def table(x, order="C"):
    return cp.reshape(x, (10, 6), order=order)


# Each takes the flat rates x and their differences d over time.
TERMS = {
    "norm1": lambda x, d: 2 * cp.norm1(d),
    "sum of abs": lambda x, d: cp.sum(cp.abs(x - TARGET)) / 3,
    "norm": lambda x, d: cp.norm(A @ x - 1, 1),
    "pnorm": lambda x, d: cp.pnorm(-d + x, 1),
    "tv": lambda x, d: cp.tv(x),
    "sum_squares": lambda x, d: 0.5 * cp.sum_squares(d),
    "sum of squares": lambda x, d: cp.sum(cp.square(x[::2] - x[1::2])),
    "power": lambda x, d: cp.mean(cp.abs(x - 1) ** 2),
    "squared norm": lambda x, d: cp.norm(d) ** 2 + cp.quad_over_lin(x, 4),
    "weights outside": lambda x, d: W @ cp.abs(d) + cp.sum(cp.multiply(W[::-1], cp.square(d))),
    "weights inside": lambda x, d: cp.norm1(cp.multiply(W - 1, d)),
    "weights of a table": lambda x, d: cp.sum(cp.multiply(W.reshape(10, 6), cp.abs(table(d, "F")))),
    "broadcast": lambda x, d: cp.sum_squares(table(x) - TARGET[None, :6]),
    "norms of columns": lambda x, d: W[:6] @ cp.norm1(table(d), axis=0),
    "norms of rows": lambda x, d: W[:10] @ cp.norm(table(d, "F"), 2, axis=1) ** 2,
    "some entries": lambda x, d: cp.sum(cp.abs(d)[5:20]) + cp.square(x[3] - cp.sum(x) / 60),
    "affine": lambda x, d: W @ x - 0.3 * x[7] + 5,
    "negated twice": lambda x, d: -(cp.sum(x) - 2 * cp.norm1(d)) + 0 * cp.sum_squares(x),
}
CONSTRAINTS = {
    "box": lambda x, d: [x >= 0.3, x <= TARGET + 0.5],
    "rows": lambda x, d: [A @ x <= 1 + A @ np.ones(60), cp.sum(x) == 60],
    "table": lambda x, d: [
        cp.sum(table(x, "F"), axis=1) <= 3 + W[:10],
        table(x) >= W[None, :6] / 4,
    ],
    "cones": lambda x, d: [cp.NonNeg(0.2 - d), cp.Zero(x[0] - x[9])],
    "ramp": lambda x, d: [cp.abs(d) <= 0.2],
}


@pytest.fixture
def parts(data):
    rate = lsp.Intensity(data)
    return lsp.poisson(rate, data), rate.to_cvxpy(), (rate - rate.roll(time=1)).to_cvxpy()


def plain(data, term=lambda x, d: 0, constraints=lambda x, d: []):
    """Return the optimum of the model, written in CVXPY alone."""
    x, m = cp.Variable(60, nonneg=True), data.arrivals.values.ravel()
    d = x - x[np.roll(np.arange(60).reshape(10, 6), 1, axis=1).ravel()]
    loss = data.exposure.values.ravel() @ x - m[m > 0] @ cp.log(x[m > 0]) + term(x, d)
    return cp.Problem(cp.Minimize(loss), constraints(x, d)).solve("CLARABEL")


def check(fit, optimum):
    assert (fit.solver, fit.certificate.bound) == ("projected_gradient", "tight")
    assert fit.converged
    assert fit.certificate.upper == pytest.approx(optimum, abs=2e-5)


@pytest.mark.parametrize("name", TERMS)
def test_terms_are_taken_as_our_own(data, parts, name):
    loss, x, d = parts
    model = lsp.Model(loss + 1.5 * (term := TERMS[name](x, d)))
    fit = model.solve()
    check(fit, plain(data, lambda x, d: 1.5 * TERMS[name](x, d)))
    np.testing.assert_array_equal(x.value, fit.intensity.values.ravel())
    assert fit.certificate.upper == pytest.approx(lsp.Model(loss).objective(fit) + 1.5 * term.value)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_are_taken_as_our_own(data, parts, name):
    loss, x, d = parts
    model = lsp.Model(loss, constraints := CONSTRAINTS[name](x, d))
    check(fit := model.solve(), plain(data, constraints=CONSTRAINTS[name]))
    assert max(np.max(each.violation()) for each in constraints) < 1e-10
    assert fit.duals == {}
    assert all(any(each is own for own in model.to_cvxpy().constraints) for each in constraints)


@pytest.mark.parametrize(
    "term",
    [
        lambda x, d: cp.norm(d),
        lambda x, d: cp.norm(table(d), 1),
        lambda x, d: cp.norm1(d) ** 2 / 100,
        lambda x, d: cp.norm(d, 4) ** 2,
        lambda x, d: cp.sum(cp.abs(d) ** 3),
        lambda x, d: cp.sum_squares(cp.pos(d)),
        lambda x, d: cp.quad_over_lin(d, x[0]),
        lambda x, d: cp.norm1(d) + cp.max(x),
        lambda x, d: cp.norm1(x - cp.Variable()),
    ],
)
def test_other_terms_keep_the_conic_solver(data, parts, term):
    loss, x, d = parts
    fit = lsp.Model(loss + cp.sum_squares(d) + term(x, d), [x <= 3]).solve(tol=1e-7)
    optimum = plain(data, lambda x, d: cp.sum_squares(d) + term(x, d), lambda x, d: [x <= 3])
    assert (fit.solver, fit.certificate.bound) == ("clarabel", "conic dual")
    assert fit.certificate.upper == pytest.approx(optimum, abs=1e-4)


def test_odd_affine_parts_still_solve(data, parts):
    loss, x, d = parts
    for limits in (
        lambda x, d: [cp.cumsum(x) <= 1 + np.arange(60)],
        lambda x, d: [cp.real((1 + 2j) * x) <= 1, cp.Constant(1) >= 0],
    ):
        fit = lsp.Model(loss, limits(x, d)).solve(tol=1e-7)
        assert fit.certificate.upper == pytest.approx(plain(data, constraints=limits), abs=1e-4)


def test_a_difference_keeps_the_method_of_the_named_penalty(data, parts):
    loss, _, d = parts
    named = lsp.Model(loss + lsp.smooth_times(lsp.Model(loss).variable, data, factor=None)).solve()
    fit = lsp.Model(loss + cp.sum_squares(d)).solve()
    assert fit.method == named.method
    assert fit.certificate.upper == pytest.approx(named.certificate.upper, rel=1e-8)


def test_parameters_are_read_at_every_solve(data, parts):
    loss, x, d = parts
    weight, cap = cp.Parameter(nonneg=True), cp.Parameter(60)
    model = lsp.Model(loss + weight * cp.norm1(d), [x <= cap])
    with pytest.raises(lsp.SolverError, match="parameter values"):
        model.solve()
    for weight.value, cap.value in ((0.5, TARGET + 0.1), (0, TARGET + 0.1), (3, W + 1)):
        optimum = plain(
            data, lambda x, d: weight.value * cp.norm1(d), lambda x, d: [x <= cap.value]
        )
        check(model.solve(), optimum)
        assert model.to_cvxpy().solve("CLARABEL") == pytest.approx(optimum, abs=1e-4)


def test_each_fit_of_a_path_keeps_its_own_parameter(parts):
    loss, _, d = parts
    weight, rate = cp.Parameter(nonneg=True), lsp.Model(loss).variable
    model = lsp.Model(loss + weight * cp.sum_squares(d), {"cap": rate <= 1})

    def build(value):
        weight.value = value
        return model

    for value, fit in zip([1, 3, 9], lsp.solve_path(build, [1, 3, 9]), strict=True):
        term = value * lsp.sum_squares(rate - rate.roll(time=1))
        alone = lsp.Model(loss + term, model.constraints).solve()
        np.testing.assert_allclose(fit.duals["cap"], alone.duals["cap"], atol=1e-4)


def test_certify_allows_what_a_conic_solver_misses_by(parts):
    loss, x, _ = parts
    model = lsp.Model(loss, [cp.sum(x) <= 30, x <= 1])
    rates = model.solve().intensity
    assert 0 <= model.certify(rates * (1 + 1e-8)).gap < 1e-5
    with pytest.raises(lsp.InfeasibleError, match="<= 30"):
        model.certify(rates * 1.01)
    assert model.certify(rates * 1.01, repair=True).gap < 0.1
    with pytest.raises(lsp.InfeasibleError, match="<= 30"):
        lsp.Model(loss, [*model.constraints, x >= 0.6]).solve()


def test_a_lasso_on_coefficients_beside_another_variable(data):
    beta, rest = lsp.Coefficients(data, by="type"), lsp.Variable(data, "zone")
    both = cp.hstack([beta.to_cvxpy(), 2 * rest.to_cvxpy()])
    model = lsp.Model(lsp.poisson(beta.rate + rest, data) + 3 * cp.norm1(both))
    check(model.solve(), model.to_cvxpy().solve("CLARABEL"))


@pytest.mark.parametrize("form", ["x <= caps", "-caps <= -x", "cp.abs(x) <= caps"])
@pytest.mark.parametrize("caps", [[0.5, np.inf, 0.25], [np.inf] * 3])
def test_an_infinite_limit_leaves_its_entry_free(form, caps):
    data = lsp.Counts.from_arrays(np.array([[[4, 8, 12]]]), 4, 1.0)
    rate = lsp.Intensity(data)
    limit = eval(form, {"cp": cp, "x": rate.to_cvxpy(), "caps": np.array(caps)})
    fit = lsp.Model(lsp.poisson(rate, data), [limit]).solve()
    assert fit.certificate.bound == "tight"
    np.testing.assert_allclose(fit.intensity.values.ravel(), np.minimum([1, 2, 3], caps), 1e-4)
