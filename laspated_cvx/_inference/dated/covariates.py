"""Covariates by date: reading them, their curves, and their usual values."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.labels import in_order, spread
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.days import Time, as_dates
from laspated_cvx._inference.dated.walks import YEAR

DatedCovariates: TypeAlias = (
    pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Mapping[str, xr.DataArray | pd.Series]
)
_DIMS = ("date", "type", "zone")
_BENDS = 5
# In days: how far to look around a date for what is usual then.
_USUAL_WITHIN = 10
# What must be left of a covariate's spread, once the others have explained what they can.
_LEAST_NEW = 1e-4
# The share of a covariate's variance from which the slots that it goes with are allowed for.
_LEAST_IN_SLOTS = 0.02


@dataclass(frozen=True, eq=False, kw_only=True)
class Covariate:
    """Values over (day, type, zone), of length 1 where they do not vary, and a curve of them."""

    name: str
    days: Ints
    values: Floats
    # The curve is a line and soft bends at the knots. It is 0 at `reference`, and flat past the
    # ends of `shown`.
    shown: Floats
    reference: float
    unit: float
    knots: Floats
    # Whether it is judged by comparing zones or types, and not dates.
    compared: bool
    coefficients: Floats
    covariance: Floats
    recent: Floats  # its columns at the end of the fitted window, over (type, zone, column)
    # If it goes with the calendar, as matches do with Saturdays: how far each slot's mean is from
    # the whole, and the part of that which is not the season's. Over (slot, type, zone, column).
    slot_means: Floats = field(default_factory=lambda: np.empty(0))
    slot_guesses: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, name: str, days: Ints, values: Floats, fitted: Ints) -> "Covariate":
        """Lay a curve over the values that the fitted days have."""
        if len(missing := np.setdiff1d(fitted, days)):
            raise InputError(
                f"The covariate {name!r} has a gap, or NaN, on {_some(missing)} that the counts "
                "observed. Fill it in, as with .asfreq('D').interpolate(), or leave those dates "
                "out of the counts."
            )
        past = values[np.searchsorted(days, fitted)]
        if not np.ptp(past, axis=0).any():
            raise InputError(
                f"The covariate {name!r} is constant over the dates of the counts, so its effect "
                "cannot be told from the level. Leave it out."
            )
        distinct, knots = np.unique(past), np.empty(0)
        switch = np.array_equal(distinct, [0, 1])
        reference, unit = (0.0, 1.0) if switch else (float(np.median(past)), float(past.std()))
        if len(inner := past[(past > distinct[0]) & (past < distinct[-1])]):
            knots = np.unique(np.quantile(inner, (np.arange(_BENDS) + 0.5) / _BENDS))
        if len(distinct) > 41:
            distinct = np.union1d(np.linspace(distinct[0], distinct[-1], 41), [reference])
        moves = past - past.mean(0)
        between = np.var(moves - moves.mean((1, 2), keepdims=True)) / moves.var()
        size = 1 + len(knots)
        return cls(
            name=name,
            days=days,
            values=values,
            shown=distinct,
            reference=reference,
            unit=unit,
            knots=knots,
            compared=bool(between > (1e-9 if switch else 0.25)),
            coefficients=np.zeros(size),
            covariance=np.zeros((size, size)),
            recent=np.zeros((1, 1, size)),
        )

    def beside_slots(self, time: Time) -> "Covariate":
        """Add a column for each slot's mean value, if the slots differ in it.

        The slots' rates have already taken up that part of the effect. With a column to take it
        back (Mundlak's device), the curve is judged among the dates of one slot.
        """
        days, day = np.unique(time.day, return_inverse=True)
        past = self.columns(self.values[np.searchsorted(self.days, days)])
        past -= past.mean(0)
        means = _means(time.slot, day, time.hours, past)
        by_day = _means(day, time.slot, time.hours, means)
        share = np.mean(by_day[..., 0] ** 2) / np.mean(past[..., 0] ** 2)
        if share > 1 - _LEAST_NEW:
            warn(
                f"The covariate {self.name!r} repeats the calendar's slots. Their rates already "
                "hold its effect, which will therefore seem to be none. Leave it out."
            )
        if not _LEAST_IN_SLOTS < share <= 1 - _LEAST_NEW:
            return self
        seasonal = _means(time.slot, day, time.hours, _usual(days, days, by_day))
        size = len(self.coefficients) + 1
        return replace(
            self,
            slot_means=means[..., :1],
            slot_guesses=means - seasonal,
            coefficients=np.zeros(size),
            covariance=np.zeros((size, size)),
            recent=np.zeros((1, 1, size)),
        )

    @property
    def is_switch(self) -> bool:
        """Whether its values are 0 and 1."""
        return np.array_equal(self.shown, [0, 1])

    def columns(self, values: Floats) -> Floats:
        """Return the curve's basis along a new last axis."""
        inside = np.clip(values, self.shown[0], self.shown[-1])[..., None]
        soft = np.ptp(self.knots) / len(self.knots) if len(self.knots) else 0.0
        bends = np.hypot(inside - self.knots, soft) - np.hypot(self.reference - self.knots, soft)
        return np.concatenate([inside - self.reference, bends], -1) / self.unit

    def on(self, time: Time) -> tuple[Floats, Floats]:
        """Return the columns over (day, type, zone, column), and the variance that guesses add."""
        days, day = np.unique(time.day, return_inverse=True)
        if not self.slot_means.size:
            return self._curve_on(days, np.zeros((len(days), 1, 1, 1)))
        means, guesses = (
            _means(day, time.slot, time.hours, each)
            for each in (self.slot_means, self.slot_guesses)
        )
        found, variance = self._curve_on(days, guesses)
        return np.concatenate([found, np.broadcast_to(means, (*found.shape[:3], 1))], -1), variance

    def _curve_on(self, days: Ints, of_slots: Floats) -> tuple[Floats, Floats]:
        place = np.searchsorted(self.days, days, side="right").clip(1) - 1
        found, variance = self.columns(self.values[place]), np.zeros(len(days))
        if not (lacking := self.days[place] != days).any():
            return found, variance
        # An intervention has no time of year: it was switched on, and perhaps off for good.
        lasting = self.is_switch and np.abs(np.diff(self.values, axis=0)).sum(0).max() <= 2
        guess = "keeps its last value" if lasting else "takes its usual value for the time of year"
        warn(
            f"The covariate {self.name!r} has no value on {_some(days[lacking])}, so it {guess}. "
            "Give values with covariates=."
        )
        if not lasting:
            known, usual = self.columns(self.values), partial(_usual, days[lacking], self.days)
            found[lacking] = usual(known) + of_slots[lacking]
            effects = known.mean((1, 2)) @ self.coefficients[: known.shape[-1]]
            variance[lacking] = (usual(effects**2) - usual(effects) ** 2).clip(0)
        return found, variance

    def updated(self, days: Ints, values: Floats) -> "Covariate":
        """Take new values on some days."""
        if self.is_switch and len(others := np.setdiff1d(values, [0, 1])):
            raise InputError(f"The covariate {self.name!r} was 0 or 1, but is {listed(others)}.")
        if values.size and not self.shown[0] <= values.min() <= values.max() <= self.shown[-1]:
            warn(
                f"The covariate {self.name!r} goes outside its fitted range, {self.shown[0]:g} to "
                f"{self.shown[-1]:g}. There it has the effect of the nearer end."
            )
        both = np.union1d(self.days, days)
        shape = np.broadcast_shapes(self.values.shape[1:], values.shape[1:])
        merged = np.empty((len(both), *shape))
        merged[np.searchsorted(both, self.days)] = self.values
        merged[np.searchsorted(both, days)] = values
        return replace(self, days=both, values=merged)


def _means(group: Ints, row: Ints, hours: Floats, values: Floats) -> Floats:
    """Average the pieces' rows of `values` in each group. What is not there counts as 0."""
    shares, known = hours / np.bincount(group, hours)[group], row < len(values)
    entries = shares[known], (group[known], row[known])
    mix = scipy.sparse.csr_array(entries, (group.max() + 1, len(values)))
    return np.reshape(mix @ values.reshape(len(values), -1), (-1, *values.shape[1:]))


def _usual(wanted: Ints, known: Ints, values: Floats) -> Floats:
    """Return means over the known days that are at about the same time of year as each wanted."""
    ours, theirs = ((days % YEAR).astype(int) for days in (wanted, known))
    apart = np.abs(np.subtract.outer(np.arange(366), np.arange(366)))
    # The tail gives the year's mean to a time of year that was never seen.
    near = np.exp(-0.5 * (np.minimum(apart, 366 - apart) / _USUAL_WITHIN) ** 2) + 1e-6
    rows = np.arange(len(theirs))
    sums = scipy.sparse.csr_array((np.ones(len(rows)), (theirs, rows)), (366, len(rows)))
    means = near @ (sums @ values.reshape(len(rows), -1)) / (near @ sums.sum(1))[:, None]
    return np.reshape(means[ours], (-1, *values.shape[1:]))


def read(given: DatedCovariates | None, data: Counts) -> dict[str, tuple[Ints, Floats]]:
    """Return each covariate's days in order, and its values. Days with a NaN are left out."""
    if isinstance(given, pd.Series | xr.DataArray) and given.name is not None:
        given = {str(given.name): given}
    if not isinstance(given, pd.DataFrame | xr.Dataset | Mapping | None):
        raise InputError(
            "covariates must be a DataFrame with a row per date, or {name: DataArray} over 'date' "
            f"and, if wanted, 'zone' and 'type'; not {type(given).__name__}."
        )
    if isinstance(given, pd.DataFrame) and "date" in given.columns:
        given = given.set_index("date")
    items = [] if given is None else [(str(name), each) for name, each in given.items()]
    if (names := pd.Index([name for name, _ in items])).has_duplicates:
        raise InputError(f"Two covariates are named {listed(names[names.duplicated()])}.")
    return {name: _read_one(name, each, data) for name, each in items}


def _read_one(name: str, given: object, data: Counts) -> tuple[Ints, Floats]:
    what = f"The covariate {name!r}"
    if isinstance(given, pd.Series):
        dates, given = given.index, xr.DataArray(given.to_numpy(na_value=np.nan), dims="date")
    elif (
        isinstance(given, xr.DataArray) and "date" in given.indexes and set(given.dims) <= {*_DIMS}
    ):
        dates = given.indexes["date"]
    else:
        found = f"over {listed(given.dims)}" if isinstance(given, xr.DataArray) else "none"
        raise InputError(
            f"{what} must be a DataArray with labels along 'date' and, if wanted, 'zone' and "
            f"'type', but it is {found}."
        )
    days, ordered = _days(dates, what), spread(in_order(given, layout_of(data).cells, what), _DIMS)
    try:
        if ordered.dtype.kind in "mM":
            raise TypeError(ordered.dtype)
        values = ordered.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers. For categories, see pd.get_dummies.") from None
    if np.isinf(values).any():
        raise InputError(f"{what} must be finite, but it has infinite values.")
    order = np.argsort(days)
    order = order[~np.isnan(values[order]).any((1, 2))]
    return days[order], values[order]


def _days(index: pd.Index, what: str) -> Ints:
    try:
        if pd.api.types.is_numeric_dtype(index.dtype) and len(index):
            raise TypeError(index.dtype)
        index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        dates = pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601")).tz_localize(None)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be indexed by dates, not {listed(index, 3)}. See pd.to_datetime and "
            "DataFrame.set_index."
        ) from None
    if dates.hasnans:
        raise InputError(f"{what} has {dates.isna().sum():,} rows whose date is missing.")
    days = dates.to_numpy().astype("M8[D]").astype(np.int64)
    if len(twice := np.unique(days[pd.Index(days).duplicated()])):
        raise InputError(f"{what} has duplicate rows on {_some(twice)}. Give one row per date.")
    return days


def check_distinct(covariates: list[Covariate], fitted: Ints) -> None:
    """Refuse a covariate that is a linear function of those before it."""
    moves: dict[Hashable, Floats] = {}
    for each in covariates:
        past = each.values[np.searchsorted(each.days, fitted)]
        past = past - past.mean(0)
        moves[each.name] = past / past.std()
    gram = np.array([[np.mean(a * b) for b in moves.values()] for a in moves.values()])
    for k, name in enumerate(moves):
        shares = np.linalg.solve(gram[:k, :k], gram[:k, k])
        if gram[k, k] - shares @ gram[:k, k] < _LEAST_NEW**2:
            others = [other for other, b in zip(moves, shares, strict=False) if abs(b) > _LEAST_NEW]
            raise InputError(
                f"The covariate {name!r} repeats {listed(others)}, so their effects cannot be told "
                "apart. Leave one out."
            )


def _some(days: Ints) -> str:
    names = np.datetime_as_string(as_dates(days), "D")
    return str(names[0]) if len(days) == 1 else f"{len(days):,} dates ({listed(names, 3)})"
