"""Linear maps from a flat vector to an array."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from math import prod

import numpy as np
import scipy  # which loads scipy.sparse on first use
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Bools, Floats, Ints, compact, spread_to
from laspated_cvx._base.memory import check_memory

Shape = tuple[int, ...]
# Sums of this many inputs are not written out again for each output that repeats them.
_LONG_SUM, _MANY_REPEATS = 16, 4
_DENSE_ROW, _DENSE_GRAM = 64, 1_000_000


def flattened(array: ArrayLike, shape: Shape) -> Floats:
    """Broadcast to a shape and flatten in C order, the package's only flattening."""
    return spread_to(array, shape).ravel()


def picked(array: Floats, indices: Sequence[Ints]) -> Floats:
    """Index an array that only broadcasts to its shape, and keep the result as compact."""
    if not array.ndim:
        return array
    own = zip(array.shape, indices[len(indices) - array.ndim :], strict=True)
    return np.asarray(array[tuple(index if length != 1 else 0 for length, index in own)])


def outer_sum(tables: Sequence[Ints], start: int = 0) -> Ints:
    """Return ``start + tables[0][i] + tables[1][j] + …`` for every i, j, …."""
    return np.asarray(reduce(np.add.outer, tables, np.array(start)))


class Operator(ABC):
    """A linear map K from ``inputs`` numbers to an array of ``shape``.

    Only `sparse` is needed. The other methods go through it, unless the structure has a better way.
    """

    shape: Shape
    inputs: int

    @property
    def size(self) -> int:
        """The number of outputs."""
        return prod(self.shape)

    @abstractmethod
    def sparse(self) -> scipy.sparse.csr_array:
        """Return K as a sorted matrix with no stored zeros. Do not change it."""

    def apply(self, x: Floats) -> Floats:
        """Return K x."""
        return (self.sparse() @ x).reshape(self.shape)

    def adjoint(self, y: Floats) -> Floats:
        """Return Kᵀ y, for a y that broadcasts to the shape."""
        return self.sparse().T @ flattened(y, self.shape)

    def absolute_apply(self, x: Floats) -> Floats:
        """Return |K| x, for estimates of rounding."""
        return (self._absolute.T @ x).reshape(self.shape)

    def absolute_adjoint(self, y: Floats) -> Floats:
        """Return |K|ᵀ y."""
        return self._absolute @ flattened(y, self.shape)

    def gram_diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of Kᵀ W K."""
        return self._squared @ flattened(weights, self.shape)

    def gram_ceiling(self, weights: Floats) -> Floats:
        """Return at least the diagonal of Kᵀ W K, where `gram_diagonal` is only near it."""
        return self.gram_diagonal(weights)

    def gram_product(self, weights: Floats, x: Floats) -> Floats:
        """Return Kᵀ W K x."""
        return self.adjoint(weights * self.apply(x))

    def gram(self, weights: Floats, columns: Bools | None = None) -> scipy.sparse.csr_array:
        """Return Kᵀ W K, among all the inputs or some."""
        chosen = self.sparse() if columns is None else self.sparse()[:, columns]
        return chosen.T.tocsr() @ _rows_scaled(chosen, flattened(weights, self.shape))

    def reaches(self, columns: Bools) -> bool:
        """Tell whether the outputs may depend on some of the inputs."""
        return bool(columns[self.sparse().indices].any())

    @cached_property
    def _absolute(self) -> scipy.sparse.csc_array:
        return abs(self.sparse().T)

    @cached_property
    def _squared(self) -> scipy.sparse.csc_array:
        return self.sparse().T.power(2)

    @cached_property
    def longest_sums(self) -> tuple[int, int]:
        """The most additions behind an entry of K x, and of Kᵀ y."""
        matrix = self.sparse()
        rows, columns = np.diff(matrix.indptr), np.bincount(matrix.indices)
        return int(rows.max(initial=0)), int(columns.max(initial=0))

    @property
    def has_dense_gram(self) -> bool:
        """Whether the rows are so long that Kᵀ W K is far larger than K, and slow to factorise."""
        return False

    def mixed(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Return ``rows @ K``."""
        return rows @ self.sparse()

    def times(self, factor: Floats) -> Operator:
        """Multiply the outputs entry by entry."""
        return Matrix(self.shape, _rows_scaled(self.sparse(), flattened(factor, self.shape)))

    def take(self, shape: Shape, indices: Sequence[Ints]) -> Operator:
        """Pick outputs, by one array of indices for each axis. They broadcast to ``shape``."""
        rows = np.ravel_multi_index(tuple(indices), self.shape) if indices else 0
        return Matrix(shape, self.sparse()[np.broadcast_to(rows, shape).ravel()])

    def placed(self, first: int, inputs: int) -> Operator:
        """Read the inputs from a longer vector, from position ``first`` on."""
        matrix = self.sparse()
        entries = matrix.data, matrix.indices + first, matrix.indptr
        return Matrix(self.shape, scipy.sparse.csr_array(entries, (self.size, inputs)))

    def equals(self, other: Operator) -> bool:
        """Tell whether two operators are plainly the same."""
        return self is other


