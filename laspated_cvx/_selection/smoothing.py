"""Averaging over neighbours, and the groupings of times that a baseline can follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._modeling.penalties import time_edges

_WEEKEND = ("Sat", "Sun")


class RandomWalk:
    """A random walk on a graph. Each step averages a node with its neighbours."""

    def __init__(self, size: int, edges: Ints) -> None:
        from scipy import sparse

        first, second = edges[edges[:, 0] != edges[:, 1]].T
        ends = (np.r_[first, second], np.r_[second, first])
        self.links = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size)).sign()
        degree = self.links.sum(axis=1)
        self._step = sparse.diags_array(1 / (degree + 1)) @ (self.links + sparse.eye_array(size))
        self._step = self._step.tocsr()
        self.connected = bool(len(first))

    def average(self, values: Floats, axis: int, steps: int) -> Floats:
        """Average along one axis of an array."""
        if not steps:
            return values
        size = values.shape[axis]
        moved = np.moveaxis(values, axis, 0)
        lines = moved.reshape(size, -1)
        # A dense power is quicker than many sparse steps on a short axis.
        if size <= min(32 * steps, lines.shape[1]):
            lines = np.linalg.matrix_power(self._step.toarray(), steps) @ lines
        else:
            for _ in range(steps):
                lines = self._step @ lines
        return np.ascontiguousarray(np.moveaxis(lines.reshape(moved.shape), 0, axis))


@dataclass(frozen=True, eq=False)
class TimeGroups:
    """A group for each time. Groups are neighbours if some of their times are."""

    name: str
    groups: Ints
    edges: Ints

    @property
    def size(self) -> int:
        """The number of groups."""
        return int(self.groups.max()) + 1

    @cached_property
    def walk(self) -> RandomWalk:
        """The walk over the groups."""
        return RandomWalk(self.size, self.groups[self.edges])

    @property
    def widths(self) -> list[int]:
        """Numbers of steps worth trying: none, and up to a spread of about a seventh of all."""
        return [0, *(steps for steps in (1, 3, 9, 27, 81) if steps <= (self.size / 6) ** 2)]

    def coarsened(self, most: int) -> "TimeGroups":
        """Merge runs of groups, so that there are no more than `most`."""
        return TimeGroups(self.name, self.groups // -(-self.size // most), self.edges)


def time_groupings(data: Counts) -> list[TimeGroups]:
    """Return the ways in which times repeat, such as the hour of the day, and last the slots."""
    slots = arrays_of(data).arrivals.shape[2]
    order, edges = np.arange(slots), time_edges(data)
    coords = data.arrivals.coords
    labels = {str(name): coords[name].values for name in coords if coords[name].dims == ("time",)}
    found = {name: pd.factorize(each, use_na_sentinel=False)[0] for name, each in labels.items()}
    if "hour" in found:
        found = {"hour": found["hour"]} | found
        if "weekday" in found:
            weekend = np.isin(labels["weekday"], _WEEKEND)
            name = "hour × weekend" if found["hour"].any() else "weekend"
            found[name] = pd.factorize(found["hour"] + slots * weekend)[0]
    elif cycle := _cycle(data):
        found |= {f"time mod {cycle}": order % cycle, f"time // {cycle}": order // cycle}
    groupings, seen = [], {order.tobytes()}
    for name, groups in found.items():
        groups = pd.factorize(groups)[0].astype(order.dtype)
        if groups.max() > 0 and groups.tobytes() not in seen:
            seen.add(groups.tobytes())
            groupings.append(TimeGroups(name, groups, edges))
    return [*groupings, TimeGroups("time", order, edges)] if slots > 1 else []


def divisors(slots: int) -> list[int]:
    """Return the lengths of the cycles that fit into a number of slots at least twice."""
    return (np.flatnonzero(slots % np.arange(1, slots // 2 + 1) == 0) + 1).tolist()


def _cycle(data: Counts) -> int | None:
    """Find the number of slots after which the overall rate repeats, by Schwarz's criterion."""
    hours = data.exposure.values.sum(axis=(0, 1))
    events = arrays_of(data).arrivals.sum(axis=(0, 1))
    slots, seen = len(hours), hours > 0
    scores, count = {}, seen.sum()
    for cycle in divisors(slots):
        phase = (np.arange(slots) % cycle)[seen]
        rate = np.bincount(phase, events[seen])[phase] / np.bincount(phase, hours[seen])[phase]
        misfit = np.sum((np.sqrt(events[seen]) - np.sqrt(rate * hours[seen])) ** 2)
        # The root of a Poisson count has variance 1/4, so a much smaller misfit is no better.
        scores[cycle] = count * np.log(misfit + count / 16) + cycle * np.log(count)
    best = min(scores, key=scores.__getitem__, default=1)
    return best if best > 1 else None
