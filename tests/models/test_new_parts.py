"""A new atom and a new method each take one file, and no change to a solver."""

import cvxpy as cp
import numpy as np
import pytest
from huber import sum_huber
from random_models import solve

import laspated_cvx as lsp
from laspated_cvx._solvers import solve as driver
from laspated_cvx._solvers.methods import Method


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize("link", ["identity", "log"])
@pytest.mark.parametrize("solver", ["projected_gradient", "clarabel", "scs"])
def test_a_new_atom_gets_a_proved_optimum(data, solver, link, capped):
    m, e = (each.values.reshape(10, 6) for each in (data.arrivals, data.exposure))
    x = cp.Variable((10, 6))
    if link == "log":
        own = lsp.Variable(data, ("type", "zone", "time"))
        rate, likelihood = lsp.exp(own), cp.sum(cp.multiply(e, cp.exp(x)) - cp.multiply(m, x))
    else:
        rate = own = lsp.Intensity(data)
        likelihood = cp.sum(cp.multiply(e, x)) - m[m > 0] @ cp.log(x[m > 0])
    loss = lsp.poisson(rate, data) + 3 * sum_huber(own.diff("time"), 0.2)
    model = lsp.Model(loss, [own.sum("time") <= 2] * capped)
    limits = [cp.sum(x, 1) <= 2] * capped + [x >= 0] * (link == "identity")
    objective = likelihood + 3 * cp.sum(cp.huber(cp.diff(x, axis=1), 0.2))
    optimum = cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")

    fit = model.solve(solver, tol=1e-7)
    assert fit.certificate.bound == "tight"
    assert fit.certificate.upper == pytest.approx(optimum, rel=3e-7)
    assert (np.abs(fit.value(own.diff("time"))) > 0.2).any()
    for early in (solve(model, max_iter=most).certificate for most in (0, 1, 2, 4)):
        assert -np.inf < early.lower <= optimum + 1e-6 <= early.upper + 2e-6


class Scaling(Method):
    """Iterative scaling, for one unpenalised effect."""

    name = "iterative scaling"

    def accepts(self, task):
        return task.operators is not None

    def run(self, task):
        (term,), z = task.operators.terms, task.tracker.best.z
        expected = term.operator.adjoint(term.atom.curvature(term.image(z)))
        task.tracker.offer(z + np.log(term.operator.adjoint(term.atom.count) / expected))


def test_a_new_method_only_offers_points(data, monkeypatch):
    monkeypatch.setattr(driver, "METHODS", [Scaling()])
    fit = lsp.Model(lsp.poisson(lsp.exp(lsp.Variable(data, "zone")), data)).solve()
    assert (fit.method, fit.converged) == ("iterative scaling", True)
    by_zone = data.arrivals.sum(["type", "time"]) / data.exposure.sum(["type", "time"])
    np.testing.assert_allclose(fit.intensity[0, :, 0], by_zone, rtol=1e-12)
