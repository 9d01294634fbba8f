"""Solving the graph form tile by tile, each until its own share of the gap is closed."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats, Ints, compact
from laspated_cvx._solvers.compile import kernel, kernel_input
from laspated_cvx._solvers.graph.form import Family, GraphForm
from laspated_cvx._solvers.graph.lanes import (
    absolute,
    empty_lanes,
    if_less,
    larger,
    load,
    smaller,
    splat,
    store,
    total,
    write_lane,
)
from laspated_cvx._solvers.graph.newton import newton_step
from laspated_cvx._solvers.graph.sweep import find_cap, measure, stiffness, sweep
from laspated_cvx._solvers.graph.tile import BEST, POINT, ROWS, Inputs, fill, locate, scatter
from laspated_cvx._solvers.graph.topology import Topology
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.workers import Workers

METHOD = "relaxed sweeps and Newton-CG"
_WIDTH = 8
# Below this many blocks, spare lanes would cost more memory than they save time.
_FEWEST_FOR_LANES = 3
_MOST_JOBS = 32
_CELLS_PER_JOB = 18_000
_MOST_ROUNDS = 500
_ROUNDS_WITHOUT_GAIN = 12
# These were set by timing the Rio zonings over weights from 0.001 to 20.
_SWEEPS, _SWEEPS_AFTER_NEWTON, _RELAXATION = 9, 4, 1.35
_NEWTON_ACCURACY = 0.05
# Newton steps begin once a round leaves this share of the gap, or the tile is this stiff.
_SLOW, _STIFF = 0.02, 3.0
# The calling thread shares the work if no job can keep it from Ctrl-C for long.
_CELLS_IN_A_BRIEF_JOB = 250_000


@dataclass(frozen=True)
class Target:
    """When a tile stops: at a gap relative to its objective, at a gap per cell, or in rounds."""

    relative: float
    per_cell: float
    rounds: int
    always_newton: bool = False


@dataclass(frozen=True, eq=False)
class _Job:
    inputs: Inputs
    graph: Topology
    first: int
    last: int
    width: int
    target: Target
    result: Floats | int


@kernel
def _solve_tiles(
    inputs: Inputs,
    graph: Topology,
    span: tuple[int, int],
    target: tuple[float, float, int, bool],
    space: tuple[Any, Any, Ints],
    result: Floats,
    history: Floats,
    stop: Ints,
) -> int:
    """Solve the blocks in a span. Add each round's bounds to ``history``; return the most."""
    (relative, per_cell, rounds, always_newton), (work, weights, index) = target, space
    point, best, cells, width = work[POINT], work[BEST], len(graph.places), index.shape[2]
    finished, most = np.zeros((rounds + 2, 2)), 0
    for first in range(span[0], span[1], width):
        run = locate(inputs, first, span[1], index)
        fill(inputs, graph, index, run, work, weights)
        for lane in range(width):
            write_lane(best, 0, lane, 1.0 if first + lane < span[1] else 0.0)
        counted = load(best, 0)
        cap = find_cap(graph, work)
        for cell in range(cells if rounds else 0):
            store(point, cell, smaller(load(point, cell), cap))
        upper, lower = splat(point, np.inf), splat(point, -np.inf)
        newton, gap, least, idle = always_newton, np.inf, np.inf, 0
        for done in range(rounds + 1):
            if done and newton:
                newton_step(graph, work, weights, cap, _NEWTON_ACCURACY, stop)
            sweeps = _SWEEPS_AFTER_NEWTON if newton else _SWEEPS
            for left in range(sweeps if done else 0, 0, -1):
                # The last sweep does not overshoot, which leaves smaller slopes for the bound.
                relaxation = 1.0 if newton or left == 1 else _RELAXATION
                sweep(graph, work, weights, np.int64(0), relaxation)
            if not done:
                sweep(graph, work, weights, cells, 1.0)
            value, slack, rounding = measure(graph, work, weights, cap)
            # Among values that rounding cannot tell apart, the later point is the more exact.
            ceiling = upper + rounding
            falling = total(larger(upper - rounding * 100.0 - value, 0.0)) > 0
            for cell in range(cells):
                store(best, cell, if_less(ceiling, value, load(best, cell), load(point, cell)))
            upper = if_less(ceiling, value, upper, value)
            lower = larger(value - slack - rounding, lower)
            sums = total(upper * counted), total(if_less(0.0, counted, lower, 0.0))
            before, gap = gap, total(if_less(0.0, counted, slack, 0.0))
            allowed = max(relative * abs(sums[0]), per_cell * cells * total(counted))
            idle, least = (0, gap) if gap < 0.9 * least else (idle + 1, least)
            idle = 0 if falling else idle
            at_rounding = gap <= EPSILON * total(absolute(value) * counted) and allowed > 0
            closed = sums[0] - sums[1] <= allowed or at_rounding
            if (done and closed) or done == rounds or idle > _ROUNDS_WITHOUT_GAIN or stop[0]:
                for side in range(2):
                    finished[done, side] += sums[side]
                most = max(most, done)
                break
            for side in range(2):
                history[done, side] += sums[side]
            if done or len(inputs.start):
                slow = done > 1 and gap > _SLOW * before
                newton = newton or slow or stiffness(graph, work) > _STIFF
        scatter(inputs, graph.places, index, run, best, result)
        if stop[0]:
            break
    for done in range(most + 1):
        for side in range(2):
            history[done, side] += finished[done, side]
            finished[done + 1, side] += finished[done, side]
    return most


