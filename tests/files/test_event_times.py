import datetime as dt

import numpy as np
import pandas as pd
import pytest

from laspated_cvx import InputError, LaspatedWarning, read_events
from laspated_cvx._events.read import iter_event_chunks


def times(cells, **options):
    frame = pd.DataFrame(cells if isinstance(cells, dict) else {"when": cells})
    return read_events(frame.assign(x=0, y=0), time=list(frame), x="x", y="y", **options).time


def written(cells, **options):
    return [str(value) for value in times(cells, **options)]


def chunked(cells, **options):
    frame = pd.DataFrame({"when": cells, "x": 0, "y": 0})
    chunks = iter_event_chunks(frame, time="when", x="x", y="y", chunk_rows=1, **options)
    return pd.concat([chunk.time for chunk in chunks], ignore_index=True)


SPELLINGS = [
    "2021-03-25T14:05:00",
    " 2021/3/25 14:05 ",
    "2021-03-25 14:05:00.000000000",
    "25.03.2021, 14:05",
    "25/03/2021 14h05",
    "25-3-2021 14.05.00",
    "25 Mar 2021 2:05 pm",
    "25-MAR-21 02.05.00.000000 PM",
    "25MAR2021:14:05:00",
    "Thursday, March 25th, 2021 at 2:05\u202fp.m.",
    "Thu Mar 25 14:05:00 2021",
    "25 de março de 2021 14:05",
    "25. März 2021 14:05",
    "2021年3月25日 14:05",
    "２０２１-03-25 14:05",
    "20210325T140500",
    dt.datetime(2021, 3, 25, 14, 5),
    np.datetime64("2021-03-25T14:05"),
]


def test_spellings_can_be_mixed():
    assert written(SPELLINGS) == ["2021-03-25 14:05:00"] * len(SPELLINGS)


@pytest.mark.parametrize(
    "pattern", ["%Y-%m-%d %H:%M:%S.%f", "%m/%d/%Y %I:%M:%S.%f %p", "%d %b %Y %H:%M:%S,%f"]
)
def test_random_stamps_agree_with_strftime(pattern):
    micros = np.random.default_rng(1).integers(-(2**52), 2**52, 2000)
    expected = pd.Series(micros.view("M8[us]"), name="time")
    pd.testing.assert_series_equal(times(expected.dt.strftime(pattern)), expected)


def test_offsets_are_converted_and_naive_stamps_are_local():
    cells = [
        "2021-07-01T16:00:00Z",
        "2021-07-01 12:00:00-04:00",
        "07/01/2021 04:00:00 PM +0000",
        "2021-07-01 21:30 +05:30",
        "2021-07-01 18:00:00+02",
        "Thu, 01 Jul 2021 16:00:00 GMT",
        "Thu Jul 01 2021 13:00:00 GMT-0300 (Brasilia Standard Time)",
        "2021-07-01 12:00 EDT",
        "2021-07-01 12:00",
    ]
    found = written(cells, tz="America/New_York", time_format="month first")
    assert found == ["2021-07-01 12:00:00-04:00"] * len(cells)


@pytest.mark.parametrize(
    ("name", "tz", "offset"),
    [("AEST", "Australia/Sydney", "+10:00"), ("PDT", "America/Los_Angeles", "-07:00")],
)
def test_a_zone_s_initial_is_not_a_half_of_the_day(name, tz, offset):
    assert written([f"2021-07-01 12:30 {name}"], tz=tz) == [f"2021-07-01 12:30:00{offset}"]


def test_offsets_without_a_zone():
    assert written(["2021-07-01T16:00Z"]) == ["2021-07-01 16:00:00+00:00"]
    with pytest.warns(LaspatedWarning, match="converted to UTC. Pass tz="):
        assert written(["2021-07-01 12:00-04:00"]) == ["2021-07-01 16:00:00+00:00"]
    for read in (times, chunked):
        with pytest.raises(InputError, match=r"with and without a UTC offset.*tz="):
            read(["2021-07-01T16:00Z", "2021-07-01T16:00"])


