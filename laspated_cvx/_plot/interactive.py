"""A map to pan, zoom and point at, in a notebook or a browser."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import shapely
from matplotlib.colors import Colormap, LogNorm, Normalize, to_hex

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, import_extra
from laspated_cvx._plot import Scale
from laspated_cvx._plot.canvas import plain_number
from laspated_cvx._plot.colours import colour_map, colour_norm, ticks_of, without_slivers

if TYPE_CHECKING:
    import folium

# Leaflet zooms a plain plane by powers of two from one pixel a unit.
_PLANE_WIDTH = 100


def draw_interactive(
    shapes: gpd.GeoSeries,
    values: Floats,
    names: Iterable[object],
    *,
    label: str,
    title: str,
    scale: Scale,
    limits: tuple[float, float] | None,
    cmap: str | Colormap,
    tiles: str | None,
) -> "folium.Map":
    """Return a folium map on which each shape shows its name and value under the pointer."""
    folium = import_extra("folium", "interactive")
    norm, colours = colour_norm(without_slivers(values, shapes), scale, limits), colour_map(cmap)
    table = gpd.GeoDataFrame(
        {
            "zone": [_as_html(name) for name in names],
            "value": ["no data" if np.isnan(value) else f"{value:.3g}" for value in values],
            "colour": [to_hex(colour) for colour in colours(norm(np.ma.masked_invalid(values)))],
        },
        geometry=_for_leaflet(shapes),
    )
    try:
        chart = (
            folium.Map(tiles=None, crs="Simple") if shapes.crs is None else folium.Map(tiles=tiles)
        )
    except ValueError as error:
        raise InputError(f"Unknown tiles {tiles!r}. Name a provider that folium knows.") from error
    folium.GeoJson(
        table.to_geo_dict(),
        style_function=lambda feature: {
            "fillColor": feature["properties"]["colour"],
            "fillOpacity": 0.75,
            "color": "white",
            "weight": 0.5,
        },
        highlight_function=lambda _: {"weight": 3},
        tooltip=folium.GeoJsonTooltip(["zone", "value"], ["zone", _as_html(label)]),
    ).add_to(chart)
    west, south, east, north = table.total_bounds.tolist()
    chart.fit_bounds([(south, west), (north, east)])
    chart.get_root().html.add_child(folium.Element(_key(norm, colours, title, label)))
    return chart


def _as_html(text: object) -> str:
    """Escape all punctuation: the text passes through Jinja and JavaScript as well as HTML."""
    return re.sub(r"[^\w .,]", lambda found: f"&#{ord(found[0])};", str(text))


def _for_leaflet(shapes: gpd.GeoSeries) -> np.ndarray:
    """Return the shapes in WGS 84 and in one piece, or fitted to Leaflet's plain plane."""
    if shapes.crs is None:
        corner, far = shapes.total_bounds.reshape(2, 2)
        factor = _PLANE_WIDTH / (far - corner).max()
        return shapely.transform(np.asarray(shapes.array), lambda xy: (xy - corner) * factor)
    moved = np.array(shapes.to_crs(4326).array)
    points = shapely.get_coordinates(moved)
    if shapes.crs.is_geographic:
        expected = shapely.get_coordinates(shapes.array)[:, 0]
    else:
        expected = points[0, 0]
    points[:, 0] += 360 * np.round((expected - points[:, 0]) / 360)
    return shapely.set_coordinates(moved, points.round(6))


def _key(norm: Normalize, colours: Colormap, title: str, label: str) -> str:
    gradient = ", ".join(to_hex(colour) for colour in colours(np.linspace(0, 1, 16)))
    ticks = "".join(
        f'<span style="position:absolute;left:{float(norm(tick)):.1%};'
        f'transform:translateX(-50%)">{plain_number(tick)}</span>'
        for tick in ticks_of(norm)
    )
    label += " (log scale)" * isinstance(norm, LogNorm)
    return (
        '<div style="position:absolute;top:10px;right:10px;z-index:1000;width:340px;'
        'padding:8px 24px;background:white;border-radius:4px;font:12px sans-serif">'
        f"<strong>{_as_html(title)}</strong><br>{_as_html(label)}"
        f'<div style="height:12px;opacity:0.75;background:linear-gradient(to right, {gradient})">'
        f'</div><div style="position:relative;height:16px">{ticks}</div></div>'
    )
