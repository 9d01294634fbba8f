"""Newton's system solved roughly, by conjugate gradients, for blocks of any size.

The preconditioner adds a diagonal step on every level of the tree of aggregates, so that large
weights do not slow it.
"""

from typing import Any

import numpy as np

from laspated_cvx._base.arrays import Ints
from laspated_cvx._solvers.compile import allocation_free
from laspated_cvx._solvers.graph.lanes import inverse, load, splat, store, total
from laspated_cvx._solvers.graph.tile import CURVE, DEGREE, FREE, IMAGE, REST, SCALE, SEARCH, STEP
from laspated_cvx._solvers.graph.topology import Topology

_MOST_STEPS = 200
_ACCURACY = 0.05


@allocation_free
def _prepare(graph: Topology, work: Any, weights: Any) -> None:
    """Put the inverse curvature of every node and aggregate in SCALE."""
    free, curve, scale, cut = work[FREE], work[CURVE], work[SCALE], work[IMAGE]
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


@allocation_free
def iterate(graph: Topology, work: Any, weights: Any, stop: Ints) -> None:
    """Solve (diag(CURVE) + the links' Laplacian) x = STEP on the free nodes, in place."""
    _prepare(graph, work, weights)
    step, rest, search, image = work[STEP], work[REST], work[SEARCH], work[IMAGE]
    free, curve = work[FREE], work[CURVE]
    starts, neighbours, slots = graph.starts, graph.neighbours, graph.slots
    nodes = np.uint64(len(starts) - 1)
    for node in range(nodes):
        store(rest, node, load(step, node))
        store(step, node, 0.0)
        store(search, node, 0.0)
    previous, enough = splat(step, np.inf), 0.0
    for iteration in range(_MOST_STEPS):
        product = _precondition(graph, work)
        if iteration == 0:
            enough = total(product) * _ACCURACY**2
        if not total(product) > enough or stop[0]:
            return
        keep, previous = product * inverse(previous), product
        for node in range(nodes):
            store(search, node, load(image, node) + load(search, node) * keep)
        bend = splat(step, 0.0)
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
