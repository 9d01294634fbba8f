"""Random points, uniform by ground area, in given zones."""

from collections.abc import Callable

import numpy as np
import shapely

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._space.geodesy import EARTH
from laspated_cvx._space.longitude import wrapped
from laspated_cvx._space.partition import Partition
from laspated_cvx._space.projection import LONLAT, is_lonlat, project, reproject
from laspated_cvx._space.rings import polygon_parts

_MOST_ROUNDS = 200


def sample(
    partition: Partition, positions: Ints, rng: np.random.Generator, locate: Callable[..., Ints]
) -> tuple[Floats, Floats]:
    """Draw one point for each position, from triangles that fill its zone."""
    points = np.empty((2, len(positions)))
    if not len(positions):
        return points[0], points[1]
    used, zone = np.unique(positions, return_inverse=True)
    crs = partition.crs if partition.crs is None or is_lonlat(partition.crs) else LONLAT
    shapes = reproject(partition.shapes[used], partition.crs, crs)
    triangles, owner = polygon_parts(shapely.constrained_delaunay_triangles(shapes))
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    weight = shapely.area(triangles)
    if crs is not None:
        # A degree is largest nearest the equator. Draw at that density, then thin.
        lat = corners[:, :, 1]
        densest = _density(np.clip(0, lat.min(axis=1), lat.max(axis=1)))
        weight *= densest
    # Zone k owns the stretch from k to k + 1.
    ends = np.cumsum(weight / np.bincount(owner, weight)[owner])

    left = np.arange(len(positions))
    for _ in range(_MOST_ROUNDS):
        pick, u, v, keep = rng.random((4, len(left)))
        triangle = np.minimum(np.searchsorted(ends, zone[left] + pick), len(ends) - 1)
        a, b, c = corners[triangle].transpose(1, 2, 0)
        x, y = a + np.sqrt(u) * (b - a + v * (c - b))
        good = np.ones(len(left), dtype=bool)
        if crs is not None:
            good = keep * densest[triangle] <= _density(y)
            x, y = project(wrapped(x), y, crs, partition.crs)
        good &= locate(x, y, partition.crs) == positions[left]
        points[:, left[good]] = x[good], y[good]
        left = left[~good]
        if not len(left):
            return points[0], points[1]
    thin = partition.labels[np.unique(positions[left])]
    raise InputError(f"The zones {listed(thin)} are too thin to hold a point.")


def _density(lat: Floats) -> Floats:
    angle = np.radians(lat)
    return np.cos(angle) / (1 - EARTH.es * np.sin(angle) ** 2) ** 2
