"""Steps that a new user takes, and that must not mislead."""

import numpy as np
import pytest

import laspated_cvx as lsp


@pytest.fixture(scope="module")
def city():
    return lsp.datasets.city(weeks=4)


def counted(city, step, events=None, **options):
    zones = lsp.Zones.grid(city.border, 2, 2)
    events = city.events if events is None else events
    return lsp.count(events, zones, lsp.Calendar.weekly(step), **options)


@pytest.fixture(scope="module")
def fit(city):
    return lsp.regularized_model(counted(city, "6h"), floor=0).solve()


@pytest.mark.parametrize("border", [lsp.convex_hull, lsp.bounding_box])
def test_a_stand_in_location_that_stretches_the_border_is_named(border):
    points = np.random.default_rng(0).normal([-82.3, 29.6], 0.05, (500, 2))
    border(points)
    with pytest.warns(lsp.LaspatedWarning, match=r"1 of the events, such as \(0, 0\)"):
        border(np.vstack([points, [0, 0]]))


def test_dates_without_a_clock_are_warned_of(city):
    dates = city.events.assign(time=city.events["time"].dt.normalize())
    counted(city, "1D", dates)
    with pytest.warns(lsp.LaspatedWarning, match="midnight"):
        counted(city, "1h", dates)


@pytest.mark.parametrize("step", ["1h", "1D"])
def test_a_zones_interval_is_of_its_mean_rate_whatever_the_slots(city, step):
    data = counted(city, step)
    limits = lsp.regularized_model(data, floor=0).solve().rate_interval(by="zone")
    mean = (data.arrivals.sum("time") / data.exposure.sum("time")).sum("type")
    np.testing.assert_allclose(limits["estimate"], mean)


@pytest.mark.parametrize(
    ("every", "days"),
    [("ME", [1, 1]), ("1 month", [1, 1]), ("M", [1, 1]), ("W", [1, 7, 14, 21, 28, 4, 11])],
)
def test_forecasts_begin_with_the_month_or_on_monday(fit, every, days):
    forecast = fit.forecast("2025-07-01", "2025-08-15", every=every)
    assert list(forecast.indexes["start"].day) == days


def test_a_test_of_dispersion_serves_as_its_ratio(fit):
    test = fit.dispersion(by="zone")
    whole, ratio = (fit.rate_interval(by=(), dispersion=each) for each in (test, test.ratio))
    assert whole.equals(ratio)


def test_confusable_calls_point_to_the_right_one(fit, tmp_path):
    with pytest.raises(lsp.InputError, match="export"):
        fit.save(tmp_path / "rates.csv")
    with pytest.raises(lsp.InputError, match="forecast"):
        fit.predict("2025-07-01")