@dataclass(frozen=True, eq=False)
class Matrix(Operator):
    """Any linear map, entry by entry."""

    shape: Shape
    matrix: scipy.sparse.csr_array

    def __post_init__(self) -> None:
        # SciPy would sort it later, in place, under the feet of all that share its arrays.
        self.matrix.sum_duplicates()
        if not self.matrix.data.all():
            self.matrix.eliminate_zeros()
        object.__setattr__(self, "inputs", self.matrix.shape[1])

    def sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix."""
        return self.matrix

    def adjoint(self, y: Floats) -> Floats:
        """Return Kᵀ y."""
        return self._transposed @ flattened(y, self.shape)

    @cached_property
    def _transposed(self) -> scipy.sparse.csc_array:
        return self.matrix.T

    @cached_property
    def has_dense_gram(self) -> bool:
        """Whether the rows are so long that Kᵀ W K is far larger than K, and slow to factorise."""
        lengths = np.diff(self.matrix.indptr).astype(float)
        return bool(lengths @ lengths > max(_DENSE_ROW * self.matrix.nnz, _DENSE_GRAM))

    def take(self, shape: Shape, indices: Sequence[Ints]) -> Operator:
        """Pick outputs. Long sums that are repeated many times are kept once."""
        if self.matrix.nnz >= _LONG_SUM * self.size and prod(shape) >= _MANY_REPEATS * self.size:
            return Spread(
                shape, self.inputs, Gather.identity(self.shape).take(shape, indices), self
            )
        return super().take(shape, indices)


@dataclass(frozen=True, eq=False)
class Gather(Operator):
    """Each output is one input, scaled: ``scale[i, j] * x[start + tables[0][i] + tables[1][j]]``.

    A table has length 1, and holds 0, on an axis along which the same input repeats. Selecting,
    shifting and spreading only change the tables, so they take no memory for each output.
    """

    shape: Shape
    inputs: int
    tables: tuple[Ints, ...]
    start: int = 0
    scale: Floats = field(default_factory=lambda: np.ones(()))

    @classmethod
    def identity(cls, shape: Shape) -> Gather:
        """Return the map that lays the inputs out in C order."""
        tables = tuple(
            np.arange(0, prod(shape[k:]), prod(shape[k + 1 :])) for k in range(len(shape))
        )
        identity = cls(shape, prod(shape), tables)
        identity.__dict__["is_identity"] = True
        return identity

    @cached_property
    def is_identity(self) -> bool:
        """Whether the outputs are the inputs, in order."""
        return self.size == self.inputs and self.equals(Gather.identity(self.shape))

    @cached_property
    def span(self) -> tuple[int, int]:
        """The first and the last input that it reads."""
        first = sum(int(table[table.argmin()]) for table in self.tables)
        last = sum(int(table[table.argmax()]) for table in self.tables)
        return self.start + first, self.start + last

    @cached_property
    def firsts(self) -> list[Ints]:
        """For each axis, where each value of its table first occurs, in rising order of those."""
        return [
            np.unique(table, return_index=True)[1]
            if np.count_nonzero(table[1:] <= table[:-1])
            else np.arange(len(table))
            for table in self.tables
        ]

    def reaches(self, columns: Bools) -> bool:
        """Tell whether the outputs may depend on some of the inputs."""
        return bool(columns[self.span[0] : self.span[1] + 1].any())

    def along_one_axis(self, shape: Shape) -> dict[int, Ints]:
        """Return each axis along which alone it picks from inputs of this shape, with the picks."""
        plain, found = Gather.identity(shape).tables, {}
        same = [
            length == len(theirs) and np.array_equal(ours, theirs)
            for length, ours, theirs in zip(self.shape, self.tables, plain, strict=True)
        ]
        for axis, length in enumerate(shape):
            picks, rest = np.divmod(self.tables[axis] + self.start, prod(shape[axis + 1 :]))
            if all(same[:axis] + same[axis + 1 :]) and not rest.any() and np.all(picks < length):
                found[axis] = np.broadcast_to(picks, self.shape[axis])
        return found

    def index(self) -> Ints:
        """Return each output's input, with length 1 on the axes along which it repeats."""
        return outer_sum(self.tables, self.start)

    def sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix."""
        return Sum(self.shape, self.inputs, (self,)).sparse()

    def apply(self, x: Floats) -> Floats:
        """Return K x."""
        if self.is_identity:
            return x.reshape(self.shape)
        return np.broadcast_to(x[self.index()] * self.scale, self.shape)

    def times(self, factor: Floats) -> Gather:
        """Multiply the outputs entry by entry."""
        return replace(self, scale=np.asarray(self.scale * factor))

    def take(self, shape: Shape, indices: Sequence[Ints]) -> Operator:
        """Pick outputs. The result is a gather too, if each index runs along one axis."""
        start, tables = self.start, [np.zeros(1, np.intp)] * len(shape)
        for table, index in zip(self.tables, indices, strict=True):
            entries = table[index] if len(table) > 1 else table
            along = [axis for axis, length in enumerate(entries.shape) if length != 1]
            if len(along) > 1:
                return super().take(shape, indices)
            if along:
                tables[along[0]] = tables[along[0]] + entries.ravel()
            else:
                start += int(entries.item())
        return Gather(shape, self.inputs, tuple(tables), start, picked(self.scale, indices))

    def placed(self, first: int, inputs: int) -> Gather:
        """Read the inputs from a longer vector, from position ``first`` on."""
        return replace(self, inputs=inputs, start=self.start + first)

    def reads_as(self, other: Gather) -> bool:
        """Tell whether two gathers differ at most in their scale."""
        return (self.shape, self.start) == (other.shape, other.start) and all(
            map(np.array_equal, self.tables, other.tables)
        )

    def equals(self, other: Operator) -> bool:
        """Tell whether two operators are plainly the same."""
        return self is other or (
            isinstance(other, Gather)
            and self.reads_as(other)
            and bool(np.all(self.scale == other.scale))
        )


@dataclass(frozen=True, eq=False)
class Sum(Operator):
    """A sum of gathers, such as a design of effects. Its matrix is made only on request."""

    shape: Shape
    inputs: int
    gathers: tuple[Gather, ...]

    def sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix."""
        return stacked([self], self.inputs)

    def apply(self, x: Floats) -> Floats:
        """Return K x."""
        total = np.zeros(self.shape)
        for each in self.gathers:
            total += each.apply(x)
        return total

    def reaches(self, columns: Bools) -> bool:
        """Tell whether the outputs may depend on some of the inputs."""
        return any(each.reaches(columns) for each in self.gathers)

    def gram(self, weights: Floats, columns: Bools | None = None) -> scipy.sparse.csr_array:
        """Return Kᵀ W K, from the margins of the weights."""
        columns = np.ones(self.inputs, bool) if columns is None else columns
        place, size = np.where(columns, np.cumsum(columns) - 1, -1), int(columns.sum())
        used = [each for each in self.gathers if each.reaches(columns)]
        total = scipy.sparse.csr_array((size, size))
        for first, second in combinations_with_replacement(used, 2):
            row, column = np.broadcast_arrays(place[first.index()], place[second.index()])
            values = np.broadcast_to(weights, self.shape)
            if np.any((scale := compact(np.asarray(first.scale * second.scale))) != 1):
                values = values * scale
            for axis in reversed(range(row.ndim)):
                values = values.sum(axis, keepdims=True) if row.shape[axis] == 1 else values
            kept = (row >= 0) & (column >= 0)
            block = scipy.sparse.csr_array((values[kept], (row[kept], column[kept])), total.shape)
            total = total + (block if first is second else block + block.T)
        return total


