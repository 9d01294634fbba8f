"""Finding the zone of each point.

A point is in the last zone that covers it, outline included. Failing that, it is in the last zone
within the partition's slack. Arithmetic and the raster are only quicker ways to that answer.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import count

import numpy as np
import shapely
from numpy.lib.stride_tricks import sliding_window_view
from pyproj import CRS

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._space.partition import Lattice, Partition
from laspated_cvx._space.projection import (
    LONLAT,
    check_comparable,
    is_lonlat,
    lonlat_outlines,
    project,
    same_crs,
)
from laspated_cvx._space.raster import OUTSIDE, Raster
from laspated_cvx._space.rings import Shapes, extent

UNSETTLED = -2
# Points are taken in batches that fit the processor's cache.
_BATCH = 1 << 15
# A share of the region's extent. Past it, too many points would be near an outline.
_MOST_BLUR = 5e-4


class CellFinder:
    """Settles by arithmetic the points in a grid's whole cells, and those clear of every zone."""

    def __init__(self, lattice: Lattice, shapes: Shapes, slack: float) -> None:
        self._lines, self._slack = (lattice.xs, lattice.ys), slack
        # A frame of empty cells takes every point beyond the grid.
        self._table = np.pad(lattice.whole, 1, constant_values=OUTSIDE).astype(np.int32)
        cut = np.ones(len(shapes), dtype=bool)
        cut[lattice.whole[lattice.whole >= 0]] = False
        bounds = shapely.bounds(shapes[cut])
        self._table.flat[self._exact_cells(*(bounds[:, :2] + bounds[:, 2:]).T / 2)] = UNSETTLED

    def inner_zones(self) -> Ints:
        """Return the whole cells among whole cells: no point in or on them is left unsettled."""
        around = sliding_window_view(self._table >= 0, (3, 3))
        return self._table[1:-1, 1:-1][around.all(axis=(2, 3))]

    def __call__(self, x: Floats, y: Floats) -> Ints:
        """Return each point's zone, ``OUTSIDE`` or ``UNSETTLED``."""
        column, near_x = self._intervals(self._lines[0], x)
        row, near_y = self._intervals(self._lines[1], y)
        zones = self._table.take((row * self._table.shape[1] + column).astype(np.intp))
        near = np.flatnonzero(near_x | near_y)
        exact = self._table.take(self._exact_cells(x[near], y[near]))
        # On the edge of an empty cell, a point may be on the outline of the zone beside it.
        zones[near] = np.where(exact >= 0, exact, UNSETTLED)
        return zones

    def _exact_cells(self, x: Floats, y: Floats) -> Ints:
        xs, ys = self._lines
        return np.searchsorted(ys, y, "right") * (len(xs) + 1) + np.searchsorted(xs, x, "right")

    def _intervals(self, lines: Floats, values: Floats) -> tuple[Floats, Bools]:
        """Find each value's interval by division, and mark those too near a line to trust it."""
        step = (lines[-1] - lines[0]) / (len(lines) - 1)
        with np.errstate(over="ignore"):
            place = values - (lines[0] - step)
            place *= 1 / step
        np.fmin(np.fmax(place, 0.5, out=place), len(lines) + 0.5, out=place)
        index = np.floor(place)
        place -= index
        margin = 1e-9 + 2 * self._slack / step
        return index, (place < margin) | (place > 1 - margin)


