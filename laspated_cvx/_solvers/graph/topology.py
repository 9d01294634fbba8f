"""The graph of one block: its nodes in sweeping order, and a tree of ever coarser aggregates."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._solvers.compile import inner, kernel, kernel_input
from laspated_cvx._solvers.graph.elimination import Elimination, plan_elimination

# Two rounds of pairing make one level of the tree.
_PAIRINGS_PER_LEVEL = 2
_WEAK = 0.1
# Colours take turns within stripes, so that a large block passes through the cache once a sweep.
_CELLS_IN_A_STRIPE = 512


@dataclass(frozen=True, eq=False)
class Links:
    """One penalty along its axis: weighted links between positions, or to groups' hubs.

    A hub is numbered after the axis's positions. The weights have a column for each step of a path.
    """

    axis: int
    ends: Ints
    weights: Floats
    term: int  # its number among the penalties
    size: float  # the usual square of its factors
    uneven: tuple[bool, ...]  # the axes along which they vary


class Topology(NamedTuple):
    """The arrays that kernels need. Cells come first among the nodes, then hubs.

    Nodes of one *kind* share their cost and limits, and links of one *slot* share their weight.
    Mostly all cells are of one kind and all links of one slot, so far less passes the cache.
    """

    places: Ints  # (cells, 3): each cell's position along each axis of the block
    kinds: Ints  # of the nodes; that of the hubs is the last
    kind_places: Ints  # the place of one cell of each kind
    starts: Ints  # where each node's entries begin in the next two arrays
    neighbours: Ints
    slots: Ints
    links: Ints  # (links, 3): two nodes, with a hub second, and the slot
    slot_ends: Ints  # (slots, 2): the nodes of one link of each slot
    weights: Floats  # (steps, slots)
    factor_ends: Ints  # the slots of factor k end at factor_ends[k]
    parents: Ints  # of nodes, then aggregates; the last entry is the root of finished parts
    route: Ints  # (from, to, slot): up a spanning tree to its root, then down its longest branch
    plan: Elimination


def build_topology(
    lengths: tuple[int, ...], links: Sequence[Links], steps: int, uneven: Sequence[bool]
) -> Topology:
    """Repeat each axis's links along the others. Costs or limits vary along ``uneven`` axes."""
    cells = nodes = prod(lengths)
    grid = np.arange(cells, dtype=np.int32).reshape(lengths)
    table, strengths = [np.zeros((0, 3), dtype=np.int32)], [np.zeros(0)]
    examples: list[Ints] = [np.zeros(0, dtype=np.intp)]
    weights = [np.zeros((0, steps))]
    counts = np.zeros(max((each.term for each in links), default=-1) + 1, dtype=np.int64)
    for each in sorted(links, key=lambda link: link.term):
        lines = np.moveaxis(grid, each.axis, -1)
        across, lines = lines.shape[:2], lines.reshape(-1, lengths[each.axis])
        local, varies = each.ends, list(each.uneven)
        differ = varies.pop(each.axis) or (each.weights != each.weights[0]).any()
        if local[0, 1] >= lines.shape[1]:
            names, hub = np.unique(local[:, 1], return_inverse=True)
            local, differ = np.column_stack([local[:, 0], lines.shape[1] + hub]), True
            hubs = nodes + np.arange(len(lines) * len(names), dtype=np.int32)
            lines, nodes = np.hstack([lines, hubs.reshape(len(lines), -1)]), nodes + hubs.size
        example, slot = _classify((*across, len(local)), [*varies, differ])
        examples.append(example + sum(map(len, table)))
        table.append(
            np.column_stack([lines[:, local].reshape(-1, 2), slot + np.int32(counts.sum())])
        )
        strengths.append(np.tile(each.weights[:, -1] * each.size, len(lines)))
        weights.append(each.weights[example % len(local)])
        counts[each.term] = len(example)
    joined = np.ascontiguousarray(np.concatenate(table))
    order, starts, neighbours, slots, parents, route, plan = _order_nodes(
        cells, nodes, joined, np.concatenate(strengths)
    )
    example, kind = _classify(lengths, uneven)
    kinds = np.full(nodes, len(example), dtype=np.uint32)
    kinds[:cells] = kind[order[:cells]]

    def places(chosen: Ints) -> Ints:
        return np.column_stack(np.unravel_index(chosen, lengths)).astype(np.int32)

    of_nodes = places(order[:cells]), kinds, places(example), starts, neighbours, slots
    of_links = joined, joined[np.concatenate(examples), :2], np.concatenate(weights).T
    arrays = *of_nodes, *of_links, counts.cumsum(), parents, route, Elimination(*plan)
    return kernel_input(Topology._make(arrays))


