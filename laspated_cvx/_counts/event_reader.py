"""Turning the cells of a table into events, one chunk at a time."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import shapely

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._counts.event_flaws import Flaws
from laspated_cvx._counts.event_labels import (
    MISSING_TYPE,
    ONLY_TYPE,
    are_whole_numbers,
    as_categories,
    text_labels,
)
from laspated_cvx._files.cells import (
    GEOMETRY,
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    Table,
    as_shapes,
    name_key,
)

SCAN_ROWS = 250_000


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


@dataclass(frozen=True)
class Roles:
    """Which columns hold what, and how their cells are spelled."""

    time: list[Hashable]
    x: Hashable | None
    y: Hashable | None
    type: Hashable | None
    crs: Any
    tz: Any
    time_format: str | None
    decimal: str | None
    count: Hashable | None = None
    zone: Hashable | None = None

    @property
    def columns(self) -> list[Hashable]:
        """Every column to read, once."""
        place = [GEOMETRY] if self.x is None else [self.x, self.y]
        if self.x is None and self.zone is not None:
            place = []
        named = (*self.time, *place, self.type, self.count, self.zone)
        return list(dict.fromkeys(c for c in named if c is not None))


class EventReader:
    """Reads chunks of one table, all by the same conventions."""

    def __init__(self, table: Table, roles: Roles) -> None:
        from laspated_cvx._counts.event_times import TimeReader

        self.table, self._roles = table, roles
        self._crs = _choose_crs(roles.crs, table.crs if roles.x is None else None, table.name)
        self._in_degrees = self._crs is not None and self._crs.is_geographic
        self._times = TimeReader(roles.time, roles.tz, roles.time_format, self._scan, self._numbers)

    def read(self, cells: pd.DataFrame, first_row: int, flaws: Flaws) -> EventChunk:
        """Convert one chunk, and record its flaws."""

        def record(role: str, good: Bools, bad: Bools, columns: list[Hashable]) -> None:
            flaws.record(role, good, bad, cells[columns], first_row, self.table.place)

        roles = self._roles
        flaws.rows += len(cells)
        times, unreadable, remarks = self._times.read(cells)
        record("time", times.notna().to_numpy(), unreadable, roles.time)
        flaws.remarks |= remarks

        if roles.x is None and roles.zone is not None:
            place: list[Hashable] = []
            x, y = np.full((2, len(cells)), np.nan)
        elif roles.x is None:
            place = [GEOMETRY]
            x, y, unreadable = _point_coordinates(cells[GEOMETRY])
            record("geometry", ~np.isnan(x), unreadable, place)
        else:
            place = [roles.x, roles.y]
            (x, bad_x), (y, bad_y) = (self._numbers(cells[c], self._in_degrees) for c in place)
            record("x", ~np.isnan(x), bad_x, place[:1])
            record("y", ~np.isnan(y), bad_y, place[1:])
        located = np.isfinite(x) & np.isfinite(y)
        if self._in_degrees:
            off_earth = located & ((np.abs(x) > 360) | (np.abs(y) > 90))
            located &= ~off_earth
            record("range", located, off_earth, place)
            swapped = (np.abs(x[off_earth]) <= 90) & (np.abs(y[off_earth]) <= 360)
            flaws.unreadable["swapped"] += int(swapped.sum())
        x, y = np.where(located, x, np.nan), np.where(located, y, np.nan)

        if roles.type is None:
            types = as_categories(np.zeros(len(cells), np.int8), [ONLY_TYPE])
        else:
            types, missing = self._types(cells[roles.type])
            record("type", ~missing, missing, [roles.type])
            flaws.labels.update(types.cat.categories)
        counts = zones = None
        if roles.count is not None:
            values, unreadable = self._numbers(cells[roles.count])
            whole = (values >= 0) & (values < 2**53) & (np.floor(values) == values)
            record("count", whole, unreadable | (~whole & ~np.isnan(values)), [roles.count])
            numbers = np.where(whole, values, 0).astype(np.int64)
            counts = pd.Series(pd.arrays.IntegerArray(numbers, ~whole), name="n_events")
        if roles.zone is not None:
            zones = self._zones(cells[roles.zone]).rename("zone_label")
        times, types = times.rename("time"), types.rename("type")
        return EventChunk(times, types, x, y, self._crs, first_row, counts, zones)

    def _zones(self, cells: pd.Series) -> pd.Series:
        zones = as_categories(*text_labels(cells))
        if MISSING_TYPE in zones.cat.categories:
            zones = zones.cat.remove_categories(MISSING_TYPE)
        return zones.cat.rename_categories(int) if self._has_numbered_zones else zones

    @cached_property
    def _has_numbered_zones(self) -> bool:
        labels = (text_labels(chunk[self._roles.zone])[1] for chunk in self._scan())
        return all(are_whole_numbers(set(some) - {MISSING_TYPE}) for some in labels)

    def finish(self, flaws: Flaws) -> None:
        """Raise or warn about what the whole table showed."""
        roles = self._roles
        columns = {"time": self._times.label}
        if roles.count is not None:
            columns["count"] = f"count column {roles.count!r}"
        if GEOMETRY in roles.columns:
            columns["geometry"] = "geometry"
        elif roles.x is not None:
            columns |= {"x": f"x column {roles.x!r}", "y": f"y column {roles.y!r}"}
        flaws.report(self.table.name, columns)
        self.table.finish()
        crossed = name_key(roles.x) in LATITUDE_NAMES and name_key(roles.y) in LONGITUDE_NAMES
        if crossed and self._in_degrees:
            warn(
                f"x={roles.x!r} and y={roles.y!r} look swapped: x is the longitude and y the "
                "latitude."
            )

    def _scan(self) -> Iterator[pd.DataFrame]:
        return self.table.chunks(SCAN_ROWS)

    def _numbers(self, cells: pd.Series, angles: bool = False) -> tuple[Floats, Bools]:
        from laspated_cvx._files.numbers import has_doubtful_mark, split_cells, to_numbers

        stored, text = split_cells(cells)
        if angles:
            return to_numbers(stored, text, None)
        mark = self._roles.decimal or (self._decimal_mark if has_doubtful_mark(text) else ".")
        return to_numbers(stored, text, mark)

    @cached_property
    def _decimal_mark(self) -> str:
        from laspated_cvx._files.numbers import find_decimal_mark

        roles = self._roles
        columns = [roles.time[0], *([] if roles.x is None else [roles.x, roles.y])]
        return find_decimal_mark(chunk[column] for chunk in self._scan() for column in columns)

    def _types(self, cells: pd.Series) -> tuple[pd.Series, Bools]:
        codes, labels = text_labels(cells)
        missing = np.array([label == MISSING_TYPE for label in labels], bool)[codes]
        # Rows that already carry the label were reported when they got it.
        if missing.any():
            missing &= (cells.astype(object).to_numpy(na_value="") != MISSING_TYPE).astype(bool)
        if labels and are_whole_numbers(labels) and self._has_numbered_types:
            return as_categories(codes, [int(label) for label in labels]), missing
        return as_categories(codes, labels), missing

    @cached_property
    def _has_numbered_types(self) -> bool:
        column = self._roles.type
        return all(are_whole_numbers(text_labels(chunk[column])[1]) for chunk in self._scan())


def _choose_crs(given: Any, own: Any, name: str) -> pyproj.CRS | None:
    try:
        crs = None if given is None else pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"Unknown crs {given!r}. Give an EPSG code such as 4326, or None for a plain plane."
        ) from error
    if own is None:
        return crs
    own = pyproj.CRS.from_user_input(own)
    if crs is not None and crs != 4326 and not crs.equals(own, ignore_axis_order=True):
        raise InputError(
            f"crs={given!r} contradicts {name}, whose own CRS is {own.name}. Leave crs= out."
        )
    # GeoJSON and KML with heights declare a 3D system, and heights are dropped.
    return own.to_2d() if len(own.axis_info) > 2 else own


def _point_coordinates(cells: pd.Series) -> tuple[Floats, Floats, Bools]:
    """Return x and y, and which shapes are not one point."""
    shapes = as_shapes(cells)
    unreadable = shapely.is_missing(shapes)
    rest = cells[unreadable]
    unreadable[unreadable] = (rest.notna() & (rest.astype(object) != "")).to_numpy(bool)
    size = shapely.get_num_coordinates(shapes)
    x, y = np.full((2, len(shapes)), np.nan)
    x[size == 1], y[size == 1] = shapely.get_coordinates(shapes[size == 1]).T
    return x, y, unreadable | (size > 1)
