"""Reading a point from one cell, and settling the system of its coordinates."""

import ast
import gc
import json
import re
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import pyproj
import shapely

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import advice, named, option
from laspated_cvx._files.cells import (
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    Shapes,
    as_shapes,
    as_text,
    name_key,
)
from laspated_cvx._space.projection import CRSLike

_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_DEGREES = rf"{_NUMBER}(?: ?[°o](?: ?[\d.,]+ ?['′’](?: ?[\d.,]+ ?(?:\"|''|′′|”))?)?)?"
_GAP = r"(?:\s*[,;/|]\s*|\s+)"
_PAIR = rf"(?P<first>{_DEGREES}){_GAP}(?P<second>{_DEGREES})"
_DECIMAL = r"[-+]?(?:\d+\.\d+|0)°?"
# How text spells two numbers, and whether x surely comes first. An address may lead up to brackets.
_SPELLINGS = [
    (rf"(?i)(?:^|\s)POINT ?\(\s*(?P<first>{_NUMBER}),?\s+(?P<second>{_NUMBER})\s*\)$", True),
    (rf"^(?:geo:)?{_PAIR}$", False),
    (rf"^[(\[]\s*{_PAIR}\s*[)\]]$", False),
    (rf"[\s,]\(\s*(?P<first>{_DECIMAL})\s*,\s*(?P<second>{_DECIMAL})\s*\)$", False),
    (rf"^c\({_PAIR}\)$", True),  # R's sf
]
# 50,1 may be one number, 50,1,10 can be split in two ways, and an SRID must not be lost.
_NOT_PAIRS = r"^[-+]?\d+,\d+$|^\W*\d+,\d+,\d+\W*$|^(?i:SRID)="
_COMPASS = re.compile(
    rf"[(\[]?\s*(?:({_DEGREES}) ?([NSEW]){_GAP}?({_DEGREES}) ?([NSEW])"
    rf"|([NSEW]) ?({_DEGREES}){_GAP}?([NSEW]) ?({_DEGREES}))\s*[)\]]?"
)
_LABELLED = re.compile(rf"\b([a-z]+)\s*[:=]\s*({_NUMBER})(?<!,)", re.IGNORECASE)
_X_FIRST_NAME = re.compile(
    r"(lon|long|lng|longitude)[\W_]*(lat|latitude)\b|^x[\W_]*y$|\.coordinates$"
)
_LONGEST_CELL = 10_000


def choose_crs(
    given: CRSLike, own: CRSLike, name: str | None, points: Callable[[], tuple[Floats, Floats]]
) -> pyproj.CRS | None:
    """Return a table's own CRS if it has a true one, or else the given one.

    `name` is the table's, if `given` is meant for it alone. `points` gives some of its coordinates.
    """
    try:
        crs = None if given is None else pyproj.CRS.from_user_input(given)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"Unknown {named('crs')} {given!r}. Give an EPSG code such as 4326, or "
            f"{advice('None', 'none')} for a plain plane."
        ) from error
    if own is None:
        return crs
    own = pyproj.CRS.from_user_input(own)
    if crs is None or (crs != 4326 and not crs.equals(own, ignore_axis_order=True)):
        # Programs label metres as degrees when they know no better.
        if own.is_geographic and not (crs is not None and crs.is_geographic):
            x, y = points()
            if 2 * off_earth(x, y, own).sum() > np.isfinite(x).sum():
                return crs
        if crs is not None and name is not None:
            raise InputError(
                f"{option('crs', given)} contradicts {name}, whose own CRS is {own.name}. "
                f"Leave {option('crs')} out."
            )
    # GeoJSON and KML with heights declare a 3D system, and heights are dropped.
    return own.to_2d() if len(own.axis_info) > 2 else own


def off_earth(x: Floats, y: Floats, crs: pyproj.CRS) -> Bools:
    """Say which points cannot be a longitude and a latitude, in the system's degrees or grads."""
    pole = round(np.pi / 2 / crs.axis_info[0].unit_conversion_factor, 9)
    return (np.abs(x) > 4 * pole) | (np.abs(y) > pole)


def converted(x: Floats, y: Floats, own: pyproj.CRS, crs: pyproj.CRS) -> tuple[Floats, Floats]:
    """Return points in another CRS, with NaN for those that it cannot hold."""
    if own.equals(crs, ignore_axis_order=True):
        return x, y
    try:
        transformer = pyproj.Transformer.from_crs(own, crs, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"Points in {own.name} cannot be converted to {crs.name}.") from error
    points = np.array(transformer.transform(x, y))
    points[:, ~np.isfinite(points).all(axis=0)] = np.nan
    return points[0], points[1]


def as_points(x: Floats, y: Floats) -> Shapes:
    """Return a point for each row, or None where x is NaN."""
    collecting = gc.isenabled()
    gc.disable()  # its passes over the new points would take longer than making them
    try:
        points = shapely.points(x, y)
    finally:
        if collecting:
            gc.enable()
    points[np.isnan(x)] = None
    return points


def shape_points(cells: pd.Series, crs: pyproj.CRS | None = None) -> tuple[Floats, Floats, Bools]:
    """Return x and y, and which cells are not one point. Shapes with an SRID are put in `crs`."""
    shapes = as_shapes(cells)
    size = shapely.get_num_coordinates(shapes)
    x, y = np.where(size == 1, shapely.bounds(shapes)[:, :2].T, np.nan)  # a point is its own bounds
    unreadable, empty = size > 1, np.flatnonzero(size == 0)
    if len(missing := empty[shapely.is_missing(shapes[empty])]):
        unreadable[missing] = _filled(cells.iloc[missing])
    if crs is not None:
        codes = shapely.get_srid(shapes)
        for code in np.unique(codes[codes > 0]).tolist():
            with suppress(pyproj.exceptions.CRSError):  # a database's private number says nothing
                rows = codes == code
                x[rows], y[rows] = converted(x[rows], y[rows], pyproj.CRS.from_epsg(code), crs)
    return x, y, unreadable


