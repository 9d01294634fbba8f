"""Times as open-data portals publish them."""

import datetime as dt
import io
import re

import numpy as np
import pandas as pd
import pytest

import laspated_cvx as lsp
from laspated_cvx import InputError, LaspatedWarning
from laspated_cvx._events.read import iter_event_chunks


@pytest.fixture(params=["file", "rows", "frame"])
def read(request, tmp_path):
    """Read rows set apart by ' / ': from a file, a row at a time, or as pandas types them."""

    def read(rows, **options):
        header, *body = rows.split(" / ")
        text = "\n".join([f"{header},east,north", *(f"{row},0,0" for row in body)])
        source = tmp_path / "events.csv"
        source.write_text(text, encoding="utf-8")
        if request.param == "frame":
            source = pd.read_csv(io.StringIO(text))
        options = {"time": header.split(","), "x": "east", "y": "north"} | options
        if request.param == "rows":
            chunks = iter_event_chunks(source, chunk_rows=1, **options)
            times = pd.concat([chunk.time for chunk in chunks])
        else:
            times = lsp.read_events(source, **options)["time"]
        return " / ".join(re.sub(r"(?<= \d\d:\d\d):00", "", str(time)) for time in times)

    return read


def times(columns, **options):
    frame = pd.DataFrame(columns if isinstance(columns, dict) else {"when": columns})
    events = lsp.read_events(frame.assign(x=0, y=0), time=list(frame), x="x", y="y", **options)
    return [str(time) for time in events["time"]]


@pytest.mark.parametrize(
    "rows",
    [
        "month / 2022-01 / 2022-02 / 2022-10",
        "month / 2022-01 / 2022-02 / 2022-10-01",
        "month / 2022/1 / 2022/2 / 2022/10",
        "month / 01/2022 / 2/2022 / 10-2022",
        "month / Jan 2022 / February 2022 / OCT-2022",
        "month / janeiro de 2022 / févr. 2022 / 2022 Okt",
        "month / 2022M01 / 2022M02 / 2022M10",
        "month / 2022年1月 / 2022년 2월 / ２０２２年１０月",
        "year,month / 2022,1 / 2022,02 / 2022,10",
        "month,year / January,2022 / Feb,2022 / October,2022",
        "mes,ano / 1,22 / 2,22 / 10,22",
        "a,b / 2022,1 / 2022,2 / 2022,10",
        "a,b / 1,2022 / 2,2022 / 10,2022",
    ],
)
def test_a_month_is_its_first_moment(read, rows):
    assert read(rows) == "2022-01-01 00:00 / 2022-02-01 00:00 / 2022-10-01 00:00"


def test_a_month_among_days_was_cut_short(read):
    with pytest.warns(LaspatedWarning, match="unreadable in 1 of 3 rows"):
        found = read("day / 2022-01 / 2022-01-17 / 2022-02-03")
    assert found == "NaT / 2022-01-17 00:00 / 2022-02-03 00:00"


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("month / Jan-22 / Feb-22", "'Jan-22'.*time_format='%b-%y'"),
        ("year,semester / 2022,1 / 2022,2", "unreadable"),
        ("year,month,hour / 2022,1,5", "names the hour but not the day"),
        ("a,b,c / 10,11,18 / 11,12,18", "ambiguous"),
        ("date,clock / 05/02/2011,22 / 06/07/2011,945", "ambiguous"),
    ],
)
def test_parts_that_could_mean_something_else(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(rows)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("date,clock / 2021-06-14,0405 / 2021-06-15,2145", "2021-06-14 04:05 / 2021-06-15 21:45"),
        (
            "date,clock / 05/24/2011,1140 / 05/02/2011,22 / 06/17/2011,945",
            "2011-05-24 11:40 / 2011-05-02 00:22 / 2011-06-17 09:45",
        ),
        ("date,clock / 02/13/2020 12:00:00 AM,2230", "2020-02-13 22:30"),
        ("date,clock / 2021-06-14,5.0 / 2021-06-14, / 2021-06-14,945.0", "00:05 / NaT / 09:45"),
        ("date,clock / 2021-06-14,0 / 2021-06-14,2400", "00:00 / 2021-06-15 00:00"),
        ('date,clock / 2021-06-14,7 / 2021-06-14,"1,140"', "00:07 / 11:40"),
        (
            "date,clock / 20210614,7 / 20210614,507 / 20210614,51207",
            "00:00:07 / 00:05:07 / 05:12:07",
        ),
        ("date,clock / 2021-06-14,0752A / 2021-06-14,0752P", "07:52 / 19:52"),
        ("date,clock / 2021-06-14,14:30 / 2021-06-14,930", "14:30 / 09:30"),
        ("date,clock / 2021-06-14,0 / 2021-06-14,9 / 2021-06-14,23", "00:00 / 09:00 / 23:00"),
        ("date,clock,half / 2021-06-14,9:05,PM / 2021-06-14,12:05,am", "21:05 / 00:05"),
        ("date,HHMM / 2021-06-14,15", "00:15"),
        ("date,clock / 2021-06-14,12/30/1899 9:05:00 PM", "21:05"),
        (
            "when / 2021-06-14 0405 / 20210614 214530 / 2021-06-14 0600 hrs",
            "04:05 / 21:45:30 / 06:00",
        ),
    ],
)
def test_packed_clocks(read, rows, expected):
    assert read(rows).replace("2021-06-14 ", "") == expected.replace("2021-06-14 ", "")


