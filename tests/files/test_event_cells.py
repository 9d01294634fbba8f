"""Coordinates, types and the rows around them."""

import pickle
from inspect import signature

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from laspated_cvx import InputError, LaspatedWarning, read_events
from laspated_cvx._events.flaws import Flaws
from laspated_cvx._events.read import ReadOptions, iter_event_chunks, split_events

COLUMNS = {"time": "t", "x": "x", "y": "y"}


def frame(**columns):
    return pd.DataFrame({"t": "2021-03-04 10:00", "x": 1.0, "y": 2.0} | columns)


def from_text(folder, content, **options):
    (folder / "calls.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_events(folder / "calls.csv", **COLUMNS, **options)


def test_degrees_in_any_spelling():
    cells = ["-82.5", "-82,5", "−82.5", " -8.25E1 ", "82.5 W", "W82.5°", "82°30'W", "-82° 30′ 0″"]
    assert read_events(frame(x=cells), **COLUMNS).geometry.x.tolist() == [-82.5] * len(cells)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["651,234", "7,5"], [651.234, 7.5]),
        (["651,234", "1,651,234.5"], [651234, 1651234.5]),
        (["651.234", "1.651.234,5"], [651234, 1651234.5]),
        (["651.234", "12"], [651.234, 12]),
        (["651 234,5", "1'234"], [651234.5, 1234]),
        ([651.234, "7,5"], [651.234, 7.5]),
    ],
)
def test_one_cell_settles_the_decimal_mark_of_all_chunks(cells, expected):
    chunks = iter_event_chunks(frame(x=cells), crs=None, chunk_rows=1, **COLUMNS)
    assert [chunk.x[0] for chunk in chunks] == expected


def test_an_open_decimal_mark_is_never_guessed():
    table = frame(x=["651,234"])
    with pytest.raises(InputError, match=r"'651,234' in column 'x'.*decimal=','"):
        read_events(table, crs=None, **COLUMNS)
    assert read_events(table, crs=None, decimal=",", **COLUMNS).geometry.x[0] == 651.234
    assert read_events(table, crs=None, decimal=".", **COLUMNS).geometry.x[0] == 651234


@pytest.mark.parametrize("bad", ["about 3", "#REF!", "inf", "1.2.3", "999"])
def test_an_unreadable_coordinate_is_kept_and_reported_with_its_line(bad, tmp_path):
    content = f"Calls\nt,x,y\n1,1,2\n\n2,{bad},2\n3,,\n4,5,6\n"
    with pytest.warns(LaspatedWarning, match=rf"1 of 4 rows: row 1 \(line 5\) '{bad}"):
        events = from_text(tmp_path, content)
    assert events.geometry.isna().tolist() == [False, True, True, False]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": [47.6, 47.7], "y": [-122.3, -122.4]}, "swapped"),
        ({"x": [683000.0, 0, 684000], "y": [7465000.0, 0, 7466000]}, "metres.*crs="),
        ({"x": ["Main St", "Elm St", "3"]}, "x column 'x'.*mostly unreadable"),
    ],
)
def test_wrong_coordinates_name_their_cause(columns, message):
    with pytest.raises(InputError, match=message):
        read_events(frame(**columns), **COLUMNS)


def test_swapped_names_are_noticed_where_the_values_allow_both():
    with pytest.warns(LaspatedWarning, match="swapped"):
        read_events(frame(lat=[29.6], lon=[-82.3]), time="t", x="lat", y="lon")


def test_an_empty_column_is_noticed():
    with pytest.warns(LaspatedWarning, match="x column 'x' of the frame is empty"):
        read_events(frame(x=[None, None]), **COLUMNS)


def test_coordinate_systems():
    table = frame(x=[683000.0], y=[7465000.0])
    assert read_events(table, crs=31983, **COLUMNS).crs == 31983
    assert read_events(table, crs=None, **COLUMNS).crs is None
    points = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=31983)
    assert read_events(points, time="t").crs == 31983
    with pytest.raises(InputError, match="contradicts"):
        read_events(points, time="t", crs=3857)
    with pytest.raises(InputError, match="Unknown crs"):
        read_events(table, crs="nowhere", **COLUMNS)


