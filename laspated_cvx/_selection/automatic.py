"""The automatic fit."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Floats, Seed, generator
from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._convex.atoms import Poisson
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.folds import check_room, usual_folds
from laspated_cvx._counts.partly import PartlyKnown, partly_known
from laspated_cvx._inference.dated.covariates import DatedCovariates
from laspated_cvx._modeling import Intensity, Model, poisson, sum_squares
from laspated_cvx._modeling.options import Solver, check_settings, checked_workers
from laspated_cvx._modeling.term import atom_term, check_partial
from laspated_cvx._results import Findings, Fit, findings_of, with_identified
from laspated_cvx._selection.additive import additive_model, check_observed, relative_areas, tuned
from laspated_cvx._selection.drift import lost_levels, recent_change
from laspated_cvx._selection.ratio import total_factor
from laspated_cvx._selection.sharing import completed, refitted
from laspated_cvx._selection.steadiness import warn_of_drift
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._solvers.workers import one_blas_thread

# A little under the least that was measured, on counts of several shapes.
_BYTES_PER_CELL = 80
# In events. A cell that has been empty so far is not empty for ever.
_WEAKEST = 0.25
# As a multiple of the busiest cell's events. At this weight every ratio is close to 1.
_STRONGEST = 100
# In held-out log-likelihood: about what tuning gains on pure noise.
_LUCK = 5.0
# A smaller spread of log rates is not worth a mention.
_NOTICEABLE = 0.02
_NOTE = (
    "The certificate is that of the final convex problem, which takes the baseline as given. "
    "The baseline has its own."
)


@one_blas_thread
def fit(
    data: Counts,
    *,
    dated: bool = False,
    covariates: DatedCovariates | None = None,
    partial: bool = False,
    seed: Seed = 0,
    solver: Solver = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit rates for forecasting, with everything chosen by cross-validation within the counts.

    The rates are λ = b · r in events per hour. The baseline b is the tuned `additive_model`, times
    each zone's recent change. The ratio r = (M + a) / (E b + a) is what a cell's own events add.
    Each type's fitted total Σ E λ equals its events.

    Parameters
    ----------
    data : Counts
    dated : bool
        Also fit a drifting level, a yearly season, the drift of each type and zone, the calendar's
        named holidays, and the covariates. Forecasts, their intervals, scenarios and scores then
        use them. ``intensity`` is the mean over the fitted window, without the recent change.
    covariates : DataFrame or mapping, optional
        For ``dated=True``: a table with a row per date, or ``{name: DataArray}`` over ``date`` and,
        if wanted, ``zone`` and ``type``. They cover the observed dates, and may reach further.
    partial : bool
        Take events with no location, or with a window for a time, as `poisson` does. The baseline
        is tuned on ``data.arrivals``, and then fitted to all the events, shared out by its rates.
    seed : int or Generator
        For counts that have to be thinned, since they hold too few periods.
    solver, tol, max_iter
        As in `Model.solve`, for the final problem. The baseline takes the defaults, but
        for a ``tol`` that is tighter.
    threads, progress
        As in `Model.solve`.

    Returns
    -------
    Fit
        Its ``model`` is the final problem, in the rates. ``baseline`` is the fit of the additive
        model, with its own model, weights and certificate. ``choices`` says how the folds were
        cut, and how large each effect is.
    """
    check_observed(data)
    own = arrays_of(data)
    known = partly_known(data) if check_partial(partial) else None
    if not own.arrivals.any() and known is None:
        warn("These counts hold no events, so all rates are near zero. See data.report.")
    workers = checked_workers(threads, None, progress)
    check_settings(Settings(tol=tol, max_iter=max_iter), solver)
    check_room("Fitting", data, _BYTES_PER_CELL)
    if covariates is not None and not dated:
        raise InputError("covariates= holds values by date, so it needs dated=True.")
    add_dates = None
    if dated:
        from laspated_cvx._selection.dated import dating

        add_dates = dating(data, covariates, workers)
    else:
        warn_of_drift(data)
    # The same folds are cut twice.
    seed = seed if isinstance(seed, int) else int(generator(seed).integers(2**63))
    settings = Settings(tol=min(tol, Settings.tol), workers=workers)
    joint, of_folds = tuned(additive_model(data, seed=seed), seed, settings)
    found, (folds, words) = findings_of(joint), usual_folds(data, seed)
    flat = np.broadcast_to(np.reshape(np.asarray(relative_areas(data)), (-1, 1)), found.rates.shape)
    trust, weight = _judged(data, flat, zip(folds, of_folds or (), strict=False))
    del folds, of_folds  # they hold arrays as large as the cells
    if known is not None:
        found = findings_of(joint := refitted(joint, known, workers))

    base = flat * (found.rates / flat) ** trust
    model, start, change = _final_model(data, base, weight, dated, partial, known)
    final = model.solve(
        solver, tol=tol, max_iter=max_iter, start=start, threads=threads, progress=progress
    )
    observed_types = np.reshape(data.exposure.values.any(axis=(1, 2)), (-1, 1, 1))
    result = replace(
        with_identified(final, observed_types),
        baseline=with_identified(joint, observed_types),
        choices={
            "folds": words,
            "baseline": _spreads(found, trust, change),
            "prior_weight": weight,
            # The ratio is not smoothed. Programs may still read these.
            "zone_weight": 0.0,
            "time_weight": 0.0,
        },
        certificate=replace(final.certificate, note=f"{final.certificate.note} {_NOTE}".strip()),
    )
    return add_dates(result) if add_dates else result


