"""Whether counts are steady enough for the mean of their past to be a forecast."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import warn
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._inference.dispersion import period_shares
from laspated_cvx._time import slots_of
from laspated_cvx._time.clock import DAY

_FEWEST_PERIODS = 8
# A forecast of the city's total that is off by less than this is not called misleading.
_MISLEADING = 0.1
# Swings partly cancel over a long window, so they must be larger.
_MISLEADING_SWING = 0.15
_CHANCE = 1e-4
_YEAR = 364 * DAY
_mentioned: ContextVar[bool] = ContextVar("mentioned", default=True)


@contextmanager
def drift_unmentioned() -> Iterator[None]:
    """Keep the warning from fits that are only a step of other work."""
    token = _mentioned.set(False)
    try:
        yield
    finally:
        _mentioned.reset(token)


def warn_of_drift(data: Counts) -> None:
    """Warn if the city's total is far from its mean of late, or strays far from it all along."""
    history = arrays_of(data).history
    if history is None or data.calendar is None or not _mentioned.get():
        return
    slots, (types, zones, times) = slots_of(data.calendar), arrays_of(data).arrivals.shape
    if slots.numeric or len(history.cycles) < _FEWEST_PERIODS:
        return
    entries, shares = history.entries, period_shares(history)
    place, slot = np.divmod(entries.cell, times)
    windows = np.broadcast_to(history.coverage.group, (types, zones + 1)).ravel()[place]
    expected = np.bincount(windows * times + slot, entries.sizes, shares.shape[0]) @ shares
    period = np.searchsorted(history.cycles, entries.cycle)
    observed = np.bincount(period, entries.sizes, len(expected))
    seen = expected > 0
    if seen.sum() >= _FEWEST_PERIODS and (
        words := _drift(observed[seen], expected[seen], _YEAR / slots.rule.cycle.span)
    ):
        warn(
            f"These counts drift: {words}. This fit repeats the mean of the whole past, so its "
            "forecasts will mislead. Use lsp.fit(data, dated=True), and see lsp.backtest."
        )


def _drift(observed: Floats, expected: Floats, in_a_year: float) -> str | None:
    """Word a departure that is large, and beyond what changes from one period to the next."""
    size = len(observed)
    # Differences of neighbours hold the overdispersion, but hardly any of the drift.
    steps = np.diff(observed / expected) ** 2 / (1 / expected[1:] + 1 / expected[:-1])
    noise, degrees = max(steps.mean(), 1.0), 2 * (size - 1) / 3

    latest = max(round(min(in_a_year, size / 2)), 1)
    events, mean = observed[-latest:].sum(), expected[-latest:].sum()
    variance = noise * mean * (1 - mean / expected.sum())
    chance = scipy.special.fdtrc(1, degrees, (events - mean) ** 2 / variance)
    if abs(events - mean) > _MISLEADING * events and chance < _CHANCE:
        when = "year" if in_a_year <= size / 2 and in_a_year > 0.9 else f"{latest:,} periods"
        return f"the latest {when} had {events:,.0f} events, where their mean gives {mean:,.0f}"

    blocks = int(np.clip(4 * size / in_a_year, 4, size // 2))
    block = np.arange(size) * blocks // size
    events, mean = np.bincount(block, observed), np.bincount(block, expected)
    pearson = np.sum((events - mean) ** 2 / mean)
    swing = np.sqrt(max(pearson - noise * (blocks - 1), 0) / mean.sum())
    chance = scipy.special.fdtrc(blocks - 1, degrees, pearson / noise / (blocks - 1))
    if swing > _MISLEADING_SWING and chance < _CHANCE:
        return f"their level strays from its mean by about {swing:.0%}, as a season or a trend does"
    return None
