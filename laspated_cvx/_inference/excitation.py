"""Rates that earlier events raise, worked out from the events and not from the cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from laspated_cvx._base.arrays import DIMS, Bools, Floats, Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.labels import in_order, spread
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.covariates import time_places
from laspated_cvx._counts.days import Time
from laspated_cvx._counts.layout import Layout
from laspated_cvx._inference.dated.parts import Dated, Outlook
from laspated_cvx._time.clock import HOUR, Axis

# The names of μ, α and γ.
PARTS = ("background", "own", "neighbours")
# Plain numbers such as 0.1 miss a band's end by rounding.
_ROUNDING = 1e-9


class Past(NamedTuple):
    """Events over (type × zone, time), and the start of each time on the wall clock, in order."""

    events: scipy.sparse.csr_array
    start: Axis

    @classmethod
    def of(cls, data: Counts) -> Past:
        """Take the located events of counts by date."""
        arrivals, dates = arrays_of(data).arrivals, layout_of(data).dates
        assert dates is not None
        busy = np.flatnonzero(arrivals != 0)
        shape = arrivals.size // len(dates.start), len(dates.start)
        entries = arrivals.ravel()[busy].astype(float), np.divmod(busy, shape[1])
        return cls(scipy.sparse.csr_array(entries, shape), dates.start)

    def where(self, kept: Bools) -> Past:
        """Keep some times."""
        return Past(self.events[:, np.flatnonzero(kept)], self.start[kept])


@dataclass(frozen=True, eq=False)
class Bands:
    """The lags (0, l₁], (l₁, l₂], …, and the zones among which an event's effect is shared."""

    lags: Floats  # hours
    layout: Layout

    @property
    def hours(self) -> Floats:
        """The width of each band."""
        return np.diff(self.lags, prepend=0)

    @cached_property
    def shares(self) -> scipy.sparse.csr_array:
        """Over (zone, zone j): 1 / degree(j) in each neighbour of j."""
        edges, zones = self.layout.edges, self.layout.shape[1]
        to, source = np.concatenate([edges, edges[:, ::-1]]).T
        share = 1 / np.bincount(source, minlength=zones)[source]
        return scipy.sparse.csr_array((share, (to, source)), (zones, zones))

    def ahead(self, sources: Axis, targets: Axis) -> Ints:
        """Return, over (end of a band, source), the first target that starts later than that."""
        return np.searchsorted(targets, sources + self._ends(sources), side="right")

    def behind(self, sources: Axis, targets: Axis) -> Ints:
        """Return, over (end of a band, target), the first source that lies no further back."""
        return np.searchsorted(sources, targets - self._ends(sources), side="left")

    def _ends(self, like: Axis) -> Axis:
        ends = np.r_[0, self.lags][:, None]
        return (
            ends * (1 + _ROUNDING) if like.dtype.kind == "f" else (ends * HOUR).round().astype(int)
        )

    def at_events(self, past: Past) -> Floats:
        """Return own_k and the neighbours' sums, over (these two, cell with events, band)."""
        from laspated_cvx._solvers.compile import kernel_input, sparse_input
        from laspated_cvx._solvers.lagged import sum_behind

        first = kernel_input(self.behind(past.start, past.start).T)
        sums = np.empty((2, past.events.nnz, len(self.lags)))
        sum_behind(sparse_input(past.events), sparse_input(self.shares), first, sums)
        return np.divide(sums, self.hours, out=sums)

    def totals(self, past: Past, exposure: Floats) -> Floats:
        """Return Σ E own_k and the same of the neighbours, over (these two, type, band)."""
        (types, zones, _), events = self.layout.shape, past.events
        (kind, zone), found = np.divmod(events.tocoo().row, zones), []
        first = self.ahead(past.start, past.start)
        own = np.cumsum(np.insert(exposure, 0, 0, axis=2), axis=2)
        if own.shape[1] > 1:
            around, reaching = np.array([self.shares.T @ each for each in own]), events.data
        else:
            around, reaching = own, events.data * (self.shares.sum(axis=0) > 0)[zone]
        for hours, sizes in ((own, events.data), (around, reaching)):
            at = kind if len(hours) > 1 else 0, zone if hours.shape[1] > 1 else 0
            until = np.array([hours[*at, each[events.indices]] for each in first])
            sums = [np.bincount(kind, sizes * each, types) for each in np.diff(until, axis=0)]
            found.append(np.transpose(sums) / self.hours)
        return np.array(found)

    def add_triggered(self, rates: Floats, offspring: Floats, past: Past, start: Axis) -> None:
        """Add what the past triggers to rates over (type, zone, time), whose times have `start`."""
        from laspated_cvx._solvers.compile import kernel_input, sparse_input
        from laspated_cvx._solvers.lagged import add_ahead

        first = kernel_input(self.ahead(past.start, start).T)
        steps = kernel_input(np.diff(offspring / self.hours, prepend=0, append=0))
        rows = rates.reshape(-1, len(start))
        add_ahead(sparse_input(past.events), sparse_input(self.shares), first, steps, rows)


