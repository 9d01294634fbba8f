"""Rows that stand for several events, zones named by label, and covariates."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import laspated_cvx as lsp

DAYS = lsp.Calendar.weekly("1D")
NAMES = ["north", "south", "west"]
LABELS = lsp.Zones.from_labels(NAMES, pairs=[("north", "west"), ("west", "south")])
BOXES = lsp.Zones.from_polygons(
    gpd.GeoDataFrame({"name": NAMES}, geometry=[shapely.box(k, 0, k + 1, 1) for k in range(3)]),
    id="name",
)
TOTALS = {"time": "day", "zone": "district", "count": "n"}


def table(days, districts="north", n=1, **more):
    columns = {"time": pd.to_datetime(days), "zone_label": districts, "n_events": n}
    return pd.DataFrame(columns | more)


@pytest.fixture(scope="module")
def crashes():
    """Events with both a point and a district, and their totals by day, district and kind."""
    rng = np.random.default_rng(0)
    district = rng.choice(3, 3000, p=[0.6, 0.38, 0.02])
    seconds = pd.to_timedelta(rng.integers(0, 140 * 86400, 3000), "s")
    frame = pd.DataFrame({"time": pd.Timestamp("2021-08-04") + seconds, "x": district + 0.5})
    frame = frame.assign(
        y=0.5, district=np.take(NAMES, district), kind=rng.choice(["a", "b"], 3000)
    )
    keys = [frame["time"].dt.strftime("%Y-%m-%d").rename("day"), "district", "kind"]
    return frame, frame.groupby(keys).size().reset_index(name="n")


def assert_same_counts(first, second):
    assert first.to_frame().equals(second.to_frame()) and first.unlocated.equals(second.unlocated)
    assert first.periods.equals(second.periods)
    some = [first.select_periods([0, 3]), second.select_periods([0, 3])]
    assert some[0].to_frame().equals(some[1].to_frame())


def test_totals_by_day_and_label_equal_the_events(crashes, tmp_path):
    frame, totals = crashes
    common = {"type": "kind", "tz": "Europe/Madrid"}
    events = lsp.read_events(frame, time="time", x="x", y="y", crs=None, **common)
    expected = lsp.count(events, BOXES, DAYS)
    assert len(totals) < 140 * 3 * 2  # a day without a row had no event
    totals.to_csv(path := tmp_path / "totals.csv", index=False)
    for zones in (BOXES, LABELS):
        data = lsp.count(lsp.read_events(path, **TOTALS, **common), zones, DAYS)
        chunked = lsp.count_file(path, zones, DAYS, chunk_rows=70, **TOTALS, **common)
        assert_same_counts(data, expected)
        assert_same_counts(chunked, expected)
        assert chunked.report == data.report
        assert (data.report.counted, data.report.events["counted"]) == (len(totals), 3000)


def test_totals_on_workers(crashes, tmp_path):
    distributed = pytest.importorskip("distributed")
    crashes[1].to_parquet(path := tmp_path / "totals", partition_cols=["kind"])
    options = TOTALS | {"type": "kind", "covariates": {"people": [3, 2, 1]}}
    local = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with distributed.Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", **local) as client:
        data = lsp.count_file(path, LABELS, DAYS, client=client, **options)
    here = lsp.count_file(path, LABELS, DAYS, **options)
    assert_same_counts(data, here)
    assert data.report == here.report and data.arrivals.sum() == 3000
    assert data.covariates.values.ravel().tolist() == [3, 2, 1]


def test_a_list_of_files_names_each_rows_file(tmp_path):
    rows = {"a.csv": "2021-01-04,north,3\n2021-01-05,,4\n", "b.csv": "2021-01-06,,5\n", "c.csv": ""}
    for name, text in rows.items():
        (tmp_path / name).write_text("day,district,n\n" + text)
    paths = [tmp_path / name for name in rows]
    report = lsp.count_file(paths, LABELS, DAYS, chunk_rows=1, **TOTALS).report
    assert report.files("no_location").tolist() == [str(path) for path in paths[:2]]
    assert report == lsp.count(lsp.read_events(paths, **TOTALS), LABELS, DAYS).report


def test_barcelona_by_district_and_day(real_data):
    path = real_data / "barcelona" / "crashes.csv.gz"
    frame = pd.read_csv(path).dropna(how="all")
    zones = lsp.Zones.from_labels(range(1, 11))
    events = lsp.read_events(path, time="time", zone="district", tz="Europe/Madrid")
    lockdown = "from 2020-03-21 up to 2020-03-23"
    with pytest.warns(lsp.LaspatedWarning, match=lockdown):
        expected = lsp.count(events, zones, DAYS)
    keys = [frame["time"].str[:10].rename("day"), "district"]
    totals = frame.groupby(keys, dropna=False).size().reset_index(name="n")
    data = lsp.count_file(totals, zones, DAYS, tz="Europe/Madrid", **TOTALS)
    assert_same_counts(data, expected)
    assert data.report.events.equals(expected.report.events)
    assert data.report.events.sum() == 118_653
    literal = pd.crosstab(frame["district"], pd.to_datetime(frame["time"]).dt.day_of_week)
    assert np.array_equal(data.arrivals[0], literal)


def test_totals_by_label_forecast_validate_thin_and_save(crashes, tmp_path):
    data = lsp.count_file(crashes[1], LABELS, DAYS, type="kind", **TOTALS)
    week = lsp.fit(data).forecast("2022-01-03", "2022-01-10")
    assert float(week.sum()) == pytest.approx(150, rel=0.1)
    tried = lsp.cross_validate(
        lambda part, w: lsp.regularized_model(part, zone_weight=w), data, [0, 0.01, 1e4], folds=2
    )
    assert tried.best < 1e4  # the districts differ
    kept, rest = data.thin(0.5, seed=0)
    assert (kept.arrivals + rest.arrivals).equals(data.arrivals)
    data.save(tmp_path / "counts.nc")
    again = lsp.load(tmp_path / "counts.nc")
    assert_same_counts(again, data)
    assert again.report == data.report and repr(again) == repr(data)


def test_the_report_adds_up_in_rows_and_in_events(tmp_path):
    rows = [
        ("2021-01-04", "north", 5, "a.csv"),
        ("2021-01-05", "north", -1, "a.csv"),
        ("2021-01-05", "south", 2.5, "b.csv"),
        ("2021-01-05", "west", None, "a.csv"),
        (None, "west", 7, "b.csv"),
        ("2021-02-01", "west", 11, "b.csv"),
        ("2021-01-06", None, 13, "c.csv"),
        ("2021-01-06", " ", 1, "c.csv"),
        ("2021-01-06", "east", 17, "c.csv"),
        ("2021-01-07", "south", 0, "c.csv"),
    ]
    days, districts, n, files = map(list, zip(*rows, strict=True))
    events = table(days, districts, n, source_file=files)
    with pytest.warns(lsp.LaspatedWarning, match="No zone has the label 'east', so 1 of 10"):
        data = lsp.count(events, LABELS, DAYS, observed=("2021-01-04", "2021-01-11"))
    data.save(tmp_path / "counts.nc")
    expected = {
        "counted": ([0, 9], 5),
        "no_count": ([1, 2, 3], 0),
        "no_time": ([4], 7),
        "outside_window": ([5], 11),
        "no_location": ([6, 7], 14),
        "outside_zones": ([8], 17),
    }
    for report in (data.report, lsp.load(tmp_path / "counts.nc").report):
        for name, (positions, size) in expected.items():
            assert report.rows(name).tolist() == positions
            assert (getattr(report, name), report.events[name]) == (len(positions), size)
            assert report.files(name).tolist() == [files[k] for k in positions]
        assert "10 rows with 54 events" in repr(report) and "8 from 'c.csv'" in repr(report)
    assert (data.arrivals.sum(), data.unlocated.sum()) == (5, 14)


def test_other_columns_change_nothing():
    events = table(["2021-01-04"]).drop(columns="n_events").assign(count=9, zone="south")
    data = lsp.count(events, LABELS, DAYS)
    assert data.arrivals.values[0, :, 0].tolist() == [1, 0, 0]
    assert data.report.events["counted"] == 1 and data.report.files("counted").tolist() == [None]


def test_rows_of_zero_events_set_the_window():
    days = pd.date_range("2021-01-06", "2021-06-03")
    data = lsp.count(table(days, n=(days == "2021-03-01") * 200), LABELS, DAYS)
    assert data.report.window == [(days[0], pd.Timestamp("2021-06-04"))]
    assert data.exposure[0, 0].sum() == 24 * len(days) and not data.report.notes


def test_large_totals_stay_exact():
    days = ["2021-01-04", "2021-01-04", "2021-01-11"]
    data = lsp.count(table(days, n=[2**31 - 1, 2**51, 1]), LABELS, DAYS)
    assert data.arrivals.max() == data.report.events["counted"] == 2**31 + 2**51
    assert data.thin(0.5, seed=0)[0].arrivals.max() == pytest.approx(2**50, rel=1e-5)
    with pytest.raises(lsp.LimitError, match="column of counts"):
        lsp.count(table(days, n=2**62), LABELS, DAYS)


@pytest.mark.parametrize("label", [7, "7", 7.0, "07", "7.0", " 7 "])
@pytest.mark.parametrize("zones", [[70, 7], ["70", "07"], ["x", "7"], [0.5, 7.0]])
def test_spellings_of_a_number_find_its_zone(label, zones):
    data = lsp.count(table(["2021-01-04"], [label]), lsp.Zones.from_labels(zones), DAYS)
    assert data.arrivals.values[0, :, 0].tolist() == [0, 1]


def test_an_ambiguous_label_finds_no_zone():
    events = table(["2021-01-04"] * 3, ["007", "07", "7"], [1, 2, 4])
    with (
        pytest.warns(lsp.LaspatedWarning, match="the label '7',"),
        pytest.warns(lsp.LaspatedWarning, match="zones '007', '07' differ only in"),
    ):
        data = lsp.count(events, lsp.Zones.from_labels(["007", "07"]), DAYS)
    assert data.arrivals.values[0, :, 0].tolist() == [1, 2]


def located(x, districts):
    points = [None if each is None else shapely.Point(each, 0.5) for each in x]
    sizes = 2 ** np.arange(len(x))
    return gpd.GeoDataFrame(table(["2021-01-04"] * len(x), districts, sizes), geometry=points)


def test_labels_place_only_the_rows_without_coordinates():
    events = located([0.5, 0.5, None, 9, 1.5], ["north", "south", "west", "north", "east"])
    data = lsp.count(events, BOXES, DAYS)
    assert data.arrivals.values[0, :, 0].tolist() == [3, 16, 4]
    assert data.report.rows("outside_zones").tolist() == [3]
    without_shapes = lsp.count(events[:4], LABELS, DAYS)
    assert without_shapes.arrivals.values[0, :, 0].tolist() == [9, 2, 4]


def test_labels_of_another_zoning_are_noticed():
    with pytest.warns(lsp.LaspatedWarning, match="2 of the 2 rows.*different zones"):
        lsp.count(located([0.5, 1.5, None], ["west"] * 3), BOXES, DAYS)


def test_zones_without_shapes_need_labels():
    with pytest.raises(lsp.InputError, match=r"no shapes.*zone="):
        lsp.count(located([0.5], ["north"]).drop(columns="zone_label"), LABELS, DAYS)


def test_rare_large_totals_are_no_sign_of_outages():
    days = pd.date_range("2021-01-04", periods=365)[np.random.default_rng(0).random(365) < 0.2]
    assert not lsp.count(table(days, n=500), LABELS, DAYS).report.notes


def test_a_gap_in_steady_totals_is_named():
    days = pd.date_range("2021-01-04", periods=365).delete([37, 38, 39])
    events = table(days, n=np.random.default_rng(0).poisson(500, len(days)))
    with pytest.warns(lsp.LaspatedWarning, match="2021-02-10 up to 2021-02-13"):
        lsp.count(events, LABELS, DAYS)


PEOPLE = pd.Series([1.0, 38, 60, 5], ["west", "south", "north", "east"], name="people")


@pytest.mark.parametrize(
    "given",
    [
        PEOPLE,
        PEOPLE.to_frame(),
        {"people": PEOPLE},
        {"people": [60, 38, 1]},
        pd.DataFrame({"people": [60, 38, 1]}),
        gpd.GeoDataFrame(PEOPLE, geometry=[shapely.Point(0, 0)] * 4),
        PEOPLE.rename_axis("zone").to_xarray(),
        PEOPLE.rename_axis("zone").to_frame().to_xarray(),
    ],
)
def test_covariates_are_aligned_by_label(crashes, given):
    expected = xr.DataArray([[60.0], [38], [1]], {"zone": NAMES, "covariate": ["people"]})
    events = lsp.read_events(crashes[1], **TOTALS)
    assert lsp.count(events, LABELS, DAYS, covariates=given).covariates.equals(expected)
    data = lsp.count_file(crashes[1], LABELS, DAYS, covariates=given, **TOTALS)
    assert data.covariates.equals(expected)


def test_numbered_zones_take_covariates_by_label():
    zones = lsp.Zones.from_labels([3, 2, 1])
    for index in (pd.RangeIndex(1, 4), ["01", "02", "03"]):
        given = pd.DataFrame({"people": [10, 20, 30]}, index)
        data = lsp.count(table(["2021-01-04"], 1), zones, DAYS, covariates=given)
        assert data.covariates.values.ravel().tolist() == [30, 20, 10]


def test_models_use_the_covariates_of_counts(crashes):
    data = lsp.count_file(crashes[1], LABELS, DAYS, covariates=PEOPLE, **TOTALS)
    rates = lsp.covariate_model(data).solve().intensity.values[0]
    daily = data.arrivals.values[0].sum(axis=0) / data.exposure.values[0, 0]
    np.testing.assert_allclose(rates, np.outer([60, 38, 1], daily) / 99, rtol=1e-3)
    assert data.select_periods([1]).covariates.equals(data.covariates)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (PEOPLE[1:], "no value for the zones 'west'"),
        (pd.concat([PEOPLE, PEOPLE]), "repeat"),
        ({"people": [1, 2]}, "2 entries along zone"),
        (PEOPLE.where(PEOPLE > 1), "NaN"),
        ({}, "empty"),
    ],
)
def test_bad_covariates_name_the_cause(crashes, given, cause):
    with pytest.raises(lsp.InputError, match=cause):
        lsp.count_file(crashes[1], LABELS, DAYS, covariates=given, **TOTALS)


def test_arrays_take_a_dict_of_series_by_label():
    arrivals = xr.DataArray([1, 2, 3], {"zone": NAMES})
    data = lsp.Counts.from_arrays(arrivals, 1, 1, covariates={"people": PEOPLE[:3]})
    assert data.covariates.values.ravel().tolist() == [60, 38, 1]
