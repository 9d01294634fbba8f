"""What users ask about a point: the constraints it breaks, and what data reaches."""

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
from laspated_cvx._solvers.workers import Workers

# Dividing rates by a baseline may move them off a limit by this share.
_BOX_ROUNDING = 1e-15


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
