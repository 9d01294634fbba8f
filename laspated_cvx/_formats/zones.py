"""Zones as plain arrays, for saving."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.errors import InputError
from laspated_cvx._space import Zones, ends_of, geometry_of, is_paired
from laspated_cvx._space.partition import Lattice, Partition
from laspated_cvx._space.projection import as_crs
from laspated_cvx._space.rings import Rings


def to_dataset(zones: Zones) -> xr.Dataset:
    """Write every vertex exactly, so that the zones read back locate every point as these do."""
    partition = geometry_of(ends_of(zones)).partition
    rings = Rings.of(partition.shapes)
    labels = partition.labels
    arrays = {
        "label": ("zone", np.array(labels.tolist())),
        "vertices": (("vertex", "axis"), rings.vertices),
        "ring_size": ("ring", np.bincount(rings.ring_of_vertex)),
        "part_of_ring": ("ring", rings.part_of_ring),
        "zone_of_part": ("part", rings.shape_of_part),
        "edges": (("edge", "end"), partition.edges),
    }
    if partition.lattice is not None:
        arrays["grid_x"] = ("grid_line_x", partition.lattice.xs)
        arrays["grid_y"] = ("grid_line_y", partition.lattice.ys)
        arrays["whole_cells"] = (("grid_row", "grid_column"), partition.lattice.whole)
    columns = {} if partition.columns is None else dict(partition.columns.items())
    for position, column in enumerate(columns.values()):
        values = column.to_numpy()
        arrays[f"column_{position}"] = (
            "zone",
            values.astype(str) if values.dtype == object else values,
        )
    attrs = {
        "zoning": partition.kind,
        "crs": "none" if partition.crs is None else partition.crs.to_wkt(),
        "slack": partition.slack,
        "columns": json.dumps(list(columns)),
    }
    return xr.Dataset(arrays, attrs=attrs | ({"paired": True} if is_paired(zones) else {}))


def from_dataset(saved: xr.Dataset) -> Zones:
    """Undo `to_dataset`."""
    try:
        labels = pd.Index(saved["label"].values.tolist())
        sizes = saved["ring_size"].values
        rings = Rings(
            saved["vertices"].values,
            np.repeat(np.arange(len(sizes)), sizes),
            saved["part_of_ring"].values,
            saved["zone_of_part"].values,
            len(labels) if len(sizes) else 0,
        )
        lattice = None
        if "whole_cells" in saved:
            lattice = Lattice(*(saved[name].values for name in ("grid_x", "grid_y", "whole_cells")))
        names = json.loads(saved.attrs["columns"])
        columns = {name: saved[f"column_{k}"].values for k, name in enumerate(names)}
        partition = Partition(
            str(saved.attrs["zoning"]),
            rings.shapes(),
            None if saved.attrs["crs"] == "none" else as_crs(saved.attrs["crs"]),
            labels,
            np.array(saved["edges"].values, dtype=np.int64),
            float(saved.attrs["slack"]),
            lattice,
            pd.DataFrame(columns, index=range(len(labels))),
        )
    except (KeyError, ValueError, IndexError) as error:
        raise InputError(f"The saved zones are damaged: {error}") from error
    return Zones(partition).pairs() if saved.attrs.get("paired") else Zones(partition)
