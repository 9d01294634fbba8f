"""Checks on counts, neighbours and covariates that users already hold."""

from collections.abc import Hashable, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from laspated_cvx._base.arrays import DIMS, Amounts, Bools, Floats, Ints, compact
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._counts.layout import Layout, check_cells
from laspated_cvx._counts.type_labels import zone_positions

if TYPE_CHECKING:
    from laspated_cvx._space import Zones
    from laspated_cvx._time import Calendar

Covariates: TypeAlias = ArrayLike | pd.DataFrame | xr.Dataset | Mapping[str, ArrayLike]

_LARGEST_WHOLE = 2.0**53


def as_numbers(name: str, values: object) -> Amounts:
    """Return an array of real numbers, in which masked entries are NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind == "m" and name == "durations":
        return array / np.timedelta64(1, "h")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be numbers, not {array.dtype}.")
    return array


def whole_if_possible(values: Amounts) -> Amounts:
    """Copy counts to int64, or to float64 if some are fractional."""
    if values.max(initial=0) <= _LARGEST_WHOLE:
        whole = values.astype(np.int64, order="C")
        if values.dtype.kind != "f" or np.array_equal(whole, values):
            return whole
    return values.astype(np.float64, order="C")


class _Labels:
    """Gathers the labels of several arrays, and puts each array in their order."""

    def __init__(self) -> None:
        self.found: dict[str, pd.Index] = {}
        self.extra: dict[str, tuple[str, NDArray[np.generic]]] = {}

    def align(self, name: str, array: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
        if unknown := [dim for dim in array.dims if dim not in dims]:
            raise InputError(
                f"{name} has the dimension {listed(unknown)}. Rename it to one of {listed(dims)}."
            )
        for dim in (dim for dim in dims if dim in array.dims and dim in array.indexes):
            own = array.indexes[dim]
            if own.has_duplicates:
                repeated = listed(own[own.duplicated()].unique())
                raise InputError(f"The {dim} labels of {name} repeat: {repeated}.")
            wanted = self.found.setdefault(dim, own)
            if not own.equals(wanted):
                if odd := [*own[~own.isin(wanted)], *wanted[~wanted.isin(own)]]:
                    raise InputError(
                        f"The {dim} labels of {name} do not match those of the other arrays: "
                        f"{listed(odd)} are not in both."
                    )
                array = array.isel({dim: own.get_indexer(wanted)})
        return array.transpose(*[dim for dim in dims if dim in array.dims])

    def cells(self, name: str, given: ArrayLike | timedelta) -> Amounts:
        """Return an array with three axes."""
        if isinstance(given, xr.DataArray):
            given = self.align(name, given, DIMS)
            for key, coord in given.coords.items():
                if key not in DIMS and coord.ndim == 1:
                    self.extra.setdefault(str(key), (str(coord.dims[0]), coord.to_numpy().copy()))
            missing = tuple(k for k, dim in enumerate(DIMS) if dim not in given.dims)
            return np.expand_dims(as_numbers(name, given.to_numpy()), missing)
        if name == "durations" and isinstance(given, timedelta):
            given = given / timedelta(hours=1)
        array = as_numbers(name, given)
        if array.ndim > len(DIMS):
            raise InputError(f"{name} has {array.ndim} axes, but cells are (type, zone, time).")
        return array[(None,) * (len(DIMS) - array.ndim)]


def check_arrays(
    arrivals: ArrayLike,
    observations: ArrayLike,
    durations: ArrayLike | timedelta,
    edges: ArrayLike | None,
    covariates: Covariates | None,
) -> tuple[Layout, Amounts, Floats]:
    """Return the layout, and copies of the arrivals and of the observations."""
    labels = _Labels()
    given = {"arrivals": arrivals, "observations": observations, "durations": durations}
    arrays = {name: labels.cells(name, values) for name, values in given.items()}
    shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        raise InputError(f"The shapes do not broadcast to (type, zone, time): {shapes}.") from None
    if 0 in shape:
        raise InputError(f"There are no cells: {shapes}.")
    check_cells(*shape)
    for dim, size in zip(DIMS, shape, strict=True):
        if len(labels.found.get(dim, range(size))) != size:
            raise InputError(f"One {dim} label cannot stand for {size}: {shapes}.")
    arrays = {name: compact(array) for name, array in arrays.items()}
    for name, array in arrays.items():
        _refuse(~np.isfinite(array), f"{name} must be finite, but are NaN or infinite", labels)
        _refuse(array < 0, f"{name} must not be negative, but are", labels)
    _refuse(arrays["durations"] == 0, "durations must be positive, but are 0", labels)
    if not arrays["observations"].all():
        unobserved = (arrays["arrivals"] > 0) & (arrays["observations"] == 0)
        _refuse(unobserved, "There are arrivals without exposure (0 observations)", labels)
    table = None if covariates is None else _check_covariates(covariates, labels, shape)
    layout = Layout(
        labels=tuple(
            labels.found.get(dim, pd.RangeIndex(n)) for dim, n in zip(DIMS, shape, strict=True)
        ),
        durations=without_repeats(arrays["durations"]),
        extra_coords={
            name: (dim, values)
            for name, (dim, values) in labels.extra.items()
            if len(values) == shape[DIMS.index(dim)]
        },
        given_edges=None if edges is None else check_edges(edges, shape[1]),
        covariates=table,
    )
    counted = whole_if_possible(np.broadcast_to(arrays["arrivals"], shape))
    return layout, counted, without_repeats(arrays["observations"])


def without_repeats(array: Amounts) -> Floats:
    """Copy to float64, with length 1 on the type and zone axes where they only repeat."""
    array = compact(array)
    for axis in (0, 1):
        first = array.take([0], axis)
        if (array == first).all():
            array = first
    return array.astype(np.float64)


def _refuse(bad: Bools, problem: str, labels: _Labels) -> None:
    if bad.any():
        first = np.unravel_index(bad.argmax(), bad.shape)
        place = ", ".join(
            f"{dim} {listed([labels.found[dim][k] if dim in labels.found else k])}"
            for dim, k in zip(DIMS, first, strict=True)
        )
        others = int(bad.sum()) - 1
        raise InputError(f"{problem} at {place}" + (f" and {others:,} more." if others else "."))


def check_edges(edges: ArrayLike, zones: int) -> Ints:
    """Return each unordered pair once, as i < j, in the order of first mention."""
    pairs = as_numbers("edges", edges)
    if not pairs.size:
        return np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind == "b":
        raise InputError(
            f"edges must hold one pair of zone positions per row, but has shape {pairs.shape}. "
            "For an adjacency matrix, pass numpy.argwhere(matrix)."
        )
    if (bad := ~np.isin(pairs, np.arange(zones))).any():
        raise InputError(
            f"edges must be zone positions from 0 to {zones - 1}, not {listed(pairs[bad])}."
        )
    if (loops := pairs[:, 0] == pairs[:, 1]).any():
        raise InputError(f"edges join a zone to itself: {listed(pairs[loops, 0])}.")
    pairs = np.sort(pairs.astype(np.int64), axis=1)
    _, first = np.unique(pairs[:, 0] * zones + pairs[:, 1], return_index=True)
    return pairs[np.sort(first)]


def _name_axes(given: Covariates, labels: _Labels) -> xr.DataArray:
    """Turn a dataset, a mapping, a table or a plain array into an array with named axes."""
    if isinstance(given, dict):
        try:
            given = xr.Dataset({k: _over_zones(v, labels) for k, v in given.items()})
        except ValueError as error:
            raise InputError(f"The covariates do not match one another: {error}") from error
    if isinstance(given, xr.Dataset):
        return given.to_dataarray("covariate")
    if isinstance(given, xr.DataArray):
        if "covariate" in given.dims:
            return given
        return given.expand_dims(covariate=[given.name or "x0"])
    if isinstance(given, pd.Series):
        given = given.to_frame(given.name or "x0")
    values = as_numbers("covariates", given)
    if not 1 <= values.ndim <= 4 or values.ndim == 3:
        raise InputError(
            f"Plain covariates must be (zone, covariate) or (type, zone, time, covariate), not "
            f"{values.shape}. For other shapes, pass a DataArray with named dimensions."
        )
    if values.ndim == 4:
        return xr.DataArray(values, dims=(*DIMS, "covariate"))
    table = xr.DataArray(values.reshape(len(values), -1), dims=("zone", "covariate"))
    if isinstance(given, pd.DataFrame):
        table = table.assign_coords(covariate=given.columns.to_numpy())
        if "zone" in labels.found and not isinstance(given.index, pd.RangeIndex):
            table = table.assign_coords(zone=given.index.to_numpy())
    return table


def _over_zones(values: ArrayLike, labels: _Labels) -> xr.DataArray | tuple[str, ArrayLike]:
    if isinstance(values, xr.DataArray):
        return values
    zones = labels.found.get("zone")
    if isinstance(values, pd.Series) and zones is not None and _has_labels(values.index):
        complete = len(values) == len(zones) and zones.isin(values.index).all()
        return "zone", values.reindex(zones) if complete else values
    return "zone", values


def _has_labels(index: pd.Index) -> bool:
    """Tell an index from the numbering that pandas gives a table without one."""
    return not (isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index))))


def covariates_by_label(given: Covariates, layout: Layout) -> xr.DataArray:
    """Match covariates to counted cells as rows are matched. Labels of no cell are passed over."""
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        if not given:
            raise InputError("covariates is empty. Leave it out if there are none.")
        given = {
            name: _in_order(pd.Series(values) if isinstance(values, Mapping) else values, layout)
            for name, values in given.items()
        }
    return covariates_for(_in_order(given, layout), layout)


def check_before_counting(given: Covariates, zones: "Zones", calendar: "Calendar") -> None:
    """Refuse covariates before a long read, unless they need the types that it will find."""
    parts = given.values() if isinstance(given, Mapping) else [given]
    labelled = pd.DataFrame | pd.Series | xr.DataArray
    if all(
        isinstance(part, labelled) and "type" not in getattr(part, "dims", ()) for part in parts
    ):
        covariates_by_label(given, Layout.of(pd.RangeIndex(1), zones, calendar, None))


def _in_order(given: Covariates, layout: Layout) -> Covariates:
    """Give a labelled table or array the cells' own labels, in their order."""
    if isinstance(given, xr.DataArray | xr.Dataset):
        for dim, wanted in zip(DIMS[:2], layout.labels, strict=False):
            if dim in given.dims and dim in given.indexes:
                rows = _rows_for(wanted, given.indexes[dim], dim)
                given = given.isel({dim: rows}).assign_coords({dim: wanted.to_numpy()})
    elif isinstance(given, pd.DataFrame | pd.Series):
        zones, column = layout.labels[1], None
        if isinstance(given, pd.DataFrame):
            given = pd.DataFrame(given.select_dtypes(exclude="geometry"))
            if (column := _label_column(given, zones)) is not None:
                given = given.set_index(column)
        # Row numbers are labels only if the zones have just those.
        if (
            column is not None
            or _has_labels(given.index)
            or (len(given) == len(zones) and zones.isin(given.index).all())
        ):
            given = given.iloc[_rows_for(zones, given.index, "zone")].reset_index(drop=True)
    return given


