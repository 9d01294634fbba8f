"""The one way in: solve a problem, or certify a point of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, SolverError
from laspated_cvx._convex.problem import Problem
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.methods.armijo import Armijo
from laspated_cvx._solvers.methods.conic import Conic
from laspated_cvx._solvers.methods.cvxpy_parts import WithCvxpyParts, foreign_value
from laspated_cvx._solvers.methods.entrywise import Entrywise
from laspated_cvx._solvers.methods.interior import Interior
from laspated_cvx._solvers.methods.multipliers import Multipliers
from laspated_cvx._solvers.methods.newton_cg import NewtonCG
from laspated_cvx._solvers.methods.primal_dual import PrimalDual
from laspated_cvx._solvers.methods.small_blocks import SmallBlocks
from laspated_cvx._solvers.methods.sum_prices import SumPrices
from laspated_cvx._solvers.methods.sweeps import Sweeps, kernel_form
from laspated_cvx._solvers.oracle import Offers, has_prices
from laspated_cvx._solvers.outcome import BUILT_IN, Outcome, Settings
from laspated_cvx._solvers.task import Task
from laspated_cvx._solvers.workers import one_blas_thread, progress_bar

# The built-in solver runs those that accept the task, in this order, until the gap closes.
METHODS: Sequence[Method] = (
    Armijo("feasible"),
    Armijo("boundary"),
    Sweeps(),
    Entrywise(),
    NewtonCG(),
    Multipliers(),
    SumPrices(),
    PrimalDual(),
    SmallBlocks(),
    Interior(),
)


def solve(
    problem: Problem, solver: str, settings: Settings, start: Floats | None, reusable: object = None
) -> Outcome:
    """Solve with a named solver. A start need not be feasible. ``reusable`` is its outcome's."""
    if solver != BUILT_IN:
        return _run([WithCvxpyParts(solver), Conic(solver, _prove)], Task(problem, settings))
    if problem.foreign is not None:
        raise SolverError(
            f"The built-in solver cannot take the CVXPY part {problem.foreign.obstacle}. "
            "Use solver='clarabel' or 'scs'."
        )
    with progress_bar(settings.workers.progress, settings.max_iter, "it") as report:
        task = Task(problem, settings, start, report, reusable)
        if settings.every_iterate and kernel_form(task) is None:
            task.tracker.offer(task.tracker.best.z, steps=0)
        return _run(METHODS, task)


@one_blas_thread
def _run(methods: Sequence[Method], task: Task) -> Outcome:
    names = []
    for method in methods:
        if not method.accepts(task):
            continue
        names.append(method.name)
        if (outcome := method.run(task)) is not None:
            return outcome
        over = task.has_judge and (task.tracker.closed or task.tracker.exhausted)
        if over or not method.hands_over:
            break
    if task.tracker.lower == -np.inf:
        task.tracker.offer(task.tracker.best.z, steps=0)
    return task.tracker.outcome(", then ".join(names))


def certify(problem: Problem, settings: Settings, x: Floats, refine: bool) -> Outcome:
    """Bound the optimum at a feasible point, or from a solve that starts there."""
    if problem.foreign is not None:
        upper = objective(problem, x)
        outcome = solve(problem, "clarabel", settings, None)
        return replace(outcome, point=x, history=np.array([[0, upper, outcome.history[-1, 2]]]))
    # While the task lasts, the proof shares its sparse form.
    outcome = _run(METHODS, task := Task(problem, replace(settings, max_iter=0), x))
    if not (refine or has_prices(problem)):
        return outcome
    proof = _prove(task, x) if refine else Offers(problem, settings).alone(outcome)
    history = np.array([[0, outcome.upper, max(outcome.history[-1, 2], proof.history[-1, 2])]])
    return replace(outcome, history=history, note=proof.note, rounding=proof.rounding)


def objective(problem: Problem, x: Floats) -> float:
    """Return the objective at a point."""
    if problem.foreign is not None and problem.foreign.other_variables():
        raise InputError("Rates alone do not settle this model: it has other CVXPY variables.")
    z, total = problem.lift(x), 0.0
    values = {each: z[problem.span(each)] for each in (*problem.variables, *problem.hubs)}
    with np.errstate(over="ignore"):
        for term in problem.summands:
            total += float(np.sum(term.atom.value(np.atleast_1d(term.map(values)))))
    return total + foreign_value(problem, x)[0]


def repair(problem: Problem, settings: Settings, x: Floats) -> Floats:
    """Return a feasible point near x."""
    return Task(problem, replace(settings, max_iter=0), x).tracker.best.z[: problem.size]


def _prove(task: Task, z: Floats) -> Outcome:
    """Polish a copy of a point with the built-in solver: its bound holds for every point."""
    settings = task.settings
    tighter = Settings(settings.tol / 20, settings.abs_tol / 20, workers=settings.workers)
    tighter = replace(tighter, bound=settings.bound)
    return solve(task.problem, BUILT_IN, tighter, z[: task.problem.size])
