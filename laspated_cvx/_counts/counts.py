"""Arrivals and exposure by type, zone and time."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from numbers import Real
from os import PathLike
from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import DIMS, Amounts, Floats, Ints, compact, generator, read_only
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts.addition import add
from laspated_cvx._counts.by_date import unrolled
from laspated_cvx._counts.history import History
from laspated_cvx._counts.layout import Layout
from laspated_cvx._counts.report import LEFT_OUT, Report
from laspated_cvx._counts.rezoning import Rezoning
from laspated_cvx._counts.spans import SharedSpans
from laspated_cvx._counts.validation import Covariates, check_arrays, whole_if_possible
from laspated_cvx._space import Zones
from laspated_cvx._time import Calendar, slots_of


@dataclass(frozen=True, eq=False, repr=False)
class Counts(Summarised):
    """Arrivals and exposure in each cell (type, zone, time).

    Made by `count`, `count_file`, `read_laspated` or `Counts.from_arrays`. Nothing in it can be
    changed. The empirical rate of a cell is ``arrivals / exposure``, in events per hour.
    Counts whose windows do not overlap add: ``january + february``, or ``sum(months)``.
    """

    _layout: Layout
    _arrivals: Amounts
    # These two have length 1 on the axes along which they do not vary.
    _observations: Floats
    _exposure: Floats
    _unlocated: Amounts
    _report: Report | None = None
    _history: History | None = None
    # The arrivals and the unlocated hold these events, shared by their hours.
    _spans: SharedSpans | None = None

    def __post_init__(self) -> None:
        if not isinstance(self._layout, Layout):
            raise InputError("Make counts with count, read_laspated or Counts.from_arrays.")

    @classmethod
    def from_arrays(
        cls,
        arrivals: ArrayLike,
        observations: ArrayLike,
        durations: ArrayLike | timedelta,
        *,
        edges: ArrayLike | None = None,
        covariates: Covariates | None = None,
    ) -> Counts:
        """Take counts that are already made.

        Parameters
        ----------
        arrivals, observations, durations : array_like or DataArray
            M, the events in all observations of a cell; N, the number of observations; and D, the
            hours in one. They broadcast to ``(type, zone, time)``: plain arrays by NumPy's rules,
            DataArrays by dimension and label. The exposure is N·D.
        edges : array_like, optional
            Pairs of positions of neighbouring zones. A pair given twice, either way round, is
            kept once, where it first appears.
        covariates : array_like, DataFrame, dict, Dataset or DataArray, optional
            A plain table is read as ``(zone, covariate)``, with names ``x0``, ``x1``, ...
            A DataArray has a ``covariate`` dimension and any of the other three.
        """
        layout, counted, seen = check_arrays(arrivals, observations, durations, edges, covariates)
        return cls(layout, counted, seen, seen * layout.durations, np.zeros((1, 1), np.int64))

    @property
    def arrivals(self) -> xr.DataArray:
        """M: the events in each cell. One with a window for a time is shared by the hours."""
        return self._layout.label(self._arrivals, "arrivals", units="events")

    @property
    def observations(self) -> xr.DataArray:
        """N: the occurrences of each cell's slot that were observed, wholly or in part."""
        return self._layout.label(self._observations, "observations")

    @property
    def exposure(self) -> xr.DataArray:
        """E: the hours for which each cell was really observed."""
        return self._layout.label(self._exposure, "exposure", units=self._layout.unit)

    @property
    def durations(self) -> xr.DataArray:
        """D: the nominal hours of one occurrence, over time alone unless it varies otherwise."""
        hours = self._layout.durations
        if hours.shape[:2] == (1, 1):
            return self._layout.label(hours[0, 0], "durations", ("time",), units=self._layout.unit)
        return self._layout.label(hours, "durations", units=self._layout.unit)

    @property
    def unlocated(self) -> xr.DataArray:
        """Events inside the window that have no location, over ``(type, time)``."""
        return self._layout.label(self._unlocated, "unlocated", ("type", "time"), units="events")

    @property
    def edges(self) -> Ints:
        """Positions of neighbouring zones, one row per unordered pair; no rows if none is known."""
        return self._layout.edges

    @property
    def distances(self) -> Floats | None:
        """Kilometres between the zones of each edge, if known."""
        return self._layout.distances

    @property
    def covariates(self) -> xr.DataArray | None:
        """The covariates that came with the counts, if any."""
        table = self._layout.covariates
        return None if table is None else table.copy(deep=False, data=read_only(table.to_numpy()))

    @property
    def zones(self) -> Zones | None:
        """The zoning, if known."""
        return self._layout.zones

    @property
    def calendar(self) -> Calendar | None:
        """The calendar, if known."""
        return self._layout.calendar

    @property
    def tz(self) -> str | None:
        """The time zone whose wall clock the calendar follows, if known."""
        return self._layout.tz

    @property
    def report(self) -> Report | None:
        """Where each row went; None unless these are all the counts of a set of events."""
        return self._report

    @property
    def periods(self) -> pd.Index | None:
        """Starts of the calendar's observed cycles (weeks, say); None if only totals exist."""
        if self._history is None or self.calendar is None:
            return None
        return slots_of(self.calendar).cycle_starts(self._history.cycles, self.tz).rename("period")

    def __add__(self, other: Counts) -> Counts:
        """Join the counts of two windows, as if all their events had been counted at once."""
        return add(self, other) if isinstance(other, Counts) else NotImplemented

    def __radd__(self, other: Literal[0]) -> Counts:
        # The built-in sum starts from 0.
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def select_periods(self, periods: ArrayLike | slice) -> Counts:
        """Keep the events and the exposure of some periods only.

        Parameters
        ----------
        periods : positions, slice or mask
            An index into `periods`, such as ``data.periods < "2018-01-01"``.
        """
        if self._history is None:
            raise InputError("These counts hold totals only, with no periods. Split them by thin.")
        history = self._history.select(periods)
        arrivals, unlocated = history.entries.dense(self._layout.shape)
        observations, exposure = history.totals()
        if (spans := self._spans and self._spans.within(history.cycles, exposure)) is not None:
            arrivals, unlocated = spans.spread_in(arrivals, unlocated)
        return Counts(
            self._layout, arrivals, observations, exposure, unlocated, None, history, spans
        )

    def by_date(self) -> Counts:
        """Return counts whose ``time`` is every observed occurrence of every slot, in order.

        Beside the calendar's own coordinates they have ``start``, the reading of the local clock
        at which an occurrence starts; ``date``, its midnight; and ``slot``, its position in the
        calendar. Summed by ``slot``, they are these counts again. Every model takes them, so a
        covariate may change from one observation to the next.
        """
        if self._layout.by_date:
            return self
        layout, history = unrolled(self._layout, self._history)
        arrivals, unlocated = history.entries.dense(layout.shape)
        spans = self._spans and self._spans.on(layout.shape, history.timeline, history.coverage)
        if spans is not None:
            arrivals, unlocated = spans.spread_in(arrivals, unlocated)
        return Counts(layout, arrivals, *history.totals(), unlocated, self._report, history, spans)

    def rezone(self, zones: Zones, *, outside: Literal["keep", "drop"] = "keep") -> Counts:
        """Move the counts to another zoning, in proportion to area: M′_j = Σ_i M_i A_ij / A_i.

        Arrivals may become fractional. If the events are at hand, counting them again is exact.

        Parameters
        ----------
        zones : Zones
        outside : {"keep", "drop"}
            What becomes of the part of an old zone that is in no new one. With ``"keep"``, A_i is
            the area that is covered, so the total is kept. With ``"drop"``, it is the whole area.
        """
        overlap = Rezoning(self.zones, zones)
        return Counts(
            self._layout.on_zones(zones),
            whole_if_possible(overlap.move(self._arrivals, outside)),
            overlap.average(self._observations),
            overlap.average(self._exposure),
            self._unlocated,
        )

    def to_frame(self) -> pd.DataFrame:
        """Return one row per cell: its coordinates, arrivals, observations and exposure."""
        layout = self._layout
        places = dict(zip(DIMS, np.indices(layout.shape, np.int32).reshape(3, -1), strict=True))
        coords = {dim: (dim, labels) for dim, labels in zip(DIMS, layout.labels, strict=True)}
        columns = {
            name: pd.Index(values, tupleize_cols=False).take(places[dim])
            for name, (dim, values) in (coords | layout.extra_coords).items()
        }
        for array in (self.arrivals, self.observations, self.exposure):
            columns[str(array.name)] = array.to_numpy().ravel()
        return pd.DataFrame(columns)

    def save(self, path: str | PathLike[str]) -> None:
        """Save everything to one netCDF file, atomically. `load` reads it back."""
        _formats().save_counts(self, path)

    def to_laspated(
        self, folder: str | PathLike[str], *, covariates: Covariates | None = None
    ) -> None:
        """Write LASPATED's ``info.dat``, ``arrivals.dat`` and ``neighbors.dat``.

        The files number types and zones by position. They have one number of observations per
        day, so if that varies within a day, each slot is written as a day of its own.

        Parameters
        ----------
        folder : path
            It is made if need be.
        covariates : optional
            A table over ``(zone, covariate)``, as in `from_arrays`, in place of `covariates`.
        """
        _formats().write_laspated(self, folder, covariates)

    def thin(
        self, share: float, *, seed: int | np.random.Generator | None = None
    ) -> tuple[Counts, Counts]:
        """Split the events at random into two independent sets of counts.

        Each event is kept with probability `share`. Observations and exposure are multiplied by
        `share` and by ``1 - share``, so both parts of a Poisson process have its rates.

        Returns
        -------
        kept, rest : Counts
        """
        if not isinstance(share, Real) or not 0 < share < 1:
            raise InputError(f"share must lie strictly between 0 and 1, not {share!r}.")
        kept, rest = self._split([share, 1 - share], generator(seed))
        return kept, rest

    def _folds(self, k: int, rng: np.random.Generator) -> list[Counts]:
        """Deal the events at random into k equal, independent parts."""
        return self._split([1 / k] * k, rng)

    def _split(self, shares: list[float], rng: np.random.Generator) -> list[Counts]:
        events = kinds_of_events(self)
        if any(each.dtype.kind == "f" for each in events):
            raise InputError("Only whole counts can be thinned, and these arrivals are fractional.")
        dealt = (_deal(each, shares, rng) for each in events)
        return [thinned(self, share, *own) for share, *own in zip(shares, *dealt, strict=True)]

    def _summary(self) -> tuple[str, dict[str, str]]:
        types, zones, times = self._layout.shape
        empty = 1 - np.count_nonzero(self._arrivals) / self._arrivals.size
        rows = {
            "cells": f"{types:,} × {zones:,} × {times:,} (type, zone, time), {empty:.1%} empty",
            "types": listed(self._layout.labels[0]),
            "observations": _range(self._observations),
            "exposure": f"{_range(self._exposure)} {self._layout.unit} a cell",
            "neighbours": f"{len(self.edges):,} pairs",
        }
        if self._spans is not None:
            rows["windows"] = f"{self._spans.sizes.sum():,} events are shared among slots"
        if self.calendar is not None:
            rows["calendar"] = (
                slots_of(self.calendar).rule.describe() + ", by date" * self._layout.by_date
            )
        if self.covariates is not None:
            rows["covariates"] = listed(self.covariates.indexes["covariate"])
        if self._history is not None:
            rows["periods"] = f"{len(self._history.cycles):,}"
        if (report := self._report) is not None:
            rows["window"] = report._describe_window()
            sizes = {name: getattr(report, name) for name in LEFT_OUT}
            rows["left out"] = ", ".join(f"{k} {n:,}" for k, n in sizes.items() if n) or "no row"
            if report._events is not None and any(sizes.values()):
                rows["left out"] += f" (rows, with {report._events[1:].sum():,} events)"
        return f"Counts of {self._arrivals.sum():,.0f} events", rows


