"""Where each row of the events went."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import LimitError, check_choice, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts.coverage import ObservedTime
from laspated_cvx._counts.type_labels import number_types
from laspated_cvx._time.clock import Axis, from_axis
from laspated_cvx._time.windows import describe_windows

RowClass = Literal[
    "counted", "outside_zones", "outside_window", "no_location", "no_time", "no_count"
]
CLASSES: tuple[RowClass, ...] = get_args(RowClass)
LEFT_OUT = CLASSES[1:]


@dataclass(frozen=True, eq=False)
class FileRuns:
    """The rows from ``starts[k]`` up to the next start are from the file ``names[codes[k]]``."""

    starts: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    codes: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    names: Sequence[Hashable] = (None,)

    @classmethod
    def of(cls, column: pd.Series | None) -> FileRuns:
        """Take the file of each row, if it is known."""
        if column is None or not len(column):
            return cls()
        codes, names = number_types(column)
        starts = np.flatnonzero(np.r_[True, codes[1:] != codes[:-1]])
        names = [None if name is None else str(name) for name in names]
        return cls(starts, codes[starts].astype(np.int64), names)

    @classmethod
    def joined(cls, parts: Sequence[FileRuns], first_rows: Sequence[int]) -> FileRuns:
        """Put the runs of consecutive batches of rows one after another."""
        names = list(dict.fromkeys(name for part in parts for name in part.names))
        numbers = {name: k for k, name in enumerate(names)}
        codes = np.concatenate([np.array([numbers[n] for n in p.names])[p.codes] for p in parts])
        starts = np.concatenate([p.starts + at for p, at in zip(parts, first_rows, strict=True)])
        changes = np.r_[True, codes[1:] != codes[:-1]]
        return cls(starts[changes], codes[changes], names)

    def at(self, rows: Ints) -> NDArray[np.object_]:
        """Return the file of each of some rows."""
        runs = np.searchsorted(self.starts, rows, side="right") - 1
        return np.array(self.names, object)[self.codes[runs]]


@dataclass(frozen=True, eq=False, repr=False)
class Report(Summarised):
    """Where each row went. The six classes add up to the rows given.

    A row is in the first class that fits it, in the order below.

    Attributes
    ----------
    no_count : int
        Rows of totals whose number of events is missing, negative, fractional or unreadable.
    no_time : int
        Rows whose time is missing or unreadable, or whose window ends before it starts.
    outside_window : int
        Rows at a time that was not observed.
    no_location : int
        Rows with neither readable coordinates nor a zone label; on pairs, at either end.
    outside_zones : int
        Rows in no zone, or with the label of none; on pairs, at either end.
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
    no_count: int = 0
    _events: Ints | None = None  # by class; None where each row is one event
    _files: FileRuns = field(default_factory=FileRuns)
    _observed: ObservedTime | None = None  # files of format 1 lack it

    @property
    def total(self) -> int:
        """The number of rows given."""
        return sum(getattr(self, name) for name in CLASSES)

    @property
    def events(self) -> pd.Series:
        """The events in each class, as in ``events["counted"]``. Rows of ``no_count`` add none."""
        sizes = [getattr(self, name) for name in CLASSES] if self._events is None else self._events
        return pd.Series(sizes, list(CLASSES), np.int64, "events", copy=True)

    @property
    def window(self) -> list[tuple[pd.Timestamp | float, pd.Timestamp | float]]:
        """The half-open ``(start, end)`` windows in which any cell was observed."""
        bounds = from_axis(self._windows.ravel(), self._tz, self._windows.dtype.kind == "f")
        return list(zip(bounds[::2], bounds[1::2], strict=True))

    def rows(self, name: RowClass) -> Ints:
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

    def files(self, name: RowClass) -> NDArray[np.object_]:
        """Return the file of each row in ``rows(name)``; None unless a list of files was read."""
        return self._files.at(self.rows(name))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Report):
            return NotImplemented
        plain = (*CLASSES, "window_inferred", "notes", "window")
        starts = np.union1d(self._files.starts, other._files.starts)
        starts = starts[starts < self.total]
        return (
            all(getattr(self, name) == getattr(other, name) for name in plain)
            and all(np.array_equal(self._rows[name], other._rows[name]) for name in LEFT_OUT)
            and self.events.equals(other.events)
            and np.array_equal(self._files.at(starts), other._files.at(starts))
        )

    def _describe_window(self) -> str:
        zone = f" ({self._tz})" if self._tz else ""
        origin = ", inferred from the events" if self.window_inferred else ""
        return describe_windows(self._windows, self._tz) + zone + origin

    def _describe_class(self, name: RowClass) -> str:
        size, positions = getattr(self, name), self._rows.get(name, np.empty(0, np.int64))
        text = f"{size:,}"
        if self._events is not None and size and name != "no_count":
            text += f" with {_some(self.events[name], 'event')}"
        if len(positions):
            shown = [
                f"{row}" if file is None else f"{row} from {file!r}"
                for row, file in zip(positions[:3], self._files.at(positions[:3]), strict=True)
            ]
            more = ", ..." if len(positions) > 3 else ""
            text += f" (row{'s' * (len(positions) > 1)} {', '.join(shown)}{more})"
        return text

    def _summary(self) -> tuple[str, dict[str, str]]:
        totals = self._events is not None
        rows: dict[str, str] = {
            name: self._describe_class(name) for name in CLASSES if totals or name != "no_count"
        }
        if files := [name for name in self._files.names if name is not None]:
            rows["files"] = listed(files)
        rows["window"] = self._describe_window()
        if self.notes:
            rows["notes"] = "\n".join(self.notes)
        events = f" with {_some(self.events.sum(), 'event')}" if totals else ""
        return f"Report on {_some(self.total, 'row')}{events}", rows


class ReportDetails(NamedTuple):
    """What a `Report` holds beside its public fields."""

    rows: dict[str, Ints]
    windows: Axis
    tz: str | None
    events: Ints | None
    files: FileRuns
    observed: ObservedTime | None


def details_of(report: Report) -> ReportDetails:
    """Return what lies behind a report, for saving it."""
    return ReportDetails(
        report._rows, report._windows, report._tz, report._events, report._files, report._observed
    )


def restored_report(
    sizes: dict[str, int], window_inferred: bool, notes: tuple[str, ...], details: ReportDetails
) -> Report:
    """Put a saved report together again."""
    return Report(
        counted=sizes["counted"],
        outside_zones=sizes["outside_zones"],
        outside_window=sizes["outside_window"],
        no_location=sizes["no_location"],
        no_time=sizes["no_time"],
        no_count=sizes["no_count"],
        window_inferred=window_inferred,
        notes=notes,
        _rows=details.rows,
        _windows=details.windows,
        _tz=details.tz,
        _events=details.events,
        _files=details.files,
        _observed=details.observed,
    )


def _some(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (int(number) != 1)}"
