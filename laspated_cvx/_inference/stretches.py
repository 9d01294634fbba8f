"""A window of real time, cut into the stretches that ``every=`` names."""

import re
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, check_limit
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._inference.arguments import Moment, positive
from laspated_cvx._time import Calendar, slots_of
from laspated_cvx._time.clock import Axis, from_axis, from_wall, to_axis, to_wall
from laspated_cvx._time.timeline import MAX_PIECES, Timeline
from laspated_cvx._time.windows import parse_windows

Every: TypeAlias = str | float | timedelta | Calendar | None


@dataclass(frozen=True, eq=False)
class Stretches:
    """Pieces of a window. Each lies in one slot, one local day and one stretch."""

    timeline: Timeline
    of_piece: Ints
    coords: dict[str, xr.Variable]  # along "start"; none if the window is not cut

    @classmethod
    def of(cls, data: Counts, start: Moment, end: Moment, every: Every = None) -> "Stretches":
        """Cut a half-open local window. Without `every`, it is one stretch."""
        if data.calendar is None:
            raise InputError(
                "These counts have no calendar, so dates mean nothing to them. Multiply "
                "fit.intensity by hours, or give prediction_interval an exposure=."
            )
        slots, tz, coords = slots_of(data.calendar), data.tz, {}
        window = parse_windows([(start, end)], tz, slots.numeric, "(start, end)")
        dates = layout_of(data).dates

        def cut(also_at: Axis | None = None) -> Timeline:
            timeline = slots.timeline(window, tz, also_at)
            return timeline if dates is None else dates.numbered(timeline, tz)

        if every is None:
            timeline = cut()
            return cls(timeline, np.zeros(len(timeline.slot), np.intp), {})
        if isinstance(every, Calendar):
            starts, coords["shift"] = _shifts(window, every, tz, slots.numeric)
        else:
            starts = marks_in(window[0], every, tz)
        # Local clock readings: xarray's dates, netCDF and Excel all refuse times with a zone.
        local = from_axis(starts if slots.numeric else to_wall(starts, tz), None, slots.numeric)
        attrs = {} if tz is None or slots.numeric else {"tz": tz}
        timeline = cut(starts)
        of_piece = np.searchsorted(starts, timeline.start, side="right") - 1
        return cls(timeline, of_piece, {"start": xr.Variable("start", local, attrs)} | coords)

    def __len__(self) -> int:
        return int(self.of_piece[-1]) + 1

    def hours(self) -> "scipy.sparse.csr_array":
        """Return the hours over (stretch, slot)."""
        line = self.timeline
        return scipy.sparse.csr_array(
            (line.hours, (self.of_piece, line.slot)), (len(self), line.slots)
        )

    def forecast(self, expected: Floats, data: Counts) -> xr.DataArray:
        """Label expected events over (type, zone, stretch)."""
        coords = dict(layout_of(data).cells.isel(time=0, drop=True).coords.variables) | self.coords
        dims = ("type", "zone", "start")
        return xr.DataArray(expected, coords, dims, "expected", {"units": "events"})

    def pieces(self) -> list[Ints]:
        """List the pieces of each stretch."""
        return runs(self.of_piece)


def runs(keys: Ints) -> list[Ints]:
    """Split positions wherever the key changes."""
    return np.split(np.arange(len(keys)), np.flatnonzero(np.diff(keys)) + 1)


def _shifts(
    window: Axis, calendar: Calendar, tz: str | None, numeric: bool
) -> tuple[Axis, xr.Variable]:
    """Return the start and the label of each unbroken run of one of a calendar's slots."""
    shifts = slots_of(calendar)
    if shifts.numeric != numeric:
        raise InputError("every and the counts' calendar must both be of dates or of numbers.")
    line = shifts.timeline(window, tz)
    # A night shift goes on past the end of a period, but a lone slot would never end.
    keys = line.slot if len(calendar) > 1 else line.cycle
    first = np.flatnonzero(np.r_[True, np.diff(keys) != 0])
    return line.start[first], xr.Variable("start", shifts.coords["label"][line.slot[first]])


def marks_in(window: Axis, every: object, tz: str | None) -> Axis:
    """Return the window's start, and the marks of a frequency on the local clock inside it."""
    low, high = window
    if window.dtype.kind == "f":
        step = positive("every", every)
        check_limit("stretches", (high - low) / step, MAX_PIECES, "Use a longer every=.")
        marks: Floats = low + step * np.arange(np.ceil((high - low) / step - 1e-9))
    else:
        first, last = from_axis(to_wall(window, tz), None)
        try:
            offset = pd.tseries.frequencies.to_offset(_from_its_start(every))
            stride = (first + 2 * offset) - (first + offset)
            if stride <= pd.Timedelta(0):
                raise ValueError(every)
        except (TypeError, ValueError):
            raise InputError(
                "every must be a Calendar, or a pandas frequency such as '1h', '1D' or '1 month', "
                f"not {every!r}."
            ) from None
        check_limit("stretches", (last - first) / stride, MAX_PIECES, "Use a longer every=.")
        if stride <= pd.Timedelta(hours=1):  # a repeated hour gets stretches of its own
            marks = to_axis(pd.date_range(*from_axis(window, None), freq=offset))[0]
        else:
            origin = first.normalize() if stride >= pd.Timedelta(days=1) else first
            marks = from_wall(to_axis(pd.date_range(origin, last, freq=offset))[0], tz)
    return np.union1d([low], marks[(marks > low) & (marks < high)])


def _from_its_start(every: object) -> object:
    """Make weeks begin on Monday, and months, quarters and years on their first day.

    pandas anchors "W" on Sunday, and "ME" on the last day of the month.
    """
    anchors = {"W|[Ww]eeks?": "W-MON", "ME?|[Mm]onths?": "MS", "QE?": "QS", "YE?|[Yy]ears?": "YS"}
    for spellings, anchor in anchors.items():
        if found := re.fullmatch(rf"(\d*) ?(?:{spellings})", str(every)):
            return found[1] + anchor
    return every
