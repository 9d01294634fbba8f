"""Baselines, and the model of the ratio to a baseline."""

from collections.abc import Hashable, Mapping
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import DIMS, Floats, Seed
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.labels import aligned
from laspated_cvx._base.options import named
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.folds import check_room
from laspated_cvx._modeling import (
    Intensity,
    Model,
    pool_times,
)
from laspated_cvx._modeling.options import checked_workers
from laspated_cvx._modeling.ratios import Weights, baseline_of, ratio_loss
from laspated_cvx._modeling.recipes import is_zero
from laspated_cvx._results import Fit, findings_of
from laspated_cvx._selection.additive import check_observed, product_model, tuned
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._space import geometry_of

# As a share of the mean. A zone without residents can still have events.
_LEAST_SIZE = 1e-3
# The events that a type without any is given, since a baseline must be positive.
_NO_EVENTS = 1e-9
# A little under the least that was measured.
_BYTES_PER_CELL = 40
# Events contradict a baseline that gives a zone or a time under a fiftieth of the mean, if they
# are several and over 30 times what it expects. A hot spot is no contradiction.
_NEXT_TO_NOTHING, _SEVERAL, _FAR_MORE = 1 / 50, 5, 30
# Cross-validation asks for a fold's baseline at every weight, and counts never change.
_ESTIMATED: WeakKeyDictionary[Counts, dict[tuple[str, int], Floats]] = WeakKeyDictionary()

Source = str | xr.DataArray | Fit


def baseline(data: Counts, source: Source = "levels", *, seed: Seed = 0) -> xr.DataArray:
    """Estimate simple positive rates b, in events per hour, with Σ E b = Σ M for each type.

    Parameters
    ----------
    data : Counts
    source : str, DataArray or Fit
        ``"levels"``: zone level × time profile, the effects of `additive_model` that do not
        join zones and times, tuned. ``"area"``, the name of a covariate, or a DataArray without
        ``time``, such as population: those sizes × that time profile. A `Fit`, or a DataArray
        with ``time``: those rates. Sizes and rates are raised to a thousandth of their type's mean.
    seed : int or Generator
        For counts that have to be thinned to choose the weights.
    """
    check_observed(data)
    if isinstance(source, str) and isinstance(seed, int):
        known = _ESTIMATED.setdefault(data, {})
        if (source, seed) not in known:
            known[source, seed] = _estimate(data, source, seed)
        return layout_of(data).label(known[source, seed], "baseline")
    return layout_of(data).label(_estimate(data, source, seed), "baseline")


def _estimate(data: Counts, source: Source, seed: Seed) -> Floats:
    given, varies_in_time = _given(data, source)
    check_room("A baseline of", data, 8 if varies_in_time else _BYTES_PER_CELL)
    if given is not None and varies_in_time:
        rates = np.broadcast_to(given, arrays_of(data).arrivals.shape)
    else:
        sizes = None if given is None else xr.DataArray(given, dims=DIMS).squeeze(drop=True)
        settings = Settings(workers=checked_workers(None, None, False))
        found, _ = tuned(product_model(data, sizes, seed), seed, settings)
        rates = findings_of(found).rates
    return rates * total_factor(data, rates)


