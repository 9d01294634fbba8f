"""Awkward inputs, from end to end through the public names, in the plainest ways to write them."""

import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from pyproj import Geod
from shapely import Point, box

import laspated_cvx as lsp

WEEK = ("2024-01-01", "2024-01-08")
DAYS = lsp.Calendar.weekly("1D")
SMALL = box(-43.2, -22.91, -43.19, -22.90)

plain_forms = pytest.mark.parametrize(
    "form",
    [lambda shape: shape, gpd.GeoSeries, lambda shape: gpd.GeoDataFrame(geometry=[shape])],
    ids=["shape", "series", "frame"],
)


def events_at(points, crs=None, time="2024-01-01 12:00", **options):
    frame = pd.DataFrame(points, columns=["x", "y"]).assign(time=time)
    return lsp.read_events(frame, time="time", x="x", y="y", crs=crs, **options)


def per_zone(points, zones, crs=None):
    data = lsp.count(events_at(points, crs), zones, DAYS, observed=[WEEK])
    return data.arrivals.sum(["type", "time"]).values.tolist()


@plain_forms
def test_points_on_edges_corners_and_the_border(form):
    zones = lsp.Zones.grid(form(box(0, 0, 2, 2)), 2, 2)
    expected = {(1, 0.5): 1, (1, 1): 3, (0, 0): 0, (2, 2): 3, (2, 0): 1, (0, 1): 2, (0.5, 2): 2}
    for same in (zones, lsp.Zones.from_polygons(zones.frame)):
        for point, zone in expected.items():
            assert per_zone([point], same) == np.eye(4)[zone].tolist()


@pytest.mark.parametrize("crs", [None, 4326, 32723])
@pytest.mark.parametrize("draw", [lsp.bounding_box, lsp.convex_hull])
def test_events_are_inside_their_own_border(draw, crs):
    points = np.random.default_rng(0).normal(0, 0.1, (40, 2)) + np.array([-43.2, -22.9])
    points = points * 1e4 + (1e6, 7.7e6) if crs == 32723 else points
    border = draw(events_at(points, crs))
    zonings = [lsp.Zones.grid(border, 3, 3), lsp.Zones.voronoi(border, points[:4])]
    for zones in zonings + ([lsp.Zones.hexagons(border, 6)] if crs else []):
        assert sum(per_zone(points, zones, crs)) == 40


@plain_forms
def test_a_point_midway_between_nodes(form):
    zones = lsp.Zones.nearest_node(form(box(-1, -1, 3, 1)), [(0, 0), (2, 0)])
    assert per_zone([(2, 0), (1, 0), (0, 0)], zones) == [1, 2]


@pytest.mark.slow
def test_hexagons_are_the_same_in_another_process():
    zones = lsp.Zones.hexagons(SMALL, 7)
    build = f"lsp.Zones.hexagons(shapely.box(*{SMALL.bounds}), 7)"
    code = f"import laspated_cvx as lsp, shapely; print(*{build}.labels)"
    other = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert len(zones) == 2
    assert other.stdout.split() == zones.labels.tolist()


@plain_forms
@pytest.mark.parametrize(
    "sites_form",
    [list, np.array, shapely.points, lambda xy: gpd.GeoSeries(shapely.points(xy))],
)
def test_voronoi_zones_follow_their_sites(form, sites_form):
    border = form(box(-3, -3, 3, 3))
    sites = [(2, 0), (0, 0), (1, 2)]
    zones = lsp.Zones.voronoi(border, sites_form(sites))
    assert per_zone(np.repeat(sites, [1, 2, 3], axis=0), zones) == [1, 2, 3]
    circle = [(np.cos(k * np.pi / 2), np.sin(k * np.pi / 2)) for k in range(4)]
    assert lsp.Zones.voronoi(border, sites_form(circle)).area.values == pytest.approx([9] * 4)


@pytest.mark.parametrize(
    "sites", [[(0, 0)], [(0, 0), (1, 1)], [(0, 0), (1, 1), (2, 2)], [(0, 0), (4, 0)], [(9, 9)]]
)
def test_few_collinear_or_outside_sites_partition_the_border(sites):
    frame = lsp.Zones.voronoi(box(-3, -3, 3, 3), sites).frame
    assert len(frame) == len(sites)
    assert [frame.area.sum(), frame.union_all().area] == pytest.approx([36, 36])


