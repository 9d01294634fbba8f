"""Paths of weights, against literal loops and solves that know of no path."""

import sys
from itertools import product

import numpy as np
import pytest
from random_models import (
    group_weights,
    likelihood,
    ordered_pairs,
    pair_weights,
    random_counts,
    solve,
)

import laspated_cvx as lsp
from laspated_cvx._modeling import path
from laspated_cvx._solvers import workers
from laspated_cvx._solvers.extrapolation import shares_of_latest
from laspated_cvx._solvers.graph import solve as graph

WEIGHTS = np.geomspace(0.01, 10, 9)


@pytest.fixture
def runs(monkeypatch):
    """The number of steps that went through the kernels together, each time."""
    lengths, solve_steps = [], graph.solve_steps

    def counted(forms, *rest):
        lengths.append(len(forms))
        return solve_steps(forms, *rest)

    monkeypatch.setattr(graph, "solve_steps", counted)
    return lengths


def assert_optimal(build, weights, fits):
    for weight, fit in zip(weights, fits, strict=True):
        model = build(weight)
        optimum = solve(model, tol=1e-12).certificate.upper
        assert fit.converged
        assert fit.certificate.lower <= optimum
        assert fit.certificate.upper == pytest.approx(optimum, 1e-8, 1e-8)
        assert fit.certificate.upper == pytest.approx(model.objective(fit), 1e-12, 1e-12)


@pytest.mark.slow_after(5)
@pytest.mark.filterwarnings("ignore::laspated_cvx.ConvergenceWarning")
@pytest.mark.parametrize(("seed", "max_iter"), list(product(range(12), [None, 0, 1])))
def test_every_step_brackets_its_own_optimum(seed, max_iter):
    rng = np.random.default_rng(seed)
    data, floor = random_counts(rng), rng.choice([0, 1e-6, 0.1])
    m, n, e = data.arrivals.values, data.observations.values, data.exposure.values
    groups = rng.integers(0, 3, m.shape[2])
    # Each pair and group follows its own power of the weight.
    powers, group_powers = rng.uniform(-1, 2, len(data.edges)), rng.uniform(-1, 2, 3)
    weights = rng.permutation(WEIGHTS) if seed % 3 == 0 else WEIGHTS

    def by_group(w):
        return {group: w ** group_powers[group] for group in set(groups)}

    def build(w):
        return lsp.regularized_model(
            data, zone_weight=w**powers, time_groups=groups, group_weight=by_group(w), floor=floor
        )

    def literal(w, fit):
        rates = fit.intensity.values.astype(np.longdouble)
        zones = ordered_pairs(rates, n, 1, pair_weights(data.edges, w**powers))
        times = ordered_pairs(rates, n, 2, group_weights(groups, by_group(w)))
        return float(likelihood(rates, e, m) + zones + times)

    for w, fit in zip(weights, lsp.solve_path(build, weights, max_iter=max_iter), strict=True):
        assert fit.converged or max_iter is not None
        assert fit.intensity.min() >= floor
        assert fit.certificate.upper == pytest.approx(literal(w, fit), 1e-12, 1e-12)
        assert fit.history["lower"].max() <= literal(w, solve(build(w), tol=1e-13))
        assert np.isfinite(fit.history["upper"]).all()


def test_a_path_takes_under_half_the_rounds_of_cold_solves(lattice, runs):
    def build(weight):
        return lsp.regularized_model(lattice, zone_weight=weight)

    weights = np.geomspace(0.1, 20, 15)
    fits = lsp.solve_path(build, weights)
    assert runs == [14]
    assert_optimal(build, weights, fits)
    cold = sum(build(weight).solve().history.index[-1] for weight in weights)
    assert sum(fit.history.index[-1] for fit in fits) < cold / 2


def test_a_path_cut_into_runs_gives_the_same_rates(lattice, runs, monkeypatch):
    def build(weight):
        return lsp.regularized_model(lattice, zone_weight=weight)

    whole = lsp.solve_path(build, WEIGHTS)
    monkeypatch.setattr(path, "_CELLS_AT_ONCE", 3 * lattice.arrivals.size)
    cut = lsp.solve_path(build, WEIGHTS)
    assert runs == [8, 3, 3, 2]
    for one, other in zip(whole, cut, strict=True):
        np.testing.assert_array_equal(one.intensity, other.intensity)


def recounted(data, arrivals=None, observations=None, durations=0.5, edges=None):
    return lsp.Counts.from_arrays(
        data.arrivals if arrivals is None else arrivals,
        data.observations if observations is None else observations,
        durations,
        edges=data.edges if edges is None else edges,
    )


def smoothed(data, w, *, baseline=None, factor="N", cap=None, linear=0):
    rate = lsp.Intensity(data, baseline=baseline)
    loss = lsp.poisson(rate, data) + w * lsp.smooth_zones(rate.ratio, data, factor=factor)
    loss = loss + linear * rate.sum() if linear else loss
    return lsp.Model(loss, [] if cap is None else [rate <= cap])


