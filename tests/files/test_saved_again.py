"""The same events, saved in every way that people save them, read back identically."""

import bz2
import gzip
import json
import lzma
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xlwt

from laspated_cvx import read_events
from laspated_cvx._events.read import iter_event_chunks

TZ = "America/New_York"
COLUMNS = {"time": "time", "x": "lon", "y": "lat", "type": "type", "tz": TZ}
POINTS = {"time": "time", "type": "type", "tz": TZ}


def text(change=lambda csv: csv, encoding="utf-8", **options):
    def save(table, folder):
        content = change(table.to_csv(index=False, lineterminator="\n", **options))
        (folder / "calls.csv").write_bytes(content.encode(encoding))
        return folder / "calls.csv", COLUMNS

    return save


def header(change):
    return text(lambda csv: change(csv.split("\n", 1)[0]) + "\n" + csv.split("\n", 1)[1])


def stamps(pattern):
    def save(table, folder):
        return text()(table.assign(time=pd.to_datetime(table.time).dt.strftime(pattern)), folder)

    return save


def packed(compress, suffix):
    def save(table, folder):
        path = folder / f"calls.csv{suffix}"
        path.write_bytes(compress(table.to_csv(index=False).encode()))
        return path, COLUMNS

    return save


def zipped(save):
    def save_zipped(table, folder):
        _, columns = save(table, folder)
        files = list(folder.iterdir())
        with zipfile.ZipFile(folder / "calls.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("README.txt", "About these calls")
            for path in files:
                archive.write(path, f"export/{path.name}")
                archive.writestr(f"__MACOSX/export/._{path.name}", "resource fork")
        return folder / "calls.zip", columns

    return save_zipped


def typed(table):
    return table.assign(time=pd.to_datetime(table.time))


def excel(table, folder, name="calls.xlsx"):
    with pd.ExcelWriter(folder / name) as book:
        pd.DataFrame({"Notes": ["Exported on Monday"]}).to_excel(book, sheet_name="About")
        typed(table).to_excel(book, sheet_name="Calls", index=False, startrow=2, startcol=1)
    return folder / name, COLUMNS


def old_excel(table, folder):
    book, stamp = xlwt.Workbook(), xlwt.easyxf(num_format_str="dd/mm/yy hh:mm")
    page = book.add_sheet("Calls")
    for r, row in enumerate([table.columns, *typed(table).itertuples(index=False)]):
        for c, cell in enumerate(row):
            if pd.notna(cell):
                page.write(r, c, cell, *([stamp] if c == 0 else []))
    book.save(str(folder / "calls.xls"))
    return folder / "calls.xls", COLUMNS


def written(write, name, encoding="utf-8", columns=COLUMNS):
    def save(table, folder):
        (folder / name).write_bytes(write(table).encode(encoding))
        return folder / name, columns

    return save


def records(table, **options):
    return table.to_json(orient="records", force_ascii=False, **options)


def socrata(table):
    rows = table.to_dict("records")
    return json.dumps([{k: str(v) for k, v in row.items() if pd.notna(v)} for row in rows])


def arcgis(table):
    instants = typed(table).time.dt.tz_localize(TZ, ambiguous=np.ones(len(table), bool))
    features = [
        {"attributes": {"time": int(instant.timestamp()) * 1000, "type": row.type}}
        | ({} if np.isnan(row.lon) else {"geometry": {"x": row.lon, "y": row.lat}})
        for instant, row in zip(instants, table.itertuples(), strict=True)
    ]
    fields = [{"name": "time", "type": "esriFieldTypeDate"}]
    return json.dumps({"spatialReference": {"wkid": 4326}, "fields": fields, "features": features})


def excel_in_two_columns(table, folder):
    when = typed(table).time
    table.assign(day=when.dt.normalize(), time=when.dt.time).to_excel(folder / "calls.xlsx")
    return folder / "calls.xlsx", COLUMNS | {"time": ["day", "time"]}


def parquet(change):
    def save(table, folder):
        change(table).to_parquet(folder / "calls.parquet")
        return folder / "calls.parquet", COLUMNS

    return save


def parquet_folder(table, folder):
    for part, rows in enumerate(np.array_split(np.arange(len(table)), 12)):
        typed(table).iloc[rows].to_parquet(folder / f"part.{part}.parquet")
    (folder / "_SUCCESS").touch()
    return folder, COLUMNS


def in_parts(table, folder):
    when, names = typed(table).time, ["year", "month", "day", "hour", "minute", "second"]
    path, _ = text()(table.assign(**{name: getattr(when.dt, name) for name in names}), folder)
    return path, COLUMNS | {"time": names}


def layer(name, change=lambda table: table):
    def save(table, folder):
        points = gpd.points_from_xy(table.lon, table.lat)
        points[table.lon.isna().to_numpy()] = None
        shapes = gpd.GeoDataFrame(change(table)[["time", "type"]], geometry=points, crs=4326)
        (shapes.to_parquet if name.endswith("parquet") else shapes.to_file)(folder / name)
        return folder / name, POINTS

    return save


def kml(table, folder):
    marks = [
        f'<Placemark><ExtendedData><Data name="time"><value>{row.time}</value></Data>'
        f'<Data name="type"><value>{row.type}</value></Data></ExtendedData>'
        + (
            ""
            if np.isnan(row.lon)
            else f"<Point><coordinates>{row.lon},{row.lat},0</coordinates></Point>"
        )
        + "</Placemark>"
        for row in table.itertuples()
    ]
    folders = "".join(
        f"<Folder><name>{name}</name>{''.join(part)}</Folder>"
        for name, part in [("early", marks[:50]), ("late", marks[50:])]
    )
    (folder / "calls.kml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?><kml xmlns="http://www.opengis.net/kml/2.2">'
        f"<Document>{folders}</Document></kml>",
        "utf-8",
    )
    return folder / "calls.kml", POINTS


COMMON_WAYS = {
    "semicolons": text(sep=";"),
    "decimal commas": text(sep=";", decimal=","),
    "latin-1": text(encoding="latin-1"),
    "utf-16": text(encoding="utf-16", sep="\t"),
    "byte-order mark": text(encoding="utf-8-sig"),
    "title rows": text(lambda csv: 'Calls, by type; "draft\nExported:,2020-01-01\n\n' + csv),
    "blank rows": text(lambda csv: csv.replace("\n", "\n\n,,,\n  \n", 40) + ",,,\n\n"),
    "header case": header(str.upper),
    "padded header": header(lambda names: " " + names.replace(",", " ,\xa0")),
    "parquet": parquet(typed),
    "gzip": packed(lambda data: gzip.compress(data, 1), ".gz"),
    "zip": zipped(text()),
    "excel": excel,
    "socrata": written(socrata, "calls.json"),
    "arcgis": written(arcgis, "calls.json", columns=POINTS),
}
OTHER_WAYS = {
    "quoted decimal commas": text(decimal=","),
    "pipes": text(sep="|"),
    "spaces": text(lambda csv: csv.replace(",", "   ")),
    "all quoted and padded": text(lambda csv: csv.replace('","', '", "'), quoting=1),
    "utf-16 without a mark": text(encoding="utf-16-be"),
    "utf-32": text(encoding="utf-32"),
    "decomposed accents": text(lambda csv: csv.replace("ê", "e\u0302", 3)),
    "crlf": text(lambda csv: csv.replace("\n", "\r\n")),
    "cr": text(lambda csv: csv.replace("\n", "\r").rstrip()),
    "sep line": text(lambda csv: "sep=;\n" + csv, sep=";"),
    "short rows": text(lambda csv: csv.replace(",,\n", "\n")),
    "separator after each row": text(lambda csv: csv.replace("\n", ",\n").replace(",\n", "\n", 1)),
    "two files joined": text(lambda csv: csv.replace("\n2", "\ntime,type,lat,lon\n2", 3)),
    "line break in a header": header(lambda names: names + ',"a\nnote"'),
    "a ruler": header(lambda names: names + "\n----,-,--,---"),
    "NA for blanks": text(na_rep="NA"),
    "day first": stamps("%d/%m/%Y %H:%M:%S"),
    "month first": stamps("%m/%d/%Y %I:%M:%S %p"),
    "month names": stamps("%A, %B %d, %Y %H:%M:%S"),
    "time in six columns": in_parts,
    "bzip2": packed(bz2.compress, ".bz2"),
    "xz": packed(lzma.compress, ".xz"),
    "gzip under a plain name": packed(gzip.compress, ""),
    "zipped gzip": zipped(packed(gzip.compress, ".gz")),
    "zipped excel": zipped(excel),
    "excel in two columns": excel_in_two_columns,
    "xls": old_excel,
    "zipped xls": zipped(old_excel),
    "ods": lambda table, folder: excel(table, folder, "calls.ods"),
    "xls that is text": written(lambda t: t.to_csv(sep="\t"), "calls.xls", "utf-16"),
    "xls that is a web page": written(lambda t: t.to_html(na_rep=""), "calls.xls", "cp1252"),
    "json with a byte-order mark": written(records, "calls.json", "utf-8-sig"),
    "json in latin-1": written(records, "calls.json", "latin-1"),
    "indented json in utf-16": written(lambda t: records(t, indent=2), "calls.json", "utf-16"),
    "zipped json": zipped(written(records, "calls.json")),
    "json by column": written(pd.DataFrame.to_json, "calls.json"),
    "json lines": written(lambda t: records(t, lines=True).replace("\n", "\r\n\r\n"), "calls.txt"),
    "parquet of text": parquet(lambda table: table),
    "parquet with time as index": parquet(lambda table: typed(table).set_index("time")),
    "parquet folder": parquet_folder,
    "geoparquet": layer("calls.parquet", typed),
    "geojson": layer("calls.geojson"),
    "geojson lines": layer("calls.geojsonl"),
    "geopackage": layer("calls.gpkg", typed),
    "shapefile": layer("calls.shp"),
    "zipped shapefile": zipped(layer("calls.shp")),
    "kml": kml,
    "zipped kml": zipped(kml),
}
WAYS = COMMON_WAYS | OTHER_WAYS


def assert_events(events, table):
    assert list(events.columns) == ["time", "type", "geometry"]
    assert events.crs.equals("EPSG:4326", ignore_axis_order=True)
    expected = pd.to_datetime(table.time).dt.tz_localize(TZ, ambiguous=np.ones(len(table), bool))
    pd.testing.assert_series_equal(events.time, expected.dt.as_unit("us"))
    assert events["type"].tolist() == table["type"].tolist()
    assert events["type"].cat.categories.tolist() == sorted(set(table["type"]))
    np.testing.assert_array_equal(events.geometry.x, table.lon)
    np.testing.assert_array_equal(events.geometry.y, table.lat)
    np.testing.assert_array_equal(events.geometry.isna(), table.lon.isna())


@pytest.fixture(scope="module")
def calls():
    rng = np.random.default_rng(0)
    seconds = pd.to_timedelta(rng.integers(0, 300 * 86400, 120), unit="s")
    table = pd.DataFrame(
        {
            "time": (pd.Timestamp("2021-03-15") + seconds).strftime("%Y-%m-%dT%H:%M:%S"),
            "type": rng.choice(["Incêndio", "NA", "None", "Saúde"], 120),
            "lat": rng.uniform(29, 30, 120).round(3),
            "lon": rng.uniform(-83, -82, 120).round(3),
        }
    )
    table.loc[[0, 57], ["lat", "lon"]] = np.nan
    return table


@pytest.mark.slow_after(24)
@pytest.mark.parametrize("way", WAYS)
def test_simulated_calls(way, calls, tmp_path):
    path, columns = WAYS[way](calls, tmp_path)
    assert_events(read_events(path, **columns), calls)


@pytest.mark.parametrize(
    "way", ["blank rows", "day first", "excel", "parquet", "geopackage", "kml", "socrata"]
)
def test_chunks_hold_the_same_events(way, calls, tmp_path):
    path, columns = WAYS[way](calls, tmp_path)
    chunks = list(iter_event_chunks(path, chunk_rows=30, **columns))
    sizes = [len(chunk.x) for chunk in chunks]
    assert max(sizes) <= 30
    assert [chunk.first_row for chunk in chunks] == np.cumsum([0, *sizes[:-1]]).tolist()
    whole = read_events(path, **columns)
    assert pd.concat([chunk.time for chunk in chunks]).tolist() == whole.time.tolist()
    assert [label for chunk in chunks for label in chunk.type] == calls["type"].tolist()
    np.testing.assert_array_equal(np.concatenate([chunk.y for chunk in chunks]), calls.lat)


@pytest.fixture(scope="module")
def gainesville(real_data):
    table = pd.read_csv(real_data / "gainesville" / "calls.csv.gz")
    return table.replace({"type": {"FIRE": "Incêndio"}})  # so that encodings differ


@pytest.mark.parametrize("way", COMMON_WAYS)
def test_gainesville(way, gainesville, tmp_path):
    path, columns = WAYS[way](gainesville, tmp_path)
    assert_events(read_events(path, **columns), gainesville)
