"""The numbers behind a fit's pictures: some of its cells, summed by zone or by time."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import DIMS, Bools, Floats, Ints, compact
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._counts.type_labels import zone_positions
from laspated_cvx._inference.arguments import Method
from laspated_cvx._inference.dispersion import DispersionTest
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.intervals import interval
from laspated_cvx._space import Zones, ends_of, geometry_of, is_paired
from laspated_cvx._space.inputs import Layer
from laspated_cvx._space.pairs import ENDS
from laspated_cvx._time import slots_of
from laspated_cvx._time.periodic import Periodic


class Selection:
    """The cells of a fit that some labels choose."""

    def __init__(self, fit: Estimate, labels: Mapping[str, object]) -> None:
        self._fit, self.labels = fit, labels
        self.positions = _chosen_positions(fit.intensity, labels)
        self.rates = fit.intensity.isel(self.positions)

    def title(self, subject: str) -> str:
        """Name a picture of these cells."""
        chosen = _describe(self.labels)
        if self.labels.get("type") is None and self.rates.sizes["type"] > 1:
            chosen = f"all types, {chosen}" if chosen else "all types"
        return f"{subject}: {chosen}" if chosen else subject

    def time_weights(self) -> Floats:
        """Return each cell's share in the mean rate of its type and zone; NaN if that is unknown.

        The shares are those of the observed hours or, if there are none, of the identified slots.
        """
        hours = self._own(self._fit.data.exposure)
        nominal = self._own(self._fit.identified) * self._own(self._fit.data.durations)
        hours = np.where(hours.any(axis=2, keepdims=True), hours, nominal)
        hours = np.broadcast_to(hours, (*hours.shape[:2], self.rates.sizes["time"]))
        total = hours.sum(axis=2, keepdims=True)
        return hours / np.where(total > 0, total, np.nan)

    def by_zone(self) -> Floats:
        """Return each chosen zone's mean rate, summed over the types."""
        return (self.rates.values * self.time_weights()).sum(axis=(0, 2))

    def names(self, most: int = 30) -> dict[int, str]:
        """Return the names of a few chosen zones by position, busiest first; not mere positions."""
        labels = self.rates.indexes["zone"]
        if len(labels) > most or self._fit.intensity.indexes["zone"][0] == 0:
            return {}
        return {int(k): str(labels[k]) for k in np.argsort(-self.by_zone(), kind="stable")}

    def events(self) -> Floats:
        """Return each chosen zone's events of all types and times, so that maps share a frame."""
        return self._fit.arrivals.sum(axis=(0, 2))[self.positions.get("zone", slice(None))]

    def largest(self, most: int) -> tuple[Ints, Floats]:
        """Return the positions of the chosen zones with the largest rates, and those, rising."""
        if isinstance(most, bool) or not isinstance(most, int | np.integer) or most < 1:
            raise InputError(f"largest must be a whole number of at least 1, not {most!r}.")
        rates = self.by_zone()
        order = np.argsort(rates, kind="stable")[: np.isfinite(rates).sum()][-most:]
        return self.positions.get("zone", np.arange(len(rates)))[order], rates[order]

    def spread_by_zone(
        self, level: float, method: Method, dispersion: float | DispersionTest
    ) -> Floats:
        """Return (upper − lower) / (upper + lower) of the intervals for `by_zone`, or NaN."""
        # Every zone is weighed, since an interval may learn from the others.
        cells = self._fit.intensity
        across = {
            name: each for name, each in self.labels.items() if "zone" not in cells[name].dims
        }
        everywhere = Selection(self._fit, across)
        shares, weights = everywhere.time_weights(), np.zeros(cells.shape)
        kept = (everywhere.positions.get(dim, np.arange(cells.sizes[dim])) for dim in DIMS)
        weights[np.ix_(*kept)] = np.nan_to_num(shares)
        limits = interval(self._fit, "zone", weights, level, method, dispersion, counts=False)
        lower, upper = limits["lower"].values, limits["upper"].values
        known = np.isfinite(upper) & (upper > 0) & ~np.isnan(shares).any(axis=(0, 2))
        upper = np.where(known, upper, np.nan)
        return ((upper - lower) / (upper + lower))[self.positions.get("zone", slice(None))]

    def by_time(self) -> tuple[xr.DataArray, xr.DataArray]:
        """Return each slot's fitted and observed rate, both summed over its observed cells.

        A slot that was never observed has only a fitted rate: that of its identified cells.
        """
        hours = self._own(self._fit.data.exposure)
        seen = (hours > 0).any(axis=(0, 1))
        cells = np.where(seen, hours > 0, self._own(self._fit.identified))
        fitted = (self.rates.values * cells).sum(axis=(0, 1))
        observed = self._own(self._fit.data.arrivals) / np.where(hours > 0, hours, np.inf)
        over_time = self.rates.isel(type=0, zone=0, drop=True)
        return (
            over_time.copy(data=np.where(cells.any(axis=(0, 1)), fitted, np.nan)),
            over_time.copy(
                data=np.where(seen, observed.sum(axis=(0, 1)), np.full_like(fitted, np.nan))
            ),
        )

    def widths(self) -> Floats:
        """Return each slot's room on an axis: its duration, if the slots follow in turn."""
        calendar, size = self._fit.data.calendar, self.rates.sizes["time"]
        if calendar is None or not isinstance(slots_of(calendar).rule, Periodic):
            return np.ones(size)
        return self._fit.data.durations.values[self.positions.get("time", slice(None))]

    def zones(self, given: Zones | Layer | None) -> tuple[Zones, Ints]:
        """Return the zoning to draw, and the positions in it of the chosen zones."""
        if is_paired(self._fit.data.zones):
            raise InputError(
                "These zones are pairs of an origin and a destination, which this picture cannot "
                "show. plot.map() draws the largest flows."
            )
        zones, places = self.ground(given)
        return zones, places[self.positions.get("zone", slice(None))]

    def ground(self, given: Zones | Layer | None) -> tuple[Zones, Ints]:
        """Return the zoning to draw, and the positions in it of all zones or all pairs' ends."""
        data = self._fit.data
        own = None if data.zones is None else ends_of(data.zones)
        labels = data.arrivals.indexes["zone"] if own is None else own.labels
        places: Ints = np.arange(len(labels))
        if given is None and (own is None or not geometry_of(own).has_shapes):
            lack = "no zones" if own is None else "zones that are only labels, and no shapes"
            raise InputError(
                f"These counts have {lack} to draw. Give zones=, with a zone for each of theirs."
            )
        zones = own if given is None else given
        zones = zones if isinstance(zones, Zones) else Zones.from_polygons(zones)
        if own is not None and not geometry_of(own).has_shapes:
            places = _places_by_label(zones, labels)
        elif not any(np.array_equal(each, np.arange(len(each))) for each in (labels, zones.labels)):
            places = zones.labels.get_indexer(labels)
            if (places < 0).any():
                raise InputError(f"zones= lacks the zones {listed(labels[places < 0])}.")
        elif len(zones) != len(labels):
            raise InputError(f"The counts have {len(labels):,} zones, and zones= {len(zones):,}.")
        elif set(labels) == set(zones.labels):
            places = zones.labels.get_indexer(labels)
        return zones, places

    def _own(self, array: xr.DataArray) -> np.ndarray:
        """Return the chosen cells, with length 1 on the axes along which they do not vary."""
        values = compact(array.variable.set_dims(DIMS).values)
        for axis, dim in enumerate(DIMS):
            if dim in self.positions and values.shape[axis] > 1:
                values = values.take(self.positions[dim], axis)
        return values


