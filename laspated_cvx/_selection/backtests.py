"""Forecasts from past dates, set against what followed."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.record import Record
from laspated_cvx._inference.arguments import Moment, tail_of, whole
from laspated_cvx._inference.intervals import COLUMNS
from laspated_cvx._inference.pooling import JEFFREYS, Gamma
from laspated_cvx._inference.stretches import Every, Stretches
from laspated_cvx._results import Fit, findings_of
from laspated_cvx._selection import automatic
from laspated_cvx._selection.steadiness import drift_unmentioned
from laspated_cvx._solvers.workers import progress_bar
from laspated_cvx._time.clock import DAY, Axis, from_axis, from_wall, to_wall
from laspated_cvx._time.parsing import MONTHS, NUMBERS, Length, is_many, parse_length
from laspated_cvx._time.period import MEAN_MONTH, month_of, month_start
from laspated_cvx._time.windows import describe_windows, parse_bound

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIT, LAST_YEAR, MEAN, LATEST = "fit", "same weeks last year", "mean of the past", "latest weeks"
# A zone with fewer events in a stretch is nearly always covered, whatever the method.
_BUSY = 5
_YEAR = 364 * DAY


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest(Summarised):
    """The result of `backtest`.

    Attributes
    ----------
    level : float
        The share of intervals that should hold the actual count.
    """

    level: float
    _city: pd.DataFrame
    _zones: pd.DataFrame

    @property
    def city(self) -> pd.DataFrame:
        """The totals of all zones, indexed by ``method``, ``origin`` and ``start``.

        ``end`` closes the stretch. ``actual``, ``estimate``, ``lower`` and ``upper`` are in events.
        """
        return self._city.copy()

    @property
    def zones(self) -> pd.DataFrame:
        """As `city`, with ``zone`` in the index too."""
        return self._zones.copy()

    @property
    def table(self) -> pd.DataFrame:
        """One row for the ``"fit"``, and one for each simple rule. All figures are in percent.

        For the city's totals and for the zones', the error is Σ |estimate − actual| / Σ actual.
        The coverage is the share of intervals that held. The score is Winkler's, the width plus
        2 / (1 − level) times any miss, over Σ actual: lower is better. The zones' coverage and
        score are over those that average 5 events or more. ``bias`` is Σ estimate / Σ actual − 1.
        """
        rows = {}
        for name in self._city.index.unique("method"):
            city, zones = _of(self._city, name), _of(self._zones, name)
            busy = zones[zones["actual"].groupby(level="zone").transform("mean") >= _BUSY]
            rows[name] = {
                "city_error": _percent(abs(city["estimate"] - city["actual"]), city),
                "zone_error": _percent(abs(zones["estimate"] - zones["actual"]), zones),
                "city_coverage": 100 * (_misses(city) == 0).mean(),
                "zone_coverage": 100 * (_misses(busy) == 0).mean(),
                "city_score": _score(city, self.level),
                "zone_score": _score(busy, self.level),
                "bias": _percent(city["estimate"] - city["actual"], city),
            }
        return pd.DataFrame(rows).T.rename_axis("method")

    def plot(self, *, zone: Hashable | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw forecasts against actual counts over real dates, and return the Matplotlib axes.

        Parameters
        ----------
        zone : label, optional
            One zone, in place of the whole city.
        ax : Axes, optional
        """
        from laspated_cvx._plot.backtests import forecasts

        if zone is None:
            return forecasts(self._city, self.level, "all zones", ax)
        if zone not in (labels := self._zones.index.unique("zone")):
            raise InputError(f"There is no zone {zone!r} among {listed(labels)}.")
        own = self._zones[self._zones.index.get_level_values("zone") == zone]
        return forecasts(own.droplevel("zone"), self.level, f"zone {zone}", ax)

    def _summary(self) -> tuple[str, dict[str, str]]:
        origins = self._city.index.unique("origin")
        return f"Backtest from {len(origins):,} origins, with {self.level:.0%} intervals", {
            str(name): f"error {row.city_error:.1f}% for the city and {row.zone_error:.1f}% for "
            f"zones; {row.city_coverage:.0f}% of the city's totals covered"
            for name, row in self.table.iterrows()
        }


