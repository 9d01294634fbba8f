"""All that a dated fit knows of dates: a factor on each type and zone, for any day."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, check_limit, listed, warn
from laspated_cvx._counts import Counts
from laspated_cvx._counts.days import Time
from laspated_cvx._counts.grouping import Grouping
from laspated_cvx._inference.dated.covariates import Covariate, DatedCovariates, read
from laspated_cvx._inference.dated.walks import YEAR, Errors, Walks, square_root
from laspated_cvx._time import slots_of
from laspated_cvx._time.clock import DAY, year_of
from laspated_cvx._time.special import Holidays

MAX_YEARS_AHEAD = 30
_DRAWS = 1000


def holidays_on(data: Counts, days: Ints) -> dict[str, Floats]:
    """Mark the days of each named holiday of the counts' calendar."""
    assert data.calendar is not None
    years = range(year_of(days.min() * DAY), year_of(days.max() * DAY) + 1)
    found: dict[str, list[int]] = {}
    for part in slots_of(data.calendar).rule.parts:
        for day, names in part.named(years).items() if isinstance(part, Holidays) else ():
            for name in names:
                found.setdefault(name, []).append(day)
    marks = {name: np.isin(days, found[name]) for name in sorted(found)}
    return {name: each.astype(float) for name, each in marks.items() if each.any()}


def holiday_columns(data: Counts, days: Ints, names: tuple[str, ...]) -> Floats:
    """Mark over (day, column) any holiday, and then each of those named. No names give none."""
    if not names:
        return np.empty((len(days), 0))
    marks, none = holidays_on(data, days), np.zeros(len(days))
    own = (marks.get(name, none) for name in names)
    return np.column_stack([np.max([none, *marks.values()], 0), *own])


