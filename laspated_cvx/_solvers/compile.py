"""How kernels are compiled, and kept on disk."""

import hashlib
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

from laspated_cvx._base.arrays import read_only

_DIGEST_SIZE = hashlib.sha256().digest_size


class _CheckedFiles(IndexDataCacheFile):
    """numba's cache files, each followed by its checksum. A damaged one counts as absent.

    Catching errors would not do: damaged machine code loads, and then crashes or miscalculates.
    """

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (content := io.BytesIO())
        with super()._open_for_write(filepath) as stream:
            stream.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())

    def _load_index(self) -> dict[object, str]:
        return super()._load_index() if _is_whole(self._index_path) else {}

    def _load_data(self, name: str) -> object:
        return super()._load_data(name) if _is_whole(self._data_path(name)) else None


def _is_whole(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    return hashlib.sha256(content[:-_DIGEST_SIZE]).digest() == content[-_DIGEST_SIZE:]


class _Cache(FunctionCache):
    """A cache that only saves time: whatever becomes of its files, the kernel runs."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: object, data: object) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            # The index is written first, and may now point to the code of an earlier release.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable."""
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):  # no folder is
        compiled._cache = _Cache(function)  # type: ignore[attr-defined]
    return compiled


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function that only kernels call. It is cached as a part of them."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return numba.njit(function, **options)


def allocation_free(function: Callable[..., Any]) -> Any:
    """Compile an inner function that allocates nothing, and so need not count references.

    Counting them is atomic: it would make threads that share an array wait for each other.
    """
    return inner(function, _nrt=False)


def summing(function: Callable[..., Any]) -> Any:
    """Compile such a function, and let it add in any order, so that its sums use vectors."""
    return inner(function, _nrt=False, fastmath={"reassoc", "contract"})


def kernel_input(given: Any) -> Any:
    """Give an array, or a named tuple of them, the same numba type however it was made.

    Kernels then compile once.
    """
    if isinstance(given, tuple):
        return type(given)(*map(kernel_input, given))
    return read_only(np.ascontiguousarray(given))
