"""Taking written dates and times apart, in any common spelling.

With every digit replaced by 0, a million stamps have only a few shapes, such as
``00/00/0000 0:00 PM``. Each shape is matched once, and NumPy then gathers the digits of all rows.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
import pyarrow as pa

from laspated_cvx._base.arrays import Bools, Ints
from laspated_cvx._time.clock import HOUR, NOT_A_TIME, SECOND

# The whole years that pandas holds in every unit. Others are placeholders, such as 9999-12-31.
FIRST_YEAR, LAST_YEAR = 1678, 2261
# Where the year, month and day stand among the three numbers of a date such as 03/04/21.
ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}

# The offset in seconds of names such as ``est``. None passes over all offsets and names.
ZoneNames = Mapping[str, int] | None

_MONTHS = (
    "january janeiro enero janvier januar gennaio",
    "february fevereiro febrero fevrier februar febbraio",
    "march marco marzo mars marz mrz",
    "april abril avril aprile",
    "may maio mayo mai maggio",
    "june junho junio juin juni giugno",
    "july julho julio juillet juli luglio",
    "august agosto aout",
    "september setembro septiembre septembre settembre",
    "october outubro octubre octobre oktober ottobre",
    "november novembro noviembre novembre",
    "december dezembro diciembre decembre dezember dicembre",
)
_NAME = r"(?P<name>(?:[^\W\d_][\u0300-\u036f]?){3,10})\.?"
_GAP = r"(?:[-/., ]*| de )"
# How the names of weekdays start, in the languages of the months.
_DAYS = "tue|wed|thu|sun|lun|mar|mer|jeu|jue|gio|ven|vie|seg|ter|qua|qui|sex|mo|di|mi|do|fr|s[aáo]"
_WEEKDAY = rf"(?:(?:{_DAYS})[^\W\d]*(?:-feira)?\.?,? +)?"
# The year before the first of each era: Taiwan's, then Japan's with their initials.
_ERAS = {"民國": 1911, "民国": 1911, "令和": 2018, "r": 2018, "平成": 1988, "h": 1988, "昭和": 1925}
_MONTH_AND_DAY = (
    r"(?:[-/.]| ?[年년]) ?(?P<month>00?)(?:[-/.]| ?[月월]) ?(?P<day>00?)(?:\.| ?[日일])?"
)
_DATES = (
    rf"(?P<year>0000){_MONTH_AND_DAY}",
    r"(?P<first>00?)[-/.] ?(?P<second>00?)[-/.] ?(?P<year>0000|00)",
    rf"(?P<day>00?)(?:st|nd|rd|th)?{_GAP}{_NAME}{_GAP}(?P<year>0000|00)",
    rf"{_NAME}[-/ ]*(?P<day>00?)(?:st|nd|rd|th)?[-/, ]+(?P<year>0000|00)",
    rf"(?P<year>0000)[-/ ]{_NAME}[-/ ](?P<day>00?)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    rf"(?:中華)?(?P<era>{'|'.join(_ERAS)}) ?(?:(?P<year>0{{1,3}})|元){_MONTH_AND_DAY}",
)
_WHOLE_MONTHS = (
    r"(?P<year>0000)(?:[-/]|\.(?=00)| ?m|-m| ?[年년] ?)(?P<month>00?)(?: ?[月월])?",
    r"(?P<month>00?)[-/.](?P<year>0000)",
    rf"{_NAME}{_GAP}(?P<year>0000)",
    rf"(?P<year>0000)[-/ ]?{_NAME}",
    r"(?P<year>0000)[-/ ]?(?P<quarter>[qt])(?P<month>0)",
    r"(?P<quarter>[qt])(?P<month>0)[-/ ](?P<year>0000)",
)
_LATE_WEEKDAY = r"(?: ?\([^\W\d]{1,3}\)| ?(?:星期|週|周)[^\W\d]| ?[^\W\d](?:曜日?|요일))?"
_HALVES = {"a": 1, "上午": 1, "午前": 1, "오전": 1, "p": 2, "下午": 2, "午後": 2, "오후": 2}
_HALF_WORDS = "|".join(word for word in _HALVES if len(word) > 1)
_AT = "at|-|às?|a las?|um|alle|ore"
_BEFORE_CLOCK = rf"(?:t|_|:|,? +(?:(?:{_AT}) )?|(?<=[日일)]))(?:(?P<early_half>{_HALF_WORDS}) ?)?"
_FRACTION = r"(?:[.,:](?P<fraction>0{1,6})0*)?"
_HALF = rf"(?: ?hrs?\.?| ?h| ?uhr)?(?: ?(?P<half>[ap]|{_HALF_WORDS})(?:\.? ?m\.?|(?![a-z])))?"
_CLOCKS = (
    rf"(?P<hour>00?)(?:[:h](?P<minute>00?)(?::(?P<sec>00?){_FRACTION})?)?{_HALF}",
    rf"(?P<hour>00?)\.(?P<minute>00)\.(?P<sec>00){_FRACTION}{_HALF}",
    rf"(?P<hour>00)(?P<minute>00)(?:(?P<sec>00){_FRACTION})?{_HALF}",
    r"(?P<hour>00?) ?[時时點点시](?: ?(?P<minute>00?) ?[分분]?(?: ?(?P<sec>00?) ?[秒초])?)?[頃경]?",
)
_ZONE = (
    r"(?: ?(?:utc|gmt)?(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
    r"(?: ?[(\[].*[)\]]| [a-z]{3,4})?| ?(?P<zone>z|[a-z]{3,5}))?"
)
_PATTERNS = (
    *(
        rf"'?{_WEEKDAY}{date}{_LATE_WEEKDAY}(?:{_BEFORE_CLOCK}{clock}{_ZONE})?"
        for clock in _CLOCKS
        for date in _DATES
    ),
    rf"{_WEEKDAY}{_NAME} +(?P<day>00?) {_CLOCKS[0]}{_ZONE} (?P<year>0000)",
    *(f"'?{month}" for month in _WHOLE_MONTHS),
)
_DIGITS = (
    *("year", "month", "day", "first", "second"),
    *("hour", "minute", "sec", "fraction", "zone_hour", "zone_minute"),
)
_FACTS = (
    *("matched", "era", "named_month", "months"),
    *("half", "sign", "has_offset", "named_offset"),
)
_LONGEST_STAMP = 80
_ZEROED = np.frombuffer(bytes(range(256)).translate(bytes.maketrans(b"123456789", b"0" * 9)), "u1")


@dataclass(frozen=True)
class StampParts:
    """The parts of written stamps, before the order of day and month is known."""

    valid: Bools
    year: Ints
    month: Ints
    day: Ints
    clock: Ints  # microseconds after midnight
    offset: Ints  # microseconds ahead of UTC
    has_offset: Bools
    open_order: Bools  # `day`, `month` and `year` hold the three numbers as written
    may_start_with_year: Bools
    months: Ints  # 1 for a whole month and 3 for a quarter, whose first day is given; otherwise 0

    def allows(self, order: str) -> Bools:
        """Say which dates could be in this order, by the ranges of day and month alone."""
        _, month, day = self._ordered(order)
        possible = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        return possible & (self.may_start_with_year | ~self.open_order | (order != "year first"))

    def wall_clock(self, order: str) -> Ints:
        """Return microseconds since 1970 as written, or NOT_A_TIME."""
        year, month, day = self._ordered(order)
        if (short := self.open_order & (year < 100)).any():
            year = np.where(short, full_year(year), year)
        valid = self.valid & self.allows(order) & (year >= FIRST_YEAR) & (year <= LAST_YEAR)
        months = np.where(valid, (year - FIRST_YEAR) * 12 + month - 1, 0)
        starts = np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="M8[M]").astype("M8[D]")
        days = starts.view(np.int64)[months] + day - 1
        valid &= days < starts.view(np.int64)[months + 1]
        return np.where(valid, days * 24 * HOUR + self.clock, NOT_A_TIME)

    def _ordered(self, order: str) -> tuple[Ints, Ints, Ints]:
        if not self.open_order.any():
            return self.year, self.month, self.day
        written = (self.day, self.month, self.year)
        year, month, day = (
            np.where(self.open_order, written[at], known)
            for at, known in zip(ORDERS[order], (self.year, self.month, self.day), strict=True)
        )
        return year, month, day


def split_stamps(text: pa.Array, zone_names: ZoneNames) -> StampParts:
    """Take stamps apart."""
    text = text.cast(pa.large_string()).fill_null("")
    _, offsets, data = text.buffers()
    starts = np.frombuffer(offsets, np.int64)[text.offset :][: len(text)]
    characters = np.frombuffer(data or b"0", np.uint8)
    zeroed = pa.Array.from_buffers(
        text.type, len(text), [None, offsets, pa.py_buffer(_ZEROED[characters])], offset=text.offset
    ).dictionary_encode()
    layouts = np.array(
        [_layout(shape, zone_names) for shape in zeroed.dictionary.to_pylist()], np.int32
    ).reshape(-1, 2 * len(_DIGITS) + len(_FACTS))
    shapes = zeroed.indices.to_numpy().astype(np.intp)

    def per_row(column: int) -> Ints:
        values = layouts[:, column].astype(np.int64)
        same = len(values) and (values == values[0]).all()
        return np.broadcast_to(values[0], len(shapes)) if same else values[shapes]

    number: dict[str, Ints] = {}
    length: dict[str, Ints] = {}
    for at, field in enumerate(_DIGITS):
        length[field], value = per_row(2 * at + 1), np.broadcast_to(np.int32(0), len(shapes))
        if longest := layouts[:, 2 * at + 1].max(initial=0):
            position, shortest = starts + per_row(2 * at), layouts[:, 2 * at + 1].min()
            for k in range(longest):
                longer = value * 10 + (characters[k:].take(position, mode="clip") & 15)
                value = longer if k < shortest else np.where(k < length[field], longer, value)
        number[field] = value.astype(np.int64) if longest else np.broadcast_to(0, len(shapes))
    fact = {name: per_row(2 * len(_DIGITS) + at) for at, name in enumerate(_FACTS)}
    return _assemble(number, length, fact)


def _assemble(
    number: dict[str, Ints], length: dict[str, Ints], fact: dict[str, Ints]
) -> StampParts:
    hour, half = number["hour"], fact["half"]
    valid = (fact["matched"] == 1) & (number["minute"] < 60) & (number["sec"] <= 60)
    valid &= (hour <= 24) & (number["zone_hour"] <= 14) & (number["zone_minute"] < 60)
    valid &= number["zone_minute"] != 59  # 09:00-09:59 is a band of hours, not an offset
    # "13:05 PM" says the same thing twice, but "13:05 AM" contradicts itself.
    valid &= (half == 0) | (hour <= 12) | ((half == 2) & (hour < 24))
    hour = np.where(half == 0, hour, hour % 12 + 12 * (half == 2))
    # A leap second stays in its own minute.
    clock = (hour * 3600 + number["minute"] * 60 + np.minimum(number["sec"], 59)) * SECOND
    if number["fraction"].any():
        clock += number["fraction"] * 10 ** (6 - length["fraction"])
    offset = fact["sign"] * (number["zone_hour"] * 3600 + number["zone_minute"] * 60)
    open_order, short_year = length["first"] > 0, length["year"] == 2
    year = number["year"]
    if (to_widen := short_year & ~open_order).any():
        year = np.where(to_widen, full_year(year), year)
    if fact["era"].any():
        year = np.where(fact["era"], fact["era"] + number["year"], year)
    month = number["month"] + number["second"] + fact["named_month"]
    if (quarterly := fact["months"] == 3).any():
        month = np.where(quarterly, 3 * month - 2, month)
    return StampParts(
        valid=valid,
        year=year,
        month=month,
        day=number["day"] + number["first"] + (fact["months"] > 0),
        clock=clock,
        offset=(offset + fact["named_offset"]) * SECOND,
        has_offset=fact["has_offset"] == 1,
        open_order=open_order & (short_year | (number["year"] >= FIRST_YEAR)),
        may_start_with_year=short_year & (length["first"] == 2),
        months=fact["months"],
    )


def full_year(year: Ints) -> Ints:
    """Return the latest year with these last two digits that has begun anywhere on Earth."""
    latest = (datetime.now(UTC) + timedelta(hours=14)).year
    return latest - (latest - year) % 100


def _layout(shape: str, zone_names: ZoneNames) -> list[int]:
    """Return the byte position and length of each number of a shape, then its `_FACTS`."""
    nothing = [0] * (2 * len(_DIGITS) + len(_FACTS))
    if shape.count("0") < 2 or len(shape) > _LONGEST_STAMP:
        return nothing
    match = next(filter(None, (_compiled(pattern).fullmatch(shape) for pattern in _PATTERNS)), None)
    if match is None:
        return nothing
    found = {key: value.lower() for key, value in match.groupdict().items() if value}
    month = _month_number(found["name"]) if "name" in found else 0
    if zone_names is None:
        if found.get("zone", "z") not in ("z", "utc", "gmt") and not match["zone"].isupper():
            return nothing
        found = {key: value for key, value in found.items() if not key.startswith(("zone", "sign"))}
    named_offset = (zone_names or {}).get(found["zone"]) if "zone" in found else 0
    if month is None or named_offset is None:
        return nothing
    layout = []
    for field in _DIGITS:
        start = len(shape[: match.start(field)].encode()) if field in found else 0
        layout += [start, len(found.get(field, ""))]
    # The first year of an era is written with a word.
    era = _ERAS[found["era"]] + ("year" not in found) if "era" in found else 0
    months = 0 if "day" in found or "first" in found else 3 if "quarter" in found else 1
    half = _HALVES.get(found.get("half") or found.get("early_half", ""), 0)
    sign = -1 if found.get("sign") == "-" else 1
    has_offset = "sign" in found or "zone" in found
    return [*layout, 1, era, month, months, half, sign, has_offset, named_offset]


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    """Compile a pattern when a shape first gets as far, since most files need only one."""
    return re.compile(pattern, re.IGNORECASE)


def _month_number(name: str) -> int | None:
    plain = unicodedata.normalize("NFD", name).encode("ascii", "ignore").decode()
    found = [at + 1 for at, names in enumerate(_MONTHS) if f" {plain}" in f" {names}"]
    return found[0] if len(found) == 1 and len(plain) >= 3 else None
