"""A tile: several blocks side by side, copied into a work space that stays in the cache."""

from typing import NamedTuple

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._solvers.compile import allocation_free
from laspated_cvx._solvers.extrapolation import LEAST_KEPT
from laspated_cvx._solvers.graph.lanes import (
    TINY,
    Lanes,
    Records,
    broadcast,
    from_integer_bits,
    load,
    load_floats,
    load_lane,
    maximum,
    minimum,
    store,
    store_lane,
)
from laspated_cvx._solvers.graph.topology import Topology

# The rows of the work space. DEGREE is the summed weight of a node's links, and EARLIER and
# EARLIEST are the optima before BEST on a path.
POINT, COST, COUNT, LOW, HIGH, DEGREE, BEST, EARLIER, EARLIEST = range(9)
# Those of Newton's step. The last four serve conjugate gradients, and as scratch at other times.
FREE, CURVATURE, STEP, RESIDUAL, SEARCH, IMAGE, SCALE = range(9, 16)
ROWS = 16
# The rows of the table of strides. Those of the factors follow.
_COST, _COUNT, _LOW, _HIGH, _POINTS, _FACTORS = range(6)


class Inputs(NamedTuple):
    """The arrays of a graph form, flat, with the strides that broadcast them."""

    cost: Floats
    events: Floats
    low: Floats
    high: Floats
    start: Floats  # empty for a cold start
    earlier: Floats  # with the next, the optima before the start, if any
    earliest: Floats
    shares: Floats  # (steps, 3): of the three latest points in each step's start
    factors: Floats
    strides: Ints  # per array: the stride along each axis, its beginning, and 1 for integers
    types: Ints  # the members along each axis, as in Family
    zones: Ints
    times: Ints


@allocation_free
def index_tile(inputs: Inputs, first: int, last: int, index: Ints) -> bool:
    """Fill ``index[axis, place, lane]`` for blocks from ``first``. Spare lanes repeat the last.

    Return whether the lanes are a run of consecutive times, as they mostly are.
    """
    run = True
    for lane in range(index.shape[2]):
        block = min(first + lane, last - 1)
        for axis, members in ((2, inputs.times), (1, inputs.zones), (0, inputs.types)):
            row = block % len(members)
            block //= len(members)
            for place in range(members.shape[1]):
                index[axis, place, lane] = members[row, place]
                run &= members[row, place] == index[axis, place, 0] + lane * (axis == 2)
    return run


@allocation_free
def _position(strides: Ints, places: Ints, index: Ints, cell: int, lane: int) -> np.uint64:
    at = strides[3]
    for axis in range(3):
        at += strides[axis] * index[axis, np.uint32(places[cell, axis]), lane]
    return np.uint64(at)


@allocation_free
def _gather(
    values: Floats, strides: Ints, places: Ints, index: Ints, run: bool, row: Records
) -> None:
    if strides[0] == strides[1] == strides[2] == 0:
        for cell in range(len(places)):
            store(row, cell, values[strides[3]])
    elif run and strides[2] == 1:
        for cell in range(len(places)):
            store(row, cell, load_floats(values, _position(strides, places, index, cell, 0), row))
    else:
        for cell in range(len(places)):
            for lane in range(index.shape[2]):
                store_lane(row, cell, lane, values[_position(strides, places, index, cell, lane)])
    for cell in range(len(places) if strides[4] else 0):
        store(row, cell, from_integer_bits(load(row, cell)))


@allocation_free
def write_result(
    inputs: Inputs, places: Ints, index: Ints, run: bool, row: Records, result: Floats
) -> None:
    """Copy a row of the work space out to the result."""
    strides = inputs.strides[_POINTS]
    for cell in range(len(places)):
        if run:
            store(result, _position(strides, places, index, cell, 0), load(row, cell))
            continue
        for lane in range(index.shape[2]):
            result[_position(strides, places, index, cell, lane)] = load_lane(row, cell, lane)


@allocation_free
def load_tile(
    inputs: Inputs, graph: Topology, index: Ints, run: bool, work: Records, products: Records
) -> None:
    """Load a tile and its starts. ``products`` get twice the product of each slot's factors."""
    places, strides, ends = graph.places, inputs.strides, graph.slot_ends
    cells, nodes, kinds = len(places), len(graph.starts) - 1, graph.kind_places
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    factor = work[RESIDUAL]
    _gather(inputs.cost, strides[_COST], kinds, index, run, cost)
    _gather(inputs.events, strides[_COUNT], places, index, run, count)
    _gather(inputs.low, strides[_LOW], kinds, index, run, low)
    _gather(inputs.high, strides[_HIGH], kinds, index, run, high)
    for k, start in enumerate((inputs.start, inputs.earlier, inputs.earliest)):
        if len(start):
            _gather(start, strides[_POINTS], places, index, run, work[BEST + k])
    for hub in range(cells, nodes):
        for row in (point, count, factor):
            store(row, hub, 0.0)
    for row, of_hubs in ((cost, 0.0), (low, 0.0), (high, np.inf)):
        store(row, len(kinds), of_hubs)

    first = 0
    for k, last in enumerate(graph.factor_ends):
        if first < last:
            _gather(inputs.factors, strides[_FACTORS + k], places, index, run, factor)
        # A group is a star round a hub whose factor is the sum of its members' factors.
        for slot in range(first, last if first < last and ends[first, 1] >= cells else first):
            i, hub = ends[slot, 0], ends[slot, 1]
            store(factor, hub, load(factor, hub) + load(factor, i))
        for slot in range(first, last):
            store(products, slot, load(factor, ends[slot, 0]) * load(factor, ends[slot, 1]) * 2.0)
        first = last


@allocation_free
def set_weights(
    graph: Topology, step: int, work: Records, products: Records, weights: Records
) -> None:
    """Give ``weights`` the second derivative of each slot's penalty at one step of the path."""
    degree, starts, slots, given = work[DEGREE], graph.starts, graph.slots, graph.weights[step]
    for slot in range(len(given)):
        store(weights, slot, load(products, slot) * given[slot])
    for node in range(np.uint64(len(starts) - 1)):
        sum_ = broadcast(degree, 0.0)
        for entry in range(starts[node], starts[node + np.uint64(1)]):
            sum_ += load(weights, slots[entry])
        store(degree, node, sum_)


@allocation_free
def set_start(graph: Topology, work: Records, shares: Floats, known: int, cap: Lanes) -> None:
    """Start at the mean rate or, as `extrapolated` does, from the ``known`` latest points."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    best, earlier, earliest, cells = work[BEST], work[EARLIER], work[EARLIEST], len(graph.places)
    events = exposure = broadcast(point, 0.0)
    for cell in range(0 if known else cells):
        events += load(count, cell)
        exposure += maximum(load(cost, graph.kinds[cell]), 0.0)
    x = events / maximum(exposure, TINY)
    for cell in range(cells):
        if known:
            latest = load(best, cell)
            second = load(earlier, cell) if known > 1 else latest
            third = load(earliest, cell) if known > 2 else latest
            x = latest * shares[0] + second * shares[1] + third * shares[2]
            x = maximum(x, latest * LEAST_KEPT)
            store(earlier, cell, latest)
            store(earliest, cell, second)
        kind = graph.kinds[cell]
        store(point, cell, minimum(maximum(x, load(low, kind)), minimum(load(high, kind), cap)))
