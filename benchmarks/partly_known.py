"""Partly known events: the cost of partial=True on Rio's grid, and what it recovers."""

import time
import warnings

import numpy as np
import solvers

import laspated_cvx as lsp
from laspated_cvx._counts import with_values

HIDDEN, TURNS = 0.28, 7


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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    costs()
