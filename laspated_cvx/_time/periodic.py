"""A period cut into equal or unequal slots."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import advice, option
from laspated_cvx._time.clock import DAY, HOUR, SECOND, Axis
from laspated_cvx._time.parsing import (
    FIXED,
    MONTHS,
    NUMBERS,
    WEEK,
    WEEKDAYS,
    describe_length,
    is_many,
    is_number,
    parse_length,
    parse_wall,
)
from laspated_cvx._time.period import Period, decimals_of, month_of, month_start, rounded
from laspated_cvx._time.rule import Coords, Rule, SlotCuts, check_slots
from laspated_cvx._time.windows import Moment

Span: TypeAlias = str | timedelta | np.timedelta64 | pd.offsets.BaseOffset | float

FIRST_MONDAY = 4 * DAY
_MONTH_NAMES = np.array("Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split())  # noqa: SIM905
_CYCLES_SHOWING_ALL_LENGTHS = 48


def parse_period(period: Span, origin: Moment | None) -> Period:
    """Read a period, and a moment at which one of its cycles starts."""
    length, unit = parse_length(period, "period")
    if origin is None:
        return Period(length, unit, FIRST_MONDAY if unit == FIXED else 0)
    if unit == NUMBERS:
        if not is_number(origin) or not np.isfinite(origin):
            name = advice(python="origin", command=option("origin"))
            raise InputError(f"The period is a plain number, so {name} cannot be {origin!r}.")
        return Period(length, unit, float(origin))
    wall = parse_wall(origin, "origin")
    if unit == FIXED:
        return Period(length, unit, wall)
    if month_start(month_of(wall)) != wall:
        raise InputError(f"A period of months starts on the first of a month, not at {origin!r}.")
    return Period(length, unit, int(month_of(wall)))


def longest_cycle(period: Period) -> int:
    """Return the length of the longest cycle on the time axis."""
    return int(np.diff(period.start(np.arange(_CYCLES_SHOWING_ALL_LENGTHS + 1))).max())


@dataclass(frozen=True)
class Periodic(Rule):
    """Slot k starts ``offsets[k]`` into each cycle. `unit` is that of the offsets."""

    period: Period
    offsets: tuple[float, ...]
    unit: str

    @classmethod
    def of(cls, period: Period, step: Span | Iterable[Span]) -> "Periodic":
        """Fill a period with one length, or with a run of lengths, over and over."""
        given = list(step) if is_many(step) else [step]
        steps = [parse_length(value, "step") for value in given]
        units = {length.unit for length in steps}
        if len(units) != 1:
            name = advice(python="step", command=option("step"))
            raise InputError(
                f"{name} must be one length or several of one kind, not {step!r}. "
                "Months do not mix with days or hours."
            )
        unit, whole = units.pop(), describe_length(period.length, period.unit)
        uneven = (period.unit, unit) == (MONTHS, FIXED)
        if unit != period.unit and not uneven:
            raise InputError(
                f"A period of {whole} cannot be cut into steps of {step!r}. Give both with units, "
                "as in '7D' and '30min', or both as plain numbers. Steps of months need a period "
                "of months."
            )
        amounts = np.array([length.amount for length in steps])
        total = longest_cycle(period) if uneven else period.length
        rounds = total / amounts.sum()
        check_slots(np.ceil(rounds * len(amounts) - 1e-6))
        if rounds < 1 - 1e-12 or not (uneven or abs(rounds - round(rounds)) < 1e-12 * rounds):
            raise InputError(
                f"Steps of {step!r} do not fill a period of {whole} a whole number of times. "
                "Choose a step that divides it, or list unequal steps that add up to it."
            )
        repeats = np.arange(int(np.ceil(rounds)) if uneven else round(rounds))
        offsets = (repeats[:, None] * amounts.sum() + np.cumsum(np.r_[0, amounts[:-1]])).ravel()
        if unit == NUMBERS:
            offsets = rounded(offsets, decimals_of(amounts))
        return cls(period, tuple(offsets[offsets < total].tolist()), unit)

    @property
    def size(self) -> int:
        """The number of slots."""
        return len(self.offsets)

    @property
    def cycle(self) -> Period:
        """The period."""
        return self.period

    @property
    def repeats(self) -> bool:
        """Every cycle has the same slots."""
        return True

    @property
    def density(self) -> float:
        """Slots per unit of the time axis."""
        return self.size / self.period.span

    @cached_property
    def _offsets(self) -> Axis:
        return np.array(self.offsets)

    def _starts(self, cycles: Ints) -> Axis:
        """Return the start of each slot (column) in each cycle (row)."""
        first = self.period.start(cycles)[:, None]
        if self.unit == MONTHS:
            return month_start(month_of(first) + self._offsets)
        if self.unit == NUMBERS:
            spelt = np.r_[self._offsets, self.period.length, self.period.origin]
            return np.c_[first, rounded(first + self._offsets[1:], decimals_of(spelt))]
        return first + self._offsets

    def cut(self, low: float, high: float) -> SlotCuts:
        """Cut whole cycles. A short month lacks the last slots."""
        cycles = self.period.cycles(low, high)
        starts = self._starts(cycles)
        row, slot = np.nonzero(starts < self.period.start(cycles + 1)[:, None])
        return SlotCuts(starts[row, slot], slot, cycles[row])

    def durations(self) -> Floats:
        """Return each slot's hours; for months, their mean over leap and common years."""
        if self.period.unit != MONTHS:
            lengths = np.diff(self._offsets, append=self.period.length)
            return rounded(lengths, decimals_of(lengths)) if self.numeric else lengths / HOUR
        if self.unit == FIXED:
            return np.diff(self._offsets, append=longest_cycle(self.period)) / HOUR
        cycles = np.arange(_CYCLES_SHOWING_ALL_LENGTHS)
        ends = self.period.start(cycles + 1)[:, None]
        return np.diff(self._starts(cycles), append=ends).mean(axis=0) / HOUR

    def successions(self) -> Ints:
        """Return the ring of slots."""
        slots = np.arange(self.size)
        return np.column_stack([slots, np.roll(slots, -1)])

    def coords(self) -> Coords:
        """Say when each slot starts."""
        if self.unit == NUMBERS:
            return {"start": self._offsets, "label": np.strings.mod("%.10g", self._offsets)}
        if self.unit == MONTHS:
            return self._month_coords()
        days = self.period.unit == MONTHS or self.period.length % DAY == 0
        if not days:
            label = np.strings.add("+", _clock_labels(self._offsets))
            return {"offset": self._offsets / HOUR, "label": label}
        origin = int(self.period.start(0))
        day, within = np.divmod(self._offsets + origin % DAY, DAY)
        coords: Coords = {"hour": within / HOUR}
        if self.period == Period(DAY, FIXED, self.period.origin):
            return coords | {"label": _clock_labels(within)}
        label = np.strings.add("day ", day.astype(str))
        if self.period.unit == FIXED and self.period.length % WEEK == 0:
            weekday = np.array(WEEKDAYS, "U3")[((origin - FIRST_MONDAY) // DAY + day) % 7]
            coords = {"weekday": weekday} | coords
            label = weekday if self.period.length == WEEK else joined(label, weekday)
        label = joined(label, _clock_labels(within)) if within.any() else label
        return {"day": day} | coords | {"label": label}

    def _month_coords(self) -> Coords:
        first = self._offsets
        last = np.append(first[1:], self.period.length) - 1
        if self.period.length % 12:
            label = np.strings.add("month ", (first + 1).astype(str))
            return {"month": first + 1, "label": label}
        origin = int(self.period.origin)
        month, final = (first + origin) % 12, (last + origin) % 12
        names = _MONTH_NAMES[month]
        label = np.where(first == last, names, joined(names, _MONTH_NAMES[final], "–"))
        if self.period.length == 12:
            return {"month": month + 1, "label": label}
        label = joined(np.strings.add("year ", (first // 12).astype(str)), label)
        return {"year": first // 12, "month": month + 1, "label": label}

    def describe(self) -> str:
        """Name the period and its step."""
        whole = describe_length(self.period.length, self.period.unit)
        steps = np.diff(self._offsets)
        if self.unit == self.period.unit:
            steps = np.append(steps, self.period.length - self._offsets[-1])
        if len(steps) and np.allclose(steps, steps[0], rtol=1e-9, atol=0):
            return f"{whole} in steps of {describe_length(steps[0].item(), self.unit)}"
        return f"{whole} in unequal steps"


def joined(
    first: NDArray[np.str_], second: NDArray[np.str_], between: str = " "
) -> NDArray[np.str_]:
    """Join two arrays of text."""
    return np.strings.add(np.strings.add(first, between), second)


def _clock_labels(offsets: Ints) -> NDArray[np.str_]:
    minutes, rest = np.divmod(offsets, 60 * SECOND)
    hours, minutes = (np.strings.zfill(part.astype(str), 2) for part in np.divmod(minutes, 60))
    label = joined(hours, minutes, ":")
    if rest.any():
        form = "%09.6f" if (rest % SECOND).any() else "%02.0f"
        label = joined(label, np.strings.mod(form, rest / SECOND), ":")
    return label.astype(f"U{np.strings.str_len(label).max()}")
