"""The report's pictures, as data for its page."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import partial

import geopandas as gpd
import matplotlib.style
import numpy as np
import pandas as pd
import shapely
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from laspated_cvx._base.arrays import Floats
from laspated_cvx._plot.canvas import shortened
from laspated_cvx._plot.cells import Selection
from laspated_cvx._plot.maps import draw_map, framed, map_size
from laspated_cvx._plot.outlook import draw_outlook, draw_years
from laspated_cvx._plot.profiles import draw_profile, draw_week, has_days
from laspated_cvx._plot.words import Unit

# Text stays text, so the reader's browser finds a font for any script.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "report", "font.size": 10.5}
_WIDE, _NARROW = 8.6, 4.0
_MOST_VERTICES = 20_000
_COLOURS = "YlGnBu"
Picture = dict[str, str]


def outlook(past: pd.DataFrame | None, ahead: pd.DataFrame, label: str) -> Picture:
    """Draw the latest counts and the forecast."""
    return _both(partial(draw_outlook, past=past, ahead=ahead, label=shortened(label, 36)), 2.7)


def years(totals: pd.DataFrame, label: str) -> Picture:
    """Draw the totals of whole years."""
    return _both(partial(draw_years, years=totals, label=shortened(label, 30)), 2.2)


def times(cells: Selection, unit: Unit) -> Picture:
    """Draw the rates through the calendar: as days by hours if it has them."""
    fitted, observed = cells.by_time()
    label = shortened(unit.label, 36)

    def draw(ax: Axes) -> None:
        if not has_days(fitted):
            draw_profile(fitted, observed, cells.widths(), label=label, factor=unit.factor, ax=ax)
            return
        shown = np.ones(fitted.size, bool)
        draw_week(
            fitted, shown, label=label, factor=unit.factor, scale="linear", cmap=_COLOURS, ax=ax
        )
        ax.set_xticks(range(0, 25, 6), [f"{hour:02}:00" for hour in range(0, 25, 6)])

    return _both(draw, 2.8)


def places(
    shapes: gpd.GeoSeries, expected: Floats, names: Mapping[int, str], label: str
) -> Picture:
    """Map the expected events."""

    def draw(ax: Axes) -> None:
        key = shortened(label, 40)
        draw_map(shapes, expected, label=key, events=expected, names=names, cmap=_COLOURS, ax=ax)
        ax.collections[0].set(edgecolor="#00000040", rasterized=detailed)
        ax.set(xticks=[], yticks=[], xlabel="", ylabel="")

    detailed = shapely.get_num_coordinates(shapes.array).sum() > _MOST_VERTICES
    width, height = map_size(framed(shapes, expected), side=3.7)
    return {"wide": _encoded(draw, (width - 1.2, height - 0.8))}


def _both(draw: Callable[[Axes], None], height: float) -> Picture:
    """Draw for a page and for a phone, since a picture that is only shrunk cannot be read."""
    return {"wide": _encoded(draw, (_WIDE, height)), "narrow": _encoded(draw, (_NARROW, height))}


def _encoded(draw: Callable[[Axes], None], size: tuple[float, float]) -> str:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(missing from|does not support)")
        figure = Figure(size, layout="compressed")
        draw(figure.add_subplot())
        figure.savefig(content := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(content.getbuffer()).decode()
