"""Writing a file so that readers see the old one or the new one, never a part."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.paths import PathLike, local_path


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, and move that file over `path` if the block succeeds.

    The draft has the final name, in a hidden folder beside it: writers that choose a format or
    a layer's name from the file's name then behave as they would on `path` itself.
    """
    # Resolved, so that saving through a link updates the file behind it.
    target = local_path(path).resolve()
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not an ordinary file.")
    try:
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=target.parent) as folder:
            draft = Path(folder) / target.name
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
