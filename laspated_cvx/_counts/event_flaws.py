"""Keeping account of the cells that could not be read, across chunks and files."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Bools
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._counts.event_labels import MISSING_TYPE, lookalikes

_EXAMPLES = 5
_TIME_ADVICE = (
    "Check that it is the right column, or give its pattern, as in time_format='%d/%m/%Y %H:%M' "
    "('excel' for a spreadsheet's serial numbers)."
)
_HOUR_24 = (
    " Programs write a clock such as 24:22 for 00:22 of that day, 00:22 of the next, or 12:22, "
    "so hour 24 is not read in this column. To count those rows, correct their hour."
)


@dataclass
class Flaws:
    """Counts of readable and unreadable cells by role, with the first few bad ones."""

    rows: int = 0
    readable: Counter[str] = field(default_factory=Counter)
    unreadable: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)
    remarks: set[str] = field(default_factory=set)
    labels: set[Hashable] = field(default_factory=set)

    def record(
        self, role: str, good: Bools, bad: Bools, cells: pd.DataFrame, first: int, place: str | None
    ) -> None:
        """Add one chunk's cells, whose first row is row `first` of the events."""
        self.readable[role] += int(good.sum())
        self.unreadable[role] += int(bad.sum())
        examples = self.examples.setdefault(role, [])
        for at in np.flatnonzero(bad)[: _EXAMPLES - len(examples)]:
            where = f" ({place} {cells.index[at]})" if place else ""
            shown = " ".join(str(value).strip()[:50] for value in cells.iloc[at])
            examples.append(f"row {first + at}{where}" + (f" {shown!r}" if role != "type" else ""))

    def add(self, other: "Flaws") -> None:
        """Add the account of later rows."""
        self.rows += other.rows
        self.readable += other.readable
        self.unreadable += other.unreadable
        self.remarks |= other.remarks
        self.labels |= other.labels
        for role, examples in other.examples.items():
            self.examples[role] = [*self.examples.get(role, []), *examples][:_EXAMPLES]

    def report(self, name: str, columns: dict[str, str]) -> None:
        """Refuse a column that is mostly unreadable, and warn about the rest."""
        for role in ("time", "x", "y", "geometry"):
            if self._mostly(role):
                advice = {
                    "time": _TIME_ADVICE,
                    "geometry": "Events must be points: pass their centroids, or name x= and y=.",
                }.get(role, "Check that it is the right column, and decimal=.")
                raise InputError(
                    f"The {columns[role]} of {name} is mostly unreadable: "
                    f"{self._rows(role)}. {advice}"
                )
        if self._mostly("range"):
            swapped = self.unreadable["swapped"] > self.unreadable["range"] / 2
            raise InputError(
                f"Most coordinates of {name} are not a longitude and a latitude: "
                f"{self._rows('range')}. "
                + (
                    "Latitude and longitude look swapped: x is the longitude and y the latitude."
                    if swapped
                    else "They look like metres or feet given as degrees: pass their EPSG code as "
                    "crs=, or crs=None for a plain plane."
                )
            )
        for message in self._warnings(name, columns):
            warn(message)

    def _warnings(self, name: str, columns: dict[str, str]) -> list[str]:
        messages = []
        for role in ("time", "x", "y", "geometry", "count"):
            lacking = role if role in ("time", "count") else "location"
            if self.unreadable[role]:
                messages.append(
                    f"The {columns[role]} of {name} is unreadable in {self._rows(role)}. They are "
                    f"kept, with no {lacking}."
                    + (_HOUR_24 if role == "time" and "hour 24" in self.remarks else "")
                )
            elif role in columns and self.rows > 1 and not self.readable[role]:
                messages.append(
                    f"The {columns[role]} of {name} is empty: no event has a {lacking}."
                )
        if self.unreadable["range"]:
            messages.append(
                f"The coordinates of {name} are not on the Earth in {self._rows('range')}. "
                "They are kept, with no location."
            )
        if self.unreadable["type"]:
            messages.append(
                f"The type is missing in {self._rows('type')}. They get the label {MISSING_TYPE!r}."
            )
        if alike := lookalikes(self.labels):
            messages.append(
                f"The types {listed(alike)} differ only in case, spacing or punctuation. They are "
                "kept apart; correct the labels if they mean the same."
            )
        if "offsets" in self.remarks:
            messages.append(
                f"The stamps of {name} have UTC offsets, and were converted to UTC. Pass tz= to "
                "count by local time."
            )
        return messages

    def _mostly(self, role: str) -> bool:
        return self.unreadable[role] > self.readable[role]

    def _rows(self, role: str) -> str:
        count, examples = self.unreadable[role], self.examples[role]
        more = f" and {count - len(examples):,} more" if count > len(examples) else ""
        return f"{count:,} of {self.rows:,} rows: {', '.join(examples)}{more}"
