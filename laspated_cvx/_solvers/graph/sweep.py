"""Relaxed sweeps, in which each cell moves to its own minimum, and the bound at a point."""

import numpy as np

from laspated_cvx._base.arrays import EPSILON
from laspated_cvx._solvers.compile import Index, allocation_free
from laspated_cvx._solvers.graph.lanes import (
    TINY,
    Lanes,
    Records,
    absolute,
    broadcast,
    if_less,
    load,
    log,
    maximum,
    minimum,
    sqrt,
    store,
    sum_lanes,
)
from laspated_cvx._solvers.graph.tile import COST, COUNT, DEGREE, HIGH, LOW, POINT, RESIDUAL
from laspated_cvx._solvers.graph.topology import Topology


@allocation_free
def sweep(
    graph: Topology, work: Records, weights: Records, first: Index, relaxation: float
) -> None:
    """Minimise over each node from ``first`` on in turn, overshooting by ``relaxation``."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    degree, starts, neighbours, slots = work[DEGREE], graph.starts, graph.neighbours, graph.slots
    for node in range(np.uint64(first), np.uint64(len(starts) - 1)):
        kind = graph.kinds[node]
        slope = load(cost, kind)
        for entry in range(starts[node], starts[node + np.uint64(1)]):
            slope -= load(weights, slots[entry]) * load(point, neighbours[entry])
        # The positive root of a x² + slope x = m, by the formula that does not cancel.
        a, m = load(degree, node), load(count, node)
        sum_ = sqrt(slope * slope + a * m * 4.0) + absolute(slope)
        best = if_less(slope, 0.0, sum_, m + m) / maximum(if_less(slope, 0.0, a + a, sum_), TINY)
        moved = best + (best - load(point, node)) * (relaxation - 1.0)
        moved = minimum(maximum(moved, best * 0.5), best * 2.0)
        store(point, node, minimum(maximum(moved, load(low, kind)), load(high, kind)))


@allocation_free
def stiffness(graph: Topology, work: Records) -> float:
    """Return the penalties' curvature over that of the logs. Sweeps are slow where it is large."""
    point, count, degree = work[POINT], work[COUNT], work[DEGREE]
    penalties = logs = broadcast(point, 0.0)
    for cell in range(len(graph.places)):
        penalties += load(degree, cell) * load(point, cell) * load(point, cell)
        logs += load(count, cell)
    return sum_lanes(penalties) / (sum_lanes(logs) + 1.0)


@allocation_free
def find_cap(graph: Topology, work: Records) -> Lanes:
    """Return the largest of the cells' own best rates, above which no optimum needs to go."""
    cost, count, low, high = work[COST], work[COUNT], work[LOW], work[HIGH]
    cap = broadcast(cost, 0.0)
    for cell in range(len(graph.places)):
        kind = graph.kinds[cell]
        own = _minimiser(load(cost, kind), load(count, cell), load(low, kind), load(high, kind))
        cap = maximum(own, cap)
    return cap * (1.0 + 4.0 * EPSILON)


@allocation_free
def _minimiser(slope: Lanes, count: Lanes, low: Lanes, high: Lanes) -> Lanes:
    unbounded = if_less(slope, 0.0, np.inf, if_less(0.0, count, np.inf, 0.0))
    return minimum(maximum(if_less(0.0, slope, count / slope, unbounded), low), high)


@allocation_free
def objective_and_gap(
    graph: Topology, work: Records, weights: Records, cap: Lanes
) -> tuple[Lanes, Lanes, Lanes]:
    """Return the objective, the gap to the tight bound, and an allowance for rounding."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    starts, neighbours, slots, slopes = graph.starts, graph.neighbours, graph.slots, work[RESIDUAL]
    zero, nodes = broadcast(point, 0.0), np.uint64(len(starts) - 1)
    value = lost = gap = size = zero
    for node in range(nodes):
        x, e = load(point, node), load(cost, graph.kinds[node])
        flux = spread = penalty = zero
        first, last = starts[node], starts[node + np.uint64(1)]
        for entry in range(first, last):
            difference = x - load(point, neighbours[entry])
            pull = load(weights, slots[entry]) * difference
            flux += pull
            spread += absolute(pull)
            penalty += pull * difference
        logs = load(count, node) * log(maximum(x, TINY))
        # Kahan's sum keeps the rounding independent of the number of cells.
        term = e * x - logs + penalty * 0.25 - lost
        following = value + term
        lost, value = (following - value) - term, following
        size += absolute(e) * x + absolute(logs) + penalty * (1.0 + (last - first) / 32.0)
        # Rates are not negative, so a slope that errs low gives a bound that errs low.
        error = (absolute(e) + spread) * (EPSILON * (4.0 + (last - first)))
        store(slopes, node, e + flux - error)
        gap += error * (x + x)

    gap += _pass_slopes_on(graph, work, weights, cap)
    for node in range(nodes):
        x, m, slope = load(point, node), load(count, node), load(slopes, node)
        kind = graph.kinds[node]
        z = _minimiser(slope, m, load(low, kind), minimum(load(high, kind), cap))
        move, safe = z - x, maximum(x, TINY)
        # Padé's t (6 + t) / (6 + 4 t) lies above log(1 + t), and equals it to third order.
        gain = (m / safe) * move * ((z + safe * 5.0) / (z * 4.0 + safe * 2.0))
        gap += gain - slope * move
        size += absolute(gain) + absolute(slope * move)
    return value, maximum(0.0, gap) * (1.0 + 4.0 * EPSILON * len(starts)), size * (8.0 * EPSILON)


@allocation_free
def _pass_slopes_on(graph: Topology, work: Records, weights: Records, cap: Lanes) -> Lanes:
    """Move the slopes of cells without events along links, and return what that costs the bound.

    Left in such a cell, a slope s costs s times the cell's room to move. Passing it on tilts
    one link's tangent, which costs s² / weight: far less near the optimum.
    """
    point, count, low, high, slopes = (
        work[POINT],
        work[COUNT],
        work[LOW],
        work[HIGH],
        work[RESIDUAL],
    )
    route, loss = graph.route, broadcast(point, 0.0)
    for step in range(len(route)):
        node, to, weight = route[step, 0], route[step, 1], load(weights, route[step, 2])
        x, slope, kind = load(point, node), load(slopes, node), graph.kinds[node]
        room = if_less(0.0, slope, x - load(low, kind), minimum(load(high, kind), cap) - x)
        room = if_less(0.0, load(count, node), 0.0, room)
        passed = if_less(absolute(slope), weight * room, slope, 0.0)
        store(slopes, node, slope - passed)
        received = load(slopes, to) + passed
        error = absolute(received) * (2.0 * EPSILON)
        store(slopes, to, received - error)
        loss += passed * passed / maximum(weight, TINY) + error * load(point, to) * 2.0
    return loss * (1.0 + 8.0 * EPSILON)
