"""The loss of held-out counts at a fold's optimum, and its gradient in the log weights.

At the optimum x of Σ w_k f_k, the held-out loss L has ∂L/∂log w_k = −w_k ∇f_k(x)ᵀ v, where
H v = ∇L(x) and H is the Hessian among the unknowns that are not at a limit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms import Atom, Poisson
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.terms import Summand
from laspated_cvx._solvers.methods.newton_cg import _Quadratic
from laspated_cvx._solvers.operator_form import OperatorForm
from laspated_cvx._solvers.outcome import BUILT_IN, Settings
from laspated_cvx._solvers.solve import solve

# As a share of the mean rate. One held-out event at a rate of zero would make every loss infinite.
LEAST_RATE = 1e-6
_DIFFERENCE = 0.1


@dataclass(frozen=True, eq=False)
class Fold:
    """The atoms of the observed terms, for training and held out; and the latest optimum."""

    train: Sequence[Atom]
    test: Sequence[Atom]
    point: Floats | None = None


@dataclass(frozen=True, eq=False)
class Family:
    """A problem whose terms are multiplied by products of weights.

    ``powers`` has a row for each term, then for each CVXPY term, and a column for each weight.
    ``observed`` gives the number of each term of the counts, and the factor that it has.
    """

    problem: Problem
    powers: Floats
    observed: dict[int, float]
    settings: Settings

    def at(self, logs: Floats, fold: Fold) -> Problem:
        """Return a fold's problem at some log weights."""
        terms, foreign = list(self.problem.terms), self.problem.foreign
        for (k, factor), atom in zip(self.observed.items(), fold.train, strict=True):
            terms[k] = Summand(atom if factor == 1 else atom.scaled(factor), terms[k].map)
        scales = np.exp(self.powers @ logs)
        own = tuple(t if w == 1 else t.scaled(w) for t, w in zip(terms, scales, strict=False))
        if foreign is not None:
            weighted = zip(scales[len(terms) :], foreign.terms, strict=True)
            foreign = replace(foreign, terms=tuple(float(w) * term for w, term in weighted))
        return Problem(self.problem.variables, own, self.problem.constraints, foreign)

    def evaluate(
        self, job: tuple[Floats, Fold], _stop: object = None
    ) -> tuple[float, Floats, Floats]:
        """Return a fold's held-out loss, its gradient in the log weights, and the optimum."""
        logs, fold = job
        problem = self.at(logs, fold)
        x = self._optimum(problem, fold.point)
        loss, pull = self._loss(fold, x)
        kinked = not all(term.atom.smooth for term in problem.summands)
        if kinked or problem.foreign is not None or problem.has_rows:

            def moved(step: Floats) -> float:
                return self._loss(fold, self._optimum(self.at(logs + step, fold), x))[0]

            return loss, _differences(moved, len(logs)), x
        z = problem.lift(x)
        model = _Quadratic.at(OperatorForm.of(problem), z)
        v = model.solved(np.append(pull, np.zeros(len(z) - len(x))), 1e-3)
        slopes = np.zeros(len(self.powers))
        for k in np.flatnonzero(self.powers.any(axis=1)):
            term = problem.summands[k]
            operator = problem.operator(term.map, len(z))
            slope = term.atom.slope(operator.apply(z) + term.map.offset)
            slopes[k] = -np.sum(slope * operator.apply(v))
        return loss, slopes @ self.powers, x

    def _optimum(self, problem: Problem, start: Floats | None) -> Floats:
        solver = BUILT_IN if problem.foreign is None else "clarabel"
        return solve(problem, solver, self.settings, start).point[: problem.size]

    def _loss(self, fold: Fold, x: Floats) -> tuple[float, Floats]:
        """Return the held-out loss and its gradient in the unknowns."""
        loss, pull, problem = 0.0, np.zeros(len(x)), self.problem
        for k, atom in zip(self.observed, fold.test, strict=True):
            image = problem.terms[k].map
            u, least = image(problem.split(x)), -np.inf
            if isinstance(atom, Poisson):
                hours = np.broadcast_to(atom.cost, u.shape).sum()
                least = LEAST_RATE * (np.sum(atom.count) + 1) / (hours + 1e-300)
            found = atom.expanded(np.maximum(u, least))
            loss += found.value
            pull += problem.operator(image, len(x)).adjoint(found.slope * (u > least))
        return loss, pull


def _differences(moved: Callable[[Floats], float], size: int) -> Floats:
    steps = _DIFFERENCE * np.eye(size)
    return np.array([moved(step) - moved(-step) for step in steps]) / (2 * _DIFFERENCE)
