"""Intervals and scenarios from the dated parts."""

from collections.abc import Callable, Iterator

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._counts.grouping import Grouping
from laspated_cvx._inference.dated.parts import Outlook
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.pooling import Gamma
from laspated_cvx._inference.stretches import Stretches, runs

_DAYS_AT_ONCE = 28


def limits(
    fit: Estimate, outlook: Outlook, stretches: Stretches, sums: Grouping, tail: float, least: float
) -> Floats:
    """Return estimates and limits over (column, the grouping's three axes, stretch).

    A count is negative binomial, with the variance dispersion · μ + (exp(v) − 1) μ², where v is the
    variance of log μ.
    """
    dispersion, group = max(outlook.dated.dispersion, least), sums.axes[2].codes[outlook.time.slot]
    mean, variance = np.zeros((2, *sums.shape, len(stretches)))
    keys = stretches.of_piece * (sums.shape[2] + 1) + group + 1
    order = np.argsort(keys, kind="stable")
    for pieces in (order[run] for run in runs(keys[order])):
        if (own := group[pieces[0]]) >= 0:
            places, expected = outlook.by_day(fit.rates, pieces)
            at = (..., own, stretches.of_piece[pieces[0]])
            mean[at] = sums.axes[1].sum(sums.axes[0].sum(expected.sum(2), 0), 1)
            variance[at] = outlook.variances(sums, places, expected)
    relative = np.expm1((variance / np.where(mean > 0, mean, np.inf) ** 2).clip(0, 10))
    # No sum is known better than the events behind it allow.
    behind = sums.sum(fit.rates * fit.exposure)[..., None] / dispersion
    relative = np.maximum(relative, 1 / (behind + 1))
    law = Gamma(1 / relative, mean * relative)
    return np.array([mean, *law.count_interval(mean, tail, dispersion)])


def futures(
    fit: Estimate, outlook: Outlook, *, varied: bool
) -> Callable[[np.random.Generator], Iterator[tuple[Ints, Floats]]]:
    """Return a way to draw the expected events over (type, zone, piece), some weeks at a time."""
    time = outlook.time

    def future(rng: np.random.Generator) -> Iterator[tuple[Ints, Floats]]:
        errors = outlook.draw(rng) if varied else ()
        for pieces in runs(outlook.of_piece // _DAYS_AT_ONCE):
            places, day = np.unique(outlook.of_piece[pieces], return_inverse=True)
            factors = outlook.factors(places, errors)[..., day]
            yield pieces, fit.rates[..., time.slot[pieces]] * time.hours[pieces] * factors

    return future
