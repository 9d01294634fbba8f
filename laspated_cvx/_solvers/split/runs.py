"""Any operator as runs of entries along a diagonal, a row or a column.

Most terms act alike on all the times of a zone, so they have few runs, each a loop over vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from laspated_cvx._base.arrays import Bools, Floats, Ints, compact
from laspated_cvx._convex.operators import (
    Gather,
    Operator,
    Shape,
    Spread,
    Sum,
    WithSpreads,
    added,
    flattened,
    outer_sum,
)
from laspated_cvx._solvers.compile import kernel, kernel_input, sparse_input, summing

# A run's fields: its first output, input and entry, how each of those steps, and its length.
_OUT, _IN, _ENTRY, _OUT_STEP, _IN_STEP, _ENTRY_STEP, _LENGTH = range(7)
# A row with this many consecutive columns is a run of its own.
_SHORTEST_IN_A_ROW = 16
_NARROWEST_LINE, WIDEST_TILE = 128, 1024
_Real = TypeVar("_Real", bound=np.floating)


class Runs(NamedTuple):
    """A matrix whose outputs are cut into tiles, with the runs of each tile together."""

    tiles: Ints  # the first output of each, and the end
    firsts: Ints  # the first run of each, and the end
    runs: Ints
    entries: Floats


class Stages(NamedTuple):
    """A matrix whose outputs share some sums. ``main`` reads the inputs and then those ``sums``."""

    sums: Runs
    main: Runs

    def absolute(self, power: int = 1) -> "Stages":
        """Return the sizes of the entries, raised to a power."""
        entries = kernel_input(np.abs(self.main.entries) ** power)
        return Stages(*(each._replace(entries=entries) for each in self))

    def extended(self, x: NDArray[_Real]) -> NDArray[_Real]:
        """Return the inputs of ``main``."""
        if not (count := self.sums.tiles[-1]):
            return x
        _product(self.sums, kernel_input(x.astype(float, copy=False)), sums := np.empty(count))
        return np.concatenate([x, sums], dtype=x.dtype)


def line_axis(shape: Shape) -> int:
    """Return the first of the last axes, which together make a line that is worth a loop."""
    return max((k for k in range(len(shape)) if prod(shape[k:]) >= _NARROWEST_LINE), default=0)


@summing
def tile_product(matrix: Runs, tile: int, x: NDArray[np.floating], out: Floats) -> None:
    """Write one tile of K x."""
    for k in range(len(out)):
        out[k] = 0.0
    for number in range(matrix.firsts[tile], matrix.firsts[tile + 1]):
        run = matrix.runs[number]
        target, source, entries = out[run[_OUT] :], x[run[_IN] :], matrix.entries[run[_ENTRY] :]
        length, entry = run[_LENGTH], entries[0]
        if length == 1:
            target[0] += entry * source[0]
        elif not run[_OUT_STEP]:
            total = 0.0
            for k in range(length):
                total += entries[k] * source[k]
            target[0] += total
        elif run[_IN_STEP] and not run[_ENTRY_STEP]:
            for k in range(length):
                target[k] += entry * source[k]
        elif run[_IN_STEP]:
            for k in range(length):
                target[k] += entries[k] * source[k]
        else:
            same = source[0]
            for k in range(length):
                target[k] += entries[k] * same


@kernel
def _product(matrix: Runs, x: Floats, out: Floats) -> None:
    for tile in range(len(matrix.tiles) - 1):
        tile_product(matrix, tile, x, out[matrix.tiles[tile] : matrix.tiles[tile + 1]])


@kernel
def _by_tile(runs: Ints, tiles: Ints) -> tuple[Ints, Ints]:
    """Cut runs at the ends of tiles, and sort them by tile. Outputs then count within the tile."""
    places, found = np.zeros(len(tiles) + 1, np.int64), np.empty((0, 7), np.int32)
    for filling in range(2):
        tile = 0
        for run in runs:
            done = 0
            while done < run[_LENGTH]:
                out = run[_OUT] + done * run[_OUT_STEP]
                if not tiles[tile] <= out < tiles[tile + 1]:
                    tile = np.searchsorted(tiles, out, "right") - 1
                length = run[_LENGTH] - done
                length = min(length, tiles[tile + 1] - out) if run[_OUT_STEP] else length
                if filling:
                    piece = found[places[tile + 1]]
                    for k in range(3):
                        piece[k], piece[k + 3] = run[k] + done * run[k + 3], run[k + 3]
                    piece[_OUT], piece[_LENGTH] = out - tiles[tile], length
                places[tile + 2 - filling] += 1
                done += length
        if not filling:
            for k in range(1, len(places)):
                places[k] += places[k - 1]
            found = np.empty((places[-1], 7), np.int32)
    return places[:-1], found


@kernel
def _runs_of_matrix(starts: Ints, columns: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Join entries along their row if many are consecutive, and otherwise along diagonals."""
    runs, owner, count = np.empty((len(values), 7), np.int32), np.empty(len(values), np.int32), 0
    for row in range(len(starts) - 1):
        above, entry, end = starts[max(row - 1, 0)], starts[row], starts[row + 1]
        while entry < end:
            column, length = columns[entry], 1
            while entry + length < end and columns[entry + length] == column + length:
                length += 1
            along_row = length >= _SHORTEST_IN_A_ROW
            for k in range(entry, entry + length):
                while above < starts[row] and columns[above] < columns[k] - 1:
                    above += 1
                if along_row and k > entry:
                    owner[k] = count - 1
                elif (
                    not along_row
                    and above < starts[row]
                    and columns[above] == columns[k] - 1
                    and runs[owner[above], _OUT_STEP]
                ):
                    owner[k] = owner[above]
                    runs[owner[k], _ENTRY_STEP] |= values[k] != values[above]
                else:
                    owner[k], run = count, runs[count]
                    run[_OUT], run[_IN], run[_IN_STEP], run[_LENGTH] = row, columns[k], 1, 0
                    run[_OUT_STEP], run[_ENTRY_STEP], count = not along_row, along_row, count + 1
                runs[owner[k], _LENGTH] += 1
            entry += length
    used = 0
    for run in runs[:count]:
        run[_ENTRY], used = used, used + (run[_LENGTH] if run[_ENTRY_STEP] else 1)
    entries = np.empty(used)
    for k in range(len(values)):
        run = runs[owner[k]]
        entries[run[_ENTRY] + run[_ENTRY_STEP] * (columns[k] - run[_IN])] = values[k]
    return runs[:count].copy(), entries


