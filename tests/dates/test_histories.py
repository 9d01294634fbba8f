"""Dated fits of histories that are steady, broken, short, gapped or oddly counted."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from years import DAYS, ahead, counts_of, dated_fit, dates, drawn, rows_of, season

import laspated_cvx as lsp

pytestmark = pytest.mark.slow


def total(fit, first, days=28):
    return fit.prediction_interval(*ahead(first, days), by=()).to_array().values


def test_steady_counts_get_no_season_and_no_drift():
    table = drawn(np.outer([20, 10, 5], np.ones(728)))
    fit = dated_fit(counts_of(table))
    assert not any("season" in name for name in fit.choices["dated parts"])
    assert "breaks" not in fit.choices
    months = fit.forecast(*ahead(728, 364), every="28D").values[0]
    np.testing.assert_allclose(months / table.mean(1)[:, None] / 28, 1, atol=0.03)


def test_two_lockdowns_are_no_season():
    mean = np.full(728, 25.0)
    for start, depth in ((70, 1.2), (364 + 20, 0.5)):
        mean[start:] *= np.exp(-depth * np.exp(-np.arange(728 - start) / 50))
    months = dated_fit(counts_of(drawn(mean))).forecast(*ahead(728, 364), every="28D")
    np.testing.assert_allclose(months, 25 * 28, rtol=0.1)


def test_a_short_sharp_season_is_learned_from_two_years():
    mean = 20 * np.exp(1.2 * np.exp(-0.5 * ((dates(1092).day_of_year.values - 210) / 25) ** 2))
    fit = dated_fit(counts_of(drawn(mean), last=728))
    months = fit.forecast(*ahead(728, 364), every="28D").values.ravel()
    np.testing.assert_allclose(months, mean[728:].reshape(13, 28).sum(1), rtol=0.12)


@pytest.mark.parametrize("factor", [0.3, 2])
def test_a_shock_is_followed_within_three_weeks(factor):
    fit = dated_fit(counts_of(drawn(np.repeat([25, 25 * factor], [343, 21]))))
    estimate, lower, upper = total(fit, 364)
    assert estimate == pytest.approx(25 * factor * 28, rel=0.15)
    assert lower < 25 * factor * 28 < upper
    assert fit.choices["breaks"] == [f"{dates(364)[343]:%Y-%m-%d}"]


def test_a_storm_is_not_a_new_level():
    mean = np.full(364, 25.0)
    mean[-3] = 300
    assert total(dated_fit(counts_of(drawn(mean))), 364)[0] == pytest.approx(700, rel=0.08)


def test_a_lone_event_is_no_break():
    assert "breaks" not in dated_fit(counts_of(1 * (np.arange(1092) == 5))).choices


def test_three_days_give_a_forecast_with_a_warning():
    fit = dated_fit(counts_of(np.full((2, 3), 50), lsp.Calendar.daily("1D")))
    with pytest.warns(lsp.LaspatedWarning, match="beyond a history of only 3 days"):
        assert total(fit, 3)[0] == pytest.approx(2800, rel=0.01)


def test_the_dated_models_are_solved_alike_by_another_solver():
    fit = dated_fit(counts_of(drawn(np.outer([9, 4], np.linspace(1, 2, 84)))))
    assert list(fit.dated) == ["totals", "shares"]
    assert "level: steps" in str(fit.dated["totals"].model)
    for own in fit.dated.values():
        other = own.model.solve("clarabel", tol=1e-6)
        assert own.converged
        assert own.certificate.lower <= other.certificate.upper
        np.testing.assert_allclose(other.intensity, own.intensity, rtol=0.01)


def test_unobserved_time_is_no_drop():
    table = drawn(np.outer([20, 10, 5], np.ones(364)))
    table[:, 100:160] = table[1, :200] = table[2, 300:] = 0
    own = {"z1": ahead(200, 164), "z2": ahead(0, 300)}
    fit = dated_fit(counts_of(table, outages=[ahead(100, 60)], observed_by_zone=own))
    months = fit.forecast(*ahead(364, 28)).sum(["type", "time"])
    np.testing.assert_allclose(months, 28 * np.array([20, 10, 5]), rtol=0.08)
    assert "breaks" not in fit.choices


def test_lost_locations_are_no_drop_in_a_partial_fit():
    table = drawn(np.multiply.outer([[20, 10], [5, 5]], np.ones(364)))
    rows = rows_of(table)
    lost = (rows["time"] > dates(364)[300]) & (rows["type"] == "t0") & (rows.index % 4 > 0)
    rows.loc[lost, "zone_label"] = None
    data = counts_of(table, rows=rows)
    months = dated_fit(data, partial=True).forecast(*ahead(364, 28)).sum("time")
    np.testing.assert_allclose(months, 28 * np.array([[20, 10], [5, 5]]), rtol=0.08)


@pytest.mark.parametrize("period", ["1 month", "1 year"])
def test_monthly_counts_have_a_season_and_a_trend(period):
    mean = 20 * season(1822, 0.4) * np.exp(np.arange(1822) / 3650)
    data = counts_of(drawn(mean), lsp.Calendar.periodic(period, "1 month"), last=1457)
    months = dated_fit(data).forecast("2019-01-01", "2020-01-01", every="1 month")
    truth = pd.Series(mean, dates(1822))["2019":].resample("MS").sum()
    np.testing.assert_allclose(months.values.ravel(), truth, rtol=0.12)


def test_two_holidays_in_one_week_keep_their_dates(tmp_path):
    table = drawn(np.full(189, 9))  # 3 and 4 July 2015 share a slot and a period
    counts_of(table, DAYS.with_special(lsp.Calendar.holidays("US"))).save(tmp_path / "counts.nc")
    totals = dated_fit(lsp.load(tmp_path / "counts.nc")).dated["totals"].data.arrivals
    assert totals.values.ravel().tolist() == table.tolist()


def test_a_growing_flow_between_two_zones_is_followed():
    mean = np.outer([10, 10, 10, 10], np.ones(364))
    mean[1] = np.linspace(5, 15, 364)
    rows = rows_of(drawn(mean))
    pair = rows["zone_label"].str[1].astype(int)
    rows = rows.assign(zone_label=pair // 2, to_zone_label=pair % 2)
    data = lsp.count(rows, lsp.Zones.from_labels([0, 1]).pairs(), DAYS, observed=ahead(0, 364))
    months = dated_fit(data).forecast(*ahead(364, 28)).sum(["type", "time"])
    np.testing.assert_allclose(months, 28 * mean[:, -1], rtol=0.12)


def test_barcelona_learns_no_season_from_the_pandemic(real_data):
    path = real_data / "barcelona" / "crashes.csv.gz"
    events = lsp.read_events(path, time="time", x="lon", y="lat", tz="Europe/Madrid")
    zones = lsp.Zones.grid(gpd.GeoSeries([shapely.box(2.05, 41.3, 2.25, 41.5)], crs=4326), 1, 1)
    with pytest.warns(lsp.LaspatedWarning, match="No event was counted from 2020-03-21"):
        data = lsp.count(events, zones, DAYS, observed=("2020-01-06", "2022-12-05"))
    table = lsp.backtest(data, dated_fit, horizon="48 weeks", origins=1, every="28D").table
    assert table.loc["fit", "city_error"] < table.loc["mean of the past", "city_error"]
    assert table.loc["fit", "city_coverage"] > 83
