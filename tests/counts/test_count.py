from collections import Counter
from datetime import datetime
from zoneinfo import ZoneInfo

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp

SAO_PAULO, NEW_YORK = "America/Sao_Paulo", "America/New_York"
CLASSES = ("counted", "outside_zones", "outside_window", "no_location", "no_time")
SQUARES = lsp.Zones.grid(gpd.GeoSeries([shapely.box(0, 0, 2, 2)]), 2, 2)
HALF_HOURS, DAYS = lsp.Calendar.weekly("30min"), lsp.Calendar.weekly("1D")
HOURS = lsp.Calendar.weekly("1h")
WEEK = ("2021-01-04", "2021-01-11")


def events_at(times, x=0.5, y=0.5, type="a", tz=None):
    frame = pd.DataFrame({"time": times, "x": x, "y": y, "type": type})
    return lsp.read_events(frame, time="time", x="x", y="y", type="type", crs=None, tz=tz)


def by_time(array):
    return array.values[0, 0]


def test_both_passes_of_a_repeated_hour_share_a_slot():
    events = events_at(["2017-02-19 01:45Z", "2017-02-19 02:45Z"], tz=SAO_PAULO)
    data = lsp.count(events, SQUARES, HALF_HOURS)
    slot = 5 * 48 + 47
    assert data.arrivals.label[slot] == "Sat 23:30"
    assert [by_time(a)[slot] for a in (data.arrivals, data.exposure, data.observations)] == [
        2,
        1,
        1,
    ]


def test_a_day_without_a_midnight():
    data = lsp.count(events_at(["2016-10-16 12:00"], tz=SAO_PAULO), SQUARES, HALF_HOURS)
    assert by_time(data.arrivals)[6 * 48 + 24] == data.report.counted == 1
    assert by_time(data.exposure).sum() == 23
    assert by_time(data.observations)[6 * 48 : 6 * 48 + 3].tolist() == [0, 0, 1]
    assert data.report.window_inferred and "inferred" in repr(data)
    assert data.report.window[0][0] == pd.Timestamp("2016-10-16 01:00", tz=SAO_PAULO)


@pytest.mark.parametrize(
    ("stamp", "label"), [("2021-03-14 02:30", "Sun 03:30"), ("2021-11-07 01:30", "Sun 01:30")]
)
def test_skipped_and_repeated_naive_stamps_have_exposure(stamp, label):
    data = lsp.count(events_at([stamp], tz=NEW_YORK), SQUARES, HALF_HOURS)
    (slot,) = np.flatnonzero(by_time(data.arrivals))
    assert data.arrivals.label[slot] == label and by_time(data.exposure)[slot] > 0


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_any_resolution_gives_the_same_slots(unit):
    events = events_at(["1969-12-29 00:29:59", "1969-12-29 00:30:00"], tz=NEW_YORK)
    events["time"] = events["time"].dt.as_unit(unit)
    assert by_time(lsp.count(events, SQUARES, HALF_HOURS).arrivals)[:3].tolist() == [1, 1, 0]


def test_times_held_by_arrow_keep_their_zone():
    events = events_at(["2021-01-04 01:00"], tz="Asia/Tokyo")
    events["time"] = events["time"].astype("timestamp[us, tz=Asia/Tokyo][pyarrow]")
    data = lsp.count(events, SQUARES, DAYS)
    assert data.tz == "Asia/Tokyo" and by_time(data.arrivals)[0] == 1


@pytest.mark.parametrize("placeholder", ["0001-01-01", "9999-12-31"])
def test_a_placeholder_date_does_not_stretch_the_window(placeholder):
    events = events_at(["2021-01-04"] * 2)
    events["time"] = np.array(["2021-01-04", placeholder], "M8[us]")
    with pytest.raises(lsp.LimitError, match="observed="):
        lsp.count(events, SQUARES, HALF_HOURS)
    assert lsp.count(events, SQUARES, HALF_HOURS, observed=WEEK).report.outside_window == 1


@pytest.mark.parametrize("observed", [("2016-01-04", "2018-01-01"), None])
def test_whole_weeks_are_observed_in_every_slot(observed):
    hours = np.random.default_rng(0).uniform(50, 104 * 168 - 50, 500)
    events = events_at(pd.Timestamp("2016-01-04") + pd.to_timedelta(hours, "h"))
    data = lsp.count(events, SQUARES, HALF_HOURS, observed=observed)
    assert (data.observations == 104).all() and (data.exposure == 52).all()
    assert data.exposure.values.strides[:2] == (0, 0)


def test_dense_events_keep_their_partial_weeks():
    events = events_at(pd.date_range("2021-01-06 03:00", "2021-06-03 20:00", freq="1h"))
    window = lsp.count(events, SQUARES, DAYS).report.window
    assert window == [(pd.Timestamp("2021-01-06"), pd.Timestamp("2021-06-04"))]


