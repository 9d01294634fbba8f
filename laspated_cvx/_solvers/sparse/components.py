"""The independent parts of a problem."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._convex.atoms import Atom
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.compile import kernel, kernel_input


@kernel
def _join(parent: Ints, starts: Ints, columns: Ints) -> None:
    """Merge the sets of the columns in each row. A set's root is its least member."""
    for row in range(len(starts) - 1):
        joined = -1
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            root = parent[np.uint64(columns[entry])]
            if root == joined:
                continue
            while parent[root] != root:
                parent[root] = parent[parent[root]]
                root = parent[root]
            if joined < 0:
                joined = root
            parent[max(root, joined)] = min(root, joined)
            joined = min(root, joined)


@kernel
def _number(parent: Ints) -> None:
    count = 0
    for node in range(len(parent)):
        if parent[node] == node:
            parent[node] = count
            count += 1
        else:
            parent[node] = parent[parent[node]]


@kernel
def _add_up(labels: Ints, values: Floats, sums: Floats) -> None:
    """Do what bincount does, but without a trip to memory while the label stays the same."""
    label, total = 0, 0.0
    for k, value in enumerate(values):
        if labels[k] != label:
            sums[label], label = total, labels[k]
            total = sums[label]
        total += value
    sums[label] = total


def _labels(size: int, rows: list[tuple[Ints, Ints]]) -> Ints:
    parent = np.arange(size)
    for starts, columns in rows:
        _join(parent, starts, columns)
    _number(parent)
    return parent


def label_pairs(size: int, ends: Ints) -> Ints:
    """Number the connected parts of a graph, in order of their first nodes."""
    return _labels(size, [(2 * np.arange(len(ends) + 1), np.array(ends, np.int64).ravel())])


def label_columns(*matrices: sparse.csr_array) -> Ints:
    """Number the sets of columns that rows tie together."""
    return _labels(matrices[0].shape[1], [(each.indptr, each.indices) for each in matrices])


def label_rows(matrix: sparse.csr_array, columns: Ints) -> Ints:
    """Give each row the label of its columns. Empty rows get that of some column."""
    if not matrix.nnz:
        return np.zeros(matrix.shape[0], dtype=np.intp)
    return columns[matrix.indices.take(matrix.indptr[:-1], mode="clip")]


@dataclass(frozen=True, eq=False)
class Components:
    """The independent part that each cell and each square of a sparse form belongs to."""

    count: int
    of_variable: Ints
    of_cell: Ints
    of_square: Ints

    @classmethod
    def of(cls, flat: SparseForm) -> "Components":
        """Find the parts."""
        labels = label_columns(flat.rows, flat.squares)
        cells = np.concatenate([labels, label_rows(flat.rows, labels)])
        return cls(int(labels.max()) + 1, labels, cells, label_rows(flat.squares, labels))

    @property
    def largest(self) -> int:
        """The most variables in one part."""
        return int(np.bincount(self.of_variable).max())

    def sum(self, by_cell: Floats | Bools, by_square: Floats | None = None) -> Floats:
        """Add up within each part."""
        sums = np.zeros(self.count)
        _add_up(kernel_input(self.of_cell), kernel_input(np.asarray(by_cell, float)), sums)
        if by_square is not None and len(by_square):
            sums += np.bincount(self.of_square, by_square, self.count)
        return sums

    def max(self, by_cell: Floats) -> Floats:
        """Take the maximum within each part."""
        most = np.full(self.count, -np.inf)
        np.maximum.at(most, self.of_cell[: len(by_cell)], by_cell)
        return most

    def batches(self, flat: SparseForm, batch_of: Ints) -> list[tuple[Ints, SparseForm]]:
        """Cut out the parts with each batch number but -1. Return their cells and sparse forms."""
        cells, squares = (grouped(batch_of[labels]) for labels in (self.of_cell, self.of_square))
        column = np.empty(flat.size, dtype=flat.rows.indices.dtype)

        def cut(matrix: sparse.csr_array, rows: Ints, width: int) -> sparse.csr_array:
            part = matrix[rows]
            return sparse.csr_array(
                (part.data, column[part.indices], part.indptr), (len(rows), width)
            )

        batches = []
        for batch, chosen in cells.items():
            own, rows = chosen[chosen < flat.size], chosen[chosen >= flat.size] - flat.size
            column[own] = np.arange(len(own))
            squared = squares.get(batch, own[:0])
            part = SparseForm(
                flat.cost[chosen],
                flat.count[chosen],
                flat.low[chosen],
                flat.high[chosen],
                cut(flat.rows, rows, len(own)),
                flat.shift[rows],
                cut(flat.squares, squared, len(own)),
                flat.square_offset[squared],
                flat.weights[squared],
                tuple(_others_among(flat, chosen)),
            )
            batches.append((chosen, part))
        return batches


def _others_among(flat: SparseForm, cells: Ints) -> Iterator[tuple[Atom, Ints]]:
    """Yield the other atoms on some sorted cells, with their places among those."""
    for atom, own in flat.others:
        _, entries, places = np.intersect1d(own, cells, assume_unique=True, return_indices=True)
        if len(places):
            yield atom.flat(own.shape, entries), places


def grouped(labels: Ints) -> dict[int, Ints]:
    """Return the positions of each label but -1, in order."""
    order = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    parts = zip(names.tolist(), np.split(order, starts[1:]), strict=False)
    return {name: positions for name, positions in parts if name >= 0}
