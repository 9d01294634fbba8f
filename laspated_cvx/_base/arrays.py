"""Array types and helpers."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from laspated_cvx._base.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
# Numbers of events: integers if all are whole, else floats.
Amounts = NDArray[Any]
Seed = int | np.random.Generator | None
_Scalar = TypeVar("_Scalar", bound=np.generic)

DIMS = ("type", "zone", "time")
EPSILON = float(np.finfo(float).eps)


def compact(array: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Undo broadcasting: axes that only repeat get length 1, without a copy."""
    return array[tuple(slice(0, 1) if step == 0 else slice(None) for step in array.strides)]


def spread_to(array: ArrayLike, shape: tuple[int, ...]) -> Amounts:
    """Broadcast to a shape, for reading. NumPy takes microseconds even if the shape is right."""
    array = np.asarray(array)
    return array if array.shape == shape else np.broadcast_to(array, shape)


def read_only(array: NDArray[_Scalar]) -> NDArray[_Scalar]:
    """Return a view that cannot be written to."""
    view = array.view()
    view.setflags(write=False)
    return view


def generator(seed: Seed) -> np.random.Generator:
    """Return the random generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be an integer ≥ 0 or a Generator, not {seed!r}.") from None
