"""Solving the graph form to a tolerance, once or along a path of weights."""

from collections.abc import Sequence
from math import prod

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._solvers.graph.form import GraphForm, join_steps
from laspated_cvx._solvers.graph.jobs import run_jobs
from laspated_cvx._solvers.graph.rounds import Target
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.workers import Workers

METHOD = "relaxed sweeps and Newton steps"
_MOST_ROUNDS = 500
_AS_GIVEN = np.array([[1.0, 0.0, 0.0]])


def run_rounds(
    form: GraphForm, start: Floats | None, target: Target, workers: Workers
) -> tuple[Floats, Floats]:
    """Return the best point, and the upper and lower bound at the start and after each round."""
    return run_jobs(form, [] if start is None else [start], _AS_GIVEN, target, workers)[0]


def solve_graph(form: GraphForm, start: Floats | None, settings: Settings) -> Outcome:
    """Solve to the tolerance. A start must lie in the box, and be positive where events are."""
    point, bounds = run_rounds(form, start, _target(form, settings), settings.workers)
    return _finish(form, point, bounds, settings, warm=start is not None)


def solve_steps(
    forms: Sequence[GraphForm], starts: Sequence[Floats], shares: Floats, settings: Settings
) -> list[Outcome]:
    """Solve forms that differ only in their weights, each from `shares` of the latest points.

    A tile goes through all the steps while it is in the cache. The starts are not bounded.
    """
    target = _target(forms[0], settings)._replace(bound_start=False)
    found = run_jobs(join_steps(forms), starts, shares, target, settings.workers)
    return [
        _finish(form, point, bounds, settings, warm=True, first=1)
        for form, (point, bounds) in zip(forms, found, strict=True)
    ]


def _target(form: GraphForm, settings: Settings) -> Target:
    rounds = _MOST_ROUNDS if settings.max_iter is None else min(settings.max_iter, _MOST_ROUNDS)
    return Target(0.9 * settings.tol, 0.9 * settings.allowed_gap(0) / prod(form.shape), rounds)


def _finish(
    form: GraphForm, point: Floats, bounds: Floats, settings: Settings, warm: bool, first: int = 0
) -> Outcome:
    """Go on if the whole gap is still open. The history begins at round ``first``."""
    left = _target(form, settings).rounds + 1 - len(bounds)
    if not settings.accepts(*bounds[-1]) and left:
        # Objectives of both signs cancel, so the tiles' relative gaps need not add up.
        target = Target(0.0, 0.5 * settings.allowed_gap(bounds[-1, 0]) / len(point), left)
        point, more = run_rounds(form, point, target, settings.workers)
        more[:, 1] = np.maximum(more[:, 1], bounds[-1, 1])
        bounds = np.concatenate([bounds, more[1:]])
    if warm and settings.max_iter is None and not settings.accepts(*bounds[-1]):
        # A wild start can strand Newton's steps, where the usual one does not.
        cold = solve_graph(form, None, settings)
        if not cold.upper - cold.lower >= bounds[-1, 0] - bounds[-1, 1]:
            return cold
    return Outcome(point, np.column_stack([np.arange(len(bounds)), bounds])[first:], METHOD)