def _runs_of_gather(gather: Gather) -> tuple[Ints, Floats]:
    leading, length = gather.shape[:-1], gather.shape[-1]
    table = np.broadcast_to(gather.tables[-1], length)
    steps = int(np.any(table != table[0]))
    starts = np.flatnonzero(np.diff(table, prepend=table[0] - 2) != steps)
    scale = compact(np.broadcast_to(gather.scale, gather.shape))
    # Only runs along a diagonal have a loop for an entry that stays the same.
    scale = scale if steps else np.broadcast_to(scale, (*scale.shape[:-1], length))
    varies = int(scale.shape[-1] > 1)
    runs = np.empty((*leading, len(starts), 7), np.int32)
    runs[..., _OUT] = np.arange(0, gather.size, length).reshape(*leading, 1) + starts
    runs[..., _IN] = outer_sum([*gather.tables[:-1], table[starts]], gather.start)
    lines = np.arange(0, scale.size, scale.shape[-1]).reshape(*scale.shape[:-1], 1)
    runs[..., _ENTRY] = lines + varies * starts
    runs[..., _OUT_STEP:_LENGTH] = 1, steps, varies
    runs[..., _LENGTH] = np.diff(starts, append=length)
    return runs.reshape(-1, 7), scale.ravel()


def _runs_of(operator: Operator) -> list[tuple[Ints, Floats]]:
    if isinstance(operator, WithSpreads):
        return _runs_of(operator.plain)
    if isinstance(operator, Sum) and operator.shape:
        return [_runs_of_gather(each) for each in operator.gathers]
    matrix = operator.sparse()
    return [_runs_of_matrix(*sparse_input(matrix))]


def _spreads_of(operator: Operator) -> tuple[Spread, ...]:
    if isinstance(operator, RunOperator):
        return _spreads_of(operator.sources[0])
    return operator.spreads if isinstance(operator, WithSpreads) else ()


def tiles_of(shapes: Sequence[Shape]) -> Ints:
    """Return the first entry of each tile of some arrays that lie end to end, and the end."""
    ends = np.cumsum([0, *map(prod, shapes)])
    tiles = [
        outer_sum([np.arange(0, prod(shape), width), np.arange(0, width, WIDEST_TILE)], first)
        for shape, first in zip(shapes, ends, strict=False)
        if (width := prod(shape[line_axis(shape) :])) and prod(shape)
    ]
    return np.concatenate([*(each.ravel() for each in tiles), ends[-1:]])


