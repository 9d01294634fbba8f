"""The bound for free unknowns: move the dual point until they have no slope at all.

For any duals y, each atom lies above y·u − φ*(y). What is left is linear in the unknowns. One
with a ridge, a log of its own or a limit in the way can bear a slope. The others are *free*: the
duals are moved to take their slopes away, and the rounding that remains is paid for.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Bools, Floats, spread_to
from laspated_cvx._convex.atoms import Atom, Poisson
from laspated_cvx._solvers.bounds.normal_equations import NormalEquations, spanning
from laspated_cvx._solvers.bounds.tight import gains
from laspated_cvx._solvers.operator_form import Composed, Point

ENTRIES_AT_ONCE = 40_000
_MOST_MOVES = 16
_MOVES_BEFORE_LANDING = 4
# A dual's weight keeps it in its range under any correction with a squared norm up to this.
_LARGEST_CORRECTION = 1e-6
# A ridge under this share of an unknown's curvature magnifies rounding too much to lean on.
_WEAK_RIDGE = 1e-6
# But for more such unknowns than this, further steps of the method cost less than a factorisation.
_MOST_WEAK = 10_000


def pieces(
    atom: Atom, *arrays: Floats, at_once: int = ENTRIES_AT_ONCE
) -> Iterator[tuple[Atom, list[Floats]]]:
    """Yield an atom with some arrays over its entries, a cache's worth at a time."""
    shape = arrays[0].shape
    axis = int(np.argmax(shape[:-1] if max(shape[:-1], default=0) >= 64 else shape))
    step = max(shape[axis] * at_once // arrays[0].size, 1)
    for first in range(0, shape[axis], step):
        at = (*[slice(None)] * axis, slice(first, first + step))
        yield atom.part(shape, at), [each[at] for each in arrays]


@dataclass(frozen=True, eq=False)
class Priced:
    """A term with a dual for each entry. Duals move in proportion to ``weight``."""

    term: Composed
    dual: Floats
    weight: Floats
    largest_correction: float = _LARGEST_CORRECTION

    @classmethod
    def tangent(cls, term: Composed, z: Floats) -> "Priced":
        """Take the slopes at a point as the duals."""
        _, _, slope, curvature = term.atom.expanded(term.image(z))
        return cls(term, slope, spread_to(curvature, slope.shape).copy())

    def pieces(self, *more: Floats) -> Iterator[tuple[Atom, list[Floats]]]:
        """Yield the atom with the duals, the weights and more arrays, a cache's worth at a time."""
        return pieces(self.term.atom, self.dual, self.weight, *more)

    def restrain(self) -> None:
        """Lower the weights of duals that are near an end of their range."""
        for atom, (dual, weight) in self.pieces():
            for end in atom.slope_range():
                if np.isfinite(end).any():
                    np.minimum(weight, (dual - end) ** 2 / self.largest_correction, out=weight)

    def move(self, step: Floats, land: bool) -> bool:
        """Move the duals against a step in the unknowns. Tell whether their range held any back."""
        stopped = False
        for atom, (dual, weight, image) in self.pieces(self.term.operator.apply(step)):
            move = image * weight
            for side, end in zip((1.0, -1.0), atom.slope_range(), strict=True):
                if np.isinf(end).all() or not (far := side * (move - 0.9 * (dual - end)) > 0).any():
                    continue
                # A dual that the step takes just to an end belongs there, as in an empty margin.
                lands = far & (land | (np.abs(move - (dual - end)) < 1e-3 * np.abs(move)))
                lands &= np.isfinite(atom.dual_value(np.where(far, end, dual)))
                dual[...] = np.where(lands, end, np.where(far, dual - 0.9 * (dual - end), dual))
                weight[far] *= 0.1 * ~lands[far]
                move[far], stopped = 0, True
            dual -= move
        return stopped

    def least_value(self, z: Floats, correction: float, share: float) -> float:
        """Return at most Σ (min of φ(u) − y·(u − offset)) + d·K z, for y = share · dual + d.

        The moves have Σ d² / weight ≤ correction². An entry's value is concave in its move, so it
        lies above the chord between the longest moves. The squares of the shares of those that the
        entries take add up to 1.
        """
        total = size = tilt = 0.0
        offset = spread_to(self.term.offset, self.dual.shape)
        images = self.term.image(z) if correction else offset
        for atom, (whole, weight, image, shift) in self.pieces(images, offset):
            dual = share * whole
            if correction:
                longest = correction * np.sqrt(weight)
                up, down = atom.dual_value(dual + longest), atom.dual_value(dual - longest)
                values = (up + down) / 2
                tilt += float(np.sum(((up - down) / 2 + image * longest) ** 2))
            else:
                values = atom.dual_value(dual)
            total, size = total + values.sum(), size + np.abs(values).sum()
            if self.term.offset.any():
                total, size = total + np.sum(dual * shift), size + np.abs(dual * shift).sum()
        return float(total - np.sqrt(tilt) - 64 * EPSILON * size)


def has_cost(own: Poisson) -> Bools:
    """Mark the unknowns that duals cannot send far off, if they are shrunk enough."""
    return (own.low > -np.inf) & ((own.cost > 0) | (own.high < np.inf))


def shrunk_bound(terms: list[Priced], at: Point, own: Poisson) -> float:
    """Return the bound if `has_cost` marks every unknown. The terms' arrays are only read."""
    return _bound(terms, at, own, np.zeros(len(at.z)), np.zeros(len(at.z), bool))[0]


def fenchel_bound(
    price: Callable[[], Sequence[Priced]], at: Point, own: Poisson, ridge: Floats, enough: float
) -> float:
    """Return a lower bound on Σ own(z) + the terms, or −∞. ``enough`` is one worth no more work.

    ``price`` gives the terms with new arrays. ``ridge`` is the curvature that each unknown has from
    terms of itself alone, whose duals must be their slopes at the point.
    """
    z, free, best = at.z, None, -np.inf
    for _ in range(4):
        terms = [each for each in price() if each.dual.size]
        for each in terms:
            each.restrain()
        if free is None:
            slopes, curvature = _slopes(terms, own.slope(z)), _curvature(terms, len(z))
            limit = np.where(slopes > 0, own.low, own.high)
            pressed = np.abs(z - limit) * curvature <= np.abs(slopes)
            held = pressed | (own.count > 0) | (np.isfinite(own.low) & np.isfinite(own.high))
            held |= has_cost(own) & (own.low >= 0) & ~ridge.any()
            free = ~held & (ridge == 0)
        bound, falling = _bound(terms, at, own, ridge, free)
        best = max(best, bound)
        weak = ~held & (ridge < _WEAK_RIDGE * curvature)
        more = falling if falling.any() or np.sum(weak & ~free) > _MOST_WEAK else weak
        if best >= enough or not (more & ~free).any():
            break
        free = free | more
    return best


def own_falls(z: Floats, own: Poisson, ridge: Floats, slopes: Floats, error: Floats) -> Floats:
    """Return how far each unknown's part can fall from z, given the terms' slopes on it."""
    falls = gains(z, own.cost + slopes, error, own.count, own.low, own.high)
    if not ridge.any():
        return falls
    curved = slice(None) if ridge.all() else ridge > 0
    at, bend, whole = z[curved], ridge[curved], (own.slope(z) + slopes)[curved]
    with_ridge = np.zeros(len(at))
    for slope in (whole - error[curved], whole + error[curved]):
        step = np.minimum(np.maximum(-slope / bend, own.low[curved] - at), own.high[curved] - at)
        np.maximum(with_ridge, -step * (slope + 0.5 * bend * step), out=with_ridge)
    falls[curved] = np.minimum(falls[curved], with_ridge * (1 + 1e-9))
    return falls


def _bound(
    terms: list[Priced], at: Point, own: Poisson, ridge: Floats, free: Bools
) -> tuple[float, Bools]:
    """Return the bound with these unknowns free, and the others that can fall without end."""
    z, own_slopes = at.z, own.slope(at.z)
    # The duals of the other terms stay as they are.
    moving = [each for each in terms if each.term.operator.reaches(free)]
    correction = _level_cheaply(moving, own_slopes, free) if free.any() else 0.0
    if correction is None:
        return -np.inf, np.zeros(len(z), bool)
    slopes, error = _slopes(terms, np.zeros(len(z))), _slope_errors(terms, own_slopes)
    total = float(own.value(z).sum() - error @ np.abs(z))
    if moving:
        error += correction * np.sqrt(sum(t.term.operator.gram_ceiling(t.weight) for t in moving))
    # Shrinking would give a free unknown its own cost back, and take a ridge off its tangent.
    share = 1.0 if ridge.any() or own.cost[free].any() else _share(own, z, slopes, error)
    slopes *= share
    total += float(slopes @ z)
    total += sum(each.least_value(z, correction * (each in moving), share) for each in terms)
    falls = np.where(free, 0.0, own_falls(z, own, ridge, slopes, error))
    # From a point outside its limits, an unknown's fall is negative.
    bound = total - float(falls.sum()) - 64 * EPSILON * (float(np.abs(falls).sum()) + at.size)
    return (-np.inf if np.isnan(bound) else bound), np.isinf(falls)


def _share(own: Poisson, z: Floats, slopes: Floats, error: Floats) -> float:
    """Return how much of the duals leaves a positive cost to every unknown that could rise far."""
    spare = own.cost - 2 * error - np.minimum(1e-3 * own.pull(z), own.cost / 2)
    short = np.flatnonzero((slopes < -spare) & (spare > 0) & (z < own.high / 2))
    return float(np.min(spare[short] / -slopes[short], initial=1.0))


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


def _level_cheaply(terms: list[Priced], own: Floats, free: Bools) -> float | None:
    """Hold the duals of long rows still if the others can do without them."""
    held = [(t.weight, t.weight.copy()) for t in terms if t.term.operator.has_dense_gram]
    if 0 < len(held) < len(terms):
        for weight, _ in held:
            weight[...] = 0
        if (correction := _level(terms, own, free, spans=False)) is not None:
            return correction
        for weight, before in held:
            weight[...] = before
        for each in terms:
            each.restrain()
    return _level(terms, own, free, spans=True)


def _level(terms: list[Priced], own: Floats, free: Bools, *, spans: bool) -> float | None:
    """Move the duals until the free unknowns have no slope, and return the correction left.

    Exact duals then lie at a distance d with Σ d² / weight at most the correction's square. If the
    unknowns overlap, it goes on with some that span the rest, if ``spans``.
    """
    system, operators = None, [each.term.operator for each in terms]
    for number in range(_MOST_MOVES):
        slopes, error = _slopes(terms, own), _slope_errors(terms, own)
        if system is None:
            # An unknown that no dual reaches, now or after a move, has no slope to take away.
            free = free & ((error > 0) | (_curvature(terms, len(own)) > 0))
            weights = [each.weight for each in terms]
            if (system := NormalEquations.of(operators, weights, free)) is None:
                if not spans:
                    return None
                free = spanning(
                    operators, [(t.weight > 0) | (t.dual != 0) for t in terms], own, free
                )
                if (system := NormalEquations.of(operators, weights, free)) is None:
                    return None
        correction = system.norm(np.abs(slopes) + error)
        if correction <= 2 * system.norm(error) or number == _MOST_MOVES - 1:
            return correction
        step = system.solve(slopes)
        for each in terms:
            if each.move(step, number >= _MOVES_BEFORE_LANDING):
                each.restrain()
                system = None
    return None
