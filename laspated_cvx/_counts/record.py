"""Counts between any two moments at which their slots begin."""

from dataclasses import dataclass

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._counts.by_slot import by_slot
from laspated_cvx._counts.counts import Counts, arrays_of, check_counts
from laspated_cvx._counts.history import History
from laspated_cvx._counts.spans import SharedSpans
from laspated_cvx._time import slots_of
from laspated_cvx._time.clock import Axis
from laspated_cvx._time.slots import Slots
from laspated_cvx._time.windows import describe_windows, distinct


@dataclass(frozen=True, eq=False)
class Record:
    """When the events of some counts happened, as far as they tell: in a slot of a period."""

    data: Counts
    slots: Slots
    history: History
    spans: Axis  # the first and last observed moment of each slot of each period
    entry_start: Axis  # the first of its span
    piece_start: Axis

    @classmethod
    def of(cls, data: Counts, purpose: str) -> "Record":
        """Read counts that have periods. Those by date are taken by slot."""
        check_counts(data)
        data = by_slot(data)
        history = arrays_of(data).history
        if history is None or data.calendar is None or data.periods is None:
            raise InputError(
                f"{purpose} needs counts with periods, as lsp.count gives, but these hold totals."
            )
        line, entries = history.timeline, history.entries
        keys, first, span = np.unique(
            line.cycle * line.slots + line.slot, return_index=True, return_inverse=True
        )
        spans = np.column_stack([line.start[first], line.end[first]])
        np.maximum.at(spans[:, 1], span, line.end)
        own = entries.cycle.astype(np.int64) * line.slots + entries.cell % line.slots
        starts, slots = spans[:, 0], slots_of(data.calendar)
        kept = spans[history.pieces[first]]
        return cls(data, slots, history, kept, starts[np.searchsorted(keys, own)], starts[span])

    @property
    def window(self) -> Axis:
        """The first and the last observed moment."""
        return np.array([self.spans.min(), self.spans.max()])

    def check_cuts(self, moments: Axis) -> None:
        """Refuse a moment if it is not known which events came before it."""
        for moment in moments:
            if (cut := (self.spans[:, 0] < moment) & (moment < self.spans[:, 1])).any():
                span = describe_windows(self.spans[cut][:1], self.data.tz)
                raise InputError(
                    f"The counts hold one total for {span}, so they cannot be cut inside it. "
                    "Choose origins and lengths that fall between slots, or count shorter slots."
                )

    def between(self, low: float, high: float) -> tuple[Floats, Floats]:
        """Return the arrivals and the exposure of the slots that begin in a window."""
        own, shape = self.history, arrays_of(self.data).arrivals.shape
        entries = own.entries.where((low <= self.entry_start) & (self.entry_start < high))
        pieces = own.pieces & (low <= self.piece_start) & (self.piece_start < high)
        exposure = own.coverage.totals(own.timeline, pieces)[1]
        return entries.dense(shape)[0].astype(float), np.broadcast_to(exposure, shape)

    def before(self, moment: float) -> Counts:
        """Return the counts as they stood at a moment that `check_cuts` allows."""
        own, layout = self.history, arrays_of(self.data).layout
        coverage = own.coverage.without(np.array([[moment, own.timeline.end[-1]]]))
        line = self.slots.timeline(coverage.anywhere, layout.tz, coverage.bounds)
        cycles = np.intersect1d(own.cycles, distinct(line.cycle))
        past = History(cycles, own.entries.where(self.entry_start < moment), line, coverage)
        arrivals, unlocated = past.entries.dense(layout.shape)
        observations, exposure = past.totals()
        if (spans := arrays_of(self.data).spans) is not None:
            begun = spans.spans.where(spans.spans.bounds[:, 0] < moment)
            spans = SharedSpans.of(begun, layout.shape, line, coverage).within(cycles, exposure)
            arrivals, unlocated = spans.spread_in(arrivals, unlocated)
        return Counts(layout, arrivals, observations, exposure, unlocated, None, past, spans)