@dataclass(frozen=True, eq=False)
class RunOperator(Operator):
    """Some operators on the same inputs, one under another, with compiled products."""

    shape: Shape
    inputs: int
    sources: tuple[Operator, ...]
    input_tiles: Ints

    @cached_property
    def _parts(self) -> list[list[tuple[Ints, Floats]]]:
        return [
            each._parts[0] if isinstance(each, RunOperator) else _runs_of(each)
            for each in self.sources
        ]

    @cached_property
    def _both_ways(self) -> tuple[Stages, Stages]:
        # Shared sums come after both the outputs and the inputs: [[K, outer], [sums, 0]].
        placed, first, shared = [], 0, 0
        for source, parts in zip(self.sources, self._parts, strict=True):
            placed += [(first, 0, *part) for part in parts]
            for each in _spreads_of(source):
                outer = added(each.shape, each.outer.inputs, [each.outer])
                placed += [(first, self.inputs + shared, *part) for part in _runs_of(outer)]
                placed += [(self.size + shared, 0, *part) for part in _runs_of(each.sums)]
                shared += each.sums.size
            first += source.size
        runs = np.concatenate([np.empty((0, 7), np.int32), *(each[2] for each in placed)])
        done = used = 0
        for row, column, own, entries in placed:
            runs[done : done + len(own), :_OUT_STEP] += np.array([row, column, used], np.int32)
            done, used = done + len(own), used + len(entries)
        entries = np.concatenate([np.empty(0), *(each[3] for each in placed)], dtype=float)

        def tiled(runs: Ints, tiles: Ints) -> Stages:
            more, count = tiles_of([(shared,)]), len(tiles)
            every = np.concatenate([tiles[:-1], tiles[-1] + more])
            firsts, runs = _by_tile(kernel_input(runs), kernel_input(every))
            stages = (more, firsts[count - 1 :]), (tiles, firsts[:count])
            return Stages(*(kernel_input(Runs(*each, runs, entries)) for each in stages))

        swapped = runs[:, [_IN, _OUT, _ENTRY, _IN_STEP, _OUT_STEP, _ENTRY_STEP, _LENGTH]]
        tiles = tiles_of([each.shape for each in self.sources])
        return tiled(runs, tiles), tiled(swapped, self.input_tiles)

    @property
    def forward(self) -> Stages:
        """K."""
        return self._both_ways[0]

    @property
    def backward(self) -> Stages:
        """Kᵀ."""
        return self._both_ways[1]

    def sparse(self) -> sparse.csr_array:
        """Return the matrix."""
        return sparse.vstack([each.sparse() for each in self.sources], format="csr")

    def _times(self, stages: Stages, x: Floats, power: int = 0) -> Floats:
        """Multiply by the matrix, or by a power of its entries' sizes."""
        stages = stages.absolute(power) if power else stages
        _product(
            stages.main, kernel_input(stages.extended(x)), out := np.empty(stages.main.tiles[-1])
        )
        return out

    def apply(self, x: Floats) -> Floats:
        """Return K x."""
        return self._times(self.forward, x).reshape(self.shape)

    def absolute_apply(self, x: Floats, power: int = 1) -> Floats:
        """Return at least |K| x, with the entries raised to a power."""
        return self._times(self.forward, x, power).reshape(self.shape)

    def adjoint(self, y: Floats) -> Floats:
        """Return Kᵀ y."""
        return self._times(self.backward, flattened(y, self.shape))

    def absolute_adjoint(self, y: Floats) -> Floats:
        """Return at least |K|ᵀ y."""
        return self._times(self.backward, flattened(y, self.shape), 1)

    def gram_diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of Kᵀ W K, without the products of parts that share an entry."""
        return self._times(self.backward, flattened(weights, self.shape), 2)

    def gram_ceiling(self, weights: Floats) -> Floats:
        """Return at least that diagonal: the square of n parts is at most n times their squares."""
        pairs = zip(self._parts, map(_spreads_of, self.sources), strict=True)
        return max(len(own) + len(spreads) for own, spreads in pairs) * self.gram_diagonal(weights)

    @property
    def has_dense_gram(self) -> bool:
        """Whether that of some source is dense."""
        return any(each.has_dense_gram for each in self.sources)

    def reaches(self, columns: Bools) -> bool:
        """Tell whether the outputs may depend on some of the inputs."""
        return any(each.reaches(columns) for each in self.sources)

    @cached_property
    def longest_sums(self) -> tuple[int, int]:
        """The most additions behind an entry of K x, and of Kᵀ y."""

        def longest(matrix: Runs) -> int:
            additions = np.where(matrix.runs[:, _OUT_STEP], 1, matrix.runs[:, _LENGTH] + 1)
            return int(np.diff(np.append(0, np.cumsum(additions))[matrix.firsts]).max(initial=0))

        return sum(map(longest, self.forward)), sum(map(longest, self.backward))
