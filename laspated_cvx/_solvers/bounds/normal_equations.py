"""Kᵀ W K on some unknowns: solving it with a proved least eigenvalue, and finding its rank."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import qdldl
from scipy import sparse

from laspated_cvx._base.arrays import EPSILON, Bools, Floats
from laspated_cvx._convex.operators import Operator, Sum

_SINGULAR = 1e-11
# Columns that are dependent to within this many roundings, in every row, are taken as exactly so.
_ROUNDINGS = 16


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """The matrix, scaled by ``unit`` to a unit diagonal. No factor means the identity."""

    columns: Bools
    unit: Floats
    factor: qdldl.Solver | None
    least: float

    @classmethod
    def of(
        cls, operators: Sequence[Operator], weights: Sequence[Floats], columns: Bools
    ) -> "NormalEquations | None":
        """Factorise the sum over some operators, unless it is near singular."""
        used = [(each, w) for each, w in zip(operators, weights, strict=True) if w.any()]
        sums = (each.longest_sums for each, _ in used)
        rounding = EPSILON * sum((row + 1) * (column + 8) for row, column in sums)
        if rounding < 0.5 and all(_reads_one(each, columns) for each, _ in used):
            diagonal = sum((each.gram_diagonal(w) for each, w in used), np.zeros(len(columns)))
            with np.errstate(divide="ignore"):
                gram, unit = None, 1 / np.sqrt(diagonal[columns])
        else:
            gram, unit = _scaled_gram(operators, weights, columns)
        if not np.all((unit > 0) & (unit < np.inf)):
            return None
        found = (None, 1 - rounding) if gram is None else _factorised(gram, rounding)
        return None if found is None else cls(columns, unit, *found)

    def solve(self, right: Floats) -> Floats:
        """Return the solution, with zeros for the other unknowns."""
        found, scaled = np.zeros(len(right)), self.unit * right[self.columns]
        found[self.columns] = self.unit * (
            scaled if self.factor is None else self.factor.solve(scaled)
        )
        return found

    def norm(self, right: Floats) -> float:
        """Return at least √(sᵀ (Kᵀ W K)⁻¹ s) for every s no larger than ``right``."""
        return float(np.linalg.norm(self.unit * right[self.columns]) / np.sqrt(self.least))


def spanning(
    operators: Sequence[Operator], rows: Sequence[Bools], cost: Floats, columns: Bools
) -> Bools:
    """Return some of the columns that can undo any move of the rest, in these rows and the cost.

    The rest can then be held still, as effects whose sum alone matters. Every row counts alike,
    since a heavy one would hide the others. If no such choice is found, all are returned.
    """
    pairs, none = list(zip(operators, rows, strict=True)), np.zeros(len(columns))
    sizes = sum((each.absolute_adjoint(used.astype(float)) for each, used in pairs), none)
    squares = sum((each.gram_diagonal(used.astype(float)) for each, used in pairs), none)
    if not np.all(squares[columns] > 0):
        return columns
    scale = np.where(columns, sizes / np.where(columns, squares, 1.0), 0.0)
    spans = [each.absolute_apply(scale) * used for each, used in pairs]
    weights = [(span > 0) / np.where(span > 0, span, 1.0) ** 2 for span in spans]
    kept = columns.copy()
    kept[columns] = _independent(_scaled_gram(operators, weights, columns)[0])
    if (system := NormalEquations.of(operators, weights, kept)) is None:
        return columns
    move = np.random.default_rng(0).uniform(0.5, 1, len(columns)) * scale * ~kept
    for _ in range(5):
        pulls = (each.gram_product(w, move) for each, w in zip(operators, weights, strict=True))
        move = move - system.solve(sum(pulls, none))
    allowed = _ROUNDINGS * EPSILON * np.abs(move[columns] / scale[columns]).max(initial=0)
    undone = abs(cost @ move) <= allowed * (np.abs(cost) @ scale) and all(
        np.all(np.abs(each.apply(move)) * used <= allowed * span)
        for (each, used), span in zip(pairs, spans, strict=True)
    )
    return kept if undone else columns


def _reads_one(operator: Operator, columns: Bools) -> bool:
    """Tell whether it is plain that no output reads two of the columns: Kᵀ W K is diagonal."""
    return isinstance(operator, Sum) and sum(g.reaches(columns) for g in operator.gathers) == 1


def _scaled_gram(
    operators: Sequence[Operator], weights: Sequence[Floats], columns: Bools
) -> tuple[sparse.csc_array, Floats]:
    """Return the upper triangle of Kᵀ W K with a unit diagonal, and the scale that gives it."""
    grams = [each.gram(w, columns) for each, w in zip(operators, weights, strict=True) if w.any()]
    gram = sum(grams[1:], grams[0]) if grams else sparse.csr_array((int(columns.sum()),) * 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        unit = 1 / np.sqrt(gram.diagonal())
        gram.data *= np.repeat(unit, np.diff(gram.indptr)) * unit[gram.indices]
    upper = sparse.triu(gram, format="csc")
    upper.sort_indices()
    return upper, unit


def _ldl(upper: sparse.csc_array, shift: float) -> qdldl.Solver | None:
    """Factorise an upper triangle, with a shift of its diagonal, which ends each column."""
    shifted = upper.copy()
    shifted.data[shifted.indptr[1:] - 1] += shift
    try:
        return qdldl.Solver(shifted, upper=True)
    except RuntimeError:  # a pivot is zero
        return None


def _factorised(
    gram: sparse.csc_array, rounding: float
) -> tuple[qdldl.Solver | None, float] | None:
    """Return a factor and a number under the least eigenvalue, unless the matrix is near singular.

    Inverse iteration estimates the eigenvalue. A matrix that still has positive pivots when half of
    that is taken off its diagonal proves the estimate, up to the factorisation's own rounding.
    """
    if (size := gram.shape[0]) == gram.nnz and rounding < 0.5:
        return None, 1 - rounding  # the identity
    if (factor := _ldl(gram, 0.0)) is None:
        return None
    vector = np.random.default_rng(0).normal(size=size)
    for _ in range(6):
        vector = factor.solve(vector / np.linalg.norm(vector))
    shift = 0.5 / np.linalg.norm(vector)
    if not shift > _SINGULAR or (shifted := _ldl(gram, -shift)) is None:
        return None
    lower, pivots, _ = shifted.factors()
    lower = abs(lower) + sparse.eye_array(size)
    longest = np.bincount(lower.tocoo().row).max()
    rounding += EPSILON * (longest + 4) * np.max(lower @ (pivots * (lower.T @ np.ones(size))))
    return (factor, float(shift - rounding)) if pivots.min() > 0 and shift > 2 * rounding else None


def _independent(gram: sparse.csc_array) -> Bools:
    """Choose columns that span the rest. The pivot of a dependent one grows with a small shift."""
    pivots = np.ones((2, gram.shape[0]))
    for found, shift in zip(pivots, (_SINGULAR / 10, _SINGULAR), strict=True):
        if (factor := _ldl(gram, shift)) is not None:
            _, values, order = factor.factors()
            found[order] = values
    return (pivots[0] > 0) & (pivots[1] < 3 * pivots[0])
