from types import SimpleNamespace

import geopandas as gpd
import h3
import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Geod
from shapely import LineString, Polygon, box

from laspated_cvx import InputError, LimitError, Zones
from laspated_cvx._space import geometry_of

CITY = gpd.GeoSeries([box(-43.6, -23.0, -43.1, -22.8)], crs=4326)
GEOD = Geod(ellps="WGS84")


def test_grid_order_and_ties():
    zones = Zones.grid(box(0, 0, 2, 2), 2, 2)
    assert zones.frame.bounds[["minx", "miny"]].to_numpy().tolist() == [
        [0, 0],
        [1, 0],
        [0, 1],
        [1, 1],
    ]
    points = {(1, 0.5): 1, (1, 1): 3, (0.5, 1): 2, (0, 0): 0, (2, 0.5): 1, (2, 2): 3}
    points |= {(2 + 1e-9, 1): -1, (np.nan, 1): -1, (1, np.inf): -1, (-1e308, 1e308): -1}
    for same in (zones, Zones.from_polygons(zones.frame)):
        assert geometry_of(same).locate(*np.array(list(points)).T, None).tolist() == list(
            points.values()
        )
        assert geometry_of(same).locate([], [], None).tolist() == []


def test_points_on_and_beside_every_line_of_a_large_grid():
    zones = Zones.grid(box(0.1, 0.2, 7.3, 5.9), 37, 29)
    corners = zones.frame.bounds[["minx", "miny"]].to_numpy()
    assert np.array_equal(geometry_of(zones).locate(*corners.T, None), np.arange(37 * 29))
    inner = np.arange(37 * 29).reshape(29, 37)[1:, 1:].ravel()
    assert np.array_equal(
        geometry_of(zones).locate(*np.nextafter(corners[inner], 0).T, None), inner - 38
    )


def test_rounded_coordinates_on_grid_lines_follow_the_tie_rule():
    x = np.arange(10) / 10
    assert geometry_of(Zones.grid(box(0, 0, 1, 1), 10, 1)).locate(x, x, None).tolist() == list(
        range(10)
    )
    lon = np.round(-82.44 + 0.012 * np.arange(16), 3)
    zones = Zones.grid(box(-82.44, 29, -82.248, 30), 16, 1, crs=4326)
    assert geometry_of(zones).locate(lon, np.full(16, 29.5), 4326).tolist() == list(range(16))


@pytest.mark.parametrize(("neighbours", "pairs"), [("corner", 712), ("edge", 370)])
def test_pairs_of_a_full_grid(neighbours, pairs):
    zones = Zones.grid(box(0, 0, 20, 10), 20, 10, neighbours=neighbours)
    assert len(zones.edges) == pairs
    assert np.array_equal(
        Zones.from_polygons(zones.frame, neighbours=neighbours).edges, zones.edges
    )
    assert np.isclose(zones.distances, 1).sum() == 370


@pytest.mark.parametrize("crs", [None, 32723, 3857])
def test_grid_by_size_is_in_km_on_the_ground(crs):
    zones = Zones.grid(CITY, size=(2, 3), crs=crs, neighbours="edge")
    assert zones.area.median() == pytest.approx(6, rel=3e-3)
    assert np.median(zones.distances[np.diff(zones.edges)[:, 0] == 1]) == pytest.approx(2, 3e-3)
    assert zones.area.sum() == pytest.approx(Zones.grid(CITY, 1, 1).area.item(), rel=1e-6)


def test_grid_by_size_in_the_plane():
    assert Zones.grid(box(0, 0, 5, 2), size=2).area.values.tolist() == [4, 4, 2]
    assert len(Zones.grid(box(0, 0, 0.9, 0.3), size=0.3)) == 3


def test_hexagons_cover_a_border_that_holds_no_centre():
    zones = Zones.hexagons(box(-43.2, -22.91, -43.19, -22.90), 7)
    lon, lat = np.random.default_rng(0).uniform((-43.2, -22.91), (-43.19, -22.9), (500, 2)).T
    cells = {h3.latlng_to_cell(y, x, 7) for x, y in zip(lon, lat, strict=True)}
    assert len(zones) == 2
    assert zones.labels.tolist() == sorted(cells)


