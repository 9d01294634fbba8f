"""Checks on the paths that users give."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from laspated_cvx._base.errors import InputError, LaspatedError

PathLike = str | os.PathLike[str]

# Path("https://host") keeps only one slash. A drive letter is too short to match.
_REMOTE = re.compile(r"[A-Za-z][\w+.-]+:(//|/|\\)|[/\\]vsi[a-z0-9_]+[/\\?]")


def local_path(path: PathLike) -> Path:
    """Return the path with `~` expanded. Refuse URLs, which pandas and GDAL would fetch."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    text = os.fspath(path)
    if _REMOTE.match(text):
        raise InputError(f"Only local files can be used, and {text!r} is a URL. Download it first.")
    # Unlike Path.expanduser, this leaves alone a name such as ~a.csv, which is no user's home.
    return Path(os.path.expanduser(text))  # noqa: PTH111


def existing_path(path: PathLike) -> Path:
    """Return the path of a local file or folder that exists."""
    local = local_path(path)
    if not os.path.exists(local):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        raise InputError(f"There is no file {str(local)[:300]!r}.")
    if not (local.is_file() or local.is_dir()):
        raise InputError(f"{local} is a pipe or a device. Save its contents to a file first.")
    return local


@contextmanager
def reading(name: object, what: str) -> Iterator[None]:
    """Word a library's failure on a damaged file. Their errors share no narrower base class."""
    try:
        yield
    except (LaspatedError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"Cannot read {name} as {what}: {cause[:300].rstrip('.')}.") from error
