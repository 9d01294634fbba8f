"""What all pictures share: axes, colours, and text that is never read as a formula."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import OffsetFrom, Text
from matplotlib.ticker import Formatter
from matplotlib.transforms import Transform

from laspated_cvx._base.errors import InputError
from laspated_cvx._plot.fonts import families_for

# Okabe and Ito's colours, which stay apart under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY, NO_DATA = "#555555", "#CCCCCC"
_TITLE_WIDTH = 70


def axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.0)) -> Axes:
    """Return the given axes, or those of a new figure of this size in inches."""
    if ax is None:
        return plt.subplots(figsize=size, layout="compressed")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


def panel_axes(
    given: Iterable[Axes] | None, count: int, size: tuple[float, float], columns: int
) -> list[Axes]:
    """Return `count` axes: the given ones, or a new grid of panels of this size."""
    if given is not None:
        if len(flat := np.ravel(np.asarray(given, object))) < count:
            raise InputError(f"There are {count} panels to draw, but only {len(flat)} axes.")
        return [axes(ax) for ax in flat[:count]]
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="compressed")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def shortened(text: object, width: int) -> str:
    """Return text on one line of at most this width."""
    line = " ".join(re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", str(text)).split())
    return line if len(line) <= width else line[: width - 1] + "…"


def verbatim(*texts: Text) -> None:
    """Show users' labels as they are: never as formulas, and in a font that has their script."""
    for each in texts:
        each.set(parse_math=False, fontfamily=families_for(each.get_text()))


def set_title(ax: Axes, text: str) -> None:
    """Set a title that may hold users' labels."""
    verbatim(ax.set_title(shortened(text, _TITLE_WIDTH)))


def add_caption(ax: Axes, text: str) -> Axes:
    """Put a small line under the x axis, where a title of the user's own cannot meet it."""
    if text:
        caption = ax.annotate(text, (0.5, 0), (0, -2), "axes fraction", partial(_under, ax))
        caption.set(color=GREY, fontsize="small", ha="center", va="top")
    return ax


def _under(ax: Axes, renderer: RendererBase) -> Transform:
    # The label of a hidden axis is not moved when the layout changes.
    shown = ax.axison and ax.xaxis.get_visible() and ax.xaxis.label.get_visible()
    return OffsetFrom(ax.xaxis.label if shown else ax.bbox, (0.5, 0))(renderer)


def add_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **options: Any) -> None:
    """Add a legend that may hold users' labels."""
    # The labels are put in afterwards, since Matplotlib hides those that start with "_".
    legend = ax.legend(handles, ["label"] * len(labels), fontsize="small", **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)
        verbatim(text)


def open_frame(ax: Axes) -> None:
    """Give a chart two spines and a light grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E5E5E5", linewidth=0.7)
    ax.set_axisbelow(True)


def plain_number(value: float, _position: object = None) -> str:
    """Write a tick's value as 0.00002 or 1,500, and with an exponent only if it is extreme."""
    if 1e-7 <= abs(value) < 1e-4:
        return Formatter.fix_minus(f"{value:.10f}".rstrip("0"))
    return Formatter.fix_minus(f"{value:,.0f}" if 1e3 <= abs(value) < 1e10 else f"{value:.4g}")
