"""Events whose time is known only to lie between a start and an end."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy

from laspated_cvx._base.arrays import Amounts, Bools, Floats, Ints
from laspated_cvx._base.memory import check_memory
from laspated_cvx._counts.coverage import Coverage
from laspated_cvx._counts.history import Entries
from laspated_cvx._time.clock import Axis
from laspated_cvx._time.timeline import Timeline
from laspated_cvx._time.windows import contains

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Long spans are cut into this many pieces at a time.
_BATCH = 1 << 21
_BYTES_PER_SLOT = 64


@dataclass(frozen=True, eq=False)
class Spans:
    """Half-open spans of time, each with its events and with the cell and cycle of its start.

    A history has these events too, at their starts. So an event belongs to one period only.
    """

    entries: Entries
    bounds: Axis  # a start and an end in each row

    @classmethod
    def joined(cls, parts: list[Spans]) -> Spans:
        """Put spans one after another."""
        # The bounds of a part without rows may be of the other kind of time.
        parts = [part for part in parts if len(part.bounds)] or parts[:1]
        bounds = np.concatenate([part.bounds for part in parts])
        return cls(Entries.joined([part.entries for part in parts]), bounds)

    def where(self, kept: Bools) -> Spans:
        """Keep some spans."""
        return Spans(self.entries.where(kept), self.bounds[kept])

    def with_types(self, places: Ints, stride: int) -> Spans:
        """Move type k to ``places[k]``, given the number of cells in a type."""
        return replace(self, entries=self.entries.with_types(places, stride))


@dataclass(frozen=True, eq=False)
class SharedSpans:
    """Spans on some cells, with the observed hours that each has in each slot.

    A part of some counts has all the spans of the whole, and no events in those that it lacks.
    """

    spans: Spans
    hours: csr_array
    shape: tuple[int, ...]

    @classmethod
    def of(
        cls, spans: Spans, shape: tuple[int, ...], timeline: Timeline, coverage: Coverage
    ) -> SharedSpans:
        """Find the hours of each span in which its type and zone were observed."""
        spans = spans.where(spans.entries.sizes > 0)
        (start, end), (types, zones, slots) = spans.bounds.T, shape
        first = np.searchsorted(timeline.end, start, side="right")
        lengths = np.searchsorted(timeline.start, end) - first
        advice = "Use longer slots, or leave out the events with the widest windows."
        size = int(np.minimum(lengths, slots).sum())
        check_memory(f"Sharing events among {size:,} slots", _BYTES_PER_SLOT * size, advice)
        group = np.broadcast_to(coverage.group, (types, zones + 1)).ravel()
        group = group[spans.entries.cell // slots]
        seen = np.array([np.r_[False, contains(own, coverage.bounds)] for own in coverage.windows])
        stretch = np.searchsorted(coverage.bounds, timeline.start, side="right")
        # A span that goes round the calendar is cut only at its two ends, and summed between them.
        long, parts = lengths > slots + 2, []
        stride, lengths = np.where(long, lengths - 1, 1), np.where(long, 2, lengths)
        cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _BATCH)) + 1
        for some in np.split(np.arange(len(start)), cuts):
            row = np.repeat(some, lengths[some])
            piece = first[row] + stride[row] * (np.arange(len(row)) - np.searchsorted(row, row))
            inside = np.minimum(timeline.end[piece], end[row])
            inside -= np.maximum(timeline.start[piece], start[row])
            hours = inside / timeline.hour * seen[group[row], stretch[piece]]
            at = row - some[:1].sum(), timeline.slot[piece]
            parts.append(scipy.sparse.csr_array((hours, at), (len(some), slots)))
        matrix = scipy.sparse.vstack(parts, format="csr")
        for number in np.unique(group[long]):
            own, hours = np.flatnonzero(long & (group == number)), timeline.hours
            between = first[own] + 1, first[own] + stride[own]
            sums = _by_slot(hours * seen[number, stretch], timeline, *between)
            at = own.repeat(slots), np.tile(np.arange(slots), len(own))
            matrix += scipy.sparse.csr_array((sums.ravel(), at), matrix.shape)
        matrix.eliminate_zeros()
        return cls(spans, matrix, shape)

    @property
    def sizes(self) -> Ints:
        """The events in each span."""
        return self.spans.entries.sizes

    @property
    def places(self) -> tuple[Ints, Ints]:
        """Each span's type and zone. The zone after the last stands for no location."""
        return np.divmod(self.spans.entries.cell // self.shape[2], self.shape[1] + 1)

    @property
    def rows(self) -> Ints:
        """The span that each stored entry of `hours` belongs to."""
        return np.repeat(np.arange(self.hours.shape[0]), np.diff(self.hours.indptr))

    def on(self, shape: tuple[int, ...], timeline: Timeline, coverage: Coverage) -> SharedSpans:
        """Share the same events among other slots."""
        spans = self.spans.where(self.sizes > 0)
        own, slot = spans.entries, timeline.slot[timeline.locate(spans.bounds[:, 0])]
        cell = own.cell.astype(np.int64) // self.shape[2] * shape[2] + slot
        return self.of(replace(spans, entries=replace(own, cell=cell)), shape, timeline, coverage)

    def with_sizes(self, sizes: Ints) -> SharedSpans:
        """Put other numbers of events in the same spans."""
        entries = replace(self.spans.entries, count=sizes)
        return replace(self, spans=replace(self.spans, entries=entries))

    def with_hours(self, hours: Floats) -> SharedSpans:
        """Change the stored entries of `hours`."""
        own = self.hours
        return replace(self, hours=type(own)((hours, own.indices, own.indptr), own.shape))

    def within(self, cycles: Ints, exposure: Floats) -> SharedSpans:
        """Keep the events that start in some cycles, in the slots that have exposure there.

        A night's span keeps its morning though the next day is left out: that day's slots recur.
        """
        kept = self.with_sizes(self.sizes * np.isin(self.spans.entries.cycle, cycles))
        if exposure.all():
            return kept
        types, _, slots = self.shape
        seen = np.broadcast_to(exposure > 0, self.shape)
        anywhere = np.broadcast_to((exposure > 0).any(axis=1), (types, slots))
        seen = np.concatenate([seen, anywhere[:, None]], axis=1)
        return kept.with_hours(self.hours.data * seen.ravel()[self._cells()])

    def shared(self) -> tuple[Floats, Floats]:
        """Share the events by their hours: over (type, zone, time), and the unlocated apart."""
        (types, zones, slots), rows, hours = self.shape, self.rows, self.hours.data
        whole = np.bincount(rows, hours, len(self.sizes))
        shares = hours / np.where(whole > 0, whole, 1.0)[rows] * self.sizes[rows]
        totals = np.bincount(self._cells(), shares, types * (zones + 1) * slots)
        table = totals.astype(float, copy=False).reshape(types, zones + 1, slots)
        return table[:, :-1], table[:, -1]

    def added_to(self, arrivals: Amounts, unlocated: Amounts) -> tuple[Amounts, Amounts]:
        """Add the events, shared by their hours, to those with an exact time."""
        located, lost = self.shared()
        return _plus(arrivals, located), _plus(unlocated, lost)

    def taken_from(self, arrivals: Amounts, unlocated: Amounts) -> tuple[Ints, Ints]:
        """Undo `added_to`."""
        located, lost = self.shared()
        return _whole(arrivals - located), _whole(unlocated - lost)

    def spread_in(self, arrivals: Ints, unlocated: Ints) -> tuple[Amounts, Amounts]:
        """Share out the events in counts that have them at their starts."""
        located, lost = self.spans.entries.dense(self.shape)
        return self.added_to(arrivals - located, unlocated - lost)

    def _cells(self) -> Ints:
        slots = self.shape[2]
        first = self.spans.entries.cell.astype(np.int64) // slots * slots
        return first[self.rows] + self.hours.indices


def _by_slot(hours: Floats, timeline: Timeline, low: Ints, high: Ints) -> Floats:
    """Add up the hours of the pieces from each `low` up to its `high`, over (these, slot)."""
    order, pieces = np.argsort(timeline.slot, kind="stable"), len(hours)
    keys = timeline.slot[order].astype(np.int64) * pieces + order
    so_far, origins = np.r_[0, np.cumsum(hours[order])], pieces * np.arange(timeline.slots)
    before, until = (so_far[np.searchsorted(keys, origins + each[:, None])] for each in (low, high))
    return until - before


def _whole(values: Floats) -> Ints:
    return np.rint(values).astype(np.int64)


def _plus(exact: Amounts, shared: Floats) -> Amounts:
    """Add shares to counts, which stay integers if the shares are whole."""
    whole = shared.astype(np.int64)
    return exact + (whole if np.array_equal(whole, shared) else shared)
