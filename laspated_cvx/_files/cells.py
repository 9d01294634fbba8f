"""What every table reader shares: matching column names, and cells as text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.options import option

if TYPE_CHECKING:
    import pyarrow as pa

HEADER_SEARCH_ROWS = 200
# The key of a table's geometry among its columns; no header can spell it.
GEOMETRY = "\0geometry"
WKT_NAMES = frozenset({"geometry", "wkt", "geom", "the geom"})
LONGITUDE_NAMES = frozenset({"lon", "long", "lng", "longitude", "longitud"})
LATITUDE_NAMES = frozenset({"lat", "latitude", "latitud"})
PLANE_NAMES = frozenset({"x"}), frozenset({"y"})
PLACE_COLUMNS = (WKT_NAMES,), (LONGITUDE_NAMES, LATITUDE_NAMES), PLANE_NAMES

_PADDING = " \t\r\n\0\xa0\u200b\u202f\u3000\ufeff"
_NO_VALUE = ("", "-", "--", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "\\n")

Columns = Sequence[Hashable] | None


class Table:
    """Chosen columns of a table, which can be read again and again in chunks.

    A chunk is a DataFrame whose columns have the names that were asked for. Where `place` is
    set, its index holds the numbers that an editor or a spreadsheet shows beside the rows.
    """

    name: str
    header: Sequence[Hashable]  # the names of all columns, chosen or not, but for the geometry
    place: str | None = None
    crs: Any = None
    typed = True  # False where numbers may be stored as text
    date1904 = False  # True for a workbook whose serial numbers count days from 1904

    def chunks(self, rows: int) -> Iterator[pd.DataFrame]:
        """Yield at least one chunk, each of at most `rows` rows."""
        raise NotImplementedError

    def stated_rows(self) -> int:
        """Return the number of rows if it is known without reading them, or else 0."""
        return 0

    def finish(self) -> None:
        """Warn about flaws met while reading."""


@dataclass
class FrameTable(Table):
    """A table that is already in memory."""

    name: str
    frame: pd.DataFrame
    header: Sequence[Hashable]
    place: str | None = None
    crs: Any = None
    typed: bool = True
    date1904: bool = False

    def chunks(self, rows: int) -> Iterator[pd.DataFrame]:
        """Yield slices of the frame."""
        for first in range(0, max(len(self.frame), 1), rows):
            yield self.frame.iloc[first : first + rows]


def name_key(name: object) -> str:
    """Reduce a name to what matters: not its case, padding, or how accents are stored."""
    text = unicodedata.normalize("NFKC", str(name)).strip(_PADDING + "\"'#")
    return re.sub(r"[\s_]+", " ", text).casefold()


def find_columns(header: Sequence[Any], wanted: Columns, name: str) -> dict[Hashable, int]:
    """Return the position of each wanted column, or of every named column."""
    if wanted is None:
        wanted = [cell for cell in header if name_key(cell)]
    keys = [name_key(cell) for cell in header]
    positions = {}
    for column in wanted:
        found = [at for at, cell in enumerate(header) if cell == column]
        spellings = WKT_NAMES if column == GEOMETRY else {name_key(column)}
        found = found or [at for at, key in enumerate(keys) if key in spellings]
        if not found:
            if column == GEOMETRY:
                raise _no_geometry(name, header)
            raise InputError(f"{name} has no column {column!r}. Its columns are {_names(header)}.")
        if len(found) > 1:
            raise InputError(
                f"{name} has {len(found)} columns named {column!r}. Rename the others."
            )
        positions[column] = found[0]
    return positions


def _no_geometry(name: str, header: Sequence[Any]) -> InputError:
    """Word the error for a plain table whose coordinates were not named."""
    return InputError(
        f"{name} has no geometry. Name the coordinates with {option('x')} (longitude) and "
        f"{option('y')} (latitude). Its columns are {_names(header)}."
    )


def column_names(header: Sequence[Hashable]) -> list[Hashable]:
    """Return the cells of a header that name a column other than the geometry."""
    return [cell for cell in header if cell != GEOMETRY and name_key(cell)]


def _names(header: Sequence[Hashable]) -> str:
    return listed([str(cell)[:60] for cell in column_names(header)], 40)


def find_header(rows: Sequence[Sequence[Any]], wanted: Columns) -> tuple[int, tuple[int, int]]:
    """Return which of the first rows is the header, and a score to compare with other readings.

    It is the first row that names the most wanted columns or, if none are named, that names
    coordinates or shapes. Failing that, it is the first row that reaches as far as most rows do,
    since titles are shorter. A header may have blank cells, as above the index of a frame.
    """
    keys = {name_key(column) for column in wanted or ()}
    cells = [list(map(name_key, row)) for row in rows]
    matches = [len(keys.intersection(row) - {""}) if keys else _names_a_place(row) for row in cells]
    reach = [max((at + 1 for at, key in enumerate(row) if key), default=0) for row in cells]
    widths = Counter(width for width in reach if width > 1)
    usual = max(widths, key=lambda width: (widths[width], width), default=1)
    regular = max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
    if any(matches):
        return matches.index(max(matches)), (max(matches), regular)
    return next((at for at, width in enumerate(reach) if width >= usual), 0), (0, regular)


def _names_a_place(keys: Sequence[str]) -> bool:
    return any(all(names.intersection(keys) for names in columns) for columns in PLACE_COLUMNS)


def repeats_header(
    row: Sequence[Any], header: Sequence[Any], positions: Collection[int], place: str
) -> bool:
    """Say whether a row is the header again, as in joined exports. Refuse one in another order."""
    if list(row) == list(header):
        return True
    names = {at: name_key(header[at]) for at in positions}
    keys = list(map(name_key, row))
    if not set(names.values()) <= set(keys) or not any(map(str.isalpha, "".join(names.values()))):
        return False
    if any(keys[at : at + 1] != [name] for at, name in names.items()):
        raise InputError(
            f"{place} is a second header, with the columns in other places, so the rows below it "
            "would be misread. Save the two tables as separate files, or in one order."
        )
    return True


def is_blank(row: Sequence[Any]) -> bool:
    """Say whether a row is empty, or only a ruler or a code fence."""
    return not "".join(map(str, row)).strip(_PADDING + "-=`")


def as_text(cells: pd.Series) -> "pa.Array":
    """Return cells as trimmed text, with nulls for blanks and for words such as NA."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not isinstance(cells.dtype, pd.StringDtype):
        cells = cells.astype(object).astype("string[pyarrow]")
    text = pa.chunked_array(pa.array(cells)).cast(pa.large_string()).combine_chunks()
    if pc.all(pc.string_is_ascii(text)).as_py() is False:
        text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "\u2212", "-")
    text = pc.utf8_trim(text, _PADDING)
    if (pc.min(pc.binary_length(text)).as_py() or 0) > max(map(len, _NO_VALUE)):
        return text
    blank = pc.is_in(pc.ascii_lower(text), pa.array(_NO_VALUE, text.type))
    return pc.if_else(blank, pa.scalar(None, text.type), text)


def as_shapes(cells: pd.Series) -> Any:
    """Return shapes, WKT or WKB as an array of shapes, with None for anything else."""
    values = np.asarray(cells.array, object)
    if shapely.is_valid_input(values).all():
        return values
    kinds = np.frompyfunc(type, 1, 1)(values)
    shapes = values.copy()
    shapes[~shapely.is_geometry(values)] = None
    for kind, parse in ((str, shapely.from_wkt), (bytes, shapely.from_wkb)):
        chosen = kinds == np.array([kind], object)
        shapes[chosen] = parse(values[chosen], on_invalid="ignore")
    return shapes


def as_label(value: object) -> str:
    """Return a label as text without padding, with accents stored in one way."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    return unicodedata.normalize("NFC", str(value)).strip(_PADDING).replace("\xa0", " ")
