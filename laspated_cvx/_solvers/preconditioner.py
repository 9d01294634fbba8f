"""A guess of the inverse Hessian of a model of effects.

It solves exactly with the Hessian's five middle diagonals, which hold the smoothing along time.
To that it adds a step along each direction in which the model bends far less than its diagonal
says. Two effects can trade a number without changing any rate, and smoothing does not resist a
shift of all that it ties together.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._convex.operators import Gather, Operator, Sum, outer_sum
from laspated_cvx._solvers.compile import kernel, kernel_input
from laspated_cvx._solvers.hessian import Hessian, Hessians
from laspated_cvx._solvers.sparse.components import label_pairs
from laspated_cvx._solvers.stencil import COLUMN, LENGTH, ROW, Stencil

# A direction with more than this share of the curvature that the diagonal gives it needs no help.
_SLOW = 0.5
# Families of directions overlap. Where there are more than this, each takes a shorter step.
_FEW_FAMILIES = 16
# Added to the diagonals, as a share, so that their factor exists.
_SHIFT = 1e-7

# Directions that share no unknown: the unknowns, the direction of each, and its entry.
_Directions = tuple[Ints, Ints, Floats]


@dataclass(frozen=True, eq=False)
class SlowDirections:
    """The directions, as rows, with the curvature of each term of squares along each."""

    rows: Stencil
    of_squares: Stencil
    design: int  # the largest term
    trades: Bools  # whether a direction leaves that term as it is
    share: float  # of its own step that each takes

    @classmethod
    def of(cls, terms: Sequence[Operator], squares: Hessians) -> "SlowDirections":
        """Find them from the operators of the terms that are not squares, and from the squares."""
        design = int(np.argmax([each.size for each in terms] or [0]))
        operator, size = terms[design] if terms else None, squares.size
        gathers = operator.gathers if isinstance(operator, Sum) else ()
        effects = [each for each in gathers if each.scale.size == 1 and each.scale.all()]
        penalties = [squares.term(k) for k in range(squares.entries.shape[1])]
        spans = [_span(each) for each in penalties]
        rows, bends, trades = list[Stencil](), list[Stencil](), list[bool]()

        def add(trade: bool, unknowns: Ints, numbers: Ints, signs: Floats) -> None:
            labels, entries, count = np.full(size, -1), np.zeros(size), numbers.max() + 1
            labels[unknowns], entries[unknowns] = numbers, signs
            found = np.zeros((len(penalties), count))
            for penalty, span, out in zip(penalties, spans, found, strict=True):
                if np.count_nonzero(entries[span]):
                    _add_bends(penalty.runs, penalty.entries, labels, entries, out)
            terms, directions = found.nonzero()
            rows.append(Stencil.of(len(trades) + numbers, unknowns, signs))
            bends.append(Stencil.of(len(trades) + directions, terms, found[terms, directions]))
            trades.extend([trade] * count)

        for each in _ties(penalties):
            add(False, *each)
        for pair in combinations(effects, 2):
            add(True, *_trades(*pair))
        share = min(1.0, (_FEW_FAMILIES / (len(bends) + 1)) ** 0.5)
        along = Stencil.joined(bends)
        return cls(Stencil.joined(rows), along, design, np.array(trades, bool), share)

    def preconditioner(
        self, squares: Hessian, scales: Floats, design: Floats, others: Floats, moving: Bools
    ) -> Callable[[Floats], Floats]:
        """Return a guess of the inverse Hessian on the moving unknowns.

        ``design`` is the largest term's part of the diagonal, and ``others`` that of the other
        terms. The squares have their ``scales``.
        """
        count, squared = len(self.trades), self.rows.squared()
        diagonal = squares.diagonal + design + others
        whole, of_design, of_others = (
            squared.add_product(each, np.zeros(count))
            for each in (np.where(moving, diagonal, np.nan), design, others)
        )
        curvature = of_others + np.where(self.trades, 0, of_design)
        self.of_squares.add_product(scales, curvature)
        # Effects that trade at no cost at all have no step to take.
        slow = (curvature < _SLOW * whole) & (curvature > 1e-12 * whole)
        weight = self.share * slow / np.where(slow, curvature, 1.0)
        # A run down a column has several directions.
        rows = self.rows.chosen(self.rows.reaching(slow))
        columns, lower, inverse = (
            rows.transposed(),
            np.empty((2, len(moving))),
            moving.astype(float),
        )
        _factorise(diagonal, squares.beside, lower, inverse)

        def apply(residual: Floats) -> Floats:
            _solve(lower, inverse, kernel_input(residual), out := np.empty(len(residual)))
            return columns.add_product(weight * rows.add_product(residual, np.zeros(count)), out)

        return apply


@kernel
def _factorise(diagonal: Floats, beside: Floats, lower: Floats, inverse: Floats) -> None:
    """Write L D Lᵀ of five diagonals. ``inverse`` comes as 0 for unknowns that stay, or else 1.

    The five alone need not be definite. A row whose pivot is lost keeps only its diagonal.
    """
    near = one_back = two_back = 0.0
    for k in range(len(diagonal)):
        second = beside[1, k] * inverse[k]
        first = beside[0, k] * inverse[k] - second * near
        near, far = first * one_back, second * two_back
        pivot = diagonal[k] * (1 + _SHIFT) - near * first - far * second
        if not pivot > 0.5 * _SHIFT * diagonal[k]:
            near, far, pivot = 0.0, 0.0, diagonal[k]
        lower[0, k], lower[1, k] = near, far
        inverse[k] /= pivot
        one_back, two_back = inverse[k], one_back


@kernel
def _solve(lower: Floats, inverse: Floats, right: Floats, out: Floats) -> None:
    value = before = 0.0
    for k in range(len(right)):
        value, before = right[k] - lower[1, k] * before - lower[0, k] * value, value
        out[k] = value * inverse[k]
    # What the rows below take from this unknown, and from the one before it.
    due = later = 0.0
    for k in range(len(right)):
        at = np.uint64(len(right) - 1 - k)
        out[at] = value = out[at] - due
        due, later = later + lower[0, at] * value, lower[1, at] * value


@kernel
def _add_bends(runs: Ints, entries: Floats, labels: Ints, signs: Floats, out: Floats) -> None:
    """Add dᵀ Q d for each direction d, whose unknowns have its label."""
    for r in range(len(entries)):
        row, column = np.uint64(runs[r, ROW]), np.uint64(runs[r, COLUMN])
        for k in range(np.uint64(runs[r, LENGTH])):
            label = labels[row + k]
            if label >= 0 and label == labels[column + k]:
                out[np.uint64(label)] += entries[r] * signs[row + k] * signs[column + k]


def _span(matrix: Stencil) -> slice:
    runs = matrix.runs
    return (
        slice(runs[:, ROW].min(), (runs[:, ROW] + runs[:, LENGTH]).max()) if len(runs) else slice(0)
    )


def _ties(penalties: Sequence[Stencil]) -> Iterator[_Directions]:
    """Yield the sets of unknowns that each term ties together, and then those that all do."""
    links: list[Ints] = []
    for each in penalties:
        runs = each.runs[each.runs[:, COLUMN] > each.runs[:, ROW]]
        if len(runs):
            lengths, span = runs[:, LENGTH], _span(each)
            steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
            ends = [np.repeat(runs[:, k] - span.start, lengths) + steps for k in (ROW, COLUMN)]
            tied, numbers = _tied(label_pairs(span.stop - span.start, np.column_stack(ends)))
            tied += span.start
            yield tied, numbers, np.ones(len(tied))
            links.append(np.stack([tied, tied[np.unique(numbers, return_index=True)[1]][numbers]]))
    if len(links) > 1:
        pairs = np.hstack(links).T
        tied, numbers = _tied(label_pairs(pairs.max() + 1, pairs))
        yield tied, numbers, np.ones(len(tied))


def _tied(labels: Ints) -> tuple[Ints, Ints]:
    """Return the nodes that are not alone, with their sets numbered anew."""
    several = np.bincount(labels) > 1
    tied = np.flatnonzero(several[labels])
    return tied, (np.cumsum(several) - 1)[labels[tied]]


def _trades(first: Gather, second: Gather) -> _Directions:
    """Return the ways to add a number to one effect and take it from the other.

    Each is a set of cells that is a union of cells of the first effect, and also of the second.
    """
    by_axis, count = [], 1
    for axis in reversed(range(len(first.shape))):
        ours, theirs = first.tables[axis], second.tables[axis]
        left, right = ours[first.firsts[axis]], theirs[second.firsts[axis]]
        if min(len(left), len(right)) == 1:
            labels: Ints = np.zeros(len(left) + len(right), np.intp)
        else:
            ends = np.searchsorted(left, ours), len(left) + np.searchsorted(right, theirs)
            labels = label_pairs(len(left) + len(right), np.column_stack(ends))
        by_axis.append((left, count * labels[: len(left)], right, count * labels[len(left) :]))
        count *= int(labels.max()) + 1
    left, of_left, right, of_right = (
        outer_sum(each).ravel() for each in zip(*by_axis[::-1], strict=True)
    )
    signs = np.repeat([1 / first.scale.item(), -1 / second.scale.item()], [len(left), len(right)])
    return np.append(first.start + left, second.start + right), np.append(of_left, of_right), signs