def test_partial_slots_and_outages():
    stamps = ["00:09", "00:10", "00:39", "00:40", "00:50", "01:15"]
    data = lsp.count(
        events_at([f"2021-01-04 {stamp}" for stamp in stamps]),
        SQUARES,
        HALF_HOURS,
        observed=("2021-01-04 00:10", "2021-01-04 01:15"),
        outages=zip(["2021-01-04 00:40"], ["2021-01-04 00:50"], strict=True),
    )
    assert by_time(data.exposure)[:4] * 60 == pytest.approx([20, 20, 15, 0])
    assert by_time(data.observations)[:4].tolist() == [1, 1, 1, 0]
    assert by_time(data.arrivals)[:4].tolist() == [1, 2, 0, 0]
    assert data.report.rows("outside_window").tolist() == [0, 3, 5]


def test_slots_are_anchored_on_the_calendar():
    data = lsp.count(events_at(["2016-01-01 00:00:00.5"]), SQUARES, HALF_HOURS)
    assert np.flatnonzero(by_time(data.arrivals)).tolist() == [4 * 48]
    assert by_time(data.exposure)[4 * 48] == 0.5


def test_slots_never_observed_are_plain_zeros():
    data = lsp.count(events_at(["2021-01-05 10:00"]), SQUARES, DAYS)
    assert by_time(data.exposure).tolist() == [0, 24, 0, 0, 0, 0, 0]
    for part in (*data.thin(0.5, seed=0), data.select_periods([0]), data.rezone(SQUARES)):
        assert np.flatnonzero(by_time(part.exposure)).tolist() == [1]
        assert np.isfinite(part.observations).all()


def test_holiday_events_leave_the_ordinary_slots():
    calendar = DAYS.with_special(lsp.Calendar.holidays("US"))
    events = events_at(["2019-07-04 12:00", "2019-07-11 12:00"], tz=NEW_YORK)
    data = lsp.count(events, SQUARES, calendar, observed=("2019-07-01", "2019-07-15"))
    assert by_time(data.arrivals).tolist() == [0, 0, 0, 1, 0, 0, 0, 1]
    assert by_time(data.exposure).tolist() == [48, 48, 48, 24, 48, 48, 48, 24]


def test_three_calls_in_one_slot():
    data = lsp.count(events_at("2021-01-04 10:00", x=[0.5, 1.5, 0.5]), SQUARES, DAYS)
    assert data.arrivals.values[0, :, 0].tolist() == [2, 1, 0, 0]


def test_empty_zones_and_slots_stay_in_the_tensor():
    events = events_at(pd.date_range("2021-01-04", periods=17, freq="30min"))
    data = lsp.count(events, SQUARES, lsp.Calendar.daily("30min"))
    assert data.arrivals.shape == (1, 4, 48) and np.count_nonzero(data.arrivals) == 17
    assert data.arrivals.dtype == np.int64


@pytest.mark.parametrize(
    ("types", "labels", "totals"),
    [
        ([3, 1, 2, 3], [1, 2, 3], [1, 1, 2]),
        (["b", "a", "b", "b"], ["a", "b"], [1, 3]),
        ([1, "1", "b", 2], ["1", "2", "b"], [2, 1, 1]),
        (pd.Categorical(list("zzza"), ["z", "unused", "a"]), ["a", "z"], [1, 3]),
    ],
)
def test_types_are_sorted_labels(types, labels, totals):
    events = events_at(["2021-01-04"] * 4).assign(type=types)
    arrivals = lsp.count(events, SQUARES, DAYS).arrivals.sum(["zone", "time"])
    assert (arrivals.type.values.tolist(), arrivals.values.tolist()) == (labels, totals)


def test_a_missing_type_gets_its_own_label():
    events = events_at(["2021-01-04"] * 3).assign(type=[1, np.nan, 2])
    with pytest.warns(lsp.LaspatedWarning, match="no type"):
        data = lsp.count(events, SQUARES, DAYS)
    assert data.arrivals.type.values.tolist() == ["(missing)", "1", "2"]
    assert data.report.counted == 3


def test_fixed_types_give_a_test_window_the_training_labels():
    train = lsp.count(events_at(["2021-01-04"] * 3, type=list("abc")), SQUARES, DAYS)
    later = events_at(["2021-02-01", "2021-01-04"], type=["c", "new"])
    window = ("2021-02-01", "2021-02-08")
    test = lsp.count(later, SQUARES, DAYS, observed=window, types=train.arrivals.type)
    assert test.arrivals.coords.identical(train.arrivals.coords)
    assert test.arrivals.sum(["zone", "time"]).values.tolist() == [0, 0, 1]
    with pytest.raises(lsp.InputError, match="'new'"):
        lsp.count(later, SQUARES, DAYS, types=train.arrivals.type)


