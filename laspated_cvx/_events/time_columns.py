"""Joining the time columns of a table into one written stamp a row.

What digits stand for, such as the 22 of a clock or the 18 of a date, is settled on the whole table.
Dates and clocks repeat, so only their distinct values are rewritten.
"""

import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from laspated_cvx._base.arrays import Bools, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import option
from laspated_cvx._events.stamps import ORDERS, full_year, split_stamps
from laspated_cvx._files.cells import as_text, name_key
from laspated_cvx._time.clock import DAY, NOT_A_TIME, to_axis, to_wall

SAMPLE_ROWS = 1000
# Stands in for a cell that is filled and unreadable.
_UNREADABLE = "0?0"
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_DATE_PARTS = _PARTS[:3]
_WORDS = {
    word: part
    for part, words in {
        "year": "year yr y yy yyyy an annee ano anno anio any jahr ujahr jaar 年 년",
        "month": "month mon mo mois mes mese monat umonat maand 月 월",
        "day": "day d dd jour dia giorno tag dag 日 일",
        "hour": "hour hr h hh heure hora ora stunde ustunde uur",
        "packed clock": "hhmm hrmn",
        "quarter": "quarter qtr q trimestre quartal",
        "other period": "semester semestre doy yday jday julian",
    }.items()
    for word in words.split()
}
_WEEKDAY_NAME = (
    "weekday|dayofweek|wochentag|dia(d[ae])?(la)?semana|jour(dela)?semaine|^w?dow$|^wday$"
)
_WEEK_NAME = r"(?:week|woche|semaine|semana|settimana)\b|\b(?:wk|kw|week(?:no|num|number|ofyear))\b"
_YEAR, _MONTH = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])"
# As ISO 8601 and pandas write a week.
WEEK = r"^\d{4}-?W\d\d(?:-?\d)?$|^\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d$"
_YEAR_AND_MONTH = rf"^({_YEAR})(?:({_MONTH})|[-/](\d\d?))$"
# Dates of digits alone, other than 20210614, and the same with separators.
_COMPACT = {
    rf"^({_YEAR}{_MONTH}\d\d)((?:\d\d){{1,3}})$": r"\1T\2",
    rf"^(\d\d?)(\d\d)({_YEAR})$": r"\1/\2/\3",
    rf"^({_YEAR})({_MONTH})$": r"\1-\2",
    r"^(\d\d)(\d\d)(\d\d)$": r"\1/\2/\3",
}
_MIDNIGHT = (
    r"(?i)(?:T|,? +)(?:0?0{0}(?: ?AM)?|12{0} ?A\.? ?M\.?|(?:上午|午前|오전) ?(?:12|0?0){0})"
    r"(?: ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?$"
).format(r"[:.]00(?:[:.]00(?:[.,]0+)?)?")
_EDGE = r"\d\d?(?:[:.h]?\d\d(?::\d\d)?| ?h)?(?: ?[ap]m)?"
_BAND = rf"(?i)^(?P<start>{_EDGE}) ?(?:[-–~]|to|à|a|bis) ?(?P<end>{_EDGE})(?: ?(?:h|hrs?|uhr))?$"
_WESTERN_OFFSET = r"^(?:0\d|1[0-2])(?::[03]0)?$"
_DOTTED = r"^([01]?\d|2[0-4])\.([0-5]\d)$"
_HOUR = r"^(?:[01]?\d|2[0-4])$"
_HHMM = r"(?:[01]?\d|2[0-4])[0-5]\d"
# Below this share of a column, longer numbers are slips among shorter ones.
_SLIPS = 0.1
_LONG_RUN = 10_000


