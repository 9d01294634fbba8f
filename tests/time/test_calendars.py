import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from laspated_cvx import Calendar, InputError, LimitError
from laspated_cvx._time import calendar_from_json, calendar_to_json, slots_of
from laspated_cvx._time.windows import parse_windows

DAY_TYPES = Calendar.weekly("1D").merge(["weekday"] * 5 + ["weekend"] * 2, name="day_type")
YEARLY = Calendar.subsets({"leap": "02-29", "new year": ("12-31", "01-03")}, yearly=True)
ALL_KINDS = [
    Calendar.weekly("30min"),
    Calendar.periodic("1 year", "7D"),
    Calendar.periodic("1 year", "3 months", origin="2020-04-01"),
    Calendar.periodic("90min", "45s"),
    Calendar.periodic(2.8, [0.1, 0.3], origin=-1),
    Calendar.intervals("1D", {"night": ("22:00", "06:00")}),
    Calendar.subsets({"fair": [(3, 4.5)]}),
    Calendar.daily("6h").merge([1, 2, 2, 1]),
    DAY_TYPES * Calendar.daily("12h"),
    Calendar.weekly("1D").with_special(Calendar.holidays("BR"), slots=Calendar.daily("12h")),
    Calendar.daily("12h").with_special(YEARLY),
]


def timeline(calendar, start, end, tz=None):
    return slots_of(calendar).timeline(
        parse_windows((start, end), tz, slots_of(calendar).numeric), tz
    )


def labels(calendar):
    return calendar.durations.label.values.tolist()


def test_weekly_slots_are_readable():
    hours = Calendar.weekly("30min").durations
    assert hours.shape == (336,) and (hours == 0.5).all()
    slot = hours[5 * 48 + 47]
    assert (slot.day, slot.weekday, slot.hour, slot.label) == (5, "Sat", 23.5, "Sat 23:30")
    assert hours.groupby("weekday").sum().values.tolist() == [24] * 7


@pytest.mark.parametrize(
    "step",
    [
        *["30min", "30T", "30 minutes", "0.5h", "0.5H", "1800s", "00:30:00", ["30min"]],
        *[timedelta(minutes=30), pd.Timedelta("30min"), np.timedelta64(30, "m")],
        pd.offsets.Minute(30),
    ],
)
def test_spellings_of_a_step(step):
    assert Calendar.weekly(step) == Calendar.weekly("30min")


def test_unequal_months_follow_their_real_lengths():
    calendar = Calendar.periodic("24 months", [f"{k} months" for k in (3, 4, 2, 1, 2)])
    assert len(calendar) == 10
    days = timeline(calendar, "2016-01-01", "2018-01-01").exposure() / 24
    assert days.tolist() == [91, 122, 61, 31, 61, 90, 122, 61, 31, 61]
    assert labels(calendar)[:2] == ["year 0 Jan–Mar", "year 0 Apr–Jul"]


def test_short_months_lack_their_last_days():
    seen = timeline(Calendar.periodic("1 month", "1D"), "2021-01-01", "2022-01-01").observations()
    assert seen.tolist() == [12] * 28 + [11, 11, 7]


def test_origin_sets_slot_zero():
    from_sunday = Calendar.periodic("7D", "1D", origin="2021-01-03")
    assert labels(from_sunday)[:2] == ["Sun", "Mon"]
    assert timeline(from_sunday, "1999-01-03", "1999-01-04").slot.tolist() == [0]
    shifts = Calendar.periodic("1D", "8h", origin="2021-01-01 06:00")
    assert labels(shifts) == ["06:00", "14:00", "22:00"]


def test_union_of_intervals():
    rush = [("Mon 08:00", "Mon 09:00"), ("Friday 17:00", "Fri 18:00")]
    calendar = Calendar.intervals("7D", {"rush": rush, "turn": ("Sun 22:00", "Mon 01:00")})
    assert labels(calendar) == ["ordinary", "rush", "turn"]
    assert calendar.durations.values.tolist() == [163, 2, 3]
    two_weeks = timeline(calendar, "2021-01-04", "2021-01-18")
    assert two_weeks.exposure().tolist() == [326, 4, 6]
    assert two_weeks.observations().tolist() == [2, 2, 2]
    assert calendar.edges.tolist() == [[0, 1], [0, 2]]


def test_intervals_that_fill_the_period_leave_no_rest():
    calendar = Calendar.intervals("1D", {"day": ("06:00", "18:00"), "night": ("18:00", "06:00")})
    assert labels(calendar) == ["day", "night"]