def test_no_events_in_a_stated_window():
    events = events_at(["2021-01-04"])[:0]
    data = lsp.count(events, SQUARES, DAYS, observed=WEEK)
    assert data.arrivals.shape == (1, 4, 7) and data.report.total == 0
    assert (data.exposure == 24).all()
    with pytest.raises(lsp.InputError, match="observed="):
        lsp.count(events, SQUARES, DAYS)


def test_plain_numbers():
    events = events_at([0.3, 3.999, 4.0, 7.2, np.nan])
    data = lsp.count(events, SQUARES, lsp.Calendar.periodic(4, 1))
    assert by_time(data.arrivals).tolist() == [2, 0, 0, 2]
    assert by_time(data.exposure).tolist() == [2, 2, 2, 2]
    assert data.periods.tolist() == [0, 4] and data.report.no_time == 1


def test_a_long_run_without_events_is_named():
    times = pd.date_range("2021-01-04", "2021-04-04 23:00", freq="2h")
    times += pd.to_timedelta(np.arange(len(times)) % 30, "min")
    events = events_at(times[(times < "2021-02-10") | (times >= "2021-02-15")])
    with pytest.warns(lsp.LaspatedWarning, match="2021-02-09 22:30 up to 2021-02-15"):
        assert lsp.count(events, SQUARES, HALF_HOURS).report.notes
    assert not lsp.count(events, SQUARES, DAYS, outages=("2021-02-10", "2021-02-15")).report.notes
    assert not lsp.count(events_at(times[times.day_of_week < 5]), SQUARES, DAYS).report.notes


def test_swapped_coordinates_are_named():
    zones = lsp.Zones.grid(gpd.GeoSeries([shapely.box(-44, -23, -43, -22)], crs=4326), 2, 2)
    events = events_at(["2021-01-04"] * 4, x=[-22.5] * 3 + [-43.5], y=[-43.5] * 3 + [-22.5])
    with pytest.warns(lsp.LaspatedWarning, match="3 of 4 events.*swapped"):
        lsp.count(events.set_crs(4326), zones, DAYS)
    with pytest.raises(lsp.InputError, match="swapped"):
        lsp.count(events[:3].set_crs(4326), zones, DAYS)


def test_zones_may_cover_a_small_part_of_the_events():
    events = events_at(["2021-01-04"] * 5, x=[1, 3, 4, 5, 6], y=[1, 3, 4, 5, 6])
    report = lsp.count(events, SQUARES, DAYS).report
    assert (report.counted, report.outside_zones, report.notes) == (1, 4, ())


def test_a_window_that_misses_the_events_says_where_they_are():
    with pytest.warns(lsp.LaspatedWarning, match="No event was counted.*2020-06-01"):
        lsp.count(events_at(["2020-06-01"]), SQUARES, DAYS, observed=WEEK)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"events": pd.DataFrame({"time": [1]})}, "read_events"),
        ({"events": events_at(["2021-01-04"]).drop(columns="time")}, "column 'time'"),
        ({"events": events_at(["2021-01-04"]).assign(time="noon")}, "parses text"),
        ({"events": events_at(["2021-01-04"]).set_geometry([shapely.box(0, 0, 1, 1)])}, "points"),
        ({"events": events_at([1.5])}, "plain numbers"),
        ({"calendar": lsp.Calendar.periodic(4, 1)}, "plain numbers"),
        ({"events": events_at([1e18]), "calendar": lsp.Calendar.periodic(4, 1)}, "too far"),
        ({"calendar": "1h"}, "Calendar.weekly"),
        ({"zones": SQUARES.frame}, "from_polygons"),
        ({"observed": []}, "empty"),
        ({"observed": WEEK[::-1]}, "empty"),
        ({"observed": WEEK, "outages": WEEK}, "empty"),
        ({"observed": {"a": WEEK}}, "observed_by_type"),
        ({"observed_by_type": {"b": WEEK}}, "'b'"),
        ({"observed_by_zone": {9: WEEK}}, "9"),
        ({"types": []}, "types is empty"),
        ({"types": range(2000), "calendar": lsp.Calendar.daily("1s")}, "691,200,000 cells"),
    ],
)
def test_bad_arguments_name_the_cause(change, cause):
    arguments = {"events": events_at(["2021-01-04"]), "zones": SQUARES, "calendar": DAYS}
    with pytest.raises(lsp.InputError, match=cause):
        lsp.count(**arguments | change)


