"""What the record says: earlier counts, what is changing, and how earlier forecasts did."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, LaspatedError, holding_warnings
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.days import Daily, as_dates
from laspated_cvx._counts.record import Record
from laspated_cvx._plot.words import readings
from laspated_cvx._report.forecast import Forecast, Window, extent
from laspated_cvx._results import Fit, findings_of
from laspated_cvx._selection import Backtest, automatic
from laspated_cvx._selection.backtests import backtest, moved, year_before
from laspated_cvx._time.clock import Axis
from laspated_cvx._time.parsing import MONTHS, NUMBERS, Length

# A stretch that was observed for less of its time is not shown as a count.
_WHOLE = 0.99
# A test needs this share of the record before it, or it would judge a much poorer forecast.
_LEAST_HISTORY = 0.25
_FEWEST_STEPS, _MOST_STEPS, _MOST_YEARS = 28, 110, 15
_NO_PERIODS = "these counts hold totals only, with no record of when each event came"


@dataclass(frozen=True, eq=False)
class Past:
    """The counts before a forecast, and its tests. `why_untested` says why there are none."""

    forecast: Forecast
    record: Record | None
    tests: Backtest | None = None
    why_untested: str = ""

    @classmethod
    def of(cls, forecast: Forecast, *, progress: bool = False) -> "Past":
        """Run the tests that the request asks for, as far as the counts allow."""
        data, wanted = forecast.fit.data, forecast.request.backtest
        dated = data.periods is not None and not layout_of(data).by_date
        record = Record.of(data, "A report") if dated else None
        if isinstance(wanted, Backtest):
            return cls(forecast, record, wanted)
        if not isinstance(wanted, Integral) or wanted < 0:
            raise InputError(f"backtest must be a whole number or a Backtest, not {wanted!r}.")
        untested = partial(cls, forecast, record, None)
        if not wanted:
            return untested("no test was asked for")
        if forecast.fit.baseline is None:
            return untested(
                "the report cannot refit a model of your own. Give it the result of lsp.backtest"
            )
        if record is None or (window := forecast.window) is None:
            return untested(_NO_PERIODS)
        whole, ahead = float(np.ptp(record.window)), extent(window.length)
        room = int((whole - max(_LEAST_HISTORY * whole, 0.99 * ahead)) / ahead)
        if room < 1:
            return untested("a test needs a record at least twice as long as the forecast")
        try:
            # What the earlier fits warn of concerns them, and not the forecast.
            with holding_warnings([]):
                tests = backtest(
                    data,
                    partial(_refit, forecast.fit),
                    horizon=window.horizon,
                    origins=min(int(wanted), room),
                    level=forecast.request.level,
                    dispersion=forecast.dispersion,
                    progress=progress,
                )
        except LaspatedError as error:
            return untested(f"the test could not be made. {error}".removesuffix("."))
        return cls(forecast, record, tests)

    def counted(self, low: float, high: float, *, unlocated: bool = False) -> Floats | None:
        """Return a window's events by (type, zone), if all of it was observed."""
        if (record := self.record) is None or not record.window[0] <= low < high:
            return None
        if high > record.window[1] or self._cuts_a_slot(record, low, high):
            return None
        arrivals, exposure = record.between(low, high)
        hours = exposure.sum(2) * (1 if record.slots.numeric else 3.6e9)
        rates = findings_of(self.forecast.fit).rates.mean(2) + 1e-300
        seen = np.average(hours, weights=rates) / (high - low)
        if seen < _WHOLE:
            return None
        events = arrivals.sum(2)
        if unlocated or findings_of(self.forecast.fit).partial:
            # The forecast holds the events without a location, so what it is set against must.
            entries = record.history.entries.where(
                (low <= record.entry_start) & (record.entry_start < high)
            )
            lost = entries.dense(arrivals.shape)[1].sum(-1, keepdims=True)
            events = events + lost * rates / rates.sum(1, keepdims=True)
        return events

    @staticmethod
    def _cuts_a_slot(record: Record, low: float, high: float) -> bool:
        """Whether an end falls so far into a slot that the count would be off."""
        starts, ends = record.spans.T
        into = (each - starts[(starts < each) & (each < ends)] for each in (low, high))
        return any(each.max(initial=0) > (1 - _WHOLE) * (high - low) for each in into)

    def last_year(self) -> tuple[pd.Index, Floats] | None:
        """Return the window a year before the forecast's, and its events by (type, zone)."""
        window, record = self.forecast.window, self.record
        if window is None or record is None or record.slots.numeric:
            return None
        if window.length.unit == MONTHS:
            ends = moved(window.ends, Length(12, MONTHS), window.data.tz, -1)
        else:
            ends = year_before(record, window.ends)
        events = self.counted(*ends)
        return None if events is None else (readings(ends, window.data), events)

    def recent(self, window: Window) -> pd.DataFrame | None:
        """Return the latest totals, in the steps of the forecast's chart."""
        step = window.step[0]
        steps = np.clip(5 * extent(window.length) / extent(step), _FEWEST_STEPS, _MOST_STEPS)
        return self._totals(step, int(steps))

    def years(self) -> pd.DataFrame | None:
        """Return the totals of whole years, counted back from the end of the record."""
        if self.record is None or self.record.slots.numeric:
            return None
        # A year in which more places were lost must not pass for a quiet one.
        return self._totals(Length(12, MONTHS), _MOST_YEARS, unlocated=True)

    def _totals(self, step: Length, most: int, *, unlocated: bool = False) -> pd.DataFrame | None:
        if (record := self.record) is None or (step.unit == NUMBERS) != record.slots.numeric:
            return None
        back: Callable[[int], Axis] = partial(moved, record.window[1:], step, record.data.tz)
        marks = np.concatenate([back(k) for k in range(-most, 1)])
        marks = marks[marks >= record.window[0]]
        found = [self.counted(*each, unlocated=unlocated) for each in pairwise(marks)]
        if all(each is None for each in found):
            return None
        local = readings(marks, record.data)
        actual = [np.nan if each is None else each.sum() for each in found]
        return pd.DataFrame({"start": local[:-1], "end": local[1:], "actual": actual})

    def tested(self) -> pd.DataFrame | None:
        """Return each earlier forecast of the total, beside what happened."""
        if self.tests is None:
            return None
        rows = self.tests.city.loc["fit"].reset_index().rename(columns={"estimate": "expected"})
        return rows[["start", "end", "expected", "lower", "upper", "actual"]]


def _refit(fit: Fit, past: Counts) -> Fit:
    """Fit earlier counts in the same way. No later value of a covariate is let in."""
    found, known = findings_of(fit), {}
    for each in found.dated.covariates if found.dated else ():
        kept = np.isin(each.days, Daily.of(past).days)
        if np.ptp(each.values[kept], axis=0).any():
            table = xr.DataArray(each.values[kept], dims=("date", "type", "zone"))
            table = table.squeeze([dim for dim in ("type", "zone") if table.sizes[dim] == 1])
            known[each.name] = table.assign_coords(date=as_dates(each.days[kept]))
    return automatic.fit(
        past, dated=bool(fit.dated), covariates=known or None, partial=found.partial, progress=False
    )
