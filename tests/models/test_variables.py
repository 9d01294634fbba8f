"""Variables, the log link and the operations on expressions, as users write them."""

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr
from random_models import solve
from scipy.linalg import block_diag

import laspated_cvx as lsp
from laspated_cvx._convex.atoms import LogPoisson
from laspated_cvx._solvers.compiled import CompiledLogPoisson

SOLVERS = ["projected_gradient", "clarabel", "scs"]


@pytest.fixture(scope="module")
def town():
    city = lsp.datasets.city(weeks=6)
    zones = lsp.Zones.grid(city.border, 2, 2)
    return lsp.count(city.events, zones, lsp.Calendar.weekly("6h"), observed=city.observed)


def at(expression, values):
    """Evaluate through CVXPY, which shares nothing with `Fit.value`."""
    for variable, given in values.items():
        variable.to_cvxpy().value = given.values.ravel()
    return expression.to_cvxpy().value.reshape(expression.shape)


def drawn(data, variable, seed=0):
    fit = solve(lsp.Model(lsp.poisson(lsp.exp(variable), data)), max_iter=0)
    return fit.value(variable).copy(data=np.random.default_rng(seed).normal(size=variable.shape))


def test_variables_spread_by_label(town):
    hour, day = lsp.Variable(town, ("zone", "hour")), lsp.Variable(town, "weekday")
    one, both = lsp.Variable(town, ()), lsp.Variable(town, ("weekday", "hour"))
    shifts = np.where(town.arrivals["hour"] < 12, "early", None)
    early = lsp.Variable(town, {"time": shifts})
    values = {each: drawn(town, each, k) for k, each in enumerate([hour, day, one, both, early])}
    total = one + hour + day + 2 * both - early
    assert (total.dims, (both + hour).dims) == (("zone", "time"), ("zone", "weekday", "hour"))
    found = at(total, values)
    for z, zone in enumerate(town.arrivals["zone"].values):
        for t, slot in enumerate(town.arrivals["time"]):
            when = {"weekday": slot["weekday"].item(), "hour": slot["hour"].item()}
            expected = values[one] + values[hour].sel(zone=zone, hour=when["hour"])
            expected += values[day].sel(weekday=when["weekday"]) + 2 * values[both].sel(when)
            expected -= values[early].item() * (when["hour"] < 12)
            assert found[z, t] == pytest.approx(expected.item())


@pytest.mark.parametrize(
    "operation",
    [
        lambda u: u.diff("time"),
        lambda u: u.diff("zone", 2),
        lambda u: u.mean("zone"),
        lambda u: u.mean(["type", "time"]),
        lambda u: u.groupby("hour").sum(),
        lambda u: u.groupby("weekday").mean(),
        lambda u: u.groupby(xr.DataArray([7, 2, np.nan, 7], dims="zone", name="side")).sum(),
        lambda u: u.isel(zone=xr.DataArray([0, 3]), time=xr.DataArray([5, 1])).sum("type"),
        lambda u: u.sel(type="EMS") - u.mean("type"),
    ],
)
def test_operations_are_those_of_xarray(town, operation):
    variable = lsp.Variable(town, ("type", "zone", "time"))
    values = drawn(town, variable)
    model = lsp.Model(lsp.poisson(lsp.exp(variable), town))
    fit = solve(model, start={variable: values}, max_iter=0)
    expected, found = operation(values), fit.value(operation(variable))
    xr.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(at(operation(variable), {variable: values}), expected)


def test_pair_penalties_on_a_variable_have_no_factor_and_run_round_its_own_time(town):
    cycle = lsp.Variable(town, ("zone", "hour"))
    values, loss = drawn(town, cycle), lsp.poisson(lsp.exp(cycle), town)

    def worth(term):
        return lsp.Model(loss + term).objective(values) - lsp.Model(loss).objective(values)

    u = values.values
    across = sum(np.sum((u[i] - u[j]) ** 2) for i, j in town.edges)
    assert worth(lsp.smooth_times(cycle, town)) == pytest.approx(
        np.sum((u - np.roll(u, 1, 1)) ** 2)
    )
    assert worth(lsp.smooth_zones(cycle, town)) == pytest.approx(across)
    assert worth(lsp.smooth_zones(cycle, town, factor="N")) == pytest.approx(6 * 6 * across)


