from datetime import date

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx._formats import counts as storage
from laspated_cvx._formats import netcdf

INFO = "2 2 3 1 1 0\n5 4\nEND\n"
ARRIVALS = "0 0 0 0 0 2\n0 0 0 0 1 1\n1 1 2 0 0 7\nEND\n"
NEIGHBOURS = (
    "0 -22.5 -43.5 0 1.5 2 3.25\n1 -22.6 -43.6 0 2.5\n2 -22.7 -43.7 1 3.5 1 4 0 3.25\nEND\n"
)
ARRAYS = ("arrivals", "observations", "exposure", "durations", "unlocated")


def reloaded(data, folder):
    data.save(folder / "counts.nc")
    kind, groups = netcdf.read(folder / "counts.nc")
    assert kind == "counts"
    return storage.from_groups(groups)


def assert_same(first, second):
    for name in ARRAYS:
        xr.testing.assert_identical(getattr(first, name), getattr(second, name))
        assert getattr(first, name).dtype == getattr(second, name).dtype
    assert np.array_equal(first.edges, second.edges)
    assert np.array_equal(first.distances, second.distances)
    assert repr(first) == repr(second)


@pytest.fixture(scope="module")
def city():
    border = gpd.GeoSeries([shapely.box(-43.2, -22.91, -43.19, -22.90)], crs=4326)
    times = ["2017-01-03 10:00"] * 40_000 + ["2017-01-10 10:00", "2017-01-17 10:00", None]
    frame = pd.DataFrame({"time": pd.to_datetime(times), "x": -43.195, "y": -22.905})
    frame["type"] = ["incêndio"] * 40_001 + ["=SUM(A1)"] * 2
    events = lsp.read_events(frame, time="time", x="x", y="y", type="type", tz="America/Sao_Paulo")
    return events, lsp.Zones.hexagons(border, 7)


def test_counts_are_saved_whole(city, tmp_path):
    events, zones = city
    calendar = lsp.Calendar.weekly("12h").with_special(lsp.Calendar.holidays("BR"))
    windows = {"=SUM(A1)": ("2017-01-01", "2017-03-01")}
    data = lsp.count(events, zones, calendar, observed_by_type=windows)
    again = reloaded(data, tmp_path)
    assert again.arrivals.sel(type="incêndio").max() == 40_001
    assert_same(data, again)
    assert (again.zones, again.calendar, again.tz) == (zones, calendar, "America/Sao_Paulo")
    assert again.report == data.report and again.report.rows("no_time").tolist() == [40_002]
    assert again.periods.equals(data.periods)
    assert_same(data.select_periods([1, 7]), again.select_periods([1, 7]))
    assert_same(data.select_periods([2]), reloaded(data.select_periods([2]), tmp_path))


@pytest.mark.slow_after(5)
@pytest.mark.parametrize(
    "labels",
    [
        [2**60, -1],
        [0.1, 2.5],
        [False, True],
        ["007", "nan"],
        ["", "a\0b\n"],
        [1, "1"],
        [("a", 1), ("a", 2)],
        [date(2020, 1, 1), date(2021, 1, 1)],
        pd.date_range("2020-01-01", periods=2),
        pd.date_range("2020-01-01", periods=2, tz="Asia/Tokyo"),
        pd.to_timedelta([1, 2], "h"),
        pd.interval_range(0, 2),
        pd.period_range("2020-01", periods=2, freq="M"),
    ],
    ids=str,
)
def test_labels_of_any_kind_are_saved(labels, tmp_path):
    index = pd.Index(labels, tupleize_cols=False)
    arrivals = xr.DataArray([1.5, 2], {"zone": ("zone", index)}, "zone")
    data = lsp.Counts.from_arrays(arrivals, 2, 3, edges=[(0, 1)], covariates={"ç": [1, 2]})
    again = reloaded(data, tmp_path)
    assert_same(data, again)
    assert again.arrivals.indexes["zone"].tolist() == index.tolist()
    xr.testing.assert_identical(data.covariates, again.covariates)


