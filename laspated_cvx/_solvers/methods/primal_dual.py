"""Primal-dual steps with no factorisation, for large models of any atoms and constraints."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from laspated_cvx._base.errors import LimitError
from laspated_cvx._convex.atoms import LogPoisson, Poisson
from laspated_cvx._convex.operators import Gather
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.terms import Summand
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._solvers.sparse.fill import factor_entries, interior_seconds
from laspated_cvx._solvers.sparse.start import explain_infeasible
from laspated_cvx._solvers.split.form import SplitForm
from laspated_cvx._solvers.split.iterate import Iterate, keeps_duals
from laspated_cvx._solvers.split.steps import Steps
from laspated_cvx._solvers.split.tracker import SplitTracker
from laspated_cvx._solvers.task import Task

# A factorisation is quick up to this many rates, to this many coefficients, and to a fifth as
# many effects.
FEW_RATES, FEW_OTHERS = 1000, 50_000
# Beyond this many unknowns it is no way out.
_TOO_MANY_TO_FACTORISE = 1_000_000
# It gives up after so many passes without progress, or once it has cost as much as interior steps.
_PATIENCE, _BEFORE_INTERIOR = 2000, 0.1
_REPAIR_PASSES, _ROUNDS_BETWEEN_REFUTATIONS, _FIRST_LOOK = 40, 8, 32


@dataclass(frozen=True, eq=False)
class _KeptDuals:
    """The duals that a later solve cannot work out from its start."""

    arrays: tuple[Steps, ...]


class PrimalDual(Method):
    """Its memory is proportional to the problem. Small problems are left to interior steps."""

    name = "primal-dual steps"

    def accepts(self, task: Task) -> bool:
        problem, settings = task.problem, task.settings
        own_rates = any(term.map.entrywise for term in problem.rate_terms)
        # Effects tie more unknowns together than coefficients, whose blocks are often small.
        fitted = [t for t in problem.terms if isinstance(t, Summand) and not t.is_linear]
        parts = [
            p for t in fitted if isinstance(t.atom, Poisson | LogPoisson) for _, p in t.map.parts
        ]
        effects = all(isinstance(each, Gather) and each.scale.size == 1 for each in parts)
        large = problem.size > (FEW_RATES if own_rates else FEW_OTHERS / (5 if effects else 1))
        usable = settings.bound == "tight" and settings.max_iter != 0
        return large and usable and task.operators is None

    @np.errstate(all="ignore")  # the judge ignores an iterate that has overflowed
    def run(self, task: Task) -> Outcome | None:
        tracker = _begin(task)
        if tracker is None or not _solve(task, tracker):
            raise explain_infeasible(task.problem, partial(_is_feasible, task))
        ended = tracker.closed or tracker.exhausted or task.problem.size > _TOO_MANY_TO_FACTORISE
        if ended and tracker.upper < np.inf:
            return _outcome(tracker)
        point = tracker.best.z if tracker.upper < np.inf else np.nan_to_num(tracker.iterate.x)
        task.go_on(point, tracker)
        if tracker.upper < np.inf:
            # Rates that were never observed may lack only a cap, which takes the sparse form.
            tracker.offer_within(task.sparse_tracker.box)
        return _outcome(tracker) if tracker.closed else None


def _begin(task: Task) -> SplitTracker | None:
    """Return the judge with its first iterate, or None if some limits leave no room."""
    problem, form = task.problem, SplitForm.of(task.problem, task.rows)
    if form.has_empty_limits:
        return None
    start = None if task.start is None else problem.lift(task.start)
    kept, shapes = task.reusable, [t.operator.shape for t in form.priced if keeps_duals(t.atom)]
    fitting = isinstance(kept, _KeptDuals) and [each.shape for each in kept.arrays] == shapes
    duals = kept.arrays if isinstance(kept, _KeptDuals) and fitting else None
    iterate = Iterate(form, task.settings.workers, start, duals)
    tracker = SplitTracker(task.rows, task.settings, task.report, iterate)
    if task.has_judge:
        tracker.resume(task.tracker)
    return tracker


def _solve(task: Task, tracker: SplitTracker) -> bool:
    """Take rounds until the solve is over or stuck. Return False if the rows are refuted."""
    iterate, settings = tracker.iterate, tracker.settings
    atoms = tracker.form.own, *(term.atom for term in tracker.form.terms)
    events = 1 + sum(np.sum(each.count) for each in atoms if isinstance(each, Poisson | LogPoisson))
    # Bounding costs as much as a round or two, and waits until it may succeed. The gap goes with
    # the root of the residual, by a factor that each failure measures again.
    due, look = settings.allowed_gap(events) ** 2 / events, _FIRST_LOOK
    least, since, rounds = np.inf, 0, 0
    # Interior steps take at least this long. A better estimate needs the sparse form.
    worth, weighed = interior_seconds(len(iterate.x) + len(iterate.y), np.zeros(0)), False
    while True:
        iterate.advance()
        rounds += 1
        if iterate.residual < least / 2:
            least, since = iterate.residual, iterate.passes
        if iterate.seconds > worth and not weighed:
            worth, weighed = _interior_seconds(task), True
        stuck = iterate.passes > _PATIENCE + 2 * since or iterate.seconds > worth
        last = stuck or not 1e-30 * events < iterate.residual < np.inf
        doubtful = tracker.upper == np.inf and tracker.form.rows
        if doubtful and (last or rounds % _ROUNDS_BETWEEN_REFUTATIONS == 0) and tracker.refutes():
            return False
        last = last or tracker.iteration + 1 == settings.max_iter
        if not (last or iterate.residual <= due or rounds >= look or settings.every_iterate):
            tracker.skip()
            continue
        # Long chains of binding rows are slow to repair, which may cost as much as the steps have.
        more = iterate.seconds / (1e-5 + 4e-9 * task.rows.matrix.nnz) * (not settings.every_iterate)
        point = tracker.repaired(iterate.x, max(_REPAIR_PASSES, int(more)))
        if tracker.offer(iterate.x if point is None else point, iterate.y) or last:
            return True
        wanted = settings.allowed_gap(tracker.upper) / (tracker.upper - tracker.lower)
        due = iterate.residual * (max(wanted**2, 1e-12) if wanted > 0 else 1e-3)
        look = max(2 * rounds, _FIRST_LOOK)


def _interior_seconds(task: Task) -> float:
    if task.problem.size > _TOO_MANY_TO_FACTORISE:
        return np.inf
    try:
        flat = task.flattening.form
    except LimitError:
        return np.inf
    cells = len(flat.cost) + len(flat.weights)
    return _BEFORE_INTERIOR + interior_seconds(cells, factor_entries([flat.rows, flat.squares]))


def _is_feasible(refuted: Task, problem: Problem) -> bool | None:
    """Tell whether some of a task's constraints can hold, if a few rounds show it."""
    every = len(problem.constraints) == len(refuted.problem.constraints)
    if every or (tracker := _begin(Task(problem, refuted.settings))) is None:
        return False
    while tracker.iterate.passes < _PATIENCE:
        for _ in range(_ROUNDS_BETWEEN_REFUTATIONS):
            tracker.iterate.advance()
        if tracker.refutes():
            return False
        point = tracker.repaired(tracker.iterate.x, _REPAIR_PASSES)
        if point is not None:
            tracker.offer(point, tracker.iterate.y)
        if tracker.upper < np.inf:
            return True
    return None


def _outcome(tracker: SplitTracker) -> Outcome:
    form, x, y = tracker.form, tracker.iterate.x, tracker.iterate.y
    duals = [
        y[span].reshape(t.operator.shape) for t, span in zip(form.priced, form.spans, strict=True)
    ]
    kept = (
        y.astype(np.float32) for t, y in zip(form.priced, duals, strict=True) if keeps_duals(t.atom)
    )
    problem, of_rows = tracker.rows.problem, [each.flatten() for each in duals[len(form.terms) :]]
    prices = [-(form.own.slope(x) + form.whole.adjoint(y))[: problem.size]]
    prices += [np.zeros(0) if k is None else of_rows[k] for k in tracker.rows.interval_of]
    return replace(
        tracker.outcome(PrimalDual.name),
        multipliers=np.zeros(0),
        at=x,
        reusable=_KeptDuals(tuple(kept)),
        prices=tuple(prices),
    )
