"""Coordinate systems, and moving points and shapes between them."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError
from pyproj.transformer import TransformerGroup

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import advice, option
from laspated_cvx._space.longitude import in_one_piece, unwound, wrapped
from laspated_cvx._space.rings import Rings, Shapes, repaired

CRSLike = CRS | int | str | None

LONLAT = CRS.from_epsg(4326)

# A side that a projection bends is followed to within this share of the region's extent.
BEND = 1e-8
_MOST_HALVINGS = 18


def as_crs(crs: CRSLike) -> CRS | None:
    """Read a CRS. One that is not tied to the Earth counts as none."""
    if crs is None:
        return None
    try:
        found = CRS.from_user_input(crs)
    except CRSError as error:
        given = advice(python=f"crs {crs!r}", command=option("crs", crs))
        raise InputError(f"Unknown {given}. Give an EPSG code, such as 4326.") from error
    return found if found.is_geographic or found.is_projected else None


def is_lonlat(crs: CRS | None) -> bool:
    """Say whether coordinates are longitudes and latitudes in degrees. Grads are like a plane."""
    return (
        crs is not None
        and crs.is_geographic
        and abs(np.degrees(crs.axis_info[0].unit_conversion_factor) - 1) < 1e-6
    )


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
    how = advice(python="layer.set_crs(4326) or ", command="") + option("crs", 4326)
    plane = advice(python="crs=None", command="--crs none")
    raise InputError(
        f"There is no CRS for the {bare}, but there is one for the {placed} "
        f"({crs_name(crs or other)}). A shapefile may have lost its .prj file. Name the CRS, with "
        f"{how} for longitude and latitude, or use {plane} throughout for a plain plane."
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
                f"Check that the layer's CRS is right, and that {option('crs')} suits the region."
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


def lonlat_outlines(shapes: Shapes, crs: CRS) -> tuple[Shapes, float]:
    """Draw projected shapes in degrees, and bound how far `project` disagrees with the drawing.

    Between datums, PROJ chooses an operation for each point by the boxes in which each is valid,
    so projecting jumps at their sides, and the way back may take another operation. The drawing
    therefore undoes one operation, and the bound is probed on both sides of every box's side.
    """
    forward = _transformer(LONLAT, crs)
    if forward.name != "unknown":  # The name of a choice among several operations.
        return reproject(shapes, crs, LONLAT), 0.0
    inside = shapely.get_coordinates(shapely.point_on_surface(shapes[len(shapes) // 2]))
    lon, lat = project(inside[:, 0], inside[:, 1], crs, LONLAT)
    if np.isnan(project(lon, lat, LONLAT, crs)).any():
        return shapes, np.inf
    chosen = forward.get_last_used_operation()

    def back(points: Floats) -> Floats:
        x, y = points.T.tolist() if len(points) == 1 else points.T
        return np.column_stack(chosen.transform(x, y, direction="INVERSE"))

    rings = Rings.of(shapes)
    if not np.isfinite(corners := back(rings.vertices)).all():
        return shapes, np.inf
    tolerance = 100 * BEND * np.ptp(wrapped(corners - corners[0]), axis=0).max()
    drawn = in_one_piece(unwound(traced(rings, back, lonlat=True, tolerance=tolerance)))
    lon, lat = _probes(shapely.total_bounds(drawn), crs)
    returned = back(np.column_stack(project(lon, lat, LONLAT, crs)))
    errors = np.hypot(wrapped(returned[:, 0] - lon), returned[:, 1] - lat)
    return drawn, float(errors.max()) + tolerance if np.isfinite(errors).all() else np.inf


def _probes(bounds: Floats, crs: CRS) -> tuple[Floats, Floats]:
    """Return a lattice over a box, with lines beside each limit of an operation into `crs`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It names the grids that are not installed.
        operations = TransformerGroup(LONLAT, crs).transformers
    areas = [each.area_of_use.bounds for each in operations if each.area_of_use]
    lines = []
    for axis, limits in enumerate(np.reshape(areas, (-1, 2)).T):
        low, high = bounds[axis] - 1e-3, bounds[axis + 2] + 1e-3
        beside = np.add.outer(limits, [-1e-6, 1e-6, 360 - 1e-6, 360 + 1e-6])
        lines.append(np.r_[np.linspace(low, high, 17), beside[(beside > low) & (beside < high)]])
    lon, lat = np.meshgrid(wrapped(lines[0]), lines[1].clip(-90, 90))
    return lon.ravel(), lat.ravel()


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
            f"Leave out {option('crs')}, or choose a projection centred on the region."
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
