"""Recognising the graph form, and cutting it into independent blocks of equal shape."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Floats, Ints, compact
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.sparse_form import unit_poisson
from laspated_cvx._convex.terms import GroupSquares, PairSquares, Summand
from laspated_cvx._solvers.graph.topology import Links, Topology, build_topology
from laspated_cvx._solvers.sparse.components import label_pairs

_ZONE_AXIS = 1
# Each shape of block has a set-up cost, so rare shapes are solved together as one block.
_FEWEST_OF_A_SHAPE = 8
_MOST_SHAPES = 8


@dataclass(frozen=True, eq=False)
class Family:
    """Blocks with the same graph: every combination of one row of ``members`` per axis."""

    members: tuple[Ints, ...]
    topology: Topology

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return int(np.prod([len(rows) for rows in self.members]))


@dataclass(frozen=True, eq=False)
class GraphForm:
    """Σ (cost * x - count * log x) + Σ w f_i f_j (x_i - x_j)² on a box, over three axes."""

    shape: tuple[int, ...]
    cost: Floats
    count: Floats
    low: Floats
    high: Floats
    constant: float
    links: tuple[Links, ...]
    factors: tuple[Floats, ...]
    steps: int = 1

    @cached_property
    def uneven(self) -> tuple[bool, ...]:
        """The axes along which the costs or the limits vary."""
        return _uneven(self.cost, self.low, self.high)

    @cached_property
    def families(self) -> list[Family]:
        """The independent blocks, by shape."""
        by_axis = [
            _connected_parts(length, [each for each in self.links if each.axis == axis], axis)
            for axis, length in enumerate(self.shape)
        ]
        families = []
        for shapes in product(*by_axis):
            members = tuple(rows for rows, _ in shapes)
            links = [each for _, local in shapes for each in local]
            lengths = tuple(rows.shape[1] for rows in members)
            families.append(
                Family(members, build_topology(lengths, links, self.steps, self.uneven))
            )
        return families

    def with_cost(self, cost: Floats) -> "GraphForm | None":
        """Return the same graph with other linear costs, if its kernels can bear them."""
        if not _has_best_rates(cost, self.count):
            return None
        changed = replace(self, cost=cost)
        if changed.uneven == self.uneven:
            changed.__dict__["families"] = self.families
        return changed

    def differs_only_in_weights(self, other: "GraphForm") -> bool:
        """Tell whether two forms can be steps of one path."""

        def rest(form: GraphForm) -> list[ArrayLike]:
            links = [part for each in form.links for part in (each.axis, each.ends)]
            arrays = form.cost, form.count, form.low, form.high, *form.factors, *links
            return [len(form.links), form.shape, form.constant, *arrays]

        pairs = zip(rest(self), rest(other), strict=True)
        return all(ours is theirs or np.array_equal(ours, theirs) for ours, theirs in pairs)


def join_steps(forms: Sequence[GraphForm]) -> GraphForm:
    """Return the path through forms that differ only in their weights."""
    links = tuple(
        replace(steps[0], weights=np.hstack([each.weights for each in steps]))
        for steps in zip(*(form.links for form in forms), strict=True)
    )
    return replace(forms[0], links=links, steps=len(forms))


def graph_form(problem: Problem) -> GraphForm | None:
    """Return the objective and the box in graph form, if they have it. Rows are left out."""
    if len(problem.shape) != 3 or problem.foreign is not None:
        return None
    costs, counts, constant = [], [], 0.0
    links: list[Links] = []
    factors: list[Floats] = []
    for stated in problem.terms:
        term = (stated.as_pairs() if isinstance(stated, Summand) else None) or stated
        if isinstance(term, Summand) and term in problem.rate_terms:
            atom, image, dropped = unit_poisson(term)
            if not image.is_variable:
                return None
            costs.append(atom.cost)
            counts.append(atom.count)
            constant += dropped
        elif isinstance(term, Summand) and term.is_linear:
            continue
        elif isinstance(term, PairSquares | GroupSquares) and term.map.is_variable:
            factors.append(factor := compact(term.factor))
            size = float(np.mean(factor)) ** 2
            links.append(Links(term.axis, *_links_of(term), len(links), size, _uneven(factor)))
        else:
            return None
    if not counts:
        return None
    if len(counts) + len(links) < len(problem.terms):
        linear, offset = problem.linear_cost()
        costs.append(linear.reshape(problem.shape))
        constant += offset
    cost, count = reduce(np.add, costs), reduce(np.add, counts)
    if not _has_best_rates(cost, count):
        return None
    return GraphForm(
        problem.shape, cost, count, *problem.box, constant, tuple(links), tuple(factors)
    )


def _has_best_rates(cost: Floats, count: Floats) -> bool:
    """Tell whether each cell has a best rate of its own, as the maximum principle needs."""
    return bool(np.min(cost) > 0 or np.all((cost > 0) | ((cost == 0) & (count == 0))))


def _uneven(*arrays: Floats) -> tuple[bool, ...]:
    shape = np.broadcast_shapes((1, 1, 1), *(compact(each).shape for each in arrays))
    return tuple(length > 1 for length in shape)


def _links_of(term: PairSquares | GroupSquares) -> tuple[Ints, Floats]:
    if isinstance(term, PairSquares):
        kept = (term.weights > 0) & (term.pairs[:, 0] != term.pairs[:, 1])
        return term.pairs[kept], term.weights[kept, None]
    weights = term.weights[term.groups]
    members = np.flatnonzero((weights > 0) & (np.bincount(term.groups)[term.groups] > 1))
    ends = np.column_stack([members, len(term.groups) + term.groups[members]])
    return ends, weights[members, None]


def _connected_parts(length: int, links: list[Links], axis: int) -> list[tuple[Ints, list[Links]]]:
    """Split an axis into connected parts. Return, per shape, the parts and their local links."""
    links = [each for each in links if len(each.ends)]
    if not links:
        return [(np.arange(length)[:, None], [])]
    # Every penalty gets hubs of its own.
    ends = np.concatenate(
        [each.ends + k * length * (each.ends >= length) for k, each in enumerate(links)]
    )
    labels = label_pairs((len(links) + 1) * length, ends)[:length]
    if not labels.any():
        return [(np.arange(length)[None], links)]
    labels = np.unique(labels, return_inverse=True)[1]
    sizes = np.bincount(labels)
    rare = np.bincount(sizes)[sizes] < _FEWEST_OF_A_SHAPE
    if axis == _ZONE_AXIS or len(np.unique(sizes[rare])) > _MOST_SHAPES:
        labels = np.unique(np.where(rare[labels], -1, labels), return_inverse=True)[1]
    shapes = _by_shape(labels, links)
    return shapes if len(shapes) <= 8 * _MOST_SHAPES else _by_shape(0 * labels, links)


def _by_shape(labels: Ints, links: list[Links]) -> list[tuple[Ints, list[Links]]]:
    length = len(labels)
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)
    starts = np.concatenate([[0], np.cumsum(sizes)])
    place = np.empty(length, dtype=np.intp)
    place[order] = np.arange(length) - starts[labels[order]]
    local = []
    for each in links:
        part = labels[each.ends[:, 0]]
        if each.ends[0, 1] < length:
            ends = place[each.ends]
        else:
            # A hub is known by its group's first member, which is the same in equal parts.
            _, first, hub = np.unique(each.ends[:, 1], return_index=True, return_inverse=True)
            member = place[each.ends[:, 0]]
            ends = np.column_stack([member, sizes[part] + member[first][hub]])
        by_part = np.argsort(part, kind="stable")
        cuts = np.searchsorted(part[by_part], np.arange(len(sizes) + 1)).tolist()
        local.append((each, ends[by_part], each.weights[by_part], cuts))
    shapes: dict[tuple[int | bytes, ...], tuple[list[Ints], list[Links]]] = {}
    for k, size in enumerate(sizes.tolist()):
        pieces = [(each, e[c[k] : c[k + 1]], w[c[k] : c[k + 1]]) for each, e, w, c in local]
        key = (size, *(ends.tobytes() + weights.tobytes() for _, ends, weights in pieces))
        if key not in shapes:
            kept = [replace(each, ends=e, weights=w) for each, e, w in pieces if len(w)]
            shapes[key] = ([], kept)
        shapes[key][0].append(order[starts[k] : starts[k + 1]])
    return [(np.array(parts), kept) for parts, kept in shapes.values()]
