"""Events with a known daily profile, of which only a window or no place may be known."""

import warnings

import numpy as np
import pandas as pd

import laspated_cvx as lsp

HOURS = np.arange(24)
# Events per hour in a zone of size 1: a peak in the afternoon, and a smaller one at night.
PROFILE = 0.03 + 0.3 * np.exp(-((HOURS - 14) ** 2) / 6) + 0.12 * np.exp(-((HOURS - 3) ** 2) / 4)
FIRST = pd.Timestamp("2024-01-01")


def records(sizes, days, *, windowed=0.8, width=12, lost=0.0, seed=0):
    """Return a table of events. A window is placed at random round the true time."""
    rng = np.random.default_rng(seed)
    events = rng.poisson(np.outer(sizes, np.tile(PROFILE, days)))
    zone, hour = (np.repeat(each.ravel(), events.ravel()) for each in np.indices(events.shape))
    time, size = hour + rng.random(len(hour)), len(hour)
    length = rng.uniform(width / 2, 1.5 * width, size) * (rng.random(size) < windowed)
    start = time - rng.random(size) * length
    start, end = np.clip([start, start + length], 0, 24 * days)
    return pd.DataFrame(
        {
            "from": FIRST + pd.to_timedelta(start, "h").floor("s"),
            "to": FIRST + pd.to_timedelta(end, "h").floor("s"),
            "zone": pd.Series(zone, dtype="Int64").mask(rng.random(size) < lost),
        }
    )


def counts(sizes, days, calendar=None, **options):
    """Return the counts of such records, in a row of zones."""
    pairs = [(k, k + 1) for k in range(len(sizes) - 1)]
    zones = lsp.Zones.from_labels(range(len(sizes)), pairs=pairs or None)
    events = lsp.read_events(records(sizes, days, **options), time="from", until="to", zone="zone")
    observed = FIRST, FIRST + pd.Timedelta(days=days)
    with warnings.catch_warnings(action="ignore"):
        return lsp.count(events, zones, calendar or lsp.Calendar.daily("1h"), observed=observed)


def profile_error(fit, sizes):
    """Return the relative error of the daily profile, in the L1 norm."""
    found = fit.intensity.sum(["type", "zone"]).groupby("hour").mean().values / np.sum(sizes)
    return np.abs(found - PROFILE).sum() / PROFILE.sum()
