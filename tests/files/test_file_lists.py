"""A list of files, read as one table."""

import pickle
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp
from laspated_cvx import InputError, LaspatedWarning, read_events
from laspated_cvx._events.flaws import Flaws
from laspated_cvx._events.read import iter_event_chunks, split_events

COLUMNS = {"time": "t", "x": "x", "y": "y"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files(*texts):
    names = [f"{letter}.csv" for letter in "abcdef"[: len(texts)]]
    for name, text in zip(names, texts, strict=True):
        Path(name).write_text(text.replace(" / ", "\n"))
    return names


def dates(*cells):
    return files(*(f"t,x,y / {cell},{k},2" for k, cell in enumerate(cells)))


def test_files_in_other_orders_formats_and_systems():
    names = files("t,x,y / 2021-03-01 10:00,-45,0", "x,y,t", "Y;T;X / -1,5;13.03.2021 10:00;-45")
    pd.DataFrame({"y": [2], "x": 1, "t": pd.Timestamp("2021-03-14 10:00")}).to_excel("d.xlsx")
    origin = shapely.Point(500_000, 10_000_000)  # of UTM zone 23 south, at 45° west
    gpd.GeoDataFrame({"t": ["2021-03-15 10:00"]}, geometry=[origin], crs=32723).to_file("e.gpkg")
    events = read_events([*names, Path("d.xlsx"), "e.gpkg"], **COLUMNS)
    assert events["time"].dt.day.tolist() == [1, 13, 14, 15]
    assert events["source_file"].tolist() == ["a.csv", "c.csv", "d.xlsx", "e.gpkg"]
    assert events["source_file"].cat.categories[1] == "b.csv"
    assert events.crs == 4326
    expected = [(-45, 0), (-45, -1.5), (1, 2), (-45, 0)]
    np.testing.assert_allclose(events.get_coordinates(), expected, atol=1e-9)
    in_metres = read_events(["e.gpkg", "a.csv"], **COLUMNS)
    assert in_metres.crs == 32723
    assert in_metres.distance(origin).max() < 1e-3
    with pytest.raises(InputError, match="plain plane"):
        read_events(["a.csv", "e.gpkg"], crs=None, **COLUMNS)


def test_crs_is_for_the_files_that_have_none():
    gpd.GeoDataFrame({"t": [1]}, geometry=[shapely.Point(-45, 0)], crs=4326).to_file("b.gpkg")
    events = read_events([*files("t,x,y / 2,500000,10000000"), "b.gpkg"], crs=32723, **COLUMNS)
    np.testing.assert_allclose(events.get_coordinates(), [(500_000, 10_000_000)] * 2)


def test_a_sheet_or_a_member_is_chosen_where_there_is_one():
    (first,) = dates("2021-03-01")
    with pd.ExcelWriter("b.xlsx") as book:
        for name, day in ("draft", 2), ("final", 3):
            frame = pd.DataFrame({"t": [f"2021-03-0{day}"], "x": 1, "y": 2})
            frame.to_excel(book, sheet_name=name)
    with zipfile.ZipFile("c.zip", "w") as archive:
        for day in 4, 5:
            archive.writestr(f"{day}.csv", f"t,x,y\n2021-03-0{day},1,2\n")
    events = read_events([first, "b.xlsx", "c.zip"], sheet="final", member="5.csv", **COLUMNS)
    assert events["time"].dt.day.tolist() == [1, 3, 5]


def test_a_layer_is_chosen_where_there_are_several():
    for time, path, layer in (1, "a.gpkg", "old"), (2, "a.gpkg", "new"), (3, "b.geojson", None):
        points = gpd.GeoDataFrame({"t": [time]}, geometry=[shapely.Point(1, 2)], crs=4326)
        points.to_file(path, layer=layer)
    events = read_events(["a.gpkg", "b.geojson", *dates(4)], layer="new", **COLUMNS)
    assert events["time"].tolist() == [2, 3, 4]


@pytest.mark.slow
def test_one_file_settles_what_another_leaves_open():
    def months(*cells):
        return read_events(dates(*cells), **COLUMNS)["time"].dt.month.tolist()

    assert months("03/04/2021", "25/04/2021") == [4, 4]
    assert months("04/25/2021", "03/04/2021") == [4, 3]
    assert months("04/25/2021", "25/05/2021") == [4, 5]
    for cells in ("03/04/2021", "05/04/2021"), ("03/04/2021", "04/25/2021", "25/04/2021"):
        with pytest.raises(InputError, match=r"In a\.csv: .* ambiguous"):
            months(*cells)
    metres = files("t;x;y / 1;651,234;2", "t;x;y / 2;1,5;2")
    assert read_events(metres, crs=None, **COLUMNS).geometry.x.tolist() == [651.234, 1.5]


def test_labels_are_numbers_only_if_they_are_in_all_files():
    names = files("t,kind,z / 1,1,7", "t,kind,z / 2,1.0,7 / 3,2,", "t,kind,z / 4,EMS,north")
    options = {"time": "t", "type": "kind", "zone": "z"}
    numbers, text = read_events(names[:2], **options), read_events(names, **options)
    assert numbers["type"].tolist() == [1, 1, 2]
    assert numbers["zone_label"].cat.categories.tolist() == [7]
    assert text["type"].tolist() == ["1", "1", "2", "EMS"]
    assert text["zone_label"].cat.categories.tolist() == ["7", "north"]


def test_times_of_different_kinds():
    names = dates("2021-03-01 10:00", "2021-03-01T10:00Z")
    with pytest.raises(InputError, match=r"b\.csv are in UTC, but those of a\.csv .* Give tz="):
        read_events(names, **COLUMNS)
    assert read_events(names, tz="Asia/Tokyo", **COLUMNS)["time"].dt.hour.tolist() == [10, 19]
    with pytest.raises(InputError, match=r"b\.csv are plain numbers"):
        read_events(dates("2021-03-01", "44256"), **COLUMNS)


@pytest.mark.parametrize(
    "make", [tuple, set, iter, np.array, pd.Series, lambda _: Path().glob("*")]
)
def test_any_collection_of_paths(make):
    events = read_events(make(dates(1, 2)), **COLUMNS)
    assert dict(zip(events["source_file"], events["time"], strict=True)) == {"a.csv": 1, "b.csv": 2}


def test_lists_that_are_refused():
    a, b = files("t,x,y / 1,2,3", "t,x / 1,2")
    for source, cause in (
        ([], "is empty"),
        (Path().glob("*.tsv"), "is empty"),
        ([a, a], r"a\.csv is listed twice\."),
        ([a, Path(a).absolute()], "listed twice, the second time as"),
        ([a, "absent.csv"], "no file 'absent.csv'"),
        ([a, b], r"b\.csv has no column 'y'"),
        ([pd.DataFrame()], "pandas.concat"),
    ):
        with pytest.raises(InputError, match=cause):
            read_events(source, **COLUMNS)


def test_a_copy_under_another_name_is_pointed_out():
    names = files("t,x,y / 1,2,3 / 4,5,6", "t,x,y / 1,2,3 / 4,5,7", "y;x;t / 6;5;4 / 3;2;1")
    with pytest.warns(LaspatedWarning, match=r"^c\.csv holds the same events as a\.csv") as caught:
        assert len(read_events(names, **COLUMNS)) == 6
    assert len(caught) == 1


def test_exports_that_overlap_are_pointed_out():
    def export(*hours, x=1):
        stamps = pd.Timestamp("2021-03-01") + pd.to_timedelta(np.arange(*hours), "h")
        return "t,x,y / " + " / ".join(f"{stamp},{x},2" for stamp in stamps)

    # The first export ends at noon on the 4th, and the second starts on the 2nd.
    names = files(export(0, 84), export(24, 200))
    message = r"^b\.csv repeats 48 rows of a\.csv, on days from 2021-03-02 to 2021-03-03"
    with pytest.warns(LaspatedWarning, match=message):
        assert len(read_events(names, **COLUMNS)) == 84 + 176
    with pytest.warns(LaspatedWarning, match=message):
        list(iter_event_chunks(names, **COLUMNS, chunk_rows=50))
    assert len(read_events(files(export(0, 84), export(84, 200), export(0, 84, x=3)), **COLUMNS))


def test_totals_that_agree_by_chance_are_no_overlap():
    days = pd.date_range("2021-01-01", periods=300).date
    counts = np.random.default_rng(0).poisson(0.3, (2, 300))
    tables = ("t,z,n / " + " / ".join(map("{},a,{}".format, days, own)) for own in counts)
    assert read_events(files(*tables), time="t", zone="z", count="n").n_events.sum() == counts.sum()


def test_parts_warn_as_reading_in_one_go_does():
    names = files(
        "t,x,y,kind,count / 03/04/2021,1,2,EMS,3 / 04/04/2021,1,2,,1",
        "t,x,y,kind,count / 25/04/2021,1,2,ems,3,more / 26/04/2021,east,2,ems,3",
    )
    options = {"type": "kind", **COLUMNS}
    with pytest.warns(LaspatedWarning) as whole:
        expected = list(iter_event_chunks(names, **options))
    assert [chunk.first_row for chunk in expected] == [0, 2]
    causes = ["a.csv, the type", "of b.csv is unreadable", "b.csv have more", "'ems'", "'count'"]
    assert all(cause in str(w.message) for cause, w in zip(causes, whole, strict=True))

    parts = [pickle.loads(pickle.dumps(part)) for part in split_events(iter(names), **options)]
    flaws = [Flaws() for _ in parts]
    chunks = [c for part, found in zip(parts, flaws, strict=True) for c in part.chunks(found)]
    assert [c.time.tolist() for c in chunks] == [c.time.tolist() for c in expected]
    with pytest.warns(LaspatedWarning) as split:
        parts[0].finish(flaws)
    assert [str(w.message) for w in split] == [str(w.message) for w in whole]


def test_count_file_takes_the_same_options():
    names = files(
        "t,z,n,at / 2021-03-01T01:00,west,5, / 2021-03-02T12:00,,2,0.5 1.5",
        "n,at,t,z / 3,POINT (0.5 0.5),2021-03-03T12:00,",
    )
    squares = gpd.GeoDataFrame(
        {"name": ["west", "east"]}, geometry=shapely.box([0, 1], 0, [1, 2], 1), crs=4326
    )
    zones = lsp.Zones.from_polygons(squares, "name")
    options = {"time": "t", "zone": "z", "count": "n", "place": "at", "clock_tz": "UTC"}
    calendar = lsp.Calendar.weekly("1D")
    data = lsp.count_file(iter(names), zones, calendar, tz="America/Chicago", **options)
    # One in the morning of Monday in UTC is still Sunday in Chicago.
    assert data.arrivals.sel(zone="west").values.ravel().tolist() == [0, 0, 3, 0, 0, 0, 5]
    assert data.arrivals.sel(zone="east").values.ravel().tolist() == [0, 2, 0, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("text", "time", "options", "expected"),
    [
        (
            "t,x,y / 2019-09-03T10:51:40.000Z,1,2",
            "t",
            {"tz": "America/New_York", "clock_tz": "America/New_York"},
            "2019-09-03 10:51:40-04:00",
        ),
        (
            "t,clock,x,y / 2020-09-30,04:05,1,2",
            ["t", "clock"],
            {"tz": "America/Los_Angeles", "clock_tz": "UTC"},
            "2020-09-29 21:05:00-07:00",
        ),
    ],
)
def test_the_zone_of_the_clocks(text, time, options, expected):
    assert str(read_events(files(text), time=time, x="x", y="y", **options)["time"][0]) == expected


def test_each_workbook_has_its_own_epoch():
    openpyxl = pytest.importorskip("openpyxl")
    for year, serial in (1900, 44256), (1904, 44257 - 1462):
        book = openpyxl.Workbook()
        if year == 1904:
            book.epoch = openpyxl.utils.datetime.MAC_EPOCH
        book.active.append(["t", "x", "y"])
        book.active.append([serial, 1, 2])
        book.save(f"{year}.xlsx")
    events = read_events(["1900.xlsx", "1904.xlsx"], time_format="excel", **COLUMNS)
    assert events["time"].astype(str).tolist() == ["2021-03-01", "2021-03-02"]
