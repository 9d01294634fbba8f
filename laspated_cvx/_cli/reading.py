"""From flags, and from a file's header, to the options of `read_events`."""

import os
from argparse import Namespace
from collections.abc import Collection, Hashable
from glob import glob
from itertools import chain
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError, holding_warnings, listed
from laspated_cvx._cli.arguments import given
from laspated_cvx._counts.type_labels import zone_positions
from laspated_cvx._events.read import iter_event_chunks
from laspated_cvx._events.sources import applicable
from laspated_cvx._files.cells import GEOMETRY, LATITUDE_NAMES, LONGITUDE_NAMES, name_key
from laspated_cvx._files.tables import FileOptions, open_table
from laspated_cvx._space.sketch import sketch

_ROLES = ("time", "x", "y", "place", "zone", "type", "count")
# Columns that name the zones of a forecast, the likeliest first.
ZONE_NAMES = ("zone", "district", "borough", "ward", "precinct", "neighbourhood", "neighborhood")
_SKETCHED_ROWS = 200_000
_STAMP_NAMES = ("datetime", "date time", "timestamp", "time stamp")
_PART_NAMES = ("year", "month", "day", "hour", "minute", "second")
_COORDINATE_NAMES = ((LONGITUDE_NAMES, LATITUDE_NAMES), ({"x", "easting"}, {"y", "northing"}))


def event_files(words: list[str]) -> list[str]:
    """Return the files to read. Patterns are expanded here too, since Windows' shells do not."""
    return [
        path
        for word in words
        for path in ([word] if os.path.lexists(word) else sorted(glob(word)) or [word])  # noqa: PTH207
    ]


def reader_options(files: list[str], flags: Namespace, *, points: bool) -> dict[str, Any]:
    """Return the options for reading. Columns that no flag names are found by their names.

    The coordinates are looked for only if `points` are of use.
    """
    conventions = _conventions(flags)
    options = given(flags, *_ROLES, "until", "tz", "clock_tz", "time_format", "decimal")
    if flags.crs is not None:
        options["crs"] = named_crs(flags)
    placed = flags.x is not None or flags.place is not None or not points
    if flags.time is None or not placed or not (flags.type is not None or flags.no_type):
        headers = (_header(path, flags, conventions, len(files) > 1) for path in files)
        first = next(headers)
        options = _time_and_type(first, files[0], flags) | options
        if not placed:
            plain = (header for header in chain([first], headers) if GEOMETRY not in header)
            options |= _coordinates(next(plain, []))
    return options | conventions


def _conventions(flags: Namespace) -> dict[str, Any]:
    conventions = given(flags, "encoding", "separator", "sheet", "member", "layer")
    if conventions.get("separator") in ("tab", "\\t"):
        conventions["separator"] = "\t"
    return conventions


def zone_column(files: list[str], flags: Namespace) -> Hashable | None:
    """Return the column that names the zones, if one has a usual name."""
    header = _header(files[0], flags, _conventions(flags), len(files) > 1)
    return next((column for name in ZONE_NAMES for column in _named(header, [name])), None)


def sketched_zones(files: list[str], flags: Namespace, labels: pd.Index) -> gpd.GeoSeries | None:
    """Sketch the shapes of labelled zones, if the events have coordinates that can be read."""
    points, zones, crs = [np.empty((0, 2))], [np.empty(0, int)], None
    try:
        with holding_warnings([]):  # the counts do not depend on these coordinates
            options = reader_options(files, flags, points=True)
            for chunk in iter_event_chunks(files if len(files) > 1 else files[0], **options):
                assert chunk.zone is not None
                known = np.append(zone_positions(labels, chunk.zone.cat.categories), -1)
                zone, crs = known[chunk.zone.cat.codes], chunk.crs
                rows = np.flatnonzero((zone >= 0) & np.isfinite(chunk.x + chunk.y))
                rows = rows[:: 1 + (chunk.first_row + len(rows)) // _SKETCHED_ROWS]
                points.append(np.column_stack([chunk.x[rows], chunk.y[rows]]))
                zones.append(zone[rows])
    except InputError:
        return None
    return sketch(np.concatenate(points), np.concatenate(zones), crs)


def describe_source(files: list[str], options: dict[str, Any]) -> str:
    """Say which files and columns are read."""
    roles = {role: [options[role]] for role in _ROLES if role in options}
    roles |= {role: options[role] for role in ("time", "until") if role in options}
    columns = "; ".join(f"{role} {listed(names)}" for role, names in roles.items())
    return f"{files[0] if len(files) == 1 else f'{len(files):,} files'}, with the columns {columns}"


def named_crs(flags: Namespace) -> int | str | None:
    """Return the CRS that --crs names, if it names one."""
    if flags.crs is None or flags.crs.lower() == "none":
        return None
    return int(flags.crs) if flags.crs.isdecimal() else flags.crs


def _header(
    path: str, flags: Namespace, conventions: dict[str, Any], in_list: bool
) -> list[Hashable]:
    options = FileOptions(**conventions)
    # The named columns tell the table from others in a zip, a workbook or a JSON file.
    named = [*(flags.time or ()), *(flags.until or ()), *given(flags, *_ROLES[1:]).values()]
    try:
        options = applicable(path, options) if in_list else options
        try:
            with open_table(path, None, options) as table:
                return list(next(table.chunks(1)).columns)
        except InputError:
            if not named:
                raise
        with open_table(path, named, options) as table:
            return list(table.header)
    except InputError:
        if flags.time is None:
            raise
        return []  # the reader will say why


def _time_and_type(header: list[Hashable], path: str, flags: Namespace) -> dict[str, object]:
    found: dict[str, object] = {"time": flags.time or _time_columns(header)}
    if not found["time"]:
        columns = listed([column for column in header if column != GEOMETRY], 40)
        raise InputError(f"Name the time with --time. {path} has the columns {columns}.")
    if not flags.no_type and len(types := _named(header, ["type"])) == 1:
        found["type"] = types[0]
    return found


def _coordinates(header: list[Hashable]) -> dict[str, Hashable]:
    for x_names, y_names in _COORDINATE_NAMES:
        x, y = _named(header, x_names), _named(header, y_names)
        if len(x) == len(y) == 1:
            return {"x": x[0], "y": y[0]}
    return {}


def _time_columns(header: list[Hashable]) -> list[Hashable]:
    """Return the columns of the time, if their names leave no doubt."""
    stamps = _named(header, _STAMP_NAMES)
    columns = [column for name in _PART_NAMES for column in _named(header, [name])]
    whole = _named(header, ["date"]) + _named(header, ["time"])
    if stamps:
        return stamps if len(stamps) == 1 else []
    keys = tuple(map(name_key, whole or columns))
    if whole:
        # A date alone would put at midnight events whose hour is in another column.
        return whole if keys in (("date", "time"), ("time",)) else []
    return columns if len(keys) >= 4 and keys == _PART_NAMES[: len(keys)] else []


def _named(header: list[Hashable], names: Collection[str]) -> list[Hashable]:
    return [column for column in header if name_key(column) in names]
