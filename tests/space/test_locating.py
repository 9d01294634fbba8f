"""Properties that every zoning has, on random borders."""

import copy
import re
from functools import cache

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from shapely import box

from laspated_cvx import InputError, Zones
from laspated_cvx._formats import zones as storage
from laspated_cvx._space import geometry_of

KINDS = ["grid", "sized", "hexagons", "polygons", "voronoi", "nodes", "quadtree"]
PLACES = {
    "plane": (None, (0, 0), 1.0),
    "city": (4326, (-43.3, -22.9), 0.1),
    "date line": (4326, (180, -17), 0.1),
    "projected": (32617, (4e5, 3.3e6), 1e4),
}
every_zoning = pytest.mark.parametrize(
    ("kind", "place"), [(k, p) for k in KINDS for p in PLACES if (k, p) != ("hexagons", "plane")]
)


@cache
def zoning(kind, place):
    """Return a jagged border with a hole and an island, and zones of it."""
    rng = np.random.default_rng([KINDS.index(kind), list(PLACES).index(place)])
    crs, centre, size = PLACES[place]
    angle = np.sort(rng.uniform(0, 2 * np.pi, 250))
    star = shapely.Polygon(rng.uniform(0.7, 1, (250, 1)) * np.c_[np.cos(angle), np.sin(angle)])
    shape = star.difference(box(0.1, 0.1, 0.3, 0.2)).union(box(1.1, 0, 1.3, 0.3))
    shape = shapely.transform(shape, lambda points: centre + size * points)
    border = gpd.GeoSeries([shape], crs=crs)
    points = centre + size * rng.uniform(-0.45, 0.45, (300, 2))
    build = {
        "grid": lambda: Zones.grid(border, *rng.integers(3, 12, 2)),
        "sized": lambda: Zones.grid(border, size=3 if crs else 0.3, crs=crs),
        "hexagons": lambda: Zones.hexagons(border, 7),
        "voronoi": lambda: Zones.voronoi(border, points[:15]),
        "nodes": lambda: Zones.nearest_node(border, centre + 3 * (points[:60] - centre)),
        "quadtree": lambda: Zones.quadtree(border, points, max_events=20),
        "polygons": lambda: Zones.from_polygons(
            Zones.grid(border, 5, 4, crs=crs).frame.sample(frac=1, random_state=0), "zone"
        ),
    }
    return border, build[kind]()


def scattered(shapes, count, seed):
    low, high = np.reshape(shapely.total_bounds(shapes), (2, 2))
    margin = (high - low) / 20
    return np.random.default_rng(seed).uniform(low - margin, high + margin, (count, 2))


@pytest.mark.slow_after(7)
@every_zoning
def test_zones_partition_the_border(kind, place):
    border, zones = zoning(kind, place)
    shapes = geometry_of(zones).drawable().to_numpy()
    assert shapely.is_valid(shapes).all() and zones.frame.is_valid.all()
    assert shapely.union_all(shapes).area == pytest.approx(shapely.area(shapes).sum(), rel=1e-9)
    assert zones.area.sum() == pytest.approx(Zones.from_polygons(border).area.item(), rel=1e-7)
    x, y = scattered(border, 5000, 0).T
    assert np.array_equal(
        geometry_of(zones).locate(x, y, border.crs) >= 0, shapely.intersects_xy(border[0], x, y)
    )
    outline = shapely.get_coordinates(border.segmentize(PLACES[place][2] / 50))
    assert (geometry_of(zones).locate(*outline.T, border.crs) >= 0).all()
    first, second = zones.edges.T
    assert (first < second).all() and np.array_equal(np.unique(zones.edges, axis=0), zones.edges)
    assert zones.distances.shape == first.shape and (zones.distances > 0).all()


@every_zoning
def test_locating_equals_a_literal_loop(kind, place):
    zones = zoning(kind, place)[1]
    shapes = geometry_of(zones).drawable().to_numpy()
    vertices = np.random.default_rng(1).permutation(shapely.get_coordinates(shapes))[:300]
    nudged = vertices + np.random.default_rng(2).normal(0, 1e-3, (300, 2)) * np.ptp(
        vertices, axis=0
    )
    points = np.vstack([scattered(shapes, 600, 1), vertices, nudged])
    expected = []
    for point in shapely.points(points):
        covering = np.flatnonzero(shapely.covers(shapes, point))
        expected.append(covering[-1] if len(covering) else -1)
    assert geometry_of(zones).locate(*points.T, zones.crs).tolist() == expected


