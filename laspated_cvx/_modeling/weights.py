"""Weights of pairs and of groups, in whatever form users hold them."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.labels import in_order, numbers, positions, shape_of
from laspated_cvx._counts.grouping import Labels

PairWeights: TypeAlias = (
    "ArrayLike | Callable[[Floats], ArrayLike] | Mapping[tuple[Hashable, Hashable], float]"
    " | pd.DataFrame | pd.Series | xr.DataArray | scipy.sparse.sparray | scipy.sparse.spmatrix"
)
GroupWeights: TypeAlias = ArrayLike | Mapping[Hashable, float] | pd.Series | xr.DataArray


def weighted_pairs(
    weights: PairWeights, labels: pd.Index, dim: str, usual: Ints
) -> tuple[Ints, Floats]:
    """Return unordered pairs of positions and their weights. ``usual`` are the default pairs."""
    what = f"The weights of pairs of {dim}s"
    if isinstance(weights, Mapping):
        weights = pd.Series(dict(weights))
    if isinstance(weights, pd.Series) and weights.index.nlevels == 2:
        weights = weights.rename("weight").reset_index()
    if isinstance(weights, pd.DataFrame) and set(weights.columns) == set(labels):
        weights = xr.DataArray(weights.to_numpy(), [weights.index.to_numpy(), weights.columns])
    if isinstance(weights, pd.DataFrame):
        return _from_table(weights, labels, dim, what)
    if isinstance(weights, xr.DataArray) and weights.ndim == 2:
        for axis in weights.dims:
            if axis in weights.indexes:
                order = positions(weights.indexes[axis], labels, dim, what)
                weights = weights if order is None else weights.isel({axis: order})
    if scipy.sparse.issparse(weights) or len(shape_of(weights)) == 2:
        if shape_of(weights) != (len(labels),) * 2:
            raise InputError(f"{what}: a matrix must be {len(labels)} × {len(labels)}.")
        if not scipy.sparse.issparse(weights):
            weights = np.broadcast_to(numbers(weights, what, negative=False), shape_of(weights))
        entries = scipy.sparse.csr_array(weights).tocoo()
        kept = entries.data != 0
        return _unordered(entries.row[kept], entries.col[kept], entries.data[kept], labels, what)
    if isinstance(weights, pd.Series | xr.DataArray) and weights.ndim:
        raise InputError(
            f"{what} belong to pairs, so single labels cannot place them. Give "
            f"{{({dim}, {dim}): weight}}, or a plain array in the order of the default pairs."
        )
    if shape_of(weights) and shape_of(weights) != (len(usual),):
        raise InputError(
            f"{what}: there are {len(usual)} pairs, but {np.prod(shape_of(weights))} weights."
        )
    return usual, np.broadcast_to(numbers(weights, what, negative=False), len(usual))


def weighted_groups(
    groups: str | Labels, weights: GroupWeights, labels: xr.DataArray, dim: str
) -> tuple[Ints, Floats]:
    """Return the group of each position along a dimension, and each group's weight."""
    what = f"The groups of {dim}s"
    if isinstance(groups, str):
        along = [name for name in labels.coords if labels[name].dims == (dim,)]
        if groups not in along:
            raise InputError(f"{what}: {groups!r} is none of the coordinates {listed(along, 12)}.")
        groups = labels[groups].values
    if isinstance(groups, Mapping):
        groups = pd.Series(dict(groups))
    if isinstance(groups, pd.Series):
        groups = xr.DataArray(groups.to_numpy(), {dim: groups.index.to_numpy()}, dim)
    if isinstance(groups, xr.DataArray):
        if groups.dims != (dim,):
            raise InputError(f"{what} must lie along {dim!r} alone, not along {groups.dims}.")
        groups = in_order(groups, labels, what).values
    is_scalar = getattr(groups, "shape", None) == ()
    given = list(groups) if isinstance(groups, Iterable) and not is_scalar else []
    if len(given) != labels.sizes[dim]:
        raise InputError(f"{what} need one label for each of the {labels.sizes[dim]} {dim}s.")
    try:
        codes, names = pd.factorize(pd.Series(given), sort=True)
    except TypeError:
        raise InputError(f"{what} need one plain label per {dim}, not lists.") from None
    if (codes < 0).any():
        raise InputError(f"{what}: the label is NaN at {listed(labels[dim].values[codes < 0])}.")

    what = f"The weights of groups of {dim}s"
    if isinstance(weights, Mapping):
        weights = pd.Series(dict(weights))
    if isinstance(weights, xr.DataArray) and weights.ndim == 1 and weights.indexes:
        weights = weights.to_series()
    if isinstance(weights, pd.Series):
        order = positions(weights.index, names, "group", what)
        weights = weights.to_numpy() if order is None else weights.to_numpy()[order]
    if shape_of(weights) and shape_of(weights) != (len(names),):
        raise InputError(
            f"{what}: there are {len(names)} groups, but {np.prod(shape_of(weights))} weights."
        )
    return codes, np.broadcast_to(numbers(weights, what, negative=False), len(names))


def _from_table(table: pd.DataFrame, labels: pd.Index, dim: str, what: str) -> tuple[Ints, Floats]:
    if table.shape[1] != 3:
        raise InputError(f"{what}: a table needs three columns: {dim}, other {dim}, weight.")
    ends = [table.iloc[:, column].to_numpy() for column in (0, 1)]
    first, second = (labels.get_indexer(end) for end in ends)
    if unknown := [*ends[0][first < 0], *ends[1][second < 0]]:
        raise InputError(f"{what}: no {dim} has the label {listed(dict.fromkeys(unknown))}.")
    return _unordered(first, second, table.iloc[:, 2].to_numpy(), labels, what)


def _unordered(
    first: Ints, second: Ints, weights: ArrayLike, labels: pd.Index, what: str
) -> tuple[Ints, Floats]:
    """Take each pair once, whether it was given in one direction or in both."""
    apart = first != second
    weights = np.broadcast_to(numbers(weights, what, negative=False), len(first))[apart]
    pairs = np.sort(np.column_stack([first, second])[apart], axis=1)
    unique, once, pair = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
    clash = ~np.isclose(weights, weights[once][pair.ravel()], rtol=1e-12, atol=0)
    if clash.any():
        raise InputError(f"{what}: the pair {listed(labels[pairs[clash][0]])} has two weights.")
    return unique, weights[once]
