"""The command on totals, labels and several files, and the flags that its messages name."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp
from laspated_cvx._cli import main
from laspated_cvx._cli.arguments import parse
from laspated_cvx._cli.console import as_flag

QUICK = "--step 1D --zone-weight 0"
TOTALS = "fit totals.csv --time day --zone district --count n"
needs_a_shell = pytest.mark.skipif(not shutil.which("sh"), reason="needs a POSIX shell")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a line in a folder with two weeks of totals: 3 a day in the west, and 5 in the east."""
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2021-03-01", periods=14).repeat(2)
    totals = pd.DataFrame({"day": days, "district": ["west", "east"] * 14, "n": [3, 5] * 14})
    totals.to_csv("totals.csv", index=False)
    squares = shapely.box([0, 0.1], 0, [0.1, 0.2], 0.1)
    names = {"District": ["west", "east"], "code": [7, 8]}
    gpd.GeoDataFrame(names, geometry=squares, crs=4326).to_file("map.geojson")

    def run(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return run


def events_by_zone():
    return lsp.load("laspated-fit/fit.nc").data.arrivals.sum(["type", "time"]).to_series().to_dict()


def written():
    return {path.name for path in Path("laspated-fit").iterdir()}


def through_a_shell(text):
    done = subprocess.run(["sh", "-c", f"printf '%s\\n' {text}"], capture_output=True, text=True)
    return done.stdout.splitlines()


@pytest.mark.slow
def test_labels_without_shapes_give_tables_and_no_maps(run):
    status, out, err = run(f"{TOTALS} --step 1D")
    assert (status, err) == (0, "")
    assert "zone 'district'; count 'n'" in out
    rates = pd.read_csv("laspated-fit/rates.csv").groupby("zone")["intensity"].mean()
    assert rates.sum() * 24 == pytest.approx(8, rel=1e-3)
    assert events_by_zone() == {"east": 70, "west": 42}
    assert {"report.txt", "left-out.csv", "profile.png"} <= written()
    assert not written() & {"map.png", "uncertainty.png", "rates.gpkg"}


@pytest.mark.slow
def test_labels_with_polygons_give_maps(run):
    assert run(f"{TOTALS} --polygons map.geojson {QUICK}")[::2] == (0, "")
    assert events_by_zone() == {"east": 70, "west": 42}
    assert {"map.png", "uncertainty.png", "rates.gpkg"} <= written()


def test_numbered_labels_are_not_taken_for_positions(run):
    pd.read_csv("totals.csv").assign(area=[7, 8] * 14).to_csv("a.csv")
    line = f"fit a.csv --time day --zone area --count n --polygons map.geojson {QUICK} --no-plots"
    assert "Name with --zone-id the column of map.geojson" in run(line)[2]
    assert run(f"{line} --zone-id code")[0] == 0
    assert events_by_zone() == {7: 42, 8: 70}


def test_an_unread_count_names_its_flag(run):
    assert (
        "pass --count n." in run(f"fit totals.csv --time day --zone district {QUICK} --no-plots")[2]
    )


@pytest.mark.slow
@pytest.mark.parametrize("files", ["calls-1.geojson calls-2.csv calls-3.json", "calls-*"])
def test_several_files_in_several_formats(run, files):
    point = shapely.Point(0.05, 0.05)
    first = gpd.GeoDataFrame({"time": ["2021-03-01 10:00"]}, geometry=[point], crs=4326)
    first.to_file("calls-1.geojson")
    Path("calls-2.csv").write_text("lat,lon,time\n0.05,0.15,2021-03-03 11:00\n,,2021-03-04 12:00\n")
    Path("calls-3.json").write_text('[{"time": "2021-03-07 09:00", "lon": 0.15, "lat": 0.05}]')
    assert run(f"fit {files} --polygons map.geojson --zone-id code {QUICK} --no-plots")[0] == 0
    assert events_by_zone() == {7: 1, 8: 2}
    left_out = pd.read_csv("laspated-fit/left-out.csv")
    assert left_out.to_numpy().tolist() == [[2, "no_location", "calls-2.csv"]]


def test_a_place_and_the_zone_of_the_clocks(run):
    Path("a.csv").write_text('time,Location\n2021-03-02 01:00,"(0.05, 0.15)"\n')
    flags = "--place location --clock-tz UTC --tz America/Chicago --polygons map.geojson"
    assert run(f"fit a.csv {flags} --observed 2021-03-01 2021-03-08 {QUICK} --no-plots")[0] == 0
    arrivals = lsp.load("laspated-fit/fit.nc").data.arrivals
    assert arrivals.values[0].tolist() == [[0] * 7, [1, 0, 0, 0, 0, 0, 0]]  # still Monday there


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--grid 2 2", "--zone needs zones that have its labels"),
        ("--hexagons 0", "--zone needs zones that have its labels"),
        ("--interactive", "--interactive needs --polygons"),
        ("--zone-weight 1", "--zone-weight needs neighbours"),
        ("--border hull", "--border needs --polygons"),
        ("--place p --x a --y b", "not both"),
    ],
)
def test_flags_that_contradict_labels(run, flags, cause):
    status, _, err = run(f"{TOTALS} {flags}")
    assert status == 2
    assert cause in err


@pytest.mark.slow
@needs_a_shell
def test_the_advice_to_read_a_clock_column_can_be_pasted(run):
    days = pd.date_range("2021-03-01", periods=60).strftime("%Y-%m-%d")
    pd.DataFrame({"DATE": days, "CLOCK": "14:30", "lon": 0.05, "lat": 0.05}).to_csv("a.csv")
    line = "fit a.csv --polygons map.geojson --zone-weight 0 --no-plots"
    pasted = re.search(r"read both: (--time.*)\.$", run(f"{line} --time DATE")[2], re.MULTILINE)[1]
    assert main([*shlex.split(line), *through_a_shell(pasted)]) == 0
    by_hour = lsp.load("laspated-fit/fit.nc").data.arrivals.values[0, 0].reshape(7, 24).sum(axis=0)
    assert by_hour[14] == 60


@needs_a_shell
@pytest.mark.parametrize(
    ("name", "value", "parsed"),
    [
        ("time", ["Crash date", "[clock]"], ["Crash date", "[clock]"]),
        ("time_format", "%d/%m/%Y %H:%M", "%d/%m/%Y %H:%M"),
        ("count", "# of driver's calls; $n", "# of driver's calls; $n"),
        ("tz", "-03:00", "-03:00"),
        ("crs", None, "none"),
        ("preserve_totals", True, True),
        ("observed", ("2021-03-01 06:00", "2021-04-01"), [["2021-03-01 06:00", "2021-04-01"]]),
    ],
)
def test_any_value_in_a_message_can_be_pasted(name, value, parsed):
    assert (
        getattr(parse(["fit", "a.csv", *through_a_shell(as_flag(name, (value,)))]), name) == parsed
    )


def test_a_flag_may_still_come_before_the_file():
    flags = parse(["fit", "--type", "kind", "a.csv"])
    assert (flags.type, flags.files) == ("kind", ["a.csv"])