class TimeColumns:
    """The time columns of one table. `clock_zone` is the zone of its wall clocks."""

    def __init__(
        self,
        names: Sequence[Hashable],
        time_format: str | None,
        clock_zone: str | None,
        scan: Callable[[], Iterator[pd.DataFrame]],
    ) -> None:
        if all(name_key(name) in _PARTS for name in names):
            names = sorted(names, key=lambda name: _PARTS.index(name_key(name)))
            _check_no_gap([name_key(name) for name in names], time_format)
        self.names, self._format, self._zone, self._scan = names, time_format, clock_zone, scan
        self._named_parts = [_named_part(name) for name in names]
        self._clock_digits: int | None = None

    def text(self, chunk: pd.DataFrame) -> pa.Array:
        """Return one stamp a row, which is null where a part is blank."""
        return self.join(self._parts(chunk))

    def join(self, parts: list[pa.Array]) -> pa.Array:
        """Make stamps of the columns' text."""
        if self._format is not None and "%" in self._format:
            return self._join_for_pattern(parts, self._format)
        if len(parts) == 1:
            return self._separated(_from_dotnet(parts[0]))
        return self.with_clock(*self._take_date(parts))

    def with_clock(self, date: pa.Array, clock: list[pa.Array]) -> pa.Array:
        """Add to dates their clock, which is whole, or in parts from the hour down."""
        if len(clock) == 1:
            if not _are_plain_clocks(clock[0]):
                clock = [_rewritten(clock[0], partial(self._written_clocks, rows=len(date)))]
        elif clock:
            hours, *rest = clock
            marked = (_rewritten(part, _after_hours) for part in rest)
            clock = [_joined([_rewritten(hours, _bare), *marked], "")]
        return _joined([date, *clock], " ") if clock else date

    def check_months(self) -> None:
        """Refuse stamps such as 2010-11 that are weeks or financial years, and not months."""
        if len(self.names) > 1:
            return
        if self._named_parts == ["week"] and _mostly(self.sample[0], _YEAR_AND_MONTH):
            raise _weeks_error(self.names[0], "-" if _mostly(self.sample[0], "-") else "")
        years: set[str] = set()
        for chunk in self._scan():
            years.update(self.text(chunk).drop_null().unique().to_pylist())
            spans = (re.fullmatch(r"(\d{4})[-/](\d\d)", year) for year in years)
            if not all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
                return
        if len(years) > 1:
            raise InputError(
                f"The time column {self.names[0]!r} seems to hold financial years, such as "
                f"{min(years)!r}. Replace each with the date on which it starts. If they are "
                f"months, pass a pattern, as in {option('time_format', '%Y-%m')}."
            )

    def typed_dates(self, cells: pd.Series) -> tuple[Ints, Bools]:
        """Return the dates that typed midnights stand for, and which cells are filled."""
        cells = numpy_stamps(cells)
        wall, filled = to_axis(cells.dt.tz_localize(None))
        elsewhere = NOT_A_TIME if cells.dt.tz is None else self.dates_of(to_axis(cells)[0])
        return np.where(wall % DAY == 0, wall, elsewhere), filled

    def dates_of(self, instants: Ints) -> Ints:
        """Return the dates that instants stand for: each is a midnight, in UTC or at the place."""
        local = instants.copy()
        moved = (instants != NOT_A_TIME) & (instants % DAY != 0)
        local[moved] = to_wall(instants[moved], self._zone)
        return np.where(local % DAY == 0, local, NOT_A_TIME)

    @cached_property
    def sample(self) -> list[pa.Array]:
        """The text of each column, in the first rows where the first one is filled."""
        sample = [pa.array([], pa.large_string())] * len(self.names)
        for chunk in self._scan():
            chunk = chunk[chunk[self.names[0]].notna().to_numpy()]
            for first in range(0, len(chunk), 4 * SAMPLE_ROWS):
                parts = self._parts(chunk.iloc[first : first + 4 * SAMPLE_ROWS])
                sample = [
                    pa.concat_arrays([known, part.filter(parts[0].is_valid())])[:SAMPLE_ROWS]
                    for known, part in zip(sample, parts, strict=True)
                ]
                if len(sample[0]) == SAMPLE_ROWS:
                    return sample
        return sample

    def _parts(self, chunk: pd.DataFrame) -> list[pa.Array]:
        first, *rest = (chunk[name] for name in self.names)
        if rest and first.dtype.kind == "M":
            days, filled = self.typed_dates(first)
            dates = _date_text(days)
            if (filled & (days == NOT_A_TIME)).any():
                dates = pc.coalesce(dates, part_text(first))
            return [dates, *map(part_text, rest)]
        return [part_text(cells) for cells in (first, *rest)]

    def _join_for_pattern(self, parts: list[pa.Array], pattern: str) -> pa.Array:
        if len(parts) > 1:
            parts[0] = _rewritten(parts[0], self._without_midnight)
            parts[1] = pc.replace_substring_regex(parts[1], r"^\d{4}-\d\d-\d\d[ T]", "")
        # Numbers lose their leading zeros, and strptime would read 130 as 13:00.
        if len(parts) > 1 and (packed := re.search(r" %H%M(%S)?$", pattern)):
            parts[-1] = pc.utf8_lpad(parts[-1], 6 if packed[1] else 4, "0")
        if packed := re.match(r"(?:%[dmy]){2}%([dyY])(?: |$)", pattern):
            short = rf"^(\d{{{7 if packed[1] == 'Y' else 5}}})$"
            parts[0] = _rewritten(parts[0], lambda dates: _replaced(dates, short, r"0\1"))
        return _joined(parts, " ") if len(parts) > 1 else parts[0]

    def _take_date(self, parts: list[pa.Array]) -> tuple[pa.Array, list[pa.Array]]:
        """Return the date, and the parts that are left for the clock."""
        # Whole dates are told by their look, which spares a pass over the table.
        a_part = rf"^\d[\d,]{{0,4}}\D?$|^\D+$|{_YEAR_AND_MONTH}"
        layout = self._layout if matches(parts[0].unique(), a_part).any() else ("date",)
        date, clock = parts[: len(layout)], parts[len(layout) :]
        if layout == ("date",):
            return _rewritten(date[0], lambda d: self._separated(self._without_midnight(d))), clock
        date = [
            _rewritten(part, _REWRITES.get(name, _bare))
            for name, part in zip(layout, date, strict=True)
        ]
        if "year" in layout:
            date = [
                date[layout.index(name)] for name in (*_DATE_PARTS, "quarter") if name in layout
            ]
        return _joined(date, "-"), clock

    @cached_property
    def _layout(self) -> tuple[str, ...]:
        """What each of the columns that make the date holds."""
        sample, named = [_bare(part) for part in self.sample], self._named_parts
        size = min(len(sample), 3)
        if _mostly(sample[0], _YEAR_AND_MONTH) and named[1] == "day":
            return ("year and month", "day")
        if not _mostly(sample[0], r"^\d{1,4}$|^\D+$"):
            return ("date",)
        if set(named[:size]) == set(_DATE_PARTS[:size]):
            return tuple(map(str, named[:size]))
        if "week" in named[:2]:
            raise _weeks_error(self.names[named.index("week")], " ")
        if size == 2:
            if "quarter" in named:
                return ("year", "quarter") if named[1] == "quarter" else ("quarter", "year")
            if {"day", "weekday", "other period"} & set(named) or named[1] == "hour":
                return ("date",)
            return ("month", "year") if _mostly(sample[1], r"^\d{4}$") else ("year", "month")
        if set(named[:2]) == {"year", "month"} and named[2] is not None:
            raise InputError(
                f"{option('time')} names the year and the month, but {self.names[2]!r} is no day "
                "of the month. Add that column, or name only the first two to count by months."
            )
        # Numbers in another order are joined as they stand, and read as 24-1-2018 would be.
        in_order = _mostly(sample[0], r"^\d{3,4}$") or not (
            self._format in ("day first", "month first") or self._may_end_with_year()
        )
        return _DATE_PARTS if in_order else ("number",) * 3

    def _may_end_with_year(self) -> bool:
        """Say whether the third of three short parts looks more like the year than the first."""
        days = r"^(?:0?[1-9]|[12]\d|3[01])\D?$"
        # As in one cell, 23 Oct 12 has its day first.
        names = self.sample[: 1 if self._format == "year first" else 2]
        if any(_mostly(part, r"^\D+$") for part in names) or not _mostly(self.sample[2], days):
            return True
        first, third = set(), set()
        for chunk in self._scan():
            parts = self._parts(chunk)
            first |= set(parts[0].drop_null().unique().to_pylist())
            third |= set(parts[2].drop_null().unique().to_pylist())
        return self._format is None and len(first) > len(third) and min(map(len, third or [""])) > 1

    def _without_midnight(self, dates: pa.Array) -> pa.Array:
        """Drop the clock that spreadsheets and portals give to a date."""
        dates = _replaced(dates, _MIDNIGHT, "")
        if not matches(dates, r"\d:\d\d").any():
            return dates
        stamps = split_stamps(dates, {"z": 0, "utc": 0, "gmt": 0})
        wall = stamps.wall_clock("day first")
        instants = (wall != NOT_A_TIME) & stamps.has_offset & ~stamps.open_order
        days = self.dates_of(np.where(instants, wall - stamps.offset, NOT_A_TIME))
        return pc.coalesce(_date_text(days), dates)

    def _separated(self, dates: pa.Array) -> pa.Array:
        """Put separators in compact dates, such as 14062021."""
        digits = dates.filter(pc.ascii_is_decimal(dates))
        if not len(digits) or not matches(digits.unique(), "|".join(_COMPACT)).any():
            return dates
        spelling = self._compact_spelling
        return dates if spelling is None else _replaced(dates, spelling, _COMPACT[spelling])

    @cached_property
    def _compact_spelling(self) -> str | None:
        dates = self.sample[0]
        for spelling, separated in _COMPACT.items():
            # 201206 may be June 2012 or 6 December 2020, but 202206 is no day.
            if separated == r"\1-\2" and _fit_an_order(dates):
                continue
            if _mostly(dates, spelling):
                return spelling
        return None

    def _written_clocks(self, clocks: pa.Array, rows: int) -> pa.Array:
        """Drop the dummy date of clocks, and give packed clocks their leading zeros."""
        clocks = _replaced(clocks, r"^(?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T]|0 days )(\d\d?:)", r"\1")
        clocks = _replaced(clocks, r"^([12]),(\d{3})$", r"\1\2")
        clocks = _replaced(clocks, r"(?i)^(\d{3} ?[ap]m?)$", r"0\1")
        if matches(clocks, _BAND).any() and self._has_bands:
            clocks = pc.coalesce(_band_edges(clocks)[0], clocks)
        if matches(clocks, _DOTTED).any() and self._has_dotted_clocks:
            clocks = _replaced(clocks, _DOTTED, r"\1:\2")
        digits = pc.ascii_is_decimal(clocks)
        if not pc.any(digits).as_py():
            return clocks
        if self._clock_digits is None:
            # A long run of every hour and nothing else spares a pass over the table.
            hourly = rows >= _LONG_RUN and len(clocks) == 24 and matches(clocks, _HOUR).all()
            self._clock_digits = 2 if hourly else self._find_clock_digits()
        width = self._clock_digits
        if width > 2:
            return pc.if_else(digits, pc.utf8_lpad(clocks, width, "0"), clocks)
        return _replaced(clocks, rf"^\d{{{width + 1},}}$", _UNREADABLE)

    @cached_property
    def _clocks(self) -> pa.Array:
        """The distinct cells of the clock's column."""
        parts = [part_text(chunk[self.names[-1]]).unique() for chunk in self._scan()]
        return pa.concat_arrays(parts).unique().drop_null()

    @cached_property
    def _has_bands(self) -> bool:
        """Whether clocks such as 09:00-10:00 run from one hour to another, and have no offset."""
        starts, ends = (edges.drop_null() for edges in _band_edges(self._clocks))
        if not matches(ends, _WESTERN_OFFSET).all():
            return not matches(starts, r"^\d\d?:\d[1-46-8]").any()
        # Many clocks share an offset, but each band has an end of its own.
        return len(ends.unique()) == len(ends) > 2 and not matches(starts, ":(?:[^03]|.[^0])").any()

    @cached_property
    def _has_dotted_clocks(self) -> bool:
        """Whether 14.05 has minutes. Decimal hours would also show 14.5 or 14.75."""
        if self._format == "excel":  # then 0.25 is a share of a day
            return False
        numbers = self._clocks.filter(matches(self._clocks, r"^\d+\.\d+$"))
        return bool(matches(numbers, _DOTTED).all() and not matches(numbers, "(00|25|50)$").all())

    def _find_clock_digits(self) -> int:
        """Return the digits of a whole-number clock: 2, 4 or 6, or 0 among shares of a day."""
        kinds = {
            "share": r"^0[.,]\d",
            "hour": _HOUR,
            "minute": rf"^{_HHMM}$|^[12],\d[0-5]\d$",
            "second": rf"^{_HHMM}[0-5]\d$",
        }
        found: Counter[str] = Counter()
        hours: set[int] = set()
        for chunk in self._scan():
            clocks, counts = part_text(chunk[self.names[-1]]).value_counts().flatten()
            fit = {kind: matches(clocks, pattern) for kind, pattern in kinds.items()}
            found.update({kind: int(counts.to_numpy()[fit[kind]].sum()) for kind in kinds})
            hours |= set(map(int, clocks.filter(fit["hour"]).to_pylist()))
        packed, named = found["minute"] + found["second"], self._named_parts[-1]
        if self._format == "excel" and found["share"] > found["hour"] + packed:
            return 0
        like_hours = named == "hour" or len(hours) >= 12
        if named != "packed clock" and packed <= like_hours * _SLIPS * found["hour"]:
            return 2
        return 6 if found["second"] > _SLIPS * packed else 4