@pytest.mark.parametrize(
    ("bounds", "resolution"),
    [((-43.6, -23, -43.1, -22.8), 7), ((0, 55, 25, 72), 2), ((175, -42, 185, -35), 3)],
)
def test_hexagons_agree_with_h3_even_beside_their_edges(bounds, resolution):
    zones = Zones.hexagons(box(*bounds), resolution)
    rng = np.random.default_rng(0)
    size = bounds[2] - bounds[0]
    outlines = shapely.boundary(rng.choice(geometry_of(zones).drawable().to_numpy(), 3000))
    on_edges = shapely.line_interpolate_point(outlines, rng.random(3000), normalized=True)
    step = 3e-7 * size * rng.choice([-1, 1], (3000, 1))
    along = rng.random(3000) < 0.5
    lon, lat = np.clip(
        shapely.get_coordinates(on_edges) + step * np.column_stack([along, ~along]),
        bounds[:2],
        bounds[2:],
    ).T
    found = geometry_of(zones).locate(lon, lat, 4326)
    assert (found >= 0).all()
    expected = [h3.latlng_to_cell(y, x, resolution) for x, y in zip(lon, lat, strict=True)]
    # Outlines are drawn to 1e-8 of the extent, so only there may the two differ.
    differ = zones.labels[found] != expected
    theirs = geometry_of(zones).drawable().to_numpy()[zones.labels.get_indexer(expected)][differ]
    assert (shapely.distance(theirs, shapely.points(lon[differ], lat[differ])) < 2e-8 * size).all()
    assert differ.mean() < 0.03
    assert all(h3.are_neighbor_cells(*zones.labels[pair]) for pair in zones.edges)


@pytest.mark.parametrize("neighbours", ["edge", "corner"])
@pytest.mark.parametrize("angle", [0, 31])
def test_neighbours_need_no_shared_vertex(neighbours, angle):
    layer = gpd.GeoSeries(
        [box(0, 0, 2, 2), box(2, 0.5, 3, 1.5), box(3, 1.5, 4, 3), box(7, 7, 8, 8)]
    )
    zones = Zones.from_polygons(layer.rotate(angle, origin=(0.1, 0.7)), neighbours=neighbours)
    assert zones.edges.tolist() == ([[0, 1]] if neighbours == "edge" else [[0, 1], [1, 2]])


def two_districts(overlap):
    shapes = [box(0, 0, 1 + overlap, 1), box(1, 0, 2, 1)]
    return gpd.GeoDataFrame({"name": ["Sé", "<b>$x$"], "people": [5, 7]}, geometry=shapes)


def test_an_overlap_is_an_error_unless_it_is_a_sliver():
    with pytest.raises(InputError, match=r"'Sé' and '<b>\$x\$' overlap by 20.0%"):
        Zones.from_polygons(two_districts(0.2), "name")
    zones = Zones.from_polygons(two_districts(1e-3), " NAME")
    assert zones.area.values.tolist() == [1, 1]
    assert geometry_of(zones).locate([1.0005], [0.5], None).tolist() == [1]
    assert zones.frame.columns.tolist() == ["zone", "name", "people", "geometry"]


def test_a_column_named_zone_is_kept():
    layer = two_districts(0).rename(columns={"name": "zone"})
    assert Zones.from_polygons(layer).frame.source_zone.tolist() == layer.zone.tolist()
    assert Zones.from_polygons(layer, "zone").frame.columns.tolist() == layer.columns.tolist()


def test_the_summary_keeps_labels_as_text():
    zones = Zones.from_polygons(two_districts(0), "name")
    assert "Sé, <b>$x$" in repr(zones)
    assert "<b>" not in zones._repr_html_()


def test_zones_cannot_be_changed_from_outside():
    layer = two_districts(0)
    zones = Zones.from_polygons(layer)
    frame = zones.frame
    frame.loc[0, "geometry"] = layer.loc[0, "geometry"] = box(5, 5, 9, 9)
    frame.loc[0, "people"] = layer.loc[0, "people"] = zones.area.values[0] = 99
    assert zones.frame.area.tolist() == zones.area.values.tolist() == [1, 1]
    assert zones.frame.people.tolist() == [5, 7]
    with pytest.raises(ValueError, match="read-only"):
        zones.edges[0, 0] = 1


@pytest.mark.parametrize(
    "sites",
    [
        [(2, 0), (0, 0), (1, 2)],
        [(1, 1)],
        [(1, 1), (0, 0)],
        [(2, 2), (0, 0), (1, 1), (-1, -1)],
        [(0, 0), (1e-7, 0), (2, 1)],
        [(x, y) for x in range(-2, 3) for y in range(-2, 3)],
        [(2 * np.cos(k * np.pi / 20), 2 * np.sin(k * np.pi / 20)) for k in range(40)],
    ],
)
@pytest.mark.parametrize("crs", [None, 4326])
def test_zone_k_holds_site_k(sites, crs):
    border = gpd.GeoSeries([box(-3, -3, 3, 3)], crs=crs)
    sites = np.array(sites) * (1 if crs is None else 1.01)
    zones = Zones.voronoi(border, sites)
    assert geometry_of(zones).locate(*sites.T, crs).tolist() == list(range(len(sites)))
    assert shapely.area(zones.frame.geometry.array).sum() == pytest.approx(36, rel=1e-8)


