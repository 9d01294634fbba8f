"""A model as flat arrays, for a gradient method of the user's own."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InfeasibleError, InputError
from laspated_cvx._base.summary import Summarised
from laspated_cvx._modeling.options import check_settings
from laspated_cvx._modeling.points import flat_point
from laspated_cvx._results import Certificate, Fit
from laspated_cvx._solvers.outcome import BUILT_IN, Settings

if TYPE_CHECKING:
    from scipy.optimize import Bounds, LinearConstraint

    from laspated_cvx._modeling.model import Model

# A bound does no more work once the gap is this small, which rounding hardly lets it pass.
_FINEST = 1e-13


class Oracle(Summarised):
    """A model for your own method, and the judge of its iterates. Made by `Model.oracle`.

    A point x is a flat array: the variables of ``model.variables`` end to end, each in C order.
    With a baseline, an `Intensity` is its ratio. No array is kept or changed.
    """

    def __init__(self, model: Model, settings: Settings) -> None:
        from laspated_cvx._solvers.oracle import FirstOrder, Offers
        from laspated_cvx._solvers.task import Task

        check_settings(settings, BUILT_IN)
        problem = model._problem
        if problem.foreign is not None:
            raise InputError(
                "A model with CVXPY parts has no oracle: their gradients and projections are "
                "not known. State them with sum_squares, sum_abs and comparisons of expressions."
            )
        self._model, self._settings = model, settings
        self._start = Task(problem, settings).tracker.best.z[: problem.size]
        self._functions = FirstOrder(problem, settings)
        self._offers = Offers(problem, replace(settings, tol=_FINEST))
        self._note, self._infeasible = model._lack_of_optimum(), 0

    @property
    def start(self) -> Floats:
        """A feasible point, the one that the paper's methods start from. It is not yet offered."""
        return self._start.copy()

    @property
    def bounds(self) -> Bounds:
        """The limits on single unknowns, for `scipy.optimize.minimize`.

        A rate with events and no floor gets a tiny one, since its log must stay finite.
        """
        _, low, high = self._functions.limits
        return scipy.optimize.Bounds(
            low[: len(self._start)].copy(), high[: len(self._start)].copy()
        )

    @property
    def constraints(self) -> list[LinearConstraint]:
        """The limits that tie unknowns together, for `scipy.optimize.minimize`. Often none."""
        rows, *sides = self._functions.limits
        low, high = (side[len(self._start) :] for side in sides)
        # SciPy wants equalities apart.
        kinds = low == high, (low < high) & (np.isfinite(low) | np.isfinite(high))
        return [scipy.optimize.LinearConstraint(rows[k], low[k], high[k]) for k in kinds if k.any()]

    def value(self, x: ArrayLike) -> float:
        """Return the loss at x, feasible or not. It is ∞ if a cell with events has no rate."""
        return self._functions.value(flat_point(self._model, x))

    def gradient(self, x: ArrayLike) -> Floats:
        """Return the gradient of the loss; with `sum_abs`, a subgradient, with sign(0) = 0.

        A cell with events whose rate is not positive has no slope. It is given −E, that at half
        its own rate M / E, so that a step from such a point leads back.
        """
        return self._functions.gradient(flat_point(self._model, x))

    def project(self, x: ArrayLike) -> Floats:
        """Return the point nearest to x, in Euclidean distance, that meets every constraint.

        Without a floor, its rates may be zero where there were events, and its `value` ∞.
        """
        return self._functions.project(flat_point(self._model, x))

    def offer(self, x: ArrayLike) -> Certificate:
        """Add a point, and return what all the points offered so far prove.

        ``upper`` is the least loss among the feasible ones, and ∞ until there is one. A point
        that misses the constraints by under 10⁻⁸ of its largest entry is projected first. One that
        is further off can only raise ``lower``.
        """
        point = flat_point(self._model, x)
        settled = self._functions.settled(point)
        self._infeasible += settled is None
        # Bounds are found within the level set of a feasible point, so they wait for one.
        if self._offers.begun or (settled is not None and self.value(settled) < np.inf):
            self._offers.add(point if settled is None else settled)
        else:
            self._offers.skip()
        return self._certificate()

    def fit(self, *, tol: float = 1e-8) -> Fit:
        """Return the best point offered so far, with a row of ``history`` for each offer.

        Parameters
        ----------
        tol : float
            The relative gap up to which the fit counts as ``converged``.
        """
        check_settings(settings := replace(self._settings, tol=tol), BUILT_IN)
        if (outcome := self._offers.outcome("points that were offered", whole=True)) is None:
            raise (InfeasibleError if self._offers.history else InputError)(self._remark())
        return self._model._fit(
            replace(outcome, note=self._remark(outcome.note)), "oracle", settings
        )

    def _certificate(self) -> Certificate:
        bound = self._settings.bound
        if (outcome := self._offers.outcome("points that were offered", whole=False)) is None:
            return Certificate(upper=np.inf, lower=-np.inf, bound=bound, note=self._remark())
        note = f"{self._note} {self._remark(outcome.note)}".strip()
        return Certificate(upper=outcome.upper, lower=outcome.lower, bound=bound, note=note)

    def _remark(self, note: str = "") -> str:
        if not (offered := len(self._offers.history)):
            return "No point was offered. Call oracle.offer(x) with each iterate."
        if not self._infeasible:
            return note
        return (
            f"{self._infeasible:,} of the {offered:,} points offered were infeasible, and gave no "
            f"upper bound. model.certify(x) names the constraint that x breaks. {note}"
        ).strip()

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"unknowns": f"{len(self._start):,}", "offers": f"{len(self._offers.history):,}"}
        return "Oracle", rows | self._certificate()._summary()[1]
