"""What every kind of calendar provides: a way to cut wall-clock time into slots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from fractions import Fraction
from functools import cached_property
from math import gcd, lcm
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import check_limit
from laspated_cvx._time.clock import HOUR, Axis
from laspated_cvx._time.parsing import MONTHS, NUMBERS
from laspated_cvx._time.period import Period, month_start
from laspated_cvx._time.windows import distinct, union

Coords = dict[str, NDArray[Any]]

MAX_SLOTS = 1_000_000
_SURVEY_PIECES = 1_000_000
# From 2001 to 2028 every date falls on every weekday.
_SURVEY_MONTHS = (12 * 31, 12 * 59)


def check_slots(size: float) -> None:
    """Refuse a calendar past the limit, before it is made."""
    check_limit("slots", size, MAX_SLOTS, "Use longer slots or a shorter period.")


class SlotCuts(NamedTuple):
    """Wall-clock time in pieces. Each lasts from its start to the next one's."""

    start: Axis
    slot: Ints
    occurrence: Ints  # pieces that share slot, cycle and this number make one observation

    def at(self, wall: Axis) -> SlotCuts:
        """Return the pieces that hold the given times, as if they started there."""
        piece = np.searchsorted(self.start, wall, side="right") - 1
        return SlotCuts(wall, self.slot[piece], self.occurrence[piece])


def number_visits(*keys: Ints) -> Ints:
    """Give the pieces that agree in every key one number, counting from 0."""
    order = np.lexsort(keys)
    new = np.zeros(len(order), bool)
    for key in keys:
        new[1:] |= np.diff(key[order]) != 0
    visits = np.empty(len(order), np.int64)
    visits[order] = np.cumsum(new)
    return visits


class Rule(ABC):
    """Gives each wall-clock time one slot."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of slots."""

    @property
    @abstractmethod
    def cycle(self) -> Period:
        """The period by which counts are kept apart."""

    @abstractmethod
    def cut(self, low: float, high: float) -> SlotCuts:
        """Cut time from `low` or earlier to past `high`, also wherever a cycle starts."""

    @abstractmethod
    def coords(self) -> Coords:
        """Return readable coordinates of the slots, ``label`` among them."""

    @abstractmethod
    def describe(self) -> str:
        """Say what the slots are, in a line."""

    @property
    def parts(self) -> tuple[Rule, ...]:
        """The simple rules that this one is made of."""
        return (self,)

    @property
    def beat(self) -> Period:
        """The period within which a slot occurs once."""
        return self.cycle

    @property
    def repeats(self) -> bool:
        """Whether every cycle has the same slots."""
        return False

    @property
    def recurs(self) -> bool:
        """Whether a slot may occur more than once in a cycle."""
        beats = [part.beat for part in self.parts]
        return any(beat != self.cycle and beat.span <= self.cycle.span for beat in beats)

    @property
    def dates(self) -> Axis:
        """Starts and ends of the intervals that occur only once."""
        return np.empty(0)

    @property
    def density(self) -> float:
        """About how many pieces one unit of the time axis holds."""
        return sum(part.density for part in self.parts)

    @property
    def numeric(self) -> bool:
        """Whether time is plain numbers."""
        return self.cycle.unit == NUMBERS

    @property
    def hour(self) -> int:
        """The unit of exposure on the time axis."""
        return 1 if self.numeric else HOUR

    def durations(self) -> Floats:
        """Return the hours of each slot's longest occurrence."""
        longest = self._survey[0]
        # A slot that never occurs still needs a positive length, to divide by.
        return (
            np.where(longest > 0, longest, min(longest[longest > 0], default=self.hour)) / self.hour
        )

    def successions(self) -> Ints:
        """Return pairs of slots of which one follows the other, in any order and with repeats."""
        return self._survey[1]

    @cached_property
    def _survey(self) -> tuple[Floats, Ints]:
        """Walk through a stretch of time that shows all the slots."""
        longest, pairs = np.zeros(self.size), [np.empty(0, np.int64)]
        for low, high in self._survey_spans():
            cuts = self.cut(low, high)
            cuts = cuts.at(distinct(cuts.start.clip(low, high), [low, high]))
            visit = number_visits(cuts.slot, cuts.occurrence, self.cycle.index(cuts.start))[:-1]
            lengths = np.bincount(visit, np.diff(cuts.start))
            np.maximum.at(longest, cuts.slot[:-1], lengths[visit])
            pairs.append(distinct(cuts.slot[:-1] * self.size + cuts.slot[1:]))
        return longest, np.column_stack(np.divmod(np.concatenate(pairs), self.size))

    def _survey_spans(self) -> list[tuple[float, float]]:
        periods = [part.cycle for part in self.parts if part.cycle.length < np.inf]
        budget = _SURVEY_PIECES / self.density if self.density else np.inf
        spans = []
        if any(period.unit == MONTHS for period in periods):
            low, high = month_start(_SURVEY_MONTHS)
            spans.append((low, max(high, low + 2 * self.cycle.span)))
        elif periods:
            lengths = [Fraction(period.length).limit_denominator() for period in periods]
            common = lcm(*(k.numerator for k in lengths)) / gcd(*(k.denominator for k in lengths))
            low = self.cycle.start(0) if self.cycle.length < np.inf else 0.0
            spans.append((low, low + min(2 * common, 1000 * max(p.span for p in periods))))
        if len(dates := np.concatenate([part.dates for part in self.parts])):
            margin = self.cycle.span if self.cycle.length < np.inf else np.ptp(dates)
            spans += union(dates[:, None] + np.array([-margin, margin])).tolist()
        kind = float if self.numeric else int
        return [(kind(low), kind(min(high, low + budget))) for low, high in spans]
