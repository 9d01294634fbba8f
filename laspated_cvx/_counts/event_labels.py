"""Turning a column of event types into labels that do not depend on how it was saved."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Ints
from laspated_cvx._files.cells import as_label

ONLY_TYPE = "all"
MISSING_TYPE = "(missing)"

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


def are_whole_numbers(labels: Iterable[str]) -> bool:
    """Say whether labels are all like 1, 2, 3. Codes such as 007 are text."""
    return all(map(_WHOLE_NUMBER.fullmatch, labels))


def as_categories(codes: Ints, labels: list[str] | list[int]) -> pd.Series:
    """Return the rows' labels as a categorical Series, with sorted categories."""
    merged, categories = pd.factorize(pd.Index(labels), sort=True)
    return pd.Series(pd.Categorical.from_codes(merged[codes], categories, validate=False))


def lookalikes(labels: Iterable[object]) -> list[str]:
    """Return labels that differ from another only in case, width, spacing or a final stop."""
    groups: dict[str, list[str]] = {}
    for label in sorted(map(str, labels)):
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        groups.setdefault(key, []).append(label)
    return [label for group in groups.values() if len(group) > 1 for label in group]
