"""Checks of the arguments that this layer's functions share."""

from datetime import date
from numbers import Integral, Real
from typing import Literal

import numpy as np

from laspated_cvx._base.errors import InputError

Seed = int | np.random.Generator | None
Moment = str | float | date | np.datetime64
Method = Literal["auto", "counts", "pooled", "model"]
ResidualKind = Literal["quantile", "pearson", "deviance"]


def tail_of(level: object) -> float:
    """Return the probability on each side of an interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.9, not {level!r}.")
    return (1 - float(level)) / 2


def positive(name: str, value: object) -> float:
    """Return a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def whole(name: str, value: object) -> int:
    """Return a whole number above zero."""
    if not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)
