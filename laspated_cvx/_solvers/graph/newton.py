"""A projected Newton step on the free cells, for the slow modes that sweeps cannot reach."""

from typing import Any

import numpy as np

from laspated_cvx._base.arrays import Ints
from laspated_cvx._solvers.compile import allocation_free
from laspated_cvx._solvers.graph.conjugate import iterate
from laspated_cvx._solvers.graph.elimination import eliminate
from laspated_cvx._solvers.graph.lanes import (
    TINY,
    absolute,
    if_less,
    inverse,
    larger,
    load,
    log,
    smaller,
    splat,
    store,
    total,
)
from laspated_cvx._solvers.graph.tile import (
    COST,
    COUNT,
    CURVE,
    DEGREE,
    FREE,
    HIGH,
    LOW,
    POINT,
    SEARCH,
    STEP,
)
from laspated_cvx._solvers.graph.topology import Topology

_MOST_HALVINGS = 30
# Cells without events have no curvature; this much keeps their step finite.
_DAMPING = 1e-4
# A cell keeps this share of its rate in one step, so that logs stay finite. Cells without
# events keep it too, or they would tear away from the others.
_LEAST_SHARE = 0.1


@allocation_free
def _linearise(graph: Topology, work: Any, weights: Any, cap: Any) -> None:
    """Mark the free nodes. Set their own curvature, and put the direction of descent in STEP."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    free, curve, step = work[FREE], work[CURVE], work[STEP]
    starts, neighbours, slots = graph.starts, graph.neighbours, graph.slots
    damping = _DAMPING / larger(cap, 1e-100)
    for node in range(np.uint64(len(starts) - 1)):
        kind = graph.kinds[node]
        x, e = load(point, node), load(cost, kind)
        reciprocal = 1.0 / larger(x, TINY)
        pull = load(count, node) * reciprocal
        slope = e - pull
        for entry in range(starts[node], starts[node + np.uint64(1)]):
            slope += load(weights, slots[entry]) * (x - load(point, neighbours[entry]))
        can_fall = if_less(load(low, kind), x, 1.0, 0.0)
        is_free = if_less(0.0, slope, can_fall, if_less(x, load(high, kind), 1.0, 0.0))
        store(free, node, is_free)
        store(curve, node, pull * reciprocal + absolute(e) * damping)
        store(step, node, slope * is_free * -1.0)


@allocation_free
def _try(graph: Topology, work: Any, weights: Any, length: Any, cap: Any) -> Any:
    """Put the projected step in SEARCH, and return the change in the objective."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    step, trial = work[STEP], work[SEARCH]
    change = splat(point, 0.0)
    for node in range(len(graph.places)):
        x, m, kind = load(point, node), load(count, node), graph.kinds[node]
        least = larger(x * _LEAST_SHARE, load(low, kind))
        most = smaller(larger(x, cap), load(high, kind))
        z = if_less(0.0, length, smaller(larger(x + load(step, node) * length, least), most), x)
        store(trial, node, z)
        # Correcting for the rounding of 1 + t keeps the log of a tiny change accurate.
        t = if_less(0.0, m, (z - x) / larger(x, TINY), 0.0)
        rounded = t + 1.0
        change += load(cost, kind) * (z - x) - m * (log(rounded) + (t - (rounded - 1.0)) / rounded)
    # Hubs follow their members: left to its own step, a hub would overshoot those that stopped.
    for hub in range(len(graph.places), len(graph.starts) - 1):
        pull = splat(point, 0.0)
        for entry in range(graph.starts[hub], graph.starts[hub + 1]):
            member = graph.neighbours[entry]
            pull += load(weights, graph.slots[entry]) * (load(trial, member) - load(point, hub))
        store(trial, hub, load(point, hub) + pull * inverse(load(work[DEGREE], hub)))
    for link in range(len(graph.links)):
        i, j, slot = graph.links[link, 0], graph.links[link, 1], graph.links[link, 2]
        before, after = load(point, i) - load(point, j), load(trial, i) - load(trial, j)
        change += load(weights, slot) * (after - before) * (after + before) * 0.5
    return change


@allocation_free
def newton_step(
    graph: Topology, work: Any, weights: Any, entries: Any, cap: Any, stop: Ints
) -> None:
    """Take one step that lowers the objective in every lane where it can."""
    _linearise(graph, work, weights, cap)
    if len(graph.plan.pivots):
        eliminate(graph.plan, graph.links, weights, work[FREE], work[CURVE], work[STEP], entries)
    else:
        iterate(graph, work, weights, stop)
    point, trial = work[POINT], work[SEARCH]
    length = splat(point, 1.0)
    for _ in range(_MOST_HALVINGS):
        change = _try(graph, work, weights, length, cap)
        for node in range(len(graph.starts) - 1):
            store(point, node, if_less(change, 0.0, load(trial, node), load(point, node)))
        length = if_less(0.0, change, length * 0.25, 0.0)
        if total(length) == 0:
            return
