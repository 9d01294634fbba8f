"""Any problem as one sparse form: the ground shared by the general methods and their bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary, ref

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.affine import Affine
from laspated_cvx._convex.atoms import Abs, Atom, Poisson, Square
from laspated_cvx._convex.constraints import uncrossed
from laspated_cvx._convex.operators import Sum, flattened, stacked
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.terms import Summand


@dataclass(frozen=True, eq=False)
class SparseForm:
    """Minimise Σ (cost * c - count * log c) + Σ weights * (squares @ z + square_offset)² + others.

    The *cells* c are the unknowns z followed by the values ``rows @ z + shift``, and each lies in
    [low, high]. The unknowns end with the hubs. Poisson terms and squares have these fields of
    their own, which the compiled methods read. Any other atom is in ``others``, with cells that
    are rows and have no cost, count or limits. Those of absolute values are the *kinks*: a kink
    has no slope of its own, and its row's multiplier stands for one.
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
    others: tuple[tuple[Atom, Ints], ...] = ()

    def __post_init__(self) -> None:
        # Sorted now, they stay as they are, so their absolute values can share their indices.
        self.rows.sum_duplicates()
        self.squares.sum_duplicates()

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return self.rows.shape[1]

    @property
    def poisson(self) -> Poisson:
        """The cells' Poisson terms and limits."""
        return Poisson(self.cost, self.count, self.low, self.high)

    def poisson_of(self, cells: slice) -> Poisson:
        """Return the Poisson terms and limits of some cells."""
        return self.poisson.flat(self.cost.shape, cells)

    @cached_property
    def absolute_rows(self) -> sparse.csr_array:
        """The rows without their signs, for estimates of size and of rounding."""
        return _absolute(self.rows)

    @cached_property
    def absolute_squares(self) -> sparse.csr_array:
        """The squares' matrix without its signs."""
        return _absolute(self.squares)

    @cached_property
    def smooth_others(self) -> tuple[tuple[Atom, Ints], ...]:
        """The other atoms that have no kink."""
        return tuple((atom, at) for atom, at in self.others if not isinstance(atom, Abs))

    @cached_property
    def kinks(self) -> tuple[Ints, Floats]:
        """The rows whose absolute values are in the objective, and their positive weights."""
        found = [(at - self.size, a.weight) for a, at in self.others if isinstance(a, Abs)]
        rows, weights = zip((np.zeros(0, np.intp), np.zeros(0)), *found, strict=True)
        return np.concatenate(rows), np.concatenate(weights)

    def cells(self, z: Floats) -> Floats:
        """Return the unknowns followed by the rows' values."""
        return np.concatenate([z, self.rows @ z + self.shift])

    def magnitudes(self, z: Floats) -> Floats:
        """Return the size of the numbers that add up to each cell."""
        z = np.abs(z)
        return np.concatenate([z, self.absolute_rows @ z + np.abs(self.shift)])

    def of_others(self, ask: Callable[[Atom, Ints], Floats]) -> Floats:
        """Return what a function gives for each other atom and its cells, and 0 elsewhere."""
        found = np.zeros(len(self.cost))
        for atom, at in self.others:
            found[at] = ask(atom, at)
        return found

    def of_smooth(self, ask: Callable[[Atom, Ints], Floats]) -> Floats:
        """Do as `of_others` does, but leave the kinks out."""
        return self.of_others(lambda atom, at: ask(atom, at) if atom.smooth else np.zeros(()))

    def values(self, cells: Floats) -> Floats:
        """Return each cell's part of the objective."""
        values = self.poisson.value(cells)
        for atom, at in self.others:
            values[at] = atom.value(cells[at])
        return values

    def other_slopes(self, cells: Floats) -> Floats:
        """Return the slope of each cell's other atom, and 0 for the kinks."""
        return self.of_smooth(lambda atom, at: atom.slope(cells[at]))

    def residuals(self, z: Floats) -> Floats:
        """Return the quantities that are squared."""
        return self.squares @ z + self.square_offset

    def value(self, z: Floats) -> float:
        """Return the objective."""
        squares = self.weights * self.residuals(z) ** 2
        return float(self.values(self.cells(z)).sum() + squares.sum())

    def square_gradient(self, residuals: Floats) -> Floats:
        """Return the gradient of the squares alone."""
        return self.squares.T @ (2 * self.weights * residuals)

    def gradient(self, z: Floats, multipliers: Floats | None = None) -> Floats:
        """Return a subgradient of the objective or, given multipliers, the Lagrangian's."""
        cells = self.cells(z)
        slopes = self.poisson.slope(cells)
        if multipliers is None:
            slopes += self.of_others(lambda atom, at: atom.slope(cells[at]))
        else:
            slopes[self.size :] += self.other_slopes(cells)[self.size :] + multipliers
        own = slopes[: self.size] + self.rows.T @ slopes[self.size :]
        return own + self.square_gradient(self.residuals(z))

    def change(self, z: Floats, step: Floats) -> float:
        """Return ``value(z + step) - value(z)``, accurately even when it is tiny."""
        cells, moves = self.cells(z), np.concatenate([step, self.rows @ step])
        separable = self.poisson.change(cells, moves).sum()
        separable += sum(atom.change(cells[at], moves[at]).sum() for atom, at in self.others)
        squares = Square(self.weights).change(self.residuals(z), self.squares @ step)
        return float(separable + squares.sum())


