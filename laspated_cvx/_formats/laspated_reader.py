"""Reading the three ``.dat`` files of LASPATED."""

import codecs
import io
import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.layout import check_cells
from laspated_cvx._formats.laspated_writer import UNKNOWN_DISTANCE

_ZONE_FIELDS = 4  # zone, latitude, longitude and kind come before the covariates
_END_OF_FILE_MARK = "\x1a"


class _Info(NamedTuple):
    slots: int
    ordinary_days: int
    zones: int
    types: int
    covariates: int
    observations: Floats  # one per day, holidays last
    holidays: int
    further: list[int]  # the sizes of the time indexes after the slot and the day


def read_laspated(
    folder: str | PathLike[str],
    *,
    duration: float = 0.5,
    covariate_names: Sequence[str] | None = None,
) -> Counts:
    """Read counts from LASPATED's ``info.dat``, ``arrivals.dat`` and ``neighbors.dat``.

    Parameters
    ----------
    folder : path
        The folder that holds the three files. ``calls.dat`` may stand in for ``arrivals.dat``.
    duration : float
        Hours in one slot, which the files do not state.
    covariate_names : sequence of str, optional
        One name per covariate. The default is ``x0``, ``x1``, ...

    Returns
    -------
    Counts
        Time is ``day × slots per day + slot``, with the coordinates ``day``, ``slot``, ``hour``
        and, if the files have holidays, ``holiday``. Zones carry ``lat``, ``lon`` and ``kind``.
        Zones are neighbours if either lists the other.

    Warns
    -----
    LaspatedWarning
        If the folder holds ``missing_calls.dat``, which is not read; or if the files have time
        indexes after the slot and the day, over which the events are added up.
    """
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds info.dat.")
    if not isinstance(duration, int | float | np.number) or not 0 < duration < np.inf:
        raise InputError(f"duration must be a positive number of hours, not {duration!r}.")
    stated, events = _read_text(folder / "info.dat"), folder / "arrivals.dat"
    if not events.exists() and (folder / "calls.dat").exists():
        events = folder / "calls.dat"
    text = _read_text(events)
    width = len(text.lstrip().partition("\n")[0].split())
    info = _parse_info(folder / "info.dat", stated, width)
    names = [f"x{k}" for k in range(info.covariates)]
    if covariate_names is not None:
        names = [covariate_names] if isinstance(covariate_names, str) else list(covariate_names)
    if len(names) != info.covariates:
        raise InputError(
            f"covariate_names has {len(names)} names, but the files have {info.covariates}."
        )
    table, edges, distances = _read_neighbours(folder / "neighbors.dat", info)
    day, slot = np.divmod(np.arange(len(info.observations) * info.slots), info.slots)
    coords: dict[str, tuple[str, Floats | Ints | Bools]] = {
        "day": ("time", day),
        "slot": ("time", slot),
        "hour": ("time", slot * float(duration)),
        **{name: ("zone", table[:, k]) for k, name in enumerate(("lat", "lon", "kind"), 1)},
    }
    if len(info.observations) > info.ordinary_days:
        coords["holiday"] = ("time", day >= info.ordinary_days)
    arrivals = _parse_arrivals(events, text, width, info)
    covariates = xr.DataArray(table[:, _ZONE_FIELDS:], {"covariate": names}, ("zone", "covariate"))
    counts = Counts.from_arrays(
        xr.DataArray(arrivals, coords, ("type", "zone", "time")),
        info.observations[day],
        duration,
        edges=edges,
        covariates=covariates if names else None,
    )
    if info.further:
        warn(
            f"{folder} has {2 + len(info.further)} time indexes, but numbers of observations only "
            "by day. So the events of each slot and day are added up over the other indexes."
        )
    if (folder / "missing_calls.dat").exists():
        warn(
            f"{folder} also holds missing_calls.dat, LASPATED's file of calls without a location. "
            "They are not in these counts, so the rates will be too low by their share. It is not "
            f"read, since it may number the days otherwise than {events.name} does."
        )
    layout = replace(layout_of(counts), given_distances=distances)
    return Counts(*arrays_of(counts)._replace(layout=layout))


