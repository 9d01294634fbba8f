"""Score lsp.fit(dated=True) on later dates, and measure what it costs.

    python benchmarks/dates.py [rolling] [short] [shock] [simulated] [effect] [cost]

The data is read from $LASPATED_DATA (default ../shared/data). Prophet is an optional peer: set
$PROPHET_PYTHON to a Python that has it.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

import laspated_cvx as lsp

DATA = Path(os.environ.get("LASPATED_DATA", Path(__file__).parents[2] / "shared" / "data"))
DAYS, HOURS = lsp.Calendar.weekly("1D"), lsp.Calendar.weekly("1h")
DAY = pd.Timedelta(days=1)
CITIES = {
    "Barcelona": ("barcelona/crashes", "Europe/Madrid", (2.0905, 41.3205, 2.2345, 41.4645)),
    "New York": ("new-york/shootings", "America/New_York", (-74.0505, 40.5605, -73.7145, 40.9125)),
    "Gainesville": (
        "gainesville/calls",
        "America/New_York",
        (-82.4405, 29.5905, -82.2485, 29.7345),
    ),
}
STARTS = {"Barcelona": "2010-01-04", "New York": "2009-01-05"}
PROPHET = """
import json, sys, numpy as np, pandas as pd, prophet
np.random.seed(0)
start, events, days = json.load(sys.stdin)
dates = pd.date_range(start, periods=len(events) + days)
model = prophet.Prophet(seasonality_mode="multiplicative")  # the default is worse in New York
model.fit(pd.DataFrame({"ds": dates[:-days], "y": events}))
print(json.dumps(model.predictive_samples(pd.DataFrame({"ds": dates[-days:]}))["yhat"].tolist()))
"""


@cache
def records(city, kind=None):
    name, tz, _ = CITIES[city]
    return lsp.read_events(DATA / f"{name}.csv.gz", time="time", x="lon", y="lat", type=kind, tz=tz)


@cache
def grid(city, side=8):
    return lsp.Zones.grid(gpd.GeoSeries([shapely.box(*CITIES[city][2])], crs=4326), side, side)


def counted(city, start, end):
    return lsp.count(records(city), grid(city), DAYS, observed=(start, end))


def totals(city, origin, number, days=28):
    """Return the events over (zone, stretch)."""
    edges = [pd.Timestamp(origin) + k * days * DAY for k in range(number + 1)]
    parts = (counted(city, *edges[k : k + 2]).arrivals for k in range(number))
    return np.transpose([each.sum(["type", "time"]).values for each in parts])


def ours(data, origin, number, *, dated=True, days=28):
    """Return (estimate, lower, upper) for the city, and for its zones, over (zone, stretch)."""
    fit, end = lsp.fit(data, dated=dated, threads=1), pd.Timestamp(origin) + number * days * DAY
    found = (fit.prediction_interval(origin, end, every=f"{days}D", by=by) for by in ((), "zone"))
    return [each.to_array().values.reshape(3, -1, number) for each in found]


def prophet(data, origin, number):
    """Forecast the city's days, and share them among the zones as in the last 52 weeks."""
    days = data.by_date().arrivals.sum("type").values
    given = [str(data.periods[0].date()), days.sum(0).tolist(), 28 * number]
    command = [os.environ["PROPHET_PYTHON"], "-c", PROPHET]
    run = subprocess.run(
        command, input=json.dumps(given), capture_output=True, text=True, check=True
    )
    draws = np.reshape(json.loads(run.stdout), (number, 28, -1)).sum(1)
    city = np.array([draws.mean(1), *np.quantile(draws, [0.05, 0.95], axis=1)])[:, None]
    shares = days[:, -364:].sum(1, keepdims=True) / days[:, -364:].sum()
    return city, city * shares * np.array([1, np.nan, np.nan])[:, None, None]


