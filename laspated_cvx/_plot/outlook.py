"""Charts of totals over real dates, for readers who know no statistics."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter

from laspated_cvx._plot.canvas import COLOURS, add_legend, open_frame, plain_number, verbatim

_COUNTED = "#9AA5B1"


def draw_outlook(ax: Axes, past: pd.DataFrame | None, ahead: pd.DataFrame, label: str) -> None:
    """Draw what was counted and then what is expected as bars, the latter with their ranges."""
    drawn = {}
    for name, rows, column, colour in (
        ("counted", past, "actual", _COUNTED),
        ("expected", ahead, "expected", COLOURS[0]),
    ):
        if rows is not None:
            start, width = rows["start"].to_numpy(), (rows["end"] - rows["start"]).to_numpy()
            drawn[name] = ax.bar(start + width / 2, rows[column], 0.8 * width, color=colour)[0]
    upper = ahead["upper"].where(np.isfinite(ahead["upper"]))
    ranges = ax.vlines(start + width / 2, ahead["lower"], upper, "#102A43", linewidth=1.1)
    if start.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    ax.margins(x=0.01)
    _finish(ax, label)
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "borderaxespad": 0}
    add_legend(ax, [*drawn.values(), ranges], [*drawn, "likely range"], ncols=3, **above)


def draw_years(ax: Axes, years: pd.DataFrame, label: str) -> None:
    """Draw a bar for each twelve months, named by the year in which they end."""
    names = (years["end"] - pd.Timedelta(days=1)).dt.year.to_numpy()
    ax.bar(names, years["actual"], color=_COUNTED)
    ax.set_xticks(names[:: -1 if len(names) < 1.5 * ax.figure.bbox.width / ax.figure.dpi else -2])
    _finish(ax, label)


def _finish(ax: Axes, label: str) -> None:
    ax.yaxis.set_major_formatter(FuncFormatter(plain_number))
    ax.set_ylim(bottom=0)
    verbatim(ax.set_ylabel(label))
    open_frame(ax)
    ax.grid(axis="x", visible=False)
