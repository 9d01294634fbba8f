"""Known facts about the maps of Rio de Janeiro and Gainesville."""

import h3
import numpy as np
import pandas as pd
import pytest
import shapely

from laspated_cvx import LaspatedWarning, Zones, bounding_box
from laspated_cvx._space import geometry_of


@pytest.fixture
def shapes(real_data):
    return real_data / "rio" / "shapes"


@pytest.mark.parametrize(("side", "count", "pairs"), [(10, 76, 247), (100, 4916, 18797)])
def test_grids(shapes, side, count, pairs):
    zones = Zones.grid(shapes / "border.shp", side, side)
    assert (len(zones), len(zones.edges)) == (count, pairs)
    assert zones.area.sum() == pytest.approx(1204.36, abs=0.005)


@pytest.mark.parametrize(
    ("resolution", "count", "centred", "left_out"), [(7, 313, 226, 5.4), (8, 1833, 1593, 2.2)]
)
def test_hexagons(shapes, resolution, count, centred, left_out):
    zones = Zones.hexagons(shapes / "border.shp", resolution)
    lat, lon = np.array([h3.cell_to_latlng(cell) for cell in zones.labels]).T
    inside = geometry_of(zones).locate(lon, lat, 4326) >= 0
    assert (len(zones), inside.sum()) == (count, centred)
    assert zones.area.sum() == pytest.approx(1204.36, abs=0.005)
    assert 100 * zones.area[~inside].sum() / zones.area.sum() == pytest.approx(left_out, abs=0.05)
    if resolution == 7:
        hull = shapely.convex_hull(shapely.geometrycollections(zones.frame.geometry.to_numpy()))
        filled = h3.geo_to_cells(hull, 7)
        assert zones.labels.isin(filled).sum() == 297


def test_districts(shapes):
    zones = Zones.from_polygons(shapes / "districts.shp", "NOME")
    assert (len(zones), len(zones.edges), len(np.unique(zones.edges))) == (160, 417, 158)
    assert len(Zones.from_polygons(shapes / "districts.shp", neighbours="edge").edges) == 399


def test_stations(shapes):
    zones = Zones.voronoi(shapes / "border.shp", shapes / "stations.csv")
    assert (len(zones), len(zones.edges)) == (34, 75)
    assert zones.area.sum() == pytest.approx(1204.36, abs=0.005)


def test_population(shapes):
    zones = Zones.grid(shapes / "border.shp", 10, 10)
    with pytest.warns(LaspatedWarning, match="outside the zones"):
        people = zones.allocate(shapes / "population.shp", "population")
    assert people.attrs["total"] == pytest.approx(6_301_009, abs=0.5)
    assert people.sum() == pytest.approx(6_185_083, rel=1e-4)
    assert people.sum() + people.attrs["outside"] == pytest.approx(people.attrs["total"])


def test_calls_in_census_tracts(real_data):
    zones = Zones.from_polygons(real_data / "gainesville" / "tracts.geojson")
    calls = pd.read_csv(real_data / "gainesville" / "calls.csv.gz")
    calls = calls[(calls.time >= "2011-10-03") & (calls.time < "2014-06-30")]
    assert (len(zones), (geometry_of(zones).locate(calls.lon, calls.lat, 4326) >= 0).sum()) == (
        56,
        39_107,
    )


def test_earthquakes_across_180(real_data):
    west, _, east, _ = bounding_box(real_data / "as-published/new-zealand-quakes.csv").total_bounds
    assert round(east - west) == 18
