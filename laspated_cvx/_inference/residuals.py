"""Fitted rates set against counts: the score, residuals and calibration."""

from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from laspated_cvx._base.arrays import Floats, generator
from laspated_cvx._base.errors import InputError, check_choice, listed, warn
from laspated_cvx._base.labels import aligned, in_order
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.by_slot import by_slot
from laspated_cvx._counts.counts import check_counts
from laspated_cvx._counts.days import Time
from laspated_cvx._counts.grouping import By, Grouping
from laspated_cvx._counts.partly import located_exposure
from laspated_cvx._inference.arguments import ResidualKind, Seed, positive, tail_of, whole
from laspated_cvx._inference.dated.parts import Outlook
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.later import on_dates
from laspated_cvx._space import ends_of, geometry_of
from laspated_cvx._time import calendar_to_json

KINDS = get_args(ResidualKind)


def score(fit: Estimate, data: Counts, floor: float) -> float:
    """Return the mean Poisson deviance over the observed cells."""
    own, observed, exposure = _counts_of(fit, data)
    deviance = _deviance(observed, np.maximum(own.rates, positive("floor", floor)) * exposure)
    if layout_of(own.data).by_date and not layout_of(data).by_date:
        # Measured from the best rate of each slot, as the score of a fit by slot is.
        totals, hours = (getattr(by_slot(own.data), k).values for k in ("arrivals", "exposure"))
        best = (totals / np.where(hours > 0, hours, 1))[..., own.data.arrivals["slot"].values]
        deviance, exposure = deviance - _deviance(observed, best * exposure), hours
    return deviance / np.count_nonzero(exposure)


def residuals(
    fit: Estimate, data: Counts | None, by: By, kind: ResidualKind, seed: Seed
) -> xr.Dataset:
    """Return observed and expected totals, and a residual for each."""
    check_choice("kind", kind, KINDS)
    fit, arrivals, exposure = _counts_of(fit, data)
    grouping = Grouping.of(fit.data, by)
    observed, expected = grouping.sum(arrivals), grouping.sum(fit.rates * exposure)
    if kind == "quantile":
        values = _quantile_residuals(observed, expected, generator(seed))
    elif kind == "deviance":
        values = np.sign(observed - expected) * np.sqrt(_deviances(observed, expected))
    else:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.where(observed == expected, 0, (observed - expected) / np.sqrt(expected))
    values = np.where(grouping.sum(exposure) > 0, values, np.nan)
    columns = {"observed": observed, "expected": expected, "residual": values}
    return grouping.label(columns, kind=kind)


def calibration(fit: Estimate, data: Counts | None, bins: int, level: float) -> pd.DataFrame:
    """Sort the cells into bins by fitted rate, and compare each bin's rate with its counts."""
    tail, bins = tail_of(level), whole("bins", bins)
    fit, arrivals, exposure = _counts_of(fit, data)
    seen = exposure > 0
    order = np.argsort(fit.rates[seen])
    rates, arrivals, exposure = (each[seen][order] for each in (fit.rates, arrivals, exposure))
    expected = rates * exposure
    # Bins balance cells and events, so that neither quiet cells nor busy ones take them all.
    mass = np.cumsum(expected + (expected.mean() or 1.0))
    cuts = np.searchsorted(mass, np.linspace(0, mass[-1], min(bins, len(rates)), endpoint=False))
    starts = np.unique(np.searchsorted(rates, rates[cuts]))
    events, mean, hours = (np.add.reduceat(each, starts) for each in (arrivals, expected, exposure))
    columns = {
        "cells": np.diff(starts, append=len(rates)),
        "expected": mean,
        "observed": events,
        "fitted_rate": mean / hours,
        "observed_rate": events / hours,
        "lower": np.where(events > 0, scipy.special.gammaincinv(events, tail), 0) / hours,
        "upper": scipy.special.gammainccinv(events + 1, tail) / hours,
    }
    return pd.DataFrame(columns).rename_axis("bin")


def _deviance(observed: Floats, expected: Floats) -> float:
    return float(_deviances(observed, expected).sum())


def _deviances(observed: Floats, expected: Floats) -> Floats:
    return 2 * np.maximum(scipy.special.kl_div(observed, expected), 0)


