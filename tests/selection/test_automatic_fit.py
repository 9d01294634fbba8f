import warnings

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import xlogy

import laspated_cvx as lsp

from_arrays = lsp.Counts.from_arrays


def chain(zones):
    return np.column_stack([np.arange(zones - 1), np.arange(1, zones)])


def draw(shape, mean):
    rng = np.random.default_rng(0)
    return rng.poisson(mean * rng.gamma(1, 1, (*shape[:2], 1)) * rng.gamma(5, 0.2, shape[2]))


def product(data, extra=0.0):
    events = data.arrivals
    levels, profile = events.sum("time") + extra, events.sum("zone") + extra
    return levels * profile / profile.sum("time") / data.exposure


def deviance(rates, data):
    events, expected = data.arrivals.values, np.maximum(rates.values, 1e-6) * data.exposure.values
    return 2 * np.mean(xlogy(events, events / expected) - events + expected)


def check(fit):
    fitted = (fit.intensity * fit.data.exposure).sum(["zone", "time"])
    np.testing.assert_allclose(fitted, fit.data.arrivals.sum(["zone", "time"]), 1e-3, 1e-8)
    assert fit.converged and np.isfinite(fit.intensity).all() and (fit.intensity > 0).all()


def in_a_row(days, x):
    """Count events on eight zones in a row, over 64 days."""
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
    table = pd.DataFrame({"time": times, "x": x, "y": 0.5})
    events = lsp.read_events(table, time="time", x="x", y="y", crs=None)
    zones = lsp.Zones.grid(shapely.box(0, 0, 8, 1), 8, 1)
    return lsp.count(events, zones, lsp.Calendar.daily("2h"), observed=("2024-01-01", "2024-03-05"))


@pytest.fixture(scope="module")
def city():
    city = lsp.datasets.city(weeks=40, calls_per_day=60)
    return city, lsp.Zones.grid(city.border, 5, 5)


@pytest.fixture(scope="module")
def halves(city):
    data = lsp.count(city[0].events, city[1], lsp.Calendar.weekly("4h"))
    return data.select_periods(slice(20)), data.select_periods(slice(20, None))


@pytest.fixture(scope="module")
def fit(halves):
    return lsp.fit(halves[0])


@pytest.mark.slow
def test_it_forecasts_a_city_better_than_level_times_profile(fit, halves):
    train, test = halves
    check(fit)
    simple = min(deviance(each, test) for each in (product(train, 0.5), lsp.baseline(train)))
    assert deviance(fit.intensity, test) < 0.9 * simple


def test_it_says_what_it_chose_and_what_is_certified(fit, tmp_path):
    assert fit.choices["folds"] == "5, by blocks of periods"
    assert {"zone", "hour", "patterns of zone × time"} <= set(fit.choices["baseline"])
    assert "final convex problem" in fit.certificate.note and "prior_weight" in repr(fit)
    assert fit.model.objective(fit.intensity) == pytest.approx(fit.certificate.upper, rel=1e-12)
    fit.save(tmp_path / "fit.nc")
    loaded = lsp.load(tmp_path / "fit.nc")
    assert loaded.choices == fit.choices and loaded.certificate == fit.certificate
    assert repr(loaded) == repr(fit) and loaded.baseline.weights == fit.baseline.weights
    assert loaded.baseline.certificate == fit.baseline.certificate
    assert loaded.baseline.value("zone × hour").equals(fit.baseline.value("zone × hour"))


def test_its_baseline_is_the_tuned_additive_model(fit):
    joint, again = fit.baseline, lsp.additive_model(fit.data).tune()
    assert joint.converged and joint.weights == again.weights and joint.baseline is None
    np.testing.assert_array_equal(joint.intensity, again.intensity)
    assert joint.model.objective(joint) == pytest.approx(joint.certificate.upper, rel=1e-12)
    assert f"{joint.certificate.upper:.12g}" in repr(fit)


def test_no_constant_swamps_the_tolerance(fit):
    rates, data = fit.intensity, fit.data
    likelihood = float((rates * data.exposure - xlogy(data.arrivals, rates)).sum())
    assert fit.certificate.upper == pytest.approx(likelihood, rel=0.05)


def test_another_solver_finds_the_same_optimum():
    data = from_arrays(np.random.default_rng(0).negative_binomial(2, 0.2, (2, 8, 6)), 3, 1)
    ours, conic = lsp.fit(data), lsp.fit(data, solver="clarabel", tol=1e-6)
    check(conic)
    assert conic.solver == "clarabel" and conic.choices == ours.choices
    assert conic.certificate.lower <= ours.certificate.upper
    assert ours.certificate.lower <= conic.certificate.upper
    np.testing.assert_allclose(conic.intensity, ours.intensity, rtol=1e-2)


