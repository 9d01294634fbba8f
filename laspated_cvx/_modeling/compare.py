"""Checking gradient methods against a conic reference."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Final, Literal, cast

import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError, check_choice, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._modeling.model import Model
from laspated_cvx._modeling.options import (
    VARIANTS,
    Bound,
    MethodOptions,
    Solver,
    Variant,
    checked_workers,
)
from laspated_cvx._results import Fit, findings_of
from laspated_cvx._solvers.outcome import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE: Final = "clarabel"
_OPTIONS = tuple(MethodOptions.__annotations__)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Summarised):
    """Several solves of one model. Made by `compare_solvers`.

    Attributes
    ----------
    table : DataFrame
        A row per method: ``objective``; ``proved_gap``, from its certificate; ``true_gap``, its
        objective less the least found by any method or the reference; ``distance``, the largest
        difference from the reference's rates in events per hour; ``iterations``; ``seconds``;
        ``converged``.
    fits : dict
        Each method's `Fit`, and the reference under ``"clarabel"``.
    """

    table: pd.DataFrame
    fits: dict[str, Fit]

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw each method's upper and lower bound closing on the optimum. Return the axes."""
        from laspated_cvx._plot.bounds import draw_comparison

        histories = {name: fit.history for name, fit in self.fits.items() if name != _REFERENCE}
        return draw_comparison(histories, float(self.table["objective"].min()), ax)

    def _summary(self) -> tuple[str, dict[str, str]]:
        line = (
            "{0.objective:.12g}, proved gap {0.proved_gap:.2g}, true gap {0.true_gap:.2g}, "
            "distance {0.distance:.2g}, {0.iterations:,} iterations, {0.seconds:.3g} s"
        )
        return "Comparison", {str(row.Index): line.format(row) for row in self.table.itertuples()}


def compare_solvers(
    model: Model,
    methods: Sequence[Variant | Literal["scs"]] | Mapping[str, MethodOptions] = VARIANTS,
    *,
    tol: float = 1e-8,
    max_iter: int | None = 1000,
    bound: Bound = "tight",
) -> Comparison:
    """Run methods on a model beside a Clarabel reference.

    Parameters
    ----------
    model : Model
    methods : sequence or mapping
        Some of ``"scaled"``, ``"feasible"``, ``"boundary"`` and ``"scs"``; or
        ``{name: options of Model.solve}``.
    tol, max_iter, bound
        The defaults for every method, as in `Model.solve`. A method that runs out of
        iterations shows in the table, and gives no warning.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}.")
    if not isinstance(methods, Mapping):
        names = methods if isinstance(methods, list | tuple) else [cast("Variant", methods)]
        for name in names:
            check_choice("method", name, (*VARIANTS, "scs"))
        methods = {name: {"solver": name} if name == "scs" else {"variant": name} for name in names}
    if _REFERENCE in methods:
        raise InputError(f"The name {_REFERENCE!r} is taken by the reference.")
    usual = Settings(tol, 0.0, max_iter, bound=bound, workers=checked_workers(None, None, True))
    runs: dict[str, tuple[Solver, Settings]] = {
        _REFERENCE: (_REFERENCE, Settings(workers=usual.workers))
    }
    for name, options in methods.items():
        if unknown := [key for key in options if key not in _OPTIONS]:
            raise InputError(
                f"{name!r} has the options {listed(unknown)}; use {listed(_OPTIONS, 9)}."
            )
        own = {key: value for key, value in options.items() if key != "solver"}
        runs[name] = (
            options.get("solver", "projected_gradient"),
            replace(usual, every_iterate=True, **own),  # type: ignore[arg-type]
        )
    fits, rows = {}, {}
    for name, (solver, settings) in runs.items():
        # One step first, so that the time leaves out compiling and importing.
        if solver == "projected_gradient":
            model._solve(solver, replace(settings, max_iter=1), None)
        began = time.perf_counter()
        fits[name] = fit = model._solve(solver, settings, None)
        rows[name] = {
            "objective": fit.certificate.upper,
            "proved_gap": fit.certificate.gap,
            "distance": np.abs(findings_of(fit).rates - findings_of(fits[_REFERENCE]).rates).max(),
            "iterations": int(findings_of(fit).history[-1, 0]),
            "seconds": time.perf_counter() - began,
            "converged": fit.converged,
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    table.insert(2, "true_gap", table["objective"] - table["objective"].min())
    return Comparison(table=table, fits=fits)
