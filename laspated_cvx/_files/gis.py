"""Reading shapefile, GeoPackage, GeoJSON and KML files through GDAL."""

import json
import mmap
import re
import shutil
import tempfile
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio
import pyogrio.raw
import pyproj
import shapely
from numpy.typing import NDArray

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.options import advice, option
from laspated_cvx._files.cells import (
    GEOMETRY,
    Columns,
    FrameTable,
    Table,
    find_columns,
    header_score,
    name_key,
)
from laspated_cvx._files.encodings import find_encoding, guess_encoding
from laspated_cvx._files.features import are_not_degrees, remarks_on_paging
from laspated_cvx._files.packing import SHAPEFILE_PARTS, Unpacked
from laspated_cvx._files.paths import reading

_SUFFIXES = {"shapefile": ".shp", "geopackage": ".gpkg", "flatgeobuf": ".fgb", "kml": ".kml"}
_LINKED_CRS = re.compile(rb'"type"\s*:\s*"(link|url)"', re.IGNORECASE)
_ALL_ROWS = 2**31 - 1
_BYTES_AS_THEY_ARE = "ISO-8859-1"
# The marks in a .dbf file for no code page, and for "that of the computer".
_OPEN_CODE_PAGES = (0x00, 0x57)


@contextmanager
def gis_table(
    source: Unpacked, columns: Columns, layer: str | None, encoding: str | None
) -> Iterator[Table]:
    """Open the chosen layer, or the only one. The folders of a KML file count as one layer."""
    with tempfile.TemporaryDirectory(prefix="laspated-") as scratch:
        with reading(source.name, "a map layer"):
            path = _for_gdal(source, Path(scratch))
            if source.format == "json":
                table: Table = _geojson_table(source, path, columns, layer, encoding, Path(scratch))
            else:
                table = _LayerTable(source, str(path), columns, layer, encoding)
        yield _held_whole(table, typed=False) if source.format == "kml" else table


def _held_whole(table: Table, *, typed: bool) -> FrameTable:
    """Read a layer that GDAL can only read from the start, where chunks would cost a pass each."""
    whole = pd.concat(table.chunks(_ALL_ROWS), ignore_index=True)
    return FrameTable(table.name, whole, table.header, crs=table.crs, typed=typed)


class _LayerTable(Table):
    def __init__(
        self, source: Unpacked, path: str, columns: Columns, layer: str | None, encoding: str | None
    ) -> None:
        self.name, self._path, self._format = source.name, path, source.format
        self._options: dict[str, str | None] = {}
        self._codec: tuple[str, str] | None = None  # if the text is decoded here, not by GDAL
        if source.format == "shapefile":
            self._codec = None if encoding else _undeclared_codec(Path(path), self.name)
            self._options = {"encoding": _BYTES_AS_THEY_ARE if self._codec else encoding}
        elif source.format == "json":
            self._options = {"DATE_AS_STRING": "YES"}  # GDAL would guess the order of 03/04/21
        self._layers = _choose_layers(source, path, layer)
        facts = [pyogrio.read_info(path, layer=at, **self._options) for at in self._layers]
        dotted = [name for name in columns or () if "." in str(name)]
        if (
            source.format == "json"
            and dotted
            and header_score(facts[0]["fields"], dotted) < len(dotted)
        ):
            self._options |= {"FLATTEN_NESTED_ATTRIBUTES": "YES", "NESTED_ATTRIBUTE_SEPARATOR": "."}
            facts = [pyogrio.read_info(path, **self._options)]
        self.crs = _defined_crs(facts[0]["crs"], facts[0]["total_bounds"], as_layer=columns is None)
        stored = list(dict.fromkeys(str(field) for fact in facts for field in fact["fields"]))
        self.header = list(map(self._decoded, stored))
        header: list[Hashable] = [*self.header]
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
            while True:
                frame, ids = self._read(layer, first, rows)
                if len(frame) or not first:
                    yield frame
                if len(frame) < rows:
                    break
                # Skipping counts a shapefile's deleted records, but no other format's gaps.
                first = int(ids[-1]) + 1 if self._format == "shapefile" else first + rows

    def _read(self, layer: int, first: int, rows: int) -> tuple[pd.DataFrame, NDArray[np.int64]]:
        with reading(self.name, "a map layer"), warnings.catch_warnings():
            # GDAL's remarks on repeated ids, unclosed rings and the like; rings are closed below.
            warnings.filterwarnings("ignore", category=RuntimeWarning, module="pyogrio")
            facts, ids, shapes, values = pyogrio.raw.read(
                self._path,
                layer=layer,
                columns=[field for field in self._fields.values() if field != GEOMETRY],
                skip_features=first,
                max_features=rows if rows < _ALL_ROWS else None,
                datetime_as_string=True,
                return_fids=True,
                **self._options,
            )
            found = dict(zip(facts["fields"], map(self._recoded, values), strict=True))
            if GEOMETRY in self._fields:
                found[GEOMETRY] = shapely.from_wkb(shapes, on_invalid="fix")
        cells = {column: found.get(field) for column, field in self._fields.items()}
        return pd.DataFrame(cells, index=range(len(ids))), ids

    def _decoded(self, text: str) -> str:
        return text.encode(_BYTES_AS_THEY_ARE).decode(*self._codec) if self._codec else text

    def _recoded(self, cells: NDArray[np.generic]) -> NDArray[np.generic]:
        if self._codec is None or cells.dtype != object:
            return cells
        codes, texts = pd.factorize(cells)
        return np.array([*map(self._decoded, texts), None], object)[codes]


