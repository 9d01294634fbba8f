"""The least of a held-out loss over log weights, by scaled quasi-Newton steps.

The loss has a plateau on both sides of every weight, where plain steps would crawl. But there the
weighted penalty is as small as the slope, so it gives each step its first guess of the curvature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import SolverError

MOST_STEPS = 50
# The loss's curvature in a log weight is about this share of the weight's size.
BEND_PER_SIZE = 0.125
_LONGEST_STEP, _SHORTEST_STEP, _SHORTEST_OF_MANY, _MEMORY = 2.0, 0.02, 0.4, 6
# The search ends when it foresees a gain in log-likelihood under this, plus a share of the sizes.
# Estimating the parameters at all loses half their number. The last of the gain comes more slowly
# with more weights, so this share is that for many, and it is less in proportion for fewer.
_GAIN, _GAIN_PER_SIZE, _MANY = 0.02, 0.002, 20
# With many weights, each pays this much log-likelihood for every factor e by which it stays under
# about e³ times its start.
_PRICE, _FREE_ABOVE = 0.3, 3.0
# How far a log weight may go from its start.
_REACH = 35.0


class Score(NamedTuple):
    """A held-out loss, its gradient in the log weights, and the size of each weight's terms.

    The size of squares is twice their value, which is near the number of parameters that they hold
    if their weight is right. It is scaled from the training counts to the held-out ones.
    """

    loss: float
    slopes: Floats
    sizes: Floats


@dataclass(frozen=True, eq=False)
class Choice:
    """Log weights. ``runs`` is −1 or 1 for one that runs to zero or to infinity, and else 0."""

    logs: Floats
    runs: Ints
    settled: bool


def search(evaluate: Callable[[Floats], Score], start: Floats) -> Choice:
    """Step from some log weights until little is left to gain."""
    evaluate = _sceptical(evaluate, start)
    (logs, here), longest = _off_plateau(evaluate, start), _LONGEST_STEP
    pairs: list[tuple[Floats, Floats]] = []
    under_way, largest, taken = True, here.sizes, 0 * logs
    crowd = min(len(start) / _MANY, 1)
    # Among many weights the solves are rough, and a short step gains less than their error.
    shortest = max(_SHORTEST_STEP, _SHORTEST_OF_MANY * crowd**2)
    for _ in range(MOST_STEPS):
        step = _step(here, pairs[-_MEMORY:], longest)
        step = np.clip(logs + step, start - _REACH, start + _REACH) - logs
        enough = _GAIN + _GAIN_PER_SIZE * crowd * here.sizes.sum()
        little = -0.5 * step @ here.slopes < enough and not under_way
        if settled := bool(little or longest < shortest or np.abs(step).max() < 1e-6):
            break
        there = evaluate(logs + step)
        if np.isfinite(there.slopes).all():
            pairs.append((step, there.slopes - here.slopes))
        if not there.loss < here.loss + 0.25 * enough:
            longest = np.abs(step).max() / 2
            continue
        under_way = _under_way(here, there, step, enough, crowd)
        logs, here, longest = logs + step, there, min(2 * longest, _LONGEST_STEP)
        largest, taken = np.maximum(largest, here.sizes), step
    onward = np.sign(logs - start) * (here.slopes * (logs - start) <= 0)
    # Near a minimum the steps shrink. On the way to a limit they do not.
    unslowed = step * taken > 0.5 * taken**2 + _SHORTEST_STEP**2
    spent = (here.sizes < 1 + enough) | (unslowed & (here.sizes < 0.05 * largest))
    return Choice(logs, (onward * spent * (here.sizes < 0.25 * largest)).astype(int), settled)


def _sceptical(evaluate: Callable[[Floats], Score], start: Floats) -> Callable[[Floats], Score]:
    """Charge for light weights where there are many, since some of them then gain by luck."""
    price = _PRICE * np.clip(2 * len(start) / _MANY - 1, 0, 1)

    def charged(logs: Floats) -> Score:
        loss, slopes, sizes = evaluate(logs)
        short = start + _FREE_ABOVE - logs
        charge = price * np.logaddexp(0, short).sum()
        return Score(loss + charge, slopes - price / (1 + np.exp(-short)), sizes)

    return charged


def _under_way(here: Score, there: Score, step: Floats, enough: float, crowd: float) -> bool:
    """Tell from a step that more may be left than the next one foresees.

    That is so after a long fall, or one that has hardly slowed, and on the way off a plateau, where
    a slope and a size are small but grow. Among many weights, weak signs of it come by chance.
    """
    fall, unbent = here.loss - there.loss, step @ there.slopes < 0.8 * step @ here.slopes
    growth, steepness = np.exp(0.5 * np.abs(step)), np.abs(there.slopes)
    onward = (step * here.slopes < 0) & (step * there.slopes < 0) & (growth > 1.05)
    growing = (there.sizes > growth * here.sizes) & (steepness > growth * np.abs(here.slopes))
    climbing = onward & growing & (steepness > 0.25 * crowd * there.sizes)
    return bool(fall > 5 * enough or (unbent and fall > _GAIN + crowd * enough) or climbing.any())


def _off_plateau(evaluate: Callable[[Floats], Score], start: Floats) -> tuple[Floats, Score]:
    """Return the start, unless its slopes may be lost in rounding and a far point is better."""
    here = evaluate(start)
    if not np.isfinite([here.loss, *here.slopes, *here.sizes]).all():
        raise SolverError("The held-out likelihood overflowed. Start from other weights.")
    if np.abs(here.slopes).sum() < _GAIN and here.sizes.sum() < 1:
        for shift in (-7.0, 7.0, -14.0, 14.0):
            if (there := evaluate(start + shift)).loss < here.loss - _GAIN:
                return start + shift, there
    return start, here


def _step(here: Score, pairs: Sequence[tuple[Floats, Floats]], longest: float) -> Floats:
    """Return a damped BFGS step, in which no weight moves further than ``longest``."""
    bends = np.maximum(BEND_PER_SIZE * here.sizes, np.abs(here.slopes) / _LONGEST_STEP)
    # In these units the first guess of the curvature is the identity.
    unit = np.sqrt(np.maximum(bends, 1e-30 * bends.max() + 1e-200))
    scaled, matrix = [(s * unit, y / unit) for s, y in pairs], np.eye(len(unit))
    if scaled and (last := scaled[-1])[0] @ last[1] > 0:
        matrix *= np.clip(np.linalg.norm(last[1]) / np.linalg.norm(last[0]), 0.25, 4)
    for step, change in scaled:
        image = matrix @ step
        bend, seen = step @ image, step @ change
        if seen < 0.2 * bend:
            change = image + 0.8 * bend / (bend - seen) * (change - image)
        matrix += np.outer(change, change) / (step @ change) - np.outer(image, image) / bend
    for _ in range(20):
        inverse = np.linalg.pinv(matrix, hermitian=True)
        step = -inverse @ (here.slopes / unit) / unit
        if (over := np.abs(step) / longest).max() < 1.1:
            break
        matrix += np.diag(np.maximum(over - 1, 0) / np.maximum(np.diag(inverse), 1e-100))
    return np.clip(step, -longest, longest)
