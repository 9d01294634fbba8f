"""Maps as they are published: with gaps, repeated names, odd units and no declared CRS."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import laspated_cvx as lsp
from laspated_cvx import InputError, LaspatedWarning, Zones

UTM = 32723
EAST, NORTH = 680_000, 7_460_000


def squares(gap, rows=1, side=1000, crs=UTM):
    """Two columns of squares, `gap` metres apart."""
    corners = [
        (EAST + column * (side + gap), NORTH + row * (side + gap))
        for row in range(rows)
        for column in range(2)
    ]
    shapes = [shapely.box(x, y, x + side, y + side) for x, y in corners]
    return gpd.GeoDataFrame(geometry=shapes, crs=crs)


@pytest.mark.parametrize("crs", [UTM, 4326, 3857, None])
@pytest.mark.parametrize("gap", [0.01, 0.5])
def test_a_hairline_gap_does_not_part_neighbours(gap, crs):
    def layer(rows):
        return squares(gap, rows, crs=None) if crs is None else squares(gap, rows).to_crs(crs)

    assert Zones.from_polygons(layer(1)).edges.tolist() == [[0, 1]]
    assert len(Zones.from_polygons(layer(2)).edges) == 6
    along = Zones.from_polygons(layer(2), neighbours="edge")
    assert along.edges.tolist() == [[0, 1], [0, 2], [1, 3], [2, 3]]


@pytest.mark.parametrize("crs", [UTM, 4326])
def test_blocks_between_streets_are_told_how_to_be_neighbours(crs):
    blocks = squares(20, rows=2, side=100).to_crs(crs)
    with pytest.warns(LaspatedWarning, match=r"4 of the 4 zones.*0\.02 km.*gap=0\.03"):
        assert not len(Zones.from_polygons(blocks).edges)
    assert len(Zones.from_polygons(blocks, gap=0.03).edges) == 6
    assert len(Zones.from_polygons(blocks, gap=0.03, neighbours="edge").edges) == 4
    assert len(Zones.from_polygons(blocks, gap=0.0205).edges) == 4
    assert not len(Zones.from_polygons(blocks, gap=0.0195).edges)


def test_islands_and_an_explicit_gap_of_zero_get_no_warning():
    assert not len(Zones.from_polygons(squares(900)).edges)
    assert not len(Zones.from_polygons(squares(0.01), gap=0).edges)


def test_rows_that_share_a_label_make_one_zone():
    shapes = [shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 7)] + [None]
    columns = {"Name": list("BABBB"), "region": "N", "part": [1, 2, 3, 4, 5], "rank": 7}
    with pytest.warns(LaspatedWarning, match="column 'Name' repeats the labels 'B'"):
        zones = Zones.from_polygons(gpd.GeoDataFrame(columns, geometry=shapes), id="name")
    assert zones.area.to_pandas().to_dict() == {"B": 3, "A": 1}
    assert zones.edges.tolist() == [[0, 1]]
    frame = zones.frame
    assert frame[["Name", "region", "rank"]].values.tolist() == [["B", "N", 7], ["A", "N", 7]]
    np.testing.assert_array_equal(frame["part"], [np.nan, 2])
    events = gpd.GeoDataFrame(
        {"time": 0.5}, geometry=shapely.points([0.5, 1.5, 2.5, 7.5], 0.5), index=range(4)
    )
    data = lsp.count(events, zones, lsp.Calendar.periodic(1, 1), observed=(0, 1))
    assert data.arrivals.values.ravel().tolist() == [3, 1]


def test_messages_spell_a_column_as_the_layer_does():
    sites = pd.DataFrame({"Name": ["a", "a"], "x": [1, 2], "y": 1})
    with pytest.raises(InputError, match="column 'Name' repeats"):
        Zones.voronoi(shapely.box(0, 0, 3, 3), sites, id="name")
    with pytest.raises(InputError, match=r"column 'Name' .* is blank"):
        Zones.from_polygons(squares(0).assign(Name=["a", None]), id="name")


@pytest.mark.slow
# Datums whose transformation changes within the region, one where it does not, and grads.
@pytest.mark.parametrize(
    ("crs", "lon", "lat", "reach"),
    [
        (26714, -97, 49, 0.1),
        (26714, -97, 49, 2),
        (23030, -1.8, 43.4, 0.5),
        (29193, -43, -23, 0.1),
        (4807, 2, 48, 0.1),
    ],
)
def test_a_points_zone_does_not_depend_on_the_other_points(crs, lon, lat, reach):
    box = shapely.box(lon - reach, lat - reach, lon + reach, lat + reach)
    zones = Zones.grid(gpd.GeoSeries([box], crs=4326), 10, 10, crs=crs)
    places = (lon, lat) + 0.98 * reach * np.random.default_rng(0).uniform(-1, 1, (60_000, 2))
    events = gpd.GeoDataFrame(geometry=shapely.points(places), crs=4326).assign(time=0.5)

    def counted(rows):
        data = lsp.count(rows, zones, lsp.Calendar.periodic(1, 1), observed=(0, 1))
        return data.arrivals.values.ravel()

    whole = counted(events)
    np.testing.assert_array_equal(whole, counted(events[:30_000]) + counted(events[30_000:]))
    joined = events.to_crs(crs).sjoin(zones.frame)
    np.testing.assert_array_equal(whole, np.bincount(joined["zone"], minlength=len(zones)))


@pytest.mark.slow_after(2)
# Grads from Paris, degrees from Rome, a projection on grads, and US feet.
@pytest.mark.parametrize(
    ("crs", "lon", "lat"),
    [(4807, 2.2, 48.7), (4806, 12.4, 41.8), (27572, 2.2, 48.7), (2263, -74, 40.6)],
)
def test_areas_and_sizes_are_on_the_ground_in_any_units(crs, lon, lat):
    box = shapely.segmentize(shapely.box(lon, lat, lon + 0.2, lat + 0.2), 0.01)
    ground = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(box)[0]) / 1e6
    border = gpd.GeoSeries([box], crs=4326)
    for given in border, border.to_crs(crs), border.to_crs(crs).iloc[0]:
        zones = Zones.grid(given, size=2, crs=crs, neighbours="edge")
        assert zones.crs == pyproj.CRS(crs)
        assert zones.area.sum() == pytest.approx(ground, rel=1e-4)
        assert np.median(zones.area) == pytest.approx(4, rel=0.005)
        assert np.median(zones.distances) == pytest.approx(2, rel=0.005)
        assert zones.overlap(border).sum() == pytest.approx(ground, rel=1e-4)


@pytest.fixture(params=["csv", "gpkg", "shp", "geojson", "engineering"])
def undeclared(request, tmp_path):
    layer = squares(0, crs=None).assign(people=[10, 30], use=["a", "b"])
    path = tmp_path / f"layer.{request.param}"
    if request.param == "engineering":
        return layer.set_crs('LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]')
    if request.param == "csv":
        layer.to_csv(path, index=False)
    elif request.param == "geojson":
        path.write_text(layer.to_json())
    else:
        with pytest.warns(UserWarning, match="crs"):
            layer.to_file(path)
    return path


@pytest.mark.slow_after(1)
def test_crs_serves_a_layer_that_declares_none(undeclared):
    declared = squares(0)
    sites = gpd.GeoSeries.from_xy([EAST + 100, EAST + 1500], [NORTH + 500] * 2)
    for build in (
        lambda layer, _, **crs: Zones.from_polygons(layer, **crs),
        lambda layer, _, **crs: Zones.hexagons(layer, 8, **crs),
        Zones.voronoi,
        Zones.nearest_node,
        lambda layer, _, **__: Zones.grid(layer, 3, 2, crs=UTM),
        lambda layer, points, **_: Zones.quadtree(layer, points, max_events=1, crs=UTM),
    ):
        ours, right = build(undeclared, sites, crs=UTM), build(declared, sites.set_crs(UTM))
        np.testing.assert_allclose(ours.area, right.area, rtol=1e-6)
        assert ours.crs == right.crs
    zones = Zones.from_polygons(declared)
    assert zones.allocate(undeclared, "people", crs=UTM).values == pytest.approx([10, 30])
    areas = np.diag(zones.area)
    assert zones.area_by(undeclared, "use", crs=UTM).values == pytest.approx(areas)
    assert zones.overlap(undeclared, crs=UTM).toarray() == pytest.approx(areas)
    with pytest.raises(InputError, match=r"no CRS for the other layer.*crs="):
        zones.allocate(undeclared, "people")


def test_crs_may_not_contradict_a_layer():
    assert Zones.from_polygons(squares(0), crs=UTM) == Zones.from_polygons(squares(0))
    with pytest.raises(InputError, match="declares the CRS WGS 84 / UTM zone 23S"):
        Zones.from_polygons(squares(0), crs=4326)


HALVES = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)]


def census(folder, separator=";", **columns):
    table = pd.DataFrame({"name": ["a", "b"], **columns, "wkt": shapely.to_wkt(HALVES)})
    table.to_csv(folder / "census.csv", sep=separator, index=False)
    return folder / "census.csv"


@pytest.mark.slow_after(5)
@pytest.mark.parametrize("form", [";", "\t", "xlsx", "geojson", "frame"])
@pytest.mark.parametrize(("mark", "other"), [".,", ",."])
def test_amounts_that_may_hold_thousands_ask_for_the_decimal_mark(form, mark, other, tmp_path):
    people = [f"12{mark}500", f"3{mark}400"]
    layer = frame = gpd.GeoDataFrame({"people": people}, geometry=HALVES)
    zones = Zones.from_polygons(frame.set_crs(4326) if form == "geojson" else frame)
    if form == "xlsx":
        frame.to_wkt().to_excel(layer := tmp_path / "census.xlsx", index=False)
    elif form == "geojson":
        frame.set_crs(4326).to_file(layer := tmp_path / "census.geojson")
    elif form != "frame":
        layer = census(tmp_path, form, people=people)
    with pytest.raises(InputError, match=f"'{people[0]}' in column 'people'.*decimal="):
        zones.allocate(layer, "people")
    assert zones.allocate(layer, "people", decimal=other).values == pytest.approx([12500, 3400])
    assert zones.allocate(layer, "people", decimal=mark).values == pytest.approx([12.5, 3.4])


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"people": ["12.500", "3.4"]}, [12.5, 3.4]),
        ({"people": ["12.500", "0.400"]}, [12.5, 0.4]),
        ({"people": ["12.500", "1.203.400"]}, [12_500, 1_203_400]),
        ({"people": ["12.500", "950"], "share": ["0,9", "0,1"]}, [12_500, 950]),
        ({"people": ["12 500", "950"]}, [12_500, 950]),
        ({"people": ["7", "8"], "unused": ["1,234", "5"]}, [7, 8]),
    ],
)
def test_other_cells_settle_the_decimal_mark(columns, expected, tmp_path):
    path = census(tmp_path, **columns)
    assert Zones.from_polygons(path).allocate(path, "people").values == pytest.approx(expected)


def test_dots_in_coordinates_do_not_settle_the_amounts(tmp_path):
    path = census(tmp_path, people=["12.500", "950"], lon=["0.5", "1.5"], lat=["0.5", "0.5"])
    with pytest.raises(InputError, match="decimal="):
        Zones.from_polygons(path).allocate(path, "people")


def test_between_commas_a_doubtful_dot_is_decimal_with_a_warning(tmp_path):
    path = census(tmp_path, ",", people=["12.500", "3.400"])
    zones = Zones.from_polygons(path)
    with pytest.warns(LaspatedWarning, match=r"'12\.500' in column 'people'.*decimal="):
        assert zones.allocate(path, "People").values == pytest.approx([12.5, 3.4])
    assert zones.allocate(path, "people", decimal=",").values == pytest.approx([12500, 3400])
    with pytest.raises(InputError, match="Unknown decimal"):
        zones.allocate(path, "people", decimal="comma")


def test_tables_of_points_take_a_decimal_mark(tmp_path):
    (path := tmp_path / "points.csv").write_text("x;y\n1,250;1,500\n2,750;2,500\n")
    border = shapely.box(0, 0, 4, 4)
    for build in lsp.bounding_box, lsp.convex_hull:
        with pytest.raises(InputError, match="decimal="):
            build(path)
        assert build(path, decimal=".").total_bounds == pytest.approx(
            [1250, 1500, 2750, 2500], 0.01
        )
    for build in Zones.voronoi, Zones.nearest_node:
        assert build(border, path, decimal=",").frame["site_x"].tolist() == [1.25, 2.75]
    assert len(Zones.quadtree(border, path, max_events=1, decimal=",")) == 4
