"""Fitted series of log factors, and how they may go on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints

YEAR = 365.2425
# In years: a trend goes on for about this long, and then levels off.
_TREND_LASTS = 2.0


def harmonics(days: Ints, count: int) -> Floats:
    """Return the cosine and sine of 1 to `count` turns a year, over (day, column)."""
    angles = 2 * np.pi / YEAR * np.outer(days, np.arange(1, count + 1))
    return np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(days), 2 * count)


def trend(days: Ints, first: int, last: int) -> Floats:
    """Return the years since `last`, which level off outside the fitted window."""
    inside = days.clip(first, last)
    beyond = (days - inside) / YEAR
    faded = -_TREND_LASTS * np.sign(beyond) * np.expm1(-np.abs(beyond) / _TREND_LASTS)
    return np.asarray((inside - last) / YEAR + faded)


@dataclass(frozen=True, eq=False, kw_only=True)
class Walks:
    """Series of level + swing + xᵀβ. Time goes in steps, and step 0 ends with the day `last`."""

    first: int
    last: int
    length: int  # of a step, in days
    steps: Ints  # those that were observed
    level: Floats  # over (series, step)
    swing: Floats
    coefficients: Floats  # over (series, column)
    covariance: Floats  # of the last level, the last swing and the coefficients
    path: Floats  # level + swing + trend, less its mean, over (series, step)
    path_variance: Floats
    turns: int  # the harmonics of the season, which are the first columns; the trend is next
    # A step to come adds the variance drift + unrest · calm^step to the level.
    drift: float
    unrest: float
    calm: float
    swing_variance: float
    memory: float  # the share of the swing that a step leaves
    scale: Floats  # multiplies those variances, in each series

    @property
    def ends(self) -> Ints:
        """The last day of each observed step."""
        return self.last + self.length * self.steps

    def columns(self, days: Ints) -> Floats:
        """Return x of the season and the trend, over (day, column)."""
        return np.column_stack([harmonics(days, self.turns), trend(days, self.first, self.last)])

    def step(self, days: Ints) -> Ints:
        """Return the step of each day."""
        return -((self.last - days) // self.length)

    def logs(self, days: Ints, columns: Floats) -> Floats:
        """Return the expected log factors over (series, day), given x over (day, column)."""
        step = self.step(days)
        place = np.interp(step, self.steps, np.arange(len(self.steps)))
        low, high, part = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
        away = np.abs(step - self.steps[near := np.round(place).astype(int)])
        level = self.level[:, low] * (1 - part) + self.level[:, high] * part
        return level + self.swing[:, near] * self.memory**away + self.coefficients @ columns.T

    def errors(self, days: Ints, columns: Floats) -> "Errors":
        """Say how the log factors may differ from `logs`. The fitted past counts as its end."""
        step = self.step(days)
        ahead = np.maximum(step - self.steps[-1], self.steps[0] - step).clip(0)
        # Steps that none of the days is in make one longer step with the next.
        ends = np.unique(ahead[ahead > 0])
        since, lengths = ahead[:, None] - ends, np.diff(ends, prepend=0)
        unrest = self.unrest * -np.diff(self.calm**ends, prepend=1) * self.calm / (1 - self.calm)
        level = np.sqrt(self.drift * lengths + unrest) * (since >= 0)
        fresh = np.sqrt(self.swing_variance * (1 - self.memory ** (2 * lengths)))
        swing = fresh * self.memory ** since.clip(0) * (since >= 0)
        known = np.column_stack([np.ones(len(days)), self.memory**ahead, columns])
        return Errors(known, np.hstack([level, swing]), self.covariance, self.scale)


@dataclass(frozen=True, eq=False)
class Errors:
    """In series s, the days' errors are known @ N(0, covariance[s]) + new @ N(0, scale[s] I)."""

    known: Floats
    new: Floats
    covariance: Floats
    scale: Floats

    @property
    def sources(self) -> int:
        """The number of normal numbers behind one series."""
        return self._both.shape[1]

    def loadings(self, weights: Floats, days: Ints) -> Floats:
        """Return how much of each source of error is in Σ weights · errors, over some days."""
        return weights @ self._both[days]

    def covariances(self, first: Floats, second: Floats, pooled: Floats | None = None) -> Floats:
        """Return those of two sums, from loadings over (any, series, source).

        With `pooled`, every sum is of the one series Σ pooled[s] · errors[s].
        """
        size, covariance, scale = self.known.shape[1], self.covariance, self.scale
        if pooled is not None:
            covariance, scale = np.tensordot(pooled**2, covariance, 1)[None], pooled**2 @ scale
        known = (first[..., :size].swapaxes(0, 1) @ covariance).swapaxes(0, 1) * second[..., :size]
        return known.sum(-1) + scale * np.sum(first[..., size:] * second[..., size:], -1)

    def variances(self) -> Floats:
        """Return the variance of each error, over (series, day)."""
        known = np.sum((self.known @ self.covariance) * self.known, -1)
        return known + np.outer(self.scale, np.sum(self.new**2, 1))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw the errors over (series, day)."""
        known = self._roots @ rng.standard_normal((*self.covariance.shape[:2], 1))
        new = rng.standard_normal((len(self.scale), self.new.shape[1]))
        return known[..., 0] @ self.known.T + np.sqrt(self.scale)[:, None] * new @ self.new.T

    @cached_property
    def _both(self) -> Floats:
        return np.hstack([self.known, self.new])

    @cached_property
    def _roots(self) -> Floats:
        return square_root(self.covariance)


def square_root(covariance: Floats) -> Floats:
    """Return the symmetric root, which does not depend on the signs of eigenvectors."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))[..., None, :] @ vectors.swapaxes(-1, -2)
