"""The best point and the best bound of a solve so far."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._convex.atoms import Abs, Square
from laspated_cvx._convex.operators import Matrix
from laspated_cvx._convex.problem import Problem
from laspated_cvx._solvers.bounds.cuts import CuttingPlanes
from laspated_cvx._solvers.bounds.enclosure import Enclosure, enclose
from laspated_cvx._solvers.bounds.fenchel import Priced, fenchel_bound
from laspated_cvx._solvers.bounds.tight import Evaluation, Structure
from laspated_cvx._solvers.operator_form import Composed, OperatorForm, Point, ridge_of
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.sparse.feasible import FeasibleSet

Report = Callable[[int, str], None]
_Evaluated = TypeVar("_Evaluated", bound=Point)

_NO_BOUND = (
    "No lower bound could be proved: some variables are not held by the data, the penalties or "
    "the constraints. Look for collinear covariates or a falling linear term, or add bounds."
)
_NO_BOX = " The paper's bounds need limits on every variable, which bound='tight' does not."
_STEPS_WITHOUT_GAIN = 8


class BaseTracker(ABC, Generic[_Evaluated]):
    """Takes any method's iterates, and trusts nothing about them."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        report: Report,
        constant: float,
        start: Floats | _Evaluated,
    ) -> None:
        self.settings, self.constant, self.lift = settings, constant, problem.lift
        self.best = self._evaluate(self.lift(start)) if isinstance(start, np.ndarray) else start
        self.multipliers = np.zeros(0)
        self.iteration, self.lower = 0, -np.inf
        self.history = [(0, self.upper, self.lower)]
        self._report = report
        # The point and the multipliers of the best bound.
        self._proof = self.best.z, self.multipliers

    @abstractmethod
    def _evaluate(self, z: Floats) -> _Evaluated:
        """Return the objective at a lifted point."""

    @abstractmethod
    def _holds(self, z: Floats) -> bool:
        """Tell whether a point is feasible."""

    @abstractmethod
    def _bound(self, at: _Evaluated, multipliers: Floats) -> float:
        """Return a lower bound on the objective, less its constant."""

    @property
    def upper(self) -> float:
        """The objective at the best feasible point."""
        return self.best.value + self.constant

    @property
    def closed(self) -> bool:
        """Whether the gap is within the tolerance."""
        return self.settings.accepts(self.upper, self.lower)

    @property
    def exhausted(self) -> bool:
        """Whether the iterations have run out."""
        return self.settings.max_iter is not None and self.iteration >= self.settings.max_iter

    @property
    def stalled(self) -> bool:
        """Whether the latest iterates have hardly narrowed the gap."""
        if len(self.history) <= _STEPS_WITHOUT_GAIN:
            return False
        _, upper, lower = self.history[-_STEPS_WITHOUT_GAIN]
        return not self.upper - self.lower < 0.99 * (upper - lower)

    @property
    def _enough(self) -> float:
        return self.best.value - self.settings.allowed_gap(self.upper)

    def offer(
        self,
        z: Floats,
        multipliers: Floats | None = None,
        *,
        anchor: Floats | None = None,
        steps: int = 1,
    ) -> bool:
        """Keep z if it is feasible and better, and bound at it or at ``anchor``.

        Return whether the solve is over.
        """
        multipliers = self.multipliers if multipliers is None else multipliers
        at = self._finite(z)
        # Among values that rounding cannot tell apart, the later point is the more exact.
        if at and at.value <= self.best.value + 4 * EPSILON * at.size and self._holds(at.z):
            self.best, self.multipliers = at, multipliers
        at = at if anchor is None else self._finite(anchor)
        if at is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                bound = self._bound(at, multipliers)
            bound += self.constant - 32 * EPSILON * abs(self.constant)
            if bound > self.lower:
                self.lower, self._proof = bound, (at.z, multipliers)
        self.iteration += steps
        self.history[len(self.history) - (steps == 0) :] = [
            (self.iteration, self.upper, self.lower)
        ]
        self._report(self.iteration, f"gap {self.upper - self.lower:.2g}")
        return self.exhausted or (self.closed and self.settings.stop == "gap")

    def skip(self) -> bool:
        """Count an iteration that offers no point. Return whether the solve is over."""
        self.iteration += 1
        self.history.append((self.iteration, self.upper, self.lower))
        self._report(self.iteration, "")
        return self.exhausted

    def resume(self, earlier: "BaseTracker[Point] | SparseTracker") -> None:
        """Go on from another judge of the same problem."""
        self.iteration, self.lower = earlier.iteration, max(self.lower, earlier.lower)
        at = self._finite(earlier.best.z) if earlier.upper < self.upper else None
        if at is not None and self._holds(at.z):
            self.best = at
        self.history = [*earlier.history[:-1], (self.iteration, self.upper, self.lower)]

    def outcome(self, method: str) -> Outcome:
        """Return the best point with its history."""
        note = _NO_BOUND + _NO_BOX * (self.settings.bound != "tight")
        (at, prices), history = self._proof, np.array(self.history)
        return Outcome(
            self.best.z,
            history[np.argmax(history[:, 1] < np.inf) :],
            method,
            prices,
            note=note if self.lower == -np.inf else "",
            at=at,
            rounding=self.rounding(self.best, prices),
        )

    def rounding(self, at: Point, multipliers: Floats) -> float:
        """Return how far under the optimum rounding can take the value of a feasible point."""
        return 64 * EPSILON * (at.size + abs(self.constant))

    def _finite(self, z: Floats) -> _Evaluated | None:
        if z is self.best.z:
            at = self.best
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                at = self._evaluate(self.lift(z))
        return at if np.isfinite(at.value) else None


