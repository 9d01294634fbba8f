"""Reading map layers, and tables that serve as layers."""

from collections.abc import Hashable

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from pyproj import CRS

from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.options import advice, option
from laspated_cvx._files.cells import (
    GEOMETRY,
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    PLANE_NAMES,
    WKT_NAMES,
    as_label,
    as_shapes,
    name_key,
    stated_systems,
)
from laspated_cvx._files.paths import PathLike
from laspated_cvx._files.tables import FileOptions, open_table

_WHOLE_TABLE_CHUNK = 1_000_000


def read_layer(
    path: PathLike,
    *,
    layer: str | None = None,
    member: str | None = None,
    bare_crs: CRS | None = None,
    decimal: str | None = None,
    amounts: str | None = None,
) -> gpd.GeoDataFrame:
    """Read a shapefile, GeoJSON, GeoPackage, KML or GeoParquet file, packed or not.

    A plain table serves too, as in `layer_from_table`. `amounts` names a column whose numbers
    will be used, so that a doubt about them is worth a warning.
    """
    with open_table(path, None, FileOptions(layer=layer, member=member)) as table:
        frame = pd.concat(table.chunks(_WHOLE_TABLE_CHUNK), ignore_index=True)
        table.finish()
    shapes = as_shapes(frame.pop(GEOMETRY)) if GEOMETRY in frame else None
    if not table.typed:
        commas = table.separator == ","
        frame = _with_numbers(frame, decimal, commas, amounts).rename(columns=as_label)
    if shapes is None:
        return layer_from_table(frame, str(path), bare_crs, decimal)
    frame = frame.rename(columns={"geometry": "geometry_"})
    return gpd.GeoDataFrame(frame, geometry=gpd.GeoSeries(shapes, crs=table.crs))


def _with_numbers(
    frame: pd.DataFrame, decimal: str | None, commas: bool, amounts: str | None
) -> pd.DataFrame:
    """Make numbers of the columns that hold nothing else.

    Codes with leading zeros stay text. So do columns whose decimal mark nothing settles, which
    are refused only where they are used. Between `commas`, such a dot is taken for decimals.
    """
    import pyarrow.compute as pc

    from laspated_cvx._files import numbers

    numeric, result = {}, {}
    for name, cells in frame.items():
        stored, text = numbers.split_cells(cells)
        if text is None or cells.isna().all():
            result[name] = cells
            continue
        codes = pc.any(pc.match_substring_regex(text, r"^0\d+$")).as_py()
        if not codes and numbers.looks_numeric(text.drop_null()).all():
            numeric[name] = stored, text
        result[name] = cells.astype(object).map(as_label, na_action="ignore").replace("", None)
    angles = {name for name in numeric if name_key(name) in LONGITUDE_NAMES | LATITUDE_NAMES}
    # Coordinates are often written with a dot, whatever the other columns use.
    votes = sum(
        min(numbers.votes_for_dot(text), 0 if name in angles else np.inf)
        for name, (_, text) in numeric.items()
    )
    mark = decimal or ("," if votes < 0 else ".")
    for name, (stored, text) in numeric.items():
        if not (decimal or votes or name in angles) and (cell := numbers.doubtful_cell(text)):
            if "," in cell or not commas:
                continue
            if amounts is not None and name_key(name) == name_key(amounts):
                warn(
                    f"The dot of {cell!r} in column {name!r} is read as a decimal mark. Pass "
                    f"{option('decimal', ',')} if it marks thousands, or "
                    f"{option('decimal', '.')} to confirm it."
                )
        values, unreadable = numbers.to_numbers(stored, text, None if name in angles else mark)
        if not unreadable.any() and not (np.abs(values) >= 2**53).any():
            result[name] = values.astype(np.int64) if (values % 1 == 0).all() else values
    return pd.DataFrame(result, frame.index)


def layer_from_table(
    table: pd.DataFrame, name: str, bare_crs: CRS | None, decimal: str | None = None
) -> gpd.GeoDataFrame:
    """Give each row of a table its shape, or none if it has no readable coordinates.

    Longitude and latitude give points on the Earth. x and y, or WKT, give shapes in `bare_crs`,
    unless they state their own, as those of PostGIS do.
    """

    def named(names: frozenset[str]) -> list[Hashable]:
        return [column for column in table if name_key(column) in names]

    rest = table.drop(columns=named(WKT_NAMES))
    for names, angles in ((LONGITUDE_NAMES, LATITUDE_NAMES), True), (PLANE_NAMES, False):
        x, y = map(named, names)
        if len(x) == len(y) == 1 and not _has_areas(table, named(WKT_NAMES)):
            crs = CRS.from_epsg(4326) if angles else bare_crs
            points = _points(table[x + y], crs == 4326, decimal)
            return gpd.GeoDataFrame(rest, geometry=points, crs=crs)
    if len(wkt := named(WKT_NAMES)) == 1:
        shapes = _shapes(table[wkt[0]], name)
        if len(stated := stated_systems(shapes)) > 1:
            raise InputError(
                f"The shapes of {name} are in several systems, "
                f"{listed(each.name for each in stated)}. Convert them to one."
            )
        return gpd.GeoDataFrame(rest, geometry=shapes, crs=stated[0] if stated else bare_crs)
    raise InputError(
        f"{name} is not a map layer: it needs columns lon and lat, longitude and latitude, x and "
        f"y, or a geometry. Its columns are {listed(table.columns, 20)}."
    )


def _has_areas(table: pd.DataFrame, columns: list[Hashable]) -> bool:
    """Say whether the table has lines or polygons, of which its coordinates are only centres."""
    return len(columns) == 1 and (shapely.get_dimensions(as_shapes(table[columns[0]])) > 0).any()


def _shapes(cells: pd.Series, name: str) -> NDArray[np.object_]:
    shapes = as_shapes(cells)
    if len(rows := np.flatnonzero(shapely.is_missing(shapes) & cells.notna())):
        raise InputError(
            f"Column {cells.name!r} of {name} has no WKT shape in row(s) {listed(rows)} (from 0)."
        )
    return shapes


def _points(columns: pd.DataFrame, angles: bool, decimal: str | None) -> NDArray[np.object_]:
    from laspated_cvx._files.numbers import find_decimal_mark, split_cells, to_numbers

    cells = [column for _, column in columns.items()]
    # The command's flag for the decimal mark is for its file of events alone.
    remedy = advice(python="", command="Save the map's coordinates with a dot for decimals.")
    mark = None if angles else decimal or find_decimal_mark(cells, remedy=remedy)
    x, y = (to_numbers(*split_cells(column), mark)[0] for column in cells)
    points = shapely.points(x, y)
    points[np.isnan(x + y)] = None
    return points
