"""What every table reader shares: matching column names, and cells as text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray

from laspated_cvx._base.errors import InputError, listed, warn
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
_NO_VALUE = (
    *("", "-", "--", "na", "n/a", "#n/a", "nan", "nat", "none", "<na>", "\\n"),
    *("null", "(null)", "<null>"),
)

_HEX_WKB = re.compile(r"(?:\\x|0x)?(0[01][0-9a-f]{16,})", re.IGNORECASE)
_SRID = re.compile(r"SRID ?= ?(-?\d{1,9}) ?;(.*)", re.IGNORECASE | re.DOTALL)

Columns = Sequence[Hashable] | None
Shapes: TypeAlias = NDArray[np.object_]


class NoColumnError(InputError):
    """A file has no table with the columns that were asked for, in the sheet or layer named."""


class Table:
    """Chosen columns of a table, which can be read again and again in chunks.

    A chunk is a DataFrame whose columns have the names that were asked for. Where `place` is
    set, its index holds the numbers that an editor or a spreadsheet shows beside the rows.
    """

    name: str
    header: Sequence[Hashable]  # the names of all columns, chosen or not, but for the geometry
    place: str | None = None
    crs: pyproj.CRS | None = None
    separator: str | None = None  # of delimited text
    typed = True  # False where numbers may be stored as text
    date1904 = False  # True for a workbook whose serial numbers count days from 1904

    def chunks(self, rows: int) -> Iterator[pd.DataFrame]:
        """Yield at least one chunk, each of at most `rows` rows."""
        raise NotImplementedError

    def stated_rows(self) -> int:
        """Return the number of rows if it is known without reading them, or else 0."""
        return 0

    def is_regular(self) -> bool:
        """Say whether this looks like a table. Prose too falls into columns, at its commas."""
        return True

    def finish(self) -> None:
        """Warn about flaws met while reading."""


@dataclass
class FrameTable(Table):
    """A table that is already in memory."""

    name: str
    frame: pd.DataFrame
    header: Sequence[Hashable]
    place: str | None = None
    crs: pyproj.CRS | None = None
    typed: bool = True
    date1904: bool = False
    remarks: list[str] = field(default_factory=list)

    def chunks(self, rows: int) -> Iterator[pd.DataFrame]:
        """Yield slices of the frame."""
        for first in range(0, max(len(self.frame), 1), rows):
            yield self.frame.iloc[first : first + rows]

    def finish(self) -> None:
        """Give the remarks as warnings."""
        for remark in self.remarks:
            warn(remark)


def name_key(name: object) -> str:
    """Reduce a name to what matters: not its case, padding, or how accents are stored."""
    text = unicodedata.normalize("NFKC", str(name)).strip(_PADDING + "\"'#")
    return re.sub(r"[\s_]+", " ", text).casefold()


def find_columns(header: Sequence[object], wanted: Columns, name: str) -> dict[Hashable, int]:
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
            raise NoColumnError(
                f"{name} has no column {column!r}. Its columns are {_names(header)}."
            )
        if len(found) > 1:
            raise InputError(
                f"{name} has {len(found)} columns named {column!r}. Rename the others."
            )
        positions[column] = found[0]
    return positions


def _no_geometry(name: str, header: Sequence[object]) -> InputError:
    """Word the error for a plain table whose coordinates were not named."""
    return NoColumnError(
        f"{name} has no geometry. Name the coordinates with {option('x')} (longitude) and "
        f"{option('y')} (latitude), a column that holds both with {option('place')}, or a "
        f"column of zones' labels with {option('zone')}. Its columns are {_names(header)}."
    )


def column_names(header: Sequence[object]) -> list[Hashable]:
    """Return the cells of a header that name a column other than the geometry."""
    return [cell for cell in header if cell != GEOMETRY and name_key(cell)]


def _names(header: Sequence[object]) -> str:
    return listed([str(cell)[:60] for cell in column_names(header)], 40) or "unnamed"


def find_header(rows: Sequence[Sequence[object]], wanted: Columns) -> tuple[int, tuple[int, int]]:
    """Return which of the first rows is the header, and a score to compare with other readings.

    It is the first row that names the most wanted columns or, if none are named, that names
    coordinates or shapes. Failing that, it is the first row that reaches as far as most rows do,
    since titles are shorter. A header may have blank cells, as above the index of a frame.
    """
    cells = [list(map(name_key, row)) for row in rows]
    spellings = _spellings(wanted)
    matches = [_matches(set(row), spellings) for row in cells]
    reach = [max((at + 1 for at, key in enumerate(row) if key), default=0) for row in cells]
    widths = Counter(width for width in reach if width > 1)
    usual = max(widths, key=lambda width: (widths[width], width), default=1)
    regular = max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
    if any(matches):
        return matches.index(max(matches)), (max(matches), regular)
    return next((at for at, width in enumerate(reach) if width >= usual), 0), (0, regular)


def header_score(names: Iterable[object], wanted: Columns) -> int:
    """Count the wanted columns among some names. If none are wanted, a place counts as one."""
    return _matches(set(map(name_key, names)), _spellings(wanted))


def _spellings(wanted: Columns) -> list[frozenset[str]]:
    """Return the keys that would name each wanted column."""
    return [
        WKT_NAMES if column == GEOMETRY else frozenset({name_key(column)} - {""})
        for column in wanted or ()
    ]


def _matches(keys: set[str], spellings: list[frozenset[str]]) -> int:
    if not spellings:
        return any(all(names & keys for names in columns) for columns in PLACE_COLUMNS)
    return sum(not names.isdisjoint(keys) for names in spellings)


def repeats_header(
    row: Sequence[object], header: Sequence[object], positions: Collection[int], place: str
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


def is_blank(row: Sequence[object]) -> bool:
    """Say whether a row is empty, or only a ruler or a code fence."""
    return all(isinstance(cell, str) and not cell.strip(_PADDING + "-=`") for cell in row)


def as_text(cells: pd.Series) -> "pa.Array":
    """Return cells as trimmed text, with nulls for blanks and for words such as NA."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not isinstance(cells.dtype, pd.StringDtype):
        cells = cells.astype(object).astype("string[pyarrow]")
    text = pa.chunked_array(pa.array(cells)).cast(pa.large_string()).combine_chunks()
    if pc.all(pc.string_is_ascii(text)).as_py() is False:
        # Arrow only finds the cells that change: before version 26 it leaves "à" in two pieces.
        odd = pc.not_equal(pc.utf8_normalize(text, "NFKC"), text).fill_null(False)
        plain = [unicodedata.normalize("NFKC", cell) for cell in text.filter(odd).to_pylist()]
        text = pc.replace_with_mask(text, odd, pa.array(plain, text.type))
        text = pc.replace_substring(text, "\u2212", "-")
    text = pc.utf8_trim(text, _PADDING)
    if (pc.min(pc.binary_length(text)).as_py() or 0) > max(map(len, _NO_VALUE)):
        return text
    blank = pc.is_in(pc.ascii_lower(text), pa.array(_NO_VALUE, text.type))
    return pc.if_else(blank, pa.scalar(None, text.type), text)


