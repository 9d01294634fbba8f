"""One column that holds the point, and the system of its coordinates."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from laspated_cvx import InputError, LaspatedWarning, read_events

POINT = shapely.Point(10.25, 50.5)
TEXTS = [
    "POINT (10.25 50.5)",
    "point(10.25 50.5)",
    "POINT Z (10.25 50.5 3)",
    "MULTIPOINT ((10.25 50.5))",
    "SRID=4326;POINT(10.25 50.5)",
    "1 High St\nPOINT (10.25 50.5)",
    POINT.wkb_hex,
    "(50.5, 10.25)",
    "(50.5°, 10.25°)",
    "[50.5,10.25]",
    "12 Main St (rear)\nSpringfield, IL 62701\n(50.5, 10.25)",
    "50.5, 10.25",
    " 50.5,10.25 ",
    "50.5 10.25",
    "50,5; 10,25",
    "50,5, 10,25",
    "c(10.25, 50.5)",
    "MULTIPOINT (10.25 50.5)",
    "SRID=4326; POINT (10.25 50.5)",
    "geo:50.5,10.25",
    "50.5 N, 10.25 E",
    "E10.25 N50.5",
    "50°30'0\"N 10°15'0\"E",
    "lon: 10.25, lat: 50.5",
    '{"type": "Point", "coordinates": [10.25, 50.5]}',
    '{"latitude": "50.5", "longitude": "10.25", "human_address": "{\\"zip\\": \\"1\\"}"}',
    "{'lng': 10.25, 'lat': 50.5, 'needs_recoding': False}",
    '{"x": 10.25, "y": 50.5}',
    '[null, "50.5", "10.25", null, false]',
]
OBJECTS = [
    POINT,
    POINT.wkb,
    (50.5, 10.25),
    ["50.5", "10.25"],
    np.array([50.5, 10.25]),
    {"type": "Point", "coordinates": (10.25, 50.5, 3)},
    {"type": "Feature", "geometry": shapely.geometry.mapping(POINT)},
    {"Latitude": 50.5, "Longitude": "10.25"},
]
NO_POINTS = [
    "12 Main St",
    "12 Main St, 34",
    "Main St (12, 14)",
    "50,5",
    "50,5,10",
    "50.5",
    "50.5 N, 10.25 S",
    "10.25,50.5,0",
    "LINESTRING (0 0, 1 1)",
    "POLYGON ((0 0, 1 1, 1 0, 0 0))",
    '{"type": "LineString", "coordinates": [[0, 0], [1, 1]]}',
    '{"human_address": "12 Main St"}',
    '{"latitude": "north", "longitude": "10"}',
    "[" * 5000,
    "(1, 2, 3)",
    (1, 2, 3),
    ((1, 2), (3, 4)),
    shapely.box(0, 0, 1, 1),
    7,
]


def table(cells, name="where"):
    return pd.DataFrame({"t": "2021-03-04 10:00", name: pd.Series(cells, dtype=object)})


def points(source, place="where", **options):
    return read_events(source, time="t", place=place, **options).geometry.tolist()


def test_the_spellings_of_open_data_portals(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        't,Location\n1,POINT (10 50)\n2,"(50.1, 10.1)"\n3,"1 Main St\n(50.1, 10.1)"\n'
        "4,0101000020E610000000000000000024400000000000004940\n"
    )
    expected = shapely.points([(10, 50), (10.1, 50.1), (10.1, 50.1), (10, 50)])
    assert points(path, "Location") == expected.tolist()


@pytest.mark.parametrize("cell", TEXTS + OBJECTS, ids=range(len(TEXTS + OBJECTS)))
def test_each_spelling(cell):
    assert points(table([cell, None, "", "NA"])) == [POINT, None, None, None]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_all_spellings_in_one_file(suffix, tmp_path):
    write = getattr(table(TEXTS), {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))
    write(path := tmp_path / f"a.{suffix}")
    assert points(path) == [POINT] * len(TEXTS)


@pytest.mark.parametrize("cell", [(50.5, 10.25), {"type": "Point", "coordinates": [10.25, 50.5]}])
def test_objects_survive_being_saved(cell, tmp_path):
    source = table([cell, None])
    source.to_csv(tmp_path / "a.csv")
    source.to_parquet(tmp_path / "a.parquet")
    source.to_json(tmp_path / "a.json", orient="records")
    for path in tmp_path.iterdir():
        assert points(path) == [POINT, None], path.name


@pytest.mark.parametrize("cell", NO_POINTS, ids=range(len(NO_POINTS)))
def test_a_place_that_is_no_point_keeps_its_row(cell):
    with pytest.warns(LaspatedWarning, match="'where' .* unreadable in 2 of 3 rows: row 0"):
        assert points(table([cell, cell, "50.5, 10.25"])) == [None, None, POINT]


def test_a_column_of_addresses_is_refused():
    with pytest.raises(InputError, match="addresses are not looked up"):
        points(table(["1 Main St", "2 Main St"]))


def test_the_order_of_a_pair():
    tokyo = [shapely.Point(139.7, 35.7)]
    with pytest.raises(InputError, match="latitude first"):
        points(table(["139.7, 35.7"]))
    assert points(table(["139.7, 35.7"], "LngLat"), "LngLat") == tokyo
    assert points(table(["35.7, 139.7"], "lat_long"), "lat_long") == tokyo
    metres = table(["(680000, 7460000)", (680000, 7460000)])
    for crs in 32723, None:
        assert points(metres, crs=crs) == [shapely.Point(680000, 7460000)] * 2


def test_a_point_that_names_its_crs_is_converted():
    # The central meridian of UTM zone 23 is 45° west.
    east = shapely.Point(500_000, 10_000_000)
    second = gpd.GeoDataFrame(table([0]).assign(where=gpd.GeoSeries([east], crs=32723)))
    for source in table([f"SRID=32723;{east.wkt}"]), second:
        assert points(source)[0].distance(shapely.Point(-45, 0)) < 1e-9


def test_place_may_name_the_geometry(tmp_path):
    layer = gpd.GeoDataFrame({"t": [1], "shape": [POINT]}, geometry="shape", crs=4326)
    layer.to_file(tmp_path / "a.gpkg")
    assert points(layer, "shape") == points(tmp_path / "a.gpkg", "geometry") == [POINT]


def test_place_or_coordinates_but_not_both():
    with pytest.raises(InputError, match="not both"):
        points(table([POINT]), x="a", y="b")


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("form", ["geojson", "no crs.gpkg", "mislabelled.gpkg"])
@pytest.mark.parametrize("crs", [32723, None])
def test_the_crs_that_an_error_asks_for_is_accepted(form, crs, tmp_path):
    point, path = shapely.Point(680000, 7460000), tmp_path / f"a.{form}"
    layer = gpd.GeoDataFrame({"t": [1]}, geometry=[point], crs=4326 if "mis" in form else None)
    if form == "geojson":
        path.write_text(json.dumps(layer.__geo_interface__))
    else:
        layer.to_file(path)
    with pytest.raises(InputError, match="pass their EPSG code as crs=, or crs=None"):
        read_events(path, time="t")
    events = read_events(path, time="t", crs=crs)
    assert events.geometry.tolist() == [point]
    assert events.crs == (crs and pyproj.CRS(crs))


def test_true_degrees_still_contradict_metres():
    with pytest.raises(InputError, match="crs=32723 contradicts"):
        read_events(gpd.GeoDataFrame({"t": [1]}, geometry=[POINT], crs=4326), time="t", crs=32723)
