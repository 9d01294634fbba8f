"""Newton's method by conjugate gradients, which needs only products with the operators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import EPSILON, Bools, Floats, Ints
from laspated_cvx._convex.atoms import Expansion
from laspated_cvx._convex.operators import Gather, Sum, outer_sum
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.operator_form import OperatorForm, Point
from laspated_cvx._solvers.sparse.components import label_columns, label_pairs

if TYPE_CHECKING:
    from laspated_cvx._solvers.task import Task

_MOST_STEPS = 200
_MOST_PRODUCTS = 1000
_MOST_HALVINGS = 60
# A linear solve cuts its residual to this share at most, and the first one, for the guess, further.
# These were set by counting the products on three zonings of Rio.
_FORCING, _FIRST_FORCING, _FORCING_PER_DISTANCE = 0.2, 0.005, 5.0
_MOST_BOUNDS = 8


class NewtonCG(Method):
    """For smooth atoms, such as the log link, with limits on single unknowns at most."""

    name = "Newton steps by conjugate gradients"

    def accepts(self, task: Task) -> bool:
        return task.operators is not None

    def run(self, task: Task) -> None:
        form, tracker, settings = task.operators, task.tracker, task.settings
        assert form is not None
        waiting, failures, allowed = 0, 0, settings.allowed_gap(tracker.upper)
        model = _Quadratic.at(form, z := tracker.best.z)
        for _ in range(
            min(_MOST_STEPS, _MOST_STEPS if settings.max_iter is None else settings.max_iter)
        ):
            if (found := model.improved(allowed)) is None:
                break
            model, z, waiting = found, found.point.z, waiting + 1
            # Bounding costs as much as a step or two, and waits until it may succeed.
            if settings.every_iterate or model.gap <= allowed:
                del model, found  # their arrays are as large as the cells
                failures += not settings.every_iterate
                if tracker.offer(z, steps=waiting) or failures >= _MOST_BOUNDS:
                    return
                allowed = settings.allowed_gap(tracker.upper) / 100**failures
                waiting, model = 0, _Quadratic.at(form, z)
        if waiting:
            tracker.offer(z, steps=waiting)


def first_guess(form: OperatorForm) -> Floats:
    """Return a point from one rough Newton step, taken where the atoms expect their optimum."""
    z = np.clip(np.zeros(len(form.own.cost)), form.own.low, form.own.high)
    expansions, guessed = [], False
    for term in form.every_term:
        image = term.image(z)
        if (guess := term.atom.guess(image.shape)) is None:
            expansions.append(term.atom.expanded(image))
            continue
        guessed, there = True, term.atom.expanded(np.broadcast_to(guess, image.shape))
        expansions.append(there._replace(slope=there.slope + there.curvature * (image - guess)))
    if not guessed:
        return z
    step = _Quadratic.of(form, Point(z, np.nan, np.nan), expansions).step(_FIRST_FORCING)
    found = np.clip(z + step, form.own.low, form.own.high)
    return found if form.evaluate(found).value < 1e100 else z


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """The gradient at a point, and the Hessian as each term's curvatures."""

    form: OperatorForm
    point: Point
    curvatures: list[Floats]
    gradient: Floats
    of_terms: Floats  # the Hessian's diagonal, without the squares
    diagonal: Floats

    @classmethod
    def at(cls, form: OperatorForm, z: Floats) -> _Quadratic:
        return cls.of(form, *form.expand(z))

    @classmethod
    def of(cls, form: OperatorForm, point: Point, terms: Sequence[Expansion]) -> _Quadratic:
        gradient, of_terms, curvatures = form.own.cost.copy(), np.zeros(len(point.z)), []
        for term, each in zip(form.every_term, terms, strict=True):
            gradient += term.operator.adjoint(each.slope)
            if term is not form.squares:
                curvatures.append(
                    np.ascontiguousarray(np.broadcast_to(each.curvature, each.slope.shape))
                )
                of_terms += term.operator.gram_diagonal(curvatures[-1])
        return cls(
            form, point, curvatures, gradient, of_terms, of_terms + _slow_directions(form).diagonal
        )

    def improved(self, allowed: float) -> _Quadratic | None:
        """Take Newton's step, halved and cut off at the limits until the objective falls enough."""
        form, z, value, size = self.form, self.point.z, self.point.value, self.point.size
        # Ask for no more than the gap needs, nor than the step's own error will leave.
        far = (self.gradient**2 / np.maximum(self.diagonal, 1e-300)).sum() / (size + 1e-300)
        forcing = max(
            min(_FORCING, _FORCING_PER_DISTANCE * np.sqrt(far)),
            np.sqrt(0.1 * allowed / (self.gap + 1e-300)),
        )
        step = self.step(float(np.clip(forcing, 1e-6, _FORCING)))
        for _ in range(_MOST_HALVINGS):
            trial = np.minimum(np.maximum(z + step, form.own.low), form.own.high)
            if (slope := self.gradient @ (trial - z)) < 0:
                point, terms = form.expand(trial)
                if point.value <= value + 0.1 * slope + 4 * EPSILON * size:
                    found = _Quadratic.of(form, point, terms)
                    # Once the objective is down to its rounding, the gradient must tell.
                    return (
                        found
                        if point.value < value - 4 * EPSILON * size or found.gap < self.gap
                        else None
                    )
            step = step / 2
        return None

    def product(self, x: Floats) -> Floats:
        """Return the Hessian times x."""
        image = self.form.hessian @ x
        for term, curvature in zip(self.form.terms, self.curvatures, strict=True):
            image += term.operator.gram_product(curvature, x)
        return image

    @cached_property
    def gap(self) -> float:
        """Foretell the gap that the bound will prove here."""
        own, ridge, z = self.form.own, self.form.ridge, self.point.z
        bend = np.where(ridge > 1e-6 * self.diagonal, ridge, np.maximum(self.diagonal, 1e-100))
        step = np.minimum(np.maximum(-self.gradient / bend, own.low - z), own.high - z)
        return float(-step @ (self.gradient + 0.5 * bend * step))

    def step(self, forcing: float) -> Floats:
        """Return Newton's step. Unknowns that are about to meet a limit go straight to it."""
        own, gradient, z = self.form.own, self.gradient, self.point.z
        # Without any curvature, an unknown moves by about its own size.
        flat = self.diagonal <= 1e-12 * np.abs(gradient)
        damping = np.where(
            flat, (np.abs(gradient) + 1e-300) / (1 + np.abs(z)), 1e-13 * self.diagonal
        )
        alone = -gradient / (self.diagonal + damping)
        moving = (z + alone > own.low) & (z + alone < own.high)
        step = _conjugate_gradients(
            lambda x: self.product(x) + damping * x,
            self._preconditioner(moving, damping),
            -gradient,
            forcing,
        )
        return np.where(moving, step, alone)

    def _preconditioner(self, moving: Bools, damping: Floats) -> Callable[[Floats], Floats]:
        """Add to the inverse diagonal a step along each direction that the diagonal misjudges."""
        coarse = _slow_directions(self.form)
        inverse = moving / (self.diagonal + damping)
        curvature = coarse.of_squares + coarse.squared @ self.of_terms * ~coarse.cancels
        if len(self.form.terms) > 1 and coarse.cancels.any():
            design = self.form.terms[coarse.design].operator
            others = self.of_terms - design.gram_diagonal(self.curvatures[coarse.design])
            curvature += coarse.squared @ np.maximum(others, 0) * coarse.cancels
        usable = (curvature > 0) & (coarse.squared @ ~moving == 0)
        weight = usable / np.where(usable, curvature + coarse.squared @ damping, 1.0)
        return lambda r: inverse * r + coarse.columns @ (weight * (coarse.rows @ r))


