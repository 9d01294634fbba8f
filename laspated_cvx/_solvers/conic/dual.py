"""A lower bound from a conic solver's dual point, after that point has been made feasible.

The dual of min ½ uᵀPu + cᵀu with b − Au in the cones is max −½ uᵀPu − bᵀy, over y in the dual cones
with Pu + Aᵀy + c = 0. A solver leaves a residual in that equation, and the dual value of such a
point is wrong by the residual times the optimum, which may be far from the solver's point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from laspated_cvx._base.arrays import EPSILON, Floats, Ints

_MOST_STEPS = 25
# A residual under this many roundings of its own sum counts as none.
_ROUNDINGS = 8
# What is left of a residual is paid for as if the optimum were this many times the point.
_REACH = 10.0
# The steps of a semidefinite cone take the square of its entries in memory.
_LARGEST_MATRIX = 1300


@dataclass(frozen=True, eq=False)
class Cones:
    """The cones of a standard form, in the order of its rows.

    ``matrices`` holds, for each semidefinite cone, the row and the column of its entries.
    ``powers`` holds the exponents of each power cone.
    """

    equations: int
    inequalities: int
    norms: list[int]
    matrices: Sequence[tuple[Ints, ...]]
    exponentials: int
    powers: list[Floats]

    @cached_property
    def _ends(self) -> list[int]:
        lengths = [self.equations, self.inequalities, sum(self.norms)]
        lengths += [sum(len(rows) for rows, _ in self.matrices), 3 * self.exponentials]
        return np.cumsum(lengths).tolist()

    @cached_property
    def rigid_rows(self) -> Ints:
        """The rows of the semidefinite cones that are too large for their duals to do but scale."""
        lengths = [len(rows) for rows, _ in self.matrices]
        rows, cone, _ = _members(self._ends[2], lengths)
        return rows[np.array(lengths, dtype=np.intp)[cone] > _LARGEST_MATRIX]

    @cached_property
    def exponential_rows(self) -> Ints:
        """The first row of each exponential cone."""
        return np.arange(self._ends[3], self._ends[4], 3)

    def sizes(self, y: Floats) -> Floats:
        """Return the size to which each dual is rounded: in a matrix, that of the whole."""
        sizes = np.abs(y)
        rows, cone, _ = _members(self._ends[2], [len(rows) for rows, _ in self.matrices])
        sizes[rows] = np.sqrt(np.bincount(cone, y[rows] ** 2))[cone]
        return sizes

    def inside(self, y: Floats) -> tuple[Floats, sparse.csr_array]:
        """Move y into the dual cones. Also return steps of about unit length that stay in them.

        One entry of a curved cone, its head, has a least value that the others set, and follows
        them.
        """
        y, ends, every = y.copy(), self._ends, np.arange(len(y))
        length = np.zeros(len(y))
        length[: ends[0]] = np.maximum(np.abs(y[: ends[0]]), 1.0)
        length[ends[0] : ends[1]] = y[ends[0] : ends[1]] = np.maximum(y[ends[0] : ends[1]], 0)

        rows, cone, heads = _members(ends[1], self.norms)
        rest, cone = rows[rows != heads[cone]], cone[rows != heads[cone]]
        norms = np.sqrt(np.bincount(cone, y[rest] ** 2, len(heads)))
        y[heads] = np.maximum(y[heads], norms)
        length[heads], length[rest] = y[heads] - norms, y[heads][cone]
        slopes = y[rest] / np.where(norms > 0, norms, 1.0)[cone]
        follow = [(heads[cone], rest, slopes * length[rest])]

        # The dual of an exponential cone holds (u, v, w) with v ≥ u (1 + log(w / −u)).
        u, v, w = (self.exponential_rows + k for k in range(3))
        y[w] = np.maximum(y[w], 0)
        y[u] = np.where(y[w] > 0, np.minimum(y[u], 0), 0.0)
        logs = np.log(np.where(y[u] < 0, y[w], 1.0) / np.where(y[u] < 0, -y[u], 1.0))
        y[v] = np.maximum(y[v], least := y[u] * (1 + logs))
        length[u], length[v], length[w] = -y[u], y[v] - least, y[w]
        follow += [(v, u, -logs * y[u]), (v, w, y[u])]

        first = ends[2]
        for places in self.matrices:
            rows = first + np.arange(len(places[0]))
            y[rows], steps = _semidefinite(y[rows], *places)
            follow.append(
                (
                    np.repeat(rows, steps.shape[1]),
                    np.tile(rows[: steps.shape[1]], len(rows)),
                    steps.ravel(),
                )
            )
            first += len(rows)

        # The dual of a power cone holds (u, w) with Π (u / exponent)^exponent ≥ |w|.
        first = ends[4]
        for exponents in self.powers:
            head, rest, last = first, first + np.arange(1, len(exponents)), first + len(exponents)
            y[rest] = length[rest] = np.maximum(y[rest], 0)
            y[last] *= y[rest].all()
            others = np.prod((y[rest] / exponents[1:]) ** exponents[1:]) if y[last] else 1.0
            needed = exponents[0] * (abs(y[last]) / others) ** (1 / exponents[0])
            y[head] = max(y[head], needed)
            length[head], length[last] = y[head] - needed, abs(y[last])
            shares = np.append(-exponents[1:], np.sign(y[last])) / exponents[0]
            follow.append((np.full(len(shares), head), np.append(rest, last), needed * shares))
            first = last + 1
        at, by, values = map(np.concatenate, zip((every, every, length), *follow, strict=True))
        return y, sparse.csr_array((values, (at, by)), (len(y), len(y)))


def _semidefinite(entries: Floats, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
    """Return the nearest semidefinite matrix Y, and as columns the safe steps √Y E √Y."""
    scale, side = np.where(rows == columns, 1.0, np.sqrt(2)), rows.max() + 1
    matrix = np.zeros((side, side))
    matrix[rows, columns] = matrix[columns, rows] = entries / scale
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 0)
    entries = ((vectors * values) @ vectors.T)[rows, columns] * scale
    if len(entries) > _LARGEST_MATRIX:
        return entries, entries[:, None]
    # An eigenvalue of zero would freeze the turning of the others, which costs it only a square.
    root = (vectors * np.sqrt(values + 1e-14 * values.max())) @ vectors.T
    steps = (
        root[rows][:, rows] * root[columns][:, columns]
        + root[rows][:, columns] * root[columns][:, rows]
    )
    return entries, steps * scale[:, None] * scale / 2


def _members(first: int, lengths: list[int]) -> tuple[Ints, Ints, Ints]:
    """Return the rows of consecutive cones, the cone of each row, and each cone's first row."""
    sizes = np.array(lengths, dtype=np.intp)
    cone = np.repeat(np.arange(len(sizes)), sizes)
    return first + np.arange(len(cone)), cone, first + np.cumsum(sizes) - sizes


