"""Expected counts and simulated events in a window of real time."""

import re
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Floats, Ints, generator
from laspated_cvx._base.errors import InputError, check_limit, listed, warn
from laspated_cvx._counts.layout import MAX_CELLS
from laspated_cvx._inference.arguments import positive
from laspated_cvx._time.clock import Axis, from_axis, from_wall, to_axis, to_wall
from laspated_cvx._time.timeline import MAX_PIECES, Timeline
from laspated_cvx._time.windows import parse_windows

MAX_SIMULATED = 50_000_000


def window_exposure(fit: Any, start: Any, end: Any) -> xr.DataArray:
    """Return the hours that each slot has in a window."""
    hours = _timeline(fit, _window(fit, start, end)).exposure()
    return fit.data._layout.label(hours, "exposure", ("time",))


def forecast(fit: Any, start: Any, end: Any, every: Any) -> xr.DataArray:
    """Return expected counts by slot, or by stretches of real time."""
    from scipy import sparse

    layout, window = fit.data._layout, _window(fit, start, end)
    if every is None:
        expected = fit._rates * _timeline(fit, window).exposure()
        return layout.label(expected, "expected", units="events").copy()
    starts = _starts(window[0], every, fit.data.tz)
    types, zones, slots = layout.shape
    check_limit("forecasts", types * zones * len(starts), MAX_CELLS, "Use a longer every=.")
    timeline = _timeline(fit, window, starts)
    stretch = np.searchsorted(starts, timeline.start, side="right") - 1
    hours = sparse.csr_array((timeline.hours, (timeline.slot, stretch)), (slots, len(starts)))
    expected = (fit._rates.reshape(-1, slots) @ hours).reshape(types, zones, -1)
    cells = fit.data.arrivals
    coords = {"type": cells["type"].values, "zone": cells["zone"].values}
    coords["start"] = from_axis(starts, fit.data.tz, fit.data.calendar._numeric)
    return xr.DataArray(expected, coords, tuple(coords), "expected", {"units": "events"})


def simulate(fit: Any, start: Any, end: Any, seed: Any) -> gpd.GeoDataFrame:
    """Draw a Poisson process with the fit's rates."""
    rng, data = generator(seed), fit.data
    timeline = _timeline(fit, _window(fit, start, end))
    if data.zones is None:
        raise InputError("These counts have no zones in which to place events.")
    expected = fit._rates * timeline.exposure()
    check_limit("simulated events", expected.sum(), MAX_SIMULATED, "Simulate a shorter window.")
    counts = rng.poisson(expected).ravel()
    busy = np.flatnonzero(counts)
    kind, zone, slot = np.unravel_index(np.repeat(busy, counts[busy]), expected.shape)
    times = _times_in(timeline, slot, rng)
    order = np.argsort(times, kind="stable")
    x, y = data.zones._sample(zone[order], rng)
    columns = {
        "time": from_axis(times[order], data.tz, data.calendar._numeric),
        "type": pd.Categorical.from_codes(kind[order], data._layout.labels[0]),
    }
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=data.zones.crs)


def _window(fit: Any, start: Any, end: Any) -> Axis:
    data = fit.data
    if data.calendar is None:
        raise InputError(
            "These counts have no calendar, so dates mean nothing to them. Multiply fit.intensity "
            "by hours, or give prediction_interval an exposure=."
        )
    return parse_windows([(start, end)], data.tz, data.calendar._numeric, "(start, end)")


def _timeline(fit: Any, window: Axis, also_at: Axis | None = None) -> Timeline:
    timeline = fit.data.calendar._timeline(window, fit.data.tz, also_at)
    unknown = ~fit.identified.values.all(axis=(0, 1)) & (timeline.exposure() > 0)
    if unknown.any():
        warn(
            f"The window holds the slots {listed(fit.data.calendar._coords['label'][unknown])}, "
            "where no observation reaches some rates. Those are arbitrary, so there "
            "may be too few events. See fit.identified."
        )
    return timeline


def _starts(window: Axis, every: Any, tz: str | None) -> Axis:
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


def _from_its_start(every: Any) -> Any:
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
