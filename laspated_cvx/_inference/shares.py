"""Zones' shares of the events: how large they are, and whether they move."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._counts import Counts, arrays_of

# Runs of periods differ as the periods do, and also hold what lingers from one to the next.
_BLOCKS = 20
_FEWEST_PERIODS = 6
_SPLITS, _HELD_OUT = 100, 0.2
# The log of a change of share is sought within ± this. Beyond it, the change has no limit.
_STEEPEST = 50.0


@dataclass(frozen=True, eq=False)
class Blocks:
    """Events over (block, zone). Blocks are runs of periods or, without those, random parts."""

    events: Floats
    expected: Floats  # at steady rates
    when: Floats | None  # each block's middle, as a share of the time from start to end
    weight: Floats  # makes up for a zone that was observed less than others; 0 if never

    @classmethod
    def of(cls, data: Counts, rates: Floats, chosen: Bools) -> "Blocks":
        """Add up the chosen cells."""
        own, rates = arrays_of(data), (rates + 1e-300) * chosen
        seen, usual = (
            np.sum(rates * hours, (0, 2))
            for hours in (own.exposure, own.exposure.max(axis=1, keepdims=True))
        )
        weight = np.divide(usual, seen, out=np.zeros(len(seen)), where=seen > 0)
        if own.history is None or len(own.history.cycles) < _FEWEST_PERIODS:
            totals, parts = np.sum(own.arrivals * chosen, (0, 2)), np.full(_BLOCKS, 1 / _BLOCKS)
            dealt = np.random.default_rng(0).multinomial(np.ceil(totals).astype(int), parts)
            events = dealt.T * totals / np.maximum(np.ceil(totals), 1)
            return cls(events, np.outer(parts, seen), None, weight)
        cycles = own.history.cycles
        runs = np.array_split(np.arange(len(cycles)), min(_BLOCKS, len(cycles)))
        sums = [
            [np.sum(each.arrivals * chosen, (0, 2)), np.sum(each.exposure * rates, (0, 2))]
            for each in (arrays_of(data.select_periods(run)) for run in runs)
        ]
        events, expected = np.array(sums).swapaxes(0, 1)
        when = (np.array([cycles[run].mean() for run in runs]) - cycles[0] + 0.5) / (
            np.ptp(cycles) + 1
        )
        return cls(events, expected, when, weight)

    def share(self, zones: Ints, tail: float) -> Floats:
        """Return shares and their limits: a column for each of some zones, and one for them all.

        This is Korn and Graubard's interval: a binomial one, for as many events as would give the
        variance that the blocks show.
        """
        weighted = self.events * self.weight
        hits = np.column_stack([weighted[:, zones], weighted[:, zones].sum(1)])
        totals = weighted.sum(1)
        share, blocks = (
            np.minimum(hits.sum(0) / totals.sum(), 1),
            max(int(np.count_nonzero(totals)), 2),
        )
        size = np.full(share.shape, totals.sum() ** 2 / np.sum(weighted * self.weight))
        if self.when is not None:
            variance = np.sum((hits - np.outer(totals, share)) ** 2, 0) / totals.sum() ** 2
            variance *= blocks / (blocks - 1) * _student(tail, blocks - 1) ** 2
            size /= np.maximum(size * variance / np.maximum(share * (1 - share), 1e-12), 1)
        lower, upper = (
            scipy.special.betaincinv(share * size + 0.5, (1 - share) * size + 0.5, each)
            for each in (tail, 1 - tail)
        )
        return np.array([share, np.minimum(lower, share), np.maximum(upper, share)])

    def luck(self, area: Floats, room: float) -> float:
        """Return how far the densest zones' share falls in blocks that did not choose them."""
        rng, weighted, falls = np.random.default_rng(0), self.events * self.weight, []
        for _ in range(_SPLITS):
            held = rng.permutation(len(weighted)) < _HELD_OUT * len(weighted)
            own, other = weighted[~held].sum(0), weighted[held].sum(0)
            if own.any() and other.any():
                hot = densest(own, area, room)
                falls.append(own[hot].sum() / own.sum() - other[hot].sum() / other.sum())
        return max(float(np.mean(falls)), 0.0) if falls else 1.0


