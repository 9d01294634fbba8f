"""The paper's bounds: the minimum of the latest cut, and of the maximum of all cuts."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import EPSILON, Bools, Floats
from laspated_cvx._solvers.bounds.enclosure import Enclosure
from laspated_cvx._solvers.bounds.tight import Evaluation, Structure

# Up to this many cells the paper's LP is solved outright.
_LARGEST_LP = 300
_MOST_CUTS = 100
_BISECTIONS = 30


@dataclass(frozen=True, eq=False)
class Cut:
    """``level + slopes @ z``, which lies under the objective on the feasible part of the box."""

    level: float
    slopes: Floats

    def mixed(self, other: "Cut", share: float) -> "Cut":
        """Return the convex combination with this share of the other cut."""
        level = (1 - share) * self.level + share * other.level
        return Cut(level, (1 - share) * self.slopes + share * other.slopes)


class CuttingPlanes:
    """The cuts of one solve, on a box that holds an optimum."""

    def __init__(self, structure: Structure, at: Evaluation, box: Enclosure, keep: bool) -> None:
        flat, n = structure.flat, structure.flat.size
        self._structure, self._keep = structure, keep
        low, high = box.low[:n], box.high[:n]
        if not len(flat.shift):
            low, high = structure.narrowed(box, structure.lagrangian(at, np.zeros(0)))
        self.low, self.high = low, high
        self._plain: list[Cut] = []
        self._combined: Cut | None = None

    @property
    def _unbounded(self) -> Bools:
        return np.isinf(self.low) | np.isinf(self.high)

    def narrow(self, box: Enclosure) -> None:
        """Keep to a box that holds every optimum. The cuts so far stay true on it."""
        n = len(self.low)
        self.low, self.high = np.maximum(self.low, box.low[:n]), np.minimum(self.high, box.high[:n])

    def add(self, at: Evaluation, multipliers: Floats) -> float:
        """Add the cut at a point, and return the bound."""
        flat = self._structure.flat
        at, multipliers = self._structure.released(at, multipliers, self._unbounded)
        plain = self._tangent(at)
        if not np.isfinite(plain.level):
            return -np.inf
        cut = self._priced(plain, multipliers)
        if self._keep and self._combined is not None:
            cut = self._best_mixture(self._combined, cut)
        if len(flat.cost) <= _LARGEST_LP and (self._keep or len(flat.shift)):
            self._plain = [*self._plain, plain] if self._keep else [plain]
            cut = max(cut, self._from_lp() or cut, key=self._minimum)
        bound = self._minimum(cut)
        self._combined = cut if np.isfinite(bound) else None
        return bound

    def _worst(self, errors: Floats) -> float:
        """Return the most that errors in the slopes can add up to on the box."""
        wrong = errors > 0
        return float(errors[wrong] @ np.maximum(np.abs(self.low), np.abs(self.high))[wrong])

    def _tangent(self, at: Evaluation) -> Cut:
        flat, n = self._structure.flat, self._structure.flat.size
        priced = self._structure.lagrangian(at, np.zeros(len(flat.shift)))
        pulls = flat.poisson_of(slice(n)).pull(at.z)
        slopes = priced.slopes - pulls
        error = priced.error + 4 * EPSILON * pulls + 256 * EPSILON * np.abs(slopes)
        # Absolute values are left to `_priced`, which puts their multipliers' lines under them.
        kinks, weights = flat.kinks
        level = at.value - float(np.sum(slopes * at.z) + np.sum(weights * abs(at.cells[n + kinks])))
        return Cut(
            level - priced.rounding - self._worst(error) - float(error @ np.abs(at.z)), slopes
        )

    def _priced(self, cut: Cut, multipliers: Floats) -> Cut:
        """Add the rows' excesses at these prices. They are never positive at a feasible point."""
        structure, flat, n = self._structure, self._structure.flat, self._structure.flat.size
        if not len(multipliers):
            return cut
        prices = structure.usable(multipliers)
        prices = np.where(flat.absolute_rows @ self._unbounded > 0, 0.0, prices)
        limits = np.where(prices > 0, flat.high[n:], np.where(prices < 0, flat.low[n:], 0.0))
        limits[flat.kinks[0]] = 0
        levels = prices * (flat.shift - limits)
        error = EPSILON * (np.bincount(flat.rows.indices, minlength=n) + 256)
        error = error * (flat.absolute_rows.T @ np.abs(prices))
        level = cut.level + levels.sum() - 64 * EPSILON * np.abs(levels).sum() - self._worst(error)
        return Cut(level, cut.slopes + flat.rows.T @ prices)

    def _corner(self, slopes: Floats) -> Floats:
        return np.where(slopes > 0, self.low, np.where(slopes < 0, self.high, 0.0))

    def _minimum(self, cut: Cut) -> float:
        level = cut.level - 256 * EPSILON * abs(cut.level)
        return float(level + np.sum(cut.slopes * self._corner(cut.slopes)))

    def _best_mixture(self, old: Cut, new: Cut) -> Cut:
        """Maximise the minimum, which is concave in the share, by bisection on its slope."""
        if not np.isfinite(self._minimum(new)):
            return old
        change, below, above = new.slopes - old.slopes, 0.0, 1.0
        for _ in range(_BISECTIONS):
            share = (below + above) / 2
            rising = new.level - old.level + change @ self._corner(old.slopes + share * change) > 0
            below, above = (share, above) if rising else (below, share)
        return max(old, new, old.mixed(new, (below + above) / 2), key=self._minimum)

    def _from_lp(self) -> Cut | None:
        """Solve the paper's LP. Only its duals are used, so its rounding cannot spoil the bound."""
        from scipy.optimize import linprog

        flat, n, cuts = self._structure.flat, self._structure.flat.size, self._plain
        slopes, levels = np.array([c.slopes for c in cuts]), np.array([c.level for c in cuts])
        highs, lows = flat.high[n:] < np.inf, flat.low[n:] > -np.inf
        rows = sparse.vstack([flat.rows[highs], -flat.rows[lows]]).toarray()
        limits = (flat.high[n:] - flat.shift)[highs], (flat.shift - flat.low[n:])[lows]
        result = linprog(
            np.append(np.zeros(n), 1.0),
            A_ub=np.block([[slopes, -np.ones((len(cuts), 1))], [rows, np.zeros((len(rows), 1))]]),
            b_ub=np.concatenate([levels.max() - levels, *limits]),
            bounds=[*zip(self.low, self.high, strict=True), (None, None)],
        )
        shares = np.maximum(-result.ineqlin.marginals[: len(cuts)], 0) if result.success else 0
        if len(cuts) >= _MOST_CUTS:
            useful = [
                cut for cut, share in zip(cuts, shares * np.ones(len(cuts)), strict=True) if share
            ]
            self._plain = useful[-_MOST_CUTS // 2 :]
        if not np.sum(shares) > 0:
            return None
        shares = shares / np.sum(shares)
        duals, prices = -result.ineqlin.marginals[len(cuts) :], np.zeros(len(flat.shift))
        prices[highs] += duals[: highs.sum()]
        prices[lows] -= duals[highs.sum() :]
        level = shares @ levels - EPSILON * len(cuts) * (shares @ np.abs(levels))
        return self._priced(Cut(float(level), shares @ slopes), prices)
