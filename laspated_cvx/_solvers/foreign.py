"""Models with users' own CVXPY parts, which only a conic solver can solve or bound."""

from typing import Any

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InfeasibleError, SolverError
from laspated_cvx._primitives.problem import Foreign
from laspated_cvx._solvers.conic.calls import Request
from laspated_cvx._solvers.conic.stated import run, scaled_form
from laspated_cvx._solvers.general.start import near_point
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.tracker import Tracker

_TOLERANCE = 1e-7
# Accuracies to ask for in turn, as shares of the tolerance.
_ATTEMPTS = (0.01, 0.01, 0.1, 1.0, 100.0)
_UNPROVED = "The lower bound rests on the conic solver's dual alone, as the model has CVXPY parts."


def solve_foreign(tracker: Tracker, foreign: Foreign, solver: str, settings: Settings) -> Outcome:
    """Solve in one piece, until two solves in different units claim an optimum.

    The second guards against a false claim: the lower of the two dual values is kept.
    """
    import cvxpy as cp

    feasible, flat, own = tracker.feasible, tracker.flat, foreign.variable.size
    sizes, best, upper, claims, iterations, status = feasible.sizes, None, np.inf, [], 0, ""
    for share in _ATTEMPTS:
        form = scaled_form(flat, sizes)
        scaled = {id(foreign.variable): form.z[:own]}
        problem = cp.Problem(
            cp.Minimize(
                form.objective + sum(t.tree_copy(scaled) for t in foreign.terms) / form.unit
            ),
            [*form.constraints, *(each.tree_copy(scaled) for each in foreign.constraints)],
        )
        accuracy = float(np.clip(share * settings.tol, 1e-12, 1e-6))
        answer = run(problem, form.z, Request(solver, accuracy, settings.max_iter))
        status, iterations = answer.status, max(iterations, answer.iterations)
        if status == cp.INFEASIBLE and best is None:
            raise InfeasibleError(
                f"The model is infeasible: {solver} finds that its CVXPY constraints cannot hold "
                f"with the rest: {'; '.join(str(each)[:80] for each in foreign.constraints)}."
            )
        if answer.point is None:
            continue
        point = tracker.lift(near_point(feasible, answer.point, tracker.best.z))
        sizes = feasible.sizes_at(point, least=1e-6)
        extra, broken = foreign_value(foreign, point[:own])
        if broken is not None or not np.isfinite(extra):
            status = f"its point breaks {broken or 'the domain of a CVXPY term'}"
            continue
        value = flat.value(point) + extra + tracker.constant
        best, upper = (point, value) if value < upper else (best, upper)
        # The dual value of an unfinished solve bounds nothing.
        if status == cp.OPTIMAL:
            claims.append(value - form.unit * abs(answer.duality_gap))
        if len(claims) == 2:
            break
    if best is None:
        raise SolverError(f"{solver} failed on this model ({status}).")
    history = np.array([[iterations, upper, min(claims, default=-np.inf)]])
    prices = np.full(len(flat.shift), np.nan)
    return Outcome(best, history, "through CVXPY", prices, proved=False, note=_UNPROVED)


def foreign_value(foreign: Foreign, x: Floats) -> tuple[float, str | None]:
    """Return the CVXPY terms' sum at x, and the first CVXPY constraint that x breaks."""

    def sides(point: Floats) -> list[list[Any]]:
        foreign.variable.value = point
        return [[np.array(side.value) for side in each.args] for each in foreign.constraints]

    # An entry may be off by as much as a tiny change in the cells that it touches would move it.
    nudge = _TOLERANCE * np.abs(x) + 1e-13 * np.abs(x).max()
    nudge *= np.random.default_rng(0).uniform(0.2, 2, len(x))
    with np.errstate(all="ignore"):
        nudged, exact = sides(x + nudge), sides(x)
        value = float(sum(np.sum(term.value) for term in foreign.terms))
        for each, near, at in zip(foreign.constraints, nudged, exact, strict=True):
            excess, allowed = np.asarray(each.violation()), 0.0
            for moved, side in zip(near, at, strict=True):
                room = np.abs(moved - side) + _TOLERANCE * np.abs(side)
                allowed = allowed + (room if room.shape == excess.shape else room.max())
            if not np.all(excess <= allowed):
                return value, str(each)[:80]
    return value, None
