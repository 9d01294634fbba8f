"""A projected Newton step on the free cells, for the slow modes that sweeps cannot reach.

Small blocks solve its system exactly, by elimination. Others solve it roughly, by conjugate
gradients, with a preconditioner that adds a diagonal step on every level of the tree of
aggregates, so that large weights do not slow it.
"""

import numpy as np

from laspated_cvx._base.arrays import Ints
from laspated_cvx._solvers.compile import allocation_free
from laspated_cvx._solvers.graph.elimination import eliminate
from laspated_cvx._solvers.graph.lanes import (
    TINY,
    Lanes,
    Records,
    absolute,
    broadcast,
    if_less,
    inverse,
    load,
    log,
    maximum,
    minimum,
    store,
    sum_lanes,
)
from laspated_cvx._solvers.graph.tile import (
    COST,
    COUNT,
    CURVATURE,
    DEGREE,
    FREE,
    HIGH,
    IMAGE,
    LOW,
    POINT,
    RESIDUAL,
    SCALE,
    SEARCH,
    STEP,
)
from laspated_cvx._solvers.graph.topology import Topology

_MOST_HALVINGS = 30
_MOST_CG_STEPS, _CG_ACCURACY = 200, 0.05
# Cells without events have no curvature; this much keeps their step finite.
_DAMPING = 1e-4
# A cell keeps this share of its rate in one step, so that logs stay finite. Cells without
# events keep it too, or they would tear away from the others.
_LEAST_SHARE = 0.1


