"""Many small independent blocks, such as one β per type and time: projection and Newton steps."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.compile import allocation_free, kernel, kernel_input
from laspated_cvx._solvers.sparse.components import Components
from laspated_cvx._solvers.sparse.small_qp import (
    cholesky,
    multiply,
    project,
    solve_lower,
    solve_upper,
)
from laspated_cvx._solvers.workers import Workers

MOST_VARIABLES = 32
_CELLS_PER_JOB = 10_000
_MOST_JOBS = 32
# The rows of a block's work space.
_LOW, _HIGH, _NORM, _COST, _COUNT, _SHIFT, _VALUE, _MOVE, _DUAL = range(9)


class _BlockArrays(NamedTuple):
    cells: Ints  # by block, variables first
    cell_starts: Ints
    sizes: Ints  # the number of variables in each block
    places: Ints  # each variable's position in its block
    squares: Ints
    square_starts: Ints
    row_starts: Ints
    row_columns: Ints
    row_values: Floats
    shift: Floats
    squared_starts: Ints
    squared_columns: Ints
    squared_values: Floats
    square_offset: Floats
    weights: Floats
    cost: Floats
    events: Floats


@kernel
def _by_block(labels: Ints, blocks: int) -> tuple[Ints, Ints, Ints]:
    starts = np.zeros(blocks + 1, dtype=np.int64)
    places, order = np.zeros(len(labels), dtype=np.int64), np.zeros(len(labels), dtype=np.int64)
    for item, label in enumerate(labels):
        places[item] = starts[label + 1]
        starts[label + 1] += 1
    for block in range(blocks):
        starts[block + 1] += starts[block]
    for item, label in enumerate(labels):
        order[starts[label] + places[item]] = item
    return order, starts, places


@allocation_free
def _load(
    arrays: _BlockArrays,
    cells: Ints,
    n: int,
    limits: tuple[Floats, Floats],
    scale: Floats,
    normals: Floats,
    work: Floats,
) -> None:
    """Write a block's cells as unit normals on the scaled variables."""
    for r, cell in enumerate(cells):
        for k in range(n):
            normals[k, r] = 0.0
        shift = 0.0
        if r < n:
            normals[r, r], norm = 1.0, scale[cell]
        else:
            row, norm = cell - len(scale), 0.0
            for entry in range(arrays.row_starts[row], arrays.row_starts[row + 1]):
                column = arrays.row_columns[entry]
                value = arrays.row_values[entry] * scale[column]
                normals[arrays.places[column], r] = value
                norm += value * value
            shift, norm = arrays.shift[row], np.sqrt(norm) if norm > 0 else 1.0
        inverse = 1 / norm
        for k in range(n if r >= n else 0):
            normals[k, r] *= inverse
        work[_LOW, r] = (limits[0][cell] - shift) * inverse
        work[_HIGH, r] = (limits[1][cell] - shift) * inverse
        work[_NORM, r], work[_SHIFT, r] = inverse, shift * inverse
        work[_COST, r], work[_COUNT, r] = arrays.cost[cell] * norm, arrays.events[cell]


@allocation_free
def _quadratic(
    arrays: _BlockArrays, block: int, x: Floats, scale: Floats, gradient: Floats, hessian: Floats
) -> None:
    """Add the squares' derivatives. ``scale`` is by column and x by place."""
    starts, columns, values = arrays.squared_starts, arrays.squared_columns, arrays.squared_values
    for square in arrays.squares[arrays.square_starts[block] : arrays.square_starts[block + 1]]:
        residual = arrays.square_offset[square]
        for a in range(starts[square], starts[square + 1]):
            residual += values[a] * scale[columns[a]] * x[arrays.places[columns[a]]]
        for a in range(starts[square], starts[square + 1]):
            i, slope = arrays.places[columns[a]], values[a] * scale[columns[a]]
            gradient[i] += 2 * arrays.weights[square] * residual * slope
            for b in range(starts[square], starts[square + 1]):
                other = values[b] * scale[columns[b]]
                hessian[i, arrays.places[columns[b]]] += 2 * arrays.weights[square] * slope * other


