"""A sparse matrix as runs of equal entries, along a diagonal, a row or a column.

Penalties and effects act alike on all the times of a zone, so they have few runs, each a loop over
vectors. Scaling one run is scaling one number.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod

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


@kernel
def _find_runs(places: Ints, entries: Floats, diagonal: bool, runs: Ints) -> int:
    """Write the runs, move the entry of each to its place, and return their number."""
    count = first = 0
    while first < len(entries):
        end, down, across = first + 1, 1, 1
        while end < len(entries) and entries[end] == entries[first]:
            i, j = places[0, end] - places[0, end - 1], places[1, end] - places[1, end - 1]
            if end == first + 1 and i + j == 1 and i * j == 0 and not diagonal:
                down, across = i, j
            if i != down or j != across:
                break
            end += 1
        runs[count, ROW], runs[count, COLUMN] = places[0, first], places[1, first]
        runs[count, _ROW_STEP], runs[count, _COLUMN_STEP] = down, across
        runs[count, LENGTH], entries[count] = end - first, entries[first]
        count, first = count + 1, end
    return count


@dataclass(frozen=True, eq=False)
class Stencil:
    """The runs, and the entry of each. Runs that overlap add up."""

    runs: Ints
    entries: Floats

    @classmethod
    def of(
        cls, rows: ArrayLike, columns: ArrayLike, entries: ArrayLike, *, diagonal: bool = False
    ) -> "Stencil":
        """Join entries that follow one another in C order, if asked along diagonals alone.

        The arguments broadcast.
        """
        shape = np.broadcast(rows, columns, entries).shape
        places, values = np.empty((2, *shape), np.int32), np.empty(prod(shape))
        places[0], places[1], values.reshape(shape)[...] = rows, columns, entries
        runs = np.empty((len(values), 5), np.int32)
        count = _find_runs(places.reshape(2, -1), values, diagonal, runs)
        return cls(runs[:count].copy(), values[:count].copy())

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
