"""A whole convex problem, in primitives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._primitives.affine import flattened
from laspated_cvx._primitives.poisson import Linear, Poisson
from laspated_cvx._primitives.polyhedron import Polyhedron, uncrossed
from laspated_cvx._primitives.squares import Squares

Primitive = Poisson | Linear | Squares


@dataclass(frozen=True, eq=False)
class Foreign:
    """Users' own CVXPY terms and constraints, on ``variable``."""

    variable: Any
    terms: tuple[Any, ...]
    constraints: tuple[Any, ...]

    def nodes(self) -> Iterator[Any]:
        """Yield the parts, and all that they are made of."""
        waiting = [*self.terms, *self.constraints]
        while waiting:
            yield (node := waiting.pop())
            waiting += getattr(node, "args", ())

    @cached_property
    def indicators(self) -> list[Any]:
        """The constraints that are written as terms, through CVXPY's ``indicator``."""
        from cvxpy.transforms import indicator

        return [each for each in self.nodes() if isinstance(each, indicator)]

    @property
    def limits(self) -> list[Any]:
        """The constraints, with those of the indicators."""
        return [*self.constraints, *(each for term in self.indicators for each in term.args)]

    def other_variables(self) -> list[Any]:
        """Return the CVXPY variables that are not the model's own."""
        found = [each for part in (*self.terms, *self.constraints) for each in part.variables()]
        return [each for each in found if each is not self.variable]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the sum of the terms over a flat variable that holds an array of ``shape``."""

    shape: tuple[int, ...]
    terms: tuple[Primitive, ...]
    constraints: tuple[Polyhedron, ...]
    foreign: Foreign | None = None

    @property
    def size(self) -> int:
        """The number of variables."""
        return prod(self.shape)

    @cached_property
    def all_constraints(self) -> tuple[Polyhedron, ...]:
        """The stated constraints, then the domains of the Poisson terms."""
        logs = [term for term in self.terms if isinstance(term, Poisson)]
        domains = [Polyhedron(term.map, ">=", "rates are not negative") for term in logs]
        return (*self.constraints, *domains)

    @property
    def has_rows(self) -> bool:
        """Whether some constraint ties variables together."""
        return any(each.limits.matrix is not None for each in self.all_constraints)

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The bounds on single variables, as arrays that broadcast to ``shape``."""
        low, high = np.array(-np.inf), np.array(np.inf)
        for each in self.all_constraints:
            limits = each.limits
            if limits.matrix is not None:
                continue
            if limits.targets is None:
                low, high = np.maximum(low, limits.low), np.minimum(high, limits.high)
                continue
            low, high = (np.broadcast_to(side, self.shape).copy() for side in (low, high))
            np.maximum.at(low.reshape(-1), limits.targets, flattened(limits.low, each.map.shape))
            np.minimum.at(high.reshape(-1), limits.targets, flattened(limits.high, each.map.shape))
        return np.asarray(low), uncrossed(low, high)

    def to_cvxpy(self, x: Any) -> Any:
        """State the problem in CVXPY, unscaled, on the variable ``x``."""
        import cvxpy as cp

        terms = [term.to_cvxpy(x) for term in self.terms]
        constraints = [each.to_cvxpy(x) for each in self.all_constraints]
        if self.foreign is not None:
            terms += self.foreign.terms
            constraints += self.foreign.constraints
        return cp.Problem(cp.Minimize(sum(terms, start=cp.Constant(0.0))), constraints)
