"""One solve: a problem with its settings, in whichever forms the methods ask for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.sparse_form import Flattening, flatten
from laspated_cvx._solvers.graph.form import GraphForm, graph_form
from laspated_cvx._solvers.methods.newton_cg import first_guess
from laspated_cvx._solvers.operator_form import OperatorForm, Point
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._solvers.rows import Rows
from laspated_cvx._solvers.sparse.feasible import FeasibleSet
from laspated_cvx._solvers.sparse.start import explain_infeasible, first_point, near_point
from laspated_cvx._solvers.tracker import BaseTracker, OperatorTracker, SparseTracker, Tracker


@dataclass(eq=False)
class Task:
    """Each form is made when it is first needed. The start need not be feasible."""

    problem: Problem
    settings: Settings
    start: Floats | None = None
    report: Callable[[int, str], None] = lambda done, note: None
    # What the solve or the tuning that gave the start kept for later ones.
    reusable: object = None

    @cached_property
    def graph(self) -> GraphForm | None:
        """The objective and the box in graph form, if they have it."""
        return graph_form(self.problem)

    @cached_property
    def operators(self) -> OperatorForm | None:
        """The form that stores no design, if the only limits are on single unknowns."""
        like = self.reusable if isinstance(self.reusable, OperatorForm) else None
        return OperatorForm.of(self.problem, like) if self.problem.is_smooth else None

    @cached_property
    def rows(self) -> Rows:
        """The constraints that tie unknowns together."""
        return Rows.of(self.problem)

    @cached_property
    def flattening(self) -> Flattening:
        """The sparse form."""
        return flatten(self.problem)

    @cached_property
    def feasible(self) -> FeasibleSet:
        """The feasible set of the sparse form."""
        return FeasibleSet(self.flattening.form, self.settings.workers)

    @cached_property
    def tracker(self) -> Tracker:
        """The judge of all iterates. It begins at a feasible point."""
        if self.operators is None or self.settings.bound != "tight":
            return self.sparse_tracker
        if (own := self.operators.own).has_empty_limits:
            raise explain_infeasible(self.problem)
        point = np.clip(self._wanted(self.operators), own.low, own.high)
        return OperatorTracker(self.problem, self.settings, self.report, self.operators, point)

    @cached_property
    def sparse_tracker(self) -> SparseTracker:
        """A judge that works on the sparse form."""
        problem, feasible = self.problem, self.feasible
        point = None if self.start is None else problem.lift(self.start)
        if feasible.flat.smooth_others and not problem.rate_terms:
            smooth = replace(problem, terms=tuple(t for t in problem.summands if t.atom.smooth))
            point = self._wanted(self.operators or OperatorForm.of(smooth))
        if point is None or not feasible.holds(point):
            if (inside := first_point(feasible)) is None:
                raise explain_infeasible(problem)
            point = inside if point is None else near_point(feasible, point, inside)
        constant = self.flattening.constant
        return SparseTracker(problem, self.settings, self.report, feasible, constant, point)

    @property
    def has_judge(self) -> bool:
        """Whether some method has asked for `tracker`."""
        return "tracker" in self.__dict__

    def go_on(self, point: Floats, earlier: BaseTracker[Point]) -> None:
        """Take up what another judge has seen, from a point that may be infeasible."""
        self.start = point[: self.problem.size]
        for name in ("tracker", "sparse_tracker"):
            self.__dict__.pop(name, None)
        self.tracker.resume(earlier)

    def _wanted(self, form: OperatorForm) -> Floats:
        """Return the start, or a guess in the place of none or of one that overflows."""
        if self.start is not None:
            point = self.problem.lift(self.start)
            if self.settings.max_iter == 0 or form.evaluate(point).value < 1e100:
                return point
        return self.problem.lift(first_guess(form))
