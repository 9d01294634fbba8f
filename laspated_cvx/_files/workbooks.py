"""The sheets of a workbook, as rows of cells.

openpyxl reads .xlsx: it holds only the cells that exist, and tells errors such as #REF! from
blanks. calamine reads .xls, .xlsb and .ods. It fills the whole rectangle round a sheet's cells and
aborts when memory runs out, so it runs in a process of its own.

Neither library tells a formula without a saved value from a blank. So they read a copy of such a
workbook, in which those formulas have the value `UNCOMPUTED`.
"""

import datetime
import json
import os
import re
import shutil
import struct
import subprocess
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from laspated_cvx._base.errors import InputError, LimitError, check_limit, import_extra
from laspated_cvx._files.packing import Unpacked

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# A filled cell takes a byte or more of the file, so only repeats and gaps come near these limits.
ALWAYS_ALLOWED_CELLS = 20_000_000
CELLS_PER_BYTE = 20
MAX_EMPTY_ROWS = 2**20
ALWAYS_ALLOWED_MEMORY = 5 * 2**28
MEMORY_PER_BYTE = 200

UNCOMPUTED = 7.0531984267e297

_TOO_WIDE = "Delete the cells that lie far from the table, or save the table as CSV."
_XLSX_FORMULA = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c\b(?P<cell>[^<>]*)>\s*<(?P=prefix)f\b[^<]*(?:</(?P=prefix)f>\s*)?"
    rb"(?P<saved><(?P=prefix)v\b[^<>]*>(?P<value>[^<]*)(?:</(?P=prefix)v>\s*)?)?</(?P=prefix)c>"
)
_ODS_FORMULA = re.compile(
    rb"<table:table-cell\b([^<]*?:formula=(?:\"[^\"<]*\"|'[^'<]*')[^<>]*?)(/?>)"
    rb"(?!\s*<text:p(?:/>|></))"  # LibreOffice saves an empty text as an empty paragraph
)
_ODS_MANIFEST = "META-INF/manifest.xml"
_XLS_START = re.compile(rb"\x09\x08[\x08\x10]\x00\x00[\x05\x06]\x05\x00")
_XLS_NO_RESULT = b"\x03\0\0\0\0\0\xff\xff"
_XLS_FORMULA, _XLS_EPOCH, _XLSB_SETTINGS = 0x06, 0x22, 153  # kinds of record

Row = Sequence[object]  # a blank cell is ""


@dataclass(frozen=True)
class Sheet:
    """One sheet. `rows` starts again at the first row each time."""

    title: str
    rows: Callable[[], Iterable[Row]]
    date1904: bool = False


def most_cells(source: Unpacked) -> int:
    """Return how many cells, blank or not, a sheet of this file may span."""
    return max(ALWAYS_ALLOWED_CELLS, CELLS_PER_BYTE * source.path.stat().st_size)


def check_cells(name: str, cells: int, most: int) -> None:
    """Refuse a sheet that spans too many cells."""
    check_limit(f"or more cells for a sheet of {name}", cells, most, _TOO_WIDE)


@contextmanager
def open_sheets(source: Unpacked) -> Iterator[list[Sheet]]:
    """Open the sheets of cells in a workbook."""
    with tempfile.TemporaryDirectory(prefix="laspated-") as scratch:
        copy = Path(scratch, "book.ods" if source.format == "fods" else f"book.{source.format}")
        if source.format != "xlsx":
            yield _calamine_sheets(source, copy)
            return
        openpyxl = import_extra("openpyxl", "excel")
        with _marked_xlsx(source.path, copy).open("rb") as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                yield [
                    Sheet(page.title, partial(_xlsx_rows, page, source), book.epoch.year == 1904)
                    for page in book.worksheets
                ]


def _xlsx_rows(page: "ReadOnlyWorksheet", source: Unpacked) -> Iterator[Row]:
    page.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    cells, empty, most = 0, 0, most_cells(source)
    for row in page.iter_rows(values_only=True):
        cells, empty = cells + len(row), 0 if row else empty + 1
        if cells > most or empty > MAX_EMPTY_ROWS:
            check_cells(source.name, cells, most)
            check_limit(f"or more empty rows in {source.name}", empty, MAX_EMPTY_ROWS, _TOO_WIDE)
        yield ["" if cell is None else cell for cell in row]


def _marked_xlsx(path: Path, copy: Path) -> Path:
    """Return the workbook, or a copy in which formulas without values are marked."""
    with zipfile.ZipFile(path) as archive:
        parts = {
            name: archive.read(name)
            for name in archive.namelist()
            if name.startswith("xl/worksheets/") and _has_formulas(archive, name)
        }
        # XlsxWriter saves 0 for every formula, and asks for them to be computed on opening.
        zeros = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")) and all(
            cell["value"] == b"0"
            for part in parts.values()
            for cell in _XLSX_FORMULA.finditer(part)
        )

    def mark(cell: re.Match[bytes]) -> bytes:
        is_text = cell["saved"] and b'"str"' in cell["cell"]
        if (cell["value"] or is_text) and not zeros:
            return cell[0]
        place, prefix = b"".join(re.findall(rb'\sr="\w+"', cell["cell"])), cell["prefix"]
        return b"<%bc%b><%bv>%r</%bv></%bc>" % (prefix, place, prefix, UNCOMPUTED, prefix, prefix)

    marked = {name: _XLSX_FORMULA.sub(mark, part) for name, part in parts.items()}
    if marked == parts:
        return path
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(copy, "w") as target:
        for name in dict.fromkeys(archive.namelist()):
            target.writestr(name, marked[name] if name in marked else archive.read(name))
    return copy


