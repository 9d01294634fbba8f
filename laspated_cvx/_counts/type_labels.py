"""The labels of event types: numbering, matching and sorting them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import InputError


def spelling(label: Any) -> str:
    """Spell a label so that 1, 1.0 and "1" match: a missing value turns a column into either."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)


def number_types(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Return a code for each row, and the labels in use, with None for a missing one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise InputError(f"Each event must have one label as its type: {error}.") from error
    labels = [*distinct.tolist(), None]  # pandas codes a missing value as -1
    used = np.zeros(len(labels), bool)
    used[codes] = True
    if not used[:-1].all() or used[-1]:
        codes = (np.cumsum(used) - 1)[codes]
    return codes, [labels[k] for k in np.flatnonzero(used)]


def sorted_types(labels: Iterable[Any]) -> pd.Index:
    """Sort distinct labels. If some are text, or they cannot be compared, all become text."""
    labels = list(labels)
    distinct = {spelling(label): label for label in labels}
    if not any(isinstance(label, str) for label in labels):
        try:
            return pd.Index(sorted(distinct.values()), tupleize_cols=False)
        except TypeError:
            pass
    return pd.Index(sorted(distinct))


def positions_in(types: Iterable[Any], labels: Iterable[Any]) -> Ints:
    """Return where each label is among the types, or -1."""
    places = {spelling(label): k for k, label in enumerate(types)}
    return np.array([places.get(spelling(label), -1) for label in labels], np.int64)