@pytest.mark.parametrize("pattern", ["%H%M", "%H%M%S"])
@pytest.mark.parametrize("kind", [str, int, float])
def test_random_packed_clocks_agree_with_strftime(pattern, kind):
    seconds = np.random.default_rng(2).integers(0, 10**9, 3000)
    stamps = pd.Series(seconds.view("M8[s]")).dt.floor("s" if "S" in pattern else "min")
    columns = {"d": stamps.dt.strftime("%m/%d/%Y"), "t": stamps.dt.strftime(pattern).map(kind)}
    assert times(columns) == list(map(str, stamps))


def test_a_late_row_shows_that_clocks_are_packed():
    found = times({"date": "2021-06-14", "clock": [15] * 5000 + [1505]})
    assert [found[0], found[-1]] == ["2021-06-14 00:15:00", "2021-06-14 15:05:00"]


def test_clocks_in_rising_order_are_not_hours():
    clocks = np.repeat([hour * 100 + minute for hour in range(2) for minute in range(60)], 100)
    assert times({"date": "2021-06-14", "clock": clocks})[2300] == "2021-06-14 00:23:00"


@pytest.mark.parametrize("slip", [99, 130, 9999])
def test_a_slip_does_not_turn_hours_into_minutes(slip):
    with pytest.warns(LaspatedWarning, match="unreadable in 1 of 25 rows"):
        found = times({"date": "2021-06-14", "clock": [*range(24), slip]})
    assert found == [*(f"2021-06-14 {hour:02}:00:00" for hour in range(24)), "NaT"]


def test_99_is_an_unknown_hour_or_minute(read):
    with pytest.warns(LaspatedWarning, match="unreadable in 2 of 5 rows"):
        found = read(
            "YEAR,MONTH,DAY,HOUR,MINUTE / 99,1,2,3,4 / 99,1,2,99,99 / 99,1,2,3,99 / "
            "99,1,3,0,0 / 99,1,4,23,59"
        )
    assert found == "1999-01-02 03:04 / NaT / NaT / 1999-01-03 00:00 / 1999-01-04 23:59"


@pytest.mark.parametrize(
    "date",
    [
        "2/13/2020 12:00 AM",
        "2/13/2020 0:00",
        "2020 Feb 13 12:00:00 AM",
        "2020-02-13T00:00:00.000Z",
        "2020/02/13 00:00:00+00",
        "2020/02/13 05:00:00+00",
        "13-FEB-20 12.00.00.000000 AM",
        "2020/2/13 上午 12:00:00",
        pd.Timestamp("2020-02-13", tz="UTC"),
        pd.Timestamp("2020-02-13 05:00", tz="UTC"),
    ],
)
def test_a_date_may_carry_a_midnight(date):
    found = times({"date": [date], "clock": [2230]}, tz="America/Toronto")
    assert found == ["2020-02-13 22:30:00-05:00"]


