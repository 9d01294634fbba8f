"""Rates that are built up factor by factor, on each fold and on all the counts at once."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._counts import Counts, arrays_of, with_values
from laspated_cvx._counts.folds import Fold

# A type with no events in a fold keeps this many, so that its rates stay positive.
_TRACE = 0.01


@dataclass(frozen=True, eq=False)
class Margin:
    """What a factor varies with: the type or not, the zone or not, and a group of each time."""

    by_type: bool
    by_zone: bool
    groups: Ints


@dataclass(frozen=True, eq=False)
class MarginSums:
    """Observed and expected events on a margin, over (fold, type, zone, group of times).

    The training sums have one more fold than the held-out ones: all the counts.
    """

    observed: Floats
    expected: Floats
    held_observed: Floats
    held_expected: Floats

    def gain(self, factor: Floats) -> float:
        """Return what a factor would add to the held-out log-likelihood."""
        factor = factor[:-1]
        seen = self.held_observed > 0
        logs = np.sum(self.held_observed[seen] * np.log(factor[seen]))
        return float(logs - np.sum(self.held_expected * (factor - 1)))

    def of_type(self, kind: int) -> "MarginSums":
        """Return the sums of one type."""
        return MarginSums(*(each[:, [kind]] for each in vars(self).values()))


class Ensemble:
    """The rates so far. Each fold's are estimated without its held-out counts.

    The last rates are those of all the counts, which go through the same steps as the folds.
    """

    def __init__(self, data: Counts, folds: Iterable[Fold]) -> None:
        arrivals = arrays_of(data).arrivals
        self.data, self.shape = data, arrivals.shape
        self._occupied = np.flatnonzero(arrivals)
        self._cells = np.unravel_index(self._occupied, self.shape)
        self._events = arrivals.ravel()[self._occupied]
        self._held, self._held_exposure, self._exposure = [], [], []
        for train, test in folds:
            self._held.append(arrays_of(test).arrivals.ravel()[self._occupied])
            self._held_exposure.append(arrays_of(test).exposure)
            self._exposure.append(arrays_of(train).exposure)
        self._exposure.append(arrays_of(data).exposure)
        hours = data.exposure.values.sum()
        mean, self._least_rate = (self._events.sum() + _TRACE) / hours, _TRACE / hours
        self.rates = np.full((len(self._exposure), *self.shape), mean)
        self.match_totals()

    @property
    def folds(self) -> int:
        """The number of folds."""
        return len(self._held)

    def fold(self, position: int) -> Fold:
        """Return the training counts and the held-out counts of a fold."""
        held = np.zeros(self.shape, self._events.dtype)
        held.reshape(-1)[self._occupied] = self._held[position]
        rest = np.maximum(arrays_of(self.data).arrivals - held, 0)
        return (
            with_values(self.data, arrivals=rest, exposure=self._exposure[position]),
            with_values(self.data, arrivals=held, exposure=self._held_exposure[position]),
        )

    def match_totals(self) -> None:
        """Scale each type to its training events, and its held-out exposure to its held-out ones.

        Then no factor is credited with a rise or fall of the whole between the folds.
        """
        np.maximum(self.rates, self._least_rate, out=self.rates)
        margin = Margin(True, False, np.zeros(self.shape[2], np.intp))
        sums = self.sums(margin)
        factor = (sums.observed + _TRACE) / (sums.expected + _TRACE)
        self.multiply(margin, factor)
        level = (sums.held_observed + _TRACE) / (sums.held_expected * factor[:-1] + _TRACE)
        self._held_exposure = [a * b for a, b in zip(self._held_exposure, level, strict=True)]

    def sums(self, margin: Margin) -> MarginSums:
        """Add up the observed and the expected events on a margin."""
        types, zones, _ = self.shape
        groups = margin.groups.max() + 1
        shape = (types if margin.by_type else 1, zones if margin.by_zone else 1, groups)
        kind, zone, time = self._cells
        place = (kind * margin.by_type, zone * margin.by_zone, margin.groups[time])
        entry = np.ravel_multi_index(place, shape)
        observed: Floats = np.reshape(
            [np.bincount(entry, part, np.prod(shape)) for part in (*self._held, self._events)],
            (-1, *shape),
        )
        held = observed[:-1].copy()
        observed[:-1] = np.maximum(observed[-1] - held, 0)
        expected = self._expected(margin, self._exposure)
        return MarginSums(observed, expected, held, self._expected(margin, self._held_exposure))

    def multiply(self, margin: Margin, factor: Floats) -> None:
        """Multiply the rates by a factor over (fold, type, zone, group of times)."""
        for rates, own in zip(self.rates, factor, strict=True):
            rates *= own if own.shape[-1] == 1 else own.take(margin.groups, axis=-1)

    def _expected(self, margin: Margin, exposures: list[Floats]) -> Floats:
        from scipy import sparse

        times, groups = len(margin.groups), margin.groups.max() + 1
        kept = "c" * margin.by_type + "z" * margin.by_zone + "t" * bool(groups > 1)
        merge = sparse.csr_array((np.ones(times), (margin.groups, np.arange(times))))
        parts: list[Floats] = []
        for rates, exposure in zip(self.rates, exposures, strict=False):
            part = np.einsum(f"czt,czt->{kept}", rates, np.broadcast_to(exposure, self.shape))
            parts.append((merge @ part.reshape(-1, times).T).T if groups > 1 else part)
        return np.reshape(parts, (len(parts), self.shape[0] if margin.by_type else 1, -1, groups))