def densest(risk: Floats, area: Floats, room: float) -> Ints:
    """Take zones in falling order of risk per area, until the next would not fit in the room."""
    order = np.argsort(-risk / np.maximum(area, 1e-300), kind="stable")
    order = order[(risk[order] > 0) & (area[order] <= room)]
    return order[np.cumsum(area[order]) <= room]


def _student(tail: float, degrees: float | Floats) -> Floats:
    """Return how much wider Student's interval is than the normal one."""
    return scipy.special.stdtrit(degrees, tail) / scipy.special.ndtri(tail)


def trends(blocks: Blocks, labels: pd.Index, tail: float) -> pd.DataFrame:
    """Fit each zone's share as a · change^t, and invert its quasi-Poisson score test."""
    if blocks.when is None:
        raise InputError(
            f"Trends need counts with {_FEWEST_PERIODS} periods or more, as lsp.count gives."
        )
    kept, totals = blocks.weight > 0, blocks.events.sum(1, keepdims=True)
    # Each block keeps its own total, so a rise or fall of the whole city moves no share.
    offset = blocks.expected * totals / np.maximum(blocks.expected.sum(1, keepdims=True), 1e-300)
    degrees = np.count_nonzero(offset, axis=0) - 2
    size = blocks.events.sum(0)
    known = (degrees > 0) & (size > 0) & (size < size.sum())
    events, offset, when = blocks.events[:, known], offset[:, known], blocks.when[:, None]

    def mean(slope: Floats) -> Floats:
        tilted = offset * np.exp(slope * when)
        return size[known] * tilted / tilted.sum(0)

    def score(slope: Floats) -> Floats:
        expected = mean(slope)
        centred = when - np.sum(expected * when, 0) / size[known]
        return np.sum(events * centred, 0) / np.sqrt(np.sum(expected * centred**2, 0) + 1e-12)

    def slope_at(target: Floats | float) -> Floats:
        slope = np.zeros(events.shape[1])
        for step in _STEEPEST / 2 ** np.arange(1, 40):
            slope += step * np.where(score(slope) > target, 1, -1)
        return slope

    fitted = mean(best := slope_at(0.0))
    # Half an event in the divisor keeps one event in a nearly empty block from deciding.
    pearson = np.sum((events - fitted) ** 2 / (fitted + 0.5), 0) / np.sum(
        fitted / (fitted + 0.5), 0
    )
    measured = pearson * (degrees[known] + 2) / degrees[known]
    binomial = np.sum(fitted * (1 - fitted / np.maximum(totals, 1e-300)), 0) / size[known]
    spread = np.sqrt(np.maximum(measured * _student(tail, degrees[known]) ** 2, binomial))
    reach = -scipy.special.ndtri(tail) * spread
    slopes = np.array([best, slope_at(reach), slope_at(-reach)])
    change = np.outer([np.nan, 0, np.inf], np.ones(len(size)))
    change[:, known] = np.exp(
        np.where(abs(slopes) > 0.99 * _STEEPEST, np.copysign(np.inf, slopes), slopes)
    )

    flat = -abs(score(0 * best))
    chances = 2 * np.maximum(
        scipy.special.stdtr(degrees[known], flat / np.sqrt(measured + 1e-300)),
        scipy.special.ndtr(flat / np.sqrt(np.maximum(binomial, 1e-300))),
    )
    clear = np.zeros(len(size), bool)
    clear[known] = scipy.stats.false_discovery_control(chances) < 2 * tail
    weighted = size * blocks.weight
    columns = {
        "events": size,
        "share": weighted / (weighted.sum() or 1),
        **dict(zip(("estimate", "lower", "upper"), change, strict=True)),
        "trend": np.where(clear, np.where(change[0] > 1, "rising", "falling"), "unclear"),
    }
    return pd.DataFrame(columns, labels)[kept]
