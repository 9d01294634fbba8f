"""Writing the three ``.dat`` files of LASPATED."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._counts.layout import Layout
from laspated_cvx._counts.validation import covariates_for, without_repeats
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import local_path


def write_laspated(counts: Any, folder: Any, covariates: Any) -> None:
    """Write all three files, and replace earlier ones only once all are whole."""
    layout: Layout = counts._layout
    types, zones, times = layout.shape
    seen = without_repeats(counts._observations)
    if seen.shape[:2] != (1, 1):
        raise InputError("LASPATED's files cannot hold observations that differ by type or zone.")
    if counts._arrivals.dtype.kind == "f" or (seen % 1).any():
        raise InputError("LASPATED's files cannot hold fractional arrivals or observations.")
    table = _covariate_table(layout, covariates)
    observations = np.broadcast_to(seen[0, 0], times).astype(np.int64)
    slots, holidays = _day_shape(layout, observations)
    if not np.allclose(counts._exposure, seen * np.median(layout.durations), rtol=1e-9, atol=0):
        warn(
            "LASPATED's files hold only the number of observations, and the exposure here is not "
            "that number times one duration (clock changes, partial or unequal slots). "
            "Counts.save keeps it."
        )
    target = local_path(folder)
    try:
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    head = [slots, times // slots, zones, types, table.shape[1], holidays]
    with ExitStack() as stack:
        info, arrivals, neighbours = (
            stack.enter_context(replacing(target / f"{name}.dat"))
            for name in ("info", "arrivals", "neighbors")
        )
        _write_lines(info, [_spaced(head), _spaced(observations[::slots].tolist())])
        _write_lines(neighbours, _zone_lines(layout, table))
        with arrivals.open("w", newline="\n") as stream:
            rows = pd.DataFrame(_arrival_rows(counts, slots))
            rows.to_csv(stream, sep=" ", header=False, index=False, lineterminator="\n")
            stream.write("END\n")


def _spaced(values: Any) -> str:
    return " ".join(map(str, values))


def _write_lines(path: Path, lines: list[str]) -> None:
    path.write_text("\n".join([*lines, "END\n"]), newline="\n")


def _covariate_table(layout: Layout, covariates: Any) -> Floats:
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


def _arrival_rows(counts: Any, slots: int) -> Ints:
    """List slot, day, zone, type, sample and count. A sample is a period, or the total."""
    types, zones, times = counts._layout.shape
    if (history := counts._history) is None:
        kind, zone, time = np.nonzero(counts._arrivals)
        sample, size = np.zeros_like(time), counts._arrivals[kind, zone, time]
    else:
        entries = history.entries.summed()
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
    if layout.zones is not None:
        shapes = layout.zones._drawable()
        centres = type(shapes)(shapely.centroid(shapes.to_numpy()), crs=shapes.crs)
        centres = centres if shapes.crs is None else centres.to_crs(4326)
        lon, lat = centres.x.to_numpy(), centres.y.to_numpy()
        lon = lon if shapes.crs is None else np.where(lon > 180, lon - 360, lon)
    lines = [
        [zone, float(lat[zone]), float(lon[zone]), f"{kind[zone]:g}", *table[zone].tolist()]
        for zone in range(zones)
    ]
    distances = layout.distances
    distances = np.zeros(len(layout.edges)) if distances is None else distances
    for (i, j), distance in zip(layout.edges.tolist(), distances.tolist(), strict=True):
        lines[i] += [j, distance]
        lines[j] += [i, distance]
    return [_spaced(line) for line in lines]