@pytest.mark.slow
def test_it_is_repeatable_and_indifferent_to_the_unit_of_time():
    arrivals = draw((2, 12, 12), 3)
    hours, again, days = (
        lsp.fit(
            from_arrays(arrivals, 5, unit, edges=chain(12)), tol=1e-11, threads=threads
        ).intensity
        for unit, threads in ((24, 1), (24, 2), (1, 1))
    )
    np.testing.assert_array_equal(hours, again)
    np.testing.assert_allclose(24 * hours, days, rtol=1e-4)


@pytest.mark.parametrize(("mean", "weight"), [(2, 1), (0.3, 1.4)])
def test_noise_is_not_fitted(mean, weight):
    arrivals = weight * np.random.default_rng(0).poisson(mean, (2, 30, 24))
    rates = lsp.fit(from_arrays(arrivals, 1, 1, edges=chain(30))).intensity
    assert np.sqrt(np.mean((rates - weight * mean) ** 2)) < 0.06 * arrivals.std()


def test_few_events_on_many_zones_give_a_smooth_map():
    zones = lsp.Zones.grid(shapely.box(0, 0, 1, 1), 40, 40)
    x, y = np.meshgrid(*[np.linspace(-2, 2, 40)] * 2)
    truth = 0.6 * np.exp(-(x**2) - y**2).reshape(1, -1, 1)
    arrivals = np.random.default_rng(0).poisson(truth)
    rates = lsp.fit(from_arrays(arrivals, 1, 1, edges=zones.edges)).intensity.values
    assert (arrivals == 0).mean() > 0.85
    assert abs(rates - truth).sum() < 0.25 * truth.sum()


def test_plenty_of_events_overrule_the_baseline():
    rng = np.random.default_rng(0)
    truth = rng.uniform(1, 10, (2, 10, 70))
    fit = lsp.fit(from_arrays(rng.poisson(1e6 * truth), 1e6, 1, edges=chain(10)))
    np.testing.assert_allclose(fit.intensity, truth, rtol=5e-3)


def test_example_1_needs_no_groups_to_beat_the_paper():
    case = lsp.datasets.example(1, observations=10, seed=0)
    assert case.error(lsp.fit(case.data)) < 0.22


def test_a_daily_cycle_is_found_without_a_calendar():
    day = np.random.default_rng(0).gamma(4, 10, 12)
    arrivals = np.random.default_rng(1).poisson(np.tile(day, 7), (1, 1, 84))
    fit = lsp.fit(from_arrays(arrivals, 1, 1))
    assert "time mod 12" in fit.choices["baseline"]
    errors = [abs(each - np.tile(day, 7)).mean() for each in (fit.intensity.values, arrivals)]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.filterwarnings("ignore:No event was counted")
def test_duplicates_do_not_pass_for_hot_spots():
    rng = np.random.default_rng(0)
    data = in_a_row(np.repeat(rng.uniform(0, 64, 400), 5), np.repeat(rng.uniform(0, 8, 400), 5))
    totals = from_arrays(data.arrivals, data.observations, data.durations, edges=data.edges)
    by_period, thinned = (lsp.fit(each).intensity for each in (data, totals))
    assert by_period.std() < 0.4 * thinned.std()


def test_a_zone_that_grew_is_forecast_at_its_recent_level():
    rng = np.random.default_rng(0)
    days = np.r_[rng.uniform(0, 64, 8 * 640), 64 * np.sqrt(rng.uniform(size=1280))]
    x = np.r_[rng.uniform(0, 8, 8 * 640), np.full(1280, 2.5)]
    grown, steady = lsp.fit(in_a_row(days, x)), lsp.fit(in_a_row(rng.uniform(0, 64, len(x)), x))
    check(grown)
    # The zone has 3 times the others' events on average, and 5 times on the last day.
    for fit, low, high in ((grown, 3.8, 5.2), (steady, 2.7, 3.3)):
        level = fit.intensity.mean(["type", "time"]).values
        assert low < level[2] / np.delete(level, 2).mean() < high
        assert ("recent change of zones" in fit.choices["baseline"]) == (fit is grown)


def test_what_was_never_observed_follows_its_neighbours():
    seen = np.full((2, 12, 24), 100.0)
    seen[:, :, 5] = seen[:, 6] = seen[1] = 0
    truth = np.linspace(1, 4, 12)[:, None] * np.tile([1, 3, 2, 6], 6)
    fit = lsp.fit(
        from_arrays(np.random.default_rng(0).poisson(seen * truth), seen, 1, edges=chain(12))
    )
    check(fit)
    np.testing.assert_allclose(fit.intensity[0], truth, rtol=0.2)
    assert fit.identified[0].all() and not fit.identified[1].any()


