"""Reading one source of events, or a list of files as if they were one table."""

import io
import os
import zipfile
from collections.abc import Generator, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import TypeAlias, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from laspated_cvx._base.errors import InputError, check_limit, holding_warnings, listed, warn
from laspated_cvx._base.options import advice, option
from laspated_cvx._events.chunks import (
    SCAN_ROWS,
    ColumnRoles,
    Conventions,
    EventChunk,
    EventReader,
)
from laspated_cvx._events.destinations import Destinations
from laspated_cvx._events.flaws import Flaws
from laspated_cvx._events.kinds import kind_of, remedy
from laspated_cvx._events.labels import MANY_TYPES, as_categories, lookalikes
from laspated_cvx._events.places import converted
from laspated_cvx._events.repeats import add_digests, repeats
from laspated_cvx._events.totals import look_like_totals
from laspated_cvx._files.cells import GEOMETRY, WKT_NAMES, NoColumnError, Table, name_key
from laspated_cvx._files.packing import SURE_FIT, WORKBOOKS, unpacked
from laspated_cvx._files.paths import PathLike, existing_path
from laspated_cvx._files.tables import FileOptions, open_table

Source: TypeAlias = PathLike | pd.DataFrame | Iterable[PathLike]


class Sources:
    """The tables that make up a source. It can be pickled, and each read on another process."""

    def __init__(self, source: Source, roles: ColumnRoles, options: FileOptions) -> None:
        self.names = _file_names(source)  # None unless the source is a list
        self.items = cast(list[PathLike | pd.DataFrame], self.names or [source])
        self.roles, self._options = roles, options
        self._shared = Conventions(roles, self._scan) if len(self.items) > 1 else None
        self._first_time: tuple[str, str] | None = None
        self._first_crs: tuple[str, pyproj.CRS | None] | None = None

    @contextmanager
    def reader(self, at: int) -> Iterator[EventReader]:
        """Open one table. Its errors name it."""
        try:
            with self._open(at) as (table, roles):
                yield EventReader(table, roles, self._shared)
        except InputError as error:
            if self.names and not any(name in str(error) for name in self.names):
                error.args = (f"In {self.names[at]}: {error}",)
            raise

    def chunks(
        self, at: int, rows: int, flaws: Flaws, before: int = 0, max_rows: float = np.inf
    ) -> Generator[EventChunk, None, None]:
        """Read one table, which follows `before` rows, and then raise or warn about its flaws."""
        instead = advice(
            python="Use count_file instead.",
            command="Give --border FILE or --polygons, to count it in chunks.",
        )
        with self.reader(at) as reader:
            stated = reader.table.stated_rows()
            for cells in reader.table.chunks(rows):
                size = before + max(stated, flaws.rows + len(cells))
                check_limit("or more events in memory", size, max_rows, instead)
                chunk = reader.read(cells, flaws.rows, flaws)
                if self.names:
                    chunk = self._joined(chunk, self.names[at], before)
                    add_digests(flaws, chunk)
                yield chunk
            reader.finish(flaws)

    def finish(self, flaws: Sequence[Flaws]) -> None:
        """Warn about what shows only across the tables, given the flaws of each."""
        labels = set().union(*(own.labels for own in flaws))
        if len(labels) > MANY_TYPES:
            warn(
                f"The type column {listed(self.roles.type)} has {len(labels):,} labels, like a "
                "column of IDs, and each takes the memory of all zones and times. Name a column "
                f"with fewer labels in {option('type')}, or leave that out."
            )
        if alike := lookalikes(labels):
            warn(
                f"The types {listed(alike)} differ only in case, spacing or punctuation. They are "
                "kept apart; correct the labels if they mean the same."
            )
        for repeat in repeats(self.names, flaws) if self.names else ():
            warn(repeat)
        suspects = ((at, column) for at, own in enumerate(flaws) for column in own.suspects)
        if message := next(filter(None, (self._totals(*suspect) for suspect in suspects)), None):
            warn(message)

    def _totals(self, at: int, column: Hashable) -> str | None:
        """Word the warning for an unread column, if it holds counts."""
        with (
            holding_warnings([]),
            suppress(InputError),
            self._open(at, column) as (table, roles),
        ):
            reader = EventReader(table, roles, self._shared)
            for cells in table.chunks(SCAN_ROWS):
                if look_like_totals(cells[column], reader.read(cells, 0, Flaws()).time):
                    return (
                        f"The column {column!r} of {table.name} looks like a count of events, but "
                        "each row was read as one event. If a row stands for that many, pass "
                        f"{option('count', column)}."
                    )
        return None

    @contextmanager
    def _open(self, at: int, *more: Hashable) -> Iterator[tuple[Table, ColumnRoles]]:
        """Open a table with the first choice of columns for the place that it has."""
        item, options = self.items[at], self._options
        if self._shared is not None:
            options = applicable(item, options)
        choices, errors = self._places(item), {}
        for place in choices:
            roles, held = replace(self.roles, place=place), list[str]()
            with ExitStack() as stack:
                try:
                    with holding_warnings(held):
                        columns = [*roles.columns, *more]
                        table = stack.enter_context(open_table(item, columns, options))
                        if len(choices) > 1:
                            next(table.chunks(1))  # some formats find their columns only now
                except NoColumnError as error:
                    errors[tuple(place)] = error
                    continue
                if place != choices[-1] and _is_own_geometry(place, table):
                    continue
                for message in held:
                    warn(message)
                yield table, roles
                return
        raise errors.get(tuple(self.roles.place)) or errors[(GEOMETRY,)]

    def _places(self, item: PathLike | pd.DataFrame) -> list[list[Hashable]]:
        named = self.roles.place
        if not named:
            return [[GEOMETRY]] if self.roles.zone is None else [[GEOMETRY], []]
        if isinstance(item, gpd.GeoDataFrame) and named == [item.active_geometry_name]:
            return [[GEOMETRY]]
        # A map file in a list has points of its own, in place of the others' columns.
        if self._shared is not None or (len(named) == 1 and name_key(named[0]) in WKT_NAMES):
            return [named, [GEOMETRY]]
        return [named]

    def _scan(self) -> Iterator[pd.DataFrame]:
        for at in range(len(self.items)):
            with ExitStack() as stack:
                with holding_warnings([]):  # they are given when the file's turn comes
                    table, _ = stack.enter_context(self._open(at))
                yield from table.chunks(SCAN_ROWS)

    def _joined(self, chunk: EventChunk, name: str, before: int) -> EventChunk:
        """Put a file's chunk in the CRS of the first file, and check its kind of time."""
        if chunk.time.notna().any():
            kind = kind_of(chunk.time)
            first, usual = self._first_time = self._first_time or (name, kind)
            if kind != usual:
                raise InputError(
                    f"The times of {name} are {kind}, but those of {first} are {usual}. "
                    + remedy(kind, usual)
                )
        first, crs = self._first_crs = self._first_crs or (name, chunk.crs)
        x, y, to = chunk.x, chunk.y, chunk.to
        if crs is not None and chunk.crs is not None:
            x, y = converted(x, y, chunk.crs, crs)
            to = to and Destinations(*converted(to.x, to.y, chunk.crs, crs), to.zone)
        elif crs is not chunk.crs and np.isfinite(x).any():
            raise InputError(
                f"Of {first} and {name}, one has a CRS and the other lies on a plain plane. Give "
                f"{option('crs')} for the coordinates that have none."
            )
        file = as_categories(np.zeros(len(x), np.int8), [name]).rename("source_file")
        return chunk._replace(
            x=x, y=y, to=to, crs=crs, first_row=before + chunk.first_row, file=file
        )


