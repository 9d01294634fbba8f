"""Solving with a conic solver, and judging its point with the package's own bounds."""

from collections.abc import Callable

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InfeasibleError, SolverError
from laspated_cvx._primitives.problem import Foreign
from laspated_cvx._solvers import conic
from laspated_cvx._solvers.bounds.tight import Evaluation
from laspated_cvx._solvers.general.projection import FeasibleSet
from laspated_cvx._solvers.general.start import near_point
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.tracker import Tracker

_CELLS_PER_BATCH = 4000
# Accuracies to ask for in turn, as shares of the tolerance.
_ATTEMPTS = {"clarabel": (0.3, 0.01, 1e-4), "scs": (10.0, 0.1)}
FOREIGN_TOLERANCE = 1e-7
_UNPROVED = "The lower bound rests on the conic solver's dual alone, as the model has CVXPY parts."


def solve_conic(
    tracker: Tracker, solver: str, settings: Settings, prove: Callable[[Floats], Outcome]
) -> Outcome:
    """Return the solver's point, made feasible, with the bound that ``prove`` finds from it."""
    feasible, flat, parts = tracker.feasible, tracker.flat, tracker.feasible.parts
    inside, sizes = tracker.best.z, feasible.sizes
    point, values = inside, np.full(parts.count, np.inf)
    wanted = parts.sum((flat.cost != 0) | (flat.count > 0), flat.weights) > 0
    values[~wanted] = 0.0
    iterations, proof, status = 0, None, ""
    for attempt, share in enumerate(_ATTEMPTS[solver]):
        accuracy = float(np.clip(share * settings.tol, 1e-13, 1e-5))
        request = conic.Request(solver, accuracy, settings.max_iter, attempt != 1)
        size = _CELLS_PER_BATCH // 4**attempt
        found, solved, steps, status = _attempt(feasible, sizes, wanted, size, request, settings)
        iterations = max(iterations, steps)
        trial = tracker.lift(
            near_point(feasible, np.where(solved[parts.of_variable], found, point), inside)
        )
        trial_values = Evaluation.at(flat, parts, trial).by_part
        better = solved & (trial_values < values)
        point, values = (
            np.where(better[parts.of_variable], trial, point),
            np.where(better, trial_values, values),
        )
        if proof is None:
            proof = prove(point)
            best = Evaluation.at(flat, parts, tracker.lift(proof.point))
        upper = values.sum() + tracker.constant
        if np.isfinite(upper) and (
            settings.accepts(upper, proof.lower) or settings.max_iter is not None
        ):
            break
        # Try the parts that are furthest off again, scaled by a good point this time.
        wanted = values - best.by_part > 0.3 * settings.allowed_gap(proof.upper) / parts.count
        sizes = np.maximum(flat.magnitudes(best.z), 1e-2 * feasible.sizes)
        sizes = np.where(flat.count > 0, best.cells, sizes)
    if np.isinf(values).any() or proof is None:
        raise SolverError(
            f"{solver} failed on {np.isinf(values).sum():,} of {parts.count:,} independent blocks "
            f"({status}). Try solver='projected_gradient'."
        )
    history = np.array([[iterations, flat.value(point) + tracker.constant, proof.lower]])
    return Outcome(point, history, "through CVXPY", proof.multipliers, note=proof.note, at=best.z)


def _attempt(
    feasible: FeasibleSet,
    sizes: Floats,
    wanted: np.ndarray,
    cells_per_batch: int,
    request: conic.Request,
    settings: Settings,
) -> tuple[Floats, np.ndarray, int, str]:
    flat, parts = feasible.flat, feasible.parts
    load = np.bincount(parts.of_cell) * wanted
    batches = parts.batches(flat, np.where(wanted, (np.cumsum(load) - load) // cells_per_batch, -1))
    jobs = [(part, sizes[cells], request) for cells, part in batches]
    point, solved = np.zeros(flat.size), np.zeros(parts.count, dtype=bool)
    iterations, status = 0, ""
    for (cells, part), answer in zip(
        batches, settings.workers.run(conic.solve_batch, jobs), strict=True
    ):
        iterations = max(iterations, answer.iterations)
        if answer.point is None:
            status = answer.status
        else:
            point[cells[: part.size]], solved[parts.of_cell[cells]] = answer.point, True
    return point, solved, iterations, status


def solve_foreign(tracker: Tracker, foreign: Foreign, solver: str, settings: Settings) -> Outcome:
    """Solve a model with users' own CVXPY parts, in one piece."""
    import cvxpy as cp

    feasible, own = tracker.feasible, foreign.variable.size
    form = conic.scaled_form(tracker.flat, feasible.sizes, False)
    problem = cp.Problem(
        cp.Minimize(form.objective + sum(foreign.terms) / form.unit),
        [*form.constraints, *foreign.constraints, foreign.variable == form.z[:own]],
    )
    outcome, status = None, ""
    for share in (0.01, 1.0, 100.0):
        accuracy = float(np.clip(share * settings.tol, 1e-12, 1e-6))
        answer = conic.run(problem, form.z, conic.Request(solver, accuracy, settings.max_iter))
        status = answer.status
        if status == cp.INFEASIBLE:
            raise InfeasibleError(
                f"The model is infeasible: {solver} finds that its CVXPY constraints cannot hold "
                f"with the rest: {'; '.join(str(each)[:80] for each in foreign.constraints)}."
            )
        if answer.point is None:
            continue
        with np.errstate(all="ignore"):
            claimed = tracker.flat.value(answer.point) + sum(term.value for term in foreign.terms)
        point = tracker.lift(near_point(feasible, answer.point, tracker.best.z))
        extra, broken = foreign_value(foreign, point[:own])
        if broken is not None or not np.isfinite(extra):
            status = f"its point breaks {broken or 'the domain of a CVXPY term'}"
            continue
        upper = tracker.flat.value(point) + float(extra) + tracker.constant
        # The dual value of an unfinished solve bounds nothing.
        lower = min(claimed + tracker.constant, upper) - form.unit * abs(answer.duality_gap)
        history = np.array([[answer.iterations, upper, lower if status == cp.OPTIMAL else -np.inf]])
        prices = np.full(len(tracker.flat.shift), np.nan)
        outcome = Outcome(point, history, "through CVXPY", prices, proved=False, note=_UNPROVED)
        if status == cp.OPTIMAL:
            break
    if outcome is None:
        raise SolverError(f"{solver} failed on this model ({status}).")
    return outcome


def foreign_value(foreign: Foreign, x: Floats) -> tuple[float, str | None]:
    """Return the CVXPY terms' sum at x, and the first CVXPY constraint that x breaks."""
    foreign.variable.value = x
    with np.errstate(all="ignore"):
        value = float(sum(np.sum(term.value) for term in foreign.terms))
        for each in foreign.constraints:
            size = max(np.max(np.abs(side.value)) for side in each.args)
            if not np.max(each.violation()) <= FOREIGN_TOLERANCE * max(size, np.abs(x).max()):
                return value, str(each)[:80]
    return value, None
