"""The tight bound: linearise the squares, price the rows, and minimise every cell exactly."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Bools, Floats
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.bounds.enclosure import Enclosure
from laspated_cvx._solvers.compile import kernel
from laspated_cvx._solvers.operator_form import Point
from laspated_cvx._solvers.sparse.components import Components


@dataclass(frozen=True, eq=False)
class Evaluation(Point):
    """The objective of a sparse form, at a point where its logs are finite."""

    cells: Floats
    residuals: Floats
    by_part: Floats

    @classmethod
    def at(cls, flat: SparseForm, parts: Components, z: Floats) -> "Evaluation":
        """Evaluate."""
        cells, residuals = flat.cells(z), flat.residuals(z)
        values, squares = flat.values(cells), flat.weights * residuals**2
        size = np.abs(values).sum() + 2 * np.abs(flat.cost * cells).sum() + squares.sum()
        size += sum(atom.size(cells[at]).sum() for atom, at in flat.smooth_others)
        value = float(values.sum() + squares.sum())
        return cls(z, value, float(size), cells, residuals, parts.sum(values, squares))


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The objective with its rows priced and its squares and other atoms replaced by tangents.

    Each cell then has a slope of its own. The variables' slopes are known to within ``error``,
    and the value at the point to within ``rounding``.
    """

    own_slopes: Floats
    own_error: Floats
    slopes: Floats
    error: Floats
    row_slopes: Floats
    rounding: float


