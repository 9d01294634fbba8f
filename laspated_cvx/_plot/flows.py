"""A map of flows between zones."""

import geopandas as gpd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap
from matplotlib.patches import ArrowStyle, FancyArrowPatch

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._plot import Scale
from laspated_cvx._plot.canvas import GREY, set_title
from laspated_cvx._plot.colours import add_colour_bar, colour_map, colour_norm
from laspated_cvx._plot.maps import draw_outlines
from laspated_cvx._space.pairs import anchors

# In points: the widest arrow, the thinnest, and the largest disc.
_WIDEST, _THINNEST, _DISC = 6.0, 0.6, 18.0
# Between an arrow and the middle of a zone, as a share of the map's diagonal.
_GAP = 0.02


def draw_flows(
    shapes: gpd.GeoSeries,
    origin: Ints,
    destination: Ints,
    values: Floats,
    *,
    label: str,
    title: str,
    scale: Scale,
    limits: tuple[float, float] | None,
    cmap: str | Colormap,
    ax: Axes | None,
) -> Axes:
    """Draw each flow as an arrow, or within one shape as a disc. Later flows lie on top."""
    painted = ScalarMappable(norm := colour_norm(values, scale, limits), colour_map(cmap))
    ax, points = draw_outlines(shapes, ax), anchors(shapes.to_numpy())
    stay, colours = origin == destination, painted.to_rgba(values)
    shares = np.clip(values / (norm.vmax or 1), 0, 1)
    # Trips within zones are often the most, and must not make every arrow thin.
    widest = 1.0 if limits is not None else shares[~stay].max(initial=1e-300)
    # Arrows stop short, or their heads would pile up at a busy zone.
    steps = points[destination] - points[origin]
    room = _GAP * np.hypot(*np.ptp(shapes.total_bounds.reshape(2, 2), axis=0))
    gaps = steps * (room / np.maximum(np.hypot(*steps.T), 6 * room))[:, None]
    x, y = points[origin[stay]].T
    ax.scatter(x, y, _DISC**2 * shares[stay], colours[stay], edgecolors=GREY, linewidths=0.3)
    for k in np.flatnonzero(~stay):
        width = max(_WIDEST * shares[k] / widest, _THINNEST)
        arrow = FancyArrowPatch(
            points[origin[k]] + gaps[k],
            points[destination[k]] - gaps[k],
            arrowstyle=ArrowStyle(
                "simple", head_length=width + 5, head_width=1.5 * width + 4, tail_width=width
            ),
            connectionstyle="arc3,rad=0.2",  # bent, so that a flow does not hide its reverse
            facecolor=colours[k],
            edgecolor=GREY,
            linewidth=0.3,
        )
        ax.add_artist(arrow)
    add_colour_bar(ax, painted, values, label)
    set_title(ax, title)
    return ax
