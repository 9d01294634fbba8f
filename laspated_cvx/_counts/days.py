"""Events and observed time by local date, without the cube of (type, zone, slot, period)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._counts.counts import Counts, arrays_of
from laspated_cvx._time import slots_of
from laspated_cvx._time.clock import DAY, to_wall
from laspated_cvx._time.occurrences import Occurrences
from laspated_cvx._time.rule import number_visits
from laspated_cvx._time.timeline import Timeline
from laspated_cvx._time.windows import contains

_ENTRIES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Time:
    """Pieces of time, each in one slot and one local day. Days are counted from 1970."""

    slot: Ints
    day: Ints
    hours: Floats
    # Cell (c, z) was observed in the pieces ``seen[group[c, z]]``.
    group: Ints
    seen: Sequence[Bools]

    @classmethod
    def of(cls, line: Timeline, tz: str | None) -> "Time":
        """Take all of a timeline, in every cell."""
        day, everything = to_wall(line.start, tz) // DAY, np.ones(len(line.slot), bool)
        return cls(line.slot, day, line.hours, np.zeros((1, 1), np.intp), [everything])

    @classmethod
    def observed(cls, data: Counts) -> "Time":
        """Take the time in which some counts were observed."""
        history = arrays_of(data).history
        assert history is not None
        whole, kept, coverage = cls.of(history.timeline, data.tz), history.pieces, history.coverage
        seen = [contains(own, history.timeline.start[kept]) for own in coverage.windows]
        group = coverage.group[:, :-1] if coverage.group.shape[1] > 1 else coverage.group
        return cls(whole.slot[kept], whole.day[kept], whole.hours[kept], group, seen)

    def expected(self, rates: Floats, columns: Ints) -> Iterator[tuple[slice, Floats]]:
        """Yield Σ rate · hours over (type, zone, column), for a few columns at a time.

        Each piece has a column, or -1 to leave it out.
        """
        types, zones, slots = rates.shape
        size, group = columns.max() + 1, np.broadcast_to(self.group, (types, zones))
        tables = []
        for number in np.unique(group):
            own = self.seen[number] & (columns >= 0)
            entries = self.hours[own], (columns[own], self.slot[own])
            cells = group == number
            by_slot = np.ascontiguousarray(rates[cells].T)
            tables.append((cells, by_slot, scipy.sparse.csr_array(entries, (size, slots))))
        width = max(_ENTRIES_AT_ONCE // group.size, 1)
        for first in range(0, size, width):
            at = slice(first, min(first + width, size))
            block = np.empty((types, zones, at.stop - first))
            for cells, by_slot, hours in tables:
                block[cells] = (hours[at] @ by_slot).T
            yield at, block


@dataclass(frozen=True, eq=False)
class Daily:
    """The events of some counts by date. A slot of several days is dated by its middle."""

    time: Time
    dates: Ints
    of_piece: Ints  # each piece's place among the dates
    events: "scipy.sparse.csr_array"  # over (date, type × zone)
    unlocated: Floats  # over (type, date)
    days: Ints  # every observed day
    mix: "scipy.sparse.csr_array"  # the share of each date's hours that each day has

    @classmethod
    def of(cls, data: Counts) -> "Daily":
        """Sum counts by date, or say why they have no dates."""
        history, (types, zones, slots) = arrays_of(data).history, arrays_of(data).arrivals.shape
        if history is None:
            raise InputError(
                "dated=True needs counts with periods, but these hold totals only, as those from "
                "from_arrays, read_laspated, thin and rezone do. Count the events with lsp.count."
            )
        if arrays_of(data).layout.dates is not None:
            raise InputError("dated=True takes the counts as they are, not those of by_date().")
        if history.timeline.start.dtype.kind == "f":
            raise InputError("dated=True needs dates, but this calendar's time is plain numbers.")
        time, entries = Time.observed(data), history.entries
        kind, zone, slot = np.unravel_index(entries.cell, (types, zones + 1, slots))
        line = history.timeline.where(history.pieces)
        keys = [np.r_[line.slot, slot], np.r_[line.cycle, entries.cycle]]
        if entries.occurrence is not None and data.calendar is not None:
            known, numbered = Occurrences.of(slots_of(data.calendar).rule, line, data.tz)
            keys.append(np.r_[known.keys[2][numbered.slot], entries.occurrence])
        visit, of_entry = np.split(number_visits(*keys), [len(time.slot)])
        middle = np.bincount(visit, time.hours * time.day) / np.bincount(visit, time.hours)
        dates, of_visit = np.unique(np.floor(middle + 0.499).astype(np.int64), return_inverse=True)
        row, located = of_visit[of_entry], zone < zones
        events = scipy.sparse.csr_array(
            (entries.sizes[located], (row[located], (kind * zones + zone)[located])),
            (len(dates), types * zones),
        )
        unlocated = np.zeros((types, len(dates)))
        np.add.at(unlocated, (kind[~located], row[~located]), entries.sizes[~located])
        (days, of_day), of_piece = np.unique(time.day, return_inverse=True), of_visit[visit]
        share = time.hours / np.bincount(of_piece, time.hours)[of_piece]
        mix = scipy.sparse.csr_array((share, (of_piece, of_day)), (len(dates), len(days)))
        return cls(time, dates, of_piece, events, unlocated, days, mix)

    def blocks(self, rates: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield the observed and expected events over (type, zone, date), a few dates at a time."""
        for at, expected in self.time.expected(rates, self.of_piece):
            yield at, self.events[at].toarray().T.reshape(expected.shape).astype(float), expected

    def averaged(self, by_day: Floats) -> Floats:
        """Average an array over (day, ...) within each date."""
        flat = by_day.reshape(len(by_day), by_day[0].size)
        return np.reshape(self.mix @ flat, (len(self.dates), *by_day.shape[1:]))


def as_dates(days: Ints) -> np.ndarray:
    """Return days from 1970 as dates."""
    return np.asarray(days).astype("M8[D]").astype("M8[us]")
