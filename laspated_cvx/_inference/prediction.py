"""Rates for zones that were not fitted: from their covariates, or by area."""

from typing import Literal

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import DIMS, compact
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.labels import aligned, in_order, spread
from laspated_cvx._counts import layout_of
from laspated_cvx._counts.covariates import Covariates, as_covariates, coefficient_sets
from laspated_cvx._counts.rezoning import Rezoning
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._space import Zones


def predict(fit: Estimate, covariates: Covariates) -> xr.DataArray:
    """Return βᵀx / D over (type, zone, time)."""
    data, advice = fit.data, "It gives rates for other zones. For dates, use forecast."
    coefficients = fit.linear_for("predict", advice).coefficients
    slots = data.arrivals.isel(zone=0, drop=True)
    x = as_covariates(covariates, slots)
    x = in_order(x if "zone" in x.dims else x.expand_dims("zone"), slots, "The covariates")
    names = coefficients["covariate"]
    x = in_order(x, names, "The covariates")
    durations = data.durations
    if "zone" in durations.dims:
        if (durations.max("zone") > durations.min("zone")).any():
            raise InputError("The slots' durations differ by zone, so new zones have none.")
        durations = durations.isel(zone=0, drop=True)
    cells = data.arrivals
    if any("zone" in cells[name].dims for name in coefficients.dims[:-1]):
        if len(new := x.get_index("zone").difference(cells.get_index("zone"))):
            raise InputError(f"β is separate for each zone, so the zones {listed(new)} have none.")
        cells = cells.sel(zone=x["zone"].values)
    beta = coefficients.values.reshape(-1, names.size)[
        compact(coefficient_sets(coefficients, cells))
    ]
    hours = np.broadcast_to(aligned(durations, slots, "The durations"), slots.shape)
    values = np.einsum("...k,...k", spread(x, (*DIMS, "covariate")), beta) / hours[:, None]
    coords = {**slots.coords, "zone": x["zone"].values}
    rates = xr.DataArray(np.maximum(values, 0), coords, DIMS, "intensity", {"units": fit.units})
    if (negative := (values < -1e-9 * np.abs(values).max()).any(axis=(0, 2))).any():
        warn(
            f"βᵀx is negative at some times in the zones {listed(x['zone'].values[negative])}; "
            "those rates were set to 0. Fit with positive_over= to rule this out."
        )
    return rates


def rezone(fit: Estimate, zones: Zones, outside: Literal["keep", "drop"]) -> xr.DataArray:
    """Share the rates among the zones of another zoning, by area."""
    data = fit.data
    rates = Rezoning(data.zones, zones).move(fit.rates, outside)
    return layout_of(data).on_zones(zones).label(rates, "intensity", units=fit.units)
