"""Weighted sums of squares: of any affine map, of pairs along an axis, and within groups."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._primitives.affine import Affine, flattened

# Writing a group's mean out in CVXPY takes the square of the group's size in entries.
_LARGEST_GROUP_WRITTEN_OUT = 64


@dataclass(frozen=True, eq=False)
class Residuals:
    """Σ weights * (matrix @ z + offset)², where z is x followed by one hub per group.

    The sum is least over the hubs at ``means @ x + mean_offset``, so a solver may treat the
    hubs as free variables.
    """

    matrix: scipy.sparse.csr_array
    offset: Floats
    weights: Floats
    means: scipy.sparse.csr_array
    mean_offset: Floats

    def to_cvxpy(self, x: Any) -> Any:
        """Return the CVXPY expression."""
        import cvxpy as cp

        if not self.weights.size:
            return cp.Constant(0.0)
        if hubs := self.means.shape[0]:
            large = np.diff(self.means.indptr).max() > _LARGEST_GROUP_WRITTEN_OUT
            x = cp.hstack([x, cp.Variable(hubs) if large else self.means @ x + self.mean_offset])
        return squares_cvxpy(self.matrix, self.offset, self.weights, x)


def squares_cvxpy(matrix: scipy.sparse.csr_array, offset: Floats, weights: Floats, z: Any) -> Any:
    """Return Σ weights * (matrix @ z + offset)² in CVXPY."""
    import cvxpy as cp

    root = np.sqrt(weights)
    return cp.sum_squares((scipy.sparse.diags_array(root) @ matrix) @ z + root * offset)


@dataclass(frozen=True, eq=False)
class Squares:
    """Σ weights * u² on u = map(x)."""

    map: Affine
    weights: Floats

    def scaled(self, weight: float) -> Self:
        """Multiply by a weight."""
        return replace(self, weights=self.weights * weight)

    def to_cvxpy(self, x: Any) -> Any:
        """Return the CVXPY expression."""
        return self.residuals().to_cvxpy(x)

    def residuals(self) -> Residuals:
        """Reduce to sparse rows."""
        weights = flattened(self.weights, self.map.shape)
        kept = np.flatnonzero(weights)
        return _without_hubs(self.map.take(kept), weights[kept])


@dataclass(frozen=True, eq=False)
class PairSquares(Squares):
    """Σ weights[k] * f_i * f_j * (u_i - u_j)² over (i, j) = pairs[k] along one axis."""

    axis: int
    pairs: Ints
    factor: Floats

    def residuals(self) -> Residuals:
        """Reduce to sparse rows."""
        cells, factor = _along(self.map.shape, self.axis, self.factor)
        first, second = self.pairs.T
        weights = self.weights * factor[:, first] * factor[:, second]
        kept = weights > 0
        ends = np.column_stack([cells[:, first][kept], cells[:, second][kept]])
        difference = _differences(ends, self.map.size)
        offset = difference @ flattened(self.map.offset, self.map.shape)
        if not self.map.is_variable:
            difference = difference @ self.map.to_sparse()
        rows = Affine(offset.shape, self.map.inputs, difference, offset=offset)
        return _without_hubs(rows, weights[kept])


@dataclass(frozen=True, eq=False)
class GroupSquares(Squares):
    """Σ weights[g] * f_i * f_j * (u_i - u_j)² over all pairs in each group g along one axis.

    This equals weights[g] * (Σ f) * Σ f (u - weighted mean)², which is linear in a group's size.
    """

    axis: int
    groups: Ints
    factor: Floats

    def residuals(self) -> Residuals:
        """Reduce to sparse rows, with each group's mean as a hub."""
        cells, factor = _along(self.map.shape, self.axis, self.factor)
        group = np.arange(len(cells))[:, None] * self.weights.size + self.groups
        kept = (factor > 0) & (self.weights[self.groups] > 0)
        kept &= np.bincount(group.ravel(), kept.ravel())[group] > 1
        weights = np.broadcast_to(self.weights[self.groups], kept.shape)[kept]
        cells, factor = cells[kept], factor[kept]
        hubs, hub = np.unique(group[kept], return_inverse=True)
        total = np.bincount(hub, factor)[hub]
        size = self.map.size
        means = scipy.sparse.csr_array((factor / total, (hub, cells)), shape=(hubs.size, size))
        rows = _differences(np.column_stack([cells, size + hub]), size + hubs.size)
        if not self.map.is_variable:
            linear = self.map.to_sparse()
            rows = rows @ scipy.sparse.block_diag(
                [linear, scipy.sparse.eye_array(hubs.size)], format="csr"
            )
        offset = flattened(self.map.offset, self.map.shape)
        mean_rows = means if self.map.is_variable else means @ linear
        return Residuals(rows, offset[cells], weights * total * factor, mean_rows, means @ offset)


def _along(shape: tuple[int, ...], axis: int, factor: Floats) -> tuple[Ints, Floats]:
    """Lay the flat positions and the factors out in lines that run along an axis."""
    cells = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), axis, -1)
    factors = np.moveaxis(np.broadcast_to(factor, shape), axis, -1)
    return cells.reshape(-1, shape[axis]), factors.reshape(-1, shape[axis])


def _differences(ends: Ints, columns: int) -> scipy.sparse.csr_array:
    rows = len(ends)
    signs = np.tile([1.0, -1.0], rows)
    return scipy.sparse.csr_array(
        (signs, ends.ravel(), 2 * np.arange(rows + 1)), shape=(rows, columns)
    )


def _without_hubs(rows: Affine, weights: Floats) -> Residuals:
    no_means = scipy.sparse.csr_array((0, rows.inputs))
    return Residuals(rows.matrix, rows.offset, weights, no_means, np.zeros(0))
