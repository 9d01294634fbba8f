"""The picture of a cross-validation."""

from typing import Any

import numpy as np
import pandas as pd

_MOST_LINES_IN_LEGEND = 12


def plot_validation(table: pd.DataFrame, ax: Any = None) -> Any:
    """Draw the deviance of a table that is indexed by weights, and mark the best setting."""
    if ax is None:
        import matplotlib.pyplot as plt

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
    ax.set_xlabel(along, parse_math=False)
    ax.set_ylabel("held-out deviance per cell")
    for text in ax.legend().get_texts():
        text.set_parse_math(False)
    return ax
