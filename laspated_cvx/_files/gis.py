"""Reading shapefile, GeoPackage, GeoJSON and KML files through GDAL."""

import json
import mmap
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio
import pyogrio.raw
import shapely

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.options import advice, option
from laspated_cvx._files.cells import GEOMETRY, Columns, FrameTable, Table, find_columns, name_key
from laspated_cvx._files.encodings import find_encoding
from laspated_cvx._files.packing import SHAPEFILE_PARTS, Unpacked
from laspated_cvx._files.paths import reading

_SUFFIXES = {"shapefile": ".shp", "geopackage": ".gpkg", "flatgeobuf": ".fgb", "kml": ".kml"}
_LINKED_CRS = re.compile(rb'"type"\s*:\s*"(link|url)"', re.IGNORECASE)


@contextmanager
def gis_table(
    source: Unpacked, columns: Columns, layer: str | None, encoding: str | None
) -> Iterator[Table]:
    """Open the chosen layer, or the only one. The folders of a KML file count as one layer."""
    with tempfile.TemporaryDirectory(prefix="laspated-") as scratch:
        with reading(source.name, "a map layer"):
            path = _for_gdal(source, encoding, Path(scratch))
            if path.startswith("GeoJSON:"):
                rows = pyogrio.read_info(path, force_feature_count=True)["features"]
                _check_all_read(Path(path.removeprefix("GeoJSON:")), rows, source.name)
            table: Table = _LayerTable(source, path, columns, layer, encoding)
        if source.format in ("geojson", "kml"):
            # GDAL can only read these from the start, so chunks would cost a pass each.
            whole = pd.concat(table.chunks(2**31 - 1), ignore_index=True)
            table = FrameTable(
                source.name, whole, table.header, crs=table.crs, typed=source.format != "kml"
            )
        yield table


class _LayerTable(Table):
    def __init__(
        self, source: Unpacked, path: str, columns: Columns, layer: str | None, encoding: str | None
    ) -> None:
        self.name, self._path = source.name, path
        self._options: dict[str, Any] = {}
        if source.format == "shapefile":
            self._options = {"encoding": encoding}
        elif path.startswith("GeoJSON:"):
            self._options = {"DATE_AS_STRING": "YES"}  # GDAL would guess the order of 03/04/21
        self._layers = _choose_layers(source, path, layer)
        facts = [pyogrio.read_info(path, layer=at, **self._options) for at in self._layers]
        self.crs = facts[0]["crs"]
        stored = list(dict.fromkeys(str(field) for fact in facts for field in fact["fields"]))
        self.header = stored
        header: list[Any] = stored[:]
        if facts[0]["geometry_type"] is not None:
            header.append(GEOMETRY)
        if source.format == "shapefile" and columns is not None:
            # A shapefile cuts the names of its fields to ten characters.
            cut = {name_key(str(name)[:10]): name for name in columns if len(str(name)) > 10}
            header = [cut.get(name_key(field), field) for field in header]
        positions = find_columns(header, columns, self.name)
        self._fields = {column: [*stored, GEOMETRY][at] for column, at in positions.items()}

    def chunks(self, rows: int) -> Iterator[pd.DataFrame]:
        for layer in self._layers:
            first = 0
            while len(frame := self._read(layer, first, rows)) == rows:
                yield frame
                first += rows
            if len(frame) or not first:
                yield frame

    def _read(self, layer: int, first: int, rows: int) -> pd.DataFrame:
        with reading(self.name, "a map layer"), warnings.catch_warnings():
            # GDAL's remarks on repeated ids, unclosed rings and the like; rings are closed below.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="pyogrio")
            facts, ids, shapes, values = pyogrio.raw.read(
                self._path,
                layer=layer,
                columns=[field for field in self._fields.values() if field != GEOMETRY],
                skip_features=first,
                max_features=rows if rows < 2**31 - 1 else None,
                datetime_as_string=True,
                return_fids=True,
                **self._options,
            )
            found = dict(zip(facts["fields"], values, strict=True))
            if GEOMETRY in self._fields:
                found[GEOMETRY] = shapely.from_wkb(shapes, on_invalid="fix")
        cells = {column: found.get(field) for column, field in self._fields.items()}
        return pd.DataFrame(cells, index=range(len(ids)))


