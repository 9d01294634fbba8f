"""What all pictures share: axes, colours, and text that is never read as a formula."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter

from laspated_cvx._base.errors import InputError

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
    line = " ".join(str(text).split())
    return line if len(line) <= width else line[: width - 1] + "…"


def set_title(ax: Axes, text: str) -> None:
    """Set a title that may hold users' labels."""
    ax.set_title(shortened(text, _TITLE_WIDTH), parse_math=False)


def add_legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], **options: Any) -> None:
    """Add a legend that may hold users' labels."""
    # The labels are put in afterwards, since Matplotlib hides those that start with "_".
    legend = ax.legend(handles, ["label"] * len(labels), fontsize="small", **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def open_frame(ax: Axes) -> None:
    """Give a chart two spines and a light grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E5E5E5", linewidth=0.7)
    ax.set_axisbelow(True)


def plain_number(value: float, _position: object = None) -> str:
    """Write a tick's value as 0.002 or 1,500, and as 2e-07 only where that is shorter."""
    return Formatter.fix_minus(f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}")
