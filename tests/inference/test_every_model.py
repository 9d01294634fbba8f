"""Models of several variables work with all that a fit does, before and after saving."""

from datetime import date
from decimal import Decimal

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import laspated_cvx as lsp

WINDOW = ("2025-06-30", "2025-07-07")  # with a holiday
KINDS = ["log-linear", "flat", "additive", "remainder", "log covariates", "two sets", "by zone"]


@pytest.fixture(scope="module")
def data():
    city = lsp.datasets.city(weeks=10, calls_per_day=80)
    zones = lsp.Zones.from_polygons(city.districts, "name")
    calendar = lsp.Calendar.weekly("8h").with_special(lsp.Calendar.holidays("US"))
    counts = lsp.count(city.events, zones, calendar, observed=city.observed)
    assert np.isnan(counts.arrivals["hour"][-1])
    assert counts.exposure[..., -1].all()
    return counts


def stated(kind, data):
    """Return a model, its rates, and an expression of another shape."""
    area = data.zones.area / data.zones.area.mean()
    covariates = {"one": xr.ones_like(area), "area": area}
    level = lsp.Variable(data, ("type", "zone"), name="level")
    cycle = lsp.Variable(data, ("zone", "hour"))
    beta = lsp.Coefficients(data, {k: v * data.durations for k, v in covariates.items()}, by="type")
    ridge, limits, part = lsp.sum_squares(level), [], level.sum("type")
    if kind == "log-linear":
        rate = lsp.exp(lsp.Variable(data, ()) + level + cycle) * area
        ridge += lsp.sum_squares(cycle) + lsp.smooth_zones(level, data)
    elif kind == "flat":
        part = lsp.Variable(data, ())
        rate, ridge = lsp.exp(part), 0
    elif kind == "additive":
        rate, limits = level + cycle, [level >= 1e-3, cycle >= 0]
    elif kind == "remainder":
        rate, limits = beta.rate + level, [level >= 1e-3, beta >= 0]
    elif kind == "log covariates":
        part = beta
        rate, ridge = lsp.exp(beta.rate), 0
    elif kind == "two sets":
        part = lsp.Coefficients(data, {"squared": area**2}, by=("type", "time"))
        rate, ridge, limits = beta.rate + part.rate, 0, [beta >= 1e-4, part >= 0]
    else:
        day = (data.arrivals["hour"] == 8) * data.durations
        part = lsp.Coefficients(data, {"all": data.durations, "day": day}, by=("type", "zone"))
        rate, ridge, limits = part.rate, 0, [part.rate >= 1e-6]
    return lsp.Model(lsp.poisson(rate, data) + ridge, limits), rate, part


@pytest.fixture(scope="module", params=KINDS)
def case(request, data, tmp_path_factory):
    model, rate, part = stated(request.param, data)
    fit = model.solve(tol=1e-6)
    fit.save(path := tmp_path_factory.mktemp("saved") / "fit.nc")
    return request.param, fit, lsp.load(path), rate, part


@pytest.mark.slow
def test_a_loaded_fit_has_the_same_values(case):
    kind, fit, loaded, rate, part = case
    xr.testing.assert_identical(loaded.intensity, fit.intensity)
    xr.testing.assert_identical(loaded.identified, fit.identified)
    assert (repr(loaded), list(loaded.duals)) == (repr(fit), list(fit.duals))
    for name in fit.duals:
        xr.testing.assert_identical(loaded.duals[name], fit.duals[name])
    for name, variable in fit.model.variables.items():
        xr.testing.assert_identical(loaded.value(name), fit.value(name))
        xr.testing.assert_equal(loaded.value(name), fit.value(variable))
    rates = fit.value(rate)
    if "hour" in rates.dims:
        rates = rates.isel(hour=xr.DataArray([0, 1, 2] * 7 + [3], dims="time"))
    assert abs(rates - fit.intensity).max() < 1e-12
    # The model is stated again on the loaded counts, as another program would.
    again, same_rate, same_part = stated(kind, loaded.data)
    if kind != "two sets":
        xr.testing.assert_allclose(loaded.value(same_rate), fit.value(rate), rtol=1e-12)
        xr.testing.assert_allclose(loaded.value(same_part), fit.value(part), rtol=1e-12)
        xr.testing.assert_allclose(loaded.value(part), fit.value(part), rtol=1e-12)
    assert again.objective(loaded) == pytest.approx(fit.certificate.upper, rel=1e-12)


