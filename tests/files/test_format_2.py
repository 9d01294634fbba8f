"""Files of format 2 open whole. They were saved once, and must never be written again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import laspated_cvx as lsp

SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize("name", ["counts", "fit", "variables"])
def test_they_are_of_format_2(name):
    kind = "counts" if name == "counts" else "fit"
    with xr.open_dataset(SAVED / f"v2-{name}.nc") as root:
        assert (root.attrs["laspated_format"], root.attrs["laspated_kind"]) == (2, kind)


def test_totals_in_zones_without_shapes():
    # first.csv                         second.csv
    # 2024-03-04  EMS       north     3     2024-03-11  EMS  north     5
    # 2024-03-05  incêndio  São João  2     2024-03-12  EMS  mars      7
    # 2024-03-06  EMS                 4     2024-03-17  EMS  São João  1
    # 2024-03-07  EMS       north    -1
    data = lsp.load(SAVED / "v2-counts.nc")
    assert data.zones == lsp.Zones.from_labels(["north", "São João"], pairs=[("north", "São João")])
    assert data.arrivals.sum("time").values.tolist() == [[8, 1], [0, 2]]
    assert data.arrivals.sel(type="EMS", zone="north").values.tolist() == [8, 0, 0, 0, 0, 0, 0]
    assert data.unlocated.sel(type="EMS").values.tolist() == [0, 0, 4, 0, 0, 0, 0]
    # The first Sunday lost an hour to the clock change.
    assert data.exposure.values[0, 0].tolist() == [48] * 6 + [47]
    assert data.covariates.sel(covariate="people").values.tolist() == [3, 1]
    assert data.select_periods([1]).arrivals.sum() == 6
    report = data.report
    assert (report.counted, report.no_location, report.outside_zones) == (4, 1, 1)
    assert report.events[["counted", "no_location", "outside_zones"]].tolist() == [11, 4, 7]
    assert (report.rows("no_count").tolist(), report.rows("outside_zones").tolist()) == ([3], [5])
    assert [*report.files("no_count"), *report.files("outside_zones")] == [
        "first.csv",
        "second.csv",
    ]


def test_a_later_week_adds_to_them():
    data = lsp.load(SAVED / "v2-counts.nc")
    rows = pd.DataFrame({"day": ["2024-03-18"], "kind": "EMS", "area": "north", "n": 2})
    events = lsp.read_events(rows, time="day", type="kind", zone="area", count="n", tz=data.tz)
    later = lsp.count(events, data.zones, data.calendar, observed=("2024-03-18", "2024-03-25"))
    both = data + later
    assert (both.arrivals[0, 0, 0], both.exposure[0, 0, 0]) == (10, 72)


def test_a_fit():
    fit = lsp.load(SAVED / "v2-fit.nc")
    # Without a penalty, a rate is the events over the hours, or else the floor.
    rates = fit.intensity.sel(type="EMS", zone=0)
    np.testing.assert_allclose(rates, [1 / 48, *[0.001] * 5, 1 / 47], rtol=1e-6)
    assert fit.duals["floor"].sel(type="EMS", zone=0)[1] == pytest.approx(48)
    assert fit.converged
    assert fit.data.zones == lsp.load(SAVED / "v1-counts.nc").zones


def test_a_fit_with_variables():
    # The counts are [[2, 4, 12], [6, 12, 36]] in 2 hours, and the rates exp(mean + level + θ[hour])
    # fit them exactly. The first zone and the first hour are held at 0.
    fit = lsp.load(SAVED / "v2-variables.nc")
    level, cycle = fit.value("level"), fit.value("θ[hour]")
    assert fit.value("mean").item() == pytest.approx(0, abs=1e-5)
    assert level.to_series().to_dict() == pytest.approx(
        {"north": 0, "São João": np.log(3)}, abs=1e-5
    )
    np.testing.assert_array_equal(cycle["hour"], [0, 12, np.nan])
    np.testing.assert_allclose(cycle, np.log([1, 2, 6]), atol=1e-5)
    both = lsp.Variable(fit.data, "zone", name="level") + lsp.Variable(fit.data, "hour")
    for rates in fit.value(lsp.exp(both)), fit.intensity[0]:
        np.testing.assert_allclose(rates, [[1, 2, 6], [3, 6, 18]], rtol=1e-5)
    assert (list(fit.duals), fit.coefficients) == (["first zone", "midnight"], None)


def test_a_self_exciting_fit_goes_on_from_its_last_events():
    # Its last event was in zone a on 20 January. Only the band of one day triggers.
    fit = lsp.load(SAVED / "v2-bursts.nc")
    assert fit.branching.item() == pytest.approx(0.42336355)
    assert fit.value("background").item() == pytest.approx(0.57205997)
    quiet_day = fit.forecast("2024-01-22", "2024-01-23").sum().item()
    assert quiet_day == pytest.approx(0.57205997 * 0.01 * 24 * 2)


def test_trips_with_windows_for_their_times():
    # a → b from Monday noon to Tuesday noon; a → b on Tuesday; b → b and ? → a on Wednesday.
    data = lsp.load(SAVED / "v2-trips.nc")
    assert data.arrivals.sel(zone="a → b").values[0, :3].tolist() == [0.5, 1.5, 0]
    assert data.arrivals.groupby("origin").sum().sum(["type", "time"]).values.tolist() == [2, 1]
    assert (data.report.counted, data.report.no_location) == (3, 1)
    # Given the other trip, the one in the window is likeliest on Tuesday too.
    rates = lsp.regularized_model(data, partial=True).solve().intensity.sel(zone="a → b")
    assert 24 * rates.values[0, :2] == pytest.approx([0, 2], abs=1e-3)