def judged(forecasts, actual):
    """Return the error, coverage and Winkler's score, in percent, for the city and the zones."""
    actual, found = np.concatenate(actual, -1), []
    for own, events in zip(
        zip(*forecasts, strict=True), (actual.sum(0)[None], actual), strict=True
    ):
        estimate, lower, upper = np.concatenate(own, -1)
        miss, busy = np.maximum(lower - events, events - upper).clip(0), events.mean(1) >= 5
        error = np.abs(estimate - events).sum() / events.sum()
        score = (upper - lower + 20 * miss)[busy].sum() / events[busy].sum()
        found.append([error, np.mean(1 - np.sign(miss[busy])), score])
    return 100 * np.transpose(found)


def show(name, scores):
    print(f"| {name} | " + " | ".join(f"{a:.2f} / {b:.2f}" for a, b in scores) + " |", flush=True)


def rolling():
    """Forecast three totals of 28 days from ten origins."""
    print("| City / zones | Error | Coverage | Score |\n|---|--:|--:|--:|")
    origins = pd.date_range("2015-01-05", periods=10, freq="182D")
    methods = {"dated": ours, "undated": partial(ours, dated=False)}
    methods |= {"Prophet": prophet} if "PROPHET_PYTHON" in os.environ else {}
    for city, start in STARTS.items():
        actual = [totals(city, origin, 3) for origin in origins]
        pasts = [counted(city, start, origin) for origin in origins]
        for name, method in methods.items():
            forecasts = [method(*each, 3) for each in zip(pasts, origins, strict=True)]
            show(f"{city}, {name}", judged(forecasts, actual))


def with_and_without(name, pasts, origin, actual):
    """Show the scores of both fits."""
    dated, plain = (
        judged([ours(past, origin, actual[0].shape[1], dated=each) for past in pasts], actual)
        for each in (True, False)
    )
    show(f"{name}, dated", dated)
    show(f"{name}, undated", plain)


def short():
    """Forecast totals of 28 days from only two years."""
    for city, start, origin, number in [
        ("Gainesville", "2011-10-03", "2013-09-30", 9),
        ("Barcelona", "2020-01-06", "2022-01-03", 12),
    ]:
        past, actual = counted(city, start, origin), totals(city, origin, number)
        with_and_without(city, [past], origin, [actual])


def shock():
    """Forecast the next 14 days from origins around the shocks of 2020."""
    for city, first in (("Barcelona", "2020-03-16"), ("New York", "2020-05-25")):
        for origin in pd.date_range(first, periods=7, freq="14D"):
            found = ours(counted(city, STARTS[city], origin), origin, 1, days=14)[0].ravel()
            words = "{:.0f} ({:.0f} to {:.0f})".format(*found)
            print(f"| {city} | {origin:%Y-%m-%d} | {words} | {totals(city, origin, 1, 14).sum()} |")


def made_up(kind, rng, days):
    """Return the log of a city's rate on each day. Its first two years are the history."""
    day = np.arange(days)
    phase = (day - rng.uniform(0, 365)) % 365.25
    logs = np.cumsum(rng.normal(0, 0.001, days)) + rng.normal(0, 0.08, days)
    if kind == "strong season":
        logs += 0.6 * np.cos(2 * np.pi * phase / 365.25)
    if kind == "short high season":
        logs += 1.2 * np.exp(-0.5 * ((phase - 182) / 25) ** 2)
    for since in day - (np.array([0, 364]) + rng.integers(30, 260, 2))[:, None]:
        if kind == "two lockdowns":
            logs -= rng.uniform(0.3, 1) * (since >= 0) * np.exp(-abs(since) / rng.uniform(30, 70))
        if kind == "two passing waves":
            logs += rng.choice([-1, 1]) * rng.uniform(0.2, 0.5) * np.exp(-0.5 * (since / 30) ** 2)
    return logs * (kind != "steady")


