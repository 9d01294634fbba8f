"""The graph form on a box, by the compiled kernels in `graph/`."""

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._solvers.graph import solve as kernels
from laspated_cvx._solvers.graph.form import GraphForm
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._solvers.sparse.start import explain_infeasible
from laspated_cvx._solvers.task import Task


class Sweeps(Method):
    """Relaxed sweeps, and Newton steps where those are slow. They compute the tight bound too."""

    name = kernels.METHOD
    hands_over = False

    def accepts(self, task: Task) -> bool:
        return task.graph is not None and not task.problem.has_rows

    def run(self, task: Task) -> Outcome | None:
        if (form := kernel_form(task)) is not None:
            start = None if task.start is None else in_box(form, task.start)
            return kernels.solve_graph(form, start, task.settings)
        assert task.graph is not None
        # One round at a time, for the bounds that the kernels do not compute.
        tracker, target = task.tracker, kernels.Target(0.0, 0.0, 1, True)
        point = tracker.best.z[: task.problem.size]
        while not tracker.exhausted and not tracker.stalled:
            point, _ = kernels.run_rounds(task.graph, point, target, task.settings.workers)
            if tracker.offer(point):
                break
        return None


def kernel_form(task: Task) -> GraphForm | None:
    """Return the graph form if its kernels alone can solve the problem."""
    settings = task.settings
    if settings.variant != "scaled" or settings.bound != "tight" or not Sweeps().accepts(task):
        return None
    form = task.graph
    if form is not None and Poisson(form.cost, form.count, form.low, form.high).has_empty_limits:
        raise explain_infeasible(task.problem)
    return form


def in_box(form: GraphForm, start: Floats) -> Floats:
    """Move a start into the box, and off zero where there are events."""
    point = np.clip(start.reshape(form.shape), form.low, form.high)
    if form.low.min() <= 0 and (empty := (point <= 0) & (form.count > 0)).any():
        own = np.minimum(form.count / np.where(form.cost > 0, form.cost, 1.0), form.high)
        point = np.where(empty, own, point)
    return point.ravel()
