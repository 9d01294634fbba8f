"""Layers of polygons and of points, in any of the forms that users give them."""

from numbers import Integral
from os import PathLike
from typing import Literal, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, check_choice, listed
from laspated_cvx._base.options import advice, option
from laspated_cvx._files.cells import name_key
from laspated_cvx._files.layers import layer_from_table, read_layer
from laspated_cvx._space.labels import plain_labels
from laspated_cvx._space.longitude import in_one_piece, without_jumps
from laspated_cvx._space.projection import LONLAT, CRSLike, as_crs, is_lonlat, same_crs
from laspated_cvx._space.rings import POINT, Shapes, polygonal, repaired

Layer: TypeAlias = str | PathLike[str] | gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry
Points: TypeAlias = Layer | pd.DataFrame | ArrayLike
DecimalMark = Literal[".", ","] | None


def as_layer(
    source: Layer,
    what: str,
    crs: CRSLike = None,
    *,
    bare_crs: CRS | None = None,
    decimal: DecimalMark = None,
    amounts: str | None = None,
) -> gpd.GeoDataFrame:
    """Read a path, frame, series or shapely geometry as a frame.

    Both `crs` and `bare_crs` serve if the layer declares no CRS, but `crs` may not contradict one.
    """
    _check_decimal(decimal)
    if isinstance(source, str | PathLike):
        source = read_layer(source, decimal=decimal, amounts=amounts)
    if isinstance(source, shapely.Geometry):
        source = [source]
    if isinstance(source, list | tuple | np.ndarray) and all(map(shapely.is_geometry, source)):
        source = gpd.GeoSeries(list(source))
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source.array)
    if not isinstance(source, gpd.GeoDataFrame) or source.active_geometry_name not in source:
        raise InputError(
            f"The {what} must be a map file, a GeoDataFrame, a GeoSeries or a shapely geometry; "
            f"this {type(source).__name__} holds no geometry."
        )
    declared, given = as_crs(source.crs), as_crs(crs)
    if declared is None:
        found = given or bare_crs
        return source if found is None else source.set_crs(found, allow_override=True)
    if given is not None and not same_crs(declared, given):
        raise InputError(
            f"The {what} declares the CRS {declared.name}, and crs= is for one that declares none. "
            f"If it is really in {given.name}, use layer.set_crs(crs, allow_override=True)."
        )
    return source.to_crs(LONLAT) if declared.is_geographic and not is_lonlat(declared) else source


def _check_decimal(decimal: DecimalMark) -> None:
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))


def column_of(layer: pd.DataFrame, name: object, what: str) -> pd.Series:
    """Find a column, whatever the case and padding of its header."""
    found = [c for c in layer.columns if c == name]
    found = found or [c for c in layer.columns if name_key(c) == name_key(name)]
    if len(found) != 1:
        count = "more than one" if found else "no"
        raise InputError(
            f"There is {count} column {name!r} in the {what}. "
            f"The columns are {listed(layer.columns, 20)}."
        )
    return layer[found[0]]


def labels_of(layer: pd.DataFrame, name: object, what: str) -> pd.Index:
    """Read a column of labels as numbers or text, with none missing."""
    column = column_of(layer, name, what)
    if column.isna().any():
        rows = listed(np.flatnonzero(column.isna()))
        raise InputError(f"The column {column.name!r} of the {what} is blank in rows {rows}.")
    return plain_labels(column.astype(object))


def polygons_of(layer: gpd.GeoDataFrame, what: str) -> tuple[Shapes, CRS | None]:
    """Return one valid flat shape per row, empty where a row has no area, and their CRS."""
    crs = as_crs(layer.crs)
    shapes = shapely.force_2d(polygonal(np.asarray(layer.geometry.array, dtype=object)))
    vertices = shapely.get_coordinates(shapes)
    if not np.isfinite(vertices).all():
        raise InputError(f"Some coordinates of the {what} are infinite or NaN.")
    if is_lonlat(crs) and len(vertices):
        check_degrees(vertices, what)
        shapes = in_one_piece(without_jumps(shapes))
    else:
        shapes = repaired(shapes)
    if shapely.is_empty(shapes).all():
        how = advice(
            python="use bounding_box or convex_hull", command="give --border box or --border hull"
        )
        raise InputError(
            f"There is no polygon with an area in the {what}. "
            f"To draw a border round points or lines, {how}."
        )
    return shapes, crs


def check_degrees(points: Floats, what: str) -> None:
    """Refuse coordinates that cannot be longitudes and latitudes."""
    lon, lat = np.abs(points).max(axis=0)
    if lon > 540 or lat > 360:
        cause = "They look like metres or feet given as degrees: name their projected CRS."
    elif lat > 90 + 1e-9:
        cause = "Latitude and longitude may be swapped: x is the longitude."
    else:
        return
    raise InputError(
        f"The coordinates of the {what} reach ({lon:.7g}, {lat:.7g}) in size, "
        f"which is no longitude and latitude. {cause}"
    )


def as_point_layer(
    source: Points,
    what: str,
    bare_crs: CRS | None,
    *,
    crs: CRS | None = None,
    decimal: DecimalMark = None,
) -> gpd.GeoDataFrame:
    """Read a layer, a table of coordinates or an array.

    `bare_crs` is that of tables and arrays. `crs` goes before it, and serves a layer with none.
    """
    _check_decimal(decimal)
    bare_crs = crs or bare_crs
    if isinstance(source, str | PathLike):
        source = read_layer(source, bare_crs=bare_crs, decimal=decimal)
    if isinstance(source, gpd.GeoDataFrame | gpd.GeoSeries):
        return as_layer(source, what, bare_crs=crs)
    if isinstance(source, pd.DataFrame):
        return layer_from_table(source, f"The table of {what}", bare_crs, decimal)
    try:
        points = np.asarray(source, dtype=float)
    except (TypeError, ValueError):
        return as_layer(source, what).explode().set_crs(bare_crs)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"The {what} must be pairs (x, y); this array has shape {points.shape}.")
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*points.T), crs=bare_crs)


def locations_of(events: gpd.GeoDataFrame) -> Floats:
    """Return the coordinates of the rows that have any."""
    points = shapely.get_coordinates(events.geometry.array)
    return points[np.isfinite(points).all(axis=1)]


def points_of(layer: gpd.GeoDataFrame, what: str) -> Floats:
    """Return one pair of coordinates per row. Every row must be a point."""
    shapes = np.asarray(layer.geometry.array, dtype=object)
    if not len(shapes):
        raise InputError(f"There are no {what}.")
    points = shapely.bounds(shapes)[:, :2]
    single = (shapely.get_type_id(shapes) == POINT) | (shapely.get_num_coordinates(shapes) == 1)
    bad = np.flatnonzero(~single | ~np.isfinite(points).all(axis=1))
    if len(bad):
        raise InputError(f"Each of the {what} must be one point; rows {listed(bad)} are not.")
    if is_lonlat(layer.crs):
        check_degrees(points, what)
    return points


def named(name: str) -> str:
    """Name an option as the subject of a sentence: by its bare name, or as the command's flag."""
    return advice(python=name, command=option(name))


def whole_number(name: str, value: object, least: int, most: float = np.inf) -> int:
    """Refuse an argument that is not a whole number in its range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise InputError(f"{named(name)} must be a whole number {span}, not {value!r}.")
    return int(value)
