"""A problem split in two sides: what holds each unknown alone, and the terms that tie them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from laspated_cvx._convex.affine import Affine
from laspated_cvx._convex.atoms import Atom, Poisson, Square
from laspated_cvx._convex.operators import Shape, flattened
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.sparse_form import unit_poisson
from laspated_cvx._convex.terms import Summand
from laspated_cvx._solvers.operator_form import Composed
from laspated_cvx._solvers.rows import Rows
from laspated_cvx._solvers.split.runs import RunOperator, tiles_of

_ZERO = np.zeros(())


@dataclass(frozen=True, eq=False)
class SplitForm:
    """Minimise Σ own(z) + the terms + constant, with the rows within their limits.

    ``blocks`` is `own` for each variable, with its shape. A row's atom is an interval.
    ``ridges`` are those of the terms that square single unknowns.
    """

    blocks: tuple[tuple[Poisson, Shape], ...]
    terms: tuple[Composed, ...]
    rows: tuple[Composed, ...]
    ridges: tuple[Composed, ...]
    constant: float

    @classmethod
    def of(cls, problem: Problem, rows: Rows) -> "SplitForm":
        """Sort a problem's terms and constraints."""
        variables, size = (*problem.variables, *problem.hubs), problem.lifted_size
        tiles = tiles_of([each.shape for each in variables])

        def composed(atom: Atom, image: Affine) -> Composed:
            operator = problem.operator(image if image.shape else image.take((1,), []), size)
            runs = RunOperator(operator.shape, size, (operator,), tiles)
            return Composed(atom, runs, image.offset)

        own = {each: Poisson(_ZERO, _ZERO, _ZERO - np.inf) for each in variables}
        linear = any(isinstance(each, Summand) and each.is_linear for each in problem.terms)
        cost, constant = problem.linear_cost() if linear else (_ZERO, 0.0)
        whole = Poisson(cost.reshape(problem.shape) if linear else cost, _ZERO, *problem.box)
        for each in problem.variables:
            own[each] = whole
            if len(problem.variables) > 1:
                own[each] = whole.flat(problem.shape, problem.span(each)).reshaped(each.shape)
        terms, ridges = [], []
        for term in problem.summands:
            atom, image = term.atom, term.map
            if term in problem.rate_terms:
                atom, image, dropped = unit_poisson(term)
                constant += dropped
                if image.is_variable:
                    old = own[image.variables[0]]
                    sums = {"cost": old.cost + atom.cost, "count": old.count + atom.count}
                    own[image.variables[0]] = replace(old, **sums)
                    continue
            if image.size and not term.is_linear:
                terms.append(composed(atom, image))
                ridges += terms[-1:] if isinstance(atom, Square) and image.entrywise else []

        limits = tuple(
            composed(Poisson(_ZERO, _ZERO, each.low, each.high), each.map)
            for each in rows.intervals
        )
        blocks = tuple((own[each], each.shape) for each in variables if each.size)
        return cls(blocks, tuple(terms), limits, tuple(ridges), constant)

    @cached_property
    def own(self) -> Poisson:
        """The cost, the events and the limits of every unknown."""
        joined = []
        for name in ("cost", "count", "low", "high"):
            parts = [(getattr(atom, name), shape) for atom, shape in self.blocks]
            if len(parts) == 1 and (array := np.asarray(parts[0][0])).size == 1:
                joined.append(np.broadcast_to(array.ravel(), self.whole.inputs))
            else:
                flats = [flattened(*each) for each in parts]
                joined.append(flats[0] if len(flats) == 1 else np.concatenate(flats))
        return Poisson(*joined)

    @property
    def has_empty_limits(self) -> bool:
        """Whether some unknown or row has no value left, all by itself."""
        return any(
            a.has_empty_limits
            for a in (*(atom for atom, _ in self.blocks), *(row.atom for row in self.rows))
            if isinstance(a, Poisson)
        )

    @property
    def priced(self) -> tuple[Composed, ...]:
        """The terms and then the rows: all that has duals."""
        return (*self.terms, *self.rows)

    @cached_property
    def spans(self) -> list[slice]:
        """Where the duals of each of `priced` lie."""
        ends = accumulate((each.operator.size for each in self.priced), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def whole(self) -> RunOperator:
        """All their operators, one under another."""
        operators = tuple(each.operator for each in self.priced)
        tiles = tiles_of([shape for _, shape in self.blocks])
        return RunOperator(
            (sum(each.size for each in operators),), int(tiles[-1]), operators, tiles
        )
