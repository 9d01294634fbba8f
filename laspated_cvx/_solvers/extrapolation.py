"""Extrapolating a start from the optima at earlier weights."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf, log, prod
from numbers import Real

import numpy as np

from laspated_cvx._base.arrays import Floats

# Cells enter and leave their limits along a path, so a longer memory predicts worse.
MOST_POINTS = 3
# A rate keeps this share of its latest value, so that its log stays finite.
LEAST_KEPT = 0.5


def shares_of_latest(weights: Sequence[object]) -> list[float]:
    """Return the shares of the optima before the last weight in its start, the latest first.

    They follow a polynomial in the log of the weight, through as many of the latest weights as
    lead one way, in steps of which none is over twice the one before.
    """
    logs: list[float] = []
    for each in weights[: -MOST_POINTS - 2 : -1]:
        if not (isinstance(each, Real) and 0 < float(each) < inf):
            break
        steps = [a - b for a, b in pairwise([*logs, log(float(each))])]
        if steps and not (steps[-1] and all(0 < a / b <= 2 for a, b in pairwise(steps))):
            break
        logs.append(log(float(each)))
    known = logs[1:]
    shares = [prod((logs[0] - b) / (a - b) for b in known if b != a) for a in known] or [1.0]
    return [*map(float, shares), 0.0, 0.0][:MOST_POINTS]


def extrapolated(latest: Sequence[Floats], shares: Sequence[float]) -> Floats:
    """Return the start that the latest optima point to."""
    if len(latest) == 1:
        return latest[0]
    guess = sum(share * point for share, point in zip(shares, latest, strict=False))
    return np.maximum(guess, LEAST_KEPT * latest[0])
