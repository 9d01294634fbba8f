"""The weighted square."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms.atom import Atom

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Square(Atom):
    """φ(u) = weight · u²."""

    weight: Floats

    def value(self, u: Floats) -> Floats:
        return self.weight * u**2

    def slope(self, u: Floats) -> Floats:
        return 2 * self.weight * u

    def curvature(self, u: Floats) -> Floats:
        return 2 * self.weight

    def conjugate(self, y: Floats) -> Floats:
        return y**2 / np.where(self.weight > 0, 4 * self.weight, 1.0)

    def slope_range(self) -> tuple[Floats, Floats]:
        most = np.where(self.weight > 0, np.inf, 0.0)
        return -most, most

    def change(self, u: Floats, step: Floats) -> Floats:
        return self.weight * step * (2 * u + step)

    def scaled(self, weight: float) -> Square:
        return Square(self.weight * weight)

    def to_cvxpy(self, u: cp.Expression) -> cp.Expression:
        import cvxpy as cp

        return cp.sum_squares(cp.multiply(np.sqrt(self.weight), u))
