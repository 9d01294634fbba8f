"""The window that a report looks ahead to, and the counts expected in it."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError, check_limit, holding_warnings, warn
from laspated_cvx._base.options import named, option
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._inference.arguments import Moment, tail_of
from laspated_cvx._inference.dated.covariates import DatedCovariates
from laspated_cvx._inference.stretches import Every, Stretches, marks_in
from laspated_cvx._plot.words import covered, readings, span
from laspated_cvx._results import Fit
from laspated_cvx._selection import Backtest
from laspated_cvx._selection.backtests import moved
from laspated_cvx._time import Calendar, slots_of
from laspated_cvx._time.clock import DAY, HOUR, Axis, from_axis
from laspated_cvx._time.parsing import FIXED, MONTHS, NUMBERS, WEEK, Length, parse_length
from laspated_cvx._time.period import MEAN_MONTH
from laspated_cvx._time.windows import parse_bound

MAX_ROWS = 5_000_000
_FIGURES = ["expected", "lower", "upper"]


@dataclass(frozen=True)
class Request:
    """What to forecast. The fields are the arguments of `Fit.report`."""

    horizon: str | float | timedelta | None = None
    start: Moment | None = None
    every: Every = None
    covariates: DatedCovariates | None = None
    level: float = 0.9
    backtest: int | Backtest = 4


@dataclass(frozen=True, eq=False)
class Window:
    """A half-open window on the time axis, and the periods of its tables."""

    data: Counts
    ends: Axis
    horizon: str | float | timedelta
    every: Every

    @classmethod
    def of(cls, data: Counts, request: Request) -> "Window":
        """Settle what a request leaves open."""
        if data.calendar is None:
            raise InputError("These counts have no calendar, so there are no dates to forecast.")
        slots, seen, horizon = slots_of(data.calendar), covered(data), request.horizon
        if request.start is not None:
            start = parse_bound(request.start, data.tz, slots.numeric, named("start"))
        elif seen is None:
            raise InputError(
                f"These counts hold totals only, so they do not say when they end. To forecast "
                f"dates, give {option('start')}."
            )
        else:
            start = seen[1]
        if horizon is None and slots.numeric:
            horizon = float(slots.durations.sum())
        elif horizon is None:
            horizon = "12 months" if _longest_slot(data) > WEEK else "12 weeks"
        length = parse_length(horizon, named("horizon"))
        if (length.unit == NUMBERS) != slots.numeric:
            kind = "a number" if slots.numeric else "a length such as '12 weeks'"
            raise InputError(
                f"For these counts, {named('horizon')} must be {kind}, not {horizon!r}."
            )
        ends = np.r_[start, moved(np.array([start]), length, data.tz)]
        every = _step(data, length)[1] if request.every is None else request.every
        return cls(data, ends, horizon, every)

    @property
    def length(self) -> Length:
        """The horizon."""
        return parse_length(self.horizon, "horizon")

    @property
    def step(self) -> tuple[Length, Every, str]:
        """The stretch that suits a chart: its length, its spelling and its name."""
        return _step(self.data, self.length)

    @property
    def moments(self) -> tuple[Moment, Moment]:
        """The start and the end, as a fit's methods take them."""
        start, end = from_axis(self.ends, self.data.tz, self.length.unit == NUMBERS)
        return start, end

    def check_size(self) -> None:
        """Refuse a table by zone, type and period that is past the limit."""
        types, zones, _ = layout_of(self.data).shape
        if isinstance(self.every, Calendar):
            periods = len(Stretches.of(self.data, *self.moments, self.every))
        else:
            periods = len(marks_in(self.ends, self.every, self.data.tz))
        advice = f"Use a longer {option('every')}, a shorter {option('horizon')} or larger zones."
        check_limit("rows of forecasts", types * zones * periods, MAX_ROWS, advice)

    def __str__(self) -> str:
        return span(*readings(self.ends, self.data))