@dataclass(frozen=True, eq=False)
class Standard:
    """Minimise ½ uᵀ hessian u + cost @ u + offset, with ``limits - matrix @ u`` in the cones."""

    hessian: sparse.csr_array
    cost: Floats
    cost_sizes: Floats  # of the terms that were added up to each cost, which may have cancelled
    offset: float
    matrix: sparse.csr_array
    limits: Floats
    cones: Cones

    def lower_bound(self, point: Floats, dual: Floats) -> float:
        """Return the value of a feasible dual point near the solver's, or −∞ if none is found."""
        u, y, best = point, dual, -np.inf
        # A cone that only scales cannot take every residual up. Its columns' are paid for in full.
        rigid = np.zeros(len(u), bool)
        rigid[self.matrix[self.cones.rigid_rows].indices] = True
        for _ in range(_MOST_STEPS):
            y, moves = self.cones.inside(y)
            residual, rounding = self._residual(u, y)
            if not np.isfinite(residual).all():
                break
            settled = np.abs(residual) <= _ROUNDINGS * rounding
            if np.all(settled | rigid):
                best = max(best, self._value(u, y, np.abs(residual) + rounding, point))
            if settled.all():
                break
            try:
                u, y = self._corrected(u, y, moves, residual)
            except RuntimeError:  # the system is singular
                break
        return best

    def _residual(self, u: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the residual, summed in extended precision, and the rounding of its terms."""
        wide = np.longdouble
        residual = self.hessian @ u.astype(wide) + self.matrix.T @ y.astype(wide) + self.cost
        size = (
            abs(self.hessian) @ np.abs(u)
            + abs(self.matrix).T @ self.cones.sizes(y)
            + self.cost_sizes
        )
        return residual.astype(float), EPSILON * size

    def _corrected(
        self, u: Floats, y: Floats, moves: sparse.csr_array, residual: Floats
    ) -> tuple[Floats, Floats]:
        """Take the shortest step that removes the residual to first order."""
        curvature = self.hessian.diagonal()
        length = (curvature > 0) / np.sqrt(np.where(curvature > 0, curvature, 1.0))
        effect = sparse.hstack([self.matrix.T @ moves, self.hessian @ sparse.diags_array(length)])
        norms = np.sqrt(effect.power(2).sum(axis=1))
        norms[norms == 0] = 1
        effect = sparse.diags_array(1 / norms) @ effect
        rows, columns = effect.shape
        # The small diagonal, in place of the identity, keeps the conditioning from being squared.
        blocks = [
            [1e-7 * sparse.eye_array(columns), effect.T],
            [effect, -1e-19 * sparse.eye_array(rows)],
        ]
        right = np.concatenate([np.zeros(columns), -residual / norms])
        system = sparse.block_array(blocks, format="csr")
        # A long row, such as a wide cone's, fills the factors unless it is the last pivot.
        late = np.where(np.diff(system.indptr) > 10 * np.sqrt(len(right)), 2.0**-100, 1.0)
        step = splu((sparse.diags_array(late) @ system).tocsc()).solve(late * right)[:columns]
        moved = y + moves @ step[: len(y)]
        # A price that the step takes away, but for rounding, has to be exactly zero.
        moved[np.abs(moved) < 1e-6 * np.abs(y)] = 0
        return u + length * step[len(y) :], moved

    def _value(self, u: Floats, y: Floats, errors: Floats, point: Floats) -> float:
        terms = np.concatenate([-0.5 * u * (self.hessian @ u), -self.limits * y, [self.offset]])
        # The logs' prices tell how far beyond the solver's point the optimum may lie.
        first, slack = self.cones.exponential_rows, self.limits - self.matrix @ point
        logs = first[(y[first] < 0) & (slack[first + 1] > 0)]
        implied = -y[logs] / y[logs + 2] * slack[logs + 1]
        growth = np.max(implied / np.maximum(slack[logs + 2], 1.0), initial=1.0)
        reach = _REACH * growth * np.maximum(np.abs(point), 1.0)
        # A variable with a tiny cost can go far before the objective shows it.
        reach = np.maximum(reach, _REACH / np.where(self.cost != 0, self.cost_sizes, np.inf))
        return float(terms.sum() - errors @ reach - 64 * EPSILON * np.abs(terms).sum())
