"""The Poisson term of the log of a rate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms.atom import Atom
from laspated_cvx._convex.operators import Shape

if TYPE_CHECKING:
    import cvxpy as cp

_TINY = float(np.finfo(float).tiny)
# Events added to each margin in the guess. Fewer leave empty margins no weight in the first step.
_PRIOR = 16


@dataclass(frozen=True, eq=False)
class LogPoisson(Atom):
    """φ(u) = exposure · eᵘ − count · u."""

    exposure: Floats
    count: Floats

    def _expected(self, u: Floats) -> Floats:
        # Without exposure there are no events, however far eᵘ overflows.
        u = u if self.exposure.all() else np.where(self.exposure > 0, u, 0.0)
        with np.errstate(over="ignore"):
            expected = np.exp(u)
            expected *= self.exposure
        return expected

    def value(self, u: Floats) -> Floats:
        return self._expected(u) - self.count * u

    def slope(self, u: Floats) -> Floats:
        return self._expected(u) - self.count

    def curvature(self, u: Floats) -> Floats:
        return self._expected(u)

    def conjugate(self, y: Floats) -> Floats:
        expected = y + self.count
        logs = np.log(np.maximum(expected, _TINY))
        logs -= np.log(np.maximum(self.exposure, _TINY)) + 1
        return expected * logs

    def slope_range(self) -> tuple[Floats, Floats]:
        most = np.array(np.inf)
        return -self.count, most if self.exposure.all() else np.where(self.exposure > 0, most, 0.0)

    def size(self, u: Floats) -> Floats:
        return (self._expected(u) + self.count) * (1 + np.abs(u))

    def change(self, u: Floats, step: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self._expected(u) * np.expm1(np.minimum(step, 700)) - self.count * step

    def guess(self, shape: Shape) -> Floats:
        """Return the log of the overall rate times the relative rate of each margin."""
        count, exposure = (np.broadcast_to(each, shape) for each in (self.count, self.exposure))
        overall = (count.sum() + 0.5) / max(exposure.sum(), _TINY)
        logs = np.array(np.log(overall) if exposure.any() else 0.0)
        for axis in range(len(shape) if exposure.any() else 0):
            rest = tuple(other for other in range(len(shape)) if other != axis)
            events, hours = count.sum(rest, keepdims=True), exposure.sum(rest, keepdims=True)
            logs = logs + np.log((events + _PRIOR) / (overall * hours + _PRIOR))
        return logs

    def scaled(self, weight: float) -> LogPoisson:
        return LogPoisson(self.exposure * weight, self.count * weight)

    def to_cvxpy(self, u: cp.Expression) -> cp.Expression:
        """Return the sum in CVXPY. Each cone holds its events as a multiple of 1 + count."""
        import cvxpy as cp

        seen = np.flatnonzero(self.exposure > 0)
        if not seen.size:
            return -self.count @ u
        unit = 1.0 + self.count[seen]
        return unit @ cp.exp(u[seen] + np.log(self.exposure[seen] / unit)) - self.count @ u
