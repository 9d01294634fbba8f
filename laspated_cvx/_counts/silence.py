"""Finding long runs of observed time without events, which are likely gaps in the records."""

import numpy as np

from laspated_cvx._base.arrays import Bools, Ints
from laspated_cvx._time.clock import Axis
from laspated_cvx._time.timeline import Timeline

# A Poisson process leaves a run that should hold this many events empty 2 times in 10⁹.
_EXPECTED_EVENTS = 20
_SHORTEST_HOURS = 23  # a day, also when clocks go forward


def find_silences(timeline: Timeline, events: Ints, judged: Bools) -> Axis:
    """Return the suspect runs as windows, longest first, given the events in each piece.

    Each slot is judged by its own mean rate, so that a quiet weekend is no surprise.
    """
    exposure = timeline.exposure(judged)
    arrivals = np.bincount(timeline.slot[judged], events[judged], timeline.slots)
    rate = np.divide(arrivals, exposure, out=np.zeros(timeline.slots), where=exposure > 0)
    empty = np.r_[False, judged & (events == 0), False]
    first, after = np.flatnonzero(np.diff(empty)).reshape(-1, 2).T
    hours = np.r_[0, np.cumsum(timeline.hours)]
    expected = np.r_[0, np.cumsum(timeline.hours * rate[timeline.slot])]
    length = hours[after] - hours[first]
    suspect = expected[after] - expected[first] >= _EXPECTED_EVENTS
    if timeline.start.dtype.kind != "f":
        suspect &= length > _SHORTEST_HOURS - 1e-6
    runs = np.column_stack([timeline.start[first], timeline.end[after - 1]])
    return runs[suspect][np.argsort(-length[suspect], kind="stable")]
