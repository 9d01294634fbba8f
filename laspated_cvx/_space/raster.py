"""A picture of the zones, which answers for most points without any geometry."""

import numpy as np
import shapely

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._space.rings import Rings, Shapes, spread, starts_of_runs

OUTSIDE = -1
_MARGIN = 2


class Raster:
    """Pixels that are wholly in one zone, wholly outside, or crossed by an outline.

    A crossed pixel has a code below ``OUTSIDE``, from which `candidates` gives its zones. Outlines
    count as ``reach`` wide on each side.
    """

    def __init__(self, shapes: Shapes, reach: float) -> None:
        low, high = np.reshape(shapely.total_bounds(shapes), (2, 2))
        rings = Rings.of(shapes)
        # A finer picture takes longer to draw, and leaves fewer points to test one by one.
        side = np.clip(24 * np.sqrt(len(rings.shape_of_part)), 1024, 3072)
        stretch = np.clip(np.sqrt((high - low)[0] / (high - low)[1]), 1 / 8, 8)
        pixel = np.maximum((high - low) / (side * stretch, side / stretch), 8 * reach)
        self._scale = 1 / pixel
        self._origin = low - (_MARGIN + 0.5) * pixel
        self._width, self._height = ((high - low) / pixel).astype(int) + 2 * _MARGIN + 2

        keys = self._crossings(rings, reach)
        crossed, self._zones = np.divmod(keys, len(shapes))
        firsts = np.flatnonzero(starts_of_runs(crossed))
        self._firsts = np.append(firsts, len(keys))

        # Clear runs of pixels alternate with crossed pixels, in reading order.
        crossed = crossed[firsts]
        starts, stops = np.append(0, crossed + 1), np.append(crossed, self._width * self._height)
        codes = np.empty(2 * len(crossed) + 1, dtype=np.int32)
        lengths = np.ones(len(codes), dtype=np.intp)
        codes[::2], lengths[::2] = self._zones_of_runs(shapes, starts, stops), stops - starts
        codes[1::2] = OUTSIDE - 1 - np.arange(len(crossed))
        self._codes = np.repeat(codes, lengths)

    def _zones_of_runs(self, shapes: Shapes, starts: Ints, stops: Ints) -> Ints:
        """Return each run's zone. Runs that touch have the same one, so few need a test."""
        filled = np.flatnonzero(stops > starts)
        parent = np.arange(len(starts))
        for pixel in (starts[filled], stops[filled] - 1):
            below = np.maximum(pixel - self._width, 0)
            run = np.searchsorted(stops, below)
            clear = stops[run] != below
            parent[filled[clear]] = run[clear]
        while (parent != parent[parent]).any():
            parent = parent[parent]
        roots = filled[parent[filled] == filled]
        row, column = np.divmod(starts[roots], self._width)
        x, y = (self._origin + (np.column_stack([column, row]) + 0.5) / self._scale).T
        root, zone = shapely.STRtree(shapes).query(shapely.points(x, y))
        shapely.prepare(shapes)
        inside = shapely.intersects_xy(shapes[zone], x[root], y[root])
        zones = np.full(len(starts), OUTSIDE)
        np.maximum.at(zones, roots[root[inside]], zone[inside])
        return zones[parent]

    def _crossings(self, rings: Rings, reach: float) -> Ints:
        """Return pixel × number of zones + zone, sorted, wherever an outline meets a pixel."""
        vertices = (rings.vertices - self._origin) * self._scale
        margin = reach * self._scale + 1e-6
        segments, shape_of_ring, keys = rings.segments, rings.shape_of_ring, []
        for start in np.array_split(segments, len(segments) // 50_000 + 1):
            step = vertices[start + 1] - vertices[start]
            # Pieces this short, margin included, meet at most two pixels each way.
            pieces = (np.abs(step).max(axis=1) / 0.7).astype(np.intp) + 1
            segment, rank = spread(pieces)
            step = (step / pieces[:, None])[segment]
            middle = vertices[start][segment] + (rank[:, None] + 0.5) * step
            half = np.abs(step) / 2 + margin
            (x0, y0), (x1, y1) = (
                (middle - half).astype(np.int64).T,
                (middle + half).astype(np.int64).T,
            )
            zone = shape_of_ring[rings.ring_of_vertex[start]][segment]
            wide, tall = x1 > x0, y1 > y0
            for x, y, new in ((x0, y0, ...), (x1, y0, wide), (x0, y1, tall), (x1, y1, wide & tall)):
                found = (y[new] * self._width + x[new]) * rings.n_shapes + zone[new]
                keys.append(found[starts_of_runs(found)])
        found = np.sort(np.concatenate(keys))
        return found[starts_of_runs(found)]

    def codes(self, x: Floats, y: Floats) -> Ints:
        """Return the code of the pixel under each point."""
        # fmax and fmin send NaN, like anything far away, to the empty margin.
        with np.errstate(over="ignore"):
            column = np.fmin(np.fmax((x - self._origin[0]) * self._scale[0], 0), self._width - 1)
            row = np.fmin(np.fmax((y - self._origin[1]) * self._scale[1], 0), self._height - 1)
        return self._codes[row.astype(np.intp) * self._width + column.astype(np.intp)]

    def candidates(self, codes: Ints, rank: int) -> Ints:
        """Return, for crossed pixels, the zone that is ``rank`` from their last, or ``OUTSIDE``."""
        pixel = OUTSIDE - 1 - codes
        entry = self._firsts[pixel + 1] - 1 - rank
        return np.where(entry >= self._firsts[pixel], self._zones[np.maximum(entry, 0)], OUTSIDE)
