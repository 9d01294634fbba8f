"""Checking gradient methods against a conic reference."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Final, Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from laspated_cvx._base.errors import InputError, check_choice, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._modeling.model import Model
from laspated_cvx._modeling.options import (
    VARIANTS,
    Bound,
    MethodOptions,
    Solver,
    Variant,
    check_settings,
    checked_workers,
)
from laspated_cvx._modeling.oracle import Oracle
from laspated_cvx._results import Certificate, Fit, findings_of
from laspated_cvx._solvers.outcome import BUILT_IN, Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Named = Variant | Literal["scs"]
Own = Callable[[Oracle], object]
Methods = Sequence[Named | Own] | Mapping[str, Named | Own | MethodOptions]
_Timed = tuple[Fit, float]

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
    methods: Methods = VARIANTS,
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
        Some of ``"scaled"``, ``"feasible"``, ``"boundary"`` and ``"scs"``, and functions of your
        own, which take an `Oracle` and offer it their iterates. Or ``{name: method}``, where a
        method may also be a dict of options of `Model.solve`.
    tol, max_iter, bound
        The defaults for every method, as in `Model.solve`. A method that runs out of
        iterations shows in the table, and gives no warning. A function's first offer is iteration
        0. It is stopped if it offers more after ``max_iter``, or after its gap has closed.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, not {type(model).__name__}.")
    usual = Settings(tol, 0.0, max_iter, bound=bound, workers=checked_workers(None, None, True))
    # The reference is the slowest, so it waits until the other methods have shown their faults.
    runs = {name: _prepared(model, name, each, usual) for name, each in _by_name(methods).items()}
    timed = {name: run() for name, run in runs.items()}
    timed = {_REFERENCE: _solved(model, _REFERENCE, Settings(workers=usual.workers))} | timed
    reference = findings_of(timed[_REFERENCE][0]).rates
    rows = {
        name: {
            "objective": fit.certificate.upper,
            "proved_gap": fit.certificate.gap,
            "distance": np.abs(findings_of(fit).rates - reference).max(),
            "iterations": int(findings_of(fit).history[-1, 0]),
            "seconds": seconds,
            "converged": fit.converged,
        }
        for name, (fit, seconds) in timed.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    table.insert(2, "true_gap", table["objective"] - table["objective"].min())
    return Comparison(table=table, fits={name: fit for name, (fit, _) in timed.items()})


def _by_name(methods: Methods) -> Mapping[str, Named | Own | MethodOptions]:
    if not isinstance(methods, Mapping):
        found: dict[str, Named | Own] = {}
        for each in methods if isinstance(methods, list | tuple) else [methods]:
            name = getattr(each, "__name__", type(each).__name__) if callable(each) else str(each)
            if found.setdefault(name, cast("Named | Own", each)) != each:
                raise InputError(f"Two methods are called {name!r}. Give {{name: method}}.")
        methods = found
    if _REFERENCE in methods:
        raise InputError(f"The name {_REFERENCE!r} is taken by the reference.")
    return methods


def _prepared(
    model: Model, name: str, method: Named | Own | MethodOptions, usual: Settings
) -> Callable[[], _Timed]:
    """Check a method, and return the function that runs it."""
    if callable(method):
        return partial(_followed, model, name, method, usual)
    if not isinstance(method, Mapping):
        check_choice("method", method, (*VARIANTS, "scs"))
        method = {"solver": method} if method == "scs" else {"variant": method}
    if unknown := [key for key in method if key not in _OPTIONS]:
        raise InputError(f"{name!r} has the options {listed(unknown)}; use {listed(_OPTIONS, 9)}.")
    own = {key: value for key, value in method.items() if key != "solver"}
    settings = replace(usual, every_iterate=True, **own)  # type: ignore[arg-type]
    check_settings(settings, solver := method.get("solver", BUILT_IN))
    return partial(_solved, model, solver, settings)


def _solved(model: Model, solver: Solver, settings: Settings) -> _Timed:
    # One step first, so that the time leaves out compiling and importing.
    if solver == BUILT_IN:
        model._solve(solver, replace(settings, max_iter=1), None)
    began = time.perf_counter()
    return model._solve(solver, settings, None), time.perf_counter() - began


class _Over(BaseException):
    """Ends a user's method, even one that catches every `Exception`."""


class _Limited(Oracle):
    """An oracle that takes no offer after those that would have ended a solve."""

    def offer(self, x: ArrayLike) -> Certificate:
        if history := self._offers.history:
            iteration, upper, lower = history[-1]
            if iteration == self._settings.max_iter or self._settings.accepts(upper, lower):
                raise _Over
        return super().offer(x)


def _followed(model: Model, name: str, method: Own, settings: Settings) -> _Timed:
    trial = Oracle(model, settings)
    trial.offer(trial.start)
    began, oracle = time.perf_counter(), _Limited(model, settings)
    try:
        with suppress(_Over):
            method(oracle)
        return replace(oracle.fit(tol=settings.tol), solver=name), time.perf_counter() - began
    except Exception as error:
        error.add_note(f"This came from the method {name!r} of compare_solvers.")
        raise
