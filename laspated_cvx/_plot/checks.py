"""Pictures that check fits against counts: calibration, residuals and cross-validation."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import ndtri

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._plot.canvas import verbatim

_MOST_TICKS = 12
_MOST_POINTS = 2000
_MOST_LINES_IN_LEGEND = 12


def calibration(table: pd.DataFrame, *, ax: Axes, units: str = "events per hour") -> Axes:
    """Draw the table of `Fit.calibration`: observed against fitted rates, with the diagonal."""
    fitted, observed = table["fitted_rate"].to_numpy(), table["observed_rate"].to_numpy()
    values = np.r_[fitted, observed, table["upper"]]
    least, most = values[values > 0].min(), values.max()
    ax.plot([0, most], [0, most], color="0.6", linewidth=1, label="perfect")
    errors = [observed - table["lower"].to_numpy(), table["upper"].to_numpy() - observed]
    ax.errorbar(fitted, observed, errors, fmt="o", markersize=4, capsize=2, label="bins of cells")
    # A symmetric log scale has room for a bin without events.
    linear = 10 ** np.floor(np.log10(least))
    limits = (0 if values.min() == 0 else linear, 1.5 * most)
    ax.set_xscale("symlog", linthresh=linear, linscale=0.3)
    ax.set_yscale("symlog", linthresh=linear, linscale=0.3)
    ax.set(xlim=limits, ylim=limits)
    ax.set(xlabel=f"fitted rate ({units})", ylabel=f"observed rate ({units})")
    ax.legend()
    return ax


def residuals(table: xr.Dataset, *, ax: Axes) -> Axes:
    """Draw the result of `Fit.residuals`: along its one dimension, or against normal scores."""
    values, what = table["residual"], f"{table.attrs['kind']} residual"
    if not np.isfinite(values).any():
        raise InputError(f"There is no finite residual over {listed(values.dims)} to draw.")
    if values.ndim == 1:
        _along(ax, values)
    else:
        _against_normal(ax, values.to_numpy().ravel())
    ax.set_ylabel(what)
    return ax


def _along(ax: Axes, values: xr.DataArray) -> None:
    dim = values.dims[0]
    ax.axhspan(-1.96, 1.96, color="0.92", label="95% under the fitted rates")
    ax.axhline(0, color="0.6", linewidth=1)
    ax.plot(values.to_numpy(), ".")
    names = values["label" if "label" in values.coords else dim].to_numpy()
    ticks = np.arange(0, len(names), -(-len(names) // _MOST_TICKS))
    texts = [str(name) for name in names[ticks]]
    long = max(map(len, texts)) > 4
    ax.set_xticks(ticks, texts, rotation=45 * long, ha="right" if long else "center")
    verbatim(ax.set_xlabel(str(dim)), *ax.get_xticklabels())
    ax.legend()


def _against_normal(ax: Axes, values: Floats) -> None:
    values = np.sort(values[np.isfinite(values)])
    scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
    # Even steps in the score thin the crowded middle and keep the tails.
    shown = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MOST_POINTS)))
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    ax.plot(scores[shown], values[shown], ".")
    ax.set_xlabel("standard normal quantile")


def cross_validation(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the deviance of a table that is indexed by weights, and mark the best setting."""
    if ax is None:
        ax = plt.subplots(layout="constrained")[1]
    weights = table.index.to_frame(index=False)
    along = weights.nunique().idxmax()
    others = weights.drop(columns=along)
    x, y, error = weights[along].to_numpy(), table["deviance"].to_numpy(), table["error"].to_numpy()
    lines = others.drop_duplicates()
    for _, setting in lines.iterrows() if others.shape[1] else [(0, pd.Series())]:
        rows = (others.to_numpy() == setting.to_numpy()).all(axis=1)
        label = ", ".join(f"{name} = {value:g}" for name, value in setting.items())
        shown = label if len(lines) <= _MOST_LINES_IN_LEGEND else ""
        ax.errorbar(x[rows], y[rows], error[rows], marker=".", capsize=2, label=shown or None)
    best = table["log_likelihood"].to_numpy().argmax()
    ax.plot(x[best], y[best], "D", color="black", zorder=3, label="best")
    positive = np.unique(x[x > 0])
    if len(positive) > 1 and positive[-1] > 20 * positive[0]:
        if x.min() > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive[0])
            ax.set_xlim(left=-0.2 * positive[0])
    ax.set_ylabel("held-out deviance per cell")
    verbatim(ax.set_xlabel(along), *ax.legend().get_texts())
    return ax
