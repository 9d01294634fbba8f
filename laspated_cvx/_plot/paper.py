"""The figures of the paper: its simulated examples, and the case study of Rio de Janeiro."""

from collections.abc import Mapping, Sequence
from math import isqrt

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure

from laspated_cvx._plot.canvas import COLOURS

_BLUE, _RED, _GREEN, _PINK = COLOURS[:4]
_GREY = "#999999"
_RATE = "events per time unit"
_DAYS = ("Fri", "Sat", "Sun", "Mon", "Tue", "Wed", "Thu")  # Rio's files start on a Friday
# The colour, width and dashes of each of Rio's estimators.
_STYLES = ((_GREY, 3, "-"), (_RED, 2.2, "-"), (_GREEN, 1, "-"), (_BLUE, 0.8, "--"))


def region(is_red: xr.DataArray) -> Figure:
    """Draw the two subregions and the zones, numbered from 1 as in the paper."""
    figure = Figure((4.6, 4.6), layout="constrained")
    ax = figure.subplots()
    _squares(ax, is_red).set(cmap=ListedColormap([_BLUE, _RED]), edgecolor="white", linewidth=0.5)
    for zone in range(is_red.size):
        south, west = divmod(zone, isqrt(is_red.size))
        ax.text(west + 0.5, south + 0.5, str(zone + 1), color="white", ha="center", va="center")
    ax.set_title("The red and blue subregions")
    return figure


def true_rates(number: int, truth: xr.DataArray) -> Figure:
    """Map an example's true rates at odd and at even times."""
    figure = Figure((8.5, 4), layout="constrained")
    axes = figure.subplots(1, 2)
    for ax, slot, parity in zip(axes, (1, 0), ("odd", "even"), strict=True):
        mesh = _squares(ax, truth.isel(time=slot))
        mesh.set_clim(0, float(truth.max()))
        ax.set_title(f"Slots that start at {parity} times")
    figure.colorbar(mesh, ax=axes, label=_RATE)
    figure.suptitle(f"Example {number}: true rates")
    return figure


def covariate(values: xr.DataArray) -> Figure:
    """Map the random covariate of Examples 3 and 4."""
    figure = Figure((5.2, 4.2), layout="constrained")
    ax = figure.subplots()
    figure.colorbar(_squares(ax, values), label="integral over the zone")
    ax.set_title("Examples 3 and 4: the covariate x₁")
    return figure


def errors_by_weight(
    number: int,
    errors: Mapping[int, pd.DataFrame],
    chosen: Mapping[int, tuple[float, float]],
    estimators: Mapping[str, tuple[int, bool]],
) -> Figure:
    """Plot each estimator's error against the weight, in a panel per sample size.

    `chosen` holds the weight and error of cross-validation. `estimators` gives each column of
    `errors` its number of time groups, and says whether it smooths neighbours.
    """
    figure = Figure((10, 7.5), layout="constrained")
    for ax, (size, table) in zip(figure.subplots(2, 2).flat, errors.items(), strict=True):
        empirical, table = table.iloc[0, 0], table.iloc[1:]
        ax.axhline(empirical, color=_GREY, label="Empirical (w = 0)")
        for (name, (groups, neighbours)), colour in zip(
            estimators.items(), (_BLUE, _GREEN, _RED, _PINK), strict=True
        ):
            label = f"{name}: {groups} groups, {'' if neighbours else 'no '}neighbours"
            ax.plot(table[name], "-" if neighbours else "--", color=colour, label=label)
            ax.plot(table[name].idxmin(), table[name].min(), "D", color=colour)
        ax.plot(*chosen[size], "k+", markersize=14, label="Reg 3, cross-validated")
        ax.set(xscale="log", xlabel="weight w", ylabel="mean relative error")
        ax.set(ylim=(0, 1.5 * empirical), title=f"N = {size}")
    _legend_below(figure, ax, 3)
    figure.suptitle(f"Example {number}: error by weight, with the least as a diamond")
    return figure