def ratio_model(
    data: Counts,
    baseline: xr.DataArray | Fit,
    *,
    zone_weight: Weights = 0,
    time_weight: Weights = 0,
    time_groups: ArrayLike | Mapping[Hashable, Hashable] | None = None,
    group_weight: Weights = 0,
    prior_weight: float = 0,
) -> Model:
    """State a model that smooths the ratio r = λ / b of the rates to a baseline.

    With each unordered pair taken once, it minimises over λ ≥ 0::

        Σ (E λ − M log λ) + a Σ (r − log r)
        + w Σ_neighbours (r_i − r_j)² + v Σ_successive (r_t − r_u)² + Σ_G W_G Σ (r_t − r_u)²

    The penalties have no factors N: they are priors, which more data outweighs.

    Parameters
    ----------
    data : Counts
    baseline : DataArray or Fit
        Positive rates b in events per hour, as from `baseline`.
    zone_weight, time_weight : float, or weights per pair
        w and v, in any form that `smooth_zones` and `smooth_times` take.
    time_groups, group_weight
        The groups G and their weights W, as in `regularized_model`.
    prior_weight : float
        a, in events: alone, it gives r = (M + a) / (E b + a).

    Warns
    -----
    LaspatedWarning
        If the baseline is next to nothing in zones or times that hold events, as a population
        is in a business district. The penalties would hold those rates far too low.
    """
    if not isinstance(baseline, xr.DataArray | Fit):
        raise InputError(
            f"The baseline must be a DataArray or a Fit, not {type(baseline).__name__}. "
            "lsp.baseline makes one."
        )
    rate = Intensity(data, baseline=baseline.intensity if isinstance(baseline, Fit) else baseline)
    if np.ndim(prior_weight):
        raise InputError("prior_weight must be a single number.")
    loss = ratio_loss(data, rate, prior_weight, zone_weight, time_weight)
    if time_groups is not None:
        loss += pool_times(rate.ratio, data, time_groups, weights=group_weight, factor=None)
    elif not is_zero(group_weight):
        raise InputError(
            f"{named('group_weight')} needs {named('time_groups')}: one label per time."
        )
    if not all(map(is_zero, (prior_weight, zone_weight, time_weight, group_weight))):
        _warn_of_contradictions(data, baseline_of(rate))
    return Model(loss)


def _warn_of_contradictions(data: Counts, base: Floats) -> None:
    """Name the zones, and the times, whose events the baseline all but rules out."""
    base = np.broadcast_to(base, arrays_of(data).arrivals.shape)
    scale = total_factor(data, base)[..., 0]
    for axis, name, kept in ((1, "zones", "cz"), (2, "times", "ct")):
        events = arrays_of(data).arrivals.sum(axis=3 - axis)
        expected = scale * np.einsum(f"czt,czt->{kept}", base, data.exposure.values)
        # For each type, and for all together.
        events, expected = (np.vstack([each, each.sum(axis=0)]) for each in (events, expected))
        low = expected < _NEXT_TO_NOTHING * expected.mean(axis=1, keepdims=True)
        if (found := low & (events >= _SEVERAL) & (events > _FAR_MORE * expected)).any():
            warn(
                f"The events contradict the baseline in the {name} "
                f"{listed(layout_of(data).labels[axis][found.any(axis=0)])}: it is next to nothing "
                f"there, and they hold over {_FAR_MORE} times the events that it expects. The "
                "penalties will keep their rates too low. Raise the baseline there, or use "
                "lsp.baseline(data), which follows the events."
            )


def total_factor(data: Counts, rates: Floats) -> Floats:
    """Return the factor per type that makes the rates predict its events in all."""
    events = arrays_of(data).arrivals.sum(axis=(1, 2))
    expected = np.einsum("czt,czt->c", rates, data.exposure.values)
    factor = np.where(events > 0, events, _NO_EVENTS) / np.where(expected > 0, expected, 1)
    return factor[:, None, None]


def _given(data: Counts, source: Source) -> tuple[Floats | None, bool]:
    """Return the sizes or rates that a source stands for, and whether they vary in time."""
    if isinstance(source, str):
        if source == "levels":
            return None, False
        source = _named(data, source)
    elif isinstance(source, Fit):
        source = source.intensity
    if not isinstance(source, xr.DataArray):
        raise InputError(
            f"source must be a name, a DataArray or a Fit, not {type(source).__name__}."
        )
    values = np.atleast_3d(aligned(source, data.arrivals, "The source", negative=False))
    if not values.any():
        raise InputError("The source of the baseline is zero everywhere.")
    mean = values.mean(axis=(1, 2), keepdims=True)
    relative = values / np.where(mean > 0, mean, 1)
    return np.maximum(relative, _LEAST_SIZE), "time" in source.dims


def _named(data: Counts, name: str) -> xr.DataArray:
    table = data.covariates
    known = [] if table is None else list(table.indexes["covariate"])
    if table is not None and name in known:
        return table.sel(covariate=name, drop=True)
    if name == "area" and data.zones is not None:
        return data.zones.area
    has_areas = data.zones is not None and geometry_of(data.zones).has_shapes
    choices = ["levels", *(["area"] if has_areas else []), *known]
    raise InputError(
        f"These counts have no {name!r}. Choose a source from {listed(choices, 20)}, or give a "
        "DataArray."
    )
