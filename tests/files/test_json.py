"""JSON as servers and libraries write it."""

import json

import pandas as pd
import pytest
import shapely

from laspated_cvx import InputError, LaspatedWarning, read_events
from laspated_cvx._cli import main
from laspated_cvx._files.layers import read_layer

COLUMNS = {"time": "time", "x": "lon", "y": "lat"}
ROWS = [
    {"time": "2021-03-25T08:10:00", "lon": 10.5, "lat": 50.25},
    {"time": "2021-03-26T09:20:00", "lon": 11.0, "lat": 51.0},
]
LISTS = [list(row.values()) for row in ROWS]
FIELDS = [{"id": name, "type": "text"} for name in ROWS[0]]
WRAPPED = {
    "one key": {"count": 2, "data": ROWS},
    "ckan": {"success": True, "result": {"fields": FIELDS, "records": ROWS, "total": 2}},
    "ckan dump": {"fields": FIELDS, "records": LISTS},
    "opendatasoft 1": {"nhits": 2, "records": [{"recordid": "a", "fields": row} for row in ROWS]},
    "opendatasoft 2": {"records": [{"record": {"time": 0, "fields": row}} for row in ROWS]},
    "opendatasoft 2.1": {"total_count": 2, "results": ROWS},
    "opendatasoft export": [{"datasetid": "a", "fields": row} for row in ROWS],
    "elasticsearch": {"hits": {"hits": [{"_id": 1, "_source": row} for row in ROWS]}},
    "socrata rows": {
        "meta": {"view": {"columns": [{"name": k.upper(), "fieldName": k} for k in ROWS[0]]}},
        "data": LISTS,
    },
    "header row": [list(ROWS[0]), *LISTS],
    "lists of cells": {name: [row[name] for row in ROWS] for name in ROWS[0]},
    "records by key": {"a": ROWS[0], "b": ROWS[1]},
    "beside a longer list": {"units": [{"name": k} for k in "abc"], "calls": ROWS},
    "in a list of one": [{"name": "calls", "items": ROWS}],
}


@pytest.fixture
def saved(tmp_path):
    def save(*documents, **options):
        path = tmp_path / "calls.json"
        path.write_text("\n".join(json.dumps(document, **options) for document in documents))
        return path

    return save


def assert_rows(events):
    assert events.time.astype(str).tolist() == ["2021-03-25 08:10:00", "2021-03-26 09:20:00"]
    assert events.get_coordinates().to_numpy().tolist() == [[10.5, 50.25], [11, 51]]


@pytest.mark.parametrize("form", WRAPPED)
def test_records_under_a_wrapper(form, saved):
    path = saved(WRAPPED[form])
    assert_rows(read_events(path, **COLUMNS))
    assert read_layer(path).geometry.x.tolist() == [10.5, 11]  # with no column named


def test_pages_that_were_joined(saved):
    assert_rows(read_events(saved(ROWS[:1], ROWS[1:], indent=1), **COLUMNS))
    pages = [{"total_count": 2, "results": [row]} for row in ROWS]
    assert_rows(read_events(saved(*pages), **COLUMNS))
    with pytest.raises(InputError, match="different kinds"):
        read_events(saved(pages[0], ROWS[1:]), **COLUMNS)


def test_lines_that_hold_lists_are_still_one_record_each(saved):
    lines = [row | {"units": [{"time": 1}, {"time": 2}]} for row in ROWS]
    assert_rows(read_events(saved(*lines), **COLUMNS))
    assert len(read_events(saved(lines[0]), **COLUMNS)) == 1


def test_a_key_that_first_comes_late_in_a_long_file(saved):
    lines = [{"time": k, "note": "a" * 30} for k in range(25_000)]
    path = saved(*lines, {"time": 5, "lon": 1, "lat": 2})
    events = read_events(path, **COLUMNS)
    assert events.time.tolist() == [*range(25_000), 5]
    assert events.geometry.dropna().index.tolist() == [25_000]
    path.write_text(path.read_text()[:-4])
    with pytest.raises(InputError, match=r"line 25001.*cut short"):
        read_events(path, **COLUMNS)


