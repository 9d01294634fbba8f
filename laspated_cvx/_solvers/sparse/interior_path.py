"""Primal-dual Newton steps through the interior, for any sparse form.

Each finite limit of a cell is a pair with slack × dual → 0. Each log term is a pair too, with
cell × dual → count, which is what makes a line search needless.
"""

from collections.abc import Iterator

import numpy as np
import qdldl
from scipy import sparse

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.sparse.components import Components

_MOST_STEPS = 120
_TO_BOUNDARY = 0.995
_FINISHED = 1e-19
_FIXED = 1e40
_REFINEMENTS = 3
_SHIFT = 1e-8
_MOST_HALVINGS = 60


class _System:
    """[D + Q, Rᵀ; R, -1/D], whose pattern is ordered once and factorised at every step."""

    def __init__(self, hessian: sparse.sparray, rows: sparse.sparray) -> None:
        self._size = hessian.shape[0]
        self._fixed = sparse.block_array([[hessian, rows.T], [rows, None]], format="csr")
        self._upper = (sparse.triu(self._fixed, 1) + sparse.eye_array(sum(rows.shape))).tocsc()
        self._upper.sort_indices()
        self._factor: qdldl.Solver | None = None

    def factorise(self, curvature: Floats) -> None:
        size = self._size
        self._diagonal = np.concatenate([curvature[:size], -1 / curvature[size:]])
        whole = self._fixed.diagonal() + self._diagonal
        # The shifts make every order of pivots safe; refinement takes them out again.
        whole[:size] += 1e-14 * whole[:size] + _SHIFT
        whole[size:] -= _SHIFT
        self._upper.data[self._upper.indptr[1:] - 1] = whole
        if self._factor is None:
            self._factor = qdldl.Solver(self._upper, upper=True)
        else:
            self._factor.update(self._upper, upper=True)

    def solve(self, right: Floats) -> Floats:
        assert self._factor is not None
        solution = self._factor.solve(right)
        for _ in range(_REFINEMENTS):
            solution += self._factor.solve(
                right - self._fixed @ solution - self._diagonal * solution
            )
        return solution


