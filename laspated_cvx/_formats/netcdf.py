"""The package's own file format: named xarray datasets in one netCDF-4 file."""

import io
import json
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from laspated_cvx._base.errors import InputError, check_limit
from laspated_cvx._base.memory import check_memory
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import PathLike, existing_path, reading
from laspated_cvx._formats.integrity import check_chunks, check_hdf5, seal

FORMAT_VERSION = 2
MAX_LOADED_BYTES = 32 * 2**30

_FREE_MEMORY = "Free some memory, or use a larger machine."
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
    # HDF5 crashes the process after a write that fails, so it writes only to memory.
    variables = [each for dataset in groups.values() for each in dataset.variables.values()]
    hardly_compressed = sum(each.nbytes for each in variables if each.dtype.kind == "f")
    check_memory(f"Saving {path}", hardly_compressed, _FREE_MEMORY)
    with replacing(path) as draft:
        content = io.BytesIO()
        # As one tree: each opening of the file visits all that it already holds.
        tree = {"/": root} | {name: _packed(dataset) for name, dataset in groups.items()}
        xr.DataTree.from_dict(tree).to_netcdf(content, engine="h5netcdf")
        with draft.open("wb") as stream:
            stream.writelines([content.getbuffer(), seal(content.getbuffer())])


def read(path: PathLike) -> tuple[str, dict[str, xr.Dataset]]:
    """Load what `write` saved: the kind, and every dataset in memory."""
    local = existing_path(path)
    with (
        reading(local, "a saved laspated_cvx file (it may be damaged or cut short)"),
        ExitStack() as stack,
    ):
        kind, names = _header(local)
        # Without this, xarray would turn numbers whose units are "hours" into time spans.
        opened = partial(xr.open_dataset, engine="h5netcdf", decode_timedelta=False)
        groups = {name: stack.enter_context(opened(local.absolute(), group=name)) for name in names}
        size = sum(dataset.nbytes for dataset in groups.values())
        check_limit("bytes of memory", size, MAX_LOADED_BYTES, f"{local} is too large.")
        check_memory(f"Loading {local}", size, _FREE_MEMORY)
        return kind, {name: _unpacked(dataset.load()) for name, dataset in groups.items()}


def _header(local: Path) -> tuple[str, list[str]]:
    """Return the kind and the names of the groups, once the file is known to be ours and whole."""
    import h5py

    foreign = InputError(f"{local} was not saved by laspated_cvx: it is not one of its .nc files.")
    with local.open("rb") as stream:
        if not check_hdf5(stream):
            raise foreign
    # Not h5netcdf, whose destructor prints a traceback if the attributes cannot be read.
    with h5py.File(local, "r") as file:
        if "laspated_format" not in (header := dict(file.attrs)):
            raise foreign
        kind, names = _contents(local, header)
        for array in (each for name in names for each in file[name].values()):
            if isinstance(array, h5py.Dataset) and array.fletcher32:
                check_chunks(array)
    return kind, names


def _contents(local: Path, header: Mapping[str, object]) -> tuple[str, list[str]]:
    version, kind, names = (
        np.asarray(header[f"laspated_{key}"]).item() for key in ("format", "kind", "groups")
    )
    if int(version) > FORMAT_VERSION:
        raise InputError(
            f"{local} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade laspated-cvx."
        )
    return kind.decode() if isinstance(kind, bytes) else kind, json.loads(names)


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


def _packed_attrs(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    native: dict[Hashable, object] = {
        key: value for key, value in attrs.items() if _is_native(value)
    }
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
