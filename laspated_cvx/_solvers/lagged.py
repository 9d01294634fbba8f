"""Sums of events over bands of lags, and their effect on later times, one zone at a time.

Events are a sparse matrix over (type × zone, time), and shares one over (zone, zone).
"""

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._solvers.compile import kernel

_Sparse = tuple[Ints, Ints, Floats]


@kernel
def sum_behind(events: _Sparse, shares: _Sparse, first: Ints, out: Floats) -> None:
    """Fill `out`, over (own or neighbours', cell with events, band), with the events in the band.

    Band k of time t holds the times from ``first[t, k + 1]`` up to ``first[t, k]``.
    """
    (starts, times, counts), zones = events, len(shares[0]) - 1
    own, around = np.empty(len(first) + 1), np.empty(len(first) + 1)
    for row in range(len(starts) - 1):
        if starts[row] == starts[row + 1]:
            continue
        for t in range(len(own)):
            own[t] = around[t] = 0.0
        for entry in range(starts[row], starts[row + 1]):
            own[times[entry] + 1] = counts[entry]
        zone = row % zones
        for link in range(shares[0][zone], shares[0][zone + 1]):
            other = row - zone + shares[1][link]
            for entry in range(starts[other], starts[other + 1]):
                around[times[entry] + 1] += shares[2][link] * counts[entry]
        here = there = 0.0
        for t in range(len(own)):
            here, there = here + own[t], there + around[t]
            own[t], around[t] = here, there
        for entry in range(starts[row], starts[row + 1]):
            for k in range(first.shape[1] - 1):
                late, early = first[times[entry], k], first[times[entry], k + 1]
                out[0, entry, k] = own[late] - own[early]
                out[1, entry, k] = around[late] - around[early]


@kernel
def add_ahead(events: _Sparse, shares: _Sparse, first: Ints, steps: Floats, out: Floats) -> None:
    """Add to `out`, over (type × zone, later time), the effect of each event.

    That of an event at t changes at ``first[t, k]``, by ``steps[own or neighbours', type, k]``.
    """
    (starts, times, counts), zones = events, len(shares[0]) - 1
    changes = np.zeros(out.shape[1] + 1)
    for row in range(len(out)):
        kind, zone = row // zones, row % zones
        for link in range(shares[0][zone] - 1, shares[0][zone + 1]):
            # The zone itself comes before its neighbours.
            side, other, share = 0, row, 1.0
            if link >= shares[0][zone]:
                side, other, share = 1, row - zone + shares[1][link], shares[2][link]
            for entry in range(starts[other], starts[other + 1]):
                for k in range(first.shape[1]):
                    changes[first[times[entry], k]] += share * counts[entry] * steps[side, kind, k]
        level = 0.0
        for t in range(out.shape[1]):
            level, changes[t] = level + changes[t], 0.0
            # Steps that cancel can leave a sum just under zero.
            out[row, t] += max(level, 0.0)