def check_exact_times(data: Counts) -> None:
    """Refuse counts by date in which an event is shared among several times."""
    spans = arrays_of(data).spans
    if spans is not None and (wide := spans.sizes @ (np.diff(spans.hours.indptr) > 1)):
        raise InputError(
            f"{wide:,} events have a window that reaches several slots, so each would seem to "
            "trigger itself. For a self-exciting model, read the events without until=."
        )


def dated_rates(rates: Floats, dated: Dated, data: Counts, layout: Layout) -> Floats:
    """Return the rates on cells by date, from the mean rates by slot and the dated parts."""
    assert layout.dates is not None
    line, column = layout.dates.on_the_clock()
    time = Time.of(line, None)
    expected = Outlook(dated, data, time).expected(rates, column, layout.shape[2])
    return np.divide(expected, np.bincount(column, time.hours), out=expected)


@dataclass(frozen=True, eq=False)
class Baseline:
    """b, over some of type, zone and one coordinate of time. With dated parts, that is ``slot``."""

    rates: xr.DataArray
    dated: Dated | None = None

    def on(self, data: Counts, layout: Layout) -> tuple[Floats, Ints]:
        """Return rates over (type, zone, column), and the column of each time of cells by date."""
        rates, labels = self.rates, layout.cells.isel(time=0, drop=True)
        columns = [dim for dim in rates.dims if dim not in DIMS] or ["column"]
        values = spread(in_order(rates, labels, "The baseline"), (*labels.dims, *columns))
        values = np.broadcast_to(values, (*labels.shape, values.shape[2]))
        if self.dated is not None:
            return dated_rates(values, self.dated, data, layout), np.arange(layout.shape[2])
        if columns[0] in rates.dims:
            return values, time_places(rates, columns[0], layout.cells, "The baseline's rates")
        return values, np.zeros(layout.shape[2], np.intp)


@dataclass(frozen=True, eq=False)
class Excitation:
    """λ = μ b + Σ α own + Σ γ neighbours, at known μ, and α and γ over (type, lag)."""

    data: Counts  # by date
    past: Past
    baseline: Baseline
    background: xr.DataArray
    own: xr.DataArray
    neighbours: xr.DataArray

    @classmethod
    def of(cls, data: Counts, baseline: Baseline, found: Mapping[str, xr.DataArray]) -> Excitation:
        """Take μ, α and γ from a fit's variables."""
        return cls(data, Past.of(data), baseline, *(found[name] for name in PARTS))

    @cached_property
    def bands(self) -> Bands:
        """The lags and the neighbours."""
        return Bands(self.own["lag"].values, layout_of(self.data))

    @property
    def offspring(self) -> Floats:
        """α and γ, over (these two, type, band)."""
        return np.array([self.own.values, self.neighbours.values])

    @property
    def branching(self) -> xr.DataArray:
        """Σ (α + γ), over type."""
        return (self.own + self.neighbours).sum("lag").rename("branching")

    def rates(self, layout: Layout, *pasts: Past) -> Floats:
        """Return the rates on some cells by date, after some events."""
        assert layout.dates is not None
        base, places = self.baseline.on(self.data, layout)
        rates = np.ascontiguousarray(base).take(places, 2)
        rates *= spread(self.background, DIMS)
        for past in (each for each in pasts if each.events.nnz):
            self.bands.add_triggered(rates, self.offspring, past, layout.dates.start)
        return rates
