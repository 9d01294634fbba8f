"""The standard form that Clarabel and SCS share, and how penalties enter it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats

_LONGEST_EXPANDED = 64


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise ½ xᵀ H x + cost @ x, with ``limits - matrix @ x`` in a product of cones.

    The rows are the equations, the inequalities, and three for each exponential cone.
    ``hessian`` is the upper triangle of H, or None for zero. The model's variables come first.
    """

    cost: Floats
    matrix: sparse.csc_array
    limits: Floats
    equations: int
    inequalities: int
    hessian: sparse.csc_array | None = None

    @property
    def exponentials(self) -> int:
        """The number of exponential cones."""
        return (len(self.limits) - self.equations - self.inequalities) // 3


def with_squares(
    program: Program, rows: sparse.csr_array, offset: Floats, weights: Floats, expand: bool
) -> Program:
    """Add Σ weights * (rows @ x + offset)² to a program whose objective is linear.

    Expanding the squares into one quadratic form spares a variable for each of them, but loses
    accuracy under very large weights.
    """
    count, width = len(weights), len(program.cost)
    if not count:
        return program
    root = np.sqrt(weights)
    entries = rows.data * np.repeat(root, np.diff(rows.indptr))
    rows = sparse.csr_array((entries, rows.indices, rows.indptr), (count, width))
    if expand and np.diff(rows.indptr).max() <= _LONGEST_EXPANDED:
        cost = program.cost + 2 * (rows.T @ (root * offset))
        return replace(program, cost=cost, hessian=sparse.triu(2 * (rows.T @ rows), format="csc"))
    # Each square gets a variable, which an equation ties to its row.
    blocks = [[rows, -sparse.eye_array(count)], [program.matrix, None]]
    return Program(
        np.concatenate([program.cost, np.zeros(count)]),
        sparse.block_array(blocks, format="csc"),
        np.concatenate([-root * offset, program.limits]),
        program.equations + count,
        program.inequalities,
        sparse.diags_array(np.repeat([0.0, 2.0], [width, count])).tocsc(),
    )
