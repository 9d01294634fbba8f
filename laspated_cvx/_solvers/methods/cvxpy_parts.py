"""Models with users' own CVXPY parts, which only a conic solver can solve or bound."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._base.errors import InfeasibleError, SolverError
from laspated_cvx._convex.problem import Foreign, Problem
from laspated_cvx._solvers.bounds.tight import Evaluation
from laspated_cvx._solvers.conic.calls import Request
from laspated_cvx._solvers.conic.needs import Needs
from laspated_cvx._solvers.conic.stated import Scaled, run, scaled_form
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._solvers.sparse.start import near_point
from laspated_cvx._solvers.task import Task

if TYPE_CHECKING:
    import cvxpy as cp

_Node = TypeVar("_Node", "cp.Expression", "cp.Constraint")

_TOLERANCE = 1e-7
# Accuracies to ask for in turn, as shares of the tolerance.
_ATTEMPTS = (0.01, 0.01, 1e-4, 0.1, 1.0, 100.0)
_UNPROVED = "The lower bound rests on the conic solver's dual, as the model has CVXPY parts."
_NO_DUAL = (
    "No lower bound was found: the conic solver's dual point could not be made feasible. The "
    "model may be unbounded, or its CVXPY parts far too heavy for the data."
)
_ROUNDED = (
    "No lower bound was found: CVXPY rounds an exponent in this model to a fraction, and so "
    "solves another one. Write the exponent as a fraction with a denominator of at most 1,024."
)


class WithCvxpyParts(Method):
    """Clarabel or SCS on the whole model, with the bound from their dual point."""

    name = "through CVXPY"

    def __init__(self, solver: str) -> None:
        self.solver = solver

    def accepts(self, task: Task) -> bool:
        return task.problem.foreign is not None

    def run(self, task: Task) -> Outcome:
        assert task.problem.foreign is not None
        return _solve(task, task.problem.foreign, self.solver)


def _solve(task: Task, foreign: Foreign, solver: str) -> Outcome:
    """Solve in one piece, and again in the units of the last point while the gap is open."""
    import cvxpy as cp

    (needs := Needs(task, solver)).check_model()
    tracker, settings, feasible, flat = (
        task.sparse_tracker,
        task.settings,
        task.feasible,
        task.feasible.flat,
    )
    sizes, best, upper, lower, iterations, status = feasible.sizes, None, np.inf, -np.inf, 0, ""
    prices, worth = np.full(len(flat.cost), np.nan), 0.0
    for number, share in enumerate(_ATTEMPTS):
        form = scaled_form(flat, sizes)
        problem = _stated(form, task.problem, foreign)
        accuracy = float(np.clip(share * settings.tol, 1e-12, 1e-6))
        request = Request(solver, accuracy, settings.max_iter)
        check = None if number else needs.check_standard_form
        answer, dual_bound = run(problem, form, request, check)
        status, iterations = answer.status, max(iterations, answer.iterations)
        if status == cp.INFEASIBLE and best is None:
            raise InfeasibleError(
                f"The model is infeasible: {solver} finds that its CVXPY constraints cannot hold "
                f"with the rest: {'; '.join(str(each)[:80] for each in foreign.limits)}."
            )
        if answer.point is None:
            continue
        constant = form.constant + tracker.constant
        bound = form.unit * dual_bound() + constant - 32 * EPSILON * abs(constant)
        if bound >= lower:
            lower, prices = bound, form.cell_prices()
            worth = max(worth, form.unit * _worth_of_slack(problem.constraints, form))
        point = tracker.lift(near_point(feasible, answer.point, tracker.best.z))
        sizes = feasible.sizes_at(point, least=1e-6)
        extra, broken = foreign_value(task.problem, point)
        if broken is not None or not np.isfinite(extra):
            status = f"its point breaks {broken or 'the domain of a CVXPY term'}"
            continue
        value = flat.value(point) + extra + tracker.constant
        best, upper = (point, value) if value < upper else (best, upper)
        if settings.accepts(upper, lower) or (number and settings.max_iter is not None):
            break
    if best is None:
        raise SolverError(f"{solver} failed on this model ({status}).")
    note = _UNPROVED if lower > -np.inf else _NO_DUAL
    if any(getattr(each, "approx_error", 0) > EPSILON for each in foreign.nodes()):
        lower, note = -np.inf, _ROUNDED
    history = np.array([[iterations, upper, lower]])
    slack = worth + tracker.rounding(Evaluation.at(flat, feasible.parts, best), prices[flat.size :])
    return Outcome(best, history, WithCvxpyParts.name, prices, False, note, rounding=slack)


def _stated(form: Scaled, problem: Problem, foreign: Foreign) -> cp.Problem:
    """Join the CVXPY parts to a scaled form, with its variables in the place of theirs."""
    import cvxpy as cp

    swaps = {id(own): form.z[problem.span(block)] for block, own in foreign.variables.items()}
    # An indicator's constraints are among the limits.
    swaps |= {id(each): cp.Constant(0.0) for each in foreign.indicators}

    def swapped(part: _Node) -> _Node:
        if id(part) in swaps:
            return swaps[id(part)]  # type: ignore[return-value]
        if isinstance(part, cp.atoms.atom.Atom | cp.constraints.constraint.Constraint):
            return part.copy([*map(swapped, part.args)])
        return part

    terms, limits = [*map(swapped, foreign.terms)], [*map(swapped, foreign.limits)]
    # A transform, such as partial_optimize, cannot be copied, and keeps its variable.
    kept = {id(each): each for part in (*terms, *limits) for each in part.variables()}
    limits += [each == swaps[key] for key, each in kept.items() if key in swaps]
    objective = cp.Minimize(form.objective + sum(terms) / form.unit)
    return cp.Problem(objective, [*form.constraints, *limits])


def _worth_of_slack(constraints: list[cp.Constraint], form: Scaled) -> float:
    """Return what a point can gain by missing the CVXPY constraints within their tolerance."""
    worth = 0.0
    for each in constraints[len(form.constraints) :]:
        size = max(np.abs(side.value).max() for side in each.args)
        price = sum(np.abs(dual.value).sum() for dual in each.dual_variables)
        worth += 10 * _TOLERANCE * price * max(size, np.abs(np.asarray(form.z.value)).max())
    return worth


def foreign_value(problem: Problem, x: Floats) -> tuple[float, str | None]:
    """Return the CVXPY terms' sum at x, and the first CVXPY constraint that x breaks."""
    if (foreign := problem.foreign) is None:
        return 0.0, None
    x = x[: problem.size]

    def sides(point: Floats) -> list[list[Floats]]:
        for block, values in problem.split(point).items():
            foreign.variables[block].value = values
        return [[np.array(side.value) for side in each.args] for each in foreign.limits]

    # An entry may be off by as much as a tiny change in the cells that it touches would move it.
    nudge = _TOLERANCE * np.abs(x) + 1e-13 * np.abs(x).max()
    nudge *= np.random.default_rng(0).uniform(0.2, 2, len(x))
    with np.errstate(all="ignore"):
        nudged, exact = sides(x + nudge), sides(x)
        value = float(sum(np.asarray(term.value, float).sum() for term in foreign.terms))
        for each, near, at in zip(foreign.limits, nudged, exact, strict=True):
            excess, allowed = np.asarray(each.violation()), np.zeros(())
            for moved, side in zip(near, at, strict=True):
                room = np.where(np.isinf(side), 0, np.abs(moved - side) + _TOLERANCE * np.abs(side))
                allowed = allowed + (room if room.shape == excess.shape else room.max())
            if not np.all(excess <= allowed):
                return value, str(each)[:80]
    return value, None
