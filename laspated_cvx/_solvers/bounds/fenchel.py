"""The bound for free unknowns: move the dual point until they have no slope at all.

For any duals y, each atom lies above y·u − φ*(y). What is left is linear in the unknowns. One
with a ridge, a log of its own or a limit in the way can bear a slope. The others are *free*: the
duals are moved to take their slopes away, and the rounding that remains is paid for.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import qdldl
from scipy import sparse

from laspated_cvx._base.arrays import EPSILON, Bools, Floats
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._solvers.bounds.tight import gains
from laspated_cvx._solvers.operator_form import Composed

_MOST_MOVES = 16
_MOVES_BEFORE_LANDING = 4
# A dual's weight keeps it in its range under any correction with a squared norm up to this.
_LARGEST_CORRECTION = 1e-6
# A ridge under this share of an unknown's curvature magnifies rounding too much to lean on.
_WEAK_RIDGE = 1e-6
_SINGULAR = 1e-11
# Columns that are dependent to within this share of their size are taken as exactly so.
_DEPENDENT = 1e-12


@dataclass(frozen=True, eq=False)
class Priced:
    """A term with a dual for each entry. Duals move in proportion to ``weight``."""

    term: Composed
    dual: Floats
    weight: Floats

    @classmethod
    def tangent(cls, term: Composed, z: Floats) -> "Priced":
        """Take the slopes at a point as the duals."""
        image = term.image(z)
        return cls(term, term.atom.slope(image), term.atom.curvature(image))

    def movable(self) -> "Priced":
        """Lower the weights of duals that are near an end of their range."""
        least, most = self.term.atom.slope_range()
        room = self.dual - least
        if np.any(most < np.inf):
            np.minimum(room, most - self.dual, out=room)
        np.maximum(room, 0, out=room)
        room *= room
        room /= _LARGEST_CORRECTION
        return replace(self, weight=np.minimum(room, self.weight, out=room))


def fenchel_bound(
    priced: Iterable[Priced], z: Floats, own: Poisson, ridge: Floats, enough: float
) -> float:
    """Return a lower bound on Σ own(z) + the terms, or −∞. ``enough`` is one worth no more work.

    ``ridge`` is the curvature that each unknown has from terms of itself alone, whose duals must be
    their slopes at z.
    """
    terms = [each.movable() for each in priced if each.dual.size]
    slopes, curvature = _slopes(terms, own.slope(z)), _curvature(terms, len(z))
    limit = np.where(slopes > 0, own.low, own.high)
    pressed = np.abs(z - limit) * curvature <= np.abs(slopes)
    held = pressed | (own.count > 0) | (np.isfinite(own.low) & np.isfinite(own.high))
    free, best = ~held & (ridge == 0), -np.inf
    for _ in range(4):
        bound, falling = _bound(terms, z, own, ridge, free)
        best = max(best, bound)
        more = falling if falling.any() else ~held & (ridge < _WEAK_RIDGE * curvature)
        if best >= enough or not (more & ~free).any():
            break
        free = free | more
    return best


def own_falls(z: Floats, own: Poisson, ridge: Floats, slopes: Floats, error: Floats) -> Floats:
    """Return how far each unknown's part can fall from z, given the terms' slopes on it."""
    falls = gains(z, own.cost + slopes, error, own.count, own.low, own.high)
    curved = np.flatnonzero(ridge)
    at, bend, whole = z[curved], ridge[curved], (own.slope(z) + slopes)[curved]
    with_ridge = np.zeros(len(curved))
    for slope in (whole - error[curved], whole + error[curved]):
        step = np.clip(-slope / bend, own.low[curved] - at, own.high[curved] - at)
        np.maximum(with_ridge, -step * (slope + 0.5 * bend * step), out=with_ridge)
    falls[curved] = np.minimum(falls[curved], with_ridge * (1 + 1e-9))
    return falls


def _bound(
    terms: list[Priced], z: Floats, own: Poisson, ridge: Floats, free: Bools
) -> tuple[float, Bools]:
    """Return the bound with these unknowns free, and the others that can fall without end."""
    correction = 0.0
    if free.any():
        if (found := _levelled(terms, own.slope(z), free)) is None:
            return -np.inf, np.zeros(len(z), bool)
        terms, correction = found
    slopes, error = _slopes(terms, np.zeros(len(z))), _slope_errors(terms, own.slope(z))
    total = float(own.value(z).sum() + slopes @ z - error @ np.abs(z))
    size = float(own.size(z).sum())
    for each in terms:
        atom, offset = each.term.atom, each.term.offset
        values = atom.dual_value(each.dual)
        total, size = total + float(values.sum()), size + float(np.abs(values).sum())
        if offset.any():
            total += float((each.dual * offset).sum())
            size += float(np.abs(each.dual * offset).sum())
        size += float(atom.size(each.term.image(z)).sum())
        if correction:
            total -= _cost_of_correction(each, z, values, correction)
    error += correction * np.sqrt(_curvature(terms, len(z)))
    falls = np.where(free, 0.0, own_falls(z, own, ridge, slopes, error))
    bound = total - float(falls.sum()) * (1 + 64 * EPSILON) - 64 * EPSILON * size
    return (-np.inf if np.isnan(bound) else bound), np.isinf(falls)


def _cost_of_correction(each: Priced, z: Floats, values: Floats, correction: float) -> float:
    """Return the most that moving the duals by d, with Σ d² / weight ≤ correction², can cost.

    An entry's value is concave in its move, so it loses at most its share of what the longest move
    would lose. The squares of those shares add up to 1.
    """
    longest, image = np.sqrt(each.weight), each.term.image(z)
    longest *= correction
    image = image * longest
    least = each.term.atom.dual_value(each.dual + longest) + image
    np.minimum(least, each.term.atom.dual_value(each.dual - longest) - image, out=least)
    least -= values
    return float(np.sqrt(np.sum(np.minimum(least, 0, out=least) ** 2)))


def _slopes(terms: Sequence[Priced], own: Floats) -> Floats:
    return sum((each.term.operator.adjoint(each.dual) for each in terms), own)


def _slope_errors(terms: Sequence[Priced], own: Floats) -> Floats:
    """Return the most that rounding can have changed each unknown's slope."""
    error = (len(terms) + 4) * np.abs(own)
    for each in terms:
        additions = each.term.operator.longest_sums[1] + len(terms) + 4
        error += additions * each.term.operator.absolute_adjoint(np.abs(each.dual))
    return EPSILON * error