@allocation_free
def _derivatives(
    normals: Floats, work: Floats, seen: Ints, x: Floats, n: int, gradient: Floats, hessian: Floats
) -> None:
    """Add the log terms' derivatives, in the lower triangle. Keep 1 / cell in _VALUE."""
    for r in seen:
        value = work[_SHIFT, r]
        for k in range(n):
            value += normals[k, r] * x[k]
        work[_VALUE, r] = inverse = 1 / value
        pull = work[_COUNT, r] * inverse
        for i in range(n):
            part = pull * normals[i, r]
            gradient[i] -= part
            for j in range(i + 1):
                hessian[i, j] += part * inverse * normals[j, r]


@allocation_free
def _step_length(work: Floats, seen: Ints, slope: float, bend: float) -> float:
    """Backtrack along the move in _MOVE, whose slope and squares' curvature are given."""
    least = 0.0
    for r in seen:
        work[_MOVE, r] *= work[_VALUE, r]
        least = min(least, work[_MOVE, r])
    # Within this range the logs' curvature changes too little to spoil a Newton step.
    if least > -0.25:
        return 1.0
    length = min(1.0, -0.75 / least)
    for _ in range(40):
        change = length * (slope + 0.5 * length * bend)
        for r in seen:
            t = length * work[_MOVE, r]
            change += work[_COUNT, r] * (t - np.log1p(t))
        if change <= 0.1 * length * slope:
            return length
        length *= 0.5
    return 0.0


@kernel
def _solve_blocks(
    arrays: _BlockArrays,
    limits: tuple[Floats, Floats],
    scale: Floats,
    span: tuple[int, int],
    steps: tuple[int, int],
    point: Floats,
    multipliers: Floats,
    stop: Ints,
) -> int:
    """Take Newton steps ``steps[0]`` up to ``steps[1]``, or with none, project.

    Return the last step that any block needed, or -1 if a projection failed.
    """
    width = length = 0
    for block in range(span[0], span[1]):
        width = max(width, arrays.sizes[block])
        length = max(length, arrays.cell_starts[block + 1] - arrays.cell_starts[block])
    normals, work = np.zeros((width, length)), np.zeros((9, length))
    space = np.zeros((5, max(width + 1, 6), width + 1))
    active, found = np.zeros(width + 1, dtype=np.int64), np.zeros(length, dtype=np.int64)
    hessian, vectors = space[3], space[4]
    x, target, gradient, linear, size = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    bends = np.zeros((width, width))
    low, high, duals = work[_LOW], work[_HIGH], work[_DUAL]
    last, only_project = steps[0], steps[0] == steps[1]
    for block in range(span[0], span[1]):
        cells = arrays.cells[arrays.cell_starts[block] : arrays.cell_starts[block + 1]]
        n, m = arrays.sizes[block], len(cells)
        _load(arrays, cells, n, limits, scale, normals, work)
        events, logs = 1.0, 0
        for r in range(m):
            found[logs] = r
            events, logs = events + work[_COUNT, r], logs + (work[_COUNT, r] > 0)
            duals[r] = 0.0
        seen = found[:logs]
        for k in range(n):
            x[k], linear[k], size[k] = point[cells[k]] / scale[cells[k]], 0.0, 1e-3
            for r in range(m):
                linear[k] += work[_COST, r] * normals[k, r]
                size[k] += abs(work[_COST, r] * normals[k, r])

        for step in range(steps[0], steps[1] + only_project):
            for i in range(n):
                gradient[i], target[i] = linear[i], x[i]
                for j in range(n):
                    bends[i, j], hessian[i, j] = 0.0, only_project and i == j
            if not only_project:
                _quadratic(arrays, block, x, scale, gradient, bends)
                _derivatives(normals, work, seen, x, n, gradient, hessian)
                # Few events leave directions without curvature: damp them, ever less.
                damping = 0.1 ** min(step + 2, 9)
                for i in range(n):
                    hessian[i, i] += damping * size[i] / max(1.0, abs(x[i]))
                    target[i] = -gradient[i]
                    for j in range(i + 1):
                        hessian[i, j] += bends[i, j]
                cholesky(hessian, n)
                solve_lower(hessian, target, n)
                solve_upper(hessian, target, n)
                for k in range(n):
                    target[k] += x[k]
            if not project(normals, low, high, (n, m), hessian, target, duals, space, active):
                if only_project:
                    return -1
                for r in range(m):
                    duals[r] = 0.0
                break
            slope = bend = distance = 0.0
            for i in range(n):
                vectors[5, i] = target[i] - x[i]
            for i in range(n):
                slope += gradient[i] * vectors[5, i]
                along = 0.0
                for j in range(n):
                    bend += vectors[5, i] * bends[i, j] * vectors[5, j]
                    along += hessian[j, i] * vectors[5, j] if j >= i else 0.0
                distance += along * along
            multiply(normals, vectors[5], n, work[_MOVE], m)
            taken = 1.0 if only_project else _step_length(work, seen, slope, bend)
            for k in range(n):
                x[k] = target[k] if taken == 1 else x[k] + taken * vectors[5, k]
            last = max(last, step + 1)
            if taken == 0 or (distance <= 1e-15 * events and step >= 3):
                break
        for k in range(n):
            cell = cells[k]
            point[cell] = min(max(x[k] * scale[cell], limits[0][cell]), limits[1][cell])
        for r in range(n, m):
            multipliers[cells[r] - len(scale)] = duals[r] * work[_NORM, r]
        if stop[0]:
            break
    return last


