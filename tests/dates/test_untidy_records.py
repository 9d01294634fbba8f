"""Covariates that go with the calendar, gaps in a record, and shares that move far."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from years import ahead, counts_of, dated_fit, dates, drawn, rows_of

import laspated_cvx as lsp

pytestmark = pytest.mark.slow
PAST, ALL = 364, 420
SATURDAY = dates(ALL).day_of_week == 5
MATCH = SATURDAY & (np.arange(ALL) // 7 % 2 == 0)


@pytest.mark.parametrize("where", [[1, 1, 1], [1, 0, 0]])
def test_matches_on_saturdays_are_judged_against_other_saturdays(where, tmp_path):
    on = xr.DataArray(np.outer(where, MATCH), {"zone": ["z0", "z1", "z2"], "date": dates(ALL)})
    mean = 40 * 2.0**on.values
    fit = dated_fit(counts_of(drawn(mean), last=PAST), covariates={"match": on})
    found = fit.effect("match").sel(value=1)
    assert found["lower"] < 2 < found["upper"] < 2.3
    fit.save(tmp_path / "fit.nc")
    days = lsp.load(tmp_path / "fit.nc").forecast(*ahead(PAST, 28), every="1D").sum("type")
    np.testing.assert_allclose(days, mean[:, PAST : PAST + 28], rtol=0.1)
    with pytest.warns(lsp.LaspatedWarning, match="usual value"):
        guessed = fit.forecast(*ahead(ALL, 7), every="1D").sum("type").sel(zone="z0")
    np.testing.assert_allclose(guessed, [40, 40, 40, 40, 40, 60, 40], rtol=0.12)


def test_a_covariate_that_repeats_the_calendar_gets_a_warning():
    data = counts_of(drawn(40 * 2.0 ** SATURDAY[:84]))
    with pytest.warns(lsp.LaspatedWarning, match="'saturday' repeats the calendar"):
        fit = dated_fit(data, covariates=pd.DataFrame({"saturday": SATURDAY}, dates(ALL)))
    week = fit.forecast(*ahead(84, 7), every="1D").sum(["type", "zone"])
    np.testing.assert_allclose(week, [40, 40, 40, 40, 40, 80, 40], rtol=0.15)
    assert "zone_weight" not in repr(fit) and fit.choices["zone_weight"] == 0


def test_a_month_of_lost_records_does_not_spoil_later_intervals():
    table = drawn(np.full(PAST, 40))
    table[250:281] = 0
    with pytest.warns(lsp.LaspatedWarning, match="No event was counted"):
        data = counts_of(table)
    found = dated_fit(data).prediction_interval(*ahead(PAST, 84), by=())
    assert 0.85 * 3360 < found["lower"] < 3360 < found["upper"] < 1.15 * 3360


def test_a_renamed_type_leaves_the_total_as_sure_as_it_was():
    later = np.arange(PAST) >= 250
    table = drawn(np.array([40 * ~later, 40 * later, np.full(PAST, 10)])[:, None])
    fit, window = dated_fit(counts_of(table)), ahead(PAST, 84)
    found = fit.prediction_interval(*window, by=())
    assert 0.85 * 4200 < found["lower"] < 4200 < found["upper"] < 1.15 * 4200
    totals = fit.simulate(*window, replicates=30, seed=0)["replicate"].value_counts()
    assert totals.between(0.8 * 4200, 1.2 * 4200).all()


def test_the_limits_of_hot_spots_hold_the_shares_that_the_record_ends_with():
    held = []
    for seed in range(8):
        steps = np.random.default_rng(seed).normal(0, 0.012, (12, PAST))
        mean = np.geomspace(12, 2, 12)[:, None] * np.exp(steps.cumsum(1))
        spots = dated_fit(counts_of(drawn(mean, seed))).hot_spots(0.5)
        truth = pd.Series(mean[:, -1] / mean[:, -1].sum(), [f"z{k}" for k in range(12)])
        table = spots.table
        held += truth[table.index].between(table["lower"], table["upper"]).tolist()
        assert (table["upper"] < 1.7 * table["lower"]).all()
    assert np.mean(held) >= 0.8


def test_a_year_with_lost_places_is_not_reported_as_a_quiet_one(tmp_path):
    rows = rows_of(table := np.full(731, 10))
    rows.loc[:364:2, "zone_label"] = None
    data = counts_of(table, rows=rows)
    lsp.regularized_model(data).solve().report(tmp_path / "page.html", backtest=0)
    assert "than\nthe 3,650 of the twelve months" in (tmp_path / "page.html").read_text("utf-8")


def test_a_zone_that_opens_late_is_not_inflated():
    table = drawn(np.outer([12, 6, 4], np.ones(800)))
    table[0, :680] = 0
    fit = dated_fit(counts_of(table))
    np.testing.assert_allclose(fit.intensity.mean(["type", "time"]) * 24, table.mean(1), rtol=0.05)
    found = fit.prediction_interval(*ahead(800, 28), by="zone") / 28
    assert ((found["lower"] < [12, 6, 4]) & (found["upper"] > [12, 6, 4])).all()
    assert float(found["estimate"].sum()) == pytest.approx(22, rel=0.1)
