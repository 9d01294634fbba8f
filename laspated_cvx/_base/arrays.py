"""Array types and helpers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

DIMS = ("type", "zone", "time")


def compact(array: NDArray[Any]) -> NDArray[Any]:
    """Undo broadcasting: axes that only repeat get length 1, without a copy."""
    return array[tuple(slice(0, 1) if step == 0 else slice(None) for step in array.strides)]