CHANGES = {
    "events": lambda data, w: smoothed(recounted(data, data.arrivals + 1), w),
    "exposure": lambda data, w: smoothed(recounted(data, durations=2), w),
    "edges": lambda data, w: smoothed(recounted(data, edges=[(0, 4), (1, 2), (2, 3), (3, 4)]), w),
    "shape": lambda data, w: smoothed(recounted(data, data.arrivals[:1], 4), w),
    "factor": lambda data, w: smoothed(data, w, factor=None),
    "cap": lambda data, w: smoothed(data, w, cap=0.5),
    "baseline": lambda data, w: smoothed(data, w, baseline=data.arrivals.mean("time") + 1),
    "linear term": lambda data, w: smoothed(data, w, linear=3),
    "floor": lambda data, w: lsp.regularized_model(data, zone_weight=w, floor=1),
    "no penalty": lambda data, w: lsp.regularized_model(data),
    "totals": lambda data, w: lsp.regularized_model(data, zone_weight=w, preserve_totals=True),
    "covariates": lambda data, w: lsp.covariate_model(data),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_model_may_change_in_more_than_its_weights(data, change):
    def build(weight):
        return CHANGES[change](data, weight) if 0.1 < weight < 2 else smoothed(data, weight)

    assert_optimal(build, WEIGHTS, lsp.solve_path(build, WEIGHTS))


@pytest.mark.parametrize(
    "weights", [[], [1], [0, 1e-3, 1, 1, 1], [1e-9, 1e6, 1e-9, 1e6], [1, 1 + 1e-15, 1 + 2e-15, 3]]
)
def test_weights_may_come_in_any_order(data, weights):
    def build(weight):
        return lsp.regularized_model(data, zone_weight=weight)

    assert_optimal(build, weights, lsp.solve_path(build, iter(weights)))


def test_options_and_warnings_reach_every_step(lattice, data):
    with pytest.warns(lsp.ConvergenceWarning) as caught:
        fits = lsp.solve_path(lambda w: smoothed(lattice, w), [1, 10, 100], max_iter=1, tol=1e-13)
    assert [str(each.message).split(",")[0] for each in caught] == [
        f"At the weight {weight}" for weight in (1, 10, 100)
    ]
    assert [fit.history.index[-1] for fit in fits] == [1, 1, 1]
    fits = lsp.solve_path(lambda w: smoothed(data, w), [1, 2], solver="clarabel", start=1.0)
    assert [fit.solver for fit in fits] == ["clarabel"] * 2
    with pytest.raises(lsp.InfeasibleError):
        lsp.solve_path(lambda w: smoothed(data, w, cap=2 - w), [1, 3])


def test_a_kept_fit_holds_only_its_own_rates(lattice):
    rates = lsp.solve_path(lambda w: smoothed(lattice, w), WEIGHTS)[4].intensity.values
    owner = rates
    while owner.base is not None:
        owner = owner.base
    assert owner.nbytes < 1.01 * rates.nbytes


def test_a_long_path_shows_one_bar(data, monkeypatch, capsys):
    monkeypatch.setattr(workers, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    lsp.solve_path(lambda w: smoothed(data, w), WEIGHTS, progress=False)
    assert not capsys.readouterr().err
    lsp.solve_path(lambda w: smoothed(data, w), WEIGHTS)
    shown = capsys.readouterr().err
    assert "weight" in shown
    assert "batch" not in shown


def test_mistakes_are_named(data):
    def build(weight):
        return smoothed(data, weight)

    for arguments, options, cause in [
        (([1, 2], build), {}, "build must be a function .* not list"),
        ((build, 0.1), {}, "weights must be a list of weights, not float"),
        ((build, {"zone_weight": [1]}), {}, "weights must be a list of weights, not dict"),
        ((lambda w: None, [1]), {}, "build must return a Model, not NoneType"),
        ((build, [1]), {"start": np.ones(3)}, "start must be a Fit, or values over .*'zone': 5"),
        ((build, [1]), {"tol": -1}, "tol must be"),
    ]:
        with pytest.raises(lsp.InputError, match=cause):
            lsp.solve_path(*arguments, **options)
    with pytest.raises(TypeError, match="tolerance"):
        lsp.solve_path(build, [1], tolerance=1e-3)


def test_shares_extend_a_parabola_in_the_log_of_the_weight():
    assert shares_of_latest([1, 2, 4, 8]) == pytest.approx([3, -3, 1])
    assert shares_of_latest([0, 2, 4, 8]) == pytest.approx([2, -1, 0])
    logs = np.log([90, 30, 9, 5, 2])
    values = 1 + 2 * logs - logs**2
    assert np.dot(shares_of_latest(np.exp(logs)), values[-2:0:-1]) == pytest.approx(values[-1])
    for weights in ([1], [1, 2], [1, 2, 100], [1, 4, 2], [1, 2, 2], ["a", "b", "c"]):
        assert shares_of_latest(weights) == [1, 0, 0]
