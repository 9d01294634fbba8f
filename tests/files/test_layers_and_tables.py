import geopandas as gpd
import pandas as pd
import pytest
import shapely

from laspated_cvx import InputError, read_events
from laspated_cvx._files.layers import read_layer
from laspated_cvx._formats.tables import write_table

DISTRICTS = gpd.GeoDataFrame(
    {"district": ["São Cristóvão", "007"], "people": [10, 20]},
    geometry=[shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)],
    crs=4326,
)


@pytest.mark.parametrize("suffix", ["shp", "shp.zip", "gpkg", "geojson", "kml", "parquet"])
def test_polygons(suffix, tmp_path):
    path = tmp_path / f"districts.{suffix}"
    if suffix == "parquet":
        DISTRICTS.to_parquet(path)
    else:
        DISTRICTS.to_file(path, driver="LIBKML" if suffix == "kml" else None)
    assert path.is_file()
    layer = read_layer(path)
    assert layer.district.tolist() == ["São Cristóvão", "007"]
    assert layer.people.tolist() == [10, 20]
    assert layer.geom_equals(DISTRICTS.set_crs(layer.crs, allow_override=True)).all()
    assert layer.crs.equals(4326, ignore_axis_order=True)


def test_geoarrow_encoding(tmp_path):
    DISTRICTS.to_parquet(tmp_path / "a.parquet", geometry_encoding="geoarrow")
    assert read_layer(tmp_path / "a.parquet").geometry.tolist() == DISTRICTS.geometry.tolist()


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_an_exclamation_mark_in_the_path(suffix, tmp_path):
    write_table(DISTRICTS, tmp_path / f"new! #1.{suffix}")
    assert read_layer(tmp_path / f"new! #1.{suffix}").people.tolist() == [10, 20]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_geojson_in_other_encodings(encoding, tmp_path):
    (tmp_path / "a.json").write_text(DISTRICTS.to_json(ensure_ascii=False), encoding)
    assert read_layer(tmp_path / "a.json").district[0] == "São Cristóvão"


def test_no_feature_is_passed_over(tmp_path):
    (tmp_path / "a.json").write_text(DISTRICTS.to_json().replace('"Feature"', '"feature"', 1))
    with pytest.raises(InputError, match=r"Only 1 of the 2 features.*number\(s\) 0"):
        read_layer(tmp_path / "a.json")


def test_a_shapefile_answers_to_the_names_that_it_cut(tmp_path):
    points = gpd.GeoDataFrame({"received_a": [5]}, geometry=[shapely.Point(1, 2)], crs=4326)
    points.to_file(tmp_path / "a.shp")
    assert read_events(tmp_path / "a.shp", time="received_at").time[0] == 5


def test_plain_tables_as_layers(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("Name;Latitude;Longitude\nA;-22,875;-43,125\n")
    assert read_layer(path).geometry[0] == shapely.Point(-43.125, -22.875)
    DISTRICTS.to_csv(path, index=False)
    assert read_layer(path).geometry.tolist() == DISTRICTS.geometry.tolist()
    path.write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match="not a map layer"):
        read_layer(path)


def test_a_table_finds_numbers_and_keeps_codes(tmp_path):
    (tmp_path / "a.csv").write_text(
        "Zones\n\nid; share ;n;name;wkt\n01;0,5;1;NA;POINT (0 0)\n02;;2;b;POINT (1 1)\n"
    )
    expected = pd.DataFrame(
        {"id": ["01", "02"], "share": [0.5, None], "n": [1, 2], "name": ["NA", "b"]}
    )
    table = pd.DataFrame(read_layer(tmp_path / "a.csv").drop(columns="geometry"))
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)


def test_shapes_from_a_database_keep_their_crs(tmp_path):
    def saved(*codes):
        shapes = shapely.set_srid(DISTRICTS.geometry.to_numpy(), codes)
        cells = shapely.to_wkb(shapes, hex=True, include_srid=True)
        pd.DataFrame({"n": [1, 2], "the_geom": cells}).to_csv(tmp_path / "a.csv", index=False)
        return tmp_path / "a.csv"

    layer = read_layer(saved(32723, 32723))
    assert layer.crs == 32723
    assert layer.geometry.tolist() == DISTRICTS.geometry.tolist()
    with pytest.raises(InputError, match="several systems"):
        read_layer(saved(32723, 4326))
