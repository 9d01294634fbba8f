"""Tests of whether counts vary more than Poisson counts."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from laspated_cvx._base.arrays import DIMS, Floats, Ints
from laspated_cvx._base.errors import InputError, warn
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.by_slot import by_slot
from laspated_cvx._counts.grouping import By, Grouping, Labels, sum_along
from laspated_cvx._counts.history import History, sum_by
from laspated_cvx._inference.arguments import positive
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.information import Information
from laspated_cvx._time.windows import contains

_CHUNK_ENTRIES = 2_000_000
_TOO_FEW = "There are too few events to test their dispersion."
# With fewer degrees of freedom, chance alone often halves or doubles a ratio.
_FEW_DEGREES = 4.5


@dataclass(frozen=True, repr=False)
class DispersionTest(Summarised):
    """How much more counts vary than Poisson counts would.

    Attributes
    ----------
    ratio : float
        Their variance over the Poisson variance: near 1 if the hypothesis holds.
    p_value : float
        The chance of at least this much variation if the hypothesis holds.
    hypothesis : str
        What was tested.
    degrees_of_freedom : float
        How much the ratio rests on: by chance alone, its standard deviation is √(2 / this).
    """

    ratio: float
    p_value: float
    hypothesis: str
    degrees_of_freedom: float = field(default=math.inf, kw_only=True)

    def _caution(self) -> str | None:
        """Say so if the ratio is too uncertain to use."""
        if self.degrees_of_freedom >= _FEW_DEGREES:
            return None
        degrees = max(round(self.degrees_of_freedom), 1)
        return f"rests on {degrees} degree{'s' * (degrees > 1)} of freedom, so it is mostly chance"

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"ratio": f"{self.ratio:.4g}", "p-value": f"{self.p_value:.3g}"}
        if caution := self._caution():
            rows["ratio"] += f" (it {caution})"
        return "Test of dispersion", {"hypothesis": self.hypothesis} | rows


def variance_factor(dispersion: float | DispersionTest) -> float:
    """Return the factor on the Poisson variance. A test of dispersion stands for its ratio.

    A ratio below 1 counts as 1: it is mostly chance, and would claim more than the events tell.
    """
    ratio = dispersion.ratio if isinstance(dispersion, DispersionTest) else dispersion
    return max(positive("dispersion", ratio), 1.0)


def dispersion(fit: Estimate, by: By, alike: str | Labels | None) -> DispersionTest:
    """Test the dispersion, with a warning if the ratio rests on too little."""
    test = _suitable_test(fit, by, alike)
    if caution := test._caution():
        warn(
            f"The dispersion ratio {test.ratio:.2g} {caution}. Keep more apart with by=, or count "
            "more periods."
        )
    return test


def _suitable_test(fit: Estimate, by: By, alike: str | Labels | None) -> DispersionTest:
    """Choose the test that the counts allow."""
    data = fit.data
    grouping = Grouping.of(data, by)
    history, linear = arrays_of(data).history, fit.linear if fit.partly_known is None else None
    # A cell by date lies in one period, so only a model or the calendar's slots can judge it.
    by_model = layout_of(data).by_date and (linear is not None or fit.excitation is not None)
    by_model = by_model and grouping.shape == fit.arrivals.shape
    if alike is None and history is not None and len(history.cycles) > 1 and not by_model:
        return _between_periods(by_slot(data), by)
    if arrays_of(data).arrivals.dtype.kind == "f":
        raise InputError("Only whole counts have a Poisson variance, and these are fractional.")
    if grouping.shape != fit.arrivals.shape:
        raise InputError(
            "by= compares totals between periods, so it needs counts with two periods or more, "
            "and cannot go with alike=."
        )
    if alike is None and fit.excitation is not None:
        # Its few coefficients absorb next to nothing.
        return _about_rates(fit, np.zeros(()), "given the earlier ones, with the fitted rates")
    if alike is None and linear is not None:
        information = Information.of(fit, linear, padding=1e-3)
        absorbed = information.variances(Grouping.of(data, DIMS), fit.exposure)
        return _about_rates(fit, absorbed, "with rates that are linear in the covariates")
    if alike is not None:
        return _between_slots(data, *_alike_slots(data, alike), "is the same in alike slots")
    # A slot against the two beside it: a steady change in the pattern cancels out.
    three, place = np.divmod(np.arange(fit.arrivals.shape[2]), 3)
    column = 2 * three + (place == 1)
    block = np.arange(column.max() + 1) // 2
    return _between_slots(data, column, block, "changes steadily from slot to slot")


def _result(
    excess: float, variance: float, unit: float, p_value: float, hypothesis: str
) -> DispersionTest:
    """Report a statistic that passes its mean by `excess`, and by `unit` at a ratio of 2."""
    # Equal counts give a ratio of 0 up to rounding, which must still serve as dispersion=.
    ratio = max(1 + excess / unit, 1e-12)
    degrees = float(2 * unit**2 / variance)
    return DispersionTest(float(ratio), p_value, hypothesis, degrees_of_freedom=degrees)


def _upper_tail(excess: float, variance: float, third: float) -> float:
    """Return the chance of passing the mean by this much, by a gamma law of the same moments."""
    if not variance > 1e-9:
        raise InputError(_TOO_FEW)
    skew = max(third / variance**1.5, 1e-3)
    shape = 4 / skew**2
    return float(scipy.special.gammaincc(shape, max(shape + excess * np.sqrt(shape / variance), 0)))


class Pairs(NamedTuple):
    """The pairs of events that share a group and a period, against those that chance gives."""

    by_chance: float
    excess: float
    variance: float
    third: float  # moment
    unit: float  # the excess if counts have twice the Poisson variance


def _between_periods(data: Counts, by: By) -> DispersionTest:
    history = arrays_of(data).history
    assert history is not None
    try:
        grouping = Grouping.of(data, by)
    except InputError as error:  # it suited the counts by date
        raise InputError(
            f"Periods are compared slot by slot, and a date lies in only one. So {error}"
        ) from None
    pairs = pairs_in_periods(data, history, grouping)
    return _result(
        pairs.excess,
        pairs.variance,
        pairs.unit,
        _upper_tail(pairs.excess - 0.5, pairs.variance, pairs.third),
        f"events are independent, with the same rates in all {len(history.cycles):,} periods",
    )


def pairs_in_periods(data: Counts, history: History, grouping: Grouping) -> Pairs:
    """Count the pairs of events that share a group and a period.

    Given the totals, each Poisson event falls in a period independently, in proportion to
    exposure. So the number of pairs has known moments, whatever the rates are.
    """
    types, zones, times = arrays_of(data).arrivals.shape
    kind, zone, slot = np.unravel_index(history.entries.cell, (types, zones + 1, times))
    # The extra zone holds the events without a location.
    codes = [np.append(axis.codes, -1) for axis in grouping.axes]
    places = [each[at] for each, at in zip(codes, (kind, zone, slot), strict=True)]
    kept = np.min(places, axis=0) >= 0
    flat = np.ravel_multi_index(tuple(each[kept] for each in places), grouping.shape)
    groups, group = np.unique(flat, return_inverse=True)
    sizes, periods = history.entries.sizes[kept].astype(float), len(history.cycles)
    period = np.searchsorted(history.cycles, history.entries.cycle[kept])
    together = sum_by(group * periods + period, sizes)[1]

    windows = np.broadcast_to(history.coverage.group, (types, zones + 1))[kind[kept], zone[kept]]
    chances = period_shares(history)
    events = scipy.sparse.csr_array(
        (sizes, (group, windows * times + slot[kept])), (len(groups), chances.shape[0])
    )
    total = events.sum(axis=1)
    own_squares = events @ chances.multiply(chances).sum(axis=1)
    several = total > 1
    squares, cubes = _powers(events[several], chances)
    n = total[several]
    by_chance = np.sum(squares - own_squares[several]) / 2
    excess = together @ (together - 1) / 2 - by_chance
    two, three = squares / n**2, cubes / n**3
    pairs, triples = n * (n - 1) / 2 * two * (1 - two), n * (n - 1) * (n - 2)
    variance = np.sum(pairs + triples * (three - two**2))
    third = np.sum(pairs * (1 - 2 * two) + triples * (three - two**3))
    return Pairs(by_chance, excess, variance, third, np.sum(total - own_squares) / 2)


def period_shares(history: History) -> scipy.sparse.csr_array:
    """Return each period's share of the exposure, in a row per set of windows and slot."""
    line, parts = history.timeline, []
    for own in history.coverage.windows:
        seen = contains(own, line.start) & history.pieces
        slot, period = line.slot[seen], np.searchsorted(history.cycles, line.cycle[seen])
        share = line.hours[seen] / line.exposure(seen)[slot]
        parts.append(
            scipy.sparse.csr_array((share, (slot, period)), (line.slots, len(history.cycles)))
        )
    return scipy.sparse.vstack(parts, format="csr")


