"""The pairs of a slack and a dual that interior steps keep positive, and the passes over them.

A finite limit of a cell is a pair with slack × dual → 0. A log term is a pair too, with
cell × dual → count, which is what makes a line search needless.
"""

from typing import NamedTuple

import numpy as np

from laspated_cvx._base.arrays import Bools, Floats, Ints
from laspated_cvx._solvers.compile import kernel

_LOW, _HIGH, _LOG = range(3)


class Pairs(NamedTuple):
    """Pairs in runs, each of one kind and in one independent part."""

    starts: Ints
    kinds: Ints
    parts: Ints
    cell: Ints
    events: Floats
    restrained: Bools  # a cell that nothing else holds would be pushed away by its limit for ever
    slack: Floats
    dual: Floats
    slack_move: Floats
    dual_move: Floats  # between `aim` and `follow`, the product that is aimed at

    @classmethod
    def of(
        cls,
        cells: Floats,
        terms: tuple[Floats, Floats, Floats, Floats],
        moving: Bools,
        part: Ints,
        barrier: Floats,
    ) -> "Pairs":
        """Centre the pairs of cells with these costs, counts, lower and upper limits."""
        cost, count, low, high = terms
        has_low, has_high, has_log = low > -np.inf, high < np.inf, count > 0
        # A log keeps its cell positive by itself.
        masks = has_low & ~(has_log & (low <= 0)), has_high, has_log
        lists = [np.flatnonzero(each & moving) for each in masks]
        cell, lengths = np.concatenate(lists), [len(each) for each in lists]
        kind, owner = np.repeat(np.arange(3, dtype=np.int8), lengths), part[cell]
        firsts = np.ones(len(cell), bool)
        firsts[1:] = (kind[1:] != kind[:-1]) | (owner[1:] != owner[:-1])
        starts = np.flatnonzero(firsts)
        lows, highs, logs = lists
        slack = np.concatenate([cells[lows] - low[lows], high[highs] - cells[highs], cells[logs]])
        events, restrained = count[cell], ((has_low != has_high) & (cost == 0))[cell]
        dual = np.append(barrier[owner[: len(cell) - len(logs)]], events[len(cell) - len(logs) :])
        runs = np.append(starts, len(cell)).astype(np.uint64), kind[starts], owner[starts]
        state = slack, dual / slack, np.zeros(len(cell)), np.zeros(len(cell))
        return cls(*runs, cell.astype(np.uint32), events, restrained, *state)

    def limits_in_parts(self, count: int) -> Ints:
        """Return the number of limits in each part."""
        lengths = np.diff(self.starts) * (self.kinds != _LOG)
        return np.bincount(self.parts, lengths, count).astype(np.intp)


@kernel
def linearise(pairs: Pairs, slopes: Floats, curvature: Floats) -> None:
    """Add the pairs' slopes and curvatures to their cells, aiming straight at the optimum."""
    cell, slack, dual, target = pairs.cell, pairs.slack, pairs.dual, pairs.dual_move
    for run, kind in enumerate(pairs.kinds):
        for k in range(pairs.starts[run], pairs.starts[run + 1]):
            inverse = 1 / slack[k]
            curvature[cell[k]] += dual[k] * inverse
            target[k] = pairs.events[k] if kind == _LOG else 0.0
            if kind == _LOG:
                slopes[cell[k]] -= target[k] * inverse


@kernel
def aim(pairs: Pairs, barrier: Floats, least: float, trust: Floats, slopes: Floats) -> None:
    """Add the slopes that aim at each part's barrier, less a share of the last moves' product."""
    cell, slack, target = pairs.cell, pairs.slack, pairs.dual_move
    for run, kind in enumerate(pairs.kinds):
        wanted, share = barrier[pairs.parts[run]], trust[pairs.parts[run]]
        sign = -1.0 if kind == _HIGH else 1.0
        for k in range(pairs.starts[run], pairs.starts[run + 1]):
            bend = share * pairs.slack_move[k] * target[k]
            if kind == _LOG:
                target[k] = max(pairs.events[k] - bend, 0.5 * pairs.events[k])
                slopes[cell[k]] -= target[k] / slack[k]
            else:
                target[k] = max(wanted, least) - bend
                slopes[cell[k]] += sign * (wanted * pairs.restrained[k] - target[k] / slack[k])


@kernel
def follow(pairs: Pairs, moves: Floats, parts: int) -> Floats:
    """Move the pairs as the cells move.

    Return for each part the largest shares by which a slack and a dual shrink, and over its limits
    the sums of slack × dual with neither, the first, the second and both replaced by their moves.
    """
    found = np.zeros((6, parts))
    cell, slack, dual, target = pairs.cell, pairs.slack, pairs.dual, pairs.dual_move
    for run, kind in enumerate(pairs.kinds):
        part, sign = pairs.parts[run], -1.0 if kind == _HIGH else 1.0
        of_slack, of_dual = found[0, part], found[1, part]
        neither = first = second = both = 0.0
        for k in range(pairs.starts[run], pairs.starts[run + 1]):
            s, d, ds, inverse = slack[k], dual[k], sign * moves[cell[k]], 1 / slack[k]
            dd = (target[k] - d * ds) * inverse - d
            pairs.slack_move[k], target[k] = ds, dd
            # A new largest share is rare, so testing for one is quicker than computing each.
            if -ds > of_slack * s or -dd > of_dual * d:
                of_slack, of_dual = max(of_slack, -ds * inverse), max(of_dual, -dd / d)
            if kind != _LOG:
                neither, first = neither + s * d, first + ds * d
                second, both = second + s * dd, both + ds * dd
        found[0, part], found[1, part] = of_slack, of_dual
        for row, total in enumerate((neither, first, second, both)):
            found[2 + row, part] += total
    return found


@kernel
def step(pairs: Pairs, primal: Floats, dual: Floats) -> None:
    """Take steps of each part's two lengths."""
    for run, part in enumerate(pairs.parts):
        forward, backward = primal[part], dual[part]
        if forward > 0:
            for k in range(pairs.starts[run], pairs.starts[run + 1]):
                pairs.slack[k] += forward * pairs.slack_move[k]
                pairs.dual[k] += backward * pairs.dual_move[k]
