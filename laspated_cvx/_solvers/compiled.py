"""The log link, compiled: products with a design of effects, and its atom, line by line."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial
from typing import NamedTuple

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints, compact, spread_to
from laspated_cvx._convex.atoms import Expansion, LogPoisson
from laspated_cvx._convex.operators import Gather, Matrix, Operator, Sum, WithSpreads, outer_sum
from laspated_cvx._solvers.compile import kernel, kernel_input, summing
from laspated_cvx._solvers.split.runs import RunOperator, tiles_of

# Shorter runs of consecutive inputs are read one by one.
_SHORTEST_RUN = 8
_SAME, _RUNS, _SCATTERED = range(3)
# Adding this to a whole number leaves that number in the last bits.
_ROUNDER = 1.5 * 2**52
# log 2 in two parts, of which the first has so few bits that its multiples are exact.
_LOG_2, _REST_OF_LOG_2 = 0.693359375, -2.1219444005469058e-4
_SERIES = tuple(1 / factorial(k) for k in range(2, 14))
_NOTHING = np.zeros(0)
_LEAST_LOG, _LARGEST_LOG = -708.0, 709.0


class _Lines(NamedTuple):
    """Each gather along the last axis. The other axes are flattened into lines."""

    firsts: Ints  # (gather, line): the input at which the line's table counts from 0
    tables: Ints  # (gather, position)
    kinds: Ints  # (gather): how the table runs
    run_ends: Ints  # (gather, position): where the run that starts there ends
    scales: Floats  # all gathers' scales, end to end
    scale_firsts: Ints  # (gather, line)
    scale_steps: Ints  # (gather): 1 if the scale varies along a line


@summing
def _forward(lines: _Lines, line: int, x: Floats, out: Floats) -> None:
    length = np.uint64(len(out))
    common = 0.0
    for g in range(len(lines.kinds)):
        if lines.kinds[g] == _SAME and not lines.scale_steps[g]:
            common += lines.scales[lines.scale_firsts[g, line]] * x[lines.firsts[g, line]]
    for t in range(length):
        out[t] = common
    for g in range(len(lines.kinds)):
        first, at = lines.firsts[g, line], np.uint64(lines.scale_firsts[g, line])
        scale, step = lines.scales[at], np.uint64(lines.scale_steps[g])
        if lines.kinds[g] == _SAME:
            value = x[first]
            for t in range(length * step):
                out[t] += lines.scales[at + t] * value
        elif step or lines.kinds[g] == _SCATTERED:
            for t in range(length):
                out[t] += lines.scales[at + t * step] * x[np.uint64(first + lines.tables[g, t])]
        else:
            start = np.uint64(0)
            while start < length:
                source, end = np.uint64(first + lines.tables[g, start]), lines.run_ends[g, start]
                for k in range(np.uint64(end) - start):
                    out[start + k] += scale * x[source + k]
                start = np.uint64(end)


@summing
def _backward(lines: _Lines, line: int, y: Floats, out: Floats) -> None:
    length = np.uint64(len(y))
    for g in range(len(lines.kinds)):
        first, at = lines.firsts[g, line], np.uint64(lines.scale_firsts[g, line])
        scale, step = lines.scales[at], np.uint64(lines.scale_steps[g])
        if lines.kinds[g] == _SAME:
            total = 0.0
            if step:
                for t in range(length):
                    total += lines.scales[at + t] * y[t]
            else:
                for t in range(length):
                    total += scale * y[t]
            out[first] += total
        elif step or lines.kinds[g] == _SCATTERED:
            for t in range(length):
                out[np.uint64(first + lines.tables[g, t])] += lines.scales[at + t * step] * y[t]
        else:
            start = np.uint64(0)
            while start < length:
                target, end = np.uint64(first + lines.tables[g, start]), lines.run_ends[g, start]
                for k in range(np.uint64(end) - start):
                    out[target + k] += scale * y[start + k]
                start = np.uint64(end)


@kernel
def _through(lines: _Lines, x: Floats, y: Floats, images: Floats, out: Floats) -> None:
    """Write K x to ``images``, or else add Kᵀ y or Kᵀ (y · K x) to ``out``.

    What is not used is empty. It is one kernel, so that it is compiled once.
    """
    for line in range(lines.firsts.shape[1]):
        image = images[0 if len(y) else line]
        if len(x):
            _forward(lines, line, x, image)
        if len(y):
            for t in range(len(image)):
                image[t] = image[t] * y[line, t] if len(x) else y[line, t]
            _backward(lines, line, image, out)


@dataclass(frozen=True, eq=False)
class CompiledSum(Sum):
    """A sum of gathers in which no output reads the same input twice."""

    @cached_property
    def _lines(self) -> _Lines:
        leading, length = self.shape[:-1], self.shape[-1]
        firsts, tables, kinds, ends, scales, scale_firsts, steps = [], [], [], [], [], [], []
        used = 0
        for each in self.gathers:
            first = outer_sum(each.tables[:-1], each.start)
            firsts.append(spread_to(first, leading).ravel())
            tables.append(table := spread_to(each.tables[-1], (length,)))
            breaks = np.concatenate([(table[1:] - table[:-1] != 1).nonzero()[0] + 1, [length]])
            ends.append(breaks[breaks.searchsorted(np.arange(length), "right")])
            long = length >= _SHORTEST_RUN * len(breaks)
            kinds.append((_RUNS if long else _SCATTERED) if np.count_nonzero(table) else _SAME)
            scale = compact(spread_to(each.scale, self.shape))
            places = used + np.arange(scale.size).reshape(scale.shape)[..., 0]
            scale_firsts.append(spread_to(places, leading).ravel())
            scales.append(scale.ravel())
            steps.append(int(scale.shape[-1] > 1))
            used += scale.size
        arrays = [np.array(each, np.int64) for each in (firsts, tables, kinds, ends)]
        rest = np.array(scale_firsts, np.int64), np.array(steps, np.int64)
        return kernel_input(_Lines._make([*arrays, np.concatenate(scales, dtype=float), *rest]))

    @cached_property
    def _absolute_lines(self) -> _Lines:
        return self._lines._replace(scales=kernel_input(np.abs(self._lines.scales)))

    @cached_property
    def _squared_lines(self) -> _Lines:
        return self._lines._replace(scales=kernel_input(self._lines.scales**2))

    @cached_property
    def longest_sums(self) -> tuple[int, int]:
        """The most additions behind an entry of K x, and of Kᵀ y."""
        lines, most = self._lines, 0
        for firsts, table, kind in zip(*lines[:3], strict=True):
            repeats = np.unique(table, return_counts=True)[1].max()
            # A line is added up first, if it all goes to one input.
            most += len(firsts) + repeats if kind == _SAME else len(firsts) * repeats
        return len(self.gathers), int(most)

    def _by_line(self, y: Floats) -> Floats:
        if np.shape(y) != self.shape or y.dtype != float:
            y = spread_to(y, self.shape).astype(float)
        return kernel_input(y.reshape(-1, self.shape[-1]))

    def _pulled(self, lines: _Lines, y: Floats, x: Floats = _NOTHING) -> Floats:
        image, out = np.empty((1, self.shape[-1])), np.zeros(self.inputs)
        _through(lines, kernel_input(x), self._by_line(y), image, out)
        return out

    def _pushed(self, lines: _Lines, x: Floats) -> Floats:
        out, unused = np.empty(self.shape), kernel_input(_NOTHING.reshape(0, 0))
        _through(lines, kernel_input(x), unused, out.reshape(-1, self.shape[-1]), _NOTHING)
        return out

    def apply(self, x: Floats) -> Floats:
        """Return K x."""
        return self._pushed(self._lines, x)

    def absolute_apply(self, x: Floats) -> Floats:
        """Return |K| x."""
        return self._pushed(self._absolute_lines, x)

    def adjoint(self, y: Floats) -> Floats:
        """Return Kᵀ y."""
        return self._pulled(self._lines, y)

    def absolute_adjoint(self, y: Floats) -> Floats:
        """Return |K|ᵀ y."""
        return self._pulled(self._absolute_lines, y)

    def gram_diagonal(self, weights: Floats) -> Floats:
        """Return the diagonal of Kᵀ W K."""
        return self._pulled(self._squared_lines, weights)

    def gram_product(self, weights: Floats, x: Floats) -> Floats:
        """Return Kᵀ W K x."""
        return self._pulled(self._lines, weights, x)


@summing
def _exponentials(u: Floats, out: Floats, powers: Floats, bits: Ints) -> None:
    """Write eᵘ = 2ᵏ eʳ in loops that use vectors, which a call to exp does not.

    ``bits`` is the memory of ``powers``. Each step has its own loop, so that none is reordered.
    """
    c = _SERIES
    for t in range(len(u)):
        x = u[t] if u[t] > _LEAST_LOG else _LEAST_LOG
        out[t] = x if x < _LARGEST_LOG else _LARGEST_LOG
    for t in range(len(u)):
        powers[t] = np.rint(out[t] * (1 / np.log(2)))
    for t in range(len(u)):
        out[t] -= powers[t] * _LOG_2
    for t in range(len(u)):
        r = out[t] - powers[t] * _REST_OF_LOG_2
        r2 = r * r
        low = (c[0] + c[1] * r) + r2 * ((c[2] + c[3] * r) + r2 * (c[4] + c[5] * r))
        high = (c[6] + c[7] * r) + r2 * ((c[8] + c[9] * r) + r2 * (c[10] + c[11] * r))
        out[t] = r + r2 * (low + r2 * r2 * r2 * high)
        powers[t] += _ROUNDER
    for t in range(len(u)):
        bits[t] = (bits[t] + 1023) << 52
    for t in range(len(u)):
        out[t] = powers[t] + powers[t] * out[t] if u[t] <= _LARGEST_LOG else np.inf


@summing
def _line_terms(
    u: Floats, hours: Floats, count: Floats, slope: Floats, expected: Floats
) -> tuple[float, float]:
    value = size = 0.0
    for t in range(len(u)):
        events = expected[t] * hours[t] if hours[t] > 0 else 0.0
        expected[t], slope[t] = events, events - count[t]
        value += events - count[t] * u[t]
        size += (events + count[t]) * (1 + abs(u[t]))
    return value, size


@kernel
def _log_poisson(
    inputs: tuple[Floats, Floats, Ints, Floats],
    outputs: tuple[Floats, Floats, Floats],
    powers: Floats,
    bits: Ints,
) -> None:
    """Fill in the derivatives, and each line's value and size. ``lines`` index ``hours``."""
    (u, hours, lines, count), (slope, expected, sums) = inputs, outputs
    for k in range(len(u)):
        _exponentials(u[k], expected[k], powers, bits)
        sums[0, k], sums[1, k] = _line_terms(u[k], hours[lines[k]], count[k], slope[k], expected[k])