@pytest.mark.slow_after(1)
def test_forecasts_intervals_and_checks(case):
    _, fit, loaded, _, _ = case
    data, expected = fit.data, fit.intensity * fit.data.exposure
    hours = np.r_[[8] * 12, 0, 0, 0, [8] * 6, 24]  # Friday is the Fourth of July
    events = float(np.sum(fit.intensity.values * hours))
    for each in fit, loaded:
        assert each.forecast(*WINDOW).sum() == pytest.approx(events)
        assert each.forecast(*WINDOW, every="1D").sum() == pytest.approx(events)
        assert abs(len(each.simulate(*WINDOW, seed=0)) - events) < 4 * events**0.5
        total = each.prediction_interval(*WINDOW, by=())
        assert total["lower"] < total["estimate"] == pytest.approx(events)
        assert events < total["upper"] < 1.2 * events
        cells = each.rate_interval()
        assert ((cells["lower"] <= fit.intensity) & (fit.intensity < cells["upper"] + 1e-12)).all()
        assert np.isfinite(cells["upper"]).all()
        np.testing.assert_allclose(
            each.residuals(by="zone")["expected"], expected.sum(["type", "time"])
        )
        assert each.calibration()["expected"].sum() == pytest.approx(float(expected.sum()))
        assert each.dispersion().ratio == pytest.approx(1, abs=0.3)
    assert loaded.score(data) == fit.score(data)
    grid = lsp.Zones.grid(data.zones.frame, 2, 2)
    assert loaded.rezone(grid).sum() == pytest.approx(float(fit.intensity.sum()))


@pytest.mark.slow
def test_pictures_and_exports(case, tmp_path):
    _, fit, loaded, _, _ = case
    rates, hours = fit.intensity, fit.data.exposure
    means = (rates * hours).sum("time") / hours.sum("time")
    for each in fit, loaded:
        np.testing.assert_allclose(each.plot.map().collections[0].get_array(), means.sum("type"))
    drawn = [loaded.plot.profile(), loaded.plot.week(), loaded.plot.uncertainty()]
    drawn += [loaded.plot.calibration(), loaded.plot.residuals(by="hour"), *loaded.plot.panels()]
    assert all(ax.has_data() for ax in [*drawn, loaded.plot.convergence()])
    plt.close("all")
    assert "Downtown" in loaded.plot.interactive().get_root().render()
    loaded.export(tmp_path / "a.csv")
    loaded.export(tmp_path / "a.gpkg")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a.csv")["intensity"], rates.values.ravel())
    np.testing.assert_allclose(
        gpd.read_file(tmp_path / "a.gpkg")["intensity"], means.values.ravel()
    )


def test_what_needs_a_covariate_model_gives_the_true_reason(case):
    kind, fit, loaded, _, _ = case
    if kind == "by zone":
        assert np.isfinite(loaded.coefficient_interval()["standard_error"]).all()
        return
    mixed = kind in ("remainder", "log covariates", "two sets")
    reason = "other variables or under exp" if mixed else "has no coefficients"
    for each in fit, loaded:
        with pytest.raises(lsp.InputError, match=reason):
            each.predict({"one": [1.0], "area": [1.0]})
        with pytest.raises(lsp.InputError, match=reason):
            each.coefficient_interval()
        if each is fit and kind in ("log-linear", "flat", "log covariates"):
            # These all fit the total, so its relative error is one over the root of the events.
            total = fit.rate_interval(by=(), weights=fit.data.exposure, method="model")
            error = np.log(total["upper"] / total["estimate"]) / 1.645
            assert error == pytest.approx(fit.data.arrivals.sum().item() ** -0.5, rel=0.3)
            continue
        with pytest.raises(lsp.InputError, match=reason):
            each.rate_interval(method="model")


