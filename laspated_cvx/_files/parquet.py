"""Reading Parquet files and partitioned folders, with or without geometry."""

import json
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import TypedDict
from urllib.parse import unquote

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pyproj
import shapely

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.cells import GEOMETRY, Columns, Shapes, Table, column_names, find_columns
from laspated_cvx._files.packing import Unpacked, parquet_files
from laspated_cvx._files.paths import reading

# Text stays in Arrow's memory, and whole numbers stay whole beside a null.
_DTYPES = {
    pa.string(): pd.StringDtype("pyarrow"),
    pa.large_string(): pd.StringDtype("pyarrow"),
    pa.int64(): pd.Int64Dtype(),
}


class _Described(TypedDict, total=False):
    """What GeoParquet says of a column of shapes."""

    encoding: str
    crs: dict[str, object] | str | None


class ParquetTable(Table):
    """One or more Parquet files. Folders named `key=value` give columns too."""

    def __init__(self, source: Unpacked, columns: Columns) -> None:
        self.name, self._root, self._columns = source.name, source.path.absolute(), columns
        self.files = parquet_files(self._root) if self._root.is_dir() else [self._root]
        with reading(self.name, "Parquet"):
            schema = pq.read_schema(self.files[0])
            geometry, described = _geometry_column(schema)
            self.crs = _crs_of(described)
        names = dict.fromkeys([*schema.names, *self._partition_keys(self.files[0])])
        self.header = column_names([name for name in names if name != geometry])

    def count_rows(self, path: Path) -> int:
        """Read one file's number of rows from its footer."""
        with reading(path, "Parquet"):
            return pq.read_metadata(path).num_rows

    def stated_rows(self) -> int:
        """Add up the footers."""
        return sum(map(self.count_rows, self.files))

    def chunks(self, rows: int) -> Iterator[pd.DataFrame]:
        """Yield the rows of every file in turn."""
        for path in self.files:
            yield from self.file_chunks(path, rows)

    def file_chunks(self, path: Path, rows: int) -> Iterator[pd.DataFrame]:
        """Yield the rows of one file. Files may differ in the order and types of their columns."""
        name = self.name if path == self._root else str(path)
        with reading(name, "Parquet"), _opened(path) as file:
            schema, keys = file.schema_arrow, self._partition_keys(path)
            stored = [*schema.names, *(key for key in keys if key not in schema.names)]
            # The fields of a struct are columns too, if they are asked for.
            paths = {} if self._columns is None else dict(_nested(schema))
            stored += [name for name in paths if name not in stored]
            paths |= {name: (name,) for name in schema.names}
            geometry, described = _geometry_column(schema)
            header = [GEOMETRY if column == geometry else column for column in stored]
            positions = find_columns(header, self._columns, name)
            if GEOMETRY in positions:
                self._check_crs(_crs_of(described), name)
            needed = list(
                {paths[stored[at]][0] for at in positions.values() if stored[at] in paths}
            )
            empty = [schema.empty_table()] if file.metadata.num_rows == 0 else []
            for batch in empty or file.iter_batches(rows, columns=needed):
                cells: dict[Hashable, pd.Series] = {}
                for column, at in positions.items():
                    if stored[at] == geometry:
                        shapes = _shapes(batch[geometry], described["encoding"])
                        cells[column] = pd.Series(shapes, dtype=object)
                    elif stored[at] in paths:
                        top, *inner = paths[stored[at]]
                        values = pc.struct_field(batch[top], inner) if inner else batch[top]
                        cells[column] = values.to_pandas(types_mapper=_DTYPES.get)
                    else:
                        cells[column] = pd.Series(keys[stored[at]], range(len(batch)), "category")
                yield pd.DataFrame(cells)

    def _check_crs(self, crs: pyproj.CRS | None, name: str) -> None:
        if crs is None or self.crs is None:
            same = crs is self.crs
        else:
            same = crs.equals(self.crs, ignore_axis_order=True)
        if not same:
            own, first = ("no CRS" if c is None else c.name for c in (crs, self.crs))
            raise InputError(
                f"{name} has {own}, but {self.files[0].name} in the same folder has {first}. "
                "Save them all in one CRS."
            )

    def _partition_keys(self, path: Path) -> dict[str, str]:
        folders = path.relative_to(self._root).parts[:-1]
        pairs = [folder.split("=", 1) for folder in folders if "=" in folder]
        return {
            unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
            for key, value in pairs
        }


def _opened(path: Path) -> pq.ParquetFile:
    # In nanoseconds, the default, Spark's stamps of the year 9999 would wrap round to 1816.
    return pq.ParquetFile(path, pre_buffer=False, coerce_int96_timestamp_unit="us")


def _nested(fields: Iterable[pa.Field], *path: str) -> Iterator[tuple[str, tuple[str, ...]]]:
    for field in fields:
        if path:
            yield ".".join([*path, field.name]), (*path, field.name)
        if pa.types.is_struct(field.type):
            yield from _nested(field.type, *path, field.name)


def _geometry_column(schema: pa.Schema) -> tuple[str | None, _Described]:
    if b"geo" not in (schema.metadata or {}):
        return None, {}
    described = json.loads(schema.metadata[b"geo"])
    return described["primary_column"], described["columns"][described["primary_column"]]


def _crs_of(described: _Described) -> pyproj.CRS | None:
    crs = described.get("crs", "EPSG:4326") if described else None
    return None if crs is None else pyproj.CRS.from_user_input(crs)


def _shapes(cells: pa.Array, encoding: str) -> Shapes:
    if encoding == "WKB":
        return shapely.from_wkb(cells.to_numpy(zero_copy_only=False), on_invalid="ignore")
    field = pa.field("shape", cells.type, metadata={"ARROW:extension:name": f"geoarrow.{encoding}"})
    return np.asarray(gpd.GeoDataFrame.from_arrow(pa.table([cells], pa.schema([field])))["shape"])
