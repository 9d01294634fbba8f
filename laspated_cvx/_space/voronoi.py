"""The part of a border that is nearest to each site.

In the plane, the site p nearest to u has the largest u·p − |p|²/2. On a sphere seen in gnomonic
projection, it has the largest u·p − (1 − cos θ), where θ is its angle from the centre of the view.
So in both, the cells' corners are the slopes of the lower convex hull of the lifted sites. Cells
that meet share the very same corners, also where many sites lie on one circle.
"""

from itertools import pairwise, product

import numpy as np
import shapely
from scipy.spatial import ConvexHull, QhullError

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._space.borders import Border
from laspated_cvx._space.geodesy import (
    conformal_latitude,
    directions,
    geodetic_latitude,
    unit_vectors,
)
from laspated_cvx._space.longitude import beside, unwound
from laspated_cvx._space.partition import clipped
from laspated_cvx._space.projection import BEND, traced
from laspated_cvx._space.rings import (
    Rings,
    Shapes,
    extent,
    joined,
    polygon_parts,
    polygonal,
    repaired,
)

# A gnomonic view shows less than a hemisphere, so a larger border is taken in tiles.
_TILE_DEGREES = 60
_SQUARE = np.array([(-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0)])


def nearest_regions(border: Border, sites: Floats) -> tuple[Shapes, float]:
    """Return each site's part of the border, which may be empty, and the outlines' slack."""
    size = extent(border.shapes)
    if border.crs is None:
        cells, owners = _plane_cells(border.shape, sites)
        pieces, kept, _ = clipped(cells, border.shape)
        parts, cell = polygon_parts(pieces[kept])
        return joined(parts, owners[kept][cell], len(sites)), max(border.slack, 1e-11 * size)
    vectors = unit_vectors(sites[:, 0], conformal_latitude(sites[:, 1]))
    all_parts, all_owners = [], []
    for tile in _tiles(border.shape):
        cells, owners = _sphere_cells(tile, vectors, BEND * size)
        pieces, kept, _ = clipped(cells, tile)
        parts, cell = polygon_parts(pieces[kept])
        all_parts.append(parts)
        all_owners.append(owners[kept][cell])
    shapes = joined(np.concatenate(all_parts), np.concatenate(all_owners), len(sites))
    return repaired(shapes), max(border.slack, 2 * BEND * size)


def _tiles(region: shapely.Geometry) -> Shapes:
    xs, ys = (
        np.linspace(low, high, int((high - low) // _TILE_DEGREES) + 2)
        for low, high in np.reshape(region.bounds, (2, 2)).T
    )
    if len(xs) == len(ys) == 2:
        return np.array([region])
    boxes = [shapely.box(x[0], y[0], x[1], y[1]) for x, y in product(pairwise(xs), pairwise(ys))]
    tiles = polygonal(shapely.intersection(boxes, region))
    return tiles[~shapely.is_empty(tiles)]


def _plane_cells(region: shapely.Geometry, sites: Floats) -> tuple[Shapes, Ints]:
    low, high = np.reshape(region.bounds, (2, 2))
    # A power of two scales without rounding.
    centre, half = (low + high) / 2, 2.0 ** np.ceil(np.log2(0.6 * (high - low).max()))
    scaled = (sites - centre) / half
    distance = np.hypot(*scaled.T)
    near = np.flatnonzero(distance <= distance.min() + 3)
    cells, owners = _cells_in_square(scaled[near], distance[near] ** 2 / 2)
    return shapely.transform(cells, lambda points: centre + half * points), near[owners]


def _sphere_cells(tile: shapely.Geometry, sites: Floats, tolerance: float) -> tuple[Shapes, Ints]:
    lon, lat = shapely.get_coordinates(shapely.segmentize(shapely.envelope(tile), 1)).T
    lat = conformal_latitude(lat)
    middle_lon, middle_lat = (lon.min() + lon.max()) / 2, (lat.min() + lat.max()) / 2
    east_north_up = unit_vectors(
        middle_lon + np.array([90, 0, 0]), np.array([0, middle_lat + 90, middle_lat])
    )
    outline = unit_vectors(lon, lat) @ east_north_up.T
    half = 1.1 * np.abs(outline[:, :2] / outline[:, 2:]).max()
    local = sites @ east_north_up.T
    angle = np.arctan2(np.hypot(local[:, 0], local[:, 1]), local[:, 2])
    near = np.flatnonzero(angle <= angle.min() + 3 * half)
    lift = 2 * np.sin(angle[near] / 2) ** 2
    cells, owners = _cells_in_square(local[near, :2] / half, lift / half**2)

    def to_lonlat(points: Floats) -> Floats:
        lon, lat = directions(half * points @ east_north_up[:2] + east_north_up[2]).T
        return np.column_stack([lon, geodetic_latitude(lat)])

    shapes = unwound(traced(Rings.of(cells), to_lonlat, lonlat=True, tolerance=tolerance))
    return beside(shapes, np.array([tile])), near[owners]


def _cells_in_square(sites: Floats, lift: Floats) -> tuple[Shapes, Ints]:
    """Divide the square [−1, 1]² by which site has the largest u·site − lift."""
    # Four guards close every cell. They are lifted too high to win anywhere in the square.
    far, lowest = 2 * np.abs(sites).max() + 1, np.argmin(lift)
    lift = lift - lift[lowest]
    guards = np.column_stack([far * _SQUARE, np.full(4, 4 * far)])
    try:
        hull = ConvexHull(np.vstack([np.column_stack([sites, lift]), guards]))
    except QhullError as error:
        raise _too_close() from error
    lower = hull.equations[:, 2] < -1e-12
    corners = -hull.equations[lower, :2] / hull.equations[lower, 2:3]
    site = hull.simplices[lower].ravel()
    order = np.argsort(site, kind="stable")[: np.count_nonzero(site < len(sites))]
    owners, cell = np.unique(site[order], return_inverse=True)
    cells = shapely.convex_hull(shapely.linestrings(corners[order // 3], indices=cell))
    cells, kept, _ = clipped(polygonal(cells), shapely.Polygon(_SQUARE))
    kept &= ~shapely.is_empty(cells)
    if abs(shapely.area(cells[kept]).sum() - 4) > 1e-8:
        raise _too_close()
    return cells[kept], owners[kept]


def _too_close() -> InputError:
    return InputError(
        "The sites' cells do not fill the border exactly: some sites are too close together to "
        "tell apart. Round their coordinates, and drop those that then repeat."
    )
