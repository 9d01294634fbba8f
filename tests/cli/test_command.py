import os
import re
import shlex
import signal
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp
from laspated_cvx._cli import main

QUICK = "--zone-weight 0 --no-plots"
PROGRAM = [sys.executable, "-c", "from laspated_cvx._cli import main; raise SystemExit(main())"]


@pytest.fixture(scope="module")
def city():
    return lsp.datasets.city(weeks=3, calls_per_day=40)


@pytest.fixture(scope="module")
def table(city):
    events = city.events
    columns = {"Time": events["time"].dt.tz_localize(None), "Type": events["type"].astype(str)}
    return pd.DataFrame(columns | {"lon": events.geometry.x, "lat": events.geometry.y})


@pytest.fixture(scope="module")
def files(city, table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    table.to_csv(folder / "calls.csv", index=False)
    table.rename(columns={"Time": "when"}).to_csv(folder / "unusual.csv", index=False)
    table.assign(Time=np.arange(len(table)) / 4).to_csv(folder / "numbers.csv", index=False)
    early = table[table["Time"] < "2024-01-12"]
    early.to_csv(folder / "ambiguous.csv", index=False, date_format="%d/%m/%Y %H:%M:%S")
    city.districts.to_file(folder / "map.gpkg", layer="districts")
    city.border.to_file(folder / "map.gpkg", layer="border")
    city.border.to_file(folder / "border.geojson")
    city.stations.to_file(folder / "stations.geojson")
    stops = shapely.get_coordinates(city.stations.geometry)
    streets = shapely.linestrings(np.stack([stops[:-1], stops[1:]], axis=1))
    gpd.GeoSeries(streets, crs=4326).to_file(folder / "streets.geojson")
    return folder


@pytest.fixture
def run(files, tmp_path, monkeypatch, capsys):
    """Run a line in an empty folder, with @ for the folder of files."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        status = main([word.replace("@", f"{files}{os.sep}") for word in shlex.split(line)])
        return status, *capsys.readouterr()

    return run


def saved():
    return lsp.load("laspated-fit/fit.nc")


@pytest.mark.slow
def test_a_file_with_the_usual_names_needs_no_flag(run, table):
    status, out, _ = run("fit @calls.csv")
    fit = saved()
    assert status == 0
    assert fit.converged
    assert fit.choices
    assert fit.data.report.counted == table["lon"].notna().sum()
    assert list(fit.intensity["type"]) == ["EMS", "FIRE", "other"]
    assert f"Report on {len(table):,} rows" in out
    assert repr(fit.certificate) in out
    names = out.splitlines()[-1].partition(": ")[2].split(", ")
    assert sorted(names) == sorted(path.name for path in Path("laspated-fit").iterdir())
    assert {"map.png", "profile.png", "week.png", "uncertainty.png"} <= set(names)
    assert out.startswith(Path("laspated-fit/report.txt").read_text(encoding="utf-8"))
    rates = pd.read_csv("laspated-fit/rates.csv")
    np.testing.assert_allclose(rates["intensity"], fit.intensity.values.ravel())
    left_out = pd.read_csv("laspated-fit/left-out.csv")
    assert left_out["row"].tolist() == np.flatnonzero(table["lon"].isna()).tolist()


@pytest.mark.slow
def test_the_flags_give_what_the_library_gives(run, city):
    status, _, err = run(
        "fit @unusual.csv --time when --tz America/Chicago --polygons @map.gpkg --zone-layer "
        "districts --zone-id name --neighbours edge --step 6h --observed 2024-01-01 2024-01-10 "
        "--observed 2024-01-12 2024-01-22 --outage '2024-01-03 06:00' 2024-01-04 --zone-weight 0.1 "
        "--group-weight 0.2 --preserve-totals --floor 1e-4 --table parquet --no-plots --interactive"
    )
    assert (status, err) == (0, "")
    data = lsp.count(
        city.events,
        lsp.Zones.from_polygons(city.districts, "name", neighbours="edge"),
        lsp.Calendar.weekly("6h"),
        observed=[("2024-01-01", "2024-01-10"), ("2024-01-12", "2024-01-22")],
        outages=("2024-01-03 06:00", "2024-01-04"),
    )
    model = lsp.regularized_model(
        data,
        zone_weight=0.1,
        time_groups="hour",
        group_weight=0.2,
        floor=1e-4,
        preserve_totals=True,
    )
    assert saved().data.report == data.report
    assert saved().certificate.upper == pytest.approx(model.solve().certificate.upper, rel=1e-7)
    assert len(pd.read_parquet("laspated-fit/rates.parquet")) == data.arrivals.size
    assert "Downtown" in Path("laspated-fit/map.html").read_text(encoding="utf-8")


ZONINGS = {
    "--grid 3 2": lambda city: lsp.Zones.grid(city.border, 3, 2),
    "--grid-size 4": lambda city: lsp.Zones.grid(city.border, size=4),
    "--hexagons 6": lambda city: lsp.Zones.hexagons(city.border, 6),
    "--quadtree 150": lambda city: lsp.Zones.quadtree(city.border, city.events, max_events=150),
    "--voronoi @stations.geojson": lambda city: lsp.Zones.voronoi(city.border, city.stations),
    "--nearest-node @streets.geojson": lambda city: lsp.Zones.voronoi(city.border, city.stations),
}


@pytest.mark.slow
@pytest.mark.parametrize("flags", ZONINGS)
def test_every_zoning(run, city, flags):
    assert run(f"fit @calls.csv --border @border.geojson {flags} --step 1D {QUICK}")[0] == 0
    expected = lsp.count(city.events, ZONINGS[flags](city), lsp.Calendar.weekly("1D"))
    np.testing.assert_array_equal(saved().data.arrivals, expected.arrivals)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "slots"),
    [
        ("@calls.csv --period day --step 6h 18h", 2),
        ("@calls.csv --period year", 12),
        ("@calls.csv --period 10D --step 5D --origin 2024-01-01", 2),
        ("@calls.csv --step 12h --holidays US-IL", 14 + 2),
        ("@numbers.csv --period 24 --step 8 --observed 0 100", 3),
    ],
)
def test_calendars(run, flags, slots):
    assert run(f"fit {flags} --grid 1 1 {QUICK}")[0] == 0
    assert len(saved().data.calendar) == slots


@pytest.mark.slow
def test_every_format_gives_the_same_counts(run, city, table):
    table.to_parquet("a.parquet")
    table.to_excel("a.xlsx", index=False)
    table.to_csv("a.csv.gz", sep=";", decimal=",", index=False)
    table.to_csv("a.txt", sep="\t", encoding="utf-16", index=False)
    city.events.astype({"type": str}).to_crs(32616).to_file("a.gpkg")
    parts = {name: getattr(table["Time"].dt, name) for name in ("year", "month", "day", "hour")}
    table.drop(columns="Time").assign(**parts).to_csv("parts.csv", index=False)
    table.assign(Date=table["Time"].dt.date, Time=table["Time"].dt.time).to_csv(
        "two.csv", index=False
    )
    expected = lsp.count(city.events, lsp.Zones.grid(city.border, 2, 2), lsp.Calendar.weekly("12h"))
    for name in (
        "a.parquet",
        "a.xlsx",
        "a.csv.gz",
        "a.txt --separator tab",
        "a.gpkg",
        "parts.csv",
        "two.csv",
    ):
        flags = "--tz America/Chicago --border @border.geojson --grid 2 2 --step 12h"
        assert run(f"fit {name} {flags} {QUICK}")[::2] == (0, ""), name
        np.testing.assert_array_equal(saved().data.arrivals, expected.arrivals, name)


def test_a_date_is_not_taken_for_the_whole_time(run, table):
    clock = table["Time"].dt
    table.drop(columns="Time").assign(date=clock.date, clock=clock.time).to_csv(
        "a.csv", index=False
    )
    assert "Name the time with --time" in run("fit a.csv")[2]


@pytest.mark.slow
def test_strays_do_not_stretch_the_border(run, table):
    table = table.dropna().reset_index(drop=True)
    table.loc[:39, ["lon", "lat"]] = 0.0
    table.loc[40, "lon"] = 89.0
    table.to_csv("a.csv", index=False)
    _, _, err = run(f"fit a.csv --grid 2 2 --no-type {QUICK}")
    assert "The border leaves out 41 of the events" in err
    assert saved().data.report.rows("outside_zones").tolist() == list(range(41))
    assert saved().data.zones.area.sum() < 500


@pytest.mark.slow
def test_a_map_without_a_crs_is_in_that_of_the_flag(run, city):
    city.districts.to_file("zones.shp")
    Path("zones.prj").unlink()
    assert "--crs 4326" in run(f"fit @calls.csv --polygons zones.shp {QUICK}")[2]
    assert run(f"fit @calls.csv --polygons zones.shp --crs 4326 {QUICK}")[0] == 0


@pytest.mark.slow_after(14)
@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("fit", 2, "FILE"),
        ("fitt", 2, "invalid choice"),
        ("fit @calls.csv --hex 8", 2, "did you mean --hexagons?"),
        ("fit @calls.csv --grid 2 2 --hexagons 8", 2, "not allowed with"),
        ("fit @calls.csv --zone-weight nan", 2, "--zone-weight"),
        ("fit @calls.csv --zone-id name", 2, "--zone-id needs --polygons"),
        ("fit @calls.csv --x lon", 2, "--x needs --y"),
        ("fit absent.csv", 1, "absent.csv"),
        ("fit @unusual.csv", 1, "Name the time with --time"),
        ("fit @calls.csv --type kind", 1, "no column 'kind'"),
        ("fit @ambiguous.csv", 1, "--time-format 'day first' or 'month first'"),
        ("fit @calls.csv --tz Mars", 1, "Give --tz a name"),
        ("fit @calls.csv --crs 99999", 1, "Unknown --crs 99999"),
        ("fit @calls.csv --hexagons 16", 1, "--hexagons must be"),
        ("fit @calls.csv --grid 9999 9999", 1, "Give --grid smaller numbers"),
        ("fit @calls.csv --polygons @map.gpkg", 1, "Choose one with --zone-layer."),
        ("fit @calls.csv --step soon", 1, "--step must be"),
        ("fit @numbers.csv", 1, "--period 168 --step 1"),
        ("fit @calls.csv --observed 2024-02-01 2024-01-01", 1, "in --observed is empty"),
        ("fit @calls.csv --group-weight 1 --time-groups shift", 1, "--time-groups one of"),
        ("fit @calls.csv --out @calls.csv", 1, "is not a folder"),
        ("fit rates.csv --out .", 1, "would overwrite rates.csv"),
        ("replicate --data absent", 1, "absent"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(run, line, status, cause):
    result, _, err = run(line)
    assert result == status
    assert re.fullmatch(r"laspated-cvx: error: .*\n", err)
    assert cause in err
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_the_flag_that_an_error_names_settles_it(run):
    assert run(f"fit @ambiguous.csv --time-format 'day first' --grid 1 1 {QUICK}")[0] == 0
    assert saved().data.report.window[0][1] == pd.Timestamp("2024-01-12")


def test_users_text_is_not_reworded(run):
    Path("tz=1.csv").write_text("time,max_iter,x=1\n1,2,3\n")
    err = run("fit tz=1.csv")[2]
    assert "tz=1.csv has no geometry. Name the coordinates with --x (longitude)" in err
    assert "'max_iter', 'x=1'" in err


def test_python_is_spoken_again_after_the_command(run, files):
    assert "--time-format" in run("fit @ambiguous.csv")[2]
    with pytest.raises(lsp.InputError, match="time_format='day first'"):
        lsp.read_events(files / "ambiguous.csv", time="Time", x="lon", y="lat")


@pytest.mark.slow
def test_a_solve_cut_short_is_written_and_says_so(run):
    status, out, err = run("fit @calls.csv --grid 3 3 --zone-weight 1 --max-iter 0 --no-plots")
    assert status == 3
    assert "NOT converged" in out
    assert re.search(r"^laspated-cvx: warning: .*Raise --max-iter\.$", err, re.MULTILINE)
    assert not saved().converged


@pytest.mark.slow
def test_files_of_an_earlier_run_are_pointed_out(run):
    run(f"fit @calls.csv --grid 1 1 {QUICK}")
    assert (
        "not from this run: rates.csv."
        in run(f"fit @calls.csv --grid 1 1 --table parquet {QUICK}")[2]
    )


@pytest.mark.slow
def test_the_demo(run):
    status, out, err = run("demo --no-plots")
    assert (status, err) == (0, "")
    assert "five busiest districts" in Path(out.split()[-1]).read_text(encoding="utf-8")
    fit = lsp.load("laspated-demo/fit.nc")
    assert fit.certificate.relative_gap <= 1e-8
    assert fit.data.report.total == len(lsp.datasets.city().events)


def test_replicate_hands_over_its_folders(run, monkeypatch):
    calls = []

    def replicate(folder, *, rio):
        calls.append((folder.name, rio))
        return [folder / "table1.csv"]

    monkeypatch.setattr("laspated_cvx.datasets._replication.replicate", replicate)
    assert "table1.csv" in run("replicate --out here --data rio")[1]
    assert "It needs --data" in run("replicate")[1]
    assert calls == [("here", "rio"), ("laspated-replication", None)]


def test_the_version_and_the_help(run):
    assert run("--version") == (0, f"laspated-cvx {version('laspated-cvx')}\n", "")
    assert "replicate" in run("")[1]


@pytest.mark.parametrize("command", ["demo", "fit", "forecast", "replicate"])
def test_the_manual_has_every_flag(run, command):
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text(encoding="utf-8")
    flags = set(re.findall(r"^  (--[\w-]+)", run(f"{command} --help")[1], re.MULTILINE))
    assert "--out" in flags
    assert flags <= set(re.findall(r"--[\w-]+", manual))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_exits_cleanly_and_ascii_terminals_work(files, tmp_path):
    with subprocess.Popen(
        [*PROGRAM, "fit", files / "calls.csv"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background jobs with this signal ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert any(line.startswith("Counts of") for line in process.stdout)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=120)
    assert (process.returncode, err) == (130, "laspated-cvx: interrupted\n")


def test_gainesville_by_census_tract(run, real_data):
    calls, tracts = (
        real_data / "gainesville" / name for name in ("calls.csv.gz", "tracts.geojson")
    )
    flags = "--tz America/New_York --observed 2011-10-03 2014-06-30 --zone-weight 0.01 --no-plots"
    assert run(f"fit '{calls}' --polygons '{tracts}' {flags}")[0] == 0
    fit = saved()
    assert (fit.data.report.no_location, fit.data.report.outside_zones) == (7, 4)
    totals = fit.data.arrivals.sum(["zone", "time"]).to_series().to_dict()
    assert totals == {"EMS": 31_388, "ALM": 3_520, "FIRE": 2_411, "HAZ": 1_332, "SVC": 456}
    assert fit.solver == "projected_gradient"
    assert fit.certificate.relative_gap <= 1e-8