@pytest.mark.parametrize("solver", SOLVERS)
def test_main_effects_give_the_product_of_the_margins(data, solver):
    kind, zone = lsp.Variable(data, "type"), lsp.Variable(data, "zone")
    area = data.covariates.sel(covariate="area", drop=True)
    rate = lsp.exp(kind + zone + lsp.Variable(data, ())) * area
    fit = lsp.Model(lsp.poisson(rate, data)).solve(solver, tol=1e-9)
    m = data.arrivals.sum("time")
    expected = m.sum("zone") * m.sum("type") / m.sum() / data.exposure.sum("time")
    np.testing.assert_allclose(fit.intensity[..., 0], expected, rtol=1e-3)
    xr.testing.assert_allclose(fit.value(rate), fit.intensity.isel(time=0, drop=True))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_limit_on_exp_has_the_dual_of_the_rate(data, solver):
    rate = lsp.exp(lsp.Variable(data, "type"))
    fit = lsp.Model(lsp.poisson(rate, data), {"cap": rate <= 0.25}).solve(solver)
    m, e = (each.sum(["zone", "time"]) for each in (data.arrivals, data.exposure))
    np.testing.assert_allclose(fit.duals["cap"], m / 0.25 - e, rtol=1e-5)


@pytest.mark.parametrize("norm", [cp.norm1, cp.norm_inf])
def test_cvxpy_parts_take_several_variables(data, norm):
    kind, zone = lsp.Variable(data, "type"), lsp.Variable(data, "zone")
    loss = lsp.poisson(lsp.exp(kind + zone), data) + 1e4 * norm(zone.to_cvxpy())
    fit = lsp.Model(loss).solve(tol=1e-7)
    m, e = (each.sum(["zone", "time"]) for each in (data.arrivals, data.exposure))
    np.testing.assert_allclose(fit.value(kind), np.log(m / e), atol=1e-3)


def test_rates_can_be_held_near_covariates(data):
    rate, beta = lsp.Intensity(data), lsp.Coefficients(data, by="type")
    fit = lsp.Model(lsp.poisson(rate, data) + 1e7 * lsp.sum_squares(rate - beta.rate)).solve()
    alone = lsp.covariate_model(data, by="type", floor=0).solve()
    np.testing.assert_allclose(fit.coefficients, alone.coefficients, rtol=1e-2)
    assert list(fit.model.variables) == ["λ", "β"]


def test_coefficients_can_be_separate_for_each_zone(data):
    x = {"one": 1.0, "late": xr.DataArray([0, 0, 0, 1, 1, 1], dims="time")}
    fit = lsp.covariate_model(data, x, by="zone", floor=0).solve(tol=1e-11)
    m, n = (
        each.sum("type").values.reshape(5, 2, 3).sum(2)
        for each in (data.arrivals, data.observations)
    )
    np.testing.assert_allclose(fit.coefficients.cumsum("covariate"), m / n, atol=1e-4)
    again = fit.predict({"one": xr.DataArray([1.0], {"zone": ["d"]}), "late": x["late"]})
    np.testing.assert_allclose(again, fit.intensity.sel(zone=["d"]))
    with pytest.raises(lsp.InputError, match="'new'"):
        fit.predict({"one": xr.DataArray([1.0], {"zone": ["new"]}), "late": x["late"]})


