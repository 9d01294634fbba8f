"""Tables and maps for spreadsheets and GIS programs."""

import io
import re
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import PathLike, local_path
from laspated_cvx._inference.estimate import Estimate

_SUFFIXES = (".csv", ".csv.gz", ".parquet", ".gpkg", ".geojson")
_MAP_SUFFIXES = (".gpkg", ".geojson")
_FORMULA_STARTS = ("=", "+", "-", "@")
_PLAIN_NUMBER = r"-?(0|[1-9]\d*)(\.\d+)?"
# What a layer's name cannot start with in a GeoPackage: its own tables, SQLite's, or punctuation.
_RESERVED_START = r"gpkg|sqlite_|ogr_empty_table$|(?!_)[!-/:-@\[-`{-~]"


def cell_table(fit: Estimate) -> pd.DataFrame:
    """Return one row per cell, with its counts and its rate."""
    frame = fit.data.to_frame()
    return frame.assign(intensity=fit.rates.ravel(), identified=fit.identified.values.ravel())


def export(fit: Estimate, path: PathLike) -> None:
    """Write a fit's cells as a table, or its zones as a map, as the suffix says."""
    is_map = Path(path).suffix.lower() in _MAP_SUFFIXES
    write_table(_zone_layer(fit) if is_map else cell_table(fit), path)


def _zone_layer(fit: Estimate) -> gpd.GeoDataFrame:
    """Return a feature per type and zone, with its mean rate over the observed hours."""
    data = fit.data
    if data.zones is None:
        raise InputError("These counts have no zones to draw. Export a .csv or .parquet file.")
    hours, expected = data.exposure.sum("time"), (fit.intensity * data.exposure).sum("time")
    columns = {"arrivals": data.arrivals.sum("time"), "exposure": hours}
    table = xr.Dataset(columns | {"intensity": expected / hours.where(hours > 0)}).to_dataframe()
    shapes = data.zones.frame.geometry.iloc[np.tile(np.arange(len(data.zones)), len(hours))]
    return shapes.reset_index(drop=True).to_frame("geometry").join(table.reset_index())


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table atomically, in the format that the suffix names.

    A named index is written as columns. In CSV, text that a spreadsheet would run as a formula
    gets a leading apostrophe; the other formats have typed columns and keep text unchanged.
    """
    name = local_path(path).name.lower()
    suffix = next((suffix for suffix in _SUFFIXES if name.endswith(suffix)), None)
    if suffix is None:
        raise InputError(f"Cannot write the format of {path}. End its name in {listed(_SUFFIXES)}.")
    named = [level for level in frame.index.names if level is not None and level not in frame]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    frame = frame.rename(columns=str)
    with replacing(path) as draft:
        if suffix == ".parquet":
            _write_parquet(frame, draft)
        elif suffix.startswith(".csv"):
            # Excel reads accents correctly only after a byte-order mark. With CRLF as the line
            # end, a label that holds either character is quoted.
            _without_formulas(frame).to_csv(
                draft,
                index=False,
                encoding="utf-8-sig",
                lineterminator="\r\n",
                compression="gzip" if suffix.endswith(".gz") else None,
            )
        else:
            _write_layer(_for_gis(frame, suffix), draft, suffix)


def _for_gis(frame: pd.DataFrame, suffix: str) -> gpd.GeoDataFrame:
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name is None:
        raise InputError(
            f"A {suffix} file needs geometry, and this has none. Use .csv or .parquet."
        )
    if suffix == ".geojson" and frame.crs is not None:
        frame = frame.to_crs(4326)  # the only system that the GeoJSON standard allows
    labels = frame.select_dtypes("category").columns
    return frame.assign(**{name: frame[name].to_numpy() for name in labels})


def _write_parquet(frame: pd.DataFrame, draft: Path) -> None:
    from pyarrow import ArrowException

    try:
        frame.to_parquet(content := io.BytesIO(), index=False)
    except ArrowException as error:
        raise InputError(f"Cannot write this table as Parquet: {error}") from error
    draft.write_bytes(content.getbuffer())  # Arrow takes only names that are valid UTF-8


def _write_layer(layer: gpd.GeoDataFrame, draft: Path, suffix: str) -> None:
    from pyogrio import write_dataframe
    from pyogrio.errors import DataLayerError, DataSourceError

    # In memory, because pyogrio takes a path with "!" for a place inside an archive.
    content, driver = io.BytesIO(), "GPKG" if suffix == ".gpkg" else "GeoJSON"
    name = draft.stem.encode(errors="replace").decode()
    if driver == "GPKG" and re.match(_RESERVED_START, name, re.IGNORECASE):
        name = f"layer_{name}"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")  # a plain plane has none
        try:
            write_dataframe(layer, content, layer=name, driver=driver)
        except (DataLayerError, DataSourceError) as error:
            raise InputError(f"Cannot write this table as {suffix}: {error}") from error
    draft.write_bytes(content.getbuffer())


def _without_formulas(frame: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame(frame.to_wkt() if isinstance(frame, gpd.GeoDataFrame) else frame).copy()
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind in "OUS":
            codes, labels = pd.factorize(table.iloc[:, position])
            safe = pd.Series([*map(_as_text, labels), None], dtype=object)
            table.isetitem(position, safe.to_numpy()[codes])
    return table.rename(columns=_as_text)


def _as_text(value: object) -> object:
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return value if re.fullmatch(_PLAIN_NUMBER, value) else f"'{value}"
    return value
