"""Columns that say how many events a row stands for."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import option
from laspated_cvx._files.cells import name_key

_EVENTS = (
    "(event|call|incident|arrival|crash|accident|collision|crime|offen[cs]e|case|record|row|trip"
    "|request|report|occurrence|shooting|fire|evento|accidente|acidente|ocorrencia|delito|caso)"
)
_COUNT = (
    "(counts?|cnt|freq|frequency|anzahl|aantal|antal|cantidad|conteo|contagem|quantidade|qtde?)"
)
_MANY = f"({_COUNT}|n|nb|no|nr|num|number|numero|nombre|total|sum)"
# "Incident number" and "call no" are identifiers, and "number of casualties" counts other things.
_SURE_NAME = re.compile(
    rf"(total |sum of )?({_EVENTS}(e?s)? ?)?(counts?|cnt)|anzahl|aantal|antal|conteo|contagem"
    rf"|(total )?{_MANY} ?(of |de |d )?{_EVENTS}e?s"
)
_POSSIBLE_NAME = re.compile(rf"{_COUNT}|n|total|nombre|{_EVENTS}e?s( total)?")


def read_counts(cells: pd.Series, mark: Callable[[], str]) -> tuple[pd.Series, Bools, Bools]:
    """Return the counts, which cells are numbers, and which filled cells are no counts.

    `mark` gives the decimal mark, and is called only if some value depends on it.
    """
    from laspated_cvx._files.numbers import has_doubtful_mark, split_cells, to_numbers

    stored, text = split_cells(cells)
    values, unreadable = to_numbers(stored, text, mark() if has_doubtful_mark(text) else ".")
    whole, numeric = _are_counts(values), ~np.isnan(values)
    counts = pd.arrays.IntegerArray(np.where(whole, values, 0).astype(np.int64), ~whole)
    return pd.Series(counts, name="n_events"), numeric, unreadable | (numeric & ~whole)


def find_count_mark(
    chunks: Iterable[pd.DataFrame], column: Hashable, others: list[Hashable]
) -> str:
    """Find the decimal mark of counts such as 1,234 or 3.0, with the help of other numbers."""
    import pyarrow.compute as pc

    from laspated_cvx._files.numbers import doubtful_cell, split_cells, votes_for_dot

    votes = {True: 0, False: 0}  # for the point: in the column itself, and in the others
    examples: dict[str, str] = {}
    all_padded = True  # whether all cells are like 12.000, which may be 12 to three decimals
    for chunk in chunks:
        for name in (column, *(other for other in others if other in chunk)):
            if (text := split_cells(chunk[name])[1]) is None:
                continue
            votes[name == column] += votes_for_dot(text)
            if name == column:
                padded = pc.match_substring_regex(text, "[.,]000$")
                all_padded &= pc.all(padded, min_count=0).as_py()
                examples = {m: cell for m in ".," if (cell := doubtful_cell(text, m))} | examples
    # Counts are whole, so 1,234 beside 56 is in thousands whatever a stray 2,5 suggests.
    if set(examples) == {","} and not all_padded:
        return "," if votes[True] < 0 and votes[False] < 0 else "."
    if vote := votes[False] if examples and votes[False] else votes[True]:
        return "." if vote > 0 else ","
    if examples:
        raise InputError(
            f"The count {next(iter(examples.values()))!r} in column {column!r} may have decimals "
            f"or thousands, and no other value settles it. Pass {option('decimal', ',')} or "
            f"{option('decimal', '.')}."
        )
    return "."


def may_be_totals(column: Hashable) -> bool:
    """Say whether a column's name is one that people give to a count of events."""
    return any(pattern.fullmatch(_words(column)) for pattern in (_SURE_NAME, _POSSIBLE_NAME))


def look_like_totals(cells: pd.Series, times: pd.Series) -> bool:
    """Say whether such a column holds counts, not all of them 1."""
    counts, _, bad = read_counts(cells, lambda: ".")
    values = counts.dropna().to_numpy(np.int64)
    if bad.sum() > len(values) / 4 or (values == 1).all():
        return False
    if _SURE_NAME.fullmatch(_words(cells.name)):
        return True
    # A vague name needs more: times that start periods, and values that do not number the rows.
    steps = times.dropna()
    if steps.dtype.kind == "M":
        steps = (steps.dt.minute + steps.dt.second / 60) / 15
    return bool((steps % 1 == 0).all() and not (len(values) > 1 and (np.diff(values) == 1).all()))


def _are_counts(values: Floats) -> Bools:
    return (values >= 0) & (values < 2**53) & (np.floor(values) == values)


def _words(column: Hashable) -> str:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column)).replace("#", "number ")
    plain = unicodedata.normalize("NFD", name_key(text))
    return " ".join(re.findall(r"\w+", re.sub("[\u0300-\u036f]", "", plain)))
