"""The feasible set: telling its points, and finding the nearest one."""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.compile import kernel
from laspated_cvx._solvers.sparse.blocks import MOST_VARIABLES, Blocks
from laspated_cvx._solvers.sparse.components import Components
from laspated_cvx._solvers.sparse.interior_path import interior_steps
from laspated_cvx._solvers.workers import Workers

# A row's value is a rounded sum, so it may miss its limit by this share of its terms' size.
_ROW_TOLERANCE, _PER_TERM = 1e-12, 1e-16
# Aiming this far inside keeps inequalities true however their sums are rounded.
_MARGIN = 1e-13
_MOST_PASSES = 200
# A projection meets the conditions of an optimum to this share of the point's largest entry.
_EXACT = 1e-10


@kernel
def _project_row_by_row(
    rows: tuple[Ints, Ints, Floats],
    limits: tuple[Floats, Floats, Floats],
    box: tuple[Floats, Floats],
    metric: Floats,
    free: Floats,
    multipliers: Floats,
    passes: int,
) -> None:
    """Set each row's multiplier exactly in turn. The point is ``free`` clipped to the box.

    ``limits`` are the rows' least and greatest values, and the largest sizes of their multipliers.
    """
    starts, columns, values = rows
    for _ in range(passes):
        settled = True
        for row in range(len(multipliers)):
            old = new = multipliers[row]
            below, above = -np.inf, np.inf
            for _ in range(200):
                value = lost = size = slope = reach = 0.0
                for entry in range(starts[row], starts[row + 1]):
                    k, a = columns[entry], values[entry]
                    moved = free[k] - (new - old) * metric[k] * a
                    term = a * min(max(moved, box[0][k]), box[1][k])
                    size, reach = size + abs(term), reach + metric[k] * a * a
                    # Without Kahan's sum, a long row's rounding would hide the root.
                    following = value + (term - lost)
                    lost, value = (following - value) - (term - lost), following
                    slope += metric[k] * a * a if box[0][k] <= moved <= box[1][k] else 0.0
                low, high = limits[0][row], limits[1][row]
                excess = value - (
                    high if new > 0 else low if new < 0 else min(max(value, low), high)
                )
                if abs(excess) <= 4e-14 * size or reach == 0:
                    break
                below, above = (new, above) if excess > 0 else (below, new)
                guess = new + (excess / slope if slope > 0 else 0.0)
                if not below < guess < above:
                    stride = np.sign(excess) * (abs(excess) / reach + 2 * abs(new - old))
                    guess = 0.5 * (below + above) if above - below < np.inf else new + stride
                # The limit that applies changes at zero, so stop there first.
                guess = 0.0 if guess * new < 0 else min(max(guess, -limits[2][row]), limits[2][row])
                if guess == new:
                    break
                new = guess
            for entry in range(starts[row], starts[row + 1]):
                free[columns[entry]] -= (new - old) * metric[columns[entry]] * values[entry]
            multipliers[row], settled = new, settled and new == old
        if settled:
            return


