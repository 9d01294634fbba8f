"""A sparse form stated in CVXPY, on scaled variables."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from operator import eq, ge, le
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import LimitError
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.conic.calls import Answer, Request, pass_on_ctrl_c, past_stalls
from laspated_cvx._solvers.conic.dual import Cones, Standard

if TYPE_CHECKING:
    import cvxpy as cp

# CVXPY numbers its objects with a global counter, so only one thread may build at a time.
BUILDING = threading.Lock()
_FAR = 1e9


@dataclass(frozen=True, eq=False)
class Scaled:
    """A sparse form in CVXPY, with every cell divided by its size, and the objective by ``unit``.

    ``z`` is ``variable`` in the sparse form's own units. The sparse form's objective is
    ``unit * objective + constant``. ``prices`` turn the constraints' duals into the cells'.
    """

    variable: cp.Variable
    z: cp.Expression
    objective: cp.Expression
    constraints: list[cp.Constraint]
    unit: float
    constant: float
    prices: list[tuple[Bools, Floats]]
    cells: int
    cost_sizes: Floats  # of the terms that add up to each variable's linear cost

    def cell_prices(self) -> Floats:
        """Return each cell's multiplier after a solve. It is positive on an upper limit."""
        found = np.zeros(self.cells)
        for each, (at, factor) in zip(self.constraints, self.prices, strict=True):
            found[at] += factor * each.dual_value
        return found


def objective_unit(flat: SparseForm, sizes: Floats) -> float:
    """Return what to divide the objective by, for it to be near 1 per cell."""
    return max(float(np.mean(np.abs(flat.cost * sizes) + flat.count)), 1.0)


def scaled_form(flat: SparseForm, sizes: Floats) -> Scaled:
    """State a sparse form in CVXPY."""
    import cvxpy as cp

    n = flat.size
    variable, columns = cp.Variable(n), sparse.diags_array(sizes[:n])
    to_cells = sparse.vstack([sparse.eye_array(n), flat.rows]) @ columns
    to_cells = (sparse.diags_array(1 / sizes) @ to_cells).tocsr()
    shift = np.concatenate([np.zeros(n), flat.shift]) / sizes
    cost, unit = flat.cost * sizes, objective_unit(flat, sizes)

    def cells(chosen: Bools) -> cp.Expression:
        return to_cells[chosen] @ variable + shift[chosen]

    seen = flat.count > 0
    objective = (to_cells.T @ np.where(seen, 0.0, cost) / unit) @ variable
    if seen.any():
        objective += Poisson(cost[seen] / unit, flat.count[seen] / unit).to_cvxpy(cells(seen))
    if len(flat.weights):
        root = np.sqrt(flat.weights / unit)
        squares = sparse.diags_array(root) @ flat.squares @ columns
        objective += cp.sum_squares(squares @ variable + root * flat.square_offset)
    for atom, at in flat.others:
        objective += (
            atom.to_cvxpy(flat.rows[at - n] @ columns @ variable + flat.shift[at - n]) / unit
        )
    low, high = flat.low / sizes, flat.high / sizes
    equal = low == high
    # A limit far beyond the likely sizes would spoil the scaling; the point is checked anyway.
    above, below = (low > -_FAR) & ~equal & ~(seen & (low <= 0)), (high < _FAR) & ~equal
    sides = [side for side in ((equal, 1, eq), (above, -1, ge), (below, 1, le)) if side[0].any()]
    constraints = [
        compare(cells(at), (high if compare is le else low)[at]) for at, _, compare in sides
    ]
    prices = [(at, sign * unit / sizes[at]) for at, sign, _ in sides]
    constant = float(np.sum(np.where(seen, -flat.count * np.log(sizes), cost * shift)))
    z = cp.multiply(sizes[:n], variable)
    cost_sizes = abs(to_cells).T @ np.abs(cost) / unit
    return Scaled(
        variable, z, objective, constraints, unit, constant, prices, len(sizes), cost_sizes
    )


def run(
    problem: cp.Problem,
    form: Scaled,
    request: Request,
    check: Callable[[dict[str, Any]], None] | None = None,
) -> tuple[Answer, Callable[[], float]]:
    """Solve a CVXPY problem. Also return a function that bounds its optimum from below.

    ``check`` sees the standard form first. Every other failure becomes an answer without a point.
    """
    import cvxpy as cp

    options = request.options()
    try:
        with BUILDING, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is being approximated")
            data, chain, inverse = problem.get_problem_data(
                request.solver.upper(), solver_opts=options
            )
        if check is not None:
            check(data)
        raw = past_stalls(
            lambda given: chain.solve_via_data(problem, data, solver_opts=given), options
        )
        if request.solver == "scs":
            pass_on_ctrl_c(raw["info"])
            iterations, primal, dual = raw["info"]["iter"], raw["x"], raw["y"]
        else:
            iterations, primal, dual = raw.iterations, np.array(raw.x), np.array(raw.z)
        with BUILDING, warnings.catch_warnings(), np.errstate(all="ignore"):
            # The point is judged by the package's own bounds, not by the solver's word.
            warnings.simplefilter("ignore")
            problem.unpack_results(raw, chain, inverse)
            point = form.z.value
    except LimitError:
        raise
    except (cp.SolverError, ValueError) as error:
        return Answer(None, str(error)), lambda: -np.inf
    if point is None or not np.isfinite(point).all():
        return Answer(None, problem.status, iterations), lambda: -np.inf

    def lower() -> float:
        with np.errstate(all="ignore"):
            return _standard(
                data, inverse[-1][cp.settings.OFFSET], form, request.solver
            ).lower_bound(primal, dual)

    return Answer(np.array(point, dtype=float), problem.status, iterations), lower


def _standard(data: dict[str, Any], offset: float, form: Scaled, solver: str) -> Standard:
    dims, width = data["dims"], len(data["c"])
    # Each solver lists a matrix's triangle in an order of its own.
    matrices = [
        (np.triu_indices if solver == "scs" else np.tril_indices)(side) for side in dims.psd
    ]
    powers = [np.array([share, 1 - share]) for share in dims.p3d]
    powers += [np.ravel(each) for each in getattr(dims, "pnd", ())]
    first, cost_sizes = data["param_prob"].var_id_to_col[form.variable.id], np.abs(data["c"])
    cost_sizes[first : first + form.variable.size] += 2 * form.cost_sizes
    return Standard(
        sparse.csr_array(data.get("P", (width, width)), dtype=float),
        data["c"],
        cost_sizes,
        float(offset),
        sparse.csr_array(data["A"]),
        data["b"],
        Cones(dims.zero, dims.nonneg, dims.soc, matrices, dims.exp, powers),
    )
