"""Primal-dual Newton steps through the interior, for any sparse form.

The rows' cells are eliminated, so that a step solves normal equations in the unknowns alone. An
absolute value w |u| is w (p + q) / 2 with u = (p - q) / 2, for two more cells that stay positive.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.compile import kernel
from laspated_cvx._solvers.sparse.components import Components
from laspated_cvx._solvers.sparse.pairs import Pairs, aim, follow, linearise, step
from laspated_cvx._solvers.sparse.row_groups import (
    NormalSystem,
    RowGroups,
    add_adjoint,
    add_product,
)

_MOST_STEPS = 120
_TO_BOUNDARY = 0.995
_FINISHED = 1e-19
_FIXED, _FLAT = 1e40, 1e-30
_REFINEMENTS = 3
# A row's weight is at most this many times its price, or it would drown all others.
_STIFFNESS, _QUICK_STIFFNESS = 1e8, 1e11
# Aiming this far inside keeps inequalities true however their sums are rounded.
_MARGIN = 1e-13
_MOST_HALVINGS = 60


class _Rows(NamedTuple):
    """The rows' parts of a Newton step. A row's cell lies ``apart`` under the row's value."""

    least_cap: Floats  # on its weight, for it to prevail over heavy squares
    apart: Floats
    prices: Floats
    slopes: Floats
    curvature: Floats
    share: Floats  # of a row's move that its cell follows
    give: Floats
    moves: Floats


@kernel
def _weigh(rows: _Rows, stiffness: float, weights: Floats) -> None:
    """Find each row's weight in the normal equations: its curvature, up to a cap."""
    for k in range(len(weights)):
        cap = stiffness * max(1.0, abs(rows.prices[k]), abs(rows.slopes[k])) + rows.least_cap[k]
        rows.give[k] = inverse = 1 / (cap + rows.curvature[k])
        rows.share[k], weights[k] = cap * inverse, cap * inverse * rows.curvature[k]


@kernel
def _settle(rows: _Rows, apart: Floats, prices: Floats, forces: Floats) -> None:
    """Find the cells' moves and the rows' new prices, if the unknowns stay where they are."""
    for k in range(len(forces)):
        move = rows.share[k] * apart[k] - rows.give[k] * (rows.slopes[k] - prices[k])
        rows.moves[k], forces[k] = move, rows.slopes[k] + rows.curvature[k] * move


@kernel
def _step_cells(
    runs: tuple[Ints, Ints], primal: Floats, dual: Floats, space: Floats, cells: Floats
) -> None:
    """Move the cells and their prices. ``runs`` are the starts and the parts of runs of cells."""
    slopes, curvature, moves, prices = space[0], space[1], space[2], space[3]
    for run, part in enumerate(runs[1]):
        forward, backward = primal[part], dual[part]
        if forward > 0:
            for k in range(runs[0][run], runs[0][run + 1]):
                cells[k] += forward * moves[k]
                prices[k] += backward * (slopes[k] + curvature[k] * moves[k] - prices[k])


