"""Expected counts and simulated events in a window of real time."""

from collections.abc import Callable, Iterable, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats, Ints, generator
from laspated_cvx._base.errors import InputError, check_limit, listed, warn
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.layout import MAX_CELLS
from laspated_cvx._inference.arguments import Moment, Seed, whole
from laspated_cvx._inference.dated.forecasts import futures
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.stretches import Every, Stretches
from laspated_cvx._inference.variation import Variation
from laspated_cvx._space import Zones, ends_of, geometry_of, is_paired
from laspated_cvx._time.clock import Axis, from_axis
from laspated_cvx._time.timeline import Timeline

MAX_SIMULATED = 50_000_000
# One future: runs of a timeline's pieces, each with its expected events over (type, zone, piece).
Future = Iterable[tuple[Ints, Floats]]
# Each event's type, zone and time.
Drawn = tuple[Ints, Ints, Axis]


def forecast(fit: Estimate, start: Moment, end: Moment, every: Every) -> xr.DataArray:
    """Return expected counts by slot, or by stretches of real time."""
    layout, stretches = layout_of(fit.data), _stretches(fit, start, end, every)
    (types, zones, slots), line = layout.shape, stretches.timeline
    outlook = fit.outlook(line)
    if every is None:
        expected = (
            outlook.expected(fit.rates, line.slot, slots)
            if outlook
            else fit.rates * line.exposure()
        )
        return layout.label(expected, "expected", units="events").copy()
    check_limit("forecasts", types * zones * len(stretches), MAX_CELLS, "Use a longer every=.")
    if outlook:
        expected = outlook.expected(fit.rates, stretches.of_piece, len(stretches))
    else:
        expected = (fit.rates.reshape(-1, slots) @ stretches.hours().T).reshape(types, zones, -1)
    return stretches.forecast(expected, fit.data)


def simulate(
    fit: Estimate, start: Moment, end: Moment, seed: Seed, replicates: int | None
) -> gpd.GeoDataFrame:
    """Draw a Poisson process with the fit's rates, or futures that vary as its periods did."""
    rng, timeline = generator(seed), _stretches(fit, start, end).timeline
    if fit.data.zones is None:
        raise InputError("These counts have no zones in which to place events.")
    if outlook := fit.outlook(timeline):
        expected = outlook.expected(fit.rates, 0 * timeline.slot, 1)
    else:
        expected = fit.rates * timeline.exposure()
    size = 1 if replicates is None else whole("replicates", replicates)
    advice = "Simulate a shorter window" + ("." if size == 1 else ", or fewer replicates.")
    check_limit("simulated events", size * max(expected.sum(), 1), MAX_SIMULATED, advice)
    if outlook:
        varied = replicates is not None
        future, clustering = futures(fit, outlook, varied=varied), outlook.dated.dispersion - 1
        return replicated(fit.data, timeline, future, size, rng, varied * clustering, varied)
    if replicates is not None:
        variation = Variation.of(fit.data)
        future = variation.futures(fit, timeline)
        return replicated(fit.data, timeline, future, size, rng, variation.clustering)
    counts = rng.poisson(expected).ravel()
    busy = np.flatnonzero(counts)
    kind, zone, slot = np.unravel_index(np.repeat(busy, counts[busy]), expected.shape)
    return events_frame(
        fit.data, [(kind, zone, times_in(timeline, slot, rng))], rng, numbered=False
    )


def replicated(
    data: Counts,
    timeline: Timeline,
    future: Callable[[np.random.Generator], Future],
    replicates: int,
    rng: np.random.Generator,
    clustering: float = 0.0,
    numbered: bool = True,
) -> gpd.GeoDataFrame:
    """Draw the events of several futures. Given its future, a count has variance (1 + c) μ."""
    # Clusters of a geometric size with this mean have that variance.
    mean_size, drawn = 1 + clustering / 2, []
    for _ in range(replicates):
        parts = []
        for pieces, expected in future(rng):
            ends = np.cumsum(expected)
            spots = ends[-1] * rng.random(rng.poisson(ends[-1] / mean_size))
            sizes = rng.geometric(1 / mean_size, len(spots))
            cells = np.repeat(np.searchsorted(ends, spots), sizes)
            kind, zone, piece = np.unravel_index(cells, expected.shape)
            parts.append((kind, zone, _within(timeline, pieces[piece], rng)))
        kind, zone, times = map(np.concatenate, zip(*parts, strict=True))
        drawn.append((kind, zone, times))
    return events_frame(data, drawn, rng, numbered=numbered)


