"""The method of last resort: Newton steps through the interior, with a sparse factorisation."""

from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.sparse.interior_path import interior_steps
from laspated_cvx._solvers.task import Task


class Interior(Method):
    """Takes any atoms and any constraints, given the memory for its factor."""

    name = "interior Newton steps"

    def accepts(self, task: Task) -> bool:
        return True

    def run(self, task: Task) -> None:
        tracker, feasible = task.tracker, task.feasible
        # Constraints can hold the optimum far from the data's sizes: then the best point's serve.
        for least in () if tracker.exhausted else (None, 1.0, 1e-3):
            start = tracker.best.z
            sizes = feasible.sizes if least is None else feasible.sizes_at(start, least)
            for point, prices in interior_steps(feasible.flat, feasible.parts, sizes, start):
                if tracker.offer(point, prices):
                    return
