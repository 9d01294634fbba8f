"""Opening a table in any format."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import geopandas as gpd
import pandas as pd
import pyproj
import shapely

from laspated_cvx._base.options import option
from laspated_cvx._files.cells import (
    GEOMETRY,
    Columns,
    FrameTable,
    NoColumnError,
    Table,
    as_shapes,
    column_names,
    find_columns,
    header_score,
    name_key,
    stated_systems,
)
from laspated_cvx._files.packing import SURE_FIT, WORKBOOKS, Unpacked, unpacked
from laspated_cvx._files.paths import PathLike

_TIME_WORDS = frozenset({"time", "date", "datetime", "timestamp", "year", "month"})


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """Choices that a file may leave open. None means: find out, or say that it is ambiguous."""

    encoding: str | None = None
    separator: str | None = None
    sheet: str | int | None = None
    member: str | None = None
    layer: str | None = None


@contextmanager
def open_table(
    source: PathLike | pd.DataFrame, columns: Columns, options: FileOptions
) -> Iterator[Table]:
    """Open some columns (or all) of a frame or a local file. `GEOMETRY` names its shapes."""
    with ExitStack() as stack:
        if isinstance(source, pd.DataFrame):
            table: Table = _frame_table(source, columns)
        else:
            judge = partial(_fit, columns=columns, options=options)
            file = stack.enter_context(unpacked(source, options.member, judge))
            table = stack.enter_context(_file_table(file, columns, options))
        if table.crs is None and GEOMETRY in (columns or ()):
            table.crs = _crs_of_first_shapes(table)
        yield table


@contextmanager
def _file_table(file: Unpacked, columns: Columns, options: FileOptions) -> Iterator[Table]:
    if options.sheet is not None and file.format not in WORKBOOKS:
        raise NoColumnError(
            f"{option('sheet')} chooses a sheet of a workbook, and {file.name} is not one."
        )
    if options.layer is not None and file.format in ("text", "parquet", *WORKBOOKS):
        raise NoColumnError(
            f"{option('layer')} chooses a layer of a map file, and {file.name} is not one."
        )
    # Each reader is imported on demand, with the library behind it.
    if file.format == "text":
        from laspated_cvx._files.text import TextTable

        yield TextTable(file, columns, options.encoding, options.separator)
    elif file.format in WORKBOOKS:
        from laspated_cvx._files.excel import excel_table

        yield excel_table(file, columns, options.sheet, options.encoding)
    elif file.format == "parquet":
        from laspated_cvx._files.parquet import ParquetTable

        yield ParquetTable(file, columns)
    elif (records := _records(file, columns, options)) is not None:
        yield records
    else:
        from laspated_cvx._files.gis import gis_table

        with gis_table(file, columns, options.layer, options.encoding) as table:
            yield table


def _records(file: Unpacked, columns: Columns, options: FileOptions) -> Table | None:
    from laspated_cvx._files.records import is_geojson, json_table

    if file.format != "json" or is_geojson(file):
        return None
    return json_table(file, columns, options.layer, options.encoding)


def _fit(file: Unpacked, columns: Columns, options: FileOptions) -> int:
    """Score a file in a zip. If no columns are named, a place counts, and then a time."""
    try:
        with _file_table(file, columns, options) as table:
            if columns is not None:
                return SURE_FIT
            if not table.is_regular():
                return 0
            names = next(table.chunks(1)).columns
    except NoColumnError:
        return 0
    words = {word for name in names for word in name_key(name).split()}
    return SURE_FIT if header_score(names, None) else 1 + (not _TIME_WORDS.isdisjoint(words))


def _crs_of_first_shapes(table: Table) -> pyproj.CRS | None:
    """Return the CRS that the first shapes state in their own cells, as those of PostGIS do."""
    for chunk in table.chunks(1000):
        shapes = as_shapes(chunk[GEOMETRY])
        if shapely.is_geometry(shapes).any():
            return next(iter(stated_systems(shapes)), None)
    return None


def _frame_table(frame: pd.DataFrame, columns: Columns) -> FrameTable:
    shapes = frame.active_geometry_name if isinstance(frame, gpd.GeoDataFrame) else None
    header = [GEOMETRY if shapes is not None and name == shapes else name for name in frame]
    levels = [name for name in frame.index.names if name is not None and name not in header]
    cells = {
        column: frame.iloc[:, at].array
        if at < len(header)
        else frame.index.get_level_values(levels[at - len(header)]).array
        for column, at in find_columns(header + levels, columns, "The frame").items()
    }
    crs = None if shapes is None else frame.crs
    return FrameTable(
        "the frame", pd.DataFrame(cells, copy=False), column_names(header + levels), crs=crs
    )