@dataclass(frozen=True, eq=False)
class _Directions:
    """Directions, as rows, in which the objective bends far less than its diagonal says."""

    rows: sparse.csr_array
    columns: sparse.csc_array
    squared: sparse.csr_array
    of_squares: Floats  # the squares' curvature along each
    design: int  # the largest term
    diagonal: Floats  # of the squares' Hessian
    cancels: Bools  # whether a direction leaves that term as it is


_KNOWN: WeakKeyDictionary[OperatorForm, _Directions] = WeakKeyDictionary()


def _slow_directions(form: OperatorForm) -> _Directions:
    """Find the sets of unknowns that smoothing ties together, and what two effects can trade."""
    if form in _KNOWN:
        return _KNOWN[form]
    size, squares = len(form.own.cost), form.squares.operator.sparse()
    labels = label_columns(squares)
    tied = np.flatnonzero(np.bincount(labels)[labels] > 1)
    found: list[tuple[Ints, Ints, Floats]] = [
        (np.unique(labels[tied], return_inverse=True)[1], tied, np.ones(len(tied)))
    ]
    design = int(np.argmax([term.operator.size for term in form.terms] or [0]))
    if form.terms and isinstance(operator := form.terms[design].operator, Sum):
        effects = [each for each in operator.gathers if each.scale.size == 1 and each.scale.all()]
        found += [_trades(*pair) for pair in combinations(effects, 2)]
    firsts = np.cumsum([0, *(numbers.max(initial=-1) + 1 for numbers, _, _ in found)])
    numbers = np.concatenate([first + each[0] for first, each in zip(firsts, found, strict=False)])
    unknowns, signs = (np.concatenate([each[k] for each in found]) for k in (1, 2))
    rows = sparse.csr_array((signs, (numbers, unknowns)), (firsts[-1], size))
    columns = rows.T
    bends, weights = squares @ columns.tocsr(), form.squares.atom.curvature(form.squares.offset)
    weights = np.repeat(weights, np.diff(bends.indptr)) * bends.data**2
    of_squares = np.bincount(bends.indices, weights, firsts[-1]).astype(float)
    cancels = np.arange(firsts[-1]) >= firsts[1]
    _KNOWN[form] = _Directions(
        rows, columns, rows.power(2), of_squares, design, form.hessian.diagonal(), cancels
    )
    return _KNOWN[form]


def _trades(first: Gather, second: Gather) -> tuple[Ints, Ints, Floats]:
    """Return the ways to add a number to one effect and take it from the other, as entries.

    Each is a set of cells that is a union of cells of the first effect, and also of the second.
    """
    by_axis, count = [], 1
    for ours, theirs in zip(first.tables, second.tables, strict=True):
        left, right = np.unique(ours), np.unique(theirs)
        if min(len(left), len(right)) == 1:
            labels = np.zeros(len(left) + len(right), np.intp)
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


def _conjugate_gradients(
    product: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    residual: Floats,
    forcing: float,
) -> Floats:
    x, direction = np.zeros(len(residual)), precondition(residual)
    size = residual @ direction
    wanted = forcing**2 * size
    for _ in range(_MOST_PRODUCTS):
        image = product(direction)
        if not (bend := direction @ image) > 0:
            break
        x += size / bend * direction
        residual = residual - size / bend * image
        found = precondition(residual)
        before, size = size, residual @ found
        if size <= wanted:
            break
        direction = found + size / before * direction
    return x
