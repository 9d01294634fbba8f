"""Any problem as one sparse form: the ground shared by the general solvers and the bounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._primitives.affine import Affine, flattened
from laspated_cvx._primitives.poisson import (
    Linear,
    Poisson,
    log_slopes,
    poisson_changes,
    poisson_values,
)
from laspated_cvx._primitives.polyhedron import uncrossed
from laspated_cvx._primitives.problem import Problem
from laspated_cvx._primitives.squares import Squares


@dataclass(frozen=True, eq=False)
class Flat:
    """Minimise Σ (cost * c - count * log c) + Σ weights * (squares @ z + square_offset)².

    The *cells* c are the variables z followed by the values ``rows @ z + shift``, and each
    lies in [low, high]. The variables end with the hubs of the group penalties.
    """

    cost: Floats
    count: Floats
    low: Floats
    high: Floats
    rows: sparse.csr_array
    shift: Floats
    squares: sparse.csr_array
    square_offset: Floats
    weights: Floats

    def __post_init__(self) -> None:
        # Sorted now, they stay as they are, so their absolute values can share their indices.
        self.rows.sum_duplicates()
        self.squares.sum_duplicates()

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.rows.shape[1]

    @cached_property
    def absolute_rows(self) -> sparse.csr_array:
        """The rows without their signs, for estimates of size and of rounding."""
        return _absolute(self.rows)

    @cached_property
    def absolute_squares(self) -> sparse.csr_array:
        """The squares' matrix without its signs."""
        return _absolute(self.squares)

    def cells(self, z: Floats) -> Floats:
        """Return the variables followed by the rows' values."""
        return np.concatenate([z, self.rows @ z + self.shift])

    def magnitudes(self, z: Floats) -> Floats:
        """Return the size of the numbers that add up to each cell."""
        z = np.abs(z)
        return np.concatenate([z, self.absolute_rows @ z + np.abs(self.shift)])

    def pull_back(self, slopes: Floats) -> Floats:
        """Turn derivatives by cell into derivatives by variable."""
        return slopes[: self.size] + self.rows.T @ slopes[self.size :]

    def residuals(self, z: Floats) -> Floats:
        """Return the quantities that are squared."""
        return self.squares @ z + self.square_offset

    def value(self, z: Floats) -> float:
        """Return the objective."""
        separable = poisson_values(self.cells(z), self.cost, self.count).sum()
        return float(separable + (self.weights * self.residuals(z) ** 2).sum())

    def square_gradient(self, residuals: Floats) -> Floats:
        """Return the gradient of the squares alone."""
        return self.squares.T @ (2 * self.weights * residuals)

    def gradient(self, z: Floats) -> Floats:
        """Return the objective's gradient."""
        slopes = self.cost - log_slopes(self.cells(z), self.count)
        return self.pull_back(slopes) + self.square_gradient(self.residuals(z))

    def change(self, z: Floats, step: Floats) -> float:
        """Return ``value(z + step) - value(z)``, accurately even when it is tiny."""
        moves = np.concatenate([step, self.rows @ step])
        separable = poisson_changes(self.cells(z), moves, self.cost, self.count).sum()
        moved = self.squares @ step
        return float(separable + (self.weights * moved * (2 * self.residuals(z) + moved)).sum())


@dataclass(frozen=True, eq=False)
class Flattening:
    """A problem's flat form, and the way between the two."""

    flat: Flat
    constant: float
    means: sparse.csr_array
    mean_offset: Floats
    first_cells: dict[int, int]

    def lift(self, x: Floats) -> Floats:
        """Append the best hubs to the problem's own variables, in place of any already there."""
        x = x[: self.means.shape[1]]
        return np.concatenate([x, self.means @ x + self.mean_offset])

    def cells_of(self, constraint: Any) -> Ints:
        """Return the cell that each entry of a constraint limits."""
        limits = constraint.limits
        if limits.targets is not None:
            return limits.targets
        return self.first_cells[id(limits.matrix)] + np.arange(constraint.map.size)


