"""The occurrences of a calendar's slots in real time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._time.clock import DAY, Axis, to_wall
from laspated_cvx._time.rule import Coords, Rule, number_visits
from laspated_cvx._time.timeline import Timeline
from laspated_cvx._time.windows import describe_windows, union


@dataclass(frozen=True, eq=False)
class Occurrences:
    """Some occurrences of slots, in order. Each is known by its start on the wall clock."""

    rule: Rule
    start: Axis

    @classmethod
    def of(cls, rule: Rule, timeline: Timeline, tz: str | None) -> tuple[Occurrences, Timeline]:
        """Return the occurrences that a timeline touches, and it with those as its slots."""
        _, first, visit = np.unique(timeline.visit, return_index=True, return_inverse=True)
        seen = to_wall(timeline.start[first], tz)
        # A slot that is observed from its middle still starts where the calendar says.
        reach = rule.durations().max() * rule.hour + (0 if rule.numeric else 3 * DAY)
        cuts = rule.cut(seen.min() - seen.dtype.type(reach), seen.max())
        keys = np.array([cuts.slot, cuts.occurrence, rule.cycle.index(cuts.start)])
        starts = cuts.start[np.r_[True, np.diff(keys).any(axis=0)]]
        start = starts[np.searchsorted(starts, seen, side="right") - 1]
        start = np.where(np.isfinite(start), start, seen)
        order = np.argsort(start, kind="stable")
        place = np.argsort(order)[visit]
        return cls(rule, start[order]), replace(timeline, slot=place, visit=place, slots=len(order))

    @cached_property
    def keys(self) -> tuple[Ints, Ints, Ints]:
        """The slot and the cycle of each, and its number if slots recur within a cycle."""
        cuts = self.rule.cut(self.start[0], self.start[-1]).at(self.start)
        return cuts.slot, self.rule.cycle.index(self.start), cuts.occurrence

    @property
    def are_unbroken(self) -> bool:
        """Whether no other slot comes between the parts of one, on the wall clock."""
        cuts = self.rule.cut(self.start[0], self.start[-1])
        visits = number_visits(cuts.slot, cuts.occurrence, self.rule.cycle.index(cuts.start))
        return bool(np.count_nonzero(np.diff(visits)) == visits.max())

    def find(self, *keys: Ints) -> Ints:
        """Return the positions of some `keys`, or -1. The last may be left out if it is no help."""
        known = pd.MultiIndex.from_arrays(self.keys[: len(keys)])
        return known.get_indexer(pd.MultiIndex.from_arrays(keys))

    def numbered(self, timeline: Timeline, tz: str | None) -> Timeline:
        """Return a timeline of the calendar with these occurrences as its slots."""
        wanted, timeline = Occurrences.of(self.rule, timeline, tz)
        if (lacking := (place := self.find(*wanted.keys)[timeline.slot]) < 0).any():
            gaps = union(np.column_stack([timeline.start, timeline.end])[lacking])
            raise InputError(
                "A fit to counts by date has rates for those dates only, and none from "
                f"{describe_windows(gaps, tz)}. For other dates, fit the counts without by_date()."
            )
        return replace(timeline, slot=place, visit=place, slots=len(self.start))

    def on_the_clock(self) -> tuple[Timeline, Ints]:
        """Return the pieces of these occurrences on the wall clock, and the position of each."""
        reach = int(self.rule.cycle.span) + 3 * DAY  # a month may be longer than the mean
        line = Timeline.of(self.rule, np.array([[self.start[0], self.start[-1] + reach]]), None)
        every, numbered = Occurrences.of(self.rule, line, None)
        place = self.find(*every.keys)[numbered.slot]
        return line.where(place >= 0), place[place >= 0]

    def coords(self) -> Coords:
        """Say when each occurrence starts, beside the coordinates of its slot."""
        own: Coords = {"start": self.start}
        if not self.rule.numeric:
            own = {
                "start": self.start.view("M8[us]"),
                "date": (self.start // DAY * DAY).view("M8[us]"),
            }
        own["slot"] = slot = self.keys[0]
        theirs = self.rule.coords().items()
        return own | {f"slot_{k}" if k in own else k: values[slot] for k, values in theirs}
