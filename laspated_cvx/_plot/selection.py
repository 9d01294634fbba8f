"""Choosing cells by their labels."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Bools, Ints
from laspated_cvx._base.errors import InputError, listed


def chosen_positions(cells: xr.DataArray, labels: Mapping[str, Any]) -> dict[Hashable, Ints]:
    """Return the positions that are kept along each dimension that the labels narrow.

    Any coordinate serves, with one label, a list, or a slice that includes both its ends.
    """
    masks: dict[Hashable, Bools] = {}
    for name, wanted in labels.items():
        if name not in cells.coords:
            raise InputError(
                f"{name!r} is neither an option of this plot nor a coordinate. "
                f"Select by {listed(cells.coords, 12)}."
            )
        if wanted is not None:
            (dim,) = cells[name].dims
            masks[dim] = _matches(name, cells[name].to_index(), wanted) & masks.get(dim, True)
            if not masks[dim].any():
                raise InputError(f"No {dim} matches the selection {describe(labels)}.")
    return {dim: np.flatnonzero(mask) for dim, mask in masks.items()}


def _matches(name: str, present: pd.Index, wanted: Any) -> Bools:
    if not isinstance(wanted, slice):
        return np.isin(np.arange(len(present)), _positions(name, present, _as_list(wanted)))
    if wanted.step is not None:
        raise InputError(f"A slice of {name} cannot have a step. List the labels instead.")
    low, high = wanted.start, wanted.stop
    values = np.arange(len(present))
    if present.dtype.kind in "iuf" and not isinstance(low, str) and not isinstance(high, str):
        values = present.to_numpy()
    else:
        low = None if low is None else _positions(name, present, [low])[0]
        high = None if high is None else _positions(name, present, [high])[-1]
    after = values >= (-np.inf if low is None else low)
    before = values <= (np.inf if high is None else high)
    # A slice that ends before it starts goes round, as from 22:00 to 05:00.
    return after | before if low is not None and high is not None and low > high else after & before


def _as_list(wanted: Any) -> list[Any]:
    return list(wanted) if isinstance(wanted, list | tuple | set) else list(np.ravel(wanted))


def _positions(name: str, present: pd.Index, wanted: list[Any]) -> Ints:
    labels = present.unique()
    if absent := [item for item in wanted if not isinstance(item, Hashable) or item not in labels]:
        raise InputError(f"There is no {name} {listed(absent)}. Choose from {listed(labels, 12)}.")
    return np.flatnonzero(present.isin(wanted))


def describe(labels: Mapping[str, Any]) -> str:
    """Word a selection for a title, as in ``EMS, Sat, hour 8 to 17``."""
    words = []
    for name, wanted in labels.items():
        if wanted is None:
            continue
        if isinstance(wanted, slice):
            items = [wanted.start, wanted.stop]
            text = "{} to {}".format(*("…" if end is None else end for end in items))
        else:
            items = _as_list(wanted)
            text = " + ".join(map(str, items)) if len(items) <= 3 else f"({len(items)} chosen)"
        # Words explain themselves, and numbers do not.
        named = name == "zone" or "chosen)" in text or not any(isinstance(i, str) for i in items)
        words.append(f"{name} {text}" if named else text)
    return ", ".join(words)
