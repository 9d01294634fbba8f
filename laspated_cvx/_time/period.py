"""A stretch of wall-clock time that repeats without end."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import option
from laspated_cvx._time.clock import DAY, Axis
from laspated_cvx._time.parsing import FIXED, MONTHS, NUMBERS

MEAN_MONTH = 365.2425 / 12 * DAY
# Past this many cycles, floating point cannot keep a plain number's slots apart.
_MOST_CYCLES = 1e12


def month_start(months: ArrayLike) -> Axis:
    """Return the wall time at which each month, counted from January 1970, starts."""
    return np.asarray(months, np.int64).astype("M8[M]").astype("M8[us]").astype(np.int64)


def month_of(wall: ArrayLike) -> Ints:
    """Return the month of each wall time, counted from January 1970."""
    return np.asarray(wall, np.int64).astype("M8[us]").astype("M8[M]").astype(np.int64)


def decimals_of(values: Axis | list[float]) -> int | None:
    """Return the fewest decimals that spell all the numbers, or None if nine do not."""
    spelt = (np.allclose(np.round(values, k), values, rtol=1e-14, atol=0) for k in range(10))
    return next((k for k, enough in enumerate(spelt) if enough), None)


def rounded(values: Axis, decimals: int | None) -> Axis:
    """Make 3 × 0.1 equal 0.3, so that an event at 0.3 is in the slot that starts there."""
    return values if decimals is None else np.round(values, decimals)


@dataclass(frozen=True)
class Period:
    """Cycle k runs from ``origin + k·length``, in microseconds, months or plain numbers."""

    length: float
    unit: str
    origin: float = 0

    @property
    def span(self) -> float:
        """The mean length of a cycle on the time axis."""
        return self.length * (MEAN_MONTH if self.unit == MONTHS else 1)

    def start(self, cycles: ArrayLike) -> Axis:
        """Return the wall time at which each cycle starts."""
        if self.length == np.inf:
            return np.where(np.asarray(cycles) > 0, np.inf, -np.inf)
        starts = self.origin + np.asarray(cycles, np.int64) * self.length
        if self.unit == NUMBERS:
            return rounded(starts, decimals_of([self.origin, self.length]))
        return month_start(starts) if self.unit == MONTHS else starts

    def index(self, wall: ArrayLike) -> Ints:
        """Return the cycle that holds each wall time."""
        wall = np.asarray(wall)
        if self.length == np.inf:
            return np.zeros(wall.shape, np.int64)
        if self.unit == NUMBERS and (abs(wall - self.origin) > _MOST_CYCLES * self.length).any():
            raise InputError(
                f"The time {abs(wall).max():g} is too far from the origin for a period of "
                f"{self.length:g}. Check its unit, or leave it out with {option('observed')}."
            )
        position = month_of(wall) if self.unit == MONTHS else wall
        cycles = ((position - self.origin) // self.length).astype(np.int64)
        if self.unit == NUMBERS:  # the division may round across a boundary
            return cycles + (wall >= self.start(cycles + 1)) - (wall < self.start(cycles))
        return cycles

    def cycles(self, low: float, high: float) -> Ints:
        """List the cycles that hold the wall times from `low` to `high`."""
        return np.arange(int(self.index(low)), int(self.index(high)) + 1)


ONE_DAY = Period(DAY, FIXED)
ONE_YEAR = Period(12, MONTHS)
FOREVER = Period(np.inf, NUMBERS)
