"""A first feasible point, or the constraints that rule one out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InfeasibleError, LaspatedError, SolverError, listed
from laspated_cvx._convex.constraints import Polyhedron
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.sparse_form import flatten
from laspated_cvx._solvers.sparse.blocks import MOST_VARIABLES
from laspated_cvx._solvers.sparse.feasible import FeasibleSet
from laspated_cvx._solvers.workers import Workers

# A cell with events starts at no less than this share of its likely size, if it can.
_USUAL_SHARE = 0.05


def first_point(feasible: FeasibleSet) -> Floats | None:
    """Return a feasible point near the likely sizes, or None if none is found."""
    flat, parts, n = feasible.flat, feasible.parts, feasible.flat.size
    if flat.poisson.has_empty_limits:
        return None
    has_data = parts.sum(flat.cost != 0)[parts.of_variable] > 0
    guess = np.where(has_data, feasible.sizes[:n], 0.0)

    # Only small blocks go on from this very point. Other methods need no more than that it holds.
    clipped = np.clip(guess, flat.low[:n], flat.high[:n])
    if (flat.others or parts.largest > MOST_VARIABLES) and feasible.holds(clipped):
        return clipped

    def limits(share: float) -> tuple[Floats, Floats]:
        least = np.minimum(share * feasible.sizes, flat.high / 2)
        return np.maximum(flat.low, np.where(flat.count > 0, least, -np.inf)), flat.high

    found = feasible.project(guess, feasible.sizes[:n], limits(_USUAL_SHARE))
    if found is not None:
        return found[0]
    share, vertex = _largest_share(feasible)
    if share <= 0:
        return None
    found = feasible.project_anyhow(guess, feasible.sizes[:n], limits(share / 2))
    return found[0] if found is not None else vertex if feasible.holds(vertex) else None


def near_point(feasible: FeasibleSet, z: Floats, inside: Floats) -> Floats:
    """Return z if it is feasible, or else a feasible point near it. ``inside`` is feasible."""
    if feasible.holds(z):
        return z
    scale = np.maximum(np.abs(z), 1e-3 * feasible.sizes[: len(z)])
    if (found := feasible.project_anyhow(z, scale)) is None:
        return inside
    for share in (0.0, 1e-9, 1e-3):
        if feasible.holds(mixed := found[0] + share * (inside - found[0])):
            return mixed
    return inside


def explain_infeasible(
    problem: Problem, decide: Callable[[Problem], bool | None] = lambda problem: None
) -> LaspatedError:
    """Name a set of constraints that cannot hold together, none of which can be left out.

    ``decide`` may tell whether a problem is feasible more quickly than a linear program does.
    """

    def possible(kept: list[Polyhedron]) -> bool:
        limited = replace(problem, terms=problem.rate_terms, constraints=tuple(kept))
        if (known := decide(limited)) is not None:
            return known
        feasible = FeasibleSet(flat := flatten(limited).form, Workers())
        return not flat.poisson.has_empty_limits and (
            not len(flat.shift) or _largest_share(feasible)[0] > 0
        )

    needed = list(problem.constraints)
    if possible(needed):
        return SolverError(
            "No feasible point was found, though the constraints seem to allow one. They may "
            "leave almost no room: loosen them a little."
        )
    for each in problem.constraints:
        if not possible(rest := [other for other in needed if other is not each]):
            needed = rest
    names = listed([each.name for each in needed], 20) or "the Poisson term"
    return InfeasibleError(
        f"The model is infeasible: {names} cannot hold{' together' if len(needed) > 1 else ''}, "
        "given that rates are never negative, and are positive where there were events."
    )


def _largest_share(feasible: FeasibleSet) -> tuple[float, Floats]:
    """Return the most of their likely sizes that all cells with events can have, and where."""
    from scipy.optimize import linprog

    flat, sizes, n = feasible.flat, feasible.sizes, feasible.flat.size
    cells = sparse.vstack([sparse.eye_array(n), flat.rows])
    cells = (sparse.diags_array(1 / sizes) @ cells @ sparse.diags_array(sizes[:n])).tocsr()
    shift = np.concatenate([np.zeros(n), flat.shift])
    low, high = (flat.low - shift) / sizes, (flat.high - shift) / sizes
    is_row = np.arange(len(sizes)) >= n
    lows, highs, logs = is_row & (low > -np.inf), is_row & (high < np.inf), flat.count > 0
    share = np.repeat([0.0, 1.0], [lows.sum() + highs.sum(), logs.sum()])[:, None]
    result = linprog(
        np.append(np.zeros(n), -1.0),
        A_ub=sparse.hstack([sparse.vstack([-cells[lows], cells[highs], -cells[logs]]), share]),
        b_ub=np.concatenate([-low[lows], high[highs], (shift / sizes)[logs]]),
        bounds=np.column_stack([np.append(low[:n], 0), np.append(high[:n], _USUAL_SHARE)]),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    if result.status != 0:
        return 0.0, np.zeros(n)
    return -float(result.fun), np.clip(result.x[:n] * sizes[:n], flat.low[:n], flat.high[:n])
