"""The Poisson log term of an affine map, and its special case with no events: a linear term."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._primitives.affine import Affine, flattened


def poisson_values(point: Floats, cost: Floats, count: Floats) -> Floats:
    """Return ``cost * point - count * log(point)``, which is infinite outside its domain."""
    values = cost * point
    seen = np.flatnonzero(count > 0)
    with np.errstate(divide="ignore"):
        values[seen] -= count[seen] * np.log(np.maximum(point[seen], 0))
    return values


def log_slopes(point: Floats, count: Floats) -> Floats:
    """Return the derivative of ``count * log(point)``."""
    return count / np.where(count > 0, point, 1.0)


def poisson_changes(point: Floats, step: Floats, cost: Floats, count: Floats) -> Floats:
    """Return the values at ``point + step`` less those at ``point``, without cancellation."""
    changes = cost * step
    seen = np.flatnonzero(count > 0)
    with np.errstate(divide="ignore"):
        changes[seen] -= count[seen] * np.log1p(np.maximum(step[seen] / point[seen], -1))
    return changes


def poisson_minimisers(cost: Floats, count: Floats, low: Floats, high: Floats) -> Floats:
    """Return where each value is least on its interval, or the point nearest 0 in a tie."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        curved = np.where(cost > 0, count / cost, np.inf)
        straight = np.where(cost == 0, 0.0, -cost * np.inf)
    return np.minimum(np.maximum(np.where(count > 0, curved, straight), low), high)


def poisson_cvxpy(point: Any, cost: Floats, count: Floats) -> Any:
    """Return the sum of the values in CVXPY, with a cone only where there are events."""
    import cvxpy as cp

    seen = np.flatnonzero(count > 0)
    return cost @ point - count[seen] @ cp.log(point[seen]) if seen.size else cost @ point


@dataclass(frozen=True, eq=False)
class Poisson:
    """Σ (exposure * u - counts * log u) on u = map(x) ≥ 0."""

    map: Affine
    exposure: Floats
    counts: Floats

    def scaled(self, weight: float) -> "Poisson":
        """Multiply by a weight."""
        return replace(self, exposure=self.exposure * weight, counts=self.counts * weight)

    def to_cvxpy(self, x: Any) -> Any:
        """Return the CVXPY expression."""
        shape = self.map.shape
        point = self.map.to_cvxpy(x)
        return poisson_cvxpy(point, flattened(self.exposure, shape), flattened(self.counts, shape))


@dataclass(frozen=True, eq=False)
class Linear:
    """The one output of an affine map."""

    map: Affine

    def scaled(self, weight: float) -> "Linear":
        """Multiply by a weight."""
        return Linear(self.map.times(np.asarray(weight)))

    def to_cvxpy(self, x: Any) -> Any:
        """Return the CVXPY expression."""
        return self.map.to_cvxpy(x)[0]