def place_points(cells: pd.Series, crs: pyproj.CRS | None) -> tuple[Floats, Floats, Bools]:
    """Return x and y from a column in any spelling, and which filled cells hold no point."""
    cells, own = cells.reset_index(drop=True), getattr(cells.array, "crs", None)
    if own is not None and crs is not None:  # a frame's second column of shapes
        x, y, unreadable = shape_points(cells)
        return *converted(x, y, own, crs), unreadable
    if isinstance(cells.dtype, pd.StringDtype):
        is_text = np.ones(len(cells), bool)
    else:
        cells = cells.astype(object)
        is_text = np.array([isinstance(cell, str) for cell in cells], bool)
    latitude_first = crs is not None and crs.is_geographic and not _names_x_first(cells.name)
    x, y = np.full((2, len(cells)), np.nan)

    rows, texts, rest = _text_pairs(cells[is_text], latitude_first)
    x[rows], y[rows] = map(_numbers, texts)

    rest = pd.concat([rest.astype(object), cells[~is_text].astype(object)]).dropna()
    unreadable = np.zeros(len(cells), bool)
    x[rest.index], y[rest.index], unreadable[rest.index] = shape_points(rest, crs)

    rest = rest[unreadable[rest.index]]
    pairs = [_structured_pair(cell, latitude_first) or (None, None) for cell in rest]
    for values, side in zip((x, y), zip(*pairs, strict=True), strict=False):
        values[rest.index] = _numbers(pd.Series(side, dtype=object))
    unreadable[rows] = True
    return x, y, unreadable & (np.isnan(x) | np.isnan(y))


def _numbers(cells: pd.Series) -> Floats:
    from laspated_cvx._files.numbers import split_cells, to_numbers

    return to_numbers(*split_cells(cells), None)[0]


def _filled(cells: pd.Series) -> Bools:
    words = cells.astype(object).map(lambda c: c if isinstance(c, str) else "?", na_action="ignore")
    return as_text(words).is_valid().to_numpy(zero_copy_only=False)


def _names_x_first(column: Hashable) -> bool:
    return bool(_X_FIRST_NAME.search(name_key(column)))


def _text_pairs(
    cells: pd.Series, latitude_first: bool
) -> tuple[pd.Index, list[pd.Series], pd.Series]:
    """Return the rows that spell two numbers, the text of their x and y, and the other cells."""
    import pyarrow as pa
    import pyarrow.compute as pc

    text, left = as_text(cells), cells.index
    wanted = pc.invert(pc.match_substring_regex(text, _NOT_PAIRS)).fill_null(False)
    text, left = text.filter(wanted), left[wanted.to_numpy(zero_copy_only=False)]
    rows, xs, ys = left[:0], [], []
    for pattern, x_first in _SPELLINGS:
        found = pc.extract_regex(text, pattern)
        fits = found.is_valid().to_numpy(zero_copy_only=False)
        first, second = found.filter(fits).flatten()
        in_order = x_first or not latitude_first
        xs.append(first if in_order else second)
        ys.append(second if in_order else first)
        rows, text, left = rows.append(left[fits]), text.filter(~fits), left[~fits]
    texts = [pd.Series(pd.arrays.ArrowStringArray(pa.concat_arrays(side))) for side in (xs, ys)]
    return rows, texts, cells[~cells.index.isin(rows)]


def _structured_pair(cell: object, latitude_first: bool) -> tuple[object, object] | None:
    """Return x and y from a mapping or a sequence, or from text that says which is which."""
    if isinstance(cell, str):
        cell = _parsed(cell.strip()) if len(cell) <= _LONGEST_CELL else None
    if isinstance(cell, Mapping):
        fields = {name_key(key): value for key, value in cell.items()}
        for x_names, y_names in (LONGITUDE_NAMES, LATITUDE_NAMES), ({"x"}, {"y"}):
            x, y = ([fields[key] for key in fields if key in names] for names in (x_names, y_names))
            if len(x) == len(y) == 1:
                return _two_numbers([*x, *y])
        if "geometry" in fields:
            return _structured_pair(fields["geometry"], latitude_first)
        values, kind = _as_list(fields.get("coordinates")), str(fields.get("type")).lower()
        if kind == "multipoint" and len(values) == 1:
            values, kind = _as_list(values[0]), "point"
        return _two_numbers(values[:2]) if kind == "point" else None
    values = _as_list(cell)
    if len(values) == 5 and isinstance(values[4], bool):  # Socrata's: address, latitude, longitude…
        return _two_numbers(values[2:0:-1])
    return _two_numbers(values[::-1] if latitude_first else values)


def _parsed(text: str) -> object:
    if found := _COMPASS.fullmatch(text):
        parts = [part for part in found.groups() if part]
        angles = {"".join(parts[at : at + 2]) for at in (0, 2)}
        return {"y" if set(angle) & {"N", "S"} else "x": angle for angle in angles}
    if text[:1] in "{[(":
        # Frames write their mappings and tuples as Python does.
        for parse in json.loads, ast.literal_eval:
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return parse(text)
    return dict(_LABELLED.findall(text))


def _as_list(value: object) -> list[object]:
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return list(value) if is_sequence else []  # type: ignore[call-overload,no-any-return]


def _two_numbers(values: list[object]) -> tuple[object, object] | None:
    if len(values) != 2 or not all(map(pd.api.types.is_scalar, values)):
        return None
    return values[0], values[1]