class InteriorPath:
    """The iterate, in units in which cells and the objective per cell are near 1.

    Its cells are the unknowns, the rows in the order of their groups, and every p and q.
    A ``quick`` path aims inside the rows' limits, and refines steps only if rows are long.

    Attributes
    ----------
    goal
        The least gap to aim at. Steps that arrive there are whole, and leave exact multipliers.
    gap, shortest
        The gap that the last step has left, if it was whole, and its least length in any part.
    worth
        The size of the objective's terms, at the cells' likely sizes.
    """

    def __init__(
        self, flat: SparseForm, parts: Components, sizes: Floats, start: Floats, quick: bool = False
    ) -> None:
        n, m = self.n, self.m = flat.size, len(flat.cost)
        self.flat, self.parts, self.gap, self.shortest, self.goal = flat, parts, np.inf, 0.0, 0.0
        worth, cells_in_part = np.abs(flat.cost) * sizes + flat.count, np.bincount(parts.of_cell)
        if flat.smooth_others:
            at = flat.cells(start)
            worth += flat.of_smooth(lambda atom, own: atom.size(at[own]))
        unit = parts.sum(worth) / cells_in_part
        self.worth = float(worth.sum())
        self.unit = np.where(unit > 0, unit, 1.0)
        spans = flat.magnitudes(sizes[:n])
        sizes = np.where(spans > 0, spans, sizes)
        self.groups = RowGroups.of(flat.rows, 1 / sizes[n:], sizes[:n])
        self.order = order = np.append(np.arange(n), n + self.groups.order)
        self.place = np.empty(m, np.intp)
        self.place[order] = np.arange(m)
        self.kinks = kinks = self.place[n + flat.kinks[0]]
        self.others = [(atom, self.place[at]) for atom, at in flat.smooth_others]
        self.sizes = sizes = sizes[order]
        self.part = part = parts.of_cell[order]
        self.per_unit = per_unit = (1 / self.unit)[part]
        self.shift = flat.shift[self.groups.order] / sizes[n:]

        entries = flat.squares.data * sizes[flat.squares.indices]
        self.squares = sparse.csr_array(
            (entries, flat.squares.indices, flat.squares.indptr), flat.squares.shape
        )
        self.bends = 2 * flat.weights / self.unit[parts.of_square]
        self.pulls = (self.squares.T * self.bends).tocsr()
        hessian = self.pulls @ self.squares
        self.system = NormalSystem(hessian, self.groups)
        self.refinements = 0 if quick and not len(self.system.long_rows) else _REFINEMENTS

        low, high = flat.low[order] / sizes, flat.high[order] / sizes
        room = high - low
        fixed = room <= 1e-14 * np.abs(np.where(low > -np.inf, low, 0))
        self.fixed = np.flatnonzero(fixed)
        if quick:
            margin = _MARGIN * (room[n:] > 8 * _MARGIN)
            low[n:] += margin * ((flat.count[order[n:]] == 0) | (low[n:] > 0))
            high[n:] -= margin
        inset = np.minimum(0.3, 0.25 * room)
        cells = np.append(np.zeros(n), self.shift)
        cells[:n] = np.clip(start / sizes[:n], (low + inset)[:n], (high - inset)[:n])
        add_product(self.groups, cells[:n], cells[n:], None)
        np.clip(cells, low + inset, high - inset, out=cells)

        weights, values = flat.kinks[1] * sizes[kinks] * per_unit[kinks], cells[kinks]
        pull = parts.sum(np.abs(self._square_gradient(cells[:n])))
        pull += np.bincount(part[kinks], weights * np.abs(values), parts.count)
        barrier = 1 + pull / cells_in_part
        width = barrier[part[kinks]] / weights
        # Newton's steps cannot see a kink from far away, so its cell starts near it.
        cells[kinks] = values = np.clip(values, -width, width)
        roof = width + np.hypot(width, values)

        def extended(array: Floats, of_p: Floats | float, of_q: Floats | float) -> Floats:
            return np.concatenate([array, *(np.broadcast_to(a, kinks.shape) for a in (of_p, of_q))])

        self.cells = extended(cells, roof + values, roof - values)
        self.cost = extended(flat.cost[order] * sizes * per_unit, weights / 2, weights / 2)
        self.count = extended(flat.count[order] * per_unit, 0, 0)
        terms = self.cost, self.count, extended(low, 0, 0), extended(high, np.inf, np.inf)
        moving = np.append(~fixed, np.ones(2 * len(kinks), bool))
        owners = np.concatenate([part, part[kinks], part[kinks]])
        self.pairs = Pairs.of(self.cells, terms, moving, owners, barrier)
        self.limits = self.pairs.limits_in_parts(parts.count)

        starts = np.append(0, np.flatnonzero(owners[1:] != owners[:-1]) + 1)
        self.runs = np.append(starts, len(owners)).astype(np.uint64), owners[starts]
        self.space = space = np.zeros((9, len(self.cells)))
        self.slopes, self.curvature, self.moves = space[:3]
        slopes, curvature, moves, prices, least_cap, apart, share, give, self.work = space[:, n:m]
        self.stiffness = _STIFFNESS if self.refinements else _QUICK_STIFFNESS
        if 100 * hessian.data.max(initial=0) > 0.01 * _STIFFNESS:
            heavy = flat.absolute_rows @ (sizes[:n] * hessian.diagonal())
            least_cap[:] = 100 * heavy[self.groups.order] / sizes[n:]
        self.rows = _Rows(least_cap, apart, prices, slopes, curvature, share, give, moves)

    def take_care(self) -> None:
        """Refine every step from now on, and aim for no gap at all."""
        self.refinements, self.stiffness, self.goal = _REFINEMENTS, _STIFFNESS, 0.0

    def _square_gradient(self, z: Floats) -> Floats:
        if not len(self.bends):
            return np.zeros(self.n)
        return self.pulls @ (self.squares @ z + self.flat.square_offset)

    def _own_slopes(self) -> Floats:
        """Return the slopes of the costs and of the smooth atoms."""
        slopes = self.cost.copy() if self.others else self.cost
        for atom, at in self.others:
            scale = self.sizes[at] * self.per_unit[at]
            slopes[at] = atom.slope(self.cells[at] * self.sizes[at]) * scale
        return slopes

    def _damped(self, length: Floats) -> Floats:
        """Halve the steps along which logs and atoms bend much more than Newton's model does."""
        count, moves = self.parts.count, self.moves[: self.m]
        foreseen = np.bincount(self.part, self.curvature[: self.m] * moves**2, count)
        bends = self.bends * (self.squares @ moves[: self.n]) ** 2
        foreseen += np.bincount(self.parts.of_square, bends, count)
        logs = np.flatnonzero(self.count)
        for _ in range(_MOST_HALVINGS):
            shares = length[self.part[logs]] * moves[logs] / self.cells[logs]
            bent = self.count[logs] * (shares - np.log1p(shares))
            excess = np.bincount(self.part[logs], bent, count) * self.unit
            for atom, at in self.others:
                part, u = self.part[at], self.cells[at] * self.sizes[at]
                move = length[part] * moves[at] * self.sizes[at]
                excess += np.bincount(part, atom.change(u, move) - atom.slope(u) * move, count)
            too_long = ~(excess / self.unit <= 0.8 * length * foreseen + 1e-11) & (length > 0)
            if not too_long.any():
                break
            length = np.where(too_long, length / 2, length)
        return length

    def _factorise(self) -> None:
        """Factorise, once the pairs have added their curvatures."""
        n, m, curvature, rows = self.n, self.m, self.curvature, self.rows
        for atom, at in self.others:
            bends = atom.curvature(self.cells[at] * self.sizes[at]) * self.sizes[at] ** 2
            curvature[at] += bends * self.per_unit[at]
        of_p, of_q = curvature[m:].reshape(2, -1)
        curvature[self.kinks] += 4 * of_p * of_q / (of_p + of_q)
        curvature[self.fixed] = _FIXED
        _weigh(rows, self.stiffness, self.work)
        self.system.factorise(curvature[:n], self.work)
        np.subtract(self.shift, self.cells[n:m], out=rows.apart)
        add_product(self.groups, self.cells[:n], rows.apart, None)

    def _direction(self, gradient: Floats) -> Floats:
        """Find the moves for the present slopes, and return what `follow` does."""
        n, m, rows, work = self.n, self.m, self.rows, self.work
        slope_p, slope_q = self.slopes[m:].reshape(2, -1)
        bend_p, bend_q = self.curvature[m:].reshape(2, -1)
        both = bend_p + bend_q
        self.slopes[self.kinks] = 2 * (slope_p * bend_q - slope_q * bend_p) / both
        apart, prices, move = rows.apart, rows.prices, np.zeros(n)
        forces = gradient + self.slopes[:n]
        # Each further round takes out more of the rows' caps and of the system's shifts.
        for left in range(self.refinements, -1, -1):
            _settle(rows, apart, prices, work)
            add_adjoint(self.groups, work, forces)
            move += (more := self.system.solve(-forces))
            if left == self.refinements:
                self.decrement = forces * more
            add_product(self.groups, more, rows.moves, rows.share)
            if left:
                add_product(self.groups, more, apart := apart.copy(), None)
                prices = rows.slopes + rows.curvature * rows.moves
                forces = gradient + self.slopes[:n] + self.curvature[:n] * move
                forces += self.pulls @ (self.squares @ move)
        self.moves[:n] = move
        rise, twice = -(slope_p + slope_q), 2 * self.moves[self.kinks]
        self.moves[m:] = np.append((rise + bend_q * twice) / both, (rise - bend_p * twice) / both)
        return follow(self.pairs, self.moves, self.parts.count)

    def _lengths(self, found: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the longest primal and dual steps, and the limits' total product after them."""
        primal, dual = 1 / np.maximum(found[:2] / _TO_BOUNDARY, 1.0)
        if self.others:  # Newton's model of them may be poor, and only the duals hold a step back
            primal = dual = np.minimum(primal, dual)
        return primal, dual, found[2] + primal * found[3] + dual * (found[4] + primal * found[5])

    @np.errstate(all="ignore")
    def advance(self) -> bool:
        """Take one predictor-corrector step in every part. Return whether any part moved."""
        n, m, own = self.n, self.m, self._own_slopes()
        self.slopes[:], self.curvature[:] = own, _FLAT
        linearise(self.pairs, self.slopes, self.curvature)
        try:
            self._factorise()
        except RuntimeError:  # qdldl met a zero pivot
            return False
        found = self._direction(gradient := self._square_gradient(self.cells[:n]))
        primal, dual, reached = self._lengths(found)
        barrier = found[2] / np.maximum(self.limits, 1)
        wanted = barrier * np.clip(reached / np.maximum(found[2], 1e-300), 0.03, 1) ** 3
        least = self.goal / max(float(self.unit @ self.limits), 1e-300)
        self.slopes[:] = own
        aim(self.pairs, wanted, least, (primal * dual) ** (1 if self.others else 0.25), self.slopes)
        primal, dual, reached = self._lengths(self._direction(gradient))
        broken = self.parts.sum(~np.isfinite(self.moves[:n])) > 0
        primal[broken | ((barrier < _FINISHED) & (barrier > 0)) | np.isnan(primal + reached)] = 0
        if self.others:
            primal = dual = self._damped(primal)
        step(self.pairs, primal, dual)
        _step_cells(self.runs, primal, dual, self.space, self.cells)
        self.cells[self.kinks] = np.subtract(*self.cells[m:].reshape(2, -1)) / 2
        reached = np.where(primal > 0, reached, 0.0)
        # Limits are no guide to the other atoms' progress, nor to that of a part that has none.
        unguided = (primal > 0) & ((self.limits == 0) | bool(self.others))
        if unguided.any():
            reached += np.where(unguided, 0.01 * np.abs(self.parts.sum(self.decrement)), 0.0)
        self.gap = float(self.unit @ reached)
        self.shortest = float(np.minimum(primal, dual)[primal > 0].min(initial=1))
        return bool(primal.any())

    @np.errstate(all="ignore")
    def iterate(self) -> tuple[Floats, Floats]:
        """Return the unknowns, which lie in their box, and the rows' multipliers."""
        flat, n, m = self.flat, self.n, self.m
        count = self.count[n:m]
        prices = self.rows.prices - self.cost[n:m] + count / np.where(count > 0, self.cells[n:m], 1)
        prices /= self.per_unit[n:] * self.sizes[n:]
        for _, at in self.others:
            prices[at - n] = 0
        point = np.clip(self.cells[:n] * self.sizes[:n], flat.low[:n], flat.high[:n])
        return point, prices[self.place[n:] - n]

    def steps(self) -> Iterator[None]:
        """Advance for as long as any part moves."""
        for _ in range(_MOST_STEPS):
            if not self.advance():
                return
            yield


def interior_steps(
    flat: SparseForm, parts: Components, sizes: Floats, start: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield each iterate with its multipliers. Iterates lie in the box, and approach the rows."""
    path = InteriorPath(flat, parts, sizes, start)
    return (path.iterate() for _ in path.steps())
