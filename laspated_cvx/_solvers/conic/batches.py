"""One pass of a conic solver over independent parts, in batches that run side by side."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._solvers.conic import calls
from laspated_cvx._solvers.conic.canonical import Batch, Canonical, canonical_form
from laspated_cvx._solvers.conic.program import Program, with_squares
from laspated_cvx._solvers.conic.stated import BUILDING, objective_unit, run, scaled_form
from laspated_cvx._solvers.sparse.feasible import FeasibleSet


@dataclass(frozen=True, eq=False)
class Pass:
    """The solver's point, which has values only in the parts that are ``solved``.

    ``failure`` is the status of a batch that gave no point.
    """

    point: Floats
    solved: Bools
    iterations: int
    failure: str
    form: Canonical | None


def solve_parts(
    feasible: FeasibleSet,
    sizes: Floats,
    wanted: Bools,
    cells_per_batch: int,
    request: calls.Request,
) -> Pass:
    """Solve the wanted parts, with their cells scaled by ``sizes``."""
    flat, parts = feasible.flat, feasible.parts
    load = np.bincount(parts.of_cell) * wanted
    cut = parts.batches(flat, np.where(wanted, (np.cumsum(load) - load) // cells_per_batch, -1))
    batches = [(part, sizes[cells]) for cells, part in cut]
    # The shared canonical form knows only the cones of Poisson terms and squares.
    form = None if flat.others else canonical_form(batches, feasible.workers.progress)
    programs = [None] * len(batches) if form is None else form.programs
    jobs = [(*each, request) for each in zip(batches, programs, strict=True)]
    try:
        answers = feasible.workers.run(_solve_batch, jobs)
    finally:
        calls.restore_ctrl_c()
    point, solved = np.zeros(flat.size), np.zeros(parts.count, dtype=bool)
    iterations, failure = 0, ""
    for (cells, part), answer in zip(cut, answers, strict=True):
        iterations = max(iterations, answer.iterations)
        if answer.point is None:
            failure = answer.status
        else:
            point[cells[: part.size]], solved[parts.of_cell[cells]] = answer.point, True
    return Pass(point, solved, iterations, failure, form)


def _solve_batch(job: tuple[Batch, Program | None, calls.Request], stop: Ints) -> calls.Answer:
    (flat, sizes), program, request = job
    if program is None:
        import cvxpy as cp

        with BUILDING:
            stated = scaled_form(flat, sizes)
            problem = cp.Problem(cp.Minimize(stated.objective), stated.constraints)
        return run(problem, stated, request)[0]
    scale = sizes[: flat.size]
    program = with_squares(
        program,
        flat.squares @ sparse.diags_array(scale),
        flat.square_offset,
        flat.weights / objective_unit(flat, sizes),
        request.expand_squares,
    )
    answer = calls.solve_program(program, request, stop)
    if answer.point is None:
        return answer
    return replace(answer, point=scale * answer.point[: flat.size])
