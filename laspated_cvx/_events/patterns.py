"""Reading stamps by a user's `strptime` pattern, without the misreadings that it allows."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import advice, option
from laspated_cvx._events.stamps import ZoneNames, full_year, split_stamps
from laspated_cvx._time.clock import NOT_A_TIME, to_axis

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ZONES = {"%z": r"(?:Z|[-+]\d\d(?::?\d\d){0,2})", "%Z": r"[A-Za-z/_]+"}


@dataclass(frozen=True)
class Pattern:
    """A pattern, and the UTC offset that it spells out, such as the Z of ``%H:%M:%SZ``."""

    text: str
    has_offset: bool
    offset: int

    @classmethod
    def of(cls, text: str, zone_names: ZoneNames) -> Self:
        """Check a pattern."""
        _parse(pa.array(["0"]), text)
        fields = set(re.findall("%(.)", text))
        if not fields & set("YyGcxFDs"):
            raise InputError(
                f"{named_format(text)} has no year, so weekdays would be those of 1900. Add a "
                f"column with the date or the year to {option('time')}, and %Y to the pattern."
            )
        if ("d" in fields and not fields & set("mbB")) or re.search("%[HI].?%m", text):
            raise InputError(f"In {named_format(text)}, the month must be %m and the minute %M.")
        # strptime passes over PM beside %H, and reads the 12 of a lone %I as midnight.
        text = text.replace("%H", "%I") if "p" in fields else text.replace("%I", "%H")
        if fields & set("zZ"):
            return cls(text, zone_names is not None, 0)
        after_clock = ["", *re.findall(r"%[HIMSfp](?:[.:,]\d+)*([^%]*)", text)][-1].strip(" ,")
        literal = split_stamps(pa.array([f"2000-01-01 00:00 {after_clock}"]), zone_names)
        return cls(text, bool(literal.has_offset[0]), int(literal.offset[0]))

    @property
    def order(self) -> str | None:
        """The order of day, month and year, if it is a usual one."""
        letters = re.findall("%([dmyY])", re.sub("%[bB]", "%m", self.text))
        return _ORDERS.get("".join(letters).lower())

    @property
    def months(self) -> int:
        """The months that a stamp stands for, or 0 if the pattern has a day."""
        fields = set(re.findall("%(.)", self.text))
        return 12 if fields <= set("Yy") else 1 if fields <= set("YymbB") else 0

    def read(self, text: pa.Array) -> Ints:
        """Return microseconds, in UTC if the pattern has an offset, or NOT_A_TIME."""
        bare = (text, self.text)
        short_year = bool(set(re.findall("%(.)", self.text)) & set("yxD"))
        if short_year or not self.has_offset:
            bare = _without_zone(*bare)
        values = _parse(text, self.text) if self.has_offset else _parse(*bare)
        valid = values != NOT_A_TIME
        if short_year:
            wall = values if bare[1] == self.text or not self.has_offset else _parse(*bare)
            wall = np.where(wall == NOT_A_TIME, 0, wall)
            if _century_shift(np.array([wall.min(initial=0), wall.max(initial=0)])).any():
                values = values + _century_shift(wall)
        return np.where(valid, values - self.offset, NOT_A_TIME)


def named_format(time_format: object) -> str:
    """Name the option and its value, as the subject of a message."""
    return advice(f"time_format {time_format!r}", option("time_format", time_format))


def _without_zone(text: pa.Array, pattern: str) -> tuple[pa.Array, str]:
    """Take ``%z`` or ``%Z`` out of a pattern, and what it stands for out of the stamps."""
    for field, zone in _ZONES.items():
        before, found, after = pattern.partition(field)
        if found:
            tail = r"[\pL\d]+".join(map(re.escape, re.split("%.", after)))
            text = pc.replace_substring_regex(text, f"{zone}({tail})$", r"\1")
            pattern = before + after
    return text, pattern


def _century_shift(wall: Ints) -> Ints:
    """Return the microseconds from the century that strptime gives a short year to ours."""
    months = wall.view("M8[us]").astype("M8[M]")
    years = months.view(np.int64) // 12 + 1970
    moved = months + (12 * (full_year(years % 100) - years)).view("m8[M]")
    return (moved.astype("M8[us]") - months.astype("M8[us]")).view(np.int64)


def _parse(text: pa.Array, pattern: str) -> Ints:
    # pandas takes these two words for the present, whatever the pattern.
    words = pa.array(["now", "today"], text.type)
    if (pc.min(pc.binary_length(text)).as_py() or 0) <= len("today"):
        text = pc.if_else(pc.is_in(text, words), pa.scalar(None, text.type), text)
    stamps, full = text.to_pandas(), pattern
    # A week without a weekday stands for its first day.
    fields = set(re.findall("%(.)", pattern))
    if fields & set("VUW") and not fields & set("aAuw"):
        stamps, full = stamps + (" 0" if "U" in fields else " 1"), f"{pattern} %w"
    try:
        stamps = pd.to_datetime(stamps, format=full, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"{named_format(pattern)} is not a pattern: {error}") from error
    return to_axis(stamps)[0]
