"""Newton's method by conjugate gradients, which needs only products with the operators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._convex.operators import Gather, Sum, outer_sum
from laspated_cvx._solvers.bounds.fenchel import own_falls
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.operator_form import OperatorForm
from laspated_cvx._solvers.sparse.components import label_columns, label_pairs

if TYPE_CHECKING:
    from laspated_cvx._solvers.task import Task

_MOST_STEPS = 200
_MOST_PRODUCTS = 1000
_MOST_HALVINGS = 60
# Each solve cuts the preconditioned residual by at least this factor.
_FORCING = 0.1


class NewtonCG(Method):
    """For smooth atoms, such as the log link, with limits on single unknowns at most."""

    name = "Newton steps by conjugate gradients"

    def accepts(self, task: Task) -> bool:
        return task.operators is not None

    def run(self, task: Task) -> None:
        form, tracker, settings = task.operators, task.tracker, task.settings
        assert form is not None
        z, waiting, failures = tracker.best.z, 0, 0
        allowed = settings.allowed_gap(tracker.upper)
        left = min(_MOST_STEPS, _MOST_STEPS if settings.max_iter is None else settings.max_iter)
        model = _Quadratic.at(form, z)
        for _ in range(left):
            if (step := _searched(form, z, model, model.step(z, allowed))) is None:
                break
            z, waiting = np.clip(z + step, form.own.low, form.own.high), waiting + 1
            del model  # its arrays are as large as the cells
            model = _Quadratic.at(form, z)
            # Bounding costs as much as a step, and waits until it may succeed.
            if settings.every_iterate or model.gap(z, model.gradient) <= allowed:
                del model
                failures += not settings.every_iterate
                if tracker.offer(z, steps=waiting) or failures >= 8:
                    return
                allowed = settings.allowed_gap(tracker.upper) / 100**failures
                waiting, model = 0, _Quadratic.at(form, z)
        if waiting:
            del model
            tracker.offer(z, steps=waiting)


def first_guess(form: OperatorForm) -> Floats:
    """Return a point from one rough Newton step, taken where the atoms expect their optimum."""
    z = np.clip(np.zeros(len(form.own.cost)), form.own.low, form.own.high)
    guesses = [term.atom.guess(term.operator.shape) for term in form.terms]
    if all(each is None for each in guesses):
        return z
    step = _Quadratic.at(form, z, guesses).step(z, 0.0, forcing=0.01)
    found = np.clip(z + step, form.own.low, form.own.high)
    return found if form.evaluate(found).value < 1e100 else z


@dataclass(frozen=True, eq=False)
class _Quadratic:
    """The gradient, and the Hessian as each term's curvatures."""

    form: OperatorForm
    images: list[Floats]
    curvatures: list[Floats]
    gradient: Floats
    of_terms: Floats  # the Hessian's diagonal, without the squares
    diagonal: Floats

    @classmethod
    def at(cls, form: OperatorForm, z: Floats, guesses: Sequence[Floats | None] = ()) -> _Quadratic:
        """Expand at z, or each term that has a guess at that."""
        images = [term.image(z) for term in form.every_term]
        gradient = form.own.cost + form.squares.operator.adjoint(
            form.squares.atom.slope(images[-1])
        )
        curvatures, of_terms = [], np.zeros(len(z))
        for k, (term, image) in enumerate(zip(form.terms, images, strict=False)):
            guess = guesses[k] if guesses else None
            at = image if guess is None else np.broadcast_to(guess, image.shape)
            curvature = np.ascontiguousarray(np.broadcast_to(term.atom.curvature(at), at.shape))
            slope = term.atom.slope(at)
            gradient += term.operator.adjoint(
                slope if guess is None else slope + curvature * (image - at)
            )
            of_terms += term.operator.gram_diagonal(curvature)
            curvatures.append(curvature)
        return cls(form, images, curvatures, gradient, of_terms, of_terms + form.hessian.diagonal())

    def product(self, x: Floats) -> Floats:
        """Return the Hessian times x."""
        image = self.form.hessian @ x
        for term, curvature in zip(self.form.terms, self.curvatures, strict=True):
            image += term.operator.gram_product(curvature, x)
        return image

    def gap(self, z: Floats, gradient: Floats) -> float:
        """Foretell the gap that the bound will prove at a point with this gradient."""
        own, ridge = self.form.own, self.form.ridge
        bend = np.where(ridge > 1e-6 * self.diagonal, ridge, np.maximum(self.diagonal, 1e-300))
        return float(own_falls(z, own, bend, gradient - own.cost, np.zeros(len(z))).sum())

    def step(self, z: Floats, allowed: float, forcing: float = _FORCING) -> Floats:
        """Return Newton's step. Unknowns that are about to meet a limit go straight to it."""
        own, gradient = self.form.own, self.gradient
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
    columns: sparse.csr_array
    squared: sparse.csr_array
    of_squares: Floats  # the squares' curvature along each
    design: int  # the largest term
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
    columns = rows.T.tocsr()
    of_squares = (squares @ columns).power(2).T @ form.squares.atom.curvature(form.squares.offset)
    cancels = np.arange(firsts[-1]) >= firsts[1]
    _KNOWN[form] = _Directions(rows, columns, rows.power(2), of_squares, design, cancels)
    return _KNOWN[form]


def _trades(first: Gather, second: Gather) -> tuple[Ints, Ints, Floats]:
    """Return the ways to add a number to one effect and take it from the other, as entries.

    Each is a set of cells that is a union of cells of the first effect, and also of the second.
    """
    by_axis, count = [], 1
    for ours, theirs in zip(first.tables, second.tables, strict=True):
        (left, a), (right, b) = (np.unique(each, return_inverse=True) for each in (ours, theirs))
        ends = np.column_stack(np.broadcast_arrays(a, len(left) + b))
        labels = label_pairs(len(left) + len(right), ends)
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


def _searched(form: OperatorForm, z: Floats, model: _Quadratic, step: Floats) -> Floats | None:
    """Halve a step, cut off at the limits, until the objective falls enough."""
    for _ in range(_MOST_HALVINGS):
        taken = np.clip(step, form.own.low - z, form.own.high - z)
        if (slope := model.gradient @ taken) < 0:
            change = form.own.cost @ taken
            with np.errstate(over="ignore", invalid="ignore"):
                for term, image in zip(form.every_term, model.images, strict=True):
                    change += term.atom.change(image, term.operator.apply(taken)).sum()
            if change <= 0.1 * slope:
                return taken
        step = step / 2
    return None
