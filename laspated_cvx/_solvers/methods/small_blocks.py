"""Newton steps on many small independent blocks, here or on a cluster's workers."""

from functools import partial

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.sparse.blocks import Blocks
from laspated_cvx._solvers.sparse.components import Components, label_rows
from laspated_cvx._solvers.sparse.feasible import FeasibleSet
from laspated_cvx._solvers.task import Task
from laspated_cvx._solvers.workers import Workers

_BATCHES = 16
_MOST_STEPS = 100

_Job = tuple[SparseForm, Ints, tuple[Floats, Floats, Floats, Floats], tuple[int, int]]
_Stepped = tuple[Floats, Floats, int] | None


class SmallBlocks(Method):
    """Newton steps in each block, projected by a small quadratic program."""

    name = "projected Newton steps on small blocks"

    def accepts(self, task: Task) -> bool:
        if task.operators is not None or task.feasible.flat.others:
            return False
        return task.feasible.blocks is not None

    def run(self, task: Task) -> None:
        tracker, settings, feasible = task.tracker, task.settings, task.feasible
        flat, small = feasible.flat, feasible.blocks
        assert small is not None
        most = _MOST_STEPS if settings.max_iter is None else min(settings.max_iter, _MOST_STEPS)
        stride = 1 if settings.every_iterate or settings.bound == "cutting_plane" else most
        remote = settings.workers.client is not None and feasible.parts.count > 1
        run = partial(_on_cluster, feasible) if remote else small.run
        point, done = tracker.best.z, 0
        while done < most and not tracker.stalled:
            limits = feasible.inset(point, flat.low, flat.high)
            steps = done, min(done + stride, most)
            found = run(point, feasible.sizes[: flat.size], *limits, steps)
            if found is None or found[2] == done:
                return
            point, prices, last = found
            if tracker.offer(point, prices, steps=last - done):
                return
            done = last


def _on_cluster(
    feasible: FeasibleSet,
    start: Floats,
    scale: Floats,
    low: Floats,
    high: Floats,
    steps: tuple[int, int],
) -> _Stepped:
    """Return exactly what `Blocks.run` does, as no block's steps depend on another's."""
    flat, parts = feasible.flat, feasible.parts
    batches = parts.batches(flat, np.arange(parts.count) * _BATCHES // parts.count)
    jobs = []
    for cells, part in batches:
        own = cells[: part.size]
        inputs = start[own], scale[own], low[cells], high[cells]
        jobs.append((part, parts.of_cell[cells], inputs, steps))
    results = [each for each in feasible.workers.run(_run_batch, jobs) if each is not None]
    if len(results) < len(jobs):
        return None
    whole = np.empty(len(flat.cost))
    for (cells, _), (point, multipliers, _) in zip(batches, results, strict=True):
        whole[cells] = np.concatenate([point, multipliers])
    return whole[: flat.size], whole[flat.size :], max(last for _, _, last in results)


def _run_batch(job: _Job, stop: Ints) -> _Stepped:
    flat, labels, inputs, steps = job
    of_cell = labels - labels.min()
    of_variable = of_cell[: flat.size]
    of_square = label_rows(flat.squares, of_variable)
    parts = Components(int(of_cell.max()) + 1, of_variable, of_cell, of_square)
    return Blocks.of(flat, parts, Workers()).run(*inputs, steps)
