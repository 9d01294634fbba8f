"""The additive model: a log rate that is a sum of penalised effects."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Floats, Seed
from laspated_cvx._base.errors import InputError
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.counts import check_counts
from laspated_cvx._modeling import (
    Expression,
    Model,
    Term,
    Variable,
    Weight,
    exp,
    poisson,
    smooth_times,
    smooth_zones,
    sum_squares,
)
from laspated_cvx._modeling.penalties import time_edges
from laspated_cvx._results import Fit
from laspated_cvx._selection.cycles import Cycles, clustering, cycles_of
from laspated_cvx._selection.flows import distance_bands, routes
from laspated_cvx._selection.patterns import patterns_of
from laspated_cvx._selection.zone_groups import zone_groups
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._space import Zones, ends_of, geometry_of, is_paired
from laspated_cvx._space.pairs import ENDS

# A type without events starts from this many, so that it has a log rate.
_TRACE = 0.01
# The most times of the day that an effect of zones tells apart, and one of types and zones.
_MOST_HOURS, _MOST_HOURS_BY_TYPE = 48, 8
# The most groups of zones that an effect of zones and times tells apart.
_MOST_GROUPS = 400
_BURST_HOURS = 3
# The penalty on peaks ties all of a zone's neighbours to one another.
_MOST_NEIGHBOURS = 100

Label = str | xr.DataArray | None


def additive_model(data: Counts, *, seed: Seed = 0) -> Model:
    """State the log-linear model behind `fit`, with a `Weight` on most of its penalties.

    With λ in events per hour, and the area only if the zones have shapes::

        log λ = log area + type + zone + hour + weekend × hour + time
                + type × (zone + hour + weekend × hour + time)
                + zone × (hour + weekend × hour + time + patterns)
                + type × zone × hour

    On `Zones.pairs`, the area is the product of the ends' areas, and the sum goes on::

                + (origin + destination) × (1 + type + hour + weekend × hour)
                + distance × (1 + type) + route

    The distance is in bands, and a route is a pair together with its reverse.

    Effects that the counts have no labels for are left out, and so is zone × time beside zone ×
    hour with under one event for each of its entries. With more than 400 zones, quiet neighbours
    share their effects in time, over the dimension ``"zone group"``. The level of a zone is drawn
    towards a regression on ``data.covariates``. A pattern is a shape in time in which the zones
    differ. Held-out counts cannot judge the patterns, which come from all the counts, so their
    weights are fixed, as are those of the overall shape of a day.

    Parameters
    ----------
    data : Counts
    seed : int or Generator
        For the patterns of counts that have to be thinned.

    Returns
    -------
    Model
        Call its ``tune``. Its variables are named as above, and its weights as in
        ``"zone × hour: neighbours"``, or after the effect where one serves all its penalties.
    """
    check_observed(data)
    cycles, effects = cycles_of(data), _Effects(data, relative_areas(data))
    _add_levels(effects)
    _add_profiles(effects, cycles, seed)
    hour, weekend = _coarse(cycles.hour, _MOST_HOURS), cycles.weekend
    k, groups = _per_hour(hour), zone_groups(data, _MOST_GROUPS)
    zone = "zone" if groups is None else groups
    if data.zones is not None and is_paired(data.zones):
        _add_flows(effects, data.zones, hour, weekend)
    for by in ([hour], [weekend, hour]):
        effects.add(zone, *by, size=0.2 / k, neighbours=0.5 / k, steps=10 * k, shapes=10 * k)
    parts = _coarse(cycles.hour, _MOST_HOURS_BY_TYPE)
    effects.add("type", zone, parts, size=3, neighbours=3, steps=15)
    _, zones, slots = arrays_of(data).arrivals.shape
    zones = zones if groups is None else len(pd.unique(groups.values))
    if hour is None or arrays_of(data).arrivals.sum() >= zones * slots:
        effects.add(zone, "time", size=1 / k, neighbours=1 / k, steps=50 * k, shapes=25 * k)
    for number, (shape, variance) in enumerate(zip(*patterns_of(data, seed), strict=True), 1):
        pattern = xr.DataArray(shape, dims="time", name=f"pattern {number}")
        effects.add(
            "zone", times=pattern, tuned="no", size=0.125 / variance, neighbours=0.3 / variance
        )
    return effects.model()


def product_model(data: Counts, sizes: xr.DataArray | None, seed: Seed) -> Model:
    """State the effects of zone level × time profile alone. Given sizes take the levels' place."""
    effects = _Effects(data, relative_areas(data) if sizes is None else sizes)
    if sizes is None:
        _add_levels(effects)
    _add_profiles(effects, cycles_of(data), seed)
    return effects.model()