class OperatorTracker(BaseTracker[Point]):
    """A judge that stores no design matrix."""

    def __init__(
        self, problem: Problem, settings: Settings, report: Report, form: OperatorForm, z: Floats
    ) -> None:
        self.form = form
        super().__init__(problem, settings, report, form.constant, z)

    def _evaluate(self, z: Floats) -> Point:
        return self.form.evaluate(z)

    def _holds(self, z: Floats) -> bool:
        return bool(np.all((z >= self.form.own.low) & (z <= self.form.own.high)))

    def _bound(self, at: Point, multipliers: Floats) -> float:
        form = self.form

        def tangents() -> list[Priced]:
            return [Priced.tangent(term, at.z) for term in form.every_term]

        bound = fenchel_bound(tangents, at, form.own, form.ridge, self._enough)
        return bound if bound >= self._enough else max(bound, self._least)

    @cached_property
    def _least(self) -> float:
        """The sum of every entry's own least value, which is the better bound from far away."""
        form, zero = self.form, np.zeros(())
        values = [form.own.dual_value(np.zeros(len(form.own.cost)))]
        values += [np.broadcast_to(t.atom.dual_value(zero), t.operator.shape) for t in form.terms]
        return float(sum(each.sum() - 1e-12 * (np.abs(each).sum() + each.size) for each in values))