@pytest.mark.parametrize("solver", SOLVERS[:2])
@pytest.mark.parametrize("smoothed", [False, True])
def test_a_margin_without_events_is_named(solver, smoothed):
    data = lsp.Counts.from_arrays([[[2, 4], [1, 5]], [[0, 0], [0, 0]]], 3, 1, edges=[(0, 1)])
    level = lsp.Variable(data, ("type", "zone"), name="level")
    loss = lsp.poisson(lsp.exp(level), data)
    fit = lsp.Model(loss + smoothed * lsp.smooth_zones(level, data)).solve(solver, tol=1e-7)
    assert "no optimum: there are no events for level at type=1, zone=0" in fit.certificate.note
    assert fit.certificate.lower <= 12 <= fit.certificate.upper
    np.testing.assert_allclose(fit.intensity[:, 0, 0], [1, 0], atol=1e-3)
    assert lsp.Model(loss + 1e-3 * lsp.sum_squares(level)).solve().certificate.note == ""
    assert lsp.Model(loss, [level >= -9]).solve().certificate.note == ""


@pytest.mark.parametrize("start", [-5000.0, -600.0, 200.0, 5000.0])
def test_wild_values_never_give_nan(start):
    data = lsp.Counts.from_arrays([[[2, 4, 0]]], [2, 2, 0], 1)
    slot = lsp.Variable(data, "time")
    model = lsp.Model(lsp.poisson(lsp.exp(slot), data))
    assert not np.isnan(model.objective({slot: start}))
    fit = model.solve(start={slot: start})
    np.testing.assert_allclose(fit.intensity[0, 0, :2], [1, 2], rtol=1e-3)
    assert np.isfinite(fit.intensity).all()
    assert fit.identified.values.tolist() == [[[True, True, False]]]


def other_counts(data):
    return lsp.Variable(data.thin(0.5, seed=0)[0], "zone")


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda v, d: lsp.exp(v) + lsp.exp(v), "not convex"),
        (lambda v, d: lsp.exp(v) + 1, "not convex"),
        (lambda v, d: v + lsp.exp(v), "not convex"),
        (lambda v, d: v - lsp.exp(v), "not convex"),
        (lambda v, d: -lsp.exp(v), "not convex"),
        (lambda v, d: lsp.exp(v) * v, "not convex"),
        (lambda v, d: v * lsp.exp(v), "not affine"),
        (lambda v, d: lsp.exp(v) * -1, "positive"),
        (lambda v, d: lsp.exp(v) * (d.arrivals * 0), "positive"),
        (lambda v, d: lsp.exp(lsp.exp(v)), "not convex"),
        (lambda v, d: lsp.exp(v).sum("zone"), "not convex"),
        (lambda v, d: lsp.exp(v) >= v, "not convex"),
        (lambda v, d: v <= lsp.exp(v), "not convex"),
        (lambda v, d: lsp.smooth_zones(lsp.exp(v), d), "not convex"),
        (lambda v, d: lsp.poisson(lsp.exp(v), d) + lsp.exp(v), "not a term"),
        (lambda v, d: lsp.exp(d.arrivals), "numpy.exp"),
        (lambda v, d: v + other_counts(d), "other counts"),
        (
            lambda v, d: lsp.poisson(lsp.exp(v), d) + lsp.sum_squares(other_counts(d)),
            "other counts",
        ),
        (lambda v, d: v + v.isel(zone=[0, 1]), "missing 'c'"),
        (lambda v, d: lsp.poisson(lsp.exp(v.isel(zone=[0, 1])), d), "missing 'c'"),
        (lambda v, d: v + lsp.Variable(d, {"zone": list("xxyyy")}).isel(zone=[0]), "missing 'y'"),
        (lambda v, d: lsp.Variable(d, "weekday"), "'weekday'"),
        (lambda v, d: lsp.Variable(d, ("zone", "zone")), "different names"),
        (lambda v, d: lsp.Variable(d, "zone", name=3), "text"),
        (lambda v, d: lsp.smooth_times(v, d), "runs along 'time'"),
        (lambda v, d: v.diff("time"), "'time'"),
        (lambda v, d: v.diff("zone", 5), "5 entries"),
        (lambda v, d: v.groupby("hour"), "groupby takes"),
        (lambda v, d: lsp.Model(lsp.sum_squares(v)), "poisson"),
        (lambda v, d: lsp.Model(lsp.poisson(v + lsp.Variable(d, (), name="v"), d)), "named 'v'"),
        (lambda v, d: lsp.Model(lsp.poisson(v + lsp.Variable(d, ()), d)).certify({v: 1}), "'θ'"),
        (lambda v, d: lsp.Model(lsp.poisson(v + lsp.Variable(d, ()), d)).certify(1), "several"),
        (lambda v, d: lsp.Model(lsp.poisson(v + lsp.Variable(d, ()), d)).variable, "variables"),
        (lambda v, d: lsp.regularized_model(d).solve().value(v), "not a variable of this fit"),
        (
            lambda v, d: lsp.Model(lsp.poisson(lsp.Coefficients(d), d), [lsp.Coefficients(d) >= 0]),
            "different variables",
        ),
    ],
)
def test_mistakes_are_named(data, mistake, words):
    with pytest.raises(lsp.InputError, match=words):
        mistake(lsp.Variable(data, "zone", name="v"), data)