def test_only_single_points_are_locations():
    shapes = shapely.from_wkt(
        ["POINT Z (1 2 3)", "MULTIPOINT (4 5)", "POINT EMPTY", None, "LINESTRING (0 0, 1 1)"]
    )
    table = gpd.GeoDataFrame({"t": range(5), "where": shapes}, geometry="where", crs=4326)
    with pytest.warns(LaspatedWarning, match="row 4 'LINESTRING"):
        events = read_events(table, time="t")
    assert events.geometry.tolist() == [shapely.Point(1, 2), shapely.Point(4, 5), None, None, None]
    with pytest.raises(InputError, match="centroids"):
        read_events(table[4:], time="t")


def test_points_written_as_wkt(tmp_path):
    (tmp_path / "a.csv").write_text("t,the_geom\n1,POINT (1 2)\n2,\n3,here\n4,POINT (3 4)\n")
    with pytest.warns(LaspatedWarning, match=r"1 of 4 rows: row 2 \(line 4\) 'here'"):
        events = read_events(tmp_path / "a.csv", time="t")
    assert events.geometry.tolist() == [shapely.Point(1, 2), None, None, shapely.Point(3, 4)]


def test_a_very_long_cell_beside_a_short_row(tmp_path):
    assert len(from_text(tmp_path, f"t,x,y,note\n1,2,3,{'a' * 10**6}\n1,2,3\n")) == 2


def test_frames_are_not_changed_and_rows_are_numbered_from_0():
    table = frame(x=[1.0, np.inf, 3.0], t=pd.date_range("2021", periods=3)).set_index("t")
    before = table.copy()
    with pytest.warns(LaspatedWarning, match="row 1"):
        events = read_events(table, tz="UTC", **COLUMNS)
    pd.testing.assert_frame_equal(table, before)
    assert events.index.tolist() == [0, 1, 2]
    assert events["type"].tolist() == ["all"] * 3


@pytest.mark.parametrize(
    "cells",
    [[10, 2, 1], [10.0, 2.0, 1.0], ["10", " 2", "1.0"], pd.Categorical([10, 2, 1], [1, 2, 7, 10])],
)
@pytest.mark.parametrize("suffix", [None, "csv", "xlsx", "parquet"])
def test_numbered_types_do_not_depend_on_the_format(cells, suffix, tmp_path):
    source = frame(kind=cells)
    if suffix:
        write = getattr(source, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))
        write(source := tmp_path / f"calls.{suffix}")
    types = read_events(source, type="kind", **COLUMNS)["type"]
    assert types.tolist() == [10, 2, 1]
    assert types.cat.categories.tolist() == [1, 2, 10]


def test_one_text_label_makes_all_chunks_text():
    chunks = iter_event_chunks(frame(kind=["1", "2", "007"]), type="kind", chunk_rows=1, **COLUMNS)
    assert [chunk.type[0] for chunk in chunks] == ["1", "2", "007"]


@pytest.mark.parametrize("cells", [[1, None, 2], ["1", " ", "2"], pd.array([1, None, 2], "Int64")])
def test_a_missing_type_has_a_label_of_its_own(cells):
    with pytest.warns(LaspatedWarning, match=r"type is missing in 1 of 3 rows: row 1\."):
        events = read_events(frame(kind=cells), type="kind", **COLUMNS)
    assert events["type"].tolist() == ["1", "(missing)", "2"]
    assert read_events(events, time="time", type="type").equals(events)


def test_labels_that_look_alike_stay_apart_with_a_warning():
    with pytest.warns(LaspatedWarning, match="'EMS', 'ems' differ only in case"):
        events = read_events(frame(kind=["EMS", "ems", "FIRE"]), type="kind", **COLUMNS)
    assert events["type"].nunique() == 3


@pytest.mark.parametrize(
    ("encoding", "label"),
    [("cp1251", "Пожар в жилом доме"), ("cp932", "救急車の出動"), ("cp1250", "Pożar łąki")],
)
def test_other_legacy_encodings_are_announced_and_can_be_named(encoding, label, tmp_path):
    content = ("t,x,y,kind\n" + f"1,2,3,{label}\n" * 20).encode(encoding)
    with pytest.warns(LaspatedWarning, match="encoding="):
        assert len(from_text(tmp_path, content, type="kind")) == 20
    assert from_text(tmp_path, content, type="kind", encoding=encoding)["type"][0] == label


def test_an_accent_far_into_the_file_decides_the_encoding(tmp_path):
    content = "t,x,y,kind\n" + "1,2,3,EMS\n" * 120_000 + "1,2,3,Saúde\n"
    assert from_text(tmp_path, content.encode("latin-1"), type="kind")["type"].iloc[-1] == "Saúde"


