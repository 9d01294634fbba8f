"""Areas and distances on the WGS 84 ellipsoid, or in a plain plane."""

import numpy as np
import shapely
from pyproj import CRS, Geod

from laspated_cvx._base.arrays import Floats
from laspated_cvx._space.projection import LONLAT, is_lonlat, project, reproject
from laspated_cvx._space.rings import Rings, Shapes, starts_of_runs

EARTH = Geod(ellps="WGS84")
KM_PER_DEGREE = 111.195
_E = np.sqrt(EARTH.es)


def areas(shapes: Shapes, crs: CRS | None) -> Floats:
    """Return areas in km², or in squared units where there is no CRS.

    A side is straight in the shapes' own coordinates, so the areas of pieces add up to the whole.
    """
    if crs is None:
        return shapely.area(shapes)
    rings = Rings.of(shapes if is_lonlat(crs) else reproject(shapes, crs, LONLAT))
    start = rings.segments
    ring = rings.ring_of_vertex[start]
    lon, lat = np.radians(rings.vertices).T
    south, rise = lat[start], lat[start + 1] - lat[start]
    # Green's theorem, with Gauss's rule along each side.
    order = 8 if np.abs(rise).max(initial=0) > 0.01 else 2
    nodes, weights = np.polynomial.legendre.leggauss(order)
    base = _area_from_equator(lat[rings.firsts])[ring]
    height = sum(
        weight / 2 * (_area_from_equator(south + rise * (node + 1) / 2) - base)
        for node, weight in zip(nodes, weights, strict=True)
    )
    enclosed = np.abs(np.bincount(ring, height * (lon[start + 1] - lon[start])))
    signed = np.where(starts_of_runs(rings.part_of_ring), enclosed, -enclosed)
    return np.bincount(rings.shape_of_ring, signed, minlength=len(shapes)).astype(float)


def _area_from_equator(lat: Floats) -> Floats:
    """Return the km² between the equator and a latitude, per radian of longitude."""
    sine = np.sin(lat)
    return EARTH.b**2 / 2e6 * (sine / (1 - EARTH.es * sine**2) + np.arctanh(_E * sine) / _E)


def distances(first: Floats, second: Floats, crs: CRS | None) -> Floats:
    """Return the km between pairs of points, or the plain distance where there is no CRS."""
    if crs is None or not len(first):
        return np.hypot(*(first - second).T)
    points = np.vstack([first, second])
    lon, lat = project(points[:, 0], points[:, 1], crs, LONLAT)
    ends = (lon[: len(first)], lat[: len(first)], lon[len(first) :], lat[len(first) :])
    return np.asarray(EARTH.inv(*(end.tolist() for end in ends))[2]) / 1000


def km_per_degree(lat: float) -> tuple[float, float]:
    """Return the length of a degree of longitude, and of latitude, at a latitude."""
    angle = np.radians(lat)
    flattened = 1 - EARTH.es * np.sin(angle) ** 2
    degree = np.radians(EARTH.a / 1000) / np.sqrt(flattened)
    return degree * np.cos(angle), degree * (1 - EARTH.es) / flattened


def km_per_unit(crs: CRS | None, centre: Floats) -> tuple[float, float]:
    """Return the length of a unit of x, and of y, at a point. In a plain plane it is 1."""
    if crs is None:
        return 1.0, 1.0
    if is_lonlat(crs):
        return km_per_degree(centre[1])
    nominal = crs.axis_info[0].unit_conversion_factor / 1000
    step = 1e-4 if crs.is_geographic else 1.0
    x, y = (centre + step * np.array([(0, 0), (1, 0), (0, 1)])).T
    lon, lat = project(x, y, crs, LONLAT)
    ground = np.array([EARTH.line_length(lon[[0, k]], lat[[0, k]]) for k in (1, 2)]) / 1000 / step
    # Keep round map units where they are true to 1%; Web Mercator's are far from it.
    return (nominal, nominal) if np.allclose(ground, nominal, 0.01, 0) else tuple(ground)


def unit_vectors(lon: Floats, lat: Floats) -> Floats:
    """Place longitudes and latitudes on the unit sphere."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def directions(vectors: Floats) -> Floats:
    """Return the longitude and latitude that each vector points to."""
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def conformal_latitude(lat: Floats) -> Floats:
    """Map latitudes to the sphere on which small circles of the ellipsoid stay circles."""
    angle = np.radians(lat)
    isometric = np.arcsinh(np.tan(angle)) - _E * np.arctanh(_E * np.sin(angle))
    return np.degrees(np.arctan(np.sinh(isometric)))


def geodetic_latitude(conformal: Floats) -> Floats:
    """Undo `conformal_latitude`."""
    isometric = np.arcsinh(np.tan(np.radians(conformal)))
    sine = np.tanh(isometric)
    for _ in range(7):  # Each pass gains a factor of 150.
        corrected = isometric + _E * np.arctanh(_E * sine)
        sine = np.tanh(corrected)
    return np.degrees(np.arctan(np.sinh(corrected)))
