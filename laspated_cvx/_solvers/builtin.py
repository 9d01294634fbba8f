"""The built-in solver: choosing its method from the problem's structure."""

from dataclasses import replace

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._primitives.flat import Flat
from laspated_cvx._solvers.general import armijo, blocks, interior, multipliers
from laspated_cvx._solvers.general.projection import FeasibleSet
from laspated_cvx._solvers.graph import solve as graph
from laspated_cvx._solvers.graph.form import GraphForm
from laspated_cvx._solvers.outcome import Outcome, Settings
from laspated_cvx._solvers.tracker import Tracker
from laspated_cvx._solvers.workers import Workers, progress_bar

_MOST_STEPS = 100
_STEPS_WITHOUT_GAIN = 8
_REMOTE_BATCHES = 16


def improve(tracker: Tracker, form: GraphForm | None) -> Outcome:
    """Run from the tracker's point until the gap closes or no method can close it."""
    settings, flat = tracker.settings, tracker.flat
    if settings.workers.client is not None and form is None and tracker.feasible.parts.count > 1:
        return _in_batches(tracker)
    with progress_bar(settings.workers.progress, settings.max_iter, "it") as tracker.report:
        if settings.variant != "scaled":
            if not tracker.offer(tracker.best.z, steps=0):
                armijo.armijo(tracker)
            return tracker.outcome(armijo.METHODS[settings.variant])
        methods = []
        if settings.every_iterate or tracker.exhausted:
            tracker.offer(tracker.best.z, steps=0)
        if form is not None and not len(flat.shift):
            methods.append(graph.METHOD)
            _sweep(tracker, form)
        elif tracker.feasible.blocks is not None:
            methods.append(blocks.METHOD)
            _newton(tracker, tracker.feasible.blocks)
        elif form is not None and not tracker.exhausted:
            methods.append(multipliers.METHOD)
            multipliers.price_rows(form, tracker)
        if not (tracker.closed or tracker.exhausted or methods == [graph.METHOD]):
            methods.append(interior.METHOD)
            _interior(tracker)
        if tracker.lower == -np.inf:
            tracker.offer(tracker.best.z, steps=0)
    return tracker.outcome(", then ".join(methods) or interior.METHOD)


def _stalled(tracker: Tracker) -> bool:
    if len(tracker.history) <= _STEPS_WITHOUT_GAIN:
        return False
    _, upper, lower = tracker.history[-_STEPS_WITHOUT_GAIN]
    return not tracker.upper - tracker.lower < 0.99 * (upper - lower)


def _sweep(tracker: Tracker, form: GraphForm) -> None:
    """Run the graph kernels one round at a time, for the bounds that they do not compute."""
    point, target = tracker.best.z[: int(np.prod(form.shape))], graph.Target(0.0, 0.0, 1, True)
    while not tracker.exhausted and not _stalled(tracker):
        point, _ = graph.run_rounds(form, point, target, tracker.settings.workers)
        if tracker.offer(point):
            return


def _newton(tracker: Tracker, small: blocks.Blocks) -> None:
    flat, settings, feasible = tracker.flat, tracker.settings, tracker.feasible
    most = _MOST_STEPS if settings.max_iter is None else min(settings.max_iter, _MOST_STEPS)
    stride = 1 if settings.every_iterate or settings.bound == "cutting_plane" else most
    point, done = tracker.best.z, 0
    while done < most and not _stalled(tracker):
        limits = feasible.inset(point, flat.low, flat.high)
        steps = done, min(done + stride, most)
        found = small.run(point, feasible.sizes[: flat.size], *limits, steps)
        if found is None or found[2] == done:
            return
        point, prices, last = found
        if tracker.offer(point, prices, steps=last - done):
            return
        done = last


def _interior(tracker: Tracker) -> None:
    feasible = tracker.feasible
    # Constraints can hold the optimum far from the data's sizes: then the best point's serve.
    for least in (None, 1.0, 1e-3):
        start = tracker.best.z
        sizes = feasible.sizes if least is None else feasible.sizes_at(start, least)
        for point, prices in interior.interior_steps(tracker.flat, feasible.parts, sizes, start):
            if tracker.offer(point, prices):
                return


def _in_batches(tracker: Tracker) -> Outcome:
    """Solve the independent parts on a cluster, then bound the whole at their solutions."""
    flat, parts, settings = tracker.flat, tracker.feasible.parts, tracker.settings
    batches = parts.batches(flat, np.arange(parts.count) * _REMOTE_BATCHES // parts.count)
    # A batch cannot know the whole objective, so it aims at a tenth of the tolerance.
    local = replace(settings, tol=settings.tol / 10, abs_tol=settings.abs_tol / 2 / len(batches))
    local = replace(local, workers=Workers())
    jobs = [(part, tracker.best.z[cells[: part.size]], local) for cells, part in batches]
    outcomes = settings.workers.run(_solve_batch, jobs)
    whole = np.empty(len(flat.cost))
    for (cells, _), outcome in zip(batches, outcomes, strict=True):
        whole[cells] = np.concatenate([outcome.point, outcome.multipliers])
    lowers = np.array([outcome.lower for outcome in outcomes] + [tracker.constant])
    tracker.lower = lowers.sum() - 1e-14 * np.abs(lowers).sum()
    steps = int(max(outcome.history[-1, 0] for outcome in outcomes))
    tracker.offer(whole[: flat.size], whole[flat.size :], steps=steps)
    return tracker.outcome(outcomes[0].method)


def _solve_batch(job: tuple[Flat, Floats, Settings], stop: Ints) -> Outcome:
    flat, start, settings = job
    return improve(
        Tracker(FeasibleSet(flat, settings.workers), settings, start, 0.0, np.array), None
    )
