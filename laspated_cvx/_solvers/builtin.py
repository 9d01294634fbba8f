"""The built-in solver: choosing its method from the problem's structure."""

from functools import partial

import numpy as np

from laspated_cvx._solvers.general import armijo, blocks, cluster, interior, multipliers
from laspated_cvx._solvers.graph import solve as graph
from laspated_cvx._solvers.graph.form import GraphForm
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._solvers.tracker import Tracker
from laspated_cvx._solvers.workers import progress_bar

_MOST_STEPS = 100
_STEPS_WITHOUT_GAIN = 8


def improve(tracker: Tracker, form: GraphForm | None) -> Outcome:
    """Run from the tracker's point until the gap closes or no method can close it.

    Only steps that each block takes alone go to a cluster. Whatever couples the blocks (a shared
    step length, a factorisation, the rule for stopping) stays here, so the result is the local one.
    """
    settings, flat = tracker.settings, tracker.flat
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
    remote = settings.workers.client is not None and feasible.parts.count > 1
    run = partial(cluster.run_blocks, feasible) if remote else small.run
    point, done = tracker.best.z, 0
    while done < most and not _stalled(tracker):
        limits = feasible.inset(point, flat.low, flat.high)
        steps = done, min(done + stride, most)
        found = run(point, feasible.sizes[: flat.size], *limits, steps)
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
