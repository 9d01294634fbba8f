"""Sorting a batch of events into cells, and adding batches together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, LimitError
from laspated_cvx._base.options import advice, option
from laspated_cvx._counts.batch import NO_LABEL, Batch, ZoneLabels, check_events
from laspated_cvx._counts.coverage import Coverage, Schedule
from laspated_cvx._counts.history import Entries, sum_by
from laspated_cvx._counts.layout import check_cells
from laspated_cvx._counts.report import CLASSES, LEFT_OUT, FileRuns
from laspated_cvx._counts.spans import Spans
from laspated_cvx._counts.type_labels import (
    number_types,
    positions_in,
    sorted_types,
    spelling,
)
from laspated_cvx._events.labels import MANY_TYPES, MISSING_TYPE
from laspated_cvx._files.time_zones import zone_name
from laspated_cvx._space import Zones, ends_of, geometry_of, is_paired
from laspated_cvx._time import Calendar, slots_of
from laspated_cvx._time.clock import HOUR, NOT_A_TIME, Axis, to_axis
from laspated_cvx._time.parsing import is_many
from laspated_cvx._time.period import Period
from laspated_cvx._time.resolution import StampSample
from laspated_cvx._time.timeline import Timeline
from laspated_cvx._time.windows import parse_windows

Scalar = TypeVar("Scalar", bound=np.generic)

MAX_ROW_NUMBERS = 1_000_000
MAX_ENTRIES = 10_000_000
_SAMPLE_POINTS = 2000
_UNKNOWN_LABELS = 10_000
# Working arrays of this many rows stay in the processor's cache, however many events there are.
_BATCH = 1 << 18
_STATUS = {name: np.int8(k) for k, name in enumerate(CLASSES)}


@dataclass(frozen=True, eq=False)
class Tally:
    """What some consecutive rows add to the counts, with their own list of types."""

    rows: int
    types: list[Hashable]
    tz: str | None
    extremes: Axis  # the first and last valid time, if there is one
    stamps: StampSample
    entries: Entries
    spans: Spans  # those of the entries' events that have a window for a time
    left_out: dict[str, int]
    left_out_rows: dict[str, Ints]
    events: Ints | None  # by class, if rows are totals
    files: FileRuns
    busy_times: Axis  # starts of the pieces of time that hold counted rows
    busy: Ints  # their rows and their events, in two columns
    facts: Counter[str]  # numbers of rows, for the notes
    unknown_labels: list[str]
    sample: tuple[Floats, Floats, pyproj.CRS | None]  # some points, if most are outside the zones
    by_cycle: bool = True
    cut: tuple[Coverage, Timeline] | None = None  # of a single batch, to be used again

    @property
    def counted(self) -> int:
        """The number of rows that are in a cell."""
        return self.rows - sum(self.left_out.values())


@dataclass(frozen=True, eq=False)
class _End:
    """What places the rows: their points, and their zones' labels if they have any."""

    batch: Batch
    labels: ZoneLabels | None


@dataclass(frozen=True, eq=False)
class _Rows:
    """A batch as arrays. Its `status` and `facts` are filled in as rows are placed."""

    values: Axis
    kind: Ints
    sizes: Ints | None
    ends: list[_End]  # one, or on pairs of zones the origin and the destination
    status: Ints
    facts: Counter[str]


