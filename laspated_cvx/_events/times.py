"""Reading the time of events from one column or several.

What a single row leaves open is settled once, on the whole table, when a chunk first needs it.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from datetime import datetime
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.options import option
from laspated_cvx._events.patterns import Pattern, named_format
from laspated_cvx._events.stamps import (
    FIRST_YEAR,
    LAST_YEAR,
    ORDERS,
    StampParts,
    ZoneNames,
    split_stamps,
)
from laspated_cvx._events.time_columns import (
    SAMPLE_ROWS,
    WEEK,
    TimeColumns,
    from_weeks,
    matches,
    numpy_stamps,
    part_text,
)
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
_DAYS_FROM_1904 = 24107
_EARLIEST, _LATEST, _YEAR_1900, _YEAR_2100 = (
    np.datetime64(str(year), "us").astype(np.int64)
    for year in (FIRST_YEAR, LAST_YEAR + 1, 1900, 2100)
)
# Years of Taiwan and Japan, of Thailand, and of the Hijri calendars.
_ERA_YEAR = r"(?:1\d\d|0[1-9]\d|25\d\d|1[34]\d\d)"
_ERA = (
    rf"^\d{{1,3}} ?[年년]|^{_ERA_YEAR}[-/. 年]\d|^{_ERA_YEAR}(?:0[1-9]|1[0-2])[0-3]\d(?: |$)"
    rf"|^\d\d?[-/. ][^-/ ]+[-/. ]{_ERA_YEAR}(?: |$)"
)
_MONTH_AND_NUMBER = r"^\pL{3,4}\.?[-/ ]\d\d$"


class TimeReader:
    """Turns the time columns of each chunk into a Series of one dtype.

    `clock_tz` is the zone that the clocks are really in, whatever offset they carry. `date1904`
    says that a spreadsheet's serial numbers count from 1904. `months` is how many months the
    stamps read so far stand for by their spelling, such as 1 for 2021-03, or else 0.
    """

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
        role: str = "time",
    ) -> None:
        named = [*ORDERS, *_NUMBER_FORMATS]
        if time_format is not None and time_format not in named and "%" not in str(time_format):
            raise InputError(
                f"Unknown {named_format(time_format)}. Give a pattern such as '%d/%m/%Y %H:%M', "
                f"or one of {listed(named)}."
            )
        if time_format in _NUMBER_FORMATS and len(columns) > 2:
            raise InputError(
                f"{option('time_format', time_format)} cannot take {len(columns)} columns."
            )
        self._format, self._scan, self._numbers = time_format, scan, numbers
        self._tz, self._zone_names = zone_name(tz), _zone_names(tz)
        self._clock_tz, self._date1904 = zone_name(clock_tz), date1904
        if clock_tz is not None:
            zone_of(clock_tz, "clock_tz")
            self._tz, self._zone_names = self._tz or self._clock_tz, None
        self._columns = TimeColumns(columns, time_format, self._clock_tz or self._tz, scan)
        is_pattern = time_format is not None and time_format not in named
        self._pattern = Pattern.of(str(time_format), self._zone_names) if is_pattern else None
        self.months = self._pattern.months if self._pattern else 0
        self._explained: set[str] = set()
        self.label = f"{role} column " + " + ".join(map(repr, self._columns.names))
        # Those whose dates have the same order of day and month.
        self.alike = [self]

    def read(self, chunk: pd.DataFrame) -> tuple[pd.Series, Bools, set[str]]:
        """Return the times, which cells were unreadable, and remarks for the user."""
        cells, *others = (chunk[name].reset_index(drop=True) for name in self._columns.names)
        if not others and cells.dtype.kind == "M":
            return *self._from_typed(cells), set()
        if self._format in _NUMBER_FORMATS:
            values, filled = (
                self._from_date_and_clock(cells, others[0]) if others else self._from_epoch(cells)
            )
            unreadable = filled & (values == NOT_A_TIME)
            own_zone = None if others or self._format == "excel" else "UTC"
            return self._placed(values, own_zone), unreadable, set()
        if not others and self._is_numeric:
            numbers, unreadable = self._numbers(cells)
            return pd.Series(numbers), unreadable, set()
        text = self._columns.text(chunk)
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
        unreadable = text.is_valid().to_numpy(zero_copy_only=False) & ~valid
        if unreadable.any():
            self._explain(text.filter(unreadable))
        return pd.Series(from_axis(values, tz)), unreadable, remarks

    def _placed(self, values: Ints, own_zone: TimeZone | None) -> pd.Series:
        """Make times of instants that have a zone of their own, or else of wall-clock readings."""
        if own_zone is not None and self._clock_tz is None:
            return pd.Series(from_axis(values, self._tz or own_zone))
        valid = values != NOT_A_TIME
        values[valid] = from_wall(values[valid], self._clock_tz or self._tz)
        return pd.Series(from_axis(values, self._tz))

    def _from_typed(self, cells: pd.Series) -> tuple[pd.Series, Bools]:
        cells = numpy_stamps(cells)
        values, valid = to_axis(cells if self._clock_tz is None else cells.dt.tz_localize(None))
        usable = valid & (values >= _EARLIEST) & (values < _LATEST)
        return self._placed(np.where(usable, values, NOT_A_TIME), cells.dt.tz), valid & ~usable

    def _from_epoch(self, cells: pd.Series) -> tuple[Ints, Bools]:
        """Return the microseconds since 1970 that numbers stand for, and which cells are filled."""
        unit, origin = _NUMBER_FORMATS[str(self._format)]
        is_excel = self._format == "excel"
        numbers, not_numbers = self._numbers(cells)
        elapsed = numbers - (_DAYS_FROM_1904 if is_excel and self._date1904 else origin)
        usable = (elapsed >= _EARLIEST / unit) & (elapsed < _LATEST / unit)
        # Spreadsheets round their days, and 07:59:59.99 would fall in the slot before 08:00.
        step = SECOND if is_excel else 1
        steps = np.round(np.where(usable, elapsed, 0) * (unit // step)).astype(np.int64)
        values = np.where(usable, steps * step, NOT_A_TIME)
        if is_excel and not_numbers.any():
            # Date cells. Text such as 25/03/2021 is a sign that the others have day and month
            # swapped, so it stays unreadable and the user hears of it.
            stamps = split_stamps(part_text(cells[not_numbers]), self._zone_names)
            plain = ~(stamps.open_order | stamps.has_offset | (stamps.months > 0))
            values[not_numbers] = np.where(plain, stamps.wall_clock("day first"), NOT_A_TIME)
        return values, not_numbers | ~np.isnan(numbers)

    def _from_date_and_clock(self, dates: pd.Series, clocks: pd.Series) -> tuple[Ints, Bools]:
        """Add clocks to dates that are numbers. Also say which rows have both filled."""
        is_excel = self._format == "excel"
        if dates.dtype.kind == "M":
            days, filled = self._columns.typed_dates(dates)
        else:
            days, filled = self._from_epoch(dates)
            days = days if is_excel else self._columns.dates_of(days)
        # A spreadsheet's clock may be a share of a day.
        share = self._numbers(clocks)[0] if is_excel else np.full(len(clocks), np.nan)
        written = ~((share >= 0) & (share < 1))
        clock = np.round(np.where(written, 0, share) * (DAY // SECOND)).astype(np.int64) * SECOND
        text = part_text(clocks[written])
        epoch = pa.repeat(pa.scalar("1970-01-01", text.type), len(text))
        stamps = split_stamps(self._columns.with_clock(epoch, [text]), self._zone_names)
        clock[written] = np.where(stamps.has_offset, NOT_A_TIME, stamps.wall_clock("day first"))
        filled[written] &= text.is_valid().to_numpy(zero_copy_only=False)
        usable = (days >= _EARLIEST) & (days < _LATEST) & (clock >= 0) & (clock <= DAY)
        return np.where(usable, days - days % DAY + clock, NOT_A_TIME), filled

    def _from_text(self, text: pa.Array) -> tuple[Ints, Bools, set[str]]:
        """Return microseconds (in UTC where a stamp has an offset), and which stamps have one."""
        if self._pattern is None:
            return self._from_any_spelling(text, self._format)
        has_offset = np.full(len(text), self._pattern.has_offset)
        values = self._pattern.read(text)
        values[(values < _EARLIEST) | (values >= _LATEST)] = NOT_A_TIME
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
        if not stamps.valid.all() and matches(text.filter(~stamps.valid), WEEK).any():
            stamps = split_stamps(from_weeks(text), self._zone_names)
        if order is None:
            order = self._order if (stamps.open_order & stamps.valid).any() else "day first"
        wall = stamps.wall_clock(order)
        if (whole := stamps.months > 0).any():
            if self._is_monthly:
                self.months = math.gcd(self.months, *np.unique(stamps.months).tolist())
            else:
                wall[whole] = NOT_A_TIME
        remarks = set()
        hour_24 = stamps.valid & (stamps.clock >= DAY)
        if hour_24.any() and self._runs_past_24:
            wall[hour_24] = NOT_A_TIME
            remarks.add("hour 24")
        if self._tz is None and stamps.offset[wall != NOT_A_TIME].any():
            remarks.add("offsets")
        return np.where(wall == NOT_A_TIME, wall, wall - stamps.offset), stamps.has_offset, remarks

    def _explain(self, unreadable: pa.Array) -> None:
        """Name the likely cause of unreadable stamps, in an error if it affects most rows."""
        causes = {
            _ERA: "Its year seems to count from an era, as in Taiwan (add 1911), Japan (add 1988 "
            "for Heisei or 2018 for Reiwa) or Thailand (subtract 543). Convert such years to the "
            "common era.",
            _MONTH_AND_NUMBER: "If that is a month and a year, pass a pattern, as in "
            f"{option('time_format', '%b-%y')}. If it is a month and a day, add the year.",
        }
        for spelling, cause in causes.items():
            if spelling in self._explained or not (found := matches(unreadable, spelling)).any():
                continue
            example = unreadable[int(found.argmax())].as_py()
            message = f"The {self.label} holds dates such as {example!r}. {cause}"
            if self._most_stamps(partial(matches, pattern=spelling)):
                raise InputError(message)
            self._explained.add(spelling)
            warn(message)

    def _most_stamps(self, pass_test: Callable[[pa.Array], Bools]) -> bool:
        """Say whether more than half of the table's stamps pass a test."""
        texts = (self._columns.text(chunk).drop_null() for chunk in self._scan())
        return sum(2 * int(pass_test(text).sum()) - len(text) for text in texts) > 0

    @cached_property
    def _is_monthly(self) -> bool:
        """Whether the stamps name months. Among days, 2021-03 is a stamp that was cut short."""

        def starts_a_month(text: pa.Array) -> Bools:
            stamps = split_stamps(text, self._zone_names)
            first = (stamps.day == 1) | (stamps.open_order & (stamps.month == 1))
            return stamps.valid & first & (stamps.clock == 0)

        self._columns.check_months()
        return self._most_stamps(starts_a_month)

    @cached_property
    def _is_numeric(self) -> bool:
        if self._format is not None:
            return False
        sample = self._columns.sample[0]
        if len(sample) == 0:
            cells = next(self._scan())[self._columns.names[0]]
            return self._tz is None and cells.dtype.kind in "iuf"
        numeric = bool(looks_numeric(sample).mean() > 0.5)
        if not numeric or self._tz is None:
            return numeric
        # With a zone they are dates, so they may be compact ones such as 20210614.
        stamps = split_stamps(self._columns.join([sample]), self._zone_names)
        walls = np.array([stamps.wall_clock(order) for order in ORDERS])
        if ((walls >= _YEAR_1900) & (walls < _YEAR_2100)).mean(axis=1).max() >= 0.75:
            return False
        if matches(sample, _ERA).all():
            self._explain(sample)
        raise InputError(
            f"The {self.label} holds plain numbers, such as {sample[0].as_py()}, which have no "
            f"time zone. If they are dates, pass {option('time_format', 'unix')}, 'unix ms', "
            "'excel' (a spreadsheet's serial numbers) or a pattern such as '%Y%m%d'. If not, "
            f"drop {option('clock_tz' if self._clock_tz else 'tz')}."
        )

    @cached_property
    def _has_offsets(self) -> bool:
        """Whether the first readable stamp has a UTC offset."""
        for chunk in self._scan():
            text = self._columns.text(chunk)
            for part in (text[:SAMPLE_ROWS], text[SAMPLE_ROWS:]):
                values, has_offset, _ = self._from_text(part)
                if (values != NOT_A_TIME).any():
                    return bool(has_offset[(values != NOT_A_TIME).argmax()])
        return False

    def _all_stamps(self) -> Iterator[tuple[pa.Array, StampParts]]:
        for chunk in self._scan():
            text = self._columns.text(chunk)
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
        for text, stamps in (pair for each in self.alike for pair in each._all_stamps()):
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
            self._explain(pa.array([doubtful]))
            raise InputError(
                f"The dates in the {self.label} are ambiguous: {doubtful!r} and all the others fit "
                f"more than one format. Pass {option('time_format', left[0])} or "
                f"{' or '.join(map(repr, left[1:]))}, or a pattern such as '%d/%m/%Y %H:%M'."
            )
        return left[0]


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
