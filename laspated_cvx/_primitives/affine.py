"""Affine maps of the model's one flat variable."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse on first use

from laspated_cvx._base.arrays import Floats, Ints


def flattened(array: Any, shape: tuple[int, ...]) -> Floats:
    """Broadcast to a shape and flatten in C order, the package's only flattening."""
    return np.broadcast_to(array, shape).ravel()


@dataclass(frozen=True, eq=False)
class Affine:
    """The array ``scale * (matrix @ x) + offset``.

    ``scale`` and ``offset`` broadcast to ``shape`` and stay apart from ``matrix``, so that
    terms and constraints on the same quantity are known by the matrix that they share.
    A ``matrix`` of None is the identity.
    """

    shape: tuple[int, ...]
    inputs: int
    matrix: scipy.sparse.csr_array | None = None
    scale: Floats = field(default_factory=lambda: np.ones(()))
    offset: Floats = field(default_factory=lambda: np.zeros(()))

    def __post_init__(self) -> None:
        if self.matrix is not None:
            # SciPy would sort it later, in place, under the feet of all that share its arrays.
            self.matrix.sum_duplicates()

    @property
    def size(self) -> int:
        """The number of outputs."""
        return prod(self.shape)

    @property
    def is_variable(self) -> bool:
        """Whether the map returns the variable itself."""
        return self.matrix is None and bool(np.all(self.scale == 1)) and not self.offset.any()

    def __call__(self, x: Floats) -> Floats:
        """Evaluate at a flat point."""
        image = (x if self.matrix is None else self.matrix @ x).reshape(self.shape)
        if np.any(self.scale != 1):
            image = image * self.scale
        return image + self.offset if self.offset.any() else image

    def to_sparse(self) -> scipy.sparse.csr_array:
        """Return the linear part as one matrix with no stored zeros."""
        matrix = (
            scipy.sparse.eye_array(self.size, format="csr") if self.matrix is None else self.matrix
        )
        matrix = matrix.copy()
        matrix.data *= np.repeat(flattened(self.scale, self.shape), np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return matrix

    def to_cvxpy(self, x: Any) -> Any:
        """Return the flat CVXPY expression."""
        image = x if self.is_variable else self.to_sparse() @ x
        return image + flattened(self.offset, self.shape) if self.offset.any() else image

    def folded(self) -> Affine:
        """Return the same map with its scale inside the matrix."""
        return Affine(self.shape, self.inputs, self.to_sparse(), offset=self.offset)

    def times(self, factor: Floats) -> Affine:
        """Multiply entry by entry."""
        offset = self.offset * factor if self.offset.any() else self.offset
        return replace(self, scale=np.asarray(self.scale * factor), offset=np.asarray(offset))

    def shifted(self, constant: Floats) -> Affine:
        """Add a constant."""
        return replace(self, offset=np.asarray(self.offset + constant))

    def plus(self, other: Affine) -> Affine:
        """Add a map of the same shape."""
        offset = np.asarray(self.offset + other.offset)
        if self.matrix is other.matrix:
            return replace(self, scale=np.asarray(self.scale + other.scale), offset=offset)
        return Affine(self.shape, self.inputs, self.to_sparse() + other.to_sparse(), offset=offset)

    def take(self, positions: Ints) -> Affine:
        """Pick outputs by flat position. The result has the shape of ``positions``."""
        offset = np.asarray(flattened(self.offset, self.shape)[positions])
        matrix = self.to_sparse()[positions.ravel()]
        return Affine(positions.shape, self.inputs, matrix, offset=offset)

    def sum(self, axes: tuple[int, ...]) -> Affine:
        """Add up along axes."""
        offset = np.asarray(np.broadcast_to(self.offset, self.shape).sum(axes))
        targets = np.expand_dims(np.arange(offset.size).reshape(offset.shape), axes)
        adder = scipy.sparse.csr_array(
            (np.ones(self.size), (flattened(targets, self.shape), np.arange(self.size))),
            shape=(offset.size, self.size),
        )
        return Affine(offset.shape, self.inputs, adder @ self.to_sparse(), offset=offset)
