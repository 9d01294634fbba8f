"""Areas that two sets of polygons have in common, and what follows from them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._space.geodesy import areas
from laspated_cvx._space.inputs import (
    DecimalMark,
    Layer,
    as_layer,
    column_of,
    labels_of,
    polygons_of,
)
from laspated_cvx._space.longitude import beside
from laspated_cvx._space.partition import Partition, intersections
from laspated_cvx._space.projection import (
    LONLAT,
    CRSLike,
    check_comparable,
    is_lonlat,
    reproject,
    same_crs,
)
from laspated_cvx._space.rings import Shapes, joined, polygon_parts, repaired, starts_of_runs

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def common_areas(partition: Partition, shapes: Shapes, crs: CRS | None) -> "csr_array":
    """Return the area of each zone (row) that lies in each shape (column)."""
    from scipy.sparse import csr_array

    check_comparable(partition.crs, "zones", crs, "other layer")
    zones, common = partition.shapes, partition.crs
    if not same_crs(common, crs):
        # Every place has a longitude and latitude; a projection may not reach the other layer.
        common = common if is_lonlat(common) else LONLAT
        zones, shapes = reproject(zones, partition.crs, common), reproject(shapes, crs, common)
    if is_lonlat(common):
        shapes = beside(shapes, zones)
    # The side with fewer shapes has the larger ones, which are worth preparing and cutting up.
    flipped = len(zones) < len(shapes)
    large, small = (zones, shapes) if flipped else (shapes, zones)
    shapely.prepare(large)
    outer, inner = shapely.STRtree(small).query(large, predicate="intersects")
    pieces = small[inner]
    cut = np.flatnonzero(~shapely.covers(large[outer], pieces))
    for group in np.split(cut, np.flatnonzero(starts_of_runs(outer[cut])))[1:]:
        pieces[group] = intersections(pieces[group], large[outer[group[0]]])
    area = areas(pieces, common)
    # Outlines that coincide leave crumbs of rounding.
    smaller = np.minimum(shapely.area(large)[outer], shapely.area(small)[inner])
    real = shapely.area(pieces) > 1e-10 * smaller
    rows, columns = (outer, inner) if flipped else (inner, outer)
    return csr_array((area[real], (rows[real], columns[real])), shape=(len(zones), len(shapes)))


def area_units(crs: CRS | None) -> str:
    """Name the unit of area."""
    return "square units" if crs is None else "km²"


def area_by(partition: Partition, source: Layer, column: str, bare_crs: CRSLike) -> xr.DataArray:
    """Return the area of each class of polygon in each zone."""
    layer = as_layer(source, "layer", bare_crs)
    codes, classes = pd.factorize(labels_of(layer, column, "layer"), sort=True)
    shapes, crs = polygons_of(layer, "layer")
    # Polygons of one class are merged, so that ground which two of them cover counts once.
    parts, row = polygon_parts(shapes)
    merged, owner = polygon_parts(repaired(joined(parts, codes[row], len(classes))))
    common = common_areas(partition, merged, crs).tocoo()
    _check_meets(common.nnz)
    table = np.zeros((len(partition.shapes), len(classes)))
    np.add.at(table, (common.row, owner[common.col]), common.data)
    return xr.DataArray(
        table,
        coords={"zone": partition.labels.rename("zone"), "covariate": [str(c) for c in classes]},
        dims=("zone", "covariate"),
        name=str(column),
        attrs={"units": area_units(partition.crs)},
    )


def allocate(
    partition: Partition, source: Layer, column: str, bare_crs: CRSLike, decimal: DecimalMark
) -> xr.DataArray:
    """Share each polygon's amount among the zones, by area."""
    layer = as_layer(source, "layer", bare_crs, decimal=decimal, amounts=column)
    cells = column_of(layer, column, "layer")
    amounts = _amounts(cells, decimal)
    shapes, crs = polygons_of(layer, "layer")
    own = areas(shapes, crs)
    common = common_areas(partition, shapes, crs)
    _check_meets(common.nnz)
    # A change of CRS must not make the pieces add up to more than the polygon.
    own = np.maximum(own, common.sum(axis=0))
    allocated = common @ np.divide(amounts, own, out=np.zeros(len(own)), where=own > 0)
    total = float(amounts.sum())
    outside = total - float(allocated.sum())
    if abs(outside) <= 1e-9 * np.abs(amounts).sum():
        outside = 0.0
    if abs(outside) > 1e-3 * np.abs(amounts).sum():
        warn(
            f"Of {total:,.7g} in the column {cells.name!r}, {outside:,.7g} lie outside the zones "
            "and are not allocated. The result holds this figure in attrs['outside']."
        )
    return xr.DataArray(
        allocated,
        coords={"zone": partition.labels.rename("zone")},
        dims="zone",
        name=str(column),
        attrs={"total": total, "outside": outside},
    )


def _amounts(column: pd.Series, decimal: DecimalMark) -> Floats:
    from laspated_cvx._files.numbers import find_decimal_mark, split_cells, to_numbers

    if pd.api.types.infer_dtype(column) == "boolean":
        column = column.astype("Float64")
    mark = decimal or find_decimal_mark([column], doubted=".,")
    amounts, _ = to_numbers(*split_cells(column), mark)
    bad = np.flatnonzero(~np.isfinite(amounts))
    if len(bad):
        raise InputError(
            f"The column {column.name!r} must hold numbers, but rows {listed(bad)} hold "
            f"{listed(column.iloc[bad])}. Fill or drop them."
        )
    return amounts


def _check_meets(pairs: int) -> None:
    if not pairs:
        raise InputError(
            "The layer does not overlap any zone. Check that it is of the same place, that its "
            "CRS is right, and that latitude and longitude are not swapped."
        )