@pytest.mark.parametrize(("neighbours", "pairs"), [("corner", 6), ("edge", 4)])
def test_sites_on_a_circle(neighbours, pairs):
    sites = [(np.cos(k * np.pi / 2), np.sin(k * np.pi / 2)) for k in range(4)]
    zones = Zones.voronoi(box(-3, -3, 3, 3), sites, neighbours=neighbours)
    assert zones.area.values == pytest.approx([9] * 4)
    assert len(zones.edges) == pairs


def test_a_site_outside_the_border_keeps_what_is_nearest_to_it():
    assert Zones.voronoi(box(0, 0, 4, 1), [(1, 0), (5, 0)]).area.values == pytest.approx([3, 1])


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    ("bounds", "excess"),
    [((10, 69, 11, 69.4), 2e-5), ((170, -48, 188, -34), 5e-4), ((-180, -90, 180, 90), 4e-3)],
)
def test_voronoi_goes_by_ground_distance(bounds, excess):
    rng = np.random.default_rng(3)
    sites, points = (rng.uniform(bounds[:2], bounds[2:], (n, 2)) for n in (12, 4000))
    found = geometry_of(Zones.voronoi(gpd.GeoSeries([box(*bounds)], crs=4326), sites)).locate(
        *points.T, 4326
    )
    far = np.array([GEOD.inv(*points.T, *np.tile(site, (4000, 1)).T)[2] for site in sites])
    assert (found >= 0).all()
    assert (far[found, np.arange(4000)] <= far.min(axis=0) * (1 + excess)).all()


def test_sites_in_every_form(tmp_path):
    table = pd.DataFrame({"Latitude": [-22.9, -22.85], " longitude": [-43.5, -43.2]})
    array = table.to_numpy()[:, ::-1]
    layer = gpd.GeoSeries.from_xy(*array.T, crs=4326)
    table.to_csv(tmp_path / "sites.csv", sep=";", decimal=",", index=False)
    layer.to_file(tmp_path / "sites.geojson")
    table.to_parquet(tmp_path / "sites.parquet")
    table.to_csv(tmp_path / "sites.zip", index=False)
    expected = Zones.voronoi(CITY, array)
    for sites in (table, layer, list(layer), shapely.multipoints(array), *tmp_path.iterdir()):
        assert Zones.voronoi(CITY, sites) == expected
    assert Zones.voronoi(CITY, layer.to_crs(32723)).area.values == pytest.approx(expected.area)
    assert Zones.voronoi(CITY, table.assign(name=["b", "a"]), id="name").labels.tolist() == [
        "b",
        "a",
    ]


def test_a_point_midway_between_nodes_is_in_one_zone():
    zones = Zones.nearest_node(box(-1, -1, 3, 1), [(2, 0), (0, 0)])
    assert geometry_of(zones).locate([0, 1, 2], [0, 0, 0], None).tolist() == [1, 1, 0]


def test_nodes_of_streets():
    streets = gpd.GeoSeries(
        [
            LineString(line)
            for line in ([(0, 0), (1, 1), (2, 0)], [(2, 0), (90, 0)], [(4, 0), (0, 0)])
        ]
    )
    zones = Zones.nearest_node(box(-1, -1, 5, 1), streets)
    assert zones.labels.tolist() == [0, 1, 3]
    assert zones.frame.site_x.tolist() == [0, 2, 4]
    assert zones.edges.tolist() == [[0, 1], [1, 2]]
    joined = Zones.nearest_node(box(-1, -1, 5, 1), streets, neighbours="street")
    assert joined.edges.tolist() == [[0, 1], [0, 2]]


def test_nodes_of_a_networkx_graph_keep_their_keys():
    nodes = {71: {"x": -43.5, "y": -22.9}, 15: {"x": -43.2, "y": -22.9}}
    nodes[40] = nodes[71]
    graph = SimpleNamespace(nodes=nodes, edges=lambda: [(40, 15)], graph={"crs": "epsg:4326"})
    zones = Zones.nearest_node(CITY.to_crs(32723), graph, neighbours="street")
    assert zones.labels.tolist() == [71, 15]
    assert zones.edges.tolist() == [[0, 1]]


