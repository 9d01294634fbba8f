"""Zones that are pairs of zones. Of n zones, the pair (i, j) has the position i·n + j."""

import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, check_limit, listed
from laspated_cvx._base.memory import check_memory
from laspated_cvx._space import geodesy
from laspated_cvx._space.partition import MAX_ZONES, Partition, sorted_pairs
from laspated_cvx._space.rings import Shapes

ENDS = ("origin", "destination")
_BYTES_PER_LABEL, _BYTES_PER_EDGE = 100, 64


def paired(ends: Partition) -> Partition:
    """Make a zone of each ordered pair of zones, and of each zone with itself."""
    if ends.ends is not None:
        raise InputError("These zones are pairs already, and cannot be paired again.")
    n, links = len(ends.labels), 2 * len(ends.labels) * len(ends.edges)
    what, advice = f"pairs of {n:,} zones", "Pair fewer, larger zones."
    check_limit(what, n * n, MAX_ZONES, advice)
    needed = n * n * _BYTES_PER_LABEL + links * _BYTES_PER_EDGE
    check_memory(f"Making {n * n:,} {what}, with {links:,} links between them,", needed, advice)
    names = list(map(str, ends.labels))
    labels = pd.Index([f"{origin} → {destination}" for origin in names for destination in names])
    if not labels.is_unique:
        raise InputError(
            f"Several pairs would have the label {listed(labels[labels.duplicated()])}. "
            "Take the arrows out of the zones' labels."
        )
    same = np.arange(n)[:, None, None]
    edges = np.concatenate([same * n + ends.edges, ends.edges * n + same]).reshape(-1, 2)
    columns = pd.DataFrame(
        {name: ends.labels.to_numpy()[at] for name, at in zip(ENDS, split(ends), strict=True)}
    )
    shapes, edges = np.empty(0, object), sorted_pairs(*edges.T)
    return Partition("pairs", shapes, ends.crs, labels, edges, 0.0, None, columns, ends)


def split(ends: Partition, pairs: Ints | None = None) -> tuple[Ints, Ints]:
    """Return the positions of the origins and of the destinations of some pairs, or of all."""
    n = len(ends.labels)
    return np.divmod(np.arange(n * n) if pairs is None else pairs, n)


def lengths(ends: Partition) -> Floats:
    """Return the distance between the centroids of each pair's two zones."""
    centres = shapely.get_coordinates(shapely.centroid(ends.shapes))
    origin, destination = split(ends)
    return geodesy.distances(centres[origin], centres[destination], ends.crs)


def anchors(shapes: Shapes) -> Floats:
    """Return where flows start and end: each zone's centroid if that is inside it."""
    centres = shapely.centroid(shapes)
    inside = shapely.contains(shapes, centres)
    return shapely.get_coordinates(np.where(inside, centres, shapely.point_on_surface(shapes)))


def lines(ends: Partition) -> Shapes:
    """Return a line from each origin to its destination, or a point where they are one zone."""
    points, (origin, destination) = anchors(ends.shapes), split(ends)
    shapes = shapely.linestrings(np.stack([points[origin], points[destination]], axis=1))
    shapes[origin == destination] = shapely.points(points)
    return shapes
