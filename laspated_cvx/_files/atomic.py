"""Writing a file so that readers see the old one or the new one, never a part."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.paths import PathLike, local_path


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, and move that file over `path` if the block succeeds.

    The draft has the final name, in a hidden folder beside it: writers that choose a format or
    a layer's name from the file's name then behave as they would on `path` itself.
    """
    with _worded(f"write {path}"), _drafts([path]) as (draft,):
        yield draft


@contextmanager
def replacing_in(folder: PathLike, names: Sequence[str]) -> Iterator[list[Path]]:
    """Replace files that belong together, none before all are whole. The folder may be new."""
    target = local_path(folder)
    new = [each for each in (target, *target.parents) if not os.path.lexists(each)]
    try:
        with _worded(f"make the folder {folder}"):
            target.mkdir(parents=True, exist_ok=True)
        with _worded(f"write in {folder}"), _drafts([target / name for name in names]) as drafts:
            yield drafts
    except BaseException:
        for each in new:
            with suppress(OSError):
                each.rmdir()
        raise


@contextmanager
def _worded(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        # Libraries wrap the system's words in their own.
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot {action}: {cause}.") from error


@contextmanager
def _drafts(paths: Sequence[PathLike]) -> Iterator[list[Path]]:
    with ExitStack() as stack:
        targets, drafts = [_target(path) for path in paths], []
        for target in targets:
            folder = tempfile.TemporaryDirectory(prefix=".saving-", dir=target.parent)
            drafts.append(Path(stack.enter_context(folder)) / target.name)
        yield drafts
        # Some file systems tell of a full disk only now.
        for draft, target in zip(drafts, targets, strict=True):
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)


def _target(path: PathLike) -> Path:
    # Resolved, so that saving through a link updates the file behind it.
    target = local_path(path).resolve()
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not an ordinary file.")
    return target
