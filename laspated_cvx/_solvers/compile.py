"""How kernels are compiled, and kept on disk."""

import hashlib
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints, read_only

_DIGEST_SIZE = hashlib.sha256().digest_size

_Function = TypeVar("_Function", bound=Callable[..., object])
_Input = TypeVar("_Input", bound="np.ndarray | NamedTuple")
# Kernels index with unsigned numbers where they can, which spares the check for a negative one.
Index = int | np.integer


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


def _sources_stamp(function: Callable[..., object]) -> bytes:
    """Return a digest of what a kernel is made of. numba's own stamp covers only its file.

    That is this module, the kernel's, and in turn those of its package from which they take
    compiled functions or named tuples; and the constants that any of them holds.
    """
    package = function.__module__.partition(".")[0]
    digest, names = hashlib.sha256(), [__name__, function.__module__]
    for name in names:
        held = function.__globals__ if name == function.__module__ else vars(sys.modules[name])
        with suppress(OSError):  # in an archive, the kernel's own stamp changes with any file
            digest.update(Path(held.get("__file__", "")).read_bytes())
        for label, value in held.items():
            if _is_constant(value):
                digest.update(pickle.dumps((label, value)))
            elif (home := _home(value)).partition(".")[0] == package and home not in names:
                names.append(home)
    return digest.digest()


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | np.number | np.ndarray)


def _home(value: object) -> str:
    """Return the name of the module behind a value that compiled code can use, if there is one."""
    if isinstance(value, ModuleType):
        return value.__name__
    # Compiled functions and intrinsics are instances of numba's classes.
    compiled = type(value).__module__.startswith("numba.")
    if compiled or (isinstance(value, type) and issubclass(value, tuple)):
        return value.__module__
    return ""


class _Cache(FunctionCache):
    """A cache that only saves time: whatever becomes of its files, the kernel runs."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _sources_stamp(function)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: object, data: object) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            # The index is written first, and may now point to the code of an earlier release.
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()


def kernel(function: _Function) -> _Function:
    """Compile on first use, release the GIL, and cache on disk where a folder is writable."""
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):  # no folder is
        compiled._cache = _Cache(function)  # type: ignore[attr-defined]
    return cast(_Function, compiled)


def inner(function: _Function, **options: object) -> _Function:
    """Compile a function that only kernels call. It is cached as a part of them."""
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(Callable[..., _Function], numba.njit)(function, **options)


def allocation_free(function: _Function) -> _Function:
    """Compile an inner function that allocates nothing, and so need not count references.

    Counting them is atomic: it would make threads that share an array wait for each other.
    """
    return inner(function, _nrt=False)


def summing(function: _Function) -> _Function:
    """Compile such a function, and let it add in any order, so that its sums use vectors."""
    return inner(function, _nrt=False, fastmath={"reassoc", "contract"})


def kernel_input(given: _Input) -> _Input:
    """Give an array, or a named tuple of them, the same numba type however it was made.

    Kernels then compile once.
    """
    if isinstance(given, tuple):
        return cast(_Input, cast(NamedTuple, given)._make(map(kernel_input, given)))
    return cast(_Input, read_only(np.ascontiguousarray(given)))


def sparse_input(matrix: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    """Return a matrix's row starts, columns and values, as `kernel_input` does."""
    starts, columns = (np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices))
    return kernel_input(starts), kernel_input(columns), kernel_input(matrix.data)
