"""Reading the time of events from one column or several.

What a single row leaves open is settled once, on the whole table, when a chunk first needs it.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import datetime
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.options import option
from laspated_cvx._counts.event_patterns import Pattern, named_format
from laspated_cvx._counts.event_stamps import (
    FIRST_YEAR,
    LAST_YEAR,
    ORDERS,
    Stamps,
    ZoneNames,
    split_stamps,
)
from laspated_cvx._files.cells import as_text, name_key
from laspated_cvx._files.numbers import looks_numeric
from laspated_cvx._files.time_zones import TimeZone, zone_name
from laspated_cvx._time.clock import (
    DAY,
    NOT_A_TIME,
    SECOND,
    from_axis,
    from_wall,
    to_axis,
    zone_of,
)

# Microseconds in one unit, and the units from the origin to 1970.
_NUMBER_FORMATS = {"unix": (SECOND, 0), "unix ms": (1000, 0), "excel": (DAY, 25569)}
_PART_NAMES = ("year", "month", "day", "hour", "minute", "second")
_EARLIEST, _LATEST = (
    np.datetime64(str(year), "us").astype(np.int64) for year in (FIRST_YEAR, LAST_YEAR + 1)
)
_SAMPLE_ROWS = 1000


class TimeReader:
    """Turns the time columns of each chunk into a Series of one dtype."""

    def __init__(
        self,
        columns: Sequence[Hashable],
        tz: TimeZone | None,
        time_format: str | None,
        scan: Callable[[], Iterator[pd.DataFrame]],
        numbers: Callable[[pd.Series], tuple[Floats, Bools]],
        *,
        clock_tz: TimeZone | None = None,
        date1904: bool = False,
    ) -> None:
        named = [*ORDERS, *_NUMBER_FORMATS]
        if time_format is not None and time_format not in named and "%" not in str(time_format):
            raise InputError(
                f"Unknown {named_format(time_format)}. Give a pattern such as '%d/%m/%Y %H:%M', "
                f"or one of {listed(named)}."
            )
        if time_format in _NUMBER_FORMATS and len(columns) > (2 if time_format == "excel" else 1):
            raise InputError(
                f"{option('time_format', time_format)} cannot take {len(columns)} columns."
            )
        if all(name_key(column) in _PART_NAMES for column in columns):
            columns = sorted(columns, key=lambda column: _PART_NAMES.index(name_key(column)))
            _check_no_gap([name_key(column) for column in columns], time_format)
        self._columns, self._format, self._scan, self._numbers = columns, time_format, scan, numbers
        self._tz, self._zone_names = zone_name(tz), _zone_names(tz)
        self._clock_tz, self._date1904 = zone_name(clock_tz), date1904
        if clock_tz is not None:
            zone_of(clock_tz, "clock_tz")
            self._tz, self._zone_names = self._tz or self._clock_tz, None
        is_pattern = time_format is not None and time_format not in named
        self._pattern = Pattern.of(str(time_format), self._zone_names) if is_pattern else None
        self.label = "time column " + " + ".join(map(repr, columns))

    def read(self, chunk: pd.DataFrame) -> tuple[pd.Series, Bools, set[str]]:
        """Return the times, which cells were unreadable, and remarks for the user."""
        cells = chunk[self._columns[0]].reset_index(drop=True)
        if len(self._columns) == 1 and cells.dtype.kind == "M":
            return *self._from_typed(cells), set()
        if self._format in _NUMBER_FORMATS:
            return *self._from_epoch(chunk), set()
        if self._is_numeric:
            numbers, unreadable = self._numbers(cells)
            return pd.Series(numbers), unreadable, set()
        text = self._text(chunk)
        values, has_offset, remarks = self._from_text(text)
        valid = values != NOT_A_TIME
        tz = self._tz
        if tz is not None:
            naive = valid & ~has_offset
            values[naive] = from_wall(values[naive], self._clock_tz or tz)
        elif (has_offset[valid] != self._has_offsets).any():
            raise InputError(
                f"The {self.label} mixes stamps with and without a UTC offset. "
                f"Name the local zone with {option('tz')}."
            )
        elif self._has_offsets:
            tz = "UTC"
        filled = text.is_valid().to_numpy(zero_copy_only=False)
        return pd.Series(from_axis(values, tz)), filled & ~valid, remarks

    def _from_wall(self, wall: Ints) -> pd.Series:
        valid = wall != NOT_A_TIME
        wall[valid] = from_wall(wall[valid], self._clock_tz or self._tz)
        return pd.Series(from_axis(wall, self._tz))

    def _from_typed(self, cells: pd.Series) -> tuple[pd.Series, Bools]:
        if isinstance(cells.dtype, pd.ArrowDtype):
            cells = pa.array(cells).to_pandas(date_as_object=False)
        if self._clock_tz is not None:
            cells = cells.dt.tz_localize(None)
        values, valid = to_axis(cells)
        usable = valid & (values >= _EARLIEST) & (values < _LATEST)
        values = np.where(usable, values, NOT_A_TIME)
        if cells.dt.tz is None:
            return self._from_wall(values), valid & ~usable
        return pd.Series(from_axis(values, self._tz or cells.dt.tz)), valid & ~usable

    def _from_epoch(self, chunk: pd.DataFrame) -> tuple[pd.Series, Bools]:
        unit, origin = _NUMBER_FORMATS[str(self._format)]
        numbers, unreadable = self._numbers(chunk[self._columns[0]])
        if len(self._columns) == 2:
            days, bad_clock = self._share_of_day(chunk[self._columns[1]])
            numbers, unreadable = np.floor(numbers) + days, unreadable | bad_clock
        elapsed = numbers - origin + 1462 * (self._date1904 and self._format == "excel")
        usable = (elapsed >= _EARLIEST / unit) & (elapsed < _LATEST / unit)
        # Spreadsheets round their days, and 07:59:59.99 would fall in the slot before 08:00.
        step = SECOND if self._format == "excel" else 1
        steps = np.round(np.where(usable, elapsed, 0) * (unit // step)).astype(np.int64)
        values = np.where(usable, steps * step, NOT_A_TIME)
        if self._format == "excel" or self._clock_tz is not None:
            times = self._from_wall(values)
        else:
            times = pd.Series(from_axis(values, self._tz or "UTC"))
        return times, unreadable | (~usable & ~np.isnan(numbers))

    def _share_of_day(self, cells: pd.Series) -> tuple[Floats, Bools]:
        """Read a spreadsheet's clock, which is written out or is a fraction of a day."""
        text = _part_text(cells)
        fraction, _ = self._numbers(cells)
        epoch = pa.scalar("1970-01-01", text.type)
        clock = split_stamps(_joined([epoch, text], " "), {}).wall_clock("day first")
        written = np.where((clock != NOT_A_TIME) & np.isnan(fraction), clock / DAY, np.nan)
        days = np.where((fraction >= 0) & (fraction < 1), fraction, written)
        return days, np.isnan(days) & text.is_valid().to_numpy(zero_copy_only=False)

    def _from_text(self, text: pa.Array) -> tuple[Ints, Bools, set[str]]:
        """Return microseconds (in UTC where a stamp has an offset), and which stamps have one."""
        if self._pattern is None:
            return self._from_any_spelling(text, self._format)
        has_offset = np.full(len(text), self._pattern.has_offset)
        values = self._pattern.read(text)
        values = np.where((values >= _EARLIEST) & (values < _LATEST), values, NOT_A_TIME)
        remarks: set[str] = set()
        # Rows in another spelling keep the pattern's order of day and month.
        order, rest = self._pattern.order, np.flatnonzero(values == NOT_A_TIME)
        if order is not None and len(rest):
            values[rest], has_offset[rest], remarks = self._from_any_spelling(
                text.take(rest), order
            )
        return values, has_offset, remarks

    def _from_any_spelling(self, text: pa.Array, order: str | None) -> tuple[Ints, Bools, set[str]]:
        stamps = split_stamps(text, self._zone_names)
        if order is None:
            order = self._order if (stamps.open_order & stamps.valid).any() else "day first"
        wall = stamps.wall_clock(order)
        remarks = set()
        hour_24 = stamps.valid & (stamps.clock >= DAY)
        if hour_24.any() and self._runs_past_24:
            wall[hour_24] = NOT_A_TIME
            remarks.add("hour 24")
        if self._tz is None and stamps.offset[wall != NOT_A_TIME].any():
            remarks.add("offsets")
        return np.where(wall == NOT_A_TIME, wall, wall - stamps.offset), stamps.has_offset, remarks

    def _text(self, chunk: pd.DataFrame) -> pa.Array:
        """Join the time columns into stamps, which are null where a part is blank."""
        parts = [_part_text(chunk[column]) for column in self._columns]
        if len(parts) == 1:
            return parts[0]
        # Spreadsheets give a date a clock of midnight, and a clock a dummy date.
        parts[0] = pc.replace_substring_regex(
            parts[0], r"[ T]0?0:00(:00(\.0+)?)?$| 12:00:00 AM$", ""
        )
        parts[1] = pc.replace_substring_regex(parts[1], r"^\d{4}-\d\d-\d\d[ T]", "")
        if self._format is not None and "%" in self._format:
            if packed := re.search(r" %H%M(%S)?$", self._format):
                parts[-1] = pc.utf8_lpad(parts[-1], 6 if packed[1] else 4, "0")
            return _joined(parts, " ")
        if len(parts) >= 3 and self._starts_with_year:
            parts[:3] = [_joined(parts[:3], "-")]
        return parts[0] if len(parts) == 1 else _joined([parts[0], _joined(parts[1:], ":")], " ")

    @cached_property
    def _sample(self) -> pa.Array:
        """The first filled cells of the first time column."""
        sample = pa.array([], pa.large_string())
        for chunk in self._scan():
            filled = chunk[self._columns[0]].dropna()
            for first in range(0, len(filled), 4 * _SAMPLE_ROWS):
                text = _part_text(filled.iloc[first : first + 4 * _SAMPLE_ROWS])
                sample = pa.concat_arrays([sample, text.drop_null()])
                if len(sample) >= _SAMPLE_ROWS:
                    return sample[:_SAMPLE_ROWS]
        return sample

    @cached_property
    def _starts_with_year(self) -> bool:
        return 2 * pc.sum(
            pc.less_equal(pc.binary_length(self._sample), 4), min_count=0
        ).as_py() > len(self._sample)

    @cached_property
    def _is_numeric(self) -> bool:
        if len(self._columns) > 1 or self._format is not None:
            return False
        if len(self._sample) == 0:
            return self._tz is None and next(self._scan())[self._columns[0]].dtype.kind in "iuf"
        numeric = bool(looks_numeric(self._sample).mean() > 0.5)
        if numeric and self._tz is not None:
            raise InputError(
                f"The {self.label} holds plain numbers, such as {self._sample[0].as_py()}, which "
                f"have no time zone. If they are dates, pass {option('time_format', 'unix')}, "
                "'unix ms', 'excel' (a spreadsheet's serial numbers) or a pattern such as "
                f"'%Y%m%d'. If not, drop {option('clock_tz' if self._clock_tz else 'tz')}."
            )
        return numeric

    @cached_property
    def _has_offsets(self) -> bool:
        """Whether the first readable stamp has a UTC offset."""
        for chunk in self._scan():
            text = self._text(chunk)
            for part in (text[:_SAMPLE_ROWS], text[_SAMPLE_ROWS:]):
                values, has_offset, _ = self._from_text(part)
                if (values != NOT_A_TIME).any():
                    return bool(has_offset[(values != NOT_A_TIME).argmax()])
        return False

    def _all_stamps(self) -> Iterator[tuple[pa.Array, Stamps]]:
        for chunk in self._scan():
            text = self._text(chunk)
            yield text, split_stamps(text, self._zone_names)

    @cached_property
    def _runs_past_24(self) -> bool:
        """Whether some stamp is like 24:22. Then not even 24:00 surely means the end of a day."""
        return any((stamps.valid & (stamps.clock > DAY)).any() for _, stamps in self._all_stamps())

    @cached_property
    def _order(self) -> str:
        """The one order of day and month that fits every date in the table."""
        against: dict[str, str] = {}
        doubtful = None
        for text, stamps in self._all_stamps():
            allowed = {order: stamps.allows(order) for order in ORDERS}
            dates = (
                stamps.valid & stamps.open_order & (allowed["day first"] | allowed["month first"])
            )
            for order in ORDERS:
                if (misfits := dates & ~allowed[order]).any():
                    against.setdefault(order, text[int(misfits.argmax())].as_py())
            differ = dates & ((stamps.day != stamps.month) | stamps.may_start_with_year)
            if doubtful is None and differ.any():
                doubtful = text[int(differ.argmax())].as_py()
        left = [order for order in ORDERS if order not in against]
        if "day first" in against and "month first" in against and not left:
            raise InputError(
                f"The {self.label} mixes dates with the day first ({against['month first']!r}) and "
                f"the month first ({against['day first']!r}). Correct the file, or choose with "
                f"{option('time_format', 'day first')} or 'month first'."
            )
        if len(left) > 1 and doubtful is not None:
            raise InputError(
                f"The dates in the {self.label} are ambiguous: {doubtful!r} and all the others fit "
                f"more than one format. Pass {option('time_format', left[0])} or "
                f"{' or '.join(map(repr, left[1:]))}, or a pattern such as '%d/%m/%Y %H:%M'."
            )
        return left[0]


