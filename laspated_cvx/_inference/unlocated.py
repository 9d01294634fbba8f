"""Allowing for events that have a time but no location."""

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._counts import Counts, arrays_of, layout_of, with_values
from laspated_cvx._counts.counts import check_counts, kinds_of_events

# Past this share, a slot with no located event tells too little to be scaled up.
_HOPELESS = 0.9
_LARGEST_SHARE = 1 - 1e-6


def unlocated_share(data: Counts) -> xr.DataArray:
    """Estimate the chance that an event lacks its location, over (type, time).

    With many events this is U / (U + M), for U events without a location and M with one. With
    few, types and slots share strength: by type, by hour of the day, then by slot. The shares s
    of a type are scaled so that Σ M / (1 − s) = Σ (M + U). Where the report shows events outside
    the zones, the same share of U is taken to lie outside too.
    """
    check_counts(data)
    located = arrays_of(data).arrivals.sum(axis=1).astype(float)
    lost = data.unlocated.values.astype(float)
    if (report := data.report) is not None and report.counted:
        lost *= report.counted / (report.counted + report.outside_zones)
    if (nowhere := lost.any(axis=1) & ~located.any(axis=1)).any():
        raise InputError(
            f"No event of the types {listed(layout_of(data).labels[0][nowhere])} has a location in "
            "the zones, so nothing tells where they arrive. Leave those types out."
        )
    events = located + lost
    share = np.full(lost.shape, lost.sum() / (events.sum() or 1.0))
    for groups in _levels(data):
        share = _refined(share, lost, events, np.broadcast_to(groups, lost.shape))
    odds = share / (1 - share)
    usual = (located > 0) | (share < _HOPELESS)
    restored, wanted = np.sum(located * odds, axis=1), np.sum(lost * usual, axis=1)
    odds *= np.where(usual, (wanted / np.where(restored > 0, restored, np.inf))[:, None], 1.0)
    return layout_of(data).label(odds / (1 + odds), "unlocated_share", ("type", "time"))


def correct_unlocated(data: Counts) -> Counts:
    """Return counts whose rates include the events without a location.

    Exposure and observations are multiplied by 1 − `unlocated_share`, and arrivals stay whole.
    This assumes that, within a type and slot, the loss of a location does not depend on the zone.
    If there is anything to correct, the result holds totals only, without periods or a report.
    """
    share, own = unlocated_share(data).values, arrays_of(data)
    if not own.unlocated.any():
        return data
    blind = (share >= _HOPELESS) & ~own.arrivals.any(axis=1) & (own.unlocated > 0)
    if blind.any():
        warn(
            f"In the slots {listed(np.flatnonzero(blind.any(axis=0)))}, no event of some type has "
            f"a location. They now count as unobserved, and their {own.unlocated[blind].sum():,} "
            "events are left out: their rates can only come from other slots."
        )
    kept = np.where(blind, 0.0, 1 - share)[:, None]
    seen = {"observations": own.observations * kept, "exposure": own.exposure * kept}
    corrected = with_values(data, **seen, unlocated=0)
    if (spans := own.spans) is None:
        return corrected
    # The located windows stay, with their hours scaled as the exposure is.
    kind, zone = spans.places
    spans = spans.with_sizes(spans.sizes * (zone < spans.shape[1]))
    spans = spans.with_hours(spans.hours.data * kept[kind[spans.rows], 0, spans.hours.indices])
    arrivals, _ = spans.added_to(kinds_of_events(data)[0], np.zeros((1, 1), np.int64))
    return Counts(*arrays_of(corrected)._replace(arrivals=arrivals, spans=spans))


def _levels(data: Counts) -> list[Ints]:
    """List groupings of (type, time), from coarse to fine."""
    cells = data.unlocated
    types, slots = np.indices(cells.shape, sparse=True)
    times = [slots]
    if "hour" in cells.coords:
        times.insert(0, pd.factorize(cells["hour"].values, use_na_sentinel=False)[0][None])
    by_type = [types * slots.size + each for each in times] if types.size > 1 else []
    return [types, *times, *by_type]


def _refined(share: Floats, lost: Floats, events: Floats, groups: Ints) -> Floats:
    """Scale each group's shares towards its own record, as far as groups differ beyond chance."""
    parts = (lost, events * share, events * share * (1 - share))
    observed, expected, noise = (np.bincount(groups.ravel(), each.ravel()) for each in parts)
    if not expected.any():
        return share
    spread = np.maximum(np.sum((observed - expected) ** 2 - noise), 0) / np.sum(expected**2)
    variance = spread * expected**2 + noise
    change = spread * expected * (observed - expected) / np.where(variance > 0, variance, np.inf)
    return np.clip(share * (1 + change[groups]), 0, _LARGEST_SHARE)
