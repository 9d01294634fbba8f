"""Reading events from files and frames."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Floats
from laspated_cvx._files.tables import read_table


class EventChunk(NamedTuple):
    """Consecutive events, with plain coordinates. `first_row` counts from 0."""

    time: pd.Series
    type: pd.Series
    x: Floats
    y: Floats
    crs: Any
    first_row: int


def iter_event_chunks(
    source: Any,
    *,
    time: Any,
    x: Any = None,
    y: Any = None,
    type: Any = None,
    crs: Any = 4326,
    tz: Any = None,
    chunk_rows: int = 500_000,
) -> Iterator[EventChunk]:
    """Read events a chunk at a time."""
    from laspated_cvx._time.clock import localize

    frame = source if isinstance(source, pd.DataFrame) else read_table(source)
    for first in range(0, max(len(frame), 1), chunk_rows):
        part = frame.iloc[first : first + chunk_rows].reset_index(drop=True)
        times = part[time]
        if times.dtype.kind in "iuf":
            times = times.astype(float)
        else:
            times = pd.to_datetime(times, errors="coerce")
            if tz is not None:
                times = localize(times, tz) if times.dt.tz is None else times.dt.tz_convert(tz)
        types = pd.Series("all", index=part.index) if type is None else part[type]
        if x is None:
            xs, ys, crs = part.geometry.x, part.geometry.y, part.crs
        else:
            xs, ys = part[x], part[y]
        yield EventChunk(
            times, types.astype("category"), xs.to_numpy(float), ys.to_numpy(float), crs, first
        )


def read_events(source: Any, **options: Any) -> gpd.GeoDataFrame:
    """Read events."""
    (chunk,) = iter_event_chunks(source, chunk_rows=2**60, **options)
    points = gpd.points_from_xy(chunk.x, chunk.y)
    points[~(np.isfinite(chunk.x) & np.isfinite(chunk.y))] = None
    return gpd.GeoDataFrame(
        {"time": chunk.time, "type": chunk.type}, geometry=points, crs=chunk.crs
    )
