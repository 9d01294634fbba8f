"""What every method and every bound may ask of a term's function."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints, compact, spread_to
from laspated_cvx._convex.operators import Shape, flattened

if TYPE_CHECKING:
    import cvxpy as cp


_MOST_PROX_STEPS = 30


class Expansion(NamedTuple):
    """An atom at some entries: the sums of its values and of their sizes, and its derivatives."""

    value: float
    size: float
    slope: Floats
    curvature: Floats


@dataclass(frozen=True, eq=False)
class Atom(ABC):
    """A convex function φ(u), applied to each entry of an array.

    Its fields are its parameters: arrays that broadcast to the entries. Results broadcast likewise.
    """

    # Whether the slope is continuous, as Newton steps need.
    smooth: ClassVar[bool] = True

    @abstractmethod
    def value(self, u: Floats) -> Floats:
        """Return φ(u)."""

    @abstractmethod
    def slope(self, u: Floats) -> Floats:
        """Return φ′(u)."""

    @abstractmethod
    def curvature(self, u: Floats) -> Floats:
        """Return φ″(u). Only speed depends on it."""

    @abstractmethod
    def conjugate(self, y: Floats) -> Floats:
        """Return the supremum of y u − φ(u), for y within `slope_range`. Bounds rest on it."""

    @abstractmethod
    def scaled(self, weight: float) -> Self:
        """Multiply by a positive weight."""

    @abstractmethod
    def to_cvxpy(self, u: cp.Expression) -> cp.Expression:
        """Return Σ φ(u) in CVXPY. The entries and the parameters are flat."""

    def slope_range(self) -> tuple[Floats, Floats]:
        """Return the least and the most that the slope can approach."""
        return np.array(-np.inf), np.array(np.inf)

    def size(self, u: Floats) -> Floats:
        """Return the size of the numbers that add up to φ(u), for estimates of rounding."""
        return np.abs(self.value(u))

    def change(self, u: Floats, step: Floats) -> Floats:
        """Return φ(u + step) − φ(u). A form that does not cancel gives the last digits."""
        return self.value(u + step) - self.value(u)

    def expanded(self, u: Floats) -> Expansion:
        """Return all that a Newton step needs. An atom may share work between the parts."""
        value, size = float(self.value(u).sum()), float(self.size(u).sum())
        return Expansion(value, size, self.slope(u), self.curvature(u))

    def prox(self, v: Floats, step: Floats, near: Floats) -> Floats:
        """Return the u that minimises φ(u) + (u − v)² / (2 step), by Newton steps from ``near``."""
        u, low, high = near, np.array(-np.inf), np.array(np.inf)
        for _ in range(_MOST_PROX_STEPS):
            excess = u - v + step * self.slope(u)
            # The excess rises at least as fast as u, which brackets its root.
            low = np.fmax(low, np.minimum(u, u - excess))
            high = np.fmin(high, np.maximum(u, u - excess))
            move = excess / (1 + step * self.curvature(u))
            reach = 1 + np.abs(u)
            new = u - np.clip(move, -reach, reach)
            u = np.where((new >= low) & (new <= high), new, (low + high) / 2)
            if not np.any(np.abs(move) > 1e-7 * np.abs(u - v) + 1e-14 * np.abs(u)):
                break
        return u

    def guess(self, shape: Shape) -> Floats | None:
        """Return entries near which the optimum is likely to lie, if the parameters suggest any."""
        return None

    def dual_value(self, y: Floats) -> Floats:
        """Return the least of φ(u) − y u, which is −∞ for a slope that φ never approaches."""
        least, most = self.slope_range()
        with np.errstate(all="ignore"):
            return np.where((y >= least) & (y <= most), -self.conjugate(y), -np.inf)

    def flat(self, shape: Shape, chosen: Ints | slice = slice(None)) -> Self:
        """Give every parameter a flat value for each entry of a shape, or for some of them."""
        return self._with(lambda array: flattened(array, shape)[chosen])

    def reshaped(self, shape: Shape) -> Self:
        """Give flat parameters a shape."""
        return self._with(lambda array: array.reshape(shape))

    def part(self, shape: Shape, chosen: tuple[slice, ...]) -> Self:
        """Return the atom of a slice of the entries, without a copy."""
        return self._with(lambda array: compact(spread_to(array, shape)[chosen]))

    def _with(self, change: Callable[[Floats], Floats]) -> Self:
        return replace(self, **{f.name: change(getattr(self, f.name)) for f in fields(self)})
