"""Zones from a user's own polygons."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._space.inputs import as_layer, labels_of, polygons_of
from laspated_cvx._space.layout import Layout, check_zone_count, corners_count, touching
from laspated_cvx._space.rings import Shapes, polygonal, rounding

# An overlap is a sliver up to this share of the smaller zone's area.
SLIVER = 0.01


def from_polygons(source: Any, id: Any, neighbours: str) -> Layout:
    """Make one zone of each row."""
    corners = corners_count(neighbours)
    layer = as_layer(source, "layer of zones")
    check_zone_count(len(layer), "Merge some polygons.")
    labels = unique_labels(layer, id, "layer of zones")
    shapes, crs = polygons_of(layer, "layer of zones")
    if (empty := shapely.is_empty(shapes)).any():
        raise InputError(f"The zones {listed(labels[empty])} have no area. Drop those rows.")
    slack = rounding(shapes)
    trimmed = _without_slivers(shapes, labels)
    edges = touching(shapes, corners=corners, tolerance=slack)
    return Layout("polygons", trimmed, crs, labels, edges, slack, columns=attributes(layer, labels))


def unique_labels(layer: pd.DataFrame, id: Any, what: str) -> pd.Index:
    """Label rows by a column, or by position."""
    if id is None:
        return pd.RangeIndex(len(layer))
    labels = labels_of(layer, id, what)
    if labels.has_duplicates:
        raise InputError(
            f"The column {id!r} repeats the labels {listed(labels[labels.duplicated()].unique())}. "
            f"Choose another id, or merge those rows with layer.dissolve({id!r}, as_index=False)."
        )
    return labels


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
