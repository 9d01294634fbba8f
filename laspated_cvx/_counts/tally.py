"""Sorting a batch of events into cells, and adding batches together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import advice, option
from laspated_cvx._counts.coverage import Coverage, Schedule
from laspated_cvx._counts.event_labels import MISSING_TYPE
from laspated_cvx._counts.history import Entries, sum_by
from laspated_cvx._counts.layout import check_cells
from laspated_cvx._counts.report import CLASSES, LEFT_OUT
from laspated_cvx._counts.type_labels import (
    number_types,
    positions_in,
    sorted_types,
)
from laspated_cvx._files.time_zones import zone_name
from laspated_cvx._space import Zones
from laspated_cvx._time import Calendar
from laspated_cvx._time.clock import Axis, to_axis
from laspated_cvx._time.parsing import is_many
from laspated_cvx._time.timeline import Timeline
from laspated_cvx._time.windows import parse_windows

# Gives the x and y of the rows that a slice or an array of positions picks.
Points = Callable[[Any], tuple[Floats, Floats]]

MAX_ROW_NUMBERS = 1_000_000
MAX_ENTRIES = 10_000_000
_SAMPLE_POINTS = 2000
# Working arrays of this many rows stay in the processor's cache, however many events there are.
_BATCH = 1 << 18
_STATUS = {name: np.int8(k) for k, name in enumerate(CLASSES)}


@dataclass(frozen=True, eq=False)
class Tally:
    """What some consecutive rows add to the counts, with their own list of types."""

    rows: int
    types: list[Any]
    untyped: int
    tz: str | None
    extremes: Axis  # the first and last valid time, if there is one
    entries: Entries
    left_out: dict[str, int]
    left_out_rows: dict[str, Ints]
    busy_times: Axis  # starts of the pieces of time that hold counted events
    busy_counts: Ints
    sample: tuple[Floats, Floats, Any]  # some points and their CRS, if most are outside the zones
    by_cycle: bool = True


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything about a count but its events."""

    zones: Zones
    calendar: Calendar
    schedule: Schedule
    types: pd.Index | None
    periods: bool = True

    @classmethod
    def of(cls, zones: Any, calendar: Any, schedule: Schedule, types: Any) -> Plan:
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
        if types is not None:
            labels = types.to_numpy().tolist() if isinstance(types, xr.DataArray) else types
            types = sorted_types(labels if is_many(labels) else [labels])
            if not len(types):
                raise InputError("types is empty. Leave it out to take the types of the events.")
        check_cells(1 if types is None else len(types), len(zones), len(calendar))
        return cls(zones, calendar, schedule, types)

    @property
    def cells_per_type(self) -> int:
        """The stride of a type in the numbering of `Entries`."""
        return (len(self.zones) + 1) * len(self.calendar)

    def coverage(self, types: Any, extremes: Axis, tz: str | None, events: float) -> Coverage:
        """Read the windows. Without ``observed`` the usual one covers the `extremes`."""
        if self.schedule.observed is not None:
            usual = parse_windows(self.schedule.observed, tz, self.calendar._numeric)
        elif len(extremes):
            usual = self.calendar._infer_window(extremes[0], extremes[1], tz, events)
        else:
            usual = extremes.reshape(0, 2)
        return self.schedule.coverage(usual, types, self.zones.labels, tz)

    def timeline(self, coverage: Coverage, tz: str | None) -> Timeline:
        """Cut the observed time so that each piece is wholly in or out of every window."""
        return self.calendar._timeline(coverage.anywhere, tz, coverage.bounds)

    def tally(self, time: pd.Series, types: pd.Series, points: Points, crs: Any) -> Tally:
        """Put each row in a cell, or in a class of rows that are left out."""
        values, timed, tz = self._times(time)
        kind, found = number_types(types)
        untyped = int(np.count_nonzero(kind == len(found) - 1)) if found[-1:] == [None] else 0
        labels = [MISSING_TYPE if label is None else label for label in found]
        check_cells(len(labels) if self.types is None else 1, len(self.zones), len(self.calendar))
        valid = _kept(values, timed)
        extremes = np.array([valid.min(), valid.max()]) if len(valid) else valid.copy()
        coverage = self.coverage(labels, extremes, tz, np.inf)

        status = np.where(timed, _STATUS["outside_window"], _STATUS["no_time"])
        entries = Entries(np.empty(0, np.int64), np.empty(0, np.int64))
        starts = extremes[:0]
        busy: Ints = np.empty(0, np.int64)
        if len(coverage.anywhere) and len(valid):
            timeline = self.timeline(coverage, tz)
            entries, busy = self._enter(values, kind, points, crs, coverage, timeline, status)
            starts = timeline.start

        rows: dict[str, Ints] = {name: np.flatnonzero(status == _STATUS[name]) for name in LEFT_OUT}
        sample = np.empty(0, np.int64)
        if len(rows["outside_zones"]) > busy.sum():
            sample = np.flatnonzero(status <= _STATUS["outside_zones"])
        return Tally(
            rows=len(values),
            types=labels,
            untyped=untyped,
            tz=tz,
            extremes=extremes,
            entries=entries,
            left_out={name: len(positions) for name, positions in rows.items()},
            left_out_rows=rows,
            busy_times=starts[busy > 0],
            busy_counts=busy[busy > 0],
            sample=(*points(sample[:: len(sample) // _SAMPLE_POINTS + 1]), crs),
        )

    def _enter(
        self,
        values: Axis,
        kind: Ints,
        points: Points,
        crs: Any,
        coverage: Coverage,
        timeline: Timeline,
        status: Ints,
    ) -> tuple[Entries, Ints]:
        """Set the `status` of observed rows. Return their entries, and the events in each piece."""
        cell: Ints = np.empty(len(values), _narrowest((int(kind.max()) + 1) * self.cells_per_type))
        cycle: Ints = np.empty(len(values), _narrowest(np.abs(timeline.cycle).max()))
        busy, filled = np.zeros(len(timeline.start), np.int64), 0
        for first in range(0, len(values), _BATCH):
            part = slice(first, first + _BATCH)
            x, y = points(part)
            piece = timeline.locate(values[part])
            observed, located = piece >= 0, np.isfinite(x) & np.isfinite(y)
            zone = self._zones_of(x, y, crs, observed & located)
            if len(coverage.windows) > 1:
                observed &= coverage.holds(kind[part], zone, values[part])
            counted, unlocated = observed & (zone < len(self.zones)), observed & ~located
            status[part][observed] = _STATUS["outside_zones"]
            status[part][unlocated] = _STATUS["no_location"]
            status[part][counted] = _STATUS["counted"]

            entered = counted | unlocated
            at = _kept(piece, entered)
            place = _kept(kind[part].astype(np.int64) * (len(self.zones) + 1) + zone, entered)
            cell[filled : filled + len(at)] = place * len(self.calendar) + timeline.slot[at]
            cycle[filled : filled + len(at)] = timeline.cycle[at]
            filled += len(at)
            np.add.at(busy, _kept(piece, counted), 1)
        return Entries(_first(cell, filled), _first(cycle, filled)), busy

    def _zones_of(self, x: Floats, y: Floats, crs: Any, asked: Bools) -> Ints:
        """Locate some of the points. The others, and those outside, get the zone after the last."""
        zone = np.full(len(x), -1)
        found = self.zones._locate(_kept(x, asked), _kept(y, asked), crs)
        zone[slice(None) if len(found) == len(zone) else asked] = found
        zone[zone < 0] = len(self.zones)
        return zone

    def _times(self, time: pd.Series) -> tuple[Axis, Bools, str | None]:
        numeric = self.calendar._numeric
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
                    python="Give its lengths as numbers, as in Calendar.periodic(168, 1).",
                    command="If they are dates, give --time-format. If not, give numbers, as in "
                    "--period 168 --step 1.",
                )
            )
        return values, valid, tz

    def relabelled(self, tally: Tally, types: Any) -> Entries:
        """Number a tally's cells by another list of types, which holds all that it counted."""
        shift = positions_in(types, tally.types) - np.arange(len(tally.types))
        if not shift.any():
            return tally.entries
        cell = tally.entries.cell
        moved = cell + (shift * self.cells_per_type)[cell // self.cells_per_type]
        return replace(tally.entries, cell=moved)

    def add(self, tallies: list[Tally]) -> Tally:
        """Add the tallies of consecutive batches, in memory that does not grow with their rows."""
        types = sorted_types(label for tally in tallies for label in tally.types).tolist()
        check_cells(len(types) if self.types is None else 1, len(self.zones), len(self.calendar))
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
            entries = replace(entries, cycle=np.zeros_like(entries.cycle)).summed()
        first_rows = np.cumsum([0, *(tally.rows for tally in tallies)])
        rows = {
            name: np.concatenate(
                [t.left_out_rows[name] + at for t, at in zip(tallies, first_rows[:-1], strict=True)]
            )[:MAX_ROW_NUMBERS].copy()
            for name in LEFT_OUT
        }
        extremes = np.sort(np.concatenate([tally.extremes for tally in tallies]))
        busy_times, busy_counts = sum_by(
            np.concatenate([tally.busy_times for tally in tallies]),
            np.concatenate([tally.busy_counts for tally in tallies]),
        )
        return Tally(
            rows=int(first_rows[-1]),
            types=types,
            untyped=sum(tally.untyped for tally in tallies),
            tz=clocks.pop(),
            extremes=extremes[[0, -1]] if len(extremes) else extremes,
            entries=entries,
            left_out={name: sum(tally.left_out[name] for tally in tallies) for name in LEFT_OUT},
            left_out_rows=rows,
            busy_times=busy_times,
            busy_counts=busy_counts,
            sample=max((tally.sample for tally in tallies), key=lambda sample: len(sample[0])),
            by_cycle=by_cycle,
        )


def _narrowest(largest: int) -> type:
    return np.int32 if largest < 2**31 else np.int64


def _first(values: Ints, size: int) -> Ints:
    """Keep the filled part of an array, and let a large empty part go."""
    return values[:size] if 2 * size > len(values) else values[:size].copy()


def _kept(values: Any, mask: Bools) -> Any:
    return values if mask.all() else values[mask]
