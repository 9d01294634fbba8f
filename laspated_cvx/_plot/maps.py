"""Maps of one value per zone."""

from collections.abc import Mapping, Sequence
from functools import partial

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import PathCollection
from matplotlib.colors import Colormap
from matplotlib.path import Path
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, MaxNLocator

from laspated_cvx._base.arrays import Floats
from laspated_cvx._plot import Scale
from laspated_cvx._plot.canvas import COLOURS, axes, set_title, shortened, verbatim
from laspated_cvx._plot.colours import add_colour_bar, colour_map, colour_norm, without_slivers
from laspated_cvx._space.pairs import anchors

# With more zones than this, outlines would hide the colours.
_MOST_OUTLINED = 600
# A frame holds this share of the events. It is drawn only if it is much smaller than the zones.
_FRAMED, _WORTH_FRAMING, _FEWEST_TO_FRAME = 0.98, 0.6, 20
_NAME_WIDTH = 22
_UNIT_SYMBOLS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "US ft"}


def draw_map(
    shapes: gpd.GeoSeries,
    values: Floats,
    *,
    label: str,
    factor: float = 1.0,
    events: Floats | None = None,
    names: Mapping[int, str] | None = None,
    title: str = "",
    scale: Scale = "auto",
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap = "viridis",
    ax: Axes | None = None,
) -> Axes:
    """Colour each shape by its value, grey for NaN. `label` names the values times `factor`.

    The frame goes round the shapes' `events`. `names` are by position, the most wanted first.
    """
    norm, colours = colour_norm(without_slivers(values, shapes), scale, limits), colour_map(cmap)
    shown = framed(shapes, events)
    ax = axes(ax, map_size(shown))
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
    _frame(ax, shown)
    add_colour_bar(ax, painted, values, label, factor)
    set_title(ax, title)
    placed: list[_Name] = []
    for at, name in (names or {}).items():
        x, y = anchors(shapes.to_numpy()[[at]])[0]
        ax.add_artist(text := _Name(x, y, name, tuple(placed)))
        text.set_clip_path(ax.patch)
        placed.append(text)
    return ax


class _Name(Text):
    """A zone's name, which gives way to earlier ones. The room is known only when it is drawn."""

    def __init__(self, x: float, y: float, name: str, earlier: Sequence["_Name"]) -> None:
        super().__init__(x, y, shortened(name, _NAME_WIDTH), fontsize="small", zorder=3)
        self.set(ha="center", va="center", in_layout=False)
        self.set_bbox({"boxstyle": "round,pad=0.2", "fc": "white", "alpha": 0.85, "lw": 0})
        self.earlier, self.shown = earlier, False
        verbatim(self)

    def draw(self, renderer: RendererBase) -> None:
        own = self.get_window_extent(renderer)
        own = own.padded(0.25 * own.height)
        taken = (each.get_window_extent(renderer) for each in self.earlier if each.shown)
        self.shown = not any(own.overlaps(box) for box in taken)
        if self.shown:
            super().draw(renderer)


def framed(shapes: gpd.GeoSeries, events: Floats | None) -> gpd.GeoSeries:
    """Return the shapes to frame: all, unless nearly all events are in a small part of them."""
    if events is None or len(shapes) < _FEWEST_TO_FRAME or not events.any():
        return shapes
    order = np.argsort(-events / np.maximum(shapely.area(shapes.array), 1e-300), kind="stable")
    needed = np.searchsorted(np.cumsum(events[order]), _FRAMED * events.sum()) + 1
    part, whole = (
        shapely.box(*each.total_bounds) for each in (shapes.iloc[order[:needed]], shapes)
    )
    # With a margin, so that the busy part is seen in its surroundings.
    frame = part.buffer(0.03 * whole.length / 4, join_style="mitre").intersection(whole)
    if frame.area > _WORTH_FRAMING * whole.area:
        return shapes
    return gpd.GeoSeries([frame], crs=shapes.crs)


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
