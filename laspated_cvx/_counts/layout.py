"""What the cells of a set of counts stand for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from laspated_cvx._base.arrays import DIMS, Floats, Ints, read_only
from laspated_cvx._base.errors import check_limit
from laspated_cvx._base.memory import check_memory
from laspated_cvx._space import ends_of, geometry_of, is_paired
from laspated_cvx._time import slots_of
from laspated_cvx._time.occurrences import Occurrences

if TYPE_CHECKING:
    from laspated_cvx._space import Zones
    from laspated_cvx._time import Calendar

MAX_CELLS = 500_000_000


def check_cells(types: int, zones: int, times: int) -> None:
    """Refuse a tensor past the limit or the memory, before it is made."""
    cells = int(types) * int(zones) * int(times)
    what = f"cells ({types:,} types × {zones:,} zones × {times:,} times)"
    advice = "Use fewer types, larger zones or longer slots."
    check_limit(what, cells, MAX_CELLS, advice)
    # Counting several types holds their tensor twice for a moment.
    check_memory(f"Counting in {cells:,} {what}", cells * (16 if types > 1 else 8), advice)


@dataclass(frozen=True, eq=False)
class Layout:
    """The labels, neighbours and covariates that counts share with their parts."""

    labels: tuple[pd.Index, ...]
    durations: Floats  # three axes, of length 1 where nothing varies
    extra_coords: dict[str, tuple[str, NDArray[np.generic]]] = field(default_factory=dict)
    given_edges: Ints | None = None
    given_distances: Floats | None = None
    covariates: xr.DataArray | None = None
    zones: Zones | None = None
    calendar: Calendar | None = None
    tz: str | None = None
    by_date: bool = False  # each time is one occurrence of a slot of the calendar

    @classmethod
    def of(cls, types: pd.Index, zones: Zones, calendar: Calendar, tz: str | None) -> Layout:
        """Lay out the cells of a zoning and a calendar."""
        coords = {name: ("time", values) for name, values in slots_of(calendar).coords.items()}
        if is_paired(zones) and (ends := geometry_of(zones).partition.columns) is not None:
            coords |= {name: ("zone", labels.to_numpy()) for name, labels in ends.items()}
        return cls(
            labels=(types, zones.labels, pd.RangeIndex(len(calendar))),
            durations=calendar.durations.to_numpy().reshape(1, 1, -1),
            extra_coords=coords,
            zones=zones,
            calendar=calendar,
            tz=tz,
        )

    def on_zones(self, zones: Zones) -> Layout:
        """Lay out the same types and times on another zoning."""
        assert self.calendar is not None  # counts with zones come from events
        return Layout.of(self.labels[0], zones, self.calendar, self.tz).on_dates(self.dates)

    def on_slots(self) -> Layout:
        """Lay out the same types and zones on the slots of the calendar."""
        if not self.by_date:
            return self
        assert self.zones is not None and self.calendar is not None
        return Layout.of(self.labels[0], self.zones, self.calendar, self.tz)

    def on_dates(self, dates: Occurrences | None) -> Layout:
        """Lay out the same types and zones on some occurrences of the calendar's slots."""
        if dates is None:
            return self
        slot, covariates = dates.keys[0], self.covariates
        if covariates is not None and "time" in covariates.dims:
            covariates = covariates.isel(time=slot).assign_coords(time=np.arange(len(slot)))
        others = {name: each for name, each in self.extra_coords.items() if each[0] != "time"}
        return replace(
            self,
            labels=(*self.labels[:2], pd.RangeIndex(len(slot))),
            durations=self.durations[..., slot],
            extra_coords={name: ("time", each) for name, each in dates.coords().items()} | others,
            covariates=covariates,
            by_date=True,
        )

    @cached_property
    def dates(self) -> Occurrences | None:
        """The occurrence that each time is, in counts by date."""
        if not self.by_date or self.calendar is None:
            return None
        rule, start = slots_of(self.calendar).rule, self.extra_coords["start"][1]
        return Occurrences(rule, start if rule.numeric else start.view(np.int64))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of types, zones and times."""
        return tuple(len(labels) for labels in self.labels)

    @property
    def unit(self) -> str:
        """What exposure and durations are measured in."""
        return (
            "time units"
            if self.calendar is not None and slots_of(self.calendar).numeric
            else "hours"
        )

    @property
    def edges(self) -> Ints:
        """Pairs of neighbours. Zones find theirs only when first asked."""
        if self.zones is not None:
            return self.zones.edges
        return read_only(np.empty((0, 2), int) if self.given_edges is None else self.given_edges)

    @property
    def distances(self) -> Floats | None:
        """The distance between each pair of neighbours, if it is known."""
        if self.zones is not None:
            return self.zones.distances if geometry_of(ends_of(self.zones)).has_shapes else None
        return None if self.given_distances is None else read_only(self.given_distances)

    @cached_property
    def _coords(self) -> xr.Dataset:
        main = {dim: (dim, _plain(labels)) for dim, labels in zip(DIMS, self.labels, strict=True)}
        extra = {
            name: (dim, read_only(values)) for name, (dim, values) in self.extra_coords.items()
        }
        return xr.Dataset(coords=main | extra)

    @cached_property
    def cells(self) -> xr.DataArray:
        """The cells' labels, on an array that takes no memory. It is shared: do not change it."""
        return self.label(np.zeros((), np.int8), "cells")

    def label(
        self, values: NDArray[np.generic], name: str, dims: tuple[str, ...] = DIMS, **attrs: str
    ) -> xr.DataArray:
        """Label an array that broadcasts to `dims`, read-only and without a copy."""
        coords = self._coords.drop_dims([dim for dim in DIMS if dim not in dims]).coords
        shape = [self.shape[DIMS.index(dim)] for dim in dims]
        return xr.DataArray(np.broadcast_to(values, shape), coords, dims, name, attrs)


def _plain(labels: pd.Index) -> NDArray[np.generic] | pd.Index:
    """Unwrap pandas' own array types, which older xarray and netCDF do not take."""
    return labels if isinstance(labels.dtype, pd.DatetimeTZDtype) else labels.to_numpy()
