"""Writing the three ``.dat`` files of LASPATED."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.layout import Layout
from laspated_cvx._counts.validation import Covariates, covariates_for, without_repeats
from laspated_cvx._files.atomic import replacing_in
from laspated_cvx._files.paths import PathLike
from laspated_cvx._space import geometry_of

# LASPATED divides a pair's weight by its distance, so 1 changes nothing. The spelling tells it
# from a measured kilometre when the file is read back.
UNKNOWN_DISTANCE = "1e0"


def write_laspated(counts: Counts, folder: PathLike, covariates: Covariates | None) -> None:
    """Write all three files, and replace earlier ones only once all are whole."""
    own, layout = arrays_of(counts), layout_of(counts)
    types, zones, times = layout.shape
    seen = without_repeats(own.observations)
    if seen.shape[:2] != (1, 1):
        raise InputError("LASPATED's files cannot hold observations that differ by type or zone.")
    if own.arrivals.dtype.kind == "f" or (seen % 1).any():
        raise InputError("LASPATED's files cannot hold fractional arrivals or observations.")
    table = _covariate_table(layout, covariates)
    observations = np.broadcast_to(seen[0, 0], times).astype(np.int64)
    slots, holidays = _day_shape(layout, observations)
    if not np.allclose(own.exposure, seen * np.median(layout.durations), rtol=1e-9, atol=0):
        warn(
            "LASPATED's files hold only the number of observations, and the exposure here is not "
            "that number times one duration (clock changes, partial or unequal slots). "
            "Counts.save keeps it."
        )
    head = [slots, times // slots, zones, types, table.shape[1], holidays]
    with replacing_in(folder, ["info.dat", "arrivals.dat", "neighbors.dat"]) as drafts:
        info, arrivals, neighbours = drafts
        _write_lines(info, [_spaced(head), _spaced(observations[::slots].tolist())])
        _write_lines(neighbours, _zone_lines(layout, table))
        with arrivals.open("w", newline="\n") as stream:
            rows = pd.DataFrame(_arrival_rows(counts, slots))
            rows.to_csv(stream, sep=" ", header=False, index=False, lineterminator="\n")
            stream.write("END\n")


def _spaced(values: Iterable[object]) -> str:
    return " ".join(map(str, values))


def _write_lines(path: Path, lines: list[str]) -> None:
    path.write_text("\n".join([*lines, "END\n"]), newline="\n")


def _covariate_table(layout: Layout, covariates: Covariates | None) -> Floats:
    table = layout.covariates if covariates is None else covariates_for(covariates, layout)
    if table is None:
        return np.empty((layout.shape[1], 0))
    if table.dims != ("zone", "covariate"):
        raise InputError(
            "LASPATED's files hold covariates over (zone, covariate) only. Give such covariates=."
        )
    return table.to_numpy()


def _day_shape(layout: Layout, observations: Ints) -> tuple[int, int]:
    """Return slots per day and holidays. The files have one number of observations per day."""
    times = len(observations)
    coords = {name: values for name, (dim, values) in layout.extra_coords.items() if dim == "time"}
    day = coords.get("day", np.zeros(times))
    slots = int(np.count_nonzero(day == day[0]))
    if times % slots or np.ptp(observations.reshape(-1, slots), axis=1).any():
        return 1, 0
    holiday = np.asarray(coords.get("holiday", np.zeros(times)))[::slots] == 1
    return slots, int(holiday.sum()) if (holiday == (np.arange(len(holiday)) >= 7)).all() else 0


def _arrival_rows(counts: Counts, slots: int) -> Ints:
    """List slot, day, zone, type, sample and count. A sample is a period, or the total."""
    own = arrays_of(counts)
    types, zones, times = own.layout.shape
    # A history has the events with a window at their starts, and not as they are shared.
    if (history := own.history) is None or own.spans is not None:
        kind, zone, time = np.nonzero(own.arrivals)
        sample, size = np.zeros_like(time), own.arrivals[kind, zone, time]
    else:
        entries = replace(history.entries, occurrence=None).summed()
        entries = entries.where(entries.cell // times % (zones + 1) < zones)
        kind, zone, time = np.unravel_index(entries.cell, (types, zones + 1, times))
        observed = np.zeros((len(history.cycles), times), bool)
        timeline, pieces = history.timeline, history.pieces
        observed[np.searchsorted(history.cycles, timeline.cycle[pieces]), timeline.slot[pieces]] = 1
        sample = observed.cumsum(axis=0)[np.searchsorted(history.cycles, entries.cycle), time] - 1
        size = entries.sizes
    rows = np.column_stack([time % slots, time // slots, zone, kind, sample, size])
    return rows[np.lexsort(rows.T[::-1])]


def _zone_lines(layout: Layout, table: Floats) -> list[str]:
    zones = layout.shape[1]
    known = {
        name: values
        for name, (dim, values) in layout.extra_coords.items()
        if dim == "zone" and values.dtype.kind in "iuf"
    }
    lat, lon, kind = (known.get(name, np.zeros(zones)) for name in ("lat", "lon", "kind"))
    if layout.zones is not None and geometry_of(layout.zones).has_shapes:
        shapes = geometry_of(layout.zones).drawable()
        centres = type(shapes)(shapely.centroid(shapes.to_numpy()), crs=shapes.crs)
        centres = centres if shapes.crs is None else centres.to_crs(4326)
        lon, lat = centres.x.to_numpy(), centres.y.to_numpy()
        lon = lon if shapes.crs is None else np.where(lon > 180, lon - 360, lon)
    lines = [
        [zone, float(lat[zone]), float(lon[zone]), f"{kind[zone]:g}", *table[zone].tolist()]
        for zone in range(zones)
    ]
    for (i, j), distance in zip(layout.edges.tolist(), _distances(layout), strict=True):
        lines[i] += [j, distance]
        lines[j] += [i, distance]
    return [_spaced(line) for line in lines]


def _distances(layout: Layout) -> list[str]:
    """Spell the distance of each pair, never as 0."""
    distances = layout.distances
    if distances is None or not (apart := distances > 0).any():
        return [UNKNOWN_DISTANCE] * len(layout.edges)
    least = distances[apart].min()
    if not apart.all():
        warn(
            f"LASPATED divides by the distance between neighbours, which is 0 for "
            f"{np.count_nonzero(~apart):,} pairs. The least other one, {least:g}, is written."
        )
    return [str(distance) for distance in np.where(apart, distances, least).tolist()]