def test_socrata(saved):
    place = {"latitude": "50.25", "longitude": "10.5", "human_address": '{"zip": ""}'}
    point = {"type": "Point", "coordinates": [10.5, 50.25]}
    path = saved(
        [
            {"date": "2021-03-25T08:10:00.000", "code": "007"},
            {"code": "12", "location": place, "the_geom": point, "date": "2021-03-26T00:00:00.000"},
        ]
    )
    for where in (
        {"x": "location.longitude", "y": "Location.Latitude"},
        {"place": "location"},
        {"place": "the_geom"},
        {},
    ):
        events = read_events(path, time="date", type="code", **where)
        assert events.geometry.tolist() == [None, shapely.Point(10.5, 50.25)]
        assert events["type"].tolist() == ["007", "12"]
    with pytest.raises(InputError, match=r"no column 'lat'.*'location\.latitude'"):
        read_events(path, time="date", x="location.longitude", y="lat")


def test_socratas_location_as_a_list(saved):
    parts = ["human_address", "latitude", "longitude", "machine_address", "needs_recoding"]
    columns = [{"name": "Call Time", "fieldName": "t"}, {"name": "at", "subColumnTypes": parts}]
    rows = [[5, ["", "50.25", "10.5", None, False]]]
    path = saved({"meta": {"view": {"columns": columns}}, "data": rows})
    for time in ("t", "Call Time"):
        events = read_events(path, time=time, x="at.longitude", y="at.latitude")
        assert events.geometry.tolist() == [shapely.Point(10.5, 50.25)]


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table", "values"])
def test_pandas(orient, tmp_path):
    frame = pd.DataFrame(ROWS).astype({"time": "datetime64[ns]"})
    frame.to_json(tmp_path / "a.json", orient=orient, date_format="iso")
    columns = {"time": 0, "x": 1, "y": 2} if orient == "values" else COLUMNS
    assert_rows(read_events(tmp_path / "a.json", **columns))


def test_two_lists_that_fit(saved):
    path = saved({"open": ROWS[:1], "old": {"closed": ROWS}})
    with pytest.raises(InputError, match=r"'open', 'old\.closed'.*layer="):
        read_events(path, **COLUMNS)
    assert_rows(read_events(path, layer="old.closed", **COLUMNS))


def test_odd_values_are_kept(saved):
    labels = [True, 10**30, "\ud83d", [1], {"a": "é"}]
    path = saved([ROWS[0] | {"kind": label} for label in labels])
    found = read_events(path, type="kind", **COLUMNS)["type"].tolist()
    assert found == ["True", str(10**30), "?", "[1]", '{"a": "é"}']


@pytest.mark.parametrize("document", [[], {"total": 0, "records": []}, {"features": []}])
def test_no_records(document, saved):
    assert read_events(saved(document), **COLUMNS).empty


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([*ROWS, None, 3], r"Record\(s\) 2, 3 .* not objects"),
        ({"error": {"code": 400, "message": "Invalid token"}}, "server's error.*Invalid token"),
        ({"data": [{"when": 1, "lon": 1}]}, "no column 'time'. Its columns are 'when', 'lon'"),
    ],
)
def test_unusable_documents(document, message, saved):
    with pytest.raises(InputError, match=message):
        read_events(saved(document), **COLUMNS)


def arcgis(shapes, stamps=None, **members):
    fields = [
        {"name": "CALL_DT", "type": "esriFieldTypeDate", "alias": "Call time"},
        {"name": "N", "type": "esriFieldTypeInteger", "alias": "N"},
    ]
    features = [
        {"attributes": {"CALL_DT": stamp, "N": 7}} | ({"geometry": shape} if shape else {})
        for shape, stamp in zip(shapes, stamps or [0] * len(shapes), strict=True)
    ]
    return {"spatialReference": {"wkid": 4326}, "fields": fields, "features": features} | members


@pytest.mark.parametrize("sort_keys", [False, True])
def test_arcgis_points_and_dates(sort_keys, saved):
    shapes = [{"x": 10.5, "y": 50, "z": 3}, None, {"x": "NaN", "y": "NaN"}, {"x": 1, "y": 2}]
    stamps = [1616677800000, None, -86_400_000, 253402214400000]
    path = saved(arcgis(shapes, stamps), sort_keys=sort_keys)
    for time in ("call_dt", "Call time", "attributes.CALL_DT"):
        with pytest.warns(LaspatedWarning, match=r"1 of 4 rows: row 3.*9999"):
            events = read_events(path, time=time, type="N", tz="America/New_York")
        assert str(events.time[0]) == "2021-03-25 09:10:00-04:00"
        assert str(events.time[2]) == "1969-12-30 19:00:00-05:00"
        assert events.time.isna().tolist() == [False, True, False, True]
    assert events.geometry.tolist() == [shapely.Point(10.5, 50), None, None, shapely.Point(1, 2)]
    assert events["type"].tolist() == [7] * 4


