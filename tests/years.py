"""Years of daily counts with known dated parts, drawn without the package."""

import numpy as np
import pandas as pd
import xarray as xr

import laspated_cvx as lsp

START = pd.Timestamp("2015-01-05")
DAYS = lsp.Calendar.weekly("1D")


def dates(size):
    return pd.date_range(START, periods=size)


def season(size, amplitude):
    return np.exp(amplitude * np.cos(2 * np.pi * (dates(size).day_of_year.values - 200) / 365.25))


def rows_of(table):
    """Make a row for each entry of counts over (day), (zone, day) or (type, zone, day)."""
    table = np.reshape(table, (1,) * (3 - np.ndim(table)) + np.shape(table))
    kind, zone, day = np.indices(table.shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "time": START + pd.to_timedelta(24 * day + 12, "h"),
            "type": np.char.add("t", kind.astype(str)),
            "zone_label": np.char.add("z", zone.astype(str)),
            "n_events": table.ravel(),
        }
    )


def counts_of(table, calendar=DAYS, *, first=0, last=None, rows=None, **options):
    """Count the days from `first` up to `last`."""
    rows = rows_of(table) if rows is None else rows
    zones = lsp.Zones.from_labels(rows["zone_label"].dropna().unique())
    window = tuple(START + pd.Timedelta(days=k) for k in (first, last or np.shape(table)[-1]))
    return lsp.count(rows[rows["n_events"] > 0], zones, calendar, observed=window, **options)


def drawn(mean, seed=0):
    return np.random.default_rng(seed).poisson(mean)


def dated_fit(data, **options):
    return lsp.fit(data, dated=True, threads=1, **options)


def ahead(first, days):
    return START + pd.Timedelta(days=first), START + pd.Timedelta(days=first + days)


def switch(size, since, zones, of):
    """Return 1 in some of the zones from a day, and else 0."""
    on = np.outer(np.arange(size) >= since, np.isin(np.arange(of), zones))
    return xr.DataArray(on, {"date": dates(size), "zone": [f"z{k}" for k in range(of)]})
