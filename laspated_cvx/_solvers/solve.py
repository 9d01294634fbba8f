"""The one way in: solve a problem, or certify a point of it."""

from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, SolverError
from laspated_cvx._primitives.flat import flatten
from laspated_cvx._primitives.problem import Problem
from laspated_cvx._solvers.builtin import improve
from laspated_cvx._solvers.foreign import foreign_value, solve_foreign
from laspated_cvx._solvers.general.projection import FeasibleSet
from laspated_cvx._solvers.general.start import explain_infeasible, first_point, near_point
from laspated_cvx._solvers.graph.form import GraphForm, graph_form
from laspated_cvx._solvers.graph.solve import solve_graph
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.reference import solve_conic
from laspated_cvx._solvers.tracker import Tracker

BUILT_IN = "projected_gradient"


def solve(problem: Problem, solver: str, settings: Settings, start: Floats | None) -> Outcome:
    """Solve with a named solver. A start need not be feasible."""
    if solver == BUILT_IN:
        if problem.foreign is not None:
            part = " ".join(str((problem.foreign.terms or problem.foreign.constraints)[0]).split())
            raise SolverError(
                f"The built-in solver cannot take the CVXPY part {part[:120]}. "
                "Use solver='clarabel' or 'scs'."
            )
        if (form := kernel_form(problem, settings)) is not None:
            return solve_graph(form, None if start is None else _in_box(form, start), settings)
        # If the kernels would suffice, the form was sought just now, and there is none.
        form = None if _kernels_suffice(problem, settings) else graph_form(problem)
        return improve(_tracker(problem, settings, start), form)
    tracker = _tracker(problem, settings, None)
    if problem.foreign is not None:
        return solve_foreign(tracker, problem.foreign, solver, settings)
    return solve_conic(tracker, solver, settings, lambda z: _prove(problem, settings, z))


def kernel_form(problem: Problem, settings: Settings) -> GraphForm | None:
    """Return the graph form if its kernels alone can solve the problem."""
    form = graph_form(problem) if _kernels_suffice(problem, settings) else None
    if form is not None and (
        np.any((form.low > form.high) | (form.low == np.inf))
        or (form.high.min() <= 0 and np.any((form.high <= 0) & (form.count > 0)))
    ):
        raise explain_infeasible(problem)
    return form


def certify(problem: Problem, settings: Settings, x: Floats, refine: bool) -> Outcome:
    """Bound the optimum at a feasible point, or from a solve that starts there."""
    if problem.foreign is not None:
        upper = objective(problem, x)
        outcome = solve(problem, "clarabel", settings, None)
        return replace(outcome, point=x, history=np.array([[0, upper, outcome.history[-1, 2]]]))
    outcome = solve(problem, BUILT_IN, replace(settings, max_iter=0), x)
    if not refine:
        return outcome
    proof = _prove(problem, settings, x)
    history = np.array([[0, outcome.upper, max(outcome.history[-1, 2], proof.history[-1, 2])]])
    return replace(outcome, history=history, note=proof.note, rounding=proof.rounding)


def objective(problem: Problem, x: Floats) -> float:
    """Return the objective at a point."""
    if problem.foreign is not None and problem.foreign.other_variables():
        raise InputError("Rates alone do not settle this model: it has other CVXPY variables.")
    flattening = flatten(problem)
    value = flattening.flat.value(flattening.lift(x)) + flattening.constant
    return value if problem.foreign is None else value + foreign_value(problem.foreign, x)[0]


def repair(problem: Problem, settings: Settings, x: Floats) -> Floats:
    """Return a feasible point near x."""
    return _tracker(problem, settings, x).best.z[: problem.size]


def _prove(problem: Problem, settings: Settings, z: Floats) -> Outcome:
    """Polish a copy of a point with the built-in solver: its bound holds for every point."""
    tighter = Settings(settings.tol / 20, settings.abs_tol / 20, workers=settings.workers)
    return solve(problem, BUILT_IN, replace(tighter, bound=settings.bound), z[: problem.size])


def _kernels_suffice(problem: Problem, settings: Settings) -> bool:
    plain = settings.variant == "scaled" and settings.bound == "tight" and settings.stop == "gap"
    return plain and not problem.has_rows


def _in_box(form: GraphForm, start: Floats) -> Floats:
    """Move a start into the box, and off zero where there are events."""
    point = np.clip(start.reshape(form.shape), form.low, form.high)
    if form.low.min() <= 0 and (empty := (point <= 0) & (form.count > 0)).any():
        own = np.minimum(form.count / np.where(form.cost > 0, form.cost, 1.0), form.high)
        point = np.where(empty, own, point)
    return point.ravel()


def _tracker(problem: Problem, settings: Settings, start: Floats | None) -> Tracker:
    flattening = flatten(problem)
    feasible = FeasibleSet(flattening.flat, settings.workers)
    point = None if start is None else flattening.lift(start)
    if point is None or not feasible.holds(point):
        if (inside := first_point(feasible)) is None:
            raise explain_infeasible(problem)
        point = inside if point is None else near_point(feasible, point, inside)
    return Tracker(feasible, settings, point, flattening.constant, flattening.lift)
