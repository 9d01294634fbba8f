from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import laspated_cvx as lsp

SQUARE = gpd.GeoSeries([shapely.box(0, 0, 2, 2)])
ZONES = lsp.Zones.grid(SQUARE, 2, 2)
SHIFTS = lsp.Calendar.periodic("7D", "8h", origin="2024-01-01 06:00")  # midnight cuts a slot
DAYS = lsp.Calendar.weekly("1D")
JANUARY, FEBRUARY, MARCH = [(f"2021-0{k}-01", f"2021-0{k + 1}-01") for k in (1, 2, 3)]
TZ = "Europe/Paris"


def simulated(window, size=400, types="ab", seed=0, tz=TZ):
    """Events of every class."""
    start, end = (pd.Timestamp(day, tz=tz) for day in window)
    rng = np.random.default_rng([seed, start.month])
    times = pd.Series(start + (end - start) * rng.random(size)).mask(np.arange(size) % 41 == 40)
    points = shapely.points(rng.uniform(0, 2.1, (size, 2)))
    points[17::23] = None
    columns = {"time": times, "type": rng.choice(list(types), size), "source_file": window[0]}
    return gpd.GeoDataFrame(columns, geometry=points)


def month(window, zones=ZONES, calendar=SHIFTS, tz=TZ, **options):
    return lsp.count(simulated(window, tz=tz), zones, calendar, observed=window, **options)


def reloaded(data, folder):
    data.save(folder / "counts.nc")
    return lsp.load(folder / "counts.nc")


def assert_same(first, second):
    assert first.to_frame().equals(second.to_frame()) and first.unlocated.equals(second.unlocated)
    assert first.periods.equals(second.periods) and first.report == second.report
    for k in range(len(first.periods)):
        one, other = first.select_periods(k), second.select_periods(k)
        for name in ("_arrivals", "_unlocated", "_observations", "_exposure"):
            assert (getattr(one, name) == getattr(other, name)).all()


@pytest.mark.slow
@pytest.mark.parametrize("second", [FEBRUARY, MARCH])
@pytest.mark.parametrize("calendar", [SHIFTS, lsp.Calendar.periodic("1 year", "3 months")])
def test_two_months_equal_one_count(second, calendar, tmp_path):
    parts = [simulated(JANUARY, types="bc"), simulated(second).assign(n_events=3)]
    one, other = (
        lsp.count(events, ZONES, calendar, observed=window)
        for events, window in zip(parts, (JANUARY, second), strict=True)
    )
    events = pd.concat([parts[0].assign(n_events=1), parts[1]])
    whole = lsp.count(events, ZONES, calendar, observed=[JANUARY, second])
    loaded = reloaded(one, tmp_path) + reloaded(other, tmp_path)
    for total in (one + other, other + one, sum([one, other]), reloaded(loaded, tmp_path)):
        assert_same(total, whole)


def test_what_the_seam_cuts_counts_once():
    february, march = month(FEBRUARY), month(MARCH)
    night = -1  # Sunday 22:00 to Monday 06:00, and March starts on a Monday
    assert [part.observations[0, 0, night] for part in (february, march)] == [5, 5]
    total = february + march
    assert (total.observations[0, 0, night], total.exposure[0, 0, night]) == (9, 70)
    assert len(total.periods) == len(february.periods) + len(march.periods) - 1


@pytest.mark.slow
def test_windows_by_type_and_zone(tmp_path):
    late_b, early_2 = ("2021-01-10", "2021-02-01"), ("2021-02-01", "2021-02-20")
    outage = ("2021-01-30", "2021-02-02 12:00")
    parts = [simulated(JANUARY), simulated(FEBRUARY, types="abc")]
    first = lsp.count(
        parts[0], ZONES, SHIFTS, observed=JANUARY, observed_by_type={"b": late_b}, outages=outage
    )
    second = lsp.count(
        parts[1], ZONES, SHIFTS, observed=FEBRUARY, observed_by_zone={2: early_2}, outages=outage
    )
    whole = lsp.count(
        pd.concat(parts),
        ZONES,
        SHIFTS,
        observed=[JANUARY, FEBRUARY],
        observed_by_type={"b": [late_b, FEBRUARY]},
        observed_by_zone={2: [JANUARY, early_2]},
        outages=outage,
    )
    assert_same(first + second, whole)
    march = lsp.count(simulated(MARCH, types="d"), ZONES, SHIFTS, observed=MARCH)
    total = reloaded(reloaded(first, tmp_path) + second, tmp_path) + march
    assert np.array_equal(total.exposure.sel(type="d"), total.exposure.sel(type="a"))


def test_a_lacking_type_was_observed_when_no_other_was():
    own = {"b": ("2021-01-22", "2021-02-01")}
    events = simulated(JANUARY, types="b")
    total = lsp.count(events, ZONES, DAYS, observed=JANUARY, observed_by_type=own)
    total += month(FEBRUARY, calendar=DAYS)
    assert total.exposure[:, 0].sum("time").values.tolist() == [59 * 24, 38 * 24]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(4))
def test_inferred_windows_of_sparse_events(seed, tmp_path):
    """Each quarter alone is moved out to whole weeks, and they may also leave a gap."""
    quarters = [(f"2021-{k:02}-01", f"2021-{k + 3:02}-01") for k in (1, 4, 7)]
    parts = [simulated(window, 30, seed=seed) for window in quarters]
    first, second, third = (lsp.count(events, ZONES, DAYS) for events in parts)
    whole = lsp.count(pd.concat(parts), ZONES, DAYS)
    assert_same(reloaded(first + second, tmp_path) + reloaded(third, tmp_path), whole)
    with pytest.warns(lsp.LaspatedWarning, match="counts as not observed"):
        apart = first + third
    assert len(apart.report.window) == 2
    assert (apart + second).to_frame().equals(whole.to_frame())


