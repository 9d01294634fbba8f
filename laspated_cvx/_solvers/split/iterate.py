"""The primal-dual iterate: its first guess, its rounds of steps, and the balance between sides."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.atoms import Atom, LogPoisson, Poisson
from laspated_cvx._convex.operators import Shape, flattened
from laspated_cvx._solvers.operator_form import Composed
from laspated_cvx._solvers.split.form import SplitForm
from laspated_cvx._solvers.split.runs import RunOperator, Stages
from laspated_cvx._solvers.split.steps import (
    OTHER,
    SCALES,
    Atoms,
    Side,
    Steps,
    adapt,
    half_step,
    kind_of,
    packed,
)
from laspated_cvx._solvers.workers import Workers

# These were set by counting the passes over thirty models on Rio's grid.
_RELAXATION, _FEWEST_PASSES, _GROWTH, _IDLE_SHARE = 1.7, 10, 0.03, 0.03
# A thread is worth waking for this many entries.
_ENTRIES_PER_THREAD = 500_000
_RUNNING_OFF, _ROUNDS_FREE, _ROUNDS_FIXED = 1e6, 8, 48
_NONE = np.zeros(0)


class Iterate:
    """Chambolle and Pock's method, over-relaxed, with a step for each unknown and each dual.

    Its only work on the operators is to multiply by them.
    """

    def __init__(
        self,
        form: SplitForm,
        workers: Workers,
        start: Floats | None = None,
        duals: Sequence[Steps] | None = None,
    ) -> None:
        self.form, self._workers, self.passes, self._running = form, workers, 0, 0
        likely, scale = _first_guess(form)
        self.likely = likely.astype(np.float32)
        self.spread = float(scale.max())
        self.x = np.clip(likely if start is None else start, form.own.low, form.own.high)
        self.y, self._ahead = np.zeros(form.whole.size), np.empty(len(self.x))
        own = packed([(atom, np.zeros(()), shape) for atom, shape in form.blocks])
        priced = packed([(each.atom, each.offset, each.operator.shape) for each in form.priced])
        self._primal = _side(form.whole.backward, own, self.x)
        self._dual = _side(form.whole.forward, priced, self.y)
        self._primal.scale[:] = np.clip(scale, *SCALES)
        given = iter(duals or ())
        for term, span in zip(form.priced, form.spans, strict=True):
            shape = term.operator.shape
            self._dual.scale[span].reshape(shape)[...] = _dual_scale(term, scale)
            if duals is not None and keeps_duals(term.atom):
                self.y[span] = next(given).ravel()
            elif start is not None and term.atom.smooth:
                slopes = np.nan_to_num(term.atom.slope(term.image(self.x)), posinf=0, neginf=0)
                self.y[span] = flattened(slopes, shape)
        # The atoms that have no compiled prox, by number, each with its latest prox.
        self._others = {
            k: term.image(self.x)
            for k, term in enumerate(form.priced)
            if kind_of(term.atom) == OTHER
        }
        self.residual = self._least = np.inf

    @property
    def seconds(self) -> float:
        """About how long the passes took. It is counted, not timed, so that solves repeat."""
        slow = sum(each.size for each in self._others.values())
        return self.passes * (2e-5 + 2e-9 * (len(self.x) + len(self.y)) + 5e-8 * slow)

    @property
    def metric(self) -> Floats:
        """How freely each unknown moves."""
        return self._primal.step.astype(float)

    def freedom(self, span: slice) -> Floats:
        """Return how freely some duals move."""
        return self._dual.step[span].astype(float)

    def advance(self) -> None:
        """Take a round of steps. Rounds grow longer, so that the steps change ever more rarely."""
        sides = (self._primal, self._dual), (self._dual, self._primal)
        # If the rows cannot hold, the duals run off, in a direction that only fixed steps settle.
        running = self.residual > _RUNNING_OFF * self._least
        self._running = self._running + 1 if running else 0
        fixed = self._running % _ROUNDS_FIXED > _ROUNDS_FREE
        for side, other in sides if 0 < self.residual < np.inf and not fixed else ():
            floor = _IDLE_SHARE * self.residual / (2 * max(len(side.values), 1))
            self._spread(adapt, side, other.move, floor, side is self._primal)
        for side, other in sides:
            self._spread(adapt, side, other.scale, 0.0, False)
        passes = max(_FEWEST_PASSES, int(_GROWTH * self.passes))
        for _ in range(passes - 1):
            self._pass(_RELAXATION, _NONE, _NONE)
        # Without relaxation, the last step ends within the limits of both sides.
        sums = [np.empty(len(side.atoms.kinds)) for side, _ in sides]
        self.residual = self._pass(1.0, *sums) + float(sums[0].sum() + sums[1].sum())
        self._least = min(self._least, self.residual)
        self.passes += passes

    def _pass(self, relax: float, primal_sums: Floats, dual_sums: Floats) -> float:
        """Take one step on each side. Return the residual that the kernels have not summed."""
        dual, residual = self._dual, 0.0
        self._spread(half_step, self._primal, self.y, self._ahead, relax, primal_sums)
        before = {k: self.y[self.form.spans[k]].copy() for k in self._others}
        self._spread(half_step, dual, self._ahead, _NONE, relax, dual_sums)
        for k, old in before.items():
            span, near = self.form.spans[k], self._others[k]
            v, steps = self.y[span], dual.step[span].astype(float)
            at, step = (each.reshape(near.shape) for each in (v / steps, 1 / steps))
            near = self._others[k] = self.form.priced[k].atom.prox(at, step, near)
            move = v - steps * near.ravel() - old
            self.y[span] = old + relax * move
            if len(dual_sums):
                dual.move[span] = move**2 / dual.scale[span]
                dual_sums[slice(*np.searchsorted(dual.matrix.tiles, [span.start, span.stop]))] = 0
                residual += float(np.sum(move**2 / steps))
        return residual

    def _spread(
        self, work: Callable[..., None], side: Side, other: Floats | Steps, *rest: object
    ) -> None:
        """Share a side's tiles among threads. No tile's result depends on that."""
        stages = self.form.whole.backward if side is self._primal else self.form.whole.forward
        if work is adapt:
            stages = Stages(stages.sums._replace(entries=side.absolute.entries), side.absolute)
        arguments = stages.extended(other), *rest
        entries, tiles = len(self.x) + len(self.y), len(side.atoms.kinds)
        if (threads := min(self._workers.threads, entries // _ENTRIES_PER_THREAD)) < 2:
            work((0, tiles), side, *arguments)
            return

        def job(share: tuple[int, int], stop: Ints) -> None:
            work(share, side, *arguments)

        cuts = np.searchsorted(side.matrix.tiles, np.linspace(0, len(side.values), 2 * threads + 1))
        Workers(threads).run(job, list(pairwise(cuts.tolist())), brief=True)


def keeps_duals(atom: Atom) -> bool:
    """Tell whether an atom's duals are worth keeping for a start, as no point gives them."""
    return not atom.smooth or (isinstance(atom, Poisson) and not atom.cost.any())


