"""The second derivative of sums of squares, kept term by term, so that new weights are cheap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.operators import Operator, Sum
from laspated_cvx._solvers.compile import kernel, kernel_input
from laspated_cvx._solvers.stencil import COLUMN, LENGTH, ROW, Stencil


@kernel
def _add_pairings(runs: Ints, x: Floats, y: Floats, out: Floats) -> None:
    for r in range(len(runs)):
        row, column, total = np.uint64(runs[r, ROW]), np.uint64(runs[r, COLUMN]), 0.0
        for k in range(np.uint64(runs[r, LENGTH])):
            total += x[row + k] * y[column + k]
        out[r] += total


@dataclass(frozen=True, eq=False)
class Hessian:
    """A symmetric matrix as its diagonal and the rest. ``beside`` has the two bands below."""

    diagonal: Floats
    rest: Stencil
    beside: Floats

    def __matmul__(self, x: Floats) -> Floats:
        return self.rest.add_product(x, self.diagonal * x)


@dataclass(frozen=True, eq=False)
class Hessians:
    """The matrices Kᵀ W K of some terms, as runs along diagonals with a column for each term."""

    size: int
    runs: Ints
    entries: sparse.csc_array

    @classmethod
    def of(cls, terms: Sequence[tuple[Operator, Floats]], size: int) -> "Hessians":
        """Take each term's K and W."""
        stencils = [Stencil.joined(_gram_parts(*term)) for term in terms]
        every = Stencil.joined(stencils)
        owner = np.repeat(np.arange(len(terms)), [len(each.entries) for each in stencils])
        order = np.lexsort(every.runs.T[[LENGTH, COLUMN, ROW]])
        order = order[every.entries[order] != 0]
        runs, new = every.runs[order], np.ones(len(order), bool)
        new[1:] = np.any(runs[1:] != runs[:-1], axis=1)
        entries = every.entries[order], (np.cumsum(new) - 1, owner[order])
        return cls(size, runs[new], sparse.csc_array(entries, (int(new.sum()), len(terms))))

    def term(self, k: int) -> Stencil:
        """Return one term's matrix."""
        own = slice(*self.entries.indptr[k : k + 2])
        return Stencil(self.runs[self.entries.indices[own]], self.entries.data[own])

    def weighted(self, scales: Floats) -> Hessian:
        """Return the sum of the terms' matrices, each times its scale."""
        whole, ones = Stencil(self.runs, self.entries @ scales), np.ones(self.size)
        apart, bands = self.runs[:, ROW] - self.runs[:, COLUMN], np.zeros((3, self.size))
        for k, band in enumerate(bands):
            whole.chosen(apart == k).add_product(ones, band)
        return Hessian(bands[0], whole.chosen(apart != 0), bands[1:])

    def pairings(self, x: Floats, y: Floats) -> Floats:
        """Return xᵀ Kᵀ W K y for each term."""
        _add_pairings(self.runs, kernel_input(x), kernel_input(y), out := np.zeros(len(self.runs)))
        return self.entries.T @ out


def _gram_parts(operator: Operator, weights: Floats) -> Iterator[Stencil]:
    """Yield matrices that add up to Kᵀ W K. Gathers keep their runs as they are."""
    gathers = operator.gathers if isinstance(operator, Sum) else ()
    sides = [(each.index(), each.scale) for each in gathers]
    if sides and all(index.size == operator.size for index, _ in sides):
        for (rows, left), (columns, right) in product(sides, repeat=2):
            yield Stencil.of(rows, columns, weights * left * right, diagonal=True)
        return
    gram = operator.gram(weights).tocoo()
    order = np.lexsort((gram.row, gram.col - gram.row))
    yield Stencil.of(gram.row[order], gram.col[order], gram.data[order], diagonal=True)
