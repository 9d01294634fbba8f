"""Solving with a Hessian while the constraints that an optimum meets stay met."""

from collections.abc import Iterable

import numpy as np
import qdldl
from scipy import sparse

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.operators import Operator
from laspated_cvx._convex.problem import Problem

# A row is met within this share of its size, and is then held by a spring so much stiffer than its
# unknowns. The ridge is for directions in which nothing bends.
_MET, _STIFFNESS, _RIDGE = 1e-6, 1e6, 1e-8


def solved_on_face(
    problem: Problem, z: Floats, terms: Iterable[tuple[Operator, Floats]], right: Floats
) -> Floats:
    """Solve with Σ Kᵀ W K, given each K and W, along the constraints that are met at z."""
    hessian = sum((op.gram(bends) for op, bends in terms), sparse.csr_array((len(z), len(z))))
    diagonal = hessian.diagonal()
    usual = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
    for constraint in problem.all_constraints:
        rows, offset = problem.operator(constraint.map, len(z)), constraint.map.offset
        size = rows.absolute_apply(np.abs(z) + np.abs(z).mean())
        met = (np.abs(rows.apply(z) + offset) <= _MET * size).ravel() | (constraint.sense == "==")
        squared = rows.sparse().power(2)
        lengths = np.maximum(squared.sum(axis=1), 1e-100)
        springs = _STIFFNESS * met * (squared @ (diagonal + usual)) / lengths**2
        hessian = hessian + rows.gram(springs.reshape(rows.shape))
    hessian = hessian + sparse.diags_array(_RIDGE * (diagonal + usual))
    return qdldl.Solver(sparse.csc_array(hessian)).solve(right)
