"""Cross-validation of any model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from inspect import signature
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import Floats, Seed, generator
from laspated_cvx._base.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_limit,
    warn,
)
from laspated_cvx._base.labels import numbers
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.counts import check_counts
from laspated_cvx._counts.folds import Split, check_room, checked_split, make_folds
from laspated_cvx._counts.partly import located_exposure
from laspated_cvx._modeling import Model
from laspated_cvx._modeling.model import check_foldable
from laspated_cvx._modeling.options import Solver, check_settings, checked_workers
from laspated_cvx._modeling.path import built_model, follow
from laspated_cvx._results import Fit, findings_of
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._solvers.workers import progress_bar

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.axes import Axes

MAX_SETTINGS = 10_000
# As a share of the mean rate. One held-out event at a rate of zero would make every score infinite.
_LEAST_RATE = 1e-6
# A little under the least that was measured, and the two parts of a fold's counts.
_BYTES_PER_CELL, _BYTES_PER_FOLD = 40, 16


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation(Summarised):
    """The result of `cross_validate`.

    Attributes
    ----------
    fit : Fit
        The model at the best weights, fitted to all the counts.
    split : str
        How the folds were cut.
    """

    fit: Fit
    split: Split
    _table: pd.DataFrame
    _named: bool
    _folds: int

    @property
    def table(self) -> pd.DataFrame:
        """One row per setting, indexed by its weights.

        ``log_likelihood`` is that of the held-out counts, summed over the folds. ``deviance`` is
        their mean Poisson deviance per observed cell, and ``error`` is the standard error, over
        the folds, of its difference from the best. ``converged`` tells whether every solve did.
        """
        return self._table.copy()

    @property
    def best(self) -> Any:
        """The weight with the highest held-out likelihood, or ``{name: weight}`` for a grid."""
        best = _best(self._table)
        return best if self._named else best["weight"]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the held-out deviance against the weight, and return the Matplotlib axes.

        A grid is drawn against its weight with the most values, with a line per other setting.
        """
        from laspated_cvx._plot.checks import cross_validation

        return cross_validation(self._table, ax)

    def _summary(self) -> tuple[str, dict[str, str]]:
        scores = self._table["deviance"]
        return "Cross-validation", {
            "folds": f"{self._folds}, split by {self.split}",
            "settings": f"{len(scores):,}",
            "best": ", ".join(f"{name} = {value:g}" for name, value in _best(self._table).items()),
            "deviance": f"{scores.min():.6g} at best, {scores.max():.6g} at worst",
        }


