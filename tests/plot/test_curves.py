import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import laspated_cvx as lsp


def lines(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def texts(labels):
    return [label.get_text() for label in labels]


def empirical(city, calendar, **options):
    zones = lsp.Zones.grid(city.border, 2, 1)
    options = {"observed": city.observed} | options
    return lsp.regularized_model(lsp.count(city.events, zones, calendar, **options)).solve()


def test_a_profile_sets_the_fit_against_the_counts(district_fit):
    table = district_fit.to_frame().query("type == 'EMS' and zone in ['Orchard', 'Lakeside']")
    sums = table.assign(seen=table["arrivals"] / table["exposure"]).groupby("time")
    _, given = plt.subplots()
    ax = district_fit.plot.profile(type="EMS", zone=["Orchard", "Lakeside"], ax=given)
    assert ax is given
    np.testing.assert_allclose(lines(ax)["fitted"], sums["intensity"].sum())
    np.testing.assert_allclose(lines(ax)["observed"], sums["seen"].sum())
    assert texts(ax.get_xticklabels()) == ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
    np.testing.assert_array_equal(ax.get_xticks(), 24 * np.arange(7))
    assert (ax.get_ylabel(), ax.get_ylim()[0]) == ("events per hour", 0)


def test_unequal_slots_have_their_own_widths(city):
    fit = empirical(city, lsp.Calendar.daily(["6h", "2h", "16h"]))
    ax = fit.plot.profile()
    rates, edges, _ = ax.patches[0].get_data()
    np.testing.assert_array_equal(edges, [0, 6, 8, 24])
    np.testing.assert_allclose(rates, fit.intensity.sum(["type", "zone"]))
    assert texts(ax.get_xticklabels()) == ["00:00", "06:00", "08:00"]
    with pytest.raises(lsp.InputError, match="draw their profile instead"):
        fit.plot.week()


def test_time_that_was_not_observed_is_a_gap_and_not_a_zero(city):
    fit = empirical(city, lsp.Calendar.weekly("1h"), observed=("2024-01-01", "2024-01-06"))
    for values in lines(fit.plot.profile()).values():
        np.testing.assert_array_equal(np.isnan(values), np.arange(168) >= 120)
    known, missing = fit.plot.week().collections
    assert known.get_array().mask.all(axis=1).tolist() == [False] * 5 + [True] * 2
    np.testing.assert_array_equal(missing.get_array().mask, ~known.get_array().mask)


def test_a_slot_that_only_a_penalty_reaches_has_a_fitted_rate():
    data = lsp.Counts.from_arrays([[[4, 0]]], [[[1, 0]]], 1.0)
    rate = lsp.Intensity(data)
    pooled = lsp.pool_times(rate, data, [0, 0], factor=None)
    ax = lsp.Model(lsp.poisson(rate, data) + pooled, [rate >= 0]).solve().plot.profile()
    np.testing.assert_allclose(ax.patches[0].get_data().values, [4, 4], rtol=1e-3)
    np.testing.assert_array_equal(lines(ax)["observed"], [4, np.nan])


def test_the_week_has_monday_on_top(district_fit):
    ax = district_fit.plot.week(type="FIRE")
    expected = district_fit.intensity.sel(type="FIRE").sum("zone").values.reshape(7, 12)
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)
    assert ax.yaxis_inverted()
    assert texts(ax.get_yticklabels())[::6] == ["Mon", "Sun"]
    some = district_fit.plot.week(type="FIRE", weekday=slice("Sat", "Mon"))
    assert (~some.collections[0].get_array().mask[:, 0]).tolist() == [1, 0, 0, 0, 0, 1, 1]
    assert some.get_legend() is None


def test_the_week_carries_a_night_shift_past_midnight(city):
    fit = empirical(city, lsp.Calendar.periodic("7D", "12h", origin="2024-01-01 07:00"))
    rates = fit.intensity.sum(["type", "zone"]).values
    boxes = fit.plot.week().collections[0]
    np.testing.assert_array_equal(boxes.get_coordinates()[0, :, 0], [0, 7, 19, 24])
    np.testing.assert_allclose(boxes.get_array()[:2], rates[[[13, 0, 1], [1, 2, 3]]])


def test_holidays_get_a_row(city):
    special = lsp.Calendar.holidays("US")
    fit = empirical(
        city, lsp.Calendar.weekly("6h").with_special(special, slots=lsp.Calendar.daily("12h"))
    )
    ax = fit.plot.week()
    rates = fit.intensity.sum(["type", "zone"]).values
    assert texts(ax.get_yticklabels())[-1] == "holiday"
    np.testing.assert_allclose(ax.collections[0].get_array()[-1], rates[[28, 28, 29, 29]])


def test_plain_days_and_hours_serve_without_a_calendar():
    day, hour = np.divmod(np.arange(6), 3)
    coords = {"day": ("time", day), "hour": ("time", 8 * hour)}
    arrivals = xr.DataArray(np.arange(1, 7), coords, "time")
    ax = lsp.regularized_model(lsp.Counts.from_arrays(arrivals, 1, 1.0)).solve().plot.week()
    np.testing.assert_allclose(ax.collections[0].get_array(), [[1, 2, 3], [4, 5, 6]])


def test_convergence_ends_at_the_certificate(district_fit):
    with pytest.warns(lsp.ConvergenceWarning):
        fit = district_fit.model.solve(variant="feasible", max_iter=5)
    ax = fit.plot.convergence()
    assert ax.get_yscale() == "log"
    assert ax.lines[0].get_xydata()[-1] == pytest.approx([5, fit.certificate.relative_gap])
    assert "not converged" in ax.get_title()


def test_a_comparison_brackets_the_optimum():
    data = lsp.Counts.from_arrays([[[3, 0], [9, 2], [0, 5]]], 2, 1.0, edges=[(0, 1), (1, 2)])
    methods = {"_mine $\\oops$": {"variant": "feasible"}, "scaled": {}}
    comparison = lsp.compare_solvers(lsp.regularized_model(data, zone_weight=0.3), methods)
    ax = comparison.plot()
    ax.figure.canvas.draw()
    assert texts(ax.get_legend().get_texts())[:2] == list(methods)
    upper, lower = (line.get_ydata() for line in ax.lines[:2])
    history = comparison.fits[next(iter(methods))].history
    np.testing.assert_allclose(upper, history["upper"] - comparison.table["objective"].min())
    assert np.nanmax(lower) <= 0 <= upper.min()
    assert ax.get_ylim()[0] < np.nanmin(lower) < upper.max() < ax.get_ylim()[1]


def test_the_checks_draw_their_tables(district_fit):
    _, new = district_fit.data.thin(0.5, seed=0)
    ax = district_fit.plot.calibration(new, bins=5)
    table = district_fit.calibration(new, bins=5)
    points = ax.containers[0].lines[0].get_xydata()
    np.testing.assert_allclose(points, table[["fitted_rate", "observed_rate"]])
    assert ax.get_title() == "Calibration on new counts"
    ax = district_fit.plot.residuals(by="weekday", seed=1)
    residuals = district_fit.residuals(by="weekday", seed=1)["residual"]
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), residuals)
    assert ax.get_title() == "Residuals on the fitted counts"
