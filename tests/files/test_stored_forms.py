"""What map files, Parquet files and zips may hold beside a plain table."""

import sqlite3
import zipfile
from contextlib import closing

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

from laspated_cvx import InputError, LaspatedWarning, read_events
from laspated_cvx._events.read import iter_event_chunks
from laspated_cvx._files.layers import read_layer
from laspated_cvx._files.tables import FileOptions, open_table

TEN = gpd.GeoDataFrame({"t": range(10)}, geometry=shapely.points(range(10), 0), crs=4326)
METRES = gpd.GeoDataFrame({"t": [1]}, geometry=[shapely.Point(680_000, 7_460_000)], crs=32723)
COLUMNS = {"time": "time", "x": "lon", "y": "lat"}
CALLS = "time,lon,lat\n1,2,3\n4,5,6\n"
NOTES = {
    "Disclaimer.txt": "The time, date and place of calls are approximate.\nUse them, with care.\n",
    "empty.txt": "",
    "guide.pdf": "%PDF-1.4",
    "fields.csv": "name,meaning\ntime,when\nlon,where\n",
    "datapackage.json": '{"name": "calls", "resources": [{"path": "calls.csv"}]}',
}


def times_in_chunks(path, rows):
    return [t for chunk in iter_event_chunks(path, time="t", chunk_rows=rows) for t in chunk.time]


@pytest.mark.parametrize("deleted", [(1, 4), (0, 9), (3, 4, 5, 6), range(10)])
def test_deleted_records_of_a_shapefile(deleted, tmp_path):
    TEN.to_file(tmp_path / "a.shp")
    dbf = bytearray((tmp_path / "a.dbf").read_bytes())
    start, size = (int.from_bytes(dbf[at : at + 2], "little") for at in (8, 10))
    for record in deleted:
        dbf[start + size * record] = ord("*")
    (tmp_path / "a.dbf").write_bytes(dbf)
    for rows in (1, 2, 3, 8, 100):
        assert times_in_chunks(tmp_path / "a.shp", rows) == sorted({*range(10)} - {*deleted})


def test_gaps_in_the_ids_of_a_geopackage(tmp_path):
    TEN.assign(fid=[2, 3, 5, 8, 13, 21, 34, 55, 89, 144]).to_file(tmp_path / "a.gpkg")
    TEN.to_file(tmp_path / "a.fgb", SPATIAL_INDEX="NO")
    for rows in (1, 3, 5):
        assert times_in_chunks(tmp_path / "a.gpkg", rows) == list(range(10))
        assert times_in_chunks(tmp_path / "a.fgb", rows) == list(range(10))


@pytest.mark.parametrize(
    ("encoding", "code_page", "label"),
    [
        ("utf-8", 0, "Saúde"),
        ("utf-8", 0x57, "Saúde"),
        ("utf-8", 0x03, "火災"),
        ("cp1252", 0, "Décès – l’œil"),
        ("cp1251", 0xC9, "Пожар"),
    ],
)
def test_a_shapefile_without_its_cpg(encoding, code_page, label, tmp_path):
    name = label[:3]
    TEN.assign(**{name: label}).to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    dbf = bytearray((tmp_path / "a.dbf").read_bytes())
    dbf[29] = code_page
    (tmp_path / "a.dbf").write_bytes(dbf)
    assert set(read_events(tmp_path / "a.shp", time="t", type=name)["type"]) == {label}
    assert set(read_layer(tmp_path / "a.shp")[name]) == {label}


@pytest.mark.parametrize(
    ("cell", "crs"),
    [
        ("0101000020E610000000000000000024400000000000004940", 4326),
        (" \\x0101000020d37f000000000000000024400000000000004940", 32723),
        ("0x010100000000000000000024400000000000004940", 4326),
        ("SRID=32723;POINT(10 50)", 32723),
        ("SRID=0;POINT(10 50)", 4326),
        ('{"type": "Point", "coordinates": [10, 50]}', 4326),
    ],
)
def test_shapes_as_databases_spell_them(cell, crs, tmp_path):
    cells = [None, cell, cell, "0101000020E61000000000"]
    pd.DataFrame({"t": range(4), "the_geom": cells}).to_csv(tmp_path / "a.csv")
    with pytest.warns(LaspatedWarning, match="1 of 4 rows: row 3"):
        events = read_events(tmp_path / "a.csv", time="t")
    assert events.geometry.tolist() == [None, shapely.Point(10, 50), shapely.Point(10, 50), None]
    assert events.crs == crs


