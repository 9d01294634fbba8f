import warnings

import geopandas as gpd
import numpy as np
import pytest
import shapely

import laspated_cvx as lsp

HOURS = lsp.Calendar.weekly("1h")


@pytest.fixture(scope="module")
def gainesville(real_data):
    path = real_data / "gainesville" / "calls.csv.gz"
    return lsp.read_events(path, time="time", x="lon", y="lat", type="type", tz="America/New_York")


@pytest.mark.parametrize(
    ("name", "zones", "calls", "pairs"),
    [
        ("grid", 76, 229_488, 247),
        ("districts", 160, 229_488, 417),
        ("hex7", 226, 218_313, 594),
        ("hex8", 1593, 227_302, 4509),
    ],
)
def test_rio(real_data, name, zones, calls, pairs):
    data = lsp.read_laspated(real_data / "rio" / "counts" / name)
    assert data.arrivals.shape == (3, zones, 336) and data.arrivals.sum() == calls
    assert len(data.edges) == len(data.distances) == pairs
    assert data.covariates.shape == (zones, 4)
    assert data.exposure.values[0, 0, ::48].tolist() == [52.5] * 4 + [52] * 3


def test_rio_is_written_back(real_data, tmp_path):
    data = lsp.read_laspated(real_data / "rio" / "counts" / "grid")
    data.to_laspated(tmp_path)
    again = lsp.read_laspated(tmp_path)
    assert again.to_frame().equals(data.to_frame()) and again.covariates.equals(data.covariates)
    assert np.array_equal(again.edges, data.edges)
    assert np.array_equal(again.distances, data.distances)


def test_gainesville_tracts(real_data, gainesville):
    tracts = lsp.Zones.from_polygons(real_data / "gainesville" / "tracts.geojson")
    data = lsp.count(gainesville, tracts, HOURS, observed=[("2011-10-03", "2014-06-30")])
    report = data.report
    assert (report.counted, report.no_location, report.outside_zones) == (39_107, 7, 4)
    assert report.total == 58_873 and len(data.periods) == 143
    totals = data.arrivals.sum(["zone", "time"]).to_series().to_dict()
    assert totals == {"EMS": 31_388, "ALM": 3520, "FIRE": 2411, "HAZ": 1332, "SVC": 456}
    assert data.exposure.values[0, 0, 144:148].tolist() == [143, 146, 140, 143]
    with pytest.warns(lsp.LaspatedWarning, match="2014-07-01 up to 2014-08-01"):
        lsp.count(gainesville, tracts, HOURS)


def test_gainesville_training_and_test_weeks(gainesville):
    border = gpd.GeoSeries([shapely.box(-82.4405, 29.5905, -82.2485, 29.7345)], crs=4326)
    zones = lsp.Zones.grid(border, 16, 16)
    data = lsp.count(gainesville, zones, HOURS, observed=("2011-10-03", "2014-06-30"))
    early = data.periods < "2013-09-30"
    assert data.arrivals.shape == (5, 256, 168)
    assert data.select_periods(early).arrivals.sum() == 27_864
    assert data.select_periods(~early).arrivals.sum() == 10_803


def count_as_published(path, **columns):
    with warnings.catch_warnings(action="ignore", category=lsp.LaspatedWarning):
        events = lsp.read_events(path, **columns)
        zones = lsp.Zones.grid(lsp.bounding_box(events), 8, 8)
        data = lsp.count(events, zones, HOURS)
        assert lsp.count_file(path, zones, HOURS, chunk_rows=9000, **columns).report == data.report
    assert data.arrivals.sum() == data.report.counted
    assert data.report.outside_zones == data.report.outside_window == 0
    return data


def test_brazil_as_published(real_data):
    data = count_as_published(
        real_data / "as-published" / "brazil-crashes-2021.zip",
        time=["data_inversa", "horario"],
        x="longitude",
        y="latitude",
        type="classificacao_acidente",
        tz="America/Sao_Paulo",
    )
    assert data.report.total == 64_539 and data.exposure[0, 0].sum() == 365 * 24
    totals = data.arrivals.sum(["zone", "time"]) + data.unlocated.sum("time")
    assert sorted(totals.values) == [4664, 11_689, 48_186]


def test_new_zealand_as_published(real_data):
    path = real_data / "as-published" / "new-zealand-quakes.csv"
    columns = {"time": "origintime", "x": "longitude", "y": "latitude", "tz": "Pacific/Auckland"}
    assert count_as_published(path, **columns).report.counted == 12_458


def test_seattle_as_published(real_data):
    path = real_data / "as-published" / "seattle-vehicle-calls.csv"
    columns = {"time": "Datetime", "x": "Longitude", "y": "Latitude", "type": "Type"}
    report = count_as_published(path, **columns, tz="America/Los_Angeles").report
    # The rows with hour 24 are not guessed at.
    assert (report.counted, report.no_location, report.no_time) == (13_771 - 50, 25, 25)
    assert "No event was counted from" in report.notes[0]