def matches(text: pa.Array, pattern: str) -> Bools:
    """Say which cells a regular expression is found in."""
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def numpy_stamps(cells: pd.Series) -> pd.Series:
    """Return typed dates or stamps in pandas' own dtype, though Arrow holds them."""
    if isinstance(cells.dtype, pd.ArrowDtype):
        return pa.array(cells).to_pandas(date_as_object=False)
    return cells


def part_text(cells: pd.Series) -> pa.Array:
    """Return cells of any type as text, which is null where they are blank."""
    if cells.dtype.kind == "m":
        cells = (pd.Timestamp(0) + cells).where(cells.between(pd.Timedelta(0), "1D", "left"))
        return pc.utf8_slice_codeunits(part_text(cells), len("1970-01-01 "))
    if cells.dtype.kind == "M":
        return pa.array(cells.dt.tz_localize(None)).cast(pa.large_string())
    if cells.dtype.kind in "iu":
        return pa.array(cells).cast(pa.large_string())
    text = as_text(cells)
    # Whole numbers turn into 2021.0 in a column that has a blank.
    if pc.any(pc.ends_with(text, ".0")).as_py():
        text = _replaced(text, r"^(\d+)\.0$", r"\1")
    return text


def _band_edges(clocks: pa.Array) -> list[pa.Array]:
    """Return the start and the end of bands such as 0800-0859, and nulls for other clocks."""
    edges = pc.extract_regex(clocks, _BAND).flatten()
    return [_replaced(edge, r"^(\d\d?)\.?(\d\d)$", r"\1:\2") for edge in edges]


