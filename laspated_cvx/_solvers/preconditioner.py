"""The directions in which a model of effects bends far less than its Hessian's diagonal says.

Two effects can trade a number without changing any rate, and smoothing does not resist a shift of
all that it ties together. A step along each such direction is added to the inverse diagonal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._convex.operators import Gather, Operator, Sum, outer_sum
from laspated_cvx._solvers.compile import kernel, kernel_input, summing
from laspated_cvx._solvers.sparse.components import label_columns, label_pairs

# A direction with more than this share of the curvature that the diagonal gives it needs no help.
_SLOW = 0.5


@dataclass(frozen=True, eq=False)
class SlowDirections:
    """The directions, as rows, with the squares' curvature along each."""

    rows: sparse.csr_array
    squared: sparse.csr_array
    of_squares: Floats
    design: int  # the largest term
    trades: Bools  # whether a direction leaves that term as it is

    @classmethod
    def of(
        cls, terms: Sequence[Operator], squares: sparse.csr_array, bends: Floats
    ) -> "SlowDirections":
        """Find them from the terms' operators, and from the squares with their curvatures."""
        labels = label_columns(squares)
        tied = np.flatnonzero(np.bincount(labels)[labels] > 1)
        found: list[tuple[Ints, Ints, Floats]] = [
            (np.unique(labels[tied], return_inverse=True)[1], tied, np.ones(len(tied)))
        ]
        design = int(np.argmax([each.size for each in terms] or [0]))
        if terms and isinstance(operator := terms[design], Sum):
            effects = [
                each for each in operator.gathers if each.scale.size == 1 and each.scale.all()
            ]
            found += [_trades(*pair) for pair in combinations(effects, 2)]
        firsts = np.cumsum([0, *(numbers.max(initial=-1) + 1 for numbers, _, _ in found)])
        numbers = np.concatenate([a + each[0] for a, each in zip(firsts, found, strict=False)])
        unknowns, signs = (np.concatenate([each[k] for each in found]) for k in (1, 2))
        places = numbers.astype(np.int32), unknowns.astype(np.int32)
        rows = sparse.csr_array((signs, places), (firsts[-1], squares.shape[1]))
        images = squares @ rows.T.tocsr()
        weights = np.repeat(bends, np.diff(images.indptr)) * images.data**2
        of_squares = np.bincount(images.indices, weights, firsts[-1]).astype(float)
        return cls(rows, rows.power(2), of_squares, design, np.arange(firsts[-1]) >= firsts[1])

    def preconditioner(
        self, diagonal: Floats, of_terms: Floats, beside_design: Floats, moving: Bools
    ) -> Callable[[Floats], Floats]:
        """Return a guess of the inverse Hessian on the moving unknowns.

        ``of_terms`` is the part of the diagonal without the squares, and ``beside_design`` the part
        without the largest term too.
        """
        held = np.where(moving, diagonal, np.nan)
        whole, with_design, without = (
            self.squared @ np.column_stack([held, of_terms, beside_design])
        ).T
        curvature = self.of_squares + np.where(self.trades, without, with_design)
        # Effects that trade at no cost at all have no step to take.
        slow = (curvature < _SLOW * whole) & (curvature > 1e-12 * whole)
        weight, inverse = slow / np.where(slow, curvature, 1.0), moving / diagonal
        arrays = self.rows.indptr, self.rows.indices, self.rows.data, weight
        starts, unknowns, signs, weight = map(kernel_input, arrays)

        def apply(residual: Floats) -> Floats:
            _add_steps(starts, unknowns, signs, weight, residual, out := inverse * residual)
            return out

        return apply


@summing
def _along(unknowns: Ints, signs: Floats, residual: Floats) -> float:
    total = 0.0
    for k in range(len(signs)):
        total += signs[k] * residual[np.uint32(unknowns[k])]
    return total


@kernel
def _add_steps(
    starts: Ints, unknowns: Ints, signs: Floats, weight: Floats, residual: Floats, out: Floats
) -> None:
    for row in range(len(weight)):
        if weight[row]:
            own, scales = (
                unknowns[starts[row] : starts[row + 1]],
                signs[starts[row] : starts[row + 1]],
            )
            step = weight[row] * _along(own, scales, residual)
            for k in range(len(own)):
                out[np.uint32(own[k])] += step * scales[k]


def _trades(first: Gather, second: Gather) -> tuple[Ints, Ints, Floats]:
    """Return the ways to add a number to one effect and take it from the other, as entries.

    Each is a set of cells that is a union of cells of the first effect, and also of the second.
    """
    by_axis, count = [], 1
    for ours, theirs in zip(first.tables, second.tables, strict=True):
        left, right = np.unique(ours), np.unique(theirs)
        if min(len(left), len(right)) == 1:
            labels: Ints = np.zeros(len(left) + len(right), np.intp)
        else:
            ends = np.searchsorted(left, ours), len(left) + np.searchsorted(right, theirs)
            labels = label_pairs(len(left) + len(right), np.column_stack(ends))
        by_axis.append((left, count * labels[: len(left)], right, count * labels[len(left) :]))
        count *= labels.max() + 1
    left, of_left, right, of_right = (
        outer_sum(each).ravel() for each in zip(*by_axis, strict=True)
    )
    signs = np.repeat([1 / first.scale.item(), -1 / second.scale.item()], [len(left), len(right)])
    return np.append(of_left, of_right), np.append(first.start + left, second.start + right), signs
