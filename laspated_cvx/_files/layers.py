"""Reading map layers, and tables that serve as layers."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._files.cells import (
    LATITUDE_NAMES,
    LONGITUDE_NAMES,
    PLANE_NAMES,
    WKT_NAMES,
    as_shapes,
    name_key,
)
from laspated_cvx._files.paths import PathLike
from laspated_cvx._files.tables import read_table


def read_layer(
    path: PathLike, *, layer: str | None = None, member: str | None = None, bare_crs: Any = None
) -> gpd.GeoDataFrame:
    """Read a shapefile, GeoJSON, GeoPackage, KML or GeoParquet file, packed or not.

    A plain table serves too, as in `layer_from_table`.
    """
    table = read_table(path, layer=layer, member=member)
    if isinstance(table, gpd.GeoDataFrame):
        return table
    return layer_from_table(table, str(path), bare_crs)


def layer_from_table(table: pd.DataFrame, name: str, bare_crs: Any) -> gpd.GeoDataFrame:
    """Give each row of a table its shape, or none if it has no readable coordinates.

    Longitude and latitude give points on the Earth. x and y, or WKT, give shapes in `bare_crs`.
    """

    def named(names: frozenset[str]) -> list[Any]:
        return [column for column in table if name_key(column) in names]

    rest = table.drop(columns=named(WKT_NAMES))
    for names, crs in ((LONGITUDE_NAMES, LATITUDE_NAMES), 4326), (PLANE_NAMES, bare_crs):
        x, y = map(named, names)
        if len(x) == len(y) == 1 and not _has_areas(table, named(WKT_NAMES)):
            return gpd.GeoDataFrame(rest, geometry=_points(table[x + y], crs == 4326), crs=crs)
    if len(wkt := named(WKT_NAMES)) == 1:
        return gpd.GeoDataFrame(rest, geometry=_shapes(table[wkt[0]], name), crs=bare_crs)
    raise InputError(
        f"{name} is not a map layer: it needs columns lon and lat, longitude and latitude, x and "
        f"y, or a geometry. Its columns are {listed(table.columns, 20)}."
    )


def _has_areas(table: pd.DataFrame, columns: list[Any]) -> bool:
    """Say whether the table has lines or polygons, of which its coordinates are only centres."""
    return len(columns) == 1 and (shapely.get_dimensions(as_shapes(table[columns[0]])) > 0).any()


def _shapes(cells: pd.Series, name: str) -> Any:
    shapes = as_shapes(cells)
    if len(rows := np.flatnonzero(shapely.is_missing(shapes) & cells.notna())):
        raise InputError(
            f"Column {cells.name!r} of {name} has no WKT shape in row(s) {listed(rows)} (from 0)."
        )
    return shapes


def _points(columns: pd.DataFrame, angles: bool) -> Any:
    from laspated_cvx._files.numbers import find_decimal_mark, split_cells, to_numbers

    cells = [column for _, column in columns.items()]
    mark = None if angles else find_decimal_mark(cells)
    x, y = (to_numbers(*split_cells(column), mark)[0] for column in cells)
    return np.where(np.isnan(x + y), None, shapely.points(x, y))
