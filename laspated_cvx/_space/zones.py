"""The public class of zones."""

from typing import TYPE_CHECKING, Literal, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.summary import Summarised
from laspated_cvx._space import geodesy, overlay
from laspated_cvx._space.geometry import ZoneGeometry
from laspated_cvx._space.inputs import DecimalMark, Layer, Points, as_layer, polygons_of
from laspated_cvx._space.labels import Labels, Pairs, from_labels
from laspated_cvx._space.longitude import cut_to_window
from laspated_cvx._space.pairs import lengths, lines, paired, split
from laspated_cvx._space.partition import Neighbours, Partition
from laspated_cvx._space.polygons import from_polygons
from laspated_cvx._space.projection import (
    CRSLike,
    crs_name,
    is_lonlat,
)
from laspated_cvx._space.rectangles import grid, quadtree

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from laspated_cvx._space.sites import Graph


class Zones(Summarised):
    """A region divided into zones that do not overlap.

    Build one with `grid`, `hexagons`, `from_polygons`, `voronoi`, `nearest_node` or `quadtree`.
    A border or layer is a map file, GeoDataFrame, GeoSeries or shapely geometry. `from_labels`
    makes zones that have no shapes, and `pairs` makes pairs of an origin and a destination.

    A zone includes its outline, and a point that several zones share is in the last of them.

    Builders of shapes take ``neighbours``: with ``"corner"``, zones that meet along an edge or at
    a corner are neighbours; with ``"edge"``, only those that meet along an edge.
    """

    def __init__(self, partition: Partition) -> None:
        if not isinstance(partition, Partition):
            raise InputError("Build zones with Zones.grid, Zones.from_polygons or another builder.")
        partition.edges.flags.writeable = False
        self._geometry = ZoneGeometry(partition)
        self._ends = None if partition.ends is None else Zones(partition.ends)

    @classmethod
    def grid(
        cls,
        border: Layer,
        nx: int | None = None,
        ny: int | None = None,
        *,
        size: float | tuple[float, float] | None = None,
        crs: CRSLike = None,
        neighbours: Neighbours = "corner",
    ) -> Self:
        """Divide a border into equal rectangles, numbered west to east, then south to north.

        Cells are cut to the border, and those outside it are dropped.

        Parameters
        ----------
        border : layer
        nx, ny : int, optional
            Columns and rows across the border's bounding box.
        size : float or (float, float), optional
            In place of ``nx`` and ``ny``: a cell's width and height in km, at the middle of the
            border. In a plain plane it is in the plane's units.
        crs : optional
            Where the cells are rectangles: by default in longitude and latitude, or in the plane
            if the border has no CRS. A border with no CRS is taken to be in ``crs``.
        neighbours : {"corner", "edge"}
            Judged on the cells before they are cut.
        """
        return cls(grid(border, nx, ny, size, crs, neighbours))

    @classmethod
    def hexagons(
        cls,
        border: Layer,
        resolution: int,
        *,
        neighbours: Neighbours = "corner",
        crs: CRSLike = None,
    ) -> Self:
        """Cover a border with H3 cells, cut to it and labelled by their sorted H3 indexes.

        Parameters
        ----------
        border : layer
            It needs a CRS. A bare shapely geometry is taken as longitude and latitude.
        resolution : int
            From 0 to 15. A cell has about 5.2 km² at 7, and a seventh of that at each step up.
        neighbours : {"corner", "edge"}
            Both give the same pairs, judged on the cells before they are cut.
        crs : optional
            The CRS of a border that declares none.
        """
        from laspated_cvx._space.hexagons import hexagons

        return cls(hexagons(border, resolution, neighbours, crs))

    @classmethod
    def from_polygons(
        cls,
        layer: Layer,
        id: str | None = None,
        *,
        neighbours: Neighbours = "corner",
        crs: CRSLike = None,
        gap: float | None = None,
    ) -> Self:
        """Make one zone of each row of a layer, in its order and its CRS.

        Parameters
        ----------
        layer : layer
            Invalid polygons are repaired. An overlap of up to 1% of the smaller zone goes to the
            later one; a larger overlap is an error.
        id : str, optional
            The column of labels. Rows that share a label make one zone, with a warning. By
            default zones are numbered from 0.
        neighbours : {"corner", "edge"}
        crs : optional
            The CRS of a layer that declares none.
        gap : float, optional
            Zones at most this many km apart, or units of a plain plane, count as meeting. By
            default it is a thousandth of the smaller zone's width, and at most a metre.
        """
        return cls(from_polygons(layer, id, neighbours, crs, gap))

    @classmethod
    def from_labels(cls, labels: Labels, *, pairs: Pairs | None = None) -> Self:
        """Make zones without shapes, for records that name their zone.

        Everything works on them but areas, distances and maps.

        Parameters
        ----------
        labels : list or column of text or numbers
            Distinct labels keep their order. A column with repeats or blanks gives its distinct
            labels, sorted.
        pairs : pairs of labels, optional
            The zones that are neighbours, in either order: a list of pairs, a table of two
            columns, or a dict from a label to its neighbours. By default there are none.
        """
        return cls(from_labels(labels, pairs))

    @classmethod
    def voronoi(
        cls,
        border: Layer,
        sites: Points,
        *,
        id: str | None = None,
        neighbours: Neighbours = "corner",
        crs: CRSLike = None,
        decimal: DecimalMark = None,
    ) -> Self:
        """Give each site the part of a border that is nearest to it on the ground.

        Parameters
        ----------
        border : layer
        sites : layer of points, table or array
            Zone k belongs to site k. A table, or CSV file, has columns ``lon`` and ``lat``. An
            array of (x, y), or a table with ``x`` and ``y``, is in the border's CRS. Sites at one
            place, and sites that are nearest to no part of the border, are errors.
        id : str, optional
            The column of labels. By default zones are numbered from 0.
        neighbours : {"corner", "edge"}
        crs : optional
            The CRS of the border and of the sites, where they declare none.
        decimal : {".", ","}, optional
            The decimal mark of a table's ``x`` and ``y``, if its cells leave that open.
        """
        from laspated_cvx._space.sites import voronoi

        return cls(voronoi(border, sites, id, neighbours, crs, decimal))

    @classmethod
    def nearest_node(
        cls,
        border: Layer,
        graph: "Points | Graph",
        *,
        id: str | None = None,
        neighbours: Neighbours | Literal["street"] = "corner",
        crs: CRSLike = None,
        decimal: DecimalMark = None,
    ) -> Self:
        """Give each node of a street graph the part of a border that is nearest to it.

        Parameters
        ----------
        border : layer
        graph : layer of lines, NetworkX graph, or sites as for `voronoi`
            The nodes of lines are their ends. A NetworkX graph has ``x`` and ``y`` on its nodes,
            as OSMnx makes them. Zones follow the nodes' order. A node that repeats an earlier
            one's place, or is nearest to no part of the border, gets no zone.
        id : str, optional
            The column of labels, for a layer or table of nodes. By default a label is the node's
            key in a NetworkX graph, or else its position.
        neighbours : {"corner", "edge", "street"}
            With ``"street"``, zones are neighbours if a street joins their nodes.
        crs, decimal
            As for `voronoi`.
        """
        from laspated_cvx._space.sites import nearest_node

        return cls(nearest_node(border, graph, id, neighbours, crs, decimal))

    @classmethod
    def quadtree(
        cls,
        border: Layer,
        events: Points,
        *,
        max_events: int = 500,
        max_depth: int = 8,
        crs: CRSLike = None,
        neighbours: Neighbours = "corner",
        decimal: DecimalMark = None,
    ) -> Self:
        """Split a border's bounding box in four, again and again, where events are many.

        Zones are numbered quarter by quarter: south-west, south-east, north-west, north-east.

        Parameters
        ----------
        border : layer
        events : layer of points, table or array
            Only those inside the border count. A row stands for its ``n_events``, if it has that.
        max_events : int
            A cell with more events is split.
        max_depth : int
            No cell is split more often than this, from 0 to 24.
        crs, neighbours
            As for `grid`.
        decimal
            As for `voronoi`.
        """
        return cls(quadtree(border, events, max_events, max_depth, crs, neighbours, decimal))

    def pairs(self) -> Self:
        """Return the pairs of an origin and a destination, for events read with ``to=``.

        Of n zones there are n² pairs, since a trip may end in the zone where it began. The pair
        (i, j) is at position i·n + j, with a label such as ``"A → B"``. Two pairs are neighbours
        if one end is the same and the others are neighbours. Counts on pairs have the coordinates
        ``origin`` and ``destination`` along ``zone``.

        Raises
        ------
        LimitError
            For more than 1,000 zones, or more pairs than the memory holds.
        """
        return type(self)(paired(self._geometry.partition))

    def __len__(self) -> int:
        return len(self._geometry.partition.labels)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Zones):
            return NotImplemented
        return self._geometry.difference(other._geometry) is None

    def __hash__(self) -> int:
        return hash((len(self), len(self.edges)))

    def __reduce__(self) -> tuple[type[Self], tuple[Partition]]:
        # Worker processes rebuild the caches sooner than they could receive them.
        return type(self), (self._geometry.partition,)

    @property
    def labels(self) -> pd.Index:
        """The ``zone`` coordinate."""
        return self._geometry.partition.labels.rename("zone")

    @property
    def crs(self) -> CRS | None:
        """The CRS of `frame`, or None for a plain plane and for zones without shapes."""
        return self._geometry.partition.crs

    @property
    def frame(self) -> gpd.GeoDataFrame:
        """One row per zone: its label in ``zone``, its source's columns, and its shape.

        A pair has its ``origin`` and ``destination``, and a line between them or, if they are the
        same, a point.
        """
        drawn, columns = ends_of(self)._geometry.shaped("a map"), self._geometry.partition.columns
        table = pd.concat([pd.DataFrame({"zone": self.labels}), columns], axis=1)
        if self._ends is not None:
            shapes = lines(drawn)
        else:
            shapes = cut_to_window(drawn.shapes) if is_lonlat(self.crs) else drawn.shapes
        return gpd.GeoDataFrame(table, geometry=shapes.copy(), crs=self.crs)

    @property
    def area(self) -> xr.DataArray:
        """Each zone's area on the WGS 84 ellipsoid in km², or in squared units of a plain plane."""
        attrs = {"units": overlay.area_units(self.crs)}
        return xr.DataArray(
            self._geometry.areas.copy(), {"zone": self.labels}, "zone", "area", attrs
        )

    @property
    def edges(self) -> Ints:
        """The positions (i, j) of neighbours, with i < j, one sorted row per pair."""
        return self._geometry.partition.edges

    @property
    def distances(self) -> Floats:
        """The km between the centroids of each pair in `edges`, or the distance in the plane.

        Between two pairs of an origin and a destination, it is that of the ends that differ.
        """
        if self._ends is not None:
            ends = self._ends._geometry.shaped("distances")
            origins, destinations = split(ends, self.edges)
            start, end = np.where(origins[:, :1] == origins[:, 1:], destinations, origins).T
            return lengths(ends)[start * len(self._ends) + end]
        centres = shapely.get_coordinates(
            shapely.centroid(self._geometry.shaped("distances").shapes)
        )
        return geodesy.distances(centres[self.edges[:, 0]], centres[self.edges[:, 1]], self.crs)

    def overlap(self, other: "Zones | Layer", *, crs: CRSLike = None) -> "csr_array":
        """Return the area that each zone shares with each of other zones or polygons.

        Parameters
        ----------
        other : Zones or layer
        crs : optional
            The CRS of a layer that declares none.

        Returns
        -------
        scipy.sparse.csr_array
            A(i, j) in km²: one row per zone, one column per zone or row of ``other``.
        """
        partition = self._geometry.shaped("areas")
        if isinstance(other, Zones):
            return overlay.common_areas(
                partition, other._geometry.shaped("areas").shapes, other.crs
            )
        return overlay.common_areas(partition, *polygons_of(as_layer(other, "layer", crs), "layer"))

    def area_by(self, layer: Layer, column: str, *, crs: CRSLike = None) -> xr.DataArray:
        """Return the area of each class of polygon, such as each land use, in each zone.

        Parameters
        ----------
        layer : layer
        column : str
            The class of each polygon. Ground under two polygons of one class counts once.
        crs : optional
            The CRS of a layer that declares none.

        Returns
        -------
        DataArray
            km² over ``(zone, covariate)``, with the classes sorted.
        """
        return overlay.area_by(self._geometry.shaped("areas"), layer, column, crs)

    def allocate(
        self, layer: Layer, column: str, *, crs: CRSLike = None, decimal: DecimalMark = None
    ) -> xr.DataArray:
        """Share amounts, such as population, among the zones: zone i gets Σ_j P_j A(i, j) / A(j).

        Parameters
        ----------
        layer : layer
        column : str
            The amount P_j in each polygon j, taken as uniform over its area A(j).
        crs : optional
            The CRS of a layer that declares none.
        decimal : {".", ","}, optional
            The decimal mark of amounts that are written as text. It is needed if they leave it
            open, as ``12.500`` and ``3.400`` do.

        Returns
        -------
        DataArray
            Over ``zone``, named after the column. ``attrs["total"]`` is the column's sum and
            ``attrs["outside"]`` the part that lies in no zone; above 0.1% that gives a warning.
        """
        return overlay.allocate(self._geometry.shaped("areas"), layer, column, crs, decimal)

    def _summary(self) -> tuple[str, dict[str, str]]:
        alone = len(self) - len(np.unique(self.edges))
        first = ", ".join(str(label) for label in self.labels[:4])
        area = "none: the zones " + ("have no shapes" if self._ends is None else "are pairs")
        if self._geometry.has_shapes:
            areas = self._geometry.areas
            area = (
                f"{areas.sum():,.6g} {overlay.area_units(self.crs)}; "
                f"from {areas.min():,.3g} to {areas.max():,.3g} a zone"
            )
        return f"Zones: {len(self):,} ({self._geometry.partition.kind})", {
            "labels": first + (", …" if len(self) > 4 else ""),
            "area": area,
            "neighbours": f"{len(self.edges):,} pairs; zones with none: {alone:,}",
            **({"crs": crs_name(self.crs)} if self._geometry.has_shapes else {}),
        }


def geometry_of(zones: Zones) -> ZoneGeometry:
    """Return what lies behind zones, for use inside the package."""
    return zones._geometry


def is_paired(zones: Zones | None) -> bool:
    """Tell whether zones are pairs of an origin and a destination."""
    return zones is not None and zones._ends is not None


def ends_of(zones: Zones) -> Zones:
    """Return the zones in which points lie: those that were paired, or else these themselves."""
    return zones if zones._ends is None else zones._ends
