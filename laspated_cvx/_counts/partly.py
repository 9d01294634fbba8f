"""Events of which only a set of cells is known: those with no location, or with a window."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy
import xarray as xr

from laspated_cvx._base.arrays import Amounts, Bools, Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.memory import check_memory
from laspated_cvx._counts.counts import Counts, arrays_of, kinds_of_events

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BYTES_PER_ENTRY = 100
_LEAST_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class PartlyKnown:
    """The events that have a cell, and the sets that hold the others.

    A row of `sets` has the weight h of each cell, in C order: the hours of a window, and 1 without
    one. Without a location, these are times the zone's exposure over the most of any zone.
    """

    exact: Amounts
    sets: csr_array
    sizes: Amounts
    unlocated: Bools
    chosen: Ints  # the sets' numbers, among all (type, time) and then all spans

    @classmethod
    def of(cls, data: Counts, *, unlocated: bool = True) -> PartlyKnown:
        """Find the sets that hold events, with those of events without a location or not."""
        own, (exact, lost, spanned) = arrays_of(data), kinds_of_events(data)
        types, zones, slots = shape = own.layout.shape
        kind, slot = np.divmod(np.arange(lost.size), slots)
        zone, sizes = np.full(lost.size, zones), np.concatenate([lost.ravel(), spanned])
        parts = np.ones(lost.size), slot, np.arange(lost.size + 1)
        hours = scipy.sparse.csr_array(parts, (lost.size, slots))
        if own.spans is not None:
            kind, zone = map(np.concatenate, zip((kind, zone), own.spans.places, strict=True))
            hours = scipy.sparse.vstack([hours, own.spans.hours], format="csr")
        chosen = np.flatnonzero((sizes > 0) & (unlocated | (zone < zones)))
        kind, zone, entries = kind[chosen], zone[chosen], hours[chosen].tocoo()

        widths = np.where(zone < zones, 1, zones)[entries.row]
        advice = "Use larger zones or longer slots, or leave out the widest windows."
        what = f"Partly known events that reach {widths.sum():,} cells in all"
        check_memory(what, _BYTES_PER_ENTRY * int(widths.sum()), advice)
        row, slot, weight = (np.repeat(a, widths) for a in (entries.row, entries.col, entries.data))
        place = np.arange(len(row)) - np.repeat(np.cumsum(widths) - widths, widths)
        place += (zone % zones)[row]
        if own.exposure.shape[1] > 1:
            most = own.exposure.max(axis=1, keepdims=True)
            seen = np.broadcast_to(own.exposure / np.where(most > 0, most, 1.0), shape)
            weight = weight * np.where(zone[row] < zones, 1.0, seen[kind[row], place, slot])
        cell = (kind[row] * zones + place) * slots + slot
        sets = scipy.sparse.csr_array((weight, (row, cell)), (len(chosen), types * zones * slots))
        sets.eliminate_zeros()
        if not np.diff(sets.indptr).all():
            raise InputError("Some events have no location at a time when no zone was observed.")
        return cls(exact, sets, sizes[chosen], zone == zones, chosen)

    def sizes_in(self, part: Counts) -> Amounts:
        """Return the events that a fold of the same counts has in each set.

        One that reaches cells which the fold did not observe is left out: nothing bounds it there.
        """
        _, lost, spanned = kinds_of_events(part)
        sizes = np.concatenate([lost.ravel(), spanned])[self.chosen]
        if (unseen := arrays_of(part).exposure == 0).any():
            sizes *= self.sets @ np.broadcast_to(unseen, self.exact.shape).ravel() == 0
        return sizes

    def costs_in(self, part: Counts) -> Floats:
        """Return c > 0 for each set that a fold has events in, with Sᵀc at most half the exposure.

        A set's − U log s alone falls without end, so it limits no rate, and bounds need limits.
        Moving c s to it from Σ E λ gives it a least value, and leaves the objective as it is.
        """
        sizes, sets = self.sizes_in(part), self.sets
        exposure = np.broadcast_to(arrays_of(part).exposure, self.exact.shape).ravel()
        asked = sets.T @ sizes
        room = exposure / np.where(asked > 0, 2 * asked, 1.0)
        return sizes * np.minimum.reduceat(room[sets.indices], sets.indptr[:-1])

    def shared(self, rates: Floats) -> Floats:
        """Return all the events, with those of each set shared in proportion to h λ."""
        flat = np.broadcast_to(rates, self.exact.shape).ravel()
        # The least rate keeps a set's events where all its rates are zero.
        flat = np.maximum(flat, 1e-200)
        shares = flat * (self.sets.T @ (self.sizes / (self.sets @ flat)))
        return self.exact + shares.reshape(self.exact.shape)


def partly_known(data: Counts, *, unlocated: bool = True) -> PartlyKnown | None:
    """Return the partly known events, if there are any."""
    own = arrays_of(data)
    if own.spans is None and not (unlocated and own.unlocated.any()):
        return None
    known = PartlyKnown.of(data, unlocated=unlocated)
    return known if len(known.sizes) else None


def known_share(known: Amounts, events: Amounts) -> Floats:
    """Estimate the share of some events that is known, with one more event at the overall share."""
    usual = max((known.sum() + 1) / (events.sum() + 1), _LEAST_SHARE)
    return np.minimum((known + usual) / (events + 1), 1.0)


def located_share(data: Counts) -> Floats:
    """Estimate the share of the events that have a location, over (type, time)."""
    located = arrays_of(data).arrivals.sum(axis=1)
    return known_share(located, located + data.unlocated.to_numpy())


def located_exposure(data: Counts) -> xr.DataArray:
    """Return the exposure at which rates of all the events predict those with a location."""
    return data.exposure * located_share(data)[:, None]
