"""Colour scales for values that are often skewed, and sometimes missing."""

import geopandas as gpd
import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, check_choice
from laspated_cvx._plot import Scale
from laspated_cvx._plot.canvas import NO_DATA, add_legend, plain_number, verbatim

# Past this ratio of the largest value to the median, a linear scale shows little but the peak.
_SKEWED = 8
# Rates at a model's floor must not take up a logarithmic scale.
_WIDEST_RATIO = 1000
# A zone under this share of the median area is most often a scrap cut by the border.
_SLIVER = 0.1


def colour_map(cmap: str | Colormap) -> Colormap:
    """Look up a colour map, and make it grey where a value is missing."""
    try:
        return colormaps.get_cmap(cmap).with_extremes(bad=NO_DATA)
    except (TypeError, ValueError):
        raise InputError(f"Unknown cmap {cmap!r}. Name one of Matplotlib's.") from None


def colour_norm(
    values: Floats, scale: Scale = "auto", limits: tuple[float, float] | None = None
) -> Normalize:
    """Choose the values at the two ends of the colours, and the scale between them."""
    check_choice("scale", scale, ("auto", "linear", "log"))
    known = values[np.isfinite(values)]
    positive = known[known > 0]
    if limits is not None:
        low, high = checked_limits(limits, scale)
        # The limits alone decide, so that maps with equal limits have equal colours.
        skewed = low > 0 and high > _SKEWED**2 * low
    else:
        high = positive.max() if len(positive) else 1.0
        low = min(0.0, known.min(initial=0.0))
        skewed = is_skewed(known)
    if scale == "linear" or (scale == "auto" and not skewed):
        return Normalize(low, high)
    if limits is None:
        near_bottom, near_top = np.quantile(positive, [0.02, 0.99]) if len(positive) else (0, 1)
        low = min(max(near_bottom, near_top / _WIDEST_RATIO), high / 2)
    # Clipped, so that zero takes the lowest colour and not that of a missing value.
    return LogNorm(low, high, clip=True)


def is_skewed(values: Floats) -> bool:
    """Whether values need a logarithmic scale, and allow one."""
    known = values[np.isfinite(values)]
    return bool(len(known) and known.min() >= 0 and known.max() > _SKEWED * np.median(known))


def without_slivers(values: Floats, shapes: gpd.GeoSeries) -> Floats:
    """Return the values that should set a map's scale: not those of zones too small to see."""
    areas = shapely.area(shapes.array)
    visible = values[areas >= _SLIVER * np.median(areas)]
    return visible if (visible > 0).any() else values


def checked_limits(limits: tuple[float, float], scale: Scale) -> tuple[float, float]:
    """Return the two ends of a scale as numbers."""
    try:
        low, high = (float(end) for end in limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (0 if scale == "log" else -np.inf) < low < high < np.inf:
        start = "0 < " if scale == "log" else ""
        raise InputError(f"limits must be (low, high) with {start}low < high, not {limits!r}.")
    return low, high


def ticks_of(norm: Normalize, factor: float = 1.0) -> Floats:
    """Return a few round values on a scale, once it is multiplied by a factor."""
    low, high = factor * float(norm.vmin or 0), factor * float(norm.vmax or 0)
    locator: Locator = MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    if isinstance(norm, LogNorm) and high > 8 * low:
        steps = (1.0,) if high > 500 * low else (1.0, 3.0) if high > 50 * low else (1.0, 2.0, 5.0)
        locator = LogLocator(subs=steps, numticks=12)
    ticks = np.asarray(locator.tick_values(low, high))
    slack = 1e-9 * np.abs(ticks)
    return ticks[(ticks >= low - slack) & (ticks <= high + slack)]


def add_colour_bar(
    ax: Axes, painted: ScalarMappable, values: Floats, label: str, factor: float = 1.0
) -> None:
    """Add a key that shows the values times a factor. An end is pointed if some lie beyond it."""
    norm = painted.norm
    assert isinstance(norm, Normalize)
    under, over = (values < (norm.vmin or 0)).any(), (values > (norm.vmax or 0)).any()
    extend = "both" if under and over else "min" if under else "max" if over else "neither"
    bar = ax.figure.colorbar(painted, ax=ax, extend=extend, pad=0.03, aspect=25)
    ticks = ticks_of(norm, factor)
    bar.set_ticks((ticks / factor).tolist(), labels=[plain_number(tick) for tick in ticks])
    bar.minorticks_off()
    bar.ax.tick_params(labelsize="small")
    bar.ax.spines["outline"].set_visible(False)
    bar.set_label(label + " (log scale)" * isinstance(norm, LogNorm))
    verbatim(bar.ax.yaxis.label)
    if np.isnan(values).any():
        add_legend(ax, [Patch(color=NO_DATA)], ["no data"], loc="lower left")