class CountArrays(NamedTuple):
    """The plain arrays behind a `Counts`, in the order in which its constructor takes them.

    They are shared: do not change them. All but `arrivals` have length 1 where nothing varies.
    """

    layout: Layout
    arrivals: Amounts
    observations: Floats
    exposure: Floats
    unlocated: Amounts
    report: Report | None = None
    history: History | None = None
    spans: SharedSpans | None = None


def arrays_of(data: Counts) -> CountArrays:
    """Return what lies behind counts, for use inside the package."""
    return CountArrays(
        data._layout,
        data._arrivals,
        data._observations,
        data._exposure,
        data._unlocated,
        data._report,
        data._history,
        data._spans,
    )


def kinds_of_events(data: Counts) -> tuple[Amounts, Amounts, Ints]:
    """Return the events with an exact time, located and unlocated; and those in each span."""
    own = data._arrivals, data.unlocated.to_numpy()
    if data._spans is None:
        return *own, np.zeros(0, np.int64)
    return *data._spans.taken_from(*own), data._spans.sizes


def thinned(data: Counts, share: float, arrivals: Amounts, lost: Amounts, sizes: Amounts) -> Counts:
    """Return a share of the exposure, with some events of each of `kinds_of_events`."""
    if (spans := data._spans and data._spans.with_sizes(sizes.astype(np.int64))) is not None:
        arrivals, lost = spans.added_to(arrivals, lost)
    seen = data._observations * share, data._exposure * share
    return Counts(data._layout, arrivals, *seen, lost, _spans=spans)


