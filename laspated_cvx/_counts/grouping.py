"""Sums of cells: what ``by=`` means."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import DIMS, Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.labels import in_order
from laspated_cvx._counts.counts import Counts

Labels: TypeAlias = xr.DataArray | pd.Series | Mapping[Hashable, Hashable] | ArrayLike
ByItem: TypeAlias = str | xr.DataArray | Mapping[str, Labels]
By: TypeAlias = ByItem | Sequence[ByItem]


@dataclass(frozen=True, eq=False)
class Axis:
    """The group of each position along one dimension, or -1 where it is left out."""

    codes: Ints
    size: int
    name: str | None  # None: the whole dimension is summed away
    coords: Mapping[Hashable, xr.Variable | tuple[str, ArrayLike]]
    grouped: bool = False  # False: each position is its own group, or there is one group
    crossed: Mapping[str, int] | None = None  # the sizes of the groupings that it is a table of

    @property
    def sizes(self) -> Mapping[str, int]:
        """The dimensions that the groups have in a labelled table."""
        return self.crossed or ({} if self.name is None else {self.name: self.size})

    def cross(self, other: "Axis", dim: str) -> "Axis":
        """Group by two labels at once, such as origin and destination, if all their pairs occur."""
        both = (self.codes >= 0) & (other.codes >= 0)
        codes, size = (
            np.where(both, self.codes * other.size + other.codes, -1),
            self.size * other.size,
        )
        if not (self.grouped and other.grouped) or len(np.unique(codes[both])) < size:
            raise InputError(f"by groups {dim!r} twice. Give one label for each {dim}.")
        name, coords = f"{self.name} × {other.name}", {**self.coords, **other.coords}
        return Axis(codes, size, name, coords, True, {**self.sizes, **other.sizes})

    def sum(self, values: Floats, axis: int) -> Floats:
        """Add up within groups along one axis of an array."""
        if self.name is None:
            return values.sum(axis, keepdims=True)
        if np.array_equal(self.codes, np.arange(self.size)):
            return values
        return sum_along(values, self.codes, self.size, axis)


def sum_along(values: Floats, codes: Ints, size: int, axis: int) -> Floats:
    """Add up the slices that share a code. Every code below `size` must occur; -1 is left out."""
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(size))
    return np.add.reduceat(values.take(order, axis), starts, axis)


@dataclass(frozen=True, eq=False)
class Grouping:
    """A partition of the cells into a table with three axes."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, data: Counts, by: By) -> "Grouping":
        """Read ``by``: names of dimensions or coordinates, and labels for positions."""
        cells, axes = data._layout.cells, dict[str, Axis]()
        for dim, axis in (items := axes_of(data, by, distinct=False)):
            axes[dim] = axes[dim].cross(axis, dim) if dim in axes else axis
        _check_names(axis for _, axis in items)
        whole = {dim: Axis(np.zeros(cells.sizes[dim], np.intp), 1, None, {}) for dim in DIMS}
        return cls(tuple((whole | axes).values()))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of groups along each axis."""
        return tuple(axis.size for axis in self.axes)

    def included(self) -> Bools:
        """Mark the cells that are in some group."""
        types, zones, times = (axis.codes >= 0 for axis in self.axes)
        return types[:, None, None] & zones[:, None] & times

    def sum(self, values: ArrayLike) -> Floats:
        """Add up an array that broadcasts to the cells."""
        sums = np.broadcast_to(values, [len(axis.codes) for axis in self.axes])
        for number, axis in enumerate(self.axes):
            sums = axis.sum(sums.astype(float, copy=False), number)
        return sums

    def label(self, columns: Mapping[str, ArrayLike], **attrs: object) -> xr.Dataset:
        """Label tables, without the axes that were summed away."""
        kept = {name: size for axis in self.axes for name, size in axis.sizes.items()}
        coords = {name: coord for axis in self.axes for name, coord in axis.coords.items()}
        if clash := set(columns) & set(coords):
            raise InputError(f"A grouping in by cannot be named {listed(clash)}. Rename it.")
        shape = list(kept.values())
        arrays = {name: (list(kept), np.reshape(each, shape)) for name, each in columns.items()}
        return xr.Dataset(arrays, coords, attrs)


def axes_of(data: Counts, by: By, distinct: bool = True) -> list[tuple[str, Axis]]:
    """Read ``by`` into the groups that each item makes along its dimension."""
    cells = data._layout.cells
    axes = [_axis(item, cells) for item in _items(by, cells)]
    if distinct:
        _check_names(axis for _, axis in axes)
    return axes


def _check_names(axes: Iterable[Axis]) -> None:
    names = [axis.name for axis in axes]
    if len(set(names)) < len(names):
        raise InputError(f"The groupings in by need different names, not {listed(names)}.")


def _items(by: object, cells: xr.DataArray) -> list[object]:
    if isinstance(by, Mapping):
        return [_along(dim, labels, cells) for dim, labels in by.items()]
    if isinstance(by, list | tuple):
        return [item for each in by for item in _items(each, cells)]
    return [by]


def _along(dim: str, labels: Labels, cells: xr.DataArray) -> xr.DataArray:
    """Read the labels of ``{dim: labels}``."""
    if dim not in DIMS:
        raise InputError(f"The keys of by must be among {listed(DIMS)}, not {dim!r}.")
    if isinstance(labels, xr.DataArray):
        return labels.rename(dim)
    if isinstance(labels, Mapping):
        labels = pd.Series(labels)
        if len(unknown := labels.index.difference(cells.indexes[dim], sort=False)):
            raise InputError(f"by names {listed(unknown)}, which is not a {dim} of the counts.")
        labels = labels.astype(object).reindex(cells.indexes[dim])
    if isinstance(labels, pd.Series) and not isinstance(labels.index, pd.RangeIndex):
        return xr.DataArray(labels.to_numpy(), {dim: labels.index.to_numpy()}, dim, dim)
    if np.ndim(labels) != 1:
        raise InputError(f"by needs one label for each {dim}, not {type(labels).__name__}.")
    return xr.DataArray(pd.Series(labels).to_numpy(), dims=dim, name=dim)


def _axis(item: object, cells: xr.DataArray) -> tuple[str, Axis]:
    named = isinstance(item, str)
    if isinstance(item, str) and item in DIMS:
        coords = {k: v for k, v in cells.coords.variables.items() if v.dims in ((), (item,))}
        return item, Axis(np.arange(cells.sizes[item]), cells.sizes[item], item, coords)
    if named and item in cells.coords:
        item = cells[item]
    if not isinstance(item, xr.DataArray) or item.ndim != 1 or item.dims[0] not in DIMS:
        given = repr(item) if named else type(item).__name__
        raise InputError(
            f"by takes names among {listed(cells.coords, 12)}, or labels along one dimension "
            f"such as {{'zone': districts}}, not {given}."
        )
    dim = str(item.dims[0])
    values = in_order(item, cells, "by").values
    # A gap in a coordinate, such as a holiday's hour, is a group: nobody asked to leave it out.
    codes, labels = pd.factorize(values, sort=not named, use_na_sentinel=not named)
    if not len(labels):
        raise InputError(f"Every {dim} label in by is missing, so there is nothing to sum.")
    name = dim if item.name is None else str(item.name)
    labels = pd.Index(labels, tupleize_cols=False).infer_objects().to_numpy()
    return dim, Axis(codes, len(labels), name, {name: (name, labels)}, grouped=True)
