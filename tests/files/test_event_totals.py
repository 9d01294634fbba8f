"""Rows that stand for several events, or that name a zone in place of a point."""

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from laspated_cvx import InputError, LaspatedWarning, read_events
from laspated_cvx._events.read import iter_event_chunks


def table(**columns):
    return pd.DataFrame({"t": "2021-03-04", "z": "north"} | columns)


def saved(frame, folder, suffix):
    write = getattr(frame, {"xlsx": "to_excel"}.get(suffix, f"to_{suffix}"))
    write(path := folder / f"a.{suffix}", index=False)
    return path


def values(column):
    return [None if pd.isna(value) else value for value in column]


def counts(source, **options):
    return values(read_events(source, time="t", zone="z", count="n", **options)["n_events"])


@pytest.mark.slow_after(10)
@pytest.mark.parametrize(
    "cells",
    [
        [1234, 3, 0, None],
        ["1234", "3.0", "0.00", ""],
        ["1234,0", "3,0", "0", "NA"],
        ["1,234", "3", "0", " "],
        ["1,234.00", "3.00", "0.00", "-"],
        ["1.234,00", "3,00", "0,00", None],
        ["1.234", "3,0", "0", None],
        ["1 234", "+3", "00", None],
        ["1\u202f234", "3", "0", None],
        ["1'234", "3", "0", None],
        ["1.234e3", "3.000", "0.000", None],
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_counts_in_any_spelling(cells, suffix, tmp_path):
    assert counts(saved(table(n=cells), tmp_path, suffix)) == [1234, 3, 0, None]


def test_a_count_that_may_have_decimals_or_thousands():
    for cells in ["12.500", "3"], ["12,000", "3,000"], ["12.000", "3.000"]:
        with pytest.raises(InputError, match=r"'12[.,][05]00' in column 'n' .* decimal=','"):
            counts(table(n=cells))
    assert counts(table(n=["12.500", "3"]), decimal=",") == [12500, 3]
    assert counts(table(n=["12.000", "3.000"]), decimal=".") == [12, 3]
    assert counts(table(n=["12.500", "3"], x="2,5", y="41,5"), x="x", y="y") == [12500, 3]
    assert counts(table(n=["12.000", "3.000"], x="2.5", y="41.5"), x="x", y="y") == [12, 3]


def test_a_bad_count_keeps_its_row():
    cells = ["-1", "2.5", "<5", "inf", "1e30", "1,000"]
    with pytest.warns(LaspatedWarning, match="not a whole number .* 5 of 6 rows: row 0 '-1', "):
        assert counts(table(n=cells)) == [None] * 5 + [1000]


def test_a_column_without_any_number_is_refused():
    with pytest.raises(InputError, match="must hold numbers of events"):
        counts(table(n=["a", "b"]))


def test_columns_come_only_with_their_options():
    source = table(n=[1], x=1, y=2)
    assert list(read_events(source, time="t", x="x", y="y")) == ["time", "type", "geometry"]
    events = read_events(source, time="t", zone="z", count="n")
    assert events.dtypes[["n_events", "zone_label"]].astype(str).tolist() == ["Int64", "category"]
    assert events.geometry.isna().all()


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        ([10, None, 2], [10, None, 2]),
        (["10.0", "NA", " 2"], [10, None, 2]),
        (["01", "", "2"], ["01", None, "2"]),
        (["NA", " ", "Gràcia "], ["NA", None, "Gràcia"]),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_zone_labels_do_not_depend_on_format_or_chunks(cells, labels, suffix, tmp_path):
    path = saved(table(z=cells), tmp_path, suffix)
    assert values(read_events(path, time="t", zone="z")["zone_label"]) == labels
    chunks = list(iter_event_chunks(path, time="t", zone="z", chunk_rows=1))
    assert values(chunk.zone[0] for chunk in chunks) == labels
    assert len({str(chunk.zone.cat.categories.dtype) for chunk in chunks}) == 1


@pytest.mark.parametrize("suffix", ["gpkg", "parquet"])
def test_with_labels_points_are_kept_and_outlines_passed_over(suffix, tmp_path):
    shapes = [shapely.Point(1, 2), shapely.box(0, 0, 1, 1), shapely.box(0, 0, 1, 1)]
    layer = gpd.GeoDataFrame(table(z=["a", "b", "c"]), geometry=shapes, crs=4326)
    (layer.to_file if suffix == "gpkg" else layer.to_parquet)(path := tmp_path / f"a.{suffix}")
    assert read_events(path, time="t", zone="z").geometry.tolist() == [shapes[0], None, None]
    pd.DataFrame(layer.drop(columns="geometry")).to_parquet(tmp_path / "b.parquet")
    assert read_events(tmp_path / "b.parquet", time="t", zone="z").geometry.isna().all()


@pytest.mark.slow_after(7)
@pytest.mark.parametrize(
    "name",
    [
        *("count", "COUNT", "n", "Total", "freq", "calls", "n_events", "Number of incidents"),
        *("CrimeCount", "incident_count", "# of calls", "Anzahl", "Número de accidentes"),
    ],
)
def test_an_unread_count_is_pointed_out(name, tmp_path):
    path = saved(table(x=1, y=2, **{name: [4, 0, 7]}), tmp_path, "csv")
    with pytest.warns(LaspatedWarning, match=f"looks like a count of events.* count='{name}'"):
        assert len(read_events(path, time="t", x="x", y="y")) == 3
    assert read_events(path, time="t", x="x", y="y", count=name)["n_events"].sum() == 11


@pytest.mark.parametrize(
    "columns",
    [
        *(
            {name: [4, 0, 7]}
            for name in (
                *("county", "country", "account", "Number_of_Casualties", "vehicle_count"),
                *("incident_number", "call no", "number", "total_injured", "case", "event"),
            )
        ),
        {"count": [1, 1, 1]},
        {"count": ["Theft", "Fraud", "Arson"]},
        {"total": [4.5, 3.2, 7.25]},
        {"n": [1, 2, 3]},
        {"total": [4, 0, 7], "t": "2021-03-04 10:07"},
    ],
    ids=str,
)
def test_other_columns_are_not_taken_for_counts(columns):
    assert len(read_events(table(**columns), time="t", zone="z")) == 3  # a warning would raise


def test_several_columns_make_one_type():
    source = table(a=["EMS", "EMS", "FIRE", None, "EMS"], b=[1, 2, None, None, 1])
    with pytest.warns(LaspatedWarning, match=r"type is missing in 1 of 5 rows: row 3\."):
        events = read_events(source, time="t", zone="z", type=["a", "b"])
    labels = ["EMS / 1", "EMS / 2", "FIRE / (missing)", "(missing)", "EMS / 1"]
    assert events["type"].tolist() == labels
    numbers = table(a=[1, 2], b=[3, 4])
    for columns, expected in (("a", "b"), ["1 / 3", "2 / 4"]), (["a"], [1, 2]):
        assert read_events(numbers, time="t", zone="z", type=columns)["type"].tolist() == expected
    with pytest.raises(InputError, match="zone takes one of the names"):
        read_events(numbers, time="t", zone=["a", "b"])
