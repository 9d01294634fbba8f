"""Heavy absolute values, which magnify every error in the entries that they hold at zero."""

from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.atoms import Abs
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.sparse.components import label_columns
from laspated_cvx._solvers.sparse.feasible import FeasibleSet

# An entry under this share of its size may be a zero that a solver has missed.
_NEAR = 1e-5
_HEAVY = 10.0


def lightened(feasible: FeasibleSet) -> FeasibleSet:
    """Cap the weights far above all that the data can pull. That seldom moves the optimum."""
    flat, parts, sizes = feasible.flat, feasible.parts, feasible.sizes
    if not len(flat.kinks[0]):
        return feasible
    pulls = flat.of_smooth(lambda atom, at: atom.size(np.zeros(len(at))))
    pulls += np.abs(flat.cost) * sizes + flat.count
    caps = _HEAVY * (1 + parts.sum(pulls))[parts.of_cell] / sizes
    others = tuple(
        (Abs(np.minimum(atom.weight, caps[at])) if isinstance(atom, Abs) else atom, at)
        for atom, at in flat.others
    )
    return FeasibleSet(replace(flat, others=others), feasible.workers)


def snapped(feasible: FeasibleSet, z: Floats, worthwhile: float) -> Floats | None:
    """Return a feasible point near z at which the entries that were almost zero are so exactly.

    None means that none was found, or that their absolute values add up to under ``worthwhile``.
    """
    flat, n, (kinks, weights) = feasible.flat, feasible.flat.size, feasible.flat.kinks
    if not len(kinks):
        return None
    values = np.abs(flat.cells(z)[n + kinks])
    near = values <= _NEAR * np.maximum(feasible.sizes, flat.magnitudes(z))[n + kinks]
    if np.sum(weights[near] * values[near]) < worthwhile:
        return None
    low, high, rows = flat.low.copy(), flat.high.copy(), kinks[near]
    low[n + rows] = high[n + rows] = 0
    held = FeasibleSet(
        replace(flat, low=low, high=high, others=flat.smooth_others), feasible.workers
    )
    point = _equalised(flat, rows, z)
    if not held.holds(point):
        found = held.project_anyhow(z, np.maximum(np.abs(z), 1e-3 * feasible.sizes[:n]))
        point = point if found is None else _equalised(flat, rows, found[0])
    return point if feasible.holds(point) else None


def _equalised(flat: SparseForm, rows: Ints, z: Floats) -> Floats:
    """Take away even the rounding from the rows that are one unknown, or a difference of two."""
    matrix, shift = flat.rows[rows], flat.shift[rows]
    lengths = np.diff(matrix.indptr)
    labels = label_columns(matrix[(lengths == 2) & (matrix.sum(axis=1) == 0) & (shift == 0)])
    levels, single = np.bincount(labels, z) / np.bincount(labels), matrix[lengths == 1]
    levels[labels[single.indices]] = -shift[lengths == 1] / single.data + 0.0
    return np.clip(levels[labels], flat.low[: flat.size], flat.high[: flat.size])