def applicable(path: PathLike, options: FileOptions) -> FileOptions:
    """Drop the choices of member, sheet and layer that are meant for a list's other formats."""
    if options.member is not None and not _is_archive(path):
        options = replace(options, member=None)
    if options.sheet is None and options.layer is None:
        return options
    from laspated_cvx._files.records import is_geojson

    # In a zip of several files, the options help to choose one.
    with suppress(InputError), unpacked(path, options.member, lambda _: SURE_FIT) as file:
        is_records = file.format == "json" and not is_geojson(file)
        layer = options.layer if is_records or file.format in ("geopackage", "kml") else None
        return replace(
            options, sheet=options.sheet if file.format in WORKBOOKS else None, layer=layer
        )
    return options


def _is_archive(path: PathLike) -> bool:
    """Say whether a file is a zip, but not a workbook."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(existing_path(path)) as archive:
        return not {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
    return False


def _is_own_geometry(place: list[Hashable], table: Table) -> bool:
    """Say whether a name such as 'geometry' found a map file's shapes, and not a column."""
    keys = set(map(name_key, place))
    return place != [GEOMETRY] and keys <= WKT_NAMES and not keys & set(map(name_key, table.header))


def _file_names(source: Source) -> list[str] | None:
    """Return the paths in a list, once each is known to be there and to be listed once."""
    single = str | bytes | os.PathLike | pd.DataFrame | Mapping | io.IOBase
    if isinstance(source, single) or not isinstance(source, Iterable):
        return None
    if isinstance(source, pd.Series) and source.dtype.kind != "O":
        raise InputError("A Series is no table of events. Make one with series.reset_index().")
    seen: dict[Hashable, str] = {}
    for path in sorted(source, key=str) if isinstance(source, Set) else source:
        if isinstance(path, pd.DataFrame):
            raise InputError("A list must hold the paths of files. Join frames with pandas.concat.")
        local, name = existing_path(path), os.fspath(path)
        facts = local.stat()
        key = (facts.st_dev, facts.st_ino) if facts.st_ino else local.resolve()
        if key in seen:
            again = "" if seen[key] == name else f", the second time as {name}"
            raise InputError(f"{seen[key]} is listed twice{again}. Its events would count twice.")
        seen[key] = name
    if not seen:
        raise InputError("The list of files is empty. If it comes from a pattern, none matched.")
    return list(seen.values())
