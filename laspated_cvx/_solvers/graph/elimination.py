"""Newton's system solved exactly, by eliminating the nodes of a small block one by one.

Eliminating a node links all its remaining neighbours to each other. Which links arise depends on
the graph alone, so it is planned once for all blocks.
"""

from typing import NamedTuple

import numpy as np

from laspated_cvx._base.arrays import Ints
from laspated_cvx._solvers.compile import Index, allocation_free, inner
from laspated_cvx._solvers.graph.lanes import (
    Records,
    broadcast,
    if_less,
    inverse,
    load,
    store,
)

# Planning takes the square of the nodes in time and memory.
_MOST_NODES = 512
# With more updates than this for each node and link, conjugate gradients are faster.
_MOST_UPDATES = 20


class Elimination(NamedTuple):
    """The order of elimination, which is empty if it would cost too much.

    An *entry* is a link, given or arisen, from a pivot to a node that is eliminated later.
    """

    pivots: Ints
    firsts: Ints  # where each pivot's entries begin
    others: Ints  # each entry's later node
    updates: Ints  # for each pair of a pivot's entries in turn, the entry that joins their nodes
    entry_of_link: Ints


@inner
def plan_elimination(nodes: int, ends: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Always eliminate a node with the fewest neighbours. Return the arrays of an `Elimination`."""
    none = np.zeros(0, dtype=np.uint32)
    if nodes > _MOST_NODES:
        return none, none, none, none, none
    budget = _MOST_UPDATES * (nodes + len(ends))
    # Links are numbered from 1 as they appear, and renumbered as entries at the end.
    number = np.zeros(nodes * nodes, dtype=np.uint32)
    degree, links = np.zeros(nodes, dtype=np.uint32), np.int64(0)
    for link in range(len(ends)):
        links = _join(number, degree, ends[link, 0], ends[link, 1], links)
    pivots, firsts = np.zeros(nodes, dtype=np.uint32), np.zeros(nodes + 1, dtype=np.uint32)
    others = np.zeros(min(len(ends) + budget, nodes * nodes // 2) + 1, dtype=np.uint32)
    entry_of, updates = np.zeros(len(others), dtype=np.uint32), np.zeros(budget, dtype=np.uint32)
    entries = updated = 0
    for step in range(nodes):
        pivot, fewest = 0, degree[0]
        for node in range(nodes):
            if degree[node] < fewest:
                pivot, fewest = node, degree[node]
        # Later pivots seldom have fewer neighbours, which tells early that a plan will fail.
        if updated + max(nodes - step - fewest, 1) * fewest * (fewest - 1) // 2 > budget:
            return none, none, none, none, none
        degree[pivot], first = nodes, entries
        for node in range(nodes):
            if number[pivot * nodes + node] and degree[node] < nodes:
                others[entries], entry_of[number[pivot * nodes + node]] = node, entries
                degree[node] -= 1
                entries += 1
        for a in range(first, entries):
            for b in range(a + 1, entries):
                links = _join(number, degree, np.int32(others[a]), np.int32(others[b]), links)
                updates[updated] = number[others[a] * nodes + others[b]]
                updated += 1
        pivots[step], firsts[step + 1] = pivot, entries
    for update in range(updated):
        updates[update] = entry_of[updates[update]]
    entry_of_link = np.zeros(len(ends), dtype=np.uint32)
    for link in range(len(ends)):
        entry_of_link[link] = entry_of[number[ends[link, 0] * nodes + ends[link, 1]]]
    return pivots, firsts, others[:entries], updates[:updated], entry_of_link


@allocation_free
def _join(number: Ints, degree: Ints, a: Index, b: Index, links: np.int64) -> np.int64:
    if number[a * len(degree) + b]:
        return links
    number[a * len(degree) + b] = number[b * len(degree) + a] = links + 1
    degree[a] += 1
    degree[b] += 1
    return links + 1


@allocation_free
def eliminate(
    plan: Elimination,
    links: Ints,
    weights: Records,
    free: Records,
    curve: Records,
    step: Records,
    entries: Records,
) -> None:
    """Solve (diag(curve) + the links' Laplacian) x = step on the free nodes, in place.

    ``curve`` is used up. Each pivot is found as a sum of positive numbers, not as a difference,
    so it keeps its digits however far the weights exceed the curvature.
    """
    pivots, firsts, others, updates = plan.pivots, plan.firsts, plan.others, plan.updates
    one, update = np.uint64(1), np.uint64(0)
    for entry in range(len(others)):
        store(entries, entry, 0.0)
    for link in range(len(plan.entry_of_link)):
        entry = plan.entry_of_link[link]
        store(entries, entry, load(entries, entry) + load(weights, links[link, 2]))
    for k in range(np.uint64(len(pivots))):
        pivot, first, last = pivots[k], np.uint64(firsts[k]), np.uint64(firsts[k + one])
        diagonal = own = load(curve, pivot)
        for a in range(first, last):
            diagonal += load(entries, a)
        scale = inverse(diagonal) * load(free, pivot)
        # A fixed node holds its neighbours with the whole weight of their links.
        held, moved = if_less(0.0, load(free, pivot), own * scale, 1.0), load(step, pivot) * scale
        store(step, pivot, moved)
        for a in range(first, last):
            weight, other = load(entries, a), others[a]
            store(curve, other, load(curve, other) + weight * held)
            store(step, other, load(step, other) + weight * moved)
            share = weight * scale
            store(entries, a, share)
            for b in range(a + one, last):
                entry = updates[update]
                store(entries, entry, load(entries, entry) + share * load(entries, b))
                update += one
    for k in range(len(pivots) - 1, -1, -1):
        pulled = broadcast(step, 0.0)
        for a in range(firsts[k], firsts[k + 1]):
            pulled += load(entries, a) * load(step, others[a])
        store(step, pivots[k], load(step, pivots[k]) + pulled)
