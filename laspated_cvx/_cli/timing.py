"""From flags to a calendar and its windows."""

from argparse import Namespace
from typing import Any

from laspated_cvx._base.errors import InputError
from laspated_cvx._cli.arguments import UsageError
from laspated_cvx._time import Calendar, slots_of
from laspated_cvx._time.parsing import FIXED, MONTHS, parse_length, parse_wall

_PERIODS = {"day": "1D", "week": "7D", "month": "1 month", "year": "1 year"}


def make_calendar(flags: Namespace) -> Calendar:
    """Build the calendar that the flags ask for."""
    period = _number_or_text(_PERIODS.get(flags.period.lower(), flags.period))
    length, unit = parse_length(period, "--period")
    if flags.step is not None:
        step = [_number_or_text(text) for text in flags.step]
        for one in step:
            parse_length(one, "--step")  # the calendar's own error would not name the flag
    elif unit == MONTHS:
        step = ["1 month" if length > 1 else "1D"]
    elif unit == FIXED:
        step = ["1h"]
    else:
        raise UsageError("A --period that is a plain number needs --step.")
    steps = step if len(step) > 1 else step[0]
    origin = (
        _number_or_text(flags.origin)
        if isinstance(period, float) and flags.origin
        else flags.origin
    )
    if origin is not None and not isinstance(period, float):
        parse_wall(origin, "--origin")
    calendar = Calendar.periodic(period, steps, origin=origin)
    if flags.holidays is None:
        return calendar
    country, _, subdivision = flags.holidays.partition("-")
    holidays = Calendar.holidays(country, subdivision=subdivision.upper() or None)
    try:
        slots = Calendar.daily(steps)
    except InputError:  # the steps are longer than a day, or do not fill it
        slots = None
    return calendar.with_special(holidays, slots=slots)


def windows(flags: Namespace, calendar: Calendar) -> dict[str, Any]:
    """Return the options of `count` that say when events were recorded."""
    read = _number_or_text if slots_of(calendar).numeric else str
    return {
        name: [(read(start), read(end)) for start, end in pairs]
        for name, pairs in (("observed", flags.observed), ("outages", flags.outage))
        if pairs
    }


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
