"""Observed time, as sorted and disjoint half-open windows on the time axis."""

from collections.abc import Iterable
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Bools
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import advice, option
from laspated_cvx._time.clock import Axis, first_reaching, to_wall
from laspated_cvx._time.parsing import as_pairs, is_number, microseconds, parse_moment

Moment: TypeAlias = str | date | np.datetime64 | float
WindowPairs: TypeAlias = (
    Iterable[Moment | Iterable[Moment] | pd.Interval] | pd.Interval | pd.DataFrame
)


def parse_windows(
    observed: WindowPairs, tz: str | None, numeric: bool, name: str = "observed"
) -> Axis:
    """Read local ``(start, end)`` pairs as a sorted ``(k, 2)`` array, merged where they meet."""
    name = advice(python=name, command=option(name))
    pairs = as_pairs(observed, name)
    if not pairs:
        raise InputError(f"The window is empty: {name} holds no (start, end) pair.")
    windows = np.array(
        [[parse_bound(value, tz, numeric, name) for value in pair] for pair in pairs]
    )
    for pair, (start, end) in zip(pairs, windows, strict=True):
        # A window in order that lies within a skipped hour is no mistake, and holds no time.
        if start > end or (start == end and (numeric or not _in_order(pair, name))):
            raise InputError(
                f"The window {pair!r} in {name} is empty: its end must come after its start. "
                "The end itself is left out."
            )
    return union(windows[windows[:, 0] < windows[:, 1]])


def _in_order(pair: tuple[Moment, Moment], name: str) -> bool:
    start, end = (parse_moment(value, name) for value in pair)
    return start.tz is None and end.tz is None and start < end


def parse_bound(value: object, tz: str | None, numeric: bool, name: str) -> float:
    """Place one local moment on the time axis."""
    if numeric:
        if not is_number(value) or not np.isfinite(value):
            raise InputError(f"Time is plain numbers here, so {name} cannot hold {value!r}.")
        return float(value)
    moment = parse_moment(value, f"Each end of a window in {name}")
    if moment.tz is None:
        return first_reaching(microseconds(moment), tz)
    if tz is None:
        raise InputError(
            f"{name} holds {value!r}, which has a time zone, but the events have none. "
            f"Give {option('tz')} when reading them, or leave the zone out."
        )
    return microseconds(moment)


def union(*sets: Axis) -> Axis:
    """Merge windows that overlap or touch."""
    windows = np.concatenate(sets)
    if not len(windows):
        return windows
    windows = windows[np.argsort(windows[:, 0])]
    reach = np.maximum.accumulate(windows[:, 1])
    apart = windows[1:, 0] > reach[:-1]
    return np.column_stack([windows[np.r_[True, apart], 0], reach[np.r_[apart, True]]])


def distinct(*points: ArrayLike) -> Axis:
    """Merge arrays into one sorted set. On runs that are already sorted, this beats np.unique."""
    merged = np.sort(np.concatenate(points, axis=None), kind="stable")
    return merged[np.r_[True, merged[1:] != merged[:-1]]] if len(merged) else merged


def contains(windows: Axis, values: Axis) -> Bools:
    """Mark the values that lie in a window."""
    return np.searchsorted(windows.ravel(), values, side="right") % 2 == 1


def intersection(first: Axis, second: Axis) -> Axis:
    """Keep the time that is in both sets of windows."""
    return _part(first, second, inside=True)


def difference(first: Axis, second: Axis) -> Axis:
    """Keep the time of the first set of windows that is not in the second."""
    return _part(first, second, inside=False)


def _part(first: Axis, second: Axis, *, inside: bool) -> Axis:
    bounds = distinct(first, second)
    kept = contains(first, bounds[:-1]) & (contains(second, bounds[:-1]) == inside)
    return union(np.column_stack([bounds[:-1], bounds[1:]])[kept])


def describe_windows(windows: Axis, tz: str | None, most: int = 3) -> str:
    """Word the first few windows, in local time."""
    bounds = windows[:most].ravel()
    if bounds.dtype.kind == "f":
        words = [f"{bound:.10g}" for bound in bounds]
    else:  # NumPy, unlike strftime, can spell the day after 9999-12-31
        stamps = np.datetime_as_string(to_wall(bounds, tz).view("M8[us]"), "m").tolist()
        words = [stamp.replace("T", " ").removesuffix(" 00:00") for stamp in stamps]
    shown = ", ".join(f"{a} up to {b}" for a, b in zip(words[::2], words[1::2], strict=True))
    return shown if len(windows) <= most else f"{shown} and {len(windows) - most:,} more"
