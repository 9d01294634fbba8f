"""Arrays of polygons taken apart into vertices, put together again, and repaired."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import shapely
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Bools, Floats, Ints

Shapes = NDArray[np.object_]

POINT, POLYGON, MULTIPOINT, MULTIPOLYGON = 0, 3, 4, 6


@dataclass(frozen=True)
class Rings:
    """The closed rings of some shapes. The first ring of a part is its shell."""

    vertices: Floats
    ring_of_vertex: Ints
    part_of_ring: Ints
    shape_of_part: Ints
    n_shapes: int

    @classmethod
    def of(cls, shapes: Shapes) -> Self:
        """Take polygons and multipolygons apart."""
        parts, shape_of_part = polygon_parts(shapes)
        rings, part_of_ring = shapely.get_rings(parts, return_index=True)
        vertices, ring_of_vertex = shapely.get_coordinates(rings, return_index=True)
        return cls(vertices, ring_of_vertex, part_of_ring, shape_of_part, len(shapes))

    @property
    def segments(self) -> Ints:
        """The vertices at which a segment starts: all but the last of each ring."""
        return np.flatnonzero(self.ring_of_vertex[1:] == self.ring_of_vertex[:-1])

    @property
    def firsts(self) -> Ints:
        """The first vertex of each ring."""
        return np.flatnonzero(starts_of_runs(self.ring_of_vertex))

    @property
    def shape_of_ring(self) -> Ints:
        """The shape that each ring belongs to."""
        return self.shape_of_part[self.part_of_ring]

    def moved(self, vertices: Floats) -> Self:
        """Return the same rings through other vertices."""
        return replace(self, vertices=vertices)

    def shapes(self) -> Shapes:
        """Put the shapes together, without repair."""
        rings = shapely.linearrings(self.vertices, indices=self.ring_of_vertex)
        parts = shapely.polygons(rings, indices=self.part_of_ring)
        return joined(parts, self.shape_of_part, self.n_shapes)


def starts_of_runs(values: Ints) -> Bools:
    """Mark the first of each run of equal non-negative values."""
    return np.diff(values, prepend=-1) != 0


def spread(sizes: Ints) -> tuple[Ints, Ints]:
    """Return, for each member of groups of these sizes, its group and its rank in the group."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    return group, np.arange(len(group)) - (np.cumsum(sizes) - sizes)[group]


def simple_parts(shapes: Shapes) -> tuple[Shapes, Ints]:
    """Return the points, lines and polygons in some shapes, and the shape that each came from."""
    parts, owner = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) >= MULTIPOINT).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owner = owner[index]
    present = ~(shapely.is_missing(parts) | shapely.is_empty(parts))
    return parts[present], owner[present]


def polygon_parts(shapes: Shapes) -> tuple[Shapes, Ints]:
    """Return the polygons in some shapes, and the shape that each came from."""
    parts, owner = simple_parts(shapes)
    keep = shapely.get_type_id(parts) == POLYGON
    return parts[keep], owner[keep]


def joined(parts: Shapes, owner: Ints, n_shapes: int) -> Shapes:
    """Collect polygons by owner. An owner of nothing gets an empty polygon."""
    shapes = np.full(n_shapes, shapely.Polygon(), dtype=object)
    order = np.argsort(owner, kind="stable")
    parts, owner = parts[order], owner[order]
    alone = np.bincount(owner, minlength=n_shapes)[owner] == 1
    shapes[owner[alone]] = parts[alone]
    if not alone.all():
        shapely.multipolygons(parts[~alone], indices=owner[~alone], out=shapes)
    return shapes


def polygonal(shapes: Shapes) -> Shapes:
    """Drop the points and lines from each shape."""
    shapes = shapes.copy()
    other = ~np.isin(shapely.get_type_id(shapes), (POLYGON, MULTIPOLYGON))
    shapes[other] = joined(*polygon_parts(shapes[other]), int(other.sum()))
    return shapes


def repaired(shapes: Shapes) -> Shapes:
    """Make each shape a valid polygon or multipolygon. Parts that overlap are merged."""
    shapes = polygonal(shapes)
    bad = ~shapely.is_valid(shapes)
    shapes[bad] = polygonal(
        shapely.make_valid(shapes[bad], method="structure", keep_collapsed=False)
    )
    return shapes


def extent(shapes: Shapes) -> float:
    """Return the longer side of the box round some shapes."""
    west, south, east, north = shapely.total_bounds(shapes)
    return float(max(east - west, north - south))


def rounding(shapes: Shapes) -> float:
    """Return a distance well above the rounding error of these shapes' coordinates."""
    return 1e-13 * float(np.abs(shapely.total_bounds(shapes)).max())