def test_quadtree_splits_only_crowded_cells():
    events = [(0.5, 0.5), (1.5, 0.5), (1, 1), (3, 3), (9, 9), (9, 9), (9, 9)]
    zones = Zones.quadtree(box(0, 0, 4, 4), events, max_events=2, neighbours="edge")
    assert zones.area.values.tolist() == [1, 1, 1, 1, 4, 4, 4]
    assert zones.frame.depth.tolist() == [2, 2, 2, 2, 1, 1, 1]
    assert geometry_of(zones).locate([2], [1.5], None).tolist() == [4]
    assert len(zones.edges) == 10
    assert len(Zones.quadtree(box(0, 0, 4, 4), [(1, 1)] * 9, max_events=1, max_depth=3)) == 10


def test_no_quadtree_zone_is_crowded():
    lon, lat = np.random.default_rng(0).normal((180, -40), 1, (3000, 2)).round(2).T
    events = gpd.GeoSeries.from_xy((lon + 180) % 360 - 180, lat, crs=4326)
    border = gpd.GeoSeries([Polygon([(176, -44), (184, -44), (180, -36)])], crs=4326)
    zones = Zones.quadtree(border, events, max_events=40)
    assert 30 < np.bincount(geometry_of(zones).locate(events.x, events.y, 4326) + 1)[1:].max() <= 40
    assert Zones.quadtree(border, events[::-1], max_events=40) == zones


SQUARE = box(0, 0, 4, 4)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Zones.grid(SQUARE, 0, 2), "nx must be a whole number"),
        (lambda: Zones.grid(SQUARE, 2, 2.5), "ny must be a whole number"),
        (lambda: Zones.grid(SQUARE, 2), "both nx and ny"),
        (lambda: Zones.grid(SQUARE, 2, 2, size=1), "either"),
        (lambda: Zones.grid(SQUARE, size="1km"), "size must be"),
        (lambda: Zones.grid(SQUARE, size=np.nan), "size must be"),
        (lambda: Zones.grid(SQUARE, 2, 2, crs="nowhere"), "Unknown crs"),
        (lambda: Zones.grid(SQUARE, 2, 2, neighbours="rook"), "Unknown neighbours"),
        (lambda: Zones.hexagons(CITY, 16), "from 0 to 15"),
        (lambda: Zones.hexagons(gpd.GeoSeries([SQUARE]), 3), "no CRS"),
        (lambda: Zones.from_polygons(two_districts(0), "id"), "no column 'id'.*'name'"),
        (lambda: Zones.from_polygons(two_districts(0), gap=-1), "gap must be"),
        (lambda: Zones.from_polygons(two_districts(0).assign(k=["a", None]), "k"), "blank"),
        (lambda: Zones.from_polygons(gpd.GeoSeries([SQUARE, None])), "zones 1 have no area"),
        (lambda: Zones.from_polygons([SQUARE, SQUARE]), "0 and 1 overlap"),
        (lambda: Zones.voronoi(SQUARE, [(1, 1), (2, 2), (1, 1)]), "sites 0, 2 are at one place"),
        (lambda: Zones.voronoi(SQUARE, [(1, 1), (50, 50)]), "sites 1 are nearest to no part"),
        (lambda: Zones.voronoi(SQUARE, [(1, 1), (np.nan, 1)]), "rows 1"),
        (lambda: Zones.voronoi(SQUARE, []), "pairs"),
        (lambda: Zones.voronoi(CITY, [(-22.9, -43.2)]), "swapped"),
        (lambda: Zones.voronoi(CITY, gpd.GeoSeries.from_xy([1], [1])), "no CRS for the sites"),
        (lambda: Zones.voronoi(CITY, pd.DataFrame({"a": [1]})), "lon and lat"),
        (lambda: Zones.nearest_node(SQUARE, [(1, 1)], neighbours="street"), "lines"),
        (lambda: Zones.quadtree(CITY, [(-22.9, -43.2)]), "swapped"),
        (lambda: Zones(CITY), "builder"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


@pytest.mark.parametrize(
    "build",
    [
        lambda: Zones.hexagons(CITY, 15),
        lambda: Zones.hexagons(box(0, 0, 60, 1e-9), 15),
        lambda: Zones.hexagons(LineString([(k / 99, k % 2) for k in range(99)]).buffer(1e-8), 15),
        lambda: Zones.grid(CITY, 10**6, 10**6),
        lambda: Zones.grid(CITY, 10**400, 1),
        lambda: Zones.grid(CITY, size=1e-6),
        lambda: Zones.grid(CITY, size=1e-320),
        lambda: Zones.voronoi(SQUARE, np.zeros((1_000_001, 2))),
    ],
)
def test_too_many_zones_are_refused_with_their_number(build):
    with pytest.raises(LimitError, match=r"needs [\d,inf]+ zones; the limit is 1,000,000"):
        build()