@pytest.mark.slow
def test_the_compiled_atom_matches_the_plain_one():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(5, 4000)) * np.array([1e-9, 0.3, 3, 30, 150])[:, None]
    exposure, count = rng.random((5, 1)), rng.poisson(1, u.shape)
    ours, plain = (kind(exposure, count).expanded(u) for kind in (CompiledLogPoisson, LogPoisson))
    np.testing.assert_allclose(ours.curvature, plain.curvature, rtol=7e-16)
    np.testing.assert_allclose(ours[:2], plain[:2], rtol=1e-13)
    np.testing.assert_array_equal(ours.slope, ours.curvature - count)


def log_linear(data):
    mean, level = lsp.Variable(data, "type"), lsp.Variable(data, ("type", "zone"))
    cycle = lsp.Variable(data, ("type", "time"))
    local = lsp.Variable(data, ("zone", {"time": np.arange(336) % 48}))
    loss = lsp.poisson(lsp.exp(mean + level + cycle + local), data)
    loss += 0.1 * lsp.sum_squares(level) + 2 * lsp.smooth_zones(level, data)
    loss += 0.1 * lsp.sum_squares(cycle) + 20 * lsp.smooth_times(cycle, data)
    loss += 10 * lsp.sum_squares(local) + 5 * lsp.smooth_zones(local, data)
    return lsp.Model(loss)


def assert_reached_and_bracketed(model, optimum, accuracy):
    assert model.solve(tol=1e-10).certificate.upper == pytest.approx(optimum, abs=10 * accuracy)
    for most in (1, 2, 4):
        proof = solve(model, max_iter=most).certificate
        assert -np.inf < proof.lower <= optimum + accuracy
        assert proof.upper >= optimum - accuracy


@pytest.mark.parametrize(("name", "optimum"), [("grid", 656306.03057), ("hex7", 911878.42202)])
def test_the_log_linear_model_of_rio(real_data, name, optimum):
    model = log_linear(lsp.read_laspated(real_data / "rio" / "counts" / name))
    assert_reached_and_bracketed(model, optimum, 1e-5)


