"""The graph form under constraints that tie cells together, by pricing the constraints."""

from contextlib import suppress

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._solvers.graph.form import GraphForm
from laspated_cvx._solvers.graph.rounds import Target
from laspated_cvx._solvers.graph.solve import run_rounds
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.task import Task
from laspated_cvx._solvers.tracker import SparseTracker

_MOST_SOLVES = 80
_INNER_ROUNDS = 40
# The inner solves' gaps, as shares of the tolerance.
_SEARCHING, _FINISHING = 1e-3, 1e-9


class _Over(Exception):
    """The solve has ended."""


class Multipliers(Method):
    """A search for the rows' prices, with the graph kernels solving for each."""

    name = "multipliers round relaxed sweeps"

    def accepts(self, task: Task) -> bool:
        return (
            task.graph is not None and task.feasible.blocks is None and not task.tracker.exhausted
        )

    def run(self, task: Task) -> None:
        assert task.graph is not None
        _price_rows(task.graph, task.sparse_tracker)


def _price_rows(form: GraphForm, tracker: SparseTracker) -> None:
    """Maximise the dual function by L-BFGS-B. A price only changes the cells' linear costs."""
    from scipy.optimize import minimize

    flat, feasible, settings = tracker.flat, tracker.feasible, tracker.settings
    n, own = flat.size, int(np.prod(form.shape))
    low, high, sizes = flat.low[n:], flat.high[n:], feasible.sizes[:n]
    # One price for each side of a row, or a single free one for an equation.
    uppers, lowers = np.flatnonzero(high < np.inf), np.flatnonzero((low > -np.inf) & (low < high))
    row = np.concatenate([uppers, lowers])
    sign = np.repeat([1.0, -1.0], [len(uppers), len(lowers)])
    limit = np.concatenate([high[uppers], low[lowers]])
    response = flat.rows.power(2) @ (sizes**2 / (flat.count[:n] + flat.cost[:n] * sizes + 1e-3))
    unit = sign / np.sqrt(np.where(response > 0, response, 1.0))[row]
    caps = tracker.box.high[:own]
    caps = np.where(caps < np.inf, caps, 1e6 * sizes[:own])
    point = tracker.best.z[:own]
    offset = tracker.upper
    first_iteration = tracker.iteration

    prices, offered, free = np.zeros(len(low)), False, (low == high)[row]

    def solve_inner(per_cell: float) -> float:
        nonlocal form, point
        costs = (flat.cost[:n] + flat.rows.T @ prices)[:own]
        target, start = Target(0.0, per_cell, _INNER_ROUNDS), np.minimum(point, caps)
        form = form.with_costs(costs, caps)
        point, bounds = run_rounds(form, start, target, settings.workers)
        return bounds[-1, 0]

    def offer(steps: int) -> bool:
        # The general bound is of first order in the inner solve's error, so finish that first.
        solve_inner(_FINISHING * settings.allowed_gap(tracker.upper) / own)
        z = tracker.lift(point)
        return tracker.offer(_restored(tracker, z, prices), prices, anchor=z, steps=steps)

    def negative_dual(scaled: Floats) -> tuple[float, Floats]:
        nonlocal prices, offered
        prices = np.bincount(row, scaled * unit, len(low)).astype(float)
        allowed = settings.allowed_gap(tracker.upper)
        value = solve_inner(_SEARCHING * allowed / own) - offset
        value += (scaled * unit) @ (flat.shift[row] - limit)
        rise = unit * (flat.cells(tracker.lift(point))[n:][row] - limit)
        # In these units the dual's curvature is near 1, so its slope foretells the gap. Bounding
        # costs many inner solves, and waits until it may succeed.
        foretold = np.sum(np.where(free, rise, np.maximum(rise, -scaled)) ** 2) / 2
        offered = settings.every_iterate or foretold <= allowed
        over = offer(1) if offered else tracker.skip()
        if over or tracker.iteration - first_iteration >= _MOST_SOLVES or not np.isfinite(value):
            raise _Over
        return -value, -rise

    with suppress(_Over):
        minimize(
            negative_dual,
            np.zeros(len(row)),
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([np.where(free, -np.inf, 0), np.full(len(row), np.inf)]),
            options={"ftol": 0, "gtol": 0, "maxcor": 30, "maxls": 10},
        )
    if not offered:
        offer(0)


def _restored(tracker: SparseTracker, z: Floats, prices: Floats) -> Floats:
    """Move onto the priced limits, so that the objective is off to second order only."""
    flat, feasible, n = tracker.flat, tracker.feasible, tracker.flat.size
    inside = feasible.inset(z, flat.low, flat.high)
    low, high = flat.low.copy(), flat.high.copy()
    for side, priced in ((inside[1], prices > 0), (inside[0], prices < 0)):
        low[n:][priced] = high[n:][priced] = side[n:][priced]
    # Rates move in proportion to their room, so those at a limit stay there.
    room = np.minimum(np.minimum(z - flat.low[:n], flat.high[:n] - z), np.abs(z))
    scale = np.sqrt(np.maximum(room, 0) + 1e-9 * feasible.sizes[:n])
    found = feasible.project(z, scale, (low, high)) or feasible.project(z, scale)
    return z if found is None else found[0]
