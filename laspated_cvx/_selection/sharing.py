"""Sharing partly known events out by the rates that they themselves lead to: the EM algorithm."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._counts import Counts, arrays_of, with_values
from laspated_cvx._counts.partly import PartlyKnown
from laspated_cvx._modeling.model import fitted_to
from laspated_cvx._results import Fit, findings_of
from laspated_cvx._selection.ratio import total_factor
from laspated_cvx._solvers.workers import Workers

# The most cycles of three steps, and the Pearson statistic of a step that is too small to go on.
_OF_BASELINE, _OF_RATIO = (12, 0.02), (100, 1e-10)
_TINY = 1e-200


def refitted(fit: Fit, known: PartlyKnown, workers: Workers) -> Fit:
    """Fit a log-linear model again, at the same weights, to counts that its own rates share out."""
    latest = fit

    def step(rates: Floats) -> Floats:
        nonlocal latest
        assert fit.model is not None
        model = fitted_to(fit.model, with_values(fit.data, arrivals=known.shared(rates)))
        latest = model.solve(start=latest, threads=workers.threads, progress=False)
        return findings_of(latest).rates

    _settled(step, findings_of(fit).rates, arrays_of(fit.data).exposure, *_OF_BASELINE)
    return replace(latest, choices=fit.choices)


def completed(data: Counts, known: PartlyKnown, base: Floats, weight: float) -> Counts:
    """Return all the events M, shared out by the rates b (M + a) / (E b + a)."""
    exposure = arrays_of(data).exposure
    base = base * total_factor(with_values(data, arrivals=known.shared(base)), base)
    per_event = base / (exposure * base + weight)
    rates = _settled(lambda r: per_event * (known.shared(r) + weight), base, exposure, *_OF_RATIO)
    return with_values(data, arrivals=known.shared(rates))


def _settled(
    step: Callable[[Floats], Floats], rates: Floats, exposure: Floats, cycles: int, enough: float
) -> Floats:
    """Repeat a step until the rates stay. Each two steps are extrapolated, as in SQUAREM."""
    longest = 4.0
    for _ in range(cycles):
        logs = [np.log(np.maximum(rates, _TINY))]
        for _ in range(2):
            rates = step(rates)
            logs.append(np.log(np.maximum(rates, _TINY)))
            if np.sum(exposure * rates * (logs[-1] - logs[-2]) ** 2) <= enough:
                return rates
        move, bend = logs[1] - logs[0], logs[2] - 2 * logs[1] + logs[0]
        sizes = [np.sum(exposure * rates * each**2) for each in (move, bend)]
        length = np.clip(np.sqrt(sizes[0] / (sizes[1] + _TINY)), 1, longest)
        longest *= 4 if length == longest else 1
        leap = logs[0] + 2 * length * move + length**2 * bend - logs[2]
        rates = step(rates * np.exp(np.clip(leap, -1, 1)))
    return rates
