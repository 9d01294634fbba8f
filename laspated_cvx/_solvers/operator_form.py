"""A problem as atoms of operators, for the methods and bounds that store no design matrix."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms import Atom, Expansion, LogPoisson, Poisson, Square
from laspated_cvx._convex.operators import Matrix, Operator, Spread, Sum, flattened
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.sparse_form import stacked_squares
from laspated_cvx._convex.terms import Summand
from laspated_cvx._solvers.compiled import CompiledLogPoisson, compiled
from laspated_cvx._solvers.hessian import Hessian, Hessians
from laspated_cvx._solvers.nested import nested
from laspated_cvx._solvers.preconditioner import SlowDirections

# Squares with up to this many entries for each unknown are cheaper as one matrix.
_ENTRIES_PER_UNKNOWN = 32
_FEWEST_APART = 4096


@dataclass(frozen=True, eq=False)
class Composed:
    """Σ atom(operator @ z + offset)."""

    atom: Atom
    operator: Operator
    offset: Floats

    def image(self, z: Floats) -> Floats:
        """Return the atom's arguments."""
        image = self.operator.apply(z)
        return image + self.offset if self.offset.any() else image


@dataclass(frozen=True, eq=False)
class Point:
    """A lifted point, and its objective without the constant. ``size`` is that of its terms."""

    z: Floats
    value: float
    size: float


@dataclass(frozen=True, eq=False)
class Squares:
    """A problem's terms of squares, in the forms that do not change with a weight on each."""

    problem: Problem
    summands: tuple[Summand, ...]
    beside: tuple[Operator, ...]  # the operators of the other terms

    @cached_property
    def each(self) -> tuple[Composed, ...]:
        """The terms, with their plain operators."""
        problem, size = self.problem, self.problem.lifted_size
        return tuple(
            Composed(term.atom, problem.operator(term.map, size), term.map.offset)
            for term in self.summands
        )

    @cached_property
    def terms(self) -> tuple[Composed, ...]:
        """The small terms as one matrix, and then the large ones, which need none."""
        large = [term.operator.size >= _FEWEST_APART for term in self.each]
        small = [term for term, apart in zip(self.summands, large, strict=True) if not apart]
        matrix, offset, weights = stacked_squares(self.problem, small)
        return Composed(Square(weights), Matrix(weights.shape, matrix), offset), *(
            replace(term, operator=compiled(term.operator)) for term in compress(self.each, large)
        )

    @cached_property
    def hessians(self) -> Hessians:
        """The second derivative of each."""
        bends = [(term.operator, term.atom.curvature(term.offset)) for term in self.each]
        return Hessians.of(bends, self.problem.lifted_size)

    @cached_property
    def slow_directions(self) -> SlowDirections:
        """The directions that conjugate gradients need help with."""
        return SlowDirections.of(self.beside, self.hessians)


@dataclass(frozen=True, eq=False)
class OperatorForm:
    """Minimise Σ own(z) + the terms + the squares + constant.

    ``own`` holds the linear costs and the limits of single unknowns. Rows are left out.
    """

    own: Poisson
    terms: tuple[Composed, ...]
    squares: Squares
    constant: float
    # Squares that differ from those at most by a scale on each, whose Hessians are used.
    unscaled: Squares
    scales: Floats
    _latest: list[Point] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, problem: Problem, like: "OperatorForm | None" = None) -> "OperatorForm":
        """Compile a problem's operators, or take those of one that differs only in its counts."""
        size, (cost, constant) = problem.lifted_size, problem.linear_cost()

        def lifted(values: Floats, of_hubs: float) -> Floats:
            return np.append(values, np.full(size - problem.size, of_hubs))

        curved = [term for term in problem.summands if term.map.size and not term.is_linear]
        stored = tuple(term for term in curved if _has_hessian(term, size))
        others = [term for term in curved if not _has_hessian(term, size)]
        operators = (
            tuple(nested(problem.operator(term.map, size)) for term in others)
            if like is None
            else like.unscaled.beside
        )
        terms = tuple(
            Composed(compiled_atom(term.atom), operator, term.map.offset)
            for term, operator in zip(others, operators, strict=True)
        )
        squares = Squares(problem, stored, operators)
        low, high = (flattened(side, problem.shape) for side in problem.box)
        own = Poisson(lifted(cost, 0), np.zeros(size), lifted(low, -np.inf), lifted(high, np.inf))
        shared = (squares, np.ones(len(stored))) if like is None else (like.unscaled, like.scales)
        return cls(own, terms, squares, constant, *shared)

    @property
    def every_term(self) -> tuple[Composed, ...]:
        """The terms, then the squares."""
        return (*self.terms, *self.squares.terms)

    @cached_property
    def hessian(self) -> Hessian:
        """The second derivative of the squares."""
        return self.unscaled.hessians.weighted(self.scales)

    @cached_property
    def ridge(self) -> Floats:
        """The curvature that each unknown has from squares of itself alone."""
        return sum(map(ridge_of, self.squares.terms), np.zeros(len(self.own.cost)))

    def quadratic_part(self, z: Floats) -> tuple[float, float, Floats]:
        """Return the value, the size and the gradient of the costs and the squares."""
        gradient = self.own.cost.copy()
        value, size = float(gradient @ z), float(np.abs(gradient) @ np.abs(z))
        for term in self.squares.terms:
            found = term.atom.expanded(term.image(z))
            value, size = value + found.value, size + found.size
            gradient += term.operator.adjoint(found.slope)
        return value, size, gradient

    def expand(self, z: Floats) -> tuple[Point, list[Expansion], Floats]:
        """Return the objective at a lifted point, the terms there, and the gradient of the rest."""
        with np.errstate(over="ignore", invalid="ignore"):
            value, size, gradient = self.quadratic_part(z)
            terms = [term.atom.expanded(term.image(z)) for term in self.terms]
        value = sum((each.value for each in terms), value)
        size = sum((each.size for each in terms), size)
        self._latest[:] = [Point(z.copy(), value, size)]
        return Point(z, value, size), terms, gradient

    def evaluate(self, z: Floats) -> Point:
        """Return the objective at a lifted point."""
        if self._latest and np.array_equal(z, self._latest[0].z):
            return self._latest[0]
        return self.expand(z)[0]


def _has_hessian(term: Summand, unknowns: int) -> bool:
    """Tell whether a term is of squares, and few enough to keep their second derivative."""
    entries = term.map.size * len(term.map.parts)
    sums = (each.sums if isinstance(each, Spread) else each for _, each in term.map.parts)
    few = entries <= _ENTRIES_PER_UNKNOWN * unknowns
    return isinstance(term.atom, Square) and few and not any(each.has_dense_gram for each in sums)


def compiled_atom(atom: Atom) -> Atom:
    """Return an atom that is quick to expand many times."""
    if type(atom) is not LogPoisson:
        return atom
    return CompiledLogPoisson(atom.exposure, atom.count.astype(float, copy=False))


def ridge_of(squares: Composed) -> Floats:
    """Return the curvature that each unknown has from the squares that hold no other."""
    operator = squares.operator
    if isinstance(operator, Sum):
        alone = sum((each.scale != 0 for each in operator.gathers), np.array(0)) == 1
    else:
        alone = (np.diff(operator.sparse().indptr) == 1).reshape(operator.shape)
    return operator.gram_diagonal(squares.atom.curvature(squares.offset) * alone)
