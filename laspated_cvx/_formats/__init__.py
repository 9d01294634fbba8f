"""Saved files, exports, and LASPATED's own files."""

from laspated_cvx._formats.counts import save_counts
from laspated_cvx._formats.laspated_reader import read_laspated
from laspated_cvx._formats.laspated_writer import write_laspated

__all__ = ["read_laspated", "save_counts", "write_laspated"]
