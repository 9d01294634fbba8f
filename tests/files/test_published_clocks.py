"""Bands of hours, quarters and other spellings of time in published tables."""

import pandas as pd
import pytest

import laspated_cvx as lsp


def times(**columns):
    frame = pd.DataFrame(columns).assign(lon=10.0, lat=50.0)
    events = lsp.read_events(frame, time=list(columns), x="lon", y="lat", tz="UTC")
    return events["time"].dt.strftime("%Y-%m-%d %H:%M").tolist()


@pytest.mark.parametrize(
    ("cells", "clocks"),
    [
        (["14:00-14:59", "09:00-09:59"], ["14:00", "09:00"]),
        (["14:00:00-14:59:00"], ["14:00"]),
        (["08:00-09:00", "09:00-10:00", "10:00-11:00"], ["08:00", "09:00", "10:00"]),
        (["0800-0900", "2300-2400"], ["08:00", "23:00"]),
        (["14-15", "9-10"], ["14:00", "09:00"]),
        (["14h-15h", "9h à 10h"], ["14:00", "09:00"]),
        (["2 PM to 3 PM", "00:00 – 02:59"], ["14:00", "00:00"]),
        (["14:05-03:00", "02:00-03:00"], ["17:05", "05:00"]),
        (["14:05-05:00", "14:07-06:00", "14:11-07:00"], ["19:05", "20:07", "21:11"]),
        (["08:00-05:00", "09:00-05:00", "10:00-04:00"], ["13:00", "14:00", "14:00"]),
        (["14.05", "9.30"], ["14:05", "09:30"]),
        (["930AM", "0205PM"], ["09:30", "14:05"]),
        (["14:05 Uhr", "9 Uhr"], ["14:05", "09:00"]),
    ],
)
def test_clocks(cells, clocks):
    assert times(date="2021-03-25", clock=cells) == [f"2021-03-25 {clock}" for clock in clocks]


@pytest.mark.parametrize("cells", [["14.25", "9.50"], ["14.10", "9.75"], ["14.05", "9.3"]])
def test_decimal_hours_are_not_taken_for_minutes(cells):
    with pytest.raises(lsp.InputError, match="mostly unreadable"):
        times(date="2021-03-25", clock=cells)


def test_a_band_in_one_cell_is_no_offset():
    with pytest.raises(lsp.InputError, match="mostly unreadable"):
        times(time=["2021-03-25 09:00-09:59"])


@pytest.mark.parametrize(
    "stamp",
    [
        "jeudi 25 mars 2021 à 14:05",
        "Do., 25.03.2021 um 14:05 Uhr",
        "quinta-feira, 25 de março de 2021 às 14:05",
        "March 25, 2021 at 2:05 PM",
        "/Date(1616681100000)/",
        "/Date(1616681100000+0100)/",
    ],
)
def test_one_cell(stamp):
    assert times(time=[stamp]) == ["2021-03-25 14:05"]


@pytest.mark.parametrize(
    "columns",
    [
        {"time": ["2021Q1", "2021-Q4"]},
        {"time": ["Q1 2021", "T4 2021"]},
        {"time": pd.PeriodIndex(["2021Q1", "2021Q4"], freq="Q")},
        {"year": 2021, "quarter": [1, 4]},
        {"quarter": ["Q1", "Q4"], "year": 2021},
    ],
)
def test_quarters(columns):
    assert times(**columns) == ["2021-01-01 00:00", "2021-10-01 00:00"]


@pytest.mark.parametrize("name", ["USTUNDE", "UWOCHENTAG", "DayOfWeek", "dia_semana"])
def test_an_hour_or_a_weekday_is_not_taken_for_the_day(name):
    with pytest.raises(lsp.InputError, match=f"'{name}' is no day of the month"):
        times(UJAHR=2021, UMONAT=3, **{name: [1, 7]})


def test_a_day_of_the_year_is_not_taken_for_the_month():
    with pytest.raises(lsp.InputError, match="mostly unreadable"):
        times(year=2021, doy=[1, 2])


@pytest.mark.parametrize(
    ("cells", "days"),
    [
        (["2021-W09", "2020W53", "2020-W01"], ["2021-03-01", "2020-12-28", "2019-12-30"]),
        (["2021-W09-3", "2021W097"], ["2021-03-03", "2021-03-07"]),
        (pd.period_range("2021-03-03", periods=2, freq="W"), ["2021-03-01", "2021-03-08"]),
        (["2021-02-28/2021-03-06"], ["2021-02-28"]),
    ],
)
def test_weeks(cells, days):
    assert times(time=cells) == [f"{day} 00:00" for day in days]


@pytest.mark.parametrize("cell", ["2021-W53", "2021-03-01/2021-06-30"])
def test_what_is_no_week_is_unreadable(cell):
    with pytest.warns(lsp.LaspatedWarning, match="unreadable in 1 of 3"):
        assert pd.isna(times(time=["2021-W01", "2021-W02", cell])[2])


@pytest.mark.parametrize(
    ("columns", "pattern", "days"),
    [
        ({"year": 2021, "week": [1, 9]}, "%G %V", ["01-04", "03-01"]),
        ({"Jahr": 2021, "KW": [1, 9]}, "%Y %U", ["01-03", "02-28"]),
        ({"year": 2021, "wk": [1, 9], "weekday": [2, 7]}, "%G %V %u", ["01-05", "03-07"]),
        ({"year_week": ["2021-01", "2021-09"]}, "%G-%V", ["01-04", "03-01"]),
    ],
)
def test_the_number_of_a_week_is_not_taken_for_a_month(columns, pattern, days):
    with pytest.raises(lsp.InputError, match=r"seems to number weeks.*%G.%V"):
        times(**columns)
    frame = pd.DataFrame(columns).assign(zone="a")
    events = lsp.read_events(frame, time=list(columns), zone="zone", time_format=pattern)
    assert events["time"].tolist() == [pd.Timestamp(f"2021-{day}") for day in days]


def test_financial_years_are_not_taken_for_months():
    with pytest.raises(lsp.InputError, match="financial years, such as '2009-10'"):
        times(year=["2009-10", "2010-11", "2011-12", "2012-13"])
    assert times(month=["2010-11", "2010-11"]) == ["2010-11-01 00:00"] * 2
    assert times(month=["2010-11", "2010-12"]) == ["2010-11-01 00:00", "2010-12-01 00:00"]
