"""Giving more weight to the recent past, where zones' shares of the events move."""

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats
from laspated_cvx._counts import Counts, arrays_of

_BLOCKS = 16
# These three are in blocks.
_HALF_LIVES = (1, 2, 4, 8)
_ORIGINS = (6, 8, 10, 12, 14)
_HORIZON = 4
# In events.
_STRENGTHS = 4.0 ** np.arange(7)
# Settings within about this much log-likelihood of the best are all plausible.
_PLAUSIBLE = 10.0
# In standard deviations.
_SURE = 3.0


def recent_change(data: Counts, rates: Floats) -> Floats:
    """Return a factor over (1, zone, 1) that moves the rates towards recent periods.

    It is (recent events + a) / (those that the whole past predicts + a). Its logs are averaged
    over the memory and the strength a, weighted by how well each forecasts from earlier dates.
    """
    if data.periods is None or len(data.periods) < _BLOCKS or rates.shape[1] == 1:
        return np.ones((1, 1, 1))
    observed, expected = _by_block(data, rates)
    gains = np.zeros((len(_HALF_LIVES), len(_STRENGTHS)))
    for origin in (*_ORIGINS, _BLOCKS):
        past = _ratio(observed[:origin].sum(axis=0), expected[:origin].sum(axis=0))
        events = observed[: origin + _HORIZON] * (past > 0)
        steady = _matched(expected[: origin + _HORIZON] * past, events)
        memory = 0.5 ** (np.arange(origin)[::-1] / np.array(_HALF_LIVES)[:, None])
        above, below = (
            (memory @ each[:origin])[:, None] + _STRENGTHS[:, None] for each in (events, steady)
        )
        factors = above / below
        # Nothing follows the last origin, which is the present.
        gains += np.log(factors) @ events[origin:].sum(axis=0)
        gains -= (factors - 1) @ steady[origin:].sum(axis=0)
    # The horizons overlap, and an event should count once.
    gains *= np.diff(_ORIGINS).mean() / _HORIZON
    weights = scipy.special.softmax(gains / _PLAUSIBLE)
    return np.exp(np.tensordot(weights, np.log(factors), 2))[None, :, None]


def lost_levels(data: Counts, rates: Floats) -> Floats:
    """Return a factor over (1, zone, 1) that restores zones' totals which are off beyond chance.

    A zone that opens or closes makes held-out blocks so unlike that all zones are shrunk too far.
    The factor is (events + a) / (expected + a), where 1 / a is the variance beyond chance.
    """
    own = arrays_of(data)
    events, expected = own.arrivals.sum((0, 2)), (rates * own.exposure).sum((0, 2))
    squares = np.sum(expected**2)
    excess = np.sum((events - expected) ** 2) - expected.sum() - _SURE * np.sqrt(2 * squares)
    if excess <= 0:
        return np.ones((1, 1, 1))
    return ((events + squares / excess) / (expected + squares / excess))[None, :, None]


def _by_block(data: Counts, rates: Floats) -> tuple[Floats, Floats]:
    """Return the observed and expected events over (block of periods, zone)."""
    assert data.periods is not None
    observed, expected = [], []
    for periods in np.array_split(np.arange(len(data.periods)), _BLOCKS):
        block = data.select_periods(periods)
        observed.append(arrays_of(block).arrivals.sum(axis=-1))
        expected.append(np.einsum("czt,czt->cz", rates, block.exposure.values))
    events = np.array(observed, float)
    # A type that grows everywhere is no change of the zones.
    return events.sum(axis=1), _matched(np.array(expected), events).sum(axis=1)


def _matched(expected: Floats, observed: Floats) -> Floats:
    """Scale the expected events to the observed total over the zones."""
    return expected * _ratio(*(each.sum(axis=-1, keepdims=True) for each in (observed, expected)))


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, out=np.zeros(above.shape), where=below > 0)