class _Path:
    """The iterate, in units in which cells and the objective per cell are near 1."""

    def __init__(self, flat: SparseForm, parts: Components, sizes: Floats, start: Floats) -> None:
        n = flat.size
        self.parts, self.sizes, self.n = parts, sizes, n
        cells_in_part = np.bincount(parts.of_cell)
        self.unscaled_form, at = flat, flat.cells(start)
        others = flat.of_smooth(lambda atom, own: atom.size(at[own]))
        unit = parts.sum(np.abs(flat.cost) * sizes + flat.count + others) / cells_in_part
        self.unit = np.where(unit > 0, unit, 1.0)[parts.of_cell]
        columns = sparse.diags_array(sizes[:n])
        self.flat = flat = SparseForm(
            flat.cost * sizes / self.unit,
            flat.count / self.unit,
            flat.low / sizes,
            flat.high / sizes,
            sparse.diags_array(1 / sizes[n:]) @ flat.rows @ columns,
            flat.shift / sizes[n:],
            flat.squares @ columns,
            flat.square_offset,
            flat.weights / np.where(unit > 0, unit, 1.0)[parts.of_square],
        )
        hessian = flat.squares.T @ sparse.diags_array(2 * flat.weights) @ flat.squares
        self.system = _System(hessian, flat.rows)

        self.fixed = flat.high - flat.low <= 1e-14 * np.abs(
            np.where(flat.low > -np.inf, flat.low, 0)
        )
        inset = np.minimum(0.3, 0.25 * (flat.high - flat.low))
        inside = flat.low + inset, flat.high - inset
        self.cells = np.clip(
            flat.cells(np.clip(start / sizes[:n], *(s[:n] for s in inside))), *inside
        )
        kinds = np.isfinite(flat.low), np.isfinite(flat.high), flat.count > 0
        lows, highs, logs = (np.flatnonzero(kind & ~self.fixed) for kind in kinds)
        kinks, weights = self.unscaled_form.kinks
        self.kinks = kinks = kinks + n
        self.weights = weights * sizes[kinks] / self.unit[kinks]
        lists = kinks, kinks, lows, highs, logs
        self.cell = np.concatenate(lists)
        self.sign = np.repeat([1.0, -1.0, 1.0, -1.0, 1.0], [len(each) for each in lists])
        self.limits = np.arange(len(self.cell)) < len(self.cell) - len(logs)
        self.counts = np.where(self.limits, 0.0, flat.count[self.cell])
        self.part = parts.of_cell[self.cell]
        pull = np.abs(flat.square_gradient(flat.residuals(self.cells[:n])))
        height = np.abs(self.cells[kinks])
        kinked = np.bincount(parts.of_cell[kinks], self.weights * height, parts.count)
        barrier = 1 + (parts.sum(pull) + kinked) / cells_in_part
        width = barrier[parts.of_cell[kinks]] / self.weights
        roof = width + np.hypot(width, height)
        anchors = [-roof, roof, flat.low[lows], flat.high[highs], np.zeros(len(logs))]
        self.slack = self.sign * (self.cells[self.cell] - np.concatenate(anchors))
        self.dual = np.where(self.limits, barrier[self.part], self.counts) / self.slack
        self.prices = np.zeros(len(flat.shift))
        # A cell that nothing else holds would be pushed away by its one limit for ever.
        self.restraint = (kinds[0] * 1.0 - kinds[1]) * (flat.cost == 0)

    def _others(self) -> tuple[Floats, Floats]:
        """Return the other atoms' slopes and curvatures."""
        flat, at = self.unscaled_form, self.cells * self.sizes
        curvature = flat.of_smooth(lambda atom, own: atom.curvature(at[own]))
        return flat.other_slopes(at) * self.sizes / self.unit, curvature * self.sizes**2 / self.unit

    def _damped(self, length: Floats, moves: Floats, curvature: Floats) -> Floats:
        """Halve the steps along which the other atoms bend much more than Newton's model does."""
        flat, at, bends = (
            self.unscaled_form,
            self.cells * self.sizes,
            self.flat.squares @ moves[: self.n],
        )
        foreseen = np.where(self.fixed, 0.0, curvature) * moves**2
        foreseen = self.parts.sum(foreseen, 2 * self.flat.weights * bends**2)
        for _ in range(_MOST_HALVINGS):
            step = length[self.parts.of_cell] * moves * self.sizes
            excess = flat.of_smooth(lambda atom, own: atom.change(at[own], step[own]))  # noqa: B023
            excess = (excess - flat.other_slopes(at) * step) / self.unit
            too_long = ~(self.parts.sum(excess) <= 0.8 * length * foreseen + 1e-11) & (length > 0)
            if not too_long.any():
                break
            length = np.where(too_long, length / 2, length)
        return length

    def _by_cell(self, values: Floats) -> Floats:
        return np.bincount(self.cell, values, len(self.cells)).astype(float)

    def _mean_of_limits(self, products: Floats) -> Floats:
        pairs = np.bincount(self.part, self.limits, self.parts.count)
        return np.bincount(self.part, products * self.limits, len(pairs)) / np.maximum(pairs, 1)

    def _direction(self, targets: Floats, barrier: Floats, curvature: Floats) -> tuple[Floats, ...]:
        flat, n, z = self.flat, self.n, self.cells[: self.n]
        slopes = flat.cost - self._by_cell(self.sign * targets / self.slack)
        k = len(self.kinks)
        g1, g2 = (targets / self.slack)[: 2 * k].reshape(2, k)
        d1, d2 = (self.dual / self.slack)[: 2 * k].reshape(2, k)
        slopes[self.kinks] = (2 * (g2 * d1 - g1 * d2) + (d2 - d1) * self.weights) / (d1 + d2)
        slopes += self.other_slopes + self.restraint * barrier[self.parts.of_cell]
        by_variable = (
            slopes[:n] + flat.square_gradient(flat.residuals(z)) + flat.rows.T @ self.prices
        )
        by_row = slopes[n:] - self.prices
        apart = flat.cells(z)[n:] - self.cells[n:]
        solution = self.system.solve(-np.concatenate([by_variable, apart + by_row / curvature[n:]]))
        # Each way to a row's move is accurate where the other one cancels.
        row_moves = np.where(
            curvature[n:] > 1,
            (solution[n:] - by_row) / curvature[n:],
            flat.rows @ solution[:n] + apart,
        )
        moves = np.where(self.fixed, 0.0, np.concatenate([solution[:n], row_moves]))
        slack = self.sign * moves[self.cell]
        rise, u = g1 + g2 - self.weights, moves[self.kinks]
        slack[: 2 * k] = (np.array([rise + 2 * d2 * u, rise - 2 * d1 * u]) / (d1 + d2)).ravel()
        dual = (targets - self.dual * slack) / self.slack - self.dual
        return moves, solution[n:], slack, dual

    def _longest(self, slack: Floats, dual: Floats) -> Floats:
        shrinking = np.zeros(self.parts.count)
        np.maximum.at(shrinking, self.part, np.maximum(-slack / self.slack, -dual / self.dual))
        return 1 / np.maximum(shrinking / _TO_BOUNDARY, 1.0)

    def advance(self) -> bool:
        """Take one predictor-corrector step in every part. Return whether any part moved."""
        barrier = self._mean_of_limits(self.slack * self.dual)
        self.other_slopes, bends = self._others()
        curvature = np.maximum(self._by_cell(self.dual / self.slack) + bends, 1e-30)
        d1, d2 = (self.dual / self.slack)[: 2 * len(self.kinks)].reshape(2, -1)
        curvature[self.kinks] = np.maximum(4 * d1 * d2 / (d1 + d2), 1e-30)
        curvature[self.fixed] = _FIXED
        self.system.factorise(curvature)
        _, _, slack, dual = self._direction(self.counts, 0 * barrier, curvature)
        length = self._longest(slack, dual)[self.part]
        reached = self._mean_of_limits((self.slack + length * slack) * (self.dual + length * dual))
        wanted = barrier * np.clip(reached / np.maximum(barrier, 1e-300), 0.03, 1) ** 3
        targets = np.where(self.limits, wanted[self.part], self.counts) - length**2 * slack * dual
        targets = np.where(self.limits, targets, np.maximum(targets, 0.5 * self.counts))
        moves, prices, slack, dual = self._direction(targets, wanted, curvature)
        length = self._longest(slack, dual)
        broken = self.parts.sum(~np.isfinite(moves)) > 0
        length[broken | ((barrier < _FINISHED) & (barrier > 0)) | np.isnan(length)] = 0
        if self.unscaled_form.smooth_others:
            length = self._damped(length, moves, curvature)
        of_cell = self.parts.of_cell
        for state, move, part in (
            (self.cells, moves, of_cell),
            (self.prices, prices, of_cell[self.n :]),
            (self.slack, slack, self.part),
            (self.dual, dual, self.part),
        ):
            state += np.where(length[part] > 0, length[part] * move, 0.0)
        return bool(length.any())

    def unscaled(self) -> tuple[Floats, Floats]:
        """Return the variables and the rows' multipliers."""
        n = self.n
        slopes = self.flat.poisson.slope(self.cells) + self._others()[0]
        multipliers = (self.prices - slopes[n:]) * self.unit[n:] / self.sizes[n:]
        for _, cells in self.unscaled_form.smooth_others:
            multipliers[cells - n] = 0
        return self.cells[:n] * self.sizes[:n], multipliers


def interior_steps(
    flat: SparseForm, parts: Components, sizes: Floats, start: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each iterate with its multipliers. Iterates lie in the box, and approach the rows."""
    path = _Path(flat, parts, sizes, start)
    for _ in range(_MOST_STEPS):
        try:
            with np.errstate(all="ignore"):
                moved = path.advance()
                point, multipliers = path.unscaled()
        except RuntimeError:  # qdldl met a zero pivot
            return
        if not moved:
            return

        yield np.clip(point, flat.low[: flat.size], flat.high[: flat.size]), multipliers
