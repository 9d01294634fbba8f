"""The paper's two models and the self-exciting one, stated in the package's own terms."""

import functools
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.options import named
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.covariates import Covariates
from laspated_cvx._counts.grouping import Labels
from laspated_cvx._inference.excitation import Baseline
from laspated_cvx._inference.scenarios import MAX_SIMULATED
from laspated_cvx._modeling.excited import Excited
from laspated_cvx._modeling.expression import Constraint
from laspated_cvx._modeling.identification import check_covariates, check_floor
from laspated_cvx._modeling.model import Model
from laspated_cvx._modeling.penalties import pool_times, smooth_zones
from laspated_cvx._modeling.polyhedra import Region
from laspated_cvx._modeling.term import excited_poisson, poisson
from laspated_cvx._modeling.variables import EACH_SLOT, Coefficients, Intensity
from laspated_cvx._modeling.weights import GroupWeights, PairWeights
from laspated_cvx._results import Fit


def regularized_model(
    data: Counts,
    *,
    zone_weight: PairWeights = 0,
    time_groups: str | Labels | None = None,
    group_weight: GroupWeights = 0,
    floor: float = 1e-6,
    preserve_totals: bool = False,
    partial: bool = False,
) -> Model:
    """State the paper's model without covariates.

    With each unordered pair taken once, it minimises over λ ≥ floor::

        Σ (E λ − M log λ) + Σ_neighbours w N_i N_j (λ_i − λ_j)² + Σ_G W_G Σ N_t N_u (λ_t − λ_u)²

    Parameters
    ----------
    data : Counts
        Arrivals M, observations N and exposure E in hours.
    zone_weight : float, or weights per pair
        w, in any form that `smooth_zones` takes.
    time_groups : sequence or str, optional
        One label per time, or the name of a coordinate such as ``"hour"``.
    group_weight : float, or weights per group
        W, in any form that `pool_times` takes.
    floor : float
        The least rate, in events per hour. Its duals are named ``"floor"``.
    preserve_totals : bool
        Add Σ E λ = Σ M for each type, named ``"totals"``: the penalties alone shrink the total.
        A type with fewer events than its floor implies stays at the floor.
    partial : bool
        Take events with no location, or with a window for a time, as `poisson` does.
    """
    rate = Intensity(data)
    loss = poisson(rate, data, partial=partial)
    if not is_zero(zone_weight):
        loss += smooth_zones(rate, data, weights=zone_weight)
    if time_groups is not None:
        loss += pool_times(rate, data, time_groups, weights=group_weight)
    elif not is_zero(group_weight):
        raise InputError(
            f"{named('group_weight')} needs {named('time_groups')}: one label per time."
        )
    constraints = [(rate >= _checked_floor(floor)).named("floor")]
    if preserve_totals:
        constraints.append(_totals(rate, data, floor, partial))
    return Model(loss, constraints)


def covariate_model(
    data: Counts,
    covariates: Covariates | None = None,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    floor: float = 1e-6,
    by: str | Sequence[str] = EACH_SLOT,
    positive_over: Region | None = None,
    partial: bool = False,
) -> Model:
    """State the paper's model with covariates: minimise Σ (N βᵀx − M log βᵀx) over βᵀx ≥ floor.

    The rates are λ = βᵀx / D in events per hour, where D is a slot's duration.

    Parameters
    ----------
    data : Counts
        Arrivals M and observations N.
    covariates : optional
        x, in any form that `Coefficients` takes. Default: ``data.covariates``.
    bounds : mapping, optional
        ``{name: (low, high)}`` on coefficients, with None for an open side.
    floor : float
        The least βᵀx, in events per observation.
    by : sequence of str
        What the coefficients are separate for, as in `Coefficients`.
    positive_over : mapping, DataFrame or list, optional
        Keep βᵀx ≥ floor on a whole polyhedron of covariates, so that `Fit.predict` is positive
        there: a box ``{name: (low, high)}``, or any form that `Coefficients.positive_over` takes.
    partial : bool
        Take events with no location, or with a window for a time, as `poisson` does.
    """
    beta = Coefficients(data, covariates, by=by)
    check_covariates(beta, _checked_floor(floor))
    constraints = [(beta.expected >= floor).named("floor")]
    if bounds is not None and not isinstance(bounds, Mapping):
        raise InputError("bounds must be a mapping {name: (low, high)}.")
    names = beta._labels.indexes["covariate"]
    for name, sides in (bounds or {}).items():
        if name not in names:
            raise InputError(f"bounds names {name!r}, but the covariates are {listed(names, 20)}.")
        if not isinstance(sides, tuple | list | np.ndarray) or len(sides) != 2:
            raise InputError(f"The bounds of {name!r} must be a pair (low, high), not {sides!r}.")
        own, (low, high) = beta.isel(covariate=names.get_loc(name)), sides
        if low is not None and not np.all(low == -np.inf):
            constraints.append((own >= low).named(f"{name} low"))
        if high is not None and not np.all(high == np.inf):
            constraints.append((own <= high).named(f"{name} high"))
    if positive_over is not None:
        constraints.append(beta.positive_over(positive_over, floor=floor))
    model = Model(poisson(beta, data, partial=partial), constraints)
    model._review = functools.partial(check_floor, floor)
    return model


def excited_model(data: Counts, lags: Floats, baseline: Baseline, by_zone: bool) -> Model:
    """State `self_exciting_model` on counts by date, with lags in hours."""
    rate = Excited.of(data, lags, baseline, by_zone)
    loss, totals = excited_poisson(rate)
    constraints = []
    for each, total in zip(rate.variables, totals, strict=True):
        constraints.append((each >= 0).named(each._text))
        # What never acts, such as a neighbour where there is none, would be arbitrary.
        if not total.all():
            constraints.append((each * (total == 0) <= 0).named(f"{each._text}: idle"))
    model = Model(loss, constraints)
    model._review = _check_branching
    return model


def _check_branching(fit: Fit) -> None:
    ratio = fit.branching
    assert ratio is not None
    if len(types := ratio["type"].values[ratio.values >= 1]):
        warn(
            f"The branching ratio is 1 or more for the types {listed(types)}, and reaches "
            f"{ratio.values.max():.3g}. Forecasts grow without end, and scenarios stop at "
            f"{MAX_SIMULATED:,} events. A trend that the baseline lacks can cause this."
        )


def _totals(rate: Intensity, data: Counts, floor: float, partial: bool) -> Constraint:
    exposure, cells = data.exposure, ["zone", "time"]
    least = floor * exposure.to_numpy().sum((1, 2))
    lost = data.unlocated.to_numpy().sum(1) if partial else 0
    events = np.maximum(arrays_of(data).arrivals.sum((1, 2)) + lost, least)
    totals = xr.DataArray(events, {"type": exposure.get_index("type")}, "type", "Σ M")
    return ((rate * exposure).sum(cells) == totals).named("totals")


def is_zero(weight: object) -> bool:
    """Tell whether a weight switches its penalty off."""
    return isinstance(weight, Real) and weight == 0


def _checked_floor(floor: object) -> float:
    if not (isinstance(floor, int | float | np.number) and 0 <= floor < np.inf):
        raise InputError(f"{named('floor')} must be a number that is not negative, not {floor!r}.")
    return float(floor)
