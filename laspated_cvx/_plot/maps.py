"""Maps of one value per zone."""

from functools import partial

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Colormap
from matplotlib.path import Path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from laspated_cvx._base.arrays import Floats
from laspated_cvx._plot import Scale
from laspated_cvx._plot.canvas import COLOURS, axes, set_title
from laspated_cvx._plot.colours import add_colour_bar, colour_map, colour_norm, without_slivers

# With more zones than this, outlines would hide the colours.
_MOST_OUTLINED = 600
_UNIT_SYMBOLS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US ft"}


def draw_map(
    shapes: gpd.GeoSeries,
    values: Floats,
    *,
    label: str,
    title: str = "",
    scale: Scale = "auto",
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap = "viridis",
    ax: Axes | None = None,
) -> Axes:
    """Colour each shape by its value, grey for NaN. `label` gives the values' units."""
    norm, colours = colour_norm(without_slivers(values, shapes), scale, limits), colour_map(cmap)
    ax = axes(ax, map_size(shapes))
    outlined = len(shapes) <= _MOST_OUTLINED
    painted = PathCollection(
        _paths(shapes),
        array=np.ma.masked_invalid(values),
        norm=norm,
        cmap=colours,
        edgecolors=(0.75, 0.75, 0.75, 0.5) if outlined else "face",
        linewidths=0.3,
        snap=False,
    )
    ax.add_collection(painted, autolim=False)
    _frame(ax, shapes)
    add_colour_bar(ax, painted, values, label)
    set_title(ax, title)
    return ax


def draw_outlines(shapes: gpd.GeoSeries, ax: Axes | None) -> Axes:
    """Draw pale zones, as the ground for something else."""
    ax = axes(ax, map_size(shapes))
    pale = PathCollection(
        _paths(shapes), facecolors="#F4F4F4", edgecolors="#CCCCCC", linewidths=0.5
    )
    ax.add_collection(pale, autolim=False)
    _frame(ax, shapes)
    return ax


def _frame(ax: Axes, shapes: gpd.GeoSeries) -> None:
    ax.update_datalim(shapes.total_bounds.reshape(2, 2))
    ax.margins(0.02)
    ax.set_aspect(_aspect(shapes))
    _label_axes(ax, shapes)


def outline(ax: Axes, shapes: gpd.GeoSeries) -> None:
    """Mark some shapes of a map."""
    lines = PathCollection(_paths(shapes), facecolors="none", edgecolors=COLOURS[1], linewidths=2)
    ax.add_collection(lines, autolim=False)


def map_size(shapes: gpd.GeoSeries, side: float = 5.4) -> tuple[float, float]:
    """Return the inches that a map needs with its labels, if its longer side has these."""
    west, south, east, north = shapes.total_bounds
    ground = np.array([east - west, (north - south) * _aspect(shapes)])
    width, height = side * np.maximum(ground / ground.max(), 0.55)
    return width + 2.1, height + 0.9


def _aspect(shapes: gpd.GeoSeries) -> float:
    """Return the length on the ground of a unit of y, in units of x."""
    if shapes.crs is None or not shapes.crs.is_geographic:
        return 1.0
    _, south, _, north = shapes.total_bounds
    return float(1 / np.cos(np.radians((south + north) / 2)))


def _paths(shapes: gpd.GeoSeries) -> list[Path]:
    """Return one path per shape, with all its parts and holes."""
    # Matplotlib leaves a hole unfilled only if it winds the other way.
    parts, shape_of = shapely.get_parts(shapely.orient_polygons(shapes.array), return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    codes = np.full(len(points), Path.LINETO)
    codes[np.diff(ring_of, prepend=-1) != 0] = Path.MOVETO
    codes[np.diff(ring_of, append=-1) != 0] = Path.CLOSEPOLY
    cuts = np.searchsorted(shape_of[part_of[ring_of]], np.arange(1, len(shapes)))
    return list(map(Path, np.split(points, cuts), np.split(codes, cuts)))


def _label_axes(ax: Axes, shapes: gpd.GeoSeries) -> None:
    west, south, east, north = shapes.total_bounds
    tall = (north - south) * _aspect(shapes) / (east - west)
    for axis, share in (ax.xaxis, min(1, 1 / tall)), (ax.yaxis, min(1, tall)):
        axis.set_major_locator(MaxNLocator(max(2, round(5 * share)), steps=[1, 2, 5, 10]))
    ax.tick_params(labelsize="small", color="#999999")
    ax.spines[:].set_color("#BBBBBB")
    if shapes.crs is not None and shapes.crs.is_geographic:
        ax.xaxis.set_major_formatter(FuncFormatter(partial(_degrees, "WE")))
        ax.yaxis.set_major_formatter(FuncFormatter(partial(_degrees, "SN")))
        return
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value + 0.0:,.10g}"))
    if shapes.crs is None:
        ax.set(xlabel="x", ylabel="y")
    else:
        unit = shapes.crs.axis_info[0].unit_name
        unit = _UNIT_SYMBOLS.get(unit, unit)
        ax.set(xlabel=f"easting ({unit})", ylabel=f"northing ({unit})")


def _degrees(sides: str, value: float, _position: object) -> str:
    value = round((value + 180) % 360 - 180, 9)
    return f"{abs(value):.10g}°" + ("" if value % 180 == 0 else sides[int(value > 0)])