def _curvature(terms: Sequence[Priced], size: int) -> Floats:
    return sum((each.term.operator.gram_diagonal(each.weight) for each in terms), np.zeros(size))


def _levelled(terms: list[Priced], own: Floats, free: Bools) -> tuple[list[Priced], float] | None:
    """Move the duals until the free unknowns have no slope. Also return the correction left.

    Exact duals then lie at a distance d with Σ d² / weight at most the correction's square.
    """
    system = None
    for number in range(_MOST_MOVES):
        if system is None and (system := _System.of(terms, own, free)) is None:
            return None
        slopes, error = _slopes(terms, own), _slope_errors(terms, own)
        correction = system.norm(np.abs(slopes) + error)
        if correction <= 2 * system.norm(error) or number == _MOST_MOVES - 1:
            return terms, correction
        step = system.solve(slopes)
        moves = [_moved(each, step, number >= _MOVES_BEFORE_LANDING) for each in terms]
        terms = [each for each, _ in moves]
        if any(stopped for _, stopped in moves):
            terms, system = [each.movable() for each in terms], None
    return None


def _moved(each: Priced, step: Floats, land: bool) -> tuple[Priced, bool]:
    """Move duals against a step in the unknowns. Tell whether their range held any back."""
    move = each.term.operator.apply(step) * each.weight
    dual, weight, stopped = each.dual - move, each.weight, False
    for side, end in zip((1.0, -1.0), each.term.atom.slope_range(), strict=True):
        if not np.isfinite(end).any():
            continue
        room = side * (each.dual - end)
        if (far := side * move > 0.9 * room).any():
            # A dual that the step takes exactly to an end belongs there, as in an empty margin.
            lands = far & (land | (np.abs(side * move - room) < 1e-3 * room))
            lands &= np.isfinite(each.term.atom.dual_value(np.where(far, end, each.dual)))
            dual = np.where(lands, end, np.where(far, each.dual - side * 0.9 * room, dual))
            weight, stopped = np.where(far, 0.1 * weight * ~lands, weight), True
    return Priced(each.term, dual, weight), stopped