def _from_dotnet(stamps: pa.Array) -> pa.Array:
    """Spell out the milliseconds in UTC that .NET and OData write as ``/Date(1616681100000)/``."""
    if not pc.any(pc.starts_with(stamps, "/Date(")).as_py():
        return stamps
    found = pc.extract_regex(stamps, r"^/Date\((?P<ms>-?\d{1,13})(?:[-+]\d{4})?\)/$")
    instants = pc.struct_field(found, "ms").cast(pa.int64()).cast(pa.timestamp("ms"))
    text = pc.binary_replace_slice(instants.cast(stamps.type), 99, 99, "Z")
    return pc.coalesce(text, stamps)


def from_weeks(stamps: pa.Array) -> pa.Array:
    """Give the date of 2021-W09-3, and the first of 2021-W09 or 2021-03-01/2021-03-07."""

    def first_day(stamp: str) -> str:
        if not re.match(WEEK, stamp):
            return stamp
        start, _, end = stamp.partition("/")
        with suppress(ValueError):
            day = datetime.date.fromisoformat(start)
            if not end or (datetime.date.fromisoformat(end) - day).days == 6:
                return day.isoformat()
        return stamp

    return _rewritten(stamps, lambda own: pa.array(map(first_day, own.to_pylist()), own.type))


