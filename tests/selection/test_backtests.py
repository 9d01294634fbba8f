"""Backtests against literal loops, and the warning of drift."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from inference import towns
from inference.weeks import START, counts_of, weeks

import laspated_cvx as lsp
from laspated_cvx._selection.steadiness import warn_of_drift

TABLE = weeks(80, 0, events=np.linspace(300, 500, 80))
DAYS = TABLE.transpose(0, 2, 1).reshape(-1, 9)
DATA = counts_of(TABLE)


def day(number):
    return START + pd.Timedelta(days=number)


def run(data=DATA, method=towns.plain_fit, **options):
    return lsp.backtest(data, method, **({"horizon": "4 weeks", "origins": 3} | options))


def test_the_table_is_that_of_a_literal_loop():
    found, origins = run(level=0.8), [68, 72, 76]
    assert list(found.city.loc["fit"].index.unique("origin")) == [day(7 * k) for k in origins]
    actual = np.array([TABLE[k : k + 4].sum((0, 2)) for k in origins])
    mean = [4 * TABLE[:k].sum(2).mean(0) for k in origins]
    by_hand = {
        "fit": mean,
        "same weeks last year": [TABLE[k - 52 : k - 48].sum((0, 2)) for k in origins],
        "mean of the past": mean,
        "latest weeks": [TABLE[k - 4 : k].sum((0, 2)) for k in origins],
    }
    assert list(found.table.index) == list(by_hand)
    for name, estimate in by_hand.items():
        row, miss = found.table.loc[name], 100 * (estimate - actual) / actual.sum()
        assert row["zone_error"] == pytest.approx(abs(miss).sum(), rel=1e-4)
        assert row["city_error"] == pytest.approx(abs(miss.sum(1)).sum(), rel=1e-4)
        assert row["bias"] == pytest.approx(miss.sum(), rel=1e-4)
    score = held = 0
    for k, counts in zip(origins, actual, strict=True):
        fit = towns.plain_fit(counts_of(TABLE[:k]))
        limits = fit.prediction_interval(day(7 * k), day(7 * k + 28), by="zone", level=0.8)
        for low, high, count in zip(
            *limits[["lower", "upper"]].to_array().values, counts, strict=True
        ):
            score += high - low + 10 * max(low - count, count - high, 0)
            held += low <= count <= high
    assert found.table.loc["fit", "zone_score"] == pytest.approx(100 * score / actual.sum())
    assert found.table.loc["fit", "zone_coverage"] == pytest.approx(100 * held / 27)
    assert found.zones.loc["fit", "actual"].tolist() == actual.ravel().tolist()
    assert "3 origins, with 80% intervals" in repr(found)


@pytest.mark.parametrize(
    "method",
    [towns.plain_fit, pytest.param(None, marks=pytest.mark.slow)],
    ids=["plain", "default"],
)
def test_no_later_count_reaches_a_forecast(method):
    changed = TABLE.copy()
    changed[70, :, 3:], changed[71:] = 999, 3 * TABLE[71:, ::-1]
    # A Thursday, so that a week is cut.
    options = {"origins": [day(7 * 70 + 3)], "horizon": "4 weeks", "every": "7D"}
    ours, theirs = (run(each, method, **options) for each in (DATA, counts_of(changed)))
    for rows in "city", "zones":
        one, other = (getattr(each, rows) for each in (ours, theirs))
        pd.testing.assert_frame_equal(one.drop(columns="actual"), other.drop(columns="actual"))
        assert (one["actual"] != other["actual"]).any()


def test_last_year_lies_in_the_past_however_long_the_horizon():
    table = weeks(170, 0)
    found = run(counts_of(table), horizon="60 weeks", origins=1)
    assert found.city.loc["same weeks last year", "estimate"].item() == pytest.approx(
        table[6:66].sum()
    )
    assert "same weeks last year" not in run(origins=8).table.index


def test_the_method_gets_the_counts_as_they_stood(tmp_path):
    seen = []
    run(method=lambda past: seen.append(past) or towns.plain_fit(past), origins="2018-03-01")
    seen[0].save(tmp_path / "past.nc")
    for past in seen[0], lsp.load(tmp_path / "past.nc"):
        assert past.arrivals.sum(["type", "time"]).values.tolist() == DAYS[:59].sum(0).tolist()
        assert past.observations.values[0, 0].tolist() == [9, 9, 9, 8, 8, 8, 8]
        assert past.select_periods(-1).arrivals.sum() == DAYS[56:59].sum()


def test_months_are_those_of_the_calendar():
    city = run(horizon="2 months", origins=2, every="1 month").city.loc["fit"]
    months = pd.Series(DAYS.sum(1), pd.date_range(START, periods=len(DAYS))).resample("MS").sum()
    assert list(city.index.get_level_values("start")) == list(months.index[-5:-1])
    assert city["actual"].tolist() == months.iloc[-5:-1].tolist()


def test_time_that_was_not_observed_is_not_forecast():
    steady = np.full((30, 9, 7), 10)
    observed = [(day(0), day(7 * 18)), (day(7 * 22), day(7 * 24)), (day(7 * 25), day(7 * 30))]
    with pytest.warns(lsp.LaspatedWarning, match="1 of 3 stretches were never observed"):
        found = run(counts_of(steady, observed=observed))
    assert found.city.loc["fit", "actual"].tolist() == [3 * 630, 4 * 630]
    assert found.table["zone_error"].max() < 1e-3


def test_plain_numbers_as_time():
    rows = pd.DataFrame({"time": np.arange(0.05, 40, 0.1), "zone_label": 0})
    data = lsp.count(rows, towns.ZONES, lsp.Calendar.periodic(4, 1), observed=(0, 40))
    found = run(data, horizon=8, origins=2, every=2)
    assert found.city["actual"].tolist() == [20] * 24
    assert found.city["estimate"].to_numpy() == pytest.approx(20, rel=1e-3)
    plt.close(found.plot().figure)


def test_the_picture_shows_the_actual_counts_at_their_dates():
    found = run()
    for zone, actual in (None, TABLE.sum(1)), (4, TABLE[:, 4]):
        ax = found.plot(zone=zone)
        assert list(ax.lines[0].get_ydata()) == list(actual[68:].reshape(3, -1).sum(1))
        assert list(ax.lines[0].get_xdata()) == [day(7 * k) for k in (70, 74, 78)]
        plt.close(ax.figure)
    with pytest.raises(lsp.InputError, match="no zone 'x'"):
        found.plot(zone="x")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": towns.totals(towns.rates(500), 0)}, "needs counts with periods"),
        ({"origins": 20}, "Choose fewer"),
        ({"origins": 10**12}, "Choose fewer"),
        ({"origins": 0}, "at least 1"),
        ({"origins": []}, "no date"),
        ({"origins": ["2030-01-01"]}, "the counts cover 2018-01-01 up to 2019-07-15"),
        ({"origins": ["soon"]}, "must be a date"),
        ({"origins": ["2019-01-01 12:00"]}, "one total for 2019-01-01 up to 2019-01-02"),
        ({"every": "6h"}, "cannot be cut"),
        ({"horizon": 12}, "such as '12 weeks'"),
        ({"horizon": "-1 week"}, "horizon must be"),
        ({"level": 90}, "level"),
        ({"method": "dated"}, "function from counts"),
        ({"method": lsp.regularized_model}, "Solve a model"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(lsp.InputError, match=words):
        run(**options)


def warns(data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_drift(data)
    return bool(caught)


@pytest.mark.parametrize(("size", "events"), [(8, 20), (26, 400), (150, 3), (150, 400)])
def test_steady_counts_give_no_warning(size, events):
    for seed in range(8):
        noise = {"city": 0.15, "day": 0.1, "twins": 0.2} if seed % 2 else {}
        assert not warns(counts_of(weeks(size, seed, events=events, **noise)))


def test_a_trend_a_step_and_a_season_give_a_warning():
    week = np.arange(156)
    for level in 1 - week / 400, 1 + 0.3 * (week > 110), 1 + 0.3 * np.sin(2 * np.pi * week / 52):
        assert warns(counts_of(weeks(156, 0, events=200 * level, city=0.05)))
    assert not warns(counts_of(weeks(156, 0, events=5000 * (1 + week / 2000))))


def test_a_zone_that_joins_late_is_no_drift():
    late = {4: (day(7 * 40), day(7 * 80))}
    assert not warns(counts_of(weeks(80, 0), observed_by_zone=late))


@pytest.mark.slow
def test_the_automatic_fit_warns_once_and_a_backtest_never():
    with pytest.warns(lsp.LaspatedWarning, match="dated=True") as caught:
        lsp.fit(DATA)
    assert len(caught) == 1
    assert run(method=lsp.fit, origins=1).table.loc["fit", "bias"] < -15


@pytest.mark.slow
def test_real_cities(real_data):
    def counts(name, box, window):
        path = real_data / name
        with warnings.catch_warnings(action="ignore"):
            events = lsp.read_events(path, time="time", x="lon", y="lat", tz="America/New_York")
            zones = lsp.Zones.grid(shapely.box(*box), 8, 8, crs=4326)
            return lsp.count(events, zones, lsp.Calendar.weekly("1D"), observed=window)

    box = (-82.4405, 29.5905, -82.2485, 29.7345)
    assert not warns(counts("gainesville/calls.csv.gz", box, ("2011-10-03", "2013-09-30")))
    box = (-74.0505, 40.5605, -73.7145, 40.9125)
    shootings = counts("new-york/shootings.csv.gz", box, ("2009-01-05", "2019-12-30"))
    assert warns(shootings.select_periods(shootings.periods < "2019-01-01"))
    origins = pd.date_range("2015-01-05", periods=10, freq="182D")
    table = run(shootings, horizon="12 weeks", origins=origins, every="28D").table
    # Worked out by other code, from the events.
    assert table.loc["same weeks last year"].iloc[:2].round(1).tolist() == [17.7, 76.7]
