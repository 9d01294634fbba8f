"""What users ask of a problem: the constraints that a point breaks, and what the data reaches."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._convex.atoms import LogPoisson, Square
from laspated_cvx._convex.operators import flattened
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.sparse_form import flatten
from laspated_cvx._convex.terms import Summand
from laspated_cvx._solvers.compiled import compiled
from laspated_cvx._solvers.sparse.components import label_columns, label_rows
from laspated_cvx._solvers.sparse.feasible import FeasibleSet
from laspated_cvx._solvers.workers import Workers

# Dividing rates by a baseline may move them off a limit by this share.
_BOX_ROUNDING = 1e-15


def breaches(problem: Problem, x: Floats) -> Iterator[tuple[int, str, int, int, float]]:
    """Yield each broken constraint: its number, name, broken entries, worst entry and excess."""
    if not problem.all_constraints:
        return
    flattening = flatten(limited := replace(problem, terms=problem.rate_terms))
    flat, values = flattening.form, problem.split(x)
    cells, allowed = flat.cells(x), _BOX_ROUNDING * flat.magnitudes(x)
    if len(flat.shift):
        allowed[flat.size :] = FeasibleSet(flat, Workers()).row_tolerances(x)
    for k, (each, limits) in enumerate(zip(limited.all_constraints, limited.limits, strict=True)):
        own = flattening.cells_of(k)
        low, high = (flattened(side, each.map.shape) for side in (limits.low, limits.high))
        broken = np.flatnonzero(np.maximum(low - cells[own], cells[own] - high) > allowed[own])
        if len(broken):
            excess = np.abs(each.map(values).ravel()[broken])
            yield k, each.name, len(broken), broken[excess.argmax()], excess.max()
    for term in problem.rate_terms:
        if len(empty := np.flatnonzero(np.isinf(term.atom.value(term.map(values))))):
            name = "rates are positive where there were events"
            yield len(problem.all_constraints), name, len(empty), empty[0], 0.0


def runaways(problem: Problem) -> Bools:
    """Mark the unknowns of a log link that can run off for ever, with the objective still falling.

    They come in sets that differences tie together, and reach exposure but no events.
    """
    size, found = problem.lifted_size, np.zeros(problem.size, bool)
    plain = [term for term in problem.terms if isinstance(term, Summand)]
    if not (logs := [term for term in plain if isinstance(term.atom, LogPoisson)]):
        return found
    ridges = [
        t for t in plain if isinstance(t.atom, Square) and np.all(t.atom.weight * t.map.scale)
    ]
    held = [term.map.entrywise for term in ridges]
    events, hours, signed = sums = np.zeros((3, size))
    for term in logs:
        assert isinstance(term.atom, LogPoisson)
        loose = replace(term.map, parts=tuple(p for p in term.map.parts if p[0] not in held))
        design = compiled(problem.operator(loose, size))
        events += design.absolute_adjoint(term.atom.count)
        hours += design.absolute_adjoint(term.atom.exposure)
        signed += design.adjoint(term.atom.exposure)
    if not np.any((events == 0) & (hours > 0)):
        return found
    rest = [
        problem.operator(t.map, size).sparse()[_counts(t)]
        for t in problem.summands
        if t not in logs
    ]
    limits = [problem.operator(each.map, size).sparse() for each in problem.constraints]
    labels = label_columns(sparse.csr_array((0, size)), *rest)
    events, hours, signed = np.array([np.bincount(labels, each) for each in sums], float)
    running = (events == 0) & (hours > 0) & (np.abs(signed) >= (1 - 1e-9) * hours)
    move = -np.sign(signed)[labels] * running[labels]
    senses = ["=="] * len(rest) + [each.sense for each in problem.constraints]
    for matrix, sense in zip(rest + limits, senses, strict=True):
        change = {"==": np.abs, "<=": np.positive, ">=": np.negative}[sense](matrix @ move)
        running[labels[matrix[change > 1e-9 * (abs(matrix) @ np.abs(move))].indices]] = False
    return running[labels][: problem.size]


def _counts(term: Summand) -> Bools:
    """Mark the entries of a term that can change its value."""
    least, most = term.atom.slope_range()
    return flattened((least != 0) | (most != 0), term.map.shape) > 0


def informed(problem: Problem) -> Bools:
    """Tell which variables have some exposure of their own, or a penalty that leads to some."""
    flat = flatten(problem).form
    observed = flat.cost != 0
    for atom, cells in flat.smooth_others:
        observed[cells] = atom.slope_range()[1] > 0
    rows = flat.rows[observed[flat.size :]]
    labels = label_columns(rows, flat.squares, flat.rows[flat.kinks[0]])
    reached = np.zeros(flat.size, dtype=bool)
    reached[labels[observed[: flat.size]]] = True
    reached[label_rows(rows, labels)[np.diff(rows.indptr) > 0]] = True
    return reached[labels[: problem.size]]
