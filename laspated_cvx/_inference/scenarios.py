"""Expected counts and simulated events in a window of real time."""

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy
import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats, Ints, generator
from laspated_cvx._base.errors import InputError, check_limit, listed, warn
from laspated_cvx._counts import layout_of
from laspated_cvx._counts.layout import MAX_CELLS
from laspated_cvx._inference.arguments import Moment, Seed, positive
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._space import geometry_of
from laspated_cvx._time import slots_of
from laspated_cvx._time.clock import Axis, from_axis, from_wall, to_axis, to_wall
from laspated_cvx._time.slots import Slots
from laspated_cvx._time.timeline import MAX_PIECES, Timeline
from laspated_cvx._time.windows import parse_windows

MAX_SIMULATED = 50_000_000


def window_exposure(fit: Estimate, start: Moment, end: Moment) -> xr.DataArray:
    """Return the hours that each slot has in a window."""
    window = _window(fit, start, end)
    hours = _slots(fit).timeline(window, fit.data.tz).exposure()
    return layout_of(fit.data).label(hours, "exposure", ("time",))


def forecast(fit: Estimate, start: Moment, end: Moment, every: object) -> xr.DataArray:
    """Return expected counts by slot, or by stretches of real time."""
    layout, window = layout_of(fit.data), _window(fit, start, end)
    if every is None:
        expected = fit.rates * _timeline(fit, window).exposure()
        return layout.label(expected, "expected", units="events").copy()
    starts = _starts(window[0], every, fit.data.tz)
    types, zones, slots = layout.shape
    check_limit("forecasts", types * zones * len(starts), MAX_CELLS, "Use a longer every=.")
    timeline = _timeline(fit, window, starts)
    stretch = np.searchsorted(starts, timeline.start, side="right") - 1
    hours = scipy.sparse.csr_array((timeline.hours, (timeline.slot, stretch)), (slots, len(starts)))
    expected = (fit.rates.reshape(-1, slots) @ hours).reshape(types, zones, -1)
    cells = fit.data.arrivals
    coords: dict[str, object] = {"type": cells["type"].values, "zone": cells["zone"].values}
    # Local clock readings: xarray's dates, netCDF and Excel all refuse times with a zone.
    tz, numeric = fit.data.tz, _slots(fit).numeric
    local = from_axis(starts if numeric else to_wall(starts, tz), None, numeric)
    coords["start"] = ("start", local, {} if tz is None or numeric else {"tz": tz})
    return xr.DataArray(expected, coords, tuple(coords), "expected", {"units": "events"})


def simulate(fit: Estimate, start: Moment, end: Moment, seed: Seed) -> gpd.GeoDataFrame:
    """Draw a Poisson process with the fit's rates."""
    rng, data = generator(seed), fit.data
    timeline = _timeline(fit, _window(fit, start, end))
    if data.zones is None:
        raise InputError("These counts have no zones in which to place events.")
    expected = fit.rates * timeline.exposure()
    check_limit("simulated events", expected.sum(), MAX_SIMULATED, "Simulate a shorter window.")
    counts = rng.poisson(expected).ravel()
    busy = np.flatnonzero(counts)
    kind, zone, slot = np.unravel_index(np.repeat(busy, counts[busy]), expected.shape)
    times = _times_in(timeline, slot, rng)
    order = np.argsort(times, kind="stable")
    columns = {
        "time": from_axis(times[order], data.tz, _slots(fit).numeric),
        "type": pd.Categorical.from_codes(kind[order], layout_of(data).labels[0]),
    }
    if not geometry_of(data.zones).has_shapes:
        columns["zone_label"] = pd.Categorical.from_codes(
            zone[order], data.zones.labels.rename(None)
        )
        return gpd.GeoDataFrame(columns, geometry=np.full(len(order), None))
    x, y = geometry_of(data.zones).sample(zone[order], rng)
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=data.zones.crs)


def _slots(fit: Estimate) -> Slots:
    if fit.data.calendar is None:
        raise InputError(
            "These counts have no calendar, so dates mean nothing to them. Multiply fit.intensity "
            "by hours, or give prediction_interval an exposure=."
        )
    return slots_of(fit.data.calendar)


def _window(fit: Estimate, start: Moment, end: Moment) -> Axis:
    return parse_windows([(start, end)], fit.data.tz, _slots(fit).numeric, "(start, end)")


def _timeline(fit: Estimate, window: Axis, also_at: Axis | None = None) -> Timeline:
    timeline = _slots(fit).timeline(window, fit.data.tz, also_at)
    warn_of_unobserved(fit, timeline.exposure() > 0, "The window")
    return timeline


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


def _starts(window: Axis, every: object, tz: str | None) -> Axis:
    """Return the window's start, and the marks of a frequency on the local clock inside it."""
    low, high = window
    if window.dtype.kind == "f":
        step = positive("every", every)
        check_limit("stretches", (high - low) / step, MAX_PIECES, "Use a longer every=.")
        marks: Floats = low + step * np.arange(np.ceil((high - low) / step - 1e-9))
    else:
        first, last = from_axis(to_wall(window, tz), None)
        try:
            offset = pd.tseries.frequencies.to_offset(_from_its_start(every))
            stride = (first + 2 * offset) - (first + offset)
            if stride <= pd.Timedelta(0):
                raise ValueError(every)
        except (TypeError, ValueError):
            raise InputError(
                f"every must be a pandas frequency such as '1h', '1D' or '1 month', not {every!r}."
            ) from None
        check_limit("stretches", (last - first) / stride, MAX_PIECES, "Use a longer every=.")
        if stride <= pd.Timedelta(hours=1):  # a repeated hour gets stretches of its own
            marks = to_axis(pd.date_range(*from_axis(window, None), freq=offset))[0]
        else:
            origin = first.normalize() if stride >= pd.Timedelta(days=1) else first
            marks = from_wall(to_axis(pd.date_range(origin, last, freq=offset))[0], tz)
    return np.union1d([low], marks[(marks > low) & (marks < high)])


def _from_its_start(every: object) -> object:
    """Make weeks begin on Monday, and months, quarters and years on their first day.

    pandas anchors "W" on Sunday, and "ME" on the last day of the month.
    """
    anchors = {"W|[Ww]eeks?": "W-MON", "ME?|[Mm]onths?": "MS", "QE?": "QS", "YE?|[Yy]ears?": "YS"}
    for spellings, anchor in anchors.items():
        if found := re.fullmatch(rf"(\d*) ?(?:{spellings})", str(every)):
            return found[1] + anchor
    return every


def _times_in(timeline: Timeline, slots: Ints, rng: np.random.Generator) -> Axis:
    """Draw a time for each event, uniform over the pieces of its slot."""
    order = np.argsort(timeline.slot, kind="stable")
    ends = np.cumsum(timeline.hours[order])
    edges = np.searchsorted(timeline.slot[order], np.arange(timeline.slots + 1))
    first, last = edges[slots], edges[slots + 1] - 1
    begin = np.r_[0, ends][first]
    spot = begin + rng.random(len(slots)) * (ends[last] - begin)
    piece = order[np.clip(np.searchsorted(ends, spot), first, last)]
    start, end = timeline.start[piece], timeline.end[piece]
    if start.dtype.kind == "f":
        return np.minimum(rng.uniform(start, end), np.nextafter(end, -np.inf))
    return rng.integers(start, end)
