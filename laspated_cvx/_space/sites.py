"""Zones round sites, and round the nodes of a street graph."""

from collections.abc import Hashable, Iterable, Mapping, Sized
from dataclasses import dataclass, replace
from typing import Literal, Protocol, runtime_checkable

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, check_choice, listed
from laspated_cvx._base.options import advice, option
from laspated_cvx._space.borders import Border
from laspated_cvx._space.inputs import (
    DecimalMark,
    Layer,
    Points,
    as_point_layer,
    column_of,
    labels_of,
    points_of,
)
from laspated_cvx._space.longitude import wrapped
from laspated_cvx._space.partition import (
    NEIGHBOURS,
    Neighbours,
    Partition,
    check_zone_count,
    corners_count,
    renumbered,
    sorted_pairs,
    touching,
)
from laspated_cvx._space.polygons import attributes
from laspated_cvx._space.projection import LONLAT, CRSLike, as_crs, check_comparable, project
from laspated_cvx._space.rings import Shapes, extent, rounding, simple_parts
from laspated_cvx._space.voronoi import nearest_regions

_LINE = 1


@runtime_checkable
class Graph(Protocol):
    """What is read of a NetworkX graph."""

    @property
    def nodes(self) -> Mapping[Hashable, Mapping[str, object]]:
        """The attributes of each node."""

    @property
    def graph(self) -> Mapping[str, CRSLike]:
        """The attributes of the whole."""

    def edges(self) -> Iterable[tuple[Hashable, Hashable]]:
        """Return the two ends of each street."""


@dataclass(frozen=True)
class _Sites:
    """Points in longitude and latitude, or in the plane, and the streets that join them."""

    points: Floats
    labels: pd.Index
    columns: pd.DataFrame
    streets: Ints | None = None


def voronoi(
    source: Layer,
    sites: Points,
    id: str | None,
    neighbours: Neighbours,
    crs: CRSLike,
    decimal: DecimalMark,
) -> Partition:
    """Make zone k of the part of the border that is nearest to site k."""
    corners_count(neighbours)
    _check_count(sites)
    border = Border.read(source, as_crs(crs))
    layer = as_point_layer(sites, "sites", border.crs, crs=as_crs(crs), decimal=decimal)
    given = _read_points(layer, id, "sites", border.crs)
    first = _first_at_same_place(given.points)
    if len(repeats := np.flatnonzero(first != np.arange(len(first)))):
        together = given.labels[first == first[repeats[0]]]
        raise InputError(
            f"The sites {listed(together)} are at one place, so none of them is the nearest. "
            f"Drop the repeats: {listed(given.labels[repeats])}."
        )
    border = border if border.crs is None else border.to(LONLAT)
    _check_near(border, given.points, "sites")
    shapes, slack = nearest_regions(border, given.points)
    if (empty := shapely.is_empty(shapes)).any():
        other = advice(python="Zones.nearest_node", command="--nearest-node")
        raise InputError(
            f"The sites {listed(given.labels[empty])} are nearest to no part of the border. Drop "
            f"them, or use {other}, which passes over such points."
        )
    edges = _touching(shapes, neighbours)
    return Partition(
        "Voronoi cells", shapes, border.crs, given.labels, edges, slack, None, given.columns
    )


def nearest_node(
    source: Layer,
    graph: Points | Graph,
    id: str | None,
    neighbours: Neighbours | Literal["street"],
    crs: CRSLike,
    decimal: DecimalMark,
) -> Partition:
    """Make a zone for each node that is nearest to some of the border."""
    check_choice("neighbours", neighbours, (*NEIGHBOURS, "street"))
    _check_count(graph)
    border = Border.read(source, as_crs(crs))
    if isinstance(graph, Graph):
        nodes = _read_networkx(graph, id, as_crs(crs) or border.crs, border.crs)
    else:
        layer = as_point_layer(graph, "nodes", border.crs, crs=as_crs(crs), decimal=decimal)
        nodes = _read_streets(layer, id, border.crs)
    if neighbours == "street" and nodes.streets is None:
        raise InputError(
            f"{option('neighbours', 'street')} needs a layer of lines or a graph, not only nodes."
        )
    border = border if border.crs is None else border.to(LONLAT)
    _check_near(border, nodes.points, "nodes")
    first = _first_at_same_place(nodes.points)
    distinct = np.unique(first)
    shapes, slack = nearest_regions(border, nodes.points[distinct])
    present = ~shapely.is_empty(shapes)
    shapes, kept = shapes[present], distinct[present]
    if neighbours == "street":
        zone = renumbered(np.isin(np.arange(len(first)), kept))[first]
        edges = sorted_pairs(*zone[nodes.streets].T)
    else:
        edges = _touching(shapes, neighbours)
    columns = nodes.columns.iloc[kept].reset_index(drop=True)
    return Partition(
        "nearest nodes", shapes, border.crs, nodes.labels[kept], edges, slack, None, columns
    )


