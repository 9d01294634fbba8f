"""Covariates in whatever form users hold them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import DIMS, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.labels import entry_name, in_order

Covariates: TypeAlias = (
    xr.DataArray
    | xr.Dataset
    | pd.DataFrame
    | pd.Series
    | Mapping[str, xr.DataArray | pd.Series | ArrayLike]
    | Sequence[xr.DataArray]
    | ArrayLike
)


def as_covariates(given: Covariates | None, cells: xr.DataArray | None = None) -> xr.DataArray:
    """Return finite floats over ``covariate`` and some of type, zone and time.

    Those over a coordinate of the times of `cells`, such as ``date``, are spread over the times.
    """
    if given is None:
        raise InputError("There are no covariates: the counts hold none, and none were given.")
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if isinstance(given, pd.DataFrame):
        table = given.drop(columns=getattr(given, "active_geometry_name", None) or [])
        coords = {"zone": table.index.to_numpy(), "covariate": table.columns.to_numpy()}
        given = xr.DataArray(table.to_numpy(), coords, ("zone", "covariate"))
        given = _named(_if_dated(given, cells), None, cells)
    elif isinstance(given, xr.Dataset | Mapping):
        given = _joined([_named(values, name, cells) for name, values in given.items()])
    elif isinstance(given, list | tuple) and all(isinstance(each, xr.DataArray) for each in given):
        given = _joined([_named(each, each.name, cells) for each in given])
    elif isinstance(given, xr.DataArray):
        given = _named(given, given.name or "x0", cells)
    elif np.ndim(given) == 2:
        given = xr.DataArray(np.asarray(given), dims=("zone", "covariate"))
    else:
        raise InputError(
            "Covariates must be a DataArray, named DataArrays, or a table with a row per zone."
        )
    if "covariate" not in given.indexes:
        given = given.assign_coords(covariate=[f"x{k}" for k in range(given.sizes["covariate"])])
    return _checked(given)


def _if_dated(column: xr.DataArray, cells: xr.DataArray | None) -> xr.DataArray:
    """Read the rows of a table as dates or starts, if they are labelled with moments."""
    rows = column.indexes["zone"]
    if cells is None or "date" not in cells.coords or not isinstance(rows, pd.DatetimeIndex):
        return column
    rows = rows.tz_localize(None)
    dim = "date" if (rows == rows.normalize()).all() else "start"
    return column.assign_coords(zone=rows.to_numpy()).rename(zone=dim)


def time_places(values: xr.DataArray, dim: Hashable, cells: xr.DataArray, what: str) -> Ints:
    """Find each time's coordinate along a dimension. Labels that no time has are passed over."""
    index, wanted = values.get_index(dim), cells[dim].to_index()
    if "time" in values.dims or index.has_duplicates:
        raise InputError(f"{what} over {dim!r} need one value for each {dim}.")
    if (missing := (places := index.get_indexer(wanted)) < 0).any():
        raise InputError(f"{what} lack the {dim}s {listed(wanted[missing].unique())}.")
    return places


def _named(
    values: xr.DataArray | pd.Series | ArrayLike, name: Hashable, cells: xr.DataArray | None
) -> xr.DataArray:
    if isinstance(values, pd.Series):
        values = xr.DataArray(values.to_numpy(), {"zone": values.index.to_numpy()}, "zone")
        values = _if_dated(values, cells)
    elif not isinstance(values, xr.DataArray):
        if np.ndim(values) > 1:
            raise InputError(f"Give the covariate {name!r} as a DataArray with named dimensions.")
        values = xr.DataArray(values, dims=("zone",)[: np.ndim(values)])
    for dim in (each for each in values.dims if each not in DIMS):
        if cells is not None and dim in cells["time"].coords:
            places = time_places(values, dim, cells, "The covariates")
            times = xr.DataArray(places, {"time": cells["time"].values}, "time")
            values = values.isel({dim: times}).reset_coords(drop=True)
    if "covariate" in values.dims:
        return values
    if name is None:
        raise InputError("Each covariate in a list needs a name: use array.rename('name').")
    return values.expand_dims(covariate=[name], axis=-1)


def _joined(parts: list[xr.DataArray]) -> xr.DataArray:
    if not parts:
        raise InputError("There are no covariates in the collection given.")
    ordered: list[xr.DataArray] = []
    for part in parts:
        what = f"The covariate {listed(part['covariate'].values)}"
        for earlier in ordered:
            part = in_order(part, earlier.isel(covariate=0, drop=True), what)
        ordered.append(part.reset_coords(drop=True))
    wide = xr.broadcast(*ordered, exclude=["covariate"])
    return xr.concat(wide, "covariate", join="exact")


def _checked(covariates: xr.DataArray) -> xr.DataArray:
    names = covariates.indexes["covariate"]
    if extra := [dim for dim in covariates.dims if dim not in (*DIMS, "covariate")]:
        raise InputError(f"Covariates vary over type, zone and time, not over {listed(extra)}.")
    if not len(names) or not names.is_unique:
        raise InputError(f"Covariates need one name each, but the names are {listed(names)}.")
    if covariates.dtype != float:
        try:
            covariates = covariates.astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"The covariates {listed(names)} must be numbers: {error}") from None
    if len(bad := np.flatnonzero(~np.isfinite(covariates.values))):
        raise InputError(f"The covariates are NaN or infinite at {entry_name(covariates, bad[0])}.")
    return covariates


def coefficient_sets(coefficients: xr.DataArray, cells: xr.DataArray) -> Ints:
    """Return which set of coefficients each cell uses, counted in C order."""
    sets, coords = np.zeros((1,) * cells.ndim, dtype=np.intp), cells.coords.variables
    for name in coefficients.dims[:-1]:
        code = coefficients.indexes[name].get_indexer(coords[name].values)
        along = [-1 if dim in coords[name].dims else 1 for dim in cells.dims]
        sets = sets * coefficients.sizes[name] + code.reshape(along)
    return np.broadcast_to(sets, cells.shape)
