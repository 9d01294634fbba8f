"""Users' own gradient methods, against plain CVXPY and finite differences."""

import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from random_models import general_case, solve
from scipy.optimize import minimize

import laspated_cvx as lsp

SHIFTS = [0, 0, 1, 1, 2, 2]


def with_baseline(data):
    rate = lsp.Intensity(data, baseline=xr.DataArray([0.5, 1, 2, 1, 3], dims="zone"))
    loss = lsp.poisson(rate, data) + 0.1 * lsp.smooth_zones(rate.ratio, data)
    return lsp.Model(loss, [rate >= 0.05])


def with_rows(data):
    rate = lsp.Intensity(data)
    loss = lsp.poisson(rate, data) + 0.02 * lsp.pool_times(rate, data, SHIFTS)
    rise = rate - rate.roll(time=1)
    return lsp.Model(loss, [rate >= 0.05, rate.sum("zone") <= 6, rise <= 0.5, rate.sum() == 60])


def with_logs(data, limited=False):
    mean, level = lsp.Variable(data, "type"), lsp.Variable(data, ("zone", {"time": SHIFTS}))
    loss = lsp.poisson(rate := lsp.exp(mean + level), data) + lsp.sum_squares(level)
    return lsp.Model(loss, [level.sum("zone") == 0.5, rate <= 1.6] if limited else [level >= -0.2])


def with_remainder(data):
    beta, rest = lsp.Coefficients(data, by="type"), lsp.Variable(data, "zone")
    return lsp.Model(lsp.poisson(beta.rate + rest, data) + 10 * lsp.sum_squares(rest))


MODELS = {
    "plain": lambda data: lsp.regularized_model(data, zone_weight=0.05),
    "no floor": lambda data: lsp.regularized_model(data, zone_weight=0.05, floor=0),
    "groups": lambda data: lsp.regularized_model(data, time_groups=SHIFTS, group_weight=0.1),
    "totals": lambda data: lsp.regularized_model(data, zone_weight=0.05, preserve_totals=True),
    "covariates": lambda data: lsp.covariate_model(data, bounds={"area": (0, 0.2)}),
    "baseline": with_baseline,
    "rows": with_rows,
    "logs": with_logs,
    "limited logs": lambda data: with_logs(data, True),
    "remainder": with_remainder,
}
each_model = pytest.mark.parametrize("name", MODELS)


def in_cvxpy(model):
    """Return the problem, and the expression for a flat point."""
    problem = model.to_cvxpy()
    own = [getattr(each, "ratio", each).to_cvxpy() for each in model.variables.values()]
    return problem, cp.hstack(own)


