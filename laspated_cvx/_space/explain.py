"""Why most events miss the zones."""

from collections.abc import Callable

import numpy as np
import shapely
from pyproj import CRS

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.options import advice, option
from laspated_cvx._space.partition import Partition
from laspated_cvx._space.projection import LONLAT, crs_name, is_lonlat, project

_SAMPLE = 2000


def explain_outside(
    partition: Partition, x: Floats, y: Floats, crs: CRS | None, locate: Callable[..., Ints]
) -> str | None:
    """Try the usual mistakes, and name the one whose undoing brings the events inside."""
    located = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if not len(located):
        return None
    chosen = located[np.linspace(0, len(located) - 1, min(len(located), _SAMPLE)).astype(int)]
    x, y = x[chosen], y[chosen]

    def inside(x: Floats, y: Floats, crs: CRS | None) -> float:
        return float((locate(x, y, crs) >= 0).mean())

    share = inside(x, y, crs)
    if share >= 0.5:
        return None
    swapped = "Latitude and longitude" if is_lonlat(crs) else "The x and y coordinates"
    exchange = f"exchange {option('x')} and {option('y')}"
    remedies = [(y, x, crs, f"{swapped} seem to be swapped: {exchange}.")]
    past_degrees = np.median(np.maximum(np.abs(x), np.abs(y))) > 360
    metres = "The coordinates are too large for degrees, and look like metres or feet"
    if is_lonlat(crs):
        remedies += [
            (-x, y, crs, "The longitudes seem to have the wrong sign: west is negative."),
            (x, -y, crs, "The latitudes seem to have the wrong sign: south is negative."),
            (
                -x,
                -y,
                crs,
                "Both coordinates seem to have the wrong sign: west and south are negative.",
            ),
        ]
        if past_degrees:
            remedies += [
                (x, y, guess, f"{metres}. They fit {guess.name}: try {_option_for(guess)}.")
                for guess in _likely_projections(partition)
            ]
            lost = "The coordinates seem to have lost their decimal mark: divide them by"
            remedies += [(x / 10**k, y / 10**k, crs, f"{lost} {10**k:,}.") for k in range(3, 8)]
    elif crs is not None and not past_degrees:
        cause = f"The coordinates look like degrees, but were read in {crs.name}"
        remedies.append((x, y, LONLAT, f"{cause}: try {option('crs', 4326)}."))
    shares = [inside(*remedy[:3]) for remedy in remedies]
    if max(shares) > max(0.5, 2 * share):
        return remedies[int(np.argmax(shares))][3]
    if is_lonlat(crs) and past_degrees:
        return f"{metres} given as degrees: name their projected CRS with {option('crs')}."
    if np.mean((x == 0) & (y == 0)) > 0.25:
        return "Many events lie at (0, 0), which often stands for a missing location."
    if share > 0:
        return None
    west, south, east, north = shapely.total_bounds(partition.shapes)
    return (
        f"The events lie around ({np.median(x):.7g}, {np.median(y):.7g}) in {crs_name(crs)}, but "
        f"the zones span ({west:.7g}, {south:.7g}) to ({east:.7g}, {north:.7g}) in "
        f"{crs_name(partition.crs)}. Check that the map is of the same place, and the CRS of each."
    )


def _likely_projections(partition: Partition) -> list[CRS]:
    """Return the zones' own projection, their UTM zone, and Web Mercator."""
    centre = np.reshape(shapely.total_bounds(partition.shapes), (2, 2)).mean(axis=0)
    lon, lat = project(centre[:1], centre[1:], partition.crs, LONLAT)
    utm = (32601 if lat[0] >= 0 else 32701) + int((lon[0] + 180) % 360 // 6)
    own = [] if partition.crs is None or is_lonlat(partition.crs) else [partition.crs]
    return [*own, CRS.from_epsg(utm), CRS.from_epsg(3857)]


def _option_for(crs: CRS) -> str:
    if code := crs.to_epsg():
        return option("crs", code)
    return advice(python="crs=zones.crs", command=f"{option('crs')} with the map's CRS")