@dataclass(frozen=True, eq=False)
class Structure:
    """What the bounds need to know of a sparse form, whatever the point."""

    flat: SparseForm
    parts: Components

    @cached_property
    def only_differences(self) -> bool:
        """Whether all squares are differences of two variables, and all logs are on variables."""
        squares = self.flat.squares
        return not (
            self.flat.count[self.flat.size :].any()
            or self.flat.smooth_others
            or self.flat.square_offset.any()
            or np.any(np.diff(squares.indptr) != 2)
            or np.any(squares.data[::2] != -squares.data[1::2])
        )

    @cached_property
    def _roundings(self) -> list[Floats]:
        """The relative rounding of the sums down each column, along each row and in each square."""
        flat = self.flat
        columns = sum(
            np.bincount(m.indices, minlength=flat.size) for m in (flat.rows, flat.squares)
        )
        lengths = columns, np.diff(flat.rows.indptr), np.diff(flat.squares.indptr)
        return [EPSILON * (np.asarray(length) + 4.0) for length in lengths]

    def lagrangian(self, at: Evaluation, multipliers: Floats) -> Lagrangian:
        """Price the rows. Any multipliers give a true bound."""
        flat, n = self.flat, self.flat.size
        by_column, by_row, by_square = self._roundings
        pulls, costs = flat.poisson_of(slice(n, None)).pull(at.cells[n:]), flat.cost[n:]
        if flat.smooth_others:
            costs = costs + flat.other_slopes(at.cells)[n:]
        row_slopes = pulls - multipliers
        own = flat.cost[:n] + flat.rows.T @ (costs - row_slopes)
        row_sizes = np.abs(costs) + np.abs(row_slopes)
        if flat.smooth_others:
            # Their slopes are differences, which may have cancelled.
            row_sizes += flat.of_smooth(lambda atom, own: atom.size(at.cells[own]))[n:]
        own_error = by_column * (np.abs(flat.cost[:n]) + flat.absolute_rows.T @ row_sizes)
        forces = 2 * flat.weights * np.abs(at.residuals)
        error = own_error + by_column * (flat.absolute_squares.T @ forces)
        spans = flat.absolute_squares @ np.abs(at.z) + np.abs(flat.square_offset)
        rounding = 32 * EPSILON * at.size + np.sum(by_square * forces * spans)
        rounding += np.sum(by_row * (row_sizes + pulls) * flat.magnitudes(at.z)[n:])
        slopes = own + flat.square_gradient(at.residuals)
        return Lagrangian(own, own_error, slopes, error, row_slopes, float(rounding))

    def narrowed(self, box: Enclosure, priced: Lagrangian) -> tuple[Floats, Floats]:
        """Narrow the variables' box by the maximum principle, where that applies.

        Clipping a point to the range of the cells' own best values worsens no cell and no
        difference, so that range holds a minimiser of the Lagrangian.
        """
        flat, n = self.flat, self.flat.size
        low, high, count = box.low[:n], box.high[:n], flat.count[:n]
        if not self.only_differences:
            return low, high
        indifferent = (priced.own_slopes == 0) & (priced.own_error == 0) & (count == 0)
        tops = Poisson(priced.own_slopes - priced.own_error, count, low, high).minimiser()
        bottoms = Poisson(priced.own_slopes + priced.own_error, count, low, high).minimiser()
        top = self.parts.max(np.where(indifferent, low, tops))
        bottom = -self.parts.max(-np.where(indifferent, high, bottoms))
        top = np.where(top > -np.inf, top, np.minimum(bottom, 0))
        part = self.parts.of_variable
        return np.maximum(low, np.minimum(bottom, top)[part]), np.minimum(high, top[part])

    def usable(self, multipliers: Floats, logs: bool = False) -> Floats:
        """Drop the multipliers of limits that do not exist. Keep a kink's within its weight.

        With ``logs``, the rows that have one keep theirs: it only tilts the log's tangent.
        """
        flat, n = self.flat, self.flat.size
        absent = np.where(multipliers > 0, flat.high[n:] == np.inf, flat.low[n:] == -np.inf)
        kinks, weights = flat.kinks
        absent[kinks] = False
        if logs:
            absent &= flat.count[n:] == 0
        usable = np.where(absent | ~np.isfinite(multipliers), 0.0, multipliers)
        usable[kinks] = np.clip(usable[kinks], -weights, weights)
        return usable

    def released(
        self, at: Evaluation, multipliers: Floats, unbounded: Bools
    ) -> tuple[Evaluation, Floats]:
        """Drop the squares and prices that touch unbounded variables: a bound stays true.

        Such a variable, a cell that was never observed for one, must have no slope at all.
        """
        flat = self.flat
        dropped = np.where(flat.absolute_squares @ unbounded > 0, at.residuals, 0.0)
        lost = np.bincount(self.parts.of_square, flat.weights * dropped**2, self.parts.count)
        rest = replace(
            at,
            residuals=at.residuals - dropped,
            value=at.value - float(lost.sum()),
            by_part=at.by_part - lost,
        )
        return rest, np.where(flat.absolute_rows @ unbounded > 0, 0.0, multipliers)

    def tight(self, at: Evaluation, multipliers: Floats, box: Enclosure) -> float:
        """Return the bound. A part whose bound is infinite falls back on its least value."""
        multipliers, n = self.usable(multipliers, logs=True), self.flat.size
        gaps, rounding = self._gaps(at, multipliers, box)
        if (unbounded := np.isinf(box.low[:n]) | np.isinf(box.high[:n])).any():
            rest, multipliers = self.released(at, multipliers, unbounded)
            others, more = self._gaps(rest, multipliers, box)
            gaps, rounding = np.fmin(gaps, others + (at.by_part - rest.by_part)), rounding + more
        gaps = np.fmin(gaps, at.by_part - box.least)
        rounding += EPSILON * len(at.cells) * float(np.abs(gaps).sum())
        return at.value - float(gaps.sum()) - rounding

    def _gaps(self, at: Evaluation, multipliers: Floats, box: Enclosure) -> tuple[Floats, float]:
        count, n = self.flat.count, self.flat.size
        priced = self.lagrangian(at, multipliers)
        own = gains(at.z, priced.slopes, priced.error, count[:n], *self.narrowed(box, priced))
        exact = np.zeros(len(multipliers))
        rows = gains(at.cells[n:], priced.row_slopes, exact, count[n:], box.low[n:], box.high[n:])
        # w |u| - y u is least at u = 0.
        kinks, weights = self.flat.kinks
        values = at.cells[n + kinks]
        rows[kinks] = weights * np.abs(values) - multipliers[kinks] * values
        of_unknowns = np.fmin(self.parts.sum(own), self._shared_gains(at.z, priced, box, own))
        return of_unknowns + self.parts.sum(np.append(np.zeros(n), rows)), priced.rounding

    def _shared_gains(self, z: Floats, priced: Lagrangian, box: Enclosure, own: Floats) -> Floats:
        """Add up the unknowns' gains, given that they share their reach: the steepest takes all."""
        flat, n = self.flat, self.flat.size
        if not (sharing := (box.reach < np.inf) & (flat.count[:n] == 0)).any():
            return np.full(self.parts.count, np.inf)
        below, above = sharing & (flat.low[:n] == -np.inf), sharing & (flat.high[:n] == np.inf)
        low = np.where(below, np.minimum(-np.abs(z), box.high[:n]), box.low[:n])
        high = np.where(above, np.maximum(np.abs(z), box.low[:n]), box.high[:n])
        near = gains(z, priced.slopes, priced.error, flat.count[:n], low, high)
        outwards = (priced.error + priced.slopes) * below, (priced.error - priced.slopes) * above
        far = np.maximum(np.maximum(*outwards), 0) * np.where(sharing, box.reach, 0.0)
        return self.parts.sum(np.where(sharing, near, own)) + (1 + 1e-9) * self.parts.max(far)


@kernel
def gains(
    point: Floats, slopes: Floats, error: Floats, count: Floats, low: Floats, high: Floats
) -> Floats:
    """Return how far slope * c - count * log c can fall from the point, within its interval."""
    falls = np.empty(len(point))
    for k, x in enumerate(point):
        falls[k] = -np.inf
        # The fall is convex in the slope, so the ends of its range are the worst cases.
        for side in range(2 if error[k] > 0 else 1):
            slope = slopes[k] + (error[k] if side else -error[k])
            if count[k] > 0:
                best = count[k] / slope if slope > 0 else np.inf
            else:
                best = x if slope == 0 else -slope * np.inf
            best = min(max(best, low[k]), high[k])
            gain = slope * (x - best) if abs(best) < np.inf else np.inf
            if count[k] > 0 and gain < np.inf:
                t = (best - x) / x
                # Padé's fraction lies above log(1 + t), and does not cancel when t is small.
                logs = count[k] * (t * (6 + t) / (6 + 4 * t) if abs(t) < 0.01 else np.log(best / x))
                gain += logs + 512 * EPSILON * abs(logs)
            falls[k] = max(falls[k], gain) if gain == gain else np.inf
    return falls