@pytest.mark.parametrize(
    ("system", "name"),
    [
        ({"wkid": 102100, "latestWkid": 3857}, "WGS 84 / Pseudo-Mercator"),
        ({"wkid": 102100}, "WGS 84 / Pseudo-Mercator"),
        ({"wkid": 102718, "latestWkid": 2263}, "NAD83 / New York Long Island (ftUS)"),
        ({"wkid": 102003}, "USA_Contiguous_Albers_Equal_Area_Conic"),
    ],
)
def test_arcgis_crs(system, name, saved):
    point = {"x": 1e6, "y": 2e5}
    assert read_events(saved(arcgis([point], spatialReference=system)), time="N").crs.name == name
    on_each = arcgis([point | {"spatialReference": system}], spatialReference=None)
    assert read_events(saved(on_each), time="N").crs.name == name


def test_arcgis_dates_that_are_really_seconds(saved):
    path = saved(arcgis([{"x": 1, "y": 2}], [1616677800]))
    with pytest.raises(InputError, match="time_format="):
        read_events(path, time="CALL_DT", tz="UTC")
    times = read_events(path, time="CALL_DT", time_format="unix").time
    assert str(times[0]) == "2021-03-25 13:10:00+00:00"


def test_the_layers_of_an_arcgis_service(saved):
    late_shape = arcgis([None] * 300 + [{"x": 3, "y": 4}])
    path = saved({"layers": [arcgis([{"x": 1, "y": 2}]), late_shape]})
    with pytest.raises(InputError, match=r"'layers\.0\.features', 'layers\.1\.features'"):
        read_events(path, time="N")
    events = read_events(path, time="N", layer="layers.1.features")
    assert events.geometry.tolist() == [None] * 300 + [shapely.Point(3, 4)]


def test_arcgis_polygons(saved):
    def ring(low, high):
        return [[low, low, 0], [low, high, 0], [high, high, 0], [high, low, 0], [low, low, 0]]

    island_in_a_lake = [ring(2, 3), ring(0, 5), ring(1, 4)[::-1], ring(7, 9)]
    layer = read_layer(saved(arcgis([{"rings": island_in_a_lake}, {"paths": [ring(0, 1)]}])))
    assert layer.geometry[0].is_valid
    assert layer.geometry[0].area == 25 - 9 + 1 + 4
    assert layer.geometry[1].length == 4
    assert list(layer) == ["CALL_DT", "N", "geometry"]


def test_one_page_of_a_longer_answer(saved):
    point = {"type": "Point", "coordinates": [1, 2]}
    feature = {"type": "Feature", "properties": {"N": 1}, "geometry": point}
    marked = {"exceededTransferLimit": True}
    first, last = arcgis([{"x": 1, "y": 2}], **marked), arcgis([{"x": 1, "y": 2}])
    for document in (
        first,
        {"type": "FeatureCollection", "features": [feature], "properties": marked},
        {"result": {"records": [{"N": 1, "geom": point}], "total": 5000}},
    ):
        with pytest.warns(LaspatedWarning, match="one page of a longer answer"):
            assert len(read_events(saved(document), time="N")) == 1
    assert len(read_events(saved(first, last), time="N")) == 2


def test_geojson_features_in_every_arrangement(saved):
    features = [
        {
            "type": "Feature",
            "properties": {"call": {"time": row["time"]}},
            "geometry": {"type": "Point", "coordinates": [row["lon"], row["lat"]]},
        }
        for row in ROWS
    ]
    collection = {"type": "FeatureCollection", "features": features}
    for documents in (features, [features], [collection], [{"data": collection}]):
        assert_rows(read_events(saved(*documents, indent=2, sort_keys=True), time="call.time"))


@pytest.mark.slow
def test_the_command_finds_the_columns(saved, tmp_path, capsys):
    rows = [
        {"fields": {"time": f"2021-03-{1 + k % 28:02}T08:10", "lon": k % 5 / 99, "lat": k % 7 / 99}}
        for k in range(70)
    ]
    flags = ["--grid", "2", "2", "--step", "1D", "--out", str(tmp_path / "out")]
    assert main(["fit", str(saved({"records": rows})), *flags]) == 0
    assert "time 'time'; x 'lon'; y 'lat'" in capsys.readouterr().out


def test_the_coordinates_of_a_nested_point_have_the_longitude_first(tmp_path):
    record = {"time": "2021-03-25", "where": {"type": "Point", "coordinates": [10, 50]}}
    (path := tmp_path / "calls.json").write_text(json.dumps([record]))
    events = read_events(path, time="time", place="where.coordinates")
    assert events.geometry[0].wkt == "POINT (10 50)"