def _typical_sizes(flat: SparseForm, parts: Components) -> Floats:
    """Return a positive size for each cell: its own rate, shrunk towards its part's mean."""
    size = flat.size
    exposure = np.where(flat.low >= 0, np.maximum(flat.cost, 0), 0)
    events, hours = parts.sum(flat.count), parts.sum(exposure)
    overall = hours.sum() / (events.sum() + 1) if hours.any() else 1.0
    wait = np.where(hours > 0, hours / (events + 1), overall)
    sizes = (flat.count + 1) / (exposure + wait[parts.of_cell])
    np.maximum(sizes, flat.low, out=sizes)
    if flat.rows.nnz and (observed := exposure[size:]).any():
        # A coefficient's size lets it explain its share of the events in its rows.
        explained = flat.absolute_rows.T @ observed
        shares = observed * sizes[size:] / np.maximum(np.diff(flat.rows.indptr), 1)
        pattern = np.ones(flat.rows.nnz), flat.rows.indices, flat.rows.indptr
        touched = sparse.csr_array(pattern, flat.rows.shape)
        known = (explained > 0) & (exposure[:size] == 0)
        sizes[:size][known] = (touched.T @ shares)[known] / explained[known]
    for _, cells in flat.smooth_others:
        # Such an atom bends over about one unit of its argument.
        largest = flat.absolute_rows[cells - size].max(axis=0).toarray().ravel()
        known = (
            (largest > 0) & (exposure[:size] == 0) & ~(flat.absolute_rows.T @ exposure[size:] > 0)
        )
        sizes[:size][known] = 1 / largest[known]
    own, low, high = sizes[:size], flat.low[:size], flat.high[:size]
    reach = np.maximum(np.abs(low), np.abs(high))
    np.maximum(own, np.maximum(low, -high), out=own)
    np.minimum(own, np.where(reach > 0, reach, np.inf), out=own)
    if len(others := size + np.flatnonzero(exposure[size:] == 0)):
        spans = flat.magnitudes(own)[others]
        sizes[others] = np.where(spans > 0, spans, 1.0)
    return sizes


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """The points of a sparse form that meet its limits and keep its logs finite."""

    flat: SparseForm
    workers: Workers

    @cached_property
    def parts(self) -> Components:
        """The independent parts of the whole problem."""
        return Components.of(self.flat)

    @cached_property
    def sizes(self) -> Floats:
        """The likely size of each cell."""
        return _typical_sizes(self.flat, self.parts)

    def sizes_at(self, z: Floats, least: float = 1e-2) -> Floats:
        """Return the cells' sizes at a feasible point, for when the data's own mislead.

        A cell gets no less than a share of its likely size, rescaled to the point.
        """
        parts, n = self.parts, self.flat.size
        level = parts.sum(np.abs(z)) / parts.sum(self.sizes[:n])
        floors = least * self.sizes * np.where(level > 0, level, 1.0)[parts.of_cell]
        return np.maximum(self.flat.magnitudes(z), floors)

    @cached_property
    def blocks(self) -> Blocks | None:
        """The whole problem in small blocks, if it falls into such."""
        small = self.parts.largest <= MOST_VARIABLES
        return Blocks.of(self.flat, self.parts, self.workers) if small else None

    @cached_property
    def _limits_alone(self) -> tuple["FeasibleSet", Ints | slice]:
        """The same set without the ties that only the objective makes, and the cells it keeps."""
        flat, n, none = self.flat, self.flat.size, np.zeros(0)
        if not flat.others and (not len(flat.weights) or self.blocks is not None):
            return self, slice(None)
        kept: Ints | slice = slice(None)
        rows = flat.rows
        if flat.others:
            kept = np.flatnonzero(flat.of_others(lambda atom, at: np.ones(())) == 0)
            rows = rows[kept[n:] - n]
        cost, count, low, high = (a[kept] for a in (flat.cost, flat.count, flat.low, flat.high))
        shift = np.append(np.zeros(n), flat.shift)[kept][n:]
        alone = SparseForm(cost, count, low, high, rows, shift, flat.squares[:0], none, none)
        return FeasibleSet(alone, self.workers), kept

    def row_tolerances(self, z: Floats) -> Floats:
        """Return by how much rounding may take each row past its limits."""
        flat = self.flat
        shares = np.maximum(_ROW_TOLERANCE, _PER_TERM * np.diff(flat.rows.indptr))
        return shares * (flat.magnitudes(z) + 1e-6 * self.sizes)[flat.size :]

    def excess(self, z: Floats) -> Floats:
        """Return how far each cell lies outside its limits, or 0 where that is only rounding."""
        flat, cells = self.flat, self.flat.cells(z)
        excess = np.maximum(np.maximum(flat.low - cells, cells - flat.high), 0)
        if (rows := excess[flat.size :]).any():
            rows[rows <= self.row_tolerances(z)] = 0
        return excess

    def holds(self, z: Floats) -> bool:
        """Tell whether a point is feasible."""
        flat, cells = self.flat, self.flat.cells(z)
        if not np.isfinite(z).all() or np.any((flat.count > 0) & ~(cells > 0)):
            return False
        return bool(np.all((cells >= flat.low) & (cells <= flat.high)) or not self.excess(z).any())

    def inset(self, z: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Move the rows' limits in by a margin, where they leave room."""
        n = self.flat.size
        margin = _MARGIN * self.flat.magnitudes(np.maximum(np.abs(z), 1e-3 * self.sizes[:n]))
        margin[:n] = 0
        margin[high - low < 4 * margin] = 0
        return low + margin, high - margin

    def project(
        self, z: Floats, scale: Floats, limits: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats] | None:
        """Minimise ½ Σ ((x - z) / scale)² within the limits. Return x and the rows' multipliers.

        The logs may be infinite at x. None means that no point was found.
        """
        flat, n = self.flat, self.flat.size
        low, high = limits or (flat.low, flat.high)
        clipped = np.clip(z, low[:n], high[:n])
        alone, kept = self._limits_alone
        if not len(alone.flat.shift):
            return clipped, np.zeros(len(flat.shift))
        inside = self.inset(np.clip(clipped, -self.sizes[:n], self.sizes[:n]), low, high)
        for sides in (inside, (low, high)):
            point, prices, own = z, np.zeros(len(low)), (sides[0][kept], sides[1][kept])
            # A long way leaves the rows off by rounding, which a second, short one puts right.
            for _ in range(2):
                run = alone._row_by_row if alone.blocks is None else alone.blocks.run
                found = run(point, scale, *own)
                if found is None or not np.isfinite(found[0]).all():
                    break
                point = found[0]
                prices[kept] += np.append(np.zeros(n), found[1])
                if self._meets(point, low, high):
                    return point, prices[n:]
        return None

    def project_anyhow(
        self, z: Floats, scale: Floats, limits: tuple[Floats, Floats] | None = None
    ) -> tuple[Floats, Floats] | None:
        """Project as `project` does, by interior steps where its quick ways fail."""
        return self.project(z, scale, limits) or self._from_inside(z, scale, limits)

    def nearest(self, z: Floats) -> tuple[Floats, Floats] | None:
        """Project in Euclidean distance. A search row by row may stop early, so it is checked."""
        flat, n, ones = self.flat, self.flat.size, np.ones(len(z))
        alone, found = self._limits_alone[0], self.project(z, ones)
        if found is not None:
            if not len(alone.flat.shift) or alone.blocks is not None:
                return found
            point, prices = found
            best = np.clip(z - flat.rows.T @ prices, flat.low[:n], flat.high[:n])
            cells, limits = flat.cells(point)[n:], np.where(prices > 0, flat.high[n:], flat.low[n:])
            slack = np.append(best - point, np.where(prices == 0, 0.0, cells - limits))
            if np.all(np.abs(slack) <= _EXACT * flat.magnitudes(ones * np.abs(z).max())):
                return found
        return self._from_inside(z, ones, None)

    def _from_inside(
        self, z: Floats, scale: Floats, limits: tuple[Floats, Floats] | None, again: bool = True
    ) -> tuple[Floats, Floats] | None:
        flat, n = self.flat, self.flat.size
        low, high = limits or (flat.low, flat.high)
        # In units much smaller than the way to go, the steps would not arrive.
        sizes = np.maximum(self.sizes, flat.magnitudes(scale * np.mean(np.abs(z) / scale)))
        none, distance = np.zeros(len(low)), sparse.diags_array(1 / sizes[:n], format="csr")
        weights = (sizes[:n] / scale) ** 2 / 2
        unit = weights.mean()
        nearest = SparseForm(
            none, none, low, high, flat.rows, flat.shift, distance, -(distance @ z), weights / unit
        )
        for point, prices in deque(interior_steps(nearest, Components.of(nearest), sizes, z), 1):
            if self._meets(point, low, high):
                return point, prices * unit
            # As in `project`, a short way puts right what rounding left of a long one.
            if again and (found := self._from_inside(point, scale, limits, False)):
                return found[0], found[1] + prices * unit
        return None

    def _meets(self, z: Floats, low: Floats, high: Floats) -> bool:
        other = self
        if low is not self.flat.low or high is not self.flat.high:
            other = FeasibleSet(replace(self.flat, low=low, high=high), self.workers)
            other.__dict__["sizes"] = self.sizes
        return bool(np.isfinite(z).all() and not other.excess(z).any())

    def prices(self, z: Floats, scale: Floats, guess: Floats, passes: int) -> Floats:
        """Estimate the rows' multipliers in `project`, with the absolute values added to its aim.

        Unless small blocks give them exactly, they are a guess improved by some passes.
        """
        flat, n, (kinks, weights) = self.flat, self.flat.size, self.flat.kinks
        if not len(kinks) and self._limits_alone[0].blocks is not None:
            return guess if (found := self.project(z, scale)) is None else found[1]
        low, high, most = flat.low.copy(), flat.high.copy(), np.full(len(guess), np.inf)
        # w |u| is the limit u = 0, with a multiplier of at most w.
        low[n + kinks], high[n + kinks], most[kinks] = 0, 0, weights

        def dual_value(prices: Floats) -> float:
            x = np.clip(z - scale**2 * (flat.rows.T @ prices), low[:n], high[:n])
            limits = np.where(prices > 0, high[n:], np.where(prices < 0, low[n:], 0.0))
            worth = prices * (flat.cells(x)[n:] - limits)
            return np.sum(((x - z) / scale) ** 2) / 2 + worth.sum() - 1e-12 * np.abs(worth).sum()

        # The multipliers of a wild point can take far longer to undo than it takes to start anew.
        guess = guess if dual_value(guess) > dual_value(0 * guess) else 0 * guess
        return self._row_by_row(z, scale, low, high, (guess, most, passes))[1]

    def _row_by_row(
        self,
        z: Floats,
        scale: Floats,
        low: Floats,
        high: Floats,
        search: tuple[Floats, Floats, int] | None = None,
    ) -> tuple[Floats, Floats]:
        """``search`` is the first multipliers, their largest sizes, and the most passes."""
        flat, n, none = self.flat, self.flat.size, np.zeros(len(self.flat.shift))
        first, most, passes = search or (none, none + np.inf, _MOST_PASSES)
        rows = flat.rows.indptr.astype(np.int64), flat.rows.indices.astype(np.int64), flat.rows.data
        free, multipliers = z - scale**2 * (flat.rows.T @ first), first.copy()
        limits = low[n:] - flat.shift, high[n:] - flat.shift, most
        _project_row_by_row(rows, limits, (low[:n], high[:n]), scale**2, free, multipliers, passes)
        return np.clip(free, low[:n], high[:n]), multipliers