@dataclass(frozen=True, eq=False)
class Blocks:
    """A sparse form whose independent parts are all small."""

    arrays: _BlockArrays
    workers: Workers

    @classmethod
    def of(cls, flat: SparseForm, parts: Components, workers: Workers) -> "Blocks":
        """Sort the cells and the squares by part."""
        cells, starts, places = _by_block(parts.of_cell, parts.count)
        squares, square_starts, _ = _by_block(parts.of_square, parts.count)
        sizes = np.bincount(parts.of_variable)
        arrays: list[Ints | Floats] = [cells, starts, sizes, places, squares, square_starts]
        for matrix, offset in ((flat.rows, flat.shift), (flat.squares, flat.square_offset)):
            indexes = [np.asarray(each, np.int32) for each in (matrix.indptr, matrix.indices)]
            arrays += [*indexes, matrix.data, offset]
        arrays += [flat.weights, flat.cost, flat.count]
        return cls(
            kernel_input(_BlockArrays._make(arrays)),
            Workers(workers.threads, None, workers.progress),
        )

    def run(
        self,
        start: Floats,
        scale: Floats,
        low: Floats,
        high: Floats,
        steps: tuple[int, int] = (0, 0),
    ) -> tuple[Floats, Floats, int] | None:
        """Project the start, or take a range of Newton steps from it if it is feasible.

        Return the point, the rows' multipliers and the last step, or None if there is no point.
        """
        arrays = self.arrays
        point, multipliers = start.copy(), np.zeros(len(arrays.shift))
        jobs = min(len(arrays.sizes), _MOST_JOBS, len(arrays.cells) // _CELLS_PER_JOB + 1)
        cuts = [len(arrays.sizes) * k // jobs for k in range(jobs + 1)]
        fixed = arrays, (kernel_input(low), kernel_input(high)), kernel_input(scale)

        def solve(span: tuple[int, int], stop: Ints) -> int:
            return _solve_blocks(*fixed, span, steps, point, multipliers, stop)

        lasts = self.workers.run(solve, list(pairwise(cuts)), brief=True)
        return None if min(lasts) < 0 else (point, multipliers, max(lasts))
