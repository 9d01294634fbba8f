"""Reading events from files and frames."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pandas.api.types import union_categoricals

from laspated_cvx._base.errors import InputError, check_choice, check_limit
from laspated_cvx._counts.event_flaws import Flaws
from laspated_cvx._counts.event_reader import SCAN_ROWS, EventChunk, EventReader, Roles
from laspated_cvx._files.paths import PathLike, existing_path
from laspated_cvx._files.tables import FileOptions, open_table
from laspated_cvx._files.time_zones import zone_name

__all__ = ["EventChunk", "EventPart", "iter_event_chunks", "read_events", "split_events"]

MAX_EVENTS_IN_MEMORY = 100_000_000

Source: TypeAlias = PathLike | pd.DataFrame


def read_events(
    source: Source,
    *,
    time: Hashable | Sequence[Hashable],
    x: Hashable | None = None,
    y: Hashable | None = None,
    type: Hashable | None = None,
    count: Hashable | None = None,
    zone: Hashable | None = None,
    crs: Any = 4326,
    tz: Any = None,
    time_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    layer: str | None = None,
) -> gpd.GeoDataFrame:
    """Read events from a local file or a frame.

    The format and its conventions are found from the contents. Where the contents leave a real
    choice, the error names the option that settles it.

    Parameters
    ----------
    source : path, DataFrame or GeoDataFrame
        Delimited text, Excel, Parquet (a file or a folder), GeoJSON, shapefile, GeoPackage or
        KML; plain, gzipped or zipped.
    time : column or list of columns
        One column; or date and time; or year, month and day, then hour, minute and second as far
        as they are known. Plain numbers serve as time too.
    x, y : column, optional
        Longitude and latitude, or easting and northing. Not needed if the source has points.
    type : column, optional
        The type of each event. Without it, every event has the label ``"all"``.
    crs : default 4326
        The system of the coordinates; None for a plain plane. Points that have a CRS keep it.
    tz : str, optional
        The local zone. Naive stamps are read in it, and stamps with an offset converted to it.
    time_format : str, optional
        ``"day first"``, ``"month first"``, ``"year first"``, a `strptime` pattern, or, for
        numbers that are dates, ``"unix"``, ``"unix ms"`` or ``"excel"``.
    decimal : {".", ","}, optional
        The decimal mark of numbers that are not degrees.
    encoding, separator : str, optional
        Those of a text file.
    sheet : str or int, optional
        The sheet of a workbook, by name or by position from 0.
    member : str, optional
        The file inside a zip.
    layer : str, optional
        The layer of a GeoPackage, or the folder of a KML file.

    Returns
    -------
    GeoDataFrame
        ``time``, ``type`` (categorical) and ``geometry``, with one row per input row, numbered
        from 0. A row whose time or place is blank or unreadable is kept, with that value missing.
        Write ``events["type"]``, since ``events.type`` is the kind of each geometry.

    Raises
    ------
    InputError
        If a column is absent or mostly unreadable, or the file is ambiguous.
    """
    chunks = list(
        iter_event_chunks(
            source,
            max_rows=MAX_EVENTS_IN_MEMORY,
            time=time,
            x=x,
            y=y,
            type=type,
            count=count,
            zone=zone,
            crs=crs,
            tz=tz,
            time_format=time_format,
            decimal=decimal,
            encoding=encoding,
            separator=separator,
            sheet=sheet,
            member=member,
            layer=layer,
        )
    )
    chunks = [chunk for chunk in chunks if len(chunk.x)] or chunks[:1]
    xs, ys = np.concatenate([c.x for c in chunks]), np.concatenate([c.y for c in chunks])
    points = shapely.points(xs, ys)
    points[np.isnan(xs)] = None
    columns = {
        "time": _joined_times([chunk.time for chunk in chunks]),
        "type": union_categoricals([chunk.type for chunk in chunks], sort_categories=True),
    }
    if count is not None:
        columns["n_events"] = pd.concat([chunk.count for chunk in chunks], ignore_index=True)
    if zone is not None:
        columns["zone_label"] = union_categoricals([c.zone for c in chunks], sort_categories=True)
    # The constructor, unlike from_shapely, does not inspect each point again.
    return gpd.GeoDataFrame(columns, geometry=gpd.array.GeometryArray(points, crs=chunks[0].crs))


def _joined_times(parts: list[pd.Series]) -> pd.Series:
    """Join the times of chunks. The files of a folder may each have a dtype of their own."""
    timed = [part for part in parts if part.notna().any()] or parts[:1]
    if len({zone_name(getattr(part.dtype, "tz", None)) for part in timed}) > 1:
        raise InputError("The parts of the file are in different time zones. Give tz=.")
    blank = timed[0].iloc[:0]
    parts = [part if part.notna().any() else blank.reindex(part.index) for part in parts]
    return pd.concat(parts, ignore_index=True)


def iter_event_chunks(
    source: Source, *, chunk_rows: int = SCAN_ROWS, max_rows: float = np.inf, **options: Any
) -> Iterator[EventChunk]:
    """Read events in chunks of at most `chunk_rows`, with the options of `read_events`.

    At least one chunk comes. All share their kind of label, but each has only its own categories.
    Those of one file share their time dtype. Warnings, and the error for a mostly unreadable
    column, follow the last chunk.
    """
    _check_chunk_rows(chunk_rows)
    with _open_events(source, **options) as reader:
        flaws = Flaws()
        stated = reader.table.stated_rows()
        for cells in reader.table.chunks(chunk_rows):
            size = max(stated, flaws.rows + len(cells))
            check_limit("or more events in memory", size, max_rows, "Use count_file instead.")
            yield reader.read(cells, flaws.rows, flaws)
        reader.finish(flaws)


@dataclass
class EventPart:
    """One file of a Parquet folder. It can be pickled and read on another process.

    Read `chunks` there, send `flaws` back, and give all parts' flaws in order to `finish`.
    """

    reader: EventReader
    path: Path
    first_row: int
    chunk_rows: int

    def chunks(self, flaws: Flaws) -> Iterator[EventChunk]:
        """Read this file by the conventions of the whole folder, adding to new `flaws`."""
        table: Any = self.reader.table
        for cells in table.file_chunks(self.path, self.chunk_rows):
            yield self.reader.read(cells, self.first_row + flaws.rows, flaws)

    def finish(self, flaws: Sequence[Flaws]) -> None:
        """Raise or warn as reading the folder in one go would."""
        total = Flaws()
        for part in flaws:
            total.add(part)
        self.reader.finish(total)


def split_events(
    source: Source, *, chunk_rows: int = SCAN_ROWS, **options: Any
) -> list[EventPart] | None:
    """Split a Parquet folder into its files. Any other source gives None."""
    _check_chunk_rows(chunk_rows)
    if isinstance(source, pd.DataFrame) or not existing_path(source).is_dir():
        return None
    from laspated_cvx._files.parquet import ParquetTable

    with _open_events(source, **options) as reader:
        table = reader.table
        if not isinstance(table, ParquetTable):
            return None
        # Conventions that the first rows call for are settled here, once, not on every worker.
        reader.read(next(table.chunks(1000)), 0, Flaws())
        starts = np.cumsum([0, *map(table.count_rows, table.files)]).tolist()
        return [
            EventPart(reader, path, start, chunk_rows)
            for path, start in zip(table.files, starts, strict=False)
        ]


@contextmanager
def _open_events(
    source: Source,
    *,
    time: Any,
    x: Any = None,
    y: Any = None,
    type: Any = None,
    count: Any = None,
    zone: Any = None,
    crs: Any = 4326,
    tz: Any = None,
    time_format: str | None = None,
    decimal: str | None = None,
    **file_options: Any,
) -> Iterator[EventReader]:
    times = list(time) if isinstance(time, list | tuple | pd.Index) else [time]
    if not all(isinstance(name, Hashable) for name in (*times, x, y, type)):
        raise InputError("time, x, y and type take the names of columns, not their values.")
    if not 1 <= len(times) <= 6 or None in times:
        raise InputError("time takes one column, or a list of up to six: from year to second.")
    if (x is None) != (y is None):
        raise InputError("Give both x= (longitude) and y= (latitude), or neither.")
    if x is not None and x == y:
        raise InputError(f"x and y both name the column {x!r}.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    roles = Roles(times, x, y, type, crs, tz, time_format, decimal, count, zone)
    with open_table(source, roles.columns, FileOptions(**file_options)) as table:
        yield EventReader(table, roles)


def _check_chunk_rows(chunk_rows: int) -> None:
    if not isinstance(chunk_rows, int | np.integer) or chunk_rows < 1:
        raise InputError(f"chunk_rows must be a whole number of at least 1, not {chunk_rows!r}.")
