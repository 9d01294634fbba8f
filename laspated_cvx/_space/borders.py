"""The region to divide: from a map, or drawn round the events."""

from dataclasses import dataclass
from typing import Self

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._space.inputs import (
    DecimalMark,
    Layer,
    Points,
    as_layer,
    as_point_layer,
    check_degrees,
    locations_of,
    polygons_of,
)
from laspated_cvx._space.longitude import western_end
from laspated_cvx._space.projection import BEND, CRSLike, as_crs, is_lonlat, reproject, same_crs
from laspated_cvx._space.rings import Shapes, extent, rounding


@dataclass(frozen=True)
class Border:
    """One valid region. Its outline is known to within ``slack``, in its own units."""

    shape: shapely.Geometry
    crs: CRS | None
    slack: float

    @classmethod
    def read(cls, source: Layer, bare_crs: CRS | None = None, *, crs: CRSLike = None) -> Self:
        """Merge a layer's polygons. `bare_crs` and `crs` are as in `as_layer`."""
        shapes, found = polygons_of(as_layer(source, "border", crs, bare_crs=bare_crs), "border")
        return cls(
            shapes[0] if len(shapes) == 1 else shapely.union_all(shapes), found, rounding(shapes)
        )

    @property
    def shapes(self) -> Shapes:
        """The region as an array of one."""
        return np.array([self.shape])

    def to(self, crs: CRS | None) -> Self:
        """Return the region in another CRS."""
        if same_crs(self.crs, crs):
            return self
        shapes = reproject(self.shapes, self.crs, crs)
        return type(self)(shapes[0], crs, 4 * (BEND * extent(shapes) + rounding(shapes)))


# An event is a stray if it is this many times as far from the middle as 99% of the events are.
_STRAY = 5
_FEWEST_TO_JUDGE = 100


def bounding_box(events: Points, *, decimal: DecimalMark = None) -> gpd.GeoDataFrame:
    """Return the smallest rectangle that holds every event.

    Parameters
    ----------
    events : GeoDataFrame, GeoSeries, path, table of lon and lat, or array of (x, y)
        Rows without a location are passed over.
    decimal : {".", ","}, optional
        The decimal mark of a table's ``x`` and ``y``, if its cells leave that open.

    Returns
    -------
    GeoDataFrame
        One polygon, in the events' CRS. A box across 180° is in one piece: from 165° E to 177° W,
        its longitudes run from 165 to 183. Events on one line get a thin box round that line.
    """
    points, crs = _locations(events, decimal)
    return _as_border(shapely.box(*points.min(axis=0), *points.max(axis=0)), points, crs)


def convex_hull(events: Points, *, decimal: DecimalMark = None) -> gpd.GeoDataFrame:
    """Return the smallest convex polygon that holds every event.

    Parameters
    ----------
    events, decimal
        As for `bounding_box`.

    Returns
    -------
    GeoDataFrame
        One polygon, convex in the events' CRS, and in one piece across 180°. Events on one line
        get a thin strip round that line.
    """
    points, crs = _locations(events, decimal)
    # A line through the points has the same hull, and needs no object per point.
    hull = shapely.convex_hull(shapely.linestrings(np.vstack([points, points[:1]])))
    return _as_border(hull, points, crs)


def far_off(points: Floats, crs: CRS | None) -> Bools:
    """Mark the points that would stretch a border far past the rest, such as a stand-in (0, 0)."""
    plausible = np.asarray(points.any(axis=1))
    if not plausible.any():
        return plausible
    if is_lonlat(crs):
        # On the unit sphere, where the two sides of 180° are close.
        lon, lat = np.radians(points.T)
        points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    distances = np.linalg.norm(points - np.median(points[plausible], axis=0), axis=1)
    reach = _STRAY * np.quantile(distances[plausible], 0.99, method="lower")
    return (distances > reach) & (reach > 0)


def _locations(events: Points, decimal: DecimalMark) -> tuple[Floats, CRS | None]:
    layer = as_point_layer(events, "events", None, decimal=decimal)
    crs = as_crs(layer.crs)
    points = locations_of(layer)
    if not len(points):
        raise InputError("No event has a location, so no border can be drawn round them.")
    if is_lonlat(crs):
        points = _on_earth(points)
        lon = points[:, 0]
        if np.ptp(lon) > 180 or np.abs(lon).max() > 180:
            west = western_end(lon, lon) or 0.0
            lon -= 360 * np.floor((lon - west + 1e-9) / 360)
    if len(points) >= _FEWEST_TO_JUDGE and (strays := far_off(points, crs)).any():
        x, y = points[strays][0]
        warn(
            f"{strays.sum():,} of the events, such as ({x:.10g}, {y:.10g}), lie far from the rest "
            "and stretch the border. Draw it round the others, as in "
            "convex_hull(events.cx[west:east, south:north]), or use a map."
        )
    return points, crs


def _on_earth(points: Floats) -> Floats:
    possible = (np.abs(points) <= (540, 90 + 1e-9)).all(axis=1)
    if possible.mean() <= 0.5:
        check_degrees(points, "events")
    if not possible.all():
        warn(
            f"{(~possible).sum():,} events have coordinates that are no longitude and latitude. "
            "The border leaves them out."
        )
    return points[possible]


def _as_border(shape: shapely.Geometry, points: Floats, crs: CRS | None) -> gpd.GeoDataFrame:
    size = np.ptp(points, axis=0).max()
    if shape.area <= 1e-9 * size**2:
        margin = 1e-3 * size if size else 1e-3 if is_lonlat(crs) else 0.5
        corners = shapely.get_coordinates(shape)[:, None] + margin * np.array(
            [(-1, -1), (-1, 1), (1, 1), (1, -1)]
        )
        corners = corners.reshape(-1, 2)
        if is_lonlat(crs):
            corners[:, 1] = corners[:, 1].clip(-90, 90)
        shape = shapely.convex_hull(shapely.multipoints(corners))
    if is_lonlat(crs) and size > 180:
        # A side that long would be read as going the other way round the Earth.
        shape = shapely.segmentize(shape, 90)
    return gpd.GeoDataFrame(geometry=[shape], crs=crs)
