"""Solving with a conic solver, and judging its point with the package's own bounds."""

from collections.abc import Callable

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import SolverError
from laspated_cvx._solvers import conic
from laspated_cvx._solvers.bounds.tight import Evaluation
from laspated_cvx._solvers.general.projection import FeasibleSet
from laspated_cvx._solvers.general.start import near_point
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.tracker import Tracker

_CELLS_PER_BATCH = 4000
# Accuracies to ask for in turn, as shares of the tolerance.
_ATTEMPTS = {"clarabel": (0.3, 0.01, 1e-4), "scs": (10.0, 0.1)}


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
        sizes = feasible.sizes_at(best.z)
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
    try:
        answers = settings.workers.run(conic.solve_batch, jobs)
    finally:
        conic.restore_ctrl_c()
    point, solved = np.zeros(flat.size), np.zeros(parts.count, dtype=bool)
    iterations, status = 0, ""
    for (cells, part), answer in zip(batches, answers, strict=True):
        iterations = max(iterations, answer.iterations)
        if answer.point is None:
            status = answer.status
        else:
            point[cells[: part.size]], solved[parts.of_cell[cells]] = answer.point, True
    return point, solved, iterations, status
