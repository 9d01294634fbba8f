"""A sparse matrix as runs of equal entries, along a diagonal, a row or a column.

Penalties and effects act alike on all the times of a zone, so they have few runs, each a loop over
vectors. Scaling one run is scaling one number.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._solvers.compile import Index, kernel, kernel_input, summing

# A run's fields: its first row and column, how each of those steps, and its length.
ROW, COLUMN, _ROW_STEP, _COLUMN_STEP, LENGTH = range(5)


@summing
def _total(x: Floats, first: Index, length: Index) -> float:
    total = 0.0
    for k in range(length):
        total += float(x[first + k])
    return total


@kernel
def _add_product(runs: Ints, entries: Floats, x: Floats, out: Floats) -> None:
    for r in range(len(entries)):
        row, column, entry = np.uint64(runs[r, ROW]), np.uint64(runs[r, COLUMN]), entries[r]
        length = np.uint64(runs[r, LENGTH])
        if length == 1:
            out[row] += entry * x[column]
        elif not runs[r, _ROW_STEP]:
            out[row] += entry * _total(x, column, length)
        elif runs[r, _COLUMN_STEP]:
            for k in range(length):
                out[row + k] += entry * x[column + k]
        else:
            entry *= x[column]
            for k in range(length):
                out[row + k] += entry


@dataclass(frozen=True, eq=False)
class Stencil:
    """The runs, and the entry of each. Runs that overlap add up."""

    runs: Ints
    entries: Floats

    @classmethod
    def of(cls, rows: ArrayLike, columns: ArrayLike, entries: ArrayLike) -> "Stencil":
        """Join entries that follow one another in C order. The arguments broadcast."""
        row, column, entry = (each.ravel() for each in np.broadcast_arrays(rows, columns, entries))
        if not len(row):
            return cls.joined([])
        down, across, same = row[1:] - row[:-1], column[1:] - column[:-1], entry[1:] == entry[:-1]
        ways = {(i, j): same & (down == i) & (across == j) for i, j in ((1, 1), (0, 1), (1, 0))}
        steps = max(ways, key=lambda way: np.count_nonzero(ways[way]))
        firsts = np.flatnonzero(np.append(True, ~ways[steps]))
        runs = np.empty((len(firsts), 5), np.int32)
        runs[:, ROW], runs[:, COLUMN], runs[:, _ROW_STEP:LENGTH] = (
            row[firsts],
            column[firsts],
            steps,
        )
        runs[:, LENGTH] = np.diff(firsts, append=len(row))
        return cls(runs, entry[firsts].astype(float))

    @classmethod
    def joined(cls, parts: Iterable["Stencil"]) -> "Stencil":
        """Return the sum of some matrices."""
        every = [cls(np.zeros((0, 5), np.int32), np.zeros(0)), *parts]
        runs = np.concatenate([each.runs for each in every])
        return cls(runs, np.concatenate([each.entries for each in every]))

    def chosen(self, runs: Bools) -> "Stencil":
        """Return some of the runs."""
        return Stencil(self.runs.compress(runs, axis=0), self.entries.compress(runs))

    def reaching(self, rows: Bools) -> Bools:
        """Mark the runs that lie in some of these rows."""
        before, first = np.append(0, np.cumsum(rows)), self.runs[:, ROW]
        return (
            before[first + 1 + self.runs[:, _ROW_STEP] * (self.runs[:, LENGTH] - 1)] > before[first]
        )

    def transposed(self) -> "Stencil":
        """Return the transpose, with its runs in reverse order."""
        swapped = self.runs[::-1, [COLUMN, ROW, _COLUMN_STEP, _ROW_STEP, LENGTH]]
        return Stencil(np.ascontiguousarray(swapped), self.entries[::-1].copy())

    def squared(self) -> "Stencil":
        """Square the entries."""
        return Stencil(self.runs, self.entries**2)

    def add_product(self, x: Floats, out: Floats) -> Floats:
        """Add the matrix times x to ``out``, run by run, and return that. It may be x itself."""
        _add_product(self.runs, self.entries, kernel_input(x), out)
        return out


def diagonal_runs(rows: Ints, columns: Ints, entries: Floats) -> Stencil:
    """Do as `Stencil.of` does, with runs along diagonals alone."""
    found = Stencil.of(rows, columns, entries)
    if found.runs[:, _ROW_STEP:LENGTH].all():
        return found
    row, column, entry = (each.ravel() for each in np.broadcast_arrays(rows, columns, entries))
    runs = np.ones((len(row), 5), np.int32)
    runs[:, ROW], runs[:, COLUMN] = row, column
    return Stencil(runs, entry.astype(float))