@dataclass(frozen=True, eq=False)
class CompiledLogPoisson(LogPoisson):
    """The same atom, which takes its exponentials once for an expansion."""

    def expanded(self, u: Floats) -> Expansion:
        """Return the sums and the derivatives."""
        length = u.shape[-1]
        hours = compact(spread_to(self.exposure, u.shape))
        lines = np.arange(hours.size // hours.shape[-1]).reshape(hours.shape[:-1])
        hours = spread_to(hours, (*lines.shape, length)).reshape(-1, length)
        lines, count = spread_to(lines, u.shape[:-1]), spread_to(self.count, u.shape)
        inputs = u.reshape(-1, length), hours, lines.ravel(), count.reshape(-1, length)
        slope, expected = np.empty(u.shape), np.empty(u.shape)
        sums, powers = np.empty((2, lines.size)), np.empty(length)
        outputs = slope.reshape(-1, length), expected.reshape(-1, length), sums
        logs, hours_by_line, line_of, events = map(kernel_input, inputs)
        _log_poisson((logs, hours_by_line, line_of, events), outputs, powers, powers.view(np.int64))
        value, size = sums.sum(axis=1)
        return Expansion(float(value), float(size), slope, expected)


def compiled(operator: Operator) -> Operator:
    """Return an operator that is quick to use many times."""
    if isinstance(operator, WithSpreads) and operator.has_dense_gram:
        return RunOperator(
            operator.shape, operator.inputs, (operator,), tiles_of([(operator.inputs,)])
        )
    gathers = operator.gathers if isinstance(operator, Sum) and operator.shape else ()
    if gathers and not any(_collide(*pair) for pair in combinations(gathers, 2)):
        return CompiledSum(operator.shape, operator.inputs, gathers)
    return Matrix(operator.shape, operator.sparse())


def _collide(first: Gather, second: Gather) -> bool:
    """Tell whether two gathers read the same input for some output."""
    (low, high), (other_low, other_high) = first.span, second.span
    if high < other_low or other_high < low:
        return False
    apart = [np.unique(a - b) for a, b in zip(first.tables, second.tables, strict=True)]
    return not np.all(outer_sum(apart, first.start - second.start))
