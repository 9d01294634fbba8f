"""Weeks of daily counts in nine zones, with known shocks, drawn without the package."""

import numpy as np
import pandas as pd
import shapely

import laspated_cvx as lsp

ZONES = lsp.Zones.grid(shapely.box(0, 0, 3, 3), 3, 3)
START = pd.Timestamp("2018-01-01")
SHARES = np.array([8, 1, 3, 2, 12, 4, 1, 6, 3]) / 40


def weeks(size, seed, *, events=400, shares=SHARES, city=0.0, day=0.0, zone=0.0, twins=0.0):
    """Return counts over (week, zone, day). `events` and `shares` may vary by week."""
    rng = np.random.default_rng(seed)
    mean = np.reshape(events, (-1, 1, 1)) * shares[..., None] / 7
    for spread, shape in (city, (1, 1)), (day, (1, 7)), (zone, (shares.shape[-1], 1)):
        mean = mean * rng.lognormal(-(spread**2) / 2, spread, (size, *shape))
    counts = rng.poisson(mean)
    return counts + rng.binomial(counts, twins)


def counts_of(table, zones=ZONES, **options):
    week, zone, day = np.indices(table.shape).reshape(3, -1)
    times = START + pd.to_timedelta(24 * (7 * week + day) + 12, "h")
    rows = pd.DataFrame(
        {"time": times, "zone_label": zones.labels[zone], "n_events": table.ravel()}
    )
    options = {"observed": (START, START + pd.Timedelta(weeks=len(table)))} | options
    return lsp.count(rows, zones, lsp.Calendar.weekly("1D"), **options)
