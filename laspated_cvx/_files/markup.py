"""Tables in a web page or an Excel 2003 XML file, which many programs export as ".xls"."""

from dataclasses import dataclass, field
from html.parser import HTMLParser

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.encodings import decoded, find_encoding
from laspated_cvx._files.packing import Unpacked
from laspated_cvx._files.workbooks import UNCOMPUTED, Sheet, check_cells, most_cells

_Attributes = dict[str, str]


def markup_sheets(source: Unpacked, encoding: str | None) -> list[Sheet]:
    """Return each table as a sheet. A merged cell has its value in its first place only."""
    parser = _Tables(source)
    with decoded(source, *find_encoding(source, encoding)) as stream:
        parser.feed(stream.read())
    parser.close()
    if not any(grid.rows for grid in parser.grids):
        raise InputError(f"{source.name} is a web page or an XML file with no table in it.")
    if parser.open and parser.is_xml:
        raise InputError(f"{source.name} ends inside a table. It may be cut short.")
    return [Sheet(grid.title, grid.rows.__iter__, parser.date1904) for grid in parser.grids]


@dataclass
class _Grid:
    """A table that is being read."""

    title: str
    rows: list[list[object]] = field(default_factory=list)
    covered: dict[int, int] = field(default_factory=dict)  # the last row of each merged column
    text: list[str] | None = None  # of the open cell
    cell: _Attributes = field(default_factory=dict)
    column: int = 0


class _Tables(HTMLParser):
    def __init__(self, source: Unpacked) -> None:
        super().__init__()
        self.grids: list[_Grid] = []
        self.open: list[_Grid] = []
        self.is_xml = self.date1904 = self._in_note = False
        self._name, self._title, self._cells, self._most = source.name, "", 0, most_cells(source)

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.rpartition(":")[2]
        given = {key.rpartition(":")[2]: value or "" for key, value in attrs}
        if tag == "worksheet":
            self._title, self.is_xml = given.get("name", ""), True
        elif tag == "date1904":
            self.date1904 = True
        elif tag in ("comment", "script", "style"):
            self._in_note = True
        elif tag == "table":
            self.open.append(_Grid(self._title or given.get("id") or f"table {len(self.grids)}"))
            self.grids.append(self.open[-1])
        elif self.open:
            self._start(self.open[-1], tag, given)

    def _start(self, grid: _Grid, tag: str, given: _Attributes) -> None:
        is_cell = tag in ("td", "th", "cell")
        if tag in ("tr", "row") or (is_cell and not grid.rows):
            self._end_cell(grid)
            added = max(1, _whole(given, "index") - len(grid.rows))
            self._grow(20 * added if added > 1 else 1)  # a row costs far more than a cell
            grid.rows += [[] for _ in range(added)]
        if is_cell:
            self._end_cell(grid)
            row, here = grid.rows[-1], len(grid.rows)
            grid.column = max(len(row), _whole(given, "index") - 1)
            while grid.covered.get(grid.column, 0) >= here:
                grid.column += 1
            across = max(_whole(given, "colspan"), _whole(given, "mergeacross") + 1)
            down = max(_whole(given, "rowspan") - 1, _whole(given, "mergedown"))
            added = grid.column + across - len(row)
            self._grow(added)
            row += [""] * added
            if down:
                grid.covered |= dict.fromkeys(range(grid.column, len(row)), here + down)
            grid.text, grid.cell = [], given
        elif tag == "data":
            grid.cell |= given
        elif tag in ("br", "p", "div"):
            self.handle_data(" ")

    def handle_data(self, data: str) -> None:
        if self.open and not self._in_note and (text := self.open[-1].text) is not None:
            text.append(data)

    def unknown_decl(self, data: str) -> None:
        if data.startswith("CDATA["):
            self.handle_data(data.removeprefix("CDATA["))

    def handle_endtag(self, tag: str) -> None:
        tag = tag.rpartition(":")[2]
        if tag in ("comment", "script", "style"):
            self._in_note = False
        elif self.open and tag in ("td", "th", "cell", "tr", "row", "table"):
            self._end_cell(self.open.pop() if tag == "table" else self.open[-1])

    def close(self) -> None:
        super().close()
        for grid in self.open:
            self._end_cell(grid)

    def _end_cell(self, grid: _Grid) -> None:
        if grid.text is None:
            return
        text, grid.text = "".join(grid.text), None
        value: object = text.strip() if self.is_xml else " ".join(text.split())
        if self.is_xml and grid.cell.get("type") == "Number" and value:
            number = float(text)
            value = int(number) if number.is_integer() else number
        elif "formula" in grid.cell and "type" not in grid.cell:
            value = UNCOMPUTED
        grid.rows[-1][grid.column] = value

    def _grow(self, cells: int) -> None:
        self._cells += cells
        if self._cells > self._most:
            check_cells(self._name, self._cells, self._most)


def _whole(given: _Attributes, name: str) -> int:
    return int(given[name]) if given.get(name, "").isdecimal() else 0
