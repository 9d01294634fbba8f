"""A design of effects that adds the coarser to the finer before it reads any cell."""

from dataclasses import dataclass

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.operators import Gather, Operator, Sum, picked
from laspated_cvx._solvers.compiled import CompiledSum, compiled
from laspated_cvx._solvers.stencil import Stencil

# Below this many outputs, the extra calls cost more than they save.
_FEWEST_OUTPUTS = 1000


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


def nested(operator: Operator) -> Operator:
    """Return an operator that is quick to use many times."""
    plain = compiled(operator)
    if not isinstance(plain, CompiledSum) or plain.size < _FEWEST_OUTPUTS:
        return plain
    # The first output that reads each input, axis by axis.
    firsts = {g: [np.unique(t, return_index=True)[1] for t in g.tables] for g in plain.gathers}
    sizes = {gather: int(np.prod([*map(len, own)])) for gather, own in firsts.items()}
    order, finest, steps, additions = sorted(sizes, key=sizes.__getitem__), [], [], 0
    for k, coarse in enumerate(order):
        hosts = (g for g in order[k + 1 :] if _alone(g, plain) and _refines(g, coarse))
        if (fine := next(hosts, None)) is None or not _alone(coarse, plain):
            finest.append(coarse)
            continue
        at, shape = np.ix_(*firsts[fine]), tuple(map(len, firsts[fine]))
        rows, columns = (_read(each, shape, at) for each in (fine, coarse))
        steps.append(Stencil.of(rows, columns, picked(coarse.scale, at) / fine.scale.item()))
        additions += 2 + int(np.bincount(np.broadcast_to(columns, shape).ravel()).max())
    if not steps:
        return plain
    down, rest = Stencil.joined(steps), CompiledSum(plain.shape, plain.inputs, tuple(finest))
    return NestedSum(
        plain.shape, plain.inputs, plain.gathers, rest, down, down.transposed(), additions
    )


def _read(gather: Gather, shape: tuple[int, ...], at: tuple[Ints, ...]) -> Ints:
    taken = gather.take(shape, at)
    assert isinstance(taken, Gather)
    return taken.index()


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
        _, first, group = np.unique(
            np.broadcast_to(ours, fine.shape[axis]), return_index=True, return_inverse=True
        )
        if len(theirs) > 1 and np.any(theirs[first[group]] != theirs):
            return False
        if scale.shape[axis] > 1 and np.any(scale.take(first[group], axis) != scale):
            return False
    return True