def test_utf8_with_a_row_from_windows(tmp_path):
    content = "t,x,y,kind\n1,2,3,Saúde\n1,2,3,Saúde\n".encode() + b"1,2,3,Sa\xfade\n"
    assert from_text(tmp_path, content, type="kind")["type"].tolist() == ["Saúde"] * 3


def test_line_breaks_in_cells_survive_the_ends_of_blocks(tmp_path):
    notes = np.random.default_rng(0).choice(["", '5" pipe', "a,b\n1,2,3,4\n\nc" * 9], 4000)
    frame(t=range(4000), note=notes).to_csv(tmp_path / "calls.csv", index=False)
    chunks = iter_event_chunks(tmp_path / "calls.csv", chunk_rows=500, **COLUMNS)
    assert pd.concat([chunk.time for chunk in chunks]).tolist() == list(range(4000))


@pytest.mark.parametrize("later", ["ok", '"quoted"'])
def test_an_unclosed_quote_cannot_swallow_rows(later, tmp_path):
    with pytest.raises(InputError, match=r"Line 3 .* quote"):
        from_text(tmp_path, f't,x,y,note\n1,2,3,ok\n2,2,3,"oops\n3,2,3,ok\n4,2,3,{later}\n')


def test_rows_longer_than_the_header(tmp_path):
    with pytest.warns(LaspatedWarning, match=r"more cells than the header, first on line\(s\) 3\."):
        assert len(from_text(tmp_path, "t,x,y\n1,2,3\n2,2,3,note\n3,2,3,\n")) == 3
    with pytest.raises(InputError, match="decimal commas"):
        from_text(tmp_path, "t,x,y\n1,-82,5,29,6\n2,-82,4,29,7\n")


def test_a_row_with_only_other_columns_is_an_event_but_a_blank_row_is_not(tmp_path):
    events = from_text(tmp_path, "t,x,y,note\n1,2,3,a\n,,,b\n,,,\n")
    assert events.time.isna().tolist() == [False, True]


def test_a_header_alone_gives_no_events(tmp_path):
    events = from_text(tmp_path, "t,x,y,kind", type="kind", tz="UTC")
    assert len(events) == 0
    assert str(events.time.dtype) == "datetime64[us, UTC]"


def test_a_partitioned_folder_can_be_read_file_by_file(tmp_path):
    table = frame(
        t=["03/04/2021", "05/04/2021", "never", "25/04/2021"], kind=["a/b", "a/b", "c", "d"]
    )
    table.to_parquet(tmp_path, partition_cols=["kind"])
    with pytest.warns(LaspatedWarning, match="1 of 4 rows: row 2 'never'"):
        whole = read_events(tmp_path, type="kind", **COLUMNS)
    assert whole["type"].tolist() == table.kind.tolist()

    parts = pickle.loads(pickle.dumps(split_events(tmp_path, type="kind", **COLUMNS)))
    flaws = [Flaws() for _ in parts]
    chunks = [c for part, found in zip(parts, flaws, strict=True) for c in part.chunks(found)]
    assert [chunk.first_row for chunk in chunks] == [0, 2, 3]
    assert chunks[0].time.dt.month.tolist() == [4, 4]
    with pytest.warns(LaspatedWarning, match="1 of 4 rows: row 2 'never'"):
        parts[0].finish(flaws)
    assert split_events(table, **COLUMNS) is None


def test_a_latitude_in_grads_reaches_100():
    events = read_events(frame(x=[380.0, 1.0, 1.0], y=[95.0, 100.0, -99.0]), **COLUMNS, crs=4807)
    assert events.geometry.y.tolist() == [95, 100, -99]
    with pytest.warns(LaspatedWarning, match="not on the Earth"):
        events = read_events(frame(y=[50.0, 95.0, 100.5]), **COLUMNS, crs=4807)
    assert events.geometry.isna().tolist() == [False, False, True]


def test_a_name_that_starts_with_a_tilde(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame(x=[3.0]).to_csv(tmp_path / "~a.csv", index=False)
    assert read_events("~a.csv", **COLUMNS).geometry.x.tolist() == [3]
    with pytest.raises(InputError, match="no file '~b"):
        read_events("~b.csv", **COLUMNS)


def test_a_table_without_a_location_is_told_every_way_to_give_one():
    with pytest.raises(InputError, match=r"x=.*y=.*place=.*zone="):
        read_events(frame(u=[1]), time="t")


def test_the_typed_options_are_those_of_read_events():
    options = set(signature(read_events).parameters) - {"source", "time"}
    assert set(ReadOptions.__annotations__) == options
