"""Reading map layers."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._files.cells import LATITUDE_NAMES, LONGITUDE_NAMES, WKT_NAMES, name_key
from laspated_cvx._files.paths import PathLike, reading
from laspated_cvx._files.tables import read_table


def read_layer(
    path: PathLike, *, layer: str | None = None, member: str | None = None
) -> gpd.GeoDataFrame:
    """Read a shapefile, GeoJSON, GeoPackage, KML or GeoParquet file, packed or not.

    A plain table serves too: with longitude and latitude columns it gives points on the Earth,
    and with x and y columns, or a column of WKT, it gives shapes without a CRS.
    """
    table = read_table(path, layer=layer, member=member)
    if isinstance(table, gpd.GeoDataFrame):
        return table

    def named(names: frozenset[str] | set[str]) -> list[str]:
        return [column for column in table if name_key(column) in names]

    if len(wkt := named(WKT_NAMES)) == 1:
        with reading(path, "a table with WKT shapes"):
            shapes = shapely.from_wkt(table.pop(wkt[0]).to_numpy(object, na_value=None))
        return gpd.GeoDataFrame(table, geometry=shapes)
    for x_names, y_names, crs in (LONGITUDE_NAMES, LATITUDE_NAMES, 4326), ({"x"}, {"y"}, None):
        x, y = named(x_names), named(y_names)
        if len(x) == len(y) == 1:
            points = shapely.points(*(_coordinates(table[name], path) for name in x + y))
            return gpd.GeoDataFrame(table, geometry=points, crs=crs)
    raise InputError(
        f"{path} is not a map layer: it has no geometry, and no columns named lon and lat. "
        f"Its columns are {listed(table.columns, 20)}."
    )


def _coordinates(cells: pd.Series, path: PathLike) -> np.ndarray:
    from laspated_cvx._files.numbers import split_cells, to_numbers

    values, _ = to_numbers(*split_cells(cells), None)
    if np.isnan(values).any():
        rows = listed(np.flatnonzero(np.isnan(values)))
        raise InputError(
            f"Column {cells.name!r} of {path} has no number in row(s) {rows} (from 0)."
        )
    return values