LABELS = {
    "text": ["", "a/b", "São\nJoão"],
    "tuples": [(1, "a"), (1, "b"), (2, "a")],
    "dates": [date(2024, 1, 1), date(2024, 1, 2), date(2025, 1, 1)],
    "times": list(pd.date_range("2024-01-01", periods=3)),
    "zoned times": list(pd.date_range("2024-01-01", periods=3, tz="America/New_York")),
    "lengths": list(pd.to_timedelta([1, 2, 3], "h")),
    "periods": list(pd.period_range("2024-01", periods=3, freq="M")),
    "intervals": list(pd.interval_range(0, 3)),
    "decimals": [Decimal("0.1"), Decimal("0.2"), Decimal(3)],
    "truths": [True, False, True],
    "mixed": [1, "1", 2.5],
    "gaps": ["day", None, "night"],
    "numbers with gaps": [1.5, np.nan, 2.0],
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("dimension", ["time", "values", "a/b c"])
def test_variables_keep_odd_labels_and_names(labels, dimension, tmp_path):
    data = lsp.Counts.from_arrays([[[1, 5, 9, 3, 7, 11]]], 1, 1)
    series = pd.Series(labels * 2)
    by = {"time": series}
    if dimension != "time":
        by = xr.DataArray(series.to_numpy(), dims="time", name=dimension)

    def model(counts):
        effect = lsp.Variable(counts, by, name=" é/\n0")
        return lsp.Model(lsp.poisson(lsp.exp(effect), counts), {"cap": effect <= 9}), effect

    (fit := model(data)[0].solve(tol=1e-12)).save(tmp_path / "a.nc")
    loaded = lsp.load(tmp_path / "a.nc")
    xr.testing.assert_identical(loaded.value(" é/\n0"), fit.value(" é/\n0"))
    xr.testing.assert_identical(loaded.duals["cap"], fit.duals["cap"])
    # A group's rate is the mean of its counts. Outside all groups, it is exp(0).
    means = pd.Series([1, 5, 9, 3, 7, 11]).groupby(series, sort=False).transform("mean").fillna(1)
    rates = loaded.value(lsp.exp(model(loaded.data)[1]))
    found = dict(zip(rates.indexes[dimension], rates.values, strict=True))
    assert [found.get(label, 1) for label in series] == pytest.approx(list(means), rel=1e-4)
    np.testing.assert_allclose(loaded.intensity[0, 0], means, rtol=1e-4)


def test_a_value_cannot_change_the_fit(case):
    _, fit, loaded, _, _ = case
    for each in fit, loaded:
        for name in fit.model.variables:
            before = each.value(name).values.copy()
            each.value(name).values[...] = np.nan
            np.testing.assert_array_equal(each.value(name), before)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["time", {"time": [0, 0, 0, 0, 0, 1, 1]}], ids=["slot", "weekend"])
def test_an_effect_reaches_a_slot_that_was_never_observed_only_through_its_group(by, tmp_path):
    city = lsp.datasets.city(weeks=1)
    zones, days = lsp.Zones.grid(city.districts, 1, 1), lsp.Calendar.weekly("1D")
    events = city.events[city.events["time"] < "2024-01-07"]
    data = lsp.count(events, zones, days, observed=("2024-01-01", "2024-01-07"))
    lsp.Model(lsp.poisson(lsp.exp(lsp.Variable(data, by)), data)).solve().save(tmp_path / "a.nc")
    fit = lsp.load(tmp_path / "a.nc")
    assert fit.identified[0, 0].values.tolist() == [True] * 6 + [by != "time"]
    with pytest.warns(lsp.LaspatedWarning, match="arbitrary" if by == "time" else "borrowed"):
        assert np.isfinite(fit.forecast(*WINDOW)).all()
    assert np.isinf(fit.rate_interval(by="time")["upper"]).values.tolist() == [0] * 6 + [1]
