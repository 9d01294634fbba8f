"""The small tables beside the events: covariates by date, and the names of zones."""

from argparse import Namespace
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError, check_limit, listed, warn
from laspated_cvx._base.options import option, spelled_by
from laspated_cvx._cli.console import as_flag
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.days import Daily, as_dates
from laspated_cvx._counts.type_labels import zone_positions
from laspated_cvx._events.times import TimeReader
from laspated_cvx._files.cells import Table, as_label, name_key
from laspated_cvx._files.numbers import find_decimal_mark, split_cells, to_numbers
from laspated_cvx._files.tables import FileOptions, open_table

MAX_ROWS = 2_000_000
_DATE_NAMES = ("date", "day", "datetime", "time", "timestamp")


def read_names(path: str, zones: pd.Index) -> dict[Hashable, str]:
    """Read a table whose first two columns are the zones' labels and their names."""
    with spelled_by(lambda name, _: f"a plain UTF-8 CSV file in place of its {name}"):
        rows, _ = _read(path, FileOptions())
    if rows.shape[1] < 2:
        raise InputError(f"--zone-names needs two columns in {path}: a label, and then a name.")
    rows = rows.iloc[:, :2].dropna().map(as_label).drop_duplicates()
    labels, names = rows.iloc[:, 0], rows.iloc[:, 1]
    if labels.duplicated().any():
        raise InputError(f"{path} has several names for {listed(labels[labels.duplicated()])}.")
    found = {label: name for label, name in zip(labels, names, strict=True) if name}
    if len(nameless := zones[zone_positions(found, zones) < 0]):
        warn(f"{path} has no name for the zones {listed(nameless)}, which keep their labels.")
    return found


def read_covariates(flags: Namespace) -> pd.DataFrame:
    """Read numbers by date, and by zone if the table has the column of --zone."""
    path, given = flags.covariates, {k.replace("-", "_"): v for k, v in flags.covariates_as or ()}
    if given.get("separator") in ("tab", "\\t"):
        given["separator"] = "\t"
    date, time_format, mark = (given.pop(k, None) for k in ("date", "time_format", "decimal"))
    with spelled_by(_as_convention):
        rows, table = _read(path, FileOptions(**given))
        keys = {name_key(name): name for name in rows}
        dates = [keys[k] for k in ([name_key(date)] if date else _DATE_NAMES) if k in keys][:1]
        if not dates:
            raise InputError(
                f"Name the dates with {option('date', 'COLUMN')}. {path} has {listed(rows, 40)}."
            )
        zones = [keys[k] for k in (name_key(flags.zone), "zone") if k in keys][:1]
        wanted = flags.covariate or [name for name in rows if name not in dates + zones]
        if not wanted or (absent := [name for name in wanted if name_key(name) not in keys]):
            lack = f"no column {listed(absent)}" if wanted else "no column of numbers"
            raise InputError(f"{path} has {lack}. Its columns are {listed(rows, 40)}.")
        rows = rows[rows[[*dates, *(keys[name_key(k)] for k in wanted)]].notna().any(axis=1)]
        columns = [rows[keys[name_key(name)]] for name in wanted]
        mark = mark or find_decimal_mark(columns)

        def numbers(cells: pd.Series) -> tuple[Floats, Bools]:
            return to_numbers(*split_cells(cells), mark)

        reader = TimeReader(
            dates, None, time_format, lambda: iter([rows]), numbers, date1904=table.date1904
        )
        days = reader.read(rows)[0]
        if days.dtype.kind != "M":
            raise InputError(
                f"The dates of {path} are plain numbers. If they count days as a spreadsheet "
                f"does, give {option('time_format', 'excel')}."
            )
    _refuse(path, table, rows[dates[0]], days.isna().to_numpy(), "a date.")
    found = {}
    for cells in columns:
        found[as_label(cells.name)], unreadable = numbers(cells)
        _refuse(path, table, cells, unreadable, "a number. Choose the columns with --covariate.")
    index = [pd.DatetimeIndex(days, name="date").tz_localize(None).normalize()]
    index += [pd.Index(rows[name].map(as_label), name="zone") for name in zones]
    frame = pd.DataFrame(found).set_index(index)
    if len(twice := frame.index[frame.index.duplicated()].get_level_values("date")):
        raise InputError(f"{path} has several rows for {twice[0]:%Y-%m-%d}. Give one row a date.")
    return frame


def on_cells(frame: pd.DataFrame, data: Counts, path: str) -> xr.Dataset:
    """Match covariates to the counts' zones, and refuse a gap in the dates of the counts."""
    found, labels = frame.to_xarray(), layout_of(data).labels[1]
    if "zone" in found.dims:
        places = zone_positions(found["zone"].values, labels)
        if (places < 0).any():
            raise InputError(f"{path} has no rows for the zones {listed(labels[places < 0])}.")
        found = found.isel(zone=places).assign_coords(zone=labels.to_numpy())
    days = pd.DatetimeIndex(as_dates(Daily.of(data).days))
    for name, values in found.items():
        if len(gaps := days.difference(values.dropna("date").indexes["date"])):
            raise InputError(
                f"{path} has no {name!r} on {len(gaps):,} of the counted dates, from "
                f"{gaps[0]:%Y-%m-%d} to {gaps[-1]:%Y-%m-%d}. Fill them in, or leave them out with "
                "--observed or --outage."
            )
    return found


def _read(path: str, options: FileOptions) -> tuple[pd.DataFrame, Table]:
    with open_table(path, None, options) as table:
        parts, size = [], 0
        for part in table.chunks(100_000):
            check_limit(f"rows of {path}", size := size + len(part), MAX_ROWS, "Give fewer.")
            parts.append(part)
        table.finish()
    if not size:
        raise InputError(f"{path} has a header, but no rows.")
    rows = pd.concat(parts)
    # A frame's own index, and the blank columns that spreadsheets leave.
    nameless = [name for name in rows if not name_key(name) or name_key(name).startswith("unnamed")]
    if any(rows[name].dropna().map(as_label).ne("").any() for name in nameless):
        warn(f"The columns of {path} that have no name are left out.")
    return rows.drop(columns=nameless), table


def _refuse(path: str, table: Table, cells: pd.Series, bad: Bools, needed: str) -> None:
    if bad.any():
        first = np.flatnonzero(bad)[0]
        place = f" in {table.place} {cells.index[first]}" if table.place else ""
        raise InputError(
            f"In {path}, {cells.name!r} has {as_label(cells.iloc[first])!r}{place}, which is not "
            + needed
        )


def _as_convention(name: str, values: tuple[object, ...]) -> str:
    return as_flag(name, values, **{name: f"--covariates-as {name.replace('_', '-')}"})
