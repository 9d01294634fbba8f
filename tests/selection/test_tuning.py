"""Named weights, and their choice by the gradient of the held-out likelihood."""

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx import Weight
from laspated_cvx._counts.folds import make_folds
from laspated_cvx._modeling.tuning import HeldOut
from laspated_cvx._solvers.workers import Workers


def counts(rates, seed=0, hours=20.0):
    arrivals = np.random.default_rng(seed).poisson(rates * hours)
    line = np.arange(rates.shape[1] - 1)
    exposure = np.full(rates.shape, hours)
    return lsp.Counts.from_arrays(arrivals, exposure, 1, edges=np.column_stack([line, line + 1]))


@pytest.fixture(scope="module")
def small():
    zone, time = np.sin(np.arange(8) / 2)[:, None], np.cos(np.arange(12) * np.pi / 6)
    return counts(np.exp(0.5 * zone + 0.4 * time - np.arange(2)[:, None, None]))


def effects(data, a, b):
    mean, level = lsp.Variable(data, "type"), lsp.Variable(data, ("type", "zone"))
    local = lsp.Variable(data, ("zone", "time"))
    loss = lsp.poisson(lsp.exp(mean + level + local), data) + lsp.sum_squares(level - 0.1) * a
    loss += 3 * b * lsp.smooth_times(local, data) + a * b * lsp.sum_squares(local)
    return lsp.Model(loss)


def limited_effects(data, a, b):
    model = effects(data, a, b)
    *_, level, local = model.variables.values()
    loss = model.loss + b * (0.2 * level.sum()) + a * lsp.sum_squares(local.mean("zone"))
    return lsp.Model(loss, [local <= 0.2])


def rates(data, a, b):
    rate = lsp.Intensity(data)
    pooled = lsp.pool_times(rate, data, np.arange(12) // 3, factor=None)
    loss = lsp.poisson(rate, data) + a * lsp.smooth_zones(rate, data, factor=None) + b * pooled
    return lsp.Model(loss, [rate >= 0.3])


def weighted_counts(data, a, b):
    rate = lsp.Intensity(data)
    loss = a * lsp.poisson(rate, data) + b * lsp.smooth_times(rate, data, factor=None)
    return lsp.Model(loss, [rate >= 0.1])


def capped(data, a, b):
    model = rates(data, a, b)
    return lsp.Model(model.loss, [*model.constraints, model.variable.sum("type") <= 2])


def coefficients(data, a, b):
    x = xr.DataArray(np.random.default_rng(0).random((8, 3)), dims=("zone", "covariate"))
    beta = lsp.Coefficients(data, x)
    loss = lsp.poisson(beta, data) + 0.1 * a * lsp.sum_squares(beta)
    return lsp.Model(loss + b * lsp.smooth_times(beta, data, factor=None), [beta.rate >= 0.2])


def balanced(data, a, b):
    model = effects(data, a, b)
    *_, local = model.variables.values()
    return lsp.Model(model.loss, [local.sum("time") == 0, local.sum("zone") <= 1])


def kinked(data, a, b):
    rate = lsp.Intensity(data)
    steps = lsp.smooth_zones(rate, data, norm=1, factor=None)
    loss = lsp.poisson(rate, data) + a * steps + b * lsp.smooth_times(rate, data, factor=None)
    return lsp.Model(loss, [rate >= 0.3])


def in_cvxpy(data, a, b):
    rate = lsp.Intensity(data)
    norm = cp.norm(rate.diff("time").to_cvxpy())
    loss = lsp.poisson(rate, data) + a * norm + b * lsp.smooth_zones(rate, data, factor=None)
    return lsp.Model(loss, [rate >= 0.1])


def test_a_weight_multiplies_as_its_value_does(small):
    model = effects(small, Weight("a", 2), Weight("b"))
    assert model.weights == {"a": 2, "b": 1}
    for given, values in ((None, (2, 1)), ({"b": 5}, (2, 5)), ({"a": 0.5, "b": 0}, (0.5, 0))):
        fit, plain = model.solve(weights=given), effects(small, *values).solve()
        assert fit.weights == fit.model.weights == dict(zip("ab", values, strict=True))
        assert fit.certificate.upper == pytest.approx(plain.certificate.upper, rel=1e-7)
        assert fit.model.objective(fit) == pytest.approx(fit.certificate.upper)
    assert model.weights == {"a": 2, "b": 1}
    assert plain.weights == {}


def test_weights_are_saved(small, tmp_path):
    fit = effects(small, Weight("a / 1"), Weight("β")).tune()
    fit.save(tmp_path / "fit.nc")
    loaded = lsp.load(tmp_path / "fit.nc")
    assert (loaded.weights, loaded.choices) == (fit.weights, fit.choices)
    assert f"a / 1 = {fit.weights['a / 1']:.3g}" in str(loaded)


@pytest.mark.parametrize(
    ("build", "accuracy"),
    [
        (effects, 0.005),
        (limited_effects, 0.005),
        (rates, 0.01),
        (weighted_counts, 0.01),
        pytest.param(capped, 0.01, marks=pytest.mark.slow),
        pytest.param(coefficients, 0.01, marks=pytest.mark.slow),
        pytest.param(balanced, 0.01, marks=pytest.mark.slow),
        pytest.param(kinked, 0.15, marks=pytest.mark.slow),
        pytest.param(in_cvxpy, 0.05, marks=pytest.mark.slow),
    ],
)
def test_the_gradient_agrees_with_differences_of_plain_solves(small, build, accuracy, monkeypatch):
    monkeypatch.setattr("laspated_cvx._solvers.held_out._FEW_WEIGHTS", 1)
    folds = list(make_folds(small, "thinning", 2, np.random.default_rng(0)))

    def loss(logs):
        total = 0.0
        for train, test in folds:
            found = build(train, *np.exp(logs).tolist()).solve(tol=1e-12).intensity
            total += float((test.exposure * found - test.arrivals * np.log(found)).sum())
        return total

    at = np.log([1.5, 4.0])
    score = HeldOut(build(small, Weight("a"), Weight("b")), folds, Workers())(at)
    wanted = np.array([loss(at + step) - loss(at - step) for step in 0.002 * np.eye(2)]) / 0.004
    assert score.loss == pytest.approx(loss(at), rel=1e-5)
    np.testing.assert_allclose(score.slopes, wanted, atol=accuracy * np.abs(wanted).max())


def with_known_prior(seed, shape):
    """Draw each effect from the density exp(−penalty), and return the model and the truth."""
    rng, (types, zones, times) = np.random.default_rng(seed), shape
    true = {"zone": 0.5, "next zone": 3, "time": 0.5, "next time": 40, "type": 8, "local": 15}

    def drawn(size, ridge, weight, ring):
        steps = (np.eye(size) - np.roll(np.eye(size), 1, axis=1))[: size if ring else -1]
        precision = 2 * (ridge * np.eye(size) + weight * steps.T @ steps)
        return np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=size))

    logs = drawn(zones, 0.5, 3, False)[:, None] + drawn(times, 0.5, 40, True)
    logs = logs + rng.normal(0, 16**-0.5, (types, zones, 1))
    truth = 0.1 * np.exp(logs + rng.normal(0, 30**-0.5, (zones, times)))
    data = counts(truth, seed)
    by = {"zone": "zone", "time": "time", "type": ("type", "zone"), "local": ("zone", "time")}
    parts = {name: lsp.Variable(data, dims) for name, dims in by.items()}
    loss = lsp.poisson(lsp.exp(sum(parts.values(), lsp.Variable(data, "type"))), data)
    loss += sum(Weight(name) * lsp.sum_squares(each) for name, each in parts.items())
    loss += Weight("next zone") * lsp.smooth_zones(parts["zone"], data)
    loss += Weight("next time") * lsp.smooth_times(parts["time"], data)
    return lsp.Model(loss), true, truth


