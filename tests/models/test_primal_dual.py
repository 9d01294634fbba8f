"""The primal-dual method and the multipliers, against dense matrices and plain CVXPY."""

import operator
import signal
import warnings

import cvxpy as cp
import numpy as np
import pytest
from huber import sum_huber
from random_models import solve
from scipy import sparse

import laspated_cvx as lsp
from laspated_cvx._convex import operators
from laspated_cvx._convex.operators import Gather, Matrix, Spread, Sum, added
from laspated_cvx._solvers.methods import primal_dual
from laspated_cvx._solvers.split import iterate
from laspated_cvx._solvers.split.runs import RunOperator, tiles_of

STEPS = "primal-dual steps"


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(primal_dual, "FEW_RATES", 0)
    monkeypatch.setattr(primal_dual, "FEW_OTHERS", 0)


def chain(arrivals, observations):
    edges = [(k, k + 1) for k in range(arrivals.shape[1] - 1)]
    return lsp.Counts.from_arrays(arrivals, observations, 1.0, edges=edges)


@pytest.fixture(scope="module")
def town():
    rng = np.random.default_rng(0)
    means = rng.gamma(2, 1, (2, 12, 1)) * (1.2 + np.sin(np.arange(48) / 4))
    data = chain(rng.poisson(means), 10)
    rate = lsp.Intensity(data)
    return data, rate, lsp.poisson(rate, data) + 0.05 * lsp.smooth_zones(rate, data)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(12))