def test_an_interrupted_save_leaves_the_earlier_files(tmp_path, monkeypatch):
    earlier, later = (lsp.Counts.from_arrays([[n, n]], n, 0.5) for n in (1, 2))
    earlier.save(tmp_path / "counts.nc")
    earlier.to_laspated(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    write = xr.DataTree.to_netcdf

    def interrupt(self, *args, **options):
        if isinstance(self, xr.DataTree):
            write(self, *args, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupt)
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupt)
    with pytest.raises(KeyboardInterrupt):
        later.save(tmp_path / "counts.nc")
    with pytest.raises(KeyboardInterrupt):
        later.to_laspated(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_incomplete_groups_are_refused():
    groups = storage.to_groups(lsp.Counts.from_arrays([1], 1, 1))
    with pytest.raises(lsp.InputError, match="damaged"):
        storage.from_groups({"counts": groups["counts"].drop_vars("exposure")})


def dat_files(folder, change=str.encode, **texts):
    for name, text in (
        {"info": INFO, "arrivals": ARRIVALS, "neighbors": NEIGHBOURS} | texts
    ).items():
        (folder / f"{name}.dat").write_bytes(change(text))
    return folder


@pytest.mark.parametrize(
    "change",
    [
        str.encode,
        lambda text: text.replace("END\n", "").encode(),
        lambda text: text.replace("\n", " \r\n\r\n").replace(" ", "\t").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    ],
)
def test_dat_files_however_saved(tmp_path, change):
    data = lsp.read_laspated(dat_files(tmp_path, change), duration=2, covariate_names=["people"])
    assert data.arrivals.values.tolist() == [[[3, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 7]]]
    assert data.exposure.values[0, 0].tolist() == [10, 10, 8, 8]
    assert data.arrivals.day.values.tolist() == [0, 0, 1, 1]
    assert (data.edges.tolist(), data.distances.tolist()) == ([[0, 2], [1, 2]], [3.25, 4])
    assert data.covariates.sel(covariate="people").values.tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("days", [7, 8])
def test_holidays_are_the_last_days(tmp_path, days):
    info = f"2 {days} 3 1 1 1\n" + "9\n" * 7 + "2\n"
    data = lsp.read_laspated(dat_files(tmp_path, info=info, arrivals="1 7 0 0 0 3"))
    last = data.arrivals[0, 0, -1]
    assert (last, last.holiday, data.observations[0, 0, -1]) == (3, True, 2)
    assert data.arrivals.holiday.sum() == 2
    data.to_laspated(tmp_path / "again")
    assert_same(data, lsp.read_laspated(tmp_path / "again"))


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ({"info": "2 2 3"}, "six whole numbers"),
        ({"info": "2 2 3 1 1 0 5"}, "1 observation counts"),
        ({"info": "2 2 3 1 1 0 5 0"}, "without exposure"),
        ({"info": "2 2 2000000000 1 1 0 5 4"}, "8,000,000,000 cells"),
        ({"arrivals": "0 0 0 0 0 1\n\n0 0 3 0 0 1"}, "line 3: the zone is 3"),
        ({"arrivals": "0 0 0 0 0 -1"}, "the count is -1"),
        ({"arrivals": "0 0 0 0 0 1\n0 0 0"}, "line 2: expected 6"),
        ({"arrivals": "\n"}, "is empty"),
        ({"arrivals": "slot day zone"}, "line 1: expected numbers"),
        ({"neighbors": NEIGHBOURS.replace("1.5", "1,5")}, "Decimals take a point"),
        ({"neighbors": NEIGHBOURS.replace("1 4", "7 4")}, "no zone 7"),
        ({"neighbors": NEIGHBOURS.replace("1 4", "1")}, "line 3"),
        ({"neighbors": "0 0 0 0 1"}, "zones 1, 2"),
    ],
)
def test_bad_dat_files_name_the_line(tmp_path, texts, cause):
    with pytest.raises(lsp.InputError, match=cause):
        lsp.read_laspated(dat_files(tmp_path, **texts))


def test_bad_dat_arguments(tmp_path):
    with pytest.raises(lsp.InputError, match=r"info\.dat"):
        lsp.read_laspated(tmp_path)
    with pytest.raises(lsp.InputError, match="covariate_names"):
        lsp.read_laspated(dat_files(tmp_path), covariate_names=["a", "b"])
    with pytest.raises(lsp.InputError, match="duration"):
        lsp.read_laspated(tmp_path, duration=0)


def test_counted_events_become_dat_files(city, tmp_path):
    events, zones = city
    weeks = ("2017-01-02", "2017-01-23")
    data = lsp.count(events, zones, lsp.Calendar.weekly("12h"), observed=weeks)
    data.to_laspated(tmp_path, covariates={"area": zones.area})
    zone = int(data.arrivals.sum(["type", "time"]).argmax("zone"))
    assert (tmp_path / "info.dat").read_text() == "2 7 2 2 1 0\n3 3 3 3 3 3 3\nEND\n"
    lines = [f"0 1 {zone} 0 2 1", f"0 1 {zone} 1 0 40000", f"0 1 {zone} 1 1 1", "END"]
    assert (tmp_path / "arrivals.dat").read_text().splitlines() == lines
    again = lsp.read_laspated(tmp_path, duration=12)
    assert np.array_equal(again.exposure, data.exposure)
    assert np.array_equal(again.covariates[:, 0], zones.area)
    assert np.array_equal(again.distances, zones.distances)
    assert np.allclose(again.arrivals.lat, -22.905, atol=0.005)


def test_what_dat_files_cannot_hold(city, tmp_path):
    events, zones = city
    window = ("2017-01-02 18:00", "2017-01-23")
    data = lsp.count(events, zones, lsp.Calendar.weekly("12h"), observed=window)
    with pytest.warns(lsp.LaspatedWarning, match="exposure"):
        data.to_laspated(tmp_path)
    again = lsp.read_laspated(tmp_path)
    assert np.array_equal(again.observations, data.observations)
    assert np.array_equal(again.arrivals, data.arrivals)
    with pytest.raises(lsp.InputError, match="differ by type or zone"):
        lsp.Counts.from_arrays(1, [[1], [2]], 1).to_laspated(tmp_path)
    with pytest.raises(lsp.InputError, match="fractional"):
        lsp.Counts.from_arrays(0.5, 1, 1).to_laspated(tmp_path)
