from dataclasses import replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from inference import towns
from scipy import stats

import laspated_cvx as lsp

TZ = "America/New_York"
ZONES = lsp.Zones.grid(gpd.GeoSeries([shapely.box(-74.1, 40.6, -73.9, 40.8)], crs=4326), 2, 2)
CALENDAR = lsp.Calendar.weekly("1h").with_special(lsp.Calendar.holidays("US"))


def counts_of(observed, tz=TZ, **options):
    times = pd.date_range(*observed, freq="5h", inclusive="left")
    table = pd.DataFrame({"t": times, "x": -74.05, "y": 40.65, "k": np.arange(len(times)) % 2})
    events = lsp.read_events(table, time="t", x="x", y="y", type="k", tz=tz)
    return lsp.count(events, ZONES, CALENDAR, observed=observed, **options)


def fit_of(observed, tz=TZ):
    return towns.plain_fit(counts_of(observed, tz))


@pytest.fixture(scope="module")
def fit():
    fitted = fit_of(("2024-01-01", "2024-03-01"))
    return towns.with_rates(
        fitted, np.random.default_rng(0).uniform(0.2, 2, fitted.intensity.shape)
    )


@pytest.mark.parametrize(
    "window", [("2025-03-07", "2025-03-11"), ("2025-11-01 12:00", "2025-11-13")]
)
def test_a_forecast_follows_the_clock_and_the_holidays(fit, window):
    hours = pd.date_range(*window, freq="1h", tz=TZ, inclusive="left")
    slots = np.where(hours.strftime("%m-%d") == "11-11", 168, 24 * hours.day_of_week + hours.hour)
    rates = fit.intensity.values
    assert fit.forecast(*window).values == pytest.approx(rates * np.bincount(slots, minlength=169))
    daily = fit.forecast(*window, every="1D")
    by_hand = pd.Series(rates[1, 2, slots], hours).groupby(hours.date).sum()
    assert list(daily.indexes["start"].date) == list(by_hand.index)
    assert daily.values[1, 2] == pytest.approx(by_hand.to_numpy())
    hourly = fit.forecast(*window, every="1h")
    assert list(hourly.indexes["start"]) == list(hours.tz_localize(None))
    placed = hourly.indexes["start"].tz_localize(hourly["start"].attrs["tz"], ambiguous="infer")
    assert list(placed) == list(hours)
    assert hourly.values == pytest.approx(rates[:, :, slots])
    total = fit.prediction_interval(*window, by=())["estimate"].item()
    assert total == pytest.approx(by_hand.sum() + daily.sum().item() - daily.values[1, 2].sum())


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("tz", [TZ, "+05:30", None])
@pytest.mark.parametrize("every", ["1h", "1D", None])
def test_a_forecast_groups_by_month_and_saves(tz, every, tmp_path):
    fitted = fit_of(("2024-01-01", "2024-03-01"), tz)
    forecast = fitted.forecast("2025-10-30", "2025-11-04", every=every)
    forecast.to_netcdf(tmp_path / "a.nc")
    saved = xr.load_dataarray(tmp_path / "a.nc")
    if every is not None:  # pandas 2 holds equal dates unequal if their units differ
        saved["start"] = saved["start"].astype(forecast["start"].dtype)
    xr.testing.assert_equal(saved, forecast)
    forecast[:1, :1].to_dataframe().to_excel(tmp_path / "a.xlsx")
    sheet = pd.read_excel(tmp_path / "a.xlsx", engine="openpyxl")
    assert sheet["expected"].to_numpy() == pytest.approx(forecast.values[0, 0])
    if every is not None:
        assert sheet["start"].iloc[0] == pd.Timestamp("2025-10-30")
        assert saved["start"].attrs.get("tz") == fitted.data.tz
        months = forecast.groupby("start.month").sum().sum(["type", "zone"])
        parts = ("2025-10-30", "2025-11-01"), ("2025-11-01", "2025-11-04")
        assert months.values == pytest.approx([fitted.forecast(*p).sum().item() for p in parts])
        assert forecast.sel(start=slice("2025-11-01", None)).sum() == pytest.approx(
            months[1].item()
        )


def test_months_start_on_the_first(fit):
    monthly = fit.forecast("2025-01-15 06:00", "2025-03-10", every="MS")
    assert list(monthly.indexes["start"].strftime("%m-%d %H")) == [
        "01-15 06",
        "02-01 00",
        "03-01 00",
    ]
    assert monthly[..., 1].sum() == pytest.approx(
        fit.forecast("2025-02-01", "2025-03-01").sum().item()
    )


