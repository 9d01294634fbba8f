"""A tile: several blocks side by side, copied into a work space that stays in the cache."""

from typing import Any, NamedTuple

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._solvers.compile import borrowing
from laspated_cvx._solvers.graph.lanes import (
    from_integer_bits,
    larger,
    load,
    load_run,
    read_lane,
    smaller,
    splat,
    store,
    write_lane,
)
from laspated_cvx._solvers.graph.topology import Topology

# The rows of the work space.
POINT, COST, COUNT, LOW, HIGH, DEGREE, BEST, FREE, CURVE, STEP, REST, SEARCH, IMAGE, SCALE = range(
    14
)
ROWS = 14
# The rows of the table of strides. Those of the factors follow.
_COST, _COUNT, _LOW, _HIGH, _START, _RESULT, _FACTORS = range(7)


class Inputs(NamedTuple):
    """The arrays of a graph form, flat, with the strides that broadcast them."""

    cost: Floats
    events: Floats
    low: Floats
    high: Floats
    start: Floats  # empty for a cold start
    factors: Floats
    strides: Ints  # per array: the stride along each axis, its beginning, and 1 for integers
    types: Ints  # the members along each axis, as in Family
    zones: Ints
    times: Ints


@borrowing
def locate(inputs: Inputs, first: int, last: int, index: Ints) -> bool:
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


@borrowing
def _position(strides: Ints, places: Ints, index: Ints, cell: int, lane: int) -> np.uint64:
    at = strides[3]
    for axis in range(3):
        at += strides[axis] * index[axis, np.uint32(places[cell, axis]), lane]
    return np.uint64(at)


@borrowing
def _gather(values: Floats, strides: Ints, places: Ints, index: Ints, run: bool, row: Any) -> None:
    if strides[0] == strides[1] == strides[2] == 0:
        for cell in range(len(places)):
            store(row, cell, values[strides[3]])
    elif run and strides[2] == 1:
        for cell in range(len(places)):
            store(row, cell, load_run(values, _position(strides, places, index, cell, 0), row))
    else:
        for cell in range(len(places)):
            for lane in range(index.shape[2]):
                write_lane(row, cell, lane, values[_position(strides, places, index, cell, lane)])
    for cell in range(len(places) if strides[4] else 0):
        store(row, cell, from_integer_bits(load(row, cell)))


@borrowing
def scatter(inputs: Inputs, places: Ints, index: Ints, run: bool, row: Any, result: Floats) -> None:
    """Copy a row of the work space out to the result."""
    strides = inputs.strides[_RESULT]
    for cell in range(len(places)):
        if run:
            store(result, _position(strides, places, index, cell, 0), load(row, cell))
            continue
        for lane in range(index.shape[2]):
            result[_position(strides, places, index, cell, lane)] = read_lane(row, cell, lane)


@borrowing
def fill(inputs: Inputs, graph: Topology, index: Ints, run: bool, work: Any, weights: Any) -> None:
    """Load a tile. ``weights`` get the second derivative of each link's penalty."""
    places, strides, ends = graph.places, inputs.strides, graph.ends
    cells, nodes = len(places), len(graph.starts) - 1
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    degree, factor = work[DEGREE], work[BEST]
    _gather(inputs.cost, strides[_COST], places, index, run, cost)
    _gather(inputs.events, strides[_COUNT], places, index, run, count)
    _gather(inputs.low, strides[_LOW], places, index, run, low)
    _gather(inputs.high, strides[_HIGH], places, index, run, high)
    for node in range(nodes):
        store(degree, node, 0.0)
    for hub in range(cells, nodes):
        for row in (point, cost, count, low, factor):
            store(row, hub, 0.0)
        store(high, hub, np.inf)

    first = 0
    for k, last in enumerate(graph.factor_ends):
        if first < last:
            _gather(inputs.factors, strides[_FACTORS + k], places, index, run, factor)
        # A group is a star round a hub whose factor is the sum of its members' factors.
        for link in range(first, last if first < last and ends[first, 1] >= cells else first):
            i, hub = ends[link, 0], ends[link, 1]
            store(factor, hub, load(factor, hub) + load(factor, i))
        for link in range(first, last):
            i, j = ends[link, 0], ends[link, 1]
            weight = load(factor, i) * load(factor, j) * (2.0 * graph.weights[link])
            store(weights, link, weight)
            store(degree, i, load(degree, i) + weight)
            store(degree, j, load(degree, j) + weight)
        first = last

    if len(inputs.start):
        _gather(inputs.start, strides[_START], places, index, run, point)
        return
    events = exposure = splat(point, 0.0)
    for cell in range(cells):
        events += load(count, cell)
        exposure += larger(load(cost, cell), 0.0)
    mean = events / larger(exposure, 1e-300)
    for cell in range(cells):
        store(point, cell, smaller(larger(mean, load(low, cell)), load(high, cell)))
