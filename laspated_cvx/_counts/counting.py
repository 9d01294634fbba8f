"""Counting events by type, zone and time."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.options import option
from laspated_cvx._counts.batch import Batch
from laspated_cvx._counts.counts import Counts
from laspated_cvx._counts.coverage import ObservedTime, Schedule, WindowsByLabel
from laspated_cvx._counts.history import History
from laspated_cvx._counts.layout import Layout
from laspated_cvx._counts.notes import (
    notes_on_rows,
    notes_on_time,
    notes_on_totals,
    notes_on_windows,
)
from laspated_cvx._counts.report import CLASSES, Report
from laspated_cvx._counts.spans import SharedSpans
from laspated_cvx._counts.tally import CountPlan, Tally
from laspated_cvx._counts.type_labels import positions_in, sorted_types
from laspated_cvx._counts.validation import Covariates, covariates_by_label
from laspated_cvx._events.labels import MANY_TYPES, ONLY_TYPE
from laspated_cvx._space import Zones
from laspated_cvx._time import Calendar, slots_of
from laspated_cvx._time.clock import DAY
from laspated_cvx._time.period import Period
from laspated_cvx._time.windows import WindowPairs, difference, distinct


def count(
    events: pd.DataFrame,
    zones: Zones,
    calendar: Calendar,
    *,
    observed: WindowPairs | None = None,
    outages: WindowPairs | None = None,
    observed_by_type: WindowsByLabel | None = None,
    observed_by_zone: WindowsByLabel | None = None,
    types: Iterable[Hashable] | None = None,
    covariates: Covariates | None = None,
) -> Counts:
    """Count events in each cell (type, zone, time), and the hours for which each was observed.

    Parameters
    ----------
    events : GeoDataFrame
        Points with the columns ``time`` and ``type``, as from `read_events`. The calendar follows
        the wall clock of the time column's zone. More columns act if they are there:
        ``n_events``, the events that a row stands for; ``zone_label``, which places a row that
        has no point; ``time_until``, the end of a window in which the event happened, whose slots
        share it by their hours; and ``source_file``, for the report.
    zones : Zones
        On `Zones.pairs`, ``to_geometry`` or ``to_zone_label`` gives the destination. Other zones
        count each event at its origin.
    calendar : Calendar
    observed : (start, end) or a list of them, optional
        Half-open local windows in which events were recorded. By default the window is inferred
        as the whole days from the first row to the last (whole months, for monthly stamps, and so
        on), and the report states it.
    outages : (start, end) or a list of them, optional
        Windows to take out of all the others.
    observed_by_type, observed_by_zone : mapping, optional
        Windows for some labels, in place of `observed`. A cell whose type and zone both have
        their own is observed when both are.
    types : iterable, optional
        The type labels, such as ``train.arrivals.type``. They are sorted. By default they are
        those of all the rows, inside the window or not.
    covariates : DataFrame, dict, Dataset, DataArray or array_like, optional
        As in `Counts.from_arrays`, and matched to the zones and types by label. Models use them
        unless they are given others.

    Returns
    -------
    Counts
        Its ``report`` says where each row went.
    """
    schedule = Schedule.of(observed, outages, observed_by_type, observed_by_zone)
    plan = CountPlan.of(zones, calendar, schedule, types)
    tally = plan.tally(Batch.of_frame(events), keep_timeline=True)
    if types is None and len(tally.types) > MANY_TYPES:
        cells = len(tally.types) * len(zones) * len(calendar)
        warn(
            f"The column 'type' has {len(tally.types):,} labels, like a column of IDs, which makes "
            f"{cells:,} cells. If they are all meant as types, list them in types=."
        )
    return finish(plan, tally, covariates)


def finish(plan: CountPlan, tally: Tally, covariates: Covariates | None) -> Counts:
    """Turn the tally of all the rows into counts, and warn of what looks wrong."""
    types = _types(plan, tally)
    plan.schedule.check_types(types)
    inferred = plan.schedule.observed is None
    if inferred and not len(tally.extremes):
        raise InputError(
            f"No event has a time, so the window cannot be inferred. Give {option('observed')}."
        )
    layout = Layout.of(types, plan.zones, plan.calendar, tally.tz)
    if covariates is not None:
        layout = replace(layout, covariates=covariates_by_label(covariates, layout))
    events = tally.rows if tally.events is None else max(tally.rows, int(tally.events.sum()))
    resolution = tally.stamps.resolution(slots_of(plan.calendar).rule, events, tally.tz)
    observed = _observed_time(plan, tally, types, resolution)
    coverage = observed.coverage
    if tally.cut is not None and tally.cut[0].cuts_like(coverage):
        timeline = tally.cut[1]
    else:
        timeline = plan.timeline(coverage, tally.tz)
    entries = plan.relabelled(tally, types)
    arrivals, unlocated = entries.dense(layout.shape)
    spans = None
    if len(tally.spans.bounds):
        spans = SharedSpans.of(
            plan.relabelled_spans(tally, types), layout.shape, timeline, coverage
        )
    notes = (
        *notes_on_rows(plan, tally),
        *notes_on_windows(tally, spans, timeline),
        *notes_on_time(plan, tally, coverage, timeline, resolution),
        *(() if tally.events is None else notes_on_totals(arrivals, types, plan.zones.labels)),
    )
    for note in notes:
        warn(note)
    report = Report(
        counted=tally.counted,
        **tally.left_out,
        window_inferred=inferred,
        notes=notes,
        _rows=tally.left_out_rows,
        _windows=coverage.anywhere,
        _tz=tally.tz,
        _events=tally.events,
        _files=tally.files,
        _observed=observed,
    )
    observations, exposure = coverage.totals(timeline)
    history = History(distinct(timeline.cycle), entries, timeline, coverage)
    kept = history if tally.by_cycle else None
    if spans is not None:
        arrivals, unlocated = spans.spread_in(arrivals, unlocated)
    return Counts(layout, arrivals, observations, exposure, unlocated, report, kept, spans)


def _observed_time(
    plan: CountPlan, tally: Tally, types: pd.Index, resolution: Period | None
) -> ObservedTime:
    shown = plan.coverage(types, tally.extremes, tally.tz, resolution=resolution)
    # Rows of zero events, and stamps for whole weeks or months, show where the records end.
    exact = tally.facts["zero"] or (resolution is not None and resolution.span > DAY)
    if exact or plan.schedule.observed is not None:
        return ObservedTime(shown, shown.anywhere[:0])
    events = tally.rows - tally.left_out["no_time"]
    if tally.events is not None:
        events = max(events, int(tally.events.sum() - tally.events[CLASSES.index("no_time")]))
    coverage = plan.coverage(types, tally.extremes, tally.tz, events)
    slack = difference(coverage.anywhere, shown.anywhere)
    return ObservedTime(coverage, slack, tally.extremes if plan.schedule.is_blank else None, events)


def _types(plan: CountPlan, tally: Tally) -> pd.Index:
    if plan.types is None:
        return sorted_types(tally.types or [ONLY_TYPE])
    if (unlisted := positions_in(plan.types, tally.types) < 0).any():
        entered = np.bincount(tally.entries.cell // plan.cells_per_type, minlength=len(unlisted))
        if lost := [tally.types[k] for k in np.flatnonzero(unlisted & (entered > 0))]:
            raise InputError(
                f"Events in the window have the types {listed(lost)}, which are not in types=. "
                "Add them, or leave those events out: events[events['type'].isin(types)]."
            )
    return plan.types
