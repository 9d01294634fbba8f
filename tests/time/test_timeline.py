from collections import Counter
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import dateutil.tz
import numpy as np
import pandas as pd
import pytest

from laspated_cvx import Calendar, InputError
from laspated_cvx._files.time_zones import zone_name
from laspated_cvx._time import slots_of
from laspated_cvx._time.clock import from_axis, localize, to_axis
from laspated_cvx._time.windows import difference, intersection, parse_windows, union

MINUTE = 60_000_000
# Changes at 02:00 and at midnight, of half an hour, on a 45-minute offset, and a day left out.
CHANGES = [
    ("America/New_York", "2016-03-13"),
    ("America/New_York", "2016-11-06"),
    ("America/Sao_Paulo", "2016-10-16"),
    ("America/Sao_Paulo", "2017-02-19"),
    ("Australia/Lord_Howe", "2016-04-03"),
    ("Pacific/Chatham", "2016-09-25"),
    ("America/St_Johns", "2006-10-29"),
    ("Pacific/Apia", "2011-12-30"),
]


def week(t):
    return t.isocalendar()[:2]


def new_year_or_weekday(t):
    if (t.month, t.day) in [(12, 31), (1, 1), (11, 6)]:
        return 7 + t.hour // 12, t.date()
    return t.weekday(), week(t)


