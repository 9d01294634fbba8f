"""Keeping account of the cells that could not be read, across chunks and files."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Bools
from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._base.options import option
from laspated_cvx._events.labels import MISSING_TYPE

_EXAMPLES = 5
_COLUMN_ROLES = ("time", "until", "x", "y", "geometry", "place", "count")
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
    suspects: list[Hashable] = field(default_factory=list)  # unread columns that may hold counts
    digests: pd.DataFrame | None = None  # of each day's events, for a file in a list
    held: list[str] = field(default_factory=list)  # warnings met on another process
    destination: "Flaws | None" = None  # the account of its columns, if they are read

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
        if other.destination is not None:
            self.destination = self.destination or Flaws()
            self.destination.add(other.destination)
        for role, examples in other.examples.items():
            self.examples[role] = [*self.examples.get(role, []), *examples][:_EXAMPLES]

    def report(self, name: str, columns: dict[str, str]) -> None:
        """Refuse a column that is mostly unreadable, and warn about the rest."""
        for role in _COLUMN_ROLES:
            # Most places may be bare addresses, and most counts withheld, in a sound file.
            if self._mostly(role) and not (role in ("place", "count") and self.readable[role]):
                raise InputError(
                    f"The {columns[role]} of {name} is mostly unreadable: "
                    f"{self._rows(role)}. {_advice(role)}"
                )
        if self._mostly("range"):
            swapped = self.unreadable["swapped"] > self.unreadable["range"] / 2
            raise InputError(
                f"Most coordinates of {name} are not a longitude and a latitude: "
                f"{self._rows('range')}. "
                + _advice(("pair" if "place" in columns else "swapped") if swapped else "range")
            )
        for message in self._warnings(name, columns):
            warn(message)

    def _warnings(self, name: str, columns: dict[str, str]) -> list[str]:
        messages = []
        for role in _COLUMN_ROLES:
            lacking = {"time": "time", "count": "count", "until": "window"}.get(role, "location")
            fault = "not a whole number of at least 0" if role == "count" else "unreadable"
            if self.unreadable[role]:
                messages.append(
                    f"The {columns[role]} of {name} is {fault} in {self._rows(role)}. They are "
                    f"kept, with no {lacking}."
                    + (_HOUR_24 if role == "time" and "hour 24" in self.remarks else "")
                )
            elif role in columns and self.rows > 1 and not self.readable[role]:
                messages.append(
                    f"The {columns[role]} of {name} is empty: no event has a {lacking}."
                )
        if "zone" in columns and self.rows > 1 and not self.readable["zone"]:
            messages.append(f"The {columns['zone']} of {name} is empty.")
        if self.unreadable["range"]:
            messages.append(
                f"The coordinates of {name} are not on the Earth in {self._rows('range')}. "
                "They are kept, with no location."
            )
        if self.unreadable["type"]:
            messages.append(
                f"In {name}, the type is missing in {self._rows('type')}. They get the label "
                f"{MISSING_TYPE!r}."
            )
        if "offsets" in self.remarks:
            messages.append(
                f"The stamps of {name} have UTC offsets, and were converted to UTC. Pass "
                f"{option('tz')} to count by local time."
            )
        return messages

    def _mostly(self, role: str) -> bool:
        return self.unreadable[role] > self.readable[role]

    def _rows(self, role: str) -> str:
        count, examples = self.unreadable[role], self.examples[role]
        more = f" and {count - len(examples):,} more" if count > len(examples) else ""
        return f"{count:,} of {self.rows:,} rows: {', '.join(examples)}{more}"


def _advice(fault: str) -> str:
    check = "Check that it is the right column"
    x, y = option("x"), option("y")
    return {
        "time": f"{check}, or give its pattern, as in {option('time_format', '%d/%m/%Y %H:%M')} "
        "('excel' for a spreadsheet's serial numbers).",
        "until": f"{check}. It must hold times, spelled like those of {option('time')}.",
        "geometry": f"Events must be points: pass their centroids, or name {x} and {y}.",
        "place": f"{check}. It must hold points, such as POINT (10.1 50.2) or (50.2, 10.1); "
        "addresses are not looked up.",
        "count": f"{check}. It must hold numbers of events.",
        "swapped": "Latitude and longitude look swapped: x is the longitude and y the latitude.",
        "pair": "Latitude and longitude look swapped. A pair is read with the latitude first, "
        "unless its column has a name such as 'lon_lat'; POINT (…) has the longitude first.",
        "range": "They look like metres or feet given as degrees: pass their EPSG code as "
        f"{option('crs')}, or {option('crs', None)} for a plain plane.",
    }.get(fault, f"{check}, and {option('decimal')}.")
