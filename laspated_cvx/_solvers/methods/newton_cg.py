"""Newton's method by conjugate gradients, which needs only products with the operators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Bools, Floats
from laspated_cvx._convex.atoms import Expansion
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.operator_form import OperatorForm, Point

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

    @np.errstate(over="ignore", invalid="ignore")  # a step that overflows is halved or given up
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
        return cls(form, point, curvatures, gradient, of_terms, of_terms + form.hessian_diagonal)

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

    def solved(self, right: Floats, forcing: float) -> Floats:
        """Solve with the Hessian, among the unknowns that no limit holds."""
        own, z, damping = self.form.own, self.point.z, 1e-13 * self.diagonal + 1e-100
        alone = z - self.gradient / (self.diagonal + damping)
        moving = (alone > own.low) & (alone < own.high) & (self.diagonal > 0)
        return _conjugate_gradients(
            lambda x: self.product(x) + damping * x,
            self._preconditioner(moving, damping),
            right,
            forcing,
        )

    def _preconditioner(self, moving: Bools, damping: Floats) -> Callable[[Floats], Floats]:
        form, slow = self.form, self.form.slow_directions
        beside = np.zeros(len(moving))
        if len(form.terms) > 1:
            of_design = form.terms[slow.design].operator.gram_diagonal(self.curvatures[slow.design])
            beside = np.maximum(self.of_terms - of_design, 0)
        return slow.preconditioner(
            self.diagonal + damping, self.of_terms + damping, beside + damping, moving
        )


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
