"""What a method from outside may ask of a problem, and the judge of the points that it offers."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import SolverError
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._convex.problem import Problem
from laspated_cvx._solvers.operator_form import OperatorForm
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.task import Task

# A point this near the feasible set, relative to its largest entry, misses it only by the
# tolerance of the user's solver.
_NEAR = 1e-8
# The share of a cell's likely size that stands for "positive" where only closed limits will do.
_POSITIVE = 1e-10
# An unknown has at least this share of the curvature that its forces and its size suggest.
_DAMPING = 0.03
# The passes over the rows in a first search for multipliers, and the entries that cost no time.
_FIRST_PASSES, _CHEAP = 400, 30_000


class FirstOrder:
    """The objective, its gradient and the feasible set, in the problem's own unknowns."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._form = problem, OperatorForm.of(problem)
        # Without the other terms, the sparse form has no hubs and no design of a log link.
        self._feasible = Task(replace(problem, terms=problem.rate_terms), settings).feasible

    def value(self, x: Floats) -> float:
        """Return the objective, which is ∞ outside its domain and where it overflows."""
        form = self._form
        with np.errstate(all="ignore"):
            z = self._problem.lift(x)
            values = (term.atom.value(term.image(z)).sum() for term in form.every_term)
            total = float(sum(values, form.own.cost @ z) + form.constant)
        return np.inf if np.isnan(total) else total

    def gradient(self, x: Floats) -> Floats:
        """Return a subgradient. The hubs are at their best, so their moves add nothing to it."""
        total = self._form.own.cost.copy()
        with np.errstate(all="ignore"):
            z = self._problem.lift(x)
            for term in self._form.every_term:
                atom, image = term.atom, term.image(z)
                slopes = atom.slope(image)
                if isinstance(atom, Poisson):
                    # Outside the domain the formula would lead further away.
                    slopes = np.where((image <= 0) & (atom.count > 0), -atom.cost, slopes)
                total += term.operator.adjoint(slopes)
        return total[: len(x)]

    @np.errstate(all="ignore")
    def project(self, x: Floats) -> Floats:
        """Return the nearest point within the limits."""
        if (found := self._feasible.nearest(x)) is None:
            raise SolverError(
                f"No projection was found of a point with entries up to {np.abs(x).max():.3g}. "
                "Try a shorter step."
            )
        return found[0]

    @np.errstate(all="ignore")
    def settled(self, x: Floats) -> Floats | None:
        """Return a feasible point as it is, an almost feasible one projected, or else None."""
        feasible = self._feasible
        if feasible.holds(x):
            return x
        allowed = _NEAR * feasible.flat.magnitudes(np.full(len(x), np.abs(x).max()))
        if np.any(feasible.excess(x) > allowed):
            return None
        found = feasible.nearest(x)
        return found[0] if found is not None and feasible.holds(found[0]) else None

    @cached_property
    def limits(self) -> tuple[sparse.csr_array, Floats, Floats]:
        """The rows, and the lower and upper limits of the unknowns followed by the rows."""
        flat = self._feasible.flat
        least = np.minimum(_POSITIVE * self._feasible.sizes, flat.high / 2)
        low = np.where((flat.count > 0) & (flat.low <= 0), least, flat.low)
        shift = np.append(np.zeros(flat.size), flat.shift)
        return flat.rows, low - shift, flat.high - shift


def has_prices(problem: Problem) -> bool:
    """Tell whether a bound needs multipliers besides a point."""
    return problem.has_rows or not all(term.atom.smooth for term in problem.summands)


class Offers:
    """The bounds that some points prove. No other point is evaluated, and no solve is run."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        # The task makes its tracker on first use, by when its start is an offered point.
        self._task = Task(problem, replace(settings, max_iter=0))
        self._prices: Floats | None = None
        self.history: list[tuple[int, float, float]] = []

    @property
    def begun(self) -> bool:
        """Whether there is a feasible point."""
        return self._task.start is not None

    def add(self, x: Floats) -> None:
        """Take a point. The first must be feasible, with a finite objective."""
        task = self._task
        task.start = task.start if self.begun else x
        tracker, best = task.tracker, task.tracker.best
        with np.errstate(all="ignore"):
            z = task.problem.lift(x)
            self._prices = self._priced(z) if has_prices(task.problem) else None
            tracker.offer(z, self._prices, steps=0)
        # The tracker prefers the later of two points that differ by rounding.
        tracker.best = min(best, tracker.best, key=lambda each: each.value)
        self.history.append((len(self.history), tracker.upper, tracker.lower))

    def alone(self, found: Outcome) -> Outcome:
        """Return what the point of an outcome proves."""
        self.add(found.point[: self._task.problem.size])
        return self._task.tracker.outcome(found.method)

    def skip(self) -> None:
        """Count a point that came before any feasible one."""
        self.history.append((len(self.history), np.inf, -np.inf))

    def outcome(self, method: str, *, whole: bool) -> Outcome | None:
        """Return the best point, with the whole history or its end. None if none was feasible."""
        if not self.begun:
            return None
        history = np.array(self.history if whole else self.history[-1:])
        return replace(self._task.tracker.outcome(method), history=history)

    def _priced(self, z: Floats) -> Floats:
        """Return the rows' multipliers in a proximal gradient step, scaled by curvature.

        At an optimum they are exact, whatever the scale.
        """
        feasible = self._task.feasible
        flat, n, none = feasible.flat, feasible.flat.size, np.zeros(len(feasible.flat.shift))
        cells, (squared_rows, steady) = flat.cells(z), self._curvatures
        bends = flat.poisson.curvature(cells)
        bends += flat.of_others(lambda atom, own: atom.curvature(cells[own]))
        scale = (bends[:n] + squared_rows @ bends[n:] + steady) ** -0.5
        target, guess = z - scale**2 * flat.gradient(z, none), self._prices
        guess = none if guess is None else guess
        if np.isfinite(target).all() and scale.all():
            # Each search goes on from the last, so the more offers, the less each needs to do.
            passes = max(
                _FIRST_PASSES // (1 + len(self.history)), 2 + _CHEAP // (1 + flat.rows.nnz)
            )
            found = feasible.prices(target, scale, guess, min(passes, _FIRST_PASSES))
            return found if np.isfinite(found).all() else guess
        return guess

    @cached_property
    def _curvatures(self) -> tuple[sparse.csc_array, Floats]:
        """The rows' squared entries by unknown, and the curvature that is the same everywhere."""
        feasible = self._task.feasible
        flat, n = feasible.flat, feasible.flat.size
        forces = np.abs(flat.cost[:n]) + flat.absolute_rows.T @ np.abs(flat.cost[n:])
        sizes = feasible.sizes[:n]
        forces += 1e-3 * max(np.mean(forces * sizes), 1.0) / sizes
        steady = flat.squares.power(2).T @ (2 * flat.weights) + _DAMPING * forces / sizes
        return flat.rows.power(2).T, steady
