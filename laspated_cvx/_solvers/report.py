"""What users ask about a point: the constraints it breaks, their duals, and what data reaches."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._primitives.affine import flattened
from laspated_cvx._primitives.flat import flatten
from laspated_cvx._primitives.poisson import Poisson
from laspated_cvx._primitives.problem import Problem
from laspated_cvx._solvers.components import label_columns, label_rows
from laspated_cvx._solvers.general.projection import FeasibleSet
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._solvers.workers import Workers

# Dividing rates by a baseline may move them off a limit by this share.
_BOX_ROUNDING = 1e-15
# A limit further away than this share of a cell's size does not bind.
_BINDING = 1e-4


def _without_squares(problem: Problem) -> Problem:
    return replace(problem, terms=tuple(t for t in problem.terms if isinstance(t, Poisson)))


def breaches(problem: Problem, x: Floats) -> Iterator[tuple[int, str, int, int, float]]:
    """Yield each broken constraint: its number, name, broken entries, worst entry and excess."""
    flattening = flatten(_without_squares(problem))
    flat = flattening.flat
    cells, allowed = flat.cells(x), _BOX_ROUNDING * flat.magnitudes(x)
    if len(flat.shift):
        allowed[flat.size :] = FeasibleSet(flat, Workers()).row_tolerances(x)
    for k, each in enumerate(problem.all_constraints):
        own, limits = flattening.cells_of(each), each.limits
        low, high = (flattened(side, each.map.shape) for side in (limits.low, limits.high))
        broken = np.flatnonzero(np.maximum(low - cells[own], cells[own] - high) > allowed[own])
        if len(broken):
            excess = np.abs(each.map(x).ravel()[broken])
            yield k, each.name, len(broken), broken[excess.argmax()], excess.max()
    for term in problem.terms:
        if isinstance(term, Poisson) and len(
            e := np.flatnonzero((term.map(x) <= 0) & (term.counts > 0))
        ):
            yield (
                len(problem.all_constraints),
                "rates are positive where there were events",
                len(e),
                e[0],
                0.0,
            )


def duals(problem: Problem, outcome: Outcome) -> Iterator[Floats]:
    """Yield the multiplier of each constraint's entries, with CVXPY's signs."""
    flattening = flatten(problem)
    flat = flattening.flat
    z = flattening.lift(outcome.point if outcome.at is None else outcome.at)
    prices = np.concatenate(
        [-flat.gradient(z) - flat.rows.T @ outcome.multipliers, outcome.multipliers]
    )
    cells = flat.cells(z)
    near = _BINDING * np.maximum(flat.magnitudes(z), FeasibleSet(flat, Workers()).sizes)
    for each in problem.constraints:
        own, limits, shape = flattening.cells_of(each), each.limits, each.map.shape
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
        yield (-values if each.sense == ">=" else values) + (0.0 if outcome.proved else np.nan)


def informed(problem: Problem) -> Bools:
    """Tell which variables have some exposure of their own, or a penalty that leads to some."""
    flat = flatten(problem).flat
    observed = flat.cost != 0
    rows = flat.rows[observed[flat.size :]]
    labels = label_columns(rows, flat.squares)
    reached = np.zeros(flat.size, dtype=bool)
    reached[labels[observed[: flat.size]]] = True
    reached[label_rows(rows, labels)[np.diff(rows.indptr) > 0]] = True
    return reached[labels[: problem.size]]
