"""What every way of zoning produces, and the steps that they share."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import check_choice, check_limit
from laspated_cvx._space.rings import Shapes, polygonal, rounding

MAX_ZONES = 1_000_000
Neighbours = Literal["edge", "corner"]
NEIGHBOURS = get_args(Neighbours)


@dataclass(frozen=True)
class Lattice:
    """The lines of a grid, and for each cell its zone if the border leaves it whole, else -1."""

    xs: Floats
    ys: Floats
    whole: Ints


@dataclass(frozen=True)
class Partition:
    """Shapes that do not overlap. A point within ``slack`` of one, and in no other, is in it.

    ``shapes`` is empty for zones that are only labels, and for pairs of the zones ``ends``.
    """

    kind: str
    shapes: Shapes
    crs: CRS | None
    labels: pd.Index
    edges: Ints
    slack: float
    lattice: Lattice | None = None
    columns: pd.DataFrame | None = None
    ends: "Partition | None" = None


def check_zone_count(count: float, advice: str) -> None:
    """Refuse more zones than the limit."""
    check_limit("zones", count if count < 1e300 else np.inf, MAX_ZONES, advice)


def corners_count(neighbours: str) -> bool:
    """Read the option that says whether zones that meet at a point are neighbours."""
    check_choice("neighbours", neighbours, NEIGHBOURS)
    return neighbours == "corner"


def sorted_pairs(first: Ints, second: Ints) -> Ints:
    """Return each unordered pair once, in order. Pairs with a negative member are dropped."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    keep = (low >= 0) & (low != high)
    keys = np.unique(low[keep].astype(np.int64) << 32 | high[keep])
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF])


def touching(shapes: Shapes, *, corners: bool, tolerance: float) -> Ints:
    """Return the pairs of shapes that meet: along a line, or with ``corners`` anywhere."""
    first, second = within_reach(shapes, np.full(len(shapes), tolerance)).T
    if not corners:
        along = _share_a_side(shapes[first], shapes[second], tolerance)
        first, second = first[along], second[along]
    return sorted_pairs(first, second)


def within_reach(shapes: Shapes, reach: Floats, known: Ints | None = None) -> Ints:
    """Return the pairs, other than those `known`, in which each shape reaches the other."""
    west, south, east, north = shapely.bounds(shapes).T
    boxes = shapely.box(west - reach, south - reach, east + reach, north + reach)
    pairs = shapely.STRtree(shapes).query(boxes).T
    pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    if known is not None:
        pairs = pairs[~np.isin(pairs @ (len(shapes), 1), known @ (len(shapes), 1))]
    shapely.prepare(shapes)
    near = shapely.intersects(*shapes[pairs.T])
    near[~near] = shapely.dwithin(*shapes[pairs[~near].T], reach[pairs[~near]].min(axis=1))
    return pairs[near]


def _share_a_side(first: Shapes, second: Shapes, tolerance: float) -> Bools:
    least = 1000 * tolerance
    along = shapely.length(shapely.intersection(first, second)) > least
    # A vertex on another shape's slanted side misses it by rounding, so widen one of the two.
    widened = shapely.buffer(second[~along], tolerance, quad_segs=1)
    near = shapely.intersection(shapely.boundary(first[~along]), widened)
    along[~along] = shapely.length(near) > least
    return along


def clipped(cells: Shapes, region: shapely.Geometry) -> tuple[Shapes, Bools, Bools]:
    """Cut cells to a region. Also say which keep some area, and which stay whole."""
    shapely.prepare(region)
    whole = shapely.covers(region, cells)
    kept = whole.copy()
    cut = np.flatnonzero(~whole)
    cut = cut[shapely.intersects(region, cells[cut])]
    pieces = np.where(whole, cells, shapely.Polygon())
    if len(cut):
        pieces[cut] = polygonal(intersections(cells[cut], region))
        thinnest = rounding(np.array([region])) / 16
        kept[cut] = shapely.area(pieces[cut]) > thinnest * shapely.length(pieces[cut])
    return pieces, kept, whole


def intersections(cells: Shapes, region: shapely.Geometry) -> Shapes:
    """Intersect cells with a region, giving each group of cells only the part that is near it."""
    if len(cells) <= 4 or shapely.get_num_coordinates(region) < 200:
        return shapely.intersection(cells, region)
    bounds = shapely.bounds(cells)
    order = np.argsort(bounds[:, np.argmax(np.ptp(bounds[:, :2], axis=0))], kind="stable")
    pieces = np.empty(len(cells), dtype=object)
    for half in np.array_split(order, 2):
        low, high = bounds[half, :2].min(axis=0), bounds[half, 2:].max(axis=0)
        margin = (high - low) / 97
        near = shapely.intersection(np.array([region]), shapely.box(*low - margin, *high + margin))
        pieces[half] = intersections(cells[half], polygonal(near)[0])
    return pieces


def renumbered(kept: Bools) -> Ints:
    """Return the position of each kept cell among the kept, and -1 for the rest."""
    return np.where(kept, np.cumsum(kept) - 1, -1)