def _read_text(path: Path) -> str:
    """Return a file's text up to its closing ``END``, with plain line ends."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    text = (
        text.replace("\r\n", "\n").replace("\r", "\n").rstrip().rstrip(_END_OF_FILE_MARK).rstrip()
    )
    if not text:
        raise InputError(f"{path} is empty. A file with nothing to list holds the line END.")
    return text[:-3] if text[-3:].upper() == "END" else text


def _numbered_rows(path: Path, text: str) -> list[tuple[int, Floats]]:
    """Parse line by line, so that a fault can be named."""
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if fields := line.split():
                rows.append((number, np.array(fields, np.float64)))
        except ValueError:
            hint = " Decimals take a point." if re.search(r"\d,\d", line) else ""
            raise InputError(
                f"{path}, line {number}: expected numbers separated by spaces, "
                f"not {line.strip()[:60]!r}.{hint}"
            ) from None
    return rows


def _parse_info(path: Path, text: str, width: int) -> _Info:
    """Read the sizes. `width` is the length of a line of arrivals."""
    lines = [row for _, row in _numbered_rows(path, text)]
    numbers = np.concatenate([[], *lines])
    # Each time index adds a number to the first line here, and to every line of the arrivals.
    size = width if len(lines) > 1 and len(lines[0]) == width >= 5 else 6
    if size == 5:
        raise InputError(
            f"{path} and its arrivals have one time index, and two are needed: the slot and the "
            "day. Discretize with both, or give the arrays to Counts.from_arrays."
        )
    head, observations = numbers[:size], numbers[size:]
    if len(head) < 6 or _not_below(head, 2**31).any() or not head[:-2].all():
        raise InputError(
            f"{path} must start with six whole numbers (slots per day, days, zones, types, "
            f"covariates, holidays), the first four positive, not {head.tolist()}."
        )
    slots, days, *further, zones, types, covariates, holidays = head.astype(int).tolist()
    # Holidays are the last days. Files may count them among `days` or beside them.
    if len(observations) == days + holidays:
        ordinary_days = days
    elif len(observations) == days:
        ordinary_days = 7 if days == 7 + holidays else days
    else:
        raise InputError(
            f"{path} states {days} days and {holidays} holidays, "
            f"but has {len(observations)} observation counts."
        )
    check_cells(types, zones, slots * len(observations))
    return _Info(slots, ordinary_days, zones, types, covariates, observations, holidays, further)


def _not_below(values: Floats, limit: int | Sequence[int]) -> Bools:
    """Mark what is not a whole number from 0 to limit - 1."""
    return ~((values >= 0) & (values < limit) & (values == np.floor(values)))


def _parse_arrivals(path: Path, text: str, width: int, info: _Info) -> Floats:
    indexes = {"slot": info.slots, "day": len(info.observations)}
    indexes |= {f"time index {k}": size for k, size in enumerate(info.further, 3)}
    indexes |= {"zone": info.zones, "type": info.types}
    fields = [*indexes, "sample", "count"]
    # calls.dat adds the holiday on which the events fell, or -1. They stay in their weekday.
    marked = width == len(fields) + 1
    rows = _table(path, text, fields + ["holiday"] * marked)
    limits, last = list(indexes.values()), len(indexes)
    bad = np.column_stack([_not_below(rows[:, :last], limits), ~(rows[:, last:] >= 0)])
    allowed = [*(f"0 to {limit - 1} by info.dat" for limit in limits), "0 or more", "0 or more"]
    if marked:
        bad[:, -1] = _not_below(rows[:, -1] + 1, info.holidays + 1)
        fields.append("number after the count, which marks a holiday,")
        allowed.append(f"-1 or one of the {info.holidays} holidays of info.dat, counted from 0")
    if bad.any():
        line, column = np.argwhere(bad)[0]
        raise InputError(
            f"{path}, line {_numbered_rows(path, text)[line][0]}: the {fields[column]} "
            f"is {rows[line, column]:g}, but must be {allowed[column]}."
        )
    slot, day, *_, zone, kind = rows[:, :last].astype(np.int64).T
    shape = (info.types, info.zones, len(info.observations) * info.slots)
    cell = np.ravel_multi_index((kind, zone, day * info.slots + slot), shape)
    totals = np.bincount(cell, rows[:, last + 1], np.prod(shape))
    return totals.astype(np.float64, copy=False).reshape(shape)


def _table(path: Path, text: str, fields: list[str]) -> Floats:
    """Return a row of numbers for each line."""
    width = len(fields)
    try:
        rows = np.loadtxt(io.StringIO(text), ndmin=2, comments=None) if text.strip() else None
    except ValueError:
        rows = None
    if rows is not None and rows.shape[1] == width:
        return rows
    numbered = _numbered_rows(path, text)
    for number, row in numbered:
        if len(row) != width:
            raise InputError(
                f"{path}, line {number}: expected {width} numbers ({', '.join(fields)}), "
                f"not {len(row)}."
            )
    return np.array([row for _, row in numbered]).reshape(-1, width)


def _read_neighbours(path: Path, info: _Info) -> tuple[Floats, Ints, Floats | None]:
    """Return the leading fields of each zone, the sorted pairs and their distances, if known."""
    width = _ZONE_FIELDS + info.covariates
    heads: dict[int, Floats] = {}
    links = [np.empty((0, 3))]
    for number, row in _numbered_rows(path, text := _read_text(path)):
        place = f"{path}, line {number}"
        if len(row) < width or (len(row) - width) % 2:
            raise InputError(
                f"{place}: expected zone, lat, lon, kind, {info.covariates} covariates and then "
                f"pairs of neighbour and distance, but there are {len(row)} numbers."
            )
        named = np.append(row[0], row[width::2])
        if (bad := _not_below(named, info.zones)).any():
            raise InputError(
                f"{place}: zones run from 0 to {info.zones - 1} by info.dat, "
                f"so there is no zone {named[bad][0]:g}."
            )
        if (row[width + 1 :: 2] < 0).any():
            raise InputError(f"{place}: a distance is negative.")
        if int(row[0]) in heads:
            raise InputError(f"{place}: zone {row[0]:g} is listed twice.")
        heads[int(row[0])] = row[:width]
        links.append(np.insert(row[width:].reshape(-1, 2), 0, row[0], axis=1))
    if len(heads) < info.zones:
        absent = np.setdiff1d(np.arange(info.zones), list(heads))
        raise InputError(f"{path} has no line for the zones {listed(absent)}.")
    link = np.concatenate(links)
    link = link[link[:, 0] != link[:, 1]]
    edges, first = np.unique(np.sort(link[:, :2].astype(np.int64)), axis=0, return_index=True)
    table, distances = np.array([heads[zone] for zone in range(info.zones)]), link[first, 2]
    made_up = (distances == 1).all() and UNKNOWN_DISTANCE in text.split()
    known = distances.any() and np.isfinite(distances).all() and not made_up
    return table, edges, distances if known else None
