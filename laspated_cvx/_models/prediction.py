"""Rates for zones that were not fitted."""

from typing import Any

import numpy as np
import xarray as xr

from laspated_cvx._algebra.covariates import as_covariates
from laspated_cvx._algebra.labels import aligned, in_order, spread
from laspated_cvx._algebra.variables import coefficient_sets
from laspated_cvx._base.arrays import DIMS
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._counts import Counts


def predict(coefficients: xr.DataArray, data: Counts, covariates: Any) -> xr.DataArray:
    """Return βᵀx / D over (type, zone, time)."""
    slots = data.arrivals.isel(zone=0, drop=True)
    x = as_covariates(covariates)
    x = in_order(x if "zone" in x.dims else x.expand_dims("zone"), slots, "The covariates")
    names = coefficients["covariate"]
    x = in_order(x, names, "The covariates")
    durations = data.durations
    if "zone" in durations.dims:
        if (durations.max("zone") > durations.min("zone")).any():
            raise InputError("The slots' durations differ by zone, so new zones have none.")
        durations = durations.isel(zone=0, drop=True)
    beta = coefficients.values.reshape(-1, names.size)[coefficient_sets(coefficients, slots)]
    hours = np.broadcast_to(aligned(durations, slots, "The durations"), slots.shape)
    values = np.einsum("...k,...k", spread(x, (*DIMS, "covariate")), beta[:, None]) / hours[:, None]
    coords = {**slots.coords, "zone": x["zone"].values}
    rates = xr.DataArray(np.maximum(values, 0), coords, DIMS, "intensity")
    if (negative := (values < -1e-9 * np.abs(values).max()).any(axis=(0, 2))).any():
        warn(
            f"βᵀx is negative at some times in the zones {listed(x['zone'].values[negative])}; "
            "those rates were set to 0. Fit with positive_over= to rule this out."
        )
    return rates
