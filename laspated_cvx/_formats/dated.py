"""The dated parts of a fit as datasets of plain arrays."""

from dataclasses import fields

import numpy as np
import xarray as xr

from laspated_cvx._inference.dated.covariates import Covariate
from laspated_cvx._inference.dated.parts import Dated
from laspated_cvx._inference.dated.walks import Walks

_MAIN, _WALKS = "dated", ("total", "types", "zones")


def to_groups(dated: Dated) -> dict[str, xr.Dataset]:
    """Return a group for the whole, for each set of walks, and for each covariate."""
    parts = {f"{_MAIN}_{name}": getattr(dated, name) for name in _WALKS}
    parts |= {f"{_MAIN}_covariate_{k}": each for k, each in enumerate(dated.covariates)}
    groups = {name: _dataset(each) for name, each in parts.items() if each is not None}
    return {_MAIN: _dataset(dated).assign_attrs(covariates=len(dated.covariates))} | groups


def from_groups(groups: dict[str, xr.Dataset]) -> Dated | None:
    """Read what `to_groups` made, if it is there."""
    if _MAIN not in groups:
        return None
    own = _fields(groups[_MAIN])
    for name in _WALKS:
        saved = groups.get(f"{_MAIN}_{name}")
        own[name] = None if saved is None else Walks(**_fields(saved))
    saved_covariates = (groups[f"{_MAIN}_covariate_{k}"] for k in range(own["covariates"]))
    own["covariates"] = tuple(Covariate(**_fields(each)) for each in saved_covariates)
    own["holidays"] = tuple(own["holidays"])
    return Dated(**own)


def _dataset(part: Dated | Walks | Covariate) -> xr.Dataset:
    """Keep the arrays as variables, and the plain values as attributes."""
    found = xr.Dataset()
    for name in (each.name for each in fields(part) if each.name not in (*_WALKS, "covariates")):
        if isinstance(value := getattr(part, name), np.ndarray):
            found[name] = ([f"{name}_{axis}" for axis in range(value.ndim)], value)
        else:
            found.attrs[name] = value
    return found


def _fields(saved: xr.Dataset) -> dict:
    return saved.attrs | {name: each.values for name, each in saved.items()}
