"""Consecutive rows of events or of totals, from a frame or from a file."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, check_limit, listed
from laspated_cvx._counts.type_labels import number_types, zone_positions
from laspated_cvx._events.kinds import check_same_kind
from laspated_cvx._events.labels import ONLY_TYPE
from laspated_cvx._files.cells import as_label
from laspated_cvx._time.clock import Axis, to_axis

# Gives the x and y of the rows that a slice or an array of positions picks.
Points = Callable[[slice | Ints], tuple[Floats, Floats]]

# Up to here, doubles hold every whole number.
MAX_EVENTS = 2**53
NO_LABEL = -1


def check_events(events: float) -> None:
    """Refuse more events than can be added exactly."""
    check_limit("events", events, MAX_EVENTS, "Check that the column of counts holds counts.")


@dataclass(frozen=True, eq=False)
class Batch:
    """The columns that counting acts on. One that the rows lack is None."""

    time: pd.Series
    type: pd.Series
    points: Points
    crs: pyproj.CRS | None
    count: pd.Series | None
    zone: pd.Series | None
    file: pd.Series | None
    months: int  # that a stamp stands for, if it was written without a day
    until: pd.Series | None = None
    to: Batch | None = None  # the same rows, at their destinations

    @classmethod
    def of_frame(cls, events: pd.DataFrame) -> Batch:
        """Check a frame like that of `read_events`. With zone labels, it needs no geometry."""
        names = list(events.columns) if isinstance(events, pd.DataFrame) else []
        shaped = isinstance(events, gpd.GeoDataFrame) and events.active_geometry_name in names
        if not shaped and "zone_label" not in names:
            raise InputError(
                f"events must be a GeoDataFrame of points, not {type(events).__name__}. "
                "Make one with read_events, or count a file with count_file."
            )
        if names.count("time") != 1 or names.count("type") > 1:
            raise InputError(
                "events need one column 'time' and at most one 'type', but have "
                f"{listed(names, 12)}. Name them with read_events(events, time=..., type=...)."
            )
        optional = ("n_events", "zone_label", "source_file", "to_geometry", "to_zone_label")
        if twice := [name for name in (*optional, "time_until") if names.count(name) > 1]:
            raise InputError(f"events have more than one column {listed(twice)}.")
        if "type" in names:
            kinds = events["type"]
        else:
            codes = np.zeros(len(events), np.int8)
            kinds = pd.Series(pd.Categorical.from_codes(codes, [ONLY_TYPE]))
        shapes = np.asarray(events.geometry.array) if shaped else np.full(len(events), None)
        crs = events.crs if shaped else None
        count, zone, file, to_points, to_zone = map(events.get, optional)
        points, months = partial(_coordinates, shapes), events.attrs.get("stamp_months", 0)
        until = events.get("time_until")
        batch = cls(events["time"], kinds, points, crs, count, zone, file, months, until)
        if to_points is None and to_zone is None:
            return batch
        ends = np.full(len(events), None) if to_points is None else np.asarray(to_points)
        if to_points is not None and not isinstance(to_points.dtype, gpd.array.GeometryDtype):
            if not shapely.is_valid_input(ends).all():
                raise InputError("The column 'to_geometry' must hold points. Read it with to=.")
        elif to_points is not None:
            crs = to_points.array.crs or crs  # a frame's to_crs moves its active geometry alone
        return batch.going_to(partial(_coordinates, ends), crs, to_zone)

    def going_to(self, points: Points, crs: pyproj.CRS | None, zone: pd.Series | None) -> Batch:
        """Add the rows' destinations."""
        return replace(self, to=replace(self, points=points, crs=crs, zone=zone))

    def ends(self, starts: Axis, timed: Bools) -> Axis | None:
        """Return the end of each row's window, which is its start where it has none."""
        if self.until is None or self.until.isna().all() or not timed.any():
            return None
        ends, given = to_axis(self.until)
        check_same_kind(self.time, self.until)
        return np.where(given & timed, ends, starts)

    def sizes(self) -> Ints | None:
        """Return the events in each row of totals, with -1 where that is not a whole number ≥ 0."""
        if self.count is None:
            return None
        numbers = pd.to_numeric(self.count, errors="coerce").to_numpy(np.float64, na_value=np.nan)
        whole = np.isfinite(numbers) & (numbers >= 0) & (numbers == np.floor(numbers))
        check_events(numbers[whole].sum())
        return np.where(whole, numbers, -1).astype(np.int64)

    def labelled(self, zones: pd.Index) -> ZoneLabels | None:
        """Find the zone that each row's label names."""
        if self.zone is None:
            return None
        codes, labels = number_types(self.zone, "zone")
        places = zone_positions(zones, labels)
        places[places < 0] = len(zones)
        places[[label is None or not as_label(label) for label in labels]] = NO_LABEL
        return ZoneLabels(codes, labels, places)


@dataclass(frozen=True, eq=False)
class ZoneLabels:
    """Each row's label, and each label's zone: the one after the last if unknown, or NO_LABEL."""

    codes: Ints
    labels: list[Hashable]
    places: Ints


def _coordinates(shapes: NDArray[np.object_], rows: slice | Ints) -> tuple[Floats, Floats]:
    """Return the x and y of some points, with NaN for a missing or empty one."""
    # One pass over the geometries: a point's bounds are its coordinates.
    west, south, east, north = shapely.bounds(shapes[rows]).T
    if (wide := (west < east) | (south < north)).any():
        raise InputError(
            f"Events must be points, but the rows {listed(np.arange(len(shapes))[rows][wide])} are "
            "not. Replace their shapes, by events.representative_point() for example."
        )
    return west, south