def test_dates_in_epoch_milliseconds_beside_a_clock():
    # Midnight in UTC, midnight in Auckland on the day before in UTC, and neither.
    dates = [1581552000000, 1581505200000, 1581555600000]
    with pytest.warns(LaspatedWarning, match="unreadable in 1 of 3 rows"):
        found = times(
            {"date": dates, "clock": "2230"}, time_format="unix ms", tz="Pacific/Auckland"
        )
    assert found == ["2020-02-13 22:30:00+13:00"] * 2 + ["NaT"]


@pytest.mark.parametrize(
    "rows",
    [
        "an,mois,jour,hrmn / 18,1,24,1505 / 18,2,12,15",
        "a,b,c,d / 18,1,24,1505 / 18,2,12,15",
        "jour,mois,année,hrmn / 24,1,18,15:05 / 12,2,18,00:15",
        "CrashMonth,CrashDay,CrashYear,CrashTime / 1,24,18,1505 / 2,12,18,15",
        "a,b,c,d / Jan,24,18,1505 / February,12,18,15",
        "a,b,c,d / 24,Jan,18,1505 / 12,Feb,18,15",
        "a,b,c,d / 24,1,2018,1505 / 12,2,2018,15",
        "BEGIN_YEARMONTH,BEGIN_DAY,BEGIN_TIME / 201801,24,1505 / 201802,12,15",
        "発生年,発生月,発生日,時,分 / 2018年,1月,24日,15時,5分 / 2018年,2月,12日,0時,15分",
        'year,month,day,hour,minute / "2,018",1,24,15,5 / "2,018",2,12,0,15',
        "date,clock / 24012018,1505 / 12022018,15",
        "date,clock / 1242018,1505 / 2122018,15",
    ],
)
def test_dates_in_parts_or_without_separators(read, rows):
    assert read(rows) == "2018-01-24 15:05 / 2018-02-12 00:15"


def test_a_year_of_one_digit(read):
    assert read("an,mois,jour,hrmn / 5,1,12,1900") == "2005-01-12 19:00"


@pytest.mark.parametrize(
    ("rows", "time_format", "expected"),
    [
        ("when / 20210614 / 20210601", None, "2021-06-14 00:00 / 2021-06-01 00:00"),
        ("when / 2021061404", None, "2021-06-14 04:00"),
        ("when / 202106140405", None, "2021-06-14 04:05"),
        ("when / 20210614040506", None, "2021-06-14 04:05:06"),
        ("when / 14062021 / 1062021", None, "2021-06-14 00:00 / 2021-06-01 00:00"),
        ("when / 202106 / 202112", None, "2021-06-01 00:00 / 2021-12-01 00:00"),
        ("when / 210614", "year first", "2021-06-14 00:00"),
        ("when / 1062021", "%d%m%Y", "2021-06-01 00:00"),
    ],
)
def test_compact_dates(read, rows, time_format, expected):
    assert read(rows, tz="UTC", time_format=time_format).replace("+00:00", "") == expected


def test_digits_alone_are_not_guessed(read):
    assert read("when / 20210614") == "20210614.0"
    with pytest.raises(InputError, match="ambiguous"):
        read("when / 201206 / 201207", tz="UTC")
    with pytest.raises(InputError, match="plain numbers"):
        read("when / 1701011200 / 1701011300", tz="UTC")


@pytest.mark.parametrize(
    ("cell", "clock"),
    [
        ("2018年01月05日 05時12分00秒", "05:12"),
        ("2018년 01월 05일 05시 12분 00초", "05:12"),
        ("2018年1月5日5时12分", "05:12"),
        ("２０１８年１月５日　１７：１２", "17:12"),
        ("2018年1月5日（金）午後5時12分頃", "17:12"),
        ("2018年1月5日 金曜日 午後0時12分", "12:12"),
        ("2018年1月5日 星期五 上午12点12分", "00:12"),
        ("2018/1/5 下午 05:12:00", "17:12"),
        ("2018. 1. 5. 오후 5:12:00", "17:12"),
        ("2018-01-05 5:12:00 오후", "17:12"),
        ("2018년 1월 5일 금요일 오전 5시", "05:00"),
        ("平成30年1月5日 5時12分", "05:12"),
        ("H30.1.5 5:12", "05:12"),
        ("民國107年01月05日 05時12分00秒", "05:12"),
    ],
)
def test_chinese_japanese_and_korean_stamps(cell, clock):
    assert times([cell]) == [f"2018-01-05 {clock}:00"]