@dataclass(frozen=True, eq=False)
class Flattening:
    """A problem's sparse form, the constant that it leaves out, and each constraint's cells."""

    form: SparseForm
    constant: float
    limited: tuple[Ints | slice, ...]

    def cells_of(self, number: int) -> Ints:
        """Return the cell that each entry of one of ``all_constraints`` limits."""
        cells = self.limited[number]
        return np.arange(cells.start, cells.stop) if isinstance(cells, slice) else cells


def unit_poisson(term: Summand) -> tuple[Poisson, Affine, float]:
    """Move a Poisson term's scale out of its log, or else into its parts. Also give a constant."""
    atom, scale = term.atom, term.map.scale
    assert isinstance(atom, Poisson)
    if np.all(scale == 1) or term.map.offset.any() or not np.all(scale > 0):
        return atom, term.map.folded(), 0.0
    logs = np.broadcast_to(atom.count * np.log(scale), term.map.shape)
    unscaled = replace(term.map, scale=np.ones(()))
    return replace(atom, cost=atom.cost * scale), unscaled, -float(logs.sum())


def stacked_squares(
    problem: Problem, terms: list[Summand]
) -> tuple[sparse.csr_array, Floats, Floats]:
    """Return the rows, the offsets and the weights of squares, without those of weight zero."""
    size, offsets, weights = problem.lifted_size, [np.zeros(0)], [np.zeros(0)]
    for term in terms:
        assert isinstance(term.atom, Square)
        offsets.append(flattened(term.map.offset, term.map.shape))
        weights.append(flattened(term.atom.weight, term.map.shape))
    operators = [problem.operator(term.map, size) for term in terms]
    if len(sums := [each for each in operators if isinstance(each, Sum)]) == len(operators):
        matrix = stacked(sums, size)
    else:
        matrix = _stacked([each.sparse() for each in operators], size)
    offset, weight = np.concatenate(offsets), np.concatenate(weights)
    kept = weight > 0
    return (matrix, offset, weight) if kept.all() else (matrix[kept], offset[kept], weight[kept])


# A form is large, so it lasts only while someone is using it.
_IN_USE: WeakKeyDictionary[Problem, ref[Flattening]] = WeakKeyDictionary()


