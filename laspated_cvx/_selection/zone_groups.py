"""Groups of neighbouring zones, for effects that a fine zoning has too few events to tell apart."""

import heapq

import numpy as np
import xarray as xr

from laspated_cvx._counts import Counts, arrays_of, layout_of

# Each zone also counts for this share of the mean, so that empty land is not all one group.
_FOR_ITSELF = 0.1


def zone_groups(data: Counts, most: int) -> xr.DataArray | None:
    """Join the quietest group to its quietest neighbour, until at most so many have neighbours.

    A group has the label of its busiest zone. Return None if no zones are joined.
    """
    events = arrays_of(data).arrivals.sum(axis=(0, 2), dtype=float)
    neighbours: dict[int, set[int]] = {}
    for first, second in np.concatenate([data.edges, data.edges[:, ::-1]]).tolist():
        neighbours.setdefault(first, set()).add(second)
    if len(neighbours) <= most:
        return None
    sizes = (events + (_FOR_ITSELF * events.mean() or 1.0)).tolist()
    queue, members = sorted((sizes[k], k) for k in neighbours), {k: [k] for k in neighbours}
    while len(neighbours) > most:
        size, group = heapq.heappop(queue)
        if group not in neighbours or size != sizes[group]:
            continue
        if not (around := neighbours.pop(group)):
            continue
        _, host = min((sizes[k], k) for k in around)
        for other in around:
            neighbours[other].remove(group)
            neighbours[other] |= {host} if other != host else around - {host}
        sizes[host] += size
        members[host] += members.pop(group)
        heapq.heappush(queue, (sizes[host], host))
    busiest = np.arange(len(events))
    for own in members.values():
        busiest[own] = own[events[own].argmax()]
    labels = layout_of(data).labels[1].to_numpy()
    return xr.DataArray(labels[busiest], dims="zone", name="zone group")
