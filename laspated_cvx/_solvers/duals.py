"""The constraints' multipliers, checked against the conditions of an optimum.

A closed gap does not vouch for them. The bound may have closed on a box that the constraints
imply, without pricing them; and under heavy penalties a point is good long before its slopes are.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._convex.operators import flattened
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.sparse_form import flatten
from laspated_cvx._solvers.graph.form import graph_form
from laspated_cvx._solvers.graph.solve import solve_graph
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.sparse.feasible import FeasibleSet
from laspated_cvx._solvers.sparse.interior_path import interior_steps
from laspated_cvx._solvers.workers import Workers, available_cores

# A limit further away than this share of a cell's size does not bind.
_BINDING = 1e-3
# Up to this many cells more digits cost little, and multipliers get the finer accuracy.
_FEW_CELLS, _FINE = 20_000, 1e-7


def duals(problem: Problem, outcome: Outcome, converged: bool) -> Iterator[Floats]:
    """Yield the multiplier of each constraint's entries, with CVXPY's signs."""
    if not problem.constraints:
        return
    flattening = flatten(replace(problem, terms=problem.rate_terms) if outcome.prices else problem)
    flat = flattening.form
    feasible = FeasibleSet(flat, Workers(available_cores()))
    z = problem.lift(outcome.point if outcome.at is None else outcome.at)
    if problem.foreign is not None:
        prices = outcome.multipliers.copy()
    elif outcome.prices:
        z, prices = z[: problem.size], np.zeros(len(flat.cost))
        prices[: problem.size] = outcome.prices[0]
        for k, of_rows in enumerate(outcome.prices[1:]):
            prices[flattening.cells_of(k)[: len(of_rows)]] = of_rows
    else:
        given = outcome.multipliers
        prices = _prices(feasible, z, given if len(given) else np.zeros(len(flat.shift)))
        if converged:
            z, prices = _refined(problem, feasible, z, prices)
    cells, near = flat.cells(z), _BINDING * np.maximum(flat.magnitudes(z), feasible.sizes)
    for k, each in enumerate(problem.constraints):
        own, limits, shape = flattening.cells_of(k), problem.limits[k], each.map.shape
        price = prices[own]
        limit = np.where(price > 0, flattened(limits.high, shape), flattened(limits.low, shape))
        tightest = np.where(price > 0, flat.high[own], flat.low[own])
        with np.errstate(invalid="ignore"):
            binds = (limit == tightest) & (np.abs(cells[own] - limit) <= near[own])
        # Of several entries with the same limit on a cell, the first takes its multiplier.
        _, first = np.unique(own[binds], return_index=True)
        chosen = np.flatnonzero(binds)[first]
        values = np.zeros(len(own))
        values[chosen] = price[chosen] / flattened(limits.scale, shape)[chosen]
        prices[own[chosen]] = 0
        yield (-values if each.sense == ">=" else values) + 0.0


def _prices(feasible: FeasibleSet, z: Floats, multipliers: Floats) -> Floats:
    """Give each variable the price that makes the Lagrangian flat at z, before the rows' own."""
    return np.concatenate([-feasible.flat.gradient(z, multipliers), multipliers])


def _refined(
    problem: Problem, feasible: FeasibleSet, z: Floats, prices: Floats
) -> tuple[Floats, Floats]:
    """Go on from a point until only limits that bind have a price, or nothing helps."""
    wanted = _FINE if len(prices) <= _FEW_CELLS else _BINDING
    best, least = (z, prices), _error(feasible, z, prices)
    for point, multipliers in _closer(problem, feasible, z, prices) if least > wanted else ():
        found = _prices(feasible, point, multipliers)
        if (error := _error(feasible, point, found)) < least:
            best, least = (point, found), error
        if least <= wanted:
            break
    return best


def _closer(
    problem: Problem, feasible: FeasibleSet, z: Floats, prices: Floats
) -> Iterator[tuple[Floats, Floats]]:
    multipliers = prices[feasible.flat.size :]
    if (form := graph_form(problem)) is not None and problem.has_rows:
        more = (feasible.flat.rows.T @ multipliers)[: problem.size]
        form = form.with_cost(form.cost + more.reshape(form.shape))
    if form is not None:
        settings = Settings(tol=0.0, max_iter=20, workers=feasible.workers)
        yield problem.lift(solve_graph(form, z[: problem.size], settings).point), multipliers
    for sizes in (feasible.sizes_at(z), feasible.sizes):
        yield from interior_steps(feasible.flat, feasible.parts, sizes, z)


def _error(feasible: FeasibleSet, z: Floats, prices: Floats) -> float:
    """Return the worst relative breach of a limit, or price of a limit that is not reached."""
    flat, n = feasible.flat, feasible.flat.size
    cells, sizes = flat.cells(z), np.maximum(flat.magnitudes(z), feasible.sizes)
    with np.errstate(all="ignore"):
        forces = np.abs(flat.cost) + flat.poisson.pull(cells)
        forces += flat.of_smooth(lambda atom, at: atom.size(cells[at]))
        forces = forces[:n] + flat.absolute_rows.T @ forces[n:]
        # Where the data exerts none, a force is measured against those in the rest of the model.
        forces += 1e-3 * max(np.mean(forces * sizes[:n]), 1e-3) / sizes[:n]
        spans = flat.absolute_squares @ np.abs(z) + np.abs(flat.square_offset)
        noise = 16 * EPSILON * (flat.absolute_squares.T @ (2 * flat.weights * spans))
        forces += 1e-3 * (flat.absolute_rows.T @ np.abs(prices[n:]))
        shares = np.maximum(np.abs(prices[:n]) - noise, 0) / forces
        of_rows = np.abs(prices[n:]) * (flat.absolute_rows @ (1 / forces))
        of_rows /= np.maximum(np.diff(flat.rows.indptr), 1)
        apart = np.abs(cells - np.where(prices > 0, flat.high, flat.low))
        unearned = np.minimum(np.concatenate([shares, of_rows]), apart / sizes)
        # A kink's price is its weight, with the sign of its row, unless that row is at zero.
        kinks, weights = flat.kinks
        unmet = np.abs(weights * np.sign(cells[n + kinks]) - prices[n + kinks])
        unmet *= (flat.absolute_rows @ (1 / forces))[kinks]
        unearned[n + kinks] = np.minimum(unmet, np.abs(cells / sizes)[n + kinks])
        breach = np.maximum(flat.low - cells, cells - flat.high) / sizes
        error = float(np.max(np.maximum(unearned, breach)))
    return np.inf if np.isnan(error) else error
