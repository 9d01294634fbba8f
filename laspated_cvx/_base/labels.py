"""Aligning operands with labelled arrays."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Floats, Ints, compact
from laspated_cvx._base.errors import InputError, listed


def blank(labels: xr.DataArray) -> xr.DataArray:
    """Return an array with the same labels that takes no memory."""
    return filled(labels, np.broadcast_to(np.int8(0), labels.shape))


def filled(
    labels: xr.DataArray, values: ArrayLike, name: str | None = None, **attrs: str
) -> xr.DataArray:
    """Put values, flat or in shape, under the labels of another array."""
    array = labels.copy(deep=False, data=np.reshape(values, labels.shape))
    array.name, array.attrs = name, attrs
    return array


def shape_of(value: object) -> tuple[int, ...]:
    """Return NumPy's shape of anything: () for what is no array."""
    return np.shape(value)  # type: ignore[call-overload]


def numbers(values: object, what: str, *, negative: bool = True) -> Floats:
    """Return a copy in finite floats, or say what is wrong with them."""
    if np.ma.is_masked(values):
        raise InputError(f"{what} must be finite, but there are masked values.")
    try:
        array = np.array(compact(np.asarray(values)), dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {type(values).__name__}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, but there are NaN or infinite values.")
    if not negative and (array < 0).any():
        raise InputError(f"{what} must not be negative, but the least is {array.min():g}.")
    return array


def positions(given: pd.Index, wanted: pd.Index, dim: Hashable, what: str) -> Ints | None:
    """Find each wanted label among those given. None means that they are already in order."""
    if given is wanted or given.equals(wanted):
        return None
    if not given.is_unique:
        raise InputError(
            f"{what}: labels repeat along {dim!r}: {listed(given[given.duplicated()])}."
        )
    found = given.get_indexer(wanted)
    missing, extra = wanted[found < 0], given[~given.isin(wanted)]
    if len(missing) or len(extra):
        causes = [f"missing {listed(missing)}"] if len(missing) else []
        causes += [f"unexpected {listed(extra)}"] if len(extra) else []
        raise InputError(f"{what}: the labels along {dim!r} do not match: {'; '.join(causes)}.")
    return found


def in_order(operand: xr.DataArray, labels: xr.DataArray, what: str) -> xr.DataArray:
    """Put an operand's shared dimensions in the order of the labels."""
    theirs, ours = operand.xindexes, labels.xindexes
    for dim in operand.dims:
        if dim not in labels.dims:
            continue
        if dim in theirs and dim in ours:
            order = positions(theirs[dim].to_pandas_index(), ours[dim].to_pandas_index(), dim, what)
            operand = operand if order is None else operand.isel({dim: order})
        elif operand.sizes[dim] != labels.sizes[dim]:
            raise InputError(
                f"{what}: {dim!r} has length {operand.sizes[dim]}, not {labels.sizes[dim]}."
            )
    return operand


def spread(operand: xr.DataArray, dims: tuple[Hashable, ...]) -> Floats:
    """Return an operand's values with one axis per dimension, of length 1 where it has none."""
    own = [operand.get_axis_num(dim) for dim in dims if dim in operand.dims]
    new = tuple(axis for axis, dim in enumerate(dims) if dim not in operand.dims)
    return np.expand_dims(operand.values.transpose(own), new)


def aligned(operand: object, labels: xr.DataArray, what: str, *, negative: bool = True) -> Floats:
    """Return a number, DataArray or array of the full shape as floats that broadcast to labels."""
    if isinstance(operand, xr.DataArray):
        if extra := [dim for dim in operand.dims if dim not in labels.dims]:
            raise InputError(
                f"{what}: the dimension {listed(extra)} is not among {listed(labels.dims)}."
            )
        operand = spread(in_order(operand, labels, what), labels.dims)
    elif isinstance(operand, pd.Series | pd.DataFrame):
        raise InputError(f"{what}: give a DataArray, so that the dimensions have names.")
    elif isinstance(operand, list | tuple):
        return aligned(numbers(operand, what), labels, what, negative=negative)
    elif (shape := shape_of(operand)) and shape != labels.shape:
        raise InputError(
            f"{what}: a plain array must have the shape {labels.shape} of {labels.dims}, not "
            f"{shape}. A DataArray is broadcast by the names of its dimensions, "
            "if it stands on the right of the operator."
        )
    return numbers(operand, what, negative=negative)


def entry_name(labels: xr.DataArray, position: int) -> str:
    """Name one entry by its labels."""
    at = np.unravel_index(position, labels.shape)
    pairs = zip(labels.dims, at, strict=True)
    return ", ".join(f"{dim}={listed([labels[dim].values[index]])}" for dim, index in pairs)
