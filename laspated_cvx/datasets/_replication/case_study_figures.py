"""The figures of the Rio de Janeiro case study."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from laspated_cvx.datasets._replication.case_study import PAPER_WEIGHTS, Study
from laspated_cvx.datasets._replication.simulated_figures import BLUE, GREEN, GREY, RED

_DAYS = ("Fri", "Sat", "Sun", "Mon", "Tue", "Wed", "Thu")  # the files start on a Friday
_STYLES = (
    {"color": GREY, "linewidth": 3},
    {"color": RED, "linewidth": 2.2},
    {"color": GREEN, "linewidth": 1},
    {"color": BLUE, "linewidth": 0.8, "linestyle": "--"},
)


def weekly_curves(study: Study) -> Figure:
    """Plot the whole city's rate through the week, in all and for each type."""
    figure = Figure((12, 7), layout="constrained")
    for ax, kind in zip(figure.subplots(2, 2).flat, (None, 2, 1, 0), strict=True):
        for (name, fit), style in zip(study.fits.items(), _STYLES, strict=True):
            rates = fit.intensity.sum("zone")
            rates = rates.sum("type") if kind is None else rates.isel(type=kind)
            ax.plot(np.linspace(0, 7, rates.size, endpoint=False), rates, label=name, **style)
        ax.set_xticks(range(7), _DAYS, ha="left")
        ax.set(title="All calls" if kind is None else f"Priority {kind}", ylabel="calls per hour")
        ax.set(xlim=(0, 7), ylim=(0, None))
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.suptitle(f"Rio de Janeiro, {study.zoning.title}")
    return figure


def maps(studies: list[Study]) -> Figure:
    """Map the calls per week and km² of each estimator, on one scale."""
    figure = Figure((15, 2.2 * len(studies) + 0.4), layout="constrained")
    axes = figure.subplots(len(studies), len(_STYLES), squeeze=False)
    scale = LogNorm(0.1, 30)
    for row, study in zip(axes, studies, strict=True):
        shapes = study.zoning.shapes
        for ax, (name, fit) in zip(row, study.fits.items(), strict=True):
            weekly = (fit.intensity * fit.data.durations).sum(["type", "time"]).to_numpy()
            shapes.plot(weekly / shapes["area"].to_numpy(), ax=ax, norm=scale, cmap="viridis")
            ax.set(title=name, xticks=[], yticks=[], frame_on=False)
            ax.set(xlabel="", ylabel=study.zoning.title if ax is row[0] else "")
    figure.colorbar(ax.collections[0], ax=axes, label="calls per week and km²", extend="both")
    return figure


def scores_by_weight(studies: list[Study]) -> Figure:
    """Plot the held-out deviance of M1 against its weight."""
    figure = Figure((12, 3.8), layout="constrained")
    for ax, study in zip(figure.subplots(1, len(studies), squeeze=False)[0], studies, strict=True):
        deviance = study.table.set_index("weight")["held_out_deviance"]
        empirical, scores, covariates = deviance.iloc[0], deviance.iloc[1:-1], deviance.iloc[-1]
        ax.axhline(empirical, color=GREY, label="Empirical (w = 0)")
        ax.plot(scores, color=GREEN, marker=".", label="M1")
        ax.plot(scores.loc[PAPER_WEIGHTS[1:]], "o", color=RED, label="M1 at the paper's weights")
        ax.axhline(covariates, color=BLUE, linestyle="--", label="M2")
        ax.set(xscale="log", xlabel="weight w", title=study.zoning.title)
        ax.set_ylabel("held-out deviance per cell")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure
