"""The ways in which the slots of some counts repeat: by the hour, on weekends, by the month."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Bools, Floats, Ints, Seed
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.folds import usual_folds

_WEEKEND, _DAYS = ("Sat", "Sun"), 7
_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class Cycles:
    """Named labels along ``time``, each with several values and with slots that share one.

    Without a clock, ``hour`` is the place in a cycle that the counts show.
    """

    hour: xr.DataArray | None
    weekend: xr.DataArray | None
    others: list[xr.DataArray]


def cycles_of(data: Counts) -> Cycles:
    """Read the cycles from the calendar, and what it does not say from the counts."""
    coords, slots = data.arrivals.coords, arrays_of(data).arrivals.shape[2]
    labels = {str(name): coords[name].values for name in coords if coords[name].dims == ("time",)}
    events = arrays_of(data).arrivals.sum(axis=(0, 1), dtype=float)
    hours = data.exposure.values.sum(axis=(0, 1))

    def repeating(name: str, values: ArrayLike) -> xr.DataArray | None:
        codes = pd.factorize(np.asarray(values))[0]
        repeats = 1 <= codes.max() < np.count_nonzero(codes >= 0) - 1
        return xr.DataArray(values, dims="time", name=name) if repeats else None

    if "hour" in labels:
        hour = repeating("hour", labels["hour"])
    else:
        length = _cycle(events, hours)
        hour = repeating(f"time mod {length}", np.arange(slots) % length)
    weekend = None
    if hour is not None and "weekday" in labels:
        weekend = repeating("weekend", np.isin(labels["weekday"], _WEEKEND))
    elif hour is not None and slots == _DAYS * len(np.unique(hour)):
        weekend = repeating("weekend", _odd_days(events, hours))
    # Within one week, the slots themselves tell the days apart.
    weeks = len(np.unique(labels.get("day", 0))) > _DAYS + 1
    covered = {"time", "label", "slot", "hour", "day", *(() if weeks else ("weekday",))}
    others = (repeating(name, each) for name, each in labels.items() if name not in covered)
    return Cycles(hour, weekend, [each for each in others if each is not None])


def clustering(data: Counts, slots: int, seed: Seed) -> float:
    """Return the variance over the mean of the events in runs of so many slots, and at least 1.

    It is Pearson's statistic between blocks of periods. Duplicate calls and storms raise it.
    """
    if data.periods is None or len(data.periods) < 2:
        return 1.0
    runs = np.arange(arrays_of(data).arrivals.shape[2]) // max(slots, 1)
    parts = [
        [np.bincount(runs, each.values.sum(axis=(0, 1))) for each in (held.arrivals, held.exposure)]
        for _, held in usual_folds(data, seed, min(len(data.periods), _BLOCKS))[0]
    ]
    events, expected = np.swapaxes(parts, 0, 1)
    for axis in (0, 1, 0):
        observed, fitted = (each.sum(axis, keepdims=True) for each in (events, expected))
        expected = expected * observed / np.where(fitted > 0, fitted, 1)
    seen = expected > 0
    degrees = seen.sum() - seen.any(axis=0).sum() - seen.any(axis=1).sum() + 1
    return float(max(np.sum((events - expected)[seen] ** 2 / expected[seen]) / max(degrees, 1), 1))


def _misfit(events: Floats, hours: Floats, groups: Ints) -> float:
    """Return the squared error of one rate for each group, on the scale of roots."""
    rate = np.bincount(groups, events) / np.maximum(np.bincount(groups, hours), 1e-300)
    return float(np.sum((np.sqrt(events) - np.sqrt(rate[groups] * hours)) ** 2))


def _cycle(events: Floats, hours: Floats) -> int:
    """Find the number of slots after which the overall rate repeats, by Schwarz's criterion."""
    order, seen = np.arange(len(events)), int(np.count_nonzero(hours)) or 1

    def score(length: int) -> float:
        # The root of a Poisson count has variance 1/4, so a much smaller misfit is no better.
        misfit = _misfit(events, hours, order % length) + seen / 16
        return float(seen * np.log(misfit) + length * np.log(seen))

    lengths = [n for n in range(1, len(order) // 2 + 1) if len(order) % n == 0]
    return min(lengths, key=score, default=1)


def _odd_days(events: Floats, hours: Floats) -> Bools:
    """Mark the two days in a row whose profile differs most from that of the other five."""
    day, hour = np.divmod(np.arange(len(events)), len(events) // _DAYS)
    pairs = [(day - first) % _DAYS < 2 for first in range(_DAYS)]
    return min(pairs, key=lambda odd: _misfit(events, hours, 2 * hour + odd))
