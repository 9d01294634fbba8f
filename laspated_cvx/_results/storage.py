"""A fit as datasets of plain arrays, for saving."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import DIMS
from laspated_cvx._base.errors import InputError, LaspatedError
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts import storage as count_storage
from laspated_cvx._files.labels import decode_labels, encode_labels
from laspated_cvx._results.certificate import Certificate

if TYPE_CHECKING:
    from laspated_cvx._results.fit import Fit

_PLAIN = ("converged", "solver", "method", "choices")


def to_groups(fit: "Fit") -> dict[str, xr.Dataset]:
    """Describe a fit wholly, but for its model."""
    attrs = {name: getattr(fit, name) for name in _PLAIN} | {
        "certificate": asdict(fit.certificate),
        "formula": fit._formula,
        "duals": list(fit.duals),
        "extras": list(fit._extras),
        "variables": list(fit._variables),
    }
    main = xr.Dataset(
        {
            "intensity": (DIMS, fit._rates, fit.intensity.attrs),
            "identified": (DIMS, fit.identified.values),
            "history": (("iteration", "column"), fit._history),
        },
        {
            dim: encode_labels(dim, labels)
            for dim, labels in zip(DIMS, layout_of(fit.data).labels, strict=True)
        },
        attrs,
    )
    arrays = {"coefficients": fit._coefficients, "covariates": fit._covariates}
    arrays |= {f"dual_{k}": array for k, array in enumerate(fit.duals.values())}
    arrays |= {f"extra_{k}": array for k, array in enumerate(fit._extras.values())}
    arrays |= {f"variable_{k}": array for k, array in enumerate(fit._variables.values())}
    groups = {name: _dataset(array) for name, array in arrays.items() if array is not None}
    return {"fit": main} | groups | count_storage.to_groups(fit.data)


def from_groups(groups: dict[str, xr.Dataset]) -> dict[str, Any]:
    """Return the fields of the fit that `to_groups` described."""

    def numbered(prefix: str) -> dict[str, xr.DataArray]:
        names = main.attrs.get(f"{prefix}s", [])
        return {name: _array(groups[f"{prefix}_{k}"]) for k, name in enumerate(names)}

    try:
        main = groups["fit"]
        fields = {name: main.attrs[name] for name in _PLAIN}
        fields |= {
            f"_{n}": _array(groups[n]) for n in ("coefficients", "covariates") if n in groups
        }
        return fields | {
            "data": Counts(*count_storage.from_groups(groups)),
            "certificate": Certificate(**main.attrs["certificate"]),
            "_rates": main["intensity"].values,
            "_history": main["history"].values,
            "_formula": main.attrs["formula"],
            "_extras": numbered("extra"),
            "_variables": numbered("variable"),
            "_saved_duals": numbered("dual"),
            "_saved_identified": main["identified"].values,
        }
    except LaspatedError:
        raise
    except (LookupError, ValueError, TypeError) as error:
        raise InputError(f"The saved fit is damaged or incomplete: {error!r}.") from error


def _dataset(array: xr.DataArray) -> xr.Dataset:
    """Number the dimensions and coordinates, since users' names need not suit netCDF."""
    axes = {dim: f"axis_{k}" for k, dim in enumerate(array.dims)}
    coords = {name: coord for name, coord in array.coords.items() if coord.ndim <= 1}
    saved = {
        f"coordinate_{k}": encode_labels(
            axes[c.dims[0]] if c.ndim else "scalar", c.values.reshape(-1)
        )
        for k, c in enumerate(coords.values())
    }
    attrs = {"name": array.name, "dims": list(array.dims), "coordinates_named": list(coords)}
    return xr.Dataset(
        {"values": (list(axes.values()), array.values, array.attrs)} | saved, attrs=attrs
    )


def _array(saved: xr.Dataset) -> xr.DataArray:
    values, dims = saved["values"], saved.attrs["dims"]
    coords: dict[str, Any] = {}
    for k, name in enumerate(saved.attrs["coordinates_named"]):
        coord = saved[f"coordinate_{k}"]
        labels = decode_labels(coord)
        if coord.dims == ("scalar",):
            coords[name] = ((), labels.reshape(()))
        else:
            dim = dims[values.dims.index(coord.dims[0])]
            index = pd.Index(labels, tupleize_cols=False).infer_objects()
            coords[name] = (dim, index.to_numpy() if labels.dtype == object else labels)
    return xr.DataArray(values.values, coords, dims, saved.attrs["name"], values.attrs)
