"""The test of complete spatial randomness."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Floats, Ints, generator
from laspated_cvx._base.errors import InputError, check_limit, listed
from laspated_cvx._base.labels import aligned
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.counts import check_counts
from laspated_cvx._inference.arguments import Seed, whole
from laspated_cvx._inference.dispersion import DispersionTest
from laspated_cvx._space import geometry_of, is_paired

MAX_DRAWN_COUNTS = 2_000_000_000
_CHUNK_ENTRIES = 2_000_000


def spatial_randomness(
    data: Counts,
    *,
    type: Hashable | None = None,
    area: ArrayLike | None = None,
    draws: int = 999,
    seed: Seed = 0,
) -> DispersionTest:
    """Test whether events fall independently and evenly over the region.

    Given their number, the zones' totals M are then multinomial, with chances p in proportion to
    area × exposure. The statistic Σ M (M − 1) / p is ranked among draws from that law, so the test
    keeps its size when most zones are empty. The ratio is Pearson's χ² over its degrees of freedom.

    Parameters
    ----------
    data : Counts
    type : label, optional
        Test one type. By default all are taken together.
    area : float, array or DataArray, optional
        The size of each zone; by default its area. With populations, the test is of equal rates
        per person. Counts without zones need it: 1 says that all are equal.
    draws : int
        The least p-value is 1 / (draws + 1).
    seed : int or Generator
    """
    check_counts(data)
    rng, draws = generator(seed), whole("draws", draws)
    observed, expected = _totals(data, type, area)
    events, chances = int(observed.sum()), expected / expected.sum()
    check_limit("drawn counts", draws * len(chances), MAX_DRAWN_COUNTS, "Lower draws=.")

    def statistic(counts: Floats | Ints) -> Floats:
        return (counts * (counts - 1.0)) @ (1 / chances)

    least, rows = statistic(observed) * (1 - 1e-12), max(_CHUNK_ENTRIES // len(chances), 1)
    reached = sum(
        np.count_nonzero(statistic(rng.multinomial(events, chances, min(rows, left))) >= least)
        for left in range(draws, 0, -rows)
    )
    return DispersionTest(
        float(np.sum((observed - expected) ** 2 / expected) / (len(chances) - 1)),
        float((reached + 1) / (draws + 1)),
        f"events are independent, and even over the {len(chances):,} zones by their size",
        degrees_of_freedom=len(chances) - 1,
    )


def _totals(data: Counts, kind: Hashable, area: ArrayLike | None) -> tuple[Floats, Floats]:
    """Return the observed and expected totals of the zones that can have events."""
    types, zones, _ = layout_of(data).labels
    if arrays_of(data).arrivals.dtype.kind == "f":
        raise InputError("Only whole counts can be tested, and these arrivals are fractional.")
    if kind is not None and kind not in list(types):
        raise InputError(f"There is no type {kind!r}. The types are {listed(types)}.")
    if area is None:
        if data.zones is None or not geometry_of(data.zones).has_shapes:
            lack = "no zones" if data.zones is None else "zones that are only labels, with no areas"
            lack = "pairs of zones, which have no areas" if is_paired(data.zones) else lack
            raise InputError(f"These counts have {lack}. Give area=, or area=1 if all are equal.")
        area = data.zones.area
    sizes = aligned(area, data.arrivals.isel(type=0, time=0, drop=True), "area", negative=False)
    chosen = slice(None) if kind is None else [list(types).index(kind)]
    arrivals = arrays_of(data).arrivals[chosen]
    room = data.exposure.values[chosen] * sizes.reshape(-1, 1)
    total = room.sum(axis=1)
    # Each slot's events are shared among the zones that were observed in it.
    per_room = arrivals.sum(axis=1) / np.where(total > 0, total, np.inf)
    observed, expected = arrivals.sum(axis=(0, 2)), np.einsum("czt,ct->z", room, per_room)
    possible = expected > 0
    if (stray := ~possible & (observed > 0)).any():
        raise InputError(f"The zones {listed(zones[stray])} have events, but their area is 0.")
    if possible.sum() < 2 or observed.sum() < 2:
        raise InputError("The test needs at least two events, and two zones that were observed.")
    return observed[possible], expected[possible]
