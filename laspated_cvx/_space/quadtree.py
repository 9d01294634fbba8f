"""Rectangles that are smaller where events are many."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._space.borders import Border
from laspated_cvx._space.explain import explain_outside
from laspated_cvx._space.grid import border_for_rectangles
from laspated_cvx._space.inputs import (
    DecimalMark,
    Layer,
    Points,
    as_point_layer,
    locations_of,
    named,
    whole_number,
)
from laspated_cvx._space.locate import Locator, turned_towards
from laspated_cvx._space.partition import (
    Neighbours,
    Partition,
    check_zone_count,
    clipped,
    corners_count,
    touching,
)
from laspated_cvx._space.projection import (
    CRSLike,
    as_crs,
    check_comparable,
    is_lonlat,
    project,
    same_crs,
)

MAX_DEPTH = 24
_QUARTERS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])


def quadtree(
    source: Layer,
    events: Points,
    max_events: int,
    max_depth: int,
    crs: CRSLike,
    neighbours: Neighbours,
    decimal: DecimalMark,
) -> Partition:
    """Split cells that hold too many events, then cut the cells to the border."""
    corners = corners_count(neighbours)
    max_events = whole_number("max_events", max_events, 1)
    max_depth = whole_number("max_depth", max_depth, 0, MAX_DEPTH)
    wanted = as_crs(crs)
    given = Border.read(source, wanted)
    border = border_for_rectangles(given, wanted)
    # If the border takes its CRS from `crs`, so do events that declare none.
    shared = wanted if same_crs(given.crs, wanted) else None
    layer = as_point_layer(events, "events", given.crs, crs=shared, decimal=decimal)
    points = _inside(border, layer)
    low, high = np.reshape(border.shape.bounds, (2, 2))

    def place(steps: Ints) -> Floats:
        """Return the coordinates of corners, counted in cells of the greatest depth."""
        return np.where(steps == 2**max_depth, high, low + (high - low) * (steps / 2**max_depth))

    origins, cell, leaves = np.zeros((1, 2), dtype=np.int64), np.zeros(len(points), np.intp), []
    for depth in range(max_depth + 1):
        split = (np.bincount(cell, minlength=len(origins)) > max_events) & (depth < max_depth)
        leaves.append(np.column_stack([origins[~split], np.full((~split).sum(), depth)]))
        if not split.any():
            break
        check_zone_count(sum(map(len, leaves)) + 4 * split.sum(), f"Raise {named('max_events')}.")
        points, cell = points[split[cell]], (np.cumsum(split) - 1)[cell[split[cell]]]
        origins, half = origins[split], 2 ** (max_depth - depth - 1)
        cell = 4 * cell + (points >= place(origins + half)[cell]) @ (1, 2)
        origins = (origins[:, None] + half * _QUARTERS).reshape(-1, 2)

    table = np.concatenate(leaves)
    table = table[np.argsort(_z_order(table[:, :2]))]
    starts, ends = table[:, :2], table[:, :2] + 2 ** (max_depth - table[:, 2:])
    pieces, kept, _ = clipped(shapely.box(*place(starts).T, *place(ends).T), border.shape)
    exact = shapely.box(*starts[kept].T, *ends[kept].T)
    return Partition(
        "quadtree",
        pieces[kept],
        border.crs,
        pd.RangeIndex(kept.sum()),
        touching(exact, corners=corners, tolerance=1e-5),
        border.slack,
        columns=pd.DataFrame({"depth": table[kept, 2]}),
    )


def _z_order(corners: Ints) -> Ints:
    """Order cells so that the later of two is east or north, where splitting sends ties."""
    return np.sum([((corners >> bit) & 1) @ (1, 2) << 2 * bit for bit in range(MAX_DEPTH)], axis=0)


def _inside(border: Border, events: gpd.GeoDataFrame) -> Floats:
    """Return the events inside a border, in its coordinates."""
    crs = as_crs(events.crs)
    check_comparable(border.crs, "border", crs, "events")
    x, y = locations_of(events).T
    no_edges = np.empty((0, 2), dtype=int)
    whole = Partition("border", border.shapes, border.crs, pd.RangeIndex(1), no_edges, border.slack)
    locate = Locator(whole)
    inside = locate(x, y, crs) == 0
    if not inside.any():
        cause = explain_outside(whole, x, y, crs, locate) or "None has a location."
        raise InputError(f"No event is inside the border. {cause}")
    x, y = project(x[inside], y[inside], crs, border.crs)
    if is_lonlat(border.crs):
        x = turned_towards(x, np.array(border.shape.bounds), border.slack)
    return np.column_stack([x, y])