def _classify(shape: tuple[int, ...], varies: Sequence[bool]) -> tuple[Ints, Ints]:
    """Class an array's entries by the axes that vary. Return one of each class, and all classes."""
    entries = np.arange(prod(shape), dtype=np.int32).reshape(shape)
    examples = entries[tuple(slice(None if each else 1) for each in varies)]
    classes = np.empty_like(entries)
    classes[...] = np.arange(examples.size).reshape(examples.shape)
    return examples.ravel(), classes.ravel()


@inner
def _adjacency(nodes: int, ends: Ints) -> tuple[Ints, Ints, Ints]:
    starts = np.zeros(nodes + 2, dtype=np.uint32)
    for link in range(len(ends)):
        for side in range(2):
            starts[ends[link, side] + 2] += 1
    for node in range(nodes):
        starts[node + 2] += starts[node + 1]
    neighbours = np.zeros(2 * len(ends), dtype=np.uint32)
    links = np.zeros(2 * len(ends), dtype=np.uint32)
    for link in range(len(ends)):
        for side in range(2):
            entry = starts[ends[link, side] + 1]
            neighbours[entry], links[entry] = ends[link, 1 - side], link
            starts[ends[link, side] + 1] += 1
    return starts[:-1], neighbours, links


@inner
def _sweeping_order(cells: int, nodes: int, ends: Ints) -> Ints:
    """Colour the cells, so that those updated in a row never wait for one another."""
    starts, neighbours, _ = _adjacency(nodes, ends)
    colour = np.zeros(cells, dtype=np.int64)
    barred_for = np.zeros(cells + 1, dtype=np.int64)
    for node in range(cells):
        for entry in range(starts[node], starts[node + 1]):
            if neighbours[entry] < node:
                barred_for[colour[neighbours[entry]]] = node + 1
        while barred_for[colour[node]] == node + 1:
            colour[node] += 1
    order, place = np.zeros(nodes, dtype=np.int64), 0
    for first in range(0, cells, _CELLS_IN_A_STRIPE):
        last, wanted = min(first + _CELLS_IN_A_STRIPE, cells), 0
        while place < last:
            for node in range(first, last):
                if colour[node] == wanted:
                    order[place] = node
                    place += 1
            wanted += 1
    for hub in range(cells, nodes):
        order[hub] = hub
    return order


@inner
def _pair_up(nodes: int, ends: Ints, strength: Floats) -> tuple[Ints, int]:
    """Join each node to the neighbour that pulls hardest. Nodes without links get -1."""
    starts, neighbours, links = _adjacency(nodes, ends)
    group = np.zeros(nodes, dtype=np.int64)
    pull = np.zeros(nodes, dtype=np.float64)
    count = 0
    for node in range(nodes):
        group[node] = -1
    for node in range(nodes):
        if group[node] >= 0 or starts[node] == starts[node + 1]:
            continue
        for entry in range(starts[node], starts[node + 1]):
            pull[neighbours[entry]] += strength[links[entry]]
        best, most = np.int64(0), -1.0
        for entry in range(starts[node], starts[node + 1]):
            other = np.int64(neighbours[entry])
            # A free neighbour is preferred, so that aggregates stay small.
            score = pull[other] * (1.0 if group[other] < 0 else 0.2)
            pull[other] = 0.0
            if score > most:
                best, most = other, score
        if group[best] < 0:
            group[best] = count
            count += 1
        group[node] = group[best]
    return group, count


