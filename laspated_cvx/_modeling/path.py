"""Solving a model along a path of weights."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from inspect import signature
from itertools import takewhile
from typing import TYPE_CHECKING, Unpack

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._modeling.model import Model, Point
from laspated_cvx._modeling.options import MethodOptions, Solver, checked_workers
from laspated_cvx._modeling.points import start_point
from laspated_cvx._modeling.variables import Intensity
from laspated_cvx._results import Fit, findings_of, outcome_of
from laspated_cvx._solvers.extrapolation import MOST_POINTS, extrapolated, shares_of_latest
from laspated_cvx._solvers.outcome import BUILT_IN, Settings
from laspated_cvx._solvers.workers import progress_bar

if TYPE_CHECKING:
    from distributed import Client

    from laspated_cvx._solvers.graph.form import GraphForm

# Steps are solved together up to this many cells, which bounds the memory of a cross-validation.
_CELLS_AT_ONCE = 2**23
_STEPS_AT_ONCE = 32


class SolveOptions(MethodOptions, total=False):
    """All the options of `Model.solve`."""

    start: Point | None
    threads: int | None
    client: Client | None
    progress: bool


def solve_path(
    build: Callable[[float], Model], weights: Iterable[float], **options: Unpack[SolveOptions]
) -> list[Fit]:
    """Solve a model at each weight in turn, starting from where the fits before it point.

    Parameters
    ----------
    build : callable
        Takes a weight and returns a `Model`.
    weights : iterable of float
        Best in order, and evenly spaced on a log scale.
    **options
        As for `Model.solve`. ``start`` is for the first weight.
    """
    if not callable(build):
        raise InputError(f"build must be a function weight -> Model, not {type(build).__name__}.")
    if isinstance(weights, Mapping | str) or not np.iterable(weights):
        raise InputError(f"weights must be a list of weights, not {type(weights).__name__}.")

    given = signature(Model.solve).bind(None, weights=None, **options)
    given.apply_defaults()
    del given.arguments["weights"]
    take, weights = given.arguments.pop, list(weights)
    _, solver, start, progress = take("self"), take("solver"), take("start"), take("progress")
    # One bar counts the weights, in place of one for each solve.
    workers = checked_workers(take("threads"), take("client"), False)
    settings = Settings(**given.arguments, workers=workers)
    fits: list[Fit] = []
    with progress_bar(progress, len(weights), "weight") as report:
        models = (built_model(build(weight)) for weight in weights)
        path = follow(models, weights, solver, settings, start)
        for weight, fit in zip(weights, path, strict=True):
            assert fit.model is not None
            fit.model._warn(fit, settings, f"At the weight {weight}, ")
            fits.append(fit)
            report(len(fits))
    return fits


def built_model(model: object) -> Model:
    """Check what a user's ``build`` returned."""
    if not isinstance(model, Model):
        raise InputError(f"build must return a Model, not {type(model).__name__}.")
    return model


def follow(
    models: Iterator[Model],
    weights: Sequence[object],
    solver: Solver,
    settings: Settings,
    start: Point | None = None,
) -> Iterator[Fit]:
    """Yield the fit of each weight's model. ``start`` is for the first."""
    from laspated_cvx._solvers.graph.solve import solve_steps

    if (first := next(models, None)) is None:
        return
    latest, done = [first._solve(solver, settings, start_point(first, start), start)], 1
    yield latest[0]
    for run, forms in _runs(models, solver, settings):
        starts = _starts(run[0], latest)
        shares = [
            shares_of_latest(weights[done - len(starts) : done + step + 1])
            for step in range(len(run))
        ]
        if forms:
            outcomes = solve_steps(forms, starts, np.array(shares), settings)
            fits = [m._fit(each, BUILT_IN, settings) for m, each in zip(run, outcomes, strict=True)]
        else:
            guess = extrapolated(starts, shares[0]) if starts else None
            fits = [run[0]._solve(solver, settings, guess, latest[0])]
        yield from fits
        latest, done = [*fits[::-1], *latest][:MOST_POINTS], done + len(run)


def _runs(
    models: Iterable[Model], solver: Solver, settings: Settings
) -> Iterator[tuple[list[Model], list[GraphForm]]]:
    """Group models that the kernels can solve together, with their forms. Others come alone."""
    from laspated_cvx._solvers.methods.sweeps import kernel_form
    from laspated_cvx._solvers.task import Task

    usable = solver in ("auto", BUILT_IN) and settings.max_iter != 0
    run: list[Model] = []
    forms: list[GraphForm] = []
    for model in models:
        # Building the next model may change the CVXPY parameters of this one.
        may_wait = usable and not model._has_parameters
        form = kernel_form(Task(model._problem, settings)) if may_wait else None
        if run and (form is None or not form.differs_only_in_weights(forms[0])):
            yield run, forms
            run, forms = [], []
        run.append(model)
        forms += [] if form is None else [form]
        if form is None or len(run) >= min(_CELLS_AT_ONCE // model._problem.size, _STEPS_AT_ONCE):
            yield run, forms
            run, forms = [], []
    if run:
        yield run, forms


def _starts(model: Model, latest: list[Fit]) -> list[Floats]:
    """Return the latest optima as points of a model, as far back as they fit its variable."""

    def outline(of: Model) -> list[tuple[type, tuple[int, ...]]]:
        return [(type(each), each.shape) for each in of.variables.values()]

    fits = list(takewhile(lambda fit: fit.model and outline(fit.model) == outline(model), latest))
    if not isinstance(root := model._sole, Intensity):
        # Other variables can be negative, so they are not extrapolated as rates are.
        return [outcome_of(fit).point[: model._problem.size] for fit in fits[:1]]
    scale = None if root._map.is_variable else root._map.scale
    rates = (findings_of(fit).rates for fit in fits)
    return [(each if scale is None else each / scale).reshape(-1) for each in rates]
