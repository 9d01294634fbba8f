"""How real periods differ from one another, beyond Poisson noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.grouping import Axis, Grouping
from laspated_cvx._inference.dispersion import Pairs, pairs_in_periods
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.stretches import runs
from laspated_cvx._time.clock import DAY, to_wall
from laspated_cvx._time.timeline import Timeline

_FEWEST_PERIODS = 4
# The axes that a shock keeps apart within a period: none, types, zones, or days.
_SHOCKS = ((), (0,), (1,), (2,))


@dataclass(frozen=True, eq=False)
class Variation:
    """Gamma factors of mean 1 that are new in each period, and events that come in clusters."""

    shocks: list[tuple[Grouping, float]]  # the cells that share a factor, and its variance
    clustering: float  # a count's variance over its mean, less 1, given the factors
    periods: int

    @classmethod
    def of(cls, data: Counts) -> "Variation":
        """Match the excess of pairs of events that share a period, in groups of several sizes.

        A shock of variance v adds v times the chance pairs among those that share its factor.
        """
        history, shape = arrays_of(data).history, arrays_of(data).arrivals.shape
        if history is None or len(history.cycles) < _FEWEST_PERIODS:
            return cls([], 0.0, 1)
        periods = len(history.cycles)
        codes = [np.arange(shape[0]), np.arange(shape[1]), _days(history.timeline, data.tz)]
        kinds = [axes for axes in _SHOCKS if all(codes[k].any() for k in axes)]

        def groups(axes: tuple[int, ...]) -> Grouping:
            return _grouping([each * (k in axes) for k, each in enumerate(codes)])

        @cache
        def pairs(*axes: int) -> Pairs:
            return pairs_in_periods(data, history, groups(axes))

        cells = pairs_in_periods(data, history, _grouping([np.arange(size) for size in shape]))
        found = [(pairs(*a), [pairs(*sorted({*a, *b})) for b in kinds]) for a in kinds]
        found.append((cells, [cells] * len(kinds)))
        table = np.array(
            [
                [*(each.by_chance * (1 - 1 / periods) for each in shared), own.unit, own.excess]
                for own, shared in found
            ]
        ) / np.sqrt([[own.variance + 1] for own, _ in found])
        *variances, clustering = scipy.optimize.nnls(table[:, :-1], table[:, -1])[0]
        shocks = [(groups(axes), v) for axes, v in zip(kinds, variances, strict=True) if v > 0]
        return cls(shocks, clustering, periods)

    def ratio(self, fit: Estimate, sums: Grouping, line: Timeline, pieces: Ints) -> Floats:
        """Return the variance over the mean of each sum's count in some pieces of time."""
        hours = [line.exposure(pieces[run]) for run in runs(line.cycle[pieces])]
        distinct, repeats = np.unique(hours, axis=0, return_counts=True)
        variance = np.zeros(sums.shape)
        for shared, size in self.shocks:
            both = list(zip(sums.axes, shared.axes, strict=True))
            parts = _grouping([(own.codes + 1) * other.size + other.codes for own, other in both])
            # The sum that each part belongs to.
            owners = [
                Axis(own.codes[np.unique(part.codes, return_index=True)[1]], own.size, "", {})
                for own, part in zip(sums.axes, parts.axes, strict=True)
            ]
            for each, times in zip(distinct, repeats, strict=True):
                squares = parts.sum(fit.rates * each) ** 2
                variance += size * times * Grouping(tuple(owners)).sum(squares)
        mean = sums.sum(fit.rates * line.exposure(pieces))
        return 1 + self.clustering + variance / np.where(mean > 0, mean, np.inf)

    def futures(
        self, fit: Estimate, line: Timeline
    ) -> Callable[[np.random.Generator], Iterator[tuple[Ints, Floats]]]:
        """Return a way to draw each period's expected events, over (type, zone, piece)."""
        # Each rate is as uncertain as the events behind it, so every sum of rates is too.
        events = fit.rates * fit.exposure / (1 + self.clustering)
        events[events <= 0] = 1.0

        def future(rng: np.random.Generator) -> Iterator[tuple[Ints, Floats]]:
            # The fitted periods had shocks too, whose mean is in the rates.
            rates = self._shocked(fit.rates * rng.gamma(events) / events, rng, self.periods)
            for pieces in runs(line.cycle):
                yield pieces, self._shocked(rates, rng)[..., line.slot[pieces]] * line.hours[pieces]

        return future

    def _shocked(self, rates: Floats, rng: np.random.Generator, periods: int = 1) -> Floats:
        for shared, variance in self.shocks:
            factors = rng.gamma(periods / variance, variance / periods, shared.shape)
            places = (axis.codes if axis.size > 1 else [0] for axis in shared.axes)
            rates = rates * factors[np.ix_(*places)]
        return rates


def _grouping(keys: list[Ints]) -> Grouping:
    """Group the positions that share a key, along each axis."""
    codes = [np.unique(each, return_inverse=True)[1] for each in keys]
    return Grouping(tuple(Axis(each, int(each.max()) + 1, "", {}) for each in codes))


def _days(line: Timeline, tz: str | None) -> Ints:
    """Number the slots so that those which began on the same day share a number."""
    if line.start.dtype.kind == "f":
        return np.arange(line.slots)
    # The first period may be partial, and would put the slots of one day in two weeks.
    pieces = np.argsort(line.cycle == line.cycle[0], kind="stable")
    seen, first = np.unique(line.slot[pieces], return_index=True)
    days = np.full(line.slots, to_wall(line.start[pieces[:1]], tz)[0] // DAY)
    days[seen] = to_wall(line.start[pieces[first]], tz) // DAY
    return days - days.min()
