"""Choosing the weights of the ratio model, on the folds that chose its baseline."""

from functools import cache

import numpy as np

from laspated_cvx._counts import arrays_of
from laspated_cvx._modeling.penalties import time_edges
from laspated_cvx._modeling.ratios import solve_ratio, stated_ratio
from laspated_cvx._selection.ensemble import Ensemble
from laspated_cvx._selection.shrinkage import LEAST_GAIN, LEAST_STRENGTH, climb

# Large counts are scored on fewer folds, so that one setting solves about this many cells.
_CELLS_PER_SETTING = 2_000_000
# The shares of a cell's prior precision that tie it to neighbouring zones and times.
_TIES = ((0.9, 0.0), (0.0, 0.9), (0.45, 0.45))
# Ties along both axes leave one block per type, which is slow to solve when it is large.
_LARGEST_BLOCK = 100_000
# As a multiple of the busiest cell's events. At this strength every ratio is close to 1.
_STRONGEST = 100


def choose_weights(ensemble: Ensemble, threads: int) -> dict[str, float]:
    """Return the arguments of `ratio_model` with the highest held-out likelihood.

    They are set by one strength, the prior precision of a ratio given all the others, and by
    how that is shared between the pull to 1 and the ties to neighbours.
    """
    data = ensemble.data
    _, zones, times = ensemble.shape
    # A pair of weight w adds 2 w to the precision of both its ends.
    per_weight = 4 * len(data.edges) / zones, 4 * len(time_edges(data)) / times
    used = int(np.clip(_CELLS_PER_SETTING // arrays_of(data).arrivals.size, 1, ensemble.folds))
    folds = [ensemble.fold(position) for position in range(used)]

    def weights(strength: float, ties: tuple[float, float]) -> dict[str, float]:
        zone, time = (strength * t / n if t else 0 for t, n in zip(ties, per_weight, strict=True))
        prior = strength * (1 - sum(ties))
        named = {"prior_weight": prior, "zone_weight": zone, "time_weight": time}
        return {name: float(f"{weight:.3g}") for name, weight in named.items()}

    @cache
    def gain(strength: float, ties: tuple[float, float]) -> float:
        total = 0.0
        for (train, test), base in zip(folds, ensemble.rates, strict=False):
            kept, held = arrays_of(train), arrays_of(test)
            if any(ties):
                ratio = solve_ratio(stated_ratio(train, base, weights(strength, ties)), threads)
            else:
                ratio = (kept.arrivals + strength) / (kept.exposure * base + strength)
            seen = held.arrivals > 0
            total += np.sum(held.arrivals[seen] * np.log(ratio[seen]))
            total -= np.sum(held.exposure * base * (ratio - 1))
        return total

    def tuned(ties: tuple[float, float], start: float) -> float:
        return climb(
            lambda strength: gain(strength, ties),
            start,
            low=LEAST_STRENGTH / (1 - sum(ties)),
            high=strongest,
            steps=(4.0, 2.0),
            enough=LEAST_GAIN / 10,
        )

    untied, strongest = (0.0, 0.0), _STRONGEST * (1.0 + arrays_of(data).arrivals.max())
    alone = tuned(untied, 16.0)
    options = [(alone, untied)]
    tried = _TIES if zones * times <= _LARGEST_BLOCK else _TIES[:2]
    possible = [t for t in tried if all(n or not s for s, n in zip(t, per_weight, strict=True))]
    if possible:
        ties = max(possible, key=lambda ties: gain(alone, ties))
        options.append((tuned(ties, alone), ties))
    best = max(options, key=lambda option: gain(*option))
    return weights(*best) if gain(*best) > LEAST_GAIN else weights(strongest, untied)
