"""The time axis, and the way between it and local wall clocks.

The axis is int64 microseconds since the epoch in UTC. Times without a zone are taken as UTC, and
plain numbers stay float64.
"""

from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from laspated_cvx._base.arrays import Bools, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import option
from laspated_cvx._files.time_zones import TimeZone, fixed_offset, zone_name

Axis = NDArray[Any]

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
NOT_A_TIME = np.iinfo(np.int64).min

# Clock changes are looked up in these years only, so that one absurd date costs no time.
_FIRST_YEAR, _LAST_YEAR = 1840, 2260


def zone_of(tz: TimeZone, given_as: str = "tz") -> tzinfo:
    """Look up a time zone given by name, as an offset such as ``+03:00``, or as an object."""
    name = zone_name(tz) or ""
    try:
        return fixed_offset(name) or ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(
            f"Unknown time zone {name!r}. Give {option(given_as)} a name such as "
            "'America/New_York' or 'UTC', or an offset such as '+05:30'."
        ) from error


def year_of(value: int) -> int:
    """Return the calendar year of a point on the axis or on a wall clock."""
    return int(np.datetime64(int(value), "us").astype("M8[Y]").astype(np.int64)) + 1970


def _offset(zone: tzinfo, second: int) -> int:
    instant = datetime.fromtimestamp(0, timezone(timedelta())) + timedelta(seconds=second)
    return int((instant.astimezone(zone).utcoffset() or timedelta()).total_seconds())


def _new_year(year: int) -> int:
    return int(np.datetime64(year - 1970, "Y").astype("M8[s]").astype(np.int64))


@lru_cache(maxsize=4096)
def _changes_in(name: str, year: int) -> tuple[tuple[int, int], ...]:
    """Find (second, new offset) for each clock change of a year. zoneinfo does not list them."""
    zone = zone_of(name)
    days = range(_new_year(year), _new_year(year + 1) + 1, DAY // SECOND)
    offsets = [_offset(zone, day) for day in days]
    changes = []
    for k in np.flatnonzero(np.diff(offsets)):
        before, after = days[k], days[k + 1]
        while after - before > 1:
            middle = (before + after) // 2
            if _offset(zone, middle) == offsets[k]:
                before = middle
            else:
                after = middle
        changes.append((after, offsets[k + 1]))
    return tuple(changes)


def clock_changes(low: int, high: int, tz: TimeZone | None) -> tuple[Ints, Ints]:
    """Return the k instants at which clocks change around a span, and the k + 1 UTC offsets."""
    name = zone_name(tz)
    if name is None:
        return np.empty(0, np.int64), np.zeros(1, np.int64)
    first, last = np.clip([year_of(low) - 1, year_of(high) + 1], _FIRST_YEAR, _LAST_YEAR).tolist()
    changes = [change for year in range(first, last + 1) for change in _changes_in(name, year)]
    offsets = [_offset(zone_of(name), _new_year(first)), *(offset for _, offset in changes)]
    instants = np.array([instant for instant, _ in changes], np.int64)
    return instants * SECOND, np.array(offsets, np.int64) * SECOND


def to_wall(values: Axis, tz: TimeZone | None) -> Axis:
    """Return what local clocks show at points of the axis."""
    if tz is None or not values.size:
        return values
    instants, offsets = clock_changes(values.min(), values.max(), tz)
    return values + offsets[np.searchsorted(instants, values, side="right")]


def from_wall(wall: Axis, tz: TimeZone | None) -> Axis:
    """Place wall-clock readings on the axis, by the rule of `localize`."""
    if tz is None or not wall.size:
        return wall
    instants, offsets = clock_changes(wall.min(), wall.max(), tz)
    # The old offset holds until the repeated or skipped readings are over.
    switches = instants + np.maximum(offsets[:-1], offsets[1:])
    return wall - offsets[np.searchsorted(switches, wall, side="right")]


def second_pass(values: Ints, tz: TimeZone | None) -> Ints:
    """Move points in the first pass of a repeated hour to its second. Others stay."""
    wall = to_wall(values, tz)
    later = wall - (to_wall(values + DAY, tz) - (values + DAY))
    return np.where(to_wall(later, tz) == wall, later, values)


def first_reaching(wall: int, tz: TimeZone | None) -> int:
    """Return the first instant at which local clocks show a reading, or jump past it."""
    instant = from_wall(np.array([wall]), tz)
    if to_wall(instant, tz)[0] == wall:
        return int(instant[0])
    changes, _ = clock_changes(wall, wall, tz)
    return int(changes[changes <= instant[0]][-1])


def to_axis(series: pd.Series | pd.Index) -> tuple[Axis, Bools]:
    """Return times as values on the axis, and which of them are valid."""
    if series.dtype.kind == "M":
        index = pd.DatetimeIndex(series)
        stamps = index.asi8.view(f"M8[{index.unit}]")
        values = stamps.astype("M8[us]", copy=False).view(np.int64)
        return values, values != NOT_A_TIME
    if pd.api.types.is_numeric_dtype(series.dtype) and not pd.api.types.is_bool_dtype(series.dtype):
        numbers = series.to_numpy(dtype=np.float64, na_value=np.nan)
        return numbers, np.isfinite(numbers)
    raise InputError(
        f"Times must be dates or plain numbers, not {series.dtype}. read_events parses text."
    )


def from_axis(values: ArrayLike, tz: TimeZone | None, numeric: bool = False) -> pd.Index:
    """Return values on the axis as pandas times in a zone, or as plain numbers."""
    if numeric:
        return pd.Index(np.asarray(values, np.float64))
    index = pd.DatetimeIndex(np.asarray(values, np.int64).view("M8[us]"))
    if tz is None:
        return index
    zone = zone_of(tz)
    # By name, so that pandas takes the library that its other stamps use.
    return index.tz_localize("UTC").tz_convert(zone.key if isinstance(zone, ZoneInfo) else zone)


def localize(naive: pd.Series, tz: TimeZone | None) -> pd.Series:
    """Read naive stamps as wall-clock times of a zone.

    A reading in a repeated hour is its first occurrence. A reading in a skipped hour comes from a
    clock not yet put forward, so 02:30 becomes 03:30. Missing times stay missing.
    """
    if tz is None:
        return naive
    wall, valid = to_axis(naive)
    values = wall.copy()
    values[valid] = from_wall(wall[valid], tz)
    return pd.Series(from_axis(values, tz), index=naive.index, name=naive.name)
