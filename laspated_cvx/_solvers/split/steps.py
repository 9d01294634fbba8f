"""Half a primal-dual step, compiled: a product and a proximal map, one tile at a time."""

from collections.abc import Sequence
from dataclasses import fields
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Floats, Ints, compact
from laspated_cvx._convex.atoms import Abs, Atom, Poisson, Square
from laspated_cvx._convex.operators import Shape
from laspated_cvx._solvers.compile import kernel, kernel_input, summing
from laspated_cvx._solvers.split.runs import WIDEST_TILE, Runs, line_axis, tile_product

# Any step that is short enough will do, so half the digits save memory and time.
Steps = NDArray[np.float32]
_POISSON, _INTERVAL, _SQUARE, _ABS, OTHER = range(5)
_OFFSET = 4
SCALES = np.float32(1e-15), np.float32(1e15)
_RATIOS = np.float32(1 / 16), np.float32(16)


class Atoms(NamedTuple):
    """The atom of each tile. Tiles whose parameters are the same share them."""

    kinds: Ints
    firsts: Ints  # (tile, parameter): the atom's fields, and last the offset
    values: Floats


def kind_of(atom: Atom) -> int:
    """Return which proximal map an atom has. `OTHER` is not compiled."""
    if type(atom) is Poisson:
        return _POISSON if atom.cost.any() or atom.count.any() else _INTERVAL
    return {Square: _SQUARE, Abs: _ABS}.get(type(atom), OTHER)