def share_logs(walks: Walks, shares: Floats, days: Ints) -> Floats:
    """Return log factors over (series, day) that leave the total as it is."""
    logs = walks.logs(days, walks.columns(days))
    return logs - scipy.special.logsumexp(logs, 0, shares[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class Dated:
    """On a day, log λ = log (intensity · scale) + total + types + zones + covariates."""

    first: int
    last: int
    scale: Floats  # over (type, zone): it keeps the intensity the mean over the fitted window
    shares: Floats  # of the events, over (type, zone)
    # Its columns are the season, the trend, the holidays, and the covariates that are not compared.
    total: Walks
    types: Walks | None
    zones: Walks | None
    holidays: tuple[str, ...]  # their columns follow one for any holiday
    holiday_logs: Floats  # what the calendar's own slots already give each, against other days
    covariates: tuple[Covariate, ...]
    shock_variance: float  # of the total's log, from day to day
    dispersion: float  # a count's variance over its mean, given all the factors

    def given(self, covariates: DatedCovariates | None, data: Counts) -> "Dated":
        """Take more values of the covariates, in place of any that those dates had."""
        new, known = read(covariates, data), [each.name for each in self.covariates]
        if unknown := [name for name in new if name not in known]:
            own = f"Its own are {listed(known)}" if known else "It was fitted without any"
            raise InputError(f"This fit has no covariate {listed(unknown)}. {own}.")
        updated = (e.updated(*new[e.name]) if e.name in new else e for e in self.covariates)
        return replace(self, covariates=tuple(updated))

    def lately(self) -> Floats:
        """Return the lasting factors on the shares as the fitted window ends, over (type, zone)."""
        logs = np.zeros(self.scale.shape)
        for axis, walks in enumerate((self.types, self.zones)):
            logs += 0 if walks is None else np.expand_dims(walks.level[:, -1], 1 - axis)
        for each in self.covariates:
            logs += each.recent @ each.coefficients
        return self.scale * np.exp(logs)

    def share_limits(self, risk: Floats, events: Floats, zones: Ints, tail: float) -> Floats:
        """Return limits for the present shares of some zones, and last for them together.

        `risk` and `events` are each zone's, in the cells that count.
        """
        variance = self.dispersion / (events + 1)
        if (walks := self.zones) is not None:
            # The last level is that of a step's middle, so it has drifted for half a step since.
            variance = np.maximum(variance, walks.covariance[:, 0, 0])
            variance += walks.drift * walks.scale / 2
        noise = np.random.default_rng(0).standard_normal((_DRAWS, len(risk)))
        drawn = risk * np.exp(np.sqrt(variance) * noise - variance / 2)
        shares = drawn[:, zones] / drawn.sum(1, keepdims=True)
        return np.quantile(np.column_stack([shares, shares.sum(1)]), [tail, 1 - tail], axis=0)

    def check_horizon(self, days: Ints) -> None:
        """Warn of days that are further from the fitted window than it is long."""
        away, span = (
            max(days.max() - self.last, self.first - days.min()),
            self.last - self.first + 1,
        )
        advice = "Check the window's dates."
        check_limit("years beyond the fitted window", away / YEAR, MAX_YEARS_AHEAD, advice)
        if away > span:
            warn(
                f"The window reaches {away:,} days beyond a history of only {span:,} days. So far "
                "out the level is a guess, and even the intervals may be too narrow."
            )


class Outlook:
    """The dated parts on the days of some pieces of time."""

    def __init__(self, dated: Dated, data: Counts, time: Time) -> None:
        self.dated, self.time = dated, time
        self.days, self.of_piece = np.unique(time.day, return_inverse=True)
        days, shares = self.days, dated.shares
        dated.check_horizon(days)
        columns = [dated.total.columns(days), holiday_columns(data, days, dated.holidays)]
        self._shocks = np.full(len(days), dated.shock_variance)
        # Each broadcasts to (type, zone, day).
        self._logs: list[Floats] = []
        self._changes: list[tuple[Floats, Floats]] = []
        for each in dated.covariates:
            own, guessed = each.on(time)
            self._shocks += guessed
            if each.compared:
                self._changes.append((np.moveaxis(own - each.recent, 0, 2), each.covariance))
            else:
                columns.append(mean := overall(own, shares))
                own = own - mean[:, None, None]
            self._logs.append(np.moveaxis(own @ each.coefficients, 0, 2))
        self._columns = np.column_stack(columns)
        self._logs.append(dated.total.logs(days, self._columns)[None])
        # With each series' share on each day, which may be far from its share of the whole past.
        self._families: list[tuple[int, Walks, Floats]] = []
        for axis, walks in enumerate((dated.types, dated.zones)):
            if walks is not None:
                logs = share_logs(walks, own := shares.sum(1 - axis), days)
                self._logs.append(np.expand_dims(logs, 1 - axis))
                self._families.append((axis, walks, own[:, None] * np.exp(logs)))

    def factors(self, places: Ints, more: tuple[Floats, ...] = ()) -> Floats:
        """Return the factors on the intensity over (type, zone, day), at places among the days."""
        found = self.dated.scale[..., None]
        for each in (*self._logs, *more):
            found = found * np.exp(each[..., places])
        return found

    def expected(self, rates: Floats, columns: Ints, size: int) -> Floats:
        """Return the expected events over (type, zone, column), given each piece's column."""
        pairs, of_piece = np.unique(columns * len(self.days) + self.of_piece, return_inverse=True)
        column, day = np.divmod(pairs, len(self.days))
        found = np.zeros((*rates.shape[:2], size))
        for at, block in self.time.expected(rates, of_piece):
            used, starts = np.unique(column[at], return_index=True)
            found[..., used] += np.add.reduceat(block * self.factors(day[at]), starts, 2)
        return found

    def by_day(self, rates: Floats, pieces: Ints) -> tuple[Ints, Floats]:
        """Return the places of some pieces' days, and their events over (type, zone, day)."""
        places, day = np.unique(self.of_piece[pieces], return_inverse=True)
        slots, slot = np.unique(self.time.slot[pieces], return_inverse=True)
        hours = np.zeros((len(slots), len(places)))
        np.add.at(hours, (slot, day), self.time.hours[pieces])
        return places, rates[..., slots] @ hours * self.factors(places)

    def variances(self, grouping: Grouping, places: Ints, expected: Floats) -> Floats:
        """Return the variance of Σ expected · (error of the log) by groups of types and zones."""
        axes, total = grouping.axes[:2], self._total_errors

        def summed(values: Floats) -> Floats:
            return axes[1].sum(axes[0].sum(values, 0), 1)

        sums = summed(expected)
        loadings = total.loadings(sums, places).reshape(-1, 1, total.sources)
        found = total.covariances(loadings, loadings).reshape(sums.shape[:2])
        found += sums**2 @ self._shocks[places]
        for (axis, _, by_day), errors in zip(self._families, self._errors, strict=True):
            own, other, shares = axes[axis], axes[1 - axis], by_day[:, places].mean(1)
            loadings = errors.loadings(other.sum(expected, 1 - axis), places).swapaxes(0, 1 - axis)
            groups = own.sum(loadings, 1)
            # What one zone gains, all lose by their shares: the total has its own error.
            moved = loadings - 2 * shares[:, None] * groups[:, own.codes]
            part = own.sum(errors.covariances(loadings, moved), 1)
            found += (part + errors.covariances(groups, groups, shares)).swapaxes(0, 1 - axis)
        for change, covariance in self._changes:
            slopes = summed(np.sum(expected[..., None] * change[:, :, places], 2))
            found += np.sum(slopes @ covariance * slopes, -1)
        return found.clip(0)

    def draw(self, rng: np.random.Generator) -> tuple[Floats, ...]:
        """Draw errors for `factors`. The exponential of each has the mean 1."""
        shocks = np.sqrt(self._shocks) * rng.standard_normal(len(self.days))
        total = self._total_errors.draw(rng) + shocks - (self._halves[0] + self._shocks / 2)
        found = [total[None]]
        families = zip(self._families, self._errors, self._halves[1:], strict=True)
        for (axis, _, shares), errors, half in families:
            own = errors.draw(rng)
            own = own - half * (1 - 2 * shares) - np.sum(shares * own + shares**2 * half, 0)
            own -= scipy.special.logsumexp(own, 0, shares)  # or large errors would move the total
            found.append(np.expand_dims(own, 1 - axis))
        for change, covariance in self._changes:
            scaled = change @ square_root(covariance)
            found.append(scaled @ rng.standard_normal(len(covariance)) - np.sum(scaled**2, -1) / 2)
        return tuple(found)

    @cached_property
    def _total_errors(self) -> Errors:
        return self.dated.total.errors(self.days, self._columns)

    @cached_property
    def _errors(self) -> list[Errors]:
        return [w.errors(self.days, w.columns(self.days)) for _, w, _ in self._families]

    @cached_property
    def _halves(self) -> list[Floats]:
        return [each.variances() / 2 for each in (self._total_errors, *self._errors)]


def overall(columns: Floats, shares: Floats) -> Floats:
    """Average an array over (day, type, zone, column) by the shares of the types and zones."""
    alike = tuple(axis for axis in (0, 1) if columns.shape[axis + 1] == 1)
    return np.asarray(np.einsum("dczk,cz->dk", columns, shares.sum(alike, keepdims=True)))
