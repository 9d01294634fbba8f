"""A small town with known rates, drawn without the package's own simulation."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import laspated_cvx as lsp

SIDE, SLOTS, WEEKS, HOURS = 6, 42, 10, 4
ZONES = lsp.Zones.grid(shapely.box(0, 0, SIDE, SIDE), SIDE, SIDE)
CALENDAR = lsp.Calendar.weekly("4h")
START = pd.Timestamp("2024-01-01")
WINDOW = (START, START + pd.Timedelta(weeks=WEEKS))
EAST, NORTH = np.arange(SIDE**2) % SIDE, np.arange(SIDE**2) // SIDE
DISTRICT = EAST // 2 + 3 * (NORTH // 2)
COVARIATES = pd.DataFrame({"home": np.exp(-EAST / 2), "work": 0.05 + (NORTH / 5) ** 2})


def coefficients(events):
    day = np.cos(2 * np.pi * np.arange(SLOTS) / 6)
    beta = np.column_stack([1 + 0.3 * day, 1 - 0.6 * day]) * np.array([[1, 1], [0.2, 0.5]])[:, None]
    return beta * events / WEEKS / np.sum(beta @ COVARIATES.to_numpy().T)


def rates(events):
    return (coefficients(events) @ COVARIATES.to_numpy().T).transpose(0, 2, 1) / HOURS


def totals(truth, seed, *, twins=0.0):
    rng = np.random.default_rng(seed)
    arrivals = rng.poisson(truth * HOURS * WEEKS)
    arrivals += rng.binomial(arrivals, twins)
    return lsp.Counts.from_arrays(arrivals, WEEKS, HOURS, edges=ZONES.edges, covariates=COVARIATES)


def events(truth, seed, *, twins=0.0):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(truth * HOURS * WEEKS)
    cells = np.repeat(np.arange(counts.size), counts.ravel())
    kind, zone, slot = np.unravel_index(cells, counts.shape)
    hours = 168 * rng.integers(WEEKS, size=len(slot)) + HOURS * slot + 1
    table = {"time": START + pd.to_timedelta(hours, "h"), "type": np.array(["a", "b"])[kind]}
    drawn = gpd.GeoDataFrame(
        table, geometry=gpd.points_from_xy(EAST[zone] + 0.5, NORTH[zone] + 0.5)
    )
    return pd.concat([drawn, drawn[rng.random(len(drawn)) < twins]], ignore_index=True)


def counted(drawn, **options):
    return lsp.count(drawn, ZONES, CALENDAR, observed=WINDOW, types=["a", "b"], **options)


def plain_fit(data):
    return lsp.regularized_model(data).solve()


def with_rates(fit, rates):
    return replace(fit, _findings=replace(fit._findings, rates=rates))
