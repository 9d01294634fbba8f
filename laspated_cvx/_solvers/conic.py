"""Clarabel and SCS through CVXPY, on scaled variables and in batches of independent parts."""

import signal
import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._primitives.flat import Flat
from laspated_cvx._primitives.poisson import poisson_cvxpy
from laspated_cvx._primitives.squares import squares_cvxpy

# CVXPY numbers its objects with a global counter, so only one thread may build at a time.
_BUILDING = threading.Lock()
_LONGEST_EXPANDED = 64
_FAR = 1e9


@dataclass(frozen=True)
class Request:
    """Which solver to run, and how hard."""

    solver: str
    accuracy: float
    max_iter: int | None
    expand_squares: bool = False

    def options(self) -> dict[str, Any]:
        """Return the solver's own options."""
        usual = 20_000 if self.solver == "scs" else 200
        limit = usual if self.max_iter is None else min(self.max_iter, 10**9)
        if self.solver == "scs":
            return {"eps_abs": self.accuracy, "eps_rel": self.accuracy, "max_iters": max(limit, 1)}
        names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        return dict.fromkeys(names, self.accuracy) | {"max_iter": limit, "max_threads": 1}


@dataclass(frozen=True, eq=False)
class Answer:
    """What a conic solver claims. ``point`` is None if it gave none."""

    point: Floats | None
    status: str
    iterations: int = 0
    duality_gap: float = np.inf


@dataclass(frozen=True, eq=False)
class Scaled:
    """A flat form in CVXPY, with every cell divided by its size, and the objective by ``unit``."""

    z: Any
    objective: Any
    constraints: list[Any]
    unit: float


def scaled_form(flat: Flat, sizes: Floats, expand_squares: bool) -> Scaled:
    """State a flat form in CVXPY, up to a constant.

    Expanding the squares into one quadratic form spares a variable for each of them, but loses
    accuracy under very large weights.
    """
    import cvxpy as cp

    n = flat.size
    variable, columns = cp.Variable(n), sparse.diags_array(sizes[:n])
    to_cells = sparse.vstack([sparse.eye_array(n), flat.rows]) @ columns
    to_cells = (sparse.diags_array(1 / sizes) @ to_cells).tocsr()
    shift = np.concatenate([np.zeros(n), flat.shift]) / sizes
    cost = flat.cost * sizes
    unit = max(float(np.mean(np.abs(cost) + flat.count)), 1.0)

    def cells(chosen: Any) -> Any:
        return to_cells[chosen] @ variable + shift[chosen]

    seen = flat.count > 0
    objective = (to_cells.T @ np.where(seen, 0.0, cost) / unit) @ variable
    if seen.any():
        objective += poisson_cvxpy(cells(seen), cost[seen] / unit, flat.count[seen] / unit)
    if len(flat.weights):
        squares = flat.squares @ columns
        short = np.diff(squares.indptr).max() <= _LONGEST_EXPANDED
        write = _quadratic if expand_squares and short else squares_cvxpy
        objective += write(squares, flat.square_offset, flat.weights / unit, variable)
    low, high = flat.low / sizes, flat.high / sizes
    equal = low == high
    # A limit far beyond the likely sizes would spoil the scaling; the point is checked anyway.
    above, below = (low > -_FAR) & ~equal & ~(seen & (low <= 0)), (high < _FAR) & ~equal
    constraints = [cells(equal) == low[equal]] if equal.any() else []
    constraints += [cells(above) >= low[above]] if above.any() else []
    constraints += [cells(below) <= high[below]] if below.any() else []
    return Scaled(cp.multiply(sizes[:n], variable), objective, constraints, unit)


def _quadratic(matrix: Any, offset: Floats, weights: Floats, variable: Any) -> Any:
    import cvxpy as cp

    hessian = (matrix.T @ sparse.diags_array(weights) @ matrix).tocsc()
    hessian = sparse.csc_matrix((hessian + hessian.T) / 2)
    linear = 2 * matrix.T @ (weights * offset)
    return cp.quad_form(variable, hessian, assume_PSD=True) + linear @ variable


def run(problem: Any, z: Any, request: Request) -> Answer:
    """Solve a CVXPY problem, turning every failure into an answer without a point."""
    import cvxpy as cp

    options = request.options()
    try:
        with _BUILDING:
            data, chain, inverse = problem.get_problem_data(
                request.solver.upper(), solver_opts=options
            )
        raw = chain.solve_via_data(problem, data, solver_opts=options)
        if request.solver == "scs":
            info = raw["info"]
            iterations, gap = info["iter"], info["pobj"] - info["dobj"]
        else:
            iterations, gap = raw.iterations, raw.obj_val - raw.obj_val_dual
        with _BUILDING, warnings.catch_warnings(), np.errstate(all="ignore"):
            # The point is judged by the package's own bounds, not by the solver's word.
            warnings.simplefilter("ignore")
            problem.unpack_results(raw, chain, inverse)
            point = z.value
    except (cp.SolverError, ValueError) as error:
        return Answer(None, str(error))
    found = point is not None and bool(np.isfinite(point).all())
    return Answer(np.array(point, dtype=float) if found else None, problem.status, iterations, gap)


def restore_ctrl_c() -> None:
    """Reinstall Python's handler: solves of older SCS in several threads leave their own."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)


def solve_batch(job: tuple[Flat, Floats, Request], stop: Ints) -> Answer:
    """Solve one batch."""
    import cvxpy as cp

    flat, sizes, request = job
    with _BUILDING:
        form = scaled_form(flat, sizes, request.expand_squares)
        problem = cp.Problem(cp.Minimize(form.objective), form.constraints)
    return run(problem, form.z, request)
