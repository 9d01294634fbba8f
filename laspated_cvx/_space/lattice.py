"""The cell of a grid under each point, by arithmetic."""

import numpy as np
import shapely
from numpy.lib.stride_tricks import sliding_window_view

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._space.partition import Lattice
from laspated_cvx._space.raster import OUTSIDE
from laspated_cvx._space.rings import Shapes

UNSETTLED = -2


class CellFinder:
    """Settles the points in whole cells, and those that are clear of every zone."""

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
