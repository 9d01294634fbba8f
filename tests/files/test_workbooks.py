"""Workbooks of every kind: their cells, epochs, formulas and limits."""

import datetime
import gzip
import re
import struct
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from laspated_cvx import InputError, LaspatedWarning, LimitError, MissingExtraError, read_events

COLUMNS = {"time": "t", "x": "x", "y": "y"}
FORMULA = "=1+1"
MARCH = datetime.datetime(2021, 3, 4, 8, 30)


def zip_of(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def edit(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    zip_of(path, members | {member: change(members[member])})


def xlsx(path, sheets, date1904=False):
    book = openpyxl.Workbook()
    book.remove(book.active)
    if date1904:
        book.epoch = datetime.datetime(1904, 1, 1)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)


def xls(path, sheets, date1904=False):
    book, stamp = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    book.dates_1904 = date1904
    for title, rows in sheets.items():
        page = book.add_sheet(title)
        for r, row in enumerate(rows):
            for c, cell in enumerate(row):
                style = [stamp] if isinstance(cell, datetime.datetime) else []
                page.write(r, c, xlwt.Formula(cell[1:]) if cell == FORMULA else cell, *style)
    book.save(str(path))


def ods_content(sheets, date1904=False):
    def attributes(cell):
        if cell is None or cell == FORMULA:
            return 'table:formula="of:=1&gt;0"' if cell else ""
        if isinstance(cell, datetime.datetime):
            return f'office:value-type="date" office:date-value="{cell.isoformat()}"'
        kind, key = ("string", "string-value") if isinstance(cell, str) else ("float", "value")
        return f'office:value-type="{kind}" office:{key}="{cell}"'

    def row(cells):
        inside = "".join(f"<table:table-cell {attributes(cell)}/>" for cell in cells)
        return f"<table:table-row>{inside}</table:table-row>"

    body = '<table:null-date table:date-value="1904-01-01"/>' * date1904
    for title, rows in sheets.items():
        body += f'<table:table table:name="{title}">{"".join(map(row, rows))}</table:table>'
    return (
        '<?xml version="1.0"?><office:document xmlns:office="o" xmlns:table="t"><office:body>'
        f"<office:spreadsheet>{body}</office:spreadsheet></office:body></office:document>"
    )


def ods(path, sheets, date1904=False):
    zip_of(path, {"content.xml": ods_content(sheets, date1904)})


def flat_ods(path, sheets, date1904=False):
    path.write_text(ods_content(sheets, date1904), "utf-8")


def xlsb(path, sheets, date1904=False):
    def record(kind, data=b""):
        head = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
        return head + bytes([len(data)]) + data

    def wide(text):
        return struct.pack("<I", len(text)) + text.encode("utf-16-le")

    def cell(column, value):
        if isinstance(value, datetime.datetime):
            start = datetime.datetime(*((1904, 1, 1) if date1904 else (1899, 12, 30)))
            return record(
                5, struct.pack("<IId", column, 1, (value - start) / datetime.timedelta(1))
            )
        if isinstance(value, str):
            return record(6, struct.pack("<II", column, 0) + wide(value))
        return b"" if value is None else record(5, struct.pack("<IId", column, 0, value))

    members, links = {}, ""
    book = record(131) + record(153, struct.pack("<II", date1904, 0) + wide("")) + record(143)
    for k, (title, rows) in enumerate(sheets.items()):
        book += record(156, struct.pack("<II", 0, k + 1) + wide(f"r{k}") + wide(title))
        links += f'<Relationship Id="r{k}" Type="a/worksheet" Target="worksheets/{k}.bin"/>'
        page = record(129) + record(148, struct.pack("<4I", 0, len(rows), 0, 9)) + record(145)
        for r, row in enumerate(rows):
            page += record(0, struct.pack("<I13x", r)) + b"".join(map(cell, range(99), row))
        members[f"xl/worksheets/{k}.bin"] = page + record(146) + record(130)
    formats = [record(47, struct.pack("<HH12x", 0, number)) for number in (0, 22)]
    members["xl/styles.bin"] = record(617, struct.pack("<I", 2)) + b"".join(formats) + record(618)
    members["xl/workbook.bin"] = book + record(144) + record(157, bytes(26)) + record(132)
    members["xl/_rels/workbook.bin.rels"] = f"<Relationships>{links}</Relationships>"
    members["_rels/.rels"] = (
        '<Relationships><Relationship Id="a" Target="xl/workbook.bin" Type="http://schemas.'
        'openxmlformats.org/officeDocument/2006/relationships/officeDocument"/></Relationships>'
    )
    zip_of(path, members)


def excel_2003(path, sheets, date1904=False):
    def cell(column, value):
        if value is None or value == FORMULA:
            return f'<Cell ss:Index="{column + 1}" ss:Formula="{value}"/>' if value else ""
        kind = {str: "String", datetime.datetime: "DateTime"}.get(type(value), "Number")
        value = value.isoformat(timespec="milliseconds") if kind == "DateTime" else value
        data = f'<Data ss:Type="{kind}">{value}</Data><Comment><ss:Data>note</ss:Data></Comment>'
        return f'<Cell ss:Index="{column + 1}">{data}</Cell>'

    body = "<ExcelWorkbook><Date1904/></ExcelWorkbook>" * date1904
    for title, rows in sheets.items():
        lines = [
            f'<Row ss:Index="{r + 1}">{"".join(map(cell, range(99), row))}</Row>'
            for r, row in enumerate(rows)
            if row
        ]
        body += f'<Worksheet ss:Name="{title}"><Table>{"".join(lines)}</Table></Worksheet>'
    path.write_text(f'<?xml version="1.0"?><Workbook xmlns:ss="s">{body}</Workbook>', "utf-8")


KINDS = [xlsx, xls, ods, flat_ods, xlsb, excel_2003]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calls.xls"  # whatever it holds


@pytest.mark.parametrize("save", KINDS)
def test_a_table_under_titles_in_the_second_sheet(save, path):
    midnight = datetime.datetime(2021, 3, 5)
    rows = [[], [None, "Calls"], [None, "T ", "X", "Y", 2021], [None, MARCH, -43.25, -22, 7]]
    rows += [[], [None, midnight, None, 1, "Saúde"], [None, "soon", 3, 4, "007"]]
    save(path, {"About": [["Exported on Monday"]], "Calls": rows, "Empty": []})
    path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.warns(LaspatedWarning, match=r"row 2 \(sheet row 7\).*soon"):
        events = read_events(path, type="2021", **COLUMNS)
    assert events.time.tolist() == [MARCH, midnight, pd.NaT]
    assert events["type"].tolist() == ["7", "Saúde", "007"]
    assert events.geometry.to_wkt().fillna("").tolist() == ["POINT (-43.25 -22)", "", "POINT (3 4)"]


@pytest.mark.parametrize("save", KINDS)
def test_two_sheets_that_fit(save, path):
    save(path, {str(year): [[*"txy"], [year, 1, 2]] for year in (2020, 2021)})
    with pytest.raises(InputError, match=r"'2020', '2021'.*sheet="):
        read_events(path, **COLUMNS)
    assert read_events(path, sheet="2021", **COLUMNS).time.tolist() == [2021]


@pytest.mark.slow_after(6)
@pytest.mark.parametrize("save", KINDS)
@pytest.mark.parametrize(("date1904", "serial"), [(False, 44259.25), (True, 42797.25)])
def test_serial_numbers_count_from_the_workbooks_epoch(save, date1904, serial, path):
    save(path, {"a": [[*"txy"], [serial, 1, 2], [MARCH, 1, 2], [serial + 1, 1, 2]]}, date1904)
    times = read_events(path, time_format="excel", **COLUMNS).time.astype(str).tolist()
    assert times == ["2021-03-04 06:00:00", "2021-03-04 08:30:00", "2021-03-05 06:00:00"]


@pytest.mark.parametrize("save", [xlsx, xls, ods, excel_2003])
def test_formulas_without_saved_values(save, path):
    rows = [[*"txyz"], [1, 2, 3, FORMULA], [4, FORMULA, 5], [FORMULA] * 3, [*[None] * 3, FORMULA]]
    save(path, {"a": rows})
    with pytest.warns(LaspatedWarning, match=r"formulas with no saved value in 3 row.* 3, 4, 5\."):
        events = read_events(path, **COLUMNS)
    assert events.time.fillna(-1).tolist() == [1, 4, -1, -1]
    assert events.geometry.isna().tolist() == [False, True, True, True]
    save(path, {"a": rows[:2]})  # a column that is not read is no concern
    assert len(read_events(path, **COLUMNS)) == 1


def test_formulas_with_saved_values(path):
    xlsx(path, {"a": [[*"txy"], [1, FORMULA, 3], [FORMULA] * 3]})
    empty_text = rb'<c r="\1" t="str"><f>""</f><v></v></c>'

    def compute(xml):
        xml = re.sub(rb'<c r="(.3)"><f>.*?</c>', empty_text, xml)
        return re.sub(rb"<v ?/>|(?<=1</f>)<v></v>", b"<v>2</v>", xml)

    edit(path, "xl/worksheets/sheet1.xml", compute)
    assert read_events(path, **COLUMNS).geometry.x.tolist() == [2]


def test_an_empty_text_is_a_saved_value_in_ods(path):
    content = ods_content({"a": [[*"txy"], [1, FORMULA, 3], [FORMULA] * 3]})
    zip_of(path, {"content.xml": content.replace('&gt;0"/>', '"><text:p/></table:table-cell>')})
    assert read_events(path, **COLUMNS).time.tolist() == [1]


def test_the_zeros_that_xlsxwriter_saves_for_formulas(path):
    xlsx(path, {"a": [[*"txy"], [1, FORMULA, 3], [4, 0, 5]]})
    edit(path, "xl/worksheets/sheet1.xml", lambda xml: re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", xml))
    with pytest.warns(LaspatedWarning, match="no saved value in 1 row"):
        assert read_events(path, **COLUMNS).geometry.isna().tolist() == [True, False]
    edit(path, "xl/workbook.xml", lambda xml: xml.replace(b'fullCalcOnLoad="1"', b""))
    assert read_events(path, **COLUMNS).geometry.x.tolist() == [0, 0]


def test_a_web_page_with_merged_cells_and_a_table_for_layout(path):
    path.write_text(
        "<html><script>var a = '<table><tr><td>t'</script><table><tr><td>Menu<td><TABLE>"
        "<tr><th colspan=4>Calls<tr><th>area<th>t<th><b>x</b><th>y&nbsp;"
        "<tr><td rowspan=2>Sa&uacute;de<br>\n  e mais<td>1<td>2,5<td>3<tr><td>4<td>5<td>6"
        "<tr><td colspan=2>North<td>7<td>8</TABLE></table>",
        "utf-16",
    )
    with pytest.warns(LaspatedWarning, match="missing"):
        events = read_events(path, type="area", **COLUMNS)
    assert events.time.fillna(-1).tolist() == [1, 4, -1]
    assert events.geometry.x.tolist() == [2.5, 5, 7]
    assert events["type"].tolist() == ["Saúde e mais", "(missing)", "North"]


def test_a_far_cell_in_xlsx_costs_nothing(path):
    book = openpyxl.Workbook()
    book.active.append([*"txy"])
    book.active.append([1, 2, 3])
    book.active["XFD100000"] = "stray"
    book.save(path)
    assert read_events(path, **COLUMNS).time.fillna(-1).tolist() == [1, -1]
    edit(path, "xl/worksheets/sheet1.xml", lambda xml: xml.replace(b"100000", b"2000000000"))
    with pytest.raises(LimitError, match="empty rows"):
        read_events(path, **COLUMNS)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("rows", "columns"), [(10**6, 16_000), (10**6, 90)])
def test_repeats_in_ods_that_would_fill_the_memory(rows, columns, path):
    content = ods_content({"a": [[1]]})
    content = content.replace("-row>", f'-row table:number-rows-repeated="{rows}">', 1)
    content = content.replace("-cell ", f'-cell table:number-columns-repeated="{columns}" ')
    zip_of(path, {"content.xml": content})
    with pytest.raises(LimitError, match="far from the table"):
        read_events(path, **COLUMNS)


def test_repeated_rows_in_ods_are_events_and_empty_ones_are_not(path):
    content = ods_content({"a": [[*"txy"], [1, 2, 3], [None]]}).split("<table:table-row>")
    rows = [f'<table:table-row table:number-rows-repeated="{n}">' for n in (1, 3, 1_048_000)]
    zip_of(path, {"content.xml": content[0] + "".join(map(str.__add__, rows, content[1:]))})
    assert read_events(path, **COLUMNS).time.tolist() == [1, 1, 1]


@pytest.mark.parametrize("cell", ["<td colspan=2000000000>", '<Row ss:Index="2000000000">'])
def test_spans_in_markup_that_would_fill_the_memory(cell, path):
    path.write_text(f"<table><tr>{cell}</table>")
    with pytest.raises(LimitError, match="cells for a sheet"):
        read_events(path, **COLUMNS)


@pytest.mark.parametrize("save", KINDS)
def test_a_workbook_that_is_cut_short(save, path):
    save(path, {"a": [[*"txy"], *([k, 2, 3] for k in range(500))]})
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"Cannot read|cut short"):
        read_events(path, **COLUMNS)


def test_calamine_comes_with_the_extra(path, monkeypatch):
    xls(path, {"a": [[*"txy"]]})
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(MissingExtraError, match=r"laspated-cvx\[excel\]"):
        read_events(path, **COLUMNS)
