"""Reading events from files and frames."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack, cast

import geopandas as gpd
import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from laspated_cvx._base.errors import InputError, check_choice, holding_warnings, warn
from laspated_cvx._base.options import named, option
from laspated_cvx._events.chunks import SCAN_ROWS, ColumnRoles, EventChunk, EventReader
from laspated_cvx._events.destinations import To, destination_columns
from laspated_cvx._events.flaws import Flaws
from laspated_cvx._events.places import as_points
from laspated_cvx._events.sources import Source, Sources
from laspated_cvx._files.paths import existing_path
from laspated_cvx._files.tables import FileOptions
from laspated_cvx._files.time_zones import TimeZone, zone_name
from laspated_cvx._space.projection import CRSLike

if TYPE_CHECKING:
    from laspated_cvx._files.parquet import ParquetTable

__all__ = ["EventChunk", "EventPart", "Source", "iter_event_chunks", "read_events", "split_events"]

MAX_EVENTS_IN_MEMORY = 100_000_000

_FIRST_ROWS = 1000


def read_events(
    source: Source,
    *,
    time: Hashable | Sequence[Hashable],
    until: Hashable | Sequence[Hashable] | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    place: Hashable | None = None,
    zone: Hashable | None = None,
    to: To | None = None,
    type: Hashable | Sequence[Hashable] | None = None,
    count: Hashable | None = None,
    crs: CRSLike = 4326,
    tz: TimeZone | None = None,
    clock_tz: TimeZone | None = None,
    time_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    layer: str | None = None,
) -> gpd.GeoDataFrame:
    """Read events from a local file, a list of files or a frame.

    The format and its conventions are found from the contents. Where the contents leave a real
    choice, the error names the option that settles it.

    Parameters
    ----------
    source : path, list of paths, DataFrame or GeoDataFrame
        Delimited text, JSON, a workbook, Parquet (a file or a folder), GeoJSON, shapefile,
        GeoPackage or KML; plain, gzipped or zipped. The files of a list may differ in format,
        conventions and CRS; the result is in the CRS of the first.
    time : column or list of columns
        One column; or date and time; or year, month and day, then hour, minute and second as far
        as they are known. Plain numbers serve as time too.
    until : column or list of columns, optional
        The event happened between `time` and this, which is read in the same way. Where it is
        blank, the time is exact.
    x, y : column, optional
        Longitude and latitude, or easting and northing. Not needed if the source has points.
    place : column, optional
        One column that holds the point: WKT, WKB, a JSON object, or a pair such as
        ``(50.1, 10.1)``, which has the latitude first.
    zone : column, optional
        The label of each row's zone. It places the rows that have no coordinates.
    to : (column, column), column or dict, optional
        The destination, for counting on `Zones.pairs`: its x and y, in `crs`. One column holds
        zones' labels if `zone` is given, and else points. A dict names any of ``x``, ``y``,
        ``place`` and ``zone``. Points add the column ``to_geometry``, labels ``to_zone_label``.
    type : column or list of columns, optional
        The type of each event. Several columns are joined, as in ``"EMS / urgent"``. Without it,
        every event has the label ``"all"``.
    count : column, optional
        How many events each row stands for. Without it, a row is one event.
    crs : default 4326
        The system of the coordinates; None for a plain plane. Points that have a CRS keep it.
    tz : str, optional
        The local zone. Naive stamps are read in it, and stamps with an offset converted to it.
    clock_tz : str, optional
        The zone that the file's clocks are really in, whatever offset they carry.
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
        `until` adds the column ``time_until``.
        `count` adds the column ``n_events``, `zone` adds ``zone_label``, and a list of files
        adds ``source_file``. For stamps without a day, such as 2021-03, ``attrs["stamp_months"]``
        tells `count` how many months each stands for.

    Raises
    ------
    InputError
        If a column is absent or mostly unreadable, or the file is ambiguous.
    """
    sources = _sources(
        source,
        time=time,
        until=until,
        x=x,
        y=y,
        place=place,
        zone=zone,
        to=to,
        type=type,
        count=count,
        crs=crs,
        tz=tz,
        clock_tz=clock_tz,
        time_format=time_format,
        decimal=decimal,
        encoding=encoding,
        separator=separator,
        sheet=sheet,
        member=member,
        layer=layer,
    )
    chunks = list(_all_chunks(sources, SCAN_ROWS, MAX_EVENTS_IN_MEMORY))
    chunks = [chunk for chunk in chunks if len(chunk.x)] or chunks[:1]
    xs, ys = np.concatenate([c.x for c in chunks]), np.concatenate([c.y for c in chunks])
    points = as_points(xs, ys)
    columns = {
        "time": _joined_times([chunk.time for chunk in chunks]),
        "type": union_categoricals([chunk.type for chunk in chunks], sort_categories=True),
    }
    if until is not None:
        columns["time_until"] = _joined_times([chunk.until for chunk in chunks])
    if count is not None:
        columns["n_events"] = pd.concat([chunk.count for chunk in chunks], ignore_index=True)
    if zone is not None:
        columns["zone_label"] = union_categoricals([c.zone for c in chunks], sort_categories=True)
    if sources.roles.to is not None:
        to_xs, to_ys, labels = zip(*(chunk.to for chunk in chunks), strict=True)
        if sources.roles.to.place:
            ends = as_points(np.concatenate(to_xs), np.concatenate(to_ys))
            columns["to_geometry"] = gpd.array.GeometryArray(ends, crs=chunks[0].crs)
        if sources.roles.to.zone is not None:
            columns["to_zone_label"] = union_categoricals(labels, sort_categories=True)
    if sources.names:
        files = union_categoricals([chunk.file for chunk in chunks])
        columns["source_file"] = files.set_categories(sources.names)
    # The constructor, unlike from_shapely, does not inspect each point again.
    events = gpd.GeoDataFrame(columns, geometry=gpd.array.GeometryArray(points, crs=chunks[0].crs))
    if months := math.gcd(*(chunk.months for chunk in chunks)):
        events.attrs["stamp_months"] = months
    return events


def _joined_times(parts: list[pd.Series]) -> pd.Series:
    """Join the times of chunks. The files of a folder may each have a dtype of their own."""
    timed = [part for part in parts if part.notna().any()] or parts[:1]
    if len({zone_name(getattr(part.dtype, "tz", None)) for part in timed}) > 1:
        raise InputError(f"The parts of the file are in different time zones. Give {option('tz')}.")
    blank = timed[0].iloc[:0]
    parts = [part if part.notna().any() else blank.reindex(part.index) for part in parts]
    return pd.concat(parts, ignore_index=True)


class ReadOptions(TypedDict, total=False):
    """The optional arguments of `read_events`."""

    until: Hashable | Sequence[Hashable] | None
    x: Hashable | None
    y: Hashable | None
    place: Hashable | None
    zone: Hashable | None
    to: To | None
    type: Hashable | Sequence[Hashable] | None
    count: Hashable | None
    crs: CRSLike
    tz: TimeZone | None
    clock_tz: TimeZone | None
    time_format: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    separator: str | None
    sheet: str | int | None
    member: str | None
    layer: str | None


def iter_event_chunks(
    source: Source,
    *,
    time: Hashable | Sequence[Hashable],
    chunk_rows: int = SCAN_ROWS,
    max_rows: float = np.inf,
    **options: Unpack[ReadOptions],
) -> Iterator[EventChunk]:
    """Read events in chunks of at most `chunk_rows`, with the options of `read_events`.

    At least one chunk comes. All share their CRS and their kind of label, but each has only its own
    categories. Those of one file share their time dtype. Warnings, and the error for a mostly
    unreadable column, follow a file's last chunk.
    """
    _check_chunk_rows(chunk_rows)
    return _all_chunks(_sources(source, time=time, **options), chunk_rows, max_rows)


def _all_chunks(sources: Sources, chunk_rows: int, max_rows: float) -> Iterator[EventChunk]:
    flaws, before = [Flaws() for _ in sources.items], 0
    for at, own in enumerate(flaws):
        yield from sources.chunks(at, chunk_rows, own, before, max_rows)
        before += own.rows
    sources.finish(flaws)


@dataclass
class EventPart:
    """One file of a list. It can be pickled and read on another process.

    Read `chunks` there, send `flaws` back, and give all parts' flaws in order to `finish`.
    """

    sources: Sources
    at: int
    chunk_rows: int

    def chunks(self, flaws: Flaws) -> Iterator[EventChunk]:
        """Read this file, adding to new `flaws`. Its rows are numbered from 0."""
        chunks = self.sources.chunks(self.at, self.chunk_rows, flaws)
        while True:
            with holding_warnings(flaws.held):
                chunk = next(chunks, None)
            if chunk is None:
                return
            yield chunk

    def finish(self, flaws: Sequence[Flaws]) -> None:
        """Raise or warn as reading all parts in one go would."""
        for part in flaws:
            for message in part.held:
                warn(message)
        self.sources.finish(flaws)


@dataclass
class _FolderPart(EventPart):
    """One file of a Parquet folder, which is read by the conventions of the whole folder."""

    reader: EventReader
    path: Path
    first_row: int

    def chunks(self, flaws: Flaws) -> Iterator[EventChunk]:
        for cells in cast("ParquetTable", self.reader.table).file_chunks(
            self.path, self.chunk_rows
        ):
            yield self.reader.read(cells, self.first_row + flaws.rows, flaws)

    def finish(self, flaws: Sequence[Flaws]) -> None:
        total = Flaws()
        for part in flaws:
            total.add(part)
        self.reader.finish(total)
        self.sources.finish([total])


def split_events(
    source: Source,
    *,
    time: Hashable | Sequence[Hashable],
    chunk_rows: int = SCAN_ROWS,
    **options: Unpack[ReadOptions],
) -> list[EventPart] | None:
    """Split a list or a Parquet folder into its files. Any other source gives None."""
    _check_chunk_rows(chunk_rows)
    sources = _sources(source, time=time, **options)
    # Conventions that the first rows call for are settled here, once, not on every worker.
    if sources.names:
        for at in range(len(sources.names)):
            with holding_warnings([]), closing(sources.chunks(at, _FIRST_ROWS, Flaws())) as chunks:
                next(chunks)
        return [EventPart(sources, at, chunk_rows) for at in range(len(sources.names))]
    if isinstance(source, pd.DataFrame) or not existing_path(sources.items[0]).is_dir():
        return None
    from laspated_cvx._files.parquet import ParquetTable

    with sources.reader(0) as reader:
        table = reader.table
        if not isinstance(table, ParquetTable):
            return None
        reader.read(next(table.chunks(_FIRST_ROWS)), 0, Flaws())
        starts = np.cumsum([0, *map(table.count_rows, table.files)]).tolist()
        return [
            _FolderPart(sources, 0, chunk_rows, reader, path, start)
            for path, start in zip(table.files, starts, strict=False)
        ]


def _sources(
    source: Source,
    *,
    time: Hashable | Sequence[Hashable],
    until: Hashable | Sequence[Hashable] | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    place: Hashable | None = None,
    zone: Hashable | None = None,
    to: To | None = None,
    type: Hashable | Sequence[Hashable] | None = None,
    count: Hashable | None = None,
    crs: CRSLike = 4326,
    tz: TimeZone | None = None,
    clock_tz: TimeZone | None = None,
    time_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    layer: str | None = None,
) -> Sources:
    """Check the options of `read_events`."""
    times = _several("time", time)
    # A frame's columns may have several levels, and so tuples for names.
    one_type = isinstance(type, tuple) and isinstance(source, pd.DataFrame) and type in list(source)
    types = [] if type is None else [type] if one_type else _several("type", type)
    for name, column in {"x": x, "y": y, "place": place, "zone": zone, "count": count}.items():
        if not isinstance(column, Hashable):
            raise InputError(
                f"{named(name)} takes one of the names of columns, not a list or values."
            )
    ends = [] if until is None else _several("until", until)
    for name, parts in {"time": times, "until": times if until is None else ends}.items():
        if not 1 <= len(parts) <= 6 or None in parts:
            raise InputError(
                f"{named(name)} takes one column, or a list of up to six: from year to second."
            )
    if type is not None and (not types or None in types):
        raise InputError(f"{named('type')} takes one column, or a list of columns.")
    if (x is None) != (y is None):
        raise InputError(
            f"Give both {option('x')} (longitude) and {option('y')} (latitude), or neither. "
            f"For one column that holds both, give {option('place')}."
        )
    if x is not None and x == y:
        raise InputError(
            f"{named('x')} and {named('y')} both name the column {x!r}. If it holds both, give "
            f"{option('place', x)} instead."
        )
    if x is not None and place is not None:
        raise InputError(f"Give {option('place')}, or {option('x')} and {option('y')}, not both.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    origin = {"x": x, "y": y, "place": place, "zone": zone}
    roles = ColumnRoles(
        time=times,
        until=ends,
        place=[column for column in (x, y, place) if column is not None],
        type=types,
        count=count,
        zone=zone,
        to=None if to is None else destination_columns(to, origin),
        crs=crs,
        tz=tz,
        clock_tz=clock_tz,
        time_format=time_format,
        decimal=decimal,
    )
    return Sources(
        source,
        roles,
        FileOptions(
            encoding=encoding, separator=separator, sheet=sheet, member=member, layer=layer
        ),
    )


def _several(name: str, columns: Hashable | Sequence[Hashable]) -> list[Hashable]:
    names = list(columns) if isinstance(columns, list | tuple | pd.Index) else [columns]
    if not all(isinstance(column, Hashable) for column in names):
        raise InputError(f"{named(name)} takes the names of columns, not their values.")
    return names


def _check_chunk_rows(chunk_rows: int) -> None:
    if not isinstance(chunk_rows, int | np.integer) or chunk_rows < 1:
        raise InputError(f"chunk_rows must be a whole number of at least 1, not {chunk_rows!r}.")
