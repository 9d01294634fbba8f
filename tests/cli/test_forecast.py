import json
import shlex
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import laspated_cvx as lsp
from laspated_cvx._cli import main

QUICK = "--step 1D --backtests 0 --horizon '2 weeks'"
WET = np.random.default_rng(0).random(150) < 0.3
WEATHER = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=150), "rain": 12.5 * WET})


@pytest.fixture(scope="module")
def calls():
    """Twenty weeks, with twice the calls on wet days."""
    city = lsp.datasets.city(weeks=20, calls_per_day=40)
    events = gpd.sjoin(city.events, city.districts)
    time = events["time"].dt.tz_localize(None)
    columns = {"time": time, "lon": events.geometry.x, "lat": events.geometry.y}
    table = pd.DataFrame(columns | {"District": events["name"]})
    return table[WET[time.dt.day_of_year - 1] | (np.arange(len(table)) % 2 == 0)]


@pytest.fixture
def run(calls, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    calls.to_csv("calls.csv", index=False)
    WEATHER.to_csv("weather.csv", index=False)

    def run(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return run


@pytest.mark.slow
def test_a_column_of_districts_and_a_table_of_weather_give_the_librarys_forecast(run, calls):
    WEATHER.to_csv("weather.csv", index=False, sep=";", decimal=",", date_format="%d/%m/%Y")
    Path("names.csv").write_text("district,name\nDowntown,City centre\n")
    status, out, err = run(
        f"forecast calls.csv {QUICK} --every 1D --covariates weather.csv --zone-names names.csv"
    )
    assert status == 0
    assert "'rain' has no value on 4 dates" in err
    assert "no name for the zones 'Eastwood'" in err
    events = lsp.read_events(calls, time="time", zone="District")
    data = lsp.count(events, lsp.Zones.from_labels(calls["District"]), lsp.Calendar.weekly("1D"))
    wanted = lsp.fit(data, dated=True, covariates=WEATHER).prediction_interval(
        "2024-05-20", "2024-05-30", every="1D", by="zone"
    )
    rows = pd.read_csv("laspated-forecast/forecast.csv")
    figures = rows[["expected", "lower", "upper"]]
    np.testing.assert_allclose(figures[:120], wanted.to_dataframe(["start", "zone"]), rtol=1e-6)
    sums = pd.read_csv("laspated-forecast/totals.csv").groupby("by")["expected"].sum()
    np.testing.assert_allclose(sums[["total", "period", "zone", "type"]], rows["expected"].sum())
    book = pd.read_excel("laspated-forecast/forecast.xlsx", None, engine="openpyxl")
    np.testing.assert_allclose(book["By period, zone and type"][list(figures)], figures)
    assert book["By zone"].loc[0, ["zone", "name"]].tolist() == ["Downtown", "City centre"]
    page = Path("laspated-forecast/report.html").read_text("utf-8")
    for words in "five busiest districts", "City centre", "borders are sketched", "rain at 12.5":
        assert words in page
    assert f"expected    {sums['total']:,.0f} events" in out
    assert out.endswith("report.html\n")


@pytest.mark.slow
def test_saved_settings_keep_the_zones_of_a_shorter_file(run, calls):
    calls[(calls["time"] < "2024-01-22") & (calls["lon"] < calls["lon"].quantile(0.9))].to_csv(
        "january.csv", index=False
    )
    first = "--step 1D --grid 3 2 --tz=-06:00 --zone-weight 0 --no-plots"
    assert run(f"fit january.csv {first} --out a")[0] == 0
    assert run("forecast calls.csv --settings a --backtests 0 --tz UTC --out b")[0] == 0
    assert run("fit calls.csv --settings a/settings.json --grid 3 2 --out c")[0] == 0
    a, b, c = (lsp.load(f"{name}/zones.nc") for name in "abc")
    assert a == b != c
    data = lsp.load("b/fit.nc").data
    assert (data.zones, data.calendar, data.tz) == (a, lsp.Calendar.weekly("1D"), "UTC")
    assert (data.report.total, len(data.periods)) == (len(calls), 20)
    assert data.report.outside_zones > 0
    layer, rows = gpd.read_file("b/forecast.gpkg"), pd.read_csv("b/forecast.csv")
    assert layer.geometry.geom_equals(a.frame.geometry).all()
    np.testing.assert_allclose(layer["expected"], rows.groupby("zone")["expected"].sum())
    assert json.loads(Path("c/settings.json").read_text())["flags"]["tz"] == "-06:00"


@pytest.mark.slow
def test_a_column_of_zones_that_is_mostly_blank_is_passed_over(run, calls):
    few = calls[:300]
    few.assign(District=few["District"][:30]).to_csv("calls.csv", index=False)
    status, out, err = run("forecast calls.csv --step 1D --horizon 1D --covariates absent.csv")
    assert "'District' is often blank" in err
    assert "Counts of 300 events" in out
    assert (status, err.count("There is no file 'absent.csv'")) == (1, 1)


SETTINGS = {"laspated_format": 1, "laspated_kind": "settings", "flags": {}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "Cannot read"),
        ("[]", "is not the settings.json"),
        (json.dumps(SETTINGS | {"laspated_format": 2}), "format version 2"),
        (
            json.dumps(SETTINGS | {"flags": {"level": 90}}),
            "In the settings s.json: Argument --level",
        ),
        (json.dumps(SETTINGS), "no file 'zones.nc'"),
    ],
)
def test_unusable_settings_are_named(run, text, cause):
    Path("s.json").write_text(text)
    status, _, err = run("forecast calls.csv --settings s.json")
    assert (status, cause in err) == (1, True), err


