"""Lower bounds, as computed, and duals, against a statement of each model in plain CVXPY."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from random_models import solve

import laspated_cvx as lsp
from laspated_cvx._solvers.bounds import fenchel
from laspated_cvx._solvers.bounds.tight import Structure
from laspated_cvx._solvers.graph import jobs

SOLVERS = ["projected_gradient", "clarabel", "scs"]
ARRIVALS = np.array([3, 0, 7, 12, 1, 0, 5, 4])


@pytest.fixture
def eight():
    data = lsp.Counts.from_arrays([[ARRIVALS]], 10, 1.0)
    rate = lsp.Intensity(data)
    return rate, lsp.poisson(rate, data)


def unclamped(fit):
    return fit._solution.outcome.history[:, 2].max()


def disguised_norm1(x):
    """Return cp.norm1(x) in a form that the package does not take for its own atom."""
    return cp.sum(cp.maximum(x, -x))


def disguised_sum(x):
    return cp.sum(cp.minimum(x, 2 * x))


def forms(own, disguised):
    """Pair a part with each solver that takes it, and with the bound that it gets."""
    proved = [(own, solver, "tight") for solver in SOLVERS]
    return proved + [(disguised, solver, "conic dual") for solver in SOLVERS[1:]]


@pytest.mark.slow_after(10)
@pytest.mark.parametrize(("norm", "solver", "bound"), forms(cp.norm1, disguised_norm1))
@pytest.mark.parametrize("weight", [1e2, 1e4, 1e6, 1e8, 1e9])
def test_a_heavy_cvxpy_term_gives_no_false_bound(eight, norm, solver, bound, weight):
    rate, loss = eight
    jumps = norm((rate - rate.roll(time=1)).to_cvxpy())
    fit = solve(lsp.Model(loss + weight * jumps, [rate >= 1e-6]), solver)
    assert fit.certificate.bound == bound
    optimum = 32 - 32 * np.log(0.4)
    assert unclamped(fit) <= optimum <= fit.certificate.upper + 1e-12
    assert fit.certificate.lower > optimum - 1e-2 or (solver == "scs" and not fit.converged)


@pytest.mark.slow_after(8)
@pytest.mark.parametrize(("total", "solver", "bound"), forms(cp.sum, disguised_sum))
@pytest.mark.parametrize("left", [1e-3, 1e-6, 1e-9, 1e-12])
def test_an_optimum_far_down_a_flat_valley_is_bounded(eight, total, solver, bound, left):
    rate, loss = eight
    cost, seen = 10 - (10 - left), ARRIVALS[ARRIVALS > 0]
    optimum = np.sum(seen - seen * np.log(seen / cost))
    try:
        fit = solve(lsp.Model(loss - (10 - left) * total(rate.to_cvxpy())), solver)
    except lsp.SolverError as error:
        assert f"{solver} failed on" in str(error)
        assert left < 1e-6
    else:
        assert fit.certificate.bound == bound
        assert unclamped(fit) <= optimum


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("total", "solver", "bound"), forms(cp.sum, disguised_sum))
def test_a_slowly_falling_cell_has_no_lower_bound(eight, total, solver, bound):
    rate, loss = eight
    fit = solve(lsp.Model(loss - (10 + 1e-10) * total(rate.to_cvxpy()[1])), solver)
    assert fit.certificate.bound == bound
    assert fit.certificate.lower == -np.inf
    assert ("falling linear term" if bound == "tight" else "unbounded") in fit.certificate.note


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("solver", SOLVERS[1:])
@pytest.mark.parametrize("cone", ["none", "semidefinite", "power"])
@pytest.mark.parametrize(("pull", "cost"), [(1e-3, 1e-7), (1e-5, 1e-11), (0, -1e-9)])
def test_a_far_optimum_is_bounded_beside_any_cone(eight, solver, cone, pull, cost):
    rate, loss = eight
    t, square, seen = cp.Variable(nonneg=True), cp.Variable((2, 2)), ARRIVALS[ARRIVALS > 0]
    idle = {
        "none": [],
        "semidefinite": [square >> 0, cp.trace(square) <= 1 + rate.to_cvxpy()[0]],
        "power": [cp.PowCone3D(square[0, 0], square[1, 1], rate.to_cvxpy()[0], 0.3)],
    }
    optimum = np.sum(seen - seen * np.log(seen / 10)) - pull**2 / (4 * cost) if pull else -np.inf
    try:
        fit = solve(lsp.Model(loss - pull * cp.sqrt(t) + cost * t, idle[cone]), solver)
    except lsp.SolverError as error:
        assert "unbounded" in str(error)
        assert not pull
    else:
        assert unclamped(fit) <= optimum


@pytest.mark.parametrize("weight", [1e9, 1e13, 1e16])
def test_a_heavy_penalty_does_not_hide_the_level_of_an_effect(weight):
    data = lsp.Counts.from_arrays([[3], [1], [7], [12]], 10, 1.0, edges=[(0, 1), (1, 2), (2, 3)])
    level = lsp.Variable(data, "zone")
    model = lsp.Model(lsp.poisson(lsp.exp(level), data) + weight * lsp.smooth_zones(level, data))
    for value in (-5.0, 1.0):
        lower = model.certify({level: value}, refine=False).lower
        assert lower <= 23 - 23 * np.log(23 / 40)


@pytest.mark.slow
@pytest.mark.parametrize("second", [1e12 + np.arange(4.0), 1 + 2.0**-40 * np.arange(4.0)])
@pytest.mark.parametrize("logs", [False, True])
def test_nearly_equal_covariates_are_not_taken_as_equal(second, logs):
    data = lsp.Counts.from_arrays([[3], [1], [7], [12]], 10, 1.0)

    def fitted(covariate):
        along = xr.DataArray(covariate, {"zone": data.arrivals.zone})
        rate = lsp.Variable(data, ()) + lsp.Variable(data, ()) * along
        return solve(lsp.Model(lsp.poisson(lsp.exp(rate) if logs else rate, data)))

    assert unclamped(fitted(second)) <= fitted(np.arange(4.0)).certificate.upper


def test_an_exponent_that_cvxpy_rounds_gives_no_bound(eight):
    rate, loss = eight
    fit = solve(lsp.Model(loss + cp.sum(cp.power(rate.to_cvxpy(), np.pi))))
    assert fit.certificate.lower == -np.inf
    assert "exponent" in fit.certificate.note
    assert lsp.Model(loss + cp.sum(cp.power(rate.to_cvxpy(), 1.5))).solve(tol=1e-7).converged


@pytest.mark.parametrize("weight", [1, 3])
def test_an_indicator_term_is_a_constraint(eight, weight):
    rate, loss = eight
    model = lsp.Model(loss + weight * cp.transforms.indicator([cp.sum(rate.to_cvxpy()) <= 2]))
    np.testing.assert_allclose(model.solve().intensity[0, 0], ARRIVALS / 16, atol=1e-4)
    with pytest.raises(lsp.InfeasibleError):
        model.certify([[(ARRIVALS + 1e-3) / 16]])


def test_a_lower_bound_above_the_upper_one_raises(eight, monkeypatch):
    rate, loss = eight
    tight, added_up = Structure.tight, jobs._total_bounds
    monkeypatch.setattr(Structure, "tight", lambda *given: tight(*given) + 1e-6)
    monkeypatch.setattr(
        jobs, "_total_bounds", lambda *given: added_up(*given) + np.array([0, 1e-6])
    )
    for constraints in ([], [rate.sum() <= 5]):
        for solver in SOLVERS[:2]:
            with pytest.raises(lsp.SolverError, match="above the objective"):
                lsp.Model(loss, constraints).solve(solver, start=[[ARRIVALS / 10]])
        with pytest.raises(lsp.SolverError, match="above the objective"):
            lsp.Model(loss, constraints).certify([[ARRIVALS / 10]])


@pytest.mark.parametrize("start", [None, [[ARRIVALS / 16]], np.full((1, 1, 8), 5.0)])
@pytest.mark.parametrize("equation", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        *({"solver": solver} for solver in SOLVERS),
        {"variant": "feasible", "tol": 1e-5},
        {"variant": "boundary", "bound": "linear", "tol": 1e-5},
        {"bound": "cutting_plane"},
    ],
    ids=str,
)
def test_a_binding_total_has_its_dual_from_every_solver_and_start(eight, options, equation, start):
    rate, loss = eight
    fit = lsp.Model(loss, {"total": rate.sum() == 2 if equation else rate.sum() <= 2}).solve(
        start=start, **options
    )
    assert fit.duals["total"] == pytest.approx(32 / 2 - 10, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("price", [0.01, 1e6, -9.0])
def test_a_linear_term_on_coefficients_only_adds_exposure(solver, price):
    arrivals, x = np.array([20, 30, 45])[:, None], [[1, 1], [1, 2], [1, 4]]
    beta = lsp.Coefficients(data := lsp.Counts.from_arrays(arrivals, 10, 1.0), x)
    fit = lsp.Model(lsp.poisson(beta, data) + price * beta.rate.sum()).solve(solver)
    longer = lsp.covariate_model(lsp.Counts.from_arrays(arrivals, 10 + price, 1.0), x, floor=0)
    assert fit.certificate.upper == pytest.approx(longer.solve().certificate.upper, rel=1e-7)


def test_a_shared_coefficient_warns_of_unequal_durations():
    hours = np.array([8784.0, 8016.0])
    data = lsp.Counts.from_arrays([[hours]], 1, hours)
    x = xr.DataArray([[1, 0], [1, 1]], dims=("time", "covariate"))
    with pytest.warns(lsp.LaspatedWarning, match="8,016 to 8,784 hours"):
        fit = lsp.covariate_model(data, x, by=()).solve()
    np.testing.assert_allclose(fit.coefficients, [8784, 8016 - 8784], rtol=1e-4)
    fit = lsp.covariate_model(data, x * data.durations, by=()).solve()
    np.testing.assert_allclose(fit.coefficients, [1, 0], atol=1e-4)
    lsp.covariate_model(data, x.isel(covariate=[0]), by="time")


@dataclass
class Twins:
    """One model in the package's algebra, and written out in CVXPY on the variable x."""

    model: lsp.Model
    x: cp.Variable
    objective: cp.Expression
    limits: dict
    inside: np.ndarray
    foreign: bool

    def value(self, point):
        self.x.value = np.ravel(point)
        return self.objective.value

    def optimum(self, duals=None):
        """Solve the model or, given duals, minimise its Lagrangian. Return None on failure."""
        limits, objective = list(self.limits.values()), self.objective
        if duals is not None:
            limits = [each for name, each in self.limits.items() if name not in duals]
            for name, prices in duals.items():
                objective = objective + cp.sum(
                    cp.multiply(np.ravel(prices), self.limits[name].expr)
                )
        problem = cp.Problem(cp.Minimize(objective), limits)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-10)
            except cp.SolverError:
                return None
        return problem.value if problem.status == "optimal" else None