def tuned(model: Model, seed: Seed, settings: Settings) -> tuple[Fit, Iterator[Floats] | None]:
    """Return the tuned fit and its folds' rates; or with no weights or no events, a plain fit."""
    from laspated_cvx._modeling.tuning import tuned_fit

    if model.weights and arrays_of(model.data).arrivals.any():
        return tuned_fit(model, "auto", settings, "auto", None, seed)
    workers = settings.workers
    return model.solve(tol=settings.tol, threads=workers.threads, progress=workers.progress), None


def _add_levels(effects: "_Effects") -> None:
    # The effects of a pair's ends leave its own level little to do.
    size, near = (1, 0.2) if is_paired(effects.data.zones) else (0.0002, 0.005)
    effects.add("zone", size=size, neighbours=near, peaks=0.05, towards=_traits(effects.data))
    effects.add("type", "zone", size=0.3, neighbours=1)


def _add_flows(
    effects: "_Effects", pairs: Zones, hour: xr.DataArray | None, weekend: Label
) -> None:
    """Add what a pair shares with others: its origin, its destination, its length, its reverse."""
    if len(pairs) == 1:
        return
    k = _per_hour(hour)
    for end in (effects.data.arrivals[name] for name in ENDS):
        # Tuned, an end's level wanders into its effects in time.
        effects.add(end, tuned="no", size=0.01, neighbours=0.02)
        effects.add("type", end, size=1, neighbours=1)
        for by in ([hour], [weekend, hour]) if hour is not None else (["time"],):
            effects.add(end, *by, size=0.5 / k, neighbours=0.5 / k, steps=10 * k)
    distance = distance_bands(pairs)
    effects.add(distance, size=0.001, neighbours=0.1)
    effects.add("type", distance, size=1, neighbours=1)
    effects.add(routes(pairs), size=2)


def _add_profiles(effects: "_Effects", cycles: Cycles, seed: Seed) -> None:
    hour, weekend, k = cycles.hour, cycles.weekend, _per_hour(cycles.hour)
    # Duplicate calls and storms make the events worth this many times fewer.
    n = clustering(effects.data, round(_BURST_HOURS * k), seed)
    # The shape of a day is well determined. Tuned, it follows luck, and a burst in one block of
    # periods flattens it. That of a week follows luck too, unless its weights move together.
    effects.add(hour, tuned="no", size=0.1 * n, steps=10 * k * n, bends=20 * k**3 * n)
    effects.add(weekend, hour, tuned="together", size=n, steps=30 * k * n, bends=50 * k**3 * n)
    effects.add("time", tuned="together", size=3 * n, steps=50 * k * n, bends=100 * k**3 * n)
    effects.add("type", hour, size=0.5, steps=30 * k, bends=100 * k**3)
    effects.add("type", weekend, hour, size=10, steps=200 * k)
    effects.add("type", "time", size=5, steps=300 * k)
    for other in cycles.others:
        effects.add(other, size=3, steps=3)
        effects.add("type", other, size=30)


