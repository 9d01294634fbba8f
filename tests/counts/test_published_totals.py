"""Tables of totals and of covariates, as they are published."""

import pandas as pd
import pytest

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