def flatten(problem: Problem) -> Flattening:
    """Return a problem's sparse form."""
    found = _IN_USE[problem]() if problem in _IN_USE else None
    if found is None:
        found = _flattened(problem)
        _IN_USE[problem] = ref(found)
    return found


def _flattened(problem: Problem) -> Flattening:
    size, matrices = problem.lifted_size, list[sparse.csr_array]()
    shared: list[tuple[sparse.csr_array, slice]] = []

    def new_cells(matrix: sparse.csr_array) -> slice:
        first = size + sum(each.shape[0] for each in matrices)
        entries = matrix.data, matrix.indices, matrix.indptr
        matrices.append(sparse.csr_array(entries, (matrix.shape[0], size)))
        return slice(first, first + matrix.shape[0])

    def shared_cells(image: Affine) -> slice:
        """Give a Poisson term and the constraints on the same quantity the same cells."""
        if (variable := image.entrywise) is not None:
            return problem.span(variable)
        matrix = problem.rows(image)
        if not any(known is matrix for known, _ in shared):
            shared.append((matrix, new_cells(matrix)))
        return next(cells for known, cells in shared if known is matrix)

    own_cost, constant = problem.linear_cost()
    placed: list[tuple[Atom, Affine, slice]] = []
    for term in problem.rate_terms:
        atom, image, dropped = unit_poisson(term)
        if image.has_parts_of(term.map) and not image.offset.any():
            cells = shared_cells(image)
        else:
            cells = new_cells(problem.operator(image, size).sparse())
        placed.append((atom, image, cells))
        constant += dropped
    for term in map(_without_idle_kinks, problem.summands):
        if term.map.size and not isinstance(term.atom, Poisson | Square):
            placed.append(
                (term.atom, term.map, new_cells(problem.operator(term.map, size).sparse()))
            )
    limited = tuple(
        shared_cells(each.map) if limits.targets is None else limits.targets
        for each, limits in zip(problem.all_constraints, problem.limits, strict=True)
    )

    rows, others = _stacked(matrices, size), []
    cost, count, shift = np.zeros((3, size + rows.shape[0]))
    low, high = np.full(len(cost), -np.inf), np.full(len(cost), np.inf)
    cost[: problem.size] = own_cost
    for each, image, cells in placed:
        shift[cells].reshape(image.shape)[...] = image.offset
        if isinstance(each, Poisson):
            cost[cells].reshape(image.shape)[...] += each.cost
            count[cells].reshape(image.shape)[...] += each.count
            low[cells] = 0.0
        else:
            others.append((each.flat(image.shape), np.arange(cells.start, cells.stop)))
    for side, own in zip((low, high), problem.box, strict=True):
        side[: problem.size] = flattened(own, problem.shape)
    for constraint, limits, at in zip(
        problem.all_constraints, problem.limits, limited, strict=True
    ):
        if limits.targets is None:
            lows, highs = (side[at].reshape(constraint.map.shape) for side in (low, high))
            np.maximum(lows, limits.low, out=lows)
            np.minimum(highs, limits.high, out=highs)
    squares = stacked_squares(problem, [t for t in problem.summands if isinstance(t.atom, Square)])
    high = uncrossed(low, high)
    form = SparseForm(cost, count, low, high, rows, shift[size:], *squares, tuple(others))
    return Flattening(form, constant, limited)


def _without_idle_kinks(term: Summand) -> Summand:
    if not isinstance(term.atom, Abs) or term.atom.weight.all():
        return term
    shape = term.map.shape
    kept = np.flatnonzero(flattened(term.atom.weight, shape))
    indices = np.unravel_index(kept, shape) if shape else ()
    return Summand(term.atom.flat(shape, kept), term.map.take(kept.shape, indices))


def _stacked(matrices: list[sparse.csr_array], columns: int) -> sparse.csr_array:
    if len(matrices) > 1:
        return sparse.vstack(matrices, format="csr")
    return matrices[0] if matrices else sparse.csr_array((0, columns))


def _absolute(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
