"""Forecasts and scenarios of a self-exciting fit, which go on from its last events."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import geopandas as gpd
import numpy as np
import scipy
import xarray as xr

from laspated_cvx._base.arrays import Floats, Ints, generator
from laspated_cvx._base.errors import check_limit, holding_warnings
from laspated_cvx._base.memory import check_memory
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.by_slot import observed_span, without_events
from laspated_cvx._counts.days import Time
from laspated_cvx._counts.grouping import By
from laspated_cvx._counts.layout import check_cells
from laspated_cvx._inference.arguments import Moment, Seed, tail_of, whole
from laspated_cvx._inference.dated.parts import Outlook
from laspated_cvx._inference.excitation import Excitation
from laspated_cvx._inference.intervals import grouping_within, labelled
from laspated_cvx._inference.scenarios import MAX_SIMULATED, Drawn, events_frame, times_in
from laspated_cvx._inference.stretches import Every, Stretches
from laspated_cvx._time import slots_of
from laspated_cvx._time.clock import DAY, from_wall
from laspated_cvx._time.occurrences import Occurrences
from laspated_cvx._time.timeline import Timeline

# An interval takes as many futures as hold about this many events, within these limits.
_EVENTS, _FEWEST_FUTURES, _MOST_FUTURES = 5_000_000, 200, 2000
_EVENTS_AT_ONCE = 1_000_000
# Drawing the drift of this many cells takes about as long as drawing one event.
_CELLS_PER_EVENT = 20
# The means are found one slot after another, at about 20,000 a second.
MAX_SLOTS_AHEAD = 200_000
_SHORTER = "Simulate a shorter window, nearer to the last events, or fewer replicates."


@dataclass(frozen=True, eq=False)
class _Drift:
    """The untriggered events of a dated baseline, whose errors are new in each future."""

    outlook: Outlook
    usual: Floats  # the expected events, over (type, zone, date)
    firsts: Ints  # of each run of dates that start on one day, and so share their errors
    shares: scipy.sparse.csr_array  # of a run's hours, over (run, day)

    @classmethod
    def of(cls, fit: Excitation, dates: Occurrences, line: Timeline) -> _Drift | None:
        """Take the dated parts, if the baseline has any."""
        if fit.baseline.dated is None:
            return None
        # It doubles the arrays that a forecast holds.
        check_cells(6 * len(fit.background), layout_of(fit.data).shape[1], line.slots)
        with holding_warnings([]):  # the rates gave them already
            outlook = Outlook(fit.baseline.dated, fit.data, Time.of(line, fit.data.tz))
            usual = fit.rates(layout_of(fit.data).on_slots().on_dates(dates)) * line.exposure()
        _, firsts, run = np.unique(dates.start // DAY, return_index=True, return_inverse=True)
        run = run[line.slot]
        shares = line.hours / np.bincount(run, line.hours)[run]
        return cls(
            outlook, usual, firsts, scipy.sparse.csr_array((shares, (run, outlook.of_piece)))
        )

    def cells(self, size: int, rng: np.random.Generator) -> Iterator[Ints]:
        """Yield the flat cells of the events of each future."""
        ends, (types, zones, times) = np.cumsum(self.usual), self.usual.shape
        starts = (times * np.arange(types * zones)[:, None] + self.firsts).ravel()
        widths = np.diff(lows := np.r_[0, ends][starts], append=ends[-1])
        lasts = np.r_[starts[1:], len(ends)] - 1
        for _ in range(size):
            factors = reduce(np.multiply, map(np.exp, self.outlook.draw(rng)))
            factors = np.broadcast_to(factors, (types, zones, len(self.outlook.days)))
            by_run = self.shares @ factors.reshape(types * zones, -1).T
            run = _drawn_cells(widths * by_run.T.ravel(), rng)
            spots = lows[run] + widths[run] * rng.random(len(run))
            yield np.minimum(np.searchsorted(ends, spots, side="right"), lasts[run])


def _drawn_cells(expected: Floats, rng: np.random.Generator, size: int = 1) -> Ints:
    """Return the flat cell of each event of some Poisson draws together."""
    ends = np.cumsum(expected)
    check_limit("simulated events", size * ends[-1], MAX_SIMULATED, _SHORTER)
    return np.searchsorted(ends, ends[-1] * rng.random(rng.poisson(size * ends[-1])))


@dataclass(frozen=True, eq=False)
class _Ahead:
    """The time from the last known events to the end of a window."""

    fit: Excitation
    by_slot: Counts  # for its labels
    window: Stretches
    dates: Occurrences
    line: Timeline  # whose slots are `dates`
    rates: Floats  # over (type, zone, date), before any new event

    @classmethod
    def of(cls, fit: Excitation, start: Moment, end: Moment, every: Every = None) -> _Ahead:
        """Know all the events, or if the window starts among them, those of earlier slots."""
        by_slot, past, tz = without_events(fit.data), fit.past, fit.data.tz
        assert by_slot.calendar is not None
        window, slots = Stretches.of(by_slot, start, end, every), slots_of(by_slot.calendar)
        low, high = window.timeline.start[:1], window.timeline.end[-1:]
        if low[0] < (origin := observed_span(fit.data)[1:])[0]:
            first = Occurrences.of(slots.rule, window.timeline, tz)[0].start[:1]
            origin, past = np.minimum(from_wall(first, tz), low), past.where(past.start < first)
        steps = (high - origin)[0] / (layout_of(by_slot).durations.mean() * slots.rule.hour)
        what = "slots from the last events to the window's end"
        check_limit(what, steps, MAX_SLOTS_AHEAD, "So far ahead, forecast with lsp.fit.")
        dates, line = Occurrences.of(slots.rule, slots.timeline(np.c_[origin, high], tz), tz)
        # A forecast holds the rates, their means and the sums of those.
        check_cells(3 * len(fit.background), layout_of(by_slot).shape[1], line.slots)
        rates = fit.rates(layout_of(by_slot).on_dates(dates), past)
        return cls(fit, by_slot, window, dates, line, rates)

    @cached_property
    def mean_rates(self) -> Floats:
        """The rates with those that new events add on average. They are linear in the events."""
        bands, start, hours = self.fit.bands, self.dates.start, self.line.exposure()
        kernel = self.fit.offspring / bands.hours
        means = np.moveaxis(self.rates, 2, 0).copy()
        so_far = np.zeros((len(means) + 1, *means.shape[1:]))
        with np.errstate(over="ignore", invalid="ignore"):
            for t, first in enumerate(bands.behind(start, start).T):
                before = so_far[first]
                own, around = np.einsum("pck,kcz->pzc", kernel, before[:-1] - before[1:])
                means[t] += (own + bands.shares @ around).T
                so_far[t + 1] = so_far[t] + means[t] * hours[t]
        # Only a branching ratio above 1 overflows.
        return np.moveaxis(np.where(np.isfinite(means), means, np.inf), 0, 2)

    @property
    def events(self) -> float:
        """The expected events of one future."""
        with np.errstate(over="ignore"):
            return max(float(self.mean_rates.sum(axis=(0, 1)) @ self.line.exposure()), 1.0)

    @cached_property
    def drift(self) -> _Drift | None:
        """How a dated baseline may differ from its forecast."""
        return _Drift.of(self.fit, self.dates, self.line)

    def futures(
        self, size: int, rng: np.random.Generator, *, varied: bool = True
    ) -> tuple[Ints, Drawn]:
        """Draw the window's events by generations. Return each one's future too."""
        bands, start, hours = self.fit.bands, self.dates.start, self.line.exposure()
        drift, fixed = self.drift if varied else None, self.rates * hours
        cells = _drawn_cells(fixed if drift is None else (fixed - drift.usual).clip(0), rng, size)
        future = rng.integers(size, size=len(cells))
        if drift is not None:
            own = list(drift.cells(size, rng))
            future = np.r_[future, np.arange(size).repeat([len(each) for each in own])]
            cells = np.concatenate([cells, *own])
        drawn = [(future, *np.unravel_index(cells, self.rates.shape))]
        clock, links = np.r_[0, np.cumsum(hours)], bands.shares
        opens, degree = clock[bands.ahead(start, start)], np.diff(links.indptr)
        kernel = np.hstack(list(self.fit.offspring))
        while len(drawn[-1][0]):
            self.check_events(sum(len(each[0]) for each in drawn))
            (future, kind, zone, time), children = drawn[-1], []
            for part, offspring in enumerate(kernel.T):
                moves, band = divmod(part, len(bands.lags))
                low, width = opens[band, time], opens[band + 1, time] - opens[band, time]
                mean = offspring[kind] * width / bands.hours[band]
                parent = np.repeat(
                    np.arange(len(time)), rng.poisson(mean * (degree[zone] >= moves))
                )
                spot, place = low[parent] + width[parent] * rng.random(len(parent)), zone[parent]
                if moves:
                    place = links.indices[links.indptr[place] + rng.integers(degree[place])]
                when = np.searchsorted(clock[1:-1], spot, side="right")
                children.append((future[parent], kind[parent], place, when))
            drawn.append(tuple(map(np.concatenate, zip(*children, strict=True))))
        future, kind, zone, time = map(np.concatenate, zip(*drawn, strict=True))
        times = times_in(self.line, time, rng)
        kept = times >= self.window.timeline.start[0]
        return future[kept], (kind[kept], zone[kept], times[kept])

    def check_events(self, events: float) -> None:
        """Stop a simulation at the limit."""
        advice = _SHORTER
        if (most := float(self.fit.branching.max())) >= 1:
            advice = f"With a branching ratio of {most:.3g} they grow without end. {advice}"
        check_limit("simulated events", min(events, 1e18), MAX_SIMULATED, advice)

    def expected(self, group: Ints, groups: int) -> Floats:
        """Return the expected events over (type, zone, group of the window's pieces)."""
        line = self.dates.numbered(self.window.timeline, self.by_slot.tz)
        hours = scipy.sparse.csr_array((line.hours, (line.slot, group)), (line.slots, groups))
        return (self.mean_rates.reshape(-1, line.slots) @ hours).reshape(*self.rates.shape[:2], -1)


def forecast(fit: Excitation, start: Moment, end: Moment, every: Every) -> xr.DataArray:
    """Return the expected counts of all generations, by slot or by stretches of real time."""
    ahead = _Ahead.of(fit, start, end, every)
    window, layout = ahead.window, layout_of(ahead.by_slot)
    if every is None:
        expected = ahead.expected(window.timeline.slot, window.timeline.slots)
        return layout.label(expected, "expected", units="events").copy()
    return window.forecast(ahead.expected(window.of_piece, len(window)), fit.data)


def simulate(
    fit: Excitation, start: Moment, end: Moment, seed: Seed, replicates: int | None
) -> gpd.GeoDataFrame:
    """Draw events, and the events that they trigger."""
    size = 1 if replicates is None else whole("replicates", replicates)
    ahead, rng = _Ahead.of(fit, start, end), generator(seed)
    ahead.check_events(size * ahead.events)
    future, (kind, zone, times) = ahead.futures(size, rng, varied=replicates is not None)
    parts = np.split(np.argsort(future), np.cumsum(np.bincount(future, minlength=size))[:-1])
    drawn = [(kind[each], zone[each], times[each]) for each in parts]
    return events_frame(fit.data, drawn, rng, numbered=replicates is not None)


def prediction_interval(
    fit: Excitation, start: Moment, end: Moment, every: Every, by: By, level: float
) -> xr.Dataset:
    """Return the expected counts, and the quantiles of simulated ones."""
    tail, ahead = tail_of(level), _Ahead.of(fit, start, end, every)
    window, grouping = ahead.window, grouping_within(ahead.window, ahead.by_slot, by)
    (types, zones, times), line = grouping.axes, window.timeline
    work = ahead.events
    if (drift := ahead.drift) is not None:
        work += drift.usual[..., 0].size * len(drift.outlook.days) / _CELLS_PER_EVENT
    size = int(np.clip(_EVENTS / work, _FEWEST_FUTURES, _MOST_FUTURES))
    ahead.check_events(size * ahead.events)
    shape = (*grouping.shape, len(window))
    advice = "Use a longer every=, or keep less apart in by=."
    check_memory(f"Tallying {size:,} futures", 8 * size * np.prod(shape, dtype=float), advice)
    counts, rng = np.zeros((size, *shape), np.int32), generator(0)
    for batch in np.array_split(counts, min(1 + int(size * ahead.events / _EVENTS_AT_ONCE), size)):
        future, (kind, zone, moments) = ahead.futures(len(batch), rng)
        piece = line.locate(moments)
        codes = types.codes[kind], zones.codes[zone], times.codes[line.slot[piece]]
        at = np.array([future, *codes, window.of_piece[piece]])
        np.add.at(batch, tuple(at[:, (at >= 0).all(axis=0)]), 1)
    # The first group of times takes the slots that are left out.
    group = (times.codes[line.slot] + 1) * len(window) + window.of_piece
    expected = ahead.expected(group, (times.size + 1) * len(window))[..., len(window) :]
    estimate = zones.sum(types.sum(expected, 0), 1).reshape(1, *shape)
    limits = np.quantile(counts, [tail, 1 - tail], axis=0, method="inverted_cdf")
    return labelled(
        window, grouping, np.vstack([estimate, limits]), level=level, method="simulated"
    )
