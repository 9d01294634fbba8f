"""Coordinate systems, and moving points and shapes between them."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._space.longitude import in_one_piece, unwound, wrapped
from laspated_cvx._space.rings import Rings, Shapes, repaired

LONLAT = CRS.from_epsg(4326)

# A side that a projection bends is followed to within this share of the region's extent.
BEND = 1e-8
_MOST_HALVINGS = 18


def as_crs(crs: Any) -> CRS | None:
    """Read a CRS. One that is not tied to the Earth counts as none."""
    if crs is None:
        return None
    try:
        found = CRS.from_user_input(crs)
    except CRSError as error:
        raise InputError(f"Unknown crs {crs!r}. Give an EPSG code, such as 4326.") from error
    return found if found.is_geographic or found.is_projected else None


def is_lonlat(crs: CRS | None) -> bool:
    """Say whether coordinates are longitudes and latitudes."""
    return crs is not None and crs.is_geographic


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Say whether coordinates mean the same in both systems."""
    if first is None or second is None:
        return first is second
    return first.equals(second, ignore_axis_order=True)


def crs_name(crs: CRS | None) -> str:
    """Name a CRS, for a message."""
    return "a plain plane" if crs is None else crs.name


def check_comparable(crs: CRS | None, what: str, other: CRS | None, other_what: str) -> None:
    """Refuse two inputs of which only one has a place on Earth."""
    if (crs is None) == (other is None):
        return
    bare, placed = (what, other_what) if crs is None else (other_what, what)
    raise InputError(
        f"There is no CRS for the {bare}, but there is one for the {placed} "
        f"({crs_name(crs or other)}). A shapefile may have lost its .prj file. Name the CRS, with "
        "layer.set_crs(4326) or crs=4326 for longitude and latitude, or use crs=None throughout "
        "for a plain plane."
    )


@lru_cache(maxsize=32)
def _transformer(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(f"The CRS {source.name} cannot be converted to {target.name}.") from error


def project(x: Floats, y: Floats, source: CRS | None, target: CRS | None) -> tuple[Floats, Floats]:
    """Move points to another CRS. Those that have no place there become NaN."""
    if source is None or target is None or same_crs(source, target):
        return x, y
    # pyproj reads an array of one element as a scalar, which NumPy warns of.
    given = (x.tolist(), y.tolist()) if len(x) == 1 else (x, y)
    moved = np.array(_transformer(source, target).transform(*given), dtype=float)
    moved[:, ~np.isfinite(moved).all(axis=0)] = np.nan
    return moved[0], moved[1]


def reproject(shapes: Shapes, source: CRS | None, target: CRS | None) -> Shapes:
    """Move shapes to another CRS, with more vertices where their sides bend."""
    if same_crs(source, target):
        return shapes

    def forward(vertices: Floats) -> Floats:
        image = np.column_stack(project(vertices[:, 0], vertices[:, 1], source, target))
        if np.isnan(image).any():
            raise InputError(
                f"Some coordinates in {crs_name(source)} have no place in {crs_name(target)}. "
                "Check that the layer's CRS is right, and that crs= suits the region."
            )
        return image

    if is_lonlat(source) and not is_lonlat(target):
        # A side right round the Earth would look like a leap.
        shapes = shapely.segmentize(shapes, 45)
    rings = Rings.of(shapes)
    if not len(rings.vertices):
        return shapes
    if is_lonlat(target):
        return in_one_piece(unwound(traced(rings, forward, lonlat=True)))
    image = traced(rings, forward, lonlat=False)
    _check_not_torn(image, target)
    return repaired(image.shapes())


def _check_not_torn(rings: Rings, crs: CRS | None) -> None:
    """Refuse rings with a side that leaps from one edge of a projection to the other."""
    start, end = rings.vertices[rings.segments], rings.vertices[rings.segments + 1]
    long = np.abs(end - start).max(axis=1) > np.ptp(rings.vertices, axis=0).max() / 4
    start, end = start[long], end[long]
    # The two ends of a leap are at one place on Earth.
    (lon, lat), (end_lon, end_lat) = (project(p[:, 0], p[:, 1], crs, LONLAT) for p in (start, end))
    degrees = np.hypot(wrapped(end_lon - lon), end_lat - lat)
    if (degrees < 1e-8 * np.hypot(*(end - start).T)).any():
        raise InputError(
            f"The region crosses the line where {crs_name(crs)} cuts the Earth open. "
            "Leave out crs=, or choose a projection centred on the region."
        )


def traced(
    rings: Rings,
    forward: Callable[[Floats], Floats],
    *,
    lonlat: bool,
    tolerance: float | None = None,
) -> Rings:
    """Map rings through a function, halving each side until its image is straight."""

    def offsets(points: Floats, origins: Floats) -> Floats:
        steps = points - origins
        if lonlat:
            steps[:, 0] = wrapped(steps[:, 0])
        return steps

    source, ring, active = rings.vertices, rings.ring_of_vertex, rings.segments
    image = forward(source)
    if tolerance is None:
        tolerance = BEND * np.ptp(offsets(image, image[:1]), axis=0).max()
    tolerance = max(tolerance, 1e-13 * np.abs(image).max())
    for _ in range(_MOST_HALVINGS):
        start, end = source[active], source[active + 1]
        chord = offsets(image[active + 1], image[active])
        square = np.maximum((chord**2).sum(axis=1), 1e-300)
        bent = np.zeros(len(active), dtype=bool)
        # Two probes, since a side bent like an S passes through its chord's middle.
        for probe in ((2 * start + end) / 3, (start + 2 * end) / 3):
            step = offsets(forward(probe), image[active])
            along = np.clip((step * chord).sum(axis=1), 0, square) / square
            bent |= np.hypot(*(step - along[:, None] * chord).T) > tolerance
        if not bent.any():
            break
        middle, after = (start[bent] + end[bent]) / 2, active[bent] + 1
        source = np.insert(source, after, middle, axis=0)
        image = np.insert(image, after, forward(middle), axis=0)
        ring = np.insert(ring, after, ring[after])
        added = after + np.arange(len(after))
        active = np.column_stack([added - 1, added]).ravel()
    return replace(rings, vertices=image, ring_of_vertex=ring)