def clarabel(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


@pytest.fixture(scope="module")
def case(data):
    @cache
    def build(name):
        model = MODELS[name](data)
        return model, clarabel(model.to_cvxpy())

    return build


def fista(oracle, tol=1e-7, most=5000):
    """Backtracking and restarts. The extrapolated points, which may be infeasible, go in too."""
    x = y = oracle.start
    step, t = 1.0, 1.0
    for _ in range(most):
        if oracle.offer(x).relative_gap <= tol:
            return
        oracle.offer(y)
        if not np.isfinite(here := oracle.value(y)):
            y, t, here = x, 1.0, oracle.value(x)
        slope = oracle.gradient(y)
        while True:
            move = (new := oracle.project(y - step * slope)) - y
            if oracle.value(new) <= here + slope @ move + move @ move / (2 * step) + 1e-12:
                break
            step /= 2
        t = 1.0 if move @ (new - x) < 0 else t
        t, last = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        x, y = new, new + (last - 1) / t * (new - x)


@each_model
def test_value_and_gradient(case, name):
    model, rng = case(name)[0], np.random.default_rng(0)
    oracle, (problem, point) = model.oracle(), in_cvxpy(model)
    x = oracle.start * rng.uniform(0.9, 1.1, point.size) + rng.uniform(0, 0.02, point.size)
    ends = np.cumsum([int(np.prod(each.shape)) for each in model.variables.values()])
    for each, own in zip(point.args, np.split(x, ends[:-1]), strict=True):
        each.variables()[0].value = own
    assert oracle.value(x) == pytest.approx(problem.objective.value, rel=1e-12)
    assert model.objective(x) == pytest.approx(problem.objective.value, rel=1e-12)
    slopes = [(oracle.value(x + h) - oracle.value(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(oracle.gradient(x), slopes, rtol=1e-6, atol=1e-6)


def check_projection(model, rng):
    oracle, (problem, point) = model.oracle(), in_cvxpy(model)
    for spread in (0.1, 10):
        x = oracle.start + spread * rng.normal(size=point.size)
        distance = cp.Minimize(cp.sum_squares(point - x))
        clarabel(cp.Problem(distance, problem.constraints))
        found = oracle.project(x)
        np.testing.assert_allclose(found, point.value, atol=2e-5 * spread)
        assert np.sum((found - x) ** 2) <= distance.value * (1 + 1e-8) + 1e-12
        np.testing.assert_allclose(oracle.project(found), found, atol=1e-10 * spread)
    np.testing.assert_allclose(oracle.project(oracle.start), oracle.start, atol=1e-10)


@each_model
def test_projection_is_the_nearest_point(case, name):
    check_projection(case(name)[0], np.random.default_rng(1))


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("seed", range(30))
def test_random_models_are_projected_and_bracketed_at_any_point(seed):
    case, rng = general_case(seed), np.random.default_rng(seed)
    model = case.model
    check_projection(model, rng)
    optimum, shape = clarabel(model.to_cvxpy()), model.variable.shape
    oracle = model.oracle(bound=["tight", "cutting_plane", "tight", "linear"][seed % 4])
    best, slack = oracle.start, 1e-7 * max(1, abs(optimum))
    oracle.offer(best)
    for spread in 10.0 ** np.r_[-3:8, 30, 150, 300]:
        x = best + spread * rng.normal(size=len(best))
        for point in (x, np.abs(x), oracle.project(x) if spread < 1e8 else spread * np.abs(best)):
            proof = oracle.offer(point)
            assert proof.lower - slack <= optimum <= proof.upper + slack
    fit = oracle.fit()
    values = fit.value(model.variable).values
    assert values.shape == shape and case.excess(values) < 1e-9
    assert float(case.literal(values)) == pytest.approx(proof.upper, rel=1e-11)


@pytest.mark.slow_after(4)
@each_model
def test_the_gap_closes_as_fista_converges(case, name):
    model, optimum = case(name)
    fista(oracle := model.oracle())
    fit = oracle.fit(tol=1e-7)
    assert fit.converged
    assert fit.history["lower"].max() - 1e-7 <= optimum <= fit.history["upper"].min() + 1e-7
    assert fit.history["upper"].is_monotonic_decreasing
    assert fit.history["lower"].is_monotonic_increasing
    assert model.objective(fit) == pytest.approx(fit.certificate.upper, rel=1e-12)
    reference = solve(model, tol=1e-12)
    np.testing.assert_allclose(fit.intensity, reference.intensity, atol=5e-3)


@each_model
def test_scipy_takes_the_oracle(case, name):
    model, optimum = case(name)
    oracle = model.oracle()
    rows = {"method": "SLSQP", "constraints": oracle.constraints}
    minimize(
        oracle.value,
        oracle.start,
        jac=oracle.gradient,
        bounds=oracle.bounds,
        callback=oracle.offer,
        tol=1e-13,
        options={"maxiter": 500},
        **(rows if oracle.constraints else {"method": "L-BFGS-B"}),
    )
    proof = oracle.fit().certificate
    assert proof.upper == pytest.approx(optimum, rel=1e-7)
    assert proof.lower <= optimum + 1e-7 and proof.relative_gap < 1e-4


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("spread", [1, 30, 1e3, 1e6])
@pytest.mark.parametrize("kind", ["margins", "ramp"])
def test_far_points_are_projected_onto_rows_that_overlap(kind, spread):
    rng = np.random.default_rng(0)
    data = lsp.Counts.from_arrays(rng.poisson(3, (3, 20, 48)), 100, 0.5)
    rate = lsp.Intensity(data)
    rise = rate - rate.roll(time=1)
    margins = [rate.sum("zone") <= 1.2, rate.sum("time") <= 3, rate.sum("type") <= 0.3]
    limits = margins if kind == "margins" else [rise <= 0.02, rise >= -0.02]
    model = lsp.Model(lsp.poisson(rate, data), [rate >= 1e-6, *limits])
    oracle, (problem, point) = model.oracle(), in_cvxpy(model)
    x = spread * rng.normal(size=point.size)
    found = oracle.project(x)
    assert oracle.offer(found).upper == pytest.approx(oracle.value(found))
    # No feasible point lies further along the way from the projection back to x, but for
    # errors in proportion to x in each of the 2,880 entries.
    way = (x - found) / spread
    reach = cp.Problem(cp.Maximize(way @ point), [*problem.constraints, point <= found + 1])
    assert clarabel(reach) == pytest.approx(way @ found, abs=1e-6 * spread)


def with_kinks(data, kind):
    if kind == "lasso":
        model = lsp.covariate_model(data)
        return lsp.Model(model.loss + 20 * lsp.sum_abs(model.variable), model.constraints)
    model = with_logs(data) if kind == "logs" else with_rows(data)
    last = list(model.variables.values())[-1]
    jumps = lsp.smooth_zones(last, data, norm=1, factor=None)
    return lsp.Model(model.loss + 2 * jumps, model.constraints)


@pytest.mark.parametrize("kind", ["lasso", "logs", "variation"])
def test_absolute_values(data, kind):
    model, rng = with_kinks(data, kind), np.random.default_rng(0)
    (problem, point), oracle = in_cvxpy(model), model.oracle()
    optimum, best, start = clarabel(problem), point.value, oracle.start
    for share in 10.0 ** -np.arange(10):
        x = oracle.project(best + share * (start - best))
        for spread in (1e-6, 1e-3, 1e-1):
            y = x + spread * rng.normal(size=len(x))
            assert oracle.value(y) >= oracle.value(x) + oracle.gradient(x) @ (y - x) - 1e-11
        proof = oracle.offer(x)
        assert proof.lower - 1e-8 <= optimum <= proof.upper + 1e-8
    assert proof.relative_gap < 1e-5


@pytest.mark.parametrize("seed", [1, 5, 21, 31, 33])
def test_a_method_that_diverges_for_a_while_spoils_nothing(seed):
    model, rng = general_case(seed).model, np.random.default_rng(seed)
    model = lsp.Model(model.loss + lsp.sum_abs(model.variable - 0.2), model.constraints)
    (problem, point), oracle = in_cvxpy(model), model.oracle()
    optimum = clarabel(problem)
    oracle.offer(oracle.start)
    for spread in 10.0 ** np.arange(60, 0, -5):
        assert oracle.offer(spread * rng.random(point.size)).lower <= optimum + 1e-7
    assert oracle.offer(oracle.project(point.value)).relative_gap < 1e-4


@pytest.mark.parametrize("name", ["totals", "rows", "covariates"])
def test_an_optimum_proves_itself_without_a_solve(case, name):
    model, optimum = case(name)
    proof = model.certify(solve(model, tol=1e-13), refine=False)
    assert optimum - 1e-4 < proof.lower <= optimum + 1e-8


def test_only_offered_points_count(case):
    model, optimum = case("plain")
    oracle = model.oracle()
    with pytest.raises(lsp.InputError, match="No point was offered"):
        oracle.fit()
    poor = 5 * oracle.start
    proof = oracle.offer(poor)
    assert proof.upper == pytest.approx(oracle.value(poor)) and proof.upper > oracle.value(poor / 5)
    assert -np.inf < proof.lower < optimum - 1  # a solve from there would have closed this
    kept, poor[:] = poor.copy(), 1e3
    oracle.start[:] = -1
    assert oracle.offer(poor).upper == proof.upper
    assert oracle.fit().intensity.values.ravel().tolist() == kept.tolist()
    assert oracle.start.min() > 0
    assert oracle.fit().history.index.tolist() == [0, 1]


def test_infeasible_points_give_no_upper_bound(case):
    model, optimum = case("totals")
    oracle = model.oracle()
    free = solve(case("plain")[0]).intensity.values.ravel()
    assert oracle.value(free) < optimum
    for x in (free, -free):
        proof = oracle.offer(x)
        assert (proof.upper, proof.lower, proof.relative_gap) == (np.inf, -np.inf, np.inf)
    with pytest.raises(lsp.InfeasibleError, match="2 of the 2 points offered were infeasible"):
        oracle.fit()
    first = oracle.offer(oracle.start * (1 + 1e-10))
    proof = oracle.offer(free)
    assert proof.upper == first.upper == pytest.approx(oracle.value(oracle.start))
    assert first.lower < proof.lower <= optimum
    assert "3 of the 4" in proof.note == oracle.fit().certificate.note


def test_outside_the_domain_the_gradient_leads_back(data):
    rate = lsp.Intensity(data)
    oracle, seen = lsp.Model(lsp.poisson(rate, data)).oracle(), data.arrivals.values.ravel() > 0
    for level in (0.0, -1.0):
        assert oracle.value(x := np.full(60, level)) == np.inf
        hours = data.exposure.values.ravel()
        assert oracle.gradient(x).tolist() == np.where(seen, -hours, hours).tolist()
    assert ((oracle.bounds.lb > 0) == seen).all()


def test_an_overflow_is_an_infinite_value(case):
    oracle = case("logs")[0].oracle()
    assert oracle.value(far := oracle.start + 1e4) == oracle.offer(far).upper == np.inf
    assert oracle.offer(oracle.start).upper == oracle.offer(far).upper < np.inf


def test_cuts_are_gathered_from_the_offered_points():
    # f = 2 x − 4 log x. Its tangents at 1 and 4 are 4 − 2 x and 4 − 4 log 4 + x.
    data = lsp.Counts.from_arrays([[[4]]], 2, 1.0)
    rate = lsp.Intensity(data)
    model = lsp.Model(lsp.poisson(rate, data), [rate >= 0.5, rate <= 5])
    oracle = model.oracle(bound="cutting_plane")
    first, second = oracle.offer([1.0]), oracle.offer([4.0])
    assert first.lower <= second.lower <= 4 - 4 * np.log(2)
    assert second.lower >= 4 - 8 / 3 * np.log(4) - 1e-9
    assert second.bound == "cutting_plane"


def test_cuts_together_prove_more_than_each_alone(case):
    model, optimum = case("plain")
    lower = {}
    for bound in ("linear", "cutting_plane"):
        fista(oracle := model.oracle(bound=bound), most=15)
        lower[bound] = oracle.fit().certificate.lower
    assert optimum >= lower["cutting_plane"] > lower["linear"] + 1e-3


@pytest.mark.parametrize("function", ["value", "gradient", "project", "offer"])
def test_bad_points_are_refused(case, function):
    oracle = case("logs")[0].oracle()
    bad = {
        r"shape \(17,\), not \(16,\): 2 of θ\[type\] and 15 of": oracle.start[1:],
        r"not \(17, 1\)": oracle.start[:, None],
        r"not \(\)": 1.0,
        "NaN": oracle.start * np.nan,
        "must be numbers": "x",
    }
    for message, x in bad.items():
        with pytest.raises(lsp.InputError, match=message):
            getattr(oracle, function)(x)


def test_models_without_an_oracle(data):
    rate = lsp.Intensity(data)
    loss = lsp.poisson(rate, data)
    with pytest.raises(lsp.InputError, match="CVXPY parts"):
        lsp.Model(loss + cp.log_sum_exp(rate.to_cvxpy())).oracle()
    with pytest.raises(lsp.InfeasibleError):
        lsp.Model(loss, [rate >= 1, rate.sum() <= 1]).oracle()
    with pytest.raises(lsp.InputError, match="Unknown bound"):
        lsp.Model(loss).oracle(bound="best")


@pytest.mark.parametrize("name", ["baseline", "covariates", "logs"])
def test_models_take_flat_points(case, name):
    model, optimum = case(name)
    oracle = model.oracle()
    x = oracle.project(1.1 * oracle.start)
    assert model.certify(list(x)).gap == pytest.approx(oracle.value(x) - optimum, rel=1e-5)
    assert solve(model, start=x, max_iter=0).certificate.upper == pytest.approx(oracle.value(x))
    with pytest.raises(lsp.InputError, match="A flat point must have the shape"):
        model.certify(x[1:])


def test_own_methods_beside_named_ones(case):
    model, optimum = case("plain")

    def endless(oracle):
        x = oracle.start
        while True:
            try:
                oracle.offer(x := oracle.project(x - 1e-4 * oracle.gradient(x)))
            except Exception:
                continue

    def patient(oracle):
        fista(oracle, tol=0)

    methods = {"slow": endless, "mine": patient, "paper": "feasible", "conic": "scs"}
    comparison = lsp.compare_solvers(model, methods, tol=1e-5, max_iter=400)
    table = comparison.table
    assert list(table.index) == list(comparison.fits) == ["clarabel", *methods]
    assert table.loc["slow", "iterations"] == 400 > table.loc["mine", "iterations"]
    assert table.loc[["slow", "mine"], "converged"].tolist() == [False, True]
    assert (table["objective"] - optimum <= table["proved_gap"] + 1e-7).all()
    assert [each.get_text() for each in comparison.plot().get_legend().get_texts()][:4] == [
        *methods
    ]
    named = lsp.compare_solvers(model, [fista, "boundary"], max_iter=0).table
    assert list(named.index) == ["clarabel", "fista", "boundary"]
    assert named.loc["fista", "objective"] == named.loc["boundary", "objective"]


def test_faulty_methods_are_named(case):
    model = case("plain")[0]
    faults = [
        (ZeroDivisionError, "division", lambda oracle: 1 / 0),
        (lsp.InputError, "No point was offered", lambda oracle: oracle.start),
        (lsp.InfeasibleError, "infeasible", lambda oracle: oracle.offer(-oracle.start)),
    ]
    for kind, message, method in faults:
        with pytest.raises(kind, match=message) as caught:
            lsp.compare_solvers(model, {"mine": method})
        assert "'mine'" in caught.value.__notes__[0]
    with pytest.raises(lsp.InputError, match="Two methods are called"):
        lsp.compare_solvers(model, [method for _, _, method in faults])
    with pytest.raises(lsp.InputError, match="Unknown method 'fista'"):
        lsp.compare_solvers(model, {"mine": "fista"})
