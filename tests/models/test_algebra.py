import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import laspated_cvx as lsp

SOLVERS = ["projected_gradient", "clarabel"]


@pytest.fixture
def rate(data):
    return lsp.Intensity(data)


@pytest.fixture(scope="module")
def point(data):
    return data.arrivals.copy(data=np.random.default_rng(0).uniform(0.5, 2, (2, 5, 6)))


def value(term, point):
    return lsp.Model(term).objective(point)


BY_ZONE = xr.DataArray([1.0, 2, 3, 4, 5], {"zone": list("ecdba")}, "zone")
MEMBERS = xr.DataArray(
    [[1, 1, 0, 0, 0], [0, 0, 1, 1, 1]],
    {"district": ["n", "s"], "zone": list("abcde")},
    ("district", "zone"),
)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: x.sel(type="FIRE").sum("zone") - 3,
        lambda x: x.isel(time=[4, 0], zone=slice(1, 4)) / 2,
        lambda x: 1 - (x * BY_ZONE).sum(["type", "zone"]),
        lambda x: (x * MEMBERS).sum("zone") + x.sum("zone") / 7,
        lambda x: x - x.sum("time") / 6 + BY_ZONE,
        lambda x: x.sel(zone=list("edcba")) - 2 * x.roll(time=1),
        lambda x: (x + 2).sel(type="EMS") - (x * 3 + 1).sum(),
    ],
)
def test_expressions_match_xarray(rate, point, build):
    expected = build(point)
    assert value(lsp.sum_squares(build(rate)), point) == pytest.approx(float((expected**2).sum()))
    assert value(lsp.sum_squares(build(rate) - expected), point) < 1e-24


def test_terms_add_and_scale(rate, data, point):
    fit, smooth = lsp.poisson(rate, data), lsp.smooth_zones(rate, data)
    total = sum([np.float64(2) * fit, smooth / 4]) - 0.5 * rate.sum() + 3
    expected = 2 * value(fit, point) + value(smooth, point) / 4 - 0.5 * float(point.sum()) + 3
    assert value(total, point) == pytest.approx(expected)


def test_every_form_of_pair_weights(rate, data, point):
    matrix = np.zeros((5, 5))
    matrix[0, 3], matrix[1, 2] = 2.0, 0.5
    labels, square = list("abcde"), matrix + matrix.T
    forms = [
        {("d", "a"): 2.0, ("b", "c"): 0.5, ("c", "b"): 0.5},
        pd.DataFrame({"from": ["a", "b"], "to": ["d", "c"], "w": [2.0, 0.5]}),
        matrix,
        sparse.coo_array(square),
        pd.DataFrame(square, labels, labels).iloc[::-1],
    ]
    x = point.values
    expected = np.sum(2 * (x[:, 0] - x[:, 3]) ** 2 + 0.5 * (x[:, 1] - x[:, 2]) ** 2)
    for weights in forms:
        term = lsp.smooth_zones(rate, data, weights=weights, factor=None)
        assert value(term, point) == pytest.approx(expected)


def test_weights_by_distance_and_groups_by_coordinate():
    city = lsp.datasets.city(weeks=2)
    zones = lsp.Zones.grid(city.border, 3, 3)
    data = lsp.count(city.events, zones, lsp.Calendar.weekly("12h"), observed=city.observed)
    rate, x = lsp.Intensity(data), np.random.default_rng(0).random(data.arrivals.shape)
    squares = ((x[:, zones.edges[:, 0]] - x[:, zones.edges[:, 1]]) ** 2).sum(axis=(0, 2))
    term = lsp.smooth_zones(rate, data, weights=lambda km: 1 / km, factor=None)
    assert value(term, x) == pytest.approx(squares @ (1 / zones.distances))
    by_name, by_list = (lsp.pool_times(rate, data, g) for g in ("hour", [0, 1] * 7))
    assert value(by_name, x) == pytest.approx(value(by_list, x))
    assert value(lsp.sum_squares(rate.sel(hour=12)), x) == pytest.approx((x[..., 1::2] ** 2).sum())