def _places_by_label(shaped: Zones, labels: pd.Index) -> Ints:
    """Find labels among the shapes' own, or in one of their columns. Order would be a guess."""
    table = shaped.frame.drop(columns="geometry")
    numbered = shaped.labels.equals(pd.RangeIndex(len(shaped)))
    found = {}
    for name, column in table.items():
        if column.is_unique and (places := zone_positions(column, labels)).min() >= 0:
            if name == "zone" and not numbered:
                return places
            found[name] = places
    if len(found) > 1:
        found.pop("zone", None)  # Mere positions give way to a column.
    if len({places.tobytes() for places in found.values()}) != 1:
        which = f"the columns {listed(found)} all hold" if found else "no column holds"
        raise InputError(
            f"In zones=, {which} the labels {listed(labels)}, each in one row. "
            "Give Zones.from_polygons(layer, id=...), with a zone for each label."
        )
    return next(iter(found.values()))


def _chosen_positions(cells: xr.DataArray, labels: Mapping[str, object]) -> dict[Hashable, Ints]:
    """Return the positions that are kept along each dimension that the labels narrow.

    Any coordinate serves, with one label, a list, or a slice that includes both its ends.
    """
    masks: dict[Hashable, Bools] = {}
    for name, wanted in labels.items():
        if name not in cells.coords:
            raise InputError(
                f"{name!r} is neither an option of this plot nor a coordinate. "
                f"Select by {listed(cells.coords, 12)}."
            )
        if wanted is not None:
            (dim,) = cells[name].dims
            masks[dim] = _matches(name, cells[name].to_index(), wanted) & masks.get(dim, True)
            if not masks[dim].any():
                raise InputError(f"No {dim} matches the selection {_describe(labels)}.")
    return {dim: np.flatnonzero(mask) for dim, mask in masks.items()}


