"""From flags, and from a file's header, to the options of `read_events`."""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._cli.arguments import given
from laspated_cvx._files.cells import GEOMETRY, LATITUDE_NAMES, LONGITUDE_NAMES, name_key
from laspated_cvx._files.tables import FileOptions, open_table

_STAMP_NAMES = ("datetime", "date time", "timestamp", "time stamp")
_PART_NAMES = ("year", "month", "day", "hour", "minute", "second")
_COORDINATE_NAMES = ((LONGITUDE_NAMES, LATITUDE_NAMES), ({"x", "easting"}, {"y", "northing"}))


def reader_options(flags: Namespace) -> dict[str, Any]:
    """Return the options for reading FILE. Columns that no flag names are found by their names."""
    conventions = given(flags, "encoding", "separator", "sheet", "member", "layer")
    if conventions.get("separator") in ("tab", "\\t"):
        conventions["separator"] = "\t"
    options = given(flags, "time", "x", "y", "type", "tz", "time_format", "decimal")
    if flags.crs is not None:
        options["crs"] = named_crs(flags)
    if flags.time is None or flags.x is None or not (flags.type is not None or flags.no_type):
        options = _usual_columns(_header(flags, conventions), flags) | options
    return options | conventions


def describe_columns(options: dict[str, Any]) -> str:
    """Say which columns are read."""
    roles = {"time": options["time"]}
    roles |= {role: [options[role]] for role in ("x", "y", "type") if role in options}
    return "; ".join(f"{role} {listed(names)}" for role, names in roles.items())


def named_crs(flags: Namespace) -> int | str | None:
    """Return the CRS that --crs names, if it names one."""
    if flags.crs is None or flags.crs.lower() == "none":
        return None
    return int(flags.crs) if flags.crs.isdecimal() else flags.crs


def _header(flags: Namespace, conventions: dict[str, Any]) -> list[Any]:
    try:
        with open_table(flags.file, None, FileOptions(**conventions)) as table:
            return list(next(table.chunks(1)).columns)
    except InputError:
        if flags.time is None:
            raise
        # The named columns may still be readable. If not, the reader says why.
        return []


def _usual_columns(header: list[Any], flags: Namespace) -> dict[str, Any]:
    found: dict[str, Any] = {"time": flags.time or _time_columns(header)}
    if not found["time"]:
        columns = listed([column for column in header if column != GEOMETRY], 40)
        raise InputError(f"Name the time with --time. {flags.file} has the columns {columns}.")
    for x_names, y_names in () if GEOMETRY in header else _COORDINATE_NAMES:
        x, y = _named(header, x_names), _named(header, y_names)
        if len(x) == len(y) == 1:
            found |= {"x": x[0], "y": y[0]}
            break
    if not flags.no_type and len(types := _named(header, ["type"])) == 1:
        found["type"] = types[0]
    return found


def _time_columns(header: list[Any]) -> list[Any]:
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


def _named(header: list[Any], names: Collection[str]) -> list[Any]:
    return [column for column in header if name_key(column) in names]
