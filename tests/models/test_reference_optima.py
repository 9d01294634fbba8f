"""The Rio de Janeiro counts against optima found independently."""

from functools import cache

import numpy as np
import pytest

import laspated_cvx as lsp

HALF_HOURS = [t % 48 for t in range(336)]
GRID = 715268.47898
POPULATION = {"x3": (0, 1)}
ALL_POSITIVE = {"x0": (0, None), "x1": (0, None), "x2": (0, None)} | POPULATION


@pytest.fixture(scope="module")
def rio(real_data):
    return cache(lambda name: lsp.read_laspated(real_data / "rio" / "counts" / name))


def assert_reaches(fit, optimum, accuracy, relative=1e-8):
    proof = fit.certificate
    assert proof.upper == pytest.approx(optimum, rel=relative)
    assert proof.lower - accuracy <= optimum <= proof.upper + accuracy
    assert fit.converged


@pytest.mark.parametrize(
    ("name", "w", "group_weight", "optimum"),
    [
        ("grid", 0, 0, 620669.66982),
        ("grid", 0.01, 0, GRID),
        ("grid", 0.05, 0, 777548.48575),
        ("grid", 1, 0, 838454.58855),
        ("grid", 0.01, 0.01, 719651.67983),
        ("districts", 0.01, 0, 881597.68016),
        ("districts", 0.01, 0.01, 894827.24758),
        ("hex7", 0.01, 0, 861700.94263),
        ("hex7", 20, 0, 1044363.53711),
        ("hex8", 0.01, 0, 1078985.83379),
        ("hex8", 0.01, 0.01, 1101763.02595),
    ],
)
def test_regularized(rio, name, w, group_weight, optimum):
    model = lsp.regularized_model(
        rio(name), zone_weight=w, time_groups=HALF_HOURS, group_weight=group_weight
    )
    assert_reaches(model.solve(), optimum, 1.5e-5)


def test_totals_preserved(rio):
    data = rio("grid")
    fit = lsp.regularized_model(data, zone_weight=0.01, preserve_totals=True).solve()
    assert_reaches(fit, 730905.78542, 1.5e-5)
    fitted = (fit.intensity * data.exposure).sum(["zone", "time"])
    np.testing.assert_allclose(fitted, data.arrivals.sum(["zone", "time"]), rtol=1e-11)


@pytest.mark.parametrize(
    ("name", "bounds", "optimum"),
    [
        ("grid", POPULATION, 829804.99415),
        ("grid", ALL_POSITIVE, 830007.42604),
        ("districts", POPULATION, 1079675.27619),
        ("districts", ALL_POSITIVE, 1079934.75317),
    ],
)
def test_covariates(rio, name, bounds, optimum):
    fit = lsp.covariate_model(rio(name), bounds=bounds).solve("projected_gradient")
    assert_reaches(fit, optimum, 1e-4)
    assert (fit.coefficients * rio(name).covariates).sum("covariate").min() >= 1e-6


@pytest.mark.parametrize(("solver", "tol"), [("clarabel", 1e-7), ("scs", 1e-5)])
def test_conic_solvers(rio, solver, tol):
    fit = lsp.regularized_model(rio("grid"), zone_weight=0.01).solve(solver, tol=tol)
    assert_reaches(fit, GRID, 1.5e-5, tol)
    assert fit.intensity.min() >= 1e-6


def test_clarabel_on_covariates_from_a_feasible_point(rio):
    fit = lsp.covariate_model(rio("grid"), bounds=POPULATION).solve("clarabel", tol=1e-7)
    assert_reaches(fit, 829804.99415, 1e-4, 1e-7)
    assert (fit.coefficients * rio("grid").covariates).sum("covariate").min() >= 1e-6 - 1e-12


@pytest.mark.parametrize("variant", ["feasible", "boundary"])
def test_the_papers_methods(rio, variant):
    fit = lsp.regularized_model(rio("grid"), zone_weight=0.01).solve(variant=variant, tol=1e-6)
    assert_reaches(fit, GRID, 1.5e-5, 1e-6)


@pytest.mark.parametrize("bound", ["tight", "linear", "cutting_plane"])
@pytest.mark.parametrize("kind", ["regularized", "covariates", "totals"])
def test_each_bound_stops_the_solver_and_brackets_when_cut_off(rio, kind, bound):
    data = rio("grid")
    model, optimum = {
        "regularized": (lsp.regularized_model(data, zone_weight=0.01), GRID),
        "covariates": (lsp.covariate_model(data, bounds=POPULATION), 829804.99415),
        "totals": (
            lsp.regularized_model(data, zone_weight=0.01, preserve_totals=True),
            730905.78542,
        ),
    }[kind]
    assert_reaches(model.solve(bound=bound), optimum, 1e-4)
    for most in (1, 3, 10):
        with pytest.warns(lsp.ConvergenceWarning):
            proof = model.solve(bound=bound, max_iter=most, tol=0).certificate
        assert -np.inf < proof.lower - 1e-4 <= optimum <= proof.upper + 1e-4