def _matches(name: str, present: pd.Index, wanted: object) -> Bools:
    if not isinstance(wanted, slice):
        return np.isin(np.arange(len(present)), _positions(name, present, _as_list(wanted)))
    if wanted.step is not None:
        raise InputError(f"A slice of {name} cannot have a step. List the labels instead.")
    low, high = wanted.start, wanted.stop
    values = np.arange(len(present))
    if present.dtype.kind in "iuf" and not isinstance(low, str) and not isinstance(high, str):
        values = present.to_numpy()
    else:
        low = None if low is None else _positions(name, present, [low])[0]
        high = None if high is None else _positions(name, present, [high])[-1]
    after = values >= (-np.inf if low is None else low)
    before = values <= (np.inf if high is None else high)
    # A slice that ends before it starts goes round, as from 22:00 to 05:00.
    return after | before if low is not None and high is not None and low > high else after & before


def _as_list(wanted: object) -> list[object]:
    return (
        list(wanted)
        if isinstance(wanted, list | tuple | set)
        else list(np.ravel(np.asarray(wanted)))
    )


def _positions(name: str, present: pd.Index, wanted: list[object]) -> Ints:
    labels = present.unique()
    if absent := [item for item in wanted if not isinstance(item, Hashable) or item not in labels]:
        raise InputError(f"There is no {name} {listed(absent)}. Choose from {listed(labels, 12)}.")
    if isinstance(present, pd.DatetimeIndex):  # where text such as "2024-03" is a label too
        places = np.arange(len(present))
        return np.unique(np.hstack([places[:0], *(places[present.get_loc(k)] for k in wanted)]))
    return np.flatnonzero(present.isin(wanted))


def _describe(labels: Mapping[str, object]) -> str:
    """Word a selection for a title, as in ``EMS, Sat, hour 8 to 17``."""
    words = []
    for name, wanted in labels.items():
        if wanted is None:
            continue
        if isinstance(wanted, slice):
            items = [wanted.start, wanted.stop]
            text = "{} to {}".format(*("…" if end is None else end for end in items))
        else:
            items = _as_list(wanted)
            text = " + ".join(map(str, items)) if len(items) <= 3 else f"({len(items)} chosen)"
        # Words explain themselves, and numbers do not.
        named = (
            name in ("zone", *ENDS)
            or "chosen)" in text
            or not any(isinstance(i, str) for i in items)
        )
        words.append(f"{name} {text}" if named else text)
    return ", ".join(words)
