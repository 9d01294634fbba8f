"""Which cells were observed when."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, check_limit, listed
from laspated_cvx._counts.type_labels import positions_in
from laspated_cvx._time.clock import Axis
from laspated_cvx._time.timeline import Timeline
from laspated_cvx._time.windows import (
    WindowPairs,
    contains,
    difference,
    intersection,
    parse_windows,
    union,
)

Label = TypeVar("Label", bound=Hashable)
WindowsByLabel: TypeAlias = Mapping[Label, WindowPairs] | pd.Series

MAX_WINDOW_SETS = 20_000


@dataclass(frozen=True, eq=False)
class Coverage:
    """Type c in zone z was observed during ``windows[group[c, z]]``.

    An axis of `group` has length 1 where nothing varies. Otherwise its last column is for
    events in no zone, which count as observed when any zone was.
    """

    group: Ints
    windows: Sequence[Axis]
    other_types: Coverage | None = None  # of a type without events, if some have their own

    @classmethod
    def uniform(cls, windows: Axis) -> Coverage:
        """Give all cells the same windows."""
        return cls(np.zeros((1, 1), np.int64), [windows])

    @cached_property
    def anywhere(self) -> Axis:
        """The windows in which some cell was observed."""
        return union(*self.windows)

    @cached_property
    def bounds(self) -> Axis:
        """Every time at which a window opens or closes."""
        return np.unique(np.concatenate(self.windows))

    def cuts_like(self, other: Coverage) -> bool:
        """Tell whether both have the same timeline."""
        same_time = np.array_equal(self.anywhere, other.anywhere)
        return same_time and np.array_equal(self.bounds, other.bounds)

    def holds(self, kind: Ints, zone: Ints, times: Axis) -> Bools:
        """Mark the events that happened while their cell was observed."""
        table = np.array([np.r_[False, contains(own, self.bounds)] for own in self.windows])
        types, zones = self.group.shape
        group = self.group[kind if types > 1 else 0, zone if zones > 1 else 0]
        return table[group, np.searchsorted(self.bounds, times, side="right")]

    def everywhere(self, timeline: Timeline) -> Bools:
        """Mark the pieces in which all cells were observed, but for those that never were."""
        marks = np.ones(len(timeline.start), bool)
        for own in self.windows:
            if len(own):
                marks &= contains(own, timeline.start)
        return marks

    def totals(self, timeline: Timeline, pieces: Bools | bool = True) -> tuple[Floats, Floats]:
        """Return observations and exposure over (type, zone, time), from some of the pieces."""
        observations = np.empty((len(self.windows), timeline.slots))
        exposure = np.empty_like(observations)
        for k, own in enumerate(self.windows):
            seen = contains(own, timeline.start) & pieces
            observations[k], exposure[k] = timeline.observations(seen), timeline.exposure(seen)
        group = self.group[:, :-1] if self.group.shape[1] > 1 else self.group
        return observations[group], exposure[group]

    def without(self, dropped: Axis) -> Coverage:
        """Take some time out of every cell's windows."""
        others = self.other_types and self.other_types.without(dropped)
        return Coverage(self.group, [difference(own, dropped) for own in self.windows], others)

    def with_types(self, places: Ints, types: pd.Index) -> Coverage:
        """Move type k to ``places[k]`` in a longer list. New types get the usual windows."""
        new = np.setdiff1d(np.arange(len(types)), places)
        if self.other_types is None and len(self.group) == 1:
            return self
        group, windows = np.empty((len(types), self.group.shape[1]), np.int64), [*self.windows]
        group[places] = self.group
        if len(new):
            if self.other_types is None:
                raise InputError(
                    f"Some counts have windows by type, and none for {listed(types[new])}. Count "
                    "them again with types=."
                )
            group[new] = self.other_types.group + len(windows)
            windows += self.other_types.windows
        return Coverage(group, windows, self.other_types)

    def overlap(self, other: Coverage) -> Axis:
        """Return the time in which both observed one and the same cell."""
        pairs = np.stack(np.broadcast_arrays(self.group, other.group), axis=-1)
        pairs = np.unique((pairs[:, :-1] if pairs.shape[1] > 1 else pairs).reshape(-1, 2), axis=0)
        return union(*(intersection(self.windows[a], other.windows[b]) for a, b in pairs))

    def united(self, other: Coverage) -> Coverage:
        """Give each cell the windows that it has in either."""
        keys = self.group * len(other.windows) + other.group
        pairs, group = np.unique(keys, return_inverse=True)
        _check_sets(len(pairs))
        ours, theirs = np.divmod(pairs, len(other.windows))
        windows = [
            union(self.windows[a], other.windows[b]) for a, b in zip(ours, theirs, strict=True)
        ]
        united = Coverage(group.reshape(keys.shape), windows)
        usual = [each.other_types or each for each in (self, other)]
        if (self.other_types or other.other_types) and all(len(each.group) == 1 for each in usual):
            return replace(united, other_types=usual[0].united(usual[1]))
        return united


