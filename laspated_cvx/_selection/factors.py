"""The baseline as a product of factors, from the coarsest to the finest."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._selection.ensemble import Ensemble, Margin, MarginSums
from laspated_cvx._selection.levels import prior_level, zone_traits
from laspated_cvx._selection.patterns import pattern_factor
from laspated_cvx._selection.shrinkage import Candidate, average, blend, smoothed_ratios, trust
from laspated_cvx._selection.smoothing import RandomWalk, TimeGroups, divisors, time_groupings

_MOST_PATTERNS = 4
_SPACE_STEPS = (0, 1, 4)
# The most groups of times: in a profile's first pass, in a pattern, and in a zone's own ratios.
_IN_PROFILE, _IN_PATTERN, _IN_ZONE = 336, 168, 56


class Factors:
    """Multiplies an ensemble's rates by each factor that predicts held-out counts better.

    ``gains`` names the factors that were kept, with what each added to the log-likelihood.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, self._data = ensemble, ensemble.data
        types, zones, times = ensemble.shape
        self._space = RandomWalk(zones, self._data.edges)
        self._groupings = time_groupings(self._data)
        self._whole = TimeGroups("", np.zeros(times, np.intp), np.empty((0, 2), np.intp))
        # Each factor is first shared by the types, and then adjusted by each.
        self._by_type = (False, True) if types > 1 else (False,)
        self.gains: dict[str, float] = {}

    def add_zone_levels(self) -> None:
        """Add each zone's level, shrunk to what its neighbours and its traits suggest."""
        if self._ensemble.shape[1] == 1:
            return
        traits = zone_traits(self._data)
        for by_type in self._by_type:
            margin = Margin(by_type, True, self._whole.groups)
            sums = self._ensemble.sums(margin)
            prior = np.log(prior_level(sums, self._space, traits))
            self._apply(_name(margin, ""), margin, *blend(sums, [(prior, 0.0)]))
            self._add_ratio(by_type, True, self._whole, (0,))
            self._ensemble.match_totals()

    def add_time_profiles(self) -> None:
        """Add the rhythms that all zones share."""
        for by_type in self._by_type:
            for grouping in self._groupings:
                if grouping.size > _IN_PROFILE:
                    self._add_ratio(by_type, False, grouping.coarsened(_IN_PROFILE), (0,))
                self._add_ratio(by_type, False, grouping, (0,))
        self._ensemble.match_totals()

    def add_interactions(self) -> None:
        """Add the ways in which zones differ in their rhythms."""
        if self._ensemble.shape[1] == 1 or not self._groupings:
            return
        groupings = self._zone_cycle() + self._groupings
        for _ in range(_MOST_PATTERNS):
            if not self._add_pattern(groupings[0], groupings[-1]):
                break
        for by_type in self._by_type:
            # The finest ratio, by type, zone and slot, is left to the convex model.
            finest = by_type == self._by_type[-1] and groupings[-1].size <= _IN_ZONE
            for grouping in groupings[:-1] if finest else groupings:
                coarse = grouping.coarsened(24 if grouping.name == "hour" else _IN_ZONE)
                self._add_ratio(by_type, True, coarse, _SPACE_STEPS, most_widths=4)
        self._ensemble.match_totals()

    def _apply(self, name: str, margin: Margin, factor: Floats, gain: float) -> bool:
        if gain > 0:
            self._ensemble.multiply(margin, factor)
            self.gains[name] = self.gains.get(name, 0.0) + gain
        return gain > 0

    def _add_ratio(
        self,
        by_type: bool,
        by_zone: bool,
        grouping: TimeGroups,
        space_steps: Sequence[int],
        most_widths: int | None = None,
    ) -> None:
        def candidates(sums: MarginSums) -> Iterable[Candidate]:
            widths = grouping.widths[:most_widths]
            return smoothed_ratios(sums, self._space, space_steps, grouping.walk, widths)

        margin = Margin(by_type, by_zone, grouping.groups)
        sums = self._ensemble.sums(margin)
        factor, gain = blend(sums, candidates(sums))
        # A type may need a strength of its own, which zone × time is too sparse to tell.
        for kind in range(factor.shape[1]) if by_type and len(space_steps) == 1 else ():
            own, shared = sums.of_type(kind), factor[:, [kind]]
            logs = average(candidates(own))
            more = own.gain(np.exp(logs)) - own.gain(shared)
            factor[:, [kind]] = shared * np.exp(trust(more) * (logs - np.log(shared)))
            gain += more if trust(more) else 0
        self._apply(_name(margin, grouping.name), margin, factor, gain)

    def _add_pattern(self, repeating: TimeGroups, slots: TimeGroups) -> bool:
        shapes = [slots.coarsened(_IN_PATTERN)]
        if repeating is not slots:
            shapes.append(repeating.coarsened(24 if repeating.name == "hour" else _IN_PATTERN))
        pairs = shapes[0].groups * shapes[-1].size + shapes[-1].groups
        _, first, groups = np.unique(pairs, return_index=True, return_inverse=True)

        def candidates() -> Iterator[Candidate]:
            for shape in shapes:
                sums = self._ensemble.sums(Margin(False, True, shape.groups))
                for steps in shape.widths[:4]:
                    logs, gain = pattern_factor(sums, self._space, shape.walk, steps)
                    yield logs.take(shape.groups[first], axis=-1), gain

        margin = Margin(False, True, groups)
        factor, gain = blend(self._ensemble.sums(margin), candidates())
        return self._apply("patterns of zone × time", margin, factor, gain)

    def _zone_cycle(self) -> list[TimeGroups]:
        """Without a clock, look for a cycle that zones follow but that cancels in their sum."""
        slots, best, top = self._groupings[-1], [], 0.0
        if "hour" in self._data.arrivals.coords:
            return []
        for cycle in (each for each in divisors(slots.size) if 1 < each <= _IN_ZONE):
            grouping = TimeGroups(f"time mod {cycle}", slots.groups % cycle, slots.edges)
            sums = self._ensemble.sums(Margin(False, True, grouping.groups))
            if (gain := blend(sums, smoothed_ratios(sums, self._space, (0,)))[1]) > top:
                best, top = [grouping], gain
        return [each for each in best if all(each.name != g.name for g in self._groupings)]


def _name(margin: Margin, times: str) -> str:
    return " × ".join(filter(None, ["type" * margin.by_type, "zone" * margin.by_zone, times]))
