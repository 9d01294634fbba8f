"""Past forecasts against what followed."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter

from laspated_cvx._plot.canvas import (
    COLOURS,
    add_legend,
    axes,
    open_frame,
    plain_number,
    set_title,
)


def forecasts(rows: pd.DataFrame, level: float, place: str, ax: Axes | None) -> Axes:
    """Draw the rows of `Backtest.city`: the first method with its limits, the rules as marks."""
    ax = axes(ax, (8.0, 4.2))
    (_, fit), *rules = rows.reset_index().groupby("method", observed=True)
    start, width = fit["start"].to_numpy(), (fit["end"] - fit["start"]).to_numpy()
    middle, blue = start + width / 2, COLOURS[0]
    upper = fit["upper"].where(np.isfinite(fit["upper"]))
    band = ax.bar(start, upper - fit["lower"], width, fit["lower"], align="edge", alpha=0.25)
    for bar in band:
        bar.set_facecolor(blue)
    drawn: dict[str, Artist] = {
        "actual": ax.plot(middle, fit["actual"], "o", color="black", markersize=4, zorder=4)[0],
        "forecast": ax.hlines(fit["estimate"], start, start + width, blue, linewidth=2, zorder=3),
        f"{level:.0%} interval": band[0],
    }
    for (name, rule), colour, mark in zip(rules[::-1], COLOURS[1:], "x+1", strict=False):
        drawn[str(name)] = ax.plot(middle, rule["estimate"], mark, color=colour, markersize=5)[0]
    if start.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator())
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.yaxis.set_major_formatter(FuncFormatter(plain_number))
    ax.set_ylabel("events in the stretch")
    ax.set_ylim(0, 1.05 * ax.dataLim.y1 or 1)
    open_frame(ax)
    set_title(ax, f"Forecasts from earlier dates: {place}")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.1), "frameon": False}
    add_legend(ax, list(drawn.values()), list(drawn), ncols=3, **below)
    return ax