@dataclass(frozen=True, eq=False)
class CountPlan:
    """Everything about a count but its events."""

    zones: Zones
    calendar: Calendar
    schedule: Schedule
    types: pd.Index | None
    periods: bool = True
    type_column: Hashable = "type"

    @classmethod
    def of(
        cls, zones: Zones, calendar: Calendar, schedule: Schedule, types: Iterable[Hashable] | None
    ) -> CountPlan:
        """Check the arguments before any event is touched."""
        if not isinstance(zones, Zones):
            raise InputError(
                f"zones must be Zones, not {type(zones).__name__}. "
                "Build them with Zones.grid, Zones.hexagons or Zones.from_polygons."
            )
        if not isinstance(calendar, Calendar):
            raise InputError(
                f"calendar must be a Calendar such as Calendar.weekly('1h'), not {calendar!r}."
            )
        fixed = None
        if types is not None:
            labels = types.to_numpy().tolist() if isinstance(types, xr.DataArray) else types
            fixed = sorted_types(labels if is_many(labels) else [labels])  # type: ignore[list-item]
            if not len(fixed):
                raise InputError("types is empty. Leave it out to take the types of the events.")
        check_cells(1 if fixed is None else len(fixed), len(zones), len(calendar))
        return cls(zones, calendar, schedule, fixed)

    @property
    def cells_per_type(self) -> int:
        """The stride of a type in the numbering of `Entries`."""
        return (len(self.zones) + 1) * len(self.calendar)

    def coverage(
        self,
        types: Sequence[Hashable],
        extremes: Axis,
        tz: str | None,
        events: float = np.inf,
        resolution: Period | None = None,
    ) -> Coverage:
        """Read the windows. Without ``observed`` the usual one covers the `extremes`."""
        if self.schedule.observed is not None:
            usual = parse_windows(self.schedule.observed, tz, slots_of(self.calendar).numeric)
        elif len(extremes):
            usual = slots_of(self.calendar).infer_window(
                extremes[0], extremes[1], tz, events, resolution
            )
        else:
            usual = extremes.reshape(0, 2)
        return self.schedule.coverage(usual, types, self.zones.labels, tz)

    def timeline(self, coverage: Coverage, tz: str | None) -> Timeline:
        """Cut the observed time so that each piece is wholly in or out of every window."""
        return slots_of(self.calendar).timeline(coverage.anywhere, tz, coverage.bounds)

    def tally(self, batch: Batch, *, keep_timeline: bool = False) -> Tally:
        """Put each row in a cell, or in a class of rows that are left out."""
        ends = self._ends(batch)
        values, timed, tz = self._times(batch.time)
        kind, found = number_types(batch.type)
        facts: Counter[str] = Counter()
        if (until := batch.ends(values, timed)) is not None:
            facts["ends first"] = int(np.count_nonzero(until < values))
            timed = timed & (until >= values)
            values = np.where(timed, values, np.nan if values.dtype.kind == "f" else NOT_A_TIME)
        if found[-1:] == [None]:
            facts["untyped"] = int(np.count_nonzero(kind == len(found) - 1))
        labels = [MISSING_TYPE if label is None else label for label in found]
        self._check_size(len(labels))
        valid = _kept(values, timed)
        extremes = np.array([valid.min(), valid.max()]) if len(valid) else valid.copy()
        coverage = self.coverage(labels, extremes, tz)

        status = np.where(timed, _STATUS["outside_window"], _STATUS["no_time"])
        if (sizes := batch.sizes()) is not None:
            status[sizes < 0] = _STATUS["no_count"]
            facts["zero"] = int(np.count_nonzero(timed & (sizes == 0)))
        rows = _Rows(values, kind, sizes, ends, status, facts)
        entries = Entries(np.empty(0, np.int64), np.empty(0, np.int64))
        spans, starts, cut = Spans(entries, extremes[:0].reshape(0, 2)), extremes[:0], None
        busy: Ints = np.empty((0, 2), np.int64)
        if len(coverage.anywhere) and len(valid):
            timeline = self.timeline(coverage, tz)
            entries, busy = self._enter(rows, coverage, timeline)
            starts, cut = timeline.start, (coverage, timeline)
            if until is not None:
                spans = _spans(rows, until, entries, coverage, timeline)

        others = np.flatnonzero(status)
        left_out: dict[str, Ints] = {k: others[status[others] == _STATUS[k]] for k in LEFT_OUT}
        unknown = self._unknown_labels(rows, left_out["outside_zones"])
        events = None
        if sizes is not None:
            events = np.bincount(status, sizes.clip(0), len(CLASSES)).astype(np.int64)
        return Tally(
            rows=len(values),
            types=labels,
            tz=tz,
            extremes=extremes,
            stamps=StampSample.of(
                valid, tz, round(slots_of(self.calendar).durations.min() * HOUR), batch.months
            ),
            entries=entries,
            spans=spans,
            left_out={name: len(positions) for name, positions in left_out.items()},
            left_out_rows=left_out,
            events=events,
            files=FileRuns.of(batch.file),
            busy_times=starts[busy[:, 0] > 0],
            busy=busy[busy[:, 0] > 0],
            facts=facts,
            unknown_labels=unknown,
            cut=cut if keep_timeline else None,
            sample=self._sample(rows, len(left_out["outside_zones"]), busy[:, 0].sum()),
        )

    def _ends(self, batch: Batch) -> list[_End]:
        """Return what places the rows, once it is known to suit the zones."""
        zones, ends = ends_of(self.zones), {option("zone"): batch}
        if is_paired(self.zones):
            if batch.to is None:
                raise InputError(
                    "These zones are pairs of an origin and a destination, but the events have no "
                    "destination. Name its columns when reading them, as in to=('lon2', 'lat2')."
                )
            ends["to={'zone': column}"] = batch.to
        for name, end in ends.items():
            if end.zone is None and not geometry_of(zones).has_shapes:
                raise InputError(
                    "These zones have labels but no shapes, so coordinates cannot place an event. "
                    f"Name the column of zone labels with {name} when reading the events."
                )
        return [_End(end, end.labelled(zones.labels)) for end in ends.values()]

    def _check_size(self, types: int) -> None:
        try:
            check_cells(types if self.types is None else 1, len(self.zones), len(self.calendar))
        except LimitError as error:
            if types <= MANY_TYPES:
                raise
            raise LimitError(
                f"The type column {self.type_column!r} has {types:,} labels or more, like a column "
                f"of IDs. {error}"
            ) from None

    def _enter(self, rows: _Rows, coverage: Coverage, timeline: Timeline) -> tuple[Entries, Ints]:
        """Set the status of observed rows. Return their entries, and what each piece holds."""
        values, kind, sizes, status = rows.values, rows.kind, rows.sizes, rows.status
        cell: Ints = np.empty(len(values), _narrowest((int(kind.max()) + 1) * self.cells_per_type))
        cycle: Ints = np.empty(len(values), _narrowest(np.abs(timeline.cycle).max()))
        busy, events = np.zeros((2, len(timeline.start)), np.int64)
        filled, counts, occurrences = 0, [], []
        for first in range(0, len(values), _BATCH):
            part = slice(first, first + _BATCH)
            piece = timeline.locate(values[part])
            observed = piece >= 0
            if sizes is not None:
                observed &= sizes[part] >= 0
            zone, located = self._zones_of(rows, part, observed)
            if len(coverage.windows) > 1:
                observed &= coverage.holds(kind[part], zone, values[part])
            counted, unlocated = observed & (zone < len(self.zones)), observed & ~located
            status[part][observed] = _STATUS["outside_zones"]
            status[part][unlocated] = _STATUS["no_location"]
            status[part][counted] = _STATUS["counted"]
            np.add.at(busy, _kept(piece, counted), 1)

            entered = counted | unlocated
            if sizes is not None:
                np.add.at(events, piece[counted], sizes[part][counted])
                entered &= sizes[part] > 0
                counts.append(sizes[part][entered])
            at = _kept(piece, entered)
            place = _kept(kind[part].astype(np.int64) * (len(self.zones) + 1) + zone, entered)
            cell[filled : filled + len(at)] = place * len(self.calendar) + timeline.slot[at]
            cycle[filled : filled + len(at)] = timeline.cycle[at]
            filled += len(at)
            if timeline.occurrence is not None:
                occurrences.append(timeline.occurrence[at])
        count = None if sizes is None else np.concatenate(counts)
        occurrence = np.concatenate(occurrences) if occurrences else None
        entries = Entries(_first(cell, filled), _first(cycle, filled), count, occurrence)
        return entries, np.column_stack([busy, busy if sizes is None else events])

    def _zones_of(self, rows: _Rows, part: slice, wanted: Bools) -> tuple[Ints, Bools]:
        """Place the wanted rows, and mark those with a place. No zone is the one after the last."""
        zone, located = self._place(rows.ends[0], part, wanted, rows.facts)
        if len(rows.ends) == 1:
            return zone, located
        to, arrived = self._place(rows.ends[1], part, wanted, rows.facts)
        n = len(ends_of(self.zones))
        both = wanted & located & arrived
        rows.facts["origin outside"] += int(np.count_nonzero(both & (zone == n)))
        rows.facts["destination outside"] += int(np.count_nonzero(both & (to == n)))
        return np.where((zone < n) & (to < n), zone * n + to, n * n), located & arrived

    def _place(
        self, end: _End, part: slice, wanted: Bools, facts: Counter[str]
    ) -> tuple[Ints, Bools]:
        """Do as `_zones_of`, for one end of the rows."""
        geometry, outside = geometry_of(ends_of(self.zones)), len(ends_of(self.zones))
        zone, located = np.full(len(wanted), -1), np.zeros(len(wanted), bool)
        if geometry.has_shapes:
            x, y = end.batch.points(part)
            located = np.isfinite(x) & np.isfinite(y)
            if (asked := wanted & located).any() or end.labels is None:
                found = geometry.locate(_kept(x, asked), _kept(y, asked), end.batch.crs)
                zone[slice(None) if len(found) == len(zone) else asked] = found
        if end.labels is not None:
            named = end.labels.places[end.labels.codes[part]]
            known = wanted & (named != NO_LABEL) & (named < outside)
            both = known & (zone >= 0)
            facts["label agrees"] += int(np.count_nonzero(both & (named == zone)))
            facts["label disagrees"] += int(np.count_nonzero(both & (named != zone)))
            facts["placed by label"] += int(np.count_nonzero(known & ~located))
            zone = np.where(located, zone, named)
            located |= named != NO_LABEL
        zone[zone < 0] = outside
        return zone, located

    def _unknown_labels(self, rows: _Rows, outside: Ints) -> list[str]:
        """List the labels that put rows outside the zones, and count those rows."""
        zones, labels, marked = ends_of(self.zones), set[str](), np.zeros(len(outside), bool)
        for end in rows.ends:
            if end.labels is None:
                continue
            codes = end.labels.codes[outside]
            unknown = end.labels.places[codes] == len(zones)
            if geometry_of(zones).has_shapes:
                x, y = end.batch.points(outside)
                unknown &= ~(np.isfinite(x) & np.isfinite(y))
            labels |= {spelling(end.labels.labels[k]) for k in np.unique(codes[unknown])}
            marked |= unknown
        rows.facts["unknown label"] = int(marked.sum())
        return sorted(labels)[:_UNKNOWN_LABELS]

    def _sample(
        self, rows: _Rows, outside: int, counted: int
    ) -> tuple[Floats, Floats, pyproj.CRS | None]:
        """Return some of the points, if most are outside the zones: of the end with more there."""
        batch = rows.ends[rows.facts["destination outside"] > rows.facts["origin outside"]].batch
        if outside - rows.facts["unknown label"] <= counted:
            return np.empty(0), np.empty(0), batch.crs
        placed = np.flatnonzero(rows.status <= _STATUS["outside_zones"])
        x, y = batch.points(placed[:: len(placed) // _SAMPLE_POINTS + 1])
        return x[np.isfinite(x + y)], y[np.isfinite(x + y)], batch.crs

    def _times(self, time: pd.Series) -> tuple[Axis, Bools, str | None]:
        numeric = slots_of(self.calendar).numeric
        # Not dtype.tz, which times held by Arrow lack.
        tz = zone_name(time.dt.tz) if time.dtype.kind == "M" else None
        if time.dtype.kind != "M" and not time.head(1).notna().any() and time.isna().all():
            values = np.zeros(len(time), np.float64 if numeric else np.int64)
            return values, np.zeros(len(time), bool), None
        values, valid = to_axis(time)
        if numeric and values.dtype.kind != "f":
            raise InputError(
                "The events have dates, but the calendar is in plain numbers. "
                + advice(
                    python="Give its lengths with units, as in Calendar.periodic('10D', '6h').",
                    command="Give its lengths with units, as in --period 10D --step 6h.",
                )
            )
        if not numeric and values.dtype.kind == "f":
            raise InputError(
                "The events' times are plain numbers, but the calendar is in dates. "
                + advice(
                    python="If they are dates, read them with time_format=, such as '%Y' or "
                    "'unix ms'. If not, give its lengths as numbers, as in "
                    "Calendar.periodic(168, 1).",
                    command="If they are dates, give --time-format. If not, give numbers, as in "
                    "--period 168 --step 1.",
                )
            )
        return values, valid, tz

    def relabelled(self, tally: Tally, types: Iterable[Hashable]) -> Entries:
        """Number a tally's cells by another list of types, which holds all that it counted."""
        return tally.entries.with_types(positions_in(types, tally.types), self.cells_per_type)

    def relabelled_spans(self, tally: Tally, types: Iterable[Hashable]) -> Spans:
        """Do as `relabelled` does, for the events that have a window."""
        return tally.spans.with_types(positions_in(types, tally.types), self.cells_per_type)

    def add(self, tallies: list[Tally]) -> Tally:
        """Add the tallies of consecutive batches, in memory that does not grow with their rows."""
        types = sorted_types(label for tally in tallies for label in tally.types).tolist()
        self._check_size(len(types))
        clocks = {tally.tz for tally in tallies if len(tally.extremes)} or {tallies[0].tz}
        if len(clocks) > 1:
            raise InputError(
                f"The parts of the file are in different time zones. Give {option('tz')}."
            )
        entries = Entries.joined([self.relabelled(tally, types) for tally in tallies])
        by_cycle = self.periods and all(tally.by_cycle for tally in tallies)
        if by_cycle:
            entries = entries.summed()
            by_cycle = len(entries.cell) <= MAX_ENTRIES
        if not by_cycle:
            entries = replace(entries, cycle=np.zeros_like(entries.cycle), occurrence=None).summed()
        first_rows = np.cumsum([0, *(tally.rows for tally in tallies)])
        rows: dict[str, Ints] = {
            name: np.concatenate(
                [t.left_out_rows[name] + at for t, at in zip(tallies, first_rows[:-1], strict=True)]
            )[:MAX_ROW_NUMBERS].copy()
            for name in LEFT_OUT
        }
        extremes = np.sort(np.concatenate([tally.extremes for tally in tallies]))
        busy_times, busy = sum_by(
            np.concatenate([tally.busy_times for tally in tallies]),
            np.concatenate([tally.busy for tally in tallies]),
        )
        events = [tally.events for tally in tallies if tally.events is not None]
        check_events(np.sum(events, dtype=float))
        unknown = {label for tally in tallies for label in tally.unknown_labels}
        return Tally(
            rows=int(first_rows[-1]),
            types=types,
            tz=clocks.pop(),
            extremes=extremes[[0, -1]] if len(extremes) else extremes,
            stamps=StampSample.joined([tally.stamps for tally in tallies]),
            entries=entries,
            spans=Spans.joined([self.relabelled_spans(tally, types) for tally in tallies]),
            left_out={name: sum(tally.left_out[name] for tally in tallies) for name in LEFT_OUT},
            left_out_rows=rows,
            events=np.sum(events, axis=0) if events else None,
            files=FileRuns.joined([tally.files for tally in tallies], first_rows[:-1].tolist()),
            busy_times=busy_times,
            busy=busy,
            facts=sum((tally.facts for tally in tallies), Counter()),
            unknown_labels=sorted(unknown)[:_UNKNOWN_LABELS],
            sample=max((tally.sample for tally in tallies), key=lambda sample: len(sample[0])),
            by_cycle=by_cycle,
        )


def _spans(
    rows: _Rows, ends: Axis, entries: Entries, coverage: Coverage, timeline: Timeline
) -> Spans:
    """Return the entries whose windows reach past the piece of time in which they start."""
    entered = np.isin(rows.status, (_STATUS["counted"], _STATUS["no_location"]))
    if rows.sizes is not None:
        entered &= rows.sizes > 0
    spans = Spans(entries, np.column_stack([rows.values[entered], ends[entered]]))
    early = np.flatnonzero(rows.status == _STATUS["outside_window"])
    bounds = coverage.anywhere.ravel()
    crossed = np.searchsorted(bounds, ends[early]) > np.searchsorted(
        bounds, rows.values[early], "right"
    )
    rows.facts["starts early"] = int(np.count_nonzero(crossed))
    return spans.where(spans.bounds[:, 1] > timeline.end[timeline.locate(spans.bounds[:, 0])])


def _narrowest(largest: int) -> type:
    return np.int32 if largest < 2**31 else np.int64


def _first(values: Ints, size: int) -> Ints:
    """Keep the filled part of an array, and let a large empty part go."""
    return values[:size] if 2 * size > len(values) else values[:size].copy()


def _kept(values: NDArray[Scalar], mask: Bools) -> NDArray[Scalar]:
    return values if mask.all() else values[mask]