def _dual_scale(term: Composed, of_unknowns: Floats) -> Floats:
    """Return the root of the curvature or, without any, what moves a row as its unknowns do."""
    operator, (least, most) = term.operator, term.atom.slope_range()
    assert isinstance(operator, RunOperator)
    scale = np.sqrt(_likely(term.atom, operator.shape)[1])
    if (flat := (scale == 0) & (least < most)).any():
        reach = operator.absolute_apply(of_unknowns)
        np.divide(reach, operator.absolute_apply(of_unknowns**2, 2), out=reach, where=reach > 0)
        np.copyto(reach, scale, where=~flat)
        return np.clip(reach, *SCALES, out=reach)
    return np.asarray(np.clip(scale, *SCALES))


def _side(matrix: Stages, atoms: Atoms, values: Floats) -> Side:
    scale, step, move = (np.zeros(len(values), np.float32) for _ in range(3))
    return Side(matrix.main, matrix.absolute().main, atoms, values, scale, step, move)


def _likely(atom: Atom, shape: Shape) -> tuple[Floats | None, Floats]:
    """Return where an atom's data put its entries, if it has data, and its curvature there."""
    if not isinstance(atom, Poisson):
        guess = atom.guess(shape)
        return guess, np.asarray(atom.curvature(np.zeros(()) if guess is None else guess))
    hours = np.where(atom.low >= 0, np.maximum(atom.cost, 0), 0.0)
    if not hours.any():
        return None, np.zeros(())
    rates = (atom.count + 1) / (hours + np.exp(-LogPoisson(hours, atom.count).guess(shape)))
    return rates, hours / rates


def _first_guess(form: SplitForm) -> tuple[Floats, Floats]:
    """Return a likely value for each unknown, and one over the root of its curvature."""
    values, bends = [], []
    for atom, shape in form.blocks:
        guess, bend = _likely(atom, shape)
        values.append(flattened(0.0 if guess is None else guess, shape))
        bends.append(flattened(bend, shape))
    curvature = np.concatenate(bends)
    if not curvature.all():
        of_terms = np.zeros(len(curvature))
        for term in form.terms:
            of_terms += term.operator.gram_diagonal(_likely(term.atom, term.operator.shape)[1])
        curvature = np.where(curvature > 0, curvature, of_terms)
        usual = np.median(curvature[curvature > 0]) if curvature.any() else 1.0
        curvature = np.where(curvature > 0, curvature, usual)
    return np.concatenate(values), 1 / np.sqrt(curvature)
