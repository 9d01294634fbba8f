"""Poisson terms and squares of single unknowns, whose optimum is the root of a quadratic."""

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._convex.atoms import Poisson, Square
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.terms import Part, Summand
from laspated_cvx._solvers.bounds.fenchel import ENTRIES_AT_ONCE, own_falls
from laspated_cvx._solvers.methods import Method
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._solvers.task import Task


class Entrywise(Method):
    """For a problem that ties no unknown to another. It computes the tight bound too."""

    name = "the closed form of each cell"

    def accepts(self, task: Task) -> bool:
        problem, settings = task.problem, task.settings
        plain = settings.bound == "tight" and settings.max_iter != 0 and not settings.every_iterate
        apart = len(problem.variables) == 1 and all(map(_is_apart, problem.terms))
        return plain and apart and bool(problem.rate_terms) and not problem.has_rows

    @np.errstate(all="ignore")
    def run(self, task: Task) -> Outcome | None:
        problem = task.problem
        point, constant = problem.linear_cost()
        totals = np.array([constant, abs(constant), 0.0])
        for first in range(0, problem.size, ENTRIES_AT_ONCE):
            at = slice(first, first + ENTRIES_AT_ONCE)
            point[at], *sums = _solved(problem, at, point[at])
            totals += sums
        value, size, fall = totals
        rounding = 64 * EPSILON * size
        if not task.settings.accepts(value, lower := value - fall - rounding):
            return None  # the other methods can tell why
        return Outcome(point, np.array([[1, value, lower]]), self.name, rounding=rounding)


def _is_apart(term: Part) -> bool:
    if not isinstance(term, Summand):
        return False
    image = term.map
    if isinstance(term.atom, Poisson):
        return term.is_linear or bool(
            image.entrywise and np.all(image.scale > 0) and not image.offset.any()
        )
    return isinstance(term.atom, Square) and bool(image.entrywise)


def _solved(problem: Problem, at: slice, cost: Floats) -> tuple[Floats, float, float, float]:
    """Return some unknowns' optimum, its value and the size of that, and how far it could fall."""

    def part(array: Floats) -> Floats:
        return np.broadcast_to(array, problem.shape).flat[at].astype(float)

    count, ridge, pull, constant, size = *np.zeros((3, len(cost))), 0.0, 0.0
    error, squares = np.abs(cost), []
    for term in (each for each in problem.summands if not each.is_linear):
        atom, scale, offset = term.atom, part(term.map.scale), part(term.map.offset)
        if isinstance(atom, Poisson):
            events, hours = part(atom.count), part(atom.cost) * scale
            cost, count, error = cost + hours, count + events, error + np.abs(hours)
            logs = events * np.log(scale)
            constant, size = constant - logs.sum(), size + np.abs(logs).sum()
        elif isinstance(atom, Square):
            squares.append((weight := part(atom.weight), scale, offset))
            ridge, pull = ridge + 2 * weight * scale**2, pull + 2 * weight * scale * offset
    own, tilt = Poisson(cost, count, *map(part, problem.box)), cost + pull
    # The positive root of ridge x² + tilt x = count, in the form that does not cancel.
    root = np.sqrt(tilt**2 + 4 * ridge * count)
    x = np.where(tilt > 0, 2 * count / (root + tilt), (root - tilt) / (2 * ridge))
    x = np.clip(np.where((root == 0) & (count == 0), 0.0, x), own.low, own.high)
    value, slopes = constant + own.value(x).sum(), np.zeros(len(x))
    error += own.pull(x)
    size += (own.size(x) + error * x).sum()
    for weight, scale, offset in squares:
        image, reach = scale * x + offset, np.abs(scale * x) + np.abs(offset)
        value, slopes = value + weight @ image**2, slopes + 2 * weight * scale * image
        size += (weight * reach) @ (np.abs(image) + EPSILON * reach)
        error += 2 * weight * np.abs(scale) * reach
    falls = own_falls(x, own, ridge, slopes, (len(problem.terms) + 8) * EPSILON * error)
    return x, np.inf if own.has_empty_limits else value, size, falls.sum()
