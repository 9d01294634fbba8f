"""Turning columns of types or zones into labels that do not depend on how it was saved."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Ints
from laspated_cvx._files.cells import as_label, as_text

ONLY_TYPE = "all"
MISSING_TYPE = "(missing)"
# More labels than this are more likely IDs or free text than types.
MANY_TYPES = 500

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0+|,0)?")


def text_labels(cells: pd.Series) -> tuple[Ints, list[str]]:
    """Return a code for each row, and the text of each code. A label may repeat."""
    try:
        codes, values = pd.factorize(cells)
    except TypeError:  # lists in cells
        codes, values = pd.factorize(cells.map(str, na_action="ignore"))
    labels = [as_label(value) or MISSING_TYPE for value in values]
    labels = [whole[1] if (whole := _WHOLE_NUMBER.fullmatch(text)) else text for text in labels]
    if (codes < 0).any():
        codes = np.where(codes < 0, len(labels), codes)
        labels.append(MISSING_TYPE)
    return codes, labels


def joined_labels(cells: pd.DataFrame) -> tuple[Ints, list[str]]:
    """Do as `text_labels` for one column or several, whose labels are joined: ``EMS / 2``."""
    codes, labels = text_labels(cells.iloc[:, 0])
    if cells.shape[1] == 1:
        return codes, labels
    parts = [[label] for label in labels]
    for at in range(1, cells.shape[1]):
        more, labels = text_labels(cells.iloc[:, at])
        codes, pairs = pd.factorize(codes * len(labels) + more)
        parts = [[*parts[pair // len(labels)], labels[pair % len(labels)]] for pair in pairs]
    return codes, [" / ".join(p) if set(p) != {MISSING_TYPE} else MISSING_TYPE for p in parts]


def are_whole_numbers(labels: Iterable[str]) -> bool:
    """Say whether labels are all like 1, 2, 3. Codes such as 007 are text."""
    return all(map(_WHOLE_NUMBER.fullmatch, labels))


def zone_numbers(labels: list[str]) -> list[int | None] | None:
    """Return labels as whole numbers, with None for blanks and words such as NA, if all are so."""
    words = [label for label in labels if not _WHOLE_NUMBER.fullmatch(label)]
    filled = as_text(pd.Series([word for word in words if word != MISSING_TYPE], dtype=object))
    if filled.null_count < len(filled):
        return None
    return [None if label in words else int(label) for label in labels]


def as_categories(codes: Ints, labels: Sequence[str | int | None], kind: type = str) -> pd.Series:
    """Return the rows' labels as a categorical Series, with sorted categories. None is missing."""
    categories = pd.Index(sorted({label for label in labels if label is not None}), dtype=kind)
    places = {label: at for at, label in enumerate(categories)}
    merged = np.array([places.get(label, -1) for label in labels], np.int64)
    return pd.Series(pd.Categorical.from_codes(merged[codes], categories, validate=False))


def lookalikes(labels: Iterable[object]) -> list[str]:
    """Return labels that differ from another only in case, width, spacing or a final stop."""
    groups: dict[str, list[str]] = {}
    for label in sorted(map(str, labels)):
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        groups.setdefault(key, []).append(label)
    return [label for group in groups.values() if len(group) > 1 for label in group]
