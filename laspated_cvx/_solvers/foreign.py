"""Models with users' own CVXPY parts, which only a conic solver can solve or bound."""

from typing import Any

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._base.errors import InfeasibleError, SolverError
from laspated_cvx._primitives.problem import Foreign
from laspated_cvx._solvers.bounds.tight import Evaluation
from laspated_cvx._solvers.conic.calls import Request
from laspated_cvx._solvers.conic.stated import Scaled, run, scaled_form
from laspated_cvx._solvers.general.start import near_point
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.tracker import Tracker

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


def solve_foreign(tracker: Tracker, foreign: Foreign, solver: str, settings: Settings) -> Outcome:
    """Solve in one piece, and again in the units of the last point while the gap is open."""
    import cvxpy as cp

    feasible, flat, own = tracker.feasible, tracker.flat, foreign.variable.size
    sizes, best, upper, lower, iterations, status = feasible.sizes, None, np.inf, -np.inf, 0, ""
    prices, worth = np.full(len(flat.cost), np.nan), 0.0
    for number, share in enumerate(_ATTEMPTS):
        form = scaled_form(flat, sizes)
        problem = _stated(form, foreign)
        accuracy = float(np.clip(share * settings.tol, 1e-12, 1e-6))
        answer, bound = run(problem, form, Request(solver, accuracy, settings.max_iter))
        status, iterations = answer.status, max(iterations, answer.iterations)
        if status == cp.INFEASIBLE and best is None:
            raise InfeasibleError(
                f"The model is infeasible: {solver} finds that its CVXPY constraints cannot hold "
                f"with the rest: {'; '.join(str(each)[:80] for each in foreign.limits)}."
            )
        if answer.point is None:
            continue
        constant = form.constant + tracker.constant
        bound = form.unit * bound + constant - 32 * EPSILON * abs(constant)
        if bound >= lower:
            lower, prices = bound, form.cell_prices()
            worth = max(worth, form.unit * _worth_of_slack(problem.constraints, form))
        point = tracker.lift(near_point(feasible, answer.point, tracker.best.z))
        sizes = feasible.sizes_at(point, least=1e-6)
        extra, broken = foreign_value(foreign, point[:own])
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
    return Outcome(best, history, "through CVXPY", prices, False, note, rounding=slack)


def _stated(form: Scaled, foreign: Foreign) -> Any:
    """Join the CVXPY parts to a scaled form, with its variable in the place of theirs."""
    import cvxpy as cp

    z = form.z[: foreign.variable.size]
    # An indicator's constraints are among the limits.
    swaps = {id(foreign.variable): z} | {id(each): cp.Constant(0.0) for each in foreign.indicators}

    def swapped(part: Any) -> Any:
        if id(part) in swaps:
            return swaps[id(part)]
        if isinstance(part, cp.atoms.atom.Atom | cp.constraints.constraint.Constraint):
            return part.copy([*map(swapped, part.args)])
        return part

    terms, limits = [*map(swapped, foreign.terms)], [*map(swapped, foreign.limits)]
    # A transform, such as partial_optimize, cannot be copied, and keeps its variable.
    if any(each is foreign.variable for part in (*terms, *limits) for each in part.variables()):
        limits.append(foreign.variable == z)
    objective = cp.Minimize(form.objective + sum(terms) / form.unit)
    return cp.Problem(objective, [*form.constraints, *limits])


def _worth_of_slack(constraints: list[Any], form: Scaled) -> float:
    """Return what a point can gain by missing the CVXPY constraints within their tolerance."""
    worth = 0.0
    for each in constraints[len(form.constraints) :]:
        size = max(np.abs(side.value).max() for side in each.args)
        price = sum(np.abs(dual.value).sum() for dual in each.dual_variables)
        worth += 10 * _TOLERANCE * price * max(size, np.abs(form.z.value).max())
    return worth


def foreign_value(foreign: Foreign, x: Floats) -> tuple[float, str | None]:
    """Return the CVXPY terms' sum at x, and the first CVXPY constraint that x breaks."""

    def sides(point: Floats) -> list[list[Any]]:
        foreign.variable.value = point
        return [[np.array(side.value) for side in each.args] for each in foreign.limits]

    # An entry may be off by as much as a tiny change in the cells that it touches would move it.
    nudge = _TOLERANCE * np.abs(x) + 1e-13 * np.abs(x).max()
    nudge *= np.random.default_rng(0).uniform(0.2, 2, len(x))
    with np.errstate(all="ignore"):
        nudged, exact = sides(x + nudge), sides(x)
        value = float(sum(np.sum(term.value) for term in foreign.terms))
        for each, near, at in zip(foreign.limits, nudged, exact, strict=True):
            excess, allowed = np.asarray(each.violation()), 0.0
            for moved, side in zip(near, at, strict=True):
                room = np.abs(moved - side) + _TOLERANCE * np.abs(side)
                allowed = allowed + (room if room.shape == excess.shape else room.max())
            if not np.all(excess <= allowed):
                return value, str(each)[:80]
    return value, None
