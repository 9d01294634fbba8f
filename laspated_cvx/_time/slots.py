"""What the rest of the package asks of a calendar, beyond its public attributes."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Floats, Ints, read_only
from laspated_cvx._time.clock import DAY, Axis, from_axis, from_wall, to_wall
from laspated_cvx._time.period import Period
from laspated_cvx._time.rule import Coords, Rule
from laspated_cvx._time.special import warn_of_unlisted_years
from laspated_cvx._time.timeline import Timeline

# An inferred window grows to whole cycles if it spans this many and would gain so few events.
_MANY_CYCLES, _FEW_EVENTS = 10, 5


class Slots:
    """The rule behind a `Calendar`, and its work on the time axis. `slots_of` gives it."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule

    @cached_property
    def durations(self) -> Floats:
        """The nominal hours of one occurrence of each slot."""
        return read_only(self.rule.durations())

    @cached_property
    def coords(self) -> Coords:
        """The slots' coordinates, by name."""
        return {name: read_only(values) for name, values in self.rule.coords().items()}

    @property
    def numeric(self) -> bool:
        """Whether time is plain numbers, and not dates."""
        return self.rule.numeric

    def timeline(self, windows: Axis, tz: str | None, also_at: Axis | None = None) -> Timeline:
        """Cut windows into pieces that each lie in one slot."""
        timeline = Timeline.of(self.rule, windows, tz, also_at)
        warn_of_unlisted_years(self.rule, windows, tz)
        return timeline

    def infer_window(
        self,
        first: float,
        last: float,
        tz: str | None,
        events: float = np.inf,
        resolution: Period | None = None,
    ) -> Axis:
        """Cover two times with whole local days; for plain numbers, with whole slots.

        Stamps of a coarser `resolution` bring in the whole of their weeks or months.
        Sparse events seldom fall on the first or last day of their window. So given their
        number, each end moves out to a whole cycle where that adds too little time to notice.
        """
        ends = np.array([first, last])
        if self.numeric:
            wall = ends.astype(np.float64)
            window = np.array([self._slot_around(wall[0])[0], self._slot_around(wall[1])[1]])
        else:
            wall = to_wall(ends, tz)
            window = (wall // DAY + [0, 1]) * DAY
            if resolution is not None and resolution.span > DAY:
                spans = resolution.start(resolution.index(wall // DAY * DAY) + np.array([0, 1]))
                window = np.array([spans[0], max(spans[1], window[1])])
        cycles = self.rule.cycle.index(wall) + np.array([0, 1])
        if cycles[1] - cycles[0] >= _MANY_CYCLES:
            whole = self.rule.cycle.start(cycles)
            added = (whole - window) * [-1, 1] / (window[1] - window[0])
            window = np.where((added > 0) & (added < _FEW_EVENTS / events), whole, window)
        if not self.numeric:
            if from_wall(window, tz)[1] <= last:  # clocks went back across midnight
                window[1] += DAY
            window = from_wall(window, tz)
        return window[None]

    def _slot_around(self, value: float) -> tuple[float, float]:
        """Return the ends of the slot that holds a plain number, where it has any."""
        span = self.rule.cycle.span
        if span == np.inf:
            return value, float(np.nextafter(value, np.inf))
        starts = self.rule.cut(value, value + 2 * span).start
        return starts[starts <= value][-1], starts[starts > value][0]

    def cycle_starts(self, cycles: Ints, tz: str | None) -> pd.Index:
        """Return the moment at which each of these cycles starts."""
        starts = self.rule.cycle.start(cycles)
        return from_axis(starts if self.numeric else from_wall(starts, tz), tz, self.numeric)
