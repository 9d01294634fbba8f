"""Rates over the slots of a calendar: as a curve, and as a heat map of days by hours."""

import re
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._plot import Scale
from laspated_cvx._plot.canvas import (
    COLOURS,
    GREY,
    NO_DATA,
    add_legend,
    axes,
    open_frame,
    plain_number,
    set_title,
    shortened,
    verbatim,
)
from laspated_cvx._plot.colours import add_colour_bar, colour_map, colour_norm

_PROFILE_SIZE, _WEEK_SIZE = (9.0, 3.4), (9.0, 3.2)
# Fewer slots than this are drawn as steps, since a line would suggest rates in between.
_FEWEST_FOR_A_LINE = 49
_CLOCK = re.compile(r" ?\+?\d\d+:\d\d(:[\d.]+)?")
_MOST_TICKS, _TICK_WIDTH = 12, 24
_FEWEST_DAY_TICKS, _MOST_DAY_TICKS = 5, 16


def draw_profile(
    fitted: xr.DataArray,
    observed: xr.DataArray,
    widths: Floats,
    *,
    label: str,
    factor: float = 1.0,
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw fitted and observed rates over ``time``, giving each slot its width."""
    ax = axes(ax, _PROFILE_SIZE)
    edges = _lay_out_time(ax, fitted, widths)
    centres = edges[:-1] + widths / 2
    curve: Artist
    if len(widths) < _FEWEST_FOR_A_LINE:
        curve = ax.stairs(fitted.values, edges, baseline=None, label="fitted")
    else:
        (curve,) = ax.plot(centres, fitted.values, label="fitted")
    curve.set(color=COLOURS[0], linewidth=1.6)
    size = 5 if len(widths) < _FEWEST_FOR_A_LINE else 2.8
    (dots,) = ax.plot(centres, observed.values, "o", ms=size, mew=0, color=GREY, label="observed")
    top = np.nanmax(np.r_[fitted.values, observed.values, 0.0])
    # The legend sits in the room above the highest point.
    top = 1.2 * top or 1
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, top * factor))
    ax.set_yticks(ticks / factor, [plain_number(tick) for tick in ticks])
    ax.set(ylim=(0, top), ylabel=label)
    verbatim(ax.yaxis.label)
    add_legend(ax, [dots, curve], ["observed", "fitted"], loc="upper right", ncols=2, frameon=False)
    set_title(ax, title)
    return ax


def _lay_out_time(ax: Axes, series: xr.DataArray, widths: Floats) -> Floats:
    """Put the slots side by side on the x axis, name them, and return their edges."""
    edges, names = np.r_[0, np.cumsum(widths)], slot_names(series)
    days = _day_names(series)
    firsts = np.flatnonzero(np.r_[True, days[1:] != days[:-1]])
    by_day = _FEWEST_DAY_TICKS <= len(firsts) <= min(_MOST_DAY_TICKS, len(days) / 2)
    if by_day:
        places, names = edges[firsts], days[firsts]
    else:
        chosen = _spaced(len(names), _MOST_TICKS)
        # A clock time names the start of its slot, and any other label the whole of it.
        starts = "start" in series.coords or all(":" in name for name in names[chosen])
        places, names = (edges[:-1] + (0 if starts else widths / 2))[chosen], names[chosen]
    texts = [shortened(name, _TICK_WIDTH) for name in names]
    crowded = len(texts) * max(map(len, texts)) > 80
    side = "right" if crowded else "left" if by_day else "center"
    ax.set_xticks(places, texts, rotation=30 * crowded, ha=side)
    verbatim(*ax.get_xticklabels())
    ax.set_xlim(0, edges[-1])
    if "start" in series.coords or not {"label", "day"} & set(series.coords):
        ax.set_xlabel("time")
    open_frame(ax)
    return edges


def slot_names(series: xr.DataArray) -> NDArray[np.str_]:
    """Return a name for each slot."""
    if "start" in series.coords and "slot" in series.coords:  # counts by date
        start = series["start"].values
        if start.dtype.kind != "M":
            return np.strings.mod("%.10g", start)
        unit: Literal["D", "m"] = "D" if (start == series["date"].values).all() else "m"
        return np.strings.replace(np.datetime_as_string(start, unit), "T", " ")
    if "label" in series.coords:
        names = series["label"].values.astype(str)
        # Among whole days, "holiday 00:00" would read as midnight.
        days = np.array([name.removesuffix(" 00:00") for name in names])
        return names if any(map(_CLOCK.search, days)) or len({*days}) < len(days) else days
    if "day" in series.coords and _has_hours(series):
        minutes = np.nan_to_num(series["hour"].values * 60).round().astype(int)
        pairs = zip(series["day"].values, minutes, strict=True)
        return np.array([f"day {day} {at // 60:02}:{at % 60:02}" for day, at in pairs])
    return series["time"].values.astype(str)


def _day_names(series: xr.DataArray) -> NDArray[np.str_]:
    """Return each slot's name without its clock time."""
    return np.array([_CLOCK.sub("", name) for name in slot_names(series)])


def _has_hours(series: xr.DataArray) -> bool:
    return "hour" in series.coords and series["hour"].dtype.kind in "iuf"


def _spaced(count: int, most: int) -> Ints:
    """Choose evenly spaced positions, by a step that divides their number if one is near."""
    least = -(-count // most)
    step = next((step for step in range(least, 2 * least) if count % step == 0), least)
    return np.arange(0, count, step)


def has_days(series: xr.DataArray) -> bool:
    """Whether the slots form several days, or kinds of day, each cut by the clock."""
    if not _has_hours(series):
        return False
    timed = series.isel(time=np.isfinite(series["hour"].values))
    return 1 < len(np.unique(_day_names(timed))) < timed.size and np.ptp(timed["hour"].values) > 0


def draw_week(
    rates: xr.DataArray,
    shown: Bools,
    *,
    label: str,
    factor: float = 1.0,
    title: str = "",
    scale: Scale = "auto",
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap = "viridis",
    ax: Axes | None = None,
) -> Axes:
    """Draw a whole calendar with a row per day: blank where not `shown`, and grey for NaN."""
    if not has_days(rates):
        raise InputError(
            "A heat map needs days that are cut by the clock, as in Calendar.weekly('1h'). "
            f"These times have the coordinates {listed(rates.coords)}: draw their profile instead."
        )
    timed = np.isfinite(rates["hour"].values)
    rates, shown = rates.isel(time=timed), shown[timed]
    hours, rows, slots = _day_grid(rates)
    norm = colour_norm(rates.values[shown], scale, limits)
    colours = colour_map(cmap).with_extremes(bad="none")
    ax = axes(ax, _WEEK_SIZE)
    boxes = np.r_[hours, 24], np.arange(len(rows) + 1)
    values = np.where(shown, rates.values, np.nan)[slots]
    painted = ax.pcolormesh(*boxes, values, norm=norm, cmap=colours)
    if (missing := (shown & np.isnan(rates.values))[slots]).any():
        ax.pcolormesh(*boxes, np.where(missing, 1, np.nan), cmap=ListedColormap([NO_DATA]))
    chosen = _spaced(len(rows), _MOST_DAY_TICKS)
    ax.set_yticks(chosen + 0.5, [shortened(rows[k], _TICK_WIDTH) for k in chosen])
    verbatim(*ax.get_yticklabels())
    ax.set_xticks(range(0, 25, 3), [f"{hour:02}:00" for hour in range(0, 25, 3)])
    ax.set(ylim=(len(rows), 0), xlabel="local time")
    ax.tick_params(axis="y", length=0)
    ax.spines[:].set_visible(False)
    add_colour_bar(ax, painted, rates.values[shown], label, factor)
    set_title(ax, title)
    return ax


def _day_grid(rates: xr.DataArray) -> tuple[Floats, list[str], Ints]:
    """Return the hours at which columns start, the names of the rows, and each box's slot."""
    row, names = pd.factorize(_day_names(rates))
    hours = np.union1d(rates["hour"].values, [0])
    slots = np.full((len(names), len(hours)), np.nan)
    slots[row, np.searchsorted(hours, rates["hour"].values)] = np.arange(rates.size)
    # A slot lasts until the next one starts, past midnight and round the period.
    filled = pd.Series(slots.ravel()).ffill()
    filled = filled.fillna(filled.iloc[-1])
    return hours, list(names), filled.to_numpy(int).reshape(slots.shape)
