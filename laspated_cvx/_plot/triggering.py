"""The events that one event triggers, by lag."""

import numpy as np
from matplotlib.axes import Axes

from laspated_cvx._base.arrays import Floats
from laspated_cvx._plot.canvas import COLOURS, add_legend, axes, open_frame, set_title


def draw_triggering(
    own: Floats, neighbours: Floats, ends: list[str], *, title: str, ax: Axes | None
) -> Axes:
    """Draw a stacked bar for each band of lags."""
    ax, x = axes(ax), np.arange(len(ends))
    bars = [
        ax.bar(x, own, color=COLOURS[0]),
        ax.bar(x, neighbours, bottom=own, color=COLOURS[4]),
    ]
    ax.set_xticks(x, ends, rotation=30 * (len(ends) > 7))
    # The legend sits in the room above the highest bar.
    top = 1.2 * (own + neighbours).max() or 1
    ax.set(xlabel="lag, up to", ylabel="events triggered by one event", ylim=(0, top))
    add_legend(ax, [each[0] for each in bars], ["in its zone", "next door"], ncols=2, frameon=False)
    set_title(ax, title)
    open_frame(ax)
    return ax
