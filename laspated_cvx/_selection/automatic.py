"""The automatic fit."""

from dataclasses import replace
from typing import Any

from laspated_cvx._algebra import Intensity, poisson
from laspated_cvx._algebra.variables import check_counts
from laspated_cvx._counts import Counts
from laspated_cvx._models import Fit, Model


def fit(
    data: Counts,
    *,
    seed: Any = 0,
    solver: str = "auto",
    tol: float = 1e-8,
    max_iter: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Fit:
    """Fit rates as a ratio to zone level × time profile."""
    check_counts(data)
    events, hours = data.arrivals, data.exposure
    base = (events.sum(["zone", "time"]) + 1e-3) / hours.sum(["zone", "time"])
    for dim in ("time", "zone"):
        base = base * (events.sum(dim) + 1) / ((base * hours).sum(dim) + 1)
    base = base * (events.sum(["zone", "time"]) + 1e-3) / (base * hours).sum(["zone", "time"])
    rate = Intensity(data, baseline=base)
    prior = data._replace(arrivals=1, exposure=1)
    model = Model(poisson(rate, data) + 20 * poisson(rate.ratio, prior))
    result = model.solve(solver, tol=tol, max_iter=max_iter, threads=threads, progress=progress)
    note = "The bounds are for the final convex problem, with the baseline held fixed."
    return replace(
        result,
        choices={"baseline": "zone level × time profile"},
        certificate=replace(result.certificate, note=note),
    )