def test_simulating_and_counting_returns_the_rates(fit):
    window = ("2025-01-01", "2026-01-01")
    events = fit.simulate(*window, seed=0)
    data = lsp.count(events, ZONES, CALENDAR, observed=window)
    assert data.report.counted == len(events)
    expected = (fit.intensity * data.exposure).values
    statistic = np.sum((data.arrivals.values - expected) ** 2 / expected)
    assert 0.01 < stats.chi2.sf(statistic, expected.size) < 0.99
    assert replace(fit, data=data).dispersion().p_value > 0.01
    seconds = events["time"].dt.minute * 60 + events["time"].dt.second
    assert stats.chisquare(np.bincount(seconds)).pvalue > 0.01


def test_simulated_events_have_the_form_of_read_ones(fit, tmp_path):
    window = ("2025-03-08", "2025-03-10")
    events = fit.simulate(*window, seed=1)
    assert events["time"].is_monotonic_increasing
    pd.testing.assert_frame_equal(events, lsp.read_events(events, time="time", type="type", tz=TZ))
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(events, lsp.load(tmp_path / "fit.nc").simulate(*window, seed=1))
    assert not events.equals(fit.simulate(*window, seed=2))
    assert list(towns.with_rates(fit, 0 * fit.intensity.values).simulate(*window)) == list(events)


def test_plain_numbers_as_time():
    table = pd.DataFrame({"t": np.arange(0.05, 20, 0.1), "x": 0.5, "y": 0.5})
    events = lsp.read_events(table, time="t", x="x", y="y", crs=None)
    calendar = lsp.Calendar.periodic(4, 1)
    fitted = towns.plain_fit(lsp.count(events, towns.ZONES, calendar, observed=(0, 20)))
    assert fitted.forecast(20.5, 23, every=1).values[0, 0] == pytest.approx([10, 10, 5])
    times = fitted.simulate(20.5, 123, seed=0)["time"]
    assert stats.kstest(times, stats.uniform(20.5, 102.5).cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        lambda data: lsp.fit(data, progress=False),
        towns.plain_fit,
        lambda data: lsp.regularized_model(data, time_groups=[0] * 169, group_weight=1).solve(),
        lambda data: lsp.covariate_model(
            data, {"area": ZONES.area * data.durations}, by="type"
        ).solve(),
    ],
    ids=["automatic", "plain", "smoothed", "covariates"],
)
def test_every_kind_of_fit_names_a_slot_that_was_never_observed(method, tmp_path):
    fresh = method(counts_of(("2024-03-04", "2024-04-01")))
    fresh.save(tmp_path / "fit.nc")
    ordinary, with_holiday = ("2025-03-03", "2025-03-10"), ("2025-07-01", "2025-07-08")
    for fitted in fresh, lsp.load(tmp_path / "fit.nc"):
        for use in (
            fitted.forecast,
            partial(fitted.forecast, every="1D"),
            fitted.simulate,
            partial(fitted.prediction_interval, by="time"),
        ):
            use(*ordinary)
            with pytest.warns(lsp.LaspatedWarning, match="'holiday', which were never observed"):
                use(*with_holiday)
        with pytest.warns(lsp.LaspatedWarning, match="'holiday', which were never observed"):
            fitted.prediction_interval(exposure=1, by="time")
        with pytest.warns(lsp.LaspatedWarning, match="never observed"):
            fitted.rate_interval(weights=1, by=())
        fitted.rate_interval(weights=1, by={"time": [0] * 168 + [None]})
        fitted.rate_interval(by="zone")


def test_a_slot_that_one_type_lacks_is_named_with_that_type():
    data = counts_of(
        ("2024-01-01", "2024-02-01"), observed_by_type={1: ("2024-01-16", "2024-02-01")}
    )
    with pytest.warns(lsp.LaspatedWarning, match="never observed for the types 1"):
        lsp.fit(data, progress=False).forecast("2025-07-01", "2025-07-08")


def test_a_holiday_that_was_never_observed_is_reported():
    fitted = fit_of(("2024-03-04", "2024-04-29"))
    assert fitted.prediction_interval("2025-03-03", "2025-03-10", by=())["upper"] < 100
    with pytest.warns(lsp.LaspatedWarning, match="too few events"):
        fitted.forecast("2025-07-01", "2025-07-08")


def test_bad_windows_are_refused(fit):
    with pytest.raises(lsp.InputError, match="no calendar"):
        towns.plain_fit(towns.totals(towns.rates(500), 0)).simulate("2025-01-01", "2025-01-02")
    with pytest.raises(lsp.InputError, match="empty"):
        fit.forecast("2025-01-02", "2025-01-01")
    for every in ("often", "-1D", 3):
        with pytest.raises(lsp.InputError, match="frequency"):
            fit.forecast("2025-01-01", "2025-01-02", every=every)
    with pytest.raises(lsp.LimitError, match="stretches"):
        fit.forecast("2025-01-01", "2025-01-02", every="1us")
    with pytest.raises(lsp.LimitError, match="simulated events"):
        towns.with_rates(fit, 1e6 * fit.intensity.values).simulate("2025-01-01", "2025-01-02")
