"""Choosing a model's weights by the likelihood of held-out counts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import Floats, Seed, generator
from laspated_cvx._base.errors import InputError, check_choice, listed
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.terms import Part
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.folds import SPLITS, Split, checked_split, make_folds, usual_folds
from laspated_cvx._solvers.held_out import Family, Fold
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._solvers.weight_search import MOST_STEPS, search
from laspated_cvx._solvers.workers import Workers, progress_bar

if TYPE_CHECKING:
    from laspated_cvx._modeling.model import Model

# The search ends when less held-out log-likelihood than this is left to gain.
_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class Tuned:
    """The chosen weights, a point near their optimum, and an account for `Fit.choices`."""

    weights: dict[str, float]
    start: Floats
    choices: dict[str, object]
    settled: bool


def cut(
    data: Counts, split: Split, folds: int | None, seed: Seed
) -> tuple[Iterable[tuple[Counts, Counts]], str]:
    """Return the folds, and how they were cut."""
    check_choice("split", split, SPLITS)
    if split == "auto":
        if folds is not None:
            checked_split(data, "thinning", folds)
        return usual_folds(data, seed, folds)
    folds = 5 if folds is None else folds
    split = checked_split(data, split, folds)
    return make_folds(data, split, folds, generator(seed)), f"{folds}, by {split}"


class HeldOut:
    """A model's held-out loss, summed over folds, as a function of its log weights."""

    def __init__(
        self, model: Model, pairs: Iterable[tuple[Counts, Counts]], workers: Workers
    ) -> None:
        self.names, loss = list(model.weights), model.loss
        own = [each for each in loss._parts if each.weight and isinstance(each.part, Part)]
        theirs = [each for each in loss._parts if not isinstance(each.part, Part)]
        unit = model._with_weights(dict.fromkeys(self.names, 1.0))
        problem: Problem = unit._written if any(each.named for each in theirs) else unit._problem
        rows = [*own, *[None] * (len(problem.terms) - len(own))]
        rows += theirs if problem.foreign is not None else []
        named = [[name for name, _ in row.named] if row else [] for row in rows]
        powers = np.array([[each.count(name) for name in self.names] for each in named], float)
        sources = {k: each.source for k, each in enumerate(own) if each.source is not None}
        sources = {k: each for k, each in sources.items() if each.data is model.data}
        if not sources:
            raise InputError(
                "tune needs a poisson term of the counts that the variables were made from."
            )
        self.folds = [
            Fold(
                [s.atom(train) for s in sources.values()], [s.atom(test) for s in sources.values()]
            )
            for train, test in pairs
        ]
        # CVXPY keeps values in its variables, which the folds share.
        threads = workers.threads if problem.foreign is None else 1
        self._workers = replace(workers, threads=threads, progress=False)
        self._family = Family(problem, powers, {k: own[k].weight for k in sources}, Settings())

    def __call__(self, logs: Floats) -> tuple[float, Floats]:
        """Return the loss and its gradient."""
        found = self._workers.run(self._family.evaluate, [(logs, fold) for fold in self.folds])
        losses, slopes, points = zip(*found, strict=True)
        self.folds = [replace(f, point=x) for f, x in zip(self.folds, points, strict=True)]
        return sum(losses), np.sum(slopes, axis=0)


def tuned(model: Model, split: Split, folds: int | None, seed: Seed, workers: Workers) -> Tuned:
    """Choose the weights."""
    if not (given := model.weights):
        raise InputError("This model has no Weight to tune. Write lsp.Weight(name) * penalty.")
    if zeros := [name for name, value in given.items() if not value]:
        raise InputError(f"Tuning moves weights by factors, so {listed(zeros)} cannot start at 0.")
    if not arrays_of(model.data).arrivals.any():
        raise InputError("These counts hold no events, so no weight can be chosen from them.")
    pairs, words = cut(model.data, split, folds, seed)
    held_out, steps = HeldOut(model, pairs, workers), iter(range(1, MOST_STEPS + 1))
    with progress_bar(workers.progress, None, "step") as report:

        def evaluate(logs: Floats) -> tuple[float, Floats]:
            found = held_out(logs)
            report(next(steps))
            return found

        best = search(evaluate, np.log([*given.values()]), _GAIN)
    choices: dict[str, object] = {"folds": words}
    for side, meaning in ((-1, "not needed"), (1, "removed")):
        if names := [name for name, runs in zip(given, best.runs, strict=True) if runs == side]:
            choices[meaning] = names
    start = np.mean([fold.point for fold in held_out.folds if fold.point is not None], axis=0)
    weights = dict(zip(given, np.exp(best.logs).tolist(), strict=True))
    return Tuned(weights, start, choices, best.settled)