def layout_of(data: Counts) -> Layout:
    """Return what the cells of counts stand for."""
    return data._layout


def with_values(
    data: Counts,
    *,
    arrivals: ArrayLike | None = None,
    observations: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    unlocated: ArrayLike | None = None,
) -> Counts:
    """Return other values on the same cells, without periods, windows or report. No checks."""

    def on_cells(values: ArrayLike, dims: tuple[str, ...] = DIMS) -> Amounts:
        if isinstance(values, xr.DataArray):
            values = values.variable.set_dims(dims).to_numpy()
        return np.broadcast_to(values, [data._layout.shape[DIMS.index(dim)] for dim in dims])

    def amounts(values: ArrayLike | None, kept: Floats) -> Floats:
        return kept if values is None else compact(on_cells(values)).astype(np.float64)

    return Counts(
        data._layout,
        data._arrivals if arrivals is None else whole_if_possible(on_cells(arrivals)),
        amounts(observations, data._observations),
        amounts(exposure, data._exposure),
        data._unlocated
        if unlocated is None
        else whole_if_possible(on_cells(unlocated, ("type", "time"))),
    )


def _formats() -> ModuleType:
    """Reach up to the writers of files. This is the one import that runs against the layers."""
    from laspated_cvx import _formats

    return _formats


def _range(values: Floats) -> str:
    low, high = values.min(), values.max()
    return f"{low:,.6g}" if low == high else f"{low:,.6g} to {high:,.6g}"


def _deal(counts: Ints, shares: list[float], rng: np.random.Generator) -> list[Ints]:
    """Draw a multinomial split of every count."""
    occupied = np.flatnonzero(counts)
    draws = rng.multinomial(counts.ravel()[occupied], shares)
    parts: list[Ints] = [np.zeros(counts.shape, np.int64) for _ in shares]
    for part, draw in zip(parts, draws.T, strict=True):
        part.ravel()[occupied] = draw
    return parts


def check_counts(data: object) -> None:
    """Refuse anything but counts."""
    if not isinstance(data, Counts):
        raise InputError(
            f"data must be Counts, not {type(data).__name__}. See lsp.count and "
            "lsp.Counts.from_arrays."
        )
