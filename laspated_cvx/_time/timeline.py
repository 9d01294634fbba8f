"""Observed real time, cut into pieces that each lie in one slot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, check_limit
from laspated_cvx._base.options import option
from laspated_cvx._time.clock import DAY, HOUR, Axis, clock_changes, to_wall
from laspated_cvx._time.period import ONE_DAY
from laspated_cvx._time.rule import Rule, number_visits
from laspated_cvx._time.windows import contains, describe_windows, distinct

MAX_PIECES = 10_000_000
_BUCKETS_PER_PIECE = 4


@dataclass(frozen=True, eq=False)
class Timeline:
    """Disjoint, sorted, half-open pieces of the time axis. No piece spans a local midnight."""

    start: Axis
    end: Axis
    slot: Ints
    cycle: Ints
    visit: Ints  # numbers the occurrences of slots; one may consist of several pieces
    slots: int
    occurrence: Ints | None = None  # the rule's own number for it, if slots recur within a cycle

    @classmethod
    def of(
        cls, rule: Rule, windows: Axis, tz: str | None, also_at: Axis | None = None
    ) -> "Timeline":
        """Cut windows at every change of slot, of day and of the clocks, and at `also_at`."""
        if not len(windows):
            raise InputError("The window is empty: no time is left that was observed.")
        low, high = windows[0, 0], windows[-1, 1]
        check_limit(
            f"occurrences of slots, from {describe_windows(np.array([[low, high]]), tz)}",
            (float(high) - float(low)) * rule.density,
            MAX_PIECES,
            f"Use longer slots, or a shorter window in {option('observed')}; one wrong date can "
            "stretch it.",
        )
        bounds = [windows.ravel(), windows[0] if also_at is None else also_at]
        if rule.numeric:
            cuts = rule.cut(low, high)
            bounds.append(cuts.start)
        else:
            cuts = rule.cut(low - DAY, high + DAY)
            walls = distinct(cuts.start, ONE_DAY.cycles(low - DAY, high + DAY) * DAY)
            bounds += _instants_showing(walls, low, high, tz)
        points = distinct(*bounds)
        observed = contains(windows, points[:-1])
        start, end = points[:-1][observed], points[1:][observed]
        wall, slot, occurrence = cuts.at(start if rule.numeric else to_wall(start, tz))
        cycle = rule.cycle.index(wall)
        visit = number_visits(slot, occurrence, cycle)
        return cls(start, end, slot, cycle, visit, rule.size, occurrence if rule.recurs else None)

    def where(self, kept: Bools) -> "Timeline":
        """Keep some pieces."""
        columns = (self.start, self.end, self.slot, self.cycle, self.visit)
        start, end, slot, cycle, visit = (column[kept] for column in columns)
        return Timeline(start, end, slot, cycle, visit, self.slots)

    @property
    def hour(self) -> int:
        """The unit of exposure on the time axis."""
        return 1 if self.start.dtype.kind == "f" else HOUR

    @cached_property
    def hours(self) -> Floats:
        """The length of each piece."""
        return (self.end - self.start) / self.hour

    def locate(self, values: Axis) -> Ints:
        """Return the piece that holds each value, or -1."""
        values = np.asarray(values)
        if values.size < len(self.start):
            return self._search(values)
        # A table of equal buckets guesses the piece, which is far quicker than a binary search.
        low, high = self.start[0], self.end[-1]
        width, table = self._buckets
        bucket = ((np.fmin(np.fmax(values, low), high) - low) / width).astype(np.intp)
        piece = table.take(bucket, mode="clip")
        piece += values >= np.append(self.start[1:], high).take(piece)
        right = values >= self.start.take(piece, mode="clip")
        right &= values < self.end.take(piece, mode="clip")
        wrong = np.flatnonzero(~right)
        piece[wrong] = self._search(values[wrong])
        return piece

    @cached_property
    def _buckets(self) -> tuple[float, Ints]:
        """The width of a bucket, and the last piece that has started when each bucket does."""
        buckets = _BUCKETS_PER_PIECE * len(self.start)
        width = float(self.end[-1] - self.start[0]) / buckets
        marks = (self.start[0] + width * np.arange(buckets + 1)).astype(self.start.dtype)
        return width, np.searchsorted(self.start, marks, side="right").clip(1) - 1

    def _search(self, values: Axis) -> Ints:
        piece = np.searchsorted(self.start, values, side="right") - 1
        return np.where(values < self.end[piece], piece, -1)

    def exposure(self, pieces: Bools | Ints | slice = slice(None)) -> Floats:
        """Return the hours in each slot, from all pieces or from some."""
        lengths = self.end[pieces] - self.start[pieces]
        return np.bincount(self.slot[pieces], lengths, self.slots) / self.hour

    def observations(self, pieces: Bools | slice = slice(None)) -> Floats:
        """Return how many occurrences of each slot have any exposure."""
        slot_of_visit = np.full(len(self.visit), self.slots)
        slot_of_visit[self.visit[pieces]] = self.slot[pieces]
        return np.bincount(slot_of_visit, minlength=self.slots + 1)[:-1].astype(np.float64)


def _instants_showing(walls: Axis, low: int, high: int, tz: str | None) -> list[Axis]:
    """List the clock changes, and each instant at which clocks show one of the sorted times."""
    changes, offsets = clock_changes(low, high, tz)
    limits = np.concatenate([[low], changes.clip(low, high), [high]])
    found = [limits]
    for begin, finish, offset in zip(limits[:-1], limits[1:], offsets, strict=True):
        first, last = np.searchsorted(walls, [begin + offset, finish + offset])
        found.append(walls[first:last] - offset)
    return found