def _has_formulas(archive: zipfile.ZipFile, name: str) -> bool:
    with archive.open(name) as stream:
        block = b""
        while more := stream.read(2**20):
            block = block[-3:] + more
            if b"</f>" in block or b":f>" in block:
                return True
    return False


def _copy_ods(path: Path, copy: Path) -> bool:
    """Copy a workbook with its formulas marked, and say whether its days count from 1904."""

    def mark(cell: re.Match[bytes]) -> bytes:
        if re.search(rb"office:[\w-]*value=|office:value-type=.string", cell[1]):
            return cell[0]
        repeats = b"".join(re.findall(rb"\stable:number-columns-repeated=.\d+.", cell[1]))
        value = b' office:value-type="float" office:value="%r"' % UNCOMPUTED
        return b"<table:table-cell" + repeats + value + cell[2]

    manifest = b"<manifest/>"
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            content = archive.read("content.xml")
            if _ODS_MANIFEST in archive.namelist():  # it tells of a password
                manifest = archive.read(_ODS_MANIFEST)
    else:  # LibreOffice's flat form
        content = path.read_bytes()
    with zipfile.ZipFile(copy, "w") as target:
        target.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        target.writestr(_ODS_MANIFEST, manifest)
        has_formulas = b":formula=" in content
        target.writestr("content.xml", _ODS_FORMULA.sub(mark, content) if has_formulas else content)
    return re.search(rb"<table:null-date[^<>]*date-value=.1904", content) is not None


def _copy_xls(path: Path, copy: Path) -> bool:
    """Do as `_copy_ods` does. The file is a run of records: a kind, a size, and the data."""
    content = bytearray(path.read_bytes())

    def records(wanted: int) -> Iterator[int]:
        at = start.start() if (start := _XLS_START.search(content)) else len(content)
        while at + 4 < len(content):
            kind, size = struct.unpack_from("<HH", content, at)
            if kind == wanted:
                yield at + 4
            at += 4 + size

    # An empty text is a result too, unless no formula has any other.
    formulas = records(_XLS_FORMULA) if _XLS_NO_RESULT in content else ()
    results = [slice(at + 6, at + 14) for at in formulas]
    if all(content[result] == _XLS_NO_RESULT for result in results):
        for result in results:
            content[result] = struct.pack("<d", UNCOMPUTED)
    copy.write_bytes(content)
    epoch = next(records(_XLS_EPOCH), None)
    return epoch is not None and content[epoch] == 1


def _copy_xlsb(path: Path, copy: Path) -> bool:
    """Do as `_copy_ods` does. Only Excel writes this format, and it saves every value."""
    shutil.copyfile(path, copy)
    with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.bin") as stream:
        content = iter(stream.read(2**16))  # the settings are among the first records

    def number() -> int:
        value = 0
        for shift, byte in zip(range(0, 28, 7), content, strict=False):
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                break
        return value

    while kind := number():
        data = bytes(islice(content, number()))
        if kind == _XLSB_SETTINGS:
            return bool(data[0] & 1)
    return False


def _calamine_sheets(source: Unpacked, copy: Path) -> list[Sheet]:
    import_extra("python_calamine", "excel")
    copier = {".ods": _copy_ods, ".xls": _copy_xls, ".xlsb": _copy_xlsb}[copy.suffix]
    date1904 = copier(source.path, copy)
    size, most = source.path.stat().st_size, most_cells(source)
    memory = ALWAYS_ALLOWED_MEMORY + MEMORY_PER_BYTE * size
    script = Path(__file__).with_name("dump_sheets.py")
    run = subprocess.run(
        [sys.executable, "-P", script, copy, str(most), str(memory)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=60 + size / 10_000,
    )
    if run.returncode:
        cause = run.stderr.decode("utf-8", "replace").strip()
        if re.search("memory allocation|MemoryError|Cell limit", cause):
            raise LimitError(
                f"{source.name} is damaged, or needs more than {memory:,} bytes of memory, which "
                f"is the limit for a workbook of its size. {_TOO_WIDE}"
            )
        if "password" in cause.lower():
            raise InputError(f"{source.name} has a password. Save it without one.")
        cause = cause.rpartition("\n")[2][:200].rstrip(".") or "its reader stopped"
        raise InputError(
            f"Cannot read {source.name} as a workbook: {cause}. Save it again, as .xlsx or CSV."
        )

    def rows(at: int, cells: int) -> Iterator[Row]:
        check_cells(source.name, cells, most)
        decoder = json.JSONDecoder(object_hook=_stamp)
        with copy.with_name(f"{at}.jsonl").open(encoding="ascii") as lines:
            for line in lines:
                yield from decoder.decode(line)

    return [
        Sheet(title, partial(rows, at, cells), date1904)
        for at, title, cells in json.loads(run.stdout)
    ]


def _stamp(cell: dict[str, str]) -> object:
    """Undo `dump_sheets._stamp`."""
    ((kind, text),) = cell.items()
    if kind == "timedelta":
        return datetime.timedelta(seconds=float(text))
    return (datetime.time if kind == "time" else datetime.datetime).fromisoformat(text)
