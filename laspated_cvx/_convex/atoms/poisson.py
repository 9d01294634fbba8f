"""The Poisson term of a rate, on an interval. With no events it is linear."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms.atom import Atom

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Poisson(Atom):
    """φ(u) = cost · u − count · log u, for low ≤ u ≤ high.

    The limits are constraints. They enter the conjugate, and the value takes them as met.
    """

    cost: Floats
    count: Floats
    low: Floats = field(default_factory=lambda: np.zeros(()))
    high: Floats = field(default_factory=lambda: np.array(np.inf))

    @property
    def has_empty_limits(self) -> bool:
        """Whether the limits leave some entry no value at which the term is finite."""
        if np.any((self.low > self.high) | (self.low == np.inf)):
            return True
        # The limits are often single numbers, which spares a pass over the counts.
        return bool(np.any(self.high <= 0) and np.any((self.high <= 0) & (self.count > 0)))

    def value(self, u: Floats) -> Floats:
        values, count = np.asarray(self.cost * u), np.broadcast_to(self.count, u.shape)
        seen = np.nonzero(count > 0)
        with np.errstate(divide="ignore"):
            values[seen] -= count[seen] * np.log(np.maximum(u[seen], 0))
        return values

    def pull(self, u: Floats) -> Floats:
        """Return the derivative of count · log u."""
        return self.count / np.where(self.count > 0, u, 1.0)

    def slope(self, u: Floats) -> Floats:
        return self.cost - self.pull(u)

    def curvature(self, u: Floats) -> Floats:
        return self.count / np.where(self.count > 0, u, 1.0) ** 2

    def minimiser(self) -> Floats:
        """Return where each value is least on its interval, or the point nearest 0 in a tie."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            curved = np.where(self.cost > 0, self.count / self.cost, np.inf)
            straight = np.where(self.cost == 0, 0.0, -self.cost * np.inf)
        best = np.where(self.count > 0, curved, straight)
        return np.minimum(np.maximum(best, self.low), self.high)

    def conjugate(self, y: Floats) -> Floats:
        tilted = replace(self, cost=self.cost - y)
        finite = np.isfinite(best := tilted.minimiser())
        return np.where(finite, -tilted.value(np.where(finite, best, 1.0)), np.inf)

    def slope_range(self) -> tuple[Floats, Floats]:
        least = np.where(self.low > -np.inf, -np.inf, self.cost)
        return least, np.where(self.high < np.inf, np.inf, self.cost)

    def size(self, u: Floats) -> Floats:
        return np.abs(self.value(u)) + 2 * np.abs(self.cost * u)

    def change(self, u: Floats, step: Floats) -> Floats:
        changes, count = np.asarray(self.cost * step), np.broadcast_to(self.count, u.shape)
        seen = np.nonzero(count > 0)
        with np.errstate(divide="ignore"):
            changes[seen] -= count[seen] * np.log1p(np.maximum(step[seen] / u[seen], -1))
        return changes

    def scaled(self, weight: float) -> Poisson:
        return replace(self, cost=self.cost * weight, count=self.count * weight)

    def to_cvxpy(self, u: cp.Expression) -> cp.Expression:
        """Return the sum of the values in CVXPY, with a cone only where there are events."""
        import cvxpy as cp

        seen = np.flatnonzero(self.count > 0)
        return self.cost @ u - self.count[seen] @ cp.log(u[seen]) if seen.size else self.cost @ u
