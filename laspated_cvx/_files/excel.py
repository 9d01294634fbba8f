"""Reading a sheet of an Excel workbook."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import pandas as pd

from laspated_cvx._base.errors import InputError, import_extra, listed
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
from laspated_cvx._files.packing import Unpacked
from laspated_cvx._files.paths import reading


def excel_table(source: Unpacked, columns: Columns, sheet: str | int | None) -> FrameTable:
    """Read the chosen sheet, or the only one that has the columns. Cells keep their types."""
    openpyxl = import_extra("openpyxl", "excel")
    with reading(source.name, "a workbook"), source.open() as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            page = _choose_sheet(book.worksheets, sheet, columns, source.name)
            name = f"{source.name}, sheet {page.title!r},"
            head = list(islice(_rows(page), HEADER_SEARCH_ROWS)) or [[]]
            at, _ = find_header(head, columns)
            positions = find_columns(head[at], columns, name)
            titles = {str(cell).strip().lower() for cell in head[at]} - {""}

            def is_filler(row: list[Any], number: int) -> bool:
                place = f"Row {number} of {name}"
                return is_blank(row) or (
                    any(isinstance(cell, str) and cell.strip().lower() in titles for cell in row)
                    and repeats_header(row, head[at], positions.values(), place)
                )

            rows = {
                number: [
                    row[k] if k < len(row) and row[k] != "" else None for k in positions.values()
                ]
                for number, row in enumerate(islice(_rows(page), at + 1, None), at + 2)
                if not is_filler(row, number)
            }
    frame = pd.DataFrame(list(rows.values()), list(rows), list(positions), dtype=object)
    header, date1904 = column_names(head[at]), book.epoch.year == 1904
    return FrameTable(source.name, frame, header, "sheet row", typed=False, date1904=date1904)


def _rows(page: Any) -> Iterator[list[Any]]:
    page.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    for row in page.iter_rows(values_only=True):
        yield ["" if cell is None else cell for cell in row]


def _choose_sheet(pages: list[Any], sheet: str | int | None, columns: Columns, name: str) -> Any:
    titles = listed([page.title for page in pages], 20)
    if sheet is not None:
        found = [page for page in pages if name_key(page.title) == name_key(sheet)]
        if isinstance(sheet, int) and 0 <= sheet < len(pages):
            return pages[sheet]
        if not found:
            raise InputError(f"{name} has no sheet {sheet!r}. Its sheets are {titles}.")
        return found[0]
    heads = [list(islice(_rows(page), HEADER_SEARCH_ROWS)) for page in pages]
    scores = [(find_header(head, columns)[1][0], any(map(any, head))) for head in heads]
    found = [page for page, score in zip(pages, scores, strict=True) if score == max(scores)]
    if len(found) > 1 and max(scores) >= (len(columns or ()), True):
        raise InputError(
            f"{name} has such a table in sheets {listed([page.title for page in found], 20)}. "
            f"Choose one with {option('sheet')}."
        )
    return found[0]
