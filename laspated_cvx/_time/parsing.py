"""Lengths of time and moments, as users write them."""

import re
import warnings
from collections.abc import Iterable
from datetime import date, timedelta
from numbers import Real
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError
from laspated_cvx._time.clock import DAY, HOUR, SECOND

FIXED, MONTHS, NUMBERS = "microseconds", "months", "numbers"
WEEK = 7 * DAY
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")

_LONGEST = {FIXED: 366_000 * DAY, MONTHS: 12_000}
_UNITS = {
    spelling: meaning
    for spellings, meaning in {
        "s second": (SECOND, FIXED),
        "m t min minute": (60 * SECOND, FIXED),
        "h hr hour": (HOUR, FIXED),
        "d day": (DAY, FIXED),
        "w week": (WEEK, FIXED),
        "M MS ME mo month": (1, MONTHS),
        "QS QE q quarter": (3, MONTHS),
        "YS YE y yr year": (12, MONTHS),
    }.items()
    for spelling in spellings.split()
}


class Length(NamedTuple):
    """An amount of microseconds, of months or of plain numbers."""

    amount: float
    unit: str


def is_number(value: object) -> TypeGuard[float]:
    """Tell plain numbers from dates, durations and booleans."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def is_many(value: object) -> TypeGuard[Iterable[object]]:
    """Tell a list of values from one value."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def parse_length(value: object, name: str) -> Length:
    """Read ``"30min"``, ``"3 months"``, a timedelta or a plain number."""
    amount, unit = (float(value), NUMBERS) if is_number(value) else _clock_length(value, name)
    if not 0 < amount < _LONGEST.get(unit, np.inf):
        raise InputError(f"{name} must be positive and under 1,000 years, not {value!r}.")
    if unit == NUMBERS:
        return Length(amount, unit)
    if round(amount) < 1 or abs(amount - round(amount)) > 1e-3:
        raise InputError(f"{name} must be a whole number of {unit}, not {value!r}.")
    return Length(round(amount), unit)


def _clock_length(value: object, name: str) -> tuple[float, str]:
    text = value.freqstr if isinstance(value, pd.offsets.BaseOffset) else value
    if isinstance(text, str) and (match := re.fullmatch(r"\s*(\d*\.?\d+)?\s*([A-Za-z]+)\s*", text)):
        word = match[2]
        singular = word.lower().removesuffix("s") if len(word) > 2 else word.lower()
        if meaning := _UNITS.get(word) or _UNITS.get(singular):
            return float(match[1] or 1) * meaning[0], meaning[1]
    problem = InputError(
        f"{name} must be a length such as '30min', '2h', '10D' or '3 months', not {value!r}."
    )
    has_unit = isinstance(text, str) and re.search("[A-Za-z:]", text)
    if not (has_unit or isinstance(text, timedelta | np.timedelta64)):
        raise problem
    try:
        with warnings.catch_warnings(action="ignore"):  # pandas frowns on "1d" and "1H"
            return pd.Timedelta(text) / pd.Timedelta(1, "us"), FIXED
    except (ValueError, OverflowError, TypeError):
        raise problem from None


def parse_moment(value: object, name: str) -> pd.Timestamp:
    """Read a date or a time. Text must start with the year or name the month."""
    problem = InputError(
        f"{name} must be a date such as '2016-01-04' or '2016-01-04 08:30', not {value!r}."
    )
    if isinstance(value, str):
        value = str(value).strip()
        named_month = re.search("[A-Za-z]{3}.*\\d{4}", value) and not re.search("[/.-]", value)
        if not (re.match(r"\d{4}", value) or named_month):
            raise problem
        # pandas would read UTC+3 as three hours behind UTC.
        value = re.sub(r"(?i)(?:UTC|GMT) ?(?=[-+]\d)", "", value)
    elif not isinstance(value, date | np.datetime64):
        raise problem
    try:
        moment = pd.Timestamp(value)
    except (ValueError, OverflowError):
        raise problem from None
    if pd.isna(moment):
        raise problem
    return moment


def microseconds(moment: pd.Timestamp) -> int:
    """Count microseconds since the epoch: in UTC if the moment has a zone, else on its clock."""
    return int(moment.to_datetime64().astype("M8[us]").astype(np.int64))


def parse_wall(value: object, name: str) -> int:
    """Read a moment on the local wall clock."""
    moment = parse_moment(value, name)
    if moment.tz is not None:
        raise InputError(f"{name} is a local wall-clock time, so give {value!r} without a zone.")
    return microseconds(moment)


def parse_offset(value: object, name: str) -> Length:
    """Read a place in a period: ``"Mon 08:00"``, ``"17:30"``, a length or a number."""
    if is_number(value):
        return Length(float(value), NUMBERS)
    text = str(value).strip()
    if match := re.fullmatch(r"([A-Za-z]{3,})?\s*(?:(\d\d?):([0-5]\d))?", text):
        days = [k for k, day in enumerate(WEEKDAYS) if day.startswith((match[1] or "M").title())]
        minutes = int(match[2] or 0) * 60 + int(match[3] or 0)
        if text and days and minutes <= 24 * 60:
            return Length(days[0] * DAY + minutes * 60 * SECOND, FIXED)
        raise InputError(f"{name} must be a time such as '08:00' or 'Mon 08:00', not {value!r}.")
    return Length(*_clock_length(value, name))


def as_pairs(given: object, name: str) -> list[tuple[Any, Any]]:
    """Read one ``(start, end)`` pair, several, or a table of two columns."""
    if isinstance(given, pd.DataFrame):
        given = list(given.itertuples(index=False))
    items = list(given) if is_many(given) else [given]
    items = [(item.left, item.right) if isinstance(item, pd.Interval) else item for item in items]
    if len(items) == 2 and not any(map(is_many, items)):
        items = [items]
    pairs = [tuple(item) if is_many(item) else (item,) for item in items]
    for pair in pairs:
        if len(pair) != 2:
            raise InputError(f"{name} takes (start, end) pairs, not {pair!r}.")
    return [(start, end) for start, end in pairs]


def describe_length(amount: float, unit: str) -> str:
    """Word a length in its largest whole unit."""
    if unit == NUMBERS:
        return f"{amount:g}"
    sizes = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": 60 * SECOND, "second": SECOND}
    sizes = {"year": 12, "month": 1} if unit == MONTHS else sizes | {"microsecond": 1}
    word, size = next((word, size) for word, size in sizes.items() if amount % size == 0)
    return f"{amount // size:,} {word}" + "s" * (amount != size)
