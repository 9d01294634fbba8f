"""Tables of totals and of covariates, as they are published."""

import geopandas as gpd
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp

DAYS = lsp.Calendar.weekly("1D")
COLUMNS = {"time": "day", "zone": "zone", "count": "n"}


def long_table(**columns):
    days = pd.date_range("2024-01-01", periods=len(columns["a"]), name="day")
    return pd.DataFrame(columns, days).melt(var_name="zone", value_name="n", ignore_index=False)


def counted(table, **options):
    rows = lsp.read_events(table, **COLUMNS, **options)
    return lsp.count(rows, lsp.Zones.from_labels(rows["zone_label"]), DAYS)


def test_a_zone_that_is_the_total_of_the_others():
    a, b = pd.Series([11, 12, 9, 14, 8]).to_numpy(), [20, 17, 23, 19, 25]
    with pytest.warns(lsp.LaspatedWarning, match="zone 'Town' looks like the total"):
        counted(long_table(a=a, b=b, Town=a + b))
    # The total may hold events that were withheld from the parts.
    with pytest.warns(lsp.LaspatedWarning, match="zone 'TOTAL' looks like the total"):
        counted(long_table(a=[3], b=[4], TOTAL=[9]))
    with pytest.warns(lsp.LaspatedWarning, match="type 'All' looks like the total"):
        table = long_table(a=a, b=b, All=a + b).rename(columns={"zone": "kind"})
        counted(table.assign(zone="x"), type="kind")
    assert not counted(long_table(a=[3], b=[4], c=[7])).report.notes
    assert not counted(long_table(a=a, b=b, c=a + b + [0, 0, 1, 0, 0])).report.notes


@pytest.mark.parametrize(("keys", "what"), [(["day", "zone"], "time"), (["zone", "day"], "zone")])
def test_merged_cells_lose_no_totals_in_silence(keys, what, tmp_path):
    totals = long_table(a=[3, 4, 5], b=[1, 2, 3], c=[1, 1, 1]).groupby(keys).sum()
    totals.to_excel(path := tmp_path / "totals.xlsx")
    with pytest.warns(lsp.LaspatedWarning, match=f"6 of 9 rows of totals have no {what}.*merged"):
        assert counted(path).report.events.sum() == 21
    totals.to_excel(path, merge_cells=False)
    assert counted(path).arrivals.sum() == 21


def test_null_in_brackets_is_a_blank():
    table = pd.DataFrame({"day": "2024-01-01", "zone": ["7", "(null)"], "n": ["<Null>", "2"]})
    rows = lsp.read_events(table, **COLUMNS)
    assert rows["zone_label"].cat.categories.tolist() == [7]
    assert rows["n_events"].isna().tolist() == [True, False]


def test_zones_that_differ_only_in_case():
    with pytest.warns(lsp.LaspatedWarning, match="zones 'A', 'a' differ only in case"):
        assert counted(long_table(a=[3], A=[4])).arrivals.sum("time").values.tolist() == [[3, 4]]


def test_a_label_finds_its_zone_in_any_case():
    zones = lsp.Zones.from_labels(["B", "A"])
    data = lsp.count_file(long_table(a=[3], A=[4], b=[1]), zones, DAYS, **COLUMNS)
    assert data.arrivals.sum("time").values.tolist() == [[1, 7]]


@pytest.mark.parametrize(
    ("zones", "written"),
    [
        (["Gràcia", "Sant Martí", "L'Eixample"], ["GRACIA", "Sant  Marti", "L’Eixample"]),
        ([15.1, 15.01, 150.0], ["15.10", "0015.01", "150.00"]),
    ],
)
def test_a_label_finds_its_zone_without_accents_or_with_zeros(zones, written):
    table = pd.DataFrame({"day": "2024-01-01", "zone": written, "n": [1, 2, 3]})
    data = lsp.count_file(table, lsp.Zones.from_labels(zones), DAYS, **COLUMNS)
    assert data.arrivals.sum("time").values.tolist() == [[1, 2, 3]]


def test_zones_that_differ_only_in_a_zero_that_a_spreadsheet_stripped():
    with pytest.warns(lsp.LaspatedWarning, match="zones '02134', '2134' differ only in"):
        counted(long_table(a=[1], **{"02134": [3], "2134": [4], "21340": [5]}))


def test_numbered_labels_are_not_taken_for_positions_in_silence():
    squares = [shapely.box(k, 0, k + 1, 1) for k in range(3)]
    wards = gpd.GeoDataFrame({"people": [50, 70, 60], "ward": [1, 2, 3]}, geometry=squares)
    table = pd.DataFrame({"day": "2024-01-01", "zone": [1, 2], "n": [5, 6]})
    with pytest.warns(lsp.LaspatedWarning, match="numbered by position.*id='ward'"):
        lsp.count_file(table, lsp.Zones.from_polygons(wards), DAYS, **COLUMNS)
    data = lsp.count_file(table, lsp.Zones.from_polygons(wards, id="ward"), DAYS, **COLUMNS)
    assert data.arrivals.sum("time").values.tolist() == [[5, 6, 0]]
    unnumbered = lsp.Zones.from_polygons(wards.drop(columns="ward"))
    assert not lsp.count_file(table, unnumbered, DAYS, **COLUMNS).report.notes


def test_a_quadtree_of_totals_is_that_of_their_events():
    table = pd.DataFrame(
        {"t": 0, "x": [None, 9, 0.1, 0.3, 0.9], "y": 0.2, "n": [50, 50, 8, 7, None]}
    )
    place = {"time": "t", "x": "x", "y": "y", "crs": None}
    each = table.loc[table.index.repeat(table["n"].fillna(0)), ["t", "x", "y"]]
    totals, events = (
        lsp.Zones.quadtree(shapely.box(0, 0, 1, 1), rows, max_events=10)
        for rows in (lsp.read_events(table, **place, count="n"), lsp.read_events(each, **place))
    )
    assert totals == events and len(totals) == 7


def test_a_series_is_told_how_to_become_a_table():
    with pytest.raises(lsp.InputError, match="reset_index"):
        lsp.read_events(long_table(a=[3])["n"], **COLUMNS)


@pytest.mark.parametrize(
    ("labels", "covariates"),
    [
        ([1, 2, 3], pd.DataFrame({"zone": [3, 1, 2], "people": [30, 10, 20]})),
        ([0, 1, 2], pd.DataFrame({"Zone": [2, 0, 1], "people": [30, 10, 20]})),
        (["a", "b", "c"], pd.DataFrame({"ward": list("cabd"), "people": [30, 10, 20, 40]})),
        (["a", "b", "c"], {"people": {"c": 30, "a": 10, "b": 20}}),
    ],
)
def test_covariates_with_their_labels_in_a_column(labels, covariates):
    table = pd.DataFrame({"day": "2024-01-01", "zone": labels, "n": 1})
    zones = lsp.Zones.from_labels(labels)
    data = lsp.count_file(table, zones, DAYS, **COLUMNS, covariates=covariates)
    assert data.covariates.values.tolist() == [[10], [20], [30]]
