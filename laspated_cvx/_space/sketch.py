"""Rough shapes for zones that are only labels, from points that carry those labels."""

import geopandas as gpd
import numpy as np
import scipy
import shapely
from pyproj import CRS

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._space.borders import far_off

_CELLS, _VOTERS = 150, 7
# In cells: how far a zone reaches past its points.
_REACH = 4


def sketch(points: Floats, zone: Ints, crs: CRS | None) -> gpd.GeoSeries | None:
    """Give each cell of a fine grid to the commonest zone near it. The index is of the zones.

    The shapes are for a picture, and never for counting. Without enough points there are none.
    """
    if len(points):
        kept = ~far_off(points, crs)
        points, zone = points[kept], zone[kept]
    if len(np.unique(points, axis=0)) < 5 * _VOTERS:
        return None
    stretch = np.ones(2)
    if crs is not None and crs.is_geographic:
        if np.ptp(points[:, 0]) > 180:
            points = np.column_stack([points[:, 0] % 360, points[:, 1]])
        stretch[0] = np.cos(np.radians(points[:, 1].mean()))
    low, side = points.min(0), np.ptp(points * stretch, axis=0).max() / _CELLS / stretch
    # In cells. Each place votes once for each of its zones, however many events it had.
    votes = np.unique(np.column_stack([((points - low) / side).round(1), zone]), axis=0)
    cells = np.indices((_CELLS + 2 * _REACH,) * 2).reshape(2, -1).T - _REACH
    voters = min(_VOTERS, len(votes))
    far, near = scipy.spatial.KDTree(votes[:, :2]).query(cells + 0.5, range(1, voters + 1))
    inside = far[:, min(2, voters - 1)] <= _REACH
    if not inside.any():
        return None
    owner = scipy.stats.mode(votes[near[inside], 2], axis=1).mode.astype(int)
    boxes, zones = shapely.box(*cells[inside].T, *(cells[inside] + 1).T), np.unique(owner)
    shapes = np.array([shapely.union_all(boxes[owner == each]) for each in zones])
    shapes = shapely.coverage_simplify(shapes, 1.5)
    return gpd.GeoSeries(shapely.transform(shapes, lambda xy: low + xy * side), zones, crs)