def risk(fit, truth):
    found = fit.intensity.values
    return np.sum(truth * np.log(truth / found) - truth + found)


@pytest.mark.parametrize(("seed", "shape"), [(0, (3, 60, 48)), (1, (3, 60, 48)), (2, (2, 120, 96))])
def test_the_risk_is_within_5_percent_of_that_at_the_true_weights(seed, shape):
    model, true, truth = with_known_prior(seed, shape)
    tuned, best = model.tune(), risk(model.solve(weights=true), truth)
    assert tuned.converged
    assert risk(tuned, truth) <= 1.05 * best < 0.5 * risk(model.solve(), truth)
    assert tuned.weights["local"] == pytest.approx(true["local"], rel=0.35)


@pytest.mark.parametrize("start", [1e-7, 1.0, 1e7])
def test_a_far_start_finds_the_best_weight_of_a_grid(small, start):
    def build(data, weight):
        rate = lsp.Intensity(data)
        return lsp.Model(lsp.poisson(rate, data) + weight * lsp.smooth_times(rate, data))

    grid = lsp.cross_validate(build, small, np.geomspace(1e-3, 1, 25), folds=3)
    tuned = build(small, Weight("w", start)).tune(folds=3)
    assert abs(np.log(tuned.weights["w"] / grid.best)) < 0.3
    assert tuned.choices == {"folds": "3, by thinning"}


@pytest.mark.slow
def test_thirty_weights_each_find_their_scale():
    spread = np.geomspace(0.15, 1, 30)
    data = counts(
        np.exp(np.random.default_rng(0).normal(size=(30, 20, 10)) * spread[:, None, None])
    )
    cell = lsp.Variable(data, ("type", "zone", "time"))
    loss = lsp.poisson(lsp.exp(lsp.Variable(data, ()) + cell), data)
    loss += sum(Weight(f"w{k}") * lsp.sum_squares(cell.isel(type=k)) for k in range(30))
    errors = np.log([*lsp.Model(loss).tune().weights.values()]) - np.log(0.5 / spread**2)
    assert np.median(np.abs(errors)) < 0.4


