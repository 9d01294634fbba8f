"""A ratio of dispersion that rests on little must not narrow an interval."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from inference import towns
from scipy import stats

import laspated_cvx as lsp

ONE_ZONE = lsp.Zones.grid(shapely.box(0, 0, 1, 1), 1, 1)


def yearly_fit(totals):
    rng = np.random.default_rng(0)
    starts = pd.to_datetime([f"{2021 + k}-01-01" for k in range(len(totals))]).repeat(totals)
    times = starts + pd.to_timedelta(rng.integers(365 * 24, size=len(starts)), "h")
    events = gpd.GeoDataFrame({"time": times}, geometry=[shapely.Point(0.5, 0.5)] * len(times))
    months = lsp.Calendar.periodic("1 year", "1 month")
    observed = ("2021-01-01", f"{2021 + len(totals)}-01-01")
    return towns.plain_fit(lsp.count(events, ONE_ZONE, months, observed=observed))


@pytest.mark.parametrize("totals", [(6500, 6501), (6500, 6500)])
def test_two_years_that_agree_by_chance(totals):
    fit = yearly_fit(totals)
    with pytest.warns(lsp.LaspatedWarning, match="rests on 1 degree of freedom"):
        test = fit.dispersion(by=())
    assert test.ratio < 0.001
    assert test.degrees_of_freedom == pytest.approx(1, rel=0.01)
    assert "1 degree of freedom" in repr(test)
    poisson = 2 * stats.norm.ppf(0.95) * np.sqrt(sum(totals))
    for given in test, test.ratio, 0.00004:
        rate = fit.rate_interval(by=(), weights=fit.data.exposure, dispersion=given)
        assert rate["upper"] - rate["lower"] == pytest.approx(poisson, rel=0.01)
        new = fit.prediction_interval(exposure=fit.data.exposure, by=(), dispersion=given)
        assert new["upper"] - new["lower"] == pytest.approx(np.sqrt(2) * poisson, rel=0.01)
    assert fit.dispersion(by="time").degrees_of_freedom == pytest.approx(12, rel=0.01)


def test_degrees_of_freedom_are_those_of_the_table():
    data = towns.counted(towns.events(towns.rates(50_000), 0))
    fit = towns.plain_fit(data)
    assert fit.dispersion(by=()).degrees_of_freedom == pytest.approx(towns.WEEKS - 1, rel=0.01)
    # Zones weigh in by their events, which gives Satterthwaite's degrees.
    events = data.arrivals.sum(["type", "time"]).values
    degrees = (towns.WEEKS - 1) * events.sum() ** 2 / (events**2).sum()
    assert fit.dispersion(by="zone").degrees_of_freedom == pytest.approx(degrees, rel=0.01)
    assert "freedom" not in repr(fit.dispersion(by="zone"))
    assert lsp.spatial_randomness(data, draws=9).degrees_of_freedom == 35
    table = towns.plain_fit(lsp.Counts.from_arrays([[[500, 520], [300, 310], [90, 99]]], 1, 1))
    with pytest.warns(lsp.LaspatedWarning, match="2 degrees of freedom"):
        table.dispersion(alike=[0, 0])


def test_coefficients_are_no_surer_than_poisson_counts_allow():
    data = towns.totals(towns.rates(5000), 0)
    fit = lsp.covariate_model(data, towns.COVARIATES, by="type").solve()
    assert fit.coefficient_interval(dispersion=0.00004).equals(fit.coefficient_interval())