@pytest.mark.slow_after(2)
@every_zoning
def test_saved_zones_are_the_same(kind, place, tmp_path):
    zones = zoning(kind, place)[1]
    storage.to_dataset(zones).to_netcdf(tmp_path / "zones.nc", engine="h5netcdf")
    loaded = storage.from_dataset(xr.load_dataset(tmp_path / "zones.nc", engine="h5netcdf"))
    x, y = shapely.get_coordinates(geometry_of(zones).drawable()).T
    assert loaded == zones == copy.deepcopy(zones)
    assert loaded != Zones.grid(box(0, 0, 1, 1), 1, 1)
    assert loaded.frame.equals(zones.frame) and repr(loaded) == repr(zones)
    assert np.array_equal(
        geometry_of(loaded).locate(x, y, zones.crs), geometry_of(zones).locate(x, y, zones.crs)
    )


@every_zoning
def test_sampled_points_are_in_their_zones(kind, place):
    zones = zoning(kind, place)[1]
    positions = np.random.default_rng(0).integers(len(zones), size=500)
    x, y = geometry_of(zones).sample(positions, np.random.default_rng(1))
    assert shapely.intersects_xy(zones.frame.geometry.to_numpy()[positions], x, y).all()
    assert np.array_equal(geometry_of(zones).locate(x, y, zones.crs), positions)


@pytest.mark.parametrize("crs", [4326, 3857])
def test_sampling_is_uniform_on_the_ground(crs):
    border = gpd.GeoSeries([box(0, 0, 40, 80).difference(box(5, 5, 30, 30))], crs=4326)
    whole, cells = Zones.from_polygons(border.to_crs(crs)), Zones.grid(border, 3, 4)
    x, y = geometry_of(whole).sample(np.zeros(40_000, dtype=int), np.random.default_rng(0))
    expected = 40_000 * (cells.area / cells.area.sum()).values
    assert (
        np.abs(np.bincount(geometry_of(cells).locate(x, y, crs)) - expected) < 4 * expected**0.5
    ).all()


@pytest.mark.slow
def test_many_events_in_another_crs_are_located_as_if_each_were_projected():
    zones = zoning("polygons", "projected")[1]
    points = gpd.GeoSeries.from_xy(*scattered(zones.frame.geometry, 70_000, 0).T, crs=zones.crs)
    lon, lat = points.to_crs(4326).get_coordinates().to_numpy().T
    assert np.array_equal(
        geometry_of(zones).locate(lon, lat, 4326),
        geometry_of(zones).locate(points.x, points.y, zones.crs),
    )


def test_the_likely_cause_of_events_outside():
    zones = zoning("grid", "city")[1]
    lon, lat = geometry_of(zones).sample(np.arange(len(zones)), np.random.default_rng(0))
    metres = gpd.GeoSeries.from_xy(lon, lat, crs=4326).to_crs(32723)
    assert geometry_of(zones).explain_outside(lon, lat, 4326) is None
    assert geometry_of(zones).explain_outside([np.nan], [np.nan], 4326) is None
    for x, y, crs, cause in [
        (lat, lon, 4326, "swapped"),
        (-lon, lat, 4326, "longitudes seem to have the wrong sign"),
        (metres.x, metres.y, 4326, "metres.*crs=32723"),
        (metres.x + 1e6, metres.y, 4326, "metres or feet given as degrees"),
        (lon * 1e6, lat * 1e6, 4326, "1,000,000"),
        (lon, lat, 32723, "look like degrees"),
        (0 * lon, 0 * lat, 4326, r"\(0, 0\)"),
        (lon + 9, lat, 4326, "same place"),
    ]:
        assert (geometry_of(zones).locate(x, y, crs) == -1).all()
        assert re.search(cause, geometry_of(zones).explain_outside(x, y, crs))


def test_a_missing_crs_is_named():
    with pytest.raises(InputError, match=r"no CRS for the zones.*\.prj"):
        geometry_of(zoning("grid", "plane")[1]).locate([0], [0], 4326)
    with pytest.raises(InputError, match="no CRS for the events"):
        geometry_of(zoning("grid", "city")[1]).locate([0], [0], None)


def test_damaged_saved_zones():
    with pytest.raises(InputError, match="damaged"):
        storage.from_dataset(storage.to_dataset(zoning("grid", "plane")[1]).drop_vars("vertices"))
