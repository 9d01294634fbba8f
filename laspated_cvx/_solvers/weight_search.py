"""The least of a held-out loss over log weights, from the signs of its gradient (Rprop).

Each weight has a step of its own, so weights of any scale are found together, and a rough gradient
will do. A quasi-Newton method would crawl over the plateaus on both sides of every weight.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints

MOST_STEPS = 40
_FIRST_STEP, _LONGEST_STEP, _GROWTH, _SHRINKAGE = 1.0, 2.5, 1.5, 0.5
# How far a log weight may go from its start.
_REACH = 30.0


@dataclass(frozen=True, eq=False)
class Choice:
    """Log weights with their loss. ``runs`` is −1 or 1 for one that runs to zero or infinity."""

    logs: Floats
    loss: float
    runs: Ints
    steps: int
    settled: bool


def search(evaluate: Callable[[Floats], tuple[float, Floats]], start: Floats, tol: float) -> Choice:
    """Step until less than about ``tol`` is left to gain. ``evaluate`` gives loss and gradient."""
    logs, sizes = start, np.full(len(start), _FIRST_STEP)
    before, streaks = np.zeros(len(start)), np.zeros(len(start), int)
    best: Choice | None = None
    for done in range(1, MOST_STEPS + 1):
        loss, slopes = evaluate(logs)
        turned, kept = slopes * before < 0, slopes * before > 0
        streaks = np.where(kept, streaks + 1, 0)
        # Past a minimum, go back to where the secant puts it.
        share = np.abs(slopes) / np.maximum(np.abs(slopes - before), 1e-300)
        longer = np.minimum(sizes * np.where(streaks > 1, _GROWTH, 1.0), _LONGEST_STEP)
        sizes = np.where(turned, sizes * np.clip(share, 0.2, 0.7), longer)
        free = np.abs(logs - np.sign(slopes) * sizes - start) <= _REACH
        # On a plateau a slope is small, but grows on the way to a minimum.
        rising = free & ~turned & (np.abs(slopes) > 1.5 * np.abs(before))
        gains = np.abs(slopes) * free * np.where(turned, sizes / 2, np.maximum(sizes, 1))
        settled = gains.sum() < tol and not np.any(rising & (np.abs(slopes) > 1e-9 * tol))
        gone = (streaks >= done - 1) & (np.abs(slopes) < tol) & (np.abs(logs - start) > 2)
        runs = (gone * -np.sign(slopes)).astype(int)
        if best is None or loss < best.loss + 0.1 * tol:
            best = Choice(logs, loss, runs, done, settled)
        if settled:
            break
        logs, before = logs - np.sign(slopes) * sizes * free, slopes
    assert best is not None
    return Choice(best.logs, best.loss, best.runs, done, bool(settled))