def undefined_geopackage(layer, path, srs_id):
    layer.to_file(path)
    with closing(sqlite3.connect(path)) as database, database:
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            database.execute(f"update {table} set srs_id = {srs_id}")


@pytest.mark.parametrize("form", ["geojson", "lines", 0, -1])
def test_metres_without_a_crs(form, tmp_path):
    path = tmp_path / ("a.json" if isinstance(form, str) else "a.gpkg")
    bare = METRES.set_crs(None, allow_override=True)
    if form == "geojson":
        path.write_text(bare.to_json())
    elif form == "lines":
        path.write_text(pd.Series([*bare.iterfeatures()] * 2).to_json(orient="records", lines=True))
    else:
        undefined_geopackage(METRES, path, form)
    with pytest.raises(InputError, match="crs="):
        read_events(path, time="t")
    events = read_events(path, time="t", crs=32723)
    assert events.crs == 32723
    assert events.geometry[0] == METRES.geometry[0]
    assert read_layer(path).crs is None


def test_degrees_stay_degrees(tmp_path):
    stray = pd.concat([TEN, METRES.set_crs(4326, allow_override=True)], ignore_index=True)
    (tmp_path / "a.json").write_text(stray.to_json())
    assert read_layer(tmp_path / "a.json").crs == 4326
    undefined_geopackage(TEN, tmp_path / "a.gpkg", 0)
    assert read_layer(tmp_path / "a.gpkg").crs.is_geographic


def test_int96_stamps_out_of_range(tmp_path):
    stamps = pd.Series(["2021-03-25 08:10"] * 3 + ["9999-12-31", "0001-01-01"], dtype="M8[us]")
    table = pa.table({"time": stamps, "lon": [1] * 5, "lat": [2] * 5})
    pq.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    with pytest.warns(LaspatedWarning, match=r"2 of 5 rows.*9999"):
        times = read_events(tmp_path / "a", **COLUMNS).time
    assert times.tolist() == [pd.Timestamp("2021-03-25 08:10")] * 3 + [pd.NaT] * 2


def test_the_fields_of_a_parquet_struct(tmp_path):
    pq.write_table(pa.table({"t": [1, 2], "at": [{"x": 3.0, "y": 4.0}, None]}), tmp_path / "a")
    events = read_events(tmp_path / "a", time="t", x="at.x", y="at.y")
    assert events.geometry.tolist() == [shapely.Point(3, 4), None]


def zip_of(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def header(path):
    with open_table(path, None, FileOptions()) as table:
        return table.header


@pytest.mark.parametrize("name", ["calls.csv", "calls.txt", "calls.json"])
def test_the_member_that_has_the_columns(name, tmp_path):
    records = '[{"time": 1, "lon": 2, "lat": 3}, {"time": 4, "lon": 5, "lat": 6}]'
    path = zip_of(tmp_path / "a.zip", NOTES | {name: records if "json" in name else CALLS})
    assert read_events(path, **COLUMNS).time.tolist() == [1, 4]
    assert header(path) == ["time", "lon", "lat"]


def test_a_member_with_unusual_names(tmp_path):
    notes = {name: NOTES[name] for name in ("Disclaimer.txt", "guide.pdf")}
    path = zip_of(tmp_path / "a.zip", notes | {"calls.txt": "quando|e|n\n1|2|3\n"})
    assert header(path) == ["quando", "e", "n"]
    with pytest.raises(InputError, match=r"no column 'time'\. Its columns are 'quando'"):
        read_events(zip_of(path, notes | {"calls.csv": "quando|e|n\n1|2|3\n"}), **COLUMNS)


def test_no_table_in_a_zip_is_passed_over_in_silence(tmp_path):
    damaged = zip_of(tmp_path / "a.zip", {"2020.csv": CALLS, "2021.xlsx": "PK\x03\x04"})
    with pytest.raises(InputError, match=r"'2020\.csv', '2021\.xlsx'.*member="):
        read_events(damaged, **COLUMNS)
    record = '{"time": 1, "lon": 2, "lat": 3}'
    with pytest.warns(LaspatedWarning, match=r"'2021\.json' may hold such a table"):
        read_events(zip_of(tmp_path / "a.zip", {"2020.csv": CALLS, "2021.json": record}), **COLUMNS)
    twice = zip_of(tmp_path / "a.zip", {"calls.csv": CALLS, "calls.json": record})
    assert len(read_events(twice, **COLUMNS)) == 2
