"""Sources whose parts disagree: folders of files, and exports pasted together."""

import geopandas as gpd
import openpyxl
import pandas as pd
import pytest
import shapely

from laspated_cvx import InputError, LaspatedWarning, read_events

CALL = gpd.GeoDataFrame(
    {"t": pd.to_datetime(["2021-03-04 10:00"], utc=True)},
    geometry=[shapely.Point(-43.2, -22.9)],
    crs=4326,
)
COLUMNS = {"time": "t", "x": "x", "y": "y"}


def folder(path, *frames):
    for k, frame in enumerate(frames):
        frame.to_parquet(path / f"{k}.parquet")
    return path


def saved(path, form, rows):
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row.split(","))
        book.save(path / "calls")
    else:
        text = ("\n\n" if form == "spaced" else "\n").join(rows)
        (path / "calls").write_text(text + "\n,\n" * (form == "ragged"))
    return path / "calls"


@pytest.mark.parametrize("other", [CALL.to_crs(31982), CALL.set_crs(None, allow_override=True)])
def test_files_in_different_crs(other, tmp_path):
    with pytest.raises(InputError, match=r"1\.parquet has .*one CRS"):
        read_events(folder(tmp_path, CALL.to_crs(32723), other), time="t")


def test_longitude_and_latitude_under_two_names(tmp_path):
    assert len(read_events(folder(tmp_path, CALL, CALL.to_crs("OGC:CRS84")), time="t")) == 2


@pytest.mark.parametrize("zone", ["Asia/Tokyo", None])
def test_files_in_different_time_zones(zone, tmp_path):
    folder(tmp_path, CALL, CALL.assign(t=CALL.t.dt.tz_convert(zone)))
    with pytest.raises(InputError, match="Give tz="):
        read_events(tmp_path, time="t")
    assert read_events(tmp_path, time="t", tz="UTC")["time"].tolist() == [CALL.t[0]] * 2


def test_a_file_without_any_time(tmp_path):
    times = read_events(folder(tmp_path, CALL.assign(t=None), CALL), time="t")["time"]
    assert times.dt.hour.fillna(-1).tolist() == [-1, 10]


@pytest.mark.parametrize("form", ["plain", "spaced", "ragged", "xlsx"])
def test_a_second_header(form, tmp_path):
    first = ["t,x,y", "2021-03-04,1,2"]
    events = read_events(saved(tmp_path, form, [*first, "T, X,Y", "2021-03-05,3,4"]), **COLUMNS)
    assert events.geometry.x.tolist() == [1, 3]
    for header in ("t,y,x", "x,t,y", "t,id,x,y"):
        with pytest.raises(InputError, match=r"(Line|Row) [35] .*second header"):
            read_events(saved(tmp_path, form, [*first, header, "2021-03-05,4,3"]), **COLUMNS)


@pytest.mark.parametrize(
    "rows",
    [
        ["t,note,x,y", '2021-03-04,",1,2', '2021-03-05,",3,4'],
        ["note,t,x,y", '"a,2021-03-04,1,2', "b,2021-03-05,1,2", 'c",2021-03-06,3,4'],
        ["t,x,y,note", '2021-03-04,1,2,"a', '2021-03-05,3,4,pipe of 5"'],
    ],
)
def test_rows_between_two_stray_quotes_are_named(rows, tmp_path):
    with pytest.warns(LaspatedWarning, match=r"line\(s\) 2 .* look like rows"):
        read_events(saved(tmp_path, "plain", rows), **COLUMNS)


@pytest.mark.parametrize(
    "rows",
    [
        ["note,t,x,y", '"smoke, heat, 2 cars, 1 bus', 'no injuries",2021-03-04,1,2'],
        ["t,x,y,note", '2021-03-04,1,2,"smoke', 'heat, 2 cars, 1 bus, no injuries"'],
    ],
)
def test_a_note_of_several_lines_is_one_cell(rows, tmp_path):
    assert len(read_events(saved(tmp_path, "plain", rows), **COLUMNS)) == 1