@pytest.mark.slow
def test_both_gradients_find_the_same_fit_under_a_cap(small, monkeypatch):
    model = capped(small, Weight("a"), Weight("b"))
    by_differences = model.tune(folds=2)
    monkeypatch.setattr("laspated_cvx._solvers.held_out._FEW_WEIGHTS", 1)
    implicit = model.tune(folds=2)
    assert implicit.converged and implicit.intensity.sum("type").max() <= 2 + 1e-9
    assert implicit.weights == pytest.approx(by_differences.weights, rel=0.3)


def test_weights_that_run_off_are_reported():
    data = counts(np.ones((1, 40, 24)) * np.array([0.3, 3.0] * 20)[:, None])
    level, noise = lsp.Variable(data, "zone"), lsp.Variable(data, ("zone", "time"))
    loss = lsp.poisson(lsp.exp(level + noise), data) + Weight("noise") * lsp.sum_squares(noise)
    fit = lsp.Model(loss + Weight("pull") * lsp.sum_squares(level - 5)).tune()
    assert fit.choices["removed"] == ["noise"]
    assert np.abs(fit.value(noise)).max() < 0.02
    assert "removed" in str(fit)
    # Rates that cannot fall are best with no reward for rising.
    rate = lsp.Intensity(data)
    exact = xr.DataArray([0.4, 3.5] * 20, dims="zone")
    loss = lsp.poisson(rate, data) + Weight("pull") * lsp.sum_squares(rate - 50)
    fit = lsp.Model(loss, [rate >= exact]).tune()
    assert fit.choices["not needed"] == ["pull"]


def test_the_default_holds_out_blocks_of_periods():
    city = lsp.datasets.city(weeks=8)
    zones = lsp.Zones.grid(city.border, 2, 2)
    data = lsp.count(city.events, zones, lsp.Calendar.weekly("12h"), observed=city.observed)
    model = effects(data, Weight("a"), Weight("b"))
    default = model.tune(threads=1)
    assert default.choices["folds"] == "5, by blocks of periods"
    assert model.tune(split="blocks", threads=3).weights == default.weights
    assert model.tune(folds=4).choices["folds"] == "4, by blocks of periods"
    assert model.tune(folds=9).choices["folds"] == "9, by thinning"
    assert model.tune(split="forward", folds=3).weights != default.weights


def test_the_seed_decides_the_thinning(small):
    model = rates(small, Weight("a"), Weight("b"))
    assert model.tune(seed=1).weights == model.tune(seed=1).weights != model.tune(seed=2).weights


@pytest.mark.slow
def test_a_cluster_gives_the_same_weights(small):
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with LocalCluster(n_workers=1, **options) as cluster, cluster.get_client() as client:
        for build in (effects, rates, in_cvxpy):
            model = build(small, Weight("a"), Weight("b"))
            here = model.tune(folds=2).weights
            assert model.tune(folds=2, client=client).weights == pytest.approx(here)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 4


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda data: Weight(2.0), "is its name"),
        (lambda data: Weight("a", -1), "The weight 'a'"),
        (lambda data: Weight("a", np.nan), "The weight 'a'"),
        (lambda data: -1 * Weight("a"), "A factor of a Weight"),
        (lambda data: Weight("a") / 0, "by zero"),
        (lambda data: Weight("a") * lsp.Intensity(data), "a single number"),
        (lambda data: lsp.Intensity(data) * Weight("a"), "not Weight"),
        (lambda data: rates(data, 1, 1).loss + Weight("a"), "multiplies a term"),
        (lambda data: lsp.sum_squares(lsp.Intensity(data), weights=Weight("a")), "not Weight"),
        (lambda data: rates(data, Weight("a"), Weight("a", 2)), "two values"),
        (lambda data: rates(data, Weight("a"), 1).solve(weights={"b": 1}), "no Weight named 'b'"),
        (lambda data: rates(data, Weight("a"), 1).solve(weights={"a": -1}), "The weight 'a'"),
        (lambda data: rates(data, Weight("a"), 1).solve(weights=[1]), "name: value"),
        (lambda data: rates(data, 1, 1).tune(), "no Weight to tune"),
        (lambda data: rates(data, Weight("a", 0), 1).tune(), "cannot start at 0"),
        (lambda data: rates(data, Weight("a"), 1).tune(folds=1), "folds must be"),
        (lambda data: rates(data, Weight("a"), 1).tune(split="blocks"), "totals only"),
        (lambda data: rates(counts(np.zeros((1, 3, 12))), Weight("a"), 1).tune(), "no events"),
        (
            lambda data: lsp.Model(Weight("a") * lsp.sum_squares(lsp.Intensity(data))).tune(),
            "needs a poisson term",
        ),
    ],
)
def test_mistakes_are_named(small, mistake, message):
    with pytest.raises(lsp.InputError, match=message):
        mistake(small)
