"""What map servers put in JSON: ArcGIS and GeoJSON features, and word of further pages."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyproj
import shapely

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.cells import Shapes

Json: TypeAlias = dict[str, "Json"] | list["Json"] | str | float | None
Record: TypeAlias = dict[str, Json]

_FEATURE_KEYS = {"attributes", "properties", "geometry", "centroid", "id"}
_LIKE_SECONDS = 3e8, 4e9  # as seconds, 1979 to 2096; as milliseconds, early in 1970
_LAST_MILLISECOND = 253_402_300_799_999  # of the year 9999
_FIRST_MILLISECOND = -62_135_596_800_000


def is_geojson(document: Json) -> bool:
    """Say whether a document is a GeoJSON collection, feature or shape."""
    if not isinstance(document, dict):
        return False
    kind = str(document.get("type")).lower()
    is_shape = kind.endswith(("point", "linestring", "polygon")) and "coordinates" in document
    return is_shape or kind in ("featurecollection", "feature", "geometrycollection")


def is_feature(record: Record) -> bool:
    """Say whether a record is a feature of GeoJSON or ArcGIS."""
    fields = record.get("attributes", record.get("properties"))
    is_bare = isinstance(fields, dict) and "geometry" in record and set(record) <= _FEATURE_KEYS
    return is_bare or (record.get("type") == "Feature" and "geometry" in record)


def check_no_error(document: Record, name: str) -> None:
    """Refuse the answer of a server that sent an error in place of the data."""
    error = document.get("error")
    if error and set(document) <= {"error", "code", "message", "data", "help", "success"}:
        said = error.get("message", error) if isinstance(error, dict) else error
        raise InputError(
            f"{name} is not GeoJSON or a table, but a server's error message: "
            f"{str(document.get('message', said))[:200]!r}. Download it again."
        )


def remarks_on_paging(around: Mapping[str, Json], rows: int, name: str) -> list[str]:
    """Say so if the server that wrote a file marked it as one page of a longer answer."""
    stated = around.get("total") or around.get("total_count") or around.get("nhits")
    total = stated if isinstance(stated, int) else 0
    if around.get("exceededTransferLimit"):
        sign = "is marked exceededTransferLimit"
    elif total > rows and not {"records", "results"}.isdisjoint(around):
        sign = f"states a total of {total:,}"
    else:
        return []
    return [
        f"{name} holds {rows:,} record(s) and {sign}: the server sent one page of a longer "
        "answer. Unless you have the other pages too, events are missing."
    ]


def arcgis_fields(around: Record) -> tuple[set[str], dict[str, str]]:
    """Return the names of the fields that hold dates, and the alias of each field."""
    listed = around.get("fields") if "features" in around else None
    fields = [item for item in listed if isinstance(item, dict)] if isinstance(listed, list) else []
    dates = {str(item.get("name")) for item in fields if item.get("type") == "esriFieldTypeDate"}
    return dates, {str(item.get("name")): str(item.get("alias") or "") for item in fields}


def arcgis_dates(cells: Sequence[Json]) -> pd.Series:
    """Read milliseconds since 1970 in UTC. A column that holds anything else becomes text."""
    values = pd.Series(cells, dtype=object)
    numbers = pd.to_numeric(values, errors="coerce").astype(float)
    if numbers.notna().any() and numbers.dropna().between(*_LIKE_SECONDS).all():
        return numbers  # whose unit is then asked for
    stamps = numbers.clip(_FIRST_MILLISECOND, _LAST_MILLISECOND).to_numpy().astype("M8[ms]")
    times = pd.Series(stamps.astype("M8[us]")).dt.tz_localize("UTC")
    others = numbers.isna() & values.notna() & (values != "")
    if not others.any():
        return times
    return times.astype("string").mask(others, values.astype(str))


def shapes_and_crs(
    cells: Sequence[Json], around: Record, name: str
) -> tuple[pd.Series, pyproj.CRS | None]:
    """Return the features' shapes, with the JSON text of any that is malformed, and their CRS."""
    shapes = np.full(len(cells), None, object)
    points: dict[int, Sequence[Json]] = {}
    for at, cell in enumerate(cells):
        if not isinstance(cell, dict):
            shapes[at] = None if cell is None else json.dumps(cell)
            continue
        pair = cell.get("coordinates") if cell.get("type") == "Point" else None
        pair = pair[:2] if isinstance(pair, list) else [cell.get("x"), cell.get("y")]
        if len(pair) == 2 and type(pair[0]) in (float, int) and type(pair[1]) in (float, int):
            points[at] = pair
        elif cell and cell.get("x", 0) not in (None, "NaN", ""):
            shapes[at] = _shape(cell)
    shapes[list(points)] = shapely.points(np.array(list(points.values()), float).reshape(-1, 2))
    if "transform" in around:
        raise InputError(
            f"{name} has coordinates that were rounded to a screen's pixels. Download it again "
            "without quantizationParameters."
        )
    filled = [cell for cell in cells if isinstance(cell, dict)]
    systems = [around.get("spatialReference")]
    if not systems[0]:
        systems = [cell["spatialReference"] for cell in filled if "spatialReference" in cell]
    found = {_arcgis_crs(json.loads(text), name) for text in set(map(json.dumps, systems))}
    if len(found) > 1:
        raise InputError(f"The features of {name} are in different CRS. Save them all in one.")
    if not found and any("type" in cell for cell in filled):
        crs = around.get("crs")
        named = crs.get("properties") if isinstance(crs, dict) else None
        if isinstance(named, dict):
            found = {pyproj.CRS(named.get("name"))}
        elif not are_not_degrees(shapes):
            found = {pyproj.CRS(4326)}
    return pd.Series(shapes, dtype=object), next(iter(found), None)


