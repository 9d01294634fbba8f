"""Finding the zone of each point.

A point is in the last zone that covers it, outline included. Failing that, it is in the last zone
within the layout's slack. Arithmetic and the raster are only quicker ways to that answer.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import count

import numpy as np
import shapely
from numpy.lib.stride_tricks import sliding_window_view
from pyproj import CRS

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._space.layout import Lattice, Layout
from laspated_cvx._space.projection import (
    LONLAT,
    check_comparable,
    is_lonlat,
    project,
    reproject,
    same_crs,
)
from laspated_cvx._space.raster import OUTSIDE, Raster
from laspated_cvx._space.rings import Shapes, extent

# Points are taken in batches that fit the processor's cache.
_BATCH = 1 << 16


class Locator:
    """Locates points in one layout, and keeps what it builds for the next call."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._bounds = shapely.total_bounds(layout.shapes)

    def __call__(self, x: Floats, y: Floats, crs: CRS | None) -> Ints:
        """Return the position of each point's zone, or -1."""
        layout = self._layout
        check_comparable(layout.crs, "zones", crs, "events")
        locate: Callable[[Floats, Floats], Ints] = self._native
        if not is_lonlat(layout.crs) and same_crs(crs, LONLAT) and len(x) >= _BATCH:
            locate = self._from_lonlat
        else:
            x, y = project(x, y, crs, layout.crs)
        zones = np.empty(len(x), dtype=np.intp)
        for start in range(0, len(x), _BATCH):
            batch = slice(start, start + _BATCH)
            zones[batch] = locate(np.ascontiguousarray(x[batch]), np.ascontiguousarray(y[batch]))
        return zones

    @cached_property
    def _raster(self) -> Raster:
        shapes, lattice = self._layout.shapes, self._layout.lattice
        if lattice is not None:
            # Arithmetic settles every point of a whole cell among whole cells.
            around = sliding_window_view(np.pad(lattice.whole >= 0, 1), (3, 3))
            shapes = shapes.copy()
            shapes[lattice.whole[around.all(axis=(2, 3))]] = shapely.Polygon()
        return Raster(shapes, self._layout.slack)

    @cached_property
    def _lonlat_view(self) -> tuple[Raster, Floats]:
        shapes = reproject(self._layout.shapes, self._layout.crs, LONLAT)
        # The reach allows for a change of datum, which is not undone exactly.
        return Raster(shapes, max(2e-5 * extent(shapes), 1e-6)), shapely.total_bounds(shapes)

    def _native(self, x: Floats, y: Floats) -> Ints:
        layout = self._layout
        if is_lonlat(layout.crs):
            x = turned_towards(x, self._bounds, layout.slack)
        if layout.lattice is None:
            return self._by_raster(x, y)
        zones = _in_whole_cells(layout.lattice, x, y)
        rest = np.flatnonzero(zones == OUTSIDE)
        x, y = x[rest], y[rest]
        west, south, east, north = self._bounds + layout.slack * np.array([-1, -1, 1, 1])
        if ((x >= west) & (x <= east) & (y >= south) & (y <= north)).any():
            zones[rest] = self._by_raster(x, y)
        return zones

    def _by_raster(self, x: Floats, y: Floats) -> Ints:
        zones = self._raster.codes(x, y)
        unsure = np.flatnonzero(zones < OUTSIDE)
        zones[unsure] = self._by_geometry(self._raster, zones[unsure], x[unsure], y[unsure])
        return zones

    def _from_lonlat(self, lon: Floats, lat: Floats) -> Ints:
        """Project only the points near an outline: projecting costs more than locating."""
        raster, bounds = self._lonlat_view
        zones = raster.codes(turned_towards(lon, bounds, 1e-3), lat)
        unsure = np.flatnonzero(zones < OUTSIDE)
        x, y = project(lon[unsure], lat[unsure], LONLAT, self._layout.crs)
        zones[unsure] = self._by_geometry(raster, zones[unsure], x, y)
        return zones

    def _by_geometry(self, raster: Raster, codes: Ints, x: Floats, y: Floats) -> Ints:
        def within_slack(shapes: Shapes, x: Floats, y: Floats) -> Bools:
            return shapely.dwithin(shapes, shapely.points(x, y), self._layout.slack)

        zones = np.full(len(x), OUTSIDE)
        tests: list[Callable[..., Bools]] = [shapely.intersects_xy, within_slack]
        for test in tests:
            left = np.flatnonzero((zones == OUTSIDE) & ~np.isnan(x))
            for rank in count():
                zone = raster.candidates(codes[left], rank)
                left, zone = left[zone != OUTSIDE], zone[zone != OUTSIDE]
                if not len(left):
                    break
                shapes = self._layout.shapes[zone]
                shapely.prepare(shapes)
                hit = test(shapes, x[left], y[left])
                zones[left[hit]] = zone[hit]
                left = left[~hit]
        return zones


def turned_towards(lon: Floats, bounds: Floats, slack: float) -> Floats:
    """Move longitudes by one turn towards a region. Metres given as degrees stay far away."""
    west, east = bounds[0] - slack, bounds[2] + slack
    below, above = lon < east - 360, lon > west + 360
    if not (below.any() or above.any()):
        return lon
    return lon + 360.0 * (below & (lon < west)) - 360.0 * (above & (lon > east))


def _in_whole_cells(lattice: Lattice, x: Floats, y: Floats) -> Ints:
    column, within_x = _interval(lattice.xs, x)
    row, within_y = _interval(lattice.ys, y)
    zones = lattice.whole.ravel()[row * (len(lattice.xs) - 1) + column]
    return np.where(within_x & within_y, zones, OUTSIDE)


def _interval(lines: Floats, values: Floats) -> tuple[Ints, Bools]:
    """Find each value's half-open interval between even lines, and say which values have one."""
    last = len(lines) - 2
    with np.errstate(over="ignore"):
        guess = (values - lines[0]) * ((last + 1) / (lines[-1] - lines[0]))
    index = np.fmin(np.fmax(guess, 0), last).astype(np.intp)
    within = (lines[0] <= values) & (values < lines[-1])
    # Division can round a value across the line beside it.
    wrong = np.flatnonzero(within & ((values < lines[index]) | (values >= lines[1:][index])))
    index[wrong] = np.searchsorted(lines, values[wrong], side="right") - 1
    return index, within
