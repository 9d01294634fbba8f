"""Zones from a user's own polygons."""

from numbers import Real

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.options import advice, option
from laspated_cvx._space.geodesy import km_per_unit
from laspated_cvx._space.inputs import Layer, as_layer, column_of, labels_of, polygons_of
from laspated_cvx._space.partition import (
    Neighbours,
    Partition,
    check_zone_count,
    corners_count,
    sorted_pairs,
    touching,
    within_reach,
)
from laspated_cvx._space.projection import CRSLike
from laspated_cvx._space.rings import Shapes, polygonal, rounding

# An overlap is a sliver up to this share of the smaller zone's area.
SLIVER = 0.01
# A gap is a flaw of drawing up to this share of the smaller zone's width, and up to a metre.
_HAIRLINE, _HAIRLINE_KM = 1e-3, 1e-3
# A zone with no neighbour is suspect if another lies within this share of the smaller's width.
_CLOSE = 0.25


def from_polygons(
    source: Layer, id: str | None, neighbours: Neighbours, crs: CRSLike, gap: float | None
) -> Partition:
    """Make one zone of each label."""
    corners = corners_count(neighbours)
    if gap is not None and not (isinstance(gap, Real) and 0 <= gap < np.inf):
        raise InputError(f"gap must be a distance in km, such as 0.02, not {gap!r}.")
    what = "layer of zones"
    layer = as_layer(source, what, crs)
    check_zone_count(len(layer), "Merge some polygons.")
    labels = pd.RangeIndex(len(layer)) if id is None else labels_of(layer, id, what)
    shapes, found = polygons_of(layer, what)
    columns = attributes(layer, labels)
    if labels.has_duplicates:
        warn(
            f"The column {column_of(layer, id, what).name!r} repeats the labels "
            f"{listed(labels[labels.duplicated()].unique())}, so the rows of each make one zone. "
            f"If they are different places, choose another {option('id')}."
        )
        zone, labels = labels.factorize()
        shapes, columns = _merged(shapes, columns, zone)
    if (empty := shapely.is_empty(shapes)).any():
        raise InputError(f"The zones {listed(labels[empty])} have no area. Drop those rows.")
    slack = rounding(shapes)
    trimmed = _without_slivers(shapes, labels)
    edges = touching(shapes, corners=corners, tolerance=slack)
    edges = _across_gaps(edges, shapes, found, gap, corners)
    return Partition("polygons", trimmed, found, labels, edges, slack, columns=columns)


def _merged(shapes: Shapes, columns: pd.DataFrame, zone: Ints) -> tuple[Shapes, pd.DataFrame]:
    """Join the rows of each zone. A column is blank where they differ: it may be a sum or not."""
    rows = np.split(np.argsort(zone, kind="stable"), np.cumsum(np.bincount(zone))[:-1])
    joined = [shapes[own[0]] if len(own) == 1 else shapely.union_all(shapes[own]) for own in rows]
    kept = {}
    for name, column in columns.items():
        groups = column.groupby(zone)
        first, agreed = groups.first(), groups.nunique() <= 1
        if not agreed.all():
            number = column.dtype.kind in "biuf"
            first = first.astype(float).where(agreed) if number else first.where(agreed, "")
        kept[name] = first.to_numpy()
    return polygonal(np.array(joined)), pd.DataFrame(kept, index=range(len(rows)))


def _across_gaps(
    edges: Ints, shapes: Shapes, crs: CRS | None, gap: float | None, corners: bool
) -> Ints:
    """Add the pairs that only a gap keeps apart. Warn if wider gaps leave many zones alone."""
    scale = km_per_unit(crs, np.reshape(shapely.total_bounds(shapes), (2, 2)).mean(axis=0))
    flat = shapely.transform(shapes, lambda points: points * scale)
    width = np.sqrt(shapely.area(flat))
    hairline = np.minimum(_HAIRLINE * width, np.inf if crs is None else _HAIRLINE_KM)
    reach = hairline if gap is None else np.full(len(flat), float(gap))
    first, second = within_reach(flat, reach, known=edges).T
    if not corners:
        near = np.minimum(reach[first], reach[second])
        widened = shapely.buffer(flat[second], near, quad_segs=2)
        beside = shapely.length(shapely.intersection(shapely.boundary(flat[first]), widened))
        # Round a corner, an outline stays near another for only a few widths of the gap.
        along = beside > np.clip(np.minimum(width[first], width[second]) / 2, 3 * near, 20 * near)
        first, second = first[along], second[along]
    edges = sorted_pairs(np.r_[edges[:, 0], first], np.r_[edges[:, 1], second])
    alone = np.setdiff1d(np.arange(len(flat)), edges)
    if gap is None and 4 * len(alone) >= len(flat) > 1:
        _warn_of_gaps(flat, width, alone, "" if crs is None else " km")
    return edges


def _warn_of_gaps(flat: Shapes, width: Floats, alone: Ints, unit: str) -> None:
    (own, other), apart = shapely.STRtree(flat).query_nearest(
        flat[alone], return_distance=True, exclusive=True, all_matches=False
    )
    apart = apart[(apart > 0) & (apart < _CLOSE * np.minimum(width[alone[own]], width[other]))]
    if 4 * len(apart) >= len(flat):
        enough = float(f"{1.5 * apart.max():.2g}")
        remedy = advice(
            python=f"To make them neighbours, pass gap={enough:g}.",
            command="To make them neighbours, close the gaps in a GIS.",
        )
        warn(
            f"{len(apart):,} of the {len(flat):,} zones have no neighbour, though each is within "
            f"{apart.max():.2g}{unit} of another, so no smoothing will link them. {remedy}"
        )


def attributes(layer: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Return a layer's other columns as numbers, flags or text, which any file can hold."""
    columns = {}
    for name, column in layer.items():
        if column.dtype.name == "geometry" or (name == "zone" and labels.equals(pd.Index(column))):
            continue
        if name in ("zone", "geometry"):
            name = f"source_{name}"
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            columns[str(name)] = column.to_numpy(copy=True)
        elif column.dtype.kind in "biuf":
            columns[str(name)] = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            text = column.astype(str).to_numpy(dtype=object)
            columns[str(name)] = np.where(column.isna(), "", text)
    return pd.DataFrame(columns, index=range(len(layer)))


def _without_slivers(shapes: Shapes, labels: pd.Index) -> Shapes:
    """Give each small overlap to the later zone, and refuse a large one."""
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    first, second = first[first < second], second[first < second]
    inside = shapely.relate_pattern(shapes[first], shapes[second], "2********")
    first, second = first[inside], second[inside]
    area = shapely.area(shapes)
    common = shapely.area(shapely.intersection(shapes[first], shapes[second]))
    share = common / np.minimum(area[first], area[second])
    if (share > SLIVER).any():
        worst, others = np.argmax(share), (share > SLIVER).sum() - 1
        raise InputError(
            f"The zones {listed([labels[first[worst]]])} and {listed([labels[second[worst]]])} "
            f"overlap by {share[worst]:.1%} of the smaller one"
            + (f", and {others:,} more pairs overlap too" if others else "")
            + ". An event there would be in two zones: cut the overlap out of one."
        )
    trimmed = shapes.copy()
    for earlier, later in zip(first, second, strict=True):
        trimmed[[earlier]] = polygonal(shapely.difference(trimmed[[earlier]], shapes[later]))
    if (gone := shapely.is_empty(trimmed)).any():
        raise InputError(f"Other zones overlap all of the zones {listed(labels[gone])}.")
    return trimmed
