"""A problem as atoms of operators, for the methods and bounds that store no design matrix."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms import Atom, Expansion, LogPoisson, Poisson, Square
from laspated_cvx._convex.operators import Matrix, Operator, flattened
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.sparse_form import stacked_squares
from laspated_cvx._convex.terms import Summand
from laspated_cvx._solvers.compiled import CompiledLogPoisson, compiled
from laspated_cvx._solvers.preconditioner import SlowDirections

# Squares with up to this many entries for each unknown are cheaper as one matrix.
_ENTRIES_PER_UNKNOWN = 32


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
class OperatorForm:
    """Minimise Σ own(z) + the terms + the squares + constant.

    ``own`` holds the linear costs and the limits of single unknowns. Rows are left out.
    """

    own: Poisson
    terms: tuple[Composed, ...]
    squares: Composed
    constant: float
    _latest: list[Point] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, problem: Problem) -> "OperatorForm":
        """Compile a problem's operators."""
        size, (cost, constant) = problem.lifted_size, problem.linear_cost()

        def stacks(term: Summand) -> bool:
            entries = term.map.size * len(term.map.parts)
            return isinstance(term.atom, Square) and entries <= _ENTRIES_PER_UNKNOWN * size

        def lifted(values: Floats, of_hubs: float) -> Floats:
            return np.append(values, np.full(size - problem.size, of_hubs))

        curved = [term for term in problem.summands if term.map.size and not term.is_linear]
        terms = tuple(
            Composed(
                _compiled(term.atom), compiled(problem.operator(term.map, size)), term.map.offset
            )
            for term in curved
            if not stacks(term)
        )
        matrix, offset, weights = stacked_squares(problem, [*filter(stacks, curved)])
        squares = Composed(Square(weights), Matrix(weights.shape, matrix), offset)
        low, high = (flattened(side, problem.shape) for side in problem.box)
        own = Poisson(lifted(cost, 0), np.zeros(size), lifted(low, -np.inf), lifted(high, np.inf))
        return cls(own, terms, squares, constant)

    @property
    def every_term(self) -> tuple[Composed, ...]:
        """The terms, then the squares."""
        return (*self.terms, self.squares)

    @cached_property
    def hessian(self) -> sparse.csr_array:
        """The second derivative of the squares."""
        squares = self.squares
        return squares.operator.gram(squares.atom.curvature(squares.offset))

    @cached_property
    def hessian_diagonal(self) -> Floats:
        """Its diagonal."""
        return self.hessian.diagonal()

    @cached_property
    def slow_directions(self) -> SlowDirections:
        """The directions that conjugate gradients need help with."""
        matrix, bends = self.squares.operator.sparse(), self.squares.atom.curvature(np.zeros(()))
        return SlowDirections.of([term.operator for term in self.terms], matrix, bends)

    @cached_property
    def ridge(self) -> Floats:
        """The curvature that each unknown has from squares of itself alone."""
        return ridge_of(self.squares)

    def expand(self, z: Floats) -> tuple[Point, list[Expansion]]:
        """Return the objective at a lifted point, and each of `every_term` there."""
        with np.errstate(over="ignore", invalid="ignore"):
            terms = [term.atom.expanded(term.image(z)) for term in self.every_term]
        value = sum((each.value for each in terms), float(self.own.cost @ z))
        size = sum((each.size for each in terms), float(np.abs(self.own.cost) @ np.abs(z)))
        self._latest[:] = [Point(z.copy(), value, size)]
        return Point(z, value, size), terms

    def evaluate(self, z: Floats) -> Point:
        """Return the objective at a lifted point."""
        if self._latest and np.array_equal(z, self._latest[0].z):
            return self._latest[0]
        return self.expand(z)[0]


def _compiled(atom: Atom) -> Atom:
    return CompiledLogPoisson(atom.exposure, atom.count) if type(atom) is LogPoisson else atom


def ridge_of(squares: Composed) -> Floats:
    """Return the curvature that each unknown has from the squares that hold no other."""
    alone = np.diff(squares.operator.sparse().indptr) == 1
    return squares.operator.gram_diagonal(squares.atom.curvature(squares.offset) * alone)
