"""The paper's two projected gradient methods, step for step."""

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import SolverError
from laspated_cvx._base.options import option
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.task import Task

_NAMES = {
    "feasible": "Armijo search along a feasible direction",
    "boundary": "Armijo search along the boundary",
}
DEFAULT_ITERATIONS = 10_000
_MOST_HALVINGS = 200
# Where the full step is always taken it doubles for ever; this keeps it finite.
_LONGEST_STEP = 1e100


class Armijo(Method):
    """A projected gradient step, halved along a feasible direction or along the boundary."""

    hands_over = False

    def __init__(self, variant: str) -> None:
        self.variant, self.name = variant, _NAMES[variant]

    def accepts(self, task: Task) -> bool:
        return task.settings.variant == self.variant

    def run(self, task: Task) -> None:
        if not all(term.atom.smooth for term in task.problem.summands):
            raise SolverError(
                f"{option('variant', self.variant)} follows the gradient, and absolute values "
                f"have none at zero. Use {option('variant', 'scaled')}."
            )
        if not task.tracker.offer(task.tracker.best.z, steps=0):
            _descend(task)


def _descend(task: Task) -> None:
    """Run until the tracker or the stopping rule ends the solve.

    The test of sufficient decrease is the paper's, with the objective's change computed
    directly: as a difference of two values it would drown in rounding near the optimum.
    """
    tracker, settings, feasible = task.tracker, task.settings, task.feasible
    flat, lift = feasible.flat, tracker.lift
    point, delta = tracker.best.z, settings.step
    limit = DEFAULT_ITERATIONS if settings.max_iter is None else settings.max_iter

    def projected(gradient: Floats, length: float) -> tuple[Floats, Floats]:
        found = feasible.nearest(point - length * gradient)
        if found is None:
            raise SolverError("A projection onto the constraints failed. Try variant='scaled'.")
        return found[0], found[1] / length

    while tracker.iteration < limit:
        gradient = flat.gradient(point)
        target, multipliers = projected(gradient, delta)
        direction = target - point
        for halvings in range(_MOST_HALVINGS):
            if settings.variant == "boundary" and halvings:
                target, multipliers = projected(gradient, delta / 2**halvings)
            elif halvings:
                target = point + direction / 2**halvings
            step = lift(target) - point
            change = flat.change(point, step)
            if change <= settings.sigma * np.sum(gradient * step):
                break
        else:
            return
        point, delta = lift(target), min(2 * delta / 2**halvings, _LONGEST_STEP)
        over = tracker.offer(point, multipliers)
        settled = settings.stop == "objective" and -change <= settings.allowed_gap(tracker.upper)
        if over or settled or (not step.any() and settings.stop != "iterations"):
            return
