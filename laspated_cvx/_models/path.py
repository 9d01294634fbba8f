"""Solving a model along a path of weights."""

from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np

from laspated_cvx._base.errors import InputError
from laspated_cvx._models.fit import Fit
from laspated_cvx._models.model import Model


def solve_path(
    build: Callable[[float], Model], weights: Iterable[float], **options: Any
) -> list[Fit]:
    """Solve a model at each weight in turn, starting from where the fits before it point.

    Parameters
    ----------
    build : callable
        Takes a weight and returns a `Model`.
    weights : iterable of float
        Best in order, and evenly spaced on a log scale.
    **options
        As for `Model.solve`.
    """
    fits: list[Fit] = []
    weights = list(weights)
    for k, weight in enumerate(weights):
        model = build(weight) if callable(build) else None
        if not isinstance(model, Model):
            raise InputError("build must be a function that takes a weight and returns a Model.")
        start = (
            predicted_start(fits, weights[max(k - 2, 0) : k + 1]) if fits else options.get("start")
        )
        options["start"] = start
        fits.append(model.solve(**options))
    return fits


def predicted_start(fits: list[Fit], weights: list[float]) -> Any:
    """Extend the last two fits' rates in a line, against the log of the weight."""
    last = fits[-1]
    plain = len(weights) == 3 and all(isinstance(w, Real) and w > 0 for w in weights)
    if not plain or last.coefficients is not None or weights[0] == weights[1]:
        return last
    earlier, later = np.diff(np.log(weights))
    if not 0 < later / earlier <= 2:
        return last
    rates = last._rates - fits[-2]._rates
    rates *= later / earlier
    rates += last._rates
    return np.maximum(rates, 0.5 * last._rates, out=rates)
