"""Rows in dense groups that share their columns, and the normal equations that they make.

A covariate model has one such group for each β. Its products then run over vectors, and its many
rows add up to one small block of the matrix that is factorised.
"""

from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._solvers.compile import allocation_free, kernel, kernel_input, summing

# A row of up to this many entries is always added into the normal equations.
_SHORT = 8
# The shifts make every order of pivots safe.
_SHIFT, _RELATIVE_SHIFT, _BORDER_SHIFT = 1e-8, 1e-14, 1e-16


class RowGroups(NamedTuple):
    """A matrix whose rows are taken in ``order``. A group's entries lie column by column."""

    order: Ints
    row_starts: Ints
    column_starts: Ints
    entry_starts: Ints
    columns: Ints
    entries: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array, by_row: Floats, by_column: Floats) -> "RowGroups":
        """Group the rows of a sorted matrix, and multiply its rows and columns by factors."""
        starts, columns = (
            kernel_input(np.asarray(a, np.int32)) for a in (matrix.indptr, matrix.indices)
        )
        lengths = np.diff(starts)
        # NumPy sorts short integers by counting.
        longest_first = np.argsort(-np.minimum(lengths, 2**14).astype(np.int16), kind="stable")
        group, leaders = _grouped(starts, columns, longest_first, matrix.shape[1])
        sizes, widths = np.bincount(group, minlength=len(leaders)), lengths[leaders]
        ends = [np.append(0, np.cumsum(each)) for each in (sizes, widths, sizes * widths)]
        order, own = np.empty(len(group), np.int64), np.empty(ends[1][-1], np.int64)
        groups = cls(order, ends[0], ends[1], ends[2], own, np.zeros(ends[2][-1]))
        factors = kernel_input(by_row), kernel_input(by_column)
        _fill(groups, (starts, columns, kernel_input(matrix.data)), group, leaders, factors)
        return groups

    def matrix(self, width: int) -> sparse.csr_array:
        """Return the matrix."""
        widths = np.diff(self.column_starts)
        firsts, sizes = (
            np.repeat(a, widths) for a in (self.row_starts[:-1], np.diff(self.row_starts))
        )
        rows = np.arange(len(self.entries)) + np.repeat(firsts + sizes - np.cumsum(sizes), sizes)
        places = rows, np.repeat(self.columns, sizes)
        return sparse.csr_array((self.entries, places), (len(self.order), width))


@allocation_free
def _within(starts: Ints, columns: Ints, row: int, other: int) -> bool:
    """Tell whether another row has all of a row's columns."""
    theirs, last = starts[other], starts[other + 1]
    for entry in range(starts[row], starts[row + 1]):
        while theirs < last and columns[theirs] < columns[entry]:
            theirs += 1
        if theirs == last or columns[theirs] != columns[entry]:
            return False
        theirs += 1
    return True


@kernel
def _grouped(starts: Ints, columns: Ints, rows: Ints, width: int) -> tuple[Ints, Ints]:
    """Return each row's group, and each group's first row, which has all of its columns."""
    group, leaders = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    joined, home, count = np.zeros(len(rows), np.bool_), np.full(width, -1), 0
    for row in rows:
        length = starts[row + 1] - starts[row]
        own = home[columns[starts[row]]] if length else -1
        if own >= 0:
            leader = leaders[own]
            fills = starts[leader + 1] - starts[leader] <= max(4 * length, _SHORT)
            if fills and _within(starts, columns, row, leader):
                group[row], joined[own] = own, True
                continue
        group[row], leaders[count] = count, row
        for entry in range(starts[row], starts[row + 1]):
            if home[columns[entry]] < 0 or not joined[home[columns[entry]]]:
                home[columns[entry]] = count
        count += 1
    return group, leaders[:count]


@kernel
def _fill(
    groups: RowGroups,
    matrix: tuple[Ints, Ints, Floats],
    group: Ints,
    leaders: Ints,
    factors: tuple[Floats, Floats],
) -> None:
    (starts, columns, values), filled = matrix, np.zeros(len(leaders), np.int64)
    for g, leader in enumerate(leaders):
        for k in range(starts[leader + 1] - starts[leader]):
            groups.columns[groups.column_starts[g] + k] = columns[starts[leader] + k]
    for row, g in enumerate(group):
        groups.order[groups.row_starts[g] + filled[g]] = row
        size = groups.row_starts[g + 1] - groups.row_starts[g]
        column, place = groups.column_starts[g], groups.entry_starts[g] + filled[g]
        for entry in range(starts[row], starts[row + 1]):
            while groups.columns[column] != columns[entry]:
                column, place = column + 1, place + size
            groups.entries[place] = values[entry] * factors[0][row] * factors[1][columns[entry]]
            column, place = column + 1, place + size
        filled[g] += 1


@summing
def _apply(groups: RowGroups, x: Floats, shares: Floats | None, out: Floats) -> None:
    entries, place = groups.entries, np.uint64(0)
    for g in range(len(groups.row_starts) - 1):
        first = np.uint64(groups.row_starts[g])
        size = np.uint64(groups.row_starts[g + 1]) - first
        for k in range(groups.column_starts[g], groups.column_starts[g + 1]):
            factor = x[np.uint64(groups.columns[np.uint64(k)])]
            for r in range(size):
                share = 1.0 if shares is None else shares[first + r]
                out[first + r] += entries[place + r] * factor * share
            place += size


