"""Reading delimited text, however it was saved.

Blocks in which every line is one complete row go through Arrow's parser. Any other block goes
through the slower `csv` module, which can say what is wrong and on which line.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import TextIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from laspated_cvx._base.errors import InputError, check_limit, listed, warn
from laspated_cvx._base.options import advice, option
from laspated_cvx._files.cells import (
    HEADER_SEARCH_ROWS,
    Columns,
    Table,
    column_names,
    find_columns,
    find_header,
    is_blank,
    repeats_header,
)
from laspated_cvx._files.encodings import decoded, find_encoding
from laspated_cvx._files.packing import Unpacked
from laspated_cvx._files.paths import reading

MAX_LINE_LENGTH = 2**24

_SEPARATORS = (",", ";", "\t", "|", " ")
_LARGEST_BLOCK = 2**23
_SAMPLE_LENGTH = 2**18
_RULER = " \t-="

# The rows of a block, how many lines they took, and the lines with too many cells.
_Block = tuple[pd.DataFrame, int, list[int]]


class TextTable(Table):
    """A text file. Every cell is read as text."""

    separator: str
    place = "line"
    typed = False

    def __init__(
        self, source: Unpacked, columns: Columns, encoding: str | None, separator: str | None
    ) -> None:
        if separator is not None and not (isinstance(separator, str) and len(separator) == 1):
            what = advice(python="separator", command=option("separator"))
            raise InputError(f"{what} must be one character, such as ';', not {separator!r}.")
        self.name, self._source = source.name, source
        with reading(self.name, "text (it may be damaged or cut short)"):
            self._codec, self._errors = find_encoding(source, encoding)
        with self._open() as stream:
            sample = self._block(stream, _SAMPLE_LENGTH)
        lines = list(islice(io.StringIO(sample), HEADER_SEARCH_ROWS))
        readings = [self._reading(lines, mark, columns) for mark in separator or _SEPARATORS]
        # Spaces also split titles and stamps, so they must name more columns to win.
        best = max(readings, key=lambda r: (r[0][0], r[1] != " " and r[0][1] > 0, r[0][1]))
        _, self.separator, self._header, self._header_end = best
        self._positions = find_columns(self._header, columns, self.name)
        self.header = column_names(self._header)
        self._first = next(iter(self._positions.values()), 0)
        self._titles = {"", *(cell.strip(_RULER).lower() for cell in self._header)}
        self._long_count, self._first_long = 0, list[int]()
        self._merged_lines: set[int] = set()
        self._first_lines = lines[self._header_end :]

    def is_regular(self) -> bool:
        """Say whether most of the first rows are as wide as the header, and hold some digit."""
        rows = [_cells([line[: 2**16]], self.separator) for line in self._first_lines]
        rows = [row for row in rows if not is_blank(row)]
        full = [row for row in rows if len(row) >= len(self.header) > 1]
        return 2 * sum(any(map(str.isdigit, "".join(row))) for row in full) > len(rows)

    def chunks(self, rows: int) -> Iterator[pd.DataFrame]:
        """Yield the rows below the header, without blank rows and repeated headers."""
        total, line = 0, self._header_end
        long_count, first_long = 0, list[int]()
        with self._open() as stream:
            for _ in range(line):
                stream.readline()
            while block := self._block(stream, min(_LARGEST_BLOCK, max(2**16, 64 * rows))):
                parsed = self._regular(block, line) or self._irregular(block, stream, line)
                frame, used, long_lines = parsed
                long_count, first_long = long_count + len(long_lines), (first_long + long_lines)[:6]
                line, total = line + used, total + len(frame)
                for first in range(0, len(frame), rows):
                    yield frame.iloc[first : first + rows]
        self._long_count, self._first_long = long_count, first_long
        if long_count > total / 2:
            raise InputError(
                f"Most rows of {self.name} have more cells than its header, from line "
                f"{first_long[0]}. Put quotes round values that hold {self.separator!r} "
                "(decimal commas, say), or give every column a name."
            )
        if total == 0:
            yield self._frame([[] for _ in self._positions], [])

    def finish(self) -> None:
        """Warn about rows that are longer than the header, or that lie inside a quoted cell."""
        if self._merged_lines:
            warn(
                f"A quoted cell that starts on line(s) {listed(sorted(self._merged_lines))} of "
                f"{self.name} holds lines that look like rows. They were read as part of that "
                'cell. If they are rows, remove the stray quotes (") round them.'
            )
        if self._long_count:
            warn(
                f"{self._long_count:,} row(s) of {self.name} have more cells than the header, "
                f"first on line(s) {listed(self._first_long)}. The extra cells were ignored. If a "
                f"value holds {self.separator!r}, quote it: the cells after it are shifted."
            )

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        with reading(self.name, "text"), decoded(self._source, self._codec, self._errors) as text:
            yield text

    def _block(self, stream: TextIO, length: int) -> str:
        """Read whole lines."""
        block, rest = stream.read(length), stream.readline(MAX_LINE_LENGTH + 1)
        advice = f"{self.name} does not look like a table."
        check_limit("or more characters in one line", len(rest), MAX_LINE_LENGTH, advice)
        block = (block + rest).replace("\0", "").replace("\ufeff", "").removesuffix("\x1a")
        return block if block.endswith("\n") or not (block or rest) else block + "\n"

    def _reading(
        self, lines: list[str], separator: str, columns: Columns
    ) -> tuple[tuple[int, int], str, list[str], int]:
        """Find the header under one separator: a score, the separator, its cells, its last line."""
        # Line by line first, so that a lone quote in a title cannot swallow the header.
        single = [_cells([line[: csv.field_size_limit()]], separator) for line in lines]
        at, score = find_header(single, columns)
        best = (score, separator, single[at] if single else [], at + 1)
        with suppress(csv.Error):
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
            records = [(cells, reader.line_num) for cells in islice(reader, len(lines) // 2 + 1)]
            at, score = find_header([cells for cells, _ in records], columns)
            if records and any("\n" in cell for cell in records[at][0]) and score[0] >= best[0][0]:
                best = (score, separator, *records[at])
        return best

    def _regular(self, block: str, line: int) -> _Block | None:
        """Parse a block if each of its lines is one full row."""
        separator, count = self.separator, block.count("\n")
        last = block[block.rfind("\n", 0, -1) + 1 :]
        padded_quotes = '"' in block and f'{separator} "' in block
        if separator == " " or not separator.isascii() or padded_quotes or last.count('"') % 2:
            return None
        names = [str(at) for at in range(len(self._header))]
        wanted = [str(at) for at in self._positions.values()]
        # An unnamed last column may hold the overflow of a row with a stray separator.
        spare = names[-1:] if not self._header[-1].strip() else []
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block.encode()),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**27),
                pyarrow.csv.ParseOptions(
                    delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(dict.fromkeys(wanted + spare)),
                    column_types=dict.fromkeys(names, pa.large_string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != count or any(pc.max(table[name]).as_py() for name in spare):
            return None
        first = pc.utf8_lower(pc.ascii_trim(table[wanted[0]], _RULER))
        doubtful = np.flatnonzero(
            pc.is_in(first, pa.array(list(self._titles), first.type)).to_numpy()
        )
        frame = self._frame([table[name] for name in wanted], np.arange(count) + line + 1)
        if len(doubtful):
            lines = block.split("\n")
            skipped = [
                at
                for at in doubtful.tolist()
                if self._is_filler(_cells([lines[at][: 2**16]], separator), line + at + 1)
            ]
            frame = frame.drop(frame.index[skipped])
        return frame, count, []

    def _irregular(self, block: str, stream: TextIO, line: int) -> _Block:
        """Parse a block row by row, reading past its end if its last row continues."""
        lines, width = list(io.StringIO(block)), len(self._header)
        while width > 1 and not self._header[width - 1].strip():
            width -= 1
        count = len(lines)

        def more() -> Iterator[str]:
            while extra := self._block(stream, 0):
                lines.append(extra)
                yield extra

        reader = csv.reader(
            chain(lines[:], more()), delimiter=self.separator, skipinitialspace=True
        )
        rows, numbers, long_lines, start = [], [], [], 0
        limit = csv.field_size_limit(MAX_LINE_LENGTH)
        try:
            while start < count:
                cells = next(reader)
                if reader.line_num > start + 1:
                    _cells(lines[start : reader.line_num], self.separator, strict=True)
                    if self._holds_rows(cells, lines[start : reader.line_num], width):
                        self._merged_lines.add(line + start + 1)
                if not self._is_filler(cells, line + start + 1):
                    if len(cells) > width and "".join(cells[width:]).strip():
                        long_lines.append(line + start + 1)
                    cells += [""] * (len(self._header) - len(cells))
                    rows.append([cells[at] for at in self._positions.values()])
                    numbers.append(line + start + 1)
                start = reader.line_num
        except csv.Error as error:
            raise InputError(
                f'Line {line + start + 1} of {self.name} opens a quote (") that is not closed '
                f"properly, so it would swallow the rows below ({error}). Close or remove it."
            ) from error
        finally:
            csv.field_size_limit(limit)
        columns = list(zip(*rows, strict=True)) or [() for _ in self._positions]
        return self._frame(columns, numbers), start, long_lines

    def _is_filler(self, cells: list[str], line: int) -> bool:
        first = "".join(cells[self._first : self._first + 1]).strip(_RULER).lower()
        if is_blank(cells) or cells == self._header:
            return True
        if not first or first not in self._titles:
            return False
        place = f"Line {line} of {self.name}"
        return repeats_header(cells, self._header, self._positions.values(), place)

    def _holds_rows(self, cells: list[str], lines: list[str], width: int) -> bool:
        """Say whether a record starts and ends with lines that are full and have a like time."""

        def spelling(row: list[str]) -> str:
            cell = "".join(row[self._first : self._first + 1])
            return re.sub(r"\d+", "0", cell.strip('" \n'))

        def is_row(text: str) -> bool:
            readings = text.split(self.separator), _cells([text[: 2**16]], self.separator)
            return any(len(row) >= width and spelling(row) == own for row in readings)

        own = spelling(cells)
        return "0" in own and is_row(lines[0]) and is_row(lines[-1])

    def _frame(self, columns: Iterable[object], lines: object) -> pd.DataFrame:
        arrays = [
            pd.arrays.ArrowStringArray(
                cells if isinstance(cells, pa.ChunkedArray) else pa.array(cells, pa.large_string())
            )
            for cells in columns
        ]
        index = pd.Index(lines, dtype=np.int64)
        return pd.DataFrame(dict(zip(self._positions, arrays, strict=True)), index=index)


def _cells(lines: list[str], separator: str, *, strict: bool = False) -> list[str]:
    return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict), [])
