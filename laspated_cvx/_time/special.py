"""Slots that follow dates and not a period: custom subsets and public holidays."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._files.time_zones import TimeZone
from laspated_cvx._time.clock import DAY, Axis, to_wall, year_of
from laspated_cvx._time.parsing import as_pairs, is_many, is_number, parse_wall
from laspated_cvx._time.period import FOREVER, ONE_DAY, ONE_YEAR, Period, month_of, month_start
from laspated_cvx._time.rule import Coords, Rule, SlotCuts, check_slots
from laspated_cvx._time.windows import contains, union

REST = "ordinary"
_FEBRUARY = 1


def subset_names(subsets: object, example: str) -> tuple[str, ...]:
    """Check that subsets come as a mapping with distinct names."""
    if not isinstance(subsets, Mapping) or not subsets:
        raise InputError(f"Give a mapping from names to intervals, such as {example}.")
    check_slots(len(subsets) + 1)
    names = tuple(map(str, subsets))
    if len({REST, *names}) <= len(names):
        raise InputError(f"Subsets need distinct names other than {REST!r}, not {listed(names)}.")
    return names


@dataclass(frozen=True)
class Subsets(Rule):
    """Slot k is the union of its intervals, and slot 0 the rest. The lowest k > 0 wins overlaps."""

    names: tuple[str, ...]
    intervals: tuple[tuple[tuple[float, float], ...], ...]
    yearly: tuple[bool, ...]

    @classmethod
    def of(cls, subsets: Mapping[str, object], yearly: object) -> "Subsets":
        """Read named intervals, and which of them come back each year."""
        names = subset_names(subsets, "{'carnival': [('2016-02-06', '2016-02-10')]}")
        if isinstance(yearly, bool | np.bool_):
            yearly = names if yearly else ()
        repeated = set(map(str, yearly)) if is_many(yearly) else {str(yearly)}
        if unknown := repeated.difference(names):
            raise InputError(f"yearly names {listed(sorted(unknown))}, not among {listed(names)}.")
        intervals = tuple(
            _intervals(given, name, name in repeated)
            for name, given in zip(names, subsets.values(), strict=True)
        )
        if len({type(bound) for pairs in intervals for pair in pairs for bound in pair}) > 1:
            raise InputError("The subsets mix dates with plain numbers.")
        return cls(names, intervals, tuple(name in repeated for name in names))

    @property
    def size(self) -> int:
        """The subsets and the rest."""
        return len(self.names) + 1

    @property
    def cycle(self) -> Period:
        """The year. Plain numbers have no cycle."""
        return FOREVER if isinstance(self.intervals[0][0][0], float) else ONE_YEAR

    @property
    def dates(self) -> Axis:
        """Starts and ends of the intervals that occur only once."""
        once = (
            pairs for pairs, again in zip(self.intervals, self.yearly, strict=True) if not again
        )
        return np.array([bound for pairs in once for pair in pairs for bound in pair])

    @property
    def density(self) -> float:
        """Yearly starts and ends per unit of the time axis."""
        pairs = zip(self.intervals, self.yearly, strict=True)
        return (1 + sum(2 * len(spans) for spans, again in pairs if again)) / self.cycle.span

    def cut(self, low: float, high: float) -> SlotCuts:
        """Cut at every start and end."""
        cycles = self.cycle.cycles(low, high)
        years = np.arange(cycles[0] - 1, cycles[-1] + 2)
        subsets = [
            union(*(_every_year(pair, years) for pair in pairs))
            if again
            else union(np.array(pairs))
            for pairs, again in zip(self.intervals, self.yearly, strict=True)
        ]
        start = np.union1d(np.concatenate(subsets), self.cycle.start(cycles))
        slot = np.zeros(len(start), np.int64)
        for k in range(len(subsets), 0, -1):
            slot[contains(subsets[k - 1], start)] = k
        return SlotCuts(start, slot, self.cycle.index(start))

    def coords(self) -> Coords:
        """Name the subsets."""
        return dict.fromkeys(("subset", "label"), np.array([REST, *self.names]))

    def describe(self) -> str:
        """Name the subsets."""
        return f"the subsets {listed(self.names)}"


def _intervals(given: object, name: str, yearly: bool) -> tuple[tuple[float, float], ...]:
    """Read pairs and whole days. A tuple of two is a pair; a list of two dates is two days."""
    items: Sequence[object] = [given]
    if isinstance(given, pd.DataFrame):
        items = as_pairs(given, name)
    elif is_many(given):
        items = list(given)
        bare = len(items) == 2 and not any(map(is_many, items))
        if bare and (isinstance(given, tuple) or all(map(is_number, items))):
            items = [items]
    if not items:
        raise InputError(f"The subset {name!r} has no interval.")
    return tuple(_interval(item, name, yearly) for item in items)


def _interval(item: object, name: str, yearly: bool) -> tuple[float, float]:
    what = f"A time in the subset {name!r}"
    bounds = list(as_pairs([item], what)[0]) if is_many(item) else [item]
    start: float
    end: float
    numbers = [float(bound) for bound in bounds if is_number(bound)]
    if len(numbers) == 2:
        if yearly:
            raise InputError(f"The subset {name!r} is plain numbers, which have no years.")
        start, end = numbers
    else:
        # A leap year stands in for a missing one, so that 29 February can be written.
        bare = [yearly and bool(re.match(r"\d\d-\d\d( |$)", str(bound))) for bound in bounds]
        walls = [
            parse_wall(f"2000-{bound}" if lacks_year else bound, what)
            for bound, lacks_year in zip(bounds, bare, strict=True)
        ]
        if len(walls) == 1 and walls[0] % DAY:
            raise InputError(f"{what} is {item!r}. Give a whole day, or a (start, end) pair.")
        start, end = walls if len(walls) == 2 else (walls[0], walls[0] + DAY)
        if all(bare) and end < start:
            start = int(_moved(int(start), np.array([-1]))[0])
    if not -np.inf < start < end < np.inf:
        raise InputError(
            f"The interval {item!r} of {name!r} is empty: its end must come after its start. "
            "The end itself is left out; a date alone stands for that whole day."
        )
    if yearly and end - start > 366 * DAY:
        raise InputError(f"The interval {item!r} of {name!r} is too long to repeat yearly.")
    return start, end


def _moved(wall: int, years: Axis) -> Axis:
    """Move a time by whole years. Where 29 February is lacking, it shrinks to the next midnight."""
    month = month_of(wall)
    months = month + 12 * years
    return np.minimum(month_start(months) + (wall - month_start(month)), month_start(months + 1))


def _every_year(interval: tuple[float, float], years: Axis) -> Axis:
    start, end = map(int, interval)
    shift = years - month_of(start) // 12
    spans = np.column_stack([_moved(start, shift), _moved(end, shift)])
    # The day of 28 February ends on 1 March in a common year, yet does not take in a leap day.
    month = month_of(start)
    on_the_28th = month % 12 == _FEBRUARY and (start - month_start(month)) // DAY == 27
    if on_the_28th and end == month_start(month) + 28 * DAY:
        spans[:, 1] = spans[:, 0] + (end - start)
    return spans[spans[:, 0] < spans[:, 1]]


@dataclass(frozen=True)
class Holidays(Rule):
    """Slot 1 holds the public holidays, and the days off in their place; slot 0 the other days."""

    country: str
    subdivision: str | None

    def days(self, years: range) -> Axis:
        """List the holidays of some years, as days since the epoch."""
        return np.array(list(self.named(years)), np.int64)

    def named(self, years: range) -> dict[int, list[str]]:
        """Return the names of each holiday, which do not depend on this machine's language."""
        import holidays

        try:
            found = holidays.country_holidays(self.country, subdiv=self.subdivision)
            english = "en_US" in found.supported_languages
            language = "en_US" if english else found.default_language
            found = holidays.country_holidays(
                self.country, subdiv=self.subdivision, years=years, language=language
            )
        except (NotImplementedError, AttributeError, TypeError):
            known = holidays.list_supported_countries().get(self.country)
            if known is None:
                advice = "Give the country's ISO code, such as 'US' or 'BR'."
            else:
                advice = f"Its subdivisions are: {listed(known, 60) or 'none'}."
            raise InputError(f"No holidays are known for {self._place}. {advice}") from None
        return {int(np.datetime64(day, "D").astype(int)): found.get_list(day) for day in found}

    @property
    def _place(self) -> str:
        return self.country if self.subdivision is None else f"{self.country}-{self.subdivision}"

    @property
    def size(self) -> int:
        """Ordinary days and holidays."""
        return 2

    @property
    def cycle(self) -> Period:
        """The year."""
        return ONE_YEAR

    @property
    def beat(self) -> Period:
        """Each day is one occurrence."""
        return ONE_DAY

    @property
    def density(self) -> float:
        """One piece a day."""
        return 1 / DAY

    def cut(self, low: float, high: float) -> SlotCuts:
        """Cut at every midnight."""
        days = ONE_DAY.cycles(low, high)
        years = range(max(year_of(int(low)), 1), min(year_of(int(high)), 9998) + 1)
        return SlotCuts(days * DAY, np.isin(days, self.days(years)).astype(np.int64), days)

    def coords(self) -> Coords:
        """Tell holidays from ordinary days."""
        return {"holiday": np.array([False, True]), "label": np.array([REST, "holiday"])}

    def describe(self) -> str:
        """Name the place."""
        return f"the public holidays of {self._place}"


def warn_of_unlisted_years(rule: Rule, windows: Axis, tz: TimeZone | None) -> None:
    """Warn if the windows reach into years whose public holidays the library does not list."""
    for part in dict.fromkeys(part for part in rule.parts if isinstance(part, Holidays)):
        # The end of a window is not in it.
        spans = (
            to_wall(windows - np.array([0, 1]), tz).view("M8[us]").astype("M8[Y]").view(np.int64)
        )
        years = {year + 1970 for first, last in spans.tolist() for year in range(first, last + 1)}
        known = part.days(range(max(min(years), 1), min(max(years), 9998) + 1))
        if unlisted := sorted(years - {year_of(day * DAY) for day in known}):
            warn(
                f"The holidays package does not cover {part.describe()} in {listed(unlisted)}, so "
                "all days of those years count as ordinary. Give their holidays as dates with "
                "Calendar.subsets, or leave those years out."
            )