def _of(rows: pd.DataFrame, method: str) -> pd.DataFrame:
    return rows[rows.index.get_level_values("method") == method]


def _percent(amounts: pd.Series, rows: pd.DataFrame) -> float:
    return 100 * amounts.sum() / total if (total := rows["actual"].sum()) else np.nan


def _misses(rows: pd.DataFrame) -> pd.Series:
    return abs(rows["actual"] - rows["actual"].clip(rows["lower"], rows["upper"]))


def _score(rows: pd.DataFrame, level: float) -> float:
    return _percent(rows["upper"] - rows["lower"] + _misses(rows) / tail_of(level), rows)


def backtest(
    data: Counts,
    method: Callable[[Counts], Fit] | None = None,
    *,
    horizon: str | float | timedelta,
    origins: int | Iterable[Moment],
    every: Every = None,
    level: float = 0.9,
    dispersion: float | Literal["auto"] = 1.0,
    progress: bool = True,
) -> Backtest:
    """Refit at each origin with the past alone, and set its forecasts against what followed.

    Three simple rules stand beside the fit. Each repeats the counted rates of some earlier time:
    the same weeks last year, the whole past, or the latest weeks (as many as the horizon has).

    Parameters
    ----------
    data : Counts
        Counts with periods.
    method : callable, optional
        ``method(counts)`` returns a `Fit`. The default is `fit`.
    horizon : str, timedelta or number
        How far ahead to forecast, such as ``"12 weeks"`` or ``"3 months"``.
    origins : int or list of dates
        The local times from which to forecast. A number gives that many, one horizon apart, as
        late as the counts allow.
    every : str, float or Calendar, optional
        Judge stretches of each horizon, as in `Fit.forecast`. By default it is one total.
    level : float
        The share of intervals that should hold the actual count.
    dispersion : float or "auto"
        For the fit's intervals, as in `Fit.prediction_interval`.
    progress : bool
        Show a bar if the work proves long.

    Returns
    -------
    Backtest
    """
    record, tail = Record.of(data, "A backtest"), tail_of(level)
    if method is not None and not callable(method):
        raise InputError(
            f"method must be a function from counts to a Fit, not {type(method).__name__}."
        )
    method = method or partial(automatic.fit, progress=False)
    length = parse_length(horizon, "horizon")
    if (length.unit == NUMBERS) != record.slots.numeric:
        kind = "a number" if record.slots.numeric else "a length such as '12 weeks'"
        raise InputError(f"For these counts, horizon must be {kind}, not {horizon!r}.")
    plans = [_marks(record, each, length, every) for each in _origins(record, origins, length)]
    rules = [MEAN, LATEST]
    # A rule that some origins lack would be judged on other dates than its rivals.
    if not record.slots.numeric and year_before(record, plans[0])[0] >= record.window[0]:
        rules.insert(0, LAST_YEAR)
    found = []
    with drift_unmentioned(), progress_bar(progress, len(plans), "origin") as report:
        for done, marks in enumerate(plans, 1):
            fit = method(record.before(marks[0]))
            if not isinstance(fit, Fit):
                raise InputError(
                    f"method must return a Fit, not {type(fit).__name__}. Solve a model first."
                )
            parts = [record.between(*each) for each in pairwise(marks)]
            actual = np.array([_sums(arrivals) for arrivals, _ in parts])
            hours = [exposure for _, exposure in parts]
            actual[np.array([_sums(each) for each in hours]) == 0] = np.nan
            limits = [_of_fit(fit, record, marks, every, level, dispersion, hours)]
            limits += [_of_rule(rule, record, marks, hours, tail) for rule in rules]
            found.append((marks, actual, np.array(limits)))
            report(done, "")
    return _tabled(record, [FIT, *rules], found, level)