@dataclass(frozen=True, eq=False)
class _System:
    """Kᵀ W K on independent free unknowns, with a unit diagonal and a proved least eigenvalue."""

    basis: Bools
    unit: Floats
    factor: qdldl.Solver | None
    least: float

    @classmethod
    def of(cls, terms: Sequence[Priced], own: Floats, free: Bools) -> "_System | None":
        grams = [each.term.operator.gram(each.weight, free) for each in terms]
        gram = sum(grams, sparse.csr_array((int(free.sum()),) * 2))
        if not np.isfinite(gram.data).all():
            return None
        diagonal, unit, basis = gram.diagonal(), np.zeros(len(free)), free.copy()
        unit[free] = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        gram = (gram * unit[free] * unit[free][:, None]).tocsr()
        rounding = EPSILON * sum(
            (row + 1) * (column + 8)
            for row, column in (t.term.operator.longest_sums for t in terms)
        )
        kept = diagonal > 0
        if (found := _factorised(gram[kept][:, kept], rounding)) is None:
            kept[kept] = _independent(gram[kept][:, kept])
            if (found := _factorised(gram[kept][:, kept], rounding)) is None:
                return None
        basis[free] = kept
        system = cls(basis, unit, *found)
        return system if kept.all() or system._spans(terms, own, free) else None

    def solve(self, slopes: Floats) -> Floats:
        step, unit = np.zeros(len(slopes)), self.unit[self.basis]
        if self.factor is not None:
            step[self.basis] = unit * self.factor.solve(unit * slopes[self.basis])
        return step

    def norm(self, slopes: Floats) -> float:
        """Return at least √(sᵀ (Kᵀ W K)⁻¹ s) for every s no larger than these slopes."""
        return float(np.linalg.norm((self.unit * slopes)[self.basis]) / np.sqrt(self.least))

    def _spans(self, terms: Sequence[Priced], own: Floats, free: Bools) -> bool:
        """Tell whether the basis can undo a random move of the other free unknowns in every term.

        Those can then be held still, as effects whose sum alone matters.
        """
        move = np.random.default_rng(0).uniform(0.5, 1, len(free)) * self.unit * ~self.basis
        for _ in range(4):
            pulls = (each.term.operator.gram_product(each.weight, move) for each in terms)
            move = move - self.solve(sum(pulls, np.zeros(len(free))))
        size = np.abs(move[free] / self.unit[free]).max() * self.unit
        left, scale = abs(own @ move), np.abs(own) @ size
        for each in terms:
            # Each entry is weighed by its dual, and by how far that may yet move.
            matters = np.abs(each.dual) + np.sqrt(each.weight * _LARGEST_CORRECTION)
            left += np.sum(matters * np.abs(each.term.operator.apply(move)))
            scale += each.term.operator.absolute_adjoint(matters) @ size
        return bool(left <= _DEPENDENT * scale)


def _ldl(matrix: sparse.csr_array, shift: float) -> qdldl.Solver | None:
    shifted = sparse.triu(matrix + shift * sparse.eye_array(matrix.shape[0]), format="csc")
    try:
        return qdldl.Solver(shifted, upper=True)
    except RuntimeError:  # a pivot is zero
        return None


def _factorised(
    gram: sparse.csr_array, rounding: float
) -> tuple[qdldl.Solver | None, float] | None:
    """Return a factor and a number under the least eigenvalue, unless the matrix is near singular.

    Inverse iteration estimates the eigenvalue. A matrix that still has positive pivots when half of
    that is taken off its diagonal proves the estimate, up to the factorisation's own rounding.
    """
    if not (size := gram.shape[0]):
        return None, 1.0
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


def _independent(gram: sparse.csr_array) -> Bools:
    """Choose columns that span the rest. The pivot of a dependent one grows with a small shift."""
    pivots = np.ones((2, gram.shape[0]))
    for found, shift in zip(pivots, (_SINGULAR / 10, _SINGULAR), strict=True):
        if (factor := _ldl(gram, shift)) is not None:
            _, values, order = factor.factors()
            found[order] = values
    return (pivots[0] > 0) & (pivots[1] < 3 * pivots[0])
