"""Factors that are a shrunk ratio of observed to expected events, and averages of factors."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._selection.ensemble import MarginSums
from laspated_cvx._selection.smoothing import RandomWalk

# Both are in held-out log-likelihood. A gain under the first may be luck, and candidates within
# about the second of the best are all plausible.
LEAST_GAIN = 3.0
_PLAUSIBLE = 10.0
# In events. A zone that has been empty so far is not empty for ever.
LEAST_STRENGTH = 0.25
_LONGEST_CLIMB = 16

# A factor's logarithm over (fold, type, zone, group of times), and its gain.
Candidate = tuple[Floats, float]


def climb(
    gain: Callable[[float], float],
    start: float,
    *,
    low: float = 0.0,
    high: float = np.inf,
    steps: Sequence[float] = (4.0, 2.0, 2**0.5),
    enough: float = LEAST_GAIN / 100,
) -> float:
    """Return the positive number at which a gain with one peak is highest, within the last step.

    A move has to add `enough` to the gain.
    """
    best = min(max(start, low), high)
    top = gain(best)
    for step in steps:
        before = best
        for direction in (step, 1 / step):
            for _ in range(_LONGEST_CLIMB if step == steps[0] else 1):
                tried = min(max(best * direction, low), high)
                if tried == best or not (value := gain(tried)) > top + enough:
                    break
                best, top = tried, value
            if best != before:
                break
    return best


def best_strength(
    sums: MarginSums, observed: Floats, expected: Floats, start: float, low: float
) -> float:
    """Return the a at which the factor (observed + a) / (expected + a) gains most."""
    seen = sums.held_observed > 0
    events, above, below = sums.held_observed[seen], observed[:-1][seen], expected[:-1][seen]
    excess = sums.held_expected * (observed[:-1] - expected[:-1])
    work = np.empty_like(excess)

    def gain(strength: float) -> float:
        np.divide(excess, np.add(expected[:-1], strength, out=work), out=work)
        return np.sum(events * np.log((above + strength) / (below + strength))) - work.sum()

    return climb(gain, start, low=low)


def smoothed_ratios(
    sums: MarginSums,
    space: RandomWalk,
    space_steps: Sequence[int],
    time: RandomWalk | None = None,
    time_steps: Sequence[int] = (0,),
) -> Iterator[Candidate]:
    """Yield a shrunk ratio for each width of averaging over neighbouring zones and times."""
    strength, both, done = 8.0, np.stack([sums.observed, sums.expected]), 0
    for in_space in space_steps if space.connected else (0,):
        both, done = space.average(both, 3, in_space - done), in_space
        for in_time in time_steps if time is not None and time.connected else (0,):
            observed, expected = both if time is None else time.average(both, 4, in_time)
            # An average of this many entries needs that much less strength.
            entries = (1 + 4 * in_space) * (1 + 4 * in_time) ** 0.5
            start = min(strength, 100 * (1 + expected.mean()) * entries) / entries
            own = best_strength(sums, observed, expected, start, LEAST_STRENGTH / entries)
            strength = own * entries
            factor = (observed + own) / (expected + own)
            yield np.log(factor), sums.gain(factor)


def average(candidates: Iterable[Candidate]) -> Floats:
    """Average the candidates' logarithms, each weighted by exp(gain / 10)."""
    top, weights, total = -np.inf, 0.0, np.zeros(())
    for logs, gain in candidates:
        earlier, own = np.exp((np.array([top, gain]) - max(top, gain)) / _PLAUSIBLE)
        top, weights, total = max(top, gain), earlier * weights + own, earlier * total + own * logs
    return total / weights


def trust(gain: float) -> float:
    """Return the power to raise a factor to: 0 if its gain may be luck, and 1 if it is large."""
    return 1 - LEAST_GAIN / gain if gain > LEAST_GAIN else 0.0


def blend(sums: MarginSums, candidates: Iterable[Candidate]) -> tuple[Floats, float]:
    """Return the candidates' average, damped by its trust, and the gain before the damping."""
    logs = average(candidates)
    gain = sums.gain(np.exp(logs))
    return np.exp(trust(gain) * logs), gain if trust(gain) else 0.0