def are_not_degrees(cells: pd.Series | Shapes) -> bool:
    """Say whether most shapes lie beyond any longitude, as those in metres do. 0 says nothing."""
    shapes = np.asarray(cells, object)
    reach = np.abs(shapely.bounds(shapes[shapely.is_geometry(shapes)])).max(axis=1, initial=0)
    return bool(2 * (reach > 360).sum() > (reach > 0).sum())


def _shape(cell: Record) -> shapely.Geometry | str:
    with suppress(ValueError, TypeError, shapely.errors.ShapelyError):
        if isinstance(rings := cell.get("rings"), list):
            return _polygon([shapely.Polygon(_pairs(ring)) for ring in rings])
        if isinstance(paths := cell.get("paths"), list):
            return shapely.MultiLineString(list(map(_pairs, paths)))
        if "points" in cell:
            return shapely.MultiPoint(_pairs(cell["points"]))
        if "x" in cell:
            return shapely.Point(_pairs([[cell["x"], cell.get("y", "")]])[0])
        return shapely.from_geojson(json.dumps(cell))
    return json.dumps(cell)


def _pairs(points: Json) -> list[list[float]]:
    """Drop heights and measures."""
    return np.array(points, float, ndmin=2)[:, :2].tolist() if points else []


def _polygon(rings: list[shapely.Polygon]) -> shapely.Geometry:
    """Sort rings into shells and holes by how they nest, since not every program winds them."""
    rings.sort(key=lambda ring: -ring.area)
    inside, outside = shapely.STRtree(rings).query(np.array(rings, object), "covered_by")
    parents = np.full(len(rings), -1)
    np.maximum.at(parents, inside[outside < inside], outside[outside < inside])
    holes: dict[int, list[shapely.LinearRing]] = {}
    for at, parent in enumerate(parents.tolist()):
        if parent in holes:
            holes[parent].append(rings[at].exterior)
        else:
            holes[at] = []
    parts = [shapely.Polygon(rings[at].exterior, inner) for at, inner in holes.items()]
    return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)


def _arcgis_crs(system: Json, name: str) -> pyproj.CRS | None:
    given = system if isinstance(system, dict) else {}
    codes = [given[key] for key in ("latestWkid", "wkid") if given.get(key)]
    # Esri's own codes for Web Mercator differ from EPSG's only in name.
    codes = [3857 if code in (102100, 102113, 900913) else code for code in codes]
    spellings = [f"{authority}:{code}" for code in codes for authority in ("EPSG", "ESRI")]
    spellings += [str(given[key]) for key in ("wkt2", "wkt") if given.get(key)]
    for spelling in spellings:
        with suppress(pyproj.exceptions.CRSError):
            return pyproj.CRS(spelling)
    if spellings:
        raise InputError(f"{name} has a spatialReference that is not known: {str(system)[:200]}.")
    return None
