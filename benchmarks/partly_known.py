"""Partly known events: the cost of partial=True on Rio's grid, and what it recovers.

python benchmarks/partly_known.py [costs] [recovery]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import solvers

import laspated_cvx as lsp
from laspated_cvx._counts import with_values

HIDDEN, TURNS = 0.28, 7
HOURS, SIZES, FIRST, DAYS = np.arange(24), np.array([1, 2, 4]), pd.Timestamp("2024-01-01"), 365
# Events per hour in a zone of size 1: a peak in the afternoon, and a smaller one at night.
PROFILE = 0.03 + 0.3 * np.exp(-((HOURS - 14) ** 2) / 6) + 0.12 * np.exp(-((HOURS - 3) ** 2) / 4)


def hidden(data):
    """Return the counts with a share of the locations taken away at random."""
    lost = np.random.default_rng(0).binomial(data.arrivals.values, HIDDEN)
    return with_values(data, arrivals=data.arrivals.values - lost, unlocated=lost.sum(axis=1))


def cost(name, build, data):
    """Print the CPU time of stating and solving a model, with and without hidden locations."""
    work, times = [(data, False), (hidden(data), True)], []
    for _ in range(TURNS + 1):
        for counts, partial in work:
            began = time.process_time()
            fit = build(counts, partial=partial).solve(threads=1, progress=False)
            times.append(time.process_time() - began)
            assert fit.converged
    base, ours = np.reshape(times, (-1, 2))[1:].T
    print(
        f"| {name} | {1e3 * np.median(base):,.1f} | {1e3 * np.median(ours):,.1f} "
        f"| {np.median(ours / base):.1f} | {fit.method} |",
        flush=True,
    )


def costs():
    print("| Model | Base, ms | partial=True, ms | Ratio | Method |\n|---|--:|--:|--:|---|")
    grid = solvers.counts("grid")
    models = {
        "zone_weight=0.01": {"zone_weight": 0.01},
        "zone_weight=1": {"zone_weight": 1},
        "with time groups": {
            "zone_weight": 0.01,
            "time_groups": solvers.HALF_HOURS,
            "group_weight": 0.01,
        },
    }
    for name, options in models.items():
        cost(
            name, lambda data, own=options, **more: lsp.regularized_model(data, **own, **more), grid
        )
    cost("covariates", lambda data, **more: lsp.covariate_model(data, **more), grid)


def burglaries(windowed, rng):
    """Return counts in which a share of the events lie anywhere in a window of 6 to 18 hours."""
    events = rng.poisson(np.outer(SIZES, np.tile(PROFILE, DAYS)))
    zone, hour = (np.repeat(each.ravel(), events.ravel()) for each in np.indices(events.shape))
    within, before, wide = rng.random((3, len(hour)))
    length = rng.uniform(6, 18, len(hour)) * (wide < windowed)
    ends = np.clip(hour + within + np.outer([0, 1], length) - before * length, 0, 24 * DAYS)
    start, end = (FIRST + pd.to_timedelta(each, "h").floor("s") for each in ends)
    rows = pd.DataFrame({"from": start, "to": end, "zone": zone})
    return lsp.count(
        lsp.read_events(rows, time="from", until="to", zone="zone"),
        lsp.Zones.from_labels(range(len(SIZES)), pairs=[(0, 1), (1, 2)]),
        lsp.Calendar.daily("1h"),
        observed=(FIRST, FIRST + pd.Timedelta(days=DAYS)),
    )


def recovery():
    """Print Σ |profile − truth| / Σ truth of lsp.fit, as a mean over three seeds."""
    print("| Events with a window | Shared by hours | partial=True |\n|--:|--:|--:|")
    for windowed in (0, 0.5, 0.8, 1):
        errors = []
        for seed in range(3):
            data = burglaries(windowed, np.random.default_rng(seed))
            fits = (lsp.fit(data, partial=each) for each in (False, True))
            found = [fit.intensity.sum(["type", "zone"]).values / SIZES.sum() for fit in fits]
            errors.append(np.abs(found - PROFILE).sum(axis=1) / PROFILE.sum())
        print("| {:.0%} | {:.3f} | {:.3f} |".format(windowed, *np.mean(errors, 0)), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("costs", "recovery"):
        globals()[part]()
