"""Files written as three agencies write theirs. `test_published_files` reads the real ones."""

import csv
import zipfile

import numpy as np
import pandas as pd
import pytest

import laspated_cvx as lsp

ROWS = 2000
DAYS = lsp.Calendar.weekly("1D")


def simulated(lon, lat, tz):
    """Events of the year 2021, within two degrees of a place."""
    rng = np.random.default_rng(0)
    seconds = pd.to_timedelta(rng.integers(0, 365 * 86_400, ROWS), "s")
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2021-01-01", tz=tz) + seconds,
            "x": (lon + rng.uniform(-2, 2, ROWS) + 180) % 360 - 180,
            "y": lat + rng.uniform(-2, 2, ROWS),
        }
    )


def assert_counted(path, events, truth, **columns):
    """Check the events that have a time and a place, and their counts, whole and in chunks."""
    kept = events.loc[truth.index]
    assert (kept.time == truth.time).all()
    np.testing.assert_allclose(kept.get_coordinates(), truth[["x", "y"]], rtol=1e-14)
    zones = lsp.Zones.grid(lsp.bounding_box(events), 4, 4)
    data = lsp.count(events, zones, DAYS)
    by_day = np.bincount(truth.time.dt.day_of_week)
    assert data.arrivals.sum(["type", "zone"]).values.tolist() == by_day.tolist()
    assert data.exposure[0, 0].sum() == 365 * 24
    assert lsp.count_file(path, zones, DAYS, chunk_rows=700, **columns).report == data.report
    return data


def test_a_zip_in_latin_1_with_decimal_commas_and_the_clock_apart(tmp_path):
    truth, path = simulated(-47, -23, "America/Sao_Paulo"), tmp_path / "crashes.zip"
    kinds = np.resize(["Com Vítimas Feridas", "Sem Vítimas", "Com Vítimas Feridas"], ROWS)
    table = {"dia": truth.time.dt.date, "horario": truth.time.dt.time, "classe": kinds}
    text = pd.DataFrame(table | {"latitude": truth.y, "longitude": truth.x}).to_csv(
        sep=";", decimal=",", index=False, quoting=csv.QUOTE_NONNUMERIC
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("2021.csv", text.encode("latin-1"))
    columns = {"time": ["dia", "horario"], "x": "longitude", "y": "latitude", "type": "classe"}
    columns["tz"] = "America/Sao_Paulo"
    data = assert_counted(path, lsp.read_events(path, **columns), truth, **columns)
    totals = data.arrivals.sum(["zone", "time"]).to_series().to_dict()
    assert totals == {"Com Vítimas Feridas": 1333, "Sem Vítimas": 667}


def test_utc_stamps_and_long_decimals_across_180(tmp_path):
    truth, path = simulated(179.5, -37, "Pacific/Auckland"), tmp_path / "quakes.csv"
    stamps = truth.time.dt.tz_convert("UTC").dt.strftime("%Y-%m-%dT%H:%M:%S.000Z")
    table = pd.DataFrame({"origintime": stamps, "longitude": truth.x, "latitude": truth.y})
    table.to_csv(path, index=False, float_format="%.17f")
    columns = {"time": "origintime", "x": "longitude", "y": "latitude", "tz": "Pacific/Auckland"}
    assert_counted(path, lsp.read_events(path, **columns), truth, **columns)
    west, _, east, _ = lsp.bounding_box(path).total_bounds
    assert east - west == pytest.approx(4, abs=0.2)


def test_twelve_hour_stamps_with_an_offset_some_at_hour_24(tmp_path):
    truth, path = simulated(-122, 47, "America/Los_Angeles"), tmp_path / "calls.csv"
    stamps = truth.time.dt.tz_convert("UTC").dt.strftime("%m/%d/%Y %I:%M:%S %p %z")
    table = pd.DataFrame({"Datetime": stamps, "Latitude": truth.y, "Longitude": truth.x})
    table.loc[[144, 900], "Datetime"] = "2021-03-04T24:22:00+00:00"
    table.loc[[5, 6, 1500], ["Latitude", "Longitude"]] = np.nan
    table.to_csv(path, index=False)
    columns = {"time": "Datetime", "x": "Longitude", "y": "Latitude", "tz": "America/Los_Angeles"}
    with pytest.warns(lsp.LaspatedWarning, match=r"2 of 2,000 rows: row 144 \(line 146\).*hour 24"):
        events = lsp.read_events(path, **columns)
        report = assert_counted(path, events, truth.drop([5, 6, 144, 900, 1500]), **columns).report
    assert (report.counted, report.no_location, report.no_time) == (ROWS - 5, 3, 2)