def _run(job: _Job, stop: Ints) -> tuple[Floats, Floats | None]:
    inputs, graph, target = job.inputs, job.graph, job.target
    if isinstance(job.result, int):  # the job has travelled
        inputs, graph = Inputs(*map(kernel_input, inputs)), Topology(*map(kernel_input, graph))
    longest = max(members.shape[1] for members in inputs[-3:])
    space = (
        empty_lanes(ROWS, len(graph.parents), job.width),
        empty_lanes(1, len(graph.ends), job.width)[0],
        np.empty((3, longest, job.width), dtype=np.int64),
    )
    result = np.empty(job.result) if isinstance(job.result, int) else job.result
    history = np.zeros((target.rounds + 1, 2))
    most = _solve_tiles(
        inputs,
        graph,
        (job.first, job.last),
        (float(target.relative), float(target.per_cell), target.rounds, target.always_newton),
        space,
        result,
        history,
        stop,
    )
    return history[: most + 1], None if result is job.result else result


def _inputs(arrays: list[Floats], shape: tuple[int, ...], members: tuple[Ints, ...]) -> Inputs:
    """Flatten the cost, count, low, high, start and factors without repeating their values."""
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
    for k in range(6, len(arrays)):
        strides[k][3] = strides[k - 1][3] + flats[k - 1].size
    strides.insert(5, [shape[1] * shape[2], shape[2], 1, 0, 0])
    factors = flats[5] if len(flats) == 6 else np.concatenate([np.zeros(0), *flats[5:]])
    tables = [np.ascontiguousarray(rows, dtype=np.int64) for rows in members]
    return Inputs(*map(kernel_input, [*flats[:5], factors, np.array(strides), *tables]))


def _spans(family: Family) -> tuple[int, list[tuple[int, int]]]:
    """Return the tiles' width and each job's blocks. Neither depends on the workers."""
    blocks, cells = family.blocks, len(family.topology.places)
    width = _WIDTH if blocks >= _FEWEST_FOR_LANES else 1
    tiles = -(-blocks // width)
    jobs = max(1, min(tiles, _MOST_JOBS, blocks * cells // _CELLS_PER_JOB))
    cuts = [min(blocks, width * (tiles * k // jobs)) for k in range(jobs + 1)]
    return width, list(pairwise(cuts))


def _for_shipping(job: _Job, arrays: list[Floats], family: Family) -> tuple[_Job, Any, Any]:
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

    def cells(rows: Any) -> tuple[Ints, ...]:
        return rows[0][:, :, None, None], rows[1][:, None, :, None], rows[2][:, None, None, :]

    shape = tuple(map(len, kept))
    inputs = _inputs([cut(array) for array in arrays], shape, members)
    inside = cells(list(map(np.searchsorted, kept, used)))
    return replace(job, inputs=inputs, result=int(np.prod(shape))), cells(used), (shape, inside)


def run_rounds(
    form: GraphForm, start: Floats | None, target: Target, workers: Workers
) -> tuple[Floats, Floats]:
    """Return the best point, and the upper and lower bound at the start and after each round."""
    begin = np.zeros(0) if start is None else start.reshape(form.shape)
    arrays = [compact(each) for each in (form.cost, form.count, form.low, form.high)]
    arrays += [begin, *form.factors]
    point = np.empty(form.shape)
    jobs, places = [], []
    for family in form.families:
        inputs = _inputs(arrays, form.shape, family.members)
        width, spans = _spans(family)
        for first, last in spans:
            job = _Job(inputs, family.topology, first, last, width, target, point.reshape(-1))
            if workers.client is not None:
                job, *place = _for_shipping(job, arrays, family)
                places.append(place)
            jobs.append(job)
    largest = max((job.last - job.first) * len(job.graph.places) for job in jobs)
    results = workers.run(_run, jobs, brief=largest <= _CELLS_IN_A_BRIEF_JOB)
    for (outside, (shape, inside)), (_, part) in zip(places, results, strict=False):
        point[outside] = part.reshape(shape)[inside]
    rounds = np.arange(max(len(history) for history, _ in results))
    bounds: Any = sum(history.take(rounds, axis=0, mode="clip") for history, _ in results)
    # The tiles' bounds were added up in floating point too.
    additions = max((job.last - job.first) // job.width for job in jobs) + len(jobs) + len(rounds)
    size = sum(np.abs(history[-1]).max() for history, _ in results) + abs(form.constant)
    bounds += form.constant
    bounds[:, 1] -= EPSILON * size * (additions + _WIDTH)
    return point.reshape(-1), bounds


def solve_graph(form: GraphForm, start: Floats | None, settings: Settings) -> Outcome:
    """Solve to the tolerance. A start must lie in the box, and be positive where events are."""
    rounds = _MOST_ROUNDS if settings.max_iter is None else min(settings.max_iter, _MOST_ROUNDS)
    cells = int(np.prod(form.shape))
    target = Target(0.9 * settings.tol, 0.9 * settings.allowed_gap(0) / cells, rounds)
    point, bounds = run_rounds(form, start, target, settings.workers)
    if not settings.accepts(*bounds[-1]) and (left := rounds + 1 - len(bounds)):
        # Objectives of both signs cancel, so the tiles' relative gaps need not add up.
        target = Target(0.0, 0.5 * settings.allowed_gap(bounds[-1, 0]) / cells, left)
        point, more = run_rounds(form, point, target, settings.workers)
        more[:, 1] = np.maximum(more[:, 1], bounds[-1, 1])
        bounds = np.concatenate([bounds, more[1:]])
    if start is not None and settings.max_iter is None and not settings.accepts(*bounds[-1]):
        # A wild start can strand Newton's steps, where the usual one does not.
        cold = solve_graph(form, None, settings)
        if not cold.upper - cold.lower >= bounds[-1, 0] - bounds[-1, 1]:
            return cold
    return Outcome(point, np.column_stack([np.arange(len(bounds)), bounds]), METHOD)