@allocation_free
def _linearise(graph: Topology, work: Records, weights: Records, cap: Lanes) -> None:
    """Mark the free nodes. Set their own curvature, and put the direction of descent in STEP."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    free, curve, step = work[FREE], work[CURVATURE], work[STEP]
    starts, neighbours, slots = graph.starts, graph.neighbours, graph.slots
    damping = _DAMPING / maximum(cap, 1e-100)
    for node in range(np.uint64(len(starts) - 1)):
        kind = graph.kinds[node]
        x, e = load(point, node), load(cost, kind)
        reciprocal = 1.0 / maximum(x, TINY)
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
def _build_preconditioner(graph: Topology, work: Records, weights: Records) -> None:
    """Put the inverse curvature of every node and aggregate in SCALE."""
    free, curve, scale, cut = work[FREE], work[CURVATURE], work[SCALE], work[IMAGE]
    starts, neighbours, slots, parents = graph.starts, graph.neighbours, graph.slots, graph.parents
    degree, nodes, root = work[DEGREE], len(starts) - 1, len(parents) - 1
    for aggregate in range(nodes, root + 1):
        store(scale, aggregate, 0.0)
        store(cut, aggregate, 0.0)
    for node in range(nodes):
        own, is_free = load(curve, node), load(free, node)
        store(scale, node, inverse(own + load(degree, node)) * is_free)
        for entry in range(starts[node], starts[node + 1]):
            own += load(weights, slots[entry]) * (1.0 - load(free, neighbours[entry]))
        store(scale, parents[node], load(scale, parents[node]) + own * is_free)
    for link in range(len(graph.links)):
        i, j, slot = graph.links[link, 0], graph.links[link, 1], graph.links[link, 2]
        weight = load(weights, slot) * load(free, i) * load(free, j)
        a, b = parents[i], parents[j]
        while a != b:
            store(cut, a, load(cut, a) + weight)
            store(cut, b, load(cut, b) + weight)
            a, b = parents[a], parents[b]
    for aggregate in range(nodes, root):
        own, parent = load(scale, aggregate), parents[aggregate]
        store(scale, parent, load(scale, parent) + own)
        store(scale, aggregate, inverse(own + load(cut, aggregate)))


@allocation_free
def _precondition(graph: Topology, work: Records) -> Lanes:
    """Put the preconditioned residual in IMAGE, and return its product with the residual."""
    rest, image, scale, free = work[RESIDUAL], work[IMAGE], work[SCALE], work[FREE]
    parents, nodes, root = graph.parents, len(graph.starts) - 1, len(graph.parents) - 1
    for aggregate in range(nodes, root + 1):
        store(rest, aggregate, 0.0)
    for node in range(np.uint64(root)):
        store(rest, parents[node], load(rest, parents[node]) + load(rest, node))
    store(image, root, 0.0)
    for node in range(root - 1, nodes - 1, -1):
        store(image, node, load(rest, node) * load(scale, node) + load(image, parents[node]))
    product = broadcast(rest, 0.0)
    for node in range(np.uint64(nodes)):
        residual = load(rest, node)
        value = residual * load(scale, node) + load(image, parents[node]) * load(free, node)
        store(image, node, value)
        product += value * residual
    return product


@allocation_free
def _conjugate_gradients(graph: Topology, work: Records, weights: Records, stop: Ints) -> None:
    """Solve (diag(CURVATURE) + the links' Laplacian) x = STEP on the free nodes, in place."""
    _build_preconditioner(graph, work, weights)
    step, rest, search, image = work[STEP], work[RESIDUAL], work[SEARCH], work[IMAGE]
    free, curve = work[FREE], work[CURVATURE]
    starts, neighbours, slots = graph.starts, graph.neighbours, graph.slots
    nodes = np.uint64(len(starts) - 1)
    for node in range(nodes):
        store(rest, node, load(step, node))
        store(step, node, 0.0)
        store(search, node, 0.0)
    previous, enough = broadcast(step, np.inf), 0.0
    for iteration in range(_MOST_CG_STEPS):
        product = _precondition(graph, work)
        if iteration == 0:
            enough = sum_lanes(product) * _CG_ACCURACY**2
        if not sum_lanes(product) > enough or stop[0]:
            return
        keep, previous = product * inverse(previous), product
        for node in range(nodes):
            store(search, node, load(image, node) + load(search, node) * keep)
        bend = broadcast(step, 0.0)
        for node in range(nodes):
            own = load(search, node)
            value = own * load(curve, node)
            for entry in range(starts[node], starts[node + np.uint64(1)]):
                value += load(weights, slots[entry]) * (own - load(search, neighbours[entry]))
            store(image, node, value * load(free, node))
            bend += value * own
        length = product * inverse(bend)
        for node in range(nodes):
            store(step, node, load(step, node) + load(search, node) * length)
            store(rest, node, load(rest, node) - load(image, node) * length)


@allocation_free
def _try_step(graph: Topology, work: Records, weights: Records, length: Lanes, cap: Lanes) -> Lanes:
    """Put the projected step in SEARCH, and return the change in the objective."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    step, trial = work[STEP], work[SEARCH]
    change = broadcast(point, 0.0)
    for node in range(len(graph.places)):
        x, m, kind = load(point, node), load(count, node), graph.kinds[node]
        least = maximum(x * _LEAST_SHARE, load(low, kind))
        most = minimum(maximum(x, cap), load(high, kind))
        z = if_less(0.0, length, minimum(maximum(x + load(step, node) * length, least), most), x)
        store(trial, node, z)
        # Correcting for the rounding of 1 + t keeps the log of a tiny change accurate.
        t = if_less(0.0, m, (z - x) / maximum(x, TINY), 0.0)
        rounded = t + 1.0
        change += load(cost, kind) * (z - x) - m * (log(rounded) + (t - (rounded - 1.0)) / rounded)
    # Hubs follow their members: left to its own step, a hub would overshoot those that stopped.
    for hub in range(len(graph.places), len(graph.starts) - 1):
        pull = broadcast(point, 0.0)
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
    graph: Topology, work: Records, weights: Records, entries: Records, cap: Lanes, stop: Ints
) -> None:
    """Take one step that lowers the objective in every lane where it can."""
    _linearise(graph, work, weights, cap)
    if len(graph.plan.pivots):
        eliminate(
            graph.plan, graph.links, weights, work[FREE], work[CURVATURE], work[STEP], entries
        )
    else:
        _conjugate_gradients(graph, work, weights, stop)
    point, trial = work[POINT], work[SEARCH]
    length = broadcast(point, 1.0)
    for _ in range(_MOST_HALVINGS):
        change = _try_step(graph, work, weights, length, cap)
        for node in range(len(graph.starts) - 1):
            store(point, node, if_less(change, 0.0, load(trial, node), load(point, node)))
        length = if_less(0.0, change, length * 0.25, 0.0)
        if sum_lanes(length) == 0:
            return
