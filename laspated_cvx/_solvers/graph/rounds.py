"""The kernel: solving tile by tile, each until its own share of the gap is closed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats, Ints
from laspated_cvx._solvers.compile import Index, allocation_free, kernel
from laspated_cvx._solvers.graph.lanes import (
    Lanes,
    Records,
    absolute,
    broadcast,
    empty_lanes,
    floats_at,
    if_less,
    load,
    maximum,
    store,
    store_lane,
    sum_lanes,
)
from laspated_cvx._solvers.graph.newton import newton_step
from laspated_cvx._solvers.graph.sweep import find_cap, objective_and_gap, stiffness, sweep
from laspated_cvx._solvers.graph.tile import (
    BEST,
    POINT,
    ROWS,
    Inputs,
    index_tile,
    load_tile,
    set_start,
    set_weights,
    write_result,
)
from laspated_cvx._solvers.graph.topology import Topology

_ROUNDS_WITHOUT_GAIN = 12
# These were set by timing the Rio zonings over weights from 0.001 to 20.
_COLD_SWEEPS, _WARM_SWEEPS, _RELAXATION = 9, 7, 1.35
_BEFORE_NEWTON, _STIFF_RELAXATION = 5, 1.6
_AFTER_EXACT_STEP, _AFTER_ROUGH_STEP = 1, 4
# Newton steps begin once a round leaves this share of the gap, or the tile is this stiff.
_SLOW, _STIFF = 0.02, 3.0

# The rows, the weights, the entries of an elimination, the cap, and 1 in each lane that is in use.
_Tile = tuple[Records, Records, Records, Lanes, Lanes]


class Target(NamedTuple):
    """When a tile stops: at a gap relative to its objective, at a gap per cell, or in rounds."""

    relative: float
    per_cell: float
    rounds: int
    always_newton: bool = False
    bound_start: bool = True  # if not, the bounds of round 0 mean nothing


def work_space(graph: Topology, members: Sequence[Ints], width: int) -> tuple[Records, Ints]:
    """Return records for the rows, twice the slots and the plan's entries; and a tile's index."""
    records = ROWS * len(graph.parents) + 2 * len(graph.slot_ends) + len(graph.plan.others)
    longest = max(rows.shape[1] for rows in members)
    return empty_lanes(records, width), np.empty((3, longest, width), dtype=np.int64)


@kernel
def solve_tiles(
    inputs: Inputs,
    graph: Topology,
    span: tuple[int, int],
    target: Target,
    records: Records,
    index: Ints,
    results: tuple[Ints, int],
    bounds: Floats,
    rounds_taken: Ints,
    stop: Ints,
) -> None:
    """Solve the blocks in a span at each step of the path, and note the most rounds of each.

    ``results`` are the address of each step's array, and their size: numba takes no plain list.
    A tile adds its bounds to ``bounds[round, step, 0]``, but its last ones to ``[round, step, 1]``.
    """
    width, length = index.shape[2], len(graph.parents)
    steps, slots = graph.weights.shape
    work, weights = records[: ROWS * length].reshape(ROWS, length), records[ROWS * length :]
    # A single step keeps its products in place, and touches less memory.
    products, entries = weights[slots if steps > 1 else 0 :], weights[2 * slots :]
    given = (len(inputs.start) > 0) + (len(inputs.earlier) > 0) + (len(inputs.earliest) > 0)
    for first in range(span[0], span[1], width):
        run = index_tile(inputs, first, span[1], index)
        load_tile(inputs, graph, index, run, work, products)
        for lane in range(width):
            store_lane(work[POINT], 0, lane, 1.0 if first + lane < span[1] else 0.0)
        counted, cap = load(work[POINT], 0), find_cap(graph, work)
        tile = work, weights, entries, cap, counted
        # Without rounds, the start itself is to be bounded.
        highest = cap if target.rounds else broadcast(weights, np.inf)
        for step in range(steps):
            if stop[0]:
                return
            set_weights(graph, step, work, products, weights)
            set_start(graph, work, inputs.shares[step], given + step, highest)
            done = _close_gap(graph, tile, target, given + step > 0, bounds[:, step], stop)
            rounds_taken[step] = max(rounds_taken[step], done)
            result = floats_at(results[0][step], results[1])
            write_result(inputs, graph.places, index, run, work[BEST], result)


@allocation_free
def _relax(
    graph: Topology, work: Records, weights: Records, sweeps: Index, relaxation: float
) -> None:
    for left in range(sweeps, 0, -1):
        # The last sweep does not overshoot, which leaves smaller slopes.
        sweep(graph, work, weights, np.int64(0), 1.0 if left == 1 else relaxation)


@allocation_free
def _close_gap(
    graph: Topology, tile: _Tile, target: Target, warm: bool, bounds: Floats, stop: Ints
) -> int:
    """Improve a tile's point into BEST, and return the rounds taken."""
    work, weights, entries, cap, counted = tile
    point, best, cells = work[POINT], work[BEST], len(graph.places)
    sweep(graph, work, weights, cells, 1.0)
    upper, lower = broadcast(point, np.inf), broadcast(point, -np.inf)
    newton = target.always_newton or (warm and stiffness(graph, work) > _STIFF)
    gap, least, idle = np.inf, np.inf, 0
    for done in range(0 if target.bound_start else 1, target.rounds + 1):
        if done and newton:
            if done == 1:
                # Sweeps find which cells belong on their limits, which Newton's step cannot.
                _relax(graph, work, weights, np.int64(_BEFORE_NEWTON), _STIFF_RELAXATION)
            newton_step(graph, work, weights, entries, cap, stop)
            exact = len(graph.plan.pivots) > 0
            _relax(graph, work, weights, _AFTER_EXACT_STEP if exact else _AFTER_ROUGH_STEP, 1.0)
        elif done:
            _relax(graph, work, weights, _WARM_SWEEPS if warm else _COLD_SWEEPS, _RELAXATION)
        value, slack, rounding = objective_and_gap(graph, work, weights, cap)
        # Among values that rounding cannot tell apart, the later point is the more exact.
        ceiling = upper + rounding
        falling = sum_lanes(maximum(upper - rounding * 100.0 - value, 0.0)) > 0
        for cell in range(cells):
            store(best, cell, if_less(ceiling, value, load(best, cell), load(point, cell)))
        upper = if_less(ceiling, value, upper, value)
        lower = maximum(value - slack - rounding, lower)
        sums = sum_lanes(upper * counted), sum_lanes(if_less(0.0, counted, lower, 0.0))
        before, gap = gap, sum_lanes(if_less(0.0, counted, slack, 0.0))
        allowed = max(target.relative * abs(sums[0]), target.per_cell * cells * sum_lanes(counted))
        idle, least = (0, gap) if gap < 0.9 * least else (idle + 1, least)
        idle = 0 if falling else idle
        at_rounding = gap <= EPSILON * sum_lanes(absolute(value) * counted) and allowed > 0
        closed = sums[0] - sums[1] <= allowed or at_rounding
        over = (
            (done > 0 and closed)
            or done == target.rounds
            or idle > _ROUNDS_WITHOUT_GAIN
            or stop[0] > 0
        )
        for side in range(2):
            bounds[done, 1 if over else 0, side] += sums[side]
        if over:
            return done
        if done and not newton:
            newton = (done > 1 and gap > _SLOW * before) or stiffness(graph, work) > _STIFF
    return 0
