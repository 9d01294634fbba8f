"""The weighted absolute value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms.atom import Atom

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Abs(Atom):
    """φ(u) = weight · |u|. Its slope at the kink is taken as 0."""

    weight: Floats
    smooth = False

    def value(self, u: Floats) -> Floats:
        return self.weight * np.abs(u)

    def slope(self, u: Floats) -> Floats:
        return self.weight * np.sign(u)

    def curvature(self, u: Floats) -> Floats:
        return np.zeros(())

    def conjugate(self, y: Floats) -> Floats:
        return np.zeros(np.shape(y))

    def slope_range(self) -> tuple[Floats, Floats]:
        return -self.weight, self.weight

    def scaled(self, weight: float) -> Abs:
        return Abs(self.weight * weight)

    def to_cvxpy(self, u: cp.Expression) -> cp.Expression:
        import cvxpy as cp

        return self.weight @ cp.abs(u)