def cross_validate(
    build: Callable[..., Model],
    data: Counts,
    weights: Iterable[float] | Mapping[str, Iterable[float]],
    *,
    folds: int = 5,
    split: Split = "auto",
    train_on: Literal["rest", "one"] = "rest",
    rescale: bool = True,
    seed: Seed = 0,
    solver: Solver = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    threads: int | None = None,
    client: "Client | None" = None,
    progress: bool = True,
) -> CrossValidation:
    """Choose a model's weights by the likelihood of held-out counts, then fit all the counts.

    The score of rates λ is Σ (M log(E λ) − E λ − log M!) over held-out arrivals M and exposure E.

    Parameters
    ----------
    build : callable
        ``build(counts, weight)`` returns a `Model` of those counts. For a grid it is called as
        ``build(counts, **weights)``. Estimate any baseline inside it, from the counts it is given.
    data : Counts
    weights : sequence of float, or mapping
        The weights to try, or ``{name: weights}`` for every combination.
    folds : int
    split : {"auto", "periods", "blocks", "forward", "thinning"}
        Deal the periods (weeks, say) to the folds in turn; cut them into consecutive blocks;
        predict each block of the later half from all before it; or deal the events at random.
        ``"auto"`` takes ``"periods"`` if there are enough, and ``"thinning"`` otherwise.
    train_on : {"rest", "one"}
        Train on all folds but one, or, as the paper does, on one and test on the rest.
    rescale : bool
        Give each fold the penalty that the weight gives on all the counts: `build` receives the
        fold's arrivals and exposure with the observations N of `data`. Without it, a fold with
        a share s of the observations has only s² of a penalty with the factors N·N′.
    seed : int or Generator
        For thinning.
    solver, tol, max_iter, threads, progress
        As in `Model.solve`.
    client : dask.distributed.Client, optional
        Spread the folds, and the rows of a grid, over its workers. The result is the same.

    Warns
    -----
    LaspatedWarning
        If a best weight is the largest tried, or the smallest and not zero.
    """
    if not callable(build):
        raise InputError(
            f"build must be a function (counts, weight) -> Model, not {type(build).__name__}."
        )
    check_counts(data)
    grid, named = _checked_grid(weights), isinstance(weights, Mapping)
    _check_arguments(build, list(grid) if named else None)
    cut = checked_split(data, split, folds)
    check_choice("train_on", train_on, ("rest", "one"))
    if train_on == "one" and cut == "forward":
        raise InputError("train_on='one' would predict the past with split='forward'.")
    if not arrays_of(data).arrivals.any():
        raise InputError("These counts hold no events, so no weight can be chosen from them.")
    workers = checked_workers(threads, client, progress)
    local = replace(workers, client=None, progress=False, threads=1 if client else workers.threads)
    settings = Settings(tol=tol, max_iter=max_iter, workers=local)
    check_settings(settings, solver)
    # A cluster is handed all the folds at once.
    check_room("Cross-validating", data, _BYTES_PER_FOLD * folds if client else _BYTES_PER_CELL)

    events = float(arrays_of(data).arrivals.sum())
    least_rate = _LEAST_RATE * events / data.exposure.values.sum()
    trial = _Trial(build, named, solver, settings, least_rate, events)
    *others, last = grid.values()
    paths = [
        [dict(zip(grid, (*fixed, weight), strict=True)) for weight in last]
        for fixed in product(*others)
    ]
    pairs = make_folds(data, cut, folds, generator(seed))
    if train_on == "one":
        pairs = ((one, rest) for rest, one in pairs)
    if rescale:
        seen = arrays_of(data).observations
        pairs = (
            (Counts(*arrays_of(train)._replace(observations=seen)), test) for train, test in pairs
        )
    jobs = ((train, test, path) for train, test in pairs for path in paths)
    if client is not None:
        scores = workers.run(trial.score_path, list(jobs))
    else:
        scores = []
        with progress_bar(progress, folds * len(paths), "path") as report:
            for job in jobs:
                scores.append(trial.score_path(job))
                report(len(scores))

    table = _table(grid, np.reshape(scores, (folds, -1, 3)))
    best = _best(table)
    _warn_of_doubts(table, grid, best)
    fit = trial.model(data, best).solve(
        solver, tol=tol, max_iter=max_iter, threads=threads, client=client, progress=progress
    )
    return CrossValidation(fit=fit, split=cut, _table=table, _named=named, _folds=folds)


