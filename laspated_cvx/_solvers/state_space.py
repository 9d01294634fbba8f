"""Series of counts whose log rates wander: their Gaussian approximation and its evidence.

In series s, log μ = log expected + level[s, step] + swing[s, step] + xᵀβ[s] + a shock for each row.
The level is a random walk, and the swing fades. Their Hessian has five diagonals and a border,
so the work grows in proportion to the length of the series.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats, Ints

_ENTRIES_AT_ONCE = 250_000
_MOST_STEPS, _SETTLED, _LONGEST_STEP = 30, 0.01, 1.5


class Chain(NamedTuple):
    """The prior ½ Σ size · u² + ½ Σ steps · (Δu)², along the last axis."""

    size: Floats
    steps: Floats

    @classmethod
    def walk(cls, variances: Floats) -> "Chain":
        """Return a random walk with these variances of its steps, about a mean of variance 1."""
        length = variances.shape[-1] + 1
        return cls(np.full((*variances.shape[:-1], length), 1 / length), 1 / variances)

    @classmethod
    def fading(cls, variance: Floats, memory: Floats) -> "Chain":
        """Return a stationary series in which successive values have the correlations `memory`."""
        before, after = np.r_[0, memory], np.r_[memory, 0]
        size = 1 / (1 + before) - after / (1 + after)
        return cls(size / variance, memory / (1 - memory**2) / variance)

    @property
    def bands(self) -> Floats:
        """The precision's diagonal, and the one below it."""
        bands = np.zeros((2, *self.size.shape))
        bands[0] = self.size
        bands[0, ..., 1:] += self.steps
        bands[0, ..., :-1] += self.steps
        bands[1, ..., :-1] = -self.steps
        return bands


class Prior(NamedTuple):
    """Chains over (series, step), and the variances of each coefficient and each row's shock."""

    level: Chain
    swing: Chain
    coefficients: Floats
    shocks: Floats


@dataclass(frozen=True, eq=False)
class Series:
    """Counts over (series, row), whose variance is `dispersion` times their mean."""

    counts: Floats
    expected: Floats
    step: Ints  # of each row: rising from 0, with none left out
    columns: Floats  # x, over (row, coefficient)
    dispersion: float

    def mode(self, prior: Prior, logs: Floats) -> "Posterior":
        """Take Newton's steps from some log factors, and return the approximation at the end."""
        for _ in range(_MOST_STEPS):
            found = Posterior(self, prior, logs)
            move = found.fitted - logs
            if np.abs(move).max() < _SETTLED:
                break
            logs = logs + move.clip(-_LONGEST_STEP, _LONGEST_STEP)
        return found

    def by_step(self, values: Floats) -> Floats:
        """Add up an array over (series, row, ...) within each step."""
        if self.step[-1] + 1 == len(self.step):
            return values
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.step, prepend=-1)), 1)


