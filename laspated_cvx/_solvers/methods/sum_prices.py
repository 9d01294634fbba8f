"""The graph form less the logs of separate sums, as events without a location give."""

from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._convex.operators import flattened
from laspated_cvx._solvers.graph.form import GraphForm, graph_form
from laspated_cvx._solvers.graph.rounds import Target
from laspated_cvx._solvers.graph.solve import run_rounds
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.methods.multipliers import Sums, is_plain
from laspated_cvx._solvers.methods.sweeps import in_box
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._solvers.task import Task

_MOST_SOLVES, _INNER_ROUNDS, _FIRST_ACCURACY = 14, 100, 1e-4


class SumPrices(Method):
    """Secant steps on a price p for each sum s, with the graph kernels solving at those prices.

    Since c s − U log s ≥ U − U log(U / p) + (c − p) s, the kernels' bound serves the whole
    problem. It is tight where s = U / p.
    """

    name = "prices round relaxed sweeps"

    def accepts(self, task: Task) -> bool:
        return is_plain(task.settings) and _taken_apart(task) is not None

    @np.errstate(all="ignore")
    def run(self, task: Task) -> Outcome | None:
        found = _taken_apart(task)
        assert found is not None
        (form, cost, events), settings = found, task.settings
        sums = Sums(form, task.rows)
        located = np.bincount(sums.row, flattened(form.count, form.shape) * (sums.entry > 0))
        # Without penalties this is the answer. It needs some cost to be left in every cell.
        prices, priced = (cost - sums.least) * events / (located + events), form
        if not (np.all(located > 0) and np.all(prices > 1e-100)):
            return None
        point = None if task.start is None else in_box(form, task.start)
        accuracy, lower, before = max(_FIRST_ACCURACY, settings.tol), -np.inf, None
        for solves in range(1, _MOST_SOLVES + 1):
            if (changed := priced.with_cost(sums.costs(cost - prices))) is None:
                return None
            priced, target = changed, Target(accuracy, 0.0, _INNER_ROUNDS, bound_start=False)
            point, bounds = run_rounds(priced, point, target, settings.workers)
            values, wanted = sums.matrix @ point, events / prices
            left = events @ (values / wanted - 1 - np.log(values / wanted))
            parts = events * (1 - np.log(wanted))
            rounding = 64 * EPSILON * (abs(bounds[-1, 1]) + np.abs(parts).sum() + events.sum())
            lower = max(lower, bounds[-1, 1] + parts.sum() - rounding)
            if left <= (allowed := settings.allowed_gap(lower)):
                upper = run_rounds(form, point, Target(0.0, 0.0, 0), settings.workers)[1][0, 0]
                upper += cost @ values - events @ np.log(values)
                if settings.accepts(upper, lower):
                    proof = np.array([[solves, upper, lower]])
                    return Outcome(point, proof, self.name, 0 * prices, rounding=float(rounding))
            # How fast each sum rises with its price.
            if before is None:
                response = Sums(priced, task.rows).response(point)
            else:
                secant = (values - before[1]) / (prices - before[0])
                response = np.where(secant > 0, secant.clip(response / 3, 3 * response), response)
            step = (wanted - values) / (response + wanted / prices)
            before = prices, values
            prices = cost - sums.stepped(cost - prices, -np.maximum(step, -prices / 2))
            accuracy = min(accuracy, max(1e-3 * left, 0.3 * allowed) / max(1, abs(bounds[-1, 0])))
        return None


def _taken_apart(task: Task) -> tuple[GraphForm, Floats, Floats] | None:
    """Return the rest in graph form, and each sum's c and U, if the sums are the only rows."""
    problem = task.problem
    if len(problem.rate_terms) != 2 or not problem.rate_terms[0].map.entrywise:
        return None
    rows, term = task.rows, problem.rate_terms[1]
    atom, image = term.atom, term.map
    assert isinstance(atom, Poisson)
    if image.offset.any() or np.any(image.scale != 1):
        return None
    if len(rows.intervals) != 1 or not rows.intervals[0].map.has_parts_of(image):
        return None
    matrix, (low, high) = rows.matrix, rows.limits
    if low.any() or np.any(high < np.inf) or not np.all(matrix.data > 0):
        return None
    if not np.diff(matrix.indptr).all() or np.bincount(matrix.indices).max() > 1:
        return None
    form = graph_form(replace(problem, terms=tuple(t for t in problem.terms if t is not term)))
    if form is None or not (np.all(form.low >= 0) and np.all(form.low < form.high)):
        return None
    return form, flattened(atom.cost, image.shape), flattened(atom.count, image.shape)
