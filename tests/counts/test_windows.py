"""Events whose time is a window: reading them, sharing them, and keeping them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import laspated_cvx as lsp

ZONES, DAILY = lsp.Zones.from_labels(["a", "b"]), lsp.Calendar.daily("6h")
MARCH = ("2024-03-01", "2024-03-21")


def table(*rows):
    return pd.DataFrame(rows, columns=["from", "to", "zone"])


def read(source, **options):
    return lsp.read_events(source, time="from", until="to", zone="zone", **options)


def random_table(size=300):
    rng = np.random.default_rng(0)
    start = pd.Timestamp(MARCH[0]) + pd.to_timedelta(rng.integers(0, 20 * 1440, size), "min")
    end = start + pd.to_timedelta(rng.choice([0, 20, 500, 4000], size), "min")
    return pd.DataFrame(
        {
            "from": start,
            "to": end.where((rng.random(size) < 0.9) & (end < MARCH[1])),
            "zone": rng.choice(["a", "b", ""], size),
            "kind": rng.choice(["x", "y"], size),
            "n": rng.integers(0, 4, size),
        }
    )


def counted(**options):
    events = read(random_table(), type="kind", count="n")
    return lsp.count(events, ZONES, DAILY, **{"observed": MARCH} | options)


def assert_same(first, second):
    for name in ("arrivals", "unlocated", "exposure"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=1e-12)


def test_a_night_is_shared_by_its_hours():
    rows = table(
        ("2024-03-01 22:00", "2024-03-02 08:00", "a"),
        ("2024-03-02 13:00", "", "b"),
        ("2024-03-02 13:00", "2024-03-02 18:00", "b"),
        ("2024-03-03 03:00", "2024-03-03 15:00", ""),
    )
    data = lsp.count(read(rows), ZONES, DAILY, observed=MARCH)
    np.testing.assert_allclose(data.arrivals[0], [[0.6, 0.2, 0, 0.2], [0, 0, 2, 0]])
    np.testing.assert_allclose(data.unlocated[0], [0.25, 0.5, 0.25, 0])
    assert (data.report.counted, data.report.no_location, data.report.total) == (3, 1, 4)


def test_shares_are_those_of_a_loop_over_the_minutes():
    outage = ("2024-03-05 02:00", "2024-03-06 09:00")
    only_b = ("2024-03-03", "2024-03-12 10:00")
    with pytest.warns(lsp.LaspatedWarning, match="the observed time"):
        data = counted(outages=outage, observed_by_zone={"b": only_b})
    wanted = np.zeros((2, 3, 4))
    for start, end, zone, kind, n in random_table().itertuples(index=False):
        minutes = pd.date_range(start, start if pd.isna(end) else end, freq="min", inclusive="left")
        minutes = minutes if len(minutes) else pd.DatetimeIndex([start])
        seen = (minutes < outage[0]) | (minutes >= outage[1])
        if zone == "b":
            seen &= (minutes >= only_b[0]) & (minutes < only_b[1])
        if seen[0]:
            shares = np.bincount(minutes[seen].hour // 6, minlength=4) / seen.sum()
            wanted["xy".index(kind), ["a", "b", ""].index(zone)] += n * shares
    np.testing.assert_allclose(data.arrivals, wanted[:, :2])
    np.testing.assert_allclose(data.unlocated, wanted[:, 2])
    assert data.report.events["counted"] == pytest.approx(wanted[:, :2].sum())


def test_a_window_over_a_change_of_the_clocks_has_its_real_hours():
    events = read(table(("2024-03-10 00:00", "2024-03-10 12:00", "a")), tz="America/New_York")
    data = lsp.count(events, ZONES, DAILY)
    np.testing.assert_allclose(data.arrivals[0, 0], [5 / 11, 6 / 11, 0, 0])


def test_plain_numbers_may_be_windows():
    events = read(table((0.5, 2.5, "a"), (3.0, np.nan, "b")))
    data = lsp.count(events, ZONES, lsp.Calendar.periodic(4, 1), observed=(0, 8))
    np.testing.assert_allclose(data.arrivals[0], [[0.25, 0.5, 0.25, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize(
    ("row", "message", "where"),
    [
        (("2024-03-02 22:00", "2024-03-02 07:00"), "before its start", "no_time"),
        (("2024-02-29 22:00", "2024-03-01 07:00"), "starts outside", "outside_window"),
        (("2024-03-20 22:00", "2024-03-21 07:00"), "reaches outside", "counted"),
        (("2024-03-02 22:00", "soon"), "until column 'to'.*unreadable in 1", "counted"),
    ],
)
def test_a_bad_window_is_named_and_its_row_is_kept(row, message, where):
    rows = table(("2024-03-04 01:00", "2024-03-04 09:00", "b"), (*row, "a"))
    with pytest.warns(lsp.LaspatedWarning, match=message):
        data = lsp.count(read(rows), ZONES, DAILY, observed=MARCH)
    assert data.report.total == 2
    assert 1 in data.report.rows(where)
    np.testing.assert_allclose(data.arrivals[0, 0], [0, 0, 0, where == "counted"])


def test_a_duration_is_no_end():
    with pytest.raises(lsp.InputError, match="not a duration"):
        read(table(("2024-03-04 01:00", 30, "b")))


def test_the_ends_and_the_starts_have_one_order_of_day_and_month():
    events = read(table(("12/03/2024 22:00", "13/03/2024 07:00", "a")))
    assert events["time"][0] == pd.Timestamp("2024-03-12 22:00")
    events = read(table(("30/04/2024 22:00", "01/05/2024 07:00", "a")))
    assert events["time_until"][0] == pd.Timestamp("2024-05-01 07:00")


def test_a_file_in_chunks_gives_the_same(tmp_path):
    random_table().sort_values("kind", ascending=False).to_csv(path := tmp_path / "e.csv")
    roles = {"time": "from", "until": "to", "zone": "zone", "type": "kind", "count": "n"}
    data = lsp.count_file(path, ZONES, DAILY, observed=MARCH, chunk_rows=70, **roles)
    assert_same(data, counted())


def test_counts_add_as_if_counted_at_once():
    with warnings.catch_warnings(action="ignore"):
        parts = [
            counted(observed=(MARCH[0], "2024-03-09")),
            counted(observed=("2024-03-09", MARCH[1])),
        ]
    assert_same(sum(parts), counted())


def test_periods_and_thinned_parts_hold_each_event_once():
    data = counted()
    odd = np.arange(20) % 2 == 1
    for first, second in (map(data.select_periods, (odd, ~odd)), data.thin(0.3, seed=1)):
        np.testing.assert_allclose(first.arrivals + second.arrivals, data.arrivals)
        np.testing.assert_allclose(first.unlocated + second.unlocated, data.unlocated)
        totals = first.arrivals.sum("time")
        np.testing.assert_allclose(totals, np.round(totals))
    assert_same(data.select_periods(odd) + data.select_periods(~odd), data)


def test_a_period_has_no_share_in_a_slot_that_it_did_not_observe():
    events = read(table(("2024-03-01 21:00", "2024-03-02 03:00", "a")))
    data = lsp.count(events, ZONES, DAILY, observed=("2024-03-01 12:00", "2024-03-03"))
    np.testing.assert_allclose(data.select_periods([0]).arrivals[0, 0], [0, 0, 0, 1])


def test_counts_by_date_share_a_window_among_its_own_dates():
    events = read(table(("2024-03-01 22:00", "2024-03-02 08:00", "a")))
    data = lsp.count(events, ZONES, DAILY, observed=("2024-03-01", "2024-03-03"))
    np.testing.assert_allclose(data.by_date().arrivals[0, 0], [0, 0, 0, 0.2, 0.6, 0.2, 0, 0])
    for first in (data.by_date().select_periods([0]), data.select_periods([0]).by_date()):
        np.testing.assert_allclose(first.arrivals[0, 0, :4], [0, 0, 0, 1])
    by_slot = (data := counted()).by_date().arrivals.groupby("slot").sum()
    np.testing.assert_allclose(by_slot, data.arrivals)


def test_windows_survive_saving(tmp_path):
    (data := counted()).save(tmp_path / "counts.nc")
    again = lsp.load(tmp_path / "counts.nc")
    assert_same(again.select_periods(slice(3, 9)), data.select_periods(slice(3, 9)))
    assert_same(again.thin(0.5, seed=0)[0], data.thin(0.5, seed=0)[0])


@pytest.mark.parametrize("by_date", [False, True])
def test_a_backtest_fits_the_windows_as_they_stood_at_its_origin(by_date):
    given = []

    def method(past):
        given.append(past)
        return lsp.regularized_model(past).solve()

    data = counted().by_date() if by_date else counted()
    test = lsp.backtest(data, method, horizon="3D", origins=["2024-03-15"])
    with pytest.warns(lsp.LaspatedWarning):
        then = counted(observed=(MARCH[0], "2024-03-15"))
        later = counted(observed=("2024-03-15", "2024-03-18"))
    assert_same(given[0], then)
    rates = np.random.default_rng(0).uniform(1, 2, then.arrivals.shape)
    ours, theirs = (lsp.regularized_model(each, partial=True) for each in (given[0], then))
    assert ours.objective(rates) == pytest.approx(theirs.objective(rates))
    assert (test.city["actual"] == later.report.events["counted"]).all()


def test_windows_of_many_periods_have_the_observed_hours_of_their_zone():
    rng, hours = np.random.default_rng(0), pd.date_range(*MARCH, freq="h", inclusive="left")
    start, length = rng.integers(0, 100, 40), rng.integers(1, 600, 40)
    zone, expected = rng.integers(0, 2, 40), np.zeros((2, 4))
    for first, size, place in zip(start, length, zone, strict=True):
        seen = [h for h in range(first, min(first + size, 480)) if place or not 130 <= h < 207]
        expected[place] += np.bincount(np.array(seen) // 6 % 4, minlength=4) / len(seen)
    ends = hours[start] + pd.to_timedelta(length, "h")
    events = read(table(*zip(hours[start], ends, ZONES.labels[zone], strict=True)))
    own = {"a": [(MARCH[0], hours[130]), (hours[207], MARCH[1])]}
    with pytest.warns(lsp.LaspatedWarning):
        data = lsp.count(events, ZONES, DAILY, observed=MARCH, observed_by_zone=own)
    np.testing.assert_allclose(data.arrivals[0], expected)


@pytest.mark.parametrize("stored", [str, "M8[s]", "M8[ns]"])
def test_a_window_may_end_in_the_second_pass_of_a_repeated_hour(stored):
    clocks = [("01:50", "01:10"), ("01:10", "01:50"), ("02:30", "01:10"), ("00:50", "00:10")]
    rows = table(*((f"2024-11-03 {start}", f"2024-11-03 {end}", "a") for start, end in clocks))
    events = read(rows.astype({"from": stored, "to": stored}), tz="America/New_York")
    minutes = (events["time_until"] - events["time"]) / pd.Timedelta("1min")
    assert minutes.tolist() == [20, 40, -140, -40]
