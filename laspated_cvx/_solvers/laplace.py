"""Draws from the Laplace approximation at an optimum, with no inverse and no factor."""

import numpy as np
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.problem import Problem
from laspated_cvx._solvers.compiled import compiled
from laspated_cvx._solvers.methods.newton_cg import Quadratic
from laspated_cvx._solvers.operator_form import OperatorForm
from laspated_cvx._solvers.workers import Workers, one_blas_thread

# A standard error from this many draws is good to 9%, which changes a coverage by under 1%.
_DRAWS = 64
_FORCING = 1e-3


@one_blas_thread
def draws(problem: Problem, point: Floats, workers: Workers) -> NDArray[np.float32]:
    """Return rows that are normal, with the inverse Hessian as their covariance.

    The Hessian is H = Σ Kᵀ W K. So s = Σ Kᵀ √W ε has the covariance H, and H⁻¹ s its inverse.
    """
    z = problem.lift(point)
    model, size = Quadratic.at(OperatorForm.of(problem), z), len(z)
    roots = []
    for term in problem.summands:
        if term.map.size and not term.is_linear:
            operator = compiled(problem.operator(term.map, size))
            bends = term.atom.curvature(operator.apply(z) + term.map.offset)
            roots.append((operator, np.sqrt(bends)))

    def draw(seed: int, stop: Ints) -> NDArray[np.float32]:
        normal = np.random.default_rng(seed).standard_normal
        force = sum((each.adjoint(root * normal(each.shape)) for each, root in roots), 0 * z)
        return model.solved(force, _FORCING)[: problem.size].astype(np.float32)

    # The first draw makes what the others share.
    return np.array([draw(0, np.zeros(1, int)), *workers.run(draw, range(1, _DRAWS))])


@one_blas_thread
def covariance(problem: Problem, point: Floats, span: slice) -> Floats:
    """Return the block of the inverse Hessian that belongs to a few unknowns."""
    z = problem.lift(point)
    model, places = Quadratic.at(OperatorForm.of(problem), z), np.arange(len(z))
    block = np.array([model.solved(1.0 * (places == k), _FORCING**2)[span] for k in places[span]])
    return (block + block.T) / 2