def _origins(record: Record, origins: object, length: Length) -> Axis:
    """Return the origins on the time axis, in order."""
    tz, numeric, (first, last) = record.data.tz, record.slots.numeric, record.window
    if isinstance(origins, Integral):
        cycle, end = record.slots.rule.cycle, to_wall(record.window[1:], tz)
        if length.unit == MONTHS:
            end = month_start(month_of(end))
        elif length.amount % cycle.span == 0:
            end = cycle.start(cycle.index(end))
        # One too many is enough to be refused.
        room = (last - first) / (length.amount * (MEAN_MONTH if length.unit == MONTHS else 1))
        steps = range(-min(whole("origins", origins), int(room) + 2), 0)
        moments = np.concatenate([moved(from_wall(end, tz), length, tz, k) for k in steps])
    else:
        given = list(origins) if is_many(origins) else [origins]
        moments = np.unique([parse_bound(each, tz, numeric, "origins") for each in given])
    if not len(moments):
        raise InputError("origins holds no date.")
    needed = np.array([[moments[0], moved(moments[-1:], length, tz)[0]]])
    if needed[0, 0] <= first or needed[0, 1] > last:
        raise InputError(
            f"These forecasts need counts before and during {describe_windows(needed, tz)}, but "
            f"the counts cover {describe_windows(record.window[None], tz)}. Choose fewer or other "
            "origins, or a shorter horizon."
        )
    return moments


def moved(moments: Axis, length: Length, tz: str | None, times: int = 1) -> Axis:
    """Move by some lengths on the local clock."""
    wall = to_wall(moments, tz)
    if length.unit != MONTHS:
        return from_wall(wall + times * length.amount, tz)
    later = month_of(wall) + times * length.amount
    into = wall - month_start(month_of(wall))
    # A day that the later month lacks becomes the start of the next.
    return from_wall(np.minimum(month_start(later) + into, month_start(later + 1)), tz)


def _marks(record: Record, origin: float, length: Length, every: Every) -> Axis:
    """Return the origin, and the end of each stretch after it."""
    window = np.r_[origin, moved(np.array([origin]), length, record.data.tz)]
    cut = Stretches.of(record.data, *_moments(record, window), every)
    marks = np.r_[cut.timeline.start[[each[0] for each in cut.pieces()]], window[1]]
    record.check_cuts(marks)
    return marks


def _moments(record: Record, marks: Axis) -> tuple[Moment, Moment]:
    start, end = from_axis(marks[[0, -1]], record.data.tz, record.slots.numeric)
    return start, end


def year_before(record: Record, marks: Axis) -> Axis:
    """Go back by 52 weeks, which keeps the weekdays, as often as it takes to reach the past."""
    cycle, tz = record.slots.rule.cycle, record.data.tz
    year = Length(12, MONTHS) if cycle.unit == MONTHS else Length(_YEAR, "")
    earlier = moved(marks, year, tz, -1)
    while earlier[-1] > marks[0]:
        earlier = moved(earlier, year, tz, -1)
    return earlier


def _sums(cells: Floats) -> Floats:
    """Return each zone's total, and then the city's."""
    zones = cells.sum(axis=(0, 2))
    return np.append(zones, zones.sum())


def _of_fit(
    fit: Fit,
    record: Record,
    marks: Axis,
    every: Every,
    level: float,
    dispersion: float | Literal["auto"],
    hours: list[Floats],
) -> Floats:
    """Return a fit's estimates and limits, over (column, stretch, sum)."""
    window, labels = _moments(record, marks), layout_of(record.data).labels[1]
    if set(fit.intensity.indexes["zone"]) != set(labels):
        raise InputError("method must return a Fit on the zones of the counts that it was given.")
    within = partial(fit.prediction_interval, every=every, level=level, dispersion=dispersion)
    zones, city = within(*window, by="zone").sel(zone=labels), within(*window, by=())
    tables = [
        np.vstack([zones[k].values.reshape(len(labels), -1), city[k].values]) for k in COLUMNS
    ]
    limits = np.array(tables).swapaxes(1, 2)
    # Where part of a stretch was not observed, only the rest is forecast.
    nominal = Stretches.of(record.data, *window, every).hours().toarray()
    rates = fit.intensity.sel(zone=labels).values
    if rates.shape != hours[0].shape:
        rates = np.broadcast_to(rates.mean(axis=(0, 2), keepdims=True), hours[0].shape)
    # Likewise, a partial fit forecasts events without a location too, which are not in `actual`.
    placed, lost = float(fit.data.arrivals.sum()), float(fit.data.unlocated.sum())
    located = placed / (placed + lost) if findings_of(fit).partial and lost else 1.0
    for k, seen in enumerate(hours):
        if located < 1 or not np.allclose(seen, nominal[k]):
            share = located * _sums(rates * seen) / (_sums(rates * nominal[k]) + 1e-300)
            share = np.maximum(share, 1e-300)
            estimate = limits[0, k]
            limits[:, k] = estimate * share + (limits[:, k] - estimate) * np.sqrt(share)
    return np.maximum(limits, 0)


