"""How much less partly known events tell than events that have a cell.

The information of all the events is at least that of the events which surely belong to one sum. So
intervals that rest on those alone claim no more than the data hold.
"""

from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._counts.grouping import Grouping
from laspated_cvx._counts.partly import PartlyKnown, known_share
from laspated_cvx._inference import pooling
from laspated_cvx._inference.estimate import Estimate

# An event's weight in a sum counts as known if it varies by less than this factor.
_ALIKE = 1.25


def sure_counts(fit: Estimate, grouping: Grouping, weights: Floats) -> tuple[Floats, Floats]:
    """Do as `own_counts` does, for the events that are surely in one sum and their exposure."""
    if (known := fit.partly_known) is None:
        return pooling.own_counts(grouping, weights, fit.arrivals, fit.exposure, fit.rates)
    sure, exposure = _in_one_sum(known, grouping, weights, fit.exposure), fit.exposure

    def events(chosen: Bools, rates: Floats = fit.rates) -> Floats:
        return replace(known, sizes=known.sizes * chosen).shared(rates)

    # A location is lost alike in all zones, but some zones may have more windows than others.
    if (lost := known.unlocated & ~sure).any():
        totals = (each.sum(axis=1, keepdims=True) for each in (events(~lost), fit.arrivals))
        exposure = exposure * known_share(*totals)
    counts, hours = pooling.own_counts(grouping, weights, events(sure), exposure, fit.rates)
    if not np.all(sure | lost):
        # A fit may leave empty a slot that many windows reach, so sharing by hours counts too.
        guides = fit.rates, fit.rates.mean(axis=2, keepdims=True)
        every = np.maximum(*(events(~lost, each) for each in guides))
        hours = hours * known_share(
            counts, pooling.own_counts(grouping, weights, every, exposure, fit.rates)[0]
        )
    return counts, hours


def sure_share(fit: Estimate, grouping: Grouping, weights: Floats) -> Floats:
    """Return the share of each sum's exposure that `sure_counts` leaves."""
    if fit.partly_known is None:
        return np.ones(())
    whole = pooling.own_counts(grouping, weights, fit.arrivals, fit.exposure, fit.rates)[1]
    sure = sure_counts(fit, grouping, weights)[1]
    return np.divide(sure, whole, out=np.ones(whole.shape), where=whole > 0)


def exact_exposure(fit: Estimate) -> Floats:
    """Return the exposure, times the share of each type and time's events that have a cell."""
    if (known := fit.partly_known) is None:
        return fit.exposure
    totals = (each.sum(axis=1, keepdims=True) for each in (known.exact, fit.arrivals))
    return fit.exposure * known_share(*totals)


def _in_one_sum(known: PartlyKnown, grouping: Grouping, weights: Floats, exposure: Floats) -> Bools:
    """Mark the sets whose cells are all in the same sum, with much the same weight per event."""
    shape, starts = known.exact.shape, known.sets.indptr[:-1]
    places = np.unravel_index(known.sets.indices, shape)
    per_event = np.broadcast_to(weights / np.where(exposure > 0, exposure, np.inf), shape)[places]
    sure = np.maximum.reduceat(per_event, starts) <= _ALIKE * np.minimum.reduceat(per_event, starts)
    for axis, place in zip(grouping.axes, places, strict=True):
        codes = axis.codes[place]
        sure &= np.maximum.reduceat(codes, starts) == np.minimum.reduceat(codes, starts)
    return sure
