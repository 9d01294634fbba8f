"""The self-exciting model: its speed against NumPy with L-BFGS-B, and its gain on real events.

    python benchmarks/bursts.py [speed] [gain]

Each timing runs in a process of its own, on one thread, so that its peak memory is its own.
"""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import scipy
import shapely
from solvers import memory
from threadpoolctl import threadpool_limits

import laspated_cvx as lsp

LAGS = np.array([1, 3, 12, 24, 72, 168])
SIDE, YEARS, HOURS = 12, ("2010-01-04", "2020-01-06"), 3654 * 24


def city(events_per_hour=1.0):
    """Return counts in which each event triggers 0.3 in its zone and 0.15 next door, and b."""
    rng, zones = np.random.default_rng(0), lsp.Zones.grid(shapely.box(0, 0, 1, 1), SIDE, SIDE)
    size, links = rng.dirichlet(np.full(SIDE**2, 2.0)), adjacency(zones.edges)
    first = rng.poisson(events_per_hour * HOURS)
    drawn, ends = (
        [(rng.choice(SIDE**2, first, p=size), rng.integers(HOURS, size=first))],
        [0, *LAGS],
    )
    while len(drawn[-1][0]):
        zone, hour = (
            each.repeat(n) for n in [rng.poisson(0.45, len(drawn[-1][0]))] for each in drawn[-1]
        )
        band = rng.integers(len(LAGS), size=len(zone))
        hour = hour + 1 + rng.integers(np.take(ends, band), LAGS[band])
        next_door = links.indices[links.indptr[zone] + rng.integers(np.diff(links.indptr)[zone])]
        zone = np.where(rng.random(len(zone)) < 1 / 3, next_door, zone)
        drawn.append((zone[hour < HOURS], hour[hour < HOURS]))
    zone, hour = map(np.concatenate, zip(*drawn, strict=True))
    rows = pd.DataFrame({"time": pd.Timestamp(YEARS[0]) + pd.to_timedelta(hour, "h"), "zone": zone})
    labels = lsp.Zones.from_labels(range(SIDE**2), pairs=zones.edges)
    events = lsp.read_events(rows, time="time", zone="zone")
    data = lsp.count(events, labels, lsp.Calendar.weekly("1h"), observed=YEARS)
    return data, data.exposure.isel(type=0, time=0, drop=True).copy(data=size)


def adjacency(edges):
    ends = np.concatenate([edges, edges[:, ::-1]]).T
    return scipy.sparse.csr_array((np.ones(ends.shape[1]), ends), (SIDE**2, SIDE**2))


def ours(data, baseline):
    fit = lsp.self_exciting_model(data, [f"{lag}h" for lag in LAGS], baseline=baseline).solve(
        threads=1
    )
    assert fit.converged
    return fit.certificate.upper, fit.branching.item()


def peer(data, baseline):
    """Make each covariate by running sums, and keep only its total and its values at events."""
    counts, links = data.by_date().arrivals.values[0], adjacency(data.edges)
    busy, shares = np.nonzero(counts), links / links.sum(axis=0)
    so_far = np.zeros((len(counts), LAGS[-1] + 1 + HOURS))
    np.cumsum(counts, axis=1, out=so_far[:, LAGS[-1] + 1 :])
    columns, totals = [baseline.values[busy[0]]], [baseline.values.sum() * HOURS]

    def own(band):
        near, far = [0, *LAGS][band], LAGS[band]
        ends = [so_far[:, LAGS[-1] - lag :][:, :HOURS] for lag in (near, far)]
        return (ends[0] - ends[1]) / (far - near)

    for band in range(len(LAGS)):
        for each in (within := own(band), shares @ within):
            columns.append(each[busy])
            totals.append(each.sum())
    # In units of events, which suits L-BFGS-B best.
    x, events = np.transpose(columns) / totals, counts[busy]

    def loss(beta):
        rates = x @ beta
        return beta.sum() - events @ np.log(rates), 1 - (events / rates) @ x

    start, bounds = np.full(len(totals), events.sum() / len(totals)), [(1e-9, None)] * len(totals)
    options = {"ftol": 1e-12, "gtol": 1e-8}
    found = scipy.optimize.minimize(
        loss, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
    )
    solved, beta = time.process_time(), found.x / totals
    rates = shares @ sum(each * own(k) for k, each in enumerate(beta[2::2]))
    rates += sum(each * own(k) for k, each in enumerate(beta[1::2]))
    rates += beta[0] * baseline.values[:, None]
    return found.fun, beta[1:].sum(), time.process_time() - solved


def measure(method, events_per_hour):
    data, baseline = city(events_per_hour)
    with threadpool_limits(1):
        # Loading the compiled kernels is not timed.
        ours(data.select_periods(slice(8)), baseline)
        began = time.process_time()
        found = method(data, baseline)
    return int(data.arrivals.sum()), time.process_time() - began, memory("VmHWM"), *found


def speed():
    print(
        "| Events | Method | CPU s | Peak MB | Objective | Branching |\n|--:|---|--:|--:|--:|--:|"
    )
    for events_per_hour in (0.2, 1.0, 4.0):
        for name, method in (("`self_exciting_model`", ours), ("NumPy, L-BFGS-B", peer)):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(measure, method, events_per_hour).result()
            print("| {1:,} | {0} | {2:.2f} | {3:,.0f} | {4:,.3f} | {5:.3f} |".format(name, *found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("speed", "gain"):
        globals()[part]()