def test_yearly_leap_day_and_new_year():
    assert timeline(YEARLY, "2015-07-01", "2016-07-01").exposure().tolist() == [362 * 24, 24, 72]
    assert timeline(YEARLY, "2016-07-01", "2017-07-01").exposure().tolist() == [362 * 24, 0, 72]
    dated = {"leap": ("2016-02-29", "2016-03-01"), "new year": ("2016-12-31", "2017-01-03")}
    eight_years = timeline(Calendar.subsets(dated, yearly=True), "2010-07-01", "2018-07-01")
    assert eight_years.exposure()[1:].tolist() == [48, 8 * 72]


@pytest.mark.parametrize(
    ("dates", "leap", "common"),
    [
        ("2015-02-28", 1, 1),
        ("02-28", 1, 1),
        (("2014-12-01", "2015-03-01"), 91, 90),
        (("02-29", "03-02"), 2, 1),
        (("12-01", "02-29"), 90, 90),
    ],
)
def test_yearly_subsets_beside_the_leap_day(dates, leap, common):
    calendar = Calendar.subsets({"a": dates}, yearly=True)
    assert timeline(calendar, "2019-07-01", "2020-07-01").exposure()[1] == 24 * leap
    assert timeline(calendar, "2020-07-01", "2021-07-01").exposure()[1] == 24 * common


def test_only_named_subsets_repeat_and_the_first_named_wins():
    subsets = {"match": ("2021-12-25 20:00", "2021-12-26 01:00"), "feast": ["12-25", "12-31"]}
    calendar = Calendar.subsets(subsets, yearly=["feast"])
    assert timeline(calendar, "2021-01-01", "2023-01-01").exposure()[1:].tolist() == [5, 92]


def test_special_days_leave_the_ordinary_slots():
    calendar = Calendar.weekly("1D").with_special(YEARLY)
    # Thursday 31 December 2015 to Saturday 2 January, and Monday 29 February.
    ten_weeks = timeline(calendar, "2015-12-28", "2016-03-07")
    assert (ten_weeks.exposure() / 24).tolist() == [9, 10, 10, 9, 9, 9, 10, 1, 3]
    assert ten_weeks.observations().tolist() == [9, 10, 10, 9, 9, 9, 10, 1, 1]
    assert calendar.durations.values.tolist() == [24] * 8 + [72]
    assert labels(calendar)[-3:] == ["Sun", "leap", "new year"]


def test_subsets_far_apart_keep_their_durations():
    subsets = {"a": "2010-01-01", "b": ("2024-05-05 10:00", "2024-05-05 12:30")}
    calendar = Calendar.weekly("1min").with_special(Calendar.subsets(subsets))
    assert calendar.durations.values[-2:].tolist() == [24, 2.5]


def test_public_holidays():
    year = ("2019-01-01", "2020-01-01")
    assert timeline(Calendar.holidays("US"), *year).observations().tolist() == [355, 10]
    saint_george = ("2019-04-23", "2019-04-24")
    assert timeline(Calendar.holidays("BR"), *saint_george).slot.tolist() == [0]
    assert timeline(Calendar.holidays("br", subdivision="RJ"), *saint_george).slot.tolist() == [1]


def test_day_type_by_time_of_day_counts_days():
    calendar = DAY_TYPES * Calendar.daily(["8h", "16h"])
    assert labels(calendar) == ["weekday 00:00", "weekday 08:00", "weekend 00:00", "weekend 08:00"]
    assert calendar.durations.values.tolist() == [8, 16, 8, 16]
    assert calendar.durations.hour.values.tolist() == [0, 8, 0, 8]
    three_weeks = timeline(calendar, "2021-01-04", "2021-01-25")
    assert three_weeks.observations().tolist() == [15, 15, 6, 6]
    assert len(set(three_weeks.cycle)) == 3
    assert calendar.edges.tolist() == [[0, 1], [0, 3], [1, 2], [2, 3]]


def test_a_product_of_days_and_hours_is_the_week():
    product, week = Calendar.weekly("1D") * Calendar.daily("1h"), Calendar.weekly("1h")
    assert np.array_equal(product.edges, week.edges)
    assert product.durations.identical(week.durations)


def test_edges_wrap_round_the_period():
    assert Calendar.daily("6h").edges.tolist() == [[0, 1], [0, 3], [1, 2], [2, 3]]
    assert Calendar.daily("12h").edges.tolist() == [[0, 1]]
    assert Calendar.daily("1D").edges.shape == (0, 2)