def _label_column(table: pd.DataFrame, zones: pd.Index) -> Hashable | None:
    """Find the zones' labels in a table: by the column's name, or as its only column of text."""
    if named := [name for name in table if str(name).casefold() in ("zone", "zone_label")]:
        return named[0]
    texts = [name for name, cells in table.items() if not pd.api.types.is_numeric_dtype(cells)]
    if len(texts) == 1 < table.shape[1] and (zone_positions(table[texts[0]], zones) >= 0).any():
        return texts[0]
    return None


def _rows_for(wanted: pd.Index, own: pd.Index, dim: Hashable) -> Ints:
    if own.has_duplicates:
        raise InputError(
            f"The {dim} labels of covariates repeat: {listed(own[own.duplicated()].unique())}."
        )
    rows = zone_positions(own, wanted)
    if (rows < 0).any() or len(np.unique(rows)) < len(rows):
        lacking = wanted[(rows < 0) | pd.Index(rows).duplicated(keep=False)]
        raise InputError(
            f"covariates have no value for the {dim}s {listed(lacking)}. Their {dim} labels are "
            f"{listed(own)}."
        )
    return rows


def covariates_for(given: Covariates, layout: Layout) -> xr.DataArray:
    """Check covariates against cells that are already labelled."""
    labels = _Labels()
    labels.found.update(zip(DIMS, layout.labels, strict=True))
    return _check_covariates(given, labels, layout.shape)


def _check_covariates(given: Covariates, labels: _Labels, shape: tuple[int, ...]) -> xr.DataArray:
    table = labels.align("covariates", _name_axes(given, labels), (*DIMS, "covariate"))
    coords: dict[str, NDArray[np.generic]] = {}
    for dim, size in zip(DIMS, shape, strict=True):
        if table.sizes.get(dim, size) != size:
            raise InputError(
                f"covariates have {table.sizes[dim]} entries along {dim}, but the counts have "
                f"{size}. A plain table is read as (zone, covariate)."
            )
        if dim in table.dims:
            coords[dim] = np.asarray(labels.found.get(dim, range(size)))
    default = [f"x{k}" for k in range(table.sizes["covariate"])]
    coords["covariate"] = np.asarray(labels.found.get("covariate", default))
    values = as_numbers("covariates", table.to_numpy()).astype(np.float64)
    if (bad := ~np.isfinite(values).all(axis=tuple(range(values.ndim - 1)))).any():
        raise InputError(f"covariates hold NaN or infinity: {listed(coords['covariate'][bad])}.")
    values.flags.writeable = False
    return xr.DataArray(values, coords, table.dims, "covariates")
