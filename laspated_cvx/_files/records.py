"""Finding the table in a JSON file.

A file holds one document or a run of them, as JSON lines do. Each is a record, or a page of
records that may lie under some keys. A GeoJSON collection is left to GDAL.
"""

import json
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import TextIO, TypeAlias

import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError, check_limit, listed
from laspated_cvx._base.options import option
from laspated_cvx._files import features
from laspated_cvx._files.cells import (
    GEOMETRY,
    HEADER_SEARCH_ROWS,
    WKT_NAMES,
    Columns,
    FrameTable,
    column_names,
    find_columns,
    find_header,
    header_score,
    name_key,
)
from laspated_cvx._files.encodings import decoded, find_encoding
from laspated_cvx._files.features import Json, Record
from laspated_cvx._files.packing import Unpacked
from laspated_cvx._files.paths import reading
from laspated_cvx._files.workbooks import most_cells

_BLOCK = 2**20
_BATCH = 20_000
_SAMPLE = 200
_DEPTH = 5
# GeoJSON, ArcGIS, OpenDataSoft and Elasticsearch put a record's own fields under these keys.
_ENVELOPES = frozenset({"properties", "attributes", "record", "fields", "_source"})
# Servers describe the columns under these.
_DESCRIPTIONS = frozenset({"meta", "schema", "columns", "fields", "links", "spatialReference"})
_GAP = re.compile(r"[\s,\x1e\x1a\ufeff\0]*")
_KEY = re.compile(r'\s*[{,]\s*"([^"]*)"\s*:\s*')
_DECODER = json.JSONDecoder(strict=False)

_Path: TypeAlias = tuple[str, ...]


@dataclass
class _Page:
    """Records, the keys that lead to them, and the object that they lie in."""

    records: Sequence[Json]
    path: _Path = ()
    around: Record = field(default_factory=dict)


def is_geojson(source: Unpacked) -> bool:
    """Say from its first members whether a file is one GeoJSON collection or shape."""
    with source.open() as stream:
        # The keys that matter are ASCII in every encoding, once the zeros of UTF-16 are gone.
        text = stream.read(_BLOCK).replace(b"\0", b"").decode("latin-1").lstrip("ï»¿þÿ")
    at = 0
    try:
        while key := _KEY.match(text, at):
            if key[1] == "features":
                first = text[key.end() :].lstrip("[ \t\r\n")
                return _DECODER.raw_decode(first)[0]["type"] == "Feature"
            value, at = _DECODER.raw_decode(text, key.end())
            if key[1] == "type" and value == "FeatureCollection":
                return True
    except (ValueError, LookupError, TypeError, RecursionError):
        pass
    return False


def json_table(
    source: Unpacked, columns: Columns, layer: str | None, encoding: str | None
) -> FrameTable | None:
    """Read the records that have the columns, or give None if the file is GeoJSON after all."""
    with reading(source.name, "JSON"), decoded(source, *find_encoding(source, encoding)) as stream:
        documents = _documents(stream, source.name)
        first = list(islice(documents, _SAMPLE))
        if len(first) == 1 and features.is_geojson(first[0]):
            return None
        page = _choose_page(first, columns, layer, source.name)
        cells = _Cells(source, columns)
        documents = chain(first, documents)
        if page is None:
            page = last = _Page([])
            while batch := list(islice(documents, _BATCH)):
                cells.add(batch)
        else:
            for number, document in enumerate(documents):
                last = page if number == 0 else _same_page(document, page, columns, source.name)
                cells.add(last.records)
        table = cells.table(page.around)
    table.remarks += features.remarks_on_paging(last.around, len(table.frame), source.name)
    return table


