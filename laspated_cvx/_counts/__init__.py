"""Counting events, and the exposure of each cell."""

from laspated_cvx._counts.chunked import count_file
from laspated_cvx._counts.counting import count
from laspated_cvx._counts.counts import Counts, arrays_of, layout_of, with_values

__all__ = [
    "Counts",
    "arrays_of",
    "count",
    "count_file",
    "layout_of",
    "with_values",
]
