"""Affine maps of several variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.operators import (
    Gather,
    Matrix,
    Operator,
    Shape,
    Spread,
    added,
    flattened,
    picked,
)

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class Block:
    """One variable of a problem: an array of unknowns, held flat in C order.

    A term may bring a variable of its own. ``best`` is then its optimum, given the others.
    """

    shape: Shape
    best: Affine | None = None

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return prod(self.shape)


@dataclass(frozen=True, eq=False)
class Affine:
    """The array ``scale * Σ operator(variable) + offset``.

    ``scale`` and ``offset`` broadcast to ``shape`` and stay apart from the parts, so that terms and
    constraints on the same quantity, in whatever units, are known by their equal parts.
    """

    shape: Shape
    parts: tuple[tuple[Block, Operator], ...]
    scale: Floats = field(default_factory=lambda: np.ones(()))
    offset: Floats = field(default_factory=lambda: np.zeros(()))

    @classmethod
    def of(cls, variable: Block) -> Affine:
        """Return the map that gives the variable itself."""
        return cls(variable.shape, ((variable, Gather.identity(variable.shape)),))

    @property
    def size(self) -> int:
        """The number of outputs."""
        return prod(self.shape)

    @property
    def variables(self) -> list[Block]:
        """The variables, each once."""
        return list(dict.fromkeys(variable for variable, _ in self.parts))

    @cached_property
    def entrywise(self) -> Block | None:
        """The one variable, if the map only scales and shifts its entries."""
        if len(self.parts) != 1:
            return None
        variable, operator = self.parts[0]
        plain = isinstance(operator, Gather) and operator.is_identity
        return variable if plain and self.shape == variable.shape else None

    @cached_property
    def is_variable(self) -> bool:
        """Whether the map returns a variable itself."""
        return bool(self.entrywise and (self.scale == 1).all() and not self.offset.any())

    def has_parts_of(self, other: Affine) -> bool:
        """Tell whether two maps differ at most in their scale and offset."""
        return len(self.parts) == len(other.parts) and all(
            ours is theirs and first.equals(second)
            for (ours, first), (theirs, second) in zip(self.parts, other.parts, strict=True)
        )

    def __call__(self, values: Mapping[Block, Floats]) -> Floats:
        """Evaluate, given each variable's flat values."""
        images = [operator.apply(values[variable]) for variable, operator in self.parts]
        image = sum(images[1:], images[0]) if images else np.zeros(self.shape)
        if np.any(self.scale != 1):
            image = image * self.scale
        return np.asarray(image + self.offset if self.offset.any() else image)

    def to_cvxpy(self, variables: Mapping[Block, cp.Expression]) -> cp.Expression:
        """Return the flat CVXPY expression."""
        import cvxpy as cp

        if self.is_variable:
            return variables[self.parts[0][0]]
        images = [each.sparse() @ variables[v] for v, each in self.folded().by_variable()]
        if self.offset.any() or not images:
            images.append(cp.Constant(flattened(self.offset, self.shape)))
        return sum(images[1:], images[0])

    def by_variable(self) -> list[tuple[Block, Operator]]:
        """Return the sum of the parts in each variable, without the scale."""
        return [
            (v, added(self.shape, v.size, [each for own, each in self.parts if own is v]))
            for v in self.variables
        ]

    def folded(self) -> Affine:
        """Return the same map with its scale inside the parts."""
        if np.all(self.scale == 1):
            return self
        parts = tuple((variable, each.times(self.scale)) for variable, each in self.parts)
        return Affine(self.shape, parts, offset=self.offset)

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
        if self.has_parts_of(other):
            return replace(self, scale=np.asarray(self.scale + other.scale), offset=offset)
        parts = list(self.folded().parts)
        for variable, new in other.folded().parts:
            for k, (own, old) in enumerate(parts):
                if own is variable and (merged := _merged(old, new)) is not None:
                    parts[k] = variable, merged
                    break
            else:
                parts.append((variable, new))
        return Affine(self.shape, tuple(parts), offset=offset)

    def minus(self, other: Affine) -> Affine:
        """Subtract a map of the same shape."""
        return self.plus(other.times(np.asarray(-1.0)))

    def take(self, shape: Shape, indices: Sequence[Ints]) -> Affine:
        """Pick outputs, by one array of indices for each axis. They broadcast to ``shape``."""
        indices = [np.reshape(i, (1,) * (len(shape) - np.ndim(i)) + np.shape(i)) for i in indices]
        parts = tuple((variable, each.take(shape, indices)) for variable, each in self.parts)
        return Affine(shape, parts, picked(self.scale, indices), picked(self.offset, indices))

    def along(self, axis: int, index: Ints) -> Affine:
        """Pick outputs along one axis."""
        ranges = [index if k == axis else np.arange(n) for k, n in enumerate(self.shape)]
        return self.take(tuple(map(len, ranges)), np.ix_(*ranges))

    def collected(self, shape: Shape, targets: Ints) -> Affine:
        """Add each output to the flat position in ``shape`` that ``targets`` gives; -1 drops it."""
        targets = np.broadcast_to(targets, self.shape).ravel()
        kept = np.flatnonzero(targets >= 0)
        entries = np.ones(len(kept)), (targets[kept], kept)
        return self.mixed(shape, scipy.sparse.csr_array(entries, (prod(shape), self.size)))

    def mixed(self, shape: Shape, rows: scipy.sparse.csr_array) -> Affine:
        """Return the combinations of the flat outputs that a matrix's rows give."""
        offset, scaled = rows @ flattened(self.offset, self.shape), rows.copy()
        scaled.data *= flattened(self.scale, self.shape)[rows.indices]
        parts = tuple((v, Matrix(shape, each.mixed(scaled))) for v, each in self.by_variable())
        return Affine(shape, parts, offset=offset.reshape(shape))

    def sum(self, axes: tuple[int, ...]) -> Affine:
        """Add up along axes."""
        shape = tuple(n for axis, n in enumerate(self.shape) if axis not in axes)
        return self.collected(shape, np.expand_dims(np.arange(prod(shape)).reshape(shape), axes))


def _merged(first: Operator, second: Operator) -> Operator | None:
    """Return the sum of two operators on one variable, unless they would lose their form."""
    if isinstance(first, Spread) or isinstance(second, Spread):
        return None
    if isinstance(first, Gather) and isinstance(second, Gather):
        alike = first.reads_as(second)
        return replace(first, scale=np.asarray(first.scale + second.scale)) if alike else None
    return added(first.shape, first.inputs, [first, second])