def test_decimal_steps_hold_their_own_starts():
    line = timeline(Calendar.periodic(0.7, 0.1), -7, 700)
    tenths = np.arange(-70, 7000)
    assert np.array_equal(line.slot[line.locate(tenths / 10)], tenths % 7)
    assert np.array_equal(line.cycle[line.locate(tenths / 10)], tenths // 7)
    assert (line.observations() == 1010).all()


def test_plain_numbers_take_special_times_too():
    calendar = Calendar.periodic(4, 2).with_special(Calendar.subsets({"fair": (5, 6.5)}))
    assert timeline(calendar, 0, 12).exposure().tolist() == [5, 5.5, 1.5]
    assert calendar.durations.values.tolist() == [2, 2, 1.5]


@pytest.mark.parametrize("calendar", ALL_KINDS, ids=range(len(ALL_KINDS)))
def test_every_kind_is_saved_and_described(calendar):
    for copy in (
        calendar_from_json(calendar_to_json(calendar)),
        pickle.loads(pickle.dumps(calendar)),
    ):
        assert copy == calendar and hash(copy) == hash(calendar)
        assert copy.durations.identical(calendar.durations)
    assert (calendar.durations > 0).all()
    assert len(set(labels(calendar))) == len(calendar)
    assert set(calendar.edges.ravel()) == set(range(len(calendar)))
    assert f"Calendar of {len(calendar)} slots" in repr(calendar)
    with pytest.raises(ValueError, match="read-only"):
        calendar.durations.values[0] = 1


def test_names_stay_text_in_a_notebook():
    assert "<b>" not in Calendar.subsets({"<b>": "2020-01-01"})._repr_html_()


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Calendar.weekly("5h"), "do not fill"),
        (lambda: Calendar.weekly("8D"), "do not fill"),
        (lambda: Calendar.weekly(30), "with units"),
        (lambda: Calendar.weekly("30"), "such as '30min'"),
        (lambda: Calendar.weekly("soon"), "such as '30min'"),
        (lambda: Calendar.weekly(None), "such as '30min'"),
        (lambda: Calendar.weekly("0h"), "positive"),
        (lambda: Calendar.weekly("-1h"), "positive"),
        (lambda: Calendar.weekly([]), "one length or several"),
        (lambda: Calendar.weekly("1 month"), "period of months"),
        (lambda: Calendar.periodic(np.nan, 1), "positive"),
        (lambda: Calendar.periodic("1 year", "0.5 months"), "whole number of months"),
        (lambda: Calendar.periodic("1 year", ["1 month", "1D"]), "do not mix"),
        (lambda: Calendar.periodic("1 year", "1 month", origin="2020-01-15"), "first of a month"),
        (lambda: Calendar.intervals("1D", {"a": ("01:00", "03:00"), "b": ("2h", "4h")}), "overlap"),
        (lambda: Calendar.intervals("1D", {"a": ("Tue 01:00", "Tue 03:00")}), "within the period"),
        (lambda: Calendar.intervals("7D", {"a": ("Xyz 01:00", "Tue 03:00")}), "'Mon 08:00'"),
        (lambda: Calendar.subsets({"a": ("2020-01-01", "2020-01-01")}), "whole day"),
        (lambda: Calendar.subsets({"a": "03/04/2020"}), "'2016-01-04'"),
        (lambda: Calendar.subsets({"a": []}), "no interval"),
        (lambda: Calendar.subsets({"a": ()}), "no interval"),
        (lambda: Calendar.subsets({"a": "2020-01-01"}, yearly=["b"]), "'b'"),
        (lambda: Calendar.subsets({"a": "2020-01-01", "b": (1, 2)}), "mix dates"),
        (lambda: Calendar.subsets({"ordinary": "2020-01-01"}), "distinct names"),
        (lambda: Calendar.holidays("Atlantis"), "ISO code"),
        (lambda: Calendar.holidays("BR", subdivision="XX"), "'RJ'"),
        (lambda: Calendar.daily("6h").merge([0, 1]), "each of the 4 slots"),
        (lambda: Calendar.daily("12h").merge([0, None]), "no label"),
        (lambda: Calendar.daily("12h") * Calendar.periodic(2, 1), "plain numbers"),
        (lambda: Calendar("1h"), "Calendar.weekly"),
        (lambda: calendar_from_json("{}"), "damaged"),
    ],
)
def test_bad_calendars_name_the_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_limits_give_the_size():
    with pytest.raises(LimitError, match="604,800,000 slots"):
        Calendar.weekly("1ms")
    with pytest.raises(LimitError, match="14,515,200 slots"):
        Calendar.weekly("1min") * Calendar.daily("1min")
    with pytest.raises(LimitError, match="occurrences of slots"):
        timeline(Calendar.weekly("1min"), "1900-01-01", "2020-01-01")