def _quantile_residuals(observed: Floats, expected: Floats, rng: np.random.Generator) -> Floats:
    """Draw each count's place within its step of the Poisson distribution, as a normal score."""
    # Fractional counts are rounded at random, which keeps their mean.
    count = np.floor(observed + rng.random(observed.shape))
    within, step = rng.random(observed.shape), scipy.stats.poisson.pmf(count, expected)
    # Each side is taken from its own tail, where the probability keeps its digits.
    below = np.where(count > 0, scipy.special.pdtr(count - 1, expected), 0) + within * step
    above = scipy.special.pdtrc(count, expected) + (1 - within) * step
    scores = np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))
    # Where even that underflows, the deviance residual is the same to a fraction of a percent.
    far = np.sign(count - expected) * np.sqrt(_deviances(count, expected))
    return np.where(np.isfinite(scores), scores, far)


def _rates_in(fit: Estimate, data: Counts) -> Floats:
    """Return the mean rates over the time in which some counts were observed."""
    if fit.dated is None:
        return fit.rates
    if data.periods is None:
        warn("These counts have no periods, and so no dates. They are compared with fit.intensity.")
        return fit.rates
    time, own = Time.observed(data), layout_of(data)
    group = own.label(time.group, "group", ("type", "zone"))
    time = replace(time, group=in_order(group, fit.data.arrivals, "The new counts").values)
    expected = Outlook(fit.dated, fit.data, time).expected(fit.rates, time.slot, own.shape[2])
    exposure = aligned(data.exposure, fit.data.arrivals, "The new counts")
    return np.divide(expected, exposure, out=fit.rates.copy(), where=exposure > 0)


def _counts_of(fit: Estimate, data: Counts | None) -> tuple[Estimate, Floats, Floats]:
    """Return the rates, arrivals and exposure on the same cells, in the fit's order."""
    if data is None:
        data = fit.data
    else:
        check_same_cells(fit.data, data)
        starts = [dates.start if (dates := layout_of(e).dates) else () for e in (fit.data, data)]
        if fit.excitation is not None or (len(starts[1]) and not len(starts[0]) and fit.data.zones):
            data = (fit := on_dates(fit, data.by_date())).data
        elif not np.array_equal(starts[0], starts[1]):
            raise InputError(
                "A fit to counts by date compares only with counts by the same dates, such as the "
                "parts that select_periods or thin makes of one by_date()."
            )
    cells = fit.data.arrivals
    arrivals, exposure = (
        np.broadcast_to(aligned(each, cells, "The new counts"), cells.shape)
        for each in (data.arrivals, located_exposure(data) if fit.partial else data.exposure)
    )
    if not exposure.any():
        raise InputError("These counts have no exposure, so there is nothing to compare.")
    if fit.dated is not None and data is not fit.data:
        fit = replace(fit, rates=_rates_in(fit, data))
    return fit, arrivals, exposure


def check_same_cells(old: Counts, new: Counts) -> None:
    """Refuse counts whose labels agree with the fit's but stand for something else."""
    check_counts(new)
    types = [each.arrivals.indexes["type"] for each in (old, new)]
    if set(types[0]) != set(types[1]):
        raise InputError(
            f"The new counts have the types {listed(types[1])}, but the fit has "
            f"{listed(types[0])}. Count with types=fit.data.arrivals.type."
        )
    if old.calendar is not None and new.calendar is not None:
        if calendar_to_json(old.calendar) != calendar_to_json(new.calendar):
            raise InputError("The new counts have another calendar. Use fit.data.calendar.")
        if old.tz != new.tz and None not in (old.tz, new.tz):
            raise InputError(f"The new counts follow the clock of {new.tz}, the fit {old.tz}.")
    if old.zones is not None and new.zones is not None and old.zones is not new.zones:
        same = set(old.zones.labels) == set(new.zones.labels)
        both = ends_of(old.zones), ends_of(new.zones)
        if same and all(geometry_of(each).has_shapes for each in both):
            ours, theirs = (each.frame.geometry.bounds.set_axis(each.labels) for each in both)
            same = old.zones.crs == new.zones.crs and np.allclose(
                ours, theirs.reindex(ours.index), rtol=1e-9, atol=1e-12
            )
        if not same:
            difference = geometry_of(new.zones).difference(geometry_of(old.zones))
            raise InputError(
                f"The new counts have other zones than the fit: {difference}. "
                "Count on fit.data.zones."
            )
