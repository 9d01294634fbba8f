"""The constraints that tie unknowns together, and a quick way from a near point into them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.affine import Affine
from laspated_cvx._convex.constraints import uncrossed
from laspated_cvx._convex.operators import flattened
from laspated_cvx._convex.problem import Problem
from laspated_cvx._solvers.compile import kernel, kernel_input, sparse_input

# A row may miss its limit by this share of its terms' size: less than `FeasibleSet` allows.
ROW_TOLERANCE = 2e-13


@dataclass(frozen=True, eq=False)
class Interval:
    """low ≤ map ≤ high, for a map with no scale or offset."""

    map: Affine
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Rows:
    """Constraints on the same quantity share an interval, whose number ``interval_of`` gives."""

    problem: Problem
    intervals: tuple[Interval, ...]
    interval_of: tuple[int | None, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Rows":
        """Gather them."""
        found: list[Interval] = []
        places: list[int | None] = []
        for each, limits in zip(problem.all_constraints, problem.limits, strict=True):
            if limits.targets is not None:
                places.append(None)
                continue
            same = (k for k, known in enumerate(found) if each.map.has_parts_of(known.map))
            places.append(k := next(same, len(found)))
            low, high = limits.low, limits.high
            if k < len(found):
                low, high = np.maximum(low, found[k].low), np.minimum(high, found[k].high)
            image = replace(each.map, scale=np.ones(()), offset=np.zeros(()))
            found[k : k + 1] = [Interval(image, np.asarray(low), uncrossed(low, high))]
        return cls(problem, tuple(found), tuple(places))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """All the rows."""
        parts = [self.problem.rows(each.map) for each in self.intervals]
        if len(parts) == 1:
            return parts[0]
        return sparse.vstack([sparse.csr_array((0, self.problem.size)), *parts], format="csr")

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """Their lower and their upper limits."""
        sides = [
            [flattened(side, each.map.shape) for side in (each.low, each.high)]
            for each in self.intervals
        ]
        low, high = np.concatenate([np.zeros((2, 0)), *sides], axis=1)
        return low, high

    def repaired(
        self, x: Floats, box: tuple[Floats, Floats], metric: Floats, passes: int
    ) -> Floats | None:
        """Return a point in the box that meets the rows, near x in the box, if one is found.

        An unknown moves in proportion to its ``metric``.
        """
        matrix, point = self.matrix, x.copy()
        if not matrix.shape[0]:
            return point
        least, most, low, high, metric = map(kernel_input, (*self.limits, *box, metric))
        met = _reflect(point, passes, *sparse_input(matrix), least, most, low, high, metric)
        return point if met else None


@kernel
def _reflect(
    x: Floats,
    passes: int,
    starts: Ints,
    columns: Ints,
    values: Floats,
    least: Floats,
    most: Floats,
    low: Floats,
    high: Floats,
    metric: Floats,
) -> bool:
    """Take each broken row as far inside as it was outside, but not past its middle.

    Unlike projections, these steps end (Herman's ART3). Return whether a pass found all rows met.
    """
    for _ in range(passes):
        met = True
        for row in range(len(least)):
            value = lost = size = 0.0
            for entry in range(starts[row], starts[row + 1]):
                term = values[entry] * x[columns[entry]]
                # Without Kahan's sum, a long row's rounding would exceed the tolerance.
                following = value + (term - lost)
                lost, value = (following - value) - (term - lost), following
                size += abs(term)
            # An inequality with room is met with a margin, so that it holds however it is summed.
            margin = ROW_TOLERANCE * size
            spare = min(margin, (most[row] - least[row]) / 4 - margin)
            if least[row] + spare <= value <= most[row] - spare:
                continue
            side = 1.0 if value > most[row] - spare else -1.0
            excess = value - most[row] if side > 0 else least[row] - value
            distance = excess + min(abs(excess) + 3 * margin, (most[row] - least[row]) / 2)
            reach = 0.0
            for entry in range(starts[row], starts[row + 1]):
                k, a = columns[entry], side * values[entry]
                reach += metric[k] * a * a * (x[k] > low[k] if a > 0 else x[k] < high[k])
            if not reach > 0 and excess <= margin:  # the box holds it at its limit
                continue
            if not 0 < reach < np.inf:
                return False
            met = False
            for entry in range(starts[row], starts[row + 1]):
                k = columns[entry]
                moved = x[k] - side * distance / reach * metric[k] * values[entry]
                x[k] = min(max(moved, low[k]), high[k])
        if met:
            return True
    return False