@pytest.mark.parametrize("form", [list, gpd.GeoSeries])
def test_neighbours_without_a_shared_vertex(form):
    zones = lsp.Zones.from_polygons(form([box(0, 0, 2, 2), box(2, 0.5, 3, 1.5)]))
    assert zones.edges.tolist() == [[0, 1]]


@plain_forms
def test_half_of_the_people_are_outside(form):
    people = gpd.GeoDataFrame({"people": [100]}, geometry=[box(1, 0, 3, 1)])
    with pytest.warns(lsp.LaspatedWarning, match="50"):
        found = lsp.Zones.grid(form(box(0, 0, 2, 1)), 2, 1).allocate(people, "people")
    assert found.values == pytest.approx([0, 50])
    assert found.attrs["outside"] == pytest.approx(50)


def test_a_box_across_180():
    points = [(165, -45), (179.9, -40), (-180, -38), (-177, -30)]
    zones = lsp.Zones.grid(lsp.bounding_box(events_at(points, 4326)), 6, 1)
    assert per_zone(points, zones, 4326) == [1, 0, 0, 0, 1, 2]
    outline = shapely.segmentize(box(165, -45, 183, -30), 0.01)
    area = abs(Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]) / 1e6
    assert float(zones.area.sum()) == pytest.approx(area, rel=1e-6)


@pytest.mark.parametrize(
    ("point", "border_crs", "cause"),
    [
        ((-22.905, -43.195), 4326, "swapped"),
        ((685_000, 7_466_000), 4326, "metres"),
        ((-43.195, -22.905), None, "no CRS"),
    ],
)
def test_wrong_coordinates_name_their_cause(point, border_crs, cause):
    zones = lsp.Zones.grid(gpd.GeoSeries([SMALL], crs=border_crs), 2, 2)
    with pytest.raises(lsp.LaspatedError, match=cause):
        per_zone([point], zones, 4326)


@pytest.mark.parametrize("index", [None, ["a", "b"], [["a", "b"], [1, 2]]])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_layers_saved_with_their_index(index, suffix, tmp_path):
    path = tmp_path / f"layer.{suffix}"
    save = pd.DataFrame.to_csv if suffix == "csv" else pd.DataFrame.to_excel
    halves = [box(0, 0, 1, 1), box(1, 0, 2, 1)]
    save(pd.DataFrame({"x": [1.5, 0.5], "y": [0.5, 0.5]}, index), path)
    assert shapely.equals(
        lsp.Zones.voronoi(box(0, 0, 2, 1), path).frame.geometry, halves[::-1]
    ).all()
    save(pd.DataFrame({"geometry": shapely.to_wkt(halves)}, index), path)
    assert shapely.equals(lsp.Zones.from_polygons(path).frame.geometry, halves).all()


def test_a_table_is_read_alike_as_a_file_and_as_a_frame(tmp_path):
    table = pd.DataFrame({"lon": ["43,5 W", "", "43°15'W"], "lat": ["22,5 S", "", "-23"]})
    table.assign(name="a").to_csv(tmp_path / "points.csv")
    for source in (table, tmp_path / "points.csv"):
        assert lsp.bounding_box(source).total_bounds.tolist() == [-43.5, -23, -43.25, -22.5]
    sites = pd.DataFrame({"wkt": [Point(0, 0).wkt, Point(2, 0).wkt]})
    sites.to_csv(tmp_path / "sites.csv")
    for source in (sites, tmp_path / "sites.csv"):
        assert lsp.Zones.voronoi(box(0, 0, 4, 1), source).area.values == pytest.approx([1, 3])


@pytest.mark.parametrize(
    ("observed", "outage", "hours"),
    [
        (("02:30", "06:00"), None, 3),
        (("00:00", "02:30"), None, 2),
        (("02:30", "03:15"), None, 0.25),
        (("00:00", "06:00"), ("02:15", "02:45"), 5),
        (("00:00", "06:00"), ("02:45", "03:30"), 4.5),
    ],
)
def test_a_window_that_ends_in_a_skipped_hour(observed, outage, hours):
    def on_the_day(pair):
        return pair and [tuple(f"2021-03-14 {clock}" for clock in pair)]

    zone = "America/New_York"
    minutes = pd.date_range("2021-03-14", periods=600, freq="min", tz=zone)
    events = events_at([(0, 0)] * 600, time=minutes, tz=zone)
    zones = lsp.Zones.grid(box(0, 0, 1, 1), 1, 1)
    data = lsp.count(events, zones, DAYS, observed=on_the_day(observed), outages=on_the_day(outage))
    assert (float(data.exposure.sum()), data.report.counted) == (hours, 60 * hours)
