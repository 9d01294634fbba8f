"""Shapes in longitude and latitude, near the 180th meridian and the poles.

Inside the package a region is kept in one piece, so its longitudes may run past 180.
"""

import numpy as np
import shapely

from laspated_cvx._base.arrays import Floats
from laspated_cvx._space.rings import (
    Rings,
    Shapes,
    joined,
    polygon_parts,
    repaired,
    starts_of_runs,
)

# In a user's polygon, a side that spans more degrees than this goes the other way round.
LONGEST_SIDE = 270.0
_HAIR = 1e-9


def wrapped(degrees: Floats) -> Floats:
    """Bring longitudes, or their differences, into [-180, 180]."""
    return degrees - 360 * np.round(degrees / 360)


def shifted(shapes: Shapes, degrees: Floats | float) -> Shapes:
    """Move each shape east."""
    shift = np.broadcast_to(degrees, len(shapes))
    moving = shift != 0
    by_vertex = np.repeat(shift[moving], shapely.get_num_coordinates(shapes[moving]))
    shapes = shapes.copy()
    shapes[moving] = shapely.transform(shapes[moving], lambda xy: xy + np.outer(by_vertex, (1, 0)))
    return shapes


def western_end(wests: Floats, easts: Floats) -> float | None:
    """Return where the shortest arc over these intervals starts; None if they circle the Earth."""
    shift = 360 * np.floor((wests + 180) / 360)
    order = np.argsort(wests - shift)
    wests, easts = (wests - shift)[order], (easts - shift)[order]
    reach = np.maximum.accumulate(np.concatenate([[easts.max() - 360], easts[:-1]]))
    gaps = wests - reach
    if gaps.max() <= _HAIR:
        return None
    return float(wests[np.argmax(gaps >= gaps.max() - _HAIR)])


def cut_to_window(shapes: Shapes, west: float = -180.0) -> Shapes:
    """Cut shapes at a meridian and move the pieces into the 360 degrees east of it."""
    bounds = shapely.bounds(shapes)
    out = np.flatnonzero((bounds[:, 0] < west - _HAIR) | (bounds[:, 2] > west + 360 + _HAIR))
    if not len(out):
        return shapes
    pieces, owners = [], []
    first, last = (int((x - west) // 360) for x in (bounds[out, 0].min(), bounds[out, 2].max()))
    for turn in range(first, last + 1):
        window = shapely.box(west + 360 * turn, -91, west + 360 * (turn + 1), 91)
        parts, owner = polygon_parts(shapely.intersection(shapes[out], window))
        pieces.append(shifted(parts, -360.0 * turn))
        owners.append(owner)
    shapes = shapes.copy()
    shapes[out] = repaired(joined(np.concatenate(pieces), np.concatenate(owners), len(out)))
    return shapes


def in_one_piece(shapes: Shapes) -> Shapes:
    """Move parts by whole turns so that the shapes span as few degrees as they can."""
    parts, owner = polygon_parts(shapes)
    if not len(parts):
        return shapes
    bounds = shapely.bounds(parts)
    west = western_end(bounds[:, 0], bounds[:, 2])
    if west is None:
        return cut_to_window(shapes)
    shift = -360 * np.floor((bounds[:, 0] - west + _HAIR) / 360)
    if not shift.any():
        return shapes
    return repaired(joined(shifted(parts, shift), owner, len(shapes)))


def beside(shapes: Shapes, others: Shapes) -> Shapes:
    """Move shapes into the 360 degrees that are centred on others."""
    west, _, east, _ = shapely.total_bounds(others)
    return cut_to_window(shapes, (west + east) / 2 - 180)


def without_jumps(shapes: Shapes) -> Shapes:
    """Repair a user's polygons, whose rings may jump from 180 to -180."""
    rings = Rings.of(shapes)
    start, (lon, lat) = rings.segments, rings.vertices.T
    step = np.abs(lon[start + 1] - lon[start])
    # A side from -180 to 180, or along a pole, is the top or bottom of a map of the world.
    jumps = (step > LONGEST_SIDE) & (step < 360 - _HAIR) & (np.abs(lat[start]) < 90 - _HAIR)
    jumping = np.unique(rings.shape_of_ring[rings.ring_of_vertex[start[jumps]]])
    shapes = shapes.copy()
    if len(jumping):
        shapes[jumping] = unwound(Rings.of(shapes[jumping]), LONGEST_SIDE)
    return repaired(shapes)


def unwound(rings: Rings, longest_side: float = 180.0) -> Shapes:
    """Build valid shapes from rings whose longitudes jump by whole turns, or go round a pole."""
    lon, lat = rings.vertices.T
    firsts, ring = rings.firsts, rings.ring_of_vertex
    step = np.diff(lon, prepend=lon[0])
    turns = np.cumsum(np.where(np.abs(step) > longest_side, -np.round(step / 360), 0))
    turns -= turns[firsts][ring]
    lon = lon + 360 * turns
    middle = (np.minimum.reduceat(lon, firsts) + np.maximum.reduceat(lon, firsts)) / 2
    shell = np.flatnonzero(starts_of_runs(rings.part_of_ring))[rings.part_of_ring]
    lon = lon - 360 * np.round((middle - middle[shell]) / 360)[ring]
    vertices = np.column_stack([lon, lat])

    ends = np.append(firsts[1:], len(lon))
    shapes = rings.moved(vertices).shapes()
    polar_rings = turns[ends - 1] != 0
    for shape in np.unique(rings.shape_of_ring[polar_rings]):
        parts = []
        for part in np.flatnonzero(rings.shape_of_part == shape):
            own = np.flatnonzero(rings.part_of_ring == part)
            outer, *holes = (_filled(vertices[firsts[k] : ends[k]]) for k in own)
            parts.append(shapely.difference(outer, shapely.union_all(holes)))
        shapes[shape] = shapely.union_all(parts)
    return repaired(shapes)


def _filled(ring: Floats) -> shapely.Geometry:
    """Return what a ring encloses, closing it through the nearer pole if it goes round one."""
    if abs(ring[-1, 0] - ring[0, 0]) > 180:
        pole = np.copysign(90.0, ring[:, 1].mean())
        # From the vertex nearest the pole, the way there crosses no side.
        nearest = np.argmax(ring[:-1, 1] * pole)
        turn = np.array([ring[-1, 0] - ring[0, 0], 0])
        ring = np.vstack([ring[nearest:-1], ring[: nearest + 1] + turn])
        ring = np.vstack([ring, (ring[-1, 0], pole), (ring[0, 0], pole)])
    shape = cut_to_window(repaired(np.array([shapely.Polygon(ring)])))
    # The two ends of the ring meet again only up to rounding.
    return shapely.union_all(shapely.get_parts(shape), grid_size=2.0**-36)