def twins(seed, kinks=False):
    rng = np.random.default_rng(seed)
    zones, times = rng.integers(3, 6), rng.integers(2, 5)
    arrivals = rng.poisson(rng.gamma(1.5, 4, (zones, times))) * (rng.random((zones, times)) < 0.85)
    hours = float(rng.integers(2, 12))
    data = lsp.Counts.from_arrays(arrivals, hours, 1, edges=[(k, k + 1) for k in range(zones - 1)])
    if seed % 4 == 3:
        covariates = np.column_stack([np.ones(zones), rng.random(zones)])
        variable = lsp.Coefficients(data, covariates)
        rate, x, inside = variable.rate, cp.Variable(2 * times), np.tile([0.5, 0.0], times)
        rates = covariates @ cp.reshape(x, (times, 2), order="C").T
    else:
        rate = variable = lsp.Intensity(data)
        x, inside = cp.Variable(zones * times), np.full(zones * times, 0.5)
        rates = cp.reshape(x, (zones, times), order="C")
    flat, seen = cp.vec(rates, order="C"), np.flatnonzero(arrivals)
    loss = lsp.poisson(variable, data)
    objective = hours * cp.sum(flat) - arrivals.ravel()[seen] @ cp.log(flat[seen])

    def weight():
        return 10 ** rng.uniform(-6, 9)

    if rng.random() < 0.6:
        loss += (w := weight()) * lsp.smooth_zones(rate, data, factor=None)
        objective += w * cp.sum_squares(rates[1:] - rates[:-1])
    if rng.random() < 0.25:
        loss += (w := weight()) * lsp.sum_squares(rate.sum("zone") - 0.5 * zones)
        objective += w * cp.sum_squares(cp.sum(rates, 0) - 0.5 * zones)
    if rng.random() < 0.5:
        costs = rng.uniform(-0.9, 2, rate.shape) * hours
        loss += (rate * costs).sum()
        objective += costs.ravel() @ flat
    if kinks:
        kinds = [
            (lambda: lsp.smooth_zones(rate, data, factor=None, norm=1), rates[1:] - rates[:-1]),
            (lambda: lsp.sum_abs(variable), x),
            (
                lambda: lsp.sum_abs(rate - 0.5, weights=arrivals[None]),
                cp.multiply(arrivals, rates - 0.5),
            ),
            (lambda: lsp.sum_abs(rate.diff("time")), rates[:, 1:] - rates[:, :-1]),
            (lambda: lsp.sum_abs(rate.sum("zone") - 0.5 * zones), cp.sum(rates, 0) - 0.5 * zones),
        ]
        for k in rng.choice(len(kinds), rng.integers(1, 3), replace=False):
            loss += (w := weight()) * kinds[k][0]()
            objective += w * cp.sum(cp.abs(kinds[k][1]))
    if foreign := seed % 3 == 0 and not kinks:
        parts = [
            lambda r: disguised_norm1(cp.diff(r)),
            lambda r: cp.norm2(cp.diff(r)),
            lambda r: cp.sum(cp.huber(r - 0.5, 0.1)),
            lambda r: cp.sum_squares(cp.pos(r - 0.5)) + cp.sum_squares(cp.neg(r - 0.5)),
            lambda r: cp.max(r) - cp.min(r),
            lambda r: cp.sum(cp.kl_div(r, 0.5)),
        ]
        part, w = parts[rng.integers(len(parts))], weight()
        loss += w * part(rate.to_cvxpy())
        objective += w * part(flat)
    ours, limits = {"floor": rate >= 1e-3}, {"floor": flat >= 1e-3}
    if rng.random() < 0.4:
        ours["cap"], limits["cap"] = rate.isel(zone=0) <= 0.6, rates[0] <= 0.6
    if rng.random() < 0.4:
        ours["crews"] = rate.sum("time") <= 0.7 * times
        limits["crews"] = cp.sum(rates, 1) <= 0.7 * times
    if rng.random() < 0.5:
        ours["total"], limits["total"] = (
            rate.sum() == 0.5 * flat.size,
            cp.sum(flat) == 0.5 * flat.size,
        )
    # This far limit keeps the Lagrangian bounded when the duals are off by rounding.
    limits["far"] = cp.abs(x) <= 100
    return Twins(lsp.Model(loss, ours), x, objective, limits, inside, foreign)