def test_the_first_year_of_an_era():
    assert times(["令和元年5月1日", "令和2年5月1日"]) == [
        "2019-05-01 00:00:00",
        "2020-05-01 00:00:00",
    ]


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("when / 107年01月05日 05時12分00秒", {}),
        ("when / 107年01月05日", {"time_format": "%Y年%m月%d日"}),
        ("when / 30年1月5日", {}),
        ("when / 107/01/05 05:12", {}),
        ("when / 1070105", {"tz": "Asia/Taipei"}),
        ("date,clock / 1070105,51200", {}),
        ("year,month,day / 107,1,5", {}),
        ("when / 05/01/2561", {}),
    ],
)
def test_a_year_of_an_unnamed_era(read, rows, options):
    with pytest.raises(InputError, match="count from an era"):
        read(rows, **options)


def test_a_few_years_of_an_era_are_kept_and_explained(read):
    with pytest.warns(LaspatedWarning) as caught:
        found = read("when / 2018/01/04 / 107/01/05 / 2018/01/06")
    assert found == "2018-01-04 00:00 / NaT / 2018-01-06 00:00"
    assert sum("count from an era" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("cell", "time_format"),
    [
        ("28-APR-55 14:45:00", None),
        ("28-APR-55 14:45:00", "day first"),
        ("28-APR-55 14:45:00", "%d-%b-%y %H:%M:%S"),
        ("4/28/55 14:45", None),
        ("04/28/55 14:45:00", "%x %X"),
        ("550428 15:45 +0100", "%y%m%d %H:%M %z"),
    ],
)
def test_a_short_year_is_not_in_the_future(cell, time_format):
    assert times([cell], time_format=time_format, tz="UTC") == ["1955-04-28 14:45:00+00:00"]


@pytest.mark.parametrize("time_format", ["day first", "%d/%m/%y %H:%M %z"])
def test_the_last_hour_of_this_year_is_this_year(time_format):
    year = dt.date.today().year
    cells = [f"31/12/{short % 100:02} 23:30 -0500" for short in (year, year + 2)]
    assert times(cells, time_format=time_format, tz="-05:00") == [
        f"{full}-12-31 23:30:00-05:00" for full in (year, year - 98)
    ]


@pytest.mark.parametrize("word", ["now", "today", " now ", "Today"])
@pytest.mark.parametrize("time_format", [None, "%Y-%m-%d", "%Y-%j", "excel"])
def test_words_for_the_present_are_unreadable(word, time_format):
    date = {"%Y-%j": "2021-063", "excel": "44259"}.get(time_format, "2021-03-04")
    with pytest.warns(LaspatedWarning, match="unreadable in 1 of 3 rows"):
        found = times([date, word, date], time_format=time_format)
    assert found == ["2021-03-04 00:00:00", "NaT", "2021-03-04 00:00:00"]


def test_date_cells_among_serial_numbers():
    cells = [44259.5, dt.datetime(2021, 3, 5, 8), dt.date(2021, 3, 6), "2021-03-07", "25/03/2021"]
    with pytest.warns(LaspatedWarning, match="unreadable in 1 of 5 rows"):
        found = times(cells, time_format="excel")
    clocks = ["04 12", "05 08", "06 00", "07 00"]
    assert found == [*(f"2021-03-{clock}:00:00" for clock in clocks), "NaT"]


@pytest.mark.parametrize(
    "dates", [[44259, dt.datetime(2021, 3, 4)], pd.to_datetime(["2021-03-04"] * 2)]
)
@pytest.mark.parametrize("clocks", [[0.378472, dt.time(9, 5)], [905, "0905"]])
def test_serial_dates_beside_any_clock(dates, clocks):
    assert times({"d": dates, "t": clocks}, time_format="excel") == ["2021-03-04 09:05:00"] * 2


def test_a_whole_day_among_shares_of_a_day_is_not_one_o_clock():
    with pytest.warns(LaspatedWarning, match="unreadable in 1 of 5 rows"):
        found = times({"d": 44259, "t": [0, 0.25, 0.5, 0.75, 1]}, time_format="excel")
    assert found == [*(f"2021-03-04 {hour:02}:00:00" for hour in (0, 6, 12, 18)), "NaT"]