def as_shapes(cells: pd.Series) -> Shapes:
    """Return shapes, WKT, WKB or GeoJSON as an array of shapes, with None for anything else.

    WKB may be in hexadecimal. Shapes keep the SRID of PostGIS's extended forms.
    """
    values = np.asarray(cells.array, object)
    if shapely.is_valid_input(values).all():
        return values
    kinds = np.frompyfunc(type, 1, 1)(values)
    shapes = values.copy()
    shapes[~shapely.is_geometry(values)] = None
    for kind, parse in ((str, shapely.from_wkt), (bytes, shapely.from_wkb)):
        chosen = kinds == np.array([kind], object)
        with np.errstate(over="ignore"):  # 0101000020E610 starts like a huge number
            shapes[chosen] = parse(values[chosen], on_invalid="ignore")
    rest = np.flatnonzero(shapely.is_missing(shapes) & (kinds == np.array([str], object)))
    shapes[rest] = _other_spellings([text.strip(_PADDING) for text in values[rest]])
    return shapes


def _other_spellings(texts: list[str]) -> Shapes:
    wkb, wkt, geojson = np.full((3, len(texts)), None, object)
    codes = np.zeros(len(texts), np.intc)
    for at, text in enumerate(texts):
        if found := _HEX_WKB.fullmatch(text):
            wkb[at] = found[1]
        elif found := _SRID.match(text):
            codes[at], wkt[at] = int(found[1]), found[2]
        elif text.startswith("{"):
            geojson[at] = text
    shapes = shapely.set_srid(shapely.from_wkt(wkt, on_invalid="ignore"), codes)
    for spelled, parse in ((wkb, shapely.from_wkb), (geojson, shapely.from_geojson)):
        chosen = pd.notna(spelled)
        shapes[chosen] = parse(spelled[chosen], on_invalid="ignore")
    return shapes


def stated_systems(shapes: Shapes) -> list[pyproj.CRS]:
    """Return the CRS that the shapes' SRIDs name. A database's private number names none."""
    codes, systems = shapely.get_srid(shapes), []
    for code in pd.unique(codes[codes > 0])[:20].tolist():
        with suppress(pyproj.exceptions.CRSError):
            systems.append(pyproj.CRS.from_epsg(code))
    return systems


def as_label(value: object) -> str:
    """Return a label as text without padding, with accents stored in one way."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    return unicodedata.normalize("NFC", str(value)).strip(_PADDING).replace("\xa0", " ")
