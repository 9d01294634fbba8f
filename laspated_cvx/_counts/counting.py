"""Counting events by type, zone and time."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.options import advice, option
from laspated_cvx._counts.counts import Counts
from laspated_cvx._counts.coverage import Coverage, Schedule
from laspated_cvx._counts.event_labels import MISSING_TYPE, ONLY_TYPE
from laspated_cvx._counts.history import History
from laspated_cvx._counts.layout import Layout
from laspated_cvx._counts.report import Report
from laspated_cvx._counts.silence import find_silences
from laspated_cvx._counts.tally import MAX_ENTRIES, Plan, Tally
from laspated_cvx._counts.type_labels import positions_in, sorted_types
from laspated_cvx._space import Zones
from laspated_cvx._time import Calendar
from laspated_cvx._time.clock import to_wall
from laspated_cvx._time.timeline import Timeline
from laspated_cvx._time.windows import describe_windows

_DAYS_TO_TELL = 20
_MICROSECONDS_A_DAY = 86_400_000_000


def count(
    events: gpd.GeoDataFrame,
    zones: Zones,
    calendar: Calendar,
    *,
    observed: Any = None,
    outages: Any = None,
    observed_by_type: Mapping[Any, Any] | None = None,
    observed_by_zone: Mapping[Any, Any] | None = None,
    types: Iterable[Any] | None = None,
) -> Counts:
    """Count events in each cell (type, zone, time), and the hours for which each was observed.

    Parameters
    ----------
    events : GeoDataFrame
        Points with the columns ``time`` and ``type``, as from `read_events`. The calendar follows
        the wall clock of the time column's zone.
    zones : Zones
    calendar : Calendar
    observed : (start, end) or a list of them, optional
        Half-open local windows in which events were recorded. By default the window is inferred
        as the whole days from the first event to the last, and the report states it.
    outages : (start, end) or a list of them, optional
        Windows to take out of all the others.
    observed_by_type, observed_by_zone : mapping, optional
        Windows for some labels, in place of `observed`. A cell whose type and zone both have
        their own is observed when both are.
    types : iterable, optional
        The type labels, such as ``train.arrivals.type``. They are sorted. By default they are
        those of all the rows, inside the window or not.

    Returns
    -------
    Counts
        Its ``report`` says where each row went.
    """
    schedule = Schedule.of(observed, outages, observed_by_type, observed_by_zone)
    plan = Plan.of(zones, calendar, schedule, types)
    if not isinstance(events, gpd.GeoDataFrame) or events.active_geometry_name not in events:
        raise InputError(
            f"events must be a GeoDataFrame of points, not {type(events).__name__}. "
            "Make one with read_events, or count a file with count_file."
        )
    if (names := list(events.columns)).count("time") != 1 or names.count("type") > 1:
        raise InputError(
            f"events need one column 'time' and at most one 'type', but have {listed(names, 12)}. "
            "Name them with read_events(events, time=..., type=...)."
        )
    if "type" in events:
        kinds = events["type"]
    else:
        kinds = pd.Series(pd.Categorical.from_codes(np.zeros(len(events), np.int8), [ONLY_TYPE]))
    points = partial(_coordinates, np.asarray(events.geometry.array))
    return finish(plan, plan.tally(events["time"], kinds, points, events.crs))


def _coordinates(shapes: Any, rows: Any) -> tuple[Floats, Floats]:
    """Return the x and y of some points, with NaN for a missing or empty one."""
    # One pass over the geometries: a point's bounds are its coordinates.
    west, south, east, north = shapely.bounds(shapes[rows]).T
    if (wide := (west < east) | (south < north)).any():
        raise InputError(
            f"Events must be points, but the rows {listed(np.arange(len(shapes))[rows][wide])} are "
            "not. Replace their shapes, by events.representative_point() for example."
        )
    return west, south


def finish(plan: Plan, tally: Tally) -> Counts:
    """Turn the tally of all the rows into counts, and warn of what looks wrong."""
    types = _types(plan, tally)
    plan.schedule.check_types(types)
    inferred = plan.schedule.observed is None
    if inferred and not len(tally.extremes):
        raise InputError(
            f"No event has a time, so the window cannot be inferred. Give {option('observed')}."
        )
    coverage = plan.coverage(
        types, tally.extremes, tally.tz, tally.rows - tally.left_out["no_time"]
    )
    timeline = plan.timeline(coverage, tally.tz)
    notes = _notes(plan, tally, coverage, timeline)
    for note in notes:
        warn(note)
    report = Report(
        counted=tally.rows - sum(tally.left_out.values()),
        **tally.left_out,
        window_inferred=inferred,
        notes=tuple(notes),
        _rows=tally.left_out_rows,
        _windows=coverage.anywhere,
        _tz=tally.tz,
    )
    layout = Layout.of(types, plan.zones, plan.calendar, tally.tz)
    entries = plan.relabelled(tally, types)
    arrivals, unlocated = entries.dense(layout.shape)
    observations, exposure = coverage.totals(timeline)
    history = History(np.unique(timeline.cycle), entries, timeline, coverage)
    kept = history if tally.by_cycle else None
    return Counts(layout, arrivals, observations, exposure, unlocated, report, kept)


def _types(plan: Plan, tally: Tally) -> pd.Index:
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


def _only_at_midnight(timeline: Timeline, busy: Any, tz: str | None) -> bool:
    """Tell whether dates without a clock were counted in slots shorter than a day."""
    if timeline.start.dtype.kind == "f" or timeline.hours[busy > 0].max(initial=0) > 13:
        return False
    return not np.any(to_wall(timeline.start[busy > 0], tz) % _MICROSECONDS_A_DAY)


def _notes(plan: Plan, tally: Tally, coverage: Coverage, timeline: Timeline) -> list[str]:
    notes = []
    counted, outside = tally.rows - sum(tally.left_out.values()), tally.left_out["outside_zones"]
    cause = plan.zones._explain_outside(*tally.sample) if outside > counted else None
    if cause:
        notes.append(f"{outside:,} of {outside + counted:,} events are outside the zones. {cause}")
        if not counted:
            raise InputError(notes[0])
    if tally.rows and not counted:
        reasons = ", ".join(f"{name} {n:,}" for name, n in tally.left_out.items() if n)
        notes.append(f"No event was counted: {reasons}.")
        if tally.left_out["outside_window"]:
            notes[-1] += f" The events run from {describe_windows(tally.extremes[None], tally.tz)}."
    if tally.untyped:
        notes.append(f"{tally.untyped:,} rows have no type. Their label is {MISSING_TYPE!r}.")
    busy = np.bincount(timeline.locate(tally.busy_times), tally.busy_counts, len(timeline.start))
    if np.count_nonzero(busy) >= _DAYS_TO_TELL and _only_at_midnight(timeline, busy, tally.tz):
        notes.append(
            "Every event is in the slot that starts at midnight. If the time of day is in a "
            "column of its own, read both: "
            + advice(python="time=[date_column, clock_column].", command="--time DATE CLOCK.")
        )
    if len(silences := find_silences(timeline, busy, coverage.everywhere(timeline))):
        notes.append(
            f"No event was counted from {describe_windows(silences, tally.tz)}. If records are "
            f"missing there, the rates will be too low: leave that time out of {option('observed')}"
            f", or give it as {option('outages')}."
        )
    if plan.periods and not tally.by_cycle:
        notes.append(
            f"Counts per period would need over {MAX_ENTRIES:,} entries, so only totals are kept."
        )
    return notes
