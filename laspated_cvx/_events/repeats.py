"""Finding days whose events stand in two files of a list, as in exports that overlap."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from laspated_cvx._events.chunks import EventChunk
from laspated_cvx._events.flaws import Flaws
from laspated_cvx._time.clock import DAY, to_axis

_NO_DAY = np.iinfo(np.int64).min
# Fewer rows may be alike by chance, if they have no more than a date and a zone.
_TELLING_ROWS = 5
_ALIKE = 0.8  # a later export may have corrected some days


def add_digests(flaws: Flaws, chunk: EventChunk) -> None:
    """Add a chunk to its file's digest of each day, which does not depend on the rows' order."""
    fields = (chunk.time, chunk.type, chunk.x, chunk.y, chunk.count, chunk.zone, *(chunk.to or ()))
    events = pd.DataFrame({at: own for at, own in enumerate(fields) if own is not None}, copy=False)
    hashes = pd.util.hash_pandas_object(events, index=False).to_numpy()
    days = np.full(len(hashes), _NO_DAY)
    if chunk.time.dtype.kind == "M":
        walls, timed = to_axis(chunk.time.dt.tz_localize(None))
        days[timed] = walls[timed] // DAY
    # Rows of zero events repeat harmlessly, and files of rare types are full of them.
    rows = np.ones(len(days), bool) if chunk.count is None else chunk.count.fillna(0).to_numpy() > 0
    table = pd.DataFrame({"digest": hashes[rows], "rows": np.uint64(1)}, days[rows])
    flaws.digests = pd.concat([flaws.digests, table]).groupby(level=0).sum()


def repeats(names: Sequence[str], flaws: Sequence[Flaws]) -> Iterator[str]:
    """Word a warning for each file that repeats an earlier one, wholly or where they overlap."""
    tables = [own.digests for own in flaws if own.digests is not None]
    first_in: dict[tuple[int, int], int] = {}
    for at, (name, table) in enumerate(zip(names, tables, strict=True)):
        keys = zip(table.index.tolist(), table["digest"].tolist(), strict=True)
        origins = np.array([first_in.setdefault(key, at) for key in keys], int)
        for earlier in np.unique(origins[origins < at]):
            other, same = tables[earlier], table[origins == earlier]
            if len(same) == len(table) == len(other):
                yield f"{name} holds the same events as {names[earlier]}. Both were read."
                continue
            same = same.drop(_NO_DAY, errors="ignore")
            rows, days = int(same["rows"].sum()), same.index.to_numpy().astype("M8[D]")
            if rows >= _TELLING_ROWS and len(same) >= _ALIKE * _days_within_both(table, other):
                yield (
                    f"{name} repeats {rows:,} rows of {names[earlier]}, on days from {days[0]} to "
                    f"{days[-1]}. Both were read, so their events count twice."
                )


def _days_within_both(first: pd.DataFrame, second: pd.DataFrame) -> int:
    """Count the days with rows inside both files' spans, but not the ends, which may be cut."""
    one, other = (table.index.drop(_NO_DAY, errors="ignore") for table in (first, second))
    days = one.union(other)
    return int(((days > max(one[0], other[0])) & (days < min(one[-1], other[-1]))).sum())
