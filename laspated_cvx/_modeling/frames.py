"""The labels of an expression, and how two sets of labels meet."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import DIMS, Bools, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.labels import positions


@dataclass(frozen=True, eq=False)
class Groups:
    """A dimension whose labels are groups of types, zones or times, as ``hour`` is of ``time``.

    ``codes`` gives each position along ``dim`` of the counts its label, or -1 for none.
    """

    dim: str
    codes: Ints
    labels: pd.Index

    @classmethod
    def of_coordinate(cls, cells: xr.DataArray, name: Hashable) -> Groups:
        """Group by a coordinate of the counts."""
        coordinate = cells.coords.variables[name]
        codes, labels = pd.factorize(coordinate.values, use_na_sentinel=False)
        return cls(str(coordinate.dims[0]), codes, pd.Index(labels))

    def equals(self, other: Groups | None) -> bool:
        """Tell whether two dimensions give every position the same label."""
        return self is other or (
            other is not None
            and self.dim == other.dim
            and np.array_equal(self.codes < 0, other.codes < 0)
            and self.labels[self.codes[self.codes >= 0]].equals(
                other.labels[other.codes[other.codes >= 0]]
            )
        )


@dataclass(frozen=True, eq=False)
class Frame:
    """Labels, on an array that takes no memory, beside those of the counts' cells."""

    labels: xr.DataArray
    cells: xr.DataArray
    groups: Mapping[Hashable, Groups] = field(default_factory=dict)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The names of the dimensions."""
        return self.labels.dims

    def relabelled(self, labels: xr.DataArray) -> Frame:
        """Return the frame of a selection."""
        kept = {name: each for name, each in self.groups.items() if name in labels.dims}
        return Frame(labels, self.cells, kept)

    def along(self, dim: str) -> list[Hashable]:
        """Return the dimensions that are type, zone or time itself, or groups of it."""
        groups = self.groups
        return [d for d in self.labels.dims if (groups[d].dim if d in groups else d) == dim]

    def of_operand(self, array: xr.DataArray) -> Frame:
        """Read a DataArray's dimensions as this frame's own, or as coordinates of the counts."""
        groups, known = {}, self.cells.coords.variables
        for dim in array.dims:
            if dim in self.groups and (
                dim not in DIMS or array.sizes[dim] == self.labels.sizes[dim]
            ):
                groups[dim] = self.groups[dim]
            elif dim not in (*DIMS, *self.dims) and dim in known and dim in array.indexes:
                groups[dim] = Groups.of_coordinate(self.cells, dim)
            elif dim not in self.dims and re.fullmatch(r"dim_\d+", str(dim)):
                raise InputError(
                    f"Name the dimensions {listed([dim])}, out of {listed(self.dims)}."
                )
        return Frame(array, self.cells, groups)

    def joined(self, other: Frame, in_cell_order: bool) -> Frame:
        """Return labels to which both frames spread. New dimensions come first, or as in the cells.

        Groups give way to their own dimension, unless one side's are among the other's.
        """
        if self.labels is other.labels:
            return self
        sources = {dim: other for dim in other.dims if dim not in self.dims}
        sources |= dict.fromkeys(self.dims, self)
        for dim in DIMS:
            few, many = sorted((self, other), key=lambda frame: len(frame.along(dim)))
            if all(name in many.dims and _alike(few, many, name) for name in few.along(dim)):
                continue
            whole = [each for each in (self, other) if dim in each.dims and dim not in each.groups]
            for name in {*self.along(dim), *other.along(dim)} - {dim}:
                del sources[name]
            sources[dim] = whole[0] if whole else Frame(self.cells, self.cells)
        if in_cell_order:

            def place(name: Hashable) -> int:
                dim = sources[name].groups[name].dim if name in sources[name].groups else name
                return DIMS.index(dim) if dim in DIMS else len(DIMS)

            sources = {name: sources[name] for name in sorted(sources, key=place)}
        if tuple(sources) == self.dims and all(each is self for each in sources.values()):
            return self
        return self._assembled(sources)

    def _assembled(self, sources: dict[Hashable, Frame]) -> Frame:
        """Take each dimension, with its coordinates, from a frame of its own."""
        groups = {d: each.groups[d] for d, each in sources.items() if d in each.groups}
        if tuple(sources) == DIMS and not groups and all(map(_is_whole, sources.values(), DIMS)):
            return Frame(self.cells, self.cells)
        coords = {k: v for k, v in self.labels.coords.variables.items() if not v.dims}
        for dim, each in sources.items():
            coords |= {k: v for k, v in each.labels.coords.variables.items() if v.dims == (dim,)}
        coords = {k: v for k, v in coords.items() if k not in sources or v.dims == (k,)}
        shape = [each.labels.sizes[dim] for dim, each in sources.items()]
        labels = xr.DataArray(np.broadcast_to(np.int8(0), shape), coords, tuple(sources))
        return Frame(labels, self.cells, groups)

    def spread_to(self, target: Frame, what: str) -> tuple[list[Ints], Bools]:
        """Return, for each axis, the positions that the target's entries take.

        Also mark the entries that take any: one in no group does not.
        """
        indices, reached = [], np.ones((), bool)
        for name in self.dims:
            if name in target.dims and _alike(self, target, name):
                dim, index = name, self._matched(target, name, what)
            else:
                groups = self.groups[name]
                dim, codes = groups.dim, groups.codes[target._places(groups.dim, what)]
                index = self._index(name).get_indexer(groups.labels)[codes]
                if len(missing := np.unique(codes[(index < 0) & (codes >= 0)])):
                    raise InputError(
                        f"{what}: the labels along {name!r} do not match: missing "
                        f"{listed(groups.labels[missing])}."
                    )
                reached = reached & target._on_axis(dim, codes >= 0)
            indices.append(target._on_axis(dim, np.maximum(index, 0)))
        return indices, reached

    def _index(self, dim: Hashable) -> pd.Index:
        return self.labels.get_index(dim)

    def _on_axis(self, dim: Hashable, values: Ints | Bools) -> np.ndarray:
        return values.reshape([-1 if each == dim else 1 for each in self.dims])

    def _matched(self, target: Frame, dim: Hashable, what: str) -> Ints:
        size, wanted = self.labels.sizes[dim], target.labels.sizes[dim]
        if dim in self.labels.xindexes and dim in target.labels.xindexes:
            order = positions(self._index(dim), target._index(dim), dim, what)
            return np.arange(size) if order is None else order
        if size != wanted:
            raise InputError(f"{what}: {dim!r} has length {size}, not {wanted}.")
        return np.arange(size)

    def _places(self, dim: str, what: str) -> Ints | slice:
        """Return where this frame's types, zones or times are among the counts'."""
        if _is_whole(self, dim):
            return slice(None)
        places = self.cells.get_index(dim).get_indexer(self._index(dim))
        if (places < 0).any():
            raise InputError(
                f"{what}: the labels along {dim!r} do not match: unexpected "
                f"{listed(self._index(dim)[places < 0])}."
            )
        return places


def _alike(first: Frame, second: Frame, name: Hashable) -> bool:
    """Tell whether a dimension that two frames have means the same in both."""
    ours, theirs = first.groups.get(name), second.groups.get(name)
    return theirs is None if ours is None else ours.equals(theirs)


def _is_whole(frame: Frame, dim: str) -> bool:
    return frame.labels is frame.cells or frame.labels.get_index(dim).equals(
        frame.cells.get_index(dim)
    )
