"""Giving more weight to the recent past, where zones' shares of the events move."""

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._selection.ensemble import MarginSums
from laspated_cvx._selection.shrinkage import Candidate, blend, smoothed_ratios
from laspated_cvx._selection.smoothing import RandomWalk

_BLOCKS = 16
# These three are in blocks.
_HALF_LIVES = (1, 2, 4)
_ORIGINS = (6, 8, 10, 12, 14)
_HORIZON = 4


def recent_change(data: Counts, rates: Floats) -> tuple[Floats, float]:
    """Return a factor per zone that moves the rates towards recent periods, and its gain.

    It is a shrunk ratio of recent events to those that the whole past predicts. Its memory and
    its strength are chosen by forecasting from several earlier dates.
    """
    if data.periods is None or len(data.periods) < _BLOCKS or rates.shape[1] == 1:
        return np.ones((1, 1, 1)), 0.0
    observed, expected = _by_block(data, rates)
    space = RandomWalk(rates.shape[1], data.edges)
    candidates: list[Candidate] = []
    for half_life in _HALF_LIVES:
        sums = _recent_sums(observed, expected, half_life)
        candidates += smoothed_ratios(sums, space, (0, 1))
    # The held-out sums are the same for every half-life.
    factor, gain = blend(sums, candidates)
    return factor[-1], gain


def _by_block(data: Counts, rates: Floats) -> tuple[Floats, Floats]:
    """Return the observed and expected events over (block of periods, 1, zone)."""
    assert data.periods is not None
    observed, expected = [], []
    for periods in np.array_split(np.arange(len(data.periods)), _BLOCKS):
        block = data.select_periods(periods)
        observed.append(arrays_of(block).arrivals.sum(axis=-1))
        expected.append(np.einsum("czt,czt->cz", rates, block.exposure.values))
    events = np.array(observed, float)
    # A type that grows everywhere is no change of the zones.
    by_type = _matched(np.array(expected), events)
    return events.sum(axis=1, keepdims=True), by_type.sum(axis=1, keepdims=True)


def _recent_sums(observed: Floats, expected: Floats, half_life: float) -> MarginSums:
    """Compare the recent events with those that the whole past predicts, at several origins.

    The held-out sums are those of the blocks after each origin. The last origin is the present.
    """
    parts = []
    for origin in (*_ORIGINS, _BLOCKS):
        past = _ratio(observed[:origin].sum(axis=0), expected[:origin].sum(axis=0))
        events = observed[: origin + _HORIZON] * (past > 0)
        steady = _matched(expected[: origin + _HORIZON] * past, events)
        weights = 0.5 ** (np.arange(origin)[::-1] / half_life)
        recent = [np.tensordot(weights, each[:origin], 1) for each in (events, steady)]
        parts.append([*recent, events[origin:].sum(axis=0), steady[origin:].sum(axis=0)])
    sums = np.moveaxis(np.array(parts), 1, 0)[..., None]
    # The horizons overlap, and an event should count once.
    share = np.diff(_ORIGINS).mean() / _HORIZON
    return MarginSums(sums[0], sums[1], share * sums[2, :-1], share * sums[3, :-1])


def _matched(expected: Floats, observed: Floats) -> Floats:
    """Scale the expected events to the observed total over the zones."""
    return expected * _ratio(*(each.sum(axis=-1, keepdims=True) for each in (observed, expected)))


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)
