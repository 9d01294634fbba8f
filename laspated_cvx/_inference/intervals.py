"""Intervals for sums of rates, for future counts and for coefficients."""

from typing import Any, get_args

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError, check_choice, warn
from laspated_cvx._base.labels import aligned, filled
from laspated_cvx._counts import arrays_of
from laspated_cvx._counts.covariates import coefficient_sets
from laspated_cvx._counts.grouping import By, Grouping
from laspated_cvx._inference import pooling
from laspated_cvx._inference.arguments import Method, tail_of, variance_factor
from laspated_cvx._inference.gamma import Gamma
from laspated_cvx._inference.information import Information
from laspated_cvx._inference.scenarios import warn_of_unobserved
from laspated_cvx._inference.verdict import DispersionTest

METHODS = get_args(Method)
# Covariates are trusted unless the zones' totals contradict them at this level.
_MISFIT = 1e-3
# In simulations, sums lose coverage once about 5 √S of S sets lean on the floor.
_LEANING = 4


def interval(
    fit: Any,
    by: By,
    weights: ArrayLike | None,
    level: float,
    method: str,
    dispersion: float | DispersionTest,
    *,
    counts: bool,
) -> xr.Dataset:
    """Return limits for sums Σ w λ, or for Poisson counts that have those sums as their means."""
    tail, factor = tail_of(level), variance_factor(dispersion)
    grouping = Grouping.of(fit.data, by)
    what = "The exposure" if counts else "The weights"
    if weights is None and not counts:
        weights = _averaging(fit, grouping)
    else:
        weights = aligned(weights, fit.data.arrivals, what, negative=False)
    method = _chosen(fit, method)
    estimate = grouping.sum(weights * fit._rates)
    gamma, unknown = _knowledge(fit, grouping, weights, estimate, method, factor)
    if counts:
        lower, upper = gamma.count_interval(estimate, tail, factor)
    else:
        lower, upper = gamma.interval(estimate, tail)
    if not arrays_of(fit.data).exposure.all():
        # An infinite upper limit for a rate speaks for itself.
        used = grouping.included() & (weights > 0)
        warn_of_unobserved(fit, used if counts else used & ~unknown, "The interval")
    if unknown.any() and (unbounded := grouping.sum(unknown & (weights > 0)) > 0).any():
        upper = np.where(unbounded, np.inf, upper)
        if (unbounded & (gamma.scale > 0)).any():
            warn(
                f"{unbounded.sum():,} sums hold cells that were never observed, so they have no "
                "upper limit. Leave those cells out, with a weight or an exposure of 0."
            )
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    return grouping.label(columns, level=level, method=method)


def coefficient_interval(fit: Any, level: float, dispersion: float | DispersionTest) -> xr.Dataset:
    """Return Wald limits for the coefficients."""
    beta = fit.coefficients
    if fit._covariates is None:
        raise InputError("Only a covariate model has coefficients. See rate_interval.")
    reach, information = -special.ndtri(tail_of(level)), Information.of(fit)
    variance = variance_factor(dispersion) * np.einsum("sii->si", information.covariance)
    error = filled(beta, np.where(information.undetermined, np.inf, np.sqrt(variance)))
    columns = {"estimate": beta, "lower": beta - reach * error, "upper": beta + reach * error}
    return xr.Dataset(columns | {"standard_error": error}, attrs={"level": level})


def _averaging(fit: Any, grouping: Grouping) -> Floats:
    """Return the weights that average each group of slots over its observed hours."""
    hours = arrays_of(fit.data).exposure.mean(axis=(0, 1)) * np.ones(fit._rates.shape[2])
    group = grouping.axes[2].codes + 1  # slots that are left out have the code -1
    hours = np.where(np.bincount(group, hours)[group] > 0, hours, 1.0)
    return (hours / np.bincount(group, hours)[group]).reshape(1, 1, -1)


def _knowledge(
    fit: Any, grouping: Grouping, weights: Floats, estimate: Floats, method: str, factor: float
) -> tuple[Gamma, Bools]:
    """Return the distribution of each sum, and the cells of which the method knows nothing."""
    data = fit.data
    unseen = arrays_of(data).exposure == 0
    if method == "model":
        information = Information.of(fit)
        gamma = information.sums(grouping, weights, estimate, factor)
        return gamma, unseen & information.unknown_cells()
    own = pooling.own_counts(
        grouping, weights, arrays_of(data).arrivals, arrays_of(data).exposure, fit._rates
    )
    judge = pooling.pooled if method == "pooled" else pooling.alone
    return judge(*(each / factor for each in own)), unseen


def _chosen(fit: Any, method: str) -> str:
    check_choice("method", method, METHODS)
    if method == "model" and fit._covariates is None:
        raise InputError("method='model' needs a covariate fit. Choose 'pooled' or 'counts'.")
    if method != "auto":
        return method
    trusted = fit._covariates is not None and _explains_zones(fit) and not _floor_biases(fit)
    return "model" if trusted else "pooled"


def _floor_biases(fit: Any) -> bool:
    """Tell whether so many sets of coefficients lean on the floor that sums are biased.

    Over S sets their biases add up, while their errors grow only as √S.
    """
    sets = coefficient_sets(fit._coefficients, fit.data.arrivals)[:, 0]
    leaning = fit._rates.min(axis=1) <= 1e-3 * fit._rates.mean(axis=1)
    return bool(len(np.unique(sets[leaning])) > _LEANING * np.sqrt(sets.max() + 1))


def _explains_zones(fit: Any) -> bool:
    """Compare the totals of each type and zone with the fit, by Pearson's statistic."""
    expected = np.sum(fit._rates * arrays_of(fit.data).exposure, axis=2)
    observed = arrays_of(fit.data).arrivals.sum(axis=2)
    # Half an event in the divisor keeps one event in a nearly empty zone from deciding.
    divisor = expected + 0.5
    statistic = np.sum((observed - expected) ** 2 / divisor)
    mean, variance = np.sum(expected / divisor), np.sum(expected * (1 + 2 * expected) / divisor**2)
    if mean == 0:
        return False
    return bool(special.gammaincc(mean**2 / variance, statistic * mean / variance) > _MISFIT)