@pytest.mark.slow
def test_the_log_linear_model_of_a_simulated_town():
    rng = np.random.default_rng(0)
    arrivals = rng.poisson(rng.gamma(2, 1, (2, 3, 1)) * (1.5 + np.sin(np.arange(336) * np.pi / 24)))
    model = log_linear(lsp.Counts.from_arrays(arrivals, 9, 0.5, edges=[(0, 1), (1, 2)]))

    # Newton's method on the dense design.
    c, z, t = np.indices(arrivals.shape).reshape(3, -1)
    columns = c, 3 * c + z, 336 * c + t, 48 * z + t % 48
    design, m = np.hstack([np.eye(each.max() + 1)[each] for each in columns]), arrivals.ravel()
    row, ring = np.diff(np.eye(3), axis=0), np.eye(336) - np.roll(np.eye(336), 1, 0)
    penalty = block_diag(
        np.zeros((2, 2)),
        np.kron(np.eye(2), 0.1 * np.eye(3) + 2 * row.T @ row),
        np.kron(np.eye(2), 0.1 * np.eye(336) + 20 * ring.T @ ring),
        np.kron(10 * np.eye(3) + 5 * row.T @ row, np.eye(48)),
    )
    x = np.zeros(len(penalty))
    for _ in range(9):
        mu = 4.5 * np.exp(design @ x)
        hessian = design.T @ (mu[:, None] * design) + 2 * penalty
        x -= np.linalg.solve(hessian, design.T @ (mu - m) + 2 * penalty @ x)
    optimum = np.sum(4.5 * np.exp(design @ x) - m * (design @ x)) + x @ penalty @ x
    assert_reached_and_bracketed(model, optimum, 1e-7)


@pytest.mark.parametrize(
    ("penalty", "in_kernels"),
    [
        (lambda r, d: lsp.sum_squares(r - r.roll(time=1)), True),
        (lambda r, d: lsp.sum_squares(r.roll(type=1) - r), True),
        (lambda r, d: lsp.sum_squares(3 * r.diff("zone"), weights=d.observations[0, 0]), True),
        (lambda r, d: lsp.sum_squares(r.diff("time") * xr.DataArray(range(5), dims="time")), True),
        (lambda r, d: lsp.sum_squares(r.roll(zone=2) - r.roll(zone=-1)), True),
        (lambda r, d: lsp.sum_squares(r - r.roll(time=1), weights=1 + d.arrivals), False),
        (lambda r, d: lsp.sum_squares(r - r.roll(time=1, zone=1)), False),
        (lambda r, d: lsp.sum_squares(r - 2 * r.roll(time=1)), False),
        (lambda r, d: lsp.sum_squares(r.diff("time") - 0.1), False),
        (lambda r, d: lsp.sum_squares(r.isel(type=[1]).diff("time")), False),
    ],
)
def test_differences_written_by_hand_reach_the_graph_kernels(data, penalty, in_kernels):
    rate = lsp.Intensity(data)
    model = lsp.Model(lsp.poisson(rate, data) + 5 * penalty(rate, data))
    fit = model.solve()
    assert fit.method.startswith("relaxed sweeps") == in_kernels
    assert fit.certificate.upper == pytest.approx(model.to_cvxpy().solve("CLARABEL"), rel=1e-6)
    assert fit.certificate.upper == pytest.approx(model.objective(fit), rel=1e-12)


def test_the_reciprocal_of_exp(data):
    wait = lsp.Variable(data, "type")
    fit = lsp.Model(lsp.poisson(2 / lsp.exp(wait), data)).solve(tol=1e-13)
    rates = data.arrivals.sum(["zone", "time"]) / data.exposure.sum(["zone", "time"])
    np.testing.assert_allclose(fit.value(wait), np.log(2 / rates), rtol=1e-5)


def test_the_rates_of_one_type_are_not_spread_over_all_the_counts(data):
    level = lsp.Variable(data, ("type", "zone"))
    for rate in (level, lsp.exp(level)):
        with pytest.raises(lsp.InputError, match=r"is for one type, but .* counts of all 2"):
            lsp.poisson(rate.sel(type="EMS"), data)
    shared = lsp.exp(lsp.Variable(data, "type") + level.sel(type="EMS"))
    assert lsp.Model(lsp.poisson(shared, data) + lsp.sum_squares(level)).solve().converged


def test_what_to_write_instead(data):
    level = lsp.Variable(data, "zone")
    with pytest.raises(lsp.InputError, match="sum_abs"):
        abs(level)
    with pytest.raises(lsp.InputError, match="positive already"):
        lsp.Model(lsp.poisson(level, data), [lsp.exp(level) >= 0])
