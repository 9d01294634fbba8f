import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import Geod
from shapely import MultiPolygon, Polygon, box

from laspated_cvx import InputError, LaspatedWarning, Zones, bounding_box, convex_hull
from laspated_cvx._space import geometry_of


def on_earth(*shapes, crs=4326):
    return gpd.GeoSeries(list(shapes), crs=crs)


def geodesic_area(shape):
    return abs(Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.002))[0]) / 1e6


BUILDERS = {
    "grid": lambda border: Zones.grid(border, 7, 5),
    "projected grid": lambda border: Zones.grid(border, 7, 5, crs=32760),
    "hexagons": lambda border: Zones.hexagons(border, 2),
    "voronoi": lambda border: Zones.voronoi(border, [(170, -40), (-178, -38), (179, -45)]),
    "polygons": Zones.from_polygons,
}


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("draw", [bounding_box, convex_hull])
@pytest.mark.parametrize("builder", BUILDERS)
def test_events_are_inside_their_own_border_across_180(draw, builder):
    rng = np.random.default_rng(1)
    lon = np.concatenate([[165, 183], rng.uniform(165, 183, 300), np.linspace(166, 182, 50)])
    lat = np.concatenate([[-40, -41], rng.uniform(-48, -35, 300), np.linspace(-49, -48.3, 50)])
    lon = np.where(lon > 180, lon - 360, lon)
    border = draw(gpd.GeoSeries.from_xy(lon, lat, crs=4326))
    assert border.total_bounds[[0, 2]].tolist() == [165, 183]
    zones = BUILDERS[builder](border)
    assert (geometry_of(zones).locate(lon, lat, 4326) >= 0).all()
    assert zones.area.sum() == pytest.approx(geodesic_area(border.geometry[0]), rel=1e-6)


@pytest.mark.parametrize("draw", [bounding_box, convex_hull])
@pytest.mark.parametrize("crs", [None, 4326, 32723])
@pytest.mark.parametrize(
    "points", [[(3, 4)], [(3, 4), (3, 5)], [(1, 1), (2, 2), (3, 3)], [(0, 0), (5, 1), (2, 7)]]
)
def test_few_or_collinear_events_have_a_border(draw, crs, points):
    x, y = np.array(points, dtype=float).T
    events = gpd.GeoSeries([*shapely.points(x, y), None], crs=crs)
    assert (geometry_of(Zones.grid(draw(events), 3, 3)).locate(x, y, crs) >= 0).all()


def test_events_all_round_the_earth():
    lon, lat = np.arange(-175.0, 180, 10), np.linspace(-60, 60, 36)
    border = bounding_box(gpd.GeoSeries.from_xy(lon, lat, crs=4326))
    assert border.total_bounds.tolist() == [-175, -60, 175, 60]
    assert (geometry_of(Zones.grid(border, 4, 4)).locate(lon, lat, 4326) >= 0).all()


def test_an_impossible_coordinate_does_not_stretch_the_border():
    events = gpd.GeoSeries.from_xy([1, 2, 3, 9999], [1, 3, 2, 9999], crs=4326)
    with pytest.warns(LaspatedWarning, match="1 events"):
        assert bounding_box(events).total_bounds.tolist() == [1, 1, 3, 3]


@pytest.mark.parametrize(
    "shape",
    [
        box(170, -20, 190, -10),
        box(-190, -20, -170, -10),
        Polygon([(170, -20), (-170, -20), (-170, -10), (170, -10)]),
        Polygon([(-170, -20), (-170, -10), (180, -10), (170, -10), (170, -20)]),
        MultiPolygon([box(170, -20, 180, -10), box(-180, -20, -170, -10)]),
    ],
)
def test_every_way_to_write_a_border_across_180(shape):
    zones = Zones.grid(on_earth(shape), 3, 1)
    assert geometry_of(zones).drawable().total_bounds.tolist() == [170, -20, 190, -10]
    assert zones.frame.total_bounds.tolist() == [-180, -20, 180, -10]
    assert zones.frame.geom_type.tolist() == ["Polygon", "MultiPolygon", "Polygon"]
    lon = [171, 180, -180, -171, 189, 0, 540 + 360]
    assert geometry_of(zones).locate(lon, [-15] * 7, 4326).tolist() == [0, 1, 1, 2, 2, -1, -1]


@pytest.mark.parametrize("crs", [3857, 6933])
def test_a_projection_that_tears_the_border_is_refused(crs):
    with pytest.raises(InputError, match="cuts the Earth open"):
        Zones.grid(on_earth(box(170, -20, 191, -10)), 4, 2, crs=crs)
    for shape in (box(-180, -80, 180, 80), box(170, -20, 180, -10)):
        zones = Zones.grid(on_earth(shape), 4, 2, crs=crs)
        assert zones.area.sum() == pytest.approx(
            Zones.grid(on_earth(shape), 1, 1).area.item(), 1e-5
        )


