"""A fit as datasets of plain arrays, for saving."""

from dataclasses import dataclass, field

import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import DIMS, Bools, Floats
from laspated_cvx._base.errors import InputError, LaspatedError
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._files.paths import PathLike
from laspated_cvx._formats import counts, dated, netcdf, zones
from laspated_cvx._formats.labels import decode_labels, encode_labels
from laspated_cvx._inference.dated.parts import Dated
from laspated_cvx._inference.estimate import rate_units
from laspated_cvx._space import Zones

_PLAIN = ("converged", "solver", "method", "choices")
_BASELINE = "baseline_"
_DATED_FITS = ("totals", "shares")


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a solve found, in a form that outlives its model. The arrays must not be changed."""

    rates: Floats
    # A row of iteration, upper bound and lower bound for each certified iterate.
    history: Floats
    formula: dict[str, str]
    coefficients: xr.DataArray | None = None
    # None unless the rates are βᵀx / D alone.
    covariates: xr.DataArray | None = None
    # By name, unless the model's only variable is the rates or their coefficients.
    variables: dict[str, xr.DataArray] = field(default_factory=dict)
    # The names of those inside exp.
    effects: tuple[str, ...] = ()
    weights: dict[str, float] = field(default_factory=dict)
    dated: Dated | None = None
    # Whether the rates are those of the events without a location too.
    partial: bool = False
    # The baseline b of self-exciting rates.
    unexcited: xr.DataArray | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedFit:
    """All that a file holds of a fit."""

    data: Counts
    findings: Findings
    identified: Bools
    duals: dict[str, xr.DataArray]
    upper: float
    lower: float
    bound: str
    note: str
    converged: bool
    solver: str
    method: str
    choices: dict[str, object]
    baseline: "SavedFit | None" = None
    dated: "dict[str, SavedFit]" = field(default_factory=dict)


def save_fit(fit: SavedFit, path: PathLike) -> None:
    """Write a fit with its counts to one file."""
    netcdf.write(path, "fit", _to_groups(fit) | counts.to_groups(fit.data))


def _to_groups(fit: SavedFit) -> dict[str, xr.Dataset]:
    found, layout = fit.findings, layout_of(fit.data)
    attrs = {name: getattr(fit, name) for name in _PLAIN} | {
        "certificate": {name: getattr(fit, name) for name in ("upper", "lower", "bound", "note")},
        "formula": found.formula,
        "effects": list(found.effects),
        "weights": found.weights,
        "partial": found.partial,
        "duals": list(fit.duals),
        "variables": list(found.variables),
    }
    main = xr.Dataset(
        {
            "intensity": (DIMS, found.rates, {"units": rate_units(fit.data)}),
            "identified": (DIMS, fit.identified),
            "history": (("iteration", "column"), found.history),
        },
        {dim: encode_labels(dim, labels) for dim, labels in zip(DIMS, layout.labels, strict=True)},
        attrs,
    )
    arrays = {"coefficients": found.coefficients, "covariates": found.covariates}
    arrays["unexcited"] = found.unexcited
    arrays |= {f"dual_{k}": array for k, array in enumerate(fit.duals.values())}
    arrays |= {f"variable_{k}": array for k, array in enumerate(found.variables.values())}
    groups = {name: _dataset(array) for name, array in arrays.items() if array is not None}
    groups |= {} if found.dated is None else dated.to_groups(found.dated)
    inner = {} if fit.baseline is None else {_BASELINE: _to_groups(fit.baseline)}
    inner |= {f"{k}_": _to_groups(own) | counts.to_groups(own.data) for k, own in fit.dated.items()}
    groups |= {prefix + name: each for prefix, own in inner.items() for name, each in own.items()}
    return {"fit": main} | groups


def read_saved(path: PathLike) -> SavedFit | Counts | Zones:
    """Read a saved fit, counts or zones."""
    kind, groups = netcdf.read(path)
    if kind == "counts":
        return counts.from_groups(groups)
    if kind == "zones":
        return zones.from_dataset(groups["zones"])
    if kind != "fit":
        raise InputError(f"{path} holds a {kind!r}, which this release cannot read.")
    try:
        return _from_groups(groups, counts.from_groups(groups))
    except LaspatedError:
        raise
    except (LookupError, ValueError, TypeError) as error:
        raise InputError(f"The saved fit is damaged or incomplete: {error!r}.") from error


def _from_groups(groups: dict[str, xr.Dataset], data: Counts) -> SavedFit:
    main = groups["fit"]

    def within(prefix: str) -> dict[str, xr.Dataset]:
        return {k.removeprefix(prefix): each for k, each in groups.items() if k.startswith(prefix)}

    def numbered(prefix: str) -> dict[str, xr.DataArray]:
        names = main.attrs.get(f"{prefix}s", [])
        return {name: _array(groups[f"{prefix}_{k}"]) for k, name in enumerate(names)}

    def optional(name: str) -> xr.DataArray | None:
        return _array(groups[name]) if name in groups else None

    findings = Findings(
        rates=main["intensity"].values,
        history=main["history"].values,
        formula=main.attrs["formula"],
        coefficients=optional("coefficients"),
        covariates=optional("covariates"),
        unexcited=optional("unexcited"),
        variables=numbered("variable"),
        effects=tuple(main.attrs.get("effects", ())),
        weights=main.attrs.get("weights", {}),
        dated=dated.from_groups(groups),
        partial=bool(main.attrs.get("partial")),
    )
    inner, by_date = within(_BASELINE), {name: within(f"{name}_") for name in _DATED_FITS}
    return SavedFit(
        data=data,
        baseline=_from_groups(inner, data) if inner else None,
        dated={k: _from_groups(own, counts.from_groups(own)) for k, own in by_date.items() if own},
        findings=findings,
        identified=main["identified"].values,
        duals=numbered("dual"),
        **main.attrs["certificate"],
        **{name: main.attrs[name] for name in _PLAIN},
    )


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
    coords: dict[str, object] = {}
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