def _check_no_gap(parts: list[str], time_format: str | None) -> None:
    """Refuse clock parts that would be read as larger ones: minutes as hours, say."""
    for larger, smaller in (("hour", "minute"), ("minute", "second")):
        if time_format is None and len(parts) > 1 and smaller in parts and larger not in parts:
            raise InputError(
                f"{option('time')} names the {smaller} but not the {larger}. Add that column."
            )


def _part_text(cells: pd.Series) -> pa.Array:
    if cells.dtype.kind == "m":
        cells = (pd.Timestamp(0) + cells).where(cells.between(pd.Timedelta(0), "1D", "left"))
        return pc.utf8_slice_codeunits(_part_text(cells), len("1970-01-01 "))
    if cells.dtype.kind == "M":
        return pa.array(cells.dt.tz_localize(None)).cast(pa.large_string())
    if cells.dtype.kind in "iu":
        return pa.array(cells).cast(pa.large_string())
    text = as_text(cells)
    # Whole numbers turn into 2021.0 in a column that has a blank.
    if pc.any(pc.ends_with(text, ".0")).as_py():
        text = pc.replace_substring_regex(text, r"^(\d+)\.0$", r"\1")
    return text


def _joined(parts: list[pa.Array], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*parts, pa.scalar(separator, pa.large_string()))


def _zone_names(tz: TimeZone | None) -> ZoneNames:
    """Offsets of UTC's names and of the zone's own. Elsewhere CST or IST could mean several."""
    seen: dict[str, set[int]] = {}
    if tz is not None:
        zone = zone_of(tz)
        for year in range(1970, 2038):
            for month in (1, 7):
                local = datetime(year, month, 15, tzinfo=zone)
                offset = local.utcoffset()
                if offset is not None:
                    seen.setdefault(str(local.tzname()).lower(), set()).add(
                        int(offset.total_seconds())
                    )
    own = {name: offsets.pop() for name, offsets in seen.items() if len(offsets) == 1}
    return own | {"z": 0, "utc": 0, "gmt": 0}
