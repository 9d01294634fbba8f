"""Intervals for stretches of real time, and replicates that vary as the fitted weeks did."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from inference import towns
from inference.weeks import START, ZONES, counts_of, weeks

import laspated_cvx as lsp

ROSTER = lsp.Calendar.intervals(
    "1D",
    {"early": [("06:00", "15:00")], "late": [("15:00", "22:00")], "night": [("22:00", "06:00")]},
)
WEEK = ("2030-01-07", "2030-01-14")
ROUGH = {"city": 0.1, "day": 0.15, "zone": 0.2, "twins": 0.2}
SUMS = {"city": (1, 2), "zone": (2,), "day": (1,)}


@cache
def fitted(rough):
    return towns.plain_fit(counts_of(weeks(150, 0, **(ROUGH if rough else {}))))


def test_a_roster_gives_unequal_shifts_that_run_past_midnight():
    fit = fitted(False)
    shifts = fit.forecast("2030-01-06 12:00", "2030-01-07 16:00", every=ROSTER)
    assert list(shifts.indexes["start"].hour) == [12, 15, 22, 6, 15]
    assert list(shifts["shift"].values) == ["early", "late", "night", "early", "late"]
    sunday, monday = fit.intensity.values[..., 6], fit.intensity.values[..., 0]
    assert shifts.values[..., 2] == pytest.approx(2 * sunday + 6 * monday)
    days = fit.forecast(*WEEK, every=lsp.Calendar.daily("1D"))
    xr.testing.assert_equal(days.drop_vars("shift"), fit.forecast(*WEEK, every="1D"))


@pytest.mark.parametrize("dispersion", [1.0, 2.0, "auto"])
@pytest.mark.parametrize("every", [ROSTER, "3D"])
def test_each_stretch_has_the_interval_of_its_own_window(every, dispersion):
    fit, window = fitted(True), ("2030-01-05", "2030-01-09")
    options = {"by": {"zone": [0, 0, 1, 1, 1, None, 2, 2, 2]}, "dispersion": dispersion}
    together = fit.prediction_interval(*window, every=every, **options)
    marks = [*together.indexes["start"], window[1]]
    for k in 0, 1, len(marks) - 2:
        alone = fit.prediction_interval(marks[k], marks[k + 1], **options)
        xr.testing.assert_allclose(together.isel(start=k, drop=True), alone)
    cells = fit.prediction_interval(*window, every=every)["estimate"]
    xr.testing.assert_allclose(cells, fit.forecast(*window, every=every))


@pytest.mark.parametrize("rough", [False, True])
def test_measured_dispersion_covers_later_weeks(rough):
    fit, later = fitted(rough), weeks(1000, 1, **(ROUGH if rough else {}))
    asked = {"city": {"by": ()}, "zone": {"by": "zone"}, "day": {"by": (), "every": "1D"}}
    for name, options in asked.items():
        actual, shares = later.sum(SUMS[name]), []
        for dispersion in "auto", 1:
            found = fit.prediction_interval(*WEEK, dispersion=dispersion, **options)
            inside = (found["lower"].values <= actual) & (actual <= found["upper"].values)
            shares.append(inside.mean())
        assert 0.85 < shares[0] < 0.95
        assert shares[1] < 0.75 if rough else shares[1] > 0.87


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rough", [False, True])
def test_replicates_vary_as_real_weeks_do(rough):
    events = fitted(rough).simulate(*WEEK, replicates=300, seed=0)
    keys = ["replicate", "zone_label", events["time"].dt.day]
    drawn = events.groupby(keys, observed=False).size().to_numpy().reshape(300, 9, 7)
    real = weeks(3000, 1, **(ROUGH if rough else {}))
    assert drawn.mean() == pytest.approx(real.mean(), rel=0.04)
    for axes in (*SUMS.values(), ()):
        spread = [each.sum(axes).std(0).mean() for each in (drawn, real)]
        assert spread[0] == pytest.approx(spread[1], rel=0.15)


def test_replicates_hold_the_uncertainty_of_the_rates():
    # From two weeks, the total of the next four has the variance μ (1 + 4 / 2).
    fit = towns.plain_fit(counts_of(weeks(2, 0, events=20)))
    events = fit.simulate("2030-01-07", "2030-02-04", replicates=600, seed=0)
    totals = events["replicate"].value_counts()
    assert totals.var() / totals.mean() == pytest.approx(3, rel=0.15)


def test_replicates_name_their_zones_and_survive_saving(tmp_path):
    fit = fitted(True)
    events = fit.simulate(*WEEK, replicates=3, seed=0)
    assert list(events) == ["time", "type", "zone_label", "replicate", "geometry"]
    own = ZONES.frame.geometry.loc[events["zone_label"].tolist()]
    assert own.covers(events.geometry, align=False).all()
    assert events.groupby("replicate", observed=True)["time"].is_monotonic_increasing.all()
    one = events[events["replicate"] == 1]
    assert lsp.count(one, ZONES, fit.data.calendar, observed=WEEK).report.counted == len(one)
    fit.save(tmp_path / "fit.nc")
    again = lsp.load(tmp_path / "fit.nc").simulate(*WEEK, replicates=3, seed=0)
    pd.testing.assert_frame_equal(events, again)
    empty = towns.with_rates(fit, np.zeros(fit.intensity.shape)).simulate(*WEEK, replicates=2)
    assert empty["replicate"].value_counts().tolist() == [0, 0]


def test_bad_options_are_refused():
    fit = fitted(False)
    for bad in 0, 2.5, "many":
        with pytest.raises(lsp.InputError, match="replicates must be a whole number"):
            fit.simulate(*WEEK, replicates=bad)
    with pytest.raises(lsp.LimitError, match="fewer replicates"):
        fit.simulate(*WEEK, replicates=10**9)
    for options in {"every": "1D"}, {"dispersion": "auto"}:
        with pytest.raises(lsp.InputError, match="need start and end"):
            fit.prediction_interval(exposure=1, **options)
    with pytest.raises(lsp.InputError, match="dates or of numbers"):
        fit.forecast(START, "2030-01-01", every=lsp.Calendar.periodic(4, 1))