def events_frame(
    data: Counts, drawn: Sequence[Drawn], rng: np.random.Generator, *, numbered: bool
) -> gpd.GeoDataFrame:
    """Put the events of each replicate in order of time, and give them places."""
    assert data.zones is not None
    replicate = np.repeat(np.arange(len(drawn)), [len(each[0]) for each in drawn])
    kind, zone, times = map(np.concatenate, zip(*drawn, strict=True))
    order = np.lexsort((times, replicate))
    columns = {
        "time": from_axis(times[order], data.tz, times.dtype.kind == "f"),
        "type": pd.Categorical.from_codes(kind[order], layout_of(data).labels[0]),
    }
    if is_paired(data.zones):
        origin, to = np.divmod(zone[order], len(ends := ends_of(data.zones)))
        columns |= _places(ends, origin, rng, numbered) | _places(ends, to, rng, numbered, "to_")
    else:
        columns |= _places(data.zones, zone[order], rng, numbered)
    if numbered:
        # Categories keep a replicate without events in a tally.
        columns["replicate"] = pd.Categorical.from_codes(replicate, range(len(drawn)), ordered=True)
    points = columns.pop("geometry", np.full(len(order), None))
    return gpd.GeoDataFrame(columns, geometry=points)


def _places(
    zones: Zones, positions: Ints, rng: np.random.Generator, labelled: bool, prefix: str = ""
) -> dict[str, object]:
    """Return the columns that put events in some zones: labels, points, or both."""
    geometry, columns = geometry_of(zones), {}
    if labelled or not geometry.has_shapes:
        labels = zones.labels.rename(None)
        columns[f"{prefix}zone_label"] = pd.Categorical.from_codes(positions, labels)
    if geometry.has_shapes:
        x, y = geometry.sample(positions, rng)
        columns[f"{prefix}geometry"] = gpd.points_from_xy(x, y, crs=zones.crs)
    return columns


def _stretches(fit: Estimate, start: Moment, end: Moment, every: Every = None) -> Stretches:
    stretches = Stretches.of(fit.data, start, end, every)
    warn_of_unobserved(fit, stretches.timeline.exposure() > 0, "The window")
    return stretches


def warn_of_unobserved(fit: Estimate, used: Bools, subject: str) -> None:
    """Warn if the cells `used` lie in slots that were never observed, or have arbitrary rates."""
    data = fit.data
    if fit.exposure.all():
        return
    cells = data.arrivals
    types, slots = (
        cells["type"].values,
        cells["label" if "label" in cells.coords else "time"].values,
    )
    arbitrary = (~fit.identified.values & used).any(axis=1)
    unseen = (~data.exposure.values.any(axis=1, keepdims=True) & used).any(axis=1)
    if not (found := arbitrary | unseen).any():
        return
    some = found.any(axis=1)
    whose = "" if some.all() else f" for the types {listed(types[some])}"
    if (arbitrary & ~unseen).any():
        cause = f"where some zones were never observed{whose}"
    else:
        cause = f"which were never observed{whose}"
    if arbitrary.any():
        effect = (
            "No observation reaches some rates there. Those are arbitrary, so there may be too "
            "few events. See fit.identified."
        )
    else:
        effect = (
            "Their rates are borrowed from other cells, so there may be too few events or too many."
        )
    warn(f"{subject} holds the slots {listed(slots[found.any(axis=0)])}, {cause}. {effect}")


def times_in(timeline: Timeline, slots: Ints, rng: np.random.Generator) -> Axis:
    """Draw a time for each event, uniform over the pieces of its slot."""
    order = np.argsort(timeline.slot, kind="stable")
    ends = np.cumsum(timeline.hours[order])
    edges = np.searchsorted(timeline.slot[order], np.arange(timeline.slots + 1))
    first, last = edges[slots], edges[slots + 1] - 1
    begin = np.r_[0, ends][first]
    spot = begin + rng.random(len(slots)) * (ends[last] - begin)
    piece = order[np.clip(np.searchsorted(ends, spot), first, last)]
    return _within(timeline, piece, rng)


def _within(timeline: Timeline, piece: Ints, rng: np.random.Generator) -> Axis:
    start, end = timeline.start[piece], timeline.end[piece]
    if start.dtype.kind == "f":
        return np.minimum(rng.uniform(start, end), np.nextafter(end, -np.inf))
    return rng.integers(start, end)