def _powers(events: scipy.sparse.csr_array, chances: scipy.sparse.csr_array) -> Floats:
    """Return the sums over periods of the squares and cubes of each group's expected events."""
    sums, rows = np.zeros((2, events.shape[0])), max(_CHUNK_ENTRIES // chances.shape[1], 1)
    for first in range(0, events.shape[0], rows):
        expected = (events[first : first + rows] @ chances).toarray()
        squares = expected * expected
        sums[:, first : first + rows] = squares.sum(1), np.einsum("gj,gj->g", squares, expected)
    return sums


def _alike_slots(data: Counts, alike: str | Labels) -> tuple[Ints, Ints]:
    """Give each labelled slot a column of its own, in the table of its label."""
    axis = Grouping.of(data, alike if isinstance(alike, str) else {"time": alike}).axes[2]
    if axis.name is None:
        raise InputError(f"alike must label the times, but {alike!r} does not.")
    kept = axis.codes >= 0
    return np.where(kept, np.cumsum(kept) - 1, -1), axis.codes[kept]


def _between_slots(data: Counts, column: Ints, block: Ints, pattern: str) -> DispersionTest:
    """Add up Pearson's statistics of zone × slot tables, given both margins of each.

    Each slot goes into a `column`, and each column into the table `block`. The exact means and
    variances (Haldane's, in Dawson's form) hold however sparse the tables are.
    """
    blocks = int(block.max()) + 1

    def within(values: Floats) -> Floats:
        return sum_along(values, block, blocks, 2)

    arrivals, exposure = arrays_of(data).arrivals, arrays_of(data).exposure
    counts = sum_along(arrivals.astype(float), column, len(block), 2)
    exposure = np.broadcast_to(exposure, (*exposure.shape[:2], len(column)))
    _check_proportional(sum_along(exposure, column, len(block), 2), block, blocks)
    rows, columns = within(counts), counts.sum(axis=1, keepdims=True)
    n, r, c = within(columns), (rows > 0).sum(axis=1, keepdims=True), within((columns > 0) * 1.0)
    per_row, per_column = (1 / np.where(each > 0, each, np.inf) for each in (rows, columns))
    pearson = n * ((within(counts**2 * per_column) * per_row).sum(axis=1, keepdims=True) - 1)
    used = (n > 3) & (r > 1) & (c > 1) & (n > r) & (n > c)
    if not used.any():
        raise InputError(f"{_TOO_FEW} Without periods, it takes several zones and slots.")
    n, r, c = n[used], r[used], c[used]
    uneven_rows = (n * per_row.sum(axis=1, keepdims=True)[used] - r**2) / (n - 2)
    uneven_columns = (n * within(per_column)[used] - c**2) / (n - 2)
    free_rows, free_columns = (r - 1) * (n - r) / (n - 1), (c - 1) * (n - c) / (n - 1)
    mean = np.sum(n * (r - 1) * (c - 1) / (n - 1))
    variance = np.sum(
        2 * n / (n - 3) * (free_rows - uneven_rows) * (free_columns - uneven_columns)
        + n**2 / (n - 1) * uneven_rows * uneven_columns
    )
    statistic = pearson[used].sum()
    # The third moment is that of χ², scaled to this variance.
    return _result(
        statistic - mean,
        variance,
        mean,
        _upper_tail(statistic - mean, variance, 4 * variance),
        f"events are independent, and their pattern over zones {pattern}",
    )


def _check_proportional(exposure: Floats, block: Ints, blocks: int) -> None:
    rows, columns = sum_along(exposure, block, blocks, 2), exposure.sum(axis=1, keepdims=True)
    total = rows.sum(axis=1, keepdims=True)
    if not np.allclose(exposure * total[:, :, block], rows[:, :, block] * columns, rtol=0.02):
        raise InputError(
            "The zones were observed in different proportions in slots that are alike, so those "
            "cannot be compared. Give other labels in alike=, or count events with periods."
        )


def _about_rates(fit: Estimate, absorbed: Floats, rates: str) -> DispersionTest:
    """Sum (M − μ)² − M, which is zero on average but for the share h that the fit absorbs."""
    expected = fit.rates * fit.exposure
    # This weight is Pearson's in busy cells, and stays bounded in quiet ones.
    weight = 1 / (1 + expected)
    excess = np.sum(weight * ((fit.arrivals - expected) ** 2 - fit.arrivals + absorbed))
    left = np.maximum(expected - absorbed, 0)
    # This stands for μ² (1 − h). The square of a fitted μ is too large by h μ.
    squares = left * (expected - absorbed / np.where(expected > 0, expected, np.inf))
    variance = 2 * np.sum(weight**2 * squares)
    third = 4 * np.sum(weight**3 * squares * (1 + 2 * expected))
    p_value = _upper_tail(excess, variance, third)
    hypothesis = f"events are independent, {rates}"
    return _result(excess, variance, np.sum(weight * left), p_value, hypothesis)