def test_runs_multiply_as_the_dense_matrix_does(seed):
    rng = np.random.default_rng(seed)
    shape = [(2, 3, 140), (1300,), (40, 5), (3, 1)][seed % 4]
    inputs, gathers = 2 * np.prod(shape), []
    for _ in range(3):
        plain = Gather.identity(shape).tables
        kinds = [lambda t: t, lambda t: np.roll(t, 1), rng.permutation, lambda t: t[:1]]
        tables = tuple(kinds[rng.integers(4)](table) for table in plain)
        scale = rng.normal(size=[length if rng.random() < 0.5 else 1 for length in shape])
        gathers.append(Gather(shape, inputs, tables, rng.integers(inputs // 2), scale))
    summed = Sum(shape, inputs, tuple(gathers))
    blocks = sparse.random_array((9, inputs), density=[0.01, 0.95][seed % 2], rng=rng, format="csr")
    picks = rng.integers(9, size=scale.shape if seed < 6 else shape)
    shared = Matrix((9,), blocks).take(shape, [picks]).times(scale)
    spread = added(shape, inputs, [shared, gathers[0], shared.times(np.array(-3.0))])
    sources = summed, spread, Matrix(shape, summed.sparse()), Matrix((9,), blocks)
    dense = np.vstack([each.sparse().toarray() for each in sources])
    operator = RunOperator((len(dense),), inputs, sources, tiles_of([shape, shape]))
    x, y = rng.normal(size=inputs), rng.normal(size=len(dense))
    np.testing.assert_allclose(operator.apply(x), dense @ x, atol=1e-11)
    np.testing.assert_allclose(operator.adjoint(y), y @ dense, atol=1e-11)
    assert np.all(operator.absolute_adjoint(abs(y)) >= abs(y) @ abs(dense) - 1e-11)
    assert np.all(operator.gram_ceiling(abs(y)) >= abs(y) @ dense**2 - 1e-9)
    assert operator.longest_sums[1] >= np.count_nonzero(dense, axis=0).max()


def twins(seed):
    """Return a model of any atoms and constraints, and the same in CVXPY with its unknowns."""
    rng = np.random.default_rng(seed)
    zones, times = rng.integers(3, 7), rng.integers(4, 9)
    observations = np.full(times, rng.integers(2, 12))
    observations[0] *= rng.random() < 0.75
    arrivals = rng.poisson(rng.gamma(1, 0.6, (zones, times)) * observations)
    data, hours = chain(arrivals[None], observations), np.tile(observations, zones)
    seen, x = np.flatnonzero(arrivals), cp.Variable((zones, times))
    flat, logs = cp.vec(x, order="C"), seed % 4 == 3
    if logs:
        ours = lsp.Variable(data, ("type", "zone", "time"))
        loss = lsp.poisson(lsp.exp(ours), data) + 0.05 * lsp.sum_squares(ours)
        theirs = hours @ cp.exp(flat) - arrivals.ravel() @ flat + 0.05 * cp.sum_squares(x)
        limits = {}
    else:
        ours = lsp.Intensity(data)
        theirs = hours @ flat - arrivals.ravel()[seen] @ cp.log(flat[seen])
        limits = {"floor": (ours >= 1e-3, x >= 1e-3)}
        if seed % 4 == 2:
            rest, spare = lsp.Variable(data, "zone"), cp.Variable((zones, 1))
            loss = lsp.poisson(ours + rest, data) + 30 * lsp.sum_squares(rest)
            whole = cp.vec(x + spare @ np.ones((1, times)), order="C")
            theirs = hours @ whole - arrivals.ravel()[seen] @ cp.log(whole[seen])
            theirs += 30 * cp.sum_squares(spare)
            limits["positive"] = ours + rest >= 0, whole >= 0
        else:
            loss = lsp.poisson(ours, data)
    step, ramp, down = ours.diff("time"), cp.diff(x, axis=1), cp.diff(x, axis=0)
    pairs = [(t, u) for t in range(times) for u in range(t) if t % 2 == u % 2]
    terms = [
        (lsp.smooth_zones(ours, data, factor=None), cp.sum_squares(down)),
        (lsp.smooth_zones(ours, data, factor=None, norm=1), cp.sum(cp.abs(down))),
        (lsp.sum_squares(step.diff("time")), cp.sum_squares(cp.diff(ramp, axis=1))),
        (lsp.sum_abs(step), cp.sum(cp.abs(ramp))),
        (lsp.sum_abs(ours - 0.4), cp.sum(cp.abs(x - 0.4))),
        (lsp.sum_squares(ours.sum("zone") - 1), cp.sum_squares(cp.sum(x, 0) - 1)),
        (sum_huber(step, 0.1), cp.sum(cp.huber(ramp, 0.1))),
        (
            lsp.pool_times(ours, data, np.arange(times) % 2, factor=None),
            sum(cp.sum_squares(x[:, t] - x[:, u]) for t, u in pairs),
        ),
    ]
    for k in rng.choice(len(terms), rng.integers(1, 4), replace=False):
        weight = 10 ** rng.uniform(-2, 2.5)
        loss, theirs = loss + weight * terms[k][0], theirs + weight * terms[k][1]
    kinds = [
        {"up": (step <= 0.2, ramp <= 0.2), "down": (step >= -0.1, ramp >= -0.1)},
        {"crews": (ours.sum("zone") <= 0.45 * zones, cp.sum(x, 0) <= 0.45 * zones)},
        {"totals": (ours.mean("time") == 0.4, cp.sum(x, 1) / times == 0.4)},
        {"order": (ours.isel(zone=0) <= ours.isel(zone=1), x[0] <= x[1])},
        {"whole": (ours.mean() <= 0.5, cp.sum(x) / x.size <= 0.5)},
        {"cap": (ours <= 0.7, x <= 0.7)},
    ]
    for k in rng.choice(len(kinds), rng.integers(0, 3), replace=False):
        limits |= kinds[k]
    model = lsp.Model(loss, {name: pair[0] for name, pair in limits.items()})
    return model, x, theirs, {name: pair[1] for name, pair in limits.items()}


def optimum_of(objective, limits):
    problem = cp.Problem(cp.Minimize(objective), limits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def check_twins(seed):
    """Return whether primal-dual steps alone closed the gap."""
    model, x, objective, limits = twins(seed)
    optimum = optimum_of(objective, list(limits.values()))
    slack = 2e-7 * max(abs(optimum), 1)
    for rounds in (1, 2, 4, 9, None):
        fit = solve(model, max_iter=rounds)
        _, upper, lower = fit._solution.outcome.history.T
        assert lower.max() <= optimum + slack <= upper.min() + 2 * slack
        assert model.certify(fit, refine=False).upper == pytest.approx(upper[-1], 1e-11)
    assert fit.converged
    # Multipliers are right exactly if pricing the constraints leaves the optimum as it is.
    for name in limits.keys() - {"positive"}:
        objective += cp.vec(limits[name].expr, order="C") @ fit.duals[name].values.ravel()
    kept = [cp.abs(x) <= 20, *([limits["positive"]] if "positive" in limits else [])]
    assert optimum_of(objective, kept) == pytest.approx(optimum, abs=1e4 * slack)
    return fit.method == STEPS


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 48, 8))
def test_random_models_bracket_an_independent_optimum_at_any_iterate(at_any_size, first):
    assert sum(map(check_twins, range(first, first + 8))) >= 5


@pytest.mark.parametrize("weight", [1e-3, 30])
@pytest.mark.parametrize("sense", ["==", "<=", ">="])
def test_separate_totals_are_priced_round_the_sweeps(town, weight, sense):
    data, rate, _ = town
    arrivals, x = data.arrivals.values.reshape(24, 48), cp.Variable((24, 48))
    wanted = data.arrivals.sum(["zone", "time"]).values * [0.8, 1.3]
    ours, theirs = (10 * rate).sum(["zone", "time"]), 10 * cp.hstack([x[:12].sum(), x[12:].sum()])
    compare = getattr(operator, {"==": "eq", "<=": "le", ">=": "ge"}[sense])
    loss = lsp.poisson(rate, data) + weight * lsp.smooth_zones(rate, data, factor=None)
    fit = lsp.Model(loss, {"totals": compare(ours, wanted)}).solve()
    objective = 10 * x.sum() - arrivals[arrivals > 0] @ cp.log(x[arrivals > 0])
    objective += weight * (cp.sum_squares(cp.diff(x[:12])) + cp.sum_squares(cp.diff(x[12:])))
    optimum = optimum_of(objective, [x >= 0, totals := compare(theirs, wanted)])
    assert "multipliers" in fit.method
    assert fit.certificate.lower - 1e-5 <= optimum <= fit.certificate.upper + 1e-5
    np.testing.assert_allclose(fit.duals["totals"], totals.dual_value, atol=1e-3)


@pytest.mark.parametrize("crews", [1.0, 0.0])
def test_conflicting_constraints_are_named_without_a_linear_program(town, crews, monkeypatch):
    _, rate, loss = town
    monkeypatch.delattr("scipy.optimize.linprog")
    limits = {"ramp": rate.diff("time") <= 0.1, "demand": rate.mean("time") >= 0.0834}
    limits["crews"] = rate.sum("zone") <= crews
    with pytest.raises(lsp.InfeasibleError) as error:
        lsp.Model(loss, limits).solve()
    named = {name for name in limits if name in str(error.value)}
    assert named == ({"crews", "demand"} if crews else {"crews"})
    limits["demand"] = rate.mean("time") >= 0.0833
    assert not crews or lsp.Model(loss, limits).solve().converged


def test_a_fit_is_a_warm_start_for_the_duals_too(town):
    data, rate, loss = town

    def build(weight):
        jumps = lsp.smooth_zones(rate, data, norm=1, factor=None)
        return lsp.Model(loss + weight * jumps, [rate.diff("time") <= 0.05])

    cold = build(5).solve()
    again, rates_only = (build(5).solve(start=start) for start in (cold, cold.intensity))
    assert cold.method == again.method == STEPS
    assert 2 * again.history.index[-1] < min(cold.history.index[-1], rates_only.history.index[-1])
    assert lsp.solve_path(build, [4, 4.5, 5])[-1].certificate.lower <= cold.certificate.upper


def test_total_variation_across_unobserved_slots_needs_no_factorisation(town):
    observations = np.where(np.arange(48) // 4 == 2, 0, 10)
    data = chain(town[0].arrivals.values * (observations > 0), observations)
    rate = lsp.Intensity(data)
    model = lsp.Model(lsp.poisson(rate, data) + 3 * lsp.sum_abs(rate.diff("time")))
    fit = model.solve()
    assert fit.converged
    assert fit.method == STEPS
    assert fit.certificate.upper == pytest.approx(model.to_cvxpy().solve("CLARABEL"), 1e-7)


@pytest.mark.parametrize("over", ["time", ("zone", "time")])
@pytest.mark.parametrize("norm", [1, 2])
def test_a_shared_mean_is_never_written_out(town, monkeypatch, over, norm):
    data, rate, _ = town
    arrivals = data.arrivals.values.reshape(24 if over == "time" else 2, -1)
    x, mean = cp.Variable(arrivals.shape), cp.Variable((len(arrivals), 1))
    objective = 10 * x.sum() - arrivals[arrivals > 0] @ cp.log(x[arrivals > 0])
    objective += 3 * cp.sum(cp.abs(x - 0.5 * mean) ** norm)
    optimum = optimum_of(objective, [x >= 0, mean == cp.mean(x, axis=1, keepdims=True)])
    monkeypatch.delattr(Spread, "sparse")
    monkeypatch.setattr(iterate.Iterate, "seconds", 0.0)
    penalty = [lsp.sum_abs, lsp.sum_squares][norm - 1](rate - 0.5 * rate.mean(over))
    fit = lsp.Model(lsp.poisson(rate, data) + 3 * penalty).solve()
    assert fit.converged
    assert fit.certificate.lower - 1e-4 <= optimum <= fit.certificate.upper + 1e-4


def test_a_shared_sum_that_the_memory_cannot_hold_is_refused():
    data = chain(np.ones((1, 1000, 1000), int), 10)
    rate = lsp.Intensity(data)
    with pytest.raises(lsp.LimitError, match="Variable of its own"):
        lsp.Model(lsp.poisson(rate, data), [rate <= 2 * rate.mean()]).solve()


def test_shared_sums_select_and_add_up_as_xarray_does(town):
    data, rate, loss = town
    fit = lsp.Model(loss).solve()

    def stated(u):
        centred = 2 * (u - u.mean("time")) * data.arrivals - u.sum()
        return centred.roll(time=1).diff("zone"), centred.sum("zone") - centred.mean()

    for ours, theirs in zip(stated(rate), stated(fit.intensity), strict=True):
        theirs = theirs.transpose(*ours.dims)
        np.testing.assert_allclose(fit.value(ours), theirs, atol=1e-9)
        flat = ours.to_cvxpy()
        flat.variables()[0].value = fit.intensity.values.ravel()
        np.testing.assert_allclose(flat.value, theirs.values.ravel(), atol=1e-9)


def test_threads_change_nothing(town, monkeypatch):
    _, rate, loss = town
    monkeypatch.setattr(iterate, "_ENTRIES_PER_THREAD", 100)
    model = lsp.Model(loss + lsp.sum_abs(rate.diff("time")), [rate.sum("type") <= 0.6])
    one, three = (model.solve(threads=threads) for threads in (1, 3))
    assert one.method == STEPS
    np.testing.assert_array_equal(one.intensity, three.intensity)


def test_ctrl_c_is_heard_between_two_steps(town, monkeypatch):
    _, rate, loss = town
    calls, step = [], iterate.half_step

    def interrupted(*arguments):
        calls.append(step(*arguments))
        if len(calls) == 25:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(iterate, "half_step", interrupted)
    # A shell starts its background jobs with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            lsp.Model(loss + lsp.sum_abs(rate.diff("time"))).solve()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) == 25


def test_what_the_steps_leave_open_goes_to_interior_steps(town, monkeypatch):
    _, rate, loss = town
    model = lsp.Model(loss + 1e3 * lsp.sum_abs(rate.diff("time")), [rate.sum("type") <= 0.6])
    monkeypatch.setattr(iterate.Iterate, "seconds", property(lambda self: self.passes / 100))
    fit = model.solve()
    assert fit.converged
    assert fit.method == f"{STEPS}, then interior Newton steps"
    assert np.all(np.diff(fit.history.index) > 0)


@pytest.mark.parametrize(
    ("added", "optimum"),
    [
        ("r.sum('zone') <= 4", 718928.29),
        ("r.sum('type') <= 0.3", 728315.94),
        ("r.isel(type=0) <= r.isel(type=1)", 715565.77),
        ("[d <= 0.02, d >= -0.02]", 717149.77),
        ("100 * lsp.sum_squares(d)", 716932.07),
        ("100 * lsp.sum_squares(r.roll(time=1) - 2 * r + r.roll(time=-1))", 718362.30),
        ("100 * lsp.sum_squares(r.isel(type=0) - 0.5 * r.isel(type=1))", 715704.85),
        ("100 * lsp.sum_squares(r)", 739226.44),
        ("lsp.smooth_zones(r, data, norm=1, factor=None)", 721783.17),
    ],
)
def test_the_reference_optima_on_rio(real_data, added, optimum):
    data = lsp.read_laspated(real_data / "rio" / "counts" / "grid")
    base = lsp.regularized_model(data, zone_weight=0.01)
    r = base.variable
    part = eval(added, {"lsp": lsp, "data": data, "r": r, "d": r - r.roll(time=1)})
    if isinstance(part, lsp.Term):
        model = lsp.Model(base.loss + part, base.constraints)
    else:
        model = lsp.Model(base.loss, base.constraints + (part if type(part) is list else [part]))
    fit = model.solve()
    assert fit.converged
    assert "interior" not in fit.method
    assert fit.certificate.lower - 0.01 <= optimum <= fit.certificate.upper + 0.01


def test_long_chains_of_binding_rows_are_repaired(real_data):
    data = lsp.read_laspated(real_data / "rio" / "counts" / "grid")
    rate = lsp.Intensity(data)
    loss = lsp.poisson(rate, data) + 0.01 * lsp.smooth_zones(rate, data)
    before = rate.roll(time=1)
    fit = solve(lsp.Model(loss, [rate <= 1.2 * before, rate >= 0.8 * before]), max_iter=32)
    rates, earlier = fit.intensity.values, np.roll(fit.intensity.values, 1, axis=2)
    assert fit.method == STEPS
    assert np.all(np.abs(rates - earlier) <= (0.2 + 1e-12) * earlier)


@pytest.mark.parametrize("kind", ["constraint", "sum", "centred", "identifying"])
def test_long_rows_are_held_still_in_the_bound(at_any_size, monkeypatch, kind):
    monkeypatch.setattr(operators, "_DENSE_GRAM", 0)
    arrivals = np.random.default_rng(1).poisson(6, (1, 3, 70)) + 1
    data, x, mean = chain(arrivals, 4), cp.Variable((3, 70)), cp.Variable((3, 1))
    effect, level = lsp.Variable(data, ("zone", "time")), lsp.Variable(data, "zone")
    ours, theirs = (effect + level, x + mean) if kind == "identifying" else (effect, x)
    loss = lsp.poisson(lsp.exp(ours), data) + lsp.sum_squares(effect.diff("time"))
    objective = cp.sum(4 * cp.exp(theirs) - cp.multiply(arrivals[0], theirs))
    objective += cp.sum_squares(cp.diff(x, axis=1))
    limits, twin = [effect.sum("time") == 0], [cp.sum(x, 1) == 0]
    if kind == "sum":
        loss, objective = (
            loss + lsp.sum_squares(effect.sum("time")),
            objective + cp.sum_squares(cp.sum(x, 1)),
        )
    if kind == "centred":
        loss += lsp.sum_squares(effect - effect.mean("time"))
        objective += cp.sum_squares(x - mean)
    if kind in ("sum", "centred"):
        limits, twin = [], []
    optimum = optimum_of(objective, twin)
    for rounds in (1, 3, None):
        fit = solve(lsp.Model(loss, limits), max_iter=rounds)
        _, upper, lower = fit._solution.outcome.history.T
        assert lower.max() - 1e-5 <= optimum <= upper.min() + 1e-5
    assert fit.converged
