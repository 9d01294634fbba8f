"""Coverage of hot spots, hit rates and trends, and false warnings of drift, on simulated weeks.

python benchmarks/backtests.py --repeats 100
"""

import argparse
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import laspated_cvx as lsp
from laspated_cvx._selection.steadiness import warn_of_drift

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from inference.weeks import counts_of, weeks

ZONES = lsp.Zones.grid(shapely.box(0, 0, 8, 8), 8, 8)
WEEKS = 52
NOISE = {"Poisson": {}, "rough": {"city": 0.1, "day": 0.15, "zone": 0.3, "twins": 0.2}}


def held(found, truth):
    return np.mean((found["lower"] <= truth) & (truth <= found["upper"]))


def trial(seed, events, noise):
    rng = np.random.default_rng(seed)
    shares = rng.lognormal(0, 0.7, len(ZONES))
    shares /= shares.sum()

    def draw(size, shares):
        return counts_of(weeks(size, rng, events=events, shares=shares, **noise), ZONES)

    steady = lsp.regularized_model(draw(WEEKS, shares)).solve()
    spots = steady.hot_spots(0.125)
    truth = shares[spots.table.index]
    # Eight zones double their share, and the others make room.
    change = np.where(np.arange(len(ZONES)) < 8, 2.0, 1.0)
    moving = shares * change ** ((np.arange(WEEKS)[:, None] + 0.5) / WEEKS)
    moved = lsp.regularized_model(draw(WEEKS, moving / moving.sum(1, keepdims=True))).solve()
    trends = moved.zone_trends()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_drift(steady.data)
    return {
        "hot zones together": held(spots.total, truth.sum()),
        "each hot zone": held(spots.table, truth),
        "hit rate": held(spots.hit_rate(draw(13, shares)), truth.sum()),
        "change of share": held(trends, change / (shares @ change)),
        "doubled zones called rising": np.mean(trends["trend"][:8] == "rising"),
        "steady cities with any trend": (steady.zone_trends()["trend"] != "unclear").any(),
        "steady cities warned of drift": bool(caught),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats, table = parser.parse_args().repeats, defaultdict(dict)
    warnings.simplefilter("ignore", lsp.LaspatedWarning)
    for name, noise in NOISE.items():
        for events in 10, 1000:
            trials = pd.DataFrame([trial(seed, events, noise) for seed in range(repeats)])
            table[f"{name}, {events:,} a week"] = 100 * trials.mean()
    print(pd.DataFrame(table).round(1).to_string())


if __name__ == "__main__":
    main()
