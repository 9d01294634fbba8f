"""Counts by date keep every event and every hour, and every model takes them."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx import Calendar

TZ = "America/New_York"
ZONES = lsp.Zones.from_labels(["a", "b", "c"], pairs=[("a", "b"), ("b", "c")])
AUTUMN = ("2023-10-23", "2023-11-27")
HOLIDAYS = Calendar.holidays("US")
CALENDARS = {
    "half hours": Calendar.weekly("30min"),
    "shifts from six": Calendar.periodic("1D", ["8h", "16h"], origin="2023-01-01 06:00"),
    "holidays by the hour": Calendar.weekly("6h").with_special(
        HOLIDAYS, slots=Calendar.daily("6h")
    ),
    "whole holidays": Calendar.weekly("1D").with_special(HOLIDAYS),
    "months by hours": Calendar.periodic("1 year", "1 month") * Calendar.daily("12h"),
    "holidays alone": HOLIDAYS,
    "months": Calendar.periodic("1 year", "1 month"),
    "merged": Calendar.intervals("7D", {"rush": [("Mon 08:00", "Mon 12:00"), ("4D", "5D")]}),
    "subsets": Calendar.subsets({"fair": [("2023-11-01", "2023-11-09")]}),
}


def table(size=1500, window=AUTUMN, seed=0):
    rng, (start, end) = np.random.default_rng(seed), (pd.Timestamp(t, tz=TZ) for t in window)
    seconds = rng.integers(0, (end - start).total_seconds(), size)
    return pd.DataFrame(
        {
            "time": start + pd.to_timedelta(seconds, "s"),
            "zone": rng.choice(["a", "b", "c", ""], size, p=[0.5, 0.3, 0.15, 0.05]),
            "type": rng.choice(["x", "y"], size),
        }
    )


def counted(rows, calendar, **options):
    events = lsp.read_events(rows, time="time", zone="zone", type="type", tz=TZ)
    return lsp.count(events, ZONES, calendar, **{"observed": AUTUMN} | options)


@pytest.fixture(scope="module")
def data():
    return counted(table(), Calendar.weekly("12h"))


@pytest.mark.parametrize("name", CALENDARS)
def test_every_event_and_hour_is_kept(name, tmp_path):
    data = counted(
        table(),
        CALENDARS[name],
        observed=[("2023-10-23 07:10", "2023-11-06"), ("2023-11-09 13:00", "2023-11-27")],
        outages=[("2023-10-30 08:10", "2023-10-30 08:20")],
        observed_by_type={"y": ("2023-11-01", "2023-11-25 03:03")},
        observed_by_zone={"c": ("2023-10-25", "2023-11-24")},
    )
    data.save(tmp_path / "slots.nc")
    lsp.load(tmp_path / "slots.nc").by_date().save(tmp_path / "dates.nc")
    dated, loaded = data.by_date(), lsp.load(tmp_path / "dates.nc")
    assert dated.arrivals.indexes["time"].equals(pd.RangeIndex(dated.arrivals.sizes["time"]))
    assert (np.diff(dated.arrivals["start"]) > np.timedelta64(0)).all()
    assert dated.observations.max() == 1 and dated.exposure.sum(["type", "zone"]).min() > 0
    for part in ("arrivals", "unlocated", "observations", "exposure"):
        summed = getattr(dated, part).groupby("slot").sum()
        summed = summed.reindex(slot=range(len(data.calendar)), fill_value=0)
        np.testing.assert_allclose(summed, getattr(data, part), rtol=1e-12)
        xr.testing.assert_identical(getattr(loaded, part), getattr(dated, part))
    assert loaded.by_date() is loaded and loaded.report.total == 1500


@pytest.mark.parametrize("name", [name for name in CALENDARS if name != "merged"][:-1])
def test_each_event_is_at_the_last_start_before_it(name, tmp_path):
    rows, seam = table(), pd.Timestamp("2023-11-10 09:00", tz=TZ)
    early = counted(rows[rows.time < seam], CALENDARS[name], observed=(AUTUMN[0], seam))
    late = counted(rows[rows.time >= seam], CALENDARS[name], observed=(seam, AUTUMN[1]))
    rows.to_parquet(path := tmp_path / "rows.parquet")
    columns = {"time": "time", "zone": "zone", "type": "type", "tz": TZ, "observed": AUTUMN}
    chunked = lsp.count_file(path, ZONES, CALENDARS[name], chunk_rows=400, **columns)
    for dated in ((late + early).by_date(), chunked.by_date()):
        starts = dated.arrivals["start"].values
        place = np.searchsorted(starts, rows.time.dt.tz_localize(None).values, side="right") - 1
        events = dated.arrivals.sum(["type", "zone"]) + dated.unlocated.sum("type")
        np.testing.assert_array_equal(events, np.bincount(place, minlength=len(starts)))


def test_clock_changes_and_part_of_a_slot():
    year = ("2023-03-01 00:20", "2023-12-01")
    hours = counted(table(window=year), Calendar.daily("1h"), observed=year).by_date().exposure
    hours = hours.isel(type=0, zone=0).swap_dims(time="start").to_series()
    assert hours["2023-11-05 01:00"] == 2 and pd.Timestamp("2023-03-12 02:00") not in hours
    assert hours.index[0] == pd.Timestamp("2023-03-01") and hours.iloc[0] == pytest.approx(2 / 3)
    assert hours.sum() == pytest.approx(275 * 24 - 1 / 3)


def test_plain_numbers_and_selected_periods():
    rows = pd.DataFrame({"time": [0.5, 2.5, 2.7, 7.0, 11.9], "zone": "a"})
    events = lsp.read_events(rows, time="time", zone="zone")
    data = lsp.count(events, ZONES, Calendar.periodic(4, 2), observed=(0, 12))
    counts = data.select_periods([0, 2]).by_date().arrivals.sum(["type", "zone"])
    assert counts["start"].values.tolist() == [0, 2, 8, 10]
    assert counts["slot_start"].values.tolist() == [0, 2, 0, 2]
    assert counts.values.tolist() == [1, 2, 0, 1]


@pytest.mark.parametrize("solver", ["projected_gradient", "clarabel", "scs"])
@pytest.mark.slow_after(1)
def test_the_papers_sports_event(solver):
    """Events come from the people of a zone, and from a game at the stadium in zone b."""
    rng, days = np.random.default_rng(1), pd.date_range("2023-01-01", periods=300)
    people, game = np.array([3.0, 1.0, 2.0]), np.zeros((3, 300))
    game[1, rng.choice(300, 40, replace=False)] = 1
    events = rng.poisson(2 * people[:, None] + 15 * game)
    rows = pd.DataFrame({"day": np.tile(days, 3), "zone": ZONES.labels.repeat(300)})
    rows = lsp.read_events(rows.assign(n=events.ravel()), time="day", zone="zone", count="n")
    dated = lsp.count(rows, ZONES, Calendar.weekly("1D")).by_date()
    schedule = xr.DataArray(game, {"zone": ZONES.labels, "date": days})[:, ::-1]
    fit = lsp.covariate_model(dated, {"people": people, "game": schedule}, by=()).solve(solver)

    beta = cp.Variable(2)
    mean = beta[0] * people.repeat(300) + beta[1] * game.ravel()
    best = cp.Problem(cp.Minimize(cp.sum(mean) - events.ravel() @ cp.log(mean))).solve("CLARABEL")
    assert fit.converged and fit.certificate.upper == pytest.approx(best, rel=1e-7)
    limits = fit.coefficient_interval(level=0.99)
    assert ((limits["lower"] < [2, 15]) & (limits["upper"] > [2, 15])).all()
    with pytest.raises(lsp.InputError, match=r"lack the dates.*2023-01-01"):
        lsp.covariate_model(dated, {"people": people, "game": schedule[:, :-1]}, by=())


def test_models_by_slot_are_those_of_the_counts_by_slot(data):
    dated, people = data.by_date(), {"people": [3.0, 1.0, 2.0]}
    one, other = (lsp.covariate_model(each, people).solve() for each in (data, dated))
    np.testing.assert_allclose(one.coefficients, other.coefficients, rtol=1e-3)
    optima = []
    for each in (data, dated):
        effect = lsp.Variable(each, ("zone", "weekday"))
        loss = lsp.poisson(lsp.exp(effect), each) + 30 * lsp.smooth_times(effect, each)
        optima.append(lsp.Model(loss).solve().certificate.upper)
    assert optima[0] == pytest.approx(optima[1], rel=1e-8)


@pytest.mark.parametrize("by", ["time", "date", "week"])
def test_smoothing_does_not_wrap_round(data, by):
    dated = data.by_date()
    effect = lsp.Variable(dated, {"time": np.arange(70) // 14} if by == "week" else by)
    values = np.arange(effect.shape[0]) ** 2.0
    loss = lsp.poisson(lsp.exp(0 * effect), dated)
    rise = [
        lsp.Model(each).objective(values) for each in (loss, loss + lsp.smooth_times(effect, dated))
    ]
    assert rise[1] - rise[0] == pytest.approx(np.sum(np.diff(values) ** 2))


def smoothed(data, weight):
    rate = lsp.Intensity(data)
    return lsp.Model(lsp.poisson(rate, data) + weight * lsp.smooth_times(rate, data), rate >= 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best weight")
def test_selection_finds_that_the_rates_are_steady(data):
    dated = data.by_date()
    chosen = lsp.cross_validate(smoothed, dated, [0.1, 1e4])
    assert chosen.split == "thinning" and chosen.best == 1e4
    assert lsp.cross_validate(smoothed, dated, [0.1, 1e4], split="blocks").best == 1e4
    truth = xr.DataArray([0.5, 0.3, 0.15], dims="zone") * 1500 / 2 / (35 * 24)
    errors = [abs(lsp.fit(each).intensity / truth - 1).mean() for each in (dated, data)]
    assert errors[0] < 1.2 * errors[1]  # with five times the cells


@pytest.mark.slow
def test_a_fit_saves_exports_forecasts_and_plots(data, tmp_path):
    dated = data.by_date()
    smoothed(dated, 100).solve().save(tmp_path / "fit.nc")
    fit = lsp.load(tmp_path / "fit.nc")
    fit.export(tmp_path / "rates.csv")
    assert pd.read_csv(tmp_path / "rates.csv")["start"][1] == "2023-10-23 12:00:00"
    days = fit.forecast("2023-11-04", "2023-11-07", every="1D")
    expected = (fit.intensity * dated.exposure).groupby("date").sum()
    np.testing.assert_allclose(days, expected.sel(date=days["start"].values))
    assert fit.prediction_interval("2023-11-04", "2023-11-07", by=())["estimate"] == pytest.approx(
        days.sum()
    )
    assert fit.simulate("2023-11-04", "2023-11-05", seed=0)["time"].dt.day.eq(4).all()
    assert len(fit.simulate("2023-11-04", "2023-11-05", seed=0, replicates=3)) > 60
    assert fit.rate_interval(by="date").sizes == {"date": 35}
    assert fit.score(dated.select_periods([1])) > 0
    assert fit.plot.profile().get_xticklabels()[0].get_text().startswith("2023-10-23")
    assert fit.plot.week().get_yticklabels()[0].get_text() == "2023-10-23"
    assert len(fit.plot.profile(date="2023-11-04").lines[0].get_xdata()) == 2
    fit.plot.residuals(by="date")
    plt.close("all")
    with pytest.raises(lsp.InputError, match="none from 2023-11-27 up to 2023-12-01"):
        fit.forecast("2023-11-20", "2023-12-01")
    for other in (data, data.select_periods([0]).by_date()):
        with pytest.raises(lsp.InputError, match="by the same dates"):
            fit.score(other)


def test_refusals(data):
    with pytest.raises(lsp.InputError, match="no periods"):
        data.thin(0.5, seed=0)[0].by_date()
    with pytest.raises(lsp.InputError, match="Add first"):
        data.by_date() + data
    many = lsp.Zones.from_labels(["a", *range(20_000)])
    rows = lsp.read_events(table(3).assign(zone="a"), time="time", zone="zone", tz=TZ)
    wide = lsp.count(rows, many, Calendar.daily("1h"), observed=("2020-01-01", "2024-01-01"))
    with pytest.raises(lsp.LimitError, match=r"cells by date.*select_periods"):
        wide.by_date()