def _spreads(found: Findings, trust: float, change: Floats) -> dict[str, float]:
    """Return the standard deviation of each noticeable part of the baseline's log."""
    variances: defaultdict[str, float] = defaultdict(float)
    for name in (each for each in found.effects if each != "type"):
        part = "patterns of zone × time" if name.startswith("zone × pattern") else name
        variances[part] += trust**2 * found.variables[name].values.var()
    variances["recent change of zones"] = np.log(change).var()
    spreads = {name: round(float(np.sqrt(each)), 3) for name, each in variances.items()}
    return {name: each for name, each in spreads.items() if each >= _NOTICEABLE}


def _judged(
    data: Counts, flat: Floats, folds: Iterable[tuple[tuple[Counts, Counts], Floats]]
) -> tuple[float, float]:
    """Score each fold's own baseline b on its held-out counts.

    Return the share of its gain over flat rates that is more than luck, and the a at which
    r = (M + a) / (E b + a) gains most.
    """
    strongest = _STRONGEST * (1.0 + arrays_of(data).arrivals.max())
    weights = np.append(2 ** np.arange(np.log2(_WEAKEST), np.log2(strongest)), strongest)
    gain, gains = 0.0, np.zeros(len(weights))
    for (train, test), base in folds:
        seen = np.flatnonzero(arrays_of(test).arrivals)
        held, plain = arrays_of(test).arrivals.flat[seen], _expected(test, flat)[seen]
        ahead, expected = _expected(test, base), _expected(train, base)
        excess, rise = arrays_of(train).arrivals.ravel() - expected, np.empty(len(expected))
        gain += held @ np.log(ahead[seen] / plain)
        for k, weight in enumerate(weights):
            np.divide(excess, np.add(expected, weight, out=rise), out=rise)
            gains[k] += held @ np.log1p(rise[seen]) - ahead @ rise
        del train, test, base, ahead, expected, excess, rise  # each is as large as the cells
    best = weights[gains.argmax()] if gains.max() > _LUCK else strongest
    return float(1 - _LUCK / max(gain, _LUCK)), float(f"{best:.3g}")


def _expected(part: Counts, rates: Floats) -> Floats:
    """Return flat expected events with the part's own totals, so that a trend earns nothing."""
    expected = rates * arrays_of(part).exposure
    expected *= total_factor(part, rates)
    return expected.ravel()


def _final_model(
    data: Counts, base: Floats, weight: float, dated: bool, partial: bool, known: PartlyKnown | None
) -> tuple[Model, Floats, Floats]:
    """Return the model in the rates, its optimum, and the zones' recent change.

    With the weights a / 2 r̂, squares have the optimum r̂ of the prior a Σ (r − log r), but not its
    large constant. The linear term is the Lagrangian form of a constraint on the totals: it keeps
    the optimum at r̂ though the baseline has been scaled.
    """
    whole = data if known is None else completed(data, known, base, weight)
    own, label = arrays_of(whole), layout_of(data).label
    base *= total_factor(whole, base)
    ratio = (own.arrivals + weight) / (own.exposure * base + weight)
    change = lost_levels(whole, base * ratio) if dated else recent_change(data, base * ratio)
    scale = change * total_factor(whole, base * ratio * change)
    base *= scale
    rate = Intensity(data, baseline=label(base, "baseline"))
    pull = sum_squares(rate.ratio - 1, weights=label(weight / (2 * ratio), "weights"))
    prices = (1 / scale - 1) * own.exposure
    if known is not None:
        # A zone that has grown would draw more of the unlocated events, and so grow again.
        prices = prices + (known.shared(base * ratio) - known.shared(base * ratio / scale)) / (
            base * ratio
        )
    total = atom_term(
        Poisson(prices, np.zeros(()), np.array(-np.inf)), rate, "Σ ν E λ, which keeps the totals"
    )
    loss = poisson(rate, data, partial=partial) + pull + total
    return Model(loss), base * ratio, change
