"""Solving a model along a path of weights."""

from collections.abc import Callable, Iterable
from typing import Any

from laspated_cvx._models.fit import Fit
from laspated_cvx._models.model import Model


def solve_path(
    build: Callable[[float], Model], weights: Iterable[float], **options: Any
) -> list[Fit]:
    """Solve ``build(weight)`` for each weight in turn, starting from the fits before it."""
    fits: list[Fit] = []
    for weight in weights:
        fits.append(build(weight).solve(start=fits[-1] if fits else None, **options))
    return fits
