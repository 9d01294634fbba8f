"""Events that trigger others, drawn one slot at a time from the model's formula."""

import warnings

import numpy as np
import pandas as pd

import laspated_cvx as lsp

FIRST = pd.Timestamp("2018-01-01")


def row_of(zones):
    return lsp.Zones.from_labels(range(zones), pairs=[(k, k + 1) for k in range(zones - 1)] or None)


def lagged(counts, t, ends, step):
    """Return own_k and the neighbours' sums at slot t, over (these two, ..., zone, band)."""
    zones = counts.shape[-2]
    links = np.eye(zones, k=1) + np.eye(zones, k=-1)
    bands = [
        counts[..., max(t - far, 0) : max(t - near, 0)].sum(-1) / (step * (far - near))
        for near, far in zip([0, *ends], ends, strict=False)
    ]
    own = np.stack(bands, -1)
    return np.array([own, links / np.maximum(links.sum(0), 1) @ own])


def drawn(base, ends, own, neighbours, step, seed=0):
    """Return counts like `base`, which is over (..., zone, slot). `ends` are in slots."""
    rng, counts = np.random.default_rng(seed), np.zeros(base.shape, int)
    for t in range(base.shape[-1]):
        x = lagged(counts, t, ends, step)
        counts[..., t] = rng.poisson(step * (base[..., t] + x[0] @ own + x[1] @ neighbours))
    return counts


def counted(counts, step, calendar=None, **options):
    """Count events that lie in the middle of slots of `step` hours, over (type, zone, slot)."""
    kind, zone, slot = (
        np.repeat(each.ravel(), counts.ravel()) for each in np.indices(counts.shape)
    )
    time = FIRST + pd.to_timedelta((slot + 0.5) * step, "h")
    events = pd.DataFrame({"time": time, "type": kind, "zone_label": zone})
    options.setdefault("observed", (FIRST, FIRST + pd.Timedelta(hours=counts.shape[2] * step)))
    calendar = calendar or lsp.Calendar.weekly(f"{step}h")
    with warnings.catch_warnings(action="ignore"):
        return lsp.count(events, row_of(counts.shape[1]), calendar, **options)


def seasonal(zones, days, level):
    """Return rates by day over (one type, zone, day), with a strong yearly season."""
    season = np.exp(0.6 * np.sin(2 * np.pi * np.arange(days) / 365.25))
    return level / 24 * np.linspace(0.6, 1.4, zones)[None, :, None] * season
