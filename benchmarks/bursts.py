"""The self-exciting model: its speed, the truth that it recovers, and its gain on real events.

    python benchmarks/bursts.py [speed] [recovery] [gain]

Each timing runs in a process of its own, on one thread, so that its peak memory is its own.
"""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import dates
import geopandas as gpd
import numpy as np
import pandas as pd
import scipy
import shapely
from solvers import memory
from threadpoolctl import threadpool_limits

import laspated_cvx as lsp

LAGS = np.array([1, 3, 12, 24, 72, 168])
BANDS = [f"{lag}h" for lag in LAGS]
SIDE, FIRST, DAYS = 12, pd.Timestamp("2010-01-04"), 3654
HOURS = 24 * DAYS
REAL_BANDS = ["1h", "6h", "1D", "7D", "30D"]


def city(events_per_hour=1.0, *, side=SIDE, days=DAYS, ratio=0.45, season=0.0, seed=0):
    """Return counts by hour, and each zone's share. A third of the offspring are next door."""
    rng, zones = np.random.default_rng(seed), lsp.Zones.grid(shapely.box(0, 0, 1, 1), side, side)
    size, links = rng.dirichlet(np.full(side**2, 2.0)), adjacency(zones.edges)
    hours, ends = 24 * days, [0, *LAGS]
    year = 1 + season * np.sin(2 * np.pi * np.arange(hours) / (24 * 365.25))
    hour = np.repeat(np.arange(hours), rng.poisson(events_per_hour * year))
    drawn = [(rng.choice(side**2, len(hour), p=size), hour)]
    while len(drawn[-1][0]):
        children = rng.poisson(ratio, len(drawn[-1][0]))
        zone, hour = (each.repeat(children) for each in drawn[-1])
        band = rng.integers(len(LAGS), size=len(zone))
        hour = hour + 1 + rng.integers(np.take(ends, band), LAGS[band])
        next_door = links.indices[links.indptr[zone] + rng.integers(np.diff(links.indptr)[zone])]
        zone = np.where(rng.random(len(zone)) < 1 / 3, next_door, zone)
        drawn.append((zone[hour < hours], hour[hour < hours]))
    zone, hour = map(np.concatenate, zip(*drawn, strict=True))
    rows = pd.DataFrame({"time": FIRST + pd.to_timedelta(hour, "h"), "zone_label": zone})
    labels = lsp.Zones.from_labels(range(side**2), pairs=zones.edges)
    observed = FIRST, FIRST + pd.Timedelta(days=days)
    data = lsp.count(rows, labels, lsp.Calendar.weekly("1h"), observed=observed)
    return data, data.exposure.isel(type=0, time=0, drop=True).copy(data=size)


def adjacency(edges):
    ends = np.concatenate([edges, edges[:, ::-1]]).T
    return scipy.sparse.csr_array((np.ones(ends.shape[1]), ends))


def ours(data, baseline):
    fit = lsp.self_exciting_model(data, BANDS, baseline=baseline).solve(threads=1)
    assert fit.converged
    return fit.certificate.upper, fit.branching.item(), np.nan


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
    # A fit holds the rates of all the cells, so the peer makes them too.
    rates = shares @ sum(each * own(k) for k, each in enumerate(beta[2::2]))
    rates += sum(each * own(k) for k, each in enumerate(beta[1::2]))
    rates += beta[0] * baseline.values[:, None]
    return found.fun, beta[1:].sum(), solved


def measure(method, events_per_hour):
    data, baseline = city(events_per_hour)
    with threadpool_limits(1):
        # Loading the compiled kernels is not timed.
        ours(data.select_periods(slice(8)), baseline)
        began = time.process_time()
        *found, solved = method(data, baseline)
    times = time.process_time() - began, solved - began
    return int(data.arrivals.sum()), *times, memory("VmHWM"), *found


def speed():
    print("| Events | Method | CPU s | Before the rates | Peak MB | Objective | Branching |")
    for events_per_hour in (0.2, 1.0, 4.0):
        for name, method in (("`self_exciting_model`", ours), ("NumPy, L-BFGS-B", peer)):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(measure, method, events_per_hour).result()
            row = "| {1:,} | {0} | {2:.2f} | {3:.2f} | {4:,.0f} | {5:,.3f} | {6:.3f} |"
            print(row.format(name, *found), flush=True)


def recovery():
    """Print the range of the branching ratio over three seeds, in 16 zones."""
    print(
        "| Years | Season | Truth | True zone sizes | Default | By zone | Dated | Dated, by zone |"
    )
    cases = (1, 0, 0.45), (5, 0, 0.45), (15, 0, 0.45), (5, 0.5, 0), (5, 0.5, 0.45), (15, 0.5, 0.45)
    for years, season, ratio in cases:
        found = []
        for seed in range(3):
            data, sizes = city(
                0.25, side=4, days=364 * years, ratio=ratio, season=season, seed=seed
            )
            models = [lsp.self_exciting_model(data, BANDS, baseline=sizes)] + [
                lsp.self_exciting_model(data, BANDS, baseline=baseline, by_zone=by_zone)
                for baseline in (lsp.fit(data), lsp.fit(data, dated=True))
                for by_zone in (False, True)
            ]
            found.append([model.solve().branching.item() for model in models])
        ranges = (f"{each.min():.3f} to {each.max():.3f}" for each in np.transpose(found))
        print(f"| {years} | ±{season:.0%} | {ratio} |", " | ".join(ranges), "|", flush=True)


def real_records():
    """Yield each record's name, its counts by hour on an 8 × 8 grid, and the first later date."""
    path = dates.DATA / "as-published" / "new-zealand-quakes.csv"
    quakes = lsp.read_events(path, time="origintime", x="longitude", y="latitude", tz="UTC")
    zones = lsp.Zones.grid(gpd.GeoSeries([shapely.box(165, -49, 183, -33)], crs=4326), 8, 8)
    window = "2001-01-13", "2004-04-01"
    data = lsp.count(quakes, zones, lsp.Calendar.daily("1h"), observed=window)
    yield "New Zealand", data, "2003-04-01"
    shootings, zones = dates.records("New York"), dates.grid("New York")
    data = lsp.count(shootings, zones, dates.HOURS, observed=("2009-01-05", "2020-01-06"))
    yield "New York", data, "2017-01-02"


def gain():
    """Print the log-likelihood that each later event gains over lsp.fit."""
    print("| Record | Later events | Model | Branching | Gain per event |")
    for name, data, split in real_records():
        earlier, later = (data.select_periods(k == (data.periods < split)) for k in (True, False))
        plain, dated, later = lsp.fit(earlier), lsp.fit(earlier, dated=True), later.by_date()
        fits = {"dated": dated} | {
            f"self-exciting, {label}": lsp.self_exciting_model(
                earlier, REAL_BANDS, baseline=baseline
            ).solve()
            for label, baseline in (("default baseline", plain), ("dated baseline", dated))
        }
        events, usual = int(later.arrivals.sum()), plain.score(later)
        for label, fit in fits.items():
            assert fit.converged
            gained = (usual - fit.score(later)) * later.arrivals.size / (2 * events)
            ratio = "" if fit.branching is None else f"{fit.branching.item():.2f}"
            print(f"| {name} | {events:,} | {label} | {ratio} | {gained:.3f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("speed", "recovery", "gain"):
        globals()[part]()
