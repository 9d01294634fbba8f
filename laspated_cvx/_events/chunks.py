"""Turning the cells of a table into events, one chunk at a time."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyproj

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._base.options import option
from laspated_cvx._events.destinations import Destinations, PlaceColumns
from laspated_cvx._events.flaws import Flaws
from laspated_cvx._events.kinds import check_same_kind
from laspated_cvx._events.labels import (
    MISSING_TYPE,
    ONLY_TYPE,
    are_whole_numbers,
    as_categories,
    joined_labels,
    text_labels,
    zone_numbers,
)
from laspated_cvx._events.places import (
    choose_crs,
    converted,
    off_earth,
    place_points,
    shape_points,
)
from laspated_cvx._events.totals import find_count_mark, may_be_totals, read_counts
from laspated_cvx._files.cells import GEOMETRY, LATITUDE_NAMES, LONGITUDE_NAMES, Table, name_key
from laspated_cvx._files.time_zones import TimeZone
from laspated_cvx._space.inputs import DecimalMark
from laspated_cvx._space.projection import CRSLike
from laspated_cvx._time.clock import from_axis, second_pass, to_axis

SCAN_ROWS = 250_000

_T = TypeVar("_T")
_Record = Callable[[str, Bools, Bools, list[Hashable]], None]


class EventChunk(NamedTuple):
    """Consecutive events. `x` and `y` are NaN without a location; `first_row` counts from 0."""

    time: pd.Series
    type: pd.Series
    x: Floats
    y: Floats
    crs: pyproj.CRS | None
    first_row: int
    count: pd.Series | None = None  # type: ignore[assignment]  # it hides tuple.count
    zone: pd.Series | None = None
    file: pd.Series | None = None
    months: int = 0  # that a stamp stands for, if it is written without a day
    to: Destinations | None = None
    until: pd.Series | None = None


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """Which columns hold what, and how their cells are spelled."""

    time: list[Hashable]
    until: list[Hashable]
    place: list[Hashable]  # x and y, or one column, or GEOMETRY, or nothing
    type: list[Hashable]
    count: Hashable | None
    zone: Hashable | None
    to: PlaceColumns | None
    crs: CRSLike
    tz: TimeZone | None
    clock_tz: TimeZone | None
    time_format: str | None
    decimal: DecimalMark

    @property
    def columns(self) -> list[Hashable]:
        """Every column to read, once."""
        named = (*self.time, *self.until, *self.place, *self.type, self.count, self.zone)
        named += () if self.to is None else (*self.to.place, self.to.zone)
        return list(dict.fromkeys(column for column in named if column is not None))


class Conventions:
    """What a cell leaves open. Each is settled once, when first needed, by all rows of `scan`."""

    def __init__(
        self, roles: ColumnRoles, scan: Callable[[], Iterator[pd.DataFrame]], date1904: bool = False
    ) -> None:
        from laspated_cvx._events.times import TimeReader

        self._roles, self._scan = roles, scan
        places = [roles.place, [] if roles.to is None else roles.to.place]
        self._coordinates = [column for place in places if len(place) == 2 for column in place]
        zones = [roles.zone, None if roles.to is None else roles.to.zone]
        self._zone_columns = [column for column in zones if column is not None]
        reader = partial(
            TimeReader,
            tz=roles.tz,
            time_format=roles.time_format,
            scan=scan,
            numbers=self.numbers,
            clock_tz=roles.clock_tz,
            date1904=date1904,
        )
        self.times = self.ends = reader(roles.time)
        if roles.until:
            self.ends = reader(roles.until, role="until")
            self.times.alike = self.ends.alike = [self.times, self.ends]

    def numbers(self, cells: pd.Series, angles: bool = False) -> tuple[Floats, Bools]:
        """Return the values, and which cells were unreadable."""
        from laspated_cvx._files.numbers import has_doubtful_mark, split_cells, to_numbers

        stored, text = split_cells(cells)
        if angles:
            return to_numbers(stored, text, None)
        mark = self._roles.decimal or (self._decimal_mark if has_doubtful_mark(text) else ".")
        return to_numbers(stored, text, mark)

    def counts(self, cells: pd.Series) -> tuple[pd.Series, Bools, Bools]:
        """Return the counts, which cells are numbers, and which filled cells are no counts."""
        return read_counts(cells, lambda: self._roles.decimal or self._count_mark)

    def types(self, cells: pd.DataFrame) -> tuple[pd.Series, Bools]:
        """Return the types, and which were blank."""
        codes, labels = joined_labels(cells)
        missing = np.array([label == MISSING_TYPE for label in labels], bool)[codes]
        # Rows that already carry the label were reported when they got it.
        if missing.any():
            written = cells.iloc[:, 0].astype(object).to_numpy(na_value="")
            missing &= (written != MISSING_TYPE).astype(bool)
        if labels and are_whole_numbers(labels) and self._has_numbered_types:
            return as_categories(codes, [int(label) for label in labels], int), missing
        return as_categories(codes, labels), missing

    def zones(self, cells: pd.Series) -> pd.Series:
        """Return the labels of zones, missing where blank."""
        codes, labels = text_labels(cells)
        if (numbers := zone_numbers(labels)) is not None and self._has_numbered_zones:
            return as_categories(codes, numbers, int)
        return as_categories(codes, [None if label == MISSING_TYPE else label for label in labels])

    @cached_property
    def _decimal_mark(self) -> str:
        from laspated_cvx._files.numbers import find_decimal_mark

        columns = [self._roles.time[0], *self._roles.until[:1], *self._coordinates]
        return find_decimal_mark(chunk[c] for chunk in self._scan() for c in columns if c in chunk)

    @cached_property
    def _count_mark(self) -> str:
        return find_count_mark(self._scan(), self._roles.count, self._coordinates)

    @cached_property
    def _has_numbered_types(self) -> bool:
        column = self._roles.type[0]
        return all(are_whole_numbers(text_labels(chunk[column])[1]) for chunk in self._scan())

    @cached_property
    def _has_numbered_zones(self) -> bool:
        labels = (text_labels(chunk[c])[1] for chunk in self._scan() for c in self._zone_columns)
        return all(zone_numbers(some) is not None for some in labels)


class EventReader:
    """Reads chunks of one table, all by the same conventions.

    `shared` are those of all files in a list. They settle labels, and what this table leaves open.
    """

    def __init__(self, table: Table, roles: ColumnRoles, shared: Conventions | None = None) -> None:
        self.table, self.roles = table, roles
        self._own = Conventions(roles, self._scan, table.date1904)
        self._shared = shared or self._own
        self._left_open: dict[str, InputError] = {}
        self._own_crs = table.crs if roles.place == [GEOMETRY] else None
        name = table.name if shared is None else None
        self._crs = choose_crs(roles.crs, self._own_crs, name, self._first_points)
        # Columns of destinations are in crs=, though a map's own points may be in another system.
        self._to_crs = choose_crs(roles.crs, None, name, self._first_points) or self._crs

    def read(self, cells: pd.DataFrame, first_row: int, flaws: Flaws) -> EventChunk:
        """Convert one chunk, and record its flaws."""
        roles, record = self.roles, partial(self._record, cells, first_row, flaws)
        flaws.rows += len(cells)
        times, unreadable, remarks = self._settled("time", lambda by: by.times.read(cells))
        record("time", times.notna().to_numpy(), unreadable, roles.time)
        flaws.remarks |= remarks
        ends = self._ends(cells, times, record) if roles.until else None

        origin = PlaceColumns(roles.place, roles.zone)
        x, y, zones = self._places(cells, first_row, flaws, origin, self._crs)
        to = None
        if roles.to is not None:
            own = flaws.destination = flaws.destination or Flaws()
            own.rows += len(cells)
            to = Destinations(*self._places(cells, first_row, own, roles.to, self._to_crs))

        if roles.type:
            types, missing = self._shared.types(cells[roles.type])
            record("type", ~missing, missing, roles.type)
            flaws.labels.update(types.cat.categories)
        else:
            types = as_categories(np.zeros(len(cells), np.int8), [ONLY_TYPE])
        counts = None
        if roles.count is not None:
            counts, numeric, bad = self._settled("count", lambda by: by.counts(cells[roles.count]))
            record("count", numeric, bad, [roles.count])
        times, types = times.rename("time"), types.rename("type")
        months = self._own.times.months
        chunk = EventChunk(times, types, x, y, self._crs, first_row, counts, zones, None, months)
        return chunk._replace(to=to, until=ends)

    def finish(self, flaws: Flaws) -> None:
        """Raise or warn about what the whole table showed."""
        roles = self.roles
        columns = {"time": self._own.times.label}
        columns |= _described(roles.place, count=roles.count, zone=roles.zone)
        if roles.until:
            columns["until"] = self._own.ends.label
        if roles.place == [GEOMETRY] and roles.zone is None:
            columns["geometry"] = "geometry"
        flaws.report(self.table.name, columns)
        if roles.to is not None and flaws.destination is not None:
            name = f"the destinations in {self.table.name}"
            flaws.destination.report(name, _described(roles.to.place, zone=roles.to.zone))
        self.table.finish()
        if len(roles.place) == 2 and self._crs is not None and self._crs.is_geographic:
            x, y = roles.place
            if name_key(x) in LATITUDE_NAMES and name_key(y) in LONGITUDE_NAMES:
                warn(
                    f"{option('x', x)} and {option('y', y)} look swapped: x is the longitude and "
                    "y the latitude."
                )
        if roles.count is None:
            used = set(map(name_key, roles.columns))
            unread = [column for column in self.table.header if name_key(column) not in used]
            flaws.suspects = list(filter(may_be_totals, unread))

    def _scan(self) -> Iterator[pd.DataFrame]:
        return self.table.chunks(SCAN_ROWS)

    def _settled(self, what: str, read: Callable[[Conventions], _T]) -> _T:
        """Read by the table's own conventions or, if it leaves them open, by those of all files."""
        if what not in self._left_open:
            try:
                return read(self._own)
            except InputError as error:
                if self._shared is self._own:
                    raise
                self._left_open[what] = error
        with suppress(InputError):
            return read(self._shared)
        raise self._left_open[what]

    def _ends(self, cells: pd.DataFrame, times: pd.Series, record: _Record) -> pd.Series:
        """Read the ends of the events' windows, which must be times of the same kind."""
        ends, unreadable, _ = self._settled("until", lambda by: by.ends.read(cells))
        record("until", ends.notna().to_numpy(), unreadable, self.roles.until)
        if ends.isna().all():
            return times.iloc[:0].reindex(times.index)
        if times.notna().any():
            check_same_kind(times, ends)
            tz = getattr(ends.dtype, "tz", None)
            if tz is not None and (early := ends < times).any():
                # From 01:50 to 01:10 is twenty minutes, on the night that the clocks go back.
                later = from_axis(second_pass(to_axis(ends[early])[0], tz), tz)
                ends = ends.copy()
                ends[early] = later.where(later >= times[early].array, ends[early].array)
        return ends

    def _first_points(self) -> tuple[Floats, Floats]:
        for chunk in self._scan():
            x, y, _ = shape_points(chunk[GEOMETRY])
            if np.isfinite(x).any():
                break
        return x, y

    def _record(
        self,
        cells: pd.DataFrame,
        first_row: int,
        flaws: Flaws,
        role: str,
        good: Bools,
        bad: Bools,
        columns: list[Hashable],
    ) -> None:
        shown = cells[columns] if bad.any() else cells  # choosing columns takes time
        flaws.record(role, good, bad, shown, first_row, self.table.place)

    def _places(
        self,
        cells: pd.DataFrame,
        first_row: int,
        flaws: Flaws,
        columns: PlaceColumns,
        crs: pyproj.CRS | None,
    ) -> tuple[Floats, Floats, pd.Series | None]:
        """Read points that are written in `crs` into the table's own system, and zones' labels."""
        record = partial(self._record, cells, first_row, flaws)
        x, y = self._points(cells, columns.place, crs, record)
        located = np.isfinite(x) & np.isfinite(y)
        if crs is not None and crs.is_geographic:
            off = located & off_earth(x, y, crs)
            located &= ~off
            record("range", located, off, columns.place)
            flaws.unreadable["swapped"] += int((~off_earth(y[off], x[off], crs)).sum())
        if not located.all():
            x, y = np.where(located, x, np.nan), np.where(located, y, np.nan)
        if crs is not None and self._crs is not None and crs is not self._crs:
            x, y = converted(x, y, crs, self._crs)
        if columns.zone is None:
            return x, y, None
        zones = self._shared.zones(cells[columns.zone]).rename("zone_label")
        flaws.readable["zone"] += zones.count()
        return x, y, zones

    def _points(
        self, cells: pd.DataFrame, place: list[Hashable], crs: pyproj.CRS | None, record: _Record
    ) -> tuple[Floats, Floats]:
        if len(place) == 2:
            angles = crs is not None and crs.is_geographic
            x, y = (self._coordinate("xy"[k], cells[place[k]], angles, record) for k in (0, 1))
        elif place == [GEOMETRY]:
            # Shapes keep their SRID when they are converted, so a map's own CRS overrules it.
            is_map = self._own_crs is not None and self.table.typed
            x, y, bad = shape_points(cells[GEOMETRY], None if is_map else crs)
            if self.roles.zone is None:  # else the shapes may well be those of the zones
                record("geometry", ~np.isnan(x), bad, place)
        elif place:
            x, y, bad = place_points(cells[place[0]], crs)
            record("place", ~np.isnan(x) & ~bad, bad, place)
        else:
            x, y = np.full((2, len(cells)), np.nan)
        return x, y

    def _coordinate(self, role: str, cells: pd.Series, angles: bool, record: _Record) -> Floats:
        values, bad = self._settled(role, lambda by: by.numbers(cells, angles))
        record(role, ~np.isnan(values), bad, [cells.name])
        return values


def _described(place: list[Hashable], **named: Hashable | None) -> dict[str, str]:
    """Name the columns of a place, and others, by their roles."""
    named |= zip(("x", "y") if len(place) == 2 else ("place",), place, strict=False)
    return {
        role: f"{role} column {column!r}"
        for role, column in named.items()
        if column not in (None, GEOMETRY)
    }