def estimates(
    truth: xr.DataArray, rates: Mapping[int, tuple[xr.DataArray, xr.DataArray]]
) -> Figure:
    """Plot each sample size's empirical and regularized rates in a red zone and in a blue one."""
    figure = Figure((10, 6.5), layout="constrained")
    rows = figure.subplots(len(rates), 2, sharey="row")
    for row, (size, (empirical, fitted)) in zip(rows, rates.items(), strict=True):
        for ax, zone in zip(row, (0, 5), strict=True):
            ax.plot(empirical[0, zone], label="Empirical", color=_GREY, marker=".")
            ax.plot(truth[0, zone], label="True", color="black", linestyle=":")
            ax.plot(fitted[0, zone], label="Reg 3, cross-validated", color=_RED)
            title = f"N = {size}, zone {zone + 1} ({truth['colour'].values[zone]})"
            ax.set(title=title, xlabel="start of the slot", ylabel=_RATE)
    _legend_below(figure, ax, 3)
    figure.suptitle("Example 1: true and estimated rates")
    return figure


def weekly_curves(zoning: str, estimators: Mapping[str, xr.DataArray]) -> Figure:
    """Plot the whole of Rio's rate through the week, in all and for each type."""
    figure = Figure((12, 7), layout="constrained")
    for ax, kind in zip(figure.subplots(2, 2).flat, (None, 2, 1, 0), strict=True):
        for (name, cells), (colour, width, line) in zip(estimators.items(), _STYLES, strict=True):
            rates = cells.sum("zone")
            rates = rates.sum("type") if kind is None else rates.isel(type=kind)
            days = np.linspace(0, 7, rates.size, endpoint=False)
            ax.plot(days, rates, line, label=name, color=colour, linewidth=width)
        ax.set_xticks(range(7), _DAYS, ha="left")
        ax.set(title="All calls" if kind is None else f"Priority {kind}", ylabel="calls per hour")
        ax.set(xlim=(0, 7), ylim=(0, None))
    _legend_below(figure, ax, 4)
    figure.suptitle(f"Rio de Janeiro, {zoning}")
    return figure


def density_maps(zonings: Mapping[str, tuple[gpd.GeoSeries, pd.DataFrame]]) -> Figure:
    """Map calls per week and km² on one scale: a row per zoning, a column per estimator."""
    figure = Figure((15, 2.2 * len(zonings) + 0.4), layout="constrained")
    axes = figure.subplots(len(zonings), len(_STYLES), squeeze=False)
    scale = LogNorm(0.1, 30)
    for row, (zoning, (shapes, densities)) in zip(axes, zonings.items(), strict=True):
        layer = shapes.to_frame()
        for ax, (name, density) in zip(row, densities.items(), strict=True):
            layer.plot(density.to_numpy(), ax=ax, norm=scale, cmap="viridis")
            ax.set(title=name, xticks=[], yticks=[], frame_on=False)
            ax.set(xlabel="", ylabel=zoning if ax is row[0] else "")
    figure.colorbar(ax.collections[0], ax=axes, label="calls per week and km²", extend="both")
    return figure


def scores_by_weight(zonings: Mapping[str, pd.Series], marked: Sequence[float]) -> Figure:
    """Plot held-out deviances, which are M1's by rising weight from 0, and last M2's."""
    figure = Figure((12, 3.8), layout="constrained")
    axes = figure.subplots(1, len(zonings), squeeze=False)[0]
    for ax, (zoning, deviance) in zip(axes, zonings.items(), strict=True):
        empirical, scores, covariates = deviance.iloc[0], deviance.iloc[1:-1], deviance.iloc[-1]
        ax.axhline(empirical, color=_GREY, label="Empirical (w = 0)")
        ax.plot(scores, color=_GREEN, marker=".", label="M1")
        ax.plot(scores.loc[marked], "o", color=_RED, label="M1 at the paper's weights")
        ax.axhline(covariates, color=_BLUE, linestyle="--", label="M2")
        ax.set(xscale="log", xlabel="weight w", title=zoning)
        ax.set_ylabel("held-out deviance per cell")
    _legend_below(figure, ax, 4)
    return figure


def _squares(ax: Axes, values: xr.DataArray) -> QuadMesh:
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return ax.pcolormesh(values.values.astype(float).reshape(isqrt(values.size), -1))


def _legend_below(figure: Figure, ax: Axes, columns: int) -> None:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