class Posterior:
    """The Gaussian law of the unknowns, with the likelihood expanded at some log factors."""

    def __init__(self, series: Series, prior: Prior, logs: Floats) -> None:
        self.series, self.prior, self.logs = series, prior, logs
        mean = series.expected * np.exp(logs)
        self._spread = series.dispersion + mean * prior.shocks
        self._weight = mean / self._spread
        self._working = logs + (series.counts - mean) / np.where(mean > 0, mean, np.inf)
        # The working values are one more column, so that one elimination serves both.
        columns = np.broadcast_to(series.columns, (len(mean), *series.columns.shape))
        columns = np.concatenate([columns, self._working[..., None]], -1)
        weighted, weight = columns * self._weight[..., None], series.by_step(self._weight)
        # The unknowns are in the order (series, step, level or swing).
        self._chains = np.stack([prior.level.bands, prior.swing.bands], -1)
        bands = np.zeros((3, *weight.shape, 2))
        bands[0], bands[2] = self._chains[0] + weight[..., None], self._chains[1]
        bands[1, ..., 0] = weight
        self._factor = _cholesky(bands.reshape(3, -1))
        self._border = self._half_solved(series.by_step(weighted).repeat(2, 1), "N")
        self._rest = weighted.swapaxes(1, 2) @ columns - self._border.swapaxes(1, 2) @ self._border
        self._precision = self._rest[:, :-1, :-1] + np.diag(1 / prior.coefficients)
        self.coefficients = np.linalg.solve(self._precision, self._rest[:, :-1, -1:])[..., 0]

    @property
    def evidence(self) -> float:
        """The log of the marginal likelihood, but for a constant of the expansion."""
        misfit = self._rest[:, -1, -1].sum() - np.sum(self._rest[:, :-1, -1] * self.coefficients)
        of_prior = _cholesky(np.moveaxis(self._chains, -1, 1).reshape(2, -1))
        volume = 2 * np.log(self._factor[0]).sum() - 2 * np.log(of_prior[0]).sum()
        volume += np.linalg.slogdet(self._precision * self.prior.coefficients)[1].sum()
        return -0.5 * float(misfit + volume + np.log(self._spread).sum())

    @property
    def whole_evidence(self) -> float:
        """The evidence with the constant of its expansion, so that two modes can be compared."""
        series, mean = self.series, self.series.expected * np.exp(self.logs)
        terms = series.counts * self.logs - mean + mean * (self._working - self.logs) ** 2 / 2
        return self.evidence + float(terms.sum()) / series.dispersion

    @cached_property
    def states(self) -> Floats:
        """The level and the swing, over (series, step, 2)."""
        left = self._pulls[..., -1] - (self._pulls[..., :-1] @ self.coefficients[..., None])[..., 0]
        return left.reshape(len(left), -1, 2)

    @cached_property
    def smooth(self) -> Floats:
        """The log factors without the shocks, over (series, row)."""
        return self.states.sum(-1)[:, self.series.step] + self.coefficients @ self.series.columns.T

    @property
    def fitted(self) -> Floats:
        """The log factors."""
        return self.smooth + self._weight * self.prior.shocks * (self._working - self.smooth)

    @property
    def surprises(self) -> Floats:
        """Each row's departure from the smooth part, in standard deviations."""
        return (self._working - self.smooth) * np.sqrt(self._weight)

    def last_covariance(self) -> Floats:
        """Return that of (the last level, the last swing, β), for each series."""
        size, length, width = self._pulls.shape
        units = np.zeros((size, length, 2))
        units[:, -2:] = np.eye(2)
        own = self._half_solved(units, "N")[:, -2:]
        lean = np.concatenate(
            [-self._pulls[:, -2:, :-1], np.tile(np.eye(width - 1), (size, 1, 1))], 1
        )
        covariance = lean @ np.linalg.solve(self._precision, lean.swapaxes(1, 2))
        covariance[:, :2, :2] += own.swapaxes(1, 2) @ own
        return covariance

    def variances(self, sums: "scipy.sparse.csr_array", *, centred: bool = False) -> Floats:
        """Return the variances of ``sums @ (states, β)`` over (series, sum), or less their mean."""
        size, length, _ = self._pulls.shape
        found, width = np.empty((size, sums.shape[0])), _ENTRIES_AT_ONCE // (size * length) + 1
        mean, covariance = sums.mean(0) if centred else 0, np.linalg.inv(self._precision)
        for first in range(0, found.shape[1], width):
            rows = sums[first : first + width].toarray() - mean
            own = self._half_solved(np.tile(rows[:, :length].T, (size, 1, 1)), "N")
            lean = rows[:, length:] - rows[:, :length] @ self._pulls[..., :-1]
            found[:, first : first + width] = np.sum(own**2, 1) + np.sum(
                lean @ covariance * lean, 2
            )
        return found

    @cached_property
    def _pulls(self) -> Floats:
        """The states that would fit each column."""
        return self._half_solved(self._border, "T")

    def _half_solved(self, right: Floats, transposed: str) -> Floats:
        flat = right.reshape(-1, right.shape[-1])
        solved = scipy.linalg.lapack.dtbtrs(self._factor, flat, "L", transposed)[0]
        return np.reshape(solved, right.shape)


def _cholesky(bands: Floats) -> Floats:
    return np.asarray(scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False))
