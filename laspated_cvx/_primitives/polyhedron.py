"""Linear constraints."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._primitives.affine import Affine, flattened

Sense = Literal["<=", ">=", "=="]


@dataclass(frozen=True, eq=False)
class Limits:
    """A constraint as intervals on the outputs of a matrix, or on variables if that is None.

    ``targets`` names the variable that each entry limits; None means one entry per output.
    An entry's multiplier is the multiplier of its interval divided by ``scale``.
    """

    matrix: Any
    targets: Ints | None
    low: Floats
    high: Floats
    scale: Floats


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """map(x) compared with zero, entry by entry."""

    map: Affine
    sense: Sense
    name: str

    def to_cvxpy(self, x: Any) -> Any:
        """Return the CVXPY constraint."""
        side = self.map.to_cvxpy(x)
        if self.sense == "==":
            return side == 0
        return side <= 0 if self.sense == "<=" else side >= 0

    @cached_property
    def limits(self) -> Limits:
        """The constraint as intervals. An entry that can never hold gets an empty interval."""
        matrix, scale, offset, targets = self.map.matrix, self.map.scale, self.map.offset, None
        if matrix is not None and (entries := np.diff(matrix.indptr)).min(initial=2) <= 1:
            scale = flattened(scale, self.map.shape) * (entries > 0)
            offset = flattened(offset, self.map.shape)
            if entries.max() <= 1:
                targets = np.zeros(self.map.size, dtype=np.intp)
                targets[entries > 0] = matrix.indices
                scale[entries > 0] *= matrix.data
                matrix = None
            scale, offset = scale.reshape(self.map.shape), offset.reshape(self.map.shape)
        bound = -offset / np.where(scale == 0, 1.0, scale) + 0.0
        above, below = self.sense != "<=", self.sense != ">="
        broken = (scale == 0) & ((above & (offset < 0)) | (below & (offset > 0)))
        low = np.where((above & (scale > 0)) | (below & (scale < 0)), bound, -np.inf)
        high = np.where((below & (scale > 0)) | (above & (scale < 0)), bound, np.inf)
        return Limits(matrix, targets, np.where(broken, np.inf, low), high, scale)


def uncrossed(low: Floats, high: Floats) -> Floats:
    """Raise upper limits that only rounding has put under their lower limits."""
    crossed = (low > high) & (low < np.inf)
    if not crossed.any():
        return np.asarray(high)
    return np.where(crossed & np.isclose(low, high, rtol=5e-16, atol=0), low, high)
