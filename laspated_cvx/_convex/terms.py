"""The parts of an objective: an atom summed over an affine map, and squares along an axis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import prod
from typing import Self

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats, Ints, compact
from laspated_cvx._convex.affine import Affine, Block
from laspated_cvx._convex.atoms import Atom, Poisson, Square
from laspated_cvx._convex.operators import Gather, Matrix


@dataclass(frozen=True, eq=False)
class Summand:
    """Σ atom(u) over the entries u of a map."""

    atom: Atom
    map: Affine

    @classmethod
    def linear(cls, image: Affine) -> Summand:
        """Return the sum of a map's entries."""
        return cls(Poisson(np.ones(()), np.zeros(()), np.array(-np.inf)), image)

    @property
    def is_linear(self) -> bool:
        """Whether this is a Poisson term without events or limits."""
        return isinstance(self.atom, Poisson) and bool(np.all(self.atom.low == -np.inf))

    def scaled(self, weight: float) -> Summand:
        """Multiply by a weight."""
        return Summand(self.atom.scaled(weight), self.map)

    def expanded(self) -> Summand:
        """Return the term as an atom of a map, which it already is."""
        return self

    def as_pairs(self) -> PairSquares | None:
        """Return the term in short form, if it squares differences along one axis of a variable."""
        image = self.map
        if not isinstance(self.atom, Square) or len(image.variables) != 1 or image.offset.any():
            return None
        whole, sides = Affine.of(image.variables[0]), [each for _, each in image.parts]
        if len(sides) != 2 or len(image.shape) != len(whole.shape):
            return None
        first, second = sides
        if not (isinstance(first, Gather) and isinstance(second, Gather)):
            return None
        found = [each.along_one_axis(whole.shape) for each in (first, second)]
        axes = [axis for axis in found[0] if axis in found[1]]
        if not axes or np.any(first.scale != -second.scale):
            return None
        axis = axes[0]
        weights = compact(
            np.broadcast_to(self.atom.weight * (image.scale * first.scale) ** 2, image.shape)
        )
        # The weights must be those of the pairs alone, or of the other axes alone.
        if weights.shape[axis] > 1 and weights.size > weights.shape[axis]:
            return None
        of_pairs, factor = (
            (weights, np.ones(()))
            if weights.size == weights.shape[axis]
            else (1.0, np.sqrt(weights))
        )
        ends = np.sort(np.column_stack([each[axis] for each in found]), axis=1)
        pairs, pair = np.unique(ends, axis=0, return_inverse=True)
        added = np.bincount(pair.ravel(), np.broadcast_to(np.ravel(of_pairs), len(ends)))
        return PairSquares(whole, added.astype(float), axis, factor, pairs)


@dataclass(frozen=True, eq=False)
class AxisSquares:
    """Squared differences of a map's entries along one axis, each weighted by w · f_i · f_j.

    They are kept in this short form, which the graph kernels read, until a method needs more.
    """

    map: Affine
    weights: Floats
    axis: int
    factor: Floats

    def scaled(self, weight: float) -> Self:
        """Multiply by a weight."""
        return replace(self, weights=self.weights * weight)

    def expanded(self) -> Summand:
        """Return the term as an atom of a map."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class PairSquares(AxisSquares):
    """Σ weights[k] * f_i * f_j * (u_i - u_j)² over (i, j) = pairs[k]."""

    pairs: Ints

    def expanded(self) -> Summand:
        """Return the squares of the pairs' differences."""
        weights, differences = self.differences()
        return Summand(Square(weights), differences)

    def differences(self) -> tuple[Floats, Affine]:
        """Return the whole weight of each difference, and the differences."""
        ndim, (first, second) = len(self.map.shape), self.pairs.T
        weights = self.weights.reshape([-1 if k == self.axis else 1 for k in range(ndim)])
        factor = compact(np.broadcast_to(self.factor, self.map.shape))
        for ends in (first, second):
            varies = factor.shape[self.axis] > 1
            weights = weights * (factor.take(ends, self.axis) if varies else factor)
        sides = self.map.along(self.axis, first), self.map.along(self.axis, second)
        return weights, sides[0].minus(sides[1])


@dataclass(frozen=True, eq=False)
class GroupSquares(AxisSquares):
    """Σ weights[g] * f_i * f_j * (u_i - u_j)² over all pairs in each group g.

    This equals weights[g] * (Σ f) * Σ f (u - weighted mean)², which is linear in a group's size.
    """

    groups: Ints

    def expanded(self) -> Summand:
        """Return the squares of the distances to each group's mean, a variable called its hub."""
        shape, length = self.map.shape, len(self.groups)
        cells = np.moveaxis(np.arange(prod(shape)).reshape(shape), self.axis, -1).reshape(
            -1, length
        )
        factor = np.moveaxis(np.broadcast_to(self.factor, shape), self.axis, -1).reshape(-1, length)
        group = np.arange(len(cells))[:, None] * self.weights.size + self.groups
        kept = (factor > 0) & (self.weights[self.groups] > 0)
        kept &= np.bincount(group.ravel(), kept.ravel())[group] > 1
        weights = np.broadcast_to(self.weights[self.groups], kept.shape)[kept]
        cells, factor = cells[kept], factor[kept]
        names, hub = np.unique(group[kept], return_inverse=True)
        total = np.bincount(hub, factor)[hub]
        members = self.map.take(cells.shape, np.unravel_index(cells, shape))
        hubs = Block(names.shape, members.times(factor / total).collected(names.shape, hub))
        entries = np.ones(len(hub)), hub, np.arange(len(hub) + 1)
        own = Matrix(cells.shape, scipy.sparse.csr_array(entries, (len(hub), len(names))))
        distances = members.minus(Affine(cells.shape, ((hubs, own),)))
        return Summand(Square(weights * total * factor), distances)


Part = Summand | AxisSquares
