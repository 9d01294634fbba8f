"""Where each row of the events went."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import LimitError, check_choice, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._time.clock import Axis, from_axis
from laspated_cvx._time.windows import describe_windows

LEFT_OUT = ("outside_zones", "outside_window", "no_location", "no_time")
CLASSES = ("counted", *LEFT_OUT)


@dataclass(frozen=True, eq=False, repr=False)
class Report(Summarised):
    """Where each row went. The five classes add up to the rows given.

    A row is in the first class that fits it, in the order below.

    Attributes
    ----------
    no_time : int
        Rows whose time is missing or unreadable.
    outside_window : int
        Rows at a time that was not observed.
    no_location : int
        Rows whose coordinates are missing or unreadable.
    outside_zones : int
        Rows in no zone.
    counted : int
        All other rows.
    window_inferred : bool
        Whether the window was taken from the events, for lack of ``observed``.
    notes : tuple of str
        The warnings that counting gave.
    """

    counted: int
    outside_zones: int
    outside_window: int
    no_location: int
    no_time: int
    window_inferred: bool
    notes: tuple[str, ...]
    _rows: dict[str, Ints]
    _windows: Axis
    _tz: str | None

    @property
    def total(self) -> int:
        """The number of rows given."""
        return sum(getattr(self, name) for name in CLASSES)

    @property
    def window(self) -> list[tuple[Any, Any]]:
        """The half-open ``(start, end)`` windows in which any cell was observed."""
        bounds = from_axis(self._windows.ravel(), self._tz, self._windows.dtype.kind == "f")
        return list(zip(bounds[::2], bounds[1::2], strict=True))

    def rows(self, name: str) -> Ints:
        """Return the positions, from 0, of the rows in one class, for ``events.iloc``.

        `count_file` keeps the first million positions of each class that is left out.
        """
        check_choice("class of rows", name, CLASSES)
        if name != "counted":
            return self._rows[name].copy()
        if any(len(self._rows[other]) < getattr(self, other) for other in LEFT_OUT):
            raise LimitError("Too many rows were left out for all their positions to be kept.")
        counted = np.ones(self.total, bool)
        counted[np.concatenate(list(self._rows.values()))] = False
        return np.flatnonzero(counted)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Report):
            return NotImplemented
        plain = (*CLASSES, "window_inferred", "notes", "window")
        return all(getattr(self, name) == getattr(other, name) for name in plain) and all(
            np.array_equal(self._rows[name], other._rows[name]) for name in LEFT_OUT
        )

    def _describe_window(self) -> str:
        zone = f" ({self._tz})" if self._tz else ""
        origin = ", inferred from the events" if self.window_inferred else ""
        return describe_windows(self._windows, self._tz) + zone + origin

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {name: f"{getattr(self, name):,}" for name in CLASSES}
        for name, positions in self._rows.items():
            if len(positions):
                more = ", ..." if len(positions) > 3 else ""
                rows[name] += f" (row{'s' * (len(positions) > 1)} {listed(positions[:3])}{more})"
        rows["window"] = self._describe_window()
        if self.notes:
            rows["notes"] = "\n".join(self.notes)
        return f"Report on {self.total:,} row{'s' * (self.total != 1)}", rows