# Each calendar beside a literal rule: local time -> (slot, occurrence).
RULES = [
    (Calendar.weekly("30min"), lambda t: (t.weekday() * 48 + t.hour * 2 + t.minute // 30, week(t))),
    (Calendar.daily(["150min", "1290min"]), lambda t: (t.hour * 60 + t.minute >= 150, t.date())),
    (Calendar.periodic("1 year", "1 month"), lambda t: (t.month - 1, t.year)),
    (
        Calendar.periodic("10D", "2D", origin="2000-01-01"),
        lambda t: ((d := (t.date() - datetime(2000, 1, 1).date()).days) % 10 // 2, d // 10),
    ),
    (
        Calendar.weekly("1D").merge([0] * 5 + [1] * 2) * Calendar.daily("1h"),
        lambda t: (24 * (t.weekday() > 4) + t.hour, t.date()),
    ),
    (
        Calendar.weekly("1D").with_special(
            Calendar.subsets({"a": [("12-31", "01-02"), "11-06"]}, yearly=True),
            slots=Calendar.daily("12h"),
        ),
        new_year_or_weekday,
    ),
]


@pytest.mark.parametrize(("tz", "day"), CHANGES)
def test_slots_partition_the_window_minute_by_minute(tz, day):
    rng = np.random.default_rng(list(day.encode()))
    change = int(datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp()) // 60
    ends = np.sort(np.r_[rng.integers(-6000, -1500, 3), rng.integers(1500, 6000, 3)])
    spans = change + ends.reshape(3, 2)
    minutes = np.concatenate([np.arange(*span) for span in spans])
    local = [datetime.fromtimestamp(60 * int(minute), ZoneInfo(tz)) for minute in minutes]
    for calendar, rule in RULES:
        line = slots_of(calendar).timeline(spans * MINUTE, tz)
        visits = [rule(moment) for moment in local]
        slots = [int(slot) for slot, _ in visits]
        seen = Counter(slot for slot, _ in set(visits))
        assert np.array_equal(line.exposure(), np.bincount(slots, minlength=len(calendar)) / 60)
        assert line.observations().tolist() == [seen[slot] for slot in range(len(calendar))]
        for within in (0, MINUTE - 1):
            assert line.slot[line.locate(minutes * MINUTE + within)].tolist() == slots
        assert (line.start[1:] >= line.end[:-1]).all() and (line.start < line.end).all()
        around = np.arange(spans.min() - 100, spans.max() + 100)
        assert np.array_equal(line.locate(around * MINUTE) >= 0, np.isin(around, minutes))


@pytest.mark.parametrize(("tz", "day"), CHANGES)
def test_naive_stamps_are_read_as_zoneinfo_reads_them(tz, day):
    naive = pd.Series(pd.date_range(pd.Timestamp(day) - timedelta(1), periods=300, freq="15min"))
    expected = [t.to_pydatetime().replace(tzinfo=ZoneInfo(tz)).timestamp() for t in naive]
    assert (to_axis(localize(naive, tz))[0] / 1e6).tolist() == expected


def test_repeated_skipped_and_missing_stamps():
    naive = pd.Series(pd.to_datetime(["2021-03-14 02:30", "2021-11-07 01:30", None]))
    local = localize(naive, "America/New_York").tolist()
    assert list(map(str, local)) == [
        "2021-03-14 03:30:00-04:00",
        "2021-11-07 01:30:00-04:00",
        "NaT",
    ]


@pytest.mark.parametrize(
    ("zone", "name"),
    [
        (ZoneInfo("Europe/Paris"), "Europe/Paris"),
        (dateutil.tz.gettz("Europe/Paris"), "Europe/Paris"),
        (UTC, "UTC"),
        (dateutil.tz.tzutc(), "UTC"),
        (timezone(timedelta(hours=-3, minutes=-30)), "UTC-03:30"),
    ],
)
def test_zones_of_any_library_get_a_name_that_works(zone, name):
    assert zone_name(zone) == name
    assert from_axis([0], name)[0].utcoffset() == datetime.fromtimestamp(0, zone).utcoffset()


def test_unknown_zone():
    with pytest.raises(InputError, match="Unknown time zone 'Mars/Olympus'"):
        localize(pd.Series(pd.to_datetime(["2021-01-01"])), "Mars/Olympus")


def test_cycles_are_the_same_for_any_window():
    calendar, tz = Calendar.weekly("1D"), "America/Sao_Paulo"
    for start in ("2010-05-05", "2016-10-12"):
        line = slots_of(calendar).timeline(parse_windows((start, "2016-10-17"), tz, False), tz)
        assert slots_of(calendar).cycle_starts(line.cycle[-1:], tz)[0] == pd.Timestamp(
            "2016-10-10", tz=tz
        )


@pytest.mark.parametrize(
    "observed",
    [
        ("2021-01-01", "2021-01-03"),
        ["2021-01-01", "3 January 2021"],
        [("2021-01-02", "2021-01-03"), ("2021-01-01", "2021-01-02")],
        [(datetime(2021, 1, 1).date(), np.datetime64("2021-01-03")), ("2021-01-02", "2021-01-03")],
        [("2020-12-31 23:00Z", pd.Timestamp("2021-01-03", tz="Europe/Paris"))],
        pd.DataFrame({"from": ["2021-01-01"], "to": ["2021-01-03"]}),
        pd.interval_range(pd.Timestamp("2021-01-01"), periods=2),
    ],
)
def test_spellings_of_a_window(observed):
    midnight = datetime(2020, 12, 31, 23, tzinfo=UTC).timestamp()
    expected = [[midnight * 1e6, (midnight + 2 * 86400) * 1e6]]
    assert parse_windows(observed, "Europe/Paris", False).tolist() == expected


@pytest.mark.parametrize(
    ("observed", "cause"),
    [
        ([], "empty"),
        (("2021-01-02", "2021-01-02"), "empty"),
        (("2021-01-02", "2021-01-01"), "empty"),
        (("03/04/2021", "05/04/2021"), "'2016-01-04'"),
        (("2021-02-30", "2021-03-05"), "2021-02-30"),
        ((2016, 2018), "must be a date"),
        (("2021-01-01", None), "must be a date"),
        (("2021-01-01", pd.NaT), "must be a date"),
        ("2021", "pairs"),
        (("2021-01-01 00:00Z", "2021-01-02 00:00Z"), "tz="),
    ],
)
def test_bad_windows_name_the_cause(observed, cause):
    with pytest.raises(InputError, match=cause):
        parse_windows(observed, None, False)


@pytest.mark.parametrize("seed", range(10))
def test_windows_combine_as_sets_do(seed):
    def members(windows):
        return {k for start, end in windows for k in range(start, end)}

    rng = np.random.default_rng(seed)
    a, b = (rng.integers(0, 60, (6, 1)) + rng.integers(1, 9, (6, 1)) * [0, 1] for _ in range(2))
    assert members(union(a, b)) == members(a) | members(b)
    assert members(intersection(union(a), union(b))) == members(a) & members(b)
    assert members(difference(union(a), union(b))) == members(a) - members(b)
    assert (np.diff(union(a, b).ravel()) > 0).all()
