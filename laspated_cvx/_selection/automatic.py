"""The automatic fit."""

from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Floats, Seed
from laspated_cvx._base.errors import warn
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.folds import check_room, usual_folds
from laspated_cvx._modeling import Model
from laspated_cvx._modeling.options import Solver, check_settings, checked_workers
from laspated_cvx._modeling.ratios import solve_ratio, stated_ratio
from laspated_cvx._modeling.term import linear_term
from laspated_cvx._results import Fit, with_identified
from laspated_cvx._selection.drift import recent_change
from laspated_cvx._selection.ensemble import Ensemble
from laspated_cvx._selection.factors import Factors
from laspated_cvx._selection.ratio import check_observed, total_factor
from laspated_cvx._selection.weights import choose_weights
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._solvers.workers import Workers, progress_bar

# A little under the least that was measured, on counts of several shapes.
_BYTES_PER_CELL = 200
_NOTE = (
    "The certificate is that of the final convex problem. It takes as given the baseline and the "
    "weights, which were chosen from the same counts."
)


def fit(
    data: Counts,
    *,
    seed: Seed = 0,
    solver: Solver = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit rates for forecasting, with everything chosen by cross-validation within the counts.

    The rates are λ = b · r in events per hour. The baseline b is a product of shrunk factors:
    zone levels, time profiles, their interactions, and recent change. The ratio r solves
    `ratio_model`. Each type's fitted total Σ E λ equals its events.

    Parameters
    ----------
    data : Counts
    seed : int or Generator
        For counts that have to be thinned, since they hold too few periods.
    solver, tol, max_iter, threads, progress
        As in `Model.solve`, for the final problem. The search uses the built-in solver.

    Returns
    -------
    Fit
        ``choices`` says how the folds were cut, which factors were kept with their gains in
        held-out log-likelihood, and the weights. The certificate is for the final convex problem.
    """
    check_observed(data)
    if not arrays_of(data).arrivals.any():
        warn("These counts hold no events, so all rates are near zero. See data.report.")
    workers = checked_workers(threads, None, progress)
    check_settings(Settings(tol=tol, max_iter=max_iter), solver)
    check_room("Fitting", data, _BYTES_PER_CELL)
    base, weights, split, gains = _search(data, seed, workers)

    model = stated_ratio(data, base, weights)
    rates = solve_ratio(model, workers.threads) * base
    scale, gain = recent_change(data, rates)
    scale = scale * total_factor(data, rates * scale)
    if gain:
        gains["recent change of zones"] = round(gain)

    final = _rescaled(data, base, scale, weights).solve(
        solver,
        tol=tol,
        max_iter=max_iter,
        start=rates * scale,
        threads=threads,
        progress=progress,
    )
    note = f"{final.certificate.note} {_NOTE}".strip()
    observed_types = np.reshape(data.exposure.values.any(axis=(1, 2)), (-1, 1, 1))
    return replace(
        with_identified(final, observed_types),
        choices={"folds": split, "baseline": gains, **weights},
        certificate=replace(final.certificate, note=note),
    )


def _search(
    data: Counts, seed: Seed, workers: Workers
) -> tuple[Floats, dict[str, float], str, dict[str, int]]:
    """Return the baseline, the weights of the ratio model, the split and the factors' gains."""
    folds, split = usual_folds(data, seed)
    ensemble = Ensemble(data, folds)
    factors = Factors(ensemble)
    steps = (factors.add_zone_levels, factors.add_time_profiles, factors.add_interactions)
    with progress_bar(workers.progress, len(steps) + 1, "step") as report:
        for done, step in enumerate(steps, 1):
            step()
            report(done)
        weights = choose_weights(ensemble, workers.threads)
    gains = {name: round(gain) for name, gain in factors.gains.items()}
    return ensemble.rates[-1].copy(), weights, split, gains


def _rescaled(data: Counts, base: Floats, scale: Floats, weights: dict[str, float]) -> Model:
    """State the ratio model whose optimum is `scale` times that of the baseline `base`.

    The linear term Σ (1/scale − 1) E λ is the Lagrangian form of a constraint on the totals.
    """
    model = stated_ratio(data, base * scale, weights)
    prices = layout_of(data).label((1 / scale - 1) * arrays_of(data).exposure, "prices")
    total = (model.variable * prices).sum()
    return Model(model.loss + linear_term(total, "Σ ν E λ, which keeps the totals"))
