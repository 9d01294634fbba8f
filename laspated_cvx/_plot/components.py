"""One effect of a fit, as factors on the rate with their bands."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from laspated_cvx._plot.canvas import (
    COLOURS,
    GREY,
    add_legend,
    open_frame,
    plain_number,
    set_title,
    shortened,
    verbatim,
)

_MOST_CURVES, _MOST_TICKS, _FEWEST_FOR_A_LINE = 3, 7, 9
_WIDEST = 1e4
_ZONES = ("zone", "zone group")
_MONTHS = {1: "Jan", 60: "Mar", 121: "May", 182: "Jul", 244: "Sep", 305: "Nov"}


def draw_effect(effect: xr.Dataset, name: str, ax: Axes) -> None:
    """Draw along the effect's longest dimension of time, or else along its zones in rising order.

    Of the curves for its other dimensions, those that vary most are shown.
    """
    effect = effect if effect.dims else effect.expand_dims({"": [""]})
    dims = list(effect["estimate"].dims)
    times = [dim for dim in dims if dim not in ("type", *_ZONES, "covariate")]
    along = max(times or dims, key=effect.sizes.__getitem__)
    rest, length = [dim for dim in dims if dim != along], effect.sizes[along]
    columns = effect.transpose(*rest, along)
    estimate, lower, upper = (columns[k].values.reshape(-1, length) for k in columns.data_vars)
    # An intercept can trade places with the mean of any other effect that is hardly penalised.
    if np.all(upper > _WIDEST * lower):
        lower = upper = np.nan * estimate
        name = f"{name} (limits too wide to draw)"
    chosen = np.argsort(-np.ptp(np.log(estimate + 1e-300), axis=1), kind="stable")[:_MOST_CURVES]
    chosen.sort()  # so that a type keeps its colour from panel to panel
    ranked, x = along in _ZONES and length >= _FEWEST_FOR_A_LINE, np.arange(length)
    marks = effect[along].values
    # Dates and a covariate's values stand where they belong; other labels stand in a row.
    scaled = length >= _FEWEST_FOR_A_LINE and along in ("date", "value", "dayofyear")
    scaled = scaled and marks.dtype.kind in "Mfi"
    lines, labels = [], []
    for k, (row, colour) in enumerate(zip(chosen, COLOURS, strict=False)):
        order = np.argsort(estimate[row]) if ranked else x
        middle, low, high = (each[row, order] for each in (estimate, lower, upper))
        if length < _FEWEST_FOR_A_LINE or along == "holiday":
            shifted = x + 0.15 * (k - (len(chosen) - 1) / 2)
            lines += ax.plot(shifted, middle, "o", color=colour, ms=4)
            ax.vlines(shifted, low, high, color=colour)
        else:
            places = marks if scaled else x
            lines += ax.plot(places, middle, color=colour, linewidth=1.4)
            ax.fill_between(places, low, high, color=colour, alpha=0.18, linewidth=0)
        at = np.unravel_index(row, [effect.sizes[dim] for dim in rest])
        parts = (f"{dim} {effect[dim].values[i]}" for dim, i in zip(rest, at, strict=True))
        labels.append(shortened(", ".join(parts), 36))
    if rest:
        more = f"{len(chosen)} of {len(estimate):,}" if len(chosen) < len(estimate) else None
        add_legend(ax, lines, labels, frameon=False, title=more, title_fontsize="small")
    if scaled and along == "date":
        ax.xaxis.set_major_locator(dates := AutoDateLocator(minticks=3, maxticks=_MOST_TICKS))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(dates))
    elif scaled and along == "dayofyear":
        ax.set_xticks(list(_MONTHS), _MONTHS.values())
    elif along == "holiday":
        texts = [shortened(each, 20) for each in marks]
        ax.set_xticks(x, texts, rotation=60, ha="right", fontsize="x-small")
    elif not ranked and not scaled:
        step = -(-length // _MOST_TICKS)
        names = effect["label" if along == "time" and "label" in effect.coords else along].values
        names = np.datetime_as_string(names, "auto") if names.dtype.kind == "M" else names
        texts = [shortened(f"{n:g}" if isinstance(n, float) else n, 12) for n in names[::step]]
        crowded = sum(map(len, texts)) > 40
        ax.set_xticks(x[::step], texts, rotation=30 * crowded)
    words = {"dayofyear": "time of year", "holiday": ""}.get(str(along), str(along))
    ax.set_xlabel("zones, from the lowest to the highest" if ranked else words)
    verbatim(ax.xaxis.label, *(() if ranked or scaled else ax.get_xticklabels()))
    ax.set(yscale="log", ylabel="factor on the rate")
    least, most = ax.get_ylim()
    per_decade = (1, 2, 5) if most < 100 * least else (1,)
    ax.yaxis.set_major_locator(MaxNLocator(5) if most < 8 * least else LogLocator(subs=per_decade))
    ax.yaxis.set_major_formatter(FuncFormatter(plain_number))
    ax.yaxis.set_minor_formatter(NullFormatter())
    if least < 1 < most:
        ax.axhline(1, color=GREY, linewidth=0.7)
    set_title(ax, name)
    open_frame(ax)
