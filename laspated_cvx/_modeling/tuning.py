"""Choosing a model's weights by the likelihood of held-out counts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import Floats, Seed, generator
from laspated_cvx._base.errors import ConvergenceWarning, InputError, listed, warn
from laspated_cvx._convex.terms import Part
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.folds import (
    USUAL_FOLDS,
    Split,
    check_room,
    checked_split,
    make_folds,
    usual_folds,
)
from laspated_cvx._solvers.held_out import Family, Fold
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._solvers.weight_search import MOST_STEPS, Score, search
from laspated_cvx._solvers.workers import Workers, one_blas_thread, progress_bar

if TYPE_CHECKING:
    from laspated_cvx._modeling.model import Model
    from laspated_cvx._modeling.options import Solver
    from laspated_cvx._results import Fit

# A little under the least that was measured.
_BYTES_PER_CELL = 50


@dataclass(frozen=True, eq=False)
class Tuned:
    """The chosen weights, each fold's point near them, and an account for `Fit.choices`."""

    weights: dict[str, float]
    points: list[Floats]
    choices: dict[str, object]
    reusable: object


def cut(
    data: Counts, split: Split, folds: int | None, seed: Seed
) -> tuple[Iterable[tuple[Counts, Counts]], str]:
    """Return the folds, and how they were cut."""
    checked_split(data, split, number := USUAL_FOLDS if folds is None else folds)
    if split == "auto":
        return usual_folds(data, seed, folds)
    return make_folds(data, split, number, generator(seed)), f"{number}, by {split}"


class HeldOut:
    """A model's held-out loss, summed over folds, as a function of its log weights."""

    def __init__(
        self, model: Model, pairs: Iterable[tuple[Counts, Counts]], workers: Workers
    ) -> None:
        names, parts = list(model.weights), model.loss._parts
        own = [each for each in parts if each.weight and isinstance(each.part, Part)]
        theirs = [each for each in parts if not isinstance(each.part, Part)]
        unit = model._with_weights(dict.fromkeys(names, 1.0))
        problem = unit._written if any(each.named for each in theirs) else unit._problem
        # CVXPY parts that were restated as terms come after the model's own.
        named = [each.named for each in own] + [()] * (len(problem.terms) - len(own))
        named += [each.named for each in theirs if problem.foreign is not None]
        powers = [[sum(used == name for used, _ in row) for name in names] for row in named]
        sources = {k: p.source for k, p in enumerate(own) if p.source is not None}
        sources = {k: each for k, each in sources.items() if each.data is model.data}
        if not sources:
            raise InputError(
                "tune needs a poisson term of the counts that the variables were made from."
            )
        self.folds = [
            Fold.of(*([each.atom(part) for each in sources.values()] for part in pair))
            for pair in pairs
        ]
        # CVXPY keeps values in its variables, which the folds share.
        threads = workers.threads if problem.foreign is None else 1
        self._workers = replace(workers, threads=threads, progress=False)
        factors = {k: own[k].weight for k in sources}
        self.family = Family(problem, np.array(powers, float), factors, Settings())

    def __call__(self, logs: Floats) -> Score:
        """Return the loss and its gradient."""
        run, step = partial(self._workers.run, self.family.scored), self.family.at(logs)
        first, *others = self.folds
        found = run([(step, first)])
        # The folds share most of their counts, so the way that one went is a good guess for all.
        if first.point is None:
            others = [replace(fold, point=found[0].point) for fold in others]
        else:
            step = step._replace(move=found[0].point - first.point)
        found += run([(step, fold) for fold in others])
        self.folds = [
            replace(fold, point=each.point, adjoint=each.adjoint)
            for fold, each in zip(self.folds, found, strict=True)
        ]
        return Score._make(map(sum, zip(*(each.score for each in found), strict=True)))


@one_blas_thread
def tuned(model: Model, split: Split, folds: int | None, seed: Seed, workers: Workers) -> Tuned:
    """Choose the weights."""
    if not (given := model.weights):
        raise InputError("This model has no Weight to tune. Write lsp.Weight(name) * penalty.")
    if zeros := [name for name, value in given.items() if not value]:
        raise InputError(f"Tuning moves weights by factors, so {listed(zeros)} cannot start at 0.")
    if not arrays_of(model.data).arrivals.any():
        raise InputError("These counts hold no events, so no weight can be chosen from them.")
    pairs, words = cut(model.data, split, folds, seed)
    check_room("Tuning", model.data, _BYTES_PER_CELL)
    held_out, steps = HeldOut(model, pairs, workers), count(1)
    with progress_bar(workers.progress, None, "step") as report:

        def evaluate(logs: Floats) -> Score:
            found = held_out(logs)
            report(next(steps))
            return found

        best = search(evaluate, np.log([*given.values()]))
    if not best.settled:
        warn(
            f"The weights were still moving after {MOST_STEPS} steps. fit.model.tune() goes on.",
            ConvergenceWarning,
        )
    choices: dict[str, object] = {"folds": words}
    for side, meaning in ((-1, "not needed"), (1, "removed")):
        if names := [name for name, runs in zip(given, best.runs, strict=True) if runs == side]:
            choices[meaning] = names
    points = [f.point[: model._written.size] for f in held_out.folds if f.point is not None]
    # Further digits would only tell one machine's rounding from another's.
    values = [float(f"{each:.3g}") for each in np.exp(best.logs)]
    reusable = held_out.family.reusable(np.log(values))
    return Tuned(dict(zip(given, values, strict=True)), points, choices, reusable)


def tuned_fit(
    model: Model, solver: Solver, settings: Settings, split: Split, folds: int | None, seed: Seed
) -> tuple[Fit, Iterator[Floats]]:
    """Return the fit at the chosen weights, and the rates of each fold in turn."""
    found = tuned(model, split, folds, seed, settings.workers)
    model, start = model._with_weights(found.weights), np.mean(found.points, axis=0)
    fit = model._solve(solver, settings, start, reusable=found.reusable)
    model._warn(fit, settings)
    return replace(fit, choices=found.choices), map(model._rates, found.points)
