"""Zones that are only labels, and the labels of zones of any kind."""

from collections.abc import Hashable, Iterable, Mapping, Set
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._files.cells import as_label
from laspated_cvx._space.partition import Partition, check_zone_count, sorted_pairs

Labels = Iterable[Hashable] | ArrayLike
Pairs: TypeAlias = (
    Iterable[Iterable[Hashable]] | pd.DataFrame | Mapping[Hashable, Iterable[Hashable]]
)


def from_labels(given: Labels, pairs: Pairs | None) -> Partition:
    """Make a zone, with no shape, of each distinct label."""
    column = _as_column(given)
    try:
        distinct = column.dropna().unique()
    except TypeError as error:
        raise InputError(f"Each label must be text or a number: {error}.") from error
    check_zone_count(len(distinct), "Give the column of zones, not one of identifiers.")
    labels = plain_labels([value for value in map(_tidy, distinct) if value != ""]).unique()
    if not len(labels):
        raise InputError("There are no labels to make zones of: none is given, or all are blank.")
    if len(labels) < len(column) or isinstance(given, Set):
        # The order of a table's rows must not decide the order of its zones.
        labels = labels.sort_values()
    edges = np.empty((0, 2), np.int64) if pairs is None else _edges(labels, pairs)
    return Partition("labels", np.empty(0, object), None, labels, edges, 0.0)


def plain_labels(values: Iterable[object]) -> pd.Index:
    """Return labels as numbers if all are numbers, and else as text."""
    array = pd.Series(list(values), dtype=object).infer_objects().to_numpy()
    return pd.Index(array if array.dtype.kind in "iuf" else [str(value) for value in array])


def _as_column(given: Labels) -> pd.Series:
    if isinstance(given, str | bytes | PathLike) or not isinstance(given, Iterable):
        raise InputError(
            f"The labels must be a list or a column, such as events['zone_label'], not {given!r}."
        )
    if getattr(given, "ndim", 1) != 1:
        raise InputError("The labels must be one list or column, not a whole table.")
    if isinstance(given, pd.Series):
        return given
    return pd.Series(np.asarray(given) if hasattr(given, "ndim") else list(given), dtype=object)


def _tidy(label: object) -> object:
    """Trim text, and make 7.0 into 7: one blank cell turns a column of integers into floats."""
    if isinstance(label, float | np.floating) and label.is_integer():
        return int(label)
    return as_label(label) if isinstance(label, str | bytes) else label


def _edges(labels: pd.Index, pairs: Pairs) -> Ints:
    if isinstance(pairs, Mapping):
        pairs = [(one, other) for one, others in pairs.items() for other in _members(others)]
    rows = pairs.to_numpy(object) if isinstance(pairs, pd.DataFrame) else _members(pairs)
    ends = []
    for row in rows:
        if len(pair := _members(row)) != 2:
            raise InputError(
                f"pairs must hold pairs of labels, such as [('A', 'B')], but it holds {row!r}."
            )
        ends += pair
    places = {str(_tidy(label)): k for k, label in enumerate(labels)}
    names = [str(_tidy(end)) for end in ends]
    if unknown := {name: end for name, end in zip(names, ends, strict=True) if name not in places}:
        raise InputError(
            f"pairs names {listed(unknown.values())}, but the zones are {listed(labels)}. "
            "Give each pair as two labels, not as positions."
        )
    return sorted_pairs(*np.array([places[name] for name in names], np.int64).reshape(-1, 2).T)


def _members(items: object) -> list[object]:
    """Return what a collection holds. Text is one item."""
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
