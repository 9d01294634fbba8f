"""What the counts say about sums of rates, whatever model was fitted to them."""

from dataclasses import dataclass

import numpy as np
import scipy

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._counts.grouping import Grouping

# Jeffreys' prior for a Poisson mean is worth this many events.
JEFFREYS = 0.5
# A smaller table cannot tell how far its entries stray from row × column.
_FEWEST_DEGREES = 100
# Candidates for that straying, as coefficients of variation.
_SPREADS = np.geomspace(0.005, 5, 25)
# A count less likely than this is not one of the crowd, and stands alone.
_SURPRISE = 1e-3


@dataclass(frozen=True, eq=False)
class Gamma:
    """A gamma law for each of some quantities. A scale of 0 means a quantity of 0."""

    shape: Floats
    scale: Floats

    def interval(self, estimate: Floats, tail: float) -> tuple[Floats, Floats]:
        """Return limits that hold the estimate and all but ``2 * tail`` of the probability.

        The tails are equal if they can be. Otherwise the interval slides until it reaches the
        estimate, so a biased estimate costs width and leaves the level as it is.
        """
        below = scipy.special.gammainc(
            self.shape, estimate / np.where(self.scale > 0, self.scale, 1)
        )
        # Without any event, the quantity may be zero: there is no lower tail to trade.
        empty = self.shape <= JEFFREYS
        start = np.where(empty, tail, np.clip(tail, below - (1 - 2 * tail), below))
        lower = scipy.special.gammaincinv(self.shape, start) * self.scale
        # The inverse is infinite at 1, where the estimate itself is the upper limit.
        end = np.where(below > 1 - tail, 0.5, start + (1 - 2 * tail))
        upper = scipy.special.gammaincinv(self.shape, end) * self.scale
        return np.where(empty, 0.0, np.minimum(lower, estimate)), np.maximum(upper, estimate)

    def count_interval(
        self, estimate: Floats, tail: float, dispersion: float | Floats
    ) -> tuple[Floats, Floats]:
        """Return limits, as `interval` does, for a count whose mean is the quantity."""
        nbinom = scipy.stats.nbinom
        # The negative binomial with the count's mean, and variance mean × (dispersion + scale).
        excess = np.maximum(dispersion + self.scale - 1, 1e-9)
        size, chance = self.shape * self.scale / excess, 1 / (1 + excess)
        nearest, empty = np.round(estimate), chance**size
        lower, upper = np.zeros(estimate.shape), nearest.copy()
        busy = (size > 0) & ((empty < 1 - tail) | (nearest > 0))
        size, chance, nearest, empty = size[busy], chance[busy], nearest[busy], empty[busy]
        up_to, under = nbinom.cdf(nearest, size, chance), nbinom.cdf(nearest - 1, size, chance)
        start = np.clip(tail, under - (1 - 2 * tail), up_to)
        low, some = np.zeros(len(size)), start > empty
        low[some] = nbinom.ppf(start[some], size[some], chance[some])
        end = np.where(under > 1 - tail, 0.5, start + (1 - 2 * tail))
        lower[busy] = np.where(start < up_to, np.minimum(low, nearest), nearest)
        upper[busy] = np.maximum(nbinom.ppf(end, size, chance), nearest)
        return lower, upper


def own_counts(
    grouping: Grouping, weights: Floats, arrivals: Floats, exposure: Floats, rates: Floats
) -> tuple[Floats, Floats]:
    """Reduce each sum Σ w λ to one count with one exposure.

    The pair has the mean and variance of the unbiased estimate Σ w M / E. Where w / E is the
    same throughout a sum, the count is Σ M. Cells without exposure are left out.
    """
    per_event = weights / np.where(exposure > 0, exposure, np.inf)
    # Only the mix of rates in a sum matters. Means keep empty cells in that mix.
    mix = rates + rates.mean(axis=2, keepdims=True) + (1e-3 * rates.mean() or 1.0)
    mix *= np.where(exposure > 0, weights, 0.0)
    hours = _ratio(grouping.sum(mix), grouping.sum(mix * per_event))
    return grouping.sum(per_event * arrivals) * hours, hours


def alone(counts: Floats, hours: Floats) -> Gamma:
    """Judge each sum by its own count."""
    return Gamma(counts + JEFFREYS, _ratio(np.ones(()), hours))


def pooled(counts: Floats, hours: Floats) -> Gamma:
    """Judge each sum by its own count and by the others of its type, in its row and column.

    The prior of an entry is its row's rate × its column's rate / the remaining entries' rate,
    all without the entry itself. Its variance holds the noise of those rates, and the spread of
    true rates about such products, which is estimated for each type.
    """
    own = alone(counts, hours)
    shape, scale = own.shape.copy(), own.scale.copy()
    for kind, (table, exposure) in enumerate(zip(counts, hours, strict=True)):
        seen = exposure > 0
        if seen.sum() - seen.any(0).sum() - seen.any(1).sum() + 1 < _FEWEST_DEGREES:
            continue
        usable, mean, noise = _from_the_others(table, exposure)
        count, time = table[usable], exposure[usable]
        size = 1 / (noise * (1 + _spread(count, mean * time, noise)) - 1)
        # A gamma of a smaller shape piles up at zero, and so claims more than it knows.
        size = np.maximum(size, JEFFREYS)
        usable[usable] = usual = ~_surprising(count, mean * time, size)
        shape[kind][usable] = (size + count)[usual]
        scale[kind][usable] = 1 / (size / mean + time)[usual]
    return Gamma(shape, scale)


def _from_the_others(counts: Floats, hours: Floats) -> tuple[Bools, Floats, Floats]:
    """Return which entries the others predict, the rate, and 1 + its squared relative error."""

    def others(table: Floats) -> list[Floats]:
        row, column = table.sum(1, keepdims=True) - table, table.sum(0, keepdims=True) - table
        return [row, column, table.sum() - row - column - table]

    seen = (hours > 0).astype(float)
    usable = np.logical_and.reduce([seen, *others(seen)])
    events = [np.maximum(each[usable], 0) + JEFFREYS for each in others(counts)]
    least = hours[hours > 0].min()
    row, column, rest = (
        n / np.maximum(time[usable], least) for n, time in zip(events, others(hours), strict=True)
    )
    return usable, row * column / rest, np.prod([1 + 1 / n for n in events], axis=0)


def _spread(counts: Floats, expected: Floats, noise: Floats) -> float:
    """Return the posterior mean of the squared spread, under a flat prior on the spread."""
    busy = counts > 0
    count, mean = counts[busy], expected[busy]
    scores = np.log(_SPREADS)
    for k, spread in enumerate(_SPREADS):
        variance = noise * (1 + spread**2) - 1
        size = 1 / variance[busy]
        scores[k] += np.sum(
            scipy.special.gammaln(size + count)
            - scipy.special.gammaln(size)
            - count * np.log(size + mean)
        ) - np.sum(np.log1p(expected * variance) / variance)
    return float(scipy.special.softmax(scores) @ _SPREADS**2)


def _surprising(counts: Floats, expected: Floats, size: Floats) -> Bools:
    """Mark the counts that lie far in a tail of their negative binomial distribution."""
    chance = size / (size + expected)
    far = np.abs(counts - expected) > 2 * np.sqrt(expected / chance)
    count, size, chance = counts[far], size[far], chance[far]
    at_most = scipy.special.betainc(size, count + 1, chance)
    at_least = scipy.special.betainc(np.maximum(count, 1e-9), size, 1 - chance)
    far[far] = np.minimum(at_most, at_least) < _SURPRISE
    return far


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.inf)