class _Effects:
    """A log rate and its penalties, which begin as a level for each type, per unit of size."""

    def __init__(self, data: Counts, sizes: xr.DataArray | float) -> None:
        self.data, level = data, Variable(data, "type", name="type")
        events = data.arrivals.sum(["zone", "time"]) + _TRACE
        hours = (data.exposure * sizes).sum(["zone", "time"])
        self.flat = (sizes * events / hours.where(hours > 0, hours.max())).rename("flat")
        self.log_rate: Expression = level
        # Just enough to give a type without events an optimum.
        self.penalties: list[Term] = [1e-4 * sum_squares(level)]

    def add(
        self,
        *by: Label,
        times: xr.DataArray | None = None,
        towards: dict[str, xr.DataArray] | None = None,
        tuned: Literal["apart", "together", "no"] = "apart",
        **weights: float,
    ) -> None:
        """Add an effect, with penalties that start from these weights, if it has several labels.

        It multiplies the shape ``times``. With ``towards``, the penalties are on what a regression
        on those covariates leaves. Weights are tuned apart, by one common factor, or not at all.
        """
        data, labels = self.data, [each for each in by if each is not None]
        sizes = [data.arrivals.sizes[each] for each in labels if isinstance(each, str)]
        if len(labels) < len(by) or 1 in sizes:
            return
        names = [each if isinstance(each, str) else str(each.name) for each in labels]
        name, last = " × ".join(names if times is None else [*names, str(times.name)]), names[-1]
        name = name.replace("zone group", "zone")
        effect: Expression = Variable(data, labels, name=name)
        self.log_rate += effect if times is None else effect * times
        for trait, values in (towards or {}).items():
            slope = Variable(data, (), name=f"covariate {trait}")
            effect -= slope * values
            self.penalties.append(
                0.1 * Weight(f"{name}: size", weights["size"]) * sum_squares(slope)
            )
        step = effect - effect.roll(**{last: 1})
        terms = {"size": lambda: sum_squares(effect), "steps": lambda: smooth_times(effect, data)}
        if len(data.edges):
            terms["neighbours"] = lambda: smooth_zones(effect, data)
            if np.bincount(data.edges.ravel()).max() <= _MOST_NEIGHBOURS:
                terms["peaks"] = lambda: sum_squares(_peaks(effect, data))
        if last != "time" or _is_ring(data):
            terms["bends"] = lambda: smooth_times(step, data)
            if len(data.edges):
                terms["shapes"] = lambda: smooth_zones(step, data)
        for kind in (each for each in weights if each in terms):
            weight: Weight | float = weights[kind]
            if tuned == "apart":
                weight = Weight(f"{name}: {kind}", weights[kind])
            elif tuned == "together":
                weight = weights[kind] * Weight(name)
            self.penalties.append(weight * terms[kind]())

    def model(self) -> Model:
        """Return the likelihood with the penalties."""
        return Model(sum(self.penalties, poisson(exp(self.log_rate) * self.flat, self.data)))


def _peaks(level: Expression, data: Counts) -> Expression:
    """Return each zone's level, less the mean over itself and its neighbours."""
    itself = np.arange(level.shape[0]).repeat(2).reshape(-1, 2)
    centre, member = np.concatenate([itself, data.edges, data.edges[:, ::-1]]).T
    groups = xr.DataArray(centre, dims="zone", name="centre")
    own, around = (level.isel(zone=each).groupby(groups).mean() for each in (centre, member))
    return own - around


def check_observed(data: Counts) -> None:
    """Refuse anything but counts with some exposure."""
    check_counts(data)
    if not arrays_of(data).exposure.any():
        raise InputError("These counts have no exposure: no cell was ever observed.")


def relative_areas(data: Counts) -> xr.DataArray | float:
    """Return the zones' areas over their mean, or 1 if they have no shapes."""
    if data.zones is None or not geometry_of(ends_of(data.zones)).has_shapes:
        return 1.0
    area = ends_of(data.zones).area
    if is_paired(data.zones):
        area = xr.DataArray(np.outer(area, area).ravel(), {"zone": data.zones.labels}, "zone")
    return (area / area.mean()).clip(min=1e-12)


def _traits(data: Counts) -> dict[str, xr.DataArray]:
    """Return the zones' covariates that vary, centred on a scale that is a log far from zero."""
    if (table := data.covariates) is None or "zone" not in table.dims:
        return {}
    table = table.mean([dim for dim in table.dims if dim not in ("covariate", "zone")])
    found = {}
    for name in table.indexes["covariate"]:
        values = table.sel(covariate=name, drop=True)
        if np.ptp(values.values) > 1e-3 * abs(values).max():
            scaled = np.arcsinh(10 * values / abs(values).mean())
            found[str(name)] = (scaled - scaled.mean()).rename(str(name))
    return found


def _per_hour(hour: xr.DataArray | None) -> float:
    """Return the slots in an hour: shorter ones need heavier weights for the same smoothness."""
    return 0.1 if hour is None else len(np.unique(hour)) / 24


def _coarse(hour: xr.DataArray | None, most: int) -> xr.DataArray | None:
    if hour is None:
        return None
    labels, places = np.unique(hour, return_inverse=True)
    run = -(-len(labels) // most)
    return hour.where(hour.isnull(), labels[places // run * run])


def _is_ring(data: Counts) -> bool:
    """Tell whether each slot follows the one before it, and no other."""
    edges, slots = time_edges(data), arrays_of(data).arrivals.shape[2]
    return len(edges) == slots and bool(np.isin(np.ptp(edges, axis=1), (1, slots - 1)).all())
