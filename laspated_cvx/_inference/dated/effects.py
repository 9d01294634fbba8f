"""The dated parts as factors on the rate, with limits."""

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import Floats
from laspated_cvx._counts import Counts
from laspated_cvx._counts.days import as_dates
from laspated_cvx._inference.dated.parts import Dated
from laspated_cvx._inference.dated.walks import harmonics
from laspated_cvx._inference.laplace import log_normal

PARTS = ("level", "season", "holidays", "type drift", "zone drift")


def names_of(dated: Dated) -> list[str]:
    """List the parts that a fit has, and its covariates."""
    has = (True, dated.total.turns, dated.holidays, dated.types, dated.zones)
    own = [name for name, kept in zip(PARTS, has, strict=True) if kept]
    return own + [each.name for each in dated.covariates]


def effect(dated: Dated, data: Counts, name: str, tail: float) -> xr.Dataset:
    """Return one of the parts that `names_of` lists."""
    total, seasonal = dated.total, 2 * dated.total.turns
    beta, covariance = total.coefficients[0], total.covariance[0, 2:, 2:]

    def table(logs: Floats, variance: Floats, **coords: object) -> xr.Dataset:
        limits = (estimate := np.exp(logs)), *log_normal(estimate, variance, tail)
        columns = zip(("estimate", "lower", "upper"), limits, strict=True)
        return xr.Dataset({column: (list(coords), each) for column, each in columns}, coords)

    def curve(x: Floats, beta: Floats, covariance: Floats, **coords: object) -> xr.Dataset:
        return table(x @ beta, np.sum(x @ covariance * x, 1).clip(0), **coords)

    if name == "level":
        return table(total.path[0], total.path_variance[0], date=as_dates(total.ends))
    if name == "season":
        x, at = harmonics(np.arange(365), total.turns), slice(seasonal)
        return curve(x, beta[at], covariance[at, at], dayofyear=np.arange(1, 366))
    if name == "holidays":
        size = len(dated.holidays)
        x, at = np.c_[np.ones(size), np.eye(size)], slice(seasonal + 1, seasonal + 2 + size)
        found = curve(x, beta[at], covariance[at, at], holiday=list(dated.holidays))
        return found * np.exp(dated.holiday_logs)
    for axis, (dim, walks) in enumerate((("type", dated.types), ("zone", dated.zones))):
        if name == f"{dim} drift" and walks is not None:
            # What all of them share is in the level.
            shares, own = dated.shares.sum(1 - axis), walks.path_variance
            variance = own * (1 - 2 * shares[:, None]) + shares**2 @ own
            labels = {dim: data.arrivals[dim].values, "date": as_dates(walks.ends)}
            return table(walks.path - shares @ walks.path, variance.clip(0), **labels)
    covariate = next(each for each in dated.covariates if each.name == name)
    x = covariate.columns(covariate.shown)
    at = slice(x.shape[1])
    return curve(x, covariate.coefficients[at], covariate.covariance[at, at], value=covariate.shown)
