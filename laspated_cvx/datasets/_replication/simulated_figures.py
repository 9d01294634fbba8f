"""The figures of Examples 1 to 4."""

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from laspated_cvx.datasets._examples import SIDE, Example, example
from laspated_cvx.datasets._replication.simulated import ESTIMATORS, Sweep

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#999999"
_RATE = "events per time unit"


def region() -> Figure:
    """Draw the two subregions and the zones, numbered from 1 as in the paper."""
    figure = Figure((4.6, 4.6), layout="constrained")
    ax = figure.subplots()
    red = example(1, observations=1).truth["colour"] == "red"
    _squares(ax, red, cmap=ListedColormap([BLUE, RED]), edgecolor="white", linewidth=0.5)
    for zone in range(SIDE**2):
        south, west = divmod(zone, SIDE)
        ax.text(west + 0.5, south + 0.5, str(zone + 1), color="white", ha="center", va="center")
    ax.set_title("The red and blue subregions")
    return figure


def true_rates(case: Example) -> Figure:
    """Map the true rates at odd and at even times."""
    figure = Figure((8.5, 4), layout="constrained")
    axes = figure.subplots(1, 2)
    for ax, slot, parity in zip(axes, (1, 0), ("odd", "even"), strict=True):
        mesh = _squares(ax, case.truth.isel(time=slot), vmin=0, vmax=float(case.truth.max()))
        ax.set_title(f"Slots that start at {parity} times")
    figure.colorbar(mesh, ax=axes, label=_RATE)
    figure.suptitle(f"Example {case.number}: true rates")
    return figure


def covariate() -> Figure:
    """Map the random covariate of Examples 3 and 4."""
    table: Any = example(3, observations=1).data.covariates
    figure = Figure((5.2, 4.2), layout="constrained")
    ax = figure.subplots()
    figure.colorbar(_squares(ax, table.sel(covariate="x1")), label="integral over the zone")
    ax.set_title("Examples 3 and 4: the covariate x₁")
    return figure


def errors_by_weight(sweeps: list[Sweep]) -> Figure:
    """Plot each estimator's error against the weight, one panel per sample size."""
    figure = Figure((10, 7.5), layout="constrained")
    for ax, sweep in zip(figure.subplots(2, 2).flat, sweeps, strict=True):
        errors = sweep.errors.iloc[1:]
        ax.axhline(sweep.errors.iloc[0, 0], color=GREY, label="Empirical (w = 0)")
        for (name, (groups, neighbours)), colour in zip(
            ESTIMATORS.items(), (BLUE, GREEN, RED, PINK), strict=True
        ):
            label = f"{name}: {groups} groups, {'' if neighbours else 'no '}neighbours"
            ax.plot(errors[name], "-" if neighbours else "--", color=colour, label=label)
            ax.plot(errors[name].idxmin(), errors[name].min(), "D", color=colour)
        ax.plot(
            sweep.chosen_weight,
            sweep.example.error(sweep.chosen),
            "k+",
            markersize=14,
            label="Reg 3, cross-validated",
        )
        ax.set(xscale="log", xlabel="weight w", ylabel="mean relative error")
        ax.set(ylim=(0, 1.5 * sweep.errors.iloc[0, 0]), title=f"N = {sweep.size}")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(f"Example {sweep.example.number}: error by weight, with the least as a diamond")
    return figure


def estimates(sweeps: list[Sweep]) -> Figure:
    """Plot true, empirical and regularized rates in a red zone and in a blue one."""
    figure = Figure((10, 6.5), layout="constrained")
    for row, sweep in zip(figure.subplots(len(sweeps), 2, sharey="row"), sweeps, strict=True):
        data, truth = sweep.example.data, sweep.example.truth
        curves = [
            (data.arrivals / data.exposure, "Empirical", {"color": GREY, "marker": "."}),
            (truth, "True", {"color": "black", "linestyle": ":"}),
            (sweep.chosen.intensity, "Reg 3, cross-validated", {"color": RED}),
        ]
        for ax, zone in zip(row, (0, 5), strict=True):
            for rates, label, style in curves:
                ax.plot(rates.isel(type=0, zone=zone), label=label, **style)
            title = f"N = {sweep.size}, zone {zone + 1} ({truth['colour'].values[zone]})"
            ax.set(title=title, xlabel="start of the slot", ylabel=_RATE)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle("Example 1: true and estimated rates")
    return figure


def _squares(ax: Any, values: Any, **style: Any) -> Any:
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return ax.pcolormesh(np.asarray(values, dtype=float).reshape(SIDE, SIDE), **style)
