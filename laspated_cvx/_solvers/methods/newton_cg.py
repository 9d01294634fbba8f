"""Newton's method by conjugate gradients, which needs only products with the operators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Bools, Floats, spread_to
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
        model = Quadratic.at(form, z := tracker.best.z)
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
                waiting, model = 0, Quadratic.at(form, z)
        if waiting:
            tracker.offer(z, steps=waiting)


def first_guess(form: OperatorForm) -> Floats:
    """Return a point from one rough Newton step, taken where the atoms expect their optimum."""
    z = np.clip(np.zeros(len(form.own.cost)), form.own.low, form.own.high)
    expansions, guessed = [], False
    for term in form.terms:
        image = term.image(z)
        if (guess := term.atom.guess(image.shape)) is None:
            expansions.append(term.atom.expanded(image))
            continue
        guessed, there = True, term.atom.expanded(spread_to(guess, image.shape))
        expansions.append(there._replace(slope=there.slope + there.curvature * (image - guess)))
    if not guessed:
        return z
    point, rest = Point(z, np.nan, np.nan), form.quadratic_part(z)[2]
    step = Quadratic.of(form, point, expansions, rest).step(_FIRST_FORCING)
    found = np.clip(z + step, form.own.low, form.own.high)
    return found if form.evaluate(found).value < 1e100 else z


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The gradient at a point, and the Hessian as each term's curvatures."""

    form: OperatorForm
    point: Point
    curvatures: list[Floats]
    gradient: Floats

    @classmethod
    def at(cls, form: OperatorForm, z: Floats) -> Quadratic:
        """Expand the objective at a lifted point."""
        return cls.of(form, *form.expand(z))

    @classmethod
    def of(
        cls, form: OperatorForm, point: Point, terms: Sequence[Expansion], gradient: Floats
    ) -> Quadratic:
        """Take what `OperatorForm.expand` returns."""
        curvatures = []
        for term, each in zip(form.terms, terms, strict=True):
            gradient += term.operator.adjoint(each.slope)
            curvature = spread_to(each.curvature, each.slope.shape)
            curvatures.append(np.ascontiguousarray(curvature))
        return cls(form, point, curvatures, gradient)

    @cached_property
    def _of_terms(self) -> tuple[Floats, Floats]:
        """The largest term's part of the Hessian's diagonal, and that of the other terms."""
        parts, design = np.zeros((2, len(self.gradient))), self.form.unscaled.slow_directions.design
        for k, (term, curvature) in enumerate(zip(self.form.terms, self.curvatures, strict=True)):
            parts[int(k != design)] += term.operator.gram_diagonal(curvature)
        return parts[0], parts[1]

    @cached_property
    def diagonal(self) -> Floats:
        """The Hessian's diagonal."""
        return sum(self._of_terms, self.form.hessian.diagonal)

    def improved(self, allowed: float) -> Quadratic | None:
        """Take Newton's step, unless it gains nothing."""
        value, size = self.point.value, self.point.size
        # Ask for no more than the gap needs, nor than the step's own error will leave.
        far = (self.gradient**2 / np.maximum(self.diagonal, 1e-300)).sum() / (size + 1e-300)
        forcing = max(
            min(_FORCING, _FORCING_PER_DISTANCE * np.sqrt(far)),
            np.sqrt(0.1 * allowed / (self.gap + 1e-300)),
        )
        found = self.moved(self.step(float(np.clip(forcing, 1e-6, _FORCING))))
        # Once the objective is down to its rounding, the gradient must tell.
        if found and (found.point.value < value - 4 * EPSILON * size or found.gap < self.gap):
            return found
        return None

    def moved(self, step: Floats) -> Quadratic | None:
        """Take a step, halved and cut off at the limits until the objective falls enough."""
        form, z, value, size = self.form, self.point.z, self.point.value, self.point.size
        for _ in range(_MOST_HALVINGS):
            trial = np.minimum(np.maximum(z + step, form.own.low), form.own.high)
            if (slope := self.gradient @ (trial - z)) < 0:
                found = form.expand(trial)
                if found[0].value <= value + 0.1 * slope + 4 * EPSILON * size:
                    return Quadratic.of(form, *found)
                del found  # its arrays are as large as the cells
            step = step / 2
        return None

    @cached_property
    def gap(self) -> float:
        """Foretell the gap that the bound will prove here."""
        own, ridge, z = self.form.own, self.form.ridge, self.point.z
        bend = np.where(ridge > 1e-6 * self.diagonal, ridge, np.maximum(self.diagonal, 1e-100))
        step = np.minimum(np.maximum(-self.gradient / bend, own.low - z), own.high - z)
        return float(-step @ (self.gradient + 0.5 * bend * step))

    def step(self, forcing: float, guess: Floats | None = None) -> Floats:
        """Return Newton's step. Unknowns that are about to meet a limit go straight to it."""
        own, gradient, z = self.form.own, self.gradient, self.point.z
        # Without any curvature, an unknown moves by about its own size.
        flat = self.diagonal <= 1e-12 * np.abs(gradient)
        damping = np.where(
            flat, (np.abs(gradient) + 1e-300) / (1 + np.abs(z)), 1e-13 * self.diagonal
        )
        alone = -gradient / (self.diagonal + damping)
        moving = (z + alone > own.low) & (z + alone < own.high)
        return np.where(moving, self._solved(-gradient, forcing, moving, damping, guess), alone)

    def solved(self, right: Floats, forcing: float, start: Floats | None = None) -> Floats:
        """Solve with the Hessian, among the unknowns that no limit holds."""
        own, z, damping = self.form.own, self.point.z, 1e-13 * self.diagonal + 1e-100
        alone = z - self.gradient / (self.diagonal + damping)
        moving = (alone > own.low) & (alone < own.high) & (self.diagonal > 0)
        return self._solved(right, forcing, moving, damping, start)

    def _solved(
        self,
        right: Floats,
        forcing: float,
        moving: Bools,
        damping: Floats,
        start: Floats | None = None,
    ) -> Floats:
        """Run conjugate gradients until the residual is a share ``forcing`` of the right side."""
        form, (design, others) = self.form, self._of_terms
        precondition = form.unscaled.slow_directions.preconditioner(
            form.hessian, form.scales, design, others + damping, moving
        )
        hessian = replace(form.hessian, diagonal=form.hessian.diagonal + damping)

        def product(x: Floats) -> Floats:
            image = hessian @ x
            for term, curvature in zip(form.terms, self.curvatures, strict=True):
                image += term.operator.gram_product(curvature, x)
            return image

        x, residual, direction = np.zeros(len(right)), right.copy(), precondition(right)
        wanted = forcing**2 * (residual @ direction)
        if start is not None:
            image = product(start := start * moving)
            if (bend := start @ image) > 0:
                x, residual = (share := start @ right / bend) * start, right - share * image
                direction = precondition(residual)
        size = residual @ direction
        for _ in range(_MOST_PRODUCTS):
            if not size > wanted or not (bend := direction @ (image := product(direction))) > 0:
                break
            x += size / bend * direction
            image *= size / bend
            residual -= image
            found = precondition(residual)
            before, size = size, residual @ found
            direction *= size / before
            direction += found
        return x
