"""Equal rectangles."""

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import advice
from laspated_cvx._space.borders import Border
from laspated_cvx._space.geodesy import km_per_unit
from laspated_cvx._space.inputs import Layer, named, whole_number
from laspated_cvx._space.partition import (
    Lattice,
    Neighbours,
    Partition,
    check_zone_count,
    clipped,
    corners_count,
    renumbered,
    sorted_pairs,
)
from laspated_cvx._space.projection import LONLAT, CRSLike, as_crs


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
