"""The labels of types and zones: numbering, matching and sorting them."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._files.cells import as_label

_FIRST_ROWS = 10_000  # they mostly show every label
_PADDED_NUMBER = re.compile(r"0*([0-9]+)(?:[.,]([0-9]{1,2}))?")


def spelling(label: Hashable) -> str:
    """Spell a label so that 1, 1.0 and "1" match: a missing value turns a column into either."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def number_types(column: pd.Series, role: str = "type") -> tuple[Ints, list[Hashable]]:
    """Return a code for each row, and the labels in use, with None for a missing one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = column.cat.codes.to_numpy(), column.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise InputError(f"Each event must have one label as its {role}: {error}.") from error
    labels = [*distinct.tolist(), None]  # pandas codes a missing value as -1
    used = np.zeros(len(labels), bool)
    used[codes[:_FIRST_ROWS]] = True
    if not used[:-1].all() or codes.min(initial=0) < 0:
        used[codes] = True
    if not used[:-1].all() or used[-1]:
        codes = (np.cumsum(used) - 1)[codes]
    return codes, [labels[k] for k in np.flatnonzero(used)]


def sorted_types(labels: Iterable[Hashable]) -> pd.Index:
    """Sort distinct labels. If some are text, or they cannot be compared, all become text."""
    labels = list(labels)
    distinct = {spelling(label): label for label in labels}
    if not any(isinstance(label, str) for label in labels):
        try:
            return pd.Index(sorted(distinct.values()), tupleize_cols=False)  # type: ignore[type-var]
        except TypeError:
            pass
    return pd.Index(sorted(distinct))


def positions_in(types: Iterable[Hashable], labels: Iterable[Hashable]) -> Ints:
    """Return where each label is among the types, or -1."""
    places = {spelling(label): k for k, label in enumerate(types)}
    return np.array([places.get(spelling(label), -1) for label in labels], np.int64)


def zone_positions(zones: Iterable[Hashable], labels: Iterable[Hashable]) -> Ints:
    """Return where each label is among the zones, or -1.

    A label that no zone spells alike may still name one: spreadsheets strip the zeros of "07"
    and "15.10", and records may have GRACIA where the map has Gràcia.
    """
    zones, labels = list(zones), list(labels)
    found = positions_in(zones, labels)
    if len(unmatched := np.flatnonzero(found < 0)):
        places: dict[str, int] = {}
        for k, key in enumerate(map(loose_key, zones)):
            places[key] = -1 if key in places else k
        found[unmatched] = [places.get(loose_key(labels[k]), -1) for k in unmatched]
    return found


def loose_key(label: Hashable) -> str:
    """Spell a zone's label without its case, accents, spare spaces and padding zeros."""
    text = unicodedata.normalize("NFKD", as_label(spelling(label))).casefold()
    text = " ".join(re.sub("[\u0300-\u036f]", "", text).replace("’", "'").split())
    if number := _PADDED_NUMBER.fullmatch(text):
        return f"{number[1]}.{number[2] or ''}".rstrip("0")
    return text.rstrip(".")