@summing
def _adjoint(groups: RowGroups, y: Floats, out: Floats) -> None:
    entries, place = groups.entries, np.uint64(0)
    for g in range(len(groups.row_starts) - 1):
        first = np.uint64(groups.row_starts[g])
        size = np.uint64(groups.row_starts[g + 1]) - first
        for k in range(groups.column_starts[g], groups.column_starts[g + 1]):
            total = 0.0
            for r in range(size):
                total += entries[place + r] * y[first + r]
            out[np.uint64(groups.columns[np.uint64(k)])] += total
            place += size


@summing
def _gram(groups: RowGroups, added: Bools, places: Ints, weights: Floats, out: Floats) -> None:
    entries, done = groups.entries, 0
    for g in range(len(added)):
        first, start = np.uint64(groups.row_starts[g]), np.uint64(groups.entry_starts[g])
        size = np.uint64(groups.row_starts[g + 1]) - first
        for j in range(groups.column_starts[g + 1] - groups.column_starts[g] if added[g] else 0):
            for i in range(j + 1):
                a, b, total = start + np.uint64(i) * size, start + np.uint64(j) * size, 0.0
                for r in range(size):
                    total += entries[a + r] * entries[b + r] * weights[first + r]
                out[np.uint64(places[np.uint64(done)])] += total
                done += 1


@kernel
def add_product(groups: RowGroups, x: Floats, out: Floats, shares: Floats | None) -> None:
    """Add R x to an array, or a share of each of its entries."""
    _apply(groups, x, shares, out)


@kernel
def add_adjoint(groups: RowGroups, y: Floats, out: Floats) -> None:
    """Add Rᵀ y to an array."""
    _adjoint(groups, y, out)


@kernel
def _add_gram(groups: RowGroups, added: Bools, places: Ints, weights: Floats, out: Floats) -> None:
    _gram(groups, added, places, weights, out)


@kernel
def _list_pairs(groups: RowGroups, added: Bools, size: int, keys: Ints) -> None:
    """List the entries that `_gram` adds to, as column × size + row."""
    done = 0
    for g in range(len(added)):
        first = groups.column_starts[g]
        for j in range(first, groups.column_starts[g + 1] if added[g] else first):
            for i in range(first, j + 1):
                keys[done] = groups.columns[j] * size + groups.columns[i]
                done += 1


class NormalSystem:
    """D + Q + Rᵀ W R, whose pattern is ordered once and factorised at every step.

    Long rows would fill the matrix. They border it instead, with -1 / W on the diagonal.
    """

    def __init__(self, hessian: sparse.csr_array, groups: RowGroups) -> None:
        self._groups, self._size = groups, (n := hessian.shape[0])
        sizes, widths = np.diff(groups.row_starts), np.diff(groups.column_starts)
        self._added = added = widths <= np.maximum(sizes, _SHORT)
        self.long_rows = np.flatnonzero(np.repeat(~added, sizes))
        size = n + len(self.long_rows)
        pairs = np.empty(int(np.sum(added * widths * (widths + 1) // 2)), np.int64)
        _list_pairs(groups, added, size, pairs)
        rows = np.repeat(np.arange(n), np.diff(hessian.indptr))
        upper = rows <= hessian.indices
        keys = [
            pairs,
            np.arange(size) * (size + 1),
            (hessian.indices * np.int64(size) + rows)[upper],
        ]
        values = [hessian.data[upper]]
        self._border: sparse.csc_array | None = None
        if size > n:
            border = groups.matrix(n)[self.long_rows]
            self._border, entries = abs(border).T, border.tocoo()
            keys.append((entries.row + np.int64(n)) * size + entries.col)
            values.append(entries.data)
        known, places = np.unique(np.concatenate(keys), return_inverse=True)
        self._places, self._diagonal, fixed = np.split(places, [len(pairs), len(pairs) + size])
        self._fixed = np.bincount(fixed, np.concatenate(values), len(known)).astype(float)
        # The diagonal ends each column.
        pattern = known % size, np.append(0, self._diagonal + 1)
        self._upper = sparse.csc_array((self._fixed.copy(), *pattern), (size, size))
        self._factor: qdldl.Solver | None = None

    def factorise(self, diagonal: Floats, weights: Floats) -> None:
        """Factorise for the variables' own curvatures and the rows' weights."""
        data, own = self._upper.data, self._diagonal[: self._size]
        data[:] = self._fixed
        _add_gram(self._groups, self._added, self._places, weights, data)
        data[own] = (data[own] + diagonal) * (1 + _RELATIVE_SHIFT) + _SHIFT
        if self._border is not None:
            data[own] += _BORDER_SHIFT * (self._border @ weights[self.long_rows])
            data[self._diagonal[self._size :]] = -1 / weights[self.long_rows]
        if self._factor is None:
            self._factor = qdldl.Solver(self._upper, upper=True)
        else:
            self._factor.update(self._upper, upper=True)

    def solve(self, right: Floats) -> Floats:
        """Solve, but for the shifts."""
        assert self._factor is not None
        return self._factor.solve(np.append(right, np.zeros(len(self.long_rows))))[: self._size]
