"""Refusing work that the memory cannot hold, before it starts."""

import gc
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from laspated_cvx._base.errors import LimitError

# Less than importing the package takes, so asking the system is not worth its time.
_NEGLIGIBLE = 64 * 2**20
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, which version 2 leaves blank: the limit, the usage, and the prefix of statistics.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def check_memory(what: str, needed_bytes: float, advice: str) -> None:
    """Refuse work that needs more memory than this process can still take.

    `what` is the subject of the message, such as "Fitting 1,000 cells". Give the least that the
    work will add to the memory in use, so that nothing is refused which would have fitted.
    """
    if needed_bytes < _NEGLIGIBLE or needed_bytes <= min(_rooms())[0]:
        return
    gc.collect()  # arrays in cycles of references may be all that is in the way
    room, where = min(_rooms())
    if needed_bytes > room:
        raise LimitError(
            f"{what} needs at least {size_text(needed_bytes)} of memory, and "
            f"{size_text(max(room, 0))} is available {where}. {advice}"
        )


def size_text(size: float) -> str:
    """Write a number of bytes."""
    return f"{size / 2**30:,.2f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"


def _rooms() -> Iterator[tuple[int, str]]:
    """Yield the bytes that each limit leaves, and where that limit is."""
    import psutil

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # in a sandbox, psutil warns of figures that we do not use
        machine, swap = psutil.virtual_memory(), psutil.swap_memory().free
    # macOS compresses other programs and adds swap on demand, so more fits than it reports.
    free = machine.total if sys.platform == "darwin" else machine.available
    yield free + swap, "on this machine"
    if sys.platform == "linux":
        for room in _group_rooms():
            yield room + swap, "under the limit of this container or job"
        used = (process := psutil.Process()).memory_info()
        for kind, taken, flag in (
            (psutil.RLIMIT_AS, used.vms, "-v"),
            (psutil.RLIMIT_DATA, used.data, "-d"),
        ):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken, f"under this process's limit (ulimit {flag})"


def _group_rooms() -> Iterator[int]:
    """Yield what this process's control group leaves, and each group that holds it."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controller, name in memberships:
        if controller not in _GROUP_FILES:
            continue
        *files, prefix = _GROUP_FILES[controller]
        group = PurePosixPath(name.lstrip("/"))
        for folder in (_GROUPS / controller / each for each in (group, *group.parents)):
            try:
                limit, usage = (int((folder / file).read_text()) for file in files)
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # not mounted here, or the limit is "max"
                continue
            # Cached files count as used, but give way.
            cached = sum(int(stats.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
            yield limit - usage + cached