@pytest.mark.parametrize("read", [times, chunked])
@pytest.mark.parametrize(
    ("witness", "expected"), [("25/03/2021", "2021-04-03"), ("03/25/2021", "2021-03-04")]
)
def test_one_row_settles_the_order_of_the_whole_column(read, witness, expected):
    found = read([None, "03/04/2021", witness])
    assert found.tolist() == [pd.NaT, pd.Timestamp(expected), pd.Timestamp("2021-03-25")]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["03/04/2021", "05/06/2021"], "'03/04/2021'.*time_format='day first' or 'month first'"),
        (["03.04.2021", "2021-03-25"], "ambiguous"),
        (["25/03/21", "03/04/21"], "time_format='day first' or 'year first'"),
        (["25/03/2021", "03/25/2021"], r"day first \('25/03/2021'\).*time_format="),
    ],
)
def test_an_open_order_is_never_guessed(cells, message):
    with pytest.raises(InputError, match=message):
        times(cells)


@pytest.mark.parametrize(
    ("cell", "time_format", "expected"),
    [
        ("03/04/2021 10:00", "day first", "2021-04-03 10:00:00"),
        ("03/04/2021 10:00", "%m/%d/%Y %H:%M", "2021-03-04 10:00:00"),
        ("03/04/2021 10:00:30", "%d/%m/%Y %H:%M", "2021-04-03 10:00:30"),
        ("21/03/04", "year first", "2021-03-04 00:00:00"),
        ("3/25/21 14:00", None, "2021-03-25 14:00:00"),
        ("01/01/2021", None, "2021-01-01 00:00:00"),
        (202103041015, "%Y%m%d%H%M", "2021-03-04 10:15:00"),
        (1614852900, "unix", "2021-03-04 10:15:00+00:00"),
        ("1614852900250", "unix ms", "2021-03-04 10:15:00.250000+00:00"),
        ("44259,333333", "excel", "2021-03-04 08:00:00"),
        ("2021-12-31 24:00", None, "2022-01-01 00:00:00"),
        ("2021-03-04 12:10 AM", None, "2021-03-04 00:10:00"),
        ("2016-12-31 23:59:60", None, "2016-12-31 23:59:59"),
    ],
)
def test_single_stamps(cell, time_format, expected):
    assert written([cell], time_format=time_format) == [expected]


@pytest.mark.parametrize(
    "bad",
    [
        "soon",
        "2021-02-30",
        "2021-13-01",
        "2021-03-04 25:00",
        "2021-03-04 10:61",
        "2021-03-04 13:00 AM",
        "2021-03-04 10:00 IST",
        "2021-03-04 24:22",
        "9999-12-31",
        "01/01/0001",
        "4 jui 2021",
        "10:15",
    ],
)
def test_an_unreadable_time_is_kept_and_reported(bad):
    with pytest.warns(LaspatedWarning, match=f"1 of 4 rows: row 1 '{bad}'"):
        found = times(["2021-03-04", bad, "2021-03-05", ""], tz="UTC")
    assert found.isna().tolist() == [False, True, False, True]


def test_hour_24_is_not_midnight_where_it_has_minutes():
    with pytest.warns(LaspatedWarning, match="hour 24"):
        found = chunked(["2021-03-04 24:00", "2021-03-05", "2021-03-06", "2021-03-04 24:22"])
    assert found.isna().tolist() == [True, False, False, True]


def test_a_mostly_unreadable_column_is_an_error():
    with pytest.raises(InputError, match=r"'when'.*mostly unreadable: 2 of 3 rows.*time_format="):
        times(["2021-03-04", "EMS", "FIRE"])


@pytest.mark.parametrize(
    ("columns", "time_format"),
    [
        ({"d": ["2021-03-04"], "t": ["9:05"]}, None),
        ({"d": ["2021-03-04T00:00:00.000"], "t": ["9:05 AM"]}, None),
        ({"d": [dt.date(2021, 3, 4)], "t": [dt.time(9, 5)]}, None),
        ({"d": pd.to_datetime(["2021-03-04"]), "t": pd.to_timedelta(["9h5min"])}, None),
        ({"d": [20210304], "t": [dt.datetime(1899, 12, 30, 9, 5)]}, None),
        ({"d": pd.to_datetime(["2021-03-04 09:05"]), "half": ["AM"]}, None),
        ({"d": ["2021-03-04"], "h": [9], "m": [5]}, None),
        ({"a": [2021.0], "b": [3.0], "c": [4], "d": [9], "e": [5]}, None),
        ({"a": [2021], "b": ["March"], "c": [4], "d": ["09:05"]}, None),
        ({"Day": [4], "Month": [3], "Year": [2021], "Hour": [9], "Minute": [5]}, None),
        ({"d": [44259], "t": ["09:05:00"]}, "excel"),
        ({"d": ["44259"], "t": [0.378472]}, "excel"),
        ({"d": ["04/03/2021"], "t": [905]}, "%d/%m/%Y %H%M"),
    ],
)
def test_time_in_several_columns(columns, time_format):
    assert written(columns, time_format=time_format) == ["2021-03-04 09:05:00"]