def test_a_penalty_on_one_type(rate, data, point):
    one = lsp.smooth_zones(rate.sel(type="FIRE"), data)
    x, n = point.values[1], data.observations.values[1, 0]
    assert value(one, point) == pytest.approx(np.sum(n**2 * np.diff(x, axis=0) ** 2))


@pytest.mark.parametrize("solver", SOLVERS)
def test_baseline_times_ratio(data, solver):
    rate = lsp.Intensity(data, baseline=BY_ZONE)
    loss = lsp.poisson(rate, data) + 0.3 * lsp.smooth_zones(rate.ratio, data)
    fit = lsp.Model(loss, [rate >= 1e-6]).solve(solver)
    plain = lsp.Intensity(data)
    same = lsp.poisson(plain, data) + 0.3 * lsp.smooth_zones(plain / BY_ZONE, data)
    assert lsp.Model(same, [plain >= 1e-6]).certify(fit.intensity).relative_gap < 1e-8
    assert fit.model.certify(fit.intensity).upper == pytest.approx(fit.certificate.upper)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_limit_on_fire_rates_binds(rate, data, solver):
    loss = lsp.poisson(rate, data) + 0.01 * lsp.smooth_zones(rate, data)
    loss += 0.1 * lsp.pool_times(rate, data, [t % 3 for t in range(6)])
    limit = rate.sel(type="FIRE").sum("zone") <= 3
    fit = lsp.Model(loss, [rate >= 1e-6, limit.named("crews")]).solve(solver)
    fire = fit.intensity.sel(type="FIRE").sum("zone")
    assert 3 - 1e-6 < fire.max() <= 3 + 1e-11
    assert fit.duals["crews"].dims == ("time",)
    assert fit.duals["crews"].max() > 0.1


