"""Events and their counts."""

from laspated_cvx._counts.counts import Counts
from laspated_cvx._counts.laspated_format import read_laspated

__all__ = ["Counts", "read_laspated"]
