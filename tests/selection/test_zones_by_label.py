"""Counts of zones without shapes forecast like any others, and covariates reach the fit."""

import numpy as np
import pandas as pd
import pytest

import laspated_cvx as lsp

ZONES = 150
PEOPLE = np.random.default_rng(0).lognormal(0, 1.2, ZONES)
WINDOW = ("2024-01-01", "2024-02-05")


def counted(**options):
    days = pd.date_range(*WINDOW, inclusive="left")
    rows = pd.MultiIndex.from_product([days, range(ZONES)], names=["day", "area"]).to_frame(False)
    rows["n"] = np.random.default_rng(1).poisson(0.05 * PEOPLE[rows["area"]])
    events = lsp.read_events(rows, time="day", zone="area", count="n")
    zones = lsp.Zones.from_labels(range(ZONES), pairs=[(0, 1), (1, 2)])
    return lsp.count(events, zones, lsp.Calendar.weekly("1D"), observed=WINDOW, **options)


def test_covariates_given_to_count_improve_the_fit():
    def error(data):
        daily = 24 * lsp.fit(data, progress=False).intensity.mean(["type", "time"]).values
        return np.abs(daily - 0.05 * PEOPLE).sum()

    assert error(counted(covariates={"people": PEOPLE})) < 0.5 * error(counted())


def test_they_have_no_areas_or_distances(tmp_path):
    data = counted()
    with pytest.raises(lsp.InputError, match="no shapes"):
        lsp.baseline(data, "area")
    with pytest.raises(lsp.InputError, match="from 'levels', or"):
        lsp.baseline(data, "people")
    data.to_laspated(tmp_path)
    again = lsp.read_laspated(tmp_path, duration=24)
    assert (data.distances, again.distances, again.edges.tolist()) == (None, None, [[0, 1], [1, 2]])
    np.testing.assert_array_equal(again.arrivals, data.arrivals)
