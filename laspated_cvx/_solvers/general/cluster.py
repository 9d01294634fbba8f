"""Newton steps on small blocks, taken on a cluster's workers."""

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._primitives.flat import Flat
from laspated_cvx._solvers.components import Components, label_rows
from laspated_cvx._solvers.general.blocks import Blocks
from laspated_cvx._solvers.general.projection import FeasibleSet
from laspated_cvx._solvers.workers import Workers

_BATCHES = 16

_Job = tuple[Flat, Ints, tuple[Floats, Floats, Floats, Floats], tuple[int, int]]
_Stepped = tuple[Floats, Floats, int] | None


def run_blocks(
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
    results = feasible.workers.run(_run_batch, jobs)
    if any(each is None for each in results):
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
