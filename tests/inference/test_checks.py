from dataclasses import replace
from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from inference import towns
from scipy import stats

import laspated_cvx as lsp
from laspated_cvx._plot import checks

SPARSE = towns.rates(600)  # five cells in six are empty


@pytest.fixture(scope="module")
def fit():
    return towns.plain_fit(towns.counted(towns.events(towns.rates(5000), 0)))


def rejected(tests):
    return np.mean([test.p_value <= 0.05 for test in tests])


def test_the_score_is_the_mean_deviance_of_observed_cells():
    fitted = towns.plain_fit(lsp.Counts.from_arrays([[[4, 2, 0, 1]]], 2, 1))
    new = lsp.Counts.from_arrays([[[3, 0, 1, 0]]], [1, 1, 1, 0], 1)
    by_hand = [3 * np.log(3 / 2) - 3 + 2, 1, np.log(1 / 0.01) - 1 + 0.01]
    assert fitted.score(new, floor=0.01) == pytest.approx(2 * np.mean(by_hand))


def test_the_score_matches_the_published_one_on_gainesville(real_data):
    events = lsp.read_events(
        real_data / "gainesville/calls.csv.gz",
        time="time",
        x="lon",
        y="lat",
        type="type",
        tz="America/New_York",
    )
    box = shapely.box(-82.4405, 29.5905, -82.2485, 29.7345)
    zones, calendar = lsp.Zones.grid(box, 16, 16, crs=4326), lsp.Calendar.weekly("1h")
    train = lsp.count(events, zones, calendar, observed=("2011-10-03", "2013-09-30"))
    test = lsp.count(events, zones, calendar, observed=("2013-09-30", "2014-06-30"))
    assert towns.plain_fit(train).score(test, floor=1e-3) == pytest.approx(0.2218, abs=1e-4)


def test_counts_on_other_cells_are_refused(fit):
    events = towns.events(SPARSE, 1)
    shifted = lsp.Zones.grid(shapely.box(0, 0, 6, 6.5), 6, 6)
    tuesday = lsp.Calendar.periodic("7D", "4h", origin="2024-01-02")
    for other, cause in [
        (lsp.count(events, shifted, towns.CALENDAR), "other zones"),
        (lsp.count(events, towns.ZONES, tuesday), "another calendar"),
        (lsp.count(events[events["type"] == "a"], towns.ZONES, towns.CALENDAR), "types="),
        (events, "must be Counts"),
    ]:
        with pytest.raises(lsp.InputError, match=cause):
            fit.score(other)
    equal = lsp.Zones.grid(shapely.box(0, 0, 6, 6), 6, 6)
    again = lsp.count(events, equal, lsp.Calendar.weekly("4h"), observed=towns.WINDOW)
    assert fit.score(again) == fit.score(towns.counted(events))


def test_quantile_residuals_are_normal_where_most_cells_are_empty():
    true = towns.with_rates(towns.plain_fit(towns.totals(SPARSE, 0)), SPARSE)
    assert stats.kstest(true.residuals()["residual"].values.ravel(), "norm").pvalue > 0.05
    wrong = towns.with_rates(true, 2 * SPARSE)
    assert stats.kstest(wrong.residuals()["residual"].values.ravel(), "norm").pvalue < 1e-6


def test_residuals_by_hand():
    fitted = towns.plain_fit(lsp.Counts.from_arrays([[[1, 3], [5, 4], [1, 1], [1, 1]]], 1, 1))
    new = lsp.Counts.from_arrays([[[2, 6], [0, 0], [0, 0], [9000, 0]]], [[1], [1], [0], [1]], 1)
    pearson = fitted.residuals(new, by="zone", kind="pearson")
    assert pearson["expected"].values == pytest.approx([4, 9, 0, 2])
    assert pearson["residual"].values[:3] == pytest.approx([2, -3, np.nan], nan_ok=True)
    deviance = fitted.residuals(new, by="zone", kind="deviance")["residual"].values
    assert deviance[:2] == pytest.approx([np.sqrt(2 * (8 * np.log(2) - 4)), -np.sqrt(18)])
    assert fitted.residuals(new, by="zone")["residual"][3] == pytest.approx(deviance[3])


def test_calibration_holds_every_event_and_shows_overfitting(fit):
    truth = towns.rates(5000)
    new = towns.counted(towns.events(truth, 1))
    table = towns.with_rates(fit, truth).calibration(new, level=0.999)
    assert (table["cells"].sum(), table["observed"].sum()) == (truth.size, new.arrivals.sum())
    assert table["fitted_rate"].is_monotonic_increasing
    assert table["fitted_rate"].between(table["lower"], table["upper"]).all()
    raw = fit.calibration(new)
    assert raw["fitted_rate"].iloc[0] < raw["lower"].iloc[0]
    assert raw["fitted_rate"].iloc[-1] > raw["upper"].iloc[-1]


@pytest.mark.slow
def test_dispersion_between_periods_keeps_its_size_under_uneven_observation(fit):
    options = {
        "outages": ("2024-01-10 05:00", "2024-01-26"),
        "observed_by_zone": dict.fromkeys(range(12), ("2024-02-05", "2024-03-11")),
    }
    fits = [
        replace(fit, data=towns.counted(towns.events(SPARSE, seed), **options))
        for seed in range(150)
    ]
    for by in (("type", "zone", "time"), "hour"):
        tests = [each.dispersion(by=by) for each in fits]
        assert 0.01 <= rejected(tests) <= 0.1
        assert np.mean([test.ratio for test in tests]) == pytest.approx(1, abs=0.06)


