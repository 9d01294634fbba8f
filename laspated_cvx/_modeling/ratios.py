"""The terms of the model of a ratio to a baseline."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.labels import numbers
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._counts import Counts
from laspated_cvx._modeling.penalties import smooth_times, smooth_zones
from laspated_cvx._modeling.recipes import is_zero
from laspated_cvx._modeling.term import Term, atom_term, poisson
from laspated_cvx._modeling.variables import Intensity

Weights = ArrayLike | Mapping[Hashable, float] | Callable[[Floats], ArrayLike]


def ratio_loss(
    data: Counts, rate: Intensity, prior_weight: float, zone_weight: Weights, time_weight: Weights
) -> Term:
    """Return the likelihood, the pull of the ratios to 1, and their ties to neighbours."""
    loss = poisson(rate, data)
    if numbers(prior_weight, "prior_weight", negative=False):
        loss += prior_weight * _towards_one(rate)
    for smooth, weights in ((smooth_zones, zone_weight), (smooth_times, time_weight)):
        if not is_zero(weights):
            loss += smooth(rate.ratio, data, weights=weights, factor=None)
    return loss


def _towards_one(rate: Intensity) -> Term:
    """Return Σ (r − log r): one more event in each cell, where one was expected.

    Its constant stays in the objective: without it, a large weight's rounding alone would exceed
    a relative tolerance.
    """
    ratio, one = rate.ratio, np.ones((1, 1, 1))
    text = f"Σ ({ratio._text} − log {ratio._text})"
    return atom_term(Poisson(one, one), ratio, text)


def baseline_of(rate: Intensity) -> Floats:
    """Return a rate's baseline, with length 1 on the axes along which it does not vary."""
    return rate._map.scale
