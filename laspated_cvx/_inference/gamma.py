"""What is known of positive quantities, as one gamma distribution for each."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from laspated_cvx._base.arrays import Floats

# Jeffreys' prior for a Poisson mean is worth this many events.
JEFFREYS = 0.5


@dataclass(frozen=True, eq=False)
class Gamma:
    """Shapes and scales. A scale of 0 means that the quantity is 0."""

    shape: Floats
    scale: Floats

    def interval(self, estimate: Floats, tail: float) -> tuple[Floats, Floats]:
        """Return limits that hold the estimate and all but ``2 * tail`` of the probability.

        The tails are equal if they can be. Otherwise the interval slides until it reaches the
        estimate, so a biased estimate costs width and leaves the level as it is.
        """
        below = special.gammainc(self.shape, estimate / np.where(self.scale > 0, self.scale, 1))
        # Without any event, the quantity may be zero: there is no lower tail to trade.
        empty = self.shape <= JEFFREYS
        start = np.where(empty, tail, np.clip(tail, below - (1 - 2 * tail), below))
        lower = special.gammaincinv(self.shape, start) * self.scale
        # The inverse is infinite at 1, where the estimate itself is the upper limit.
        end = np.where(below > 1 - tail, 0.5, start + (1 - 2 * tail))
        upper = special.gammaincinv(self.shape, end) * self.scale
        return np.where(empty, 0.0, np.minimum(lower, estimate)), np.maximum(upper, estimate)

    def count_interval(
        self, estimate: Floats, tail: float, dispersion: float
    ) -> tuple[Floats, Floats]:
        """Return limits, as `interval` does, for a count whose mean is the quantity."""
        from scipy.stats import nbinom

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
