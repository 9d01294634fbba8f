"""A design of effects that adds the coarser to the finer before it reads any cell."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.operators import Gather, Operator, Sum, picked
from laspated_cvx._solvers.compiled import CompiledSum, compiled
from laspated_cvx._solvers.stencil import Stencil

# Below this many outputs, or gathers for a stage, the extra calls cost more than they save.
_FEWEST_OUTPUTS, _FEWEST_GATHERS = 1000, 4
# A first stage has at most this share of the outputs.
_STAGE_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class NestedSum(CompiledSum):
    """``down`` adds effects to finer ones in place, ``finest`` reads those, ``up`` goes back."""

    finest: CompiledSum
    down: Stencil
    up: Stencil
    additions: int

    def _added(self, x: Floats) -> Floats:
        return self.down.add_product(x := x.astype(float), x)

    def apply(self, x: Floats) -> Floats:
        """Return K x."""
        return self.finest.apply(self._added(x))

    def adjoint(self, y: Floats) -> Floats:
        """Return Kᵀ y."""
        return self.up.add_product(out := self.finest.adjoint(y), out)

    def absolute_adjoint(self, y: Floats) -> Floats:
        """Return |K|ᵀ y."""
        up = Stencil(self.up.runs, np.abs(self.up.entries))
        return up.add_product(out := self.finest.absolute_adjoint(y), out)

    def gram_diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of Kᵀ W K."""
        return self.up.squared().add_product(out := self.finest.gram_diagonal(weights), out)

    def gram_product(self, weights: Floats, x: Floats) -> Floats:
        """Return Kᵀ W K x."""
        return self.up.add_product(out := self.finest.gram_product(weights, self._added(x)), out)

    @property
    def longest_sums(self) -> tuple[int, int]:
        """The most roundings behind an entry of K x, and of Kᵀ y."""
        return 3 * len(self.gathers), self.finest.longest_sums[1] + self.additions


@dataclass(frozen=True, eq=False)
class StagedSum(CompiledSum):
    """``first`` adds some effects once for all outputs that they treat alike.

    ``second`` reads its sums after the inputs, and adds the other effects.
    """

    first: CompiledSum
    second: CompiledSum

    def _extended(self, x: Floats) -> Floats:
        return np.append(x, self.first.apply(x))

    def _back(self, both: Floats, through: Callable[[Floats], Floats]) -> Floats:
        return both[: self.inputs] + through(both[self.inputs :].reshape(self.first.shape))

    def apply(self, x: Floats) -> Floats:
        """Return K x."""
        return self.second.apply(self._extended(x))

    def adjoint(self, y: Floats) -> Floats:
        """Return Kᵀ y."""
        return self._back(self.second.adjoint(y), self.first.adjoint)

    def gram_diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of Kᵀ W K."""
        return self._back(self.second.gram_diagonal(weights), self.first.gram_diagonal)

    def gram_product(self, weights: Floats, x: Floats) -> Floats:
        """Return Kᵀ W K x."""
        return self._back(self.second.gram_product(weights, self._extended(x)), self.first.adjoint)

    @property
    def longest_sums(self) -> tuple[int, int]:
        """The most roundings behind an entry of K x, and of Kᵀ y."""
        first, second = self.first.longest_sums, self.second.longest_sums
        return first[0] + second[0], first[1] + second[1] + 1


def nested(operator: Operator) -> Operator:
    """Return an operator that is quick to use many times."""
    plain = compiled(operator)
    if not isinstance(plain, CompiledSum) or plain.size < _FEWEST_OUTPUTS:
        return plain
    sizes = {gather: prod(map(len, gather.firsts)) for gather in plain.gathers}
    order, finest, steps, additions = sorted(sizes, key=sizes.__getitem__), [], [], 0
    for k, coarse in enumerate(order):
        hosts = (g for g in order[k + 1 :] if _alone(g, plain) and _refines(g, coarse))
        if (fine := next(hosts, None)) is None or not _alone(coarse, plain):
            finest.append(coarse)
            continue
        at, shape = np.ix_(*fine.firsts), tuple(map(len, fine.firsts))
        rows, columns = (_taken(each, shape, at).index() for each in (fine, coarse))
        steps.append(Stencil.of(rows, columns, picked(coarse.scale, at) / fine.scale.item()))
        additions += 2 + int(np.bincount(np.broadcast_to(columns, shape).ravel()).max())
    if not steps:
        return _staged(plain)
    down = Stencil.joined(steps)
    rest = _staged(CompiledSum(plain.shape, plain.inputs, tuple(finest)))
    return NestedSum(
        plain.shape, plain.inputs, plain.gathers, rest, down, down.transposed(), additions
    )


def _staged(plain: CompiledSum) -> CompiledSum:
    """Give the gathers that are slowest to read a stage of their own, if it is small enough."""
    if len(plain.gathers) < _FEWEST_GATHERS or plain.size < _FEWEST_OUTPUTS:
        return plain
    alike, early = [np.zeros(length, np.intp) for length in plain.shape], list[Gather]()
    for gather in sorted(plain.gathers, key=lambda each: -_jumps(each)):
        if gather.scale.size == 1 and _jumps(gather):
            pairs = zip(alike, gather.tables, strict=True)
            finer = [
                pd.factorize(ours + len(ours) * (theirs - theirs.min()))[0]
                for ours, theirs in pairs
            ]
            if prod(each.max() + 1 for each in finer) <= _STAGE_SHARE * plain.size:
                alike, early = finer, [*early, gather]
    if len(early) < 2:
        return plain
    at = np.ix_(*(np.unique(each, return_index=True)[1] for each in alike))
    shape = tuple(each.size for each in at)
    first = CompiledSum(shape, plain.inputs, tuple(_taken(each, shape, at) for each in early))
    inputs = plain.inputs + first.size
    sums = _taken(Gather.identity(shape), plain.shape, np.ix_(*alike)).placed(plain.inputs, inputs)
    rest = (each.placed(0, inputs) for each in plain.gathers if each not in early)
    second = CompiledSum(plain.shape, inputs, (sums, *rest))
    return StagedSum(plain.shape, plain.inputs, plain.gathers, _staged(first), second)


def _jumps(gather: Gather) -> int:
    """Count the runs in which a gather reads a line, or return 0 if it reads one input."""
    return int(np.count_nonzero(np.diff(gather.tables[-1]) != 1) + gather.tables[-1].any())


def _taken(gather: Gather, shape: tuple[int, ...], at: tuple[Ints, ...]) -> Gather:
    taken = gather.take(shape, at)
    assert isinstance(taken, Gather)
    return taken


def _alone(gather: Gather, among: Sum) -> bool:
    """Tell whether no other gather reads among the same inputs."""
    low, high = gather.span
    return all(g is gather or g.span[1] < low or high < g.span[0] for g in among.gathers)


def _refines(fine: Gather, coarse: Gather) -> bool:
    """Tell whether outputs that share an input of the first get the same from the second."""
    if fine.scale.size > 1 or not 1e-6 < abs(fine.scale.item()) < 1e6:
        return False
    scale = coarse.scale.reshape((1,) * (len(fine.shape) - coarse.scale.ndim) + coarse.scale.shape)
    for axis, (ours, theirs) in enumerate(zip(fine.tables, coarse.tables, strict=True)):
        if len(first := fine.firsts[axis]) == fine.shape[axis]:
            continue
        leader = first[ours[first].searchsorted(ours)]
        if len(theirs) > 1 and np.count_nonzero(theirs[leader] != theirs):
            return False
        if scale.shape[axis] > 1 and np.any(scale.take(leader, axis) != scale):
            return False
    return True
