"""H3 cells that cover a border."""

from itertools import chain

import numpy as np
import pandas as pd
import shapely
from h3.api import basic_int as h3

from laspated_cvx._base.errors import InputError, check_limit
from laspated_cvx._base.options import advice
from laspated_cvx._space.borders import Border
from laspated_cvx._space.geodesy import KM_PER_DEGREE, areas, directions, unit_vectors
from laspated_cvx._space.inputs import Layer, whole_number
from laspated_cvx._space.longitude import beside, unwound
from laspated_cvx._space.partition import (
    MAX_ZONES,
    Neighbours,
    Partition,
    check_zone_count,
    clipped,
    corners_count,
    sorted_pairs,
)
from laspated_cvx._space.projection import BEND, LONLAT, CRSLike, traced
from laspated_cvx._space.rings import Rings, Shapes, extent

_ADVICE = "Lower the resolution: each step down gives a seventh as many."
# No descendant of a cell lies further from its centre than this many average edge lengths.
_REACH = 1.5


def hexagons(source: Layer, resolution: int, neighbours: Neighbours, crs: CRSLike) -> Partition:
    """Cut every H3 cell that overlaps a border to that border."""
    corners_count(neighbours)  # Cells that meet always share an edge.
    resolution = whole_number("resolution", resolution, 0, 15)
    border = Border.read(source, LONLAT if isinstance(source, shapely.Geometry) else None, crs=crs)
    if border.crs is None:
        how = advice(python="crs=4326 or border.set_crs(4326)", command="--crs 4326")
        grid = advice(python="Zones.grid", command="--grid")
        raise InputError(
            f"H3 cells lie on the Earth, but the border has no CRS. Name it, with {how} for "
            f"longitude and latitude, or use {grid} in a plain plane."
        )
    border = border.to(LONLAT)
    area = areas(border.shapes, LONLAT)[0]
    check_zone_count(area / h3.average_hexagon_area(resolution), _ADVICE)
    # A long thin border has little area, and still crosses many cells.
    width = 2 * h3.average_hexagon_edge_length(resolution)
    check_zone_count(_outline_km(border.shapes) / 2 / width, _ADVICE)

    cells = _candidates(border.shape, resolution)
    tolerance = BEND * extent(border.shapes)
    pieces, kept, _ = clipped(beside(_outlines(cells, tolerance), border.shapes), border.shape)
    cells = np.array(cells, dtype=np.int64)[kept].tolist()
    check_zone_count(len(cells), _ADVICE)
    around = [h3.grid_disk(cell, 1) for cell in cells]
    first = np.repeat(np.arange(len(cells)), [len(disk) for disk in around])
    second = pd.Index(cells).get_indexer(np.fromiter(chain.from_iterable(around), np.int64))
    return Partition(
        f"H3 cells of resolution {resolution}",
        pieces[kept],
        LONLAT,
        pd.Index([h3.int_to_str(cell) for cell in cells]),
        sorted_pairs(first, second),
        max(border.slack, 2 * tolerance),
    )


def _outline_km(shapes: Shapes) -> float:
    rings = Rings.of(shapes)
    start, end = rings.vertices[rings.segments], rings.vertices[rings.segments + 1]
    east, north = (end - start).T
    narrowing = np.cos(np.radians(start[:, 1] + north / 2))
    return KM_PER_DEGREE * float(np.hypot(east * narrowing, north).sum())


def _candidates(region: shapely.Geometry, resolution: int) -> list[int]:
    """Descend H3's hierarchy, keeping cells near the region.

    H3's own filling goes by cell centres, and misreads regions that are wide or hold a pole.
    """
    shapely.prepare(region)
    cells = h3.get_res0_cells()
    for level in range(resolution + 1):
        if level:
            check_limit("candidate cells", 7 * len(cells), 4 * MAX_ZONES, _ADVICE)
            cells = list(chain.from_iterable(map(h3.cell_to_children, cells)))
        lat, lon = np.array([h3.cell_to_latlng(cell) for cell in cells]).T
        rise = _REACH * h3.average_hexagon_edge_length(level) / KM_PER_DEGREE
        furthest = np.radians(np.minimum(np.abs(lat) + rise, 90))
        run = np.minimum(rise / np.cos(furthest), 360)
        near = np.zeros(len(cells), dtype=bool)
        for turn in (-360, 0, 360):
            west, east = lon + turn - run, lon + turn + run
            ask = ~near & (east >= region.bounds[0]) & (west <= region.bounds[2])
            boxes = shapely.box(west[ask], lat[ask] - rise, east[ask], lat[ask] + rise)
            near[ask] = shapely.intersects(region, boxes)
        cells = np.array(cells, dtype=np.int64)[near].tolist()
    return sorted(cells)


def _outlines(cells: list[int], tolerance: float) -> Shapes:
    """Draw cells with sides along great circles, where H3's point-to-cell puts them."""
    outlines = [ring + ring[:1] for ring in map(h3.cell_to_boundary, cells)]
    lat, lon = np.array(list(chain.from_iterable(outlines))).T
    each = np.arange(len(cells))
    ring_of_vertex = np.repeat(each, [len(ring) for ring in outlines])
    rings = Rings(unit_vectors(lon, lat), ring_of_vertex, each, each, len(cells))
    return unwound(traced(rings, directions, lonlat=True, tolerance=tolerance))
