"""The method of last resort: Newton steps through the interior, with a sparse factorisation."""

from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.sparse.interior_path import InteriorPath, interior_steps
from laspated_cvx._solvers.sparse.kinks import snapped
from laspated_cvx._solvers.task import Task

# Up to this many cells, care costs little.
_FEW_CELLS = 5000
# Quick steps aim at this share of the tolerance, and wait a little there for a whole step.
_GOAL, _MOST_STEPS_NEAR = 0.5, 3


class Interior(Method):
    """Takes any atoms and any constraints, given the memory for its factor."""

    name = "interior Newton steps"

    def accepts(self, task: Task) -> bool:
        return True

    def run(self, task: Task) -> None:
        tracker, feasible = task.tracker, task.feasible
        if len(feasible.flat.cost) > _FEW_CELLS and not tracker.exhausted and _hurry(task):
            return
        # Constraints can hold the optimum far from the data's sizes: then the best point's serve.
        for least in () if tracker.exhausted else (None, 1.0, 1e-3):
            start = tracker.best.z
            sizes = feasible.sizes if least is None else feasible.sizes_at(start, least)
            for point, prices in interior_steps(feasible.flat, feasible.parts, sizes, start):
                if tracker.offer(point, prices):
                    return
            worthwhile = 0.1 * task.settings.allowed_gap(tracker.upper)
            exact = snapped(feasible, tracker.best.z, worthwhile)
            if exact is not None and tracker.offer(exact, steps=0):
                return


def _hurry(task: Task) -> bool:
    """Take quick steps, and bound only those that may close the gap. Tell whether one did."""
    tracker, feasible, settings = task.tracker, task.feasible, task.settings
    path = InteriorPath(feasible.flat, feasible.parts, feasible.sizes, tracker.best.z, quick=True)
    allowed, near = settings.allowed_gap(min(abs(tracker.upper), path.worth)), 0
    path.goal = _GOAL * allowed
    for _ in path.steps():
        near += path.gap <= allowed
        due = (near > 0 and path.shortest == 1) or near > _MOST_STEPS_NEAR
        if due or settings.every_iterate or tracker.iteration + 1 == settings.max_iter:
            if tracker.offer(*path.iterate()):
                return True
        else:
            tracker.skip()
        if due:
            path.take_care()
    return tracker.offer(*path.iterate(), steps=0)
