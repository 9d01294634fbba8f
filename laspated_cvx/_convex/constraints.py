"""Linear constraints."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.affine import Affine, Block

if TYPE_CHECKING:
    import cvxpy as cp

Sense = Literal["<=", ">=", "=="]


@dataclass(frozen=True, eq=False)
class Limits:
    """A constraint as intervals on the parts of its map, without their scale and offset.

    ``targets`` are the unknowns that the entries limit, or None if an entry ties several together.
    An entry's multiplier is the multiplier of its interval divided by ``scale``.
    """

    targets: Ints | slice | None
    low: Floats
    high: Floats
    scale: Floats


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """A map compared with zero, entry by entry."""

    map: Affine
    sense: Sense
    name: str

    def to_cvxpy(self, variables: Mapping[Block, cp.Expression]) -> cp.Constraint:
        """Return the CVXPY constraint."""
        side = self.map.to_cvxpy(variables)
        if self.sense == "==":
            return side == 0
        return side <= 0 if self.sense == "<=" else side >= 0

    def limits(self, targets: Ints | slice | None, scale: Floats) -> Limits:
        """Solve for the quantity that ``scale`` multiplies. What cannot hold gets no room."""
        offset, given = self.map.offset, scale
        if not offset.any() and np.all(scale > 0):
            scale = np.ones(())  # only its sign matters, so the limits need no array
        bound = -offset / np.where(scale == 0, 1.0, scale) + 0.0
        above, below = self.sense != "<=", self.sense != ">="
        broken = (scale == 0) & ((above & (offset < 0)) | (below & (offset > 0)))
        low = np.where((above & (scale > 0)) | (below & (scale < 0)), bound, -np.inf)
        high = np.where((below & (scale > 0)) | (above & (scale < 0)), bound, np.inf)
        return Limits(targets, np.where(broken, np.inf, low), high, given)


def uncrossed(low: Floats, high: Floats) -> Floats:
    """Raise upper limits that only rounding has put under their lower limits."""
    crossed = (low > high) & (low < np.inf)
    if not crossed.any():
        return np.asarray(high)
    return np.where(crossed & np.isclose(low, high, rtol=5e-16, atol=0), low, high)
