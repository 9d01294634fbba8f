"""Rectangles: equal ones in a grid, or a quadtree's, which are smaller where events are many."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import advice
from laspated_cvx._space.borders import Border
from laspated_cvx._space.explain import explain_outside
from laspated_cvx._space.geodesy import km_per_unit
from laspated_cvx._space.inputs import (
    DecimalMark,
    Layer,
    Points,
    as_point_layer,
    named,
    whole_number,
)
from laspated_cvx._space.locate import Locator, turned_towards
from laspated_cvx._space.partition import (
    Lattice,
    Neighbours,
    Partition,
    check_zone_count,
    clipped,
    corners_count,
    renumbered,
    sorted_pairs,
    touching,
)
from laspated_cvx._space.projection import (
    LONLAT,
    CRSLike,
    as_crs,
    check_comparable,
    is_lonlat,
    project,
    same_crs,
)

MAX_DEPTH = 24
_QUARTERS = np.array([(0, 0), (1, 0), (0, 1), (1, 1)])


def border_for_rectangles(border: Border, wanted: CRS | None) -> Border:
    """Move a border to the CRS in which rectangles are laid."""
    return border if border.crs is None else border.to(wanted or LONLAT)


def grid(
    source: Layer,
    nx: int | None,
    ny: int | None,
    size: float | tuple[float, float] | None,
    crs: CRSLike,
    neighbours: Neighbours,
) -> Partition:
    """Lay a grid over a border and keep the cells that hold some of it."""
    corners = corners_count(neighbours)
    if not (nx is None) == (ny is None) != (size is None):
        raise InputError("A grid needs either both nx and ny, or size= (the side of a cell in km).")
    if size is None:
        nx, ny = whole_number("nx", nx, 1), whole_number("ny", ny, 1)
        fewer = advice(python="Lower nx or ny.", command="Give --grid smaller numbers.")
        check_zone_count(nx * ny, fewer)
    wanted = as_crs(crs)
    border = border_for_rectangles(Border.read(source, wanted), wanted)
    if nx and ny:
        west, south, east, north = border.shape.bounds
        xs, ys = _lines(west, east, nx), _lines(south, north, ny)
    else:
        xs, ys = _lines_by_size(border, size)
        nx, ny = len(xs) - 1, len(ys) - 1
    cells = shapely.box(xs[:-1], ys[:-1, None], xs[1:], ys[1:, None]).ravel()
    pieces, kept, whole = clipped(cells, border.shape)
    zone = renumbered(kept)
    row, column = np.divmod(np.flatnonzero(kept), nx)
    return Partition(
        f"{nx} × {ny} grid",
        pieces[kept],
        border.crs,
        pd.RangeIndex(kept.sum()),
        _adjacent(zone.reshape(ny, nx), corners),
        border.slack,
        Lattice(xs, ys, np.where(whole, zone, -1).reshape(ny, nx)),
        pd.DataFrame({"column": column, "row": row}),
    )


def _lines(low: float, high: float, count: int) -> Floats:
    lines = np.linspace(low, high, count + 1)
    # The line meant to be at 0.3 must not be at 0.30000000000000004: rounded data falls on it.
    digits = 14 - int(np.ceil(np.log10(max(abs(low), abs(high)))))
    short = np.round(lines, digits - 3)
    lines = np.where(np.abs(short - lines) < 10.0**-digits / 4, short, lines)
    lines[[0, -1]] = low, high
    return lines


def _lines_by_size(border: Border, size: object) -> tuple[Floats, Floats]:
    try:
        sides = np.broadcast_to(np.asarray(size, dtype=float), 2)
    except (TypeError, ValueError):
        sides = np.zeros(2)
    if not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(
            f"{named('size')} must be a positive number of km, or two of them, not {size!r}."
        )
    low, high = np.reshape(border.shape.bounds, (2, 2))
    steps = sides / km_per_unit(border.crs, (low + high) / 2)
    with np.errstate(over="ignore", divide="ignore"):
        counts = np.maximum(np.ceil((high - low) / steps - 1e-9), 1)
    check_zone_count(float(counts[0]) * float(counts[1]), f"Raise {named('size')}, which is in km.")
    ends = np.maximum(low + counts * steps, high)
    return _lines(low[0], ends[0], int(counts[0])), _lines(low[1], ends[1], int(counts[1]))


def _adjacent(zone: Ints, corners: bool) -> Ints:
    pairs = [(zone[:, :-1], zone[:, 1:]), (zone[:-1], zone[1:])]
    if corners:
        pairs += [(zone[:-1, :-1], zone[1:, 1:]), (zone[:-1, 1:], zone[1:, :-1])]
    first, second = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
    return sorted_pairs(first, second)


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
    points, sizes = _inside(border, layer)
    low, high = np.reshape(border.shape.bounds, (2, 2))

    def place(steps: Ints) -> Floats:
        """Return the coordinates of corners, counted in cells of the greatest depth."""
        return np.where(steps == 2**max_depth, high, low + (high - low) * (steps / 2**max_depth))

    origins, cell, leaves = np.zeros((1, 2), dtype=np.int64), np.zeros(len(points), np.intp), []
    for depth in range(max_depth + 1):
        split = (np.bincount(cell, sizes, len(origins)) > max_events) & (depth < max_depth)
        leaves.append(np.column_stack([origins[~split], np.full((~split).sum(), depth)]))
        if not split.any():
            break
        check_zone_count(sum(map(len, leaves)) + 4 * split.sum(), f"Raise {named('max_events')}.")
        going = split[cell]
        points, sizes, cell = points[going], sizes[going], (np.cumsum(split) - 1)[cell[going]]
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


def _inside(border: Border, events: gpd.GeoDataFrame) -> tuple[Floats, Floats]:
    """Return the points inside a border, in its coordinates, and the events at each."""
    crs = as_crs(events.crs)
    check_comparable(border.crs, "border", crs, "events")
    points, rows = shapely.get_coordinates(events.geometry.array, return_index=True)
    located = np.isfinite(points).all(axis=1)
    (x, y), sizes = points[located].T, np.ones(len(events))
    if "n_events" in events:
        sizes = pd.to_numeric(events["n_events"], errors="coerce").to_numpy(float, na_value=0)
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
    return np.column_stack([x, y]), sizes[rows[located][inside]].clip(0)