def _documents(stream: TextIO, name: str) -> Iterator[Json]:
    """Yield each document in turn. JSON lines are read a block at a time."""
    lines = 0
    while text := stream.read(_BLOCK) + stream.readline():
        at = 0
        while (at := _GAP.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            try:
                document, at = _DECODER.raw_decode(text, at)
            except json.JSONDecodeError as error:
                if rest := stream.read():
                    text += rest
                    continue
                cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
                raise InputError(
                    f"Cannot read {name} as JSON: {error.msg.removesuffix(' at')} at line "
                    f"{lines + error.lineno}, column {error.colno}." + " It may be cut short." * cut
                ) from error
            yield document
        lines += text.count("\n")


def _choose_page(
    documents: list[Json], columns: Columns, layer: str | None, name: str
) -> _Page | None:
    """Return the records of the first document, or None if each document is one record."""
    pages = list(_pages(documents[0], columns))
    if layer is not None:
        keys = [".".join(page.path) for page in pages]
        if layer not in keys:
            raise InputError(
                f"{name} has no list of records under the key {layer!r}, which {option('layer')} "
                f"names. It has {listed(filter(None, keys), 20) or 'none under any key'}."
            )
        return pages[keys.index(layer)]
    scores = [_score(page.records, columns) for page in pages]
    best = max(scores, default=-1)
    found = [page for page, score in zip(pages, scores, strict=True) if score == best]
    if isinstance(documents[0], dict):
        features.check_no_error(documents[0], name)
        own = _score(documents, columns)
        # An object of lists or of objects has the names of its columns as its keys, too.
        is_one_table = len(documents) == 1 and any(not page.path for page in found)
        if not found or own > best or (own == best and not is_one_table and (own or documents[1:])):
            empty = [page for page in pages if page.path and not page.records]
            return empty[0] if empty and not own and len(documents) == 1 else None
    filled = [page for page in found if page.records]
    if len({page.path for page in filled}) > 1 and columns and best >= len(columns):
        raise InputError(
            f"{name} has such records under the keys "
            f"{listed(('.'.join(page.path) for page in filled), 20)}. Choose one with "
            f"{option('layer')}."
        )
    return max(found, key=lambda page: len(page.records))


def _same_page(document: Json, first: _Page, columns: Columns, name: str) -> _Page:
    for page in _pages(document, columns):
        if page.path == first.path:
            return page
    raise InputError(
        f"{name} joins JSON documents of different kinds. Save them as separate files."
    )


def _pages(
    value: Json, columns: Columns, path: _Path = (), around: Record | None = None
) -> Iterator[_Page]:
    """Yield everything in a document that can be read as a table."""
    around = around or {}
    if isinstance(value, list):
        first = next((item for item in value if item is not None), {})
        if isinstance(first, list):
            yield _Page(_named_rows(value, around, columns), path, around)
        elif isinstance(first, dict) and path[-1:] == ("layers",) and len(path) < _DEPTH:
            for at, item in enumerate(value[:_SAMPLE]):  # all the layers of an ArcGIS service
                yield from _pages(item, columns, (*path, str(at)))
        elif isinstance(first, dict):
            yield _Page(value, path, around)
            if len(value) == 1 and len(path) < _DEPTH:
                yield from (page for page in _pages(first, columns, path) if page.path != path)
        elif not path:
            yield _Page(value)
    elif isinstance(value, dict):
        if (records := _unfolded(value, columns)) is not None:
            yield _Page(records, path, around)
        for key, item in islice(value.items(), _SAMPLE if len(path) < _DEPTH else 0):
            if key not in _DESCRIPTIONS:
                yield from _pages(item, columns, (*path, key), value)


def _unfolded(table: Record, columns: Columns) -> Sequence[Json] | None:
    """Return the records of an object of columns, or of an object of records."""
    lists = [item for item in table.values() if isinstance(item, list)]
    if len(lists) == len(table) > 1 and len(set(map(len, lists))) == 1:
        is_nested = any(isinstance(cell, dict | list) for cells in lists for cell in cells[:1])
        if is_nested and not header_score(table, columns):
            return None
        return [dict(zip(table, row, strict=True)) for row in zip(*lists, strict=True)]
    objects = {key: item for key, item in table.items() if isinstance(item, dict)}
    if not table or len(objects) < len(table):
        return None
    outer, inner = list(islice(table, 10_000)), list(islice(next(iter(objects.values())), 10_000))

    def like_names(keys: list[str]) -> tuple[int, bool, int]:
        return header_score(keys, columns), any(key[:1].isalpha() for key in keys), -len(keys)

    if like_names(inner) > like_names(outer):
        return list(objects.values())
    rows: dict[str, Record] = defaultdict(dict)
    for name, cells in objects.items():
        for label, cell in cells.items():
            rows[label][name] = cell
    return list(rows.values())


def _named_rows(rows: list[Json], around: Record, columns: Columns) -> Sequence[Json]:
    """Turn lists of cells into records. Their names are beside them, or in one of the first."""
    described = _follow([around], ("meta", "view", "columns"))[0]  # Socrata
    described = described or around.get("columns") or around.get("fields")
    parts: dict[str, list[Json]] = {}
    if isinstance(described, list):
        names = []
        for column in described:
            if isinstance(column, dict):
                spellings = [str(column[k]) for k in ("fieldName", "name", "id") if k in column]
                names.append(
                    max(spellings or [""], key=lambda k: header_score([k], columns or [""]))
                )
                if isinstance(inner := column.get("subColumnTypes"), list):
                    parts[names[-1]] = inner
            else:
                names.append(str(column))
    elif columns and all(isinstance(column, int) for column in columns):
        names = [str(at) for at in range(max(len(row) for row in rows if isinstance(row, list)))]
    else:
        head = [row if isinstance(row, list) else [] for row in rows[:HEADER_SEARCH_ROWS]]
        at, _ = find_header(head, columns)
        names, rows = list(map(str, head[at])), rows[at + 1 :]

    def record(row: Json) -> Json:
        if not isinstance(row, list):
            return row
        cells = dict(zip(names, row, strict=False))
        for name, keys in parts.items():
            if isinstance(cell := cells.get(name), list):
                cells[name] = dict(zip(map(str, keys), cell, strict=False))
        return cells

    return list(map(record, rows))


def _score(records: Sequence[Json], columns: Columns) -> int:
    objects = [record for record in records if isinstance(record, dict)]
    paths: set[_Path] = {(key,) for key in set().union(*objects)}
    paths.update(_paths(objects[:: 1 + len(objects) // _SAMPLE]))
    return header_score(chain.from_iterable(map(_spellings, paths)), columns)


def _paths(records: Iterable[Record], path: _Path = ()) -> dict[_Path, None]:
    """List the keys that lead to each value in some record, in the order first met."""
    nested: dict[str, list[Record]] = {}
    for record in records:
        for key, value in record.items():
            if key not in nested:
                nested[key] = []
            if type(value) is dict:
                nested[key].append(value)
    paths: dict[_Path, None] = {}
    for key, inner in nested.items():
        if not (inner and key in _ENVELOPES):
            paths[(*path, key)] = None
        if inner and len(path) < _DEPTH:
            paths |= _paths(inner, (*path, key))
    return paths


def _spellings(path: _Path) -> tuple[str, str]:
    """Return a column's name without the envelopes round the record, and with them."""
    start = next((at for at, key in enumerate(path[:-1]) if key not in _ENVELOPES), len(path) - 1)
    return ".".join(path[start:]), ".".join(path)


def _follow(records: Sequence[Json], path: _Path) -> list[Json]:
    values = list(records)
    for key in path:
        values = [value.get(key) if isinstance(value, dict) else None for value in values]
    return values


class _Cells:
    """The cells of the columns that may be wanted, gathered batch by batch."""

    def __init__(self, source: Unpacked, columns: Columns) -> None:
        self._name, self._columns, self._most = source.name, columns, most_cells(source)
        self._keys = set(map(name_key, columns or ()))
        if GEOMETRY in (columns or ()):
            self._keys |= WKT_NAMES
        self._cells: dict[_Path, list[Json] | None] = {}
        self._rows, self._is_features = 0, False

    def add(self, batch: Sequence[Json]) -> None:
        """Take the next records."""
        records = [record for record in batch if isinstance(record, dict)]
        if len(records) < len(batch):
            odd = [self._rows + at for at, item in enumerate(batch) if not isinstance(item, dict)]
            raise InputError(
                f"Record(s) {listed(odd)} of {self._name}, counted from 0, are not objects such "
                'as {"time": ...}. Correct or remove them.'
            )
        self._is_features = self._is_features or any(map(features.is_feature, records))
        for path in _paths(records):
            if path not in self._cells:
                # The names in an ArcGIS file have aliases, which are known only at the end.
                wanted = path[0] == "attributes" or self._columns is None
                wanted = wanted or not self._keys.isdisjoint(map(name_key, _spellings(path)))
                self._cells[path] = [] if wanted else None
        kept = {path: cells for path, cells in self._cells.items() if cells is not None}
        size = (self._rows + len(records)) * len(kept)
        check_limit(f"cells for {self._name}", size, self._most, "Its records share few keys.")
        for path, cells in kept.items():
            cells += [None] * (self._rows - len(cells)) + _follow(records, path)
        self._rows += len(records)

    def table(self, around: Record) -> FrameTable:
        """Name the columns and give them types. `around` may describe ArcGIS features."""
        dates, aliases = features.arcgis_fields(around)
        if not self._rows:  # no record names the columns
            self._cells = {(str(name),): [] for name in self._columns or aliases}
        paths = list(self._cells)
        if self._is_features:
            paths = [p for p in paths if p[0] in _ENVELOPES or p in (("id",), ("geometry",))]
        header = self._header(paths, aliases)
        frame, crs = {}, None
        for column, at in find_columns(header, self._columns, self._name).items():
            cells = self._cells[paths[at]] or []
            if header[at] == GEOMETRY:
                frame[column], crs = features.shapes_and_crs(cells, around, self._name)
            elif paths[at][-1] in dates:
                frame[column] = features.arcgis_dates(cells)
            else:
                frame[column] = _series(cells)
        return FrameTable(
            self._name,
            pd.DataFrame(frame, index=range(self._rows)),
            column_names(header),
            crs=crs,
            typed=self._is_features,
        )

    def _header(self, paths: list[_Path], aliases: dict[str, str]) -> list[Hashable]:
        """Give each column the name by which it is asked for, or else its shortest own name."""
        names = [_spellings(path) for path in paths]
        # An envelope's own id or timestamp yields its name to the record's.
        owners = dict(sorted(names, key=lambda pair: len(pair[1])))
        free = self._keys - set(map(name_key, owners))
        header: list[Hashable] = []
        for short, full in names:
            if self._is_features and full == "geometry":
                header.append(GEOMETRY)
            elif owners[short] != full:
                header.append("" if short == full else full)
            else:
                others = [] if name_key(short) in self._keys else [full, aliases.get(short, "")]
                header.append(next((name for name in others if name_key(name) in free), short))
        return header


def _series(cells: list[Json]) -> pd.Series:
    """Return a column in the type of its values. Objects and lists become JSON text."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds and kinds <= {int, float}:
        with suppress(OverflowError, TypeError):  # whole numbers beyond 64 bits
            return pd.Series(cells, dtype="Int64" if kinds == {int} else np.float64)
    if kinds == {str}:
        with suppress(UnicodeError):
            return pd.Series(cells, dtype="string[pyarrow]")
    encode = json.JSONEncoder(ensure_ascii=False).encode

    def plain(cell: Json) -> Json:
        if isinstance(cell, dict | list) or (isinstance(cell, int) and abs(cell) >= 2**63):
            cell = encode(cell)
        # An escape may spell half of a character, which no encoding can hold.
        return cell.encode("utf-8", "replace").decode() if isinstance(cell, str) else cell

    is_text = kinds <= {str, dict, list}
    return pd.Series(list(map(plain, cells)), dtype="string[pyarrow]" if is_text else object)
