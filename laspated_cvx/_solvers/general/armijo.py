"""The paper's two projected gradient methods, step for step."""

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import SolverError
from laspated_cvx._solvers.tracker import Tracker

METHODS = {
    "feasible": "Armijo search along a feasible direction",
    "boundary": "Armijo search along the boundary",
}
DEFAULT_ITERATIONS = 10_000
_MOST_HALVINGS = 200
# Where the full step is always taken it doubles for ever; this keeps it finite.
_LONGEST_STEP = 1e100


def armijo(tracker: Tracker) -> None:
    """Run until the tracker or the stopping rule ends the solve.

    The test of sufficient decrease is the paper's, with the objective's change computed
    directly: as a difference of two values it would drown in rounding near the optimum.
    """
    flat, settings, feasible, lift = tracker.flat, tracker.settings, tracker.feasible, tracker.lift
    point, delta, euclidean = tracker.best.z, settings.step, np.ones(tracker.flat.size)
    limit = DEFAULT_ITERATIONS if settings.max_iter is None else settings.max_iter

    def projected(gradient: Floats, length: float) -> tuple[Floats, Floats]:
        found = feasible.project_anyhow(point - length * gradient, euclidean)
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
