"""Spellings of time zones, and clocks that are in another zone than they say."""

import datetime as dt
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp

NEW_YORK, LOS_ANGELES = "America/New_York", "America/Los_Angeles"


def events(columns, **options):
    frame = pd.DataFrame(columns if isinstance(columns, dict) else {"when": columns})
    table = frame.assign(x=0.5, y=0.5)
    return lsp.read_events(table, time=list(frame), x="x", y="y", crs=None, **options)


def written(columns, **options):
    return [str(time) for time in events(columns, **options)["time"]]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("spellings", "name", "offset"),
    [
        (["+0530", "+05:30", "+5:30", "UTC+5:30", "gmt +0530", "+05:30:00"], "UTC+05:30", "+05:30"),
        (["-3", "-03", "-0300", "UTC-3", "GMT-3", "−03:00"], "UTC-03:00", "-03:00"),
        (["-0030", dt.timezone(-dt.timedelta(minutes=30))], "UTC-00:30", "-00:30"),
        (["Utc", "utc", " UTC ", "Z", "+0000", "UTC-0"], "UTC", "+00:00"),
        (["america/new_york", "AMERICA/NEW YORK", ZoneInfo(NEW_YORK)], NEW_YORK, "-04:00"),
        (["etc/gmt+3"], "Etc/GMT+3", "-03:00"),
    ],
)
def test_a_zone_has_one_name_however_it_is_spelled(spellings, name, offset, tmp_path):
    for tz in spellings:
        assert written(["2021-03-25 08:10"], tz=tz) == [f"2021-03-25 08:10:00{offset}"]
    zones = lsp.Zones.grid(shapely.box(0, 0, 1, 1), 1, 1)
    read = events(["2021-03-25 08:10"], tz=spellings[0])
    lsp.count(read, zones, lsp.Calendar.daily("1h")).save(tmp_path / "counts.nc")
    data = lsp.load(tmp_path / "counts.nc")
    assert data.tz == name
    assert data.arrivals.values.ravel().nonzero()[0].tolist() == [8]


@pytest.mark.parametrize("option", ["tz", "clock_tz"])
@pytest.mark.parametrize("name", ["+2500", "+05:60", "0530", "Mars/Olympus", "America", ""])
def test_an_unknown_zone_names_its_option(option, name):
    with pytest.raises(lsp.InputError, match=f"Unknown time zone.*Give {option}="):
        events(["2021-03-25 08:10"], **{option: name})


def test_utc_plus_three_is_east_of_greenwich_in_a_window_too():
    read = events(["2021-03-25 08:10"], tz="UTC")
    zones = lsp.Zones.grid(shapely.box(0, 0, 1, 1), 1, 1)
    window = ("2021-03-25 10:00 UTC+3", "2021-03-25 06:00 GMT-0300")
    data = lsp.count(read, zones, lsp.Calendar.daily("1h"), observed=window)
    assert data.exposure.values.ravel().nonzero()[0].tolist() == [7, 8]


@pytest.mark.parametrize(
    ("cell", "time_format"),
    [
        ("2019-09-03T10:51:40.000Z", None),
        ("2019-09-03 10:51:40+05:30", None),
        ("2019-09-03 10:51:40 IST", None),
        ("2019-09-03 10:51:40", None),
        ("2019-09-03T10:51:40Z", "%Y-%m-%dT%H:%M:%SZ"),
        ("2019-09-03T10:51:40Z", "%Y-%m-%dT%H:%M:%S%z"),
        ("03-09-2019 10:51:40 -0700", "%d-%m-%Y %H:%M:%S %z"),
        ("10:51:40 +02:00 03-09-2019", "%H:%M:%S %z %d-%m-%Y"),
        ("Tue Sep 03 10:51:40 UTC 2019", "%a %b %d %H:%M:%S %Z %Y"),
        (pd.Timestamp("2019-09-03 10:51:40"), None),
        (pd.Timestamp("2019-09-03 10:51:40", tz="UTC"), None),
        (pd.Timestamp("2019-09-03 10:51:40", tz="Asia/Tokyo"), None),
        (1567507900, "unix"),
        (1567507900000, "unix ms"),
        (43711 + 39100 / 86400, "excel"),
    ],
)
def test_clocks_are_in_their_own_zone_whatever_they_carry(cell, time_format):
    options = {"time_format": time_format, "clock_tz": NEW_YORK}
    assert written([cell, None], **options) == ["2019-09-03 10:51:40-04:00", "NaT"]
    assert written([cell], tz=NEW_YORK, **options) == ["2019-09-03 10:51:40-04:00"]
    assert written([cell], tz=LOS_ANGELES, **options) == ["2019-09-03 07:51:40-07:00"]


@pytest.mark.parametrize(
    ("date", "time_format"),
    [("2020-09-30", None), ("2020-09-30", "%Y-%m-%d %H%M"), (44104, "excel"), (1601424000, "unix")],
)
def test_unmarked_utc_in_two_columns(date, time_format):
    columns = {"date": [date], "clock": ["0405"]}
    found = written(columns, time_format=time_format, clock_tz="UTC", tz=LOS_ANGELES)
    assert found == ["2020-09-29 21:05:00-07:00"]


@pytest.mark.parametrize("kind", [str, pd.Timestamp])
def test_repeated_and_skipped_hours_are_those_of_the_clocks(kind):
    cells = [kind("2021-11-07T01:30Z"), kind("2021-03-14T02:30Z")]
    assert written(cells, clock_tz=NEW_YORK, tz="UTC") == [
        "2021-11-07 05:30:00+00:00",
        "2021-03-14 07:30:00+00:00",
    ]
    cells = [kind("2021-11-07 05:30"), kind("2021-11-07 06:30")]
    assert written(cells, clock_tz="UTC", tz=NEW_YORK) == [
        "2021-11-07 01:30:00-04:00",
        "2021-11-07 01:30:00-05:00",
    ]


@pytest.mark.parametrize("year", [1900, 1904])
def test_serial_numbers_count_from_the_workbook_s_epoch(year, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book = openpyxl.Workbook()
    book.epoch = dt.datetime(1904, 1, 1) if year == 1904 else dt.datetime(1899, 12, 30)
    serial = (dt.datetime(2021, 3, 4, 12) - book.epoch) / dt.timedelta(1)
    for row in (["when", "x", "y"], [serial, 0, 0], [dt.datetime(2021, 3, 5, 8), 0, 0]):
        book.active.append(row)
    book.save(tmp_path / "calls.xlsx")
    read = lsp.read_events(tmp_path / "calls.xlsx", time="when", x="x", y="y", time_format="excel")
    assert list(map(str, read["time"])) == ["2021-03-04 12:00:00", "2021-03-05 08:00:00"]
