"""The likely size of every cell, so that no solver depends on the units."""

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._primitives.flat import Flat
from laspated_cvx._solvers.components import Components


def typical_sizes(flat: Flat, parts: Components) -> Floats:
    """Return a positive size for each cell: its own rate, shrunk towards its part's mean."""
    size = flat.size
    exposure = np.where(flat.low >= 0, np.maximum(flat.cost, 0), 0)
    events, hours = parts.sum(flat.count), parts.sum(exposure)
    overall = hours.sum() / (events.sum() + 1) if hours.any() else 1.0
    wait = np.where(hours > 0, hours / (events + 1), overall)
    sizes = (flat.count + 1) / (exposure + wait[parts.of_cell])
    np.maximum(sizes, flat.low, out=sizes)
    if flat.rows.nnz and (observed := exposure[size:]).any():
        # A coefficient's size lets it explain its share of the events in its rows.
        explained = flat.absolute_rows.T @ observed
        shares = observed * sizes[size:] / np.maximum(np.diff(flat.rows.indptr), 1)
        touched = flat.rows.copy()
        touched.data[:] = 1
        known = (explained > 0) & (exposure[:size] == 0)
        sizes[:size][known] = (touched.T @ shares)[known] / explained[known]
    own, low, high = sizes[:size], flat.low[:size], flat.high[:size]
    reach = np.maximum(np.abs(low), np.abs(high))
    np.maximum(own, np.maximum(low, -high), out=own)
    np.minimum(own, np.where(reach > 0, reach, np.inf), out=own)
    if len(others := size + np.flatnonzero(exposure[size:] == 0)):
        spans = flat.magnitudes(own)[others]
        sizes[others] = np.where(spans > 0, spans, 1.0)
    return sizes