def packed(terms: Sequence[tuple[Atom, Floats, Shape]]) -> Atoms:
    """Lay out atoms, each with its offset and its shape, by tile."""
    kinds, firsts, values, used = [np.empty(0, int)], [np.empty((0, 5), int)], [np.empty(0)], 0
    for atom, offset, shape in terms:
        kind, axis = kind_of(atom), line_axis(shape)
        within = np.arange(0, prod(shape[axis:]), WIDEST_TILE)
        own = np.zeros((*shape[:axis], len(within), 5), int)
        given = [getattr(atom, each.name) for each in fields(atom) if kind != OTHER]
        for k, array in (*enumerate(given), (_OFFSET, offset)):
            array = compact(np.broadcast_to(array, shape))
            same = prod(array.shape[axis:]) == 1
            line = (1,) * (len(shape) - axis - 1) + (min(prod(shape[axis:]), WIDEST_TILE),)
            lines = array.shape[:axis]
            array = np.broadcast_to(array, (*lines, *(line if same else shape[axis:])))
            starts = np.arange(0, array.size, array.size // prod(lines)).reshape(*lines, 1)
            own[..., k] = used + starts + within * (not same)
            values.append(array.ravel())
            used += array.size
        firsts.append(own.reshape(-1, 5))
        kinds.append(np.full(len(firsts[-1]), kind))
    arrays = np.concatenate(kinds), np.concatenate(firsts), np.concatenate(values, dtype=float)
    return kernel_input(Atoms(*arrays))


@summing
def _poisson_prox(v: float, step: float, cost: float, count: float) -> float:
    shifted = v - step * cost
    root = np.sqrt(shifted * shifted + 4 * step * count)
    # Each form of the quadratic's root is accurate where the other one cancels.
    above = 0.5 * (shifted + root) if shifted >= 0 else 2 * step * count / (root - shifted)
    return above if count > 0 else shifted


@summing
def _primal_tile(
    atoms: Atoms, tile: int, slopes: Floats, steps: Steps, x: Floats, ahead: Floats, relax: float
) -> None:
    at, values = atoms.firsts[tile], atoms.values
    cost, count, low, high = values[at[0] :], values[at[1] :], values[at[2] :], values[at[3] :]
    for k in range(len(slopes)):
        new = _poisson_prox(x[k] - steps[k] * slopes[k], steps[k], cost[k], count[k])
        new = new if new > low[k] else low[k]
        slopes[k] = new if new < high[k] else high[k]
    for k in range(len(slopes)):
        new, old = slopes[k], x[k]
        ahead[k], x[k] = 2 * new - old, relax * new + (1 - relax) * old


@summing
def _dual_tile(atoms: Atoms, tile: int, u: Floats, steps: Steps, y: Floats, relax: float) -> None:
    at, values, kind = atoms.firsts[tile], atoms.values, atoms.kinds[tile]
    first, offset, keep = values[at[0] :], values[at[_OFFSET] :], 1 - relax
    count, low, high = values[at[1] :], values[at[2] :], values[at[3] :]
    if kind == _SQUARE:
        for k in range(len(u)):
            v, bend = y[k] + steps[k] * (u[k] + offset[k]), 2 * first[k]
            y[k] = keep * y[k] + relax * (v * bend / (bend + steps[k]))
    elif kind == _ABS:
        for k in range(len(u)):
            v = y[k] + steps[k] * (u[k] + offset[k])
            v = v if v < first[k] else first[k]
            y[k] = keep * y[k] + relax * (v if v > -first[k] else -first[k])
    elif kind == _INTERVAL:
        for k in range(len(u)):
            over = y[k] + steps[k] * (u[k] + offset[k] - high[k])
            under = y[k] + steps[k] * (u[k] + offset[k] - low[k])
            y[k] = keep * y[k] + relax * (over if over > 0 else under if under < 0 else 0.0)
    elif kind == _POISSON:
        for k in range(len(u)):
            v = y[k] / steps[k] + u[k] + offset[k]
            new = _poisson_prox(v, 1.0 / steps[k], first[k], count[k])
            new = new if new > low[k] else low[k]
            new = new if new < high[k] else high[k]
            y[k] = keep * y[k] + relax * steps[k] * (v - new)
    else:
        for k in range(len(u)):
            y[k] += steps[k] * (u[k] + offset[k])


class Side(NamedTuple):
    """The unknowns or the duals. ``matrix`` takes the other side to this one.

    An entry's ``scale`` is how far it is expected to move, and sets its ``step``. Its ``move`` is
    the square of a measured move, over its scale.
    """

    matrix: Runs
    absolute: Runs
    atoms: Atoms
    values: Floats
    scale: Steps
    step: Steps
    move: Steps


@summing
def _record(side: Side, first: int, before: Floats) -> float:
    """Keep a tile's moves, and return Σ move² / step."""
    now, scale, step, move = (
        side.values[first:],
        side.scale[first:],
        side.step[first:],
        side.move[first:],
    )
    total = 0.0
    for k in range(len(before)):
        share = (now[k] - before[k]) ** 2 / (np.float64(scale[k]) * step[k])
        total += share * scale[k]
        # Subnormal numbers are slow.
        move[k] = share * step[k] if share * step[k] > 1e-36 else 0.0
    return total


@kernel
def half_step(
    tiles: tuple[int, int], side: Side, other: Floats, ahead: Floats, relax: float, sums: Floats
) -> None:
    """Take a relaxed step on one side.

    That moves x towards x̃ = prox(x − τ Kᵀy), and leaves 2 x̃ − x in ``ahead``. If ``ahead`` is
    empty, it moves y towards prox(y + σ K other).

    Unless ``sums`` is empty, the moves are recorded. An `OTHER` atom gets its prox's argument.
    """
    work, before = np.empty(WIDEST_TILE), np.empty(WIDEST_TILE)
    for tile in range(*tiles):
        first, end = side.matrix.tiles[tile], side.matrix.tiles[tile + 1]
        image, values, steps = work[: end - first], side.values[first:], side.step[first:]
        tile_product(side.matrix, tile, other, image)
        for k in range(len(image) if len(sums) else 0):
            before[k] = values[k]
        if len(ahead):
            _primal_tile(side.atoms, tile, image, steps, values, ahead[first:], relax)
        else:
            _dual_tile(side.atoms, tile, image, steps, values, relax)
        if len(sums):
            sums[tile] = _record(side, first, before[: end - first])


@summing
def _rebalance(side: Side, first: int, pulls: Floats, floor: float, gentle: bool) -> None:
    scale, step, move = side.scale[first:], side.step[first:], side.move[first:]
    for k in range(len(pulls)):
        own = np.float64(move[k]) * scale[k] + floor * step[k]
        ratio = np.float32(own / ((scale[k] * pulls[k] + floor) * step[k]))
        ratio = ratio if ratio < _RATIOS[1] else _RATIOS[1]
        factor = np.sqrt(np.sqrt(ratio if ratio > _RATIOS[0] else _RATIOS[0]))
        new = scale[k] * (np.sqrt(factor) if gentle else factor)
        new = new if new > SCALES[0] else SCALES[0]
        scale[k] = new if new < SCALES[1] else SCALES[1]


@summing
def _set_steps(side: Side, first: int, sums: Floats) -> None:
    scale, step = side.scale[first:], side.step[first:]
    for k in range(len(sums)):
        # An entry that nothing touches still needs a finite step.
        step[k] = 0.999 * scale[k] * scale[k] / (sums[k] * scale[k] + 1e-6)


@kernel
def adapt(tiles: tuple[int, int], side: Side, other: Steps, floor: float, gentle: bool) -> None:
    """Rebalance the scales from the other side's moves or, with no floor, set the steps.

    Steps of scale ÷ (|K| · the other side's scales) converge, whatever the scales (Pock and
    Chambolle). A scale grows if its entry moved more than those that it is tied to, which brings
    Σ move² / step down. Entries that moved far less than ``floor`` keep theirs.
    """
    work = np.empty(WIDEST_TILE)
    for tile in range(*tiles):
        first, end = side.matrix.tiles[tile], side.matrix.tiles[tile + 1]
        sums = work[: end - first]
        tile_product(side.absolute, tile, other, sums)
        if floor:
            _rebalance(side, first, sums, floor, gentle)
        else:
            _set_steps(side, first, sums)
