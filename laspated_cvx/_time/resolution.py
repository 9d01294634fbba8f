"""How finely stamps tell the time: the month, say, or the hour."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Ints
from laspated_cvx._time.clock import DAY, HOUR, Axis, from_wall, to_wall
from laspated_cvx._time.parsing import FIXED, MONTHS, WEEK, describe_length
from laspated_cvx._time.period import ONE_DAY, Period, month_of
from laspated_cvx._time.periodic import Periodic
from laspated_cvx._time.rule import Rule
from laspated_cvx._time.windows import contains, difference, intersection, union

# The distinct stamps that it takes to rule out chance, for each length, from coarse to fine.
_MONTHS_TOLD_BY = {12: 3, 6: 4, 3: 5, 1: 3}
_WEEKS_TOLD_BY = {4: 5, 2: 10, 1: 5}
_DAYS_TOLD_BY, _CLOCKS_TOLD_BY = 5, 20
_CROWD = 20
_SAMPLE = 256
_MONTH = Period(1, MONTHS)


@dataclass(frozen=True, eq=False)
class StampSample:
    """Sorted local times that show the resolution of many stamps.

    `walls` is None once the stamps are seen to be as fine as the `shortest` slot. `months` is how
    many each stands for by its spelling, such as 1 for 2021-03, or else 0.
    """

    walls: Axis | None
    shortest: int
    months: int = 0

    @classmethod
    def of(cls, values: Axis, tz: str | None, shortest: int, months: int) -> StampSample:
        """Summarise points of the axis. A sample settles most files."""
        if values.dtype.kind == "f":
            return cls(None, shortest)
        sample = cls._reduced(to_wall(values[:: len(values) // _SAMPLE + 1], tz), shortest)
        if sample.walls is None:
            return sample
        return cls._reduced(to_wall(pd.unique(values), tz), shortest, months)

    @classmethod
    def joined(cls, parts: list[StampSample]) -> StampSample:
        """Summarise the stamps of several batches."""
        walls = [part.walls for part in parts if part.walls is not None]
        if len(walls) < len(parts):
            return cls(None, parts[0].shortest)
        months = math.gcd(*(part.months for part in parts))
        return cls._reduced(np.concatenate(walls), parts[0].shortest, months)

    @classmethod
    def _reduced(cls, walls: Axis, shortest: int, months: int = 0) -> StampSample:
        clocks = pd.unique(walls % DAY)
        if len(clocks) > 2 and _step(clocks) <= shortest:
            return cls(None, shortest)
        walls = np.unique(walls)
        if len(clocks) > 2:  # then only the clocks matter, and that there are enough stamps
            _, firsts = np.unique(walls % DAY, return_index=True)
            walls = np.union1d(walls[firsts], walls[:_CLOCKS_TOLD_BY])
        return cls(walls, shortest, months)

    def resolution(self, rule: Rule, events: int, tz: str | None) -> Period | None:
        """Return the grid whose cycles the stamps stand for, if they are too regular for chance."""
        if self.walls is None or not len(walls := self.walls):
            return None
        if not _are_dates(walls):
            step = _step(walls % DAY)
            told = len(walls) >= _CLOCKS_TOLD_BY and step > self.shortest
            return Period(step, FIXED, int(walls[0] % step)) if told else None
        days = walls // DAY * DAY
        daily = ONE_DAY if len(days) >= _DAYS_TOLD_BY else None
        crowded, at_midnight = events >= _CROWD * len(days), (days == walls).all()
        # A few events at 08:30 happened then, whichever days they fell on.
        many = len(days) >= _CLOCKS_TOLD_BY or (crowded and len(days) > 1)
        if not many and not _has_dummy_clock(walls, tz):
            return daily
        found = _months(days) or _weeks(days) or daily
        if self.months and at_midnight and _at_ends(days, written := Period(self.months, MONTHS)):
            if len(days) == 1:
                return written
            found = found if found is not None and found.span > written.span else written
        # Few stamps tell too if many events share each, at midnight.
        if found is None and crowded and at_midnight:
            found = _MONTH if len(days) > 1 and _at_ends(days, _MONTH) else ONE_DAY
        # A calendar in months speaks for monthly stamps, so that even one month's file is whole.
        if (own := _grid_of(rule)) is not None and own.span > DAY:
            if found is None or found.span < own.span:
                return own if _at_ends(days, own) else found
            if found.span == own.span:
                return own
        return found


def cuts_within(rule: Rule, resolution: Period, low: int, high: int) -> bool:
    """Tell whether some slot between two times is shorter than what a stamp stands for."""
    cuts = rule.cut(low, high)
    changes = cuts.start[1:][np.diff(cuts.slot) != 0]
    shortest = np.diff(resolution.start(np.arange(5 * 12))).min()
    return bool((np.diff(changes) < shortest).any())


def miscounted_share(resolution: Period, windows: Axis, extremes: Axis) -> float:
    """Return the time that windows misjudge by cutting what stamps stand for, over their length.

    A stamp's events count wholly or not at all, however much of its month is observed. All
    times are on the wall clock, and `extremes` are the first and the last stamp.
    """
    first, last = resolution.index(extremes)
    cycles = np.unique(resolution.index(windows.ravel()))
    cycles = cycles[(cycles >= first) & (cycles <= last)]
    spans = resolution.start(cycles[:, None] + [0, 1])
    stamps = np.minimum(spans[:, 0] + extremes[0] - resolution.start(first), spans[:, 1] - 1)
    counted = contains(windows, stamps)
    wrong = (
        difference(union(spans[counted]), windows),
        intersection(union(spans[~counted]), windows),
    )
    return float(sum(np.diff(part).sum() for part in wrong) / np.diff(windows).sum())


def describe_resolution(resolution: Period) -> str:
    """Word the length that a stamp stands for."""
    return describe_length(resolution.length, resolution.unit)


def _step(clocks: Ints) -> int:
    return int(np.gcd.reduce(clocks - clocks[0], initial=DAY))


def _are_dates(walls: Axis) -> bool:
    """Tell whether all stamps show one clock, or two that summer time sets an hour apart."""
    clocks = np.unique(walls % DAY)
    if len(clocks) == 2 and np.ptp(clocks) in (HOUR, DAY - HOUR):
        return bool(np.diff(walls).min() >= DAY - HOUR)
    return len(clocks) == 1


def _has_dummy_clock(walls: Axis, tz: str | None) -> bool:
    """Tell whether the clock is one that programs give to a date: 00:00, noon, 23:59 or 00:00Z."""
    clocks = walls % DAY
    usual = (clocks % (DAY // 2) == 0) | (clocks >= DAY - HOUR // 60)
    return bool(usual.all() or not (from_wall(walls, tz) % DAY).any())


def _at_ends(days: Axis, grid: Period) -> bool:
    """Tell whether the days are all the first of their cycles, or all the last."""
    return any((grid.start(grid.index(each)) == each).all() for each in (days, days + DAY))


def _longest(numbers: Ints, told_by: dict[int, int]) -> int | None:
    common = np.gcd.reduce(np.diff(numbers))
    return next((k for k, n in told_by.items() if len(numbers) >= n and common % k == 0), None)


def _months(days: Axis) -> Period | None:
    months = month_of(days)
    into = days - _MONTH.start(months)
    last = (month_of(days + DAY) > months).all()
    if (np.ptp(into) and not last) or not (length := _longest(months, _MONTHS_TOLD_BY)):
        return None
    # A first day opens its quarter or year, and a last day closes it, in fiscal years too.
    origin = months[0] + 1 if last else 0 if into[0] else months[0]
    return Period(length, MONTHS, int(origin % length))


def _weeks(days: Axis) -> Period | None:
    weeks, into = np.divmod(days - days[0], WEEK)
    if into.any() or not (length := _longest(weeks, _WEEKS_TOLD_BY)):
        return None
    return Period(length * WEEK, FIXED, int(days[0]))


def _grid_of(rule: Rule) -> Period | None:
    """Return the coarsest grid on which a periodic calendar's slots all start."""
    part, *others = rule.parts
    if others or not isinstance(part, Periodic) or part.unit != part.period.unit:
        return None
    length = int(np.gcd.reduce(part.offsets, initial=part.period.length))
    return Period(length, part.unit, part.period.origin)
