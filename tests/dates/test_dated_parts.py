"""One city with a known season, holidays, weather, an intervention and drift."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from years import DAYS, ahead, counts_of, dated_fit, dates, drawn, season, switch

import laspated_cvx as lsp

pytestmark = pytest.mark.slow
PAST, ALL = 1092, 1456
CALENDAR = DAYS.with_special(lsp.Calendar.holidays("US"))
HEAT = pd.Series(np.random.default_rng(1).uniform(0, 30, ALL), dates(ALL))
# A name that the model also has for one of its own variables.
COVARIATES = {"heat": HEAT, "total": switch(ALL, 600, [1], 4)}
DRIFT = np.outer([-0.2, 0, 0.5, 0], np.minimum(np.arange(ALL) / PAST, 1))
DAY = dates(ALL).strftime("%m-%d")
MEAN = (
    np.outer([1, 0.3], [12, 8, 8, 3])[..., None]
    * season(ALL, 0.3)
    * np.where(DAY == "07-04", 2, np.where(DAY == "12-25", 0.5, 1))
    * np.exp(0.002 * (HEAT.values - 15) ** 2 + DRIFT)
    * 0.7 ** COVARIATES["total"].values.T
)
TABLE, MONTH = drawn(MEAN), ahead(PAST, 28)


@pytest.fixture(scope="module")
def fit():
    return dated_fit(counts_of(TABLE, CALENDAR, last=PAST), covariates=COVARIATES)


def holds(effect, truth):
    return (effect["lower"] <= truth) & (truth <= effect["upper"])


def test_the_season_is_found(fit):
    found = fit.effect("season")
    truth = np.exp(0.3 * np.cos(2 * np.pi * (found["dayofyear"] - 200) / 365.25))
    np.testing.assert_allclose(found["estimate"], truth, rtol=0.05)
    assert holds(found, truth).mean() > 0.8


def test_each_holiday_is_against_an_ordinary_day(fit):
    found = fit.effect("holidays")
    assert found["upper"].sel(holiday="Christmas Day") < 1
    for name, truth in {"Independence Day": 2, "Labor Day": 1}.items():
        own = found.sel(holiday=name)
        assert holds(own, truth)
        assert own["upper"] < 2 * own["lower"]


def test_a_covariate_has_a_curve_against_its_median(fit):
    found, median = fit.effect("heat"), HEAT[:PAST].median()
    truth = np.exp(0.002 * ((found["value"] - 15) ** 2 - (median - 15) ** 2))
    np.testing.assert_allclose(found["estimate"], truth, rtol=0.05)
    assert found.sel(value=median).to_array().values.tolist() == [1, 1, 1]


def test_an_intervention_is_not_taken_for_drift(fit):
    found = fit.effect("total").sel(value=1)
    assert holds(found, 0.7)
    assert found["upper"] < 0.85
    drift = fit.effect("zone drift")
    change = np.log(drift["estimate"].isel(date=-1) / drift["estimate"].isel(date=0))
    np.testing.assert_allclose(change - change[3], DRIFT[:, -1], atol=0.15)
    assert (drift["lower"].sel(zone="z2")[-1] > 1) & (drift["upper"].sel(zone="z2")[0] < 1)


def test_the_intensity_is_the_mean_of_the_fitted_window(fit):
    past = fit.forecast(*ahead(0, PAST)).sum("time")
    np.testing.assert_allclose(past, (fit.intensity * fit.data.exposure).sum("time"))
    np.testing.assert_allclose(past.sum("zone"), TABLE[..., :PAST].sum((1, 2)), rtol=1e-6)


def test_next_year_is_forecast_and_covered(fit):
    found = fit.prediction_interval(*ahead(PAST, 364), every="28D", by=("type", "zone"))
    truth, actual = (each[..., PAST:].reshape(2, 4, 13, 28).sum(-1) for each in (MEAN, TABLE))
    assert abs(found["estimate"] - truth).sum() < 0.07 * truth.sum()
    assert holds(found, actual).mean() > 0.85
    forecast = fit.forecast(*ahead(PAST, 364), every="28D")
    np.testing.assert_allclose(found["estimate"], forecast)


def test_other_covariates_change_a_forecast_by_their_effect(fit):
    days, curve = dates(ALL)[PAST : PAST + 28], fit.effect("heat")["estimate"]
    cool, hot = (
        fit.forecast(*MONTH, covariates=pd.DataFrame({"heat": each}, days)).sum()
        for each in curve["value"].values[[20, -1]]
    )
    assert hot / cool == pytest.approx(curve[-1].item() / curve[20].item())
    undone = fit.forecast(*MONTH, covariates={"total": 0 * COVARIATES["total"][PAST:]})
    ratio = fit.forecast(*MONTH).sum(["type", "time"]) / undone.sum(["type", "time"])
    np.testing.assert_allclose(ratio, [1, fit.effect("total")["estimate"][1], 1, 1])


def test_a_date_without_a_value_takes_the_usual_one(fit):
    window = ahead(ALL, 28)
    with pytest.warns(lsp.LaspatedWarning) as told:
        guessed = fit.forecast(*window).sum()
    assert ["usual value" in str(told[0].message), "last value" in str(told[1].message)] == [1, 1]
    heat = np.linspace(HEAT[:PAST].min(), HEAT[:PAST].max(), 28)
    given = {"heat": pd.Series(heat, dates(ALL + 28)[ALL:]), "total": switch(ALL + 28, 0, [1], 4)}
    np.testing.assert_allclose(guessed, fit.forecast(*window, covariates=given).sum(), rtol=0.04)


@pytest.mark.parametrize("by", [(), "zone"])
def test_replicates_vary_as_the_intervals_say(fit, by):
    window = ahead(PAST + 300, 14)
    futures = fit.simulate(*window, replicates=400, seed=0)
    totals = futures.groupby(["replicate", "zone_label"], observed=False).size().unstack().values
    totals = totals if by else totals.sum(1)
    found = fit.prediction_interval(*window, by=by)
    np.testing.assert_allclose(totals.mean(0), found["estimate"], rtol=0.03)
    inside = (found["lower"].values <= totals) & (totals <= found["upper"].values)
    assert 0.87 < inside.mean() < 0.94


def test_later_counts_are_compared_with_their_own_dates(fit):
    later = counts_of(TABLE, CALENDAR, first=PAST, last=PAST + 56)
    expected = fit.forecast(*ahead(PAST, 56))
    np.testing.assert_allclose(fit.residuals(later)["expected"], expected)
    seen = later.arrivals.values
    deviance = 2 * (seen * np.log(np.maximum(seen, 1) / expected) - seen + expected)
    assert fit.score(later) == pytest.approx(deviance.mean().item())
    assert fit.residuals(later.by_date())["residual"].std() == pytest.approx(1, abs=0.1)


def test_hot_spots_are_those_of_the_present(fit):
    assert TABLE[..., :PAST].sum((0, 2)).argmax() == 0
    spots, now = fit.hot_spots(0.25), MEAN[..., PAST].sum(0)
    assert spots.table.index.tolist() == ["z2"]
    assert holds(spots.total, now[2] / now.sum())
    assert spots.total["upper"] - spots.total["lower"] < 0.1


def test_the_parts_are_drawn_with_bands(fit):
    names = ["level", "season", "holidays", "zone drift", "heat", "type"]
    panels = dict(zip(names, fit.plot.components(names), strict=True))
    for name in ("level", "season", "heat"):
        effect, ax = fit.effect(name), panels[name]
        np.testing.assert_array_equal(ax.lines[0].get_xdata(), effect[next(iter(effect.dims))])
        band = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert (band.min(), band.max()) == (effect["lower"].min(), effect["upper"].max())
    assert "Labor Day" in [each.get_text() for each in panels["holidays"].get_xticklabels()]
    assert np.ptp(np.log10(panels["type"].get_ylim())) < 4
    plt.close("all")


def test_a_saved_fit_gives_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    again = lsp.load(tmp_path / "fit.nc")
    for use in (
        lambda each: each.forecast(*MONTH, every="1D"),
        lambda each: each.prediction_interval(*MONTH, by="zone"),
        lambda each: each.dated["shares"].value("zone level"),
        *(lambda each, name=name: each.effect(name) for name in ("holidays", "zone drift", "heat")),
    ):
        xr.testing.assert_identical(use(again), use(fit))
    pd.testing.assert_frame_equal(*(e.simulate(*MONTH, replicates=3, seed=1) for e in (fit, again)))
    assert again.dated["totals"].certificate.lower == fit.dated["totals"].certificate.lower


def test_bad_requests_are_named(fit):
    with pytest.raises(lsp.InputError, match="no covariate 'rain'"):
        fit.forecast(*MONTH, covariates={"rain": HEAT})
    with pytest.raises(lsp.InputError, match="was 0 or 1"):
        fit.forecast(*MONTH, covariates={"total": HEAT})
    with pytest.warns(lsp.LaspatedWarning, match="outside its fitted range"):
        fit.forecast(*MONTH, covariates={"heat": HEAT + 20})
    with pytest.raises(lsp.LaspatedError, match="years beyond the fitted window"):
        fit.forecast("2100-01-01", "2100-02-01")
