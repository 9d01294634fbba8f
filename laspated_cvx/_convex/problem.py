"""A whole convex problem in several variables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.affine import Affine, Block
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._convex.constraints import Limits, Polyhedron, uncrossed
from laspated_cvx._convex.operators import Operator, Shape, added, flattened
from laspated_cvx._convex.terms import Part, Summand

if TYPE_CHECKING:
    import cvxpy as cp
    from cvxpy.transforms import indicator

# Writing a group's mean out in CVXPY takes the square of the group's size in entries.
_LARGEST_GROUP_WRITTEN_OUT = 64


@dataclass(frozen=True, eq=False)
class Foreign:
    """Users' own CVXPY terms and constraints, and each of the problem's variables in CVXPY.

    ``obstacle`` names a part that could not be read as one of the package's own.
    """

    variables: Mapping[Block, cp.Variable]
    terms: tuple[cp.Expression, ...]
    constraints: tuple[cp.Constraint, ...]
    obstacle: str = ""

    def nodes(self) -> Iterator[cp.Expression | cp.Constraint]:
        """Yield the parts, and all that they are made of."""
        waiting: list[cp.Expression | cp.Constraint] = [*self.terms, *self.constraints]
        while waiting:
            yield (node := waiting.pop())
            waiting += getattr(node, "args", ())

    @cached_property
    def indicators(self) -> list[indicator]:
        """The constraints that are written as terms, through CVXPY's ``indicator``."""
        from cvxpy.transforms import indicator

        return [each for each in self.nodes() if isinstance(each, indicator)]

    @property
    def limits(self) -> list[cp.Constraint]:
        """The constraints, with those of the indicators."""
        return [*self.constraints, *(each for term in self.indicators for each in term.args)]

    def other_variables(self) -> list[cp.Variable]:
        """Return the CVXPY variables that are not the problem's own."""
        own = {id(each) for each in self.variables.values()}
        found = [each for part in (*self.terms, *self.constraints) for each in part.variables()]
        return [each for each in found if id(each) not in own]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of the terms, within the constraints.

    A *point* is the variables' flat values, end to end. Methods may append the variables that
    terms bring, which `lift` fills in.
    """

    variables: tuple[Block, ...]
    terms: tuple[Part, ...]
    constraints: tuple[Polyhedron, ...]
    foreign: Foreign | None = None
    _matrices: list[tuple[Affine, scipy.sparse.csr_array]] = field(default_factory=list, init=False)

    @property
    def size(self) -> int:
        """The number of unknowns in a point."""
        return sum(each.size for each in self.variables)

    @property
    def shape(self) -> Shape:
        """The shape of the only variable, or that of a point."""
        return self.variables[0].shape if len(self.variables) == 1 else (self.size,)

    @cached_property
    def summands(self) -> tuple[Summand, ...]:
        """Every term as an atom of an affine map."""
        return tuple(each.expanded() for each in self.terms)

    @cached_property
    def hubs(self) -> tuple[Block, ...]:
        """The variables that the terms bring."""
        return tuple(v for each in self.summands for v in each.map.variables if v.best is not None)

    @property
    def lifted_size(self) -> int:
        """The number of unknowns in a lifted point."""
        return self.size + sum(each.size for each in self.hubs)

    def span(self, variable: Block) -> slice:
        """Return where a variable lies in a lifted point."""
        every = self.variables if variable.best is None else (*self.variables, *self.hubs)
        first = [0, *accumulate(each.size for each in every)][every.index(variable)]
        return slice(first, first + variable.size)

    def split(self, x: Floats) -> dict[Block, Floats]:
        """Return each variable's part of a point."""
        return {each: x[self.span(each)] for each in self.variables}

    def lift(self, x: Floats) -> Floats:
        """Append the best hubs to a point, in place of any already there."""
        values = self.split(x)
        return np.concatenate(
            [x[: self.size], *(hub.best(values) for hub in self.hubs if hub.best)]
        )

    def operator(self, image: Affine, inputs: int) -> Operator:
        """Return the linear part of a map, on points of ``inputs`` unknowns."""
        parts = [each.placed(self.span(v).start, inputs) for v, each in image.folded().parts]
        return added(image.shape, inputs, parts)

    def rows(self, image: Affine) -> scipy.sparse.csr_array:
        """Return the matrix of a map's parts, without its scale. Equal parts share one matrix."""
        for known, matrix in self._matrices:
            if image.has_parts_of(known):
                return matrix
        matrix = self.operator(replace(image, scale=np.ones(())), self.size).sparse()
        self._matrices.append((image, matrix))
        return matrix

    def linear_cost(self) -> tuple[Floats, float]:
        """Return the linear terms as one cost for each unknown in a point, and a constant."""
        cost, constant = np.zeros(self.size), 0.0
        for term in self.terms:
            if isinstance(term, Summand) and term.is_linear:
                slopes = term.atom.slope(term.map.offset)
                if (variable := term.map.entrywise) is not None:
                    cost[self.span(variable)] += flattened(slopes * term.map.scale, variable.shape)
                else:
                    cost += self.operator(term.map, self.size).adjoint(slopes)
                constant += float(flattened(slopes * term.map.offset, term.map.shape).sum())
        return cost, constant

    @cached_property
    def rate_terms(self) -> tuple[Summand, ...]:
        """The Poisson terms of rates, which keep those rates at or above zero."""
        plain = [each for each in self.terms if isinstance(each, Summand)]
        return tuple(t for t in plain if isinstance(t.atom, Poisson) and not t.is_linear)

    @cached_property
    def all_constraints(self) -> tuple[Polyhedron, ...]:
        """The stated constraints, then the domains of the Poisson terms."""
        domains = [Polyhedron(t.map, ">=", "rates are not negative") for t in self.rate_terms]
        return (*self.constraints, *domains)

    @cached_property
    def limits(self) -> tuple[Limits, ...]:
        """Each of `all_constraints` as intervals."""
        return tuple(map(self._limits, self.all_constraints))

    def _limits(self, constraint: Polyhedron) -> Limits:
        image = constraint.map
        if (variable := image.entrywise) is not None:
            return constraint.limits(self.span(variable), image.scale)
        matrix, scale, targets = self.rows(image), image.scale, None
        if (entries := np.diff(matrix.indptr)).min(initial=2) <= 1:
            scale = flattened(scale, image.shape) * (entries > 0)
            if entries.max() <= 1:
                targets = np.zeros(image.size, dtype=np.intp)
                targets[entries > 0] = matrix.indices
                scale[entries > 0] *= matrix.data
            scale = scale.reshape(image.shape)
        return constraint.limits(targets, scale)

    @property
    def has_rows(self) -> bool:
        """Whether some constraint ties unknowns together."""
        return any(each.targets is None for each in self.limits)

    @property
    def is_smooth(self) -> bool:
        """Whether the objective has a Hessian everywhere, and only single unknowns are limited."""
        plain = not (self.rate_terms or self.foreign is not None or self.has_rows)
        return plain and all(t.atom.smooth for t in self.terms if isinstance(t, Summand))

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The bounds on single unknowns, as arrays that broadcast to ``shape``."""
        low, high = np.array(-np.inf), np.array(np.inf)
        for each, limits in zip(self.all_constraints, self.limits, strict=True):
            if isinstance(limits.targets, slice) and len(self.variables) == 1:
                low, high = np.maximum(low, limits.low), np.minimum(high, limits.high)
            elif limits.targets is not None:
                low, high = (np.broadcast_to(side, self.shape).copy() for side in (low, high))
                targets, shape = np.arange(self.size)[limits.targets], each.map.shape
                np.maximum.at(low.reshape(-1), targets, flattened(limits.low, shape))
                np.minimum.at(high.reshape(-1), targets, flattened(limits.high, shape))
        return np.asarray(low), uncrossed(low, high)

    def to_cvxpy(self, own: Mapping[Block, cp.Expression]) -> cp.Problem:
        """State the problem in CVXPY, unscaled, on one flat CVXPY variable for each of its own."""
        import cvxpy as cp

        variables = dict(own)
        for hub in self.hubs:
            if hub.size and hub.best is not None:
                widest = self.operator(hub.best, self.size).longest_sums[0]
                large = widest > _LARGEST_GROUP_WRITTEN_OUT
                variables[hub] = cp.Variable(hub.size) if large else hub.best.to_cvxpy(own)
        terms = [
            term.atom.flat(term.map.shape).to_cvxpy(term.map.to_cvxpy(variables))
            for term in self.summands
            if term.map.size
        ]
        constraints = [each.to_cvxpy(variables) for each in self.all_constraints]
        if self.foreign is not None:
            terms += self.foreign.terms
            constraints += self.foreign.constraints
        return cp.Problem(cp.Minimize(sum(terms, start=cp.Constant(0.0))), constraints)