def _for_gdal(source: Unpacked, encoding: str | None, scratch: Path) -> str:
    """Return the name under which GDAL reads the file, and nothing else."""
    path = source.path.absolute()
    suffix = _SUFFIXES.get(source.format, path.suffix.lower())
    # GDAL goes by some suffixes, and pyogrio reads "!" as a step into an archive.
    if "!" in str(path) or path.suffix.lower() != suffix:
        for side in path.parent.iterdir():
            if side.stem == path.stem and side.suffix.lower() in SHAPEFILE_PARTS:
                shutil.copyfile(side, scratch / f"copy{side.suffix.lower()}")
        path = Path(shutil.copyfile(path, scratch / f"copy{suffix}"))
    if source.format == "shapefile":
        present = {side.suffix.lower() for side in path.parent.iterdir() if side.stem == path.stem}
        if ".shx" not in present:
            raise InputError(
                f"{source.name} lacks its .shx file. A shapefile needs its .shx, .dbf and .prj "
                "files beside it."
            )
    elif source.format == "geojson":
        codec, errors = find_encoding(source, encoding)
        if codec != "utf-8":
            text = path.read_text(codec, errors)
            (path := scratch / "data.geojson").write_text(text, "utf-8")
        with (
            path.open("rb") as stream,
            mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as raw,
        ):
            members = re.findall(rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\})*', raw, re.IGNORECASE)
            if any(map(_LINKED_CRS.search, members)):
                raise InputError(f"{source.name} links to its CRS, and only local files are read.")
            if re.match(rb'[^\n]*"Feature"[^\n]*\}\s*\n\x1e?\{', raw):
                return f"GeoJSONSeq:{path}"
            if not re.search(rb'"(Feature(Collection)?|coordinates)"', raw, re.IGNORECASE):
                raise InputError(f"{source.name} is JSON but not GeoJSON: it has no features.")
        return f"GeoJSON:{path}"
    return str(path)


def _check_all_read(path: Path, rows: int, name: str) -> None:
    """Refuse GeoJSON with malformed features, which GDAL passes over without a word."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        if len(re.findall(rb'"geometry"\s*:', raw)) <= rows:
            return
    with reading(name, "GeoJSON"):
        features = json.loads(path.read_bytes()).get("features", [])
    if len(features) > rows:
        odd = [
            at
            for at, feature in enumerate(features)
            if not isinstance(feature, dict) or feature.get("type") != "Feature"
        ]
        raise InputError(
            f"Only {rows:,} of the {len(features):,} features of {name} can be read. Each needs "
            f'"type": "Feature"; see number(s) {listed(odd)}, counted from 0.'
        )


def _choose_layers(source: Unpacked, path: str, layer: str | None) -> list[int]:
    layers = pyogrio.list_layers(path)
    names = [str(name) for name, _ in layers]
    if layer is not None:
        if layer not in names:
            raise InputError(f"{source.name} has no layer {layer!r}. It has {listed(names, 20)}.")
        return [names.index(layer)]
    found = [at for at, (_, shape) in enumerate(layers) if shape is not None]
    found = found or list(range(len(names)))
    if not found:
        raise InputError(f"{source.name} holds no layer.")
    if len(found) > 1 and source.format != "kml":
        how = advice(
            python="layer= in read_events, or pass geopandas.read_file(path, layer=...)",
            command=option("layer"),
        )
        raise InputError(
            f"{source.name} has the layers {listed([names[at] for at in found], 20)}. Choose one "
            f"with {how}."
        )
    return found