def values(fit):
    return (fit.intensity if fit.coefficients is None else fit.coefficients).values


def check_twins(seed, kinks=False):
    """Return how many fits converged, and how many had their duals checked."""
    case, fits = twins(seed, kinks), []
    for solver in SOLVERS[case.foreign :]:
        for options in ({"tol": 1e-7}, {"max_iter": 3}):
            try:
                fits.append(solve(case.model, solver, **options))
            except lsp.SolverError as error:
                assert solver != "projected_gradient"
                assert "failed on" in str(error)
    points = [case.inside, *map(values, fits)]
    if (optimum := case.optimum()) is not None:
        # Its point may miss a limit, so a little of a point with room to spare is mixed in.
        points.append((1 - 1e-8) * case.x.value + 1e-8 * case.inside)
    with np.errstate(all="ignore"):
        least = np.nanmin([case.value(point) for point in points])
    size, checked = max(1, abs(least)), 0
    for fit in fits:
        assert unclamped(fit) <= least + 1e-9 * size
        assert fit.certificate.upper == pytest.approx(case.value(values(fit)), 1e-7, 1e-7)
        # Multipliers are right exactly if pricing the constraints leaves the optimum as it is.
        if fit.converged and optimum is not None and (priced := case.optimum(fit.duals)):
            assert priced >= least - 2e-3 * size
            assert min(fit.duals[name].min() for name in fit.duals if name != "total") >= 0
            # No duals of these signs can raise the optimum, so a higher one is Clarabel's error.
            checked += priced <= least + 2e-3 * size
    return sum(fit.converged for fit in fits), checked


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 48, 8))
def test_bounds_and_duals_of_random_models_agree_with_plain_cvxpy(first):
    converged, checked = np.sum([check_twins(seed) for seed in range(first, first + 8)], axis=0)
    assert converged >= 14
    assert checked >= 10


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 32, 8))
def test_random_models_with_absolute_values_agree_with_plain_cvxpy(first):
    found = [check_twins(seed, kinks=True) for seed in range(first, first + 8)]
    converged, checked = np.sum(found, axis=0)
    assert converged >= 14
    assert checked >= 10


def test_many_weak_ridges_are_leant_on_and_not_factorised(monkeypatch):
    rng = np.random.default_rng(0)
    edges = [(k, k + 1) for k in range(19)]
    data = lsp.Counts.from_arrays(rng.poisson(3, (20, 6)), 5, 1.0, edges=edges)
    effect = lsp.Variable(data, ("zone", "time"))
    loss = lsp.poisson(lsp.exp(effect), data) + 100 * lsp.smooth_zones(effect, data)
    model = lsp.Model(loss + 1e-5 * lsp.sum_squares(effect))
    monkeypatch.setattr(fenchel, "_MOST_WEAK", 100)
    monkeypatch.delattr(fenchel, "NormalEquations")
    fit, optimum = model.solve(), model.to_cvxpy().solve("CLARABEL")
    assert fit.converged
    assert unclamped(fit) - 1e-5 <= optimum <= fit.certificate.upper + 1e-5
