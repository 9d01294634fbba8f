"""What pairs of an origin and a destination have in common, beside their ends."""

import numpy as np
import scipy
import xarray as xr

from laspated_cvx._base.arrays import Floats
from laspated_cvx._space import Zones, ends_of, geometry_of
from laspated_cvx._space.pairs import lengths, split

_BANDS_PER_DOUBLING = 3


def distance_bands(pairs: Zones) -> xr.DataArray:
    """Label each pair with the rounded distance between its ends, which is 0 within a zone."""
    distance = _distances(ends_of(pairs))
    steps = np.round(_BANDS_PER_DOUBLING * np.log2(np.where(distance > 0, distance, 1)))
    middles, band = np.unique(2 ** (steps / _BANDS_PER_DOUBLING), return_inverse=True)
    labels = np.array([float(f"{each:.3g}") for each in middles])[band] * (distance > 0)
    return xr.DataArray(labels, dims="zone", name="distance")


def routes(pairs: Zones) -> xr.DataArray:
    """Label each pair and its reverse alike, as the first of the two is."""
    origin, destination = split(geometry_of(ends_of(pairs)).partition)
    first = np.minimum(np.arange(len(pairs)), destination * len(ends_of(pairs)) + origin)
    labels = np.array([each.replace(" → ", " ↔ ") for each in pairs.labels], object)
    return xr.DataArray(labels[first], dims="zone", name="route")


def _distances(ends: Zones) -> Floats:
    """Return the km of each pair or, without shapes, the fewest steps between neighbours."""
    if geometry_of(ends).has_shapes:
        return lengths(geometry_of(ends).partition)
    links = scipy.sparse.csr_matrix((np.ones(len(ends.edges)), ends.edges.T), (len(ends),) * 2)
    steps = scipy.sparse.csgraph.shortest_path(links, directed=False, unweighted=True).ravel()
    return np.nan_to_num(steps, posinf=steps[np.isfinite(steps)].max() + 1)
