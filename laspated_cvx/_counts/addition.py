"""Adding counts whose windows do not overlap."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Ints, read_only
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._counts.batch import check_events
from laspated_cvx._counts.coverage import Coverage, ObservedTime
from laspated_cvx._counts.history import Entries, History
from laspated_cvx._counts.layout import Layout, check_cells
from laspated_cvx._counts.report import CLASSES, LEFT_OUT, FileRuns, Report
from laspated_cvx._counts.silence import EXPECTED_EVENTS
from laspated_cvx._counts.spans import SharedSpans, Spans
from laspated_cvx._counts.type_labels import positions_in, sorted_types
from laspated_cvx._space import geometry_of
from laspated_cvx._time import Calendar, slots_of
from laspated_cvx._time.clock import Axis
from laspated_cvx._time.windows import describe_windows, difference, distinct, intersection, union

if TYPE_CHECKING:
    from laspated_cvx._counts.counts import Counts


def add(first: Counts, second: Counts) -> Counts:
    """Return the counts of both windows, as if all the events had been counted at once."""
    parts = [first, second]
    if first._layout.by_date or second._layout.by_date:
        raise InputError("Counts by date do not add. Add first: (first + second).by_date().")
    times = [_observed_time(first, "first"), _observed_time(second, "second")]
    layout = _common_layout(first._layout, second._layout)
    assert layout.calendar is not None  # counts with windows come from events
    check_events(sum(float(part._arrivals.sum() + part._unlocated.sum()) for part in parts))
    if times[1].coverage.bounds[0] < times[0].coverage.bounds[0]:
        parts, times = parts[::-1], times[::-1]
    places = [positions_in(layout.labels[0], part._layout.labels[0]) for part in parts]
    observed = _joined_time(times, places, layout)
    if all(time.extremes is not None for time in times):
        observed = _inferred_again(times, layout.calendar, layout.tz)
    coverage = observed.coverage
    timeline = slots_of(layout.calendar).timeline(coverage.anywhere, layout.tz, coverage.bounds)

    arrivals, unlocated = np.zeros(layout.shape, np.int64), np.zeros(layout.shape[::2], np.int64)
    stride, entries, windowed = (layout.shape[1] + 1) * layout.shape[2], [], []
    for part, place in zip(parts, places, strict=True):
        exact = part._arrivals, part._unlocated
        if part._spans is not None:
            exact = part._spans.taken_from(*exact)
            windowed.append(part._spans.spans.with_types(place, stride))
        arrivals[place] += exact[0]
        unlocated[place] += exact[1]
        if part._history is not None:
            entries.append(part._history.entries.with_types(place, stride))
    reports = [part.report for part in parts if part.report is not None]
    history = report = None
    if len(entries) == len(parts):
        history = History(distinct(timeline.cycle), Entries.joined(entries), timeline, coverage)
    if len(reports) == len(parts):
        report = _joined_report(reports[0], reports[1], observed)
    totals, spans = (arrivals, unlocated), None
    if windowed:
        # A window that was cut at the end of one part may go on in the other.
        spans = SharedSpans.of(Spans.joined(windowed), layout.shape, timeline, coverage)
        totals = spans.added_to(*totals)
    seen = coverage.totals(timeline)
    return type(first)(layout, totals[0], *seen, totals[1], report, history, spans)


def _observed_time(counts: Counts, which: str) -> ObservedTime:
    report, history = counts._report, counts._history
    if report is not None and report._observed is not None:
        return report._observed
    if history is not None:
        line, others = history.timeline, ~history.pieces
        dropped = union(np.column_stack([line.start[others], line.end[others]]))
        return ObservedTime(history.coverage.without(dropped), dropped[:0])
    if report is not None and counts._exposure.shape[:2] == (1, 1):
        return ObservedTime(Coverage.uniform(report._windows), report._windows[:0])
    raise InputError(
        f"The {which} counts do not say when each cell was observed, so an overlap cannot be ruled "
        "out. Counts that are thinned, rezoned, corrected or made from arrays do not add: add the "
        "results of count first, or add the arrays and use Counts.from_arrays."
    )


def _common_layout(first: Layout, second: Layout) -> Layout:
    assert first.zones and second.zones and first.calendar and second.calendar
    if (cause := geometry_of(first.zones).difference(geometry_of(second.zones))) is not None:
        raise InputError(f"Counts in different zones do not add: {cause}.")
    if first.calendar != second.calendar:
        one, other = (
            slots_of(first.calendar).rule.describe(),
            slots_of(second.calendar).rule.describe(),
        )
        cause = f"the first has {one}, and the second {other}"
        if one == other:
            cause = f"both have {one}, but with other origins, dates or labels"
        raise InputError(f"Counts on different calendars do not add: {cause}.")
    if first.tz != second.tz:
        raise InputError(
            f"Counts in different time zones do not add: the first has tz={first.tz!r}, and the "
            f"second tz={second.tz!r}."
        )
    types = sorted_types([*first.labels[0], *second.labels[0]])
    check_cells(len(types), *first.shape[1:])
    layout = Layout.of(types, first.zones, first.calendar, first.tz)
    return replace(layout, covariates=_common_covariates([first, second], types))


def _common_covariates(layouts: list[Layout], types: pd.Index) -> xr.DataArray | None:
    """Keep the covariates of either part. Where both have a value, it must be the same."""
    tables = [layout.covariates for layout in layouts if layout.covariates is not None]
    if not tables:
        return None
    for k, table in enumerate(tables):
        if "type" in table.dims:
            own = types.to_numpy()[positions_in(types, table.indexes["type"])]
            tables[k] = table.assign_coords(type=own).reindex(type=types.to_numpy())
    one, other = tables[0], tables[-1]
    names, others = one.indexes["covariate"], other.indexes["covariate"]
    if odd := [*names[~names.isin(others)], *others[~others.isin(names)]]:
        raise InputError(f"The counts do not add: only one has the covariates {listed(odd)}.")
    other = other.sel(covariate=names.to_numpy())
    differs = (one != other) & one.notnull() & other.notnull()
    if (bad := differs.any([dim for dim in differs.dims if dim != "covariate"]).values).any():
        raise InputError(
            f"The counts do not add: their covariates {listed(names[bad])} differ. Give "
            "covariates= to only one of them, or the same to both."
        )
    merged = one.fillna(other).transpose("type", "zone", "time", ..., missing_dims="ignore")
    if merged.isnull().any():
        lacking = merged.isnull().any([dim for dim in merged.dims if dim != "type"]).values
        raise InputError(
            f"The counts do not add: the types {listed(types[lacking])} have no covariates. Count "
            "with types=, and give covariates for all of them."
        )
    return merged.copy(data=read_only(merged.to_numpy()))


def _joined_time(times: list[ObservedTime], places: list[Ints], layout: Layout) -> ObservedTime:
    """Unite each cell's windows. Time that was only assumed gives way to the other's own."""
    coverages, slack = [], []
    for time, other, place in zip(times, times[::-1], places, strict=True):
        theirs = np.concatenate([other.firm[:1, :1], other.firm[-1:, 1:]], axis=1)
        dropped = intersection(time.slack, theirs)
        coverages.append(time.coverage.with_types(place, layout.labels[0]).without(dropped))
        slack.append(difference(time.slack, dropped))
    firm = [own.without(time.slack) for own, time in zip(coverages, times, strict=True)]
    if len(twice := firm[0].overlap(firm[1])):
        raise InputError(
            f"The windows overlap from {describe_windows(twice, layout.tz)}, so that time would "
            "count twice. Count each part with an observed= that ends where the next begins."
        )
    return ObservedTime(coverages[0].united(coverages[1]), union(*slack))


def _inferred_again(times: list[ObservedTime], calendar: Calendar, tz: str | None) -> ObservedTime:
    """Infer one window for both parts, but leave out a gap too long to be empty by chance."""
    ends = np.concatenate([time.extremes for time in times if time.extremes is not None])
    events = sum(time.events for time in times)
    firm = union(*(time.firm for time in times))
    slack = union(*(time.slack for time in times))
    gaps = firm.ravel()[1:-1].reshape(-1, 2)
    # However sparse the events, a gap of half a part's length is more likely a missing part.
    spacing = max(np.diff(time.firm).sum() / time.events for time in times)
    longest = min(EXPECTED_EVENTS * spacing, *(np.ptp(time.firm) / 2 for time in times))
    unobserved: Axis = difference(gaps[np.diff(gaps).ravel() >= longest], slack)
    if len(seam := difference(unobserved, union(*(t.firm.ravel()[None, [0, -1]] for t in times)))):
        warn(
            f"Neither part has an event from {describe_windows(seam, tz)}, so that time counts as "
            "not observed. If it was, give observed= when you count each part."
        )
    span = float(np.ptp(firm))
    as_if_whole = events * span / (span - np.diff(unobserved).sum())
    window = difference(
        slots_of(calendar).infer_window(ends.min(), ends.max(), tz, as_if_whole), unobserved
    )
    extremes = np.sort(ends)[[0, -1]]
    return ObservedTime(Coverage.uniform(window), difference(window, firm), extremes, events)


def _joined_report(first: Report, second: Report, observed: ObservedTime) -> Report:
    rows: dict[str, Ints] = {}
    for name in LEFT_OUT:
        # Positions are the first of their class, so none may follow a list that was cut short.
        whole = len(first._rows[name]) == getattr(first, name)
        later = second._rows[name][: None if whole else 0] + first.total
        rows[name] = np.concatenate([first._rows[name], later])
    totals = first._events is not None or second._events is not None
    sizes: dict[str, int] = {name: getattr(first, name) + getattr(second, name) for name in CLASSES}
    return Report(
        **sizes,
        window_inferred=first.window_inferred or second.window_inferred,
        notes=tuple(dict.fromkeys(first.notes + second.notes)),
        _rows=rows,
        _windows=observed.coverage.anywhere,
        _tz=first._tz,
        _events=(first.events + second.events).to_numpy() if totals else None,
        _files=FileRuns.joined([first._files, second._files], [0, first.total]),
        _observed=observed,
    )
