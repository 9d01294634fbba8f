"""A flat form stated in CVXPY, on scaled variables."""

import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats
from laspated_cvx._primitives.flat import Flat
from laspated_cvx._primitives.poisson import poisson_cvxpy
from laspated_cvx._primitives.squares import squares_cvxpy
from laspated_cvx._solvers.conic.calls import Answer, Request, pass_on_ctrl_c

# CVXPY numbers its objects with a global counter, so only one thread may build at a time.
BUILDING = threading.Lock()
_FAR = 1e9


@dataclass(frozen=True, eq=False)
class Scaled:
    """A flat form in CVXPY, with every cell divided by its size, and the objective by ``unit``.

    ``z`` is ``variable`` in the flat form's own units.
    """

    variable: Any
    z: Any
    objective: Any
    constraints: list[Any]
    unit: float


def objective_unit(flat: Flat, sizes: Floats) -> float:
    """Return what to divide the objective by, for it to be near 1 per cell."""
    return max(float(np.mean(np.abs(flat.cost * sizes) + flat.count)), 1.0)


def scaled_form(flat: Flat, sizes: Floats) -> Scaled:
    """State a flat form in CVXPY, up to a constant."""
    import cvxpy as cp

    n = flat.size
    variable, columns = cp.Variable(n), sparse.diags_array(sizes[:n])
    to_cells = sparse.vstack([sparse.eye_array(n), flat.rows]) @ columns
    to_cells = (sparse.diags_array(1 / sizes) @ to_cells).tocsr()
    shift = np.concatenate([np.zeros(n), flat.shift]) / sizes
    cost, unit = flat.cost * sizes, objective_unit(flat, sizes)

    def cells(chosen: Any) -> Any:
        return to_cells[chosen] @ variable + shift[chosen]

    seen = flat.count > 0
    objective = (to_cells.T @ np.where(seen, 0.0, cost) / unit) @ variable
    if seen.any():
        objective += poisson_cvxpy(cells(seen), cost[seen] / unit, flat.count[seen] / unit)
    if len(flat.weights):
        squares = flat.squares @ columns
        objective += squares_cvxpy(squares, flat.square_offset, flat.weights / unit, variable)
    low, high = flat.low / sizes, flat.high / sizes
    equal = low == high
    # A limit far beyond the likely sizes would spoil the scaling; the point is checked anyway.
    above, below = (low > -_FAR) & ~equal & ~(seen & (low <= 0)), (high < _FAR) & ~equal
    constraints = [cells(equal) == low[equal]] if equal.any() else []
    constraints += [cells(above) >= low[above]] if above.any() else []
    constraints += [cells(below) <= high[below]] if below.any() else []
    return Scaled(variable, cp.multiply(sizes[:n], variable), objective, constraints, unit)


def run(problem: Any, z: Any, request: Request) -> Answer:
    """Solve a CVXPY problem, turning every failure into an answer without a point."""
    import cvxpy as cp

    options = request.options()
    try:
        with BUILDING:
            data, chain, inverse = problem.get_problem_data(
                request.solver.upper(), solver_opts=options
            )
        raw = chain.solve_via_data(problem, data, solver_opts=options)
        if request.solver == "scs":
            pass_on_ctrl_c(info := raw["info"])
            iterations, gap = info["iter"], info["pobj"] - info["dobj"]
        else:
            iterations, gap = raw.iterations, raw.obj_val - raw.obj_val_dual
        with BUILDING, warnings.catch_warnings(), np.errstate(all="ignore"):
            # The point is judged by the package's own bounds, not by the solver's word.
            warnings.simplefilter("ignore")
            problem.unpack_results(raw, chain, inverse)
            point = z.value
    except (cp.SolverError, ValueError) as error:
        return Answer(None, str(error))
    found = point is not None and bool(np.isfinite(point).all())
    return Answer(np.array(point, dtype=float) if found else None, problem.status, iterations, gap)
