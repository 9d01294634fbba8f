"""From counts by date back to the slots of their calendar."""

from dataclasses import replace

import numpy as np
import scipy

from laspated_cvx._base.arrays import Amounts
from laspated_cvx._counts.counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.history import Entries
from laspated_cvx._counts.spans import SharedSpans
from laspated_cvx._time.clock import Axis, from_wall


def by_slot(data: Counts) -> Counts:
    """Undo `Counts.by_date`."""
    own = arrays_of(data)
    if (dates := own.layout.dates) is None:
        return data
    slot, slots, times = dates.keys[0], dates.rule.size, len(dates.start)
    adder = scipy.sparse.csr_array((np.ones(times, int), (slot, np.arange(times))), (slots, times))

    def summed(values: Amounts) -> Amounts:
        rows = np.broadcast_to(values, (*values.shape[:-1], times)).reshape(-1, times)
        return np.array([adder @ row for row in rows]).reshape(*values.shape[:-1], slots)

    if (history := own.history) is not None:
        entries, line = history.entries, history.timeline
        row, time = np.divmod(entries.cell, times)
        entries = Entries(
            row * slots + slot[time], entries.cycle, entries.count, dates.keys[2][time]
        )
        line = replace(line, slot=slot[line.slot], slots=slots)
        history = replace(history, entries=entries, timeline=line)
    if (spans := own.spans) is not None:
        row, time = np.divmod(spans.spans.entries.cell, times)
        starts = replace(spans.spans.entries, cell=row * slots + slot[time])
        hours = (spans.hours @ adder.T).sorted_indices()
        spans = SharedSpans(replace(spans.spans, entries=starts), hours, (*spans.shape[:2], slots))
    arrays = map(summed, (own.arrivals, own.observations, own.exposure, own.unlocated))
    arrivals, observations, exposure, unlocated = arrays
    layout, covariates = own.layout.on_slots(), own.layout.covariates
    if covariates is not None:
        layout = replace(layout, covariates=covariates.mean({"time"} & set(covariates.dims)))
    return Counts(layout, arrivals, observations, exposure, unlocated, own.report, history, spans)


def without_events(data: Counts) -> Counts:
    """Return counts by slot that hold nothing but the labels."""
    layout, nothing = layout_of(data).on_slots(), np.zeros((1, 1, 1))
    return Counts(layout, np.broadcast_to(0, layout.shape), nothing, nothing, nothing[0])


def observed_span(data: Counts) -> Axis:
    """Return the first and the last moment that counts by date observed."""
    own = arrays_of(data)
    if (history := own.history) is not None:
        line = history.timeline.where(history.pieces)
        return np.array([line.start[0], line.end[-1]])
    dates = own.layout.dates
    assert dates is not None
    last = dates.start.dtype.type(own.layout.durations[0, 0, -1] * dates.rule.hour)
    return from_wall(dates.start[[0, -1]] + [0, last], data.tz)