class Locator:
    """Locates points in one partition, and keeps what it builds for the next call."""

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._bounds = shapely.total_bounds(partition.shapes)
        self._lonlat = is_lonlat(partition.crs)
        lattice = partition.lattice
        self._cells = (
            None if lattice is None else CellFinder(lattice, partition.shapes, partition.slack)
        )

    def __call__(self, x: Floats, y: Floats, crs: CRS | None) -> Ints:
        """Return the position of each point's zone, or -1."""
        partition = self._partition
        check_comparable(partition.crs, "zones", crs, "events")
        # Projecting costs more than locating, so project only the points near an outline.
        many = not self._lonlat and same_crs(crs, LONLAT) and len(x) >= _BATCH
        view = self._lonlat_view if many else None
        late = view is not None
        if not late:
            x, y = project(x, y, crs, partition.crs)
        zones = np.empty(len(x), dtype=np.intp)
        codes = self._codes if view is None else partial(_lonlat_codes, *view)
        for start in range(0, len(x), _BATCH):
            batch = slice(start, start + _BATCH)
            zones[batch] = codes(np.ascontiguousarray(x[batch]), np.ascontiguousarray(y[batch]))
        unsure = np.flatnonzero(zones < OUTSIDE)
        if len(unsure):
            # Taken pixel by pixel, the tests find their zone's outline in the cache.
            unsure = unsure[np.argsort(zones[unsure])]
            x, y = x[unsure], y[unsure]
            x, y = project(x, y, crs, partition.crs) if late else (self._turned(x), y)
            raster = self._raster if view is None else view[0]
            zones[unsure] = self._by_geometry(raster, zones[unsure], x, y)
        return zones

    @cached_property
    def _raster(self) -> Raster:
        shapes = self._partition.shapes.copy()
        if self._cells is not None:
            shapes[self._cells.inner_zones()] = shapely.Polygon()
        return Raster(shapes, self._partition.slack)

    @cached_property
    def _lonlat_view(self) -> tuple[Raster, Floats] | None:
        """The zones in degrees and their bounds, unless that view is too blurred to be of use."""
        assert self._partition.crs is not None
        shapes, error = lonlat_outlines(self._partition.shapes, self._partition.crs)
        if error > _MOST_BLUR * extent(shapes):
            return None
        reach = max(2e-5 * extent(shapes), 1e-6) + 2 * error
        return Raster(shapes, reach), shapely.total_bounds(shapes)

    def _turned(self, x: Floats) -> Floats:
        return turned_towards(x, self._bounds, self._partition.slack) if self._lonlat else x

    def _codes(self, x: Floats, y: Floats) -> Ints:
        """Return each point's zone, or the raster's code where only geometry can tell."""
        x = self._turned(x)
        if self._cells is None:
            return self._raster.codes(x, y)
        codes = self._cells(x, y)
        rest = np.flatnonzero(codes == UNSETTLED)
        if len(rest):
            codes[rest] = self._raster.codes(x[rest], y[rest])
        return codes

    def _by_geometry(self, raster: Raster, codes: Ints, x: Floats, y: Floats) -> Ints:
        def within_slack(shapes: Shapes, x: Floats, y: Floats) -> Bools:
            return shapely.dwithin(shapes, shapely.points(x, y), self._partition.slack)

        zones = np.full(len(x), OUTSIDE)
        tests: list[Callable[..., Bools]] = [shapely.intersects_xy, within_slack]
        for test in tests:
            left = np.flatnonzero((zones == OUTSIDE) & ~np.isnan(x))
            for rank in count():
                zone = raster.candidates(codes[left], rank)
                left, zone = left[zone != OUTSIDE], zone[zone != OUTSIDE]
                if not len(left):
                    break
                shapes = self._partition.shapes[zone]
                shapely.prepare(shapes)
                hit = test(shapes, x[left], y[left])
                zones[left[hit]] = zone[hit]
                left = left[~hit]
        return zones


def _lonlat_codes(raster: Raster, bounds: Floats, lon: Floats, lat: Floats) -> Ints:
    return raster.codes(turned_towards(lon, bounds, 1e-3), lat)


def turned_towards(lon: Floats, bounds: Floats, slack: float) -> Floats:
    """Move longitudes by one turn towards a region. Metres given as degrees stay far away."""
    west, east = bounds[0] - slack, bounds[2] + slack
    below, above = lon < east - 360, lon > west + 360
    if not (below.any() or above.any()):
        return lon
    return lon + 360.0 * (below & (lon < west)) - 360.0 * (above & (lon > east))
