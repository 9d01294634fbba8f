"""Calendars made from others: merged slots, products, and special times taken out."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laspated_cvx._base.arrays import DIMS, Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._time.parsing import MONTHS, as_pairs, describe_length, is_many, parse_offset
from laspated_cvx._time.period import Period
from laspated_cvx._time.periodic import Periodic, joined
from laspated_cvx._time.rule import Coords, Rule, SlotCuts, check_slots
from laspated_cvx._time.special import REST, subset_names
from laspated_cvx._time.windows import distinct

_TAKEN_NAMES = (*DIMS, "covariate", "label", "arrivals", "observations", "exposure", "intensity")


@dataclass(frozen=True)
class Merged(Rule):
    """Slot k of `base` becomes part of slot ``targets[k]``."""

    base: Rule
    targets: tuple[int, ...]
    labels: tuple[str | float, ...]
    name: str

    @classmethod
    def of(cls, base: Rule, labels: Iterable[Hashable], name: str) -> "Merged":
        """Merge the slots that share a label, in the order in which labels first appear."""
        if not isinstance(name, str) or not name.isidentifier() or name in _TAKEN_NAMES:
            raise InputError(
                f"name must be a word other than {listed(_TAKEN_NAMES, 9)}, not {name!r}."
            )
        values = np.asarray(
            labels if hasattr(labels, "shape") or not is_many(labels) else [*labels]
        )
        if values.shape != (base.size,):
            raise InputError(
                f"Give one label for each of the {base.size} slots, not {values.shape}."
            )
        targets, found = pd.factorize(values)
        if (targets < 0).any():
            raise InputError(f"The slots {listed(np.flatnonzero(targets < 0))} have no label.")
        found = found if found.dtype.kind in "biuf" else found.astype(str)
        return cls(base, tuple(targets.tolist()), tuple(found.tolist()), name)

    @classmethod
    def of_intervals(cls, period: Period, subsets: Mapping[str, object]) -> "Merged":
        """Make each named union of intervals a slot, after a slot for the rest if any is left."""
        names = subset_names(subsets, "{'rush': [('Mon 08:00', 'Mon 09:00')]}")
        spans = [
            [_within(period, pair, name) for pair in as_pairs(given, f"The subset {name!r}")]
            for name, given in zip(names, subsets.values(), strict=True)
        ]
        offsets = np.unique([0, *(bound for pairs in spans for pair in pairs for bound in pair)])
        offsets = offsets[offsets < period.length]
        targets = np.zeros(len(offsets), np.int64)
        for k, (name, pairs) in enumerate(zip(names, spans, strict=True), 1):
            if not pairs:
                raise InputError(f"The subset {name!r} has no interval.")
            for start, end in pairs:
                after, before = offsets >= start, offsets < end
                inside = after & before if start < end else after | before
                if (taken := targets[inside & (targets != k)]).any():
                    raise InputError(
                        f"The subsets {names[taken.max() - 1]!r} and {name!r} overlap."
                    )
                targets[inside] = k
        first = int(targets.min())
        base = Periodic(period, tuple(offsets.tolist()), period.unit)
        return cls(base, tuple((targets - first).tolist()), (REST, *names)[first:], "subset")

    @cached_property
    def _targets(self) -> Ints:
        return np.array(self.targets)

    @property
    def size(self) -> int:
        """The number of labels."""
        return len(self.labels)

    @property
    def cycle(self) -> Period:
        """That of the base."""
        return self.base.cycle

    @property
    def parts(self) -> tuple[Rule, ...]:
        """Those of the base."""
        return self.base.parts

    def cut(self, low: float, high: float) -> SlotCuts:
        """Cut as the base does."""
        cuts = self.base.cut(low, high)
        return cuts._replace(slot=self._targets[cuts.slot])

    def durations(self) -> Floats:
        """Return the hours of all the parts of a slot in one occurrence."""
        if len(self.parts) == 1 and self.parts[0].repeats:
            return np.bincount(self._targets, self.base.durations()).astype(np.float64)
        return super().durations()

    def successions(self) -> Ints:
        """Return those of the base."""
        return self._targets[self.base.successions()]

    def coords(self) -> Coords:
        """Return the labels, and the coordinates on which the merged slots agree."""
        _, first = np.unique(self._targets, return_index=True)
        shared = {
            name: values[first]
            for name, values in self.base.coords().items()
            if (values[first][self._targets] == values).all()
        }
        labels = np.array(self.labels)
        return shared | {self.name: labels, "label": labels.astype(str)}

    def describe(self) -> str:
        """Name the base and the labels."""
        return f"{self.base.describe()}, merged into {listed(self.labels)}"


def _within(period: Period, pair: tuple[object, object], name: str) -> tuple[float, float]:
    """Read an interval as offsets into the period. It wraps round if it ends before it starts."""
    start, end = (parse_offset(bound, f"A time in the subset {name!r}") for bound in pair)
    if (
        start == end
        or not all(
            unit == period.unit
            and 0 <= amount <= period.length
            and (unit != MONTHS or amount % 1 == 0)
            for amount, unit in (start, end)
        )
        or (start.amount, end.amount) == (period.length, 0)
    ):
        raise InputError(
            f"The interval {pair!r} of {name!r} must have two different ends within the period "
            f"of {describe_length(period.length, period.unit)}, and in its kind of unit."
        )
    kind = type(period.length)
    return kind(start.amount), kind(end.amount)


def _check_same_axis(first: Rule, second: Rule) -> None:
    if first.numeric != second.numeric:
        raise InputError("A calendar of plain numbers cannot be combined with one of dates.")


def _beat(rule: Rule) -> float:
    return min(part.beat.span for part in rule.parts)


def _cut_both(first: Rule, second: Rule, low: float, high: float) -> tuple[SlotCuts, SlotCuts]:
    one, other = first.cut(low, high), second.cut(low, high)
    start = distinct(one.start, other.start)
    start = start[(start >= max(one.start[0], other.start[0])) & (start <= high)]
    return one.at(start), other.at(start)


@dataclass(frozen=True)
class Product(Rule):
    """Slot ``i × len(inner) + j`` is the time that is in slot i of `outer` and j of `inner`."""

    outer: Rule
    inner: Rule

    def __post_init__(self) -> None:
        _check_same_axis(self.outer, self.inner)
        check_slots(self.size)

    @property
    def size(self) -> int:
        """Every pair of slots."""
        return self.outer.size * self.inner.size

    @property
    def cycle(self) -> Period:
        """The longest period of a periodic factor, if there is one."""
        return max(self.parts, key=lambda part: (part.repeats, part.cycle.span)).cycle

    @property
    def parts(self) -> tuple[Rule, ...]:
        """Those of both factors."""
        return self.outer.parts + self.inner.parts

    def cut(self, low: float, high: float) -> SlotCuts:
        """Cut wherever a factor does. The factor with the shorter period counts occurrences."""
        outer, inner = _cut_both(self.outer, self.inner, low, high)
        faster = outer if _beat(self.outer) < _beat(self.inner) else inner
        return faster._replace(slot=outer.slot * self.inner.size + inner.slot)

    def coords(self) -> Coords:
        """Return those of both factors. A second coordinate of one name gets a suffix."""
        outer = {k: np.repeat(v, self.inner.size) for k, v in self.outer.coords().items()}
        inner = {k: np.tile(v, self.outer.size) for k, v in self.inner.coords().items()}
        label = joined(outer.pop("label"), inner.pop("label"))
        for name, values in inner.items():
            if name in outer and (values == values[0]).all():
                continue
            while name in outer and (outer[name] != outer[name][0]).any():
                name += "_2"
            outer[name] = values
        return outer | {"label": label}

    def describe(self) -> str:
        """Name both factors."""
        return f"({self.outer.describe()}) × ({self.inner.describe()})"


@dataclass(frozen=True)
class WithSpecial(Rule):
    """The slots of `base`, then those of `special` after its first `skipped`, which take over."""

    base: Rule
    special: Rule
    skipped: int

    def __post_init__(self) -> None:
        _check_same_axis(self.base, self.special)
        check_slots(self.size)

    @property
    def size(self) -> int:
        """The ordinary slots and the special ones."""
        return self.base.size + self.special.size - self.skipped

    @property
    def cycle(self) -> Period:
        """That of the base."""
        return self.base.cycle

    @property
    def parts(self) -> tuple[Rule, ...]:
        """Those of both calendars."""
        return self.base.parts + self.special.parts

    def cut(self, low: float, high: float) -> SlotCuts:
        """Cut wherever either calendar does."""
        base, special = _cut_both(self.base, self.special, low, high)
        ordinary = special.slot < self.skipped
        slot = np.where(ordinary, base.slot, self.base.size + special.slot - self.skipped)
        # A subset occurs once in a cycle of the base, even if the year turns in it.
        occurrence = special.occurrence if _beat(self.special) < self.cycle.span else 0
        return SlotCuts(base.start, slot, np.where(ordinary, base.occurrence, occurrence))

    def durations(self) -> Floats:
        """Return the hours of each slot; the ordinary ones keep theirs."""
        return np.concatenate([self.base.durations(), super().durations()[self.base.size :]])

    def coords(self) -> Coords:
        """Return those of both calendars, blank where one does not apply."""
        base, special = self.base.coords(), self.special.coords()
        added, coords = self.size - self.base.size, {}
        for name in base | special:
            ours, theirs = base.get(name), special.get(name)
            if ours is None:
                rest = special[name][: self.skipped]
                ours = np.repeat(
                    rest[:1] if (rest == rest[0]).all() else _blank(rest), self.base.size
                )
            tail = np.repeat(_blank(ours), added) if theirs is None else theirs[self.skipped :]
            coords[name] = np.concatenate([ours, tail])
        return coords

    def describe(self) -> str:
        """Name both calendars."""
        return f"{self.base.describe()}, except for {self.special.describe()}"


def _blank(like: NDArray[np.generic]) -> NDArray[np.generic]:
    return np.array([{"U": "", "f": np.nan, "b": False}.get(like.dtype.kind, -1)])
