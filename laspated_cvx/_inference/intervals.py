"""Intervals for sums of rates, for future counts and for coefficients."""

import math
from typing import Literal, cast, get_args

import numpy as np
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import (
    InputError,
    check_choice,
    check_limit,
    holding_warnings,
    listed,
    warn,
)
from laspated_cvx._base.labels import aligned, filled
from laspated_cvx._counts import Counts
from laspated_cvx._counts.grouping import By, Grouping
from laspated_cvx._counts.layout import MAX_CELLS
from laspated_cvx._inference import pooling
from laspated_cvx._inference.arguments import Method, tail_of
from laspated_cvx._inference.dated import effects, forecasts
from laspated_cvx._inference.dispersion import DispersionTest, variance_factor
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.information import Information, sets_of
from laspated_cvx._inference.laplace import factors, log_normal
from laspated_cvx._inference.partly import sure_counts, sure_share
from laspated_cvx._inference.pooling import Gamma
from laspated_cvx._inference.scenarios import warn_of_unobserved
from laspated_cvx._inference.stretches import Stretches
from laspated_cvx._inference.variation import Variation

METHODS = get_args(Method)
COLUMNS = ("estimate", "lower", "upper")
# Covariates are trusted unless the zones' totals contradict them at this level.
_MISFIT = 1e-3
# In simulations, sums lose coverage once about 5 √S of S sets lean on the floor.
_LEANING = 4
NO_EFFECTS = "Effects are the variables inside exp, and its model has none."
_OF_EFFECTS = (
    "It also takes effects inside exp, if their terms are smooth, no constraint ties them, and the "
    "fit was not loaded from a file."
)