def test_windows_that_were_moved_out_may_overlap():
    days = pd.date_range("2021-01-01 09:30", "2021-07-01", freq="49h", tz=TZ)
    events = simulated(JANUARY, len(days)).assign(time=days)
    first, second = (lsp.count(part, ZONES, DAYS) for part in (events[:45], events[45:]))
    assert first.report.window[0][1] > second.report.window[0][0]
    assert_same(first + second, lsp.count(events, ZONES, DAYS))


def test_assumed_time_gives_way_to_stated_time():
    first = lsp.count(simulated(("2020-10-01", "2021-01-01"), 30), ZONES, DAYS)
    assert first.report.window[0][1] == pd.Timestamp("2021-01-04", tz=TZ)
    total = first + month(JANUARY, calendar=DAYS, outages=("2021-01-02", "2021-01-03"))
    assert [end.day for _, end in total.report.window] == [2, 1]


def test_monthly_files_add():
    calendar = lsp.Calendar.periodic("1 year", "1 month")
    files = [
        simulated(window).assign(time=pd.Timestamp(window[0])) for window in (JANUARY, FEBRUARY)
    ]
    total = sum(lsp.count(events, ZONES, calendar) for events in files)
    assert total.exposure.values[0, 0, :3].tolist() == [744, 672, 0]


def test_plain_numbers_add():
    events = simulated(JANUARY).assign(time=np.linspace(0, 19.99, 400))
    calendar = lsp.Calendar.periodic(4, 1)
    parts = [lsp.count(half, ZONES, calendar) for half in (events[:200], events[200:])]
    assert_same(sum(parts), lsp.count(events, ZONES, calendar))


def test_counts_without_periods_add(tmp_path):
    options = {"time": "time", "type": "type", "crs": None, "observed": FEBRUARY, "periods": False}
    totals = reloaded(lsp.count_file(simulated(FEBRUARY), ZONES, SHIFTS, **options), tmp_path)
    total = month(JANUARY) + totals + month(MARCH)
    assert total.periods is None
    assert total.to_frame().equals(sum(map(month, (JANUARY, FEBRUARY, MARCH))).to_frame())


def test_selected_periods_add_up_again():
    data = month(JANUARY, observed_by_zone={1: ("2021-01-09", "2021-01-20")})
    total = data.select_periods([0, 2]) + data.select_periods([1, 3, 4])
    assert total.to_frame().equals(data.to_frame()) and total.periods.equals(data.periods)
    with pytest.raises(lsp.InputError, match="overlap from 2021-01-11 06:00 up to 2021-01-18"):
        data.select_periods([0, 2]) + data.select_periods([1, 2])


def test_counts_of_the_first_format_add():
    old = lsp.load(Path(__file__).parents[1] / "saved" / "v1-counts.nc")
    end = old.report.window[-1][1]
    times = pd.Series([end + pd.Timedelta(hours=5)])
    point = old.zones.frame.representative_point()[:1].reset_index(drop=True)
    events = gpd.GeoDataFrame({"time": times, "type": old.arrivals.type.values[0]}, geometry=point)
    new = lsp.count(events, old.zones, old.calendar, observed=(end, end + pd.Timedelta(days=1)))
    total = old + new
    assert total.arrivals.sum() == old.arrivals.sum() + 1
    assert (total.exposure.sum("time") - old.exposure.sum("time") == 24).all()


def test_covariates_are_kept():
    people = {"people": [1, 2, 3, 4]}
    expected = month(JANUARY, covariates=people).covariates
    for later in (month(FEBRUARY), month(FEBRUARY, covariates=people)):
        assert (later + month(JANUARY, covariates=people)).covariates.identical(expected)
    cost = xr.DataArray([1.0, 2, 3], {"type": list("abc")}, name="cost")
    later = lsp.count(simulated(FEBRUARY, types="c"), ZONES, SHIFTS, covariates=cost)
    total = month(JANUARY, covariates=cost) + later
    assert total.covariates.values.tolist() == [[1], [2], [3]]
    with pytest.raises(lsp.InputError, match="'a', 'b' have no covariates"):
        month(JANUARY) + later


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: month(JANUARY), "overlap from 2021-01-01 up to 2021-02-01"),
        (lambda: month(("2021-01-31 23:00", "2021-03-01")), "overlap from 2021-01-31 23:00"),
        (lambda: month(FEBRUARY, lsp.Zones.grid(SQUARE, 4, 1)), "different zones"),
        (lambda: month(FEBRUARY, calendar=DAYS), "different calendars.*8 hours.*1 day"),
        (lambda: month(FEBRUARY, calendar=lsp.Calendar.weekly("8h")), "calendars.*origins"),
        (lambda: month(FEBRUARY, tz=None), "time zones.*Paris"),
        (lambda: month(FEBRUARY, covariates={"people": [1, 2, 3, 5]}), "'people' differ"),
        (lambda: month(FEBRUARY, covariates={"jobs": [1, 2, 3, 4]}), "'people', 'jobs'"),
        (lambda: month(FEBRUARY).thin(0.5)[0], "second counts.*thinned"),
        (lambda: month(FEBRUARY).rezone(ZONES), "rezoned"),
        (lambda: lsp.Counts.from_arrays(1, 1, 1), "from arrays"),
    ],
)
def test_what_does_not_add_is_refused_by_name(other, cause):
    with pytest.raises(lsp.InputError, match=cause):
        month(JANUARY, covariates={"people": [1, 2, 3, 4]}) + other()


def test_numbers_do_not_add():
    with pytest.raises(TypeError):
        1 + month(JANUARY)
