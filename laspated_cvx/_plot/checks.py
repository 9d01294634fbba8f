"""Pictures that check a fit against counts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.errors import InputError, listed

_MOST_TICKS = 12
_MOST_POINTS = 2000


def calibration(table: pd.DataFrame, *, ax: Any, units: str = "events per hour") -> Any:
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


def residuals(table: xr.Dataset, *, ax: Any) -> Any:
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


def _along(ax: Any, values: xr.DataArray) -> None:
    dim = values.dims[0]
    ax.axhspan(-1.96, 1.96, color="0.92", label="95% under the fitted rates")
    ax.axhline(0, color="0.6", linewidth=1)
    ax.plot(values.to_numpy(), ".")
    names = values["label" if "label" in values.coords else dim].to_numpy()
    ticks = np.arange(0, len(names), -(-len(names) // _MOST_TICKS))
    texts = [str(name) for name in names[ticks]]
    slant = {"rotation": 45, "ha": "right"} if max(map(len, texts)) > 4 else {}
    ax.set_xticks(ticks, texts, parse_math=False, **slant)
    ax.set_xlabel(str(dim), parse_math=False)
    ax.legend()


def _against_normal(ax: Any, values: Any) -> None:
    from scipy.special import ndtri

    values = np.sort(values[np.isfinite(values)])
    scores = ndtri((np.arange(len(values)) + 0.5) / len(values))
    # Even steps in the score thin the crowded middle and keep the tails.
    shown = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], _MOST_POINTS)))
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1)
    ax.plot(scores[shown], values[shown], ".")
    ax.set_xlabel("standard normal quantile")