def interval(
    fit: Estimate,
    by: By,
    weights: ArrayLike | None,
    level: float,
    method: Method,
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
    limits = _limits(fit, grouping, weights, tail, method, factor, counts)
    return grouping.label(dict(zip(COLUMNS, limits, strict=True)), level=level, method=method)


def window_interval(
    fit: Estimate,
    stretches: Stretches,
    by: By,
    level: float,
    method: Method,
    dispersion: float | DispersionTest | Literal["auto"],
) -> xr.Dataset:
    """Return limits for the counts of each stretch of a window."""
    tail, method, line = tail_of(level), _chosen(fit, method), stretches.timeline
    grouping = grouping_within(stretches, fit.data, by)
    measured = isinstance(dispersion, str) and dispersion == "auto"
    given = 1.0 if measured else variance_factor(cast(float, dispersion))
    if outlook := fit.outlook(line):
        warn_of_unobserved(fit, grouping.included() & (line.exposure() > 0), "The interval")
        limits = forecasts.limits(fit, outlook, stretches, grouping, tail, given)
        return labelled(stretches, grouping, limits, level=level, method="dated")
    variation = Variation.of(fit.data) if measured else None
    # Most stretches repeat the slots and hours of an earlier one.
    known: dict[bytes, list[Floats]] = {}
    tables, notes = [], list[str]()
    with holding_warnings(notes):
        for pieces in stretches.pieces():
            period = line.cycle[pieces] - line.cycle[pieces[0]]
            key = np.array([line.slot[pieces], line.hours[pieces], period]).tobytes()
            if key not in known:
                factor = variation.ratio(fit, grouping, line, pieces) if variation else given
                hours = line.exposure(pieces).reshape(1, 1, -1)
                known[key] = _limits(fit, grouping, hours, tail, method, factor, True)
            tables.append(known[key])
    for note in dict.fromkeys(notes):
        warn(note)
    return labelled(stretches, grouping, np.stack(tables, -1), level=level, method=method)


def grouping_within(stretches: Stretches, data: Counts, by: By) -> Grouping:
    """Read ``by``. Stretches take the place of the dimension ``time``, as in a forecast."""
    grouping = Grouping.of(data, by)
    if stretches.coords and not grouping.axes[2].grouped:
        grouping = Grouping((*grouping.axes[:2], Grouping.of(data, ()).axes[2]))
    size = math.prod(grouping.shape) * len(stretches)
    check_limit("intervals", size, MAX_CELLS, "Use a longer every=, or keep less apart in by=.")
    return grouping


def labelled(
    stretches: Stretches, grouping: Grouping, limits: Floats, **attrs: object
) -> xr.Dataset:
    """Label estimates and limits over (column, the grouping's three axes, stretch)."""
    first = grouping.label(dict(zip(COLUMNS, limits[..., 0], strict=True)), **attrs)
    if not stretches.coords:
        return first
    if clash := set(stretches.coords) & set(first.coords):
        raise InputError(f"With every=, a grouping in by cannot be named {listed(clash)}.")
    dims, shape = (*first["estimate"].dims, "start"), (*first["estimate"].shape, -1)
    columns = {name: (dims, limits[k].reshape(shape)) for k, name in enumerate(COLUMNS)}
    return xr.Dataset(columns, first.coords, attrs).assign_coords(stretches.coords)


def _limits(
    fit: Estimate,
    grouping: Grouping,
    weights: Floats,
    tail: float,
    method: Method,
    factor: float | Floats,
    counts: bool,
) -> list[Floats]:
    estimate = grouping.sum(weights * fit.rates)
    gamma, unknown = _knowledge(fit, grouping, weights, estimate, method, factor)
    if counts:
        lower, upper = gamma.count_interval(estimate, tail, factor)
    elif method == "model" and fit.linear is None:
        lower, upper = log_normal(estimate, 1 / gamma.shape, tail)
    else:
        lower, upper = gamma.interval(estimate, tail)
    if not fit.exposure.all():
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
    return [estimate, lower, upper]


def effect_names(fit: Estimate) -> list[str]:
    """List the dated parts, and then the variables inside exp."""
    return [*(effects.names_of(fit.dated) if fit.dated else ()), *fit.effects]


def effect(fit: Estimate, name: str, level: float) -> xr.Dataset:
    """Return a variable inside exp as factors on the rate, with limits."""
    names = effect_names(fit)
    if not isinstance(name, str) or name not in names:
        known = f"Its effects are {listed(names, 20)}." if names else NO_EFFECTS
        raise InputError(f"This fit has no effect {name!r}. {known}")
    if fit.dated and name in effects.names_of(fit.dated):
        return effects.effect(fit.dated, fit.data, name, tail_of(level)).assign_attrs(level=level)
    tail, laplace = tail_of(level), fit.laplace
    draws = None if laplace is None else laplace.by_name[name]
    if draws is not None and fit.partly_known is not None:
        by = {dim if dim in ("type", "zone") else "time" for dim in fit.effects[name].dims}
        sure = sure_counts(fit, Grouping.of(fit.data, sorted(by)), fit.exposure)[0].sum()
        draws = draws * np.float32(np.sqrt((fit.arrivals.sum() + 1) / (sure + 1)))
    return factors(fit.effects[name], draws, tail).assign_attrs(level=level)


def coefficient_interval(
    fit: Estimate, level: float, dispersion: float | DispersionTest
) -> xr.Dataset:
    """Return Wald limits for the coefficients."""
    linear = fit.linear_for("coefficient_interval", "For the rates, see rate_interval.")
    beta = linear.coefficients.copy()
    reach, information = -scipy.special.ndtri(tail_of(level)), Information.of(fit, linear)
    variance = variance_factor(dispersion) * np.einsum("sii->si", information.covariance)
    error = filled(beta, np.where(information.undetermined, np.inf, np.sqrt(variance)))
    columns = {"estimate": beta, "lower": beta - reach * error, "upper": beta + reach * error}
    return xr.Dataset(columns | {"standard_error": error}, attrs={"level": level})


def _averaging(fit: Estimate, grouping: Grouping) -> Floats:
    """Return the weights that average each group of slots over its observed hours."""
    hours = fit.exposure.mean(axis=(0, 1)) * np.ones(fit.rates.shape[2])
    group = grouping.axes[2].codes + 1  # slots that are left out have the code -1
    hours = np.where(np.bincount(group, hours)[group] > 0, hours, 1.0)
    return (hours / np.bincount(group, hours)[group]).reshape(1, 1, -1)


def _knowledge(
    fit: Estimate,
    grouping: Grouping,
    weights: Floats,
    estimate: Floats,
    method: Method,
    factor: float | Floats,
) -> tuple[Gamma, Bools]:
    """Return the distribution of each sum, and the cells of which the method knows nothing."""
    unseen = fit.exposure == 0
    if method == "model" and fit.laplace is not None:
        variance = factor * fit.laplace.log_variances(grouping, weights * fit.rates) + 1e-300
        variance /= sure_share(fit, grouping, weights)
        return Gamma(1 / variance, estimate * variance), unseen & ~fit.identified.values
    if method == "model":
        linear = fit.linear_for("method='model'", f"{_OF_EFFECTS} Choose 'pooled' or 'counts'.")
        information = Information.of(fit, linear)
        gamma = information.sums(grouping, weights, estimate, factor)
        return gamma, unseen & information.unknown_cells()
    own = sure_counts(fit, grouping, weights)
    judge = pooling.pooled if method == "pooled" else pooling.alone
    return judge(*(each / factor for each in own)), unseen


def _chosen(fit: Estimate, method: Method) -> Method:
    check_choice("method", method, METHODS)
    if method != "auto":
        return method
    if fit.linear is None:
        return "pooled"
    sets = sets_of(fit, fit.linear)
    # Coefficients of a zone's own match its total however wrong they are, so the slots judge too.
    explained = _explains_totals(fit, 2) and (sets.shape[1] == 1 or _explains_totals(fit, 1))
    return "model" if explained and not _floor_biases(fit.rates, sets) else "pooled"


def _floor_biases(rates: Floats, sets: Ints) -> bool:
    """Tell whether so many sets of coefficients lean on the floor that sums are biased.

    Over S sets their biases add up, while their errors grow only as √S.
    """
    floored = rates <= 1e-3 * rates.mean(axis=1, keepdims=True)
    leaning = np.unique(np.broadcast_to(sets, rates.shape)[floored])
    return bool(len(leaning) > _LEANING * np.sqrt(sets.max() + 1))


def _explains_totals(fit: Estimate, axis: int) -> bool:
    """Compare the totals along an axis with the fit, by Pearson's statistic."""
    expected, observed = np.sum(fit.rates * fit.exposure, axis), fit.arrivals.sum(axis)
    # Half an event in the divisor keeps one event in a nearly empty zone from deciding.
    divisor = expected + 0.5
    statistic = np.sum((observed - expected) ** 2 / divisor)
    mean, variance = np.sum(expected / divisor), np.sum(expected * (1 + 2 * expected) / divisor**2)
    if mean == 0:
        return False
    return bool(scipy.special.gammaincc(mean**2 / variance, statistic * mean / variance) > _MISFIT)
