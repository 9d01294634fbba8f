import tracemalloc

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp
from laspated_cvx._counts import chunked, tally

ZONES = lsp.Zones.grid(gpd.GeoSeries([shapely.box(0, 0, 1, 1)], crs=4326), 3, 2)
CALENDAR = lsp.Calendar.weekly("12h")
COLUMNS = {"time": "time", "x": "x", "y": "y", "type": "type", "tz": "Europe/Paris"}


def calls(size=3000):
    """Rows of every class. They are sorted by type, so that chunks meet different labels."""
    rng = np.random.default_rng(0)
    minutes = rng.integers(0, 12 * 7 * 1440, size)
    frame = pd.DataFrame({"time": pd.Timestamp("2021-02-03") + pd.to_timedelta(minutes, "min")})
    frame["x"], frame["y"] = rng.uniform(0, 1.1, (2, size)).round(4)
    frame["type"] = np.sort(rng.choice(list("abc"), size))[::-1]
    frame.loc[::97, "x"], frame.loc[::101, "time"] = np.nan, pd.NaT
    return frame


def assert_as_in_memory(data, path, **options):
    whole = lsp.count(lsp.read_events(path, **COLUMNS), ZONES, CALENDAR, **options)
    assert data.report == whole.report and data.report.total == 3000
    assert data.to_frame().equals(whole.to_frame()) and data.unlocated.equals(whole.unlocated)
    assert data.select_periods([1, 4]).to_frame().equals(whole.select_periods([1, 4]).to_frame())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"observed": ("2021-03-01", "2021-04-12"), "types": list("abcd")},
        {
            "observed_by_type": {"b": ("2021-02-10", "2021-04-01")},
            "observed_by_zone": {2: ("2021-03-01", "2021-04-20")},
            "outages": ("2021-03-10", "2021-03-12"),
        },
    ],
)
def test_chunks_give_the_same_counts(tmp_path, monkeypatch, options):
    monkeypatch.setattr(chunked, "_ROWS_BETWEEN_SUMS", 1000)
    calls().to_csv(path := tmp_path / "calls.csv.gz", index=False)
    data = lsp.count_file(path, ZONES, CALENDAR, chunk_rows=333, **COLUMNS, **options)
    assert_as_in_memory(data, path, **options)


def test_partitioned_parquet_here_and_on_workers(tmp_path):
    distributed = pytest.importorskip("distributed")
    calls().to_parquet(path := tmp_path / "calls", partition_cols=["type"])
    assert_as_in_memory(lsp.count_file(path, ZONES, CALENDAR, **COLUMNS), path)
    local = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with distributed.Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", **local) as client:
        with distributed.get_task_stream(client) as stream:
            data = lsp.count_file(path, ZONES, CALENDAR, client=client, chunk_rows=400, **COLUMNS)
        assert sum("count_part" in task["key"] for task in stream.data) == 3
        with pytest.raises(lsp.InputError, match="empty"):
            lsp.count_file(path, ZONES, CALENDAR, client=client, observed=[], **COLUMNS)
    assert_as_in_memory(data, path)


def test_past_their_limits_periods_and_row_numbers_go_but_totals_stay(monkeypatch):
    whole = lsp.count_file(calls(), ZONES, CALENDAR, **COLUMNS)
    monkeypatch.setattr(tally, "MAX_ENTRIES", 500)
    monkeypatch.setattr(tally, "MAX_ROW_NUMBERS", 10)
    monkeypatch.setattr(chunked, "_ROWS_BETWEEN_SUMS", 1)
    with pytest.warns(lsp.LaspatedWarning, match="only totals"):
        data = lsp.count_file(calls(), ZONES, CALENDAR, chunk_rows=400, **COLUMNS)
    assert data.periods is None and data.to_frame().equals(whole.to_frame())
    assert data.report.outside_zones == whole.report.outside_zones
    assert np.array_equal(data.report.rows("no_time"), whole.report.rows("no_time")[:10])
    with pytest.raises(lsp.LimitError):
        data.report.rows("counted")


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(chunked, "_ROWS_BETWEEN_SUMS", 20_000)
    monkeypatch.setattr(tally, "MAX_ROW_NUMBERS", 100)
    peaks = []
    for size in (3000, 40_000, 240_000):  # the first run fills the caches
        calls(size).to_parquet(path := tmp_path / f"{size}.parquet")
        tracemalloc.start()
        lsp.count_file(path, ZONES, CALENDAR, periods=False, chunk_rows=10_000, **COLUMNS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("option", "cause"),
    [({"timezone": "UTC"}, "'timezone'"), ({"client": 4}, "distributed.Client")],
)
def test_bad_options(option, cause):
    with pytest.raises(lsp.InputError, match=cause):
        lsp.count_file(calls(), ZONES, CALENDAR, **COLUMNS, **option)


def test_a_column_of_ids_given_as_the_type_is_named():
    frame = calls(2000).assign(incident=np.arange(2000), cause=np.arange(2000) % 200)
    named = "column 'incident' has 2,000 labels"
    with pytest.warns(lsp.LaspatedWarning, match=named):
        events = lsp.read_events(frame, **COLUMNS | {"type": "incident"})
    with pytest.warns(lsp.LaspatedWarning, match="column 'type' has 2,000 labels"):
        lsp.count(events, ZONES, CALENDAR)
    assert not lsp.count(events, ZONES, CALENDAR, types=range(2000)).report.notes
    with pytest.warns(lsp.LaspatedWarning, match=named):
        lsp.count_file(frame, ZONES, CALENDAR, chunk_rows=300, **COLUMNS | {"type": "incident"})
    with pytest.raises(lsp.LimitError, match=named):
        lsp.count_file(frame, ZONES, lsp.Calendar.daily("1s"), **COLUMNS | {"type": "incident"})
    data = lsp.count_file(frame, ZONES, CALENDAR, **COLUMNS | {"type": "cause"})
    assert data.arrivals.sizes["type"] == 200
