"""Dates and units as people say them."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, check_choice
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.report import details_of
from laspated_cvx._inference.estimate import rate_units
from laspated_cvx._time.clock import Axis, from_axis, to_wall

Per = Literal["auto", "hour", "day", "week", "year"]
Reading: TypeAlias = pd.Timestamp | float  # of the local clock, or a plain number
HOURS_IN: dict[Per, float] = {"hour": 1.0, "day": 24.0, "week": 168.0, "year": 8766.0}


class Unit(NamedTuple):
    """What a key shows: the rates times `factor`, which are then in the units of `label`."""

    label: str
    factor: float = 1.0


def unit_for(data: Counts, rates: Floats, per: Per = "auto") -> Unit:
    """Choose the shortest time in which the middle one of some rates gives an event."""
    check_choice("per", per, ("auto", *HOURS_IN))
    if layout_of(data).unit != "hours":
        if per != "auto":
            raise InputError(f"Time is plain numbers here, so there are no rates per {per}.")
        return Unit(rate_units(data))
    positive = rates[rates > 0]
    middle = np.median(positive) if len(positive) else 1.0
    if per == "auto":
        enough = [name for name, hours in HOURS_IN.items() if middle * hours >= 1]
        per = enough[0] if enough else "year"
    return Unit(f"events per {per}", HOURS_IN[per])


def unit_of_slots(data: Counts, rates: Floats) -> Unit:
    """Choose units for rates by slot. "Per week" would be misread beside the hours of a day."""
    if layout_of(data).unit != "hours":
        return Unit(rate_units(data))
    shortest = layout_of(data).durations.min()
    if shortest >= HOURS_IN["day"]:
        found = unit_for(data, rates)
        return found if found.factor > 1 else unit_for(data, rates, "day")
    top = np.nanmax(np.append(rates, 0))
    if not 0 < top < 0.1:
        return Unit(rate_units(data))
    hours = 10.0 ** min(np.ceil(-np.log10(top)), 6)
    return Unit(f"events per {hours:,.0f} hours", hours)


def covered(data: Counts) -> Axis | None:
    """Return the first and the last observed moment, if the counts know them."""
    if (history := arrays_of(data).history) is not None and history.pieces.any():
        line = history.timeline
        return np.array([line.start[history.pieces].min(), line.end[history.pieces].max()])
    if data.report is None or not (windows := details_of(data.report).windows).size:
        return None
    return np.array([windows.min(), windows.max()])


def readings(marks: Axis, data: Counts) -> pd.Index:
    """Return what the local clock shows at some moments."""
    return from_axis(to_wall(marks, data.tz), None, marks.dtype.kind == "f")


def dates_covered(data: Counts) -> str:
    """Word the time that some counts cover, or return "" if they do not know it."""
    window = covered(data)
    return "" if window is None else span(*readings(window, data))


def span(start: Reading, end: Reading) -> str:
    """Word a half-open window. Whole days are named by the first and the last."""
    if not isinstance(start, pd.Timestamp) or not isinstance(end, pd.Timestamp):
        return f"time {start:,.10g} to {end:,.10g}"
    if start != start.normalize() or end != end.normalize():
        return f"{day(start)} {start:%H:%M} to {day(end)} {end:%H:%M}"
    last = end - pd.Timedelta(days=1)
    if start == last:
        return f"{start:%a} {day(start)}"
    if start.day == 1 and end == start + pd.DateOffset(months=1):
        return f"{start:%B %Y}"
    return f"{f'{start.day} {start:%b}' if start.year == last.year else day(start)} to {day(last)}"


def day(moment: pd.Timestamp) -> str:
    """Write a date so that its day and month cannot be mistaken."""
    return f"{moment.day} {moment:%b %Y}"