def test_dispersion_measures_clusters(fit):
    data = towns.counted(towns.events(towns.rates(5000), 0, twins=0.25))
    for clustered in (data, data.select_periods(slice(3, 9))):
        result = replace(fit, data=clustered).dispersion()
        # Clusters of size S give E[S²] / E[S].
        assert result.ratio == pytest.approx((0.75 + 4 * 0.25) / 1.25, abs=0.05)
        assert result.p_value < 1e-6


@pytest.mark.slow
def test_dispersion_between_slots_keeps_its_size_and_finds_clusters(fit):
    def tests(twins, runs, **options):
        fits = (replace(fit, data=towns.totals(SPARSE, k, twins=twins)) for k in range(runs))
        return [each.dispersion(**options) for each in fits]

    for options in ({}, {"alike": np.arange(towns.SLOTS) % 6}):
        assert 0.02 <= rejected(tests(0, 250, **options)) <= 0.09
        assert rejected(tests(0.25, 10, **options)) == 1


def test_dispersion_between_slots_has_the_moments_of_all_permutations(fit):
    zones, slots = np.array([0, 0, 0, 1, 1, 2, 3]), (0, 0, 0, 0, 1, 1, 2)

    def table(order):
        return np.bincount(3 * zones + order, minlength=12).reshape(4, 3)

    values = [stats.chi2_contingency(table(each)).statistic for each in set(permutations(slots))]
    own = stats.chi2_contingency(table(slots)).statistic
    data = lsp.Counts.from_arrays(table(slots)[None], 1, 1)
    result = replace(fit, data=data).dispersion(alike=[0, 0, 0])
    assert result.ratio == pytest.approx(own / np.mean(values))
    degrees = np.var(values) / 2
    assert result.p_value == pytest.approx(stats.chi2.sf(own - np.mean(values) + degrees, degrees))


@pytest.mark.slow
def test_dispersion_about_covariates_allows_for_the_fit():
    def tests(twins, runs):
        counts = (towns.totals(towns.rates(2000), k, twins=twins) for k in range(runs))
        return [lsp.covariate_model(each).solve().dispersion() for each in counts]

    poisson = tests(0, 80)
    assert 0.01 <= rejected(poisson) <= 0.1
    # Without the leverage it would be 1 − 2/36.
    assert np.mean([test.ratio for test in poisson]) == pytest.approx(1, abs=0.015)
    assert rejected(tests(0.25, 5)) == 1


def test_dispersion_says_when_it_cannot_tell(fit):
    uneven = lsp.Counts.from_arrays(np.full((1, 2, 2), 9), [[1, 1], [1, 5]], 1)
    for data, options, cause in [
        (lsp.Counts.from_arrays(np.zeros((1, 3, 4)), 1, 1), {}, "too few"),
        (lsp.Counts.from_arrays(np.full((1, 3, 4), 0.5), 1, 1), {}, "fractional"),
        (towns.totals(SPARSE, 0), {"by": "zone"}, "periods"),
        (towns.totals(SPARSE, 0), {"alike": "zone"}, "label the times"),
        (uneven, {}, "different proportions"),
    ]:
        with pytest.raises(lsp.InputError, match=cause):
            replace(fit, data=data).dispersion(**options)


@pytest.mark.slow
def test_spatial_randomness_keeps_its_size_with_few_events_and_unequal_zones():
    area = np.random.default_rng(0).lognormal(0, 1, 300)
    seen = np.where(np.arange(300) < 100, 1, 3)[:, None]

    def test(seed, size):
        mean = 60 / size * (area[:, None] * seen) / np.sum(area[:, None] * seen)
        data = lsp.Counts.from_arrays(size * np.random.default_rng(seed).poisson(mean), seen, 1)
        return lsp.spatial_randomness(data, area=area, draws=99, seed=seed + 1000)

    assert 0.02 <= rejected(test(seed, 1) for seed in range(300)) <= 0.08
    assert rejected(test(seed, 3) for seed in range(10)) == 1


def test_spatial_randomness_is_the_quadrat_test_on_dense_counts():
    data = towns.counted(towns.events(np.full(SPARSE.shape, 0.05), 3))
    classic = stats.chisquare(data.arrivals.sel(type="b").sum("time"))
    result = lsp.spatial_randomness(data, type="b", draws=9999)
    assert result.ratio == pytest.approx(classic.statistic / 35)
    assert result.p_value == pytest.approx(classic.pvalue, abs=0.02)
    with pytest.raises(lsp.InputError, match="no type 'c'"):
        lsp.spatial_randomness(data, type="c")
    with pytest.raises(lsp.InputError, match="area="):
        lsp.spatial_randomness(towns.totals(SPARSE, 0))


def test_pictures_show_the_tables_and_keep_labels_as_text(fit):
    axes = plt.subplots(1, 3)[1]
    table = fit.calibration()
    assert checks.calibration(table, ax=axes[0]) is axes[0]
    assert list(axes[0].containers[0][0].get_ydata()) == list(table["observed_rate"])
    named = fit.residuals(by={"type": [r"$\bad$", "b"]})
    assert list(checks.residuals(named, ax=axes[1]).lines[-1].get_ydata()) == list(
        named["residual"]
    )
    cells = fit.residuals()
    assert (
        checks.residuals(cells, ax=axes[2]).lines[-1].get_ydata().max() == cells["residual"].max()
    )
    axes[0].figure.canvas.draw()
    plt.close(axes[0].figure)
