"""The best point and the best bound of a solve so far."""

from collections.abc import Callable

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._solvers.bounds.cuts import Cuts
from laspated_cvx._solvers.bounds.enclosure import Enclosure, enclose
from laspated_cvx._solvers.bounds.tight import Evaluation, Structure
from laspated_cvx._solvers.general.projection import FeasibleSet
from laspated_cvx._solvers.outcome import Outcome, Settings

_NO_BOUND = (
    "No lower bound could be proved: some variables are not held by the data, the penalties or "
    "the constraints. Look for collinear covariates or a falling linear term, or add bounds."
)


class Tracker:
    """Takes any solver's iterates, and trusts nothing about them."""

    def __init__(
        self,
        feasible: FeasibleSet,
        settings: Settings,
        start: Floats,
        constant: float,
        lift: Callable[[Floats], Floats],
    ) -> None:
        self.feasible, self.flat, self.settings = feasible, feasible.flat, settings
        self.constant, self.lift = constant, lift
        self.structure = Structure(self.flat, feasible.parts)
        self.best = Evaluation.at(self.flat, feasible.parts, lift(start))
        self.multipliers = np.zeros(len(self.flat.shift))
        self.iteration, self.lower = 0, -np.inf
        self.history = [(0, self.upper, self.lower)]
        self.report: Callable[[int, str], None] = lambda done, note: None
        self._box: Enclosure | None = None
        self._box_value = np.inf
        self._cuts: Cuts | None = None
        # The point and the multipliers of the best bound.
        self._proof = self.best.z, self.multipliers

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
    def box(self) -> Enclosure:
        """Limits that hold every optimum, renewed whenever the best point would halve them."""
        if self._box is None or self.best.value < self._box_value:
            self._box = enclose(self.flat, self.feasible.parts, self.best.by_part)
            least = self._box.least.sum()
            self._box_value = (self.best.value + least) / 2
        return self._box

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
        at = self._evaluate(z)
        # Among values that rounding cannot tell apart, the later point is the more exact.
        if at and at.value <= self.best.value + 4 * EPSILON * at.size and self.feasible.holds(at.z):
            self.best, self.multipliers = at, multipliers
        at = at if anchor is None else self._evaluate(anchor)
        if at is not None:
            bound = self._bound(at, multipliers) + self.constant - 32 * EPSILON * abs(self.constant)
            if bound > self.lower:
                self.lower, self._proof = bound, (at.z, multipliers)
        self.iteration += steps
        self.history[len(self.history) - (steps == 0) :] = [
            (self.iteration, self.upper, self.lower)
        ]
        self.report(self.iteration, f"gap {self.upper - self.lower:.2g}")
        return self.exhausted or (self.closed and self.settings.stop == "gap")

    def skip(self) -> bool:
        """Count an iteration that offers no point. Return whether the solve is over."""
        self.iteration += 1
        self.history.append((self.iteration, self.upper, self.lower))
        self.report(self.iteration, "")
        return self.exhausted

    def outcome(self, method: str) -> Outcome:
        """Return the best point with its history."""
        note = _NO_BOUND if self.lower == -np.inf else ""
        (at, prices), history = self._proof, np.array(self.history)
        rounding = self.rounding(self.best, prices)
        return Outcome(self.best.z, history, method, prices, note=note, at=at, rounding=rounding)

    def rounding(self, at: Evaluation, multipliers: Floats) -> float:
        """Return how far under the optimum rounding can take the value of a feasible point.

        A row may miss its limit by its tolerance, which is worth its price.
        """
        rounding = 64 * EPSILON * (at.size + abs(self.constant))
        if not len(multipliers):
            return rounding
        prices = np.fmax(np.abs(multipliers), np.abs(self.multipliers))
        return rounding + 4 * float(prices @ self.feasible.row_tolerances(at.z))

    def _evaluate(self, z: Floats) -> Evaluation | None:
        with np.errstate(over="ignore", invalid="ignore"):
            at = Evaluation.at(self.flat, self.feasible.parts, self.lift(z))
        return at if np.isfinite(at.value) else None

    def _bound(self, at: Evaluation, multipliers: Floats) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            if self.settings.bound == "tight":
                return self.structure.tight(at, multipliers, self.box)
            box = self.box
            if self._cuts is None:
                self._cuts = Cuts(self.structure, at, box, self.settings.bound == "cutting_plane")
            self._cuts.narrow(box)
            return self._cuts.add(at, multipliers)