@dataclass(frozen=True, eq=False)
class Spread(Operator):
    """Sums that many outputs share, as in u − mean(u): ``outer`` applied to the ``sums``."""

    shape: Shape
    inputs: int
    outer: Operator
    sums: Operator

    def sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix, if the memory can hold it."""
        outer, sums = self.outer.sparse(), self.sums.sparse()
        entries = int(np.diff(sums.indptr)[outer.indices].sum(dtype=np.int64))
        advice = "Give the sum a Variable of its own, and tie the two by a constraint."
        check_memory(f"Writing a sum out in each of {self.size:,} entries", 36 * entries, advice)
        if isinstance(self.outer, Gather):
            rows = flattened(self.outer.index(), self.shape)
            matrix = _rows_scaled(sums[rows], flattened(self.outer.scale, self.shape))
            return Matrix(self.shape, matrix).matrix
        return Matrix(self.shape, outer @ sums).matrix

    def apply(self, x: Floats) -> Floats:
        """Return K x."""
        return self.outer.apply(self.sums.apply(x).ravel())

    def adjoint(self, y: Floats) -> Floats:
        """Return Kᵀ y."""
        return self.sums.adjoint(self.outer.adjoint(y).reshape(self.sums.shape))

    def reaches(self, columns: Bools) -> bool:
        """Tell whether the outputs may depend on some of the inputs."""
        return self.sums.reaches(columns)

    def times(self, factor: Floats) -> Spread:
        """Multiply the outputs entry by entry."""
        return replace(self, outer=self.outer.times(factor))

    def take(self, shape: Shape, indices: Sequence[Ints]) -> Spread:
        """Pick outputs."""
        return replace(self, shape=shape, outer=self.outer.take(shape, indices))

    def placed(self, first: int, inputs: int) -> Spread:
        """Read the inputs from a longer vector, from position ``first`` on."""
        return replace(self, inputs=inputs, sums=self.sums.placed(first, inputs))


@dataclass(frozen=True, eq=False)
class WithSpreads(Operator):
    """A sum of spreads and one ``plain`` operator. Its matrix is made only on request."""

    shape: Shape
    inputs: int
    plain: Operator
    spreads: tuple[Spread, ...]

    def sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix."""
        return self._matrix

    @property
    def has_dense_gram(self) -> bool:
        """Whether that of some sums is dense."""
        return any(each.sums.has_dense_gram for each in self.spreads)

    @cached_property
    def _matrix(self) -> scipy.sparse.csr_array:
        whole = sum((each.sparse() for each in self.spreads), self.plain.sparse())
        return Matrix(self.shape, whole).matrix

    def mixed(self, rows: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """Return ``rows @ K``."""
        parts = (each.sums.mixed(each.outer.mixed(rows)) for each in self.spreads)
        return sum(parts, self.plain.mixed(rows))

    def reaches(self, columns: Bools) -> bool:
        """Tell whether the outputs may depend on some of the inputs."""
        return any(each.reaches(columns) for each in (self.plain, *self.spreads))


def stacked(sums: Sequence[Sum], inputs: int) -> scipy.sparse.csr_array:
    """Return the matrices of some sums, one below the other."""
    rows = sum(each.size for each in sums)
    total = sum(each.size * len(each.gathers) for each in sums)
    kind = np.int32 if max(total, inputs) < 2**31 else np.int64
    columns, entries, starts = np.empty(total, kind), np.empty(total), np.zeros(rows + 1, kind)
    row = 0
    for each in sums:
        first, width = int(starts[row]), len(each.gathers)
        own, shape = slice(first, first + each.size * width), (*each.shape, width)
        for k, gather in enumerate(each.gathers):
            columns[own].reshape(shape)[..., k] = gather.index()
            entries[own].reshape(shape)[..., k] = gather.scale
        starts[row : row + each.size + 1] = first + np.arange(each.size + 1) * width
        row += each.size
    matrix = scipy.sparse.csr_array((entries, columns, starts), (rows, inputs))
    return Matrix((rows,), matrix).matrix


def _rows_scaled(matrix: scipy.sparse.csr_array, factors: Floats) -> scipy.sparse.csr_array:
    entries = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return scipy.sparse.csr_array(
        (entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape
    )


def added(shape: Shape, inputs: int, operators: Sequence[Operator]) -> Operator:
    """Return the sum of operators on the same inputs."""
    if spreads := tuple(each for each in operators if isinstance(each, Spread)):
        plain = added(shape, inputs, [each for each in operators if each not in spreads])
        return WithSpreads(shape, inputs, plain, spreads)
    gathers = tuple(each for each in operators if isinstance(each, Gather))
    others = [each for each in operators if not isinstance(each, Gather)]
    if gathers or not others:
        others.append(Sum(shape, inputs, gathers))
    if len(others) == 1:
        return others[0]
    return Matrix(shape, sum(each.sparse() for each in others))
