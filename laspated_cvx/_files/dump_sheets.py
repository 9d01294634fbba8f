"""A script that writes the sheets of a workbook beside it, as lines of JSON.

It takes the workbook, the most cells in a sheet and the most bytes of memory, and prints each
sheet's number, title and cells. It does not import the package, so it starts at once.
"""

import datetime
import json
import sys
from contextlib import suppress
from itertools import islice
from pathlib import Path


def _dump(path: Path, most_cells: int) -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    book, sheets = CalamineWorkbook.from_path(path), []
    for at, facts in enumerate(book.sheets_metadata):
        if facts.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_index(at)
        cells = 0 if sheet.end is None else (sheet.end[0] + 1) * sheet.width
        sheets.append((at, facts.name, cells))
        # The rows start at the first one, and the columns at the first that is filled.
        rows = map(_trimmed, sheet.iter_rows() if 0 < cells <= most_cells else ())
        with path.with_name(f"{at}.jsonl").open("w", encoding="ascii") as lines:
            while batch := list(islice(rows, 200)):
                print(json.dumps(batch, default=_stamp), file=lines)
    print(json.dumps(sheets))


def _trimmed(row: list) -> list[object]:
    """Return a row with whole numbers as such, and an empty one without its cells."""
    if row.count("") == len(row):
        return []
    return [int(c) if type(c) is float and abs(c) < 2**53 and c.is_integer() else c for c in row]


def _stamp(cell: datetime.date | datetime.time | datetime.timedelta) -> dict[str, str]:
    text = str(cell.total_seconds()) if isinstance(cell, datetime.timedelta) else cell.isoformat()
    return {type(cell).__name__: text}


def _limit_memory(size: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # not every system has such limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (size, size))


if __name__ == "__main__":
    _limit_memory(int(sys.argv[3]))
    try:
        _dump(Path(sys.argv[1]), int(sys.argv[2]))
    except BaseException as error:  # a panic in Rust is no Exception
        sys.exit(f"{type(error).__name__}: {error}")