def unit_poisson(term: Poisson) -> tuple[Floats, float] | None:
    """Move a term's scale out of its log. Return the new exposure and the constant, if it can."""
    scale = term.map.scale
    if term.map.offset.any() or not np.all(scale > 0):
        return None
    if np.all(scale == 1):
        return term.exposure, 0.0
    logs = np.broadcast_to(term.counts * np.log(scale), term.map.shape)
    return term.exposure * scale, -float(logs.sum())


def flatten(problem: Problem) -> Flattening:
    """Reduce a problem's terms and constraints to the flat form."""
    own = problem.size
    parts = [term.residuals() for term in problem.terms if isinstance(term, Squares)]
    hub_ends = own + np.cumsum([0] + [part.means.shape[0] for part in parts])
    size = int(hub_ends[-1])

    constant = 0.0
    logs: list[tuple[Affine, Floats, Floats]] = []
    for term in problem.terms:
        if isinstance(term, Poisson):
            unit = unit_poisson(term)
            exposure, dropped = unit or (term.exposure, 0.0)
            logs.append((term.map if unit else term.map.folded(), exposure, term.counts))
            constant += dropped

    matrices = [image.matrix for image, _, _ in logs]
    matrices += [each.limits.matrix for each in problem.all_constraints]
    stack = {id(matrix): matrix for matrix in matrices if matrix is not None}
    ends = size + np.cumsum([0] + [matrix.shape[0] for matrix in stack.values()])
    first_cells = {id(None): 0} | dict(zip(stack, ends.tolist(), strict=False))

    cost, count, shift = np.zeros((3, ends[-1]))
    low, high = np.full(ends[-1], -np.inf), np.full(ends[-1], np.inf)

    def view(array: Floats, matrix: Any, shape: tuple[int, ...]) -> Floats:
        first = first_cells[id(matrix)]
        return array[first : first + int(np.prod(shape))].reshape(shape)

    for image, exposure, counts in logs:
        view(cost, image.matrix, image.shape)[...] += exposure
        view(count, image.matrix, image.shape)[...] += counts
        view(shift, image.matrix, image.shape)[...] = image.offset
        view(low, image.matrix, image.shape)[...] = 0.0
    for term in problem.terms:
        if isinstance(term, Linear):
            cost[:own] += term.map.to_sparse().toarray().ravel()
            constant += float(term.map.offset.sum())
    low[:own], high[:own] = (flattened(side, problem.shape) for side in problem.box)
    for each in problem.all_constraints:
        if (limits := each.limits).matrix is not None:
            lows, highs = (view(side, limits.matrix, each.map.shape) for side in (low, high))
            np.maximum(lows, limits.low, out=lows)
            np.minimum(highs, limits.high, out=highs)

    squares = [
        _widened(part.matrix, size, own, hub_end - own)
        for part, hub_end in zip(parts, hub_ends, strict=False)
    ]
    flat = Flat(
        cost,
        count,
        low,
        uncrossed(low, high),
        _stacked([_widened(matrix, size, own, 0) for matrix in stack.values()], size),
        shift[size:],
        _stacked(squares, size),
        np.concatenate([np.zeros(0), *(part.offset for part in parts)]),
        np.concatenate([np.zeros(0), *(part.weights for part in parts)]),
    )
    means = _stacked([part.means for part in parts], own)
    mean_offset = np.concatenate([np.zeros(0), *(part.mean_offset for part in parts)])
    return Flattening(flat, constant, means, mean_offset, first_cells)


def _widened(matrix: sparse.csr_array, columns: int, own: int, skip: int) -> sparse.csr_array:
    """Give a matrix more columns, moving its hubs' columns right by ``skip``."""
    indices = matrix.indices + skip * (matrix.indices >= own) if skip else matrix.indices
    return sparse.csr_array((matrix.data, indices, matrix.indptr), (matrix.shape[0], columns))


def _stacked(matrices: list[sparse.csr_array], columns: int) -> sparse.csr_array:
    if len(matrices) > 1:
        return sparse.vstack(matrices, format="csr")
    return matrices[0] if matrices else sparse.csr_array((0, columns))


def _absolute(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