def _undeclared_codec(path: Path, name: str) -> tuple[str, str] | None:
    """Find the encoding of a shapefile as that of text, unless it is declared or plain ASCII."""
    sides = _side_files(path)
    if ".dbf" not in sides or (".cpg" in sides and sides[".cpg"].read_bytes().strip()):
        return None
    with sides[".dbf"].open("rb") as stream:
        head = stream.read(32)
        fields = stream.read(max(0, int.from_bytes(head[8:10], "little") - 32))
        names = b" ".join(fields[at : at + 11].split(b"\0")[0] for at in range(0, len(fields), 32))

        def blocks() -> Iterator[bytes]:
            stream.seek(len(head) + len(fields))
            yield names + b" "
            while block := stream.read(2**20):
                yield block

        if all(map(bytes.isascii, blocks())):
            return None
        declared = len(head) == 32 and head[29] not in _OPEN_CODE_PAGES
        codec = guess_encoding(blocks(), name, legacy="declared" if declared else None)
    return None if codec[0] == "declared" else codec


def _defined_crs(
    stated: str | None, bounds: tuple[float, ...] | None, *, as_layer: bool
) -> pyproj.CRS | None:
    """Return a layer's CRS, or None for the stand-ins that GeoPackage has for a missing one."""
    crs = None if stated is None else pyproj.CRS(stated)
    if crs is None or not re.fullmatch(r"undefined( geographic| cartesian)? srs", crs.name.lower()):
        return crs
    # Events are in degrees unless told otherwise, but a layer without a CRS is on a plane.
    in_degrees = crs.is_geographic and bounds is not None and np.abs(bounds).max() <= 360
    return crs if as_layer and in_degrees else None


def _side_files(path: Path) -> dict[str, Path]:
    sides = (side for side in path.parent.iterdir() if side.stem == path.stem)
    return {side.suffix.lower(): side for side in sides if side.suffix.lower() in SHAPEFILE_PARTS}


def _for_gdal(source: Unpacked, scratch: Path) -> Path:
    """Return a path under which GDAL reads the file, and nothing else."""
    path = source.path.absolute()
    suffix = _SUFFIXES.get(source.format, path.suffix.lower())
    # GDAL goes by some suffixes, and pyogrio reads "!" as a step into an archive.
    if "!" in str(path) or path.suffix.lower() != suffix:
        for side_suffix, side in _side_files(path).items():
            shutil.copyfile(side, scratch / f"copy{side_suffix}")
        path = Path(shutil.copyfile(path, scratch / f"copy{suffix}"))
    if source.format == "shapefile" and ".shx" not in _side_files(path):
        raise InputError(
            f"{source.name} lacks its .shx file. A shapefile needs its .shx, .dbf and .prj "
            "files beside it."
        )
    return path


def _geojson_table(
    source: Unpacked,
    path: Path,
    columns: Columns,
    layer: str | None,
    encoding: str | None,
    scratch: Path,
) -> FrameTable:
    codec, errors = find_encoding(source, encoding)
    if (codec, errors) != ("utf-8", "strict"):
        text = path.read_text(codec, errors)
        (path := scratch / "data.geojson").write_text(text, "utf-8")
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        members = re.findall(rb'"crs"\s*:\s*\{(?:[^{}]|\{[^{}]*\})*', raw, re.IGNORECASE)
        if any(map(_LINKED_CRS.search, members)):
            raise InputError(f"{source.name} links to its CRS, and only local files are read.")
        shapes = len(re.findall(rb'"geometry"\s*:', raw))
        # ArcGIS puts this mark before the features or after them.
        is_one_page = re.search(rb'"exceededTransferLimit"\s*:\s*true', raw[:4096] + raw[-4096:])
    table = _held_whole(_LayerTable(source, f"GeoJSON:{path}", columns, layer, None), typed=True)
    if shapes > len(table.frame):
        _check_all_read(path, len(table.frame), source.name)
    if not members and GEOMETRY in table.frame and are_not_degrees(table.frame[GEOMETRY]):
        table.crs = None
    paging = {"exceededTransferLimit": is_one_page is not None}
    table.remarks += remarks_on_paging(paging, len(table.frame), source.name)
    return table


def _check_all_read(path: Path, rows: int, name: str) -> None:
    """Refuse GeoJSON with malformed features, which GDAL passes over without a word."""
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
