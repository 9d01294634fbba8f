"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from laspated_cvx._base.arrays import read_only


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call. It is cached as a part of them."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return numba.njit(function, **options)


def borrowing(function: Callable[..., Any]) -> Any:
    """Compile an inner function that allocates nothing, and so need not count references.

    Counting them is atomic: it would make threads that share an array wait for each other.
    """
    return inner(function, _nrt=False)


def kernel_input(given: Any) -> Any:
    """Give an array, or a named tuple of them, the same numba type however it was made.

    Kernels then compile once.
    """
    if isinstance(given, tuple):
        return type(given)(*map(kernel_input, given))
    return read_only(np.ascontiguousarray(given))
