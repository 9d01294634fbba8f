"""Files that cannot be read, or that leave a choice, say why."""

import gzip
import json
import pickle
import shutil
import socket
import sys
import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from laspated_cvx import InputError, LimitError, MissingExtraError, read_events
from laspated_cvx._files.layers import read_layer

COLUMNS = {"time": "t", "x": "x", "y": "y"}
CSV = b"t,x,y\n1,2,3\n"
TABLE = pd.DataFrame({"t": [1], "x": [2], "y": [3]})


def zip_of(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("form", ["http://{}/a.csv", "/vsicurl/http://{}/a.shp"])
def test_urls(form):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = form.format("{}:{}".format(*server.getsockname()))
        for source in (url, Path(url)):
            with pytest.raises(InputError, match="Only local files"):
                read_events(source, **COLUMNS)
            with pytest.raises(InputError, match="Only local files"):
                read_layer(source)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):  # nobody called
            server.accept()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", pickle.dumps([1]), "pickle"),
        ("a.pkl", pickle.dumps([1], 0), "pickle"),
        ("a.gz", gzip.compress(pickle.dumps([1])), "pickle"),
        ("a.csv", b" \n", "empty"),
        ("a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1", r"\.xls as a workbook.*Save"),
        ("a.csv", b"<!DOCTYPE html><html>Not found</html>", "web page"),
        ("a.geojson", b"<OGRVRTDataSource></OGRVRTDataSource>", "XML"),
        ("a.json", b'{"error": "none"}', "not GeoJSON"),
        ("a.json", b'{"crs": {"type": "link"}, "type": "Feature"}', "only local files"),
        ("a.geojson", b'{"type": "FeatureCollection", "features": [{', "Cannot read"),
        ("a.csv", bytes(range(256)) * 9, "not text"),
        ("a.csv.gz", gzip.compress(CSV * 50)[:-12], "cut short"),
        ("a.zip", b"PK\x03\x04 and no more", "damaged"),
        ("a.parquet", b"PAR1 and no more", "Cannot read"),
        ("a.shp", b"\x00\x00\x27\x0a", r"\.shx"),
        ("a.csv", b"Calls\nwhen;x;y\n1;2;3\n", "no column 't'. Its columns are 'when', 'x', 'y'"),
        ("a.csv", b"t,x,y,x\n1,2,3,4\n", "2 columns named 'x'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_events(tmp_path / name, **COLUMNS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": None, "y": None}, "no geometry.*x="),
        ({"y": None}, "both x="),
        ({"x": [1, 2]}, "names of columns"),
        ({"time": []}, "one column"),
        ({"decimal": ";"}, "Unknown decimal"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"separator": ";;"}, "one character"),
        ({"sheet": "a"}, "sheet="),
        ({"member": "a"}, "not a zip"),
        ({"layer": "a"}, "layer="),
    ],
)
def test_wrong_options(options, message, tmp_path):
    (tmp_path / "a.csv").write_text("t,x,y,é\n1,2,3,4\n", "utf-8")
    with pytest.raises(InputError, match=message):
        read_events(tmp_path / "a.csv", **COLUMNS | options)


def test_absent_files(tmp_path):
    with pytest.raises(InputError, match="There is no file"):
        read_events(tmp_path / "a.csv", **COLUMNS)
    with pytest.raises(InputError, match="folder"):
        read_events(tmp_path, **COLUMNS)


def test_an_unusual_separator_can_be_named(tmp_path):
    (tmp_path / "a.txt").write_text("t¦x¦y\n1¦2¦3\n", "utf-8")
    assert read_events(tmp_path / "a.txt", separator="¦", **COLUMNS).geometry.y[0] == 3


def test_two_tables_in_a_zip(tmp_path):
    path = zip_of(tmp_path / "a.zip", {"d/a.csv": CSV, "d/b.csv": CSV + b"4,5,6\n"})
    with pytest.raises(InputError, match=r"'d/a.csv', 'd/b.csv'.*member="):
        read_events(path, **COLUMNS)
    assert len(read_events(path, member="b.csv", **COLUMNS)) == 2


def test_two_sheets(tmp_path):
    path = tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        TABLE.to_excel(book, sheet_name="2020")
        TABLE.assign(t=7).to_excel(book, sheet_name="2021")
    with pytest.raises(InputError, match=r"'2020', '2021'.*sheet="):
        read_events(path, **COLUMNS)
    for sheet in ("2021", 2021, 1):
        assert read_events(path, sheet=sheet, **COLUMNS).time[0] == 7


def test_excel_names_its_extra(tmp_path, monkeypatch):
    TABLE.to_excel(tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtraError, match=r"laspated-cvx\[excel\]"):
        read_events(tmp_path / "a.xlsx", **COLUMNS)


def test_two_layers(tmp_path):
    path, points = tmp_path / "a.gpkg", [shapely.Point(1, 2)]
    for name in (1, 2):
        gpd.GeoDataFrame({"t": [name]}, geometry=points, crs=4326).to_file(path, layer=f"l{name}")
    with pytest.raises(InputError, match=r"'l1', 'l2'.*layer="):
        read_layer(path)
    assert read_events(path, time="t", layer="l2").time[0] == 2


def test_files_that_unpack_past_the_limit(tmp_path):
    rows = CSV * 2**16
    (tmp_path / "a.gz").write_bytes(gzip.compress(rows) * 5000)
    with pytest.raises(LimitError, match=r"bytes or more to unpack.*the limit is"):
        read_events(tmp_path / "a.gz", **COLUMNS)
    for name, member in [("a.zip", "a.csv"), ("a.xlsx", "xl/workbook.xml")]:
        with pytest.raises(LimitError, match="70,778,880 bytes"):
            read_events(zip_of(tmp_path / name, {member: rows * 90}), **COLUMNS)


def test_too_many_events_to_hold(tmp_path):
    pd.DataFrame(0, range(10**6), ["t", "x", "y"], "int8").to_parquet(tmp_path / "0.parquet")
    for part in range(1, 101):
        shutil.copy(tmp_path / "0.parquet", tmp_path / f"{part}.parquet")
    with pytest.raises(LimitError, match=r"101,000,000 or more events.*count_file"):
        read_events(tmp_path, **COLUMNS)


def test_a_member_cannot_be_unpacked_outside_its_folder(tmp_path):
    point = json.dumps({"type": "Point", "coordinates": [1, 2]})
    path = zip_of(tmp_path / "a.zip", {f"../../..{tmp_path.as_posix()}/out.geojson": point})
    assert read_layer(path).geometry[0] == shapely.Point(1, 2)
    assert list(tmp_path.iterdir()) == [path]