ONE_EVENT = np.pad([[[1]]], ((0, 1), (3, 6), (4, 7)))
ODD_COUNTS = {
    "one cell": from_arrays([[[3]]], 2, 1),
    "one zone": from_arrays(draw((3, 1, 12), 5), 10, 1),
    "one time": from_arrays(draw((3, 20, 1), 5), 10, 1, edges=chain(20)),
    "two by two": from_arrays(draw((1, 2, 2), 5), 1, 1, edges=[(0, 1)]),
    "one event": from_arrays(ONE_EVENT, 3, 1, edges=chain(10)),
    "one busy cell": from_arrays(10**6 * ONE_EVENT, 3, 1, edges=chain(10)),
    "fractions": from_arrays(draw((2, 10, 6), 2) * 0.37, 10, 1, edges=chain(10)),
    "tiny fractions": from_arrays(draw((2, 10, 6), 2) * 1e-6, 10, 1, edges=chain(10)),
    "huge counts": from_arrays(draw((2, 10, 6), 1e10), 1, 1e-9, edges=chain(10)),
    "a hub": from_arrays(draw((1, 99, 3), 0.3), 4, 1, edges=[(0, k) for k in range(1, 99)]),
    "odd covariates": from_arrays(
        draw((2, 4, 6), 9), 1, 1, covariates={"a": [0] * 4, "b": [-1, 0, 1, 1e9], "c": [2] * 4}
    ),
}


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("name", ODD_COUNTS)
def test_odd_counts(name):
    check(lsp.fit(ODD_COUNTS[name]))


def test_counts_without_events_are_fitted_with_a_warning():
    with pytest.warns(lsp.LaspatedWarning, match="no events"):
        check(lsp.fit(from_arrays(0 * ONE_EVENT, 3, 1, edges=chain(10))))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    "calendar",
    [
        lsp.Calendar.daily("1D"),
        lsp.Calendar.periodic("12 months", "1 month"),
        lsp.Calendar.weekly("12h").with_special(lsp.Calendar.holidays("US")),
    ],
    ids=["one slot", "months", "holidays"],
)
def test_other_calendars(city, calendar):
    check(lsp.fit(lsp.count(city[0].events, city[1], calendar)))


def test_time_in_plain_numbers():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(size=(2000, 2)), columns=["x", "y"])
    table["t"] = 10 * (rng.integers(20, size=2000) + np.sqrt(rng.uniform(size=2000)))
    events = lsp.read_events(table, time="t", x="x", y="y", crs=None)
    zones = lsp.Zones.grid(shapely.box(0, 0, 1, 1), 2, 2)
    fit = lsp.fit(lsp.count(events, zones, lsp.Calendar.periodic(10, 2), observed=(0, 200)))
    np.testing.assert_allclose(fit.intensity.sum(["type", "zone"]), [2, 6, 10, 14, 18], rtol=0.25)


def test_refusals():
    data = ODD_COUNTS["one cell"]
    for given, options, message in [
        (data.arrivals, {}, "must be Counts"),
        (lsp.Counts.from_arrays([[[0]]], 0, 1), {}, "no exposure"),
        (data, {"solver": "best"}, "Unknown solver"),
        (data, {"tol": -1}, "tol"),
        (data, {"seed": "a"}, "seed"),
    ]:
        with pytest.raises(lsp.InputError, match=message):
            lsp.fit(given, **options)


def test_thinned_rio_beats_level_times_profile(real_data):
    train, test = lsp.read_laspated(real_data / "rio" / "counts" / "grid").thin(0.1, seed=5)
    fit = lsp.fit(train)
    check(fit)
    assert deviance(fit.intensity, test) < deviance(product(train, 0.1), test)


@pytest.mark.slow
def test_the_slivers_of_new_york_are_no_hot_spots(real_data):
    path = real_data / "new-york" / "shootings.csv.gz"
    with warnings.catch_warnings(action="ignore", category=lsp.LaspatedWarning):
        events = lsp.read_events(path, time="time", x="lon", y="lat", tz="America/New_York")
        zones = lsp.Zones.grid(lsp.convex_hull(events), 20, 20)
        data = lsp.count(events, zones, lsp.Calendar.weekly("1D"))
        density = (lsp.fit(data).intensity / zones.area).mean(["type", "time"]).values
    events, slivers = (
        data.arrivals.sum(["type", "time"]).values,
        zones.area < 0.02 * zones.area.max(),
    )
    assert events[density.argmax()] > 100
    empty = slivers.values & (events == 0)
    assert empty.any() and density[empty].max() < 0.1 * density.max()