def _check_count(points: object) -> None:
    if isinstance(points, Sized):
        check_zone_count(len(points), "Use fewer points.")


def _touching(shapes: Shapes, neighbours: str) -> Ints:
    tolerance = max(rounding(shapes), 1e-10 * extent(shapes))
    return touching(shapes, corners=corners_count(neighbours), tolerance=tolerance)


def _first_at_same_place(points: Floats) -> Ints:
    place, _ = pd.factorize(points[:, 0] + 1j * points[:, 1])
    return np.unique(place, return_index=True)[1][place]


def _check_near(border: Border, points: Floats, what: str) -> None:
    """Refuse points that are all far from the border: one of them would take the whole of it."""
    offsets = points - np.reshape(border.shape.bounds, (2, 2)).mean(axis=0)
    if border.crs is not None:
        offsets[:, 0] = wrapped(offsets[:, 0])
    if np.abs(offsets).max(axis=1).min() > 10 * extent(border.shapes):
        raise InputError(
            f"All the {what} are far from the border: the first is at ({points[0, 0]:.7g}, "
            f"{points[0, 1]:.7g}). Latitude and longitude may be swapped, or the CRS may be "
            "wrong. A bare array is read as (x, y) in the border's CRS."
        )


def _read_points(
    layer: gpd.GeoDataFrame, id: str | None, what: str, border_crs: CRS | None
) -> _Sites:
    _check_count(layer)
    crs = as_crs(layer.crs)
    check_comparable(crs, what, border_crs, "border")
    points = points_of(layer, what)
    if crs is not None:
        lon, lat = project(points[:, 0], points[:, 1], crs, LONLAT)
        if len(lost := np.flatnonzero(np.isnan(lon))):
            raise InputError(f"The {what} {listed(lost)} have no place on Earth in {crs.name}.")
        points = np.column_stack([wrapped(lon), lat])
    labels = _unique_labels(layer, id, what)
    columns = attributes(layer, labels).assign(site_x=points[:, 0], site_y=points[:, 1])
    return _Sites(points, labels, columns)


def _unique_labels(layer: pd.DataFrame, id: str | None, what: str) -> pd.Index:
    """Label rows by a column, or by position."""
    labels = pd.RangeIndex(len(layer)) if id is None else labels_of(layer, id, what)
    if labels.has_duplicates:
        raise InputError(
            f"The column {column_of(layer, id, what).name!r} repeats the labels "
            f"{listed(labels[labels.duplicated()].unique())}, but each of the {what} needs its "
            f"own. Choose another {option('id')}, or leave it out."
        )
    return labels


def _read_streets(layer: gpd.GeoDataFrame, id: str | None, border_crs: CRS | None) -> _Sites:
    parts, _ = simple_parts(np.asarray(layer.geometry.array, dtype=object))
    lines = parts[shapely.get_type_id(parts) == _LINE]
    if not len(lines):
        return _read_points(layer, id, "nodes", border_crs)
    if id is not None:
        raise InputError(
            f"{option('id')} labels a layer of nodes. The ends of lines are numbered in order."
        )
    ends = shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1]))
    firsts, node = np.unique(_first_at_same_place(ends), return_inverse=True)
    nodes = as_point_layer(ends[firsts], "nodes", layer.crs)
    return replace(_read_points(nodes, None, "nodes", border_crs), streets=node.reshape(-1, 2))


def _read_networkx(
    graph: Graph, id: str | None, bare_crs: CRS | None, border_crs: CRS | None
) -> _Sites:
    keys = list(graph.nodes)
    table = pd.DataFrame([graph.nodes[key] for key in keys])
    crs = as_crs(graph.graph.get("crs")) or bare_crs
    nodes = _read_points(as_point_layer(table, "nodes", crs), id, "nodes", border_crs)
    position = {key: k for k, key in enumerate(keys)}
    streets = np.array([(position[u], position[v]) for u, v in graph.edges()], dtype=np.intp)
    if id is None:
        labels = _unique_labels(pd.DataFrame({"node": keys}), "node", "graph")
        nodes = replace(nodes, labels=labels)
    return replace(nodes, streets=streets.reshape(-1, 2))