def test_many_rows_with_holes_islands_z_and_a_self_intersection():
    holed = box(0, 0, 4, 4).difference(box(1, 1, 2, 2))
    bow_tie = Polygon([(4, 0), (6, 2), (6, 0), (4, 2)])
    island = shapely.force_3d(box(8, 8, 9, 9), 5)
    overlapping_parts = MultiPolygon([box(0, 3, 2, 5), box(1, 3, 3, 5)])
    rows = [holed, bow_tie, island, overlapping_parts, None, shapely.Point(50, 50)]
    zones = Zones.grid(gpd.GeoDataFrame(geometry=rows), 1, 1)
    assert zones.area.item() == pytest.approx(15 + 2 + 1 + 3)
    assert zones.frame.is_valid.all() and not zones.frame.has_z.any()
    assert geometry_of(zones).locate([1.5, 8.5, 5, 5.9], [1.5, 8.5, 0.2, 1], None).tolist() == [
        -1,
        0,
        -1,
        0,
    ]


def test_a_path_a_frame_a_series_and_a_geometry_agree(tmp_path):
    shape = Polygon([(10, 50), (11, 50), (10.2, 51)])
    on_earth(shape).to_file(tmp_path / "border.gpkg")
    expected = Zones.grid(shape, 3, 3, crs=4326)
    for border in (tmp_path / "border.gpkg", on_earth(shape), on_earth(shape).to_frame("outline")):
        assert Zones.grid(border, 3, 3) == expected


@pytest.mark.parametrize("lat", [-89, -60, -0.5, 30, 80])
@pytest.mark.parametrize("lon", [-179, 0, 179.5])
def test_areas_are_geodesic_anywhere(lon, lat):
    shape = Polygon([(lon, lat), (lon + 1, lat + 0.2), (lon + 0.4, lat + 1)])
    area = Zones.from_polygons(on_earth(shape)).area
    assert area.item() == pytest.approx(geodesic_area(shape), rel=1e-5)
    assert area.attrs["units"] == "km²"


def test_areas_do_not_follow_the_projection():
    shape = box(10, 69, 11, 70)
    zones = Zones.from_polygons(on_earth(shape).to_crs(3857))
    assert zones.area.item() == pytest.approx(geodesic_area(shape), rel=1e-6)


@pytest.mark.parametrize("builder", ["grid", "hexagons", "voronoi", "polygons"])
def test_a_border_round_the_pole(builder):
    # This projection keeps areas, so the square's is known.
    border = on_earth(box(-4e5, -3e5, 6e5, 7e5), crs=6932)
    if builder == "voronoi":
        zones = Zones.voronoi(border, [(1e5, 0), (-2e5, 3e5), (4e5, 5e5)])
    else:
        zones = BUILDERS[builder](border)
    assert zones.area.sum() == pytest.approx(1e6, rel=1e-5)
    x, y = np.random.default_rng(0).uniform((-4e5, -3e5), (6e5, 7e5), (500, 2)).T
    assert (geometry_of(zones).locate([*x, 0], [*y, 0], 6932) >= 0).all()


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("builder", ["grid", "voronoi", "hexagons"])
def test_the_whole_earth(builder):
    world = on_earth(box(-180, -90, 180, 90))
    zones = Zones.hexagons(world, 0) if builder == "hexagons" else BUILDERS[builder](world)
    assert zones.area.sum() == pytest.approx(510_065_621.7, rel=1e-7)
    lon, lat = np.random.default_rng(0).uniform((-180, -90), (180, 90), (2000, 2)).T
    assert (geometry_of(zones).locate([*lon, 180, -180, 7], [*lat, 0, 90, -90], 4326) >= 0).all()


@pytest.mark.parametrize(
    ("border", "cause"),
    [
        (on_earth(box(6e5, 7e6, 7e5, 8e6)), "metres"),
        (on_earth(box(47, -123, 48, -122)), "swapped"),
        (on_earth(shapely.Point(0, 0)), "bounding_box"),
        (on_earth(), "no polygon"),
        (on_earth(Polygon([(0, 0), (1, np.inf), (1, 0)])), "infinite"),
        ((0, 0, 1, 1), "GeoDataFrame"),
        (None, "GeoDataFrame"),
    ],
)
def test_a_bad_border_names_its_cause(border, cause):
    with pytest.raises(InputError, match=cause):
        Zones.grid(border, 2, 2)


def test_bad_events_name_their_cause():
    with pytest.raises(InputError, match="No event has a location"):
        bounding_box(gpd.GeoSeries([None, shapely.Point()]))
    with pytest.raises(InputError, match="metres"):
        convex_hull(gpd.GeoSeries.from_xy([6e5, 7e5], [7e6, 8e6], crs=4326))
