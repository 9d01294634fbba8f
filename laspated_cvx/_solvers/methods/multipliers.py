"""The graph form under a few limits on separate sums, such as a total for each type."""

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._convex.operators import flattened
from laspated_cvx._solvers.graph.form import GraphForm
from laspated_cvx._solvers.graph.rounds import Target
from laspated_cvx._solvers.graph.solve import run_rounds
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.methods.sweeps import in_box
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.rows import ROW_TOLERANCE, Rows
from laspated_cvx._solvers.task import Task

_MOST_SOLVES, _INNER_ROUNDS, _REPAIR_PASSES = 14, 100, 10
_SHORTEST_ROWS = 32
_FIRST_ACCURACY, _TINY = 1e-4, 1e-300


class Multipliers(Method):
    """Secant steps on each row's price, with the graph kernels solving for each set of prices.

    A price only changes the cells' linear costs, so the kernels' bound serves the whole problem.
    Unlike primal-dual steps, it is hardly slowed by heavy penalties.
    """

    name = "multipliers round relaxed sweeps"

    def accepts(self, task: Task) -> bool:
        # Its early points are not feasible, so it cannot be stopped or watched.
        if not is_plain(task.settings) or task.graph is None or not task.problem.has_rows:
            return False
        matrix = task.rows.matrix
        long = np.diff(matrix.indptr).min() >= _SHORTEST_ROWS
        return bool(long and np.bincount(matrix.indices).max() == 1)

    @np.errstate(all="ignore")
    def run(self, task: Task) -> Outcome | None:
        form, settings = task.graph, task.settings
        assert form is not None
        sums, (low, high) = Sums(form, task.rows), task.rows.limits
        if not (np.all(form.low < form.high) and np.all(low <= high)):
            return None
        prices, priced, accuracy = np.zeros(len(low)), form, _FIRST_ACCURACY
        point = None if task.start is None else in_box(form, task.start)
        before: tuple[Floats, Floats] | None = None
        for solves in range(1, _MOST_SOLVES + 1):
            target = Target(accuracy, 0.0, _INNER_ROUNDS, bound_start=False)
            point, bounds = run_rounds(priced, point, target, settings.workers)
            values = sums.matrix @ point
            # How fast each sum falls as its price rises.
            if before is None:
                response = sums.response(point)
            else:
                secant = (before[1] - values) / (prices - before[0])
                response = np.where(secant > 0, secant.clip(response / 9, 9 * response), response)
            wanted = np.clip(values + response * prices, low, high)
            step = (values - wanted) / response
            foretold = response @ step**2 / 2 / settings.allowed_gap(bounds[-1, 0])
            if foretold <= 0.25 and accuracy <= settings.tol:
                found = sums.restored(point, wanted - values)
                outcome = self._judged(task, found, prices, bounds[-1, 1], solves)
                if outcome is not None:
                    return outcome
            accuracy = min(accuracy, max(1e-3 * foretold, 0.3) * settings.tol)
            # A sum of rates goes as one over their cost, so this is the secant of its reciprocal.
            bend = (values if before is None else before[1]) / wanted
            step *= np.where(bend > 0, bend.clip(0.25, 4), 1.0)
            before, prices = (prices, values), sums.stepped(prices, step)
            prices[(wanted > low) & (wanted < high)] = 0
            if (changed := priced.with_cost(sums.costs(prices))) is None:
                break
            priced = changed
        return None

    def _judged(
        self, task: Task, point: Floats | None, prices: Floats, priced_lower: float, solves: int
    ) -> Outcome | None:
        """Return the outcome if the point is feasible and the gap is closed."""
        if point is None or task.graph is None:
            return None
        low, high = task.rows.limits
        limits = np.where(prices > 0, high, np.where(prices < 0, low, 0.0))
        worth = np.abs(prices) @ np.abs(limits)
        lower = priced_lower - prices @ limits - 64 * EPSILON * (abs(priced_lower) + worth)
        upper = run_rounds(task.graph, point, Target(0.0, 0.0, 0), task.settings.workers)[1][0, 0]
        if not task.settings.accepts(upper, lower):
            return None
        rounding = 4 * ROW_TOLERANCE * np.abs(prices) @ (abs(task.rows.matrix) @ point)
        history = np.array([[solves, upper, lower]])
        return Outcome(point, history, self.name, prices, rounding=float(rounding))


def is_plain(settings: Settings) -> bool:
    """Tell whether only the end of a solve matters, with the usual bound."""
    return settings.bound == "tight" and settings.max_iter is None and not settings.every_iterate


class Sums:
    """Rows that share no cell. Each cell has its ``row``, and its ``entry`` there or 0."""

    def __init__(self, form: GraphForm, rows: Rows) -> None:
        self.form, self.rows, self.matrix = form, rows, rows.matrix
        matrix, self.cost = self.matrix, flattened(form.cost, form.shape)
        self.row, self.entry = np.zeros(len(self.cost), np.intp), np.zeros(len(self.cost))
        self.row[matrix.indices] = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self.entry[matrix.indices] = matrix.data
        shares, starts = matrix.data / self.cost[matrix.indices], matrix.indptr[:-1]
        # The prices between these leave every cell a positive cost.
        self.least = -1 / np.maximum(np.maximum.reduceat(shares, starts), _TINY)
        self._most = 1 / np.maximum(-np.minimum.reduceat(shares, starts), _TINY)

    def response(self, x: Floats) -> Floats:
        """Return how fast each sum would fall with its price if there were no penalties."""
        return self.matrix @ (self.entry * x / np.where(self.cost > 0, self.cost, np.inf)) + _TINY

    def stepped(self, prices: Floats, step: Floats) -> Floats:
        """Take a step, but only most of the way to a price that the kernels cannot bear."""
        return np.clip(prices + step, (prices + 4 * self.least) / 5, (prices + 4 * self._most) / 5)

    def costs(self, prices: Floats) -> Floats:
        """Return the cells' costs at these prices. Rounded down, they keep the bound true."""
        more = self.entry * prices[self.row]
        return (self.cost + more - 4 * EPSILON * (np.abs(more) + self.cost)).reshape(
            self.form.shape
        )

    def restored(self, x: Floats, changes: Floats) -> Floats | None:
        """Change the sums, with each cell moving in proportion to its room, and meet the rows."""
        low, high = (flattened(side, self.form.shape) for side in (self.form.low, self.form.high))
        room = np.minimum(x - low, high - x)
        moves = self.entry * room
        moves *= (changes / (self.matrix @ moves + _TINY))[self.row]
        return self.rows.repaired(np.clip(x + moves, low, high), (low, high), room, _REPAIR_PASSES)