class SparseTracker(BaseTracker[Evaluation]):
    """A judge that works on the sparse form, with any constraints and any of the bounds."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        report: Report,
        feasible: FeasibleSet,
        constant: float,
        z: Floats,
    ) -> None:
        self.feasible, self.flat, self._own = feasible, feasible.flat, problem.size
        self.structure = Structure(self.flat, feasible.parts)
        super().__init__(problem, settings, report, constant, z)
        self.multipliers = np.zeros(len(self.flat.shift))
        self._box: Enclosure | None = None
        self._box_value, self._thorough = np.inf, settings.bound != "tight"
        self._cuts: CuttingPlanes | None = None

    @property
    def box(self) -> Enclosure:
        """Limits that hold every optimum, renewed whenever the best point would halve them."""
        if self._box is None or self.best.value < self._box_value:
            self._box = enclose(self.flat, self.feasible.parts, self.best.by_part, self._thorough)
            least = self._box.least.sum()
            self._box_value = (self.best.value + least) / 2
        return self._box

    def rounding(self, at: Point, multipliers: Floats) -> float:
        """Add the worth of the tolerance by which a row may miss its limit."""
        rounding = super().rounding(at, multipliers)
        if len((kinks := self.flat.kinks)[0]):
            spans = self.flat.magnitudes(at.z)[self.flat.size + kinks[0]]
            rounding += 16 * EPSILON * float(kinks[1] @ spans)
        if not len(multipliers):
            return rounding
        prices = np.fmax(np.abs(multipliers), np.abs(self.multipliers))
        return rounding + 4 * float(prices @ self.feasible.row_tolerances(at.z))

    def _evaluate(self, z: Floats) -> Evaluation:
        return Evaluation.at(self.flat, self.feasible.parts, z)

    def _holds(self, z: Floats) -> bool:
        return self.feasible.holds(z)

    def _bound(self, at: Evaluation, multipliers: Floats) -> float:
        box = self.box
        if self.settings.bound == "tight":
            bound = self.structure.tight(at, multipliers, box)
            if bound >= self._enough or not self._has_free_unknowns:
                return bound
            unboxed = self._without_a_box(at, multipliers)
            if unboxed == -np.inf and not self._thorough:
                self._box, self._thorough = None, True
                bound = self.structure.tight(at, multipliers, self.box)
            return max(bound, unboxed)
        if self._cuts is None:
            keep = self.settings.bound == "cutting_plane"
            self._cuts = CuttingPlanes(self.structure, at, box, keep)
        self._cuts.narrow(box)
        return self._cuts.add(at, multipliers)

    @cached_property
    def _has_free_unknowns(self) -> bool:
        """Whether there are unknowns, besides rates and hubs, on which the box is wide or open."""
        flat, own = self.flat, slice(self._own)
        return bool(flat.others) or bool(np.any((flat.low[own] < 0) & (flat.high[own] == np.inf)))

    @cached_property
    def _terms(self) -> list[Composed]:
        """The rows' Poisson terms, the squares, and the other atoms, each on its operator."""
        flat, n = self.flat, self.flat.size
        terms = [
            Composed(
                flat.poisson_of(slice(n, None)), Matrix(flat.shift.shape, flat.rows), flat.shift
            ),
            Composed(
                Square(flat.weights), Matrix(flat.weights.shape, flat.squares), flat.square_offset
            ),
        ]
        for atom, cells in flat.others:
            rows = Matrix(cells.shape, flat.rows[cells - n])
            terms.append(Composed(atom, rows, flat.shift[cells - n]))
        return terms

    def _without_a_box(self, at: Evaluation, multipliers: Floats) -> float:
        flat, n, sizes = self.flat, self.flat.size, self.feasible.sizes
        prices, events = self.structure.usable(multipliers), 1 + flat.count.sum()
        # The price of a limit that is not reached would tie unknowns together for nothing.
        limits = np.where(prices > 0, flat.high[n:], flat.low[n:])
        apart = np.abs(at.cells[n:] - limits) / sizes[n:]
        given, prices = prices, np.where(np.abs(prices) * sizes[n:] > 1e-3 * apart, prices, 0.0)
        weight = np.where(flat.low[n:] == flat.high[n:], events / sizes[n:] ** 2, 1e3 * prices**2)

        def priced(bold: bool) -> list[Priced]:
            rows, *rest = (Priced.tangent(term, at.z) for term in self._terms)
            for k, (atom, cells) in enumerate(flat.others, 1):
                if isinstance(atom, Abs):
                    # Boldly, a dual buys room at the ends of its range with a little of the gap.
                    spare = 0.1 * bold * (self.best.value - self._enough) / len(flat.kinks[0])
                    room = spare / np.maximum(np.abs(at.cells[cells]), 1e-300)
                    most = atom.weight - np.minimum(room, 0.1 * atom.weight)
                    duals = np.clip(given[cells - n], -most, most)
                    rest[k] = Priced(
                        rest[k].term, duals, events / sizes[cells] ** 2, 1e-13 if bold else 1e-6
                    )
            return [Priced(rows.term, rows.dual + prices, rows.weight + weight), *rest]

        # A rate of its own keeps the cap that the level set gives it.
        own = flat.poisson_of(slice(n))
        own = replace(
            own, high=np.where((own.cost > 0) & (own.low >= 0), self.box.high[:n], own.high)
        )
        bound, ridge = -np.inf, ridge_of(self._terms[1])
        for bold in (False, True) if len(flat.kinks[0]) else (False,):
            if bound < self._enough:
                bound = max(
                    bound, fenchel_bound(partial(priced, bold), at, own, ridge, self._enough)
                )
        return bound


Tracker = OperatorTracker | SparseTracker
