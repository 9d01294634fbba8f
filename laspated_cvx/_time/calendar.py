"""Calendars: which slot each moment belongs to."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import cast

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import Ints, read_only
from laspated_cvx._base.errors import InputError, LaspatedError, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._time.combined import Merged, Product, WithSpecial
from laspated_cvx._time.period import Period
from laspated_cvx._time.periodic import Periodic, Span, parse_period
from laspated_cvx._time.rule import Rule
from laspated_cvx._time.slots import Slots
from laspated_cvx._time.special import Holidays, Subsets
from laspated_cvx._time.windows import Moment, WindowPairs

_SAVED: dict[str, Callable[..., object]] = {
    kind.__name__: kind
    for kind in (Period, Periodic, Subsets, Holidays, Merged, Product, WithSpecial)
}
_FORMAT = 1


@dataclass(frozen=True, repr=False)
class Calendar(Summarised):
    """A partition of time into slots, numbered from 0, that follows the local wall clock.

    Start from `weekly`, `daily`, `periodic`, `intervals`, `subsets` or `holidays`. Then combine
    with ``*``, `merge` and `with_special`. ``len(calendar)`` is the number of slots.
    """

    _rule: Rule

    def __post_init__(self) -> None:
        if not isinstance(self._rule, Rule):
            raise InputError("Make a calendar with a builder, such as Calendar.weekly('1h').")

    @classmethod
    def weekly(cls, step: Span | Iterable[Span]) -> Calendar:
        """Cut the week into slots. Slot 0 starts on Monday at 00:00.

        Parameters
        ----------
        step : str, timedelta or a list of them
            The length of a slot, such as ``"30min"``, or a run of lengths that is repeated.
        """
        return cls.periodic("7D", step)

    @classmethod
    def daily(cls, step: Span | Iterable[Span]) -> Calendar:
        """Cut the day into slots, with `step` as in `weekly`. Slot 0 starts at 00:00."""
        return cls.periodic("1D", step)

    @classmethod
    def periodic(
        cls, period: Span, step: Span | Iterable[Span], *, origin: Moment | None = None
    ) -> Calendar:
        """Cut any period into equal or unequal slots.

        Parameters
        ----------
        period : str, timedelta or number
            Such as ``"10D"``, ``"3 months"`` or ``"1 year"``. With a number, time is plain numbers.
        step : str, timedelta, number or a list of them
            One length, or a run of lengths, repeated to fill the period exactly. Days or hours in
            a period of months fill the longest such period; shorter ones lack the last slots.
        origin : date or number, optional
            A local time at which slot 0 starts. The default is Monday 1970-01-05; for months,
            1970-01-01; for numbers, 0.
        """
        return cls(Periodic.of(parse_period(period, origin), step))

    @classmethod
    def intervals(
        cls,
        period: Span,
        subsets: Mapping[str, Iterable[Span | Iterable[Span]]],
        *,
        origin: Moment | None = None,
    ) -> Calendar:
        """Make slots that are unions of intervals within a period.

        Parameters
        ----------
        period, origin
            As in `periodic`.
        subsets : mapping
            For each name, half-open ``(start, end)`` pairs such as ``("Mon 08:00", "Mon 09:00")``,
            ``("22:00", "06:00")`` or ``("2D", "60h")``, measured from the start of the period.
            Time that is left over, if any, is slot 0, ``"ordinary"``.
        """
        return cls(Merged.of_intervals(parse_period(period, origin), subsets))

    @classmethod
    def subsets(
        cls, subsets: Mapping[str, Moment | WindowPairs], *, yearly: bool | Collection[str] = False
    ) -> Calendar:
        """Make slots from dates. Slot 0, ``"ordinary"``, is all the time that is in no subset.

        Parameters
        ----------
        subsets : mapping
            For each name, a list of whole days and of half-open local ``(start, end)`` tuples.
            Where subsets overlap, the one named first has the time.
        yearly : bool or collection of names
            Which subsets come back on the same dates every year, earlier years too. Their dates
            may leave out the year, as in ``("12-31", "01-03")``.
        """
        return cls(Subsets.of(subsets, yearly))

    @classmethod
    def holidays(cls, country: str, *, subdivision: str | None = None) -> Calendar:
        """Make two slots: ordinary days (0) and public holidays (1), by the holidays package.

        Parameters
        ----------
        country : str
            An ISO 3166 code, such as ``"BR"``.
        subdivision : str, optional
            A state or province, such as ``"RJ"``, whose own holidays are added.
        """
        rule = Holidays(str(country).upper(), None if subdivision is None else str(subdivision))
        rule.days(range(0))  # an unknown place is refused here, not at the first count
        return cls(rule)

    def merge(self, labels: Iterable[Hashable], *, name: str = "group") -> Calendar:
        """Join the slots that share a label.

        Parameters
        ----------
        labels : sequence
            One label per slot. The new slots come in the order in which labels first appear.
        name : str
            The name of the coordinate that holds the labels.
        """
        return Calendar(Merged.of(self._rule, labels, name))

    def __mul__(self, other: Calendar) -> Calendar:
        """Cross two calendars: slot ``i × len(other) + j`` is the time in both i and j."""
        if not isinstance(other, Calendar):
            return NotImplemented
        return Calendar(Product(self._rule, other._rule))

    def with_special(self, special: Calendar, *, slots: Calendar | None = None) -> Calendar:
        """Add slots for special times, whose hours and events leave the ordinary slots.

        Parameters
        ----------
        special : Calendar
            Usually from `holidays` or `subsets`. All its slots but slot 0 are special.
        slots : Calendar, optional
            How to cut each special subset, such as ``Calendar.daily("1h")``. By default each
            stays one slot.
        """
        if not isinstance(special, Calendar) or not isinstance(slots, Calendar | None):
            raise InputError("with_special takes calendars, such as Calendar.holidays('US').")
        if slots is None:
            return Calendar(WithSpecial(self._rule, special._rule, 1))
        return Calendar(WithSpecial(self._rule, (special * slots)._rule, len(slots)))

    def __len__(self) -> int:
        return self._rule.size

    @property
    def durations(self) -> xr.DataArray:
        """The nominal hours of one occurrence of each slot, with the slots' coordinates."""
        coords = {name: ("time", values) for name, values in self._slots.coords.items()}
        return xr.DataArray(
            self._slots.durations.view(),
            {"time": np.arange(len(self)), **coords},
            ("time",),
            "durations",
            {"units": "time units" if self._slots.numeric else "hours"},
        )

    @cached_property
    def edges(self) -> Ints:
        """Pairs of slots that follow one another, also round the period; one row per pair."""
        pairs = np.sort(self._rule.successions())
        keys = np.unique(pairs[pairs[:, 0] != pairs[:, 1]] @ [len(self), 1])
        return read_only(np.column_stack(np.divmod(keys, len(self))))

    @cached_property
    def _slots(self) -> Slots:
        return Slots(self._rule)

    def __reduce__(self) -> tuple[Callable[[str], Calendar], tuple[str]]:
        # Leaves the caches behind, whose arrays would come back writable.
        return calendar_from_json, (calendar_to_json(self),)

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            "slots": self._rule.describe(),
            "labels": listed(self._slots.coords["label"][:4], 4) + ", ..." * (len(self) > 4),
            "coordinates": ", ".join(self._slots.coords),
        }
        return f"Calendar of {len(self):,} slot{'s' * (len(self) != 1)}", rows


def slots_of(calendar: Calendar) -> Slots:
    """Return what lies behind a calendar, for use inside the package."""
    return calendar._slots


def calendar_to_json(calendar: Calendar) -> str:
    """Write a calendar as text, for saving and comparing."""
    return json.dumps({"format": _FORMAT, "rule": _encode(calendar._rule)})


def calendar_from_json(text: str) -> Calendar:
    """Read what `calendar_to_json` wrote."""
    try:
        saved = json.loads(text)
        if saved["format"] != _FORMAT:
            raise InputError("The calendar was saved by a newer version. Upgrade the package.")
        return Calendar(cast(Rule, _decode(saved["rule"])))  # which checks it
    except LaspatedError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The saved calendar is damaged: {error!r}.") from error


def _encode(value: object) -> object:
    if not is_dataclass(value):
        return value
    return {
        "kind": type(value).__name__,
        **{field.name: _encode(getattr(value, field.name)) for field in fields(value)},
    }


def _decode(value: object) -> object:
    if isinstance(value, dict):
        given = {name: _decode(item) for name, item in value.items() if name != "kind"}
        return _SAVED[value["kind"]](**given)
    return tuple(map(_decode, value)) if isinstance(value, list) else value