def simulated(cities=6):
    """Forecast a third year in cities of nine zones, whose shares move by about 5% a year."""
    dates, zones = pd.date_range("2015-01-05", periods=1092), np.arange(9)
    rows = pd.MultiIndex.from_product([zones, dates], names=["zone_label", "time"])
    rows, labels = rows.to_frame(index=False), lsp.Zones.from_labels(zones)
    kinds = "steady", "strong season", "short high season", "two lockdowns", "two passing waves"
    for kind in kinds:
        pasts, actual = [], []
        for rng in np.random.default_rng(2026).spawn(cities):
            moves = np.outer(rng.normal(0, 0.05 * (kind != "steady"), 9), np.arange(1092) / 365)
            logs = made_up(kind, rng, 1092) + rng.normal(0.6, 0.7, (9, 1)) + moves
            table = rng.poisson(np.exp(logs))
            events = rows.assign(n_events=table.ravel())
            pasts.append(lsp.count(events, labels, DAYS, observed=(dates[0], dates[728])))
            actual.append(table[:, 728:].reshape(9, 13, 28).sum(2))
        with_and_without(kind, pasts, dates[728], actual)


def effect(trials=100, city="Barcelona", start="2013-01-07", end="2019-12-30"):
    """Remove a fifth of the events of four zones from a date. Four other zones are a placebo."""
    events, zones, rng = records(city), grid(city), np.random.default_rng(0)
    inside, zone = zones.frame.sindex.query(events.geometry, predicate="within")
    events, dates = events.iloc[inside], pd.date_range(start, end)
    busy = np.flatnonzero(
        counted(city, start, end).arrivals.sum(["type", "time"]) >= len(dates) / 28 * 5
    )
    found = []
    for _ in range(trials):
        chosen, since = rng.choice(busy, (2, 4), replace=False), rng.choice(dates[365:-182], 2)
        covariates = {
            name: xr.DataArray(
                np.outer(dates >= first, np.isin(np.arange(len(zones)), own)),
                {"date": dates, "zone": zones.labels},
            )
            for name, own, first in zip(("effect", "placebo"), chosen, since, strict=True)
        }
        treated = np.isin(zone, chosen[0]) & (events["time"].dt.tz_localize(None) >= since[0])
        left = events[~treated | (rng.random(len(events)) >= 0.2)]
        data = lsp.count(left, zones, DAYS, observed=(start, end))
        fit = lsp.fit(data, dated=True, covariates=covariates, threads=1)
        found.append([fit.effect(name).sel(value=1).to_array().values for name in covariates])
    estimate, lower, upper = np.transpose(found)
    held = 100 * np.mean((lower.T <= [0.8, 1]) & (upper.T >= [0.8, 1]), 0)
    for k, name in enumerate(covariates):
        width = np.mean(upper[k] - lower[k])
        print(
            f"| {name} | mean {estimate[k].mean():.3f} | width {width:.3f} | held {held[k]:.0f}% |"
        )


def seconds(data, dated):
    began = time.process_time()
    lsp.fit(data, dated=dated, threads=1)
    return time.process_time() - began


def cost():
    """Time Gainesville with and without dates, and Barcelona from one year and from ten."""
    import resource

    events, zones = records("Gainesville", "type"), grid("Gainesville", 16)
    data = lsp.count(events, zones, HOURS, observed=("2011-10-03", "2013-09-30"))
    seconds(data, True)
    plain, dated = np.min([[seconds(data, each) for each in (False, True)] for _ in range(2)], 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"Gainesville: {dated:.2f} s ÷ {plain:.2f} s = {dated / plain:.2f}; peak {peak:.0f} MB")
    pasts = [counted("Barcelona", "2010-01-04", end) for end in ("2011-01-03", "2019-12-23")]
    one, ten = np.min([[seconds(each, True) for each in pasts] for _ in range(3)], 0)
    print(f"Barcelona, ten years ÷ one: {ten:.2f} s ÷ {one:.2f} s = {ten / one:.2f}")


PARTS = {each.__name__: each for each in (cost, rolling, short, shock, simulated, effect)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