def _of_rule(rule: str, record: Record, marks: Axis, hours: list[Floats], tail: float) -> Floats:
    """Repeat the rates of an earlier time, with the limits that Poisson counts would need."""
    past = record.between(record.window[0], marks[0])
    if rule == LAST_YEAR:
        back = year_before(record, marks)
        sources = [record.between(*each) for each in pairwise(back)]
    elif rule == LATEST:
        tz = record.data.tz
        start, end = to_wall(marks[[0, -1]], tz)
        low = from_wall(np.array([2 * start - end]), tz)[0]
        sources = [record.between(low, marks[0])] * len(hours)
    else:
        sources = [past] * len(hours)
    # A slot that the earlier time lacks, such as a holiday, takes its rate from the whole past.
    usual = _rates(*past, _rates(past[0].sum(2, keepdims=True), past[1].sum(2, keepdims=True), 0))
    tables = []
    for (arrivals, exposure), ahead in zip(sources, hours, strict=True):
        estimate = _sums(_rates(arrivals, exposure, usual) * ahead)
        behind = _sums(np.where(exposure > 0, exposure, past[1]) * (ahead > 0))
        scale = _sums(ahead) / np.where(behind > 0, behind, np.inf)
        law = Gamma(estimate / np.where(scale > 0, scale, np.inf) + JEFFREYS, scale)
        tables.append([estimate, *law.count_interval(estimate, tail, 1.0)])
    return np.swapaxes(tables, 0, 1)


def _rates(arrivals: Floats, exposure: Floats, otherwise: Floats | float) -> Floats:
    return np.where(exposure > 0, arrivals / np.where(exposure > 0, exposure, 1), otherwise)


def _tabled(
    record: Record, names: list[str], found: list[tuple[Axis, Floats, Floats]], level: float
) -> Backtest:
    """Make rows from each origin's marks, actual counts and limits. The last sum is the city."""
    marks, actual, limits = zip(*found, strict=True)

    def local(parts: list[Axis]) -> pd.Index:
        return from_axis(to_wall(np.concatenate(parts), record.data.tz), None, record.slots.numeric)

    counted, columns = np.concatenate(actual), np.concatenate(limits, axis=2)
    if np.isnan(counted).all():
        raise InputError("Nothing was observed after these origins. Choose others.")
    if unseen := np.isnan(counted[:, -1]).sum():
        warn(f"{unseen:,} of {len(counted):,} stretches were never observed, and are left out.")
    method, stretch, place = np.nonzero(np.broadcast_to(counted >= 0, columns[:, 0].shape))
    labels = layout_of(record.data).labels[1]
    rows = pd.DataFrame(
        {
            "method": pd.Categorical.from_codes(method, names),
            "origin": local([each[:1].repeat(len(each) - 1) for each in marks])[stretch],
            "start": local([each[:-1] for each in marks])[stretch],
            "zone": labels[place % len(labels)],
            "end": local([each[1:] for each in marks])[stretch],
            "actual": counted[stretch, place].astype(np.int64),
            **{name: columns[method, k, stretch, place] for k, name in enumerate(COLUMNS)},
        }
    )
    index, of_city = ["method", "origin", "start"], place == len(labels)
    city = rows[of_city].drop(columns="zone").set_index(index)
    return Backtest(level=level, _city=city, _zones=rows[~of_city].set_index([*index, "zone"]))