@inner
def _aggregate(nodes: int, ends: Ints, strength: Floats) -> Ints:
    parents = np.zeros(2 * nodes + 1, dtype=np.int64)
    first, size, links = 0, nodes, len(ends)
    while size:
        count = size
        for node in range(size):
            parents[first + node] = node
        for pairing in range(_PAIRINGS_PER_LEVEL):
            if pairing and not links:
                break
            group, found = _pair_up(count, ends[:links], strength)
            for node in range(count if pairing else 0):
                if group[node] < 0:
                    group[node] = found
                    found += 1
            for node in range(first, first + size):
                parents[node] = group[parents[node]] if parents[node] >= 0 else -1
            kept, whole, cut = 0, 0.0, 0.0
            for link in range(links):
                a, b = group[ends[link, 0]], group[ends[link, 1]]
                whole += strength[link]
                if a != b:
                    cut += strength[link]
                    ends[kept, 0], ends[kept, 1], strength[kept] = a, b, strength[link]
                    kept += 1
            count, links = found, kept
            # Clusters that only weak links join move on their own, so they need a level.
            if cut < _WEAK * whole:
                break
        for node in range(first, first + size):
            parents[node] += first + size if parents[node] >= 0 else 0
        first, size = first + size, count
    for node in range(first + 1):
        if parents[node] < 0 or node == first:
            parents[node] = first
    return parents[: first + 1]


@inner
def _spanning_route(starts: Ints, neighbours: Ints, slots: Ints) -> Ints:
    nodes = len(starts) - 1
    queue, above = np.zeros(nodes, dtype=np.int64), np.zeros(nodes, dtype=np.int64)
    by_slot = np.zeros(nodes, dtype=np.int64)
    reached = np.zeros(nodes, dtype=np.uint32)
    route, steps = np.zeros((2 * nodes, 3), dtype=np.uint32), 0
    for root in range(nodes):
        if reached[root]:
            continue
        queue[0], reached[root], head, tail = root, 1, 0, 1
        while head < tail:
            node = queue[head]
            head += 1
            for entry in range(starts[node], starts[node + 1]):
                other = neighbours[entry]
                if not reached[other]:
                    reached[other], above[other] = reached[node] + 1, node
                    queue[tail], by_slot[other] = other, slots[entry]
                    tail += 1
        for place in range(tail - 1, 0, -1):
            node = queue[place]
            route[steps, 0], route[steps, 1], route[steps, 2] = node, above[node], by_slot[node]
            steps += 1
        node = queue[tail - 1]
        depth = int(reached[node]) - 1
        for step in range(steps + depth - 1, steps - 1, -1):
            route[step, 0], route[step, 1], route[step, 2] = above[node], node, by_slot[node]
            node = above[node]
        steps += depth
    return route[:steps]


@kernel
def _order_nodes(
    cells: int, nodes: int, ends: Ints, strength: Floats
) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints, tuple[Ints, Ints, Ints, Ints, Ints]]:
    """Return the nodes' order, and the arrays that follow from it. Renumber ``ends`` in place."""
    order = _sweeping_order(cells, nodes, ends)
    coarse = _aggregate(nodes, ends.copy(), strength)
    parents = coarse.copy()
    rank = order.copy()
    for place in range(nodes):
        rank[order[place]] = place
        parents[place] = coarse[order[place]]
    for link in range(len(ends)):
        for side in range(2):
            ends[link, side] = rank[ends[link, side]]
    starts, neighbours, slots = _adjacency(nodes, ends)
    for entry in range(len(slots)):
        slots[entry] = ends[slots[entry], 2]
    route, plan = _spanning_route(starts, neighbours, slots), plan_elimination(nodes, ends)
    return order, starts, neighbours, slots, parents, route, plan
