"""Solving with a conic solver, and judging its point with the package's own bounds."""

from collections.abc import Callable
from functools import partial

import numpy as np

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import SolverError
from laspated_cvx._base.options import option
from laspated_cvx._solvers.bounds.tight import Evaluation
from laspated_cvx._solvers.conic.batches import Pass, solve_parts
from laspated_cvx._solvers.conic.calls import Request
from laspated_cvx._solvers.conic.needs import Needs
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.sparse.kinks import lightened, snapped
from laspated_cvx._solvers.sparse.start import near_point
from laspated_cvx._solvers.task import Task
from laspated_cvx._solvers.tracker import SparseTracker

_CELLS_PER_BATCH = 1000
# Accuracies to ask for in turn, as shares of the tolerance.
_ATTEMPTS = {"clarabel": (0.3, 0.01, 1e-4), "scs": (10.0, 0.1)}


class _Progress:
    """The conic solver's best feasible point in each independent part, and its value there."""

    def __init__(self, tracker: SparseTracker, solver: str, settings: Settings) -> None:
        self.tracker, self.solver, self.settings = tracker, solver, settings
        flat, parts = tracker.flat, tracker.feasible.parts
        # In a part with no objective, any feasible point is optimal.
        others = flat.of_others(lambda _, cells: np.ones(len(cells))) > 0
        has_objective = parts.sum((flat.cost != 0) | (flat.count > 0) | others, flat.weights) > 0
        self.point, self.values = tracker.best.z, np.where(has_objective, np.inf, 0.0)
        self.iterations, self.failure = 0, ""

    @property
    def unsolved(self) -> Bools:
        return np.isinf(self.values)

    @property
    def upper(self) -> float:
        return float(self.values.sum() + self.tracker.constant)

    def attempt(self, number: int, wanted: Bools, sizes: Floats) -> Pass:
        """Solve some parts. Each attempt asks for more accuracy, in smaller batches."""
        accuracy = float(np.clip(_ATTEMPTS[self.solver][number] * self.settings.tol, 1e-13, 1e-5))
        refine = number > 0 or accuracy < 1e-9 or self.settings.max_iter is not None
        request = Request(self.solver, accuracy, self.settings.max_iter, number != 1, refine)
        cells = _CELLS_PER_BATCH // 2**number
        feasible = self.tracker.feasible if number else lightened(self.tracker.feasible)
        found = solve_parts(feasible, sizes, wanted, cells, request)
        self.iterations, self.failure = max(self.iterations, found.iterations), found.failure
        self._keep_the_better(found)
        return found

    def _keep_the_better(self, found: Pass) -> None:
        tracker, parts = self.tracker, self.tracker.feasible.parts
        merged = np.where(found.solved[parts.of_variable], found.point, self.point)
        trial = tracker.lift(near_point(tracker.feasible, merged, tracker.best.z))
        worthwhile = 0.1 * self.settings.allowed_gap(
            min(abs(tracker.upper), tracker.flat.count.sum())
        )
        for point in (trial, snapped(tracker.feasible, trial, worthwhile)):
            if point is not None:
                values = Evaluation.at(tracker.flat, parts, point).by_part
                better = found.solved & (values < self.values)
                self.point = np.where(better[parts.of_variable], point, self.point)
                self.values = np.where(better, values, self.values)


class Conic(Method):
    """Clarabel or SCS, in batches. The bound is the one that ``prove`` finds from their point."""

    name = "through CVXPY"

    def __init__(self, solver: str, prove: Callable[[Task, Floats], Outcome]) -> None:
        self.solver, self.prove = solver, prove

    def accepts(self, task: Task) -> bool:
        return task.problem.foreign is None

    def run(self, task: Task) -> Outcome:
        Needs(task, self.solver).check_model()
        return _solve(task.sparse_tracker, self.solver, task.settings, partial(self.prove, task))


def _solve(
    tracker: SparseTracker, solver: str, settings: Settings, prove: Callable[[Floats], Outcome]
) -> Outcome:
    """Return the solver's point, made feasible, with its proof."""
    feasible, flat, parts = tracker.feasible, tracker.flat, tracker.feasible.parts
    progress = _Progress(tracker, solver, settings)
    form = progress.attempt(0, progress.unsolved, feasible.sizes).form
    proof = prove(progress.point)
    polished = Evaluation.at(flat, parts, tracker.lift(proof.point))
    for number in range(1, len(_ATTEMPTS[solver])):
        limited = settings.max_iter is not None and np.isfinite(progress.upper)
        if limited or settings.accepts(progress.upper, proof.lower):
            break
        # Try again only the worst parts that keep the gap open, scaled by a good point this time.
        excess = np.maximum(progress.values - polished.by_part, 0)
        order, off = np.argsort(excess), np.empty(parts.count, bool)
        off[order] = np.cumsum(excess[order]) > 0.5 * settings.allowed_gap(proof.upper)
        progress.attempt(number, off, feasible.sizes_at(polished.z))
    if failed := progress.unsolved.sum():
        raise SolverError(
            f"{solver} failed on {failed:,} of {parts.count:,} independent blocks "
            f"({progress.failure}). Try {option('solver', 'projected_gradient')}."
        )
    upper = flat.value(progress.point) + tracker.constant
    return Outcome(
        progress.point,
        np.array([[progress.iterations, upper, proof.history[-1, 2]]]),
        Conic.name,
        proof.multipliers,
        note=proof.note,
        at=proof.point if proof.at is None else proof.at,
        reusable=form,
        rounding=proof.rounding,
        prices=proof.prices,
    )
