"""Splitting counts into a part to train on and a part to test on."""

from collections.abc import Iterator
from numbers import Integral
from typing import Literal, get_args

import numpy as np

from laspated_cvx._base.arrays import Bools, Floats, Ints, Seed, generator
from laspated_cvx._base.errors import InputError, check_choice, check_limit
from laspated_cvx._base.memory import check_memory
from laspated_cvx._counts.counts import Counts, arrays_of, kinds_of_events, layout_of, thinned

Split = Literal["auto", "periods", "blocks", "forward", "thinning"]
MAX_FOLDS = 1000
USUAL_FOLDS = 5
_FEWEST_OBSERVATIONS = 3

Fold = tuple[Counts, Counts]


def check_room(work: str, data: Counts, bytes_per_cell: int) -> None:
    """Refuse work on these counts that the memory cannot hold."""
    cells = arrays_of(data).arrivals.size
    advice = "Use fewer types, larger zones or longer slots."
    check_memory(f"{work} {cells:,} cells", bytes_per_cell * cells, advice)


def checked_split(data: Counts, split: Split, folds: int) -> Split:
    """Settle ``"auto"``, and refuse a split that these counts cannot give."""
    check_choice("split", split, get_args(Split))
    if not isinstance(folds, Integral) or folds < 2:
        raise InputError(f"folds must be a whole number from 2, not {folds!r}.")
    check_limit("folds", int(folds), MAX_FOLDS, "Use fewer.")
    periods = 0 if data.periods is None else len(data.periods)
    if split == "auto":
        # By date, a period that is held out would leave its cells with no observation.
        return "periods" if periods >= folds and not layout_of(data).by_date else "thinning"
    if split != "thinning" and periods < (needed := folds + (split == "forward")):
        held = f"{periods} periods" if periods else "totals only"
        raise InputError(
            f"split={split!r} with folds={folds} needs {needed} periods, but these counts hold "
            f"{held}. Use split='thinning'{' or fewer folds' if periods > 2 else ''}."
        )
    return split


def make_folds(data: Counts, split: Split, folds: int, rng: np.random.Generator) -> Iterator[Fold]:
    """Yield the larger part and the held-out part of each fold, one fold at a time."""
    if split == "thinning":
        yield from _thinned(data, folds, rng)
        return
    assert data.periods is not None
    for train, test in period_masks(len(data.periods), split, folds):
        yield data.select_periods(train), data.select_periods(test)


def period_masks(periods: int, split: Split, folds: int) -> Iterator[tuple[Bools, Bools]]:
    """Yield the periods to train on and to test on."""
    position = np.arange(periods)
    if split == "forward":
        first = min(periods // 2, periods - folds)
        block = (position - first) * folds // (periods - first)
        return ((block < k, block == k) for k in range(folds))
    fold = position % folds if split == "periods" else position * folds // periods
    return ((fold != k, fold == k) for k in range(folds))


def _thinned(data: Counts, folds: int, rng: np.random.Generator) -> Iterator[Fold]:
    """Deal each event to a fold at random.

    A count of 2.6 goes as two events of 1.3. Dealt apart, its fraction would leak into a fold
    that does not hold the event.
    """
    dealers = [_Dealer(each, folds, rng) for each in kinds_of_events(data)]
    for _ in range(folds):
        held = [each.deal() for each in dealers]
        rest = (each.counts - own for each, own in zip(dealers, held, strict=True))
        yield thinned(data, 1 - 1 / folds, *rest), thinned(data, 1 / folds, *held)


class _Dealer:
    """Hands out equal random shares of some counts, keeping only the occupied cells."""

    def __init__(self, counts: Ints | Floats, shares: int, rng: np.random.Generator) -> None:
        self.counts, self._shares, self._rng = counts, shares, rng
        self._occupied = np.flatnonzero(counts)
        self._values = counts.ravel()[self._occupied]
        self._events = np.maximum(self._values.astype(np.int64), 1)
        self._left = self._events.copy()

    def deal(self) -> Ints | Floats:
        drawn = self._rng.binomial(self._left, 1 / self._shares)
        self._left -= drawn
        self._shares -= 1
        share: Ints | Floats = np.zeros_like(self.counts, order="C")
        whole = share.dtype.kind != "f"
        share.reshape(-1)[self._occupied] = (
            drawn if whole else self._values * (drawn / self._events)
        )
        return share


def usual_folds(data: Counts, seed: Seed, wanted: int | None = None) -> tuple[Iterator[Fold], str]:
    """Return the folds that are most like a forecast among those that the counts can give.

    Blocks of periods expose drift and clusters. They need each slot to recur, and no block to
    hold most of the events. Also return how the folds were cut, in words.
    """
    rng, own = generator(seed), arrays_of(data)
    history, seen = own.history, own.observations[own.observations > 0]
    if history is not None and np.median(seen) >= _FEWEST_OBSERVATIONS:
        periods = len(history.cycles)
        position = np.searchsorted(history.cycles, history.entries.cycle)
        events = np.bincount(position, history.entries.sizes, periods)
        folds = wanted or min(USUAL_FOLDS, periods)
        splits: dict[Split, str] = {"blocks": "blocks of periods", "periods": "periods in turn"}
        most = events.sum() * (0.5 if folds > 2 else 0.75)
        for split, words in splits.items():
            held = [events[test].sum() for _, test in period_masks(periods, split, folds)]
            if (wanted or folds > 2) and folds <= periods and max(held) <= most:
                return make_folds(data, split, folds, rng), f"{folds}, by {words}"
    folds = wanted or USUAL_FOLDS
    return make_folds(data, "thinning", folds, rng), f"{folds}, by thinning"
