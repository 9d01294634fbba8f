"""The dated parts of the automatic fit, as two small models in the public algebra.

The likelihood of counts by (type, zone, date) is that of each date's total, times that of the
shares of the types and zones in it. Shares move slowly, so they are summed over stretches of
dates. In both models the exposure is the expected events, so the rates are factors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import DIMS, Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._counts import Counts
from laspated_cvx._counts.days import Daily, as_dates
from laspated_cvx._counts.folds import check_room
from laspated_cvx._inference.dated.covariates import (
    Covariate,
    DatedCovariates,
    check_distinct,
    read,
)
from laspated_cvx._inference.dated.effects import PARTS
from laspated_cvx._inference.dated.parts import (
    Dated,
    Outlook,
    holiday_columns,
    holidays_on,
    overall,
    share_logs,
)
from laspated_cvx._inference.dated.walks import Walks, harmonics, trend
from laspated_cvx._modeling import (
    Coefficients,
    Expression,
    Model,
    Term,
    Variable,
    Weight,
    exp,
    poisson,
    sum_squares,
)
from laspated_cvx._results import Fit, covariance_of, findings_of, with_dates
from laspated_cvx._selection.wandering import FREE_VARIANCE, Wandering
from laspated_cvx._solvers.workers import Workers

# The days in a step, and the harmonics of the season: for the total, and for the shares.
_WEEK, _TURNS = 7, 20
_MONTH, _SHARE_TURNS = 28, 2
_RECENT = 91
_BENDS_VARIANCE = 0.02**2


def dating(
    data: Counts, covariates: DatedCovariates | None, workers: Workers
) -> Callable[[Fit], Fit]:
    """Check the input now, and return what gives the dated parts to a fit of the mean rates."""
    daily, given = Daily.of(data), read(covariates, data)
    if taken := [name for name in given if name in PARTS]:
        raise InputError(f"The name {listed(taken)} is that of a dated part. Rename the covariate.")
    known = [Covariate.of(name, *each, daily.days) for name, each in given.items()]
    check_distinct(known, daily.days)
    if known and np.median(data.observations) >= 2:  # else no slot has dates to compare
        known = [each.beside_slots(daily.time) for each in known]

    def add_dates(fit: Fit) -> Fit:
        found = findings_of(fit)
        own = daily if found.partial else replace(daily, unlocated=0 * daily.unlocated)
        return _Dating(data, own, found.rates, known, workers).added_to(fit)

    return add_dates


class _Effects:
    """A log factor on the expected events, and its penalties."""

    def __init__(self, counts: Counts, dispersion: float) -> None:
        self.counts, self.dispersion = counts, dispersion
        self.effects: list[Expression] = []
        self.penalties: list[Term] = []

    def add(self, name: str, unknown: Expression, precision: Floats | float, along: str) -> None:
        """Add the penalty Σ precision · unknown² / 2, with its typical size as a `Weight`."""
        halves = np.broadcast_to(precision, unknown.shape) * self.dispersion / 2
        if halves.size:
            typical = float(np.median(halves))
            weight = Weight(f"{name}: {along}", typical)
            self.penalties.append(weight * sum_squares(unknown, weights=halves / typical))

    def add_parts(self, by: tuple[str, ...], found: Wandering) -> None:
        """Add a random walk, a swing that fades, and the columns, for each label of ``by``."""
        prior, parts = found.prior(found.sizes), np.array(found.parts)
        ends = as_dates(found.last + found.length * found.steps[0])
        step = xr.DataArray(ends[found.steps[1]], dims="time", name="step")
        for part, chain in (("level", prior.level), ("swing", prior.swing)):
            name = " ".join([*by, part])
            self.effects.append(walk := Variable(self.counts, (*by, step), name=name))
            self.add(name, walk, chain.size.reshape(walk.shape), "size")
            if len(ends) > 1:
                moves = walk.diff("step")
                self.add(name, moves, chain.steps.reshape(moves.shape), "steps")
        for part in dict.fromkeys(found.parts):
            x, variances = found.columns[:, parts == part], prior.coefficients[parts == part]
            self.add_regression(" ".join([*by, part]), by, x[:, None, None], variances)

    def add_regression(self, name: str, by: tuple[str, ...], x: Floats, variances: Floats) -> None:
        """Add xᵀβ, where x is over (time, type, zone, column) and β has these variances."""
        if len(variances):
            table = xr.DataArray(x, dims=("time", "type", "zone", "covariate"))
            table = table.squeeze([dim for dim in DIMS[:2] if table.sizes[dim] == 1])
            beta = Coefficients(self.counts, table, by=by, name=name)
            self.effects.append(beta.expected)
            self.add(name, beta, 1 / variances, "size")

    def solve(self, workers: Workers) -> Fit:
        """Return the certified fit."""
        factor = exp(sum(self.effects[1:], self.effects[0]))
        model = Model(sum(self.penalties, poisson(factor, self.counts)))
        return model.solve(threads=workers.threads, progress=workers.progress)


def _values(fit: Fit, by: tuple[str, ...], found: Wandering) -> tuple[Floats, Floats, Floats]:
    """Return the level, the swing and the coefficients that `add_parts` added, by series."""
    names = (" ".join([*by, part]) for part in ("level", "swing", *dict.fromkeys(found.parts)))
    level, swing, *others = (np.atleast_2d(fit.value(name).values) for name in names)
    return level, swing, np.hstack(others)


@dataclass(frozen=True, eq=False)
class _Shares:
    """The fit of the shares, and what forecasts need of it."""

    fit: Fit | None
    walks: dict[str, Walks]
    covariates: list[Covariate]
    sizes: dict[str, float]


class _Dating:
    def __init__(
        self, data: Counts, daily: Daily, rates: Floats, known: list[Covariate], workers: Workers
    ) -> None:
        self.data, self.daily, self.rates, self.workers = data, daily, rates, workers
        self.known, self.first, self.last = known, int(daily.days[0]), int(daily.days[-1])
        self.columns = {each.name: daily.averaged(each.on(daily.time)[0]) for each in known}
        self.mean = np.sum(rates * data.exposure.values, 2)
        self.shares = (self.mean + 1e-12) / np.sum(self.mean + 1e-12)
        # The days from one date to the next: more than 1 if a slot is a month, say.
        self.grain = round(len(daily.days) / len(daily.dates) - 0.2) or 1
        self.dispersion = _dispersion(daily, rates)

    def added_to(self, fit: Fit) -> Fit:
        """Fit the shares, then the totals."""
        shares = self._shares()
        holidays = tuple(holidays_on(self.data, self.daily.days))
        marks = self.daily.averaged(holiday_columns(self.data, self.daily.days, holidays))
        totals, found, total = self._totals(shares, marks)
        covariates, parts = {each.name: each for each in shares.covariates}, np.array(found.parts)
        for each in (each for each in self.known if not each.compared):
            own = np.flatnonzero(np.isin(parts, _parts_of(each)))
            covariates[each.name] = replace(
                each,
                coefficients=total.coefficients[0, own],
                covariance=total.covariance[0][np.ix_(own + 2, own + 2)],
            )
        odd = np.minimum(list(found.outliers.values()), 1).sum() / len(found.dates)
        dated = Dated(
            first=self.first,
            last=self.last,
            scale=np.ones(self.shares.shape),
            shares=self.shares,
            total=total,
            types=shares.walks.get("type"),
            zones=shares.walks.get("zone"),
            holidays=holidays,
            holiday_logs=self._of_slots(marks),
            covariates=tuple(covariates[each.name] for each in self.known),
            shock_variance=found.sizes.get("shock", 0) ** 2 + float(odd),
            dispersion=self.dispersion,
        )
        time = self.daily.time
        whole = Outlook(dated, self.data, time).expected(self.rates, 0 * time.slot, 1)[..., 0]
        scale = np.divide(self.mean, whole, out=np.ones(whole.shape), where=whole > 0)
        sizes = {k: each for k, each in found.sizes.items() if k in _SHOWN} | shares.sizes
        choices: dict[str, object] = {
            "dated parts": {k: float(f"{each:.2g}") for k, each in sizes.items()},
            "dispersion": round(float(self.dispersion), 2),
        }
        if found.breaks:
            starts = as_dates(total.ends[1:][sorted(found.breaks)] - total.length + 1)
            choices["breaks"] = np.datetime_as_string(starts, "D").tolist()
        fits = {"totals": totals} | ({} if shares.fit is None else {"shares": shares.fit})
        return with_dates(fit, replace(dated, scale=scale), fits, choices)

    def _totals(self, shares: _Shares, holidays: Floats) -> tuple[Fit, Wandering, Walks]:
        """Fit each date's total: level + swing + shock + season + trend + holidays + covariates."""
        daily, expected = self.daily, np.zeros(len(self.daily.dates))
        for at, block in daily.time.expected(self.rates, daily.of_piece):
            for dim, walks in shares.walks.items():
                other = 1 - DIMS.index(dim)
                logs = share_logs(walks, self.shares.sum(other), daily.dates[at])
                block *= np.expand_dims(np.exp(logs), other)
            for each in shares.covariates:
                block *= np.exp(np.moveaxis(self.columns[each.name][at] @ each.coefficients, 0, 2))
            expected[at] = block.sum((0, 1))
        columns = self._calendar_columns(_TURNS) | {"holiday": holidays}
        for each in (each for each in self.known if not each.compared):
            own = overall(self.columns[each.name], self.shares)
            parts = np.split(own, [1, 1 + len(each.knots)], 1)
            columns |= dict(zip(_parts_of(each), parts, strict=True))
        events = daily.events.sum(1) + daily.unlocated.sum(0)
        steps = self.last, max(_WEEK, self.grain)
        found = Wandering.of(
            events[None], expected[None], daily.dates, steps, columns, self.dispersion,
            shocks=self.grain == 1,
        ).chosen()  # fmt: skip
        counts = self._counts(events[None, None], expected[None, None], daily.dates)
        model = _Effects(counts, self.dispersion)
        model.add_parts((), found)
        model.effects.append(shock := Variable(counts, "time", name="shock"))
        model.add("shock", shock, 1 / found.posterior.prior.shocks, "size")
        fit = model.solve(self.workers)
        return fit, found, found.walks(*_values(fit, (), found), self.first)

    def _calendar_columns(self, turns: int) -> dict[str, Floats]:
        """Return x of the season and the trend, over (date, column)."""
        days, averaged = self.daily.days, self.daily.averaged
        years = trend(days, self.first, self.last)[:, None]
        return {"season": averaged(harmonics(days, turns)), "trend": averaged(years)}

    def _of_slots(self, holidays: Floats) -> Floats:
        """Return the log of each holiday's mean rate over that of its weekdays at other times."""
        if not holidays.size:
            return np.empty(0)
        daily, weekday = self.daily, self.daily.dates % _WEEK
        events = self.rates.sum((0, 1))[daily.time.slot] * daily.time.hours
        rates = np.bincount(daily.of_piece, events) / np.bincount(daily.of_piece, daily.time.hours)
        ordinary = 1 + 1e-9 - holidays[:, 0]
        above, below = (
            np.bincount(weekday, each)[weekday] for each in (rates * ordinary, ordinary)
        )
        usual = above / below
        return np.asarray(np.log((rates @ holidays[:, 1:]) / (usual @ holidays[:, 1:])))

    def _shares(self) -> _Shares:
        """Fit the drift of each type and zone, beside a free total for each stretch of dates."""
        daily, (types, zones) = self.daily, self.shares.shape
        if types == zones == 1:
            return _Shares(None, {}, [], {})
        compared, steps = (
            [e for e in self.known if e.compared],
            (self.last, max(_MONTH, self.grain)),
        )
        # A stretch ends with a step, and where a covariate changes.
        new = np.diff((self.last - daily.dates) // steps[1], prepend=-1) != 0
        for each in compared:
            new[1:] |= np.abs(np.diff(self.columns[each.name], axis=0)).max((1, 2, 3)) > 1e-12
        stretch, starts = np.cumsum(new) - 1, np.flatnonzero(new)
        events, expected = np.zeros((2, types, zones, len(starts)))
        for at, *blocks in daily.blocks(self.rates):
            used, first = np.unique(stretch[at], return_index=True)
            for sums, block in zip((events, expected), blocks, strict=True):
                sums[..., used] += np.add.reduceat(block, first, 2)
        # Only the events with a location tell the zones' shares.
        located, lost = events.sum(1), np.add.reduceat(daily.unlocated, starts, 1)
        expected *= (1 - lost / np.maximum(located + lost, 1))[:, None]
        expected *= (events.sum((0, 1)) + 0.5) / (expected.sum((0, 1)) + 0.5)
        dates = daily.dates[starts]
        columns = {
            name: np.add.reduceat(x, starts) / np.bincount(stretch)[:, None]
            for name, x in self._calendar_columns(_SHARE_TURNS).items()
        }
        counts = self._counts(events, expected, dates)
        check_room("Fitting the shares by date", counts, 200)

        def margins(mean: Floats) -> dict[str, Wandering]:
            return {
                dim: Wandering.of(
                    events.sum(1 - axis), mean.sum(1 - axis), dates, steps, columns,
                    self.dispersion,
                )
                for axis, dim in enumerate(DIMS[:2])
                if events.shape[axis] > 1
            }  # fmt: skip

        def solved(found: dict[str, Wandering]) -> Fit:
            model = _Effects(counts, self.dispersion)
            model.effects.append(total := Variable(counts, "time", name="total"))
            model.add("total", total, 1 / FREE_VARIANCE, "size")
            for dim, each in found.items():
                model.add_parts((dim,), each)
            for one in compared:
                variances = np.full(len(one.coefficients), FREE_VARIANCE)
                variances[1 : 1 + len(one.knots)] = _BENDS_VARIANCE
                x = self.columns[one.name][starts]
                model.add_regression(f"effect: {one.name}", (), x, variances)
            return model.solve(self.workers)

        mean = expected
        if compared:  # so that an intervention does not pass for drift
            rough = solved(margins(mean))
            for each in compared:
                logs = self.columns[each.name][starts] @ rough.value(f"effect: {each.name}").values
                mean = mean * np.exp(np.moveaxis(logs, 0, 2))
            mean *= expected.sum((0, 1)) / np.maximum(mean.sum((0, 1)), 1e-300)
        found = {dim: each.chosen() for dim, each in margins(mean).items()}
        fit, walks, sizes = solved(found), {}, dict[str, float]()
        for dim, own in found.items():
            walks[dim] = own.walks(*_values(fit, (dim,), own), self.first)
            sizes |= {f"{dim} {k}": size for k, size in own.sizes.items() if k in _SHOWN}
        recent = daily.dates >= daily.dates[-1] - _RECENT
        covariates = [
            replace(
                each,
                coefficients=fit.value(f"effect: {each.name}").values,
                covariance=self.dispersion * covariance_of(fit, f"effect: {each.name}"),
                recent=self.columns[each.name][recent].mean(0),
            )
            for each in compared
        ]
        return _Shares(fit, walks, covariates, sizes)

    def _counts(self, events: Floats, expected: Floats, dates: Ints) -> Counts:
        """Return counts by date, whose exposure is the expected events."""
        cells = self.data.arrivals
        coords = {"time": as_dates(dates)} | {
            dim: cells[dim].values if size == cells.sizes[dim] else ["all"]
            for dim, size in zip(DIMS[:2], events.shape, strict=False)
        }
        arrivals, exposure = (xr.DataArray(each, coords, DIMS) for each in (events, expected))
        return Counts.from_arrays(arrivals, exposure, 1.0)


_SHOWN = ("level", "swing", "shock", "season", "trend", "holiday")


def _parts_of(covariate: Covariate) -> list[str]:
    return [f"{part}: {covariate.name}" for part in ("slope", "bends", "slots")]


def _dispersion(daily: Daily, rates: Floats) -> float:
    """Return a count's variance over its mean, from the pairs of events that share a cell and date.

    The pairs that chance gives are taken from the cell's events on the dates around, so that drift
    does not pass for clusters.
    """
    excess = unit = 0.0
    for _, events, expected in daily.blocks(rates):
        totals = events.sum((0, 1))
        expected *= totals / np.maximum(expected.sum((0, 1)), 1e-300)
        starts = np.arange(0, len(totals), _MONTH)
        count, mean, squares, of_totals = (
            np.add.reduceat(each, starts, 2)
            for each in (events, expected, expected**2, expected**2 / np.maximum(totals, 1))
        )
        mean = np.maximum(mean, 1e-100)
        alike, pairs = squares / mean**2, count * (count - 1)
        excess += np.sum(events * (events - 1)) - np.sum(pairs * alike)
        # Each date's total is given, which takes away what one cell of it could vary.
        excess += np.sum(of_totals * (1 - alike))
        unit += np.sum((count - of_totals) * (1 - alike))
    return 1 + max(float(excess), 0) / unit if unit > 10 else 1.0