def _weeks_error(name: Hashable, gap: str) -> InputError:
    return InputError(
        f"The time column {name!r} seems to number weeks. Pass "
        f"{option('time_format', f'%G{gap}%V')} for ISO weeks, or {f'%Y{gap}%U'!r} if week 1 "
        "starts on the year's first Sunday. Add %u to read a column of weekdays, from Monday as 1."
    )


def _date_text(midnights: Ints) -> pa.Array:
    days = pa.array(midnights.view("M8[us]").astype("M8[D]"), mask=midnights == NOT_A_TIME)
    return _rewritten(days, lambda distinct: distinct.cast(pa.large_string()))


def _named_part(name: Hashable) -> str | None:
    """Return the part of a time that a column's name speaks of, as CRASH_YEAR or année do."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", name_key(spaced)))
    plain = unicodedata.normalize("NFC", plain)
    words = re.findall("[a-z]+|[年月日년월일]$", plain)
    if re.search(_WEEKDAY_NAME, "".join(words)):
        return "weekday"
    if re.search(_WEEK_NAME, " ".join(words)):
        return "week"
    # A single letter says something only alone: the y of "fecha y hora" is no year.
    parts = {_WORDS.get(w) for w in words if len(w) > 1 or len(words) == 1} - {None}
    return parts.pop() if len(parts) == 1 else None


def _check_no_gap(parts: list[str], time_format: str | None) -> None:
    """Refuse parts that would be read as larger ones: minutes as hours, say."""
    gaps = [("hour", "minute"), ("minute", "second")]
    if {"year", "month"} <= set(parts):
        gaps.append(("day", "hour"))
    for larger, smaller in gaps:
        missing = len(parts) > 1 and smaller in parts and larger not in parts
        if missing and (time_format is None or time_format in ORDERS):
            raise InputError(
                f"{option('time')} names the {smaller} but not the {larger}. Add that column."
            )


def _fit_an_order(dates: pa.Array) -> bool:
    """Say whether six digits are a day, a month and a year in some one order, in every cell."""
    stamps = split_stamps(_replaced(dates, r"^(\d\d)(\d\d)(\d\d)$", r"\1/\2/\3"), {})
    return any(stamps.allows(order)[stamps.valid].all() for order in ("day first", "year first"))


def _are_plain_clocks(clocks: pa.Array) -> bool:
    """Say quickly whether each has a colon, and is too short to hold a date or a band of hours."""
    longest = pc.max(pc.binary_length(clocks)).as_py() or 0
    short = longest <= len("10:00:00") or (
        longest <= len("10:00:00 AM") and pc.all(pc.ends_with(clocks, "M")).as_py()
    )
    return short and pc.all(pc.match_substring(clocks, ":")).as_py() is not False


def _bare(numbers: pa.Array) -> pa.Array:
    """Drop the unit of ``2018年`` and the comma of ``2,018``."""
    return _replaced(numbers, r"^(\d+),?(\d{3})?[年月日時时分秒년월일시분초]?$", r"\1\2")


def _after_hours(part: pa.Array) -> pa.Array:
    """Put a colon before minutes or seconds, and a space before PM or an offset."""
    return _replaced(_replaced(_bare(part), r"^(\D)", r" \1"), r"^(\d)", r":\1")


def _four_digits(years: pa.Array) -> pa.Array:
    years = _bare(years)
    short = matches(years, r"^\d\d?$")
    full = full_year(years.filter(short).cast(pa.int64()).to_numpy())
    return pc.replace_with_mask(years, pa.array(short), pa.array(full).cast(years.type))


_REWRITES: dict[str, Callable[[pa.Array], pa.Array]] = {
    "year": _four_digits,
    "quarter": lambda quarters: _replaced(quarters, r"^(\d)$", r"Q\1"),
    "year and month": lambda months: _replaced(months, _YEAR_AND_MONTH, r"\1-\2\3"),
}


def _mostly(text: pa.Array, pattern: str) -> bool:
    return bool(2 * matches(text, pattern).sum() > len(text) - text.null_count)


def _replaced(text: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return pc.replace_substring_regex(text, pattern, replacement)


def _rewritten(text: pa.Array, rewrite: Callable[[pa.Array], pa.Array]) -> pa.Array:
    encoded = text.dictionary_encode()
    distinct = rewrite(encoded.dictionary)
    return text if distinct.equals(encoded.dictionary) else distinct.take(encoded.indices)


def _joined(parts: list[pa.Array], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, pa.scalar(separator, pa.large_string()))