@pytest.mark.parametrize("solver", SOLVERS)
def test_duals_match_cvxpy(rate, data, solver):
    constraints = {
        "floor": rate >= 0.3,
        "cap": 2 * rate.sel(zone="a") <= 2.5,
        "crews": rate.sel(type="FIRE").sum("zone") <= 4,
        "total": rate.sel(type="EMS").sum() == 50,
    }
    model = lsp.Model(lsp.poisson(rate, data) + 0.01 * lsp.smooth_zones(rate, data), constraints)
    duals, problem = model.solve(solver, tol=1e-10).duals, model.to_cvxpy()
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    for name, theirs in zip(constraints, problem.constraints, strict=False):
        assert np.abs(theirs.dual_value).max() > 0.1
        np.testing.assert_allclose(duals[name].values.ravel(), theirs.dual_value, atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_infeasible_model_names_just_the_conflict(rate, data, solver):
    loss, harmless = lsp.poisson(rate, data), {"harmless": rate <= 100}
    conflicts = [
        {"low": rate >= 1, "crews": rate.sum("zone") <= 3},
        {"low": rate >= 2, "high": rate.sel(zone="a") <= 1},
        {"zones": rate.sum("zone") == 1, "all": rate.sum() == 50},
        {"closed": rate.sel(type="EMS") <= 0},
        {"closed": rate.sum("time") <= 0},
        {"nothing": 0 * rate >= 1},
    ]
    for conflict in conflicts:
        with pytest.raises(lsp.InfeasibleError) as error:
            lsp.Model(loss, harmless | conflict).solve(solver)
        assert all(repr(name) in str(error.value) for name in conflict)
        assert "harmless" not in str(error.value)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda r, d: r * BY_ZONE.assign_coords(zone=list("abcdx")), "missing 'e'; unexpected 'x'"),
        (lambda r, d: r <= BY_ZONE.where(BY_ZONE > 1), "NaN"),
        (lambda r, d: r + r.isel(zone=[0, 1]), "do not match"),
        (lambda r, d: r * np.ones(6), "shape"),
        (lambda r, d: BY_ZONE * r, "on the right"),
        (lambda r, d: BY_ZONE >= r, "on the right"),  # noqa: SIM300
        (lambda r, d: d.exposure >= r, "on the right"),
        (lambda r, d: r <= xr.DataArray(np.ones(r.shape)), "Name the dimensions"),
        (lambda r, d: r * np.ma.masked_less(d.arrivals.values, 1), "masked"),
        (lambda r, d: lsp.smooth_zones(r, d, weights={0: 1, 1: 1, 2: 1, 3: 9}), "belong to pairs"),
        (lambda r, d: lsp.smooth_times(r, d, weights=d.durations), "belong to pairs"),
        (lambda r, d: r**2, "sum_squares"),
        (lambda r, d: r.sum(0), "Cannot sum"),
        (lambda r, d: r.sel("EMS"), "by dimension"),
        (lambda r, d: d.exposure.sum() * lsp.poisson(r, d), "term first"),
        (lambda r, d: lsp.regularized_model(d, zone_weight=1e300).solve(), "overflowed"),
        (lambda r, d: r * r, "not affine"),
        (lambda r, d: r / 0, "zero"),
        (lambda r, d: r < 1, "Only <="),
        (lambda r, d: 0 <= r <= 1, "two constraints"),
        (lambda r, d: r.sel(type="POLICE"), "POLICE"),
        (lambda r, d: r.sum("day"), "'day'"),
        (lambda r, d: r + lsp.Intensity(d), "different variables"),
        (lambda r, d: -1 * lsp.poisson(r, d), "negative"),
        (lambda r, d: np.nan * lsp.poisson(r, d), "NaN"),
        (lambda r, d: lsp.poisson(r, d) - lsp.smooth_zones(r, d), "convex"),
        (lambda r, d: lsp.poisson(r, lsp.Counts.from_arrays(np.ones((2, 5, 6)), 1, 1)), "labels"),
        (lambda r, d: lsp.smooth_zones(r, d, weights=[1, 2]), "4 pairs, but 2"),
        (lambda r, d: lsp.smooth_zones(r, d, weights={("a", "z"): 1}), "'z'"),
        (
            lambda r, d: lsp.smooth_zones(r, d, weights={("a", "b"): 1, ("b", "a"): 2}),
            "two weights",
        ),
        (lambda r, d: lsp.pool_times(r, d, [0, 1]), "each of the 6"),
        (lambda r, d: lsp.pool_times(r, d, [0, 1] * 3, weights={0: 1}), "missing 1"),
        (lambda r, d: lsp.pool_times(r, d, [0, None] * 3), "NaN"),
        (lambda r, d: lsp.regularized_model(d, zone_weight=-1), "negative"),
        (lambda r, d: lsp.regularized_model(d, zone_weight=np.nan), "NaN"),
        (lambda r, d: lsp.regularized_model(d, group_weight=1), "time_groups"),
        (lambda r, d: lsp.regularized_model(d, floor=-1), "floor"),
        (lambda r, d: lsp.regularized_model(d.arrivals), "Counts"),
        (lambda r, d: lsp.regularized_model(d).solve("gurobi"), "gurobi"),
        (lambda r, d: lsp.regularized_model(d).solve(bound="best"), "best"),
        (lambda r, d: lsp.regularized_model(d).solve(tol=-1), "tol"),
        (lambda r, d: lsp.regularized_model(d).solve(sigma=0.1), "sigma"),
        (lambda r, d: lsp.Model(lsp.poisson(r, d), [True]), "comparison"),
    ],
)
def test_mistakes_name_their_cause(rate, data, build, cause):
    with pytest.raises(lsp.LaspatedError, match=cause):
        build(rate, data)


@pytest.mark.parametrize("total", [1e-6, 1e-3, 1e7])
def test_constraints_far_from_the_datas_scale(rate, data, total):
    fit = lsp.Model(
        lsp.poisson(rate, data) + lsp.smooth_zones(rate, data), [rate.sum() == total]
    ).solve()
    assert float(fit.intensity.sum()) == pytest.approx(total, rel=1e-11)


def test_limits_that_cross_by_rounding_alone(rate, data, point):
    hours = data.exposure * 0.7
    fit = lsp.Model(lsp.poisson(rate, data), [rate >= point, rate * hours <= point * hours]).solve()
    np.testing.assert_allclose(fit.intensity, point, rtol=1e-15)
