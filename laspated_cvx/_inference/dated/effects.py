"""The dated parts as factors on the rate, with limits."""

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import Floats
from laspated_cvx._counts import Counts
from laspated_cvx._counts.days import as_dates
from laspated_cvx._inference.dated.parts import Dated, trend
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
        ends = total.last + total.length * total.steps
        logs = (total.level + total.swing)[0] + beta[seasonal] * trend(
            ends, dated.first, dated.last
        )
        logs -= np.log(np.exp(logs).mean())
        return table(logs, dated.level_variance, date=as_dates(ends))
    if name == "season":
        x, at = harmonics(np.arange(365), total.turns), slice(seasonal)
        return curve(x, beta[at], covariance[at, at], dayofyear=np.arange(1, 366))
    if name == "holidays":
        at = slice(seasonal + 1, seasonal + 1 + len(dated.holidays))
        return table(beta[at], np.diag(covariance)[at], holiday=list(dated.holidays))
    for axis, (dim, walks) in enumerate((("type", dated.types), ("zone", dated.zones))):
        if name == f"{dim} drift" and walks is not None:
            logs = walks.level - walks.level.mean(1, keepdims=True)
            logs -= dated.shares.sum(1 - axis) @ logs
            ends = as_dates(walks.last + walks.length * walks.steps)
            return table(logs, np.nan * logs, **{dim: data.arrivals[dim].values}, date=ends)
    own = next(each for each in dated.covariates if each.name == name)
    return curve(own.columns(own.shown), own.coefficients, own.covariance, value=own.shown)