@pytest.mark.parametrize(
    ("weather", "flags", "cause"),
    [
        (WEATHER.drop([40, 41]), "", "no 'rain' on 2 of the counted dates, from 2024-02-10"),
        (WEATHER.iloc[[0, 1, 1]], "", "several rows for 2024-01-02"),
        (WEATHER.assign(station="Airport"), "", "'station' has 'Airport' in line 2"),
        (WEATHER.rename(columns={"date": "when"}), "", "--covariates-as date COLUMN"),
        (WEATHER[:0], "", "a header, but no rows"),
        (WEATHER, "--covariate snow", "no column 'snow'"),
        (WEATHER.assign(zone="Downtown"), "", "no rows for the zones 'Eastwood'"),
        (WEATHER, "--horizon soon", "--horizon must be a length"),
        (WEATHER, "--horizon '2 years' --every 1min", "Use a longer"),
        (WEATHER, "--zones a --border box", "--border cannot change them"),
    ],
)
def test_bad_input_is_refused_before_the_fit(run, weather, flags, cause):
    weather.to_csv("weather.csv", index=False)
    status, out, err = run(f"forecast calls.csv --covariates weather.csv {flags}")
    assert (status > 0, cause in err) == (True, True), err
    assert "Certificate" not in out
    assert not Path("laspated-forecast").exists()


@pytest.mark.slow
def test_barcelona_by_district(run, real_data):
    path = real_data / "barcelona" / "crashes.csv.gz"
    flags = "--tz Europe/Madrid --step 1D --observed 2020-07-01 2022-10-01 --backtests 0"
    status, out, _ = run(f"forecast '{path}' {flags} --horizon '1 quarter'")
    rows = pd.read_csv(path).dropna(subset="district").query("time >= '2022-10-01'")
    total = pd.read_csv("laspated-forecast/totals.csv").iloc[0]
    assert status == 0
    assert total["lower"] <= len(rows) <= total["upper"]
    assert "busiest     District 2 (" in out


def test_another_programs_settings_are_not_overwritten(run):
    Path("settings.json").write_text('{"theme": "dark"}')
    status, _, err = run("forecast calls.csv --out .")
    assert (status, "would overwrite settings.json" in err) == (1, True)


@pytest.mark.parametrize(
    ("every", "spelling", "slots", "hours"),
    [("D", "%Y-%m-%d", 7, 24), ("W-WED", "%Y-%m-%d", 1, 168), ("MS", "%Y-%m", 12, 744)],
)
def test_slots_are_as_long_as_the_stamps(run, monkeypatch, every, spelling, slots, hours):
    dates = pd.date_range("2020-01-01", periods=36, freq=every)
    pd.DataFrame({"time": dates.strftime(spelling), "ward": "a", "n": 30}).to_csv("totals.csv")
    counted = []

    def stop(data, **_):
        counted.append(data)
        raise lsp.InputError("stopped")

    monkeypatch.setattr("laspated_cvx._selection.fit", stop)
    assert run("forecast totals.csv --count n")[2] == "laspated-cvx: error: stopped\n"
    (data,) = counted
    assert (len(data.calendar), data.durations.max()) == (slots, hours)
    assert data.arrivals.sum() == pytest.approx(30 * data.observations.sum())