@dataclass(frozen=True, eq=False)
class ObservedTime:
    """A coverage, and how much of it was only assumed, which matters when counts are added."""

    coverage: Coverage
    slack: Axis  # time without a row that an inferred window took in
    # The first and last stamp and the number of events, if they alone gave the window.
    extremes: Axis | None = None
    events: int = 0

    @cached_property
    def firm(self) -> Axis:
        """The observed time that was stated, or that the rows show."""
        return difference(self.coverage.anywhere, self.slack)


@dataclass(frozen=True)
class Schedule:
    """What the user said about observed time. It is read once the events' time zone is known."""

    observed: WindowPairs | None
    outages: WindowPairs | None
    by_type: Mapping[Hashable, WindowPairs | None]
    by_zone: Mapping[Hashable, WindowPairs | None]

    @classmethod
    def of(
        cls,
        observed: WindowPairs | None,
        outages: WindowPairs | None,
        by_type: WindowsByLabel | None,
        by_zone: WindowsByLabel | None,
    ) -> Schedule:
        """Check the form of the arguments, and keep them so that they can be read many times."""
        if isinstance(observed, Mapping):
            raise InputError(
                "observed takes (start, end) pairs. For windows that differ, give a mapping as "
                "observed_by_type= or observed_by_zone=."
            )
        own = []
        for axis, given in (("type", by_type), ("zone", by_zone)):
            if not isinstance(given, Mapping | pd.Series | None):
                raise InputError(f"observed_by_{axis} must map each {axis} label to its windows.")
            own.append({} if given is None else {k: _lasting(v) for k, v in given.items()})
        return cls(_lasting(observed), _lasting(outages), *own)

    @property
    def is_blank(self) -> bool:
        """Whether the user said nothing."""
        return self.observed is None and self.outages is None and not (self.by_type or self.by_zone)

    def check_types(self, types: pd.Index) -> None:
        """Refuse windows for a type that does not exist."""
        _check_known(self.by_type, types, "type")

    def coverage(
        self, usual: Axis, types: Sequence[Hashable], zones: pd.Index, tz: str | None
    ) -> Coverage:
        """Give each cell its windows: those of its type and zone, or else the `usual` ones."""
        numeric = usual.dtype.kind == "f"
        _check_known(self.by_zone, zones, "zone")
        type_group, type_windows = _grouped(self.by_type, types, tz, numeric, "type")
        zone_group, zone_windows = _grouped(self.by_zone, zones, tz, numeric, "zone")
        _check_sets(len(type_windows) * len(zone_windows))
        rows = [[_both(a, b, usual) for b in zone_windows] for a in type_windows]
        if len(zone_windows) > 1:
            zone_group = np.append(zone_group, len(zone_windows))
            rows = [[*row, union(*row)] for row in rows]
        windows = [own for row in rows for own in row]
        if (outages := _parsed(self.outages, tz, numeric, "outages")) is not None:
            windows = [difference(own, outages) for own in windows]
        others = self.coverage(usual, [], zones, tz) if self.by_type and len(types) else None
        return Coverage(type_group[:, None] * len(rows[0]) + zone_group, windows, others)


def _check_sets(sets: int) -> None:
    advice = "Let more types or zones share their windows."
    check_limit("different sets of windows", sets, MAX_WINDOW_SETS, advice)


def _lasting(pairs: WindowPairs | None) -> WindowPairs | None:
    return list(pairs) if isinstance(pairs, Iterator) else pairs


def _check_known(given: Mapping[Hashable, object], labels: pd.Index, axis: str) -> None:
    if given and (absent := positions_in(labels, given) < 0).any():
        unknown = [key for key, bad in zip(given, absent, strict=True) if bad]
        raise InputError(
            f"observed_by_{axis} names {listed(unknown)}, but the {axis}s are {listed(labels)}."
        )


def _parsed(given: WindowPairs | None, tz: str | None, numeric: bool, name: str) -> Axis | None:
    if given is None:
        return None
    if isinstance(given, list | tuple) and not given:
        return np.empty((0, 2), np.float64 if numeric else np.int64)
    return parse_windows(given, tz, numeric, name)


def _grouped(
    given: Mapping[Hashable, WindowPairs | None],
    labels: Sequence[Hashable],
    tz: str | None,
    numeric: bool,
    axis: str,
) -> tuple[Ints, list[Axis | None]]:
    """Return a group for each label, and each group's windows: None if it has none of its own."""
    if not given or not len(labels):
        return np.zeros(1, np.int64), [None]
    own = [_parsed(pairs, tz, numeric, f"observed_by_{axis}") for pairs in given.values()]
    chosen = [own[k] if k >= 0 else None for k in positions_in(given, labels)]
    keys = [None if windows is None else windows.tobytes() for windows in chosen]
    distinct = dict(zip(keys, chosen, strict=True))
    numbers = {key: k for k, key in enumerate(distinct)}
    group = np.array([numbers[key] for key in keys] if len(distinct) > 1 else [0])
    return group, list(distinct.values())


def _both(first: Axis | None, second: Axis | None, usual: Axis) -> Axis:
    if first is None:
        return usual if second is None else second
    return first if second is None else intersection(first, second)
