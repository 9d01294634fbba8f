"""The judge of primal-dual iterates, and the proof that constraints cannot hold."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._convex.atoms import Atom, Square
from laspated_cvx._solvers.bounds.enclosure import Enclosure, tighten
from laspated_cvx._solvers.bounds.fenchel import (
    Priced,
    fenchel_bound,
    has_cost,
    pieces,
    shrunk_bound,
)
from laspated_cvx._solvers.operator_form import Point
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._solvers.rows import ROW_TOLERANCE, Rows
from laspated_cvx._solvers.split.iterate import Iterate
from laspated_cvx._solvers.tracker import BaseTracker, Report

# Constraints count as infeasible if they hold only this many times above or below likely values.
_FAR_ABOVE, _FAR_BELOW = 1e6, 1e12


class SplitTracker(BaseTracker[Point]):
    """Its multipliers are the duals of all terms and rows. It begins with no feasible point."""

    def __init__(self, rows: Rows, settings: Settings, report: Report, iterate: Iterate) -> None:
        self.rows, self.iterate, self.form = rows, iterate, iterate.form
        self._own = self.form.own
        self._row_duals: list[Floats] = []
        nowhere = Point(iterate.x, np.inf, 0.0)
        super().__init__(rows.problem, settings, report, self.form.constant, nowhere)

    def repaired(self, z: Floats, passes: int) -> Floats | None:
        """Return a feasible point near z, without its hubs, if so many passes find one."""
        own, n = self.form.own, self.rows.problem.size
        if not self.form.rows:
            return z[:n]
        box = own.low[:n], own.high[:n]
        return self.rows.repaired(z[:n], box, self.iterate.metric[:n], passes)

    def rounding(self, at: Point, multipliers: Floats) -> float:
        """Add the worth of the rows' tolerance, and of the rounding of the terms' arguments."""
        forces = sum(
            t.term.operator.absolute_adjoint(np.abs(t.dual)) @ np.abs(at.z)
            for t in self._priced(self.iterate.y)
        )
        return super().rounding(at, multipliers) + 4 * ROW_TOLERANCE * float(forces)

    def _evaluate(self, z: Floats) -> Point:
        value = size = 0.0
        for atom, image in self._arguments(z):
            for part, (u,) in pieces(atom, image):
                values = part.value(u)
                value += float(values.sum())
                size += float((values if type(part) is Square else part.size(u)).sum())
        return Point(z, value, size)

    def _arguments(self, z: Floats) -> Iterator[tuple[Atom, Floats]]:
        yield self.form.own, z
        for term in self.form.terms:
            yield term.atom, term.image(z)

    def _holds(self, z: Floats) -> bool:
        own = self.form.own
        return bool(np.all((z >= own.low) & (z <= own.high))) and self.repaired(z, 1) is not None

    def _priced(self, y: Floats) -> list[Priced]:
        """Return the terms with views of their duals, which are put exactly in their range."""
        found = []
        for term, span in zip(self.form.priced, self.form.spans, strict=True):
            dual = y[span].reshape(term.operator.shape)
            found.append(Priced(term, dual, np.broadcast_to(0.0, dual.shape)))
            if type(term.atom) is not Square:
                np.clip(dual, *term.atom.slope_range(), out=dual)
        return found

    def offer_within(self, box: Enclosure) -> None:
        """Bound at the latest iterate again, with limits that hold every optimum."""
        size = len(self.iterate.x)
        self._own = replace(self._own, low=box.low[:size], high=box.high[:size])
        self.offer(self.best.z, self.iterate.y, steps=0)

    def _bound(self, at: Point, multipliers: Floats) -> float:
        form, terms = self.form, self._priced(multipliers)
        if has_cost(self._own).all():
            return shrunk_bound(terms, at, self._own)
        # Leaning on ridges keeps large effects out of the factorisation, but rules out shrinking.
        ridges = () if form.own.count.any() else form.ridges
        ridge = np.zeros(len(at.z))
        for term in ridges:
            ridge += term.operator.gram_diagonal(term.atom.curvature(term.offset))

        def movable() -> list[Priced]:
            return [
                Priced.tangent(each.term, at.z)
                if each.term in ridges
                else Priced(
                    each.term, each.dual.copy(), self.iterate.freedom(span).reshape(each.dual.shape)
                )
                for each, span in zip(terms, form.spans, strict=True)
            ]

        return fenchel_bound(movable, at, self._own, ridge, self._enough)

    @cached_property
    def _implied_box(self) -> tuple[Floats, Floats]:
        """The unknowns' limits, with those that the rows imply and that keep the logs finite."""
        own, rows = self.form.own, self.rows
        positive = np.minimum(self.iterate.likely.astype(float) / _FAR_BELOW, own.high)
        low, high = np.maximum(own.low, np.where(own.count > 0, positive, -np.inf)), own.high.copy()
        tighten(rows.matrix, np.zeros(()), *rows.limits, low, high)
        return low, high

    def refutes(self) -> bool:
        """Tell whether the rows' duals prove that no point in the box meets the rows (Farkas).

        They grow without end in that case. The proof is their growth since the last call.
        """
        form, iterate = self.form, self.iterate
        now = [each.dual.copy() for each in self._priced(iterate.y)[len(form.terms) :]]
        before, self._row_duals = self._row_duals or [0 * each for each in now], now
        slopes, sizes, least, size = *np.zeros((2, len(iterate.x))), 0.0, 0.0
        for row, new, old in zip(form.rows, now, before, strict=True):
            growth = np.clip(new - old, *row.atom.slope_range())
            slopes += row.operator.adjoint(growth)
            sizes += row.operator.absolute_adjoint(np.abs(growth))
            values = row.atom.dual_value(growth)
            least, size = least + values.sum(), size + np.abs(values).sum()
        far = _FAR_ABOVE * max(np.abs(iterate.x).max(), iterate.likely.max(), iterate.spread)
        low, high = self._implied_box
        ends = np.where(slopes > 0, np.maximum(low, -far), np.minimum(high, far))
        margin = 64 * EPSILON * (size + sizes @ np.abs(ends))
        crossed = np.any(low > high + ROW_TOLERANCE * np.abs(low))
        return bool(crossed or least + slopes @ ends > margin + ROW_TOLERANCE * size)
