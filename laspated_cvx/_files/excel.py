"""Finding the table in a workbook."""

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice

import pandas as pd

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.options import option
from laspated_cvx._files.cells import (
    HEADER_SEARCH_ROWS,
    Columns,
    FrameTable,
    column_names,
    find_columns,
    find_header,
    is_blank,
    name_key,
    repeats_header,
)
from laspated_cvx._files.markup import markup_sheets
from laspated_cvx._files.packing import Unpacked
from laspated_cvx._files.paths import reading
from laspated_cvx._files.workbooks import UNCOMPUTED, Row, Sheet, open_sheets


def excel_table(
    source: Unpacked, columns: Columns, sheet: str | int | None, encoding: str | None
) -> FrameTable:
    """Read the chosen sheet, or the only one that has the columns. Cells keep their types."""
    with reading(source.name, "a workbook"), ExitStack() as stack:
        if source.format == "markup":
            pages = markup_sheets(source, encoding)
        else:
            pages = stack.enter_context(open_sheets(source))
        page, head, rest = _choose_sheet(pages, sheet, columns, source.name)
        name = f"{source.name}, sheet {page.title!r},"
        at, _ = find_header(head, columns)
        header = _computed(head[at])
        positions = find_columns(header, columns, name)
        titles = {str(cell).strip().lower() for cell in header} - {""}
        rows, uncomputed = {}, []
        for number, row in enumerate(chain(head[at + 1 :], rest), at + 2):
            if is_blank(row) or (
                any(isinstance(cell, str) and cell.strip().lower() in titles for cell in row)
                and repeats_header(row, header, positions.values(), f"Row {number} of {name}")
            ):
                continue
            cells = [row[k] if k < len(row) else "" for k in positions.values()]
            if UNCOMPUTED in row and (UNCOMPUTED in cells or is_blank(_computed(row))):
                cells = _computed(cells)
                uncomputed.append(number)
            rows[number] = [None if cell == "" else cell for cell in cells]
    frame = pd.DataFrame(list(rows.values()), list(rows), list(positions), dtype=object)
    table = FrameTable(
        source.name, frame, column_names(header), "sheet row", typed=False, date1904=page.date1904
    )
    if uncomputed:
        table.remarks.append(
            f"{name} has formulas with no saved value in {len(uncomputed):,} row(s), first in "
            f"sheet row(s) {listed(uncomputed[:6])}. They were read as blank. Open the workbook "
            "in a spreadsheet program, recalculate it and save it."
        )
    return table


def _computed(row: Row) -> list[object]:
    return ["" if cell == UNCOMPUTED else cell for cell in row]


def _choose_sheet(
    pages: list[Sheet], sheet: str | int | None, columns: Columns, name: str
) -> tuple[Sheet, list[Row], Iterator[Row]]:
    """Return the sheet, its first rows, and the rest."""
    if not pages:
        raise InputError(f"{name} has no sheet of cells.")
    if isinstance(sheet, int) and 0 <= sheet < len(pages):
        pages = [pages[sheet]]
    elif sheet is not None:
        titles = listed([page.title for page in pages], 20)
        pages = [page for page in pages if name_key(page.title) == name_key(sheet)][:1]
        if not pages:
            raise InputError(f"{name} has no sheet {sheet!r}. Its sheets are {titles}.")
    best, found = (-1, False), list[str]()
    for page in pages:
        rows = iter(page.rows())
        head = list(islice(rows, HEADER_SEARCH_ROWS)) or [[]]
        score = (find_header(head, columns)[1][0] if len(pages) > 1 else 0, any(map(any, head)))
        if score > best:
            best, found, chosen = score, [], (page, head, rows)
        if score == best:
            found.append(page.title)
    if len(found) > 1 and best >= (len(columns or ()), True):
        raise InputError(
            f"{name} has such a table in sheets {listed(found, 20)}. "
            f"Choose one with {option('sheet')}."
        )
    return chosen
