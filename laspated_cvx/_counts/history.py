"""Counts kept apart by cycle of the calendar, in sparse form."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._counts.coverage import Coverage
from laspated_cvx._time.clock import Axis
from laspated_cvx._time.rule import number_visits
from laspated_cvx._time.timeline import Timeline

Number = TypeVar("Number", bound=np.number)


@dataclass(frozen=True, eq=False)
class Entries:
    """Numbers of events by cell and cycle. A cell and cycle may have several entries.

    Cells are numbered over (type, zone, time), with one more zone for events without a location.
    """

    cell: Ints
    cycle: Ints
    count: Ints | None = None  # None: each entry is one event
    occurrence: Ints | None = None  # as in `Timeline`: only if slots recur within a cycle

    @property
    def sizes(self) -> Ints:
        """The number of events in each entry."""
        return np.ones(len(self.cell), np.int64) if self.count is None else self.count

    @classmethod
    def joined(cls, parts: list[Entries]) -> Entries:
        """Put entries one after another."""
        columns = zip(*((part.cell, part.cycle, part.sizes) for part in parts), strict=True)
        joined = cls(*map(np.concatenate, columns))
        known = [part.occurrence for part in parts if part.occurrence is not None]
        if known and sum(map(len, known)) == len(joined.cell):
            return replace(joined, occurrence=np.concatenate(known))
        return joined

    def where(self, kept: Bools) -> Entries:
        """Keep some entries."""
        count = None if self.count is None else self.count[kept]
        occurrence = None if self.occurrence is None else self.occurrence[kept]
        return Entries(self.cell[kept], self.cycle[kept], count, occurrence)

    def with_types(self, places: Ints, stride: int) -> Entries:
        """Move type k to ``places[k]``, given the number of cells in a type."""
        shift = places - np.arange(len(places))
        if not shift.any():
            return self
        return replace(self, cell=self.cell + (shift * stride)[self.cell // stride])

    def summed(self) -> Entries:
        """Leave one entry for each cell, cycle and occurrence, in that order."""
        if not len(self.cell):
            return self
        if self.occurrence is not None:
            entry = number_visits(self.occurrence, self.cycle, self.cell)
            one = np.empty(entry.max() + 1, np.intp)
            one[entry] = np.arange(len(entry))
            count = sum_by(entry, self.sizes)[1]
            return Entries(self.cell[one], self.cycle[one], count, self.occurrence[one])
        first = int(self.cycle.min())
        span = int(self.cycle.max()) - first + 1
        keys, count = sum_by(self.cell.astype(np.int64) * span - first + self.cycle, self.sizes)
        cell, cycle = np.divmod(keys, span)
        return Entries(cell, cycle + first, count)

    def dense(self, shape: tuple[int, ...]) -> tuple[Ints, Ints]:
        """Return the arrivals over (type, zone, time) and the unlocated over (type, time)."""
        types, zones, times = shape
        totals = np.zeros((types, zones + 1, times), np.int64)
        np.add.at(totals.reshape(-1), self.cell, 1 if self.count is None else self.count)
        return np.ascontiguousarray(totals[:, :-1]), totals[:, -1].copy()


def sum_by(keys: Axis, counts: NDArray[Number]) -> tuple[Axis, NDArray[Number]]:
    """Return the distinct keys, sorted, and the sum of the counts of each."""
    if not len(keys):
        return keys, counts
    order = np.argsort(keys)
    keys = keys[order]
    starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    return keys[starts], np.add.reduceat(counts[order], starts)


@dataclass(frozen=True, eq=False)
class History:
    """The events and the observed time of some cycles."""

    cycles: Ints
    entries: Entries
    timeline: Timeline
    coverage: Coverage

    def select(self, periods: ArrayLike | slice) -> History:
        """Keep the cycles at some positions, or those that a mask marks."""
        try:
            index = periods if isinstance(periods, slice) else np.atleast_1d(periods)
            chosen = self.cycles[index if isinstance(index, slice) or index.size else slice(0)]
        except (IndexError, TypeError, ValueError):
            raise InputError(
                f"Select periods by positions from 0 to {len(self.cycles) - 1}, or by a mask of "
                f"length {len(self.cycles)} such as data.periods < '2016-01-04'."
            ) from None
        cycles = np.unique(chosen)
        if not len(cycles):
            raise InputError("The window is empty: no period is selected.")
        if len(cycles) < chosen.size:
            raise InputError("A period is selected twice.")
        entries = self.entries.where(np.isin(self.entries.cycle, cycles, kind="table"))
        return replace(self, cycles=cycles, entries=entries)

    @property
    def pieces(self) -> Bools:
        """Mark the pieces of the timeline that lie in these cycles."""
        return np.isin(self.timeline.cycle, self.cycles, kind="table")

    def totals(self) -> tuple[Floats, Floats]:
        """Return the observations and the exposure."""
        return self.coverage.totals(self.timeline, self.pieces)
