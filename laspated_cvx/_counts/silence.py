"""Finding long runs of observed time without events, which are likely gaps in the records."""

from dataclasses import dataclass

import numpy as np

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._time.clock import DAY, HOUR, Axis, to_wall
from laspated_cvx._time.period import Period
from laspated_cvx._time.timeline import Timeline

# A Poisson process leaves a run that should hold this many events empty 2 times in 10⁹.
EXPECTED_EVENTS = 20
_STRAY_HOURS = 20 * 365 * 24


@dataclass(frozen=True, eq=False)
class EventsByPiece:
    """The counted rows and their events in each piece of a timeline."""

    timeline: Timeline
    rows: Floats
    events: Floats
    judged: Bools  # the pieces in which all cells were observed
    tz: str | None

    def silences(self, resolution: Period | None, inferred: bool) -> Axis:
        """Return the suspect runs as windows, longest first.

        Each slot is judged by its own mean rate, so that a quiet weekend is no surprise. A row of
        zero events is a record, so it ends a run.
        """
        line, rows = self.timeline, self.rows
        span: Ints = np.arange(len(rows))
        if resolution is not None:  # a stamp speaks for all of its day, or its month
            span = resolution.index(to_wall(line.start, self.tz))
            span -= span.min()
            rows = self._spread(rows, span)
        empty = np.r_[False, self.judged & (rows == 0), False]
        first, after = np.flatnonzero(np.diff(empty)).reshape(-1, 2).T
        hours = np.r_[0, np.cumsum(line.hours)]
        means = np.r_[0, np.cumsum(self._means(rows))]
        length, expected = hours[after] - hours[first], means[after] - means[first]
        suspect = expected * self._worth_of_a_row(span) >= EXPECTED_EVENTS
        runs = np.column_stack([line.start[first], line.end[after - 1]])
        if inferred and (total := means[-1]) > 2:
            # Few rows can be telling too: two set the window, and all the others avoid this run.
            chance = np.maximum(1 - expected / total, 0) ** (total - 2)
            suspect |= chance < np.exp(-EXPECTED_EVENTS)
        if line.hour == HOUR:
            if inferred:
                suspect |= length > max(_STRAY_HOURS, 0.9 * hours[-1])
            # A whole day by the wall clock, which may be 23 or 25 hours.
            before = to_wall(runs[:, 0] - 1, self.tz) + 1
            suspect &= to_wall(runs[:, 1], self.tz) - before >= DAY
        return runs[suspect][np.argsort(-length[suspect], kind="stable")]

    def _spread(self, amounts: Floats, span: Ints) -> Floats:
        hours = self.timeline.hours
        return np.bincount(span, amounts)[span] * hours / np.bincount(span, hours)[span]

    def _means(self, amounts: Floats) -> Floats:
        """Return what each judged piece would hold at the mean rate of its slot."""
        line, judged = self.timeline, self.judged
        exposure = line.exposure(judged)
        totals = np.bincount(line.slot[judged], amounts[judged], line.slots)
        rate = np.divide(totals, exposure, out=np.zeros(line.slots), where=exposure > 0)
        return line.hours * rate[line.slot] * judged

    def _worth_of_a_row(self, span: Ints) -> float:
        """Return how many independent events a row is worth: one, unless totals are steady.

        A rare row of 500 events is one clump, but a day without the usual 500 is a gap.
        """
        rows, total = self.rows[self.judged].sum(), self.events[self.judged].sum()
        if total <= rows:
            return 1.0
        events = self._spread(self.events, span) * self.judged
        dispersion = np.sum(np.bincount(span, events - self._means(events)) ** 2) / total
        return float(max(total / rows / max(dispersion, 1), 1))