def extent(length: Length) -> float:
    """Return a length on the time axis, with months at their mean."""
    return length.amount * (MEAN_MONTH if length.unit == MONTHS else 1)


def _longest_slot(data: Counts) -> float:
    return float(layout_of(data).durations.max()) * HOUR


def _step(data: Counts, horizon: Length) -> tuple[Length, Every, str]:
    if horizon.unit == NUMBERS:
        assert data.calendar is not None
        period = min(float(slots_of(data.calendar).durations.sum()), horizon.amount)
        return Length(period, NUMBERS), period, "period"
    slot, ahead = _longest_slot(data), extent(horizon)
    if slot > WEEK or ahead > 30 * WEEK or (horizon.unit == MONTHS and horizon.amount > 2):
        return Length(1, MONTHS), "1 month", "month"
    if slot > DAY or ahead > 3 * WEEK:
        # Counted from the start, so that twelve weeks are twelve equal rows.
        return Length(WEEK, FIXED), "7D", "week"
    return Length(DAY, FIXED), "1D", "day"


@dataclass(frozen=True, eq=False)
class Forecast:
    """Expected counts with limits. Without a window, they are for a time as long as was counted."""

    fit: Fit
    request: Request
    window: Window | None
    why_undated: str = ""
    notes: list[str] = field(default_factory=list)
    _tables: dict[tuple[object, ...], pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, request: Request) -> "Forecast":
        """Forecast dates if the fit can. That it cannot is an error only if they were asked for."""
        tail_of(request.level)
        try:
            found = cls(fit, request, Window.of(fit.data, request))
            found.table()
        except InputError as error:
            asked = (request.horizon, request.start, request.every, request.covariates)
            if any(each is not None for each in asked):
                raise
            return cls(fit, request, None, str(error))
        return found

    @property
    def dispersion(self) -> float | Literal["auto"]:
        """That of the intervals: measured, if there are periods to measure it by."""
        history = arrays_of(self.fit.data).history
        measurable = history is not None and len(history.cycles) > 2
        return "auto" if measurable and not layout_of(self.fit.data).by_date else 1.0

    def table(self, *by: str, every: Every = None) -> pd.DataFrame:
        """Return a row for each stretch and each label of `by`, in that order."""
        if (key := (*by, every)) not in self._tables:
            said: list[str] = []
            with holding_warnings(said):
                self._tables[key] = self._table(by, every)
            for note in dict.fromkeys(said):
                if note not in self.notes:
                    self.notes.append(note)
                    warn(note)
        return self._tables[key]

    def by_period(self, *by: str) -> pd.DataFrame:
        """Return `table` for the periods that were asked for."""
        return self.table(*by, every=None if self.window is None else self.window.every)

    def cells(self) -> pd.DataFrame:
        """Return a row for each period, zone and type."""
        if self.window is not None:
            self.window.check_size()
        return self.by_period("zone", "type")

    def _table(self, by: tuple[str, ...], every: Every) -> pd.DataFrame:
        fit, request, window = self.fit, self.request, self.window
        if window is None:
            found = fit.prediction_interval(exposure=fit.data.exposure, by=by, level=request.level)
        else:
            found = fit.prediction_interval(
                *window.moments,
                every=every,
                covariates=request.covariates,
                by=by,
                level=request.level,
                dispersion=self.dispersion,
            )
        if window is not None and every is None:
            found = found.expand_dims(start=readings(window.ends[:1], fit.data))
        found = found.rename(estimate="expected")
        if not found.dims:
            return pd.DataFrame([{name: float(found[name]) for name in _FIGURES}])
        if window is None:
            return found.to_dataframe(list(by)).reset_index()[[*by, *_FIGURES]]
        ends = found.indexes["start"][1:].append(readings(window.ends[1:], fit.data))
        rows = found.assign_coords(end=("start", ends)).to_dataframe(["start", *by]).reset_index()
        return rows[["start", "end", *["shift"] * ("shift" in rows), *by, *_FIGURES]]
