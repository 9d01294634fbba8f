"""The package's own file format: named xarray datasets in one netCDF-4 file."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from laspated_cvx._base.errors import InputError, check_limit
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import PathLike, existing_path, reading

FORMAT_VERSION = 1
MAX_LOADED_BYTES = 32 * 2**30

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Holds, as JSON, the attributes that netCDF would refuse or give back as another type.
_JSON_ATTRS = "laspated_json_attrs"
_SMALLEST_COMPRESSED = 64
_OTHER_FORMATS = (".csv", ".gz", ".parquet", ".gpkg", ".geojson", ".shp", ".xlsx")


def write(path: PathLike, kind: str, groups: Mapping[str, xr.Dataset]) -> None:
    """Save datasets as the groups of one file, atomically. `kind` says what they describe."""
    if str(path).lower().endswith(_OTHER_FORMATS):
        raise InputError(f"save writes netCDF, so name the file .nc. For {path}, see Fit.export.")
    root = xr.Dataset(
        attrs={
            "laspated_format": FORMAT_VERSION,
            "laspated_kind": kind,
            "laspated_groups": json.dumps(list(groups)),
        }
    )
    with replacing(path) as draft:
        root.to_netcdf(draft, engine="h5netcdf")
        for name, dataset in groups.items():
            _packed(dataset).to_netcdf(draft, mode="a", group=name, engine="h5netcdf")


def read(path: PathLike) -> tuple[str, dict[str, xr.Dataset]]:
    """Load what `write` saved: the kind, and every dataset in memory."""
    local = existing_path(path)
    foreign = InputError(f"{local} was not saved by laspated_cvx: it is not one of its .nc files.")
    with reading(local, "a saved laspated_cvx file (it may be damaged or cut short)"):
        with local.open("rb") as stream:
            if stream.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
                raise foreign
        with xr.open_dataset(local.absolute(), engine="h5netcdf", decode_cf=False) as root:
            header = dict(root.attrs)
        if "laspated_format" not in header:
            raise foreign
        if int(header["laspated_format"]) > FORMAT_VERSION:
            raise InputError(
                f"{local} has format version {header['laspated_format']}, and this release reads "
                f"up to version {FORMAT_VERSION}. Upgrade laspated-cvx."
            )
        groups, size = {}, 0
        for name in json.loads(header["laspated_groups"]):
            # Without this, xarray would turn numbers whose units are "hours" into time spans.
            with xr.open_dataset(
                local.absolute(), engine="h5netcdf", group=name, decode_timedelta=False
            ) as dataset:
                size += dataset.nbytes
                check_limit("bytes of memory", size, MAX_LOADED_BYTES, f"{local} is too large.")
                groups[name] = _unpacked(dataset.load())
        return str(header["laspated_kind"]), groups


def _packed(dataset: xr.Dataset) -> xr.Dataset:
    """Copy a dataset, shallowly, with attributes and encodings that netCDF keeps exactly."""
    packed = dataset.drop_encoding().copy()
    packed.attrs = _packed_attrs(dataset.attrs)
    for variable in packed.variables.values():
        variable.attrs = _packed_attrs(variable.attrs)
        if variable.dtype.kind in "biuf" and variable.size >= _SMALLEST_COMPRESSED:
            # The checksum turns a flipped bit into an error, not into another count.
            variable.encoding = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
    for name, variable in list(packed.variables.items()):
        if variable.size == 0 and variable.dtype.kind not in "biufM":
            packed[name] = (variable.dims, np.empty(variable.shape, "U1"), variable.attrs)
    return packed


def _packed_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    native = {key: value for key, value in attrs.items() if _is_native(value)}
    others = {key: value for key, value in attrs.items() if key not in native}
    if others:
        native[_JSON_ATTRS] = json.dumps(others, default=lambda value: value.tolist())
    return native


def _is_native(value: object) -> bool:
    if isinstance(value, str):
        return value != "" and "\0" not in value
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _unpacked(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.drop_encoding()
    for attrs in [dataset.attrs, *(variable.attrs for variable in dataset.variables.values())]:
        attrs.update({k: v.item() for k, v in attrs.items() if isinstance(v, np.generic)})
        attrs.update(json.loads(attrs.pop(_JSON_ATTRS, "{}")))
    return dataset
