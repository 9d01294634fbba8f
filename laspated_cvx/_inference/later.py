"""A fit's rates on the dates of other counts."""

import numpy as np

from laspated_cvx._base.labels import aligned
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.by_slot import by_slot, observed_span
from laspated_cvx._counts.partly import located_share
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.excitation import Past, check_exact_times, dated_rates


def on_dates(fit: Estimate, data: Counts) -> Estimate:
    """Return the rates on counts by date. Self-exciting ones know all the earlier events."""
    layout = layout_of(fit.data).on_slots().on_dates(dates := layout_of(data).dates)
    assert dates is not None
    hours = data.exposure
    if fit.partial:
        # One occurrence has too few events to tell its own share.
        hours = hours * located_share(by_slot(data))[:, None, dates.keys[0]]
    arrivals, exposure = (
        aligned(each, layout.cells, "The new counts") for each in (data.arrivals, hours)
    )
    new = Counts(
        layout,
        np.broadcast_to(arrivals, layout.shape),
        np.sign(exposure),
        exposure,
        np.zeros((1, 1)),
    )
    if fit.dated is not None:
        rates = dated_rates(fit.rates, fit.dated, fit.data, layout)
    elif (excitation := fit.excitation) is None:
        rates = fit.rates[..., dates.keys[0]]
    else:
        check_exact_times(data)
        past = excitation.past
        if observed_span(data)[0] < observed_span(fit.data)[1]:  # no event may act twice
            observed = np.broadcast_to(exposure.any(axis=(0, 1)), dates.start.shape)
            past = past.where(~np.isin(past.start, dates.start[observed]))
        rates = excitation.rates(layout, past, Past.of(new))
    return Estimate(data=new, rates=rates, find_identified=lambda: np.array(True))
