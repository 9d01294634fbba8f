"""Array types and helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from laspated_cvx._base.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

DIMS = ("type", "zone", "time")
EPSILON = float(np.finfo(float).eps)


def compact(array: NDArray[Any]) -> NDArray[Any]:
    """Undo broadcasting: axes that only repeat get length 1, without a copy."""
    return array[tuple(slice(0, 1) if step == 0 else slice(None) for step in array.strides)]


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be an integer ≥ 0 or a Generator, not {seed!r}.") from None
