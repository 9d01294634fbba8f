"""Upper and lower bounds as a solve goes on."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from laspated_cvx._base.arrays import EPSILON
from laspated_cvx._plot.canvas import (
    COLOURS,
    GREY,
    add_legend,
    axes,
    open_frame,
    plain_number,
    set_title,
    shortened,
)

_MOST_MARKED = 40


def draw_convergence(history: pd.DataFrame, *, title: str = "", ax: Axes | None = None) -> Axes:
    """Draw the relative gap of a table with ``upper`` and ``gap`` by iteration."""
    ax = axes(ax, (6.4, 3.8))
    proved = history[np.isfinite(history["gap"])]
    # A logarithmic axis has no place for a gap of zero.
    gaps = np.maximum(proved["gap"] / np.maximum(1, proved["upper"].abs()), EPSILON)
    marker = "o" if len(gaps) <= _MOST_MARKED else ""
    ax.plot(gaps.index, gaps.to_numpy(), marker=marker, ms=4, color=COLOURS[0], label="proved gap")
    if len(gaps):
        ax.set_ylim(gaps.min() / 10, gaps.max() * 10)
        ax.set_yscale("log")
        ax.minorticks_off()
    else:
        ax.text(0.5, 0.5, "No lower bound was proved", ha="center", transform=ax.transAxes)
        ax.set_yticks([])
    last = max(history.index.max(), 1)
    ax.set(xlim=(-0.03 * last, 1.03 * last), xlabel="iteration")
    ax.set_ylabel("relative gap, (upper − lower) / |upper|")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    open_frame(ax)
    set_title(ax, title)
    return ax


def draw_comparison(
    histories: Mapping[str, pd.DataFrame], optimum: float, ax: Axes | None = None
) -> Axes:
    """Draw each method's ``upper`` above the optimum and its ``lower`` below, on a log scale."""
    ax = axes(ax, (8.0, 4.6))
    handles, sizes = [], [np.empty(0)]
    for history, colour in zip(histories.values(), cycle(COLOURS)):
        marker = "o" if len(history) <= _MOST_MARKED else ""
        for side, line in ("upper", "-"), ("lower", "--"):
            distance = (history[side] - optimum).replace([np.inf, -np.inf], np.nan).to_numpy()
            ax.plot(history.index, distance, line, color=colour, marker=marker, ms=3)
            sizes.append(np.abs(distance[np.isfinite(distance)]))
        handles.append(Line2D([], [], color=colour))
    size = np.concatenate(sizes)
    noise = 1e-12 * max(1.0, abs(optimum))
    top = int(np.ceil(np.log10(size.max(initial=10 * noise))))
    least = min(int(np.floor(np.log10(size[size > noise].min(initial=10.0**top)))), top - 1)
    step = -(-(top - least) // 4)
    powers = 10.0 ** np.arange(top, least - 1, -step)
    ax.set_yscale("symlog", linthresh=powers[-1], linscale=step)
    ax.set_yticks(np.r_[-powers, 0, powers[::-1]])
    ax.set_ylim(-2 * powers[0], 2 * powers[0])
    last = max((history.index.max() for history in histories.values()), default=1)
    if last > _MOST_MARKED:
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.xaxis.set_major_formatter(plain_number)
        ax.set_xlim(0, 1.1 * last)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.minorticks_off()
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel="iteration", ylabel="bound − optimum (log scale on each side)")
    handles += [Line2D([], [], color=GREY, linestyle=line) for line in ("-", "--")]
    names = [*(shortened(name, 30) for name in histories), "upper bound", "lower bound"]
    add_legend(ax, handles, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    open_frame(ax)
    set_title(ax, f"Bounds closing on the optimum, {optimum:.10g}")
    return ax