def random_case(seed):
    """Events of every class round a clock change, with windows by type and by zone."""
    rng = np.random.default_rng(seed)
    zones = lsp.Zones.voronoi(
        gpd.GeoSeries([shapely.Point(1, 1).buffer(1)]), rng.random((5, 2)) + 0.5
    )
    start = pd.Timestamp("2017-02-06", tz=SAO_PAULO)
    times = pd.Series(start + pd.to_timedelta(rng.integers(0, 25 * 24, 300), "h"))
    points = shapely.points(rng.uniform(0, 2, (300, 2)))
    points[rng.random(300) < 0.1] = None
    columns = {"time": times.mask(rng.random(300) < 0.1), "type": rng.choice(list("abc"), 300)}

    def window():
        hours = (rng.integers(0, 150), rng.integers(400, 600))
        return tuple(start + pd.Timedelta(hours=hour) for hour in hours)

    options = {
        "observed": window(),
        "outages": (start + pd.Timedelta(hours=200), start + pd.Timedelta(hours=231)),
        "observed_by_type": {"b": window()} if seed & 1 else {},
        "observed_by_zone": {0: window(), 3: window()} if seed & 2 else {},
    }
    return gpd.GeoDataFrame(columns, geometry=points), zones, options


@pytest.mark.parametrize("seed", range(8))
def test_counts_report_and_exposure_equal_a_literal_loop(seed, monkeypatch):
    monkeypatch.setattr("laspated_cvx._counts.tally._BATCH", 64)
    events, zones, options = random_case(seed)
    data = lsp.count(events, zones, lsp.Calendar.weekly("6h"), **options)

    def observed(time, kind, zone):
        own = [options["observed_by_type"].get(kind), options["observed_by_zone"].get(zone)]
        windows = [window for window in own if window] or [options["observed"]]
        down, up = options["outages"]
        return all(start <= time < end for start, end in windows) and not down <= time < up

    def slot(time):
        local = datetime.fromtimestamp(time.timestamp(), ZoneInfo(SAO_PAULO))
        return local.weekday() * 4 + local.hour // 6

    arrivals, unlocated, classes = np.zeros((3, 5, 28)), np.zeros((3, 28)), []
    polygons = list(zones.frame.geometry)
    for time, kind, point in events.itertuples(index=False):
        holders = [k for k, polygon in enumerate(polygons) if polygon.intersects(point)]
        if pd.isna(time):
            classes.append("no_time")
        elif not any(observed(time, kind, zone) for zone in holders or range(5)):
            classes.append("outside_window")
        elif point is None:
            classes.append("no_location")
            unlocated["abc".index(kind), slot(time)] += 1
        elif not holders:
            classes.append("outside_zones")
        else:
            classes.append("counted")
            arrivals["abc".index(kind), holders[-1], slot(time)] += 1
    assert np.array_equal(data.arrivals, arrivals) and np.array_equal(data.unlocated, unlocated)
    assert {name: getattr(data.report, name) for name in CLASSES} == Counter(classes)
    for name in CLASSES:
        assert data.report.rows(name).tolist() == [k for k, c in enumerate(classes) if c == name]

    exposure = np.zeros((3, 5, 28))
    for hour in pd.date_range("2017-02-06", periods=600, freq="1h", tz=SAO_PAULO):
        exposure[:, :, slot(hour)] += [[observed(hour, c, z) for z in range(5)] for c in "abc"]
    assert np.array_equal(data.exposure, exposure)


@pytest.mark.parametrize("seed", range(4))
def test_row_order_does_not_matter(seed):
    events, zones, options = random_case(seed)
    del options["observed"]
    first, second = (
        lsp.count(rows, zones, HOURS, **options)
        for rows in (events, events.sample(frac=1, random_state=seed))
    )
    assert first.to_frame().equals(second.to_frame()) and repr(first) == repr(second)
    assert first.thin(0.5, seed=1)[0].arrivals.equals(second.thin(0.5, seed=1)[0].arrivals)


@pytest.mark.parametrize("seed", range(4))
def test_selecting_periods_equals_counting_without_the_others(seed):
    events, zones, options = random_case(seed)
    data = lsp.count(events, zones, HOURS, **options)
    assert data.periods[1] == pd.Timestamp("2017-02-13", tz=SAO_PAULO)
    options["outages"] = [options["outages"], ("2017-02-13", "2017-02-20")]
    expected = lsp.count(events, zones, HOURS, **options)
    chosen = data.select_periods(data.periods != data.periods[1])
    assert chosen.to_frame().equals(expected.to_frame())
    assert chosen.unlocated.equals(expected.unlocated) and chosen.periods.equals(expected.periods)
    assert chosen.select_periods([1]).to_frame().equals(data.select_periods(2).to_frame())
    for bad, cause in [([9], "positions"), ([True], "mask"), ([], "empty"), ([0, 0], "twice")]:
        with pytest.raises(lsp.InputError, match=cause):
            data.select_periods(bad)
