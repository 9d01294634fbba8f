"""Cutting the graph form into jobs for threads or a cluster, and adding up their bounds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import prod

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats, Ints, compact
from laspated_cvx._solvers.compile import kernel_input
from laspated_cvx._solvers.extrapolation import MOST_POINTS
from laspated_cvx._solvers.graph.form import Family, GraphForm
from laspated_cvx._solvers.graph.lanes import Records, empty_lanes
from laspated_cvx._solvers.graph.rounds import Target, solve_tiles, work_space
from laspated_cvx._solvers.graph.tile import Inputs
from laspated_cvx._solvers.graph.topology import Topology
from laspated_cvx._solvers.workers import Workers

_WIDTH = 8
# Below this many blocks, spare lanes would cost more memory than they save time.
_FEWEST_FOR_LANES = 3
_MOST_JOBS = 32
_CELLS_PER_JOB = 18_000
# The calling thread shares the work if no job can keep it from Ctrl-C for long.
_CELLS_IN_A_BRIEF_JOB = 250_000
# Where these begin in the list of a form's arrays, after the cost, the count and the limits.
_STARTS, _FACTORS = 4, 4 + MOST_POINTS

# A work space, with the graph that it was made for.
_Spare = tuple[Topology, tuple[Records, Ints]]
# An index into an array of three axes.
_Cells = tuple[Ints, Ints, Ints]


@dataclass(frozen=True, eq=False)
class _Points:
    """An array for each step, so that a fit that is kept holds none of the others."""

    arrays: list[Floats]
    addresses: Ints

    @classmethod
    def empty(cls, steps: int, size: int) -> "_Points":
        arrays = [empty_lanes(size, 1).view(float) for _ in range(steps)]
        return cls(arrays, np.array([each.ctypes.data for each in arrays], dtype=np.uintp))


@dataclass(frozen=True, eq=False)
class _Job:
    inputs: Inputs
    graph: Topology
    first: int
    last: int
    width: int
    target: Target
    points: _Points | int  # a job that travels has only their size
    # Work spaces that finished jobs leave to the next: fresh memory is slow.
    spares: list[_Spare] = field(default_factory=list)


def run_jobs(
    form: GraphForm, starts: Sequence[Floats], shares: Floats, target: Target, workers: Workers
) -> list[tuple[Floats, Floats]]:
    """Return each step's best point, and its bounds at the start and after each round.

    Step k starts at ``shares[k]`` of the latest points: the steps before it, then ``starts``.
    """
    arrays = [compact(each) for each in (form.cost, form.count, form.low, form.high)]
    arrays += [each.reshape(form.shape) for each in starts]
    arrays += [np.zeros(0)] * (MOST_POINTS - len(starts)) + list(form.factors)
    points = _Points.empty(form.steps, prod(form.shape))
    target = Target(float(target.relative), float(target.per_cell), int(target.rounds), *target[3:])
    jobs, places = [], []
    spares: list[_Spare] = []
    for family in form.families:
        inputs = _flat_inputs(arrays, shares, form.shape, family.members)
        width, spans = _split_blocks(family, form.steps)
        for first, last in spans:
            job = _Job(inputs, family.topology, first, last, width, target, points, spares)
            if workers.client is not None:
                job, outside, cut = _for_shipping(job, arrays, family)
                places.append((outside, cut))
            jobs.append(job)
    largest = form.steps * max((job.last - job.first) * len(job.graph.places) for job in jobs)
    answers = workers.run(_run_job, jobs, brief=largest <= _CELLS_IN_A_BRIEF_JOB)
    histories, rounds, travelled = zip(*answers, strict=True)
    for (outside, (shape, inside)), parts in zip(places, travelled, strict=False):
        for point, part in zip(points.arrays, parts, strict=True):
            point.reshape(form.shape)[outside] = part.reshape(shape)[inside]
    additions = max((job.last - job.first) // job.width for job in jobs) + len(jobs) + _WIDTH
    bounds, most = _total_bounds(histories, form.constant, additions), np.max(rounds, axis=0)
    return [(point, bounds[: most[step] + 1, step]) for step, point in enumerate(points.arrays)]


def _total_bounds(histories: Sequence[Floats], constant: float, additions: int) -> Floats:
    """Return the bounds of the whole by round and step. A finished tile keeps its last ones."""
    parts = np.zeros((len(histories), max(map(len, histories)), *histories[0].shape[1:]))
    for part, history in zip(parts, histories, strict=True):
        part[: len(history)] = history
    parts = parts[..., 0, :] + parts[..., 1, :].cumsum(axis=1)
    bounds = parts.sum(axis=0) + constant
    # These sums are rounded too.
    size = np.abs(parts[:, -1]).max(axis=-1).sum(axis=0) + abs(constant)
    bounds[..., 1] -= EPSILON * size * (additions + len(bounds))
    return bounds


def _run_job(job: _Job, stop: Ints) -> tuple[Floats, Ints, list[Floats] | None]:
    inputs, graph, points, spares = job.inputs, job.graph, job.points, job.spares
    steps = len(inputs.shares)
    if isinstance(points, int):
        inputs, graph = kernel_input(inputs), kernel_input(graph)
        points, spares = _Points.empty(steps, points), []
    try:
        made_for, space = spares.pop()
    except IndexError:
        made_for = None
    if made_for is not graph:
        space = work_space(graph, inputs[-3:], job.width)
    bounds = np.zeros((job.target.rounds + 1, steps, 2, 2))
    most = np.zeros(steps, dtype=np.int64)
    span, results = (job.first, job.last), (points.addresses, len(points.arrays[0]))
    solve_tiles(inputs, graph, span, job.target, *space, results, bounds, most, stop)
    spares.append((graph, space))
    return bounds[: most.max() + 1].copy(), most, None if points is job.points else points.arrays


def _flat_inputs(
    arrays: list[Floats], shares: Floats, shape: tuple[int, ...], members: tuple[Ints, ...]
) -> Inputs:
    """Flatten the cost, count, low, high, three starts and factors without repeating values."""
    flats, strides = [], []
    for array in arrays:
        lengths = (1,) * (3 - array.ndim) + array.shape
        steps = (lengths[1] * lengths[2], lengths[2], 1)
        # Whole counts are converted tile by tile, which spares a copy of them all.
        whole = array.dtype == np.int64
        flats.append(np.ascontiguousarray(array, None if whole else float).ravel().view(float))
        strides.append(
            [step * (n > 1) for step, n in zip(steps, lengths, strict=True)] + [0, whole]
        )
    for k in range(_FACTORS + 1, len(arrays)):
        strides[k][3] = strides[k - 1][3] + flats[k - 1].size
    # The starts and the results share one row.
    strides[_STARTS:_FACTORS] = [[shape[1] * shape[2], shape[2], 1, 0, 0]]
    flats, rest = flats[:_FACTORS], flats[_FACTORS:]
    factors = rest[0] if len(rest) == 1 else np.concatenate([np.zeros(0), *rest])
    tables = [np.ascontiguousarray(rows, dtype=np.int64) for rows in members]
    return kernel_input(Inputs._make([*flats, shares, factors, np.array(strides), *tables]))


def _split_blocks(family: Family, steps: int) -> tuple[int, list[tuple[int, int]]]:
    """Return the tiles' width and each job's blocks. Neither depends on the workers."""
    blocks, cells = family.blocks, len(family.topology.places)
    width = _WIDTH if blocks >= _FEWEST_FOR_LANES else 1
    tiles = -(-blocks // width)
    jobs = max(1, min(tiles, _MOST_JOBS, steps * blocks * cells // _CELLS_PER_JOB))
    # Jobs shrink towards the end, so that the workers finish together.
    left = {-(-tiles * k * k // jobs**2) for k in range(jobs + 1)}
    return width, list(pairwise(sorted(min(blocks, width * (tiles - each)) for each in left)))


def _for_shipping(
    job: _Job, arrays: list[Floats], family: Family
) -> tuple[_Job, _Cells, tuple[tuple[int, ...], _Cells]]:
    """Cut a job's own data out. Also return its cells in the whole and in the cut."""
    counts = [len(rows) for rows in family.members]
    chosen = np.unravel_index(np.arange(job.first, job.last), counts)
    used = [rows[each] for rows, each in zip(family.members, chosen, strict=True)]
    kept = [np.unique(rows) for rows in used]
    members = tuple(map(np.searchsorted, kept, family.members))

    def cut(array: Floats) -> Floats:
        if not array.size:
            return array
        array = array.reshape((1,) * (3 - array.ndim) + array.shape)
        return array[np.ix_(*(k if n > 1 else [0] for k, n in zip(kept, array.shape, strict=True)))]

    def cells(rows: Sequence[Ints]) -> _Cells:
        return rows[0][:, :, None, None], rows[1][:, None, :, None], rows[2][:, None, None, :]

    shape = tuple(map(len, kept))
    inputs = _flat_inputs([cut(array) for array in arrays], job.inputs.shares, shape, members)
    inside = cells(list(map(np.searchsorted, kept, used)))
    return (
        replace(job, inputs=inputs, points=prod(shape)),
        cells(used),
        (shape, inside),
    )