@dataclass(frozen=True)
class _Trial:
    """What every job shares. It is sent to the workers of a cluster."""

    build: Callable[..., Model]
    named: bool
    solver: Solver
    settings: Settings
    least_rate: float
    all_events: float

    def model(self, data: Counts, weights: dict[str, float]) -> Model:
        built = self.build(data, **weights) if self.named else self.build(data, *weights.values())
        check_foldable(model := built_model(built))
        stated, given = arrays_of(model.data).arrivals, arrays_of(data).arrivals
        if stated.shape != given.shape or stated.sum() == self.all_events != given.sum():
            raise InputError(
                "build must state its model on the counts that it is given, its first argument. "
                "This model is on other counts, which may hold the held-out events."
            )
        return model

    def score_path(
        self, job: tuple[Counts, Counts, list[dict[str, float]]], _stop: object = None
    ) -> Floats:
        """Return the log-likelihood, the deviance and convergence at each weight of a path."""
        from scipy.special import gammaln

        train, test, path = job
        seen = arrays_of(test).arrivals > 0
        events = arrays_of(test).arrivals[seen]
        cells = max(np.count_nonzero(test.exposure.values), 1)
        constant = gammaln(events + 1).sum()
        saturated = np.sum(events * np.log(events) - events)
        along = [[*weights.values()][-1] for weights in path]
        models = (self.model(train, weights) for weights in path)
        rows = []
        for fit in follow(models, along, self.solver, self.settings):
            hours = located_exposure(test) if findings_of(fit).partial else test.exposure
            expected = np.maximum(fit.intensity.values, self.least_rate) * hours.values
            score = np.sum(events * np.log(expected[seen])) - expected.sum()
            rows.append((score - constant, 2 * (saturated - score) / cells, fit.converged))
        return np.array(rows)


def _check_arguments(build: Callable[..., Model], names: list[str] | None) -> None:
    try:
        takes = signature(build)
    except ValueError:
        return
    try:
        takes.bind(None, 0) if names is None else takes.bind(None, **dict.fromkeys(names))
    except TypeError as error:
        call = "weight" if names is None else ", ".join(f"{name}=..." for name in names)
        raise InputError(
            f"build cannot be called as build(counts, {call}): {error}. To pass a weight by name, "
            "give weights={name: values}."
        ) from None


def _checked_grid(weights: object) -> dict[str, list[float]]:
    """Return each name's distinct weights in rising order, the order of the warm starts."""
    given = weights if isinstance(weights, Mapping) else {"weight": weights}
    if not given or not all(isinstance(name, str) for name in given):
        raise InputError("A grid of weights must map names of build's arguments to their values.")
    grid = {}
    for name, values in given.items():
        values = np.array(list(values) if np.iterable(values) else [values], dtype=object)
        if values.ndim != 1 or not len(values):
            raise InputError(f"The values of {name!r} must be a flat list of at least one number.")
        grid[name] = np.unique(numbers(values, f"The values of {name!r}", negative=False)).tolist()
    size = prod(map(len, grid.values()))
    check_limit("combinations of weights", size, MAX_SETTINGS, "Use a coarser grid.")
    return grid


def _table(grid: dict[str, list[float]], scores: Floats) -> pd.DataFrame:
    likelihood, deviance, converged = np.moveaxis(scores, -1, 0)
    index = pd.MultiIndex.from_product(list(grid.values()), names=list(grid))
    excess = deviance - deviance[:, [likelihood.sum(axis=0).argmax()]]
    columns = {
        "log_likelihood": likelihood.sum(axis=0),
        "deviance": deviance.mean(axis=0),
        "error": excess.std(axis=0, ddof=1) / np.sqrt(len(scores)),
        "converged": converged.all(axis=0),
    }
    return pd.DataFrame(columns, index if len(grid) > 1 else index.get_level_values(0))


def _best(table: pd.DataFrame) -> dict[str, float]:
    weights = np.atleast_1d(table["log_likelihood"].idxmax()).tolist()
    return dict(zip(table.index.names, weights, strict=True))


def _warn_of_doubts(
    table: pd.DataFrame, grid: dict[str, list[float]], best: dict[str, float]
) -> None:
    if failed := int((~table["converged"]).sum()):
        warn(
            f"At {failed} of {len(table)} settings, a fold's solve ended before its gap closed. "
            "See the column 'converged'.",
            ConvergenceWarning,
        )
    for name, values in grid.items():
        if len(values) > 1 and best[name] > 0 and best[name] in (values[0], values[-1]):
            side = "larger" if best[name] == values[-1] else "smaller"
            warn(f"The best {name}, {best[name]:g}, is at the end of the range. Try {side} ones.")