def test_a_clock_without_its_leading_zeros():
    found = written({"d": [20210304] * 2, "t": [130, 5]}, time_format="%Y%m%d %H%M")
    assert found == ["2021-03-04 01:30:00", "2021-03-04 00:05:00"]


def test_a_blank_clock_is_not_midnight():
    assert written({"d": ["2021-03-04"] * 2, "t": ["10:00", ""]}) == ["2021-03-04 10:00:00", "NaT"]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("arrow", [False, True])
def test_typed_stamps_in_any_unit(unit, arrow):
    cells = pd.Series(pd.to_datetime(["2017-02-19 01:45Z", "2017-02-19 02:45Z"])).dt.as_unit(unit)
    cells = cells.convert_dtypes(dtype_backend="pyarrow") if arrow else cells
    assert written(cells, tz="America/Sao_Paulo") == [
        "2017-02-18 23:45:00-02:00",
        "2017-02-18 23:45:00-03:00",
    ]


def test_typed_stamps_keep_their_zone():
    assert str(times(pd.date_range("2021", periods=2, tz="Asia/Tokyo")).dt.tz) == "Asia/Tokyo"


@pytest.mark.parametrize("cells", [[0.5, None, 20], ["0.5", "", "2e1"], ["0,5", "NA", "20"]])
def test_plain_numbers(cells):
    np.testing.assert_array_equal(times(cells), [0.5, np.nan, 20])
    np.testing.assert_array_equal(chunked(cells), [0.5, np.nan, 20])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tz": "UTC"}, "plain numbers.*time_format='unix'"),
        ({"tz": "Mars/Olympus"}, "Unknown time zone"),
        ({"time_format": "dd/mm/yyyy"}, "Unknown time_format"),
        ({"time_format": "%Q"}, "not a pattern"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(InputError, match=message):
        times([1614852900], **options)


@pytest.mark.parametrize(
    ("cell", "pattern", "clock"),
    [
        ("2021-07-04T18:30:00Z", "%Y-%m-%dT%H:%M:%SZ", "14:30"),
        ("2021-07-04T18:30:00.000Z", "%Y-%m-%dT%H:%M:%S.000Z", "14:30"),
        ("2021-07-04 18:30 UTC", "%Y-%m-%d %H:%M UTC", "14:30"),
        ("2021-07-04 18:30 EST", "%Y-%m-%d %H:%M EST", "19:30"),
        ("2021-07-04 18:30-03", "%Y-%m-%d %H:%M-03", "17:30"),
        ("2021-07-04 18:30 hrs", "%Y-%m-%d %H:%M hrs", "18:30"),
        ("07/04/2021 06:30:00 PM +0000", "%m/%d/%Y %I:%M:%S %p +0000", "14:30"),
        ("Sun Jul 04 18:30:00 +0000 2021", "%a %b %d %H:%M:%S +0000 %Y", "14:30"),
        ("07/04/2021 06:30 PM", "%m/%d/%Y %H:%M %p", "18:30"),
        ("07/04/2021 18:30 PM", "%m/%d/%Y %H:%M %p", "18:30"),
        ("07/04/2021 12:30 AM", "%m/%d/%Y %H:%M %p", "00:30"),
        ("07/04/2021 12:30", "%m/%d/%Y %I:%M", "12:30"),
        ("07/04/2021 18:30", "%H:%M %m/%d/%Y", "18:30"),
    ],
)
def test_a_pattern_loses_no_offset_and_no_afternoon(cell, pattern, clock):
    found = written([cell], time_format=pattern, tz="America/New_York")
    assert found == [f"2021-07-04 {clock}:00-04:00"]


@pytest.mark.parametrize(
    ("cells", "pattern", "cause"),
    [
        (["04/03 10:05"], "%d/%m %H:%M", "no year"),
        (["04/03/2021 10:05"], "%d/%M/%Y %H:%m", "month must be %m"),
        (["2021-03-04"], "%Y-%M-%d", "month must be %m"),
        ({"year": [2021], "month": [3], "day": [4], "minute": [7]}, None, "not the hour"),
    ],
)
def test_a_missing_part_is_not_made_up(cells, pattern, cause):
    with pytest.raises(InputError, match=cause):
        times(cells, time_format=pattern)
