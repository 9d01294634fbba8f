"""What only the model can work out about one of its fits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.labels import filled
from laspated_cvx._convex.affine import Block
from laspated_cvx._convex.problem import Problem
from laspated_cvx._counts import arrays_of
from laspated_cvx._inference.laplace import Laplace
from laspated_cvx._modeling.excited import Excited
from laspated_cvx._modeling.exponential import Exponential
from laspated_cvx._modeling.options import (
    checked_workers,
)
from laspated_cvx._solvers.outcome import Outcome

if TYPE_CHECKING:
    from laspated_cvx._modeling.model import Model


@dataclass(frozen=True, eq=False)
class ModelSolution:
    """A model's answers about one of its fits, worked out when they are asked for."""

    model: Model
    problem: Problem
    outcome: Outcome
    converged: bool

    def duals(self) -> dict[str, xr.DataArray]:
        """Return each labelled constraint's multipliers."""
        from laspated_cvx._solvers.duals import duals

        # Constraints that were written in CVXPY come last, and have no labels.
        prices = duals(self.problem, self.outcome, self.converged)
        found = zip(self.model._labelled, prices, strict=False)
        return {each.name: filled(each._side._labels, values, "dual") for each, values in found}

    def identified(self) -> Bools:
        """Mark the cells that some observation reaches."""
        from laspated_cvx._solvers.diagnosis import informed

        problem, rate = self.problem, self.model._rate
        if isinstance(rate, Excited):
            return arrays_of(rate.data).exposure.sum(axis=(1, 2), keepdims=True) > 0
        image = (rate._log if isinstance(rate, Exponential) else rate)._map
        reach = abs(problem.operator(image, problem.size).sparse())
        return (reach @ ~informed(problem) == 0).reshape(image.shape)

    @property
    def has_laplace(self) -> bool:
        """Whether `laplace` can be called."""
        return isinstance(self.model._rate, Exponential) and self.problem.is_smooth

    def laplace(self) -> Laplace:
        """Return draws of the effects' errors."""
        from laspated_cvx._solvers.compiled import compiled
        from laspated_cvx._solvers.laplace import draws

        problem, model = self.problem, self.model
        assert isinstance(model._rate, Exponential)
        found = draws(problem, self.outcome.point, checked_workers(None, None, False))
        design = compiled(problem.operator(model._rate._log._map, problem.size))
        by_name = {
            name: found[:, problem.span(each._block)].reshape(-1, *each.shape)
            for name, each in model._named.items()
        }
        return Laplace(by_name, lambda: (design.apply(row.astype(float)) for row in found))

    def covariance(self, name: str) -> Floats:
        """Return the Laplace approximation's covariance of a variable with few entries."""
        from laspated_cvx._solvers.laplace import covariance

        span = self.problem.span(self.model._named[name]._block)
        return covariance(self.problem, self.outcome.point, span)

    def by_variable(self) -> dict[Block, Floats]:
        """Return each variable's flat values."""
        return self.problem.split(self.outcome.point)
