"""The resolution of stamps, and what it means for windows and warnings."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp

ZONES = lsp.Zones.grid(gpd.GeoSeries([shapely.box(-3, 53, -2, 54)], crs=4326), 1, 1)
MONTHS = lsp.Calendar.periodic("1 year", "1 month")
YEARS = lsp.Calendar.periodic("4 years", "1 year")
WEEKS = lsp.Calendar.periodic("28D", "7D")
DAYS, HOURS = lsp.Calendar.weekly("1D"), lsp.Calendar.weekly("1h")
COLUMNS = {"time": "time", "x": "lon", "y": "lat"}


def counted(times, calendar, tz=None, each=1, **options):
    """Count in memory and in chunks of a few stamps, which must agree."""
    frame = pd.DataFrame({"time": pd.Index(times).repeat(each), "lon": -2.5, "lat": 53.5})
    data = lsp.count(lsp.read_events(frame, **COLUMNS, tz=tz), ZONES, calendar, **options)
    rows = max(len(frame) // 4, 1)
    chunked = lsp.count_file(frame, ZONES, calendar, chunk_rows=rows, **COLUMNS, tz=tz, **options)
    assert chunked.report == data.report and chunked.to_frame().equals(data.to_frame())
    return data


def hours(data):
    return data.exposure.values[0, 0].tolist()


@pytest.mark.parametrize("day", ["", "-01"])
def test_three_monthly_rows(tmp_path, day):
    rows = f"2022-01{day},-2.4,53.7\n2022-02{day},-2.5,53.8\n2022-03{day},-2.6,53.6\n"
    (path := tmp_path / "months.csv").write_text("month,lon,lat\n" + rows)
    data = lsp.count(lsp.read_events(path, time="month", x="lon", y="lat"), ZONES, MONTHS)
    assert hours(data) == [744, 672, 744] + [0] * 9 and not data.report.notes


@pytest.mark.parametrize(
    "stamps",
    [
        ["2022-01-01", "2022-02-01", "2022-03-01"],
        ["2022-01-31", "2022-02-28", "2022-03-31"],
        ["2022-01-31 23:59:59", "2022-02-28 23:59:59", "2022-03-31 23:59:59"],
        ["2022-01-15 12:00", "2022-02-15 12:00", "2022-03-15 12:00"],
    ],
)
@pytest.mark.parametrize(("tz", "march"), [(None, 744), ("Europe/London", 743)])
def test_any_stamp_of_a_month_stands_for_it(stamps, tz, march):
    assert hours(counted(stamps, MONTHS, tz, each=100))[:4] == [744, 672, march, 0]


def test_the_file_of_one_month_is_a_whole_month():
    assert sum(hours(counted(["2022-02-01"], MONTHS, each=50))) == 672
    assert sum(hours(counted(["2022-02-01"], DAYS, each=50))) == 24
    assert sum(hours(counted(["2022-02-10"], MONTHS, each=50))) == 24


@pytest.mark.parametrize(
    ("first", "step", "calendar", "window"),
    [
        ("2016-01-01", "YS", YEARS, ("2016-01-01", "2022-01-01")),
        ("2016-12-31", "YE", YEARS, ("2016-01-01", "2022-01-01")),
        ("2021-01-01", "QS", lsp.Calendar.periodic("1 year", "3M"), ("2021-01-01", "2022-07-01")),
        ("2021-01-01", "MS", YEARS, ("2021-01-01", "2021-07-01")),
        ("2021-01-04", "7D", WEEKS, ("2021-01-04", "2021-02-15")),
        ("2021-01-10", "7D", WEEKS, ("2021-01-04", "2021-02-15")),
        ("2021-01-03", "7D", MONTHS, ("2021-01-03", "2021-02-14")),
        ("2021-01-04 12:00", "1D", DAYS, ("2021-01-04", "2021-01-10")),
    ],
)
def test_the_window_holds_all_that_the_stamps_stand_for(first, step, calendar, window):
    data = counted(pd.date_range(first, periods=6, freq=step), calendar, each=40)
    assert data.report.window == [tuple(map(pd.Timestamp, window))] and not data.report.notes


@pytest.mark.parametrize(
    ("first", "step", "calendar", "length"),
    [
        ("1990-01-01", "YS", MONTHS, "1 year"),
        ("2021-01-01", "MS", DAYS, "1 month"),
        ("2021-01-01", "ME", WEEKS, "1 month"),
        ("2021-01-04", "7D", DAYS, "1 week"),
        ("2021-01-04", "1D", HOURS, "1 day"),
        ("2021-01-04 12:00", "1D", HOURS, "1 day"),
        ("2021-01-04", "1D", lsp.Calendar.weekly("12h").merge(["am", "pm"] * 7), "1 day"),
        ("2021-03-01 00:00Z", "1D", HOURS, "1 day"),
        ("2021-01-04", "1h", lsp.Calendar.weekly("30min"), "1 hour"),
        ("2021-01-04 00:30", "3h", HOURS, "3 hours"),
    ],
)
def test_a_calendar_finer_than_the_stamps(first, step, calendar, length):
    with pytest.warns(lsp.LaspatedWarning, match=f"resolution of {length},"):
        data = counted(pd.date_range(first, periods=30, freq=step), calendar, "America/Denver", 30)
    assert len(data.report.notes) == 1


@pytest.mark.parametrize(
    ("step", "calendar"),
    [
        ("1h", HOURS),
        ("30min", lsp.Calendar.weekly("30min")),
        ("1D", HOURS.merge(np.arange(168) // 24)),
    ],
)
def test_a_calendar_as_fine_as_the_stamps(step, calendar):
    times = pd.date_range("2021-10-30", periods=500, freq=step, tz="America/Denver")
    assert not counted(times, calendar, "America/Denver").report.notes


@pytest.mark.parametrize("tz", ["America/New_York", "America/Sao_Paulo", "Europe/Berlin"])
@pytest.mark.parametrize("clock", ["00:00", "12:00", None])
def test_dates_give_no_outage_when_clocks_change(tz, clock):
    times = pd.date_range(f"2016-01-04 {clock or ''}", periods=364)
    if clock is None:  # dates but for one row
        times = times.insert(0, pd.Timestamp("2016-05-05 05:05"))
    assert not counted(times, DAYS, tz, each=40).report.notes


@pytest.mark.parametrize(("months", "length"), [(1, "1 day"), (2, "1 month")])
def test_few_stamps_that_many_rows_share(months, length):
    with pytest.warns(lsp.LaspatedWarning, match=f"resolution of {length},"):
        counted(pd.date_range("2022-01-01", periods=months, freq="MS"), HOURS, each=100)


def test_a_missing_month_is_named_whole():
    months = pd.date_range("2020-01-01", periods=24, freq="MS").delete(14)
    with pytest.warns(lsp.LaspatedWarning, match="from 2021-03-01 up to 2021-04-01"):
        counted(months, MONTHS, each=100)


@pytest.mark.parametrize(
    ("size", "stray"),
    [(14, "1900-01-01"), (14, "2099-12-31"), (14, "2012-06-01"), (2, "1970-01-01")],
)
def test_one_stray_date_among_few(size, stray):
    times = pd.date_range("2021-06-01 08:13", periods=size, freq="3001min")
    with pytest.warns(lsp.LaspatedWarning, match="No event was counted from.*one wrong date"):
        counted(times.insert(1, pd.Timestamp(stray)), DAYS)


def test_few_random_events_give_no_warning():
    rng = np.random.default_rng(0)
    for size in [*range(1, 16)] * 2:
        seconds = pd.to_timedelta(rng.integers(0, 3 * 365 * 86400, size), "s")
        times = pd.Timestamp("2019-01-01") + seconds
        assert not counted(times.floor("D") if size % 2 else times, DAYS).report.notes


@pytest.mark.parametrize(
    ("stamps", "time_format", "days"),
    [
        (["2022-03"], None, 31),
        (["Feb 2022", "Mar 2022"], None, 59),
        (["Feb-22"], "%b-%y", 28),
        (["2022-Q2"], None, 91),
        (["2020", "2021"], "%Y", 731),
        (["2022-01"], None, 31),
    ],
)
def test_one_stamp_without_a_day_is_enough(stamps, time_format, days):
    frame = pd.DataFrame({"time": stamps, "lon": -2.5, "lat": 53.5})
    options = COLUMNS | {"time_format": time_format}
    events = lsp.read_events(frame, **options)
    assert sum(hours(lsp.count(events, ZONES, YEARS))) == 24 * days
    assert sum(hours(lsp.count_file(frame, ZONES, YEARS, chunk_rows=1, **options))) == 24 * days
    with pytest.warns(lsp.LaspatedWarning, match="have a resolution of"):
        lsp.count(events[events["type"] == "all"], ZONES, DAYS)


def test_times_that_were_changed_after_reading_are_taken_as_they_are():
    events = lsp.read_events(
        pd.DataFrame({"time": ["2022-03"], "lon": -2.5, "lat": 53.5}), **COLUMNS
    )
    events["time"] += pd.Timedelta(days=9)
    assert sum(hours(lsp.count(events, ZONES, MONTHS))) == 24


def test_totals_show_their_resolution_as_their_events_would():
    frame = pd.DataFrame({"time": ["2022-01-01", "2022-02-01"], "lon": -2.5, "lat": 53.5, "n": 400})
    data = lsp.count_file(frame, ZONES, YEARS, count="n", **COLUMNS)
    assert sum(hours(data)) == 744 + 672


@pytest.mark.parametrize(
    ("stamps", "calendar", "days"),
    [
        (["2024-01-01 08:00"], MONTHS, 1),
        (["2024-01-31 08:12"], MONTHS, 1),
        (["2024-01-01 08:00", "2024-01-08 08:00"], WEEKS, 8),
        (["2024-01-15 08:30", "2024-02-15 08:30", "2024-03-15 08:30"], HOURS, 61),
    ],
)
def test_a_few_events_with_real_clocks_stand_for_no_month(stamps, calendar, days):
    assert sum(hours(counted(stamps, calendar))) == 24 * days


def test_windows_that_cut_what_a_stamp_stands_for():
    months = ["2022-01-01", "2022-02-01", "2022-03-01"]
    for window in ("2022-01-01", "2022-03-02"), ("2022-01-02", "2022-04-01"):
        with pytest.warns(lsp.LaspatedWarning, match="1 month, and its events count wholly or not"):
            counted(months, MONTHS, observed=window)
    for end in "2022-03-01", "2022-03-31 23:59", "2022-04-15":
        assert not counted(months, MONTHS, observed=("2022-01-01", end)).report.notes


def test_dates_written_as_midnight_in_utc():
    dates = pd.date_range("2022-01-03", periods=7, tz="UTC")
    with pytest.warns(lsp.LaspatedWarning, match="day before.*clock_tz='America/Denver'"):
        counted(dates, DAYS, "America/Denver")
    assert counted(dates, DAYS, "Europe/Paris").arrivals.values.ravel().tolist() == [1] * 7
