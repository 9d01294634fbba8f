"""What the rest of the package asks of zones, beyond their public attributes."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.options import advice
from laspated_cvx._space import geodesy, overlay
from laspated_cvx._space.explain import explain_outside
from laspated_cvx._space.geodesy import EARTH
from laspated_cvx._space.locate import Locator
from laspated_cvx._space.longitude import wrapped
from laspated_cvx._space.partition import Partition
from laspated_cvx._space.projection import (
    LONLAT,
    CRSLike,
    as_crs,
    crs_name,
    is_lonlat,
    project,
    reproject,
    same_crs,
)
from laspated_cvx._space.rings import polygon_parts

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_MOST_ROUNDS = 200


class ZoneGeometry:
    """The partition behind a `Zones`, and the work on its shapes. `geometry_of` gives it."""

    def __init__(self, partition: Partition) -> None:
        self.partition = partition

    @property
    def has_shapes(self) -> bool:
        """Whether the zones are more than labels."""
        return len(self.partition.shapes) > 0

    def shaped(self, needed: str) -> Partition:
        """Return the partition, for work that zones without shapes cannot do."""
        if self.partition.ends is not None:
            raise InputError(
                f"These zones are pairs of an origin and a destination, so they cannot give "
                f"{needed}. For that, use the zones that were paired."
            )
        if not self.has_shapes:
            shaped = advice(python="Zones.from_polygons(layer, id=...)", command="--polygons")
            raise InputError(
                f"These zones are only labels, with no shapes, so they cannot give {needed}. "
                f"For that, make zones with the same labels from a map, with {shaped}."
            )
        return self.partition

    def difference(self, other: "ZoneGeometry") -> str | None:
        """Say in a clause how another zoning differs from this one, or None if it does not."""
        if self is other:
            return None
        first, second = self.partition, other.partition
        if first.ends is not None and second.ends is not None:
            return ZoneGeometry(first.ends).difference(ZoneGeometry(second.ends))
        if first.ends is not second.ends:
            return f"only the {'second' if first.ends is None else 'first'} is made of pairs"
        ours, theirs = first.labels, second.labels
        if not ours.equals(theirs):
            sides = {"first": ours[~ours.isin(theirs)], "second": theirs[~theirs.isin(ours)]}
            only = [f"only the {side} has {listed(own)}" for side, own in sides.items() if len(own)]
            return ", and ".join(only) or "the labels are in another order"
        if self.has_shapes != other.has_shapes:
            return f"only the {'first' if self.has_shapes else 'second'} has shapes"
        if not same_crs(first.crs, second.crs):
            return (
                f"the first is in {crs_name(first.crs)}, and the second in {crs_name(second.crs)}"
            )
        if not (same := shapely.equals_exact(first.shapes, second.shapes)).all():
            return f"the zones {listed(ours[~same])} have other shapes"
        if not np.array_equal(first.edges, second.edges):
            odd = {*map(tuple, first.edges.tolist())} ^ {*map(tuple, second.edges.tolist())}
            return f"the zones {listed(ours[list(min(odd))])} are neighbours in only one of them"
        return None

    @cached_property
    def areas(self) -> Floats:
        """The area of each zone."""
        return geodesy.areas(self.shaped("areas").shapes, self.partition.crs)

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.shaped("the zone of a point"))

    def locate(self, x: ArrayLike, y: ArrayLike, crs: CRSLike) -> Ints:
        """Return the position of each point's zone, or -1 for a point outside or NaN."""
        return self._locator(np.asarray(x, dtype=float), np.asarray(y, dtype=float), as_crs(crs))

    def explain_outside(self, x: ArrayLike, y: ArrayLike, crs: CRSLike) -> str | None:
        """Name the likely cause, if most of these points are outside and one can be found."""
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        return explain_outside(self.partition, x, y, as_crs(crs), self._locator)

    def sample(self, positions: ArrayLike, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw a point, uniform by area and in the zones' CRS, in each of these zones."""
        return _draw_points(
            self.partition, np.asarray(positions, dtype=np.intp), rng, self._locator
        )

    def shares(self, other: "ZoneGeometry") -> "csr_array":
        """Return the share of each zone's area that lies in each zone of another zoning."""
        ours, theirs = self.shaped("areas"), other.shaped("areas")
        common = overlay.common_areas(ours, theirs.shapes, theirs.crs)
        covered = common.sum(axis=1)
        # A zone that is covered up to rounding passes on all that it holds, and never more.
        whole = np.where(covered > (1 - 1e-6) * self.areas, covered, self.areas)
        common.data /= np.repeat(whole, np.diff(common.indptr))
        return common

    def drawable(self) -> gpd.GeoSeries:
        """Return the shapes in one piece, with longitudes past 180 where they cross it."""
        shapes, crs = self.shaped("a map").shapes.copy(), self.partition.crs
        # Axes are labelled in degrees from Greenwich.
        meridian = crs.prime_meridian if crs is not None and crs.is_geographic else None
        if meridian is not None and (meridian.longitude or not is_lonlat(crs)):
            shapes, crs = reproject(shapes, crs, LONLAT), LONLAT
        return gpd.GeoSeries(shapes, crs=crs)


def _draw_points(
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
