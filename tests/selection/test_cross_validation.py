import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import laspated_cvx as lsp
from laspated_cvx._counts.folds import make_folds, period_masks

pytestmark = pytest.mark.filterwarnings("ignore:The best .* is at the end of the range")


def smoothed(data, weight):
    return lsp.regularized_model(data, zone_weight=weight, floor=1e-3)


@pytest.fixture(scope="module")
def data():
    """Twelve days of events in four zones, the last day cut short."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.beta(1.2, 1, 900) * 2, "y": rng.uniform(0, 2, 900)})
    table["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(rng.uniform(0, 285, 900), "h")
    events = lsp.read_events(table, time="time", x="x", y="y", crs=None)
    zones = lsp.Zones.grid(shapely.box(0, 0, 2, 2), 2, 2)
    window = ("2024-03-01", "2024-03-12 21:00")
    return lsp.count(events, zones, lsp.Calendar.daily("6h"), observed=window)


@pytest.mark.parametrize("rescale", [True, False])
@pytest.mark.parametrize("train_on", ["rest", "one"])
def test_scores_equal_a_literal_loop(data, rescale, train_on):
    weights = [0.0, 0.1, 3.0]
    result = lsp.cross_validate(
        smoothed, data, weights, folds=3, rescale=rescale, train_on=train_on, tol=1e-13
    )
    for weight in weights:
        likelihood, deviance = 0, []
        for fold in range(3):
            held = (np.arange(12) % 3 == fold) ^ (train_on == "one")
            train, test = data.select_periods(~held), data.select_periods(held)
            share = (~held).mean() if rescale else 1
            rates = smoothed(train, weight / share**2).solve(tol=1e-13).intensity
            events, expected = test.arrivals.values, (rates * test.exposure).values
            own = stats.poisson.logpmf(events, expected).sum()
            likelihood += own
            deviance.append(2 * (stats.poisson.logpmf(events, events).sum() - own) / events.size)
        row = result.table.loc[weight]
        assert row["log_likelihood"] == pytest.approx(likelihood, rel=1e-5)
        assert row["deviance"] == pytest.approx(np.mean(deviance), rel=1e-4)
    assert result.split == "periods" and result.table["converged"].all()
    assert result.best == result.table["log_likelihood"].idxmax()
    again = smoothed(data, result.best).solve(tol=1e-13)
    np.testing.assert_allclose(result.fit.intensity, again.intensity, rtol=1e-9)
    assert result.fit.data is data and not result.fit.choices


@pytest.mark.parametrize("factor", ["N", None])
def test_a_weight_is_the_same_penalty_in_every_fold(data, factor):
    rates, penalties = np.arange(1.0, 17).reshape(1, 4, 4), []

    def build(counts, weight):
        rate = lsp.Intensity(counts)
        penalty = weight * lsp.smooth_zones(rate, counts, factor=factor)
        model = lsp.Model(lsp.poisson(rate, counts) + penalty)
        penalties.append(
            model.objective(rates) - lsp.Model(lsp.poisson(rate, counts)).objective(rates)
        )
        return model

    for split in ("periods", "blocks", "forward", "thinning"):
        lsp.cross_validate(build, data, [0.5], split=split, folds=3)
    assert len(penalties) == 16 and penalties[0] > 0
    np.testing.assert_allclose(penalties, penalties[-1])


@pytest.mark.slow
@pytest.mark.parametrize("observations", [10, 50, 500])
@pytest.mark.parametrize("neighbours", [True, False])
def test_example_1_error_is_near_that_of_the_best_weight(observations, neighbours):
    case = lsp.datasets.example(1, observations=observations, seed=observations)

    def build(counts, weight):
        return lsp.regularized_model(
            counts,
            zone_weight=weight * neighbours,
            time_groups=np.arange(28) % 2,
            group_weight=weight,
            floor=1e-3,
        )

    weights = np.geomspace(0.1, 10_000, 16) / observations**2
    errors = [case.error(fit) for fit in lsp.solve_path(partial(build, case.data), weights)]
    assert min(errors) < 0.9 * errors[0]
    assert case.error(lsp.cross_validate(build, case.data, weights).fit) <= 1.25 * min(errors)


def test_period_folds():
    def folds(*given):
        return [[np.flatnonzero(m).tolist() for m in pair] for pair in period_masks(*given)]

    assert folds(5, "periods", 2) == [[[1, 3], [0, 2, 4]], [[0, 2, 4], [1, 3]]]
    assert folds(5, "blocks", 2) == [[[3, 4], [0, 1, 2]], [[0, 1, 2], [3, 4]]]
    assert folds(6, "forward", 2) == [[[0, 1, 2], [3, 4]], [[0, 1, 2, 3, 4], [5]]]
    assert folds(3, "forward", 2) == [[[0], [1]], [[0, 1], [2]]]


@pytest.mark.parametrize("size", [1, 0.37])
def test_thinning_deals_every_event_once_and_evenly(size):
    arrivals = np.random.default_rng(0).poisson(6, (2, 50, 50)) * size
    counts = lsp.Counts.from_arrays(arrivals, 8, 0.5)
    pairs = list(make_folds(counts, "thinning", 4, np.random.default_rng(1)))
    np.testing.assert_allclose(sum(test.arrivals for _, test in pairs), arrivals)
    for train, test in pairs:
        np.testing.assert_allclose(train.arrivals + test.arrivals, arrivals)
        assert (train.exposure == 3).all() and (test.exposure == 1).all()
        assert train.arrivals.min() >= 0
        assert test.arrivals.sum() == pytest.approx(arrivals.sum() / 4, rel=0.06)
        if size == 1:
            cells = train.arrivals.values.ravel(), test.arrivals.values.ravel()
            assert abs(np.corrcoef(*cells)[0, 1]) < 0.05


def test_a_grid_holds_each_path_and_draws_a_line_for_it(data):
    build = partial(lsp.regularized_model, time_groups=[0, 0, 1, 1])
    grid = {"group_weight": [1, 0], "zone_weight": [10, 0, 0.01, 0.01]}
    result = lsp.cross_validate(build, data, grid)
    assert result.table.index.tolist() == [(g, z) for g in (0, 1) for z in (0, 0.01, 10)]
    path = lsp.cross_validate(partial(build, group_weight=1), data, {"zone_weight": [0, 0.01, 10]})
    np.testing.assert_allclose(result.table.loc[1, "deviance"], path.table["deviance"])
    best = result.table.loc[tuple(result.best.values())]
    assert best["deviance"] == result.table["deviance"].min() and best["error"] == 0
    assert f"group_weight = {result.best['group_weight']:g}" in repr(result)

    ax = result.plot()
    assert ax.get_xlabel() == "zone_weight" and len(ax.containers) == 2
    np.testing.assert_allclose(ax.containers[1][0].get_ydata(), path.table["deviance"])
    assert ax.lines[-1].get_xydata().tolist() == [[result.best["zone_weight"], best["deviance"]]]
    assert path.plot(ax=ax) is ax
    plt.close(ax.figure)


def test_a_covariate_model_is_scored_on_its_rates():
    size = np.arange(1.0, 21)
    arrivals = np.random.default_rng(0).poisson(20 * size[:, None], (1, 20, 3))
    counts = lsp.Counts.from_arrays(arrivals, 10, 0.5, covariates={"size": size})

    def capped(counts, cap):
        return lsp.covariate_model(counts, bounds={"size": (0, cap)})

    table = lsp.cross_validate(capped, counts, [0.5, 1, 4]).table
    assert table["deviance"].is_monotonic_decreasing
    assert table["deviance"].iloc[-1] == pytest.approx(1, abs=0.25)


def test_the_end_of_the_range_warns_unless_it_is_zero():
    even = lsp.Counts.from_arrays(np.full((1, 2, 30), 4), 1, 1, edges=[(0, 1)])
    with pytest.warns(lsp.LaspatedWarning, match="end of the range. Try larger"):
        lsp.cross_validate(smoothed, even, [1e-3, 1e-2])
    uneven = lsp.Counts.from_arrays([[[50] * 30, [5000] * 30]], 1, 1, edges=[(0, 1)])
    with pytest.warns(lsp.LaspatedWarning, match="Try smaller"):
        lsp.cross_validate(smoothed, uneven, [1, 10])
    with warnings.catch_warnings(action="error", category=lsp.LaspatedWarning):
        assert lsp.cross_validate(smoothed, uneven, [0, 10]).best == 0


def test_unfinished_solves_are_reported(data):
    with pytest.warns(lsp.ConvergenceWarning) as caught:
        result = lsp.cross_validate(smoothed, data, [1.0], max_iter=0)
    assert "a fold's solve" in str(caught[0].message) and not result.table["converged"].any()


def test_the_seed_decides_the_thinning(data):
    first, same, other = (
        lsp.cross_validate(smoothed, data, [0.1], split="thinning", **seed).table
        for seed in ({}, {}, {"seed": 1})
    )
    assert first.equals(same) and not first.equals(other)


@pytest.mark.slow
def test_a_cluster_gives_the_local_result(data):
    distributed = pytest.importorskip("distributed")

    def build(counts, zone_weight, floor):
        return lsp.regularized_model(counts, zone_weight=zone_weight, floor=floor)

    grid = {"floor": [1e-3, 0.7], "zone_weight": [0, 0.1, 3]}
    local = lsp.cross_validate(build, data, grid, split="thinning")
    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        spread = lsp.cross_validate(build, data, grid, split="thinning", client=client)
        jobs = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(jobs.values()) > 0 and sum(jobs.values()) >= 10
    pd.testing.assert_frame_equal(spread.table, local.table, check_exact=True)
    np.testing.assert_array_equal(spread.fit.intensity, local.fit.intensity)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"build": None}, "build must be a function"),
        ({"build": lambda counts, weight: weight}, "must return a Model"),
        ({"data": np.ones((1, 2, 3))}, "must be Counts"),
        ({"data": lsp.Counts.from_arrays(np.zeros((1, 2, 3)), 1, 1)}, "no events"),
        ({"data": lsp.Counts.from_arrays([[[3]]], 1, 1), "split": "forward"}, "totals only"),
        ({"weights": []}, "at least one"),
        ({"weights": [[1, 2]]}, "flat list"),
        ({"weights": [1, -1]}, "negative"),
        ({"weights": [np.nan]}, "finite"),
        ({"weights": ["a"]}, "numbers"),
        ({"weights": {}}, "names"),
        ({"weights": {"wieght": [1]}}, "wieght"),
        ({"weights": dict.fromkeys("abc", range(100))}, "1,000,000"),
        ({"folds": 1}, "folds must be"),
        ({"folds": 13, "split": "blocks"}, "needs 13 periods"),
        ({"split": "weeks"}, "Unknown split"),
        ({"split": "forward", "train_on": "one"}, "predict the past"),
        ({"seed": -1}, "seed"),
        ({"solver": "best"}, "Unknown solver"),
    ],
)
def test_refusals(data, change, message):
    with pytest.raises(lsp.InputError, match=message):
        lsp.cross_validate(**{"build": smoothed, "data": data, "weights": [1]} | change)


def test_a_model_of_all_the_counts_is_refused(data):
    with pytest.raises(lsp.InputError, match="held-out events"):
        lsp.cross_validate(lambda _, weight: smoothed(data, weight), data, [1])
