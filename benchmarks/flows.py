"""Measure how well flows between zones are recovered, on simulated trips with a known truth.

    python benchmarks/flows.py

The error is Σ |λ − truth| / Σ truth over the cells, as a mean over three seeds. "Unpaired" is
lsp.fit on the same cells and neighbours, without knowing that its zones are pairs.
"""

import numpy as np
import pandas as pd
import shapely

import laspated_cvx as lsp

SIDE, SLOTS, DAYS = 6, 8, 56
START, HOURS = pd.Timestamp("2024-01-01"), 24 / SLOTS
PAIRS = lsp.Zones.grid(shapely.box(0, 0, SIDE, SIDE), SIDE, SIDE).pairs()


def town(trips, rng):
    """Return counts and their rates: a gravity law, with daily shapes by end and noise by pair."""
    n = SIDE**2
    places = np.column_stack(np.divmod(np.arange(n), SIDE))
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    leaving, arriving, early, late = rng.normal(size=(4, n))
    levels = leaving[:, None] + 0.8 * arriving - 0.6 * distance + rng.normal(0, 0.3, (n, n))
    swing = 0.6 + 0.4 * (early[:, None] + late)
    truth = np.exp(levels[..., None] + swing[..., None] * np.sin(2 * np.pi * np.r_[:SLOTS] / SLOTS))
    truth *= trips / (truth.sum() * DAYS * HOURS)
    cells = np.repeat(np.arange(truth.size), rng.poisson(truth * DAYS * HOURS).ravel())
    origin, destination, slot = np.unravel_index(cells, truth.shape)
    hours = 24 * rng.integers(0, DAYS, len(slot)) + HOURS * (slot + rng.random(len(slot)))
    times = START + pd.to_timedelta(hours, "h")
    events = pd.DataFrame({"time": times, "zone_label": origin, "to_zone_label": destination})
    calendar = lsp.Calendar.periodic("1D", f"{HOURS:g}h")
    return lsp.count(
        events, PAIRS, calendar, observed=(START, START + pd.Timedelta(days=DAYS))
    ), truth


def errors(data, truth):
    """Return the error of each estimate."""
    unpaired = lsp.Counts.from_arrays(data.arrivals.values, DAYS, HOURS, edges=data.edges)
    rates = {
        "counts": data.arrivals / data.exposure,
        "unpaired": lsp.fit(unpaired, progress=False).intensity,
        "lsp.fit": lsp.fit(data, progress=False).intensity,
    }
    return {k: abs(r.values.ravel() - truth.ravel()).sum() / truth.sum() for k, r in rates.items()}


if __name__ == "__main__":
    for trips in (1000, 10_000, 100_000):
        table = pd.DataFrame(errors(*town(trips, np.random.default_rng(k))) for k in range(3))
        print(f"{trips:,} trips", table.mean().round(3).to_dict(), flush=True)
