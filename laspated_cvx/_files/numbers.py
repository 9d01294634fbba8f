"""Reading numbers with either decimal mark."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import option
from laspated_cvx._files.cells import as_text

_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_ANGLE = (
    r"^(?P<before>[-+NSEW]?) *(?P<degrees>\d+(?:\.\d+)?) *(?:[°o] *"
    r"(?:(?P<minutes>[0-5]?\d(?:\.\d+)?) *['′’] *"
    r"(?:(?P<seconds>[0-5]?\d(?:\.\d+)?) *(?:\"|''|′′|”) *)?)?)?(?P<after>[NSEW]?)$"
)


def _grouped(mark: str) -> str:
    """Match a number whose thousands are set apart, and whose decimal mark is `mark`."""
    other = "," if mark == "." else "."
    return rf"^[-+]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+([{mark}]\d*)?$"


def split_cells(cells: pd.Series) -> tuple[Floats, pa.Array | None]:
    """Return the cells that are stored as numbers, and the others as text."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(float, na_value=np.nan), None
    stored = np.full(len(cells), np.nan)
    if cells.dtype == object and pd.api.types.infer_dtype(cells) != "string":
        # A spreadsheet's true numbers are right whatever mark its text cells use.
        is_text = cells.map(type).isin([str, bool]).to_numpy()
        stored = pd.to_numeric(cells.mask(is_text), errors="coerce").to_numpy(
            float, na_value=np.nan
        )
        cells = cells.where(np.isnan(stored))
    return stored, as_text(cells)


def has_doubtful_mark(text: pa.Array | None) -> bool:
    """Say whether the value of some cell depends on the decimal mark."""
    if text is None:
        return False
    doubtful = pc.match_substring_regex(text, r",|[ '’]\d|\..*\.|^[-+]?[1-9]\d{0,2}\.\d{3}$")
    return bool(pc.any(doubtful).as_py())


def votes_for_dot(text: pa.Array) -> int:
    """Return how many more cells are numbers with a decimal point than with a decimal comma."""
    point, comma = (int(np.isfinite(_parse(text, mark)).sum()) for mark in ".,")
    return point - comma


def doubtful_cell(text: pa.Array, marks: str = ".,") -> str | None:
    """Return the first cell, such as 1,234, in which one of `marks` may be for thousands or not."""
    both = pc.match_substring_regex(text, rf"^[-+]?[1-9]\d{{0,2}}[{marks}]\d{{3}}$")
    cells = text.filter(_mask(both))
    return cells[0].as_py() if len(cells) else None


def find_decimal_mark(columns: Iterable[pd.Series], *, doubted: str = ",", remedy: str = "") -> str:
    """Find the mark under which more cells are numbers. Refuse a tie on cells such as 1,234.

    Coordinates often have three decimals, so a tie on 1.234 is refused only if `doubted` has a dot.
    """
    votes, example = 0, None
    for cells in columns:
        _, text = split_cells(cells)
        if text is None:
            continue
        votes += votes_for_dot(text)
        if example is None and (cell := doubtful_cell(text, doubted)):
            example = f"{'comma' if ',' in cell else 'dot'} of {cell!r} in column {cells.name!r}"
    if votes == 0 and example is not None:
        raise InputError(
            f"The {example} may mark decimals or thousands, and no other value settles it. "
            + (remedy or f"Pass {option('decimal', ',')} or {option('decimal', '.')}.")
        )
    return "," if votes < 0 else "."


def to_numbers(stored: Floats, text: pa.Array | None, mark: str | None) -> tuple[Floats, Bools]:
    """Return the values, NaN where there is none, and which cells held something unreadable.

    Without a `mark` the cells are angles. These never reach a thousand, so either mark is a
    decimal mark; they may also have a compass letter, minutes and seconds.
    """
    values, filled = stored, ~np.isnan(stored)
    if text is not None:
        parsed = _parse(text, mark) if mark else _parse_angles(text)
        values, filled = np.where(filled, stored, parsed), filled | _mask(text.is_valid())
    readable = np.isfinite(values)
    return np.where(readable, values, np.nan), filled & ~readable


def looks_numeric(text: pa.Array) -> Bools:
    """Say which cells are numbers under either mark."""
    return np.isfinite(_parse(text, ".")) | np.isfinite(_parse(text, ","))


def _mask(flags: pa.Array) -> Bools:
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def _cast(text: pa.Array) -> Floats:
    try:
        # A failing cast is slow on a long column, so a few cells go first.
        text[:64].cast(pa.float64())
        numbers = text.cast(pa.float64())
    except pa.ArrowInvalid:
        valid = pc.match_substring_regex(text, _NUMBER)
        numbers = pc.if_else(valid, text, pa.scalar(None, text.type)).cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False, writable=True)


def _parse(text: pa.Array, mark: str) -> Floats:
    def plain(cells: pa.Array) -> pa.Array:
        if mark == ".":
            return cells
        return pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")

    values = _cast(plain(text))
    failed = np.flatnonzero(np.isnan(values))
    rest = text.take(failed)
    grouped = _mask(pc.match_substring_regex(rest, _grouped(mark)))
    digits = pc.replace_substring_regex(rest.filter(grouped), rf"[^-\d{mark}]", "")
    values[failed[grouped]] = _cast(plain(digits))
    return values


def _parse_angles(text: pa.Array) -> Floats:
    if pc.any(pc.match_substring(text, ",")).as_py():
        text = pc.replace_substring(text, ",", ".")
    values = _cast(text)
    failed = np.flatnonzero(np.isnan(values) & _mask(text.is_valid()))
    if len(failed):
        before, degrees, minutes, seconds, after = pc.extract_regex(
            text.take(failed), _ANGLE
        ).flatten()
        size = _cast(degrees) + np.nan_to_num(_cast(minutes)) / 60
        size += np.nan_to_num(_cast(seconds)) / 3600
        negative = [_mask(pc.match_substring_regex(side, "[-SW]")) for side in (before, after)]
        values[failed] = np.where(negative[0] | negative[1], -size, size)
    return values
