"""A projected Newton step on the free cells, for the slow modes that sweeps cannot reach.

The linear system is solved by conjugate gradients. The preconditioner adds a diagonal step on
every level of the tree of aggregates, so that large weights do not slow it.
"""

from typing import Any

import numpy as np

from laspated_cvx._base.arrays import Ints
from laspated_cvx._solvers.compile import borrowing
from laspated_cvx._solvers.graph.lanes import (
    absolute,
    if_less,
    larger,
    load,
    log,
    smaller,
    splat,
    store,
    total,
)
from laspated_cvx._solvers.graph.sweep import TINY
from laspated_cvx._solvers.graph.tile import (
    COST,
    COUNT,
    CURVE,
    DEGREE,
    FREE,
    HIGH,
    IMAGE,
    LOW,
    POINT,
    REST,
    SCALE,
    SEARCH,
    STEP,
)
from laspated_cvx._solvers.graph.topology import Topology

_MOST_CG_STEPS = 200
_MOST_HALVINGS = 30
# Cells without events have no curvature; this much keeps their step finite.
_DAMPING = 1e-4
# A cell keeps this share of its rate in one step, so that logs stay finite. Cells without
# events keep it too, or they would tear away from the others.
_LEAST_SHARE = 0.1


@borrowing
def _linearise(graph: Topology, work: Any, weights: Any, cap: Any) -> None:
    """Mark the free nodes. Set their curvature, the descent direction and the preconditioner."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    free, curve, rest, scale, cut = work[FREE], work[CURVE], work[REST], work[SCALE], work[IMAGE]
    starts, neighbours, links, parents = graph.starts, graph.neighbours, graph.links, graph.parents
    degree, nodes, root = work[DEGREE], len(starts) - 1, len(parents) - 1
    for aggregate in range(nodes, root + 1):
        store(scale, aggregate, 0.0)
        store(cut, aggregate, 0.0)
    for node in range(nodes):
        x, e = load(point, node), load(cost, node)
        pull = load(count, node) / larger(x, TINY)
        slope = e - pull
        for entry in range(starts[node], starts[node + 1]):
            slope += load(weights, links[entry]) * (x - load(point, neighbours[entry]))
        can_fall = if_less(load(low, node), x, 1.0, 0.0)
        is_free = if_less(0.0, slope, can_fall, if_less(x, load(high, node), 1.0, 0.0))
        own = pull / larger(x, TINY) + absolute(e) * _DAMPING / larger(cap, 1e-100)
        store(free, node, is_free)
        store(curve, node, own)
        store(rest, node, slope * is_free * -1.0)
    for node in range(nodes):
        own, is_free = load(curve, node), load(free, node)
        store(scale, node, _inverse(own + load(degree, node)) * is_free)
        for entry in range(starts[node], starts[node + 1]):
            own += load(weights, links[entry]) * (1.0 - load(free, neighbours[entry]))
        store(scale, parents[node], load(scale, parents[node]) + own * is_free)
    for link in range(len(graph.ends)):
        i, j = graph.ends[link, 0], graph.ends[link, 1]
        weight = load(weights, link) * load(free, i) * load(free, j)
        a, b = parents[i], parents[j]
        while a != b:
            store(cut, a, load(cut, a) + weight)
            store(cut, b, load(cut, b) + weight)
            a, b = parents[a], parents[b]
    for aggregate in range(nodes, root):
        own, parent = load(scale, aggregate), parents[aggregate]
        store(scale, parent, load(scale, parent) + own)
        store(scale, aggregate, _inverse(own + load(cut, aggregate)))


@borrowing
def _inverse(value: Any) -> Any:
    return if_less(TINY, value, 1.0 / value, 0.0)


@borrowing
def _precondition(graph: Topology, work: Any) -> Any:
    """Put the preconditioned residual in IMAGE, and return its product with the residual."""
    rest, image, scale, free = work[REST], work[IMAGE], work[SCALE], work[FREE]
    parents, nodes, root = graph.parents, len(graph.starts) - 1, len(graph.parents) - 1
    for aggregate in range(nodes, root + 1):
        store(rest, aggregate, 0.0)
    for node in range(np.uint64(root)):
        store(rest, parents[node], load(rest, parents[node]) + load(rest, node))
    store(image, root, 0.0)
    for node in range(root - 1, nodes - 1, -1):
        store(image, node, load(rest, node) * load(scale, node) + load(image, parents[node]))
    product = splat(rest, 0.0)
    for node in range(np.uint64(nodes)):
        residual = load(rest, node)
        value = residual * load(scale, node) + load(image, parents[node]) * load(free, node)
        store(image, node, value)
        product += value * residual
    return product


@borrowing
def _solve(graph: Topology, work: Any, weights: Any, accuracy: float, stop: Ints) -> None:
    step, rest, search, image = work[STEP], work[REST], work[SEARCH], work[IMAGE]
    free, curve = work[FREE], work[CURVE]
    starts, neighbours, links = graph.starts, graph.neighbours, graph.links
    nodes = np.uint64(len(starts) - 1)
    for node in range(nodes):
        store(step, node, 0.0)
        store(search, node, 0.0)
    previous, enough = splat(step, np.inf), 0.0
    for iteration in range(_MOST_CG_STEPS):
        product = _precondition(graph, work)
        if iteration == 0:
            enough = total(product) * accuracy**2
        if not total(product) > enough or stop[0]:
            return
        keep, previous = product * _inverse(previous), product
        for node in range(nodes):
            store(search, node, load(image, node) + load(search, node) * keep)
        bend = splat(step, 0.0)
        for node in range(nodes):
            own = load(search, node)
            value = own * load(curve, node)
            for entry in range(starts[node], starts[node + np.uint64(1)]):
                value += load(weights, links[entry]) * (own - load(search, neighbours[entry]))
            store(image, node, value * load(free, node))
            bend += value * own
        length = product * _inverse(bend)
        for node in range(nodes):
            store(step, node, load(step, node) + load(search, node) * length)
            store(rest, node, load(rest, node) - load(image, node) * length)


@borrowing
def _try(graph: Topology, work: Any, weights: Any, length: Any, cap: Any) -> Any:
    """Put the projected step in SEARCH, and return the change in the objective."""
    point, cost, count, low, high = work[POINT], work[COST], work[COUNT], work[LOW], work[HIGH]
    step, trial = work[STEP], work[SEARCH]
    change = splat(point, 0.0)
    for node in range(len(graph.places)):
        x, m = load(point, node), load(count, node)
        least = larger(x * _LEAST_SHARE, load(low, node))
        most = smaller(larger(x, cap), load(high, node))
        z = if_less(0.0, length, smaller(larger(x + load(step, node) * length, least), most), x)
        store(trial, node, z)
        # Correcting for the rounding of 1 + t keeps the log of a tiny change accurate.
        t = if_less(0.0, m, (z - x) / larger(x, TINY), 0.0)
        rounded = t + 1.0
        change += load(cost, node) * (z - x) - m * (log(rounded) + (t - (rounded - 1.0)) / rounded)
    # Hubs follow their members: left to its own step, a hub would overshoot those that stopped.
    for hub in range(len(graph.places), len(graph.starts) - 1):
        pull = splat(point, 0.0)
        for entry in range(graph.starts[hub], graph.starts[hub + 1]):
            member = graph.neighbours[entry]
            pull += load(weights, graph.links[entry]) * (load(trial, member) - load(point, hub))
        store(trial, hub, load(point, hub) + pull * _inverse(load(work[DEGREE], hub)))
    for link in range(len(graph.ends)):
        i, j = graph.ends[link, 0], graph.ends[link, 1]
        before, after = load(point, i) - load(point, j), load(trial, i) - load(trial, j)
        change += load(weights, link) * (after - before) * (after + before) * 0.5
    return change


@borrowing
def newton_step(
    graph: Topology, work: Any, weights: Any, cap: Any, accuracy: float, stop: Ints
) -> None:
    """Take one step that lowers the objective in every lane where it can."""
    _linearise(graph, work, weights, cap)
    _solve(graph, work, weights, accuracy, stop)
    point, trial = work[POINT], work[SEARCH]
    length = splat(point, 1.0)
    for _ in range(_MOST_HALVINGS):
        change = _try(graph, work, weights, length, cap)
        for node in range(len(graph.starts) - 1):
            store(point, node, if_less(change, 0.0, load(trial, node), load(point, node)))
        length = if_less(0.0, change, length * 0.25, 0.0)
        if total(length) == 0:
            return
