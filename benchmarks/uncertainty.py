"""Measure the coverage of 90% intervals and the size and power of the tests, by simulation.

Usage: python benchmarks/uncertainty.py [rates] [model] [coefficients] [tests] [real] [--repeats K]
Intervals take K seeded data sets per row (default 40), and tests take 10 K. The part "real" reads
Gainesville's calls from $LASPATED_DATA (default ../shared/data).
"""

import argparse
import os
from collections import defaultdict
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import laspated_cvx as lsp
from laspated_cvx._counts.grouping import Grouping

DATA = Path(os.environ.get("LASPATED_DATA", Path(__file__).parents[2] / "shared" / "data"))
SIDE, WEEKS, SLOTS = 10, 20, 84
ZONES = lsp.Zones.grid(shapely.box(0, 0, SIDE, SIDE), SIDE, SIDE)
CALENDAR = lsp.Calendar.weekly("2h")
START = pd.Timestamp("2024-01-01")
EAST, NORTH = np.arange(SIDE**2) % SIDE, np.arange(SIDE**2) // SIDE
DISTRICTS = {"zone": EAST // 2 + 5 * (NORTH // 5)}
SHIFTS = {"time": np.arange(SLOTS) % 12 // 4}
SUMS = {
    "district": DISTRICTS,
    "type × district × shift": ("type", DISTRICTS, SHIFTS),
    "zone": "zone",
    "slot": "time",
    "cell": ("type", "zone", "time"),
}


def activities():
    """Homes and workplaces by zone: hot spots with a rough surface, and an even background."""
    rough = np.random.default_rng(0).lognormal(0, 0.5, (2, SIDE**2))
    home = np.exp(-((EAST - 3) ** 2 + (NORTH - 6) ** 2) / 14) * rough[0]
    work = np.exp(-((EAST - 7) ** 2 + (NORTH - 3) ** 2) / 5) * rough[1]
    return pd.DataFrame({"home": home, "work": work, "area": 0.1})


def town(events):
    """Return coefficients over (type, time, covariate) and rates, for this many events."""
    slot = np.arange(SLOTS)
    day = np.cos(2 * np.pi * (slot % 12 - 6) / 12)
    profiles = np.column_stack(
        [1 - 0.4 * day, (1.2 + day) * np.where(slot < 60, 1.5, 0.6), 1 + 0 * day]
    )
    beta = profiles * np.array([[1, 1, 1], [0.15, 0.5, 0.3]])[:, None]
    beta *= events / WEEKS / np.sum(beta @ activities().to_numpy().T)
    return beta, (beta @ activities().to_numpy().T).transpose(0, 2, 1) / 2


def draw(rates, rng, *, twins=0.0):
    """Count a Poisson process, in which a share of the events may come twice."""
    counts = rng.poisson(rates * 2 * WEEKS)
    kind, zone, slot = np.unravel_index(
        np.repeat(np.arange(counts.size), counts.ravel()), counts.shape
    )
    hours = 168 * rng.integers(WEEKS, size=len(slot)) + 2 * slot + 1
    table = {"time": START + pd.to_timedelta(hours, "h"), "type": np.array(["a", "b"])[kind]}
    events = gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(EAST[zone] + 0.5, NORTH[zone] + 0.5)
    )
    events = pd.concat([events, events[rng.random(len(events)) < twins]])
    window = (START, START + pd.Timedelta(weeks=WEEKS))
    return lsp.count(events, ZONES, CALENDAR, observed=window, types=["a", "b"])


def totals_only(data):
    return lsp.Counts.from_arrays(data.arrivals, data.observations, data.durations)


def add_up(fit, values, by):
    return Grouping.of(fit.data, by).sum(values).squeeze()


def covered(result, truth):
    return np.mean((result["lower"].values <= truth) & (truth <= result["upper"].values))


FITS = {
    "lsp.fit": lambda data: lsp.fit(data, progress=False),
    "no penalty": lambda data: lsp.regularized_model(data).solve(),
    "light penalty": lambda data: lsp.regularized_model(data, zone_weight=0.02).solve(),
    "heavy penalty": lambda data: lsp.regularized_model(data, zone_weight=10).solve(),
    "right covariates": lambda data: lsp.covariate_model(data, activities()).solve(),
    "one covariate missing": lambda data: lsp.covariate_model(
        data, activities()[["home", "area"]]
    ).solve(),
}


def rates(repeats):
    for events in (2_000, 50_000):
        truth, rows = town(events)[1], defaultdict(lambda: defaultdict(list))
        for seed in range(repeats):
            rng = np.random.default_rng(seed)
            data, future = draw(truth, rng), rng.poisson(truth * 2 * WEEKS)
            for name, make in FITS.items():
                fit, row = make(data), rows[name]
                for what, by in SUMS.items():
                    row[what].append(
                        covered(fit.rate_interval(weights=1, by=by), add_up(fit, truth, by))
                    )
                new = fit.prediction_interval(exposure=data.exposure, by=DISTRICTS)
                row["new count, district"].append(covered(new, add_up(fit, future, DISTRICTS)))
        show(f"Coverage of 90% intervals, {events:,} events in {truth.size:,} cells", rows)


def model(repeats):
    for events in (2_000, 50_000):
        truth, rows = town(events)[1], defaultdict(lambda: defaultdict(list))
        for seed in range(repeats):
            fit = FITS["lsp.fit"](draw(truth, np.random.default_rng(seed)))
            for what, by in SUMS.items():
                own, usual = (
                    fit.rate_interval(weights=1, by=by, method=m) for m in ("model", "auto")
                )
                rows["covered"][what].append(covered(own, add_up(fit, truth, by)))
                widths = [float((each["upper"] - each["lower"]).mean()) for each in (own, usual)]
                rows["width, of the default's"][what].append(widths[0] / widths[1])
        show(f"lsp.fit with method='model', {events:,} events", rows)


def coefficients(repeats):
    rows = defaultdict(lambda: defaultdict(list))
    for events in (2_000, 10_000, 50_000, 250_000):
        beta, truth = town(events)
        for seed in range(repeats):
            arrivals = np.random.default_rng(seed).poisson(truth * 2 * WEEKS)
            data = lsp.Counts.from_arrays(arrivals, WEEKS, 2, covariates=activities())
            for name, bounds in (("free", None), ("β ≥ 0", dict.fromkeys(activities(), (0, None)))):
                result = lsp.covariate_model(data, bounds=bounds).solve().coefficient_interval()
                rows[f"{events / 2 / SLOTS:,.0f} events per set"][name].append(
                    covered(result, beta)
                )
    show("Coverage of 90% intervals for sets of 3 coefficients", rows)


def tests(repeats):
    rows = defaultdict(lambda: defaultdict(list))
    for events in (500, 2_000, 50_000):
        truth = town(events)[1]
        even = np.broadcast_to(truth.mean(axis=1, keepdims=True), truth.shape)
        for twins, runs in ((0.0, 10 * repeats), (0.1, repeats)):
            row = rows[f"{events:,} events, " + ("10% twice" if twins else "Poisson")]
            for seed in range(runs):
                rng = np.random.default_rng(seed)
                data = draw(truth, rng, twins=twins)
                fit, totals = lsp.regularized_model(data).solve(), totals_only(data)
                results = {
                    "periods": fit.dispersion(),
                    "periods, by district": fit.dispersion(by=DISTRICTS),
                    "slots": lsp.regularized_model(totals).solve().dispersion(),
                    "covariates": FITS["right covariates"](totals).dispersion(),
                    "randomness": lsp.spatial_randomness(draw(even, rng, twins=twins), seed=seed),
                }
                for name, result in results.items():
                    row[name].append(result.p_value <= 0.05)
    show("Share rejected at the 5% level", rows)


def real(repeats):
    """Predict Gainesville's later calls; then take the fit as the truth, and simulate."""
    path, tz = DATA / "gainesville" / "calls.csv.gz", "America/New_York"
    events = lsp.read_events(path, time="time", x="lon", y="lat", type="type", tz=tz)
    zones = lsp.Zones.grid(shapely.box(-82.4405, 29.5905, -82.2485, 29.7345), 16, 16, crs=4326)
    train, test = (
        lsp.count(events, zones, lsp.Calendar.weekly("1h"), observed=window)
        for window in (("2011-10-03", "2013-09-30"), ("2013-09-30", "2014-06-30"))
    )
    fit, rows = lsp.fit(train, progress=False), defaultdict(lambda: defaultdict(list))
    districts = {"zone": np.arange(256) % 16 // 4 + 4 * (np.arange(256) // 64)}
    sums = {"district": districts, "zone": "zone", "slot": "time", "cell": SUMS["cell"]}
    for what, by in sums.items():
        ratio = fit.dispersion(by=by).ratio
        print(f"dispersion by {what}: {ratio:.2f}")
        for name, factor in (("later calls", 1), ("later calls, with dispersion", ratio)):
            result = fit.prediction_interval(exposure=test.exposure, by=by, dispersion=factor)
            rows[name][what].append(covered(result, add_up(fit, test.arrivals.values, by)))
    truth = fit.intensity.values
    for seed in range(max(repeats // 4, 1)):
        drawn = fit.simulate("2011-10-03", "2013-09-30", seed=seed)
        data = lsp.count(drawn, zones, train.calendar, observed=("2011-10-03", "2013-09-30"))
        again = lsp.fit(data, progress=False)
        for what, by in sums.items():
            hits = covered(again.rate_interval(weights=1, by=by), add_up(fit, truth, by))
            rows["rates, simulated from the fit"][what].append(hits)
    show("Coverage of 90% intervals of lsp.fit, Gainesville", rows)


def show(title, rows):
    table = {name: {k: 100 * np.mean(v) for k, v in row.items()} for name, row in rows.items()}
    print(f"\n{title} (%)\n{pd.DataFrame(table).T.round(1).to_string()}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rates, model, coefficients, tests, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; default all")
    parser.add_argument("--repeats", type=int, default=40)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= set(parts):
        parser.error(f"choose from {', '.join(parts)}")
    for name in arguments.parts or parts:
        parts[name](arguments.repeats)
