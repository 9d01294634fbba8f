"""Score lsp.fit and its peers on counts that none of them was fitted to.

    python benchmarks/forecasts.py [name ...]

The data is read from $LASPATED_DATA (default ../shared/data). The score is the mean Poisson
deviance of the test counts over all cells, with rates floored at 1e-6; lower is better. Peers that
have settings get the best of them on the test counts, which favours them. lsp.fit sees only the
training counts.
"""

import os
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import mean_poisson_deviance

import laspated_cvx as lsp

DATA = Path(os.environ.get("LASPATED_DATA", Path(__file__).parents[2] / "shared" / "data"))
HOURS = lsp.Calendar.weekly("1h")
PRODUCT, OURS = "Zone total × weekly profile", "lsp.fit"


def box_grid(*bounds):
    return lsp.Zones.grid(gpd.GeoSeries([shapely.box(*bounds)], crs=4326), 16, 16)


def in_time(events, zones, start, middle, end):
    data = lsp.count(events, zones, HOURS, observed=(start, end))
    early = data.periods < middle
    return data.select_periods(early), data.select_periods(~early)


def gainesville():
    folder = DATA / "gainesville"
    events = lsp.read_events(
        folder / "calls.csv.gz", time="time", x="lon", y="lat", type="type", tz="America/New_York"
    )
    zones = box_grid(-82.4405, 29.5905, -82.2485, 29.7345)
    people = zones.allocate(folder / "tracts.geojson", "population")
    train, test = in_time(events, zones, "2011-10-03", "2013-09-30", "2014-06-30")
    return train, test, {"population": people, "area": zones.area}, grid_positions(zones)


def rio(name, share):
    folder = DATA / "rio" / "counts" / name
    train, test = lsp.read_laspated(folder).thin(share, seed=0)
    rows = [line.split() for line in (folder / "neighbors.dat").read_text().splitlines()]
    positions = np.array([row[1:3] for row in rows if len(row) > 2], float)
    return train, test, train.covariates, positions


def brazil():
    events = lsp.read_events(
        DATA / "as-published" / "brazil-crashes-2021.zip",
        time=["data_inversa", "horario"],
        x="longitude",
        y="latitude",
        type="classificacao_acidente",
        tz="America/Sao_Paulo",
    )
    zones = box_grid(-74, -34, -34, 6)
    train, test = in_time(events, zones, "2021-01-04", "2021-08-30", "2021-12-27")
    return train, test, {"area": zones.area}, grid_positions(zones)


def grid_positions(zones):
    return zones.frame.bounds.to_numpy()[:, :2]


CASES = {
    "Gainesville": gainesville,
    "Rio grid 50%": partial(rio, "grid", 0.5),
    "Rio grid 10%": partial(rio, "grid", 0.1),
    "Rio districts 50%": partial(rio, "districts", 0.5),
    "Rio districts 10%": partial(rio, "districts", 0.1),
    "Brazil": brazil,
}


def score(rates, test):
    expected = np.maximum(np.asarray(rates), 1e-6) * test.exposure.values
    return mean_poisson_deviance(test.arrivals.values.ravel(), expected.ravel())


def empirical(train):
    rates = train.arrivals.values / train.exposure.values
    return (np.maximum(rates, floor) for floor in (1e-6, 1e-4, 1e-3, 1e-2))


def zone_times_profile(train):
    events = train.arrivals
    expected = events.sum("time") * events.sum("zone") / events.sum(["zone", "time"])
    return (expected / train.exposure).values


def regularized(train, test):
    """Move one setting at a time to its next value, while the score on the test counts improves."""
    ladder = [0, *10.0 ** np.arange(-4, 4)]
    options = {
        "floor": [1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2],
        "time_groups": ["hour", (0,) * train.arrivals.sizes["time"]],
        "group_weight": ladder,
        "zone_weight": ladder,
    }

    @cache
    def rates(**settings):
        model = lsp.regularized_model(train, **settings)
        return model.solve(tol=1e-6, progress=False).intensity

    best = {"floor": 1e-4, "time_groups": "hour", "group_weight": ladder[3], "zone_weight": 0}
    before = None
    while best != before:
        before = best
        for name, values in options.items():
            at = values.index(best[name])
            tried = [best | {name: value} for value in values[max(at - 1, 0) : at + 2]]
            best = min(best, *tried, key=lambda settings: score(rates(**settings), test))
    return [rates(**best)]


def covariate(train, covariates):
    for floor in (1e-6, 1e-4, 1e-3):
        model = lsp.covariate_model(train, covariates, floor=floor)
        yield model.solve(tol=1e-6, progress=False).intensity


def boosting(train, positions):
    events, hours = train.arrivals.values, train.exposure.values
    kind, zone, slot = np.indices(events.shape).reshape(3, -1)
    day, hour = np.divmod(slot, events.shape[2] // 7)
    totals = events.sum(axis=2)[kind, zone], events.sum(axis=1)[kind, slot]
    features = np.column_stack([kind, positions[zone], hour, day, *totals])
    for rounds, leaves, ridge in ((100, 15, 10), (300, 7, 10), (300, 15, 100), (150, 31, 100)):
        trees = HistGradientBoostingRegressor(
            loss="poisson",
            max_iter=rounds,
            max_leaf_nodes=leaves,
            l2_regularization=ridge,
            early_stopping=False,
            random_state=0,
        )
        trees.fit(features, (events / hours).ravel(), sample_weight=hours.ravel())
        yield trees.predict(features).reshape(events.shape)


def measure(name):
    with warnings.catch_warnings(action="ignore", category=lsp.LaspatedWarning):
        train, test, covariates, positions = CASES[name]()
    start = time.perf_counter()
    fit = lsp.fit(train, progress=False)
    seconds = time.perf_counter() - start
    fitted = (fit.intensity * train.exposure).sum(["zone", "time"])
    off = float(abs(fitted / train.arrivals.sum(["zone", "time"]) - 1).max())
    print(f"{name}: lsp.fit took {seconds:.1f} s; its totals are off by at most {off:.1e}")
    estimates = {
        "Empirical rates": empirical(train),
        "The paper's regularized model": regularized(train, test),
        "The paper's covariate model": covariate(train, covariates),
        PRODUCT: [zone_times_profile(train)],
        "Poisson gradient boosting": boosting(train, positions),
        OURS: [fit.intensity],
    }
    return {label: min(score(r, test) for r in rates) for label, rates in estimates.items()}


def main(names):
    if unknown := [name for name in names if name not in CASES]:
        sys.exit(f"Unknown case {unknown[0]!r}. Choose from {list(CASES)}.")
    if not DATA.is_dir():
        sys.exit(f"{DATA} does not exist. Set LASPATED_DATA to the folder of the data.")
    warnings.filterwarnings("ignore", "The floor raises the fitted total")
    table = pd.DataFrame({name: measure(name) for name in names or CASES})
    print(f"\n{table.to_string(float_format='{:.4f}'.format)}")


if __name__ == "__main__":
    main(sys.argv[1:])
