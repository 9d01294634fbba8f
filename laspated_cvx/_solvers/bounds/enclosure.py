"""A box that provably holds an optimum, from the level set of a feasible point."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from laspated_cvx._base.arrays import EPSILON, Bools, Floats, Ints
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.compile import kernel
from laspated_cvx._solvers.sparse.components import Components, grouped, label_columns

_PADDING = 1e-9
_MOST_PASSES = 500
_MOST_NEWTON_STEPS = 40
_PROBES = (-1e3, -30.0, -1.0, 1.0, 8.0, 30.0, 1e3)
_QUICK_INVERSE, _LARGEST_INVERSE = 300, 3000
_WORST_CONDITION = 1e11


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Limits on every cell that all optima meet, and a lower bound on each part's objective.

    The unknowns cannot all be far out at once: in each part, Σ |z| / reach is at most 1.
    """

    low: Floats
    high: Floats
    least: Floats
    reach: Floats


def enclose(flat: SparseForm, parts: Components, values: Floats, thorough: bool) -> Enclosure:
    """Enclose the feasible points that are no worse than one whose parts have these values.

    Only a ``thorough`` search inverts large blocks.
    """
    widest = _LARGEST_INVERSE if thorough else _QUICK_INVERSE
    n, low, high = flat.size, flat.low.copy(), flat.high.copy()
    least = _least_values(flat, low, high)
    if np.isinf(least).any():
        tighten(flat.rows, flat.shift, low[n:], high[n:], low[:n], high[:n])
        least = _least_values(flat, low, high)
    if np.isinf(least[:n]).any() and len(flat.shift):
        flat = _with_costs_on_rows(flat, parts, np.isinf(least[:n]))
        least = _least_values(flat, low, high)
    # No cell and no square can exceed its least value by more than all of them do there.
    padding = _PADDING * (parts.sum(np.abs(least)) + np.abs(values) + 1)
    part_least = parts.sum(least)
    budget = values - part_least + 1000 * padding

    _limit_others(flat, budget[parts.of_cell] + least, low, high)

    # With log c under its tangent at 2 count / cost, cost * c / 2 ≤ budget + spare.
    spare = least.copy()
    capped = (flat.cost > 0) & (low >= 0)
    seen = np.flatnonzero(capped & (flat.count > 0))
    spare[seen] += flat.count[seen] * (np.log(2 * flat.count[seen] / flat.cost[seen]) - 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        caps = 2 * (budget[parts.of_cell] + spare) / flat.cost
    np.fmin(high, caps, out=high, where=capped)

    shared = np.full(n, np.inf)
    if capped[n:].any() and _open(low[:n], high[:n]).any():
        # The same holds for the sum over all rows, which pins free coefficients down.
        weights = np.where(capped, flat.cost, 0.0)
        spare[n:] += weights[n:] * np.abs(flat.shift) / 2
        totals = 2 * (budget + parts.sum(np.where(capped, spare, 0.0)))
        weights = weights[n:] / totals[parts.of_cell[n:]]
        shared = _invert(flat.rows, weights, True, low[:n], high[:n], widest)
    elif len(flat.shift):
        tighten(flat.rows, flat.shift, low[n:], high[n:], low[:n], high[:n])
    if _open(low[:n], high[:n]).any():
        radius = np.sqrt(budget[parts.of_square] / flat.weights)
        matrix = sparse.vstack([flat.rows, flat.squares], format="csr")
        shift = np.concatenate([flat.shift, flat.square_offset])
        sides = np.concatenate([low[n:], -radius]), np.concatenate([high[n:], radius])
        tighten(matrix, shift, *sides, low[:n], high[:n])
        if _open(low[:n], high[:n]).any():
            reach = np.maximum(np.abs(sides[0] - shift), np.abs(sides[1] - shift))
            reach = np.concatenate([reach, np.maximum(np.abs(low[:n]), np.abs(high[:n]))])
            matrix = sparse.vstack([matrix, sparse.eye_array(n)], format="csr")
            weights = 1 / np.maximum(reach, 1e-30)
            _invert(matrix, weights, False, low[:n], high[:n], widest)
    return Enclosure(low, high, part_least - 1e-4 * padding * (part_least != 0), shared)


def _with_costs_on_rows(flat: SparseForm, parts: Components, falling: Bools) -> SparseForm:
    """Return a form that lies under this one, with no cost on the variables whose value can fall.

    Their costs move to rows that are never negative. The rows' new costs s are their old ones times
    exp(R t), which keeps them positive, and Newton's method finds t. Every variable is at most
    a known multiple of Σ s·row, so a small cut in s pays for what rounding leaves behind.
    """
    n, troubled = flat.size, parts.sum(falling) > 0
    usable = troubled[parts.of_cell[n:]] & (flat.low[n:] >= 0) & (flat.shift == 0)
    chosen = np.flatnonzero(usable & (np.diff(flat.rows.indptr) > 0))
    if not len(chosen):
        return flat
    rows, old, part = flat.rows[chosen], flat.cost[n:][chosen], parts.of_cell[n:][chosen]
    moved = np.where(falling, flat.cost[:n], 0.0)
    wanted, new = moved + rows.T @ old, np.where(old > 0, old, 1e-3 * np.abs(moved).max())
    with np.errstate(all="ignore"):
        for _ in range(_MOST_NEWTON_STEPS):
            normal = rows.T @ sparse.diags_array(new) @ rows
            ridge = 1e-13 * normal.diagonal() + (normal.diagonal() == 0)
            change = rows @ spsolve(
                (normal + sparse.diags_array(ridge)).tocsc(), wanted - rows.T @ new
            )
            longest = np.zeros(parts.count)
            np.maximum.at(longest, part, np.abs(change))
            new = new * np.exp(change / np.maximum(longest[part], 1.0))
            if not longest.max() > 1e-14:
                break
        size = np.abs(moved) + abs(rows).T @ (np.abs(old) + new)
        left = np.abs(wanted - rows.T @ new) + EPSILON * (len(chosen) + 4) * size
        radius = np.full((2, n), [[-np.inf], [np.inf]])
        _invert(rows, new, True, radius[0], radius[1], _LARGEST_INVERSE)
        cut = parts.sum(np.where(left > 0, left * radius[1], 0.0))
    cost, mended = flat.cost.copy(), troubled & (cut < 0.5)
    cost[:n][falling & mended[parts.of_variable]] = 0
    cost[n + chosen] = np.where(mended[part], new * (1 - cut[part]), old)
    return replace(flat, cost=cost)


def _open(low: Floats, high: Floats) -> np.ndarray:
    return np.isinf(low) | np.isinf(high)


def _least_values(flat: SparseForm, low: Floats, high: Floats) -> Floats:
    least = -Poisson(flat.cost, flat.count, low, high).conjugate(np.zeros(()))
    for atom, cells in flat.others:
        least[cells] = atom.dual_value(np.zeros(len(cells)))
    return least


def _limit_others(flat: SparseForm, ceilings: Floats, low: Floats, high: Floats) -> None:
    """Keep each other atom's argument where a few of its tangents are under its ceiling."""
    for atom, cells in flat.others:
        for probe in _PROBES:
            with np.errstate(all="ignore"):
                slope = atom.slope(np.full(len(cells), probe))
                end = (ceilings[cells] - atom.dual_value(slope)) / slope
                end += np.sign(slope) * _PADDING * np.abs(end)
            high[cells] = np.fmin(high[cells], np.where(slope > 0, end, np.inf))
            low[cells] = np.fmax(low[cells], np.where(slope < 0, end, -np.inf))


def tighten(
    matrix: sparse.csr_array, shift: Floats, least: Floats, most: Floats, low: Floats, high: Floats
) -> None:
    rows = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
    _propagate(rows, least - shift, most - shift, low, high)


@kernel
def _propagate(
    rows: tuple[Ints, Ints, Floats], least: Floats, most: Floats, low: Floats, high: Floats
) -> None:
    """Narrow each variable to what its rows allow, given the others, while that closes sides."""
    starts, columns, values = rows
    for _ in range(_MOST_PASSES):
        closed = False
        for row in range(len(least)):
            for sign, limit in ((1.0, most[row]), (-1.0, -least[row])):
                if not limit < np.inf:
                    continue
                room, size, unbounded = limit, abs(limit), 0
                for entry in range(starts[row], starts[row + 1]):
                    a, k = sign * values[entry], columns[entry]
                    term = a * (low[k] if a > 0 else high[k])
                    if term > -np.inf:
                        room, size = room - term, size + abs(term)
                    else:
                        unbounded += 1
                room += _PADDING * size
                for entry in range(starts[row], starts[row + 1] if unbounded <= 1 else 0):
                    a, k = sign * values[entry], columns[entry]
                    term = a * (low[k] if a > 0 else high[k])
                    if unbounded and term > -np.inf:
                        continue
                    end = (room + (0.0 if unbounded else term)) / a
                    if a > 0:
                        closed, high[k] = closed or high[k] == np.inf, min(high[k], end)
                    else:
                        closed, low[k] = closed or low[k] == -np.inf, max(low[k], end)
        if not closed:
            return


@kernel
def _normal_equations(
    rows: tuple[Ints, Ints, Floats], weights: Floats, place: Ints, jointly: bool, width: int
) -> tuple[Floats, Floats]:
    """Return GᵀG's upper triangle within its blocks, and the most that |Gᵀ G z| can be."""
    starts, columns, values = rows
    gram, reach = np.zeros((len(place), width)), np.zeros(len(place))
    for row, weight in enumerate(weights):
        first, last = np.uint64(starts[row]), np.uint64(starts[row + 1])
        for a in range(first, last):
            k, value = np.uint64(columns[a]), values[a] * weight
            if place[k] >= 0:
                reach[k] = max(reach[k], abs(value)) if jointly else reach[k] + abs(value)
                for b in range(a, last):
                    gram[k, np.uint64(place[np.uint64(columns[b])])] += value * weight * values[b]
    return gram, reach


def _invert(
    matrix: sparse.csr_array, weights: Floats, jointly: bool, low: Floats, high: Floats, widest: int
) -> Floats:
    """Bound z = (GᵀG)⁻¹ Gᵀ (G z), where G is the matrix with its rows weighted.

    Each |G z| is at most 1, or with ``jointly`` their sum is. A block that is too large or too
    near singular to invert reliably keeps its limits. Return each radius times its block's size.
    """
    matrix.sort_indices()
    if not weights.all():
        matrix, weights = matrix[weights > 0], weights[weights > 0]
    labels = label_columns(matrix)
    sizes, reaches = np.bincount(labels), np.full(len(labels), np.inf)
    wanted = (np.bincount(labels, _open(low, high)) > 0) & (sizes <= widest)
    order = np.argsort(labels, kind="stable")
    rows = np.asarray(matrix.indptr, np.int32), np.asarray(matrix.indices, np.int32), matrix.data
    for width, chosen in grouped(np.where(wanted, sizes, -1)[labels[order]]).items():
        members = order[chosen].reshape(-1, width)
        place = np.full(len(labels), -1)
        place[members] = np.arange(width)
        gram, reach = _normal_equations(rows, weights, place, jointly, width)
        gram = gram[members]
        gram += np.triu(gram, 1).mT
        unit = np.sqrt(np.einsum("bii->bi", gram))
        usable = (unit > 0).all(axis=1)
        unit[~usable] = 1
        gram = gram / unit[:, :, None] / unit[:, None, :]
        # The ridge only keeps a singular block from raising: such a block fails the next test.
        inverse = np.abs(np.linalg.inv(gram + 1e-14 * width * np.eye(width)))
        usable &= inverse.sum(axis=2).max(axis=1) * width < _WORST_CONDITION
        # G z also lies in a ball, which gives the better limit for correlated covariates.
        ball = np.sqrt(np.einsum("bii->bi", inverse) * (1 if jointly else len(weights)))
        # Rounding moves the inverse by far less than this allows for.
        inverse += 1e-2 * inverse.max(axis=(1, 2), keepdims=True)
        radius = (
            2 * np.minimum(np.einsum("bij,bj->bi", inverse, reach[members] / unit), ball) / unit
        )
        members, radius = members[usable], radius[usable]
        low[members], high[members] = np.fmax(low[members], -radius), np.fmin(high[members], radius)
        reaches[members] = radius * width
    return reaches
