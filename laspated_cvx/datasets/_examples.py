"""The paper's four simulated examples, with their true rates."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import TypeGuard

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import DIMS, Bools, Floats, Ints, Seed, generator
from laspated_cvx._base.errors import InputError, check_limit
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.layout import Layout
from laspated_cvx._results import Fit
from laspated_cvx._space import Zones
from laspated_cvx._time import Calendar

SIDE, SLOTS, HOLIDAYS = 10, 28, 8
_MAX_OBSERVATIONS = 10**12
# β of an ordinary day, for slots that start at even and at odd times. A holiday doubles it.
_BETA = np.array([[0.0, 6.0, 3.0], [0.05, 18.0, 6.0]])


@dataclass(frozen=True, eq=False, repr=False)
class Example(Summarised):
    """Simulated counts with the rates that they were drawn from. Made by `example`.

    Attributes
    ----------
    number : int
        The example's number in the paper.
    data : Counts
        One type, 100 zones, and 28 slots of length 1 (252 in Example 4).
    truth : DataArray
        The true rates over (type, zone, time), in events per unit of time. Its coordinate
        ``colour`` says whether a zone is in the ``"red"`` or the ``"blue"`` subregion.
    zones : Zones
        The unit squares of [0, 10]², neighbours if they share an edge.
    """

    number: int
    data: Counts
    truth: xr.DataArray
    zones: Zones

    def error(self, rates: Fit | ArrayLike) -> float:
        """Return the paper's mean relative error: the mean of |λ̂ − λ| / λ over all cells.

        Parameters
        ----------
        rates : Fit, DataArray or array
            λ̂, for every cell of `truth`.
        """
        truth = self.truth.to_numpy()
        return float(np.mean(np.abs(self._on_cells(rates) - truth) / truth))

    def _on_cells(self, rates: Fit | ArrayLike) -> Floats:
        given: object = rates.intensity if isinstance(rates, Fit) else rates
        try:
            if isinstance(given, xr.DataArray):
                given = given.reindex_like(self.truth).variable.set_dims(DIMS)
            values = np.broadcast_to(np.asarray(given, dtype=float), self.truth.shape)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise InputError(f"rates must give a number for each of {dict(self.truth.sizes)}.")
        return values

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = self.data._summary()
        low, high = float(self.truth.min()), float(self.truth.max())
        shown = {
            k: text for k, text in rows.items() if k in ("cells", "observations", "covariates")
        }
        return f"Example {self.number} of the paper", {
            "data": title,
            **shown,
            "true rates": f"{low:.3g} to {high:.3g} events per time unit",
        }


def example(number: int, *, observations: int | tuple[int, int], seed: Seed = 0) -> Example:
    """Simulate one of the paper's examples.

    The square [0, 10]² is red in its south-west and north-east quarters and blue elsewhere.
    Rates alternate between slots that start at even and at odd times.

    ======  ==================================================================================
    1       0.5 in red zones and 0.1 in blue ones at even times, and the reverse at odd times
    2       As 1, with 5 (x + y) and x + y
    3       βᵀx for three covariates, with β = (0, 6, 3) at even times and (0.05, 18, 6) at odd
    4       As 3, then 28 more slots for each of eight holidays, on which β is doubled
    ======  ==================================================================================

    Parameters
    ----------
    number : {1, 2, 3, 4}
    observations : int, or (int, int) in Example 4
        N, the times that each cell is observed. A pair is N on ordinary days and on holidays.
    seed : int or Generator
        It fixes the counts and the random covariate ``x1``, which does not depend on N.
    """
    if not _is_whole(number) or number not in (1, 2, 3, 4):
        raise InputError(f"The paper's examples are numbered 1, 2, 3 and 4, not {number!r}.")
    seen = _observations(number, observations)
    rng = generator(seed)

    zones = Zones.grid(shapely.box(0, 0, SIDE, SIDE), SIDE, SIDE, neighbours="edge")
    south, west = np.divmod(np.arange(SIDE**2), SIDE)
    red = (west < SIDE / 2) == (south < SIDE / 2)
    slots = np.arange(len(seen))
    layout = Layout.of(pd.Index(["all"]), zones, Calendar.periodic(len(seen), 1), None)
    if number <= 2:
        level = np.full(SIDE**2, 0.1) if number == 1 else west + south + 1.0
        rates = level[:, None] * np.where(red[:, None] == (slots % 2 == 0), 5, 1)
    else:
        table = _covariates(west, south, red, rng)
        rates = table @ _BETA[slots % 2].T * np.where(slots < SLOTS, 1, 2)
        coords = {"zone": zones.labels, "covariate": ["x1", "x2", "x3"]}
        layout = replace(layout, covariates=xr.DataArray(table, coords, name="covariates"))

    counts = Counts.from_arrays(rng.poisson(rates * seen)[None], seen, 1.0)
    truth = layout.label(rates, "intensity", units="events per time unit")
    truth = truth.assign_coords(colour=("zone", np.where(red, "red", "blue")))
    return Example(int(number), Counts(*arrays_of(counts)._replace(layout=layout)), truth, zones)


def _is_whole(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _observations(number: int, given: int | tuple[int, int]) -> Floats:
    """Return N for each slot."""
    items = given if number == 4 and isinstance(given, tuple | list) else (given, given)
    pair = [n for n in items if _is_whole(n) and n >= 1]
    if not len(items) == len(pair) == 2:
        raise InputError(
            "observations must be a whole number ≥ 1, or in Example 4 a pair of them "
            f"(ordinary days, holidays), not {given!r}."
        )
    check_limit("observations", max(pair), _MAX_OBSERVATIONS, "Lower observations.")
    return np.repeat(np.array(pair, float), [SLOTS, HOLIDAYS * SLOTS if number == 4 else 0])


def _covariates(west: Ints, south: Ints, red: Bools, rng: np.random.Generator) -> Floats:
    """Return the integrals of x1, x2 and x3 over the unit squares with these corners."""
    waves = np.arange(1, 11)
    blue_heights, red_heights = rng.random((2, len(waves), 2))
    heights = np.where(red[:, None, None], red_heights + 1, blue_heights) * 0.5 ** waves[:, None]
    frequency = 2 * np.pi * waves[:, None] / SIDE
    start = np.column_stack([west, south])[:, None, :]
    integrals = (_rectified(frequency * (start + 1)) - _rectified(frequency * start)) / frequency
    x1 = (heights * integrals).sum(axis=(1, 2))
    return np.column_stack([x1, np.where(red, 0.5, 0.25), np.where(red, 0.25, 0.5)])


def _rectified(angle: Floats) -> Floats:
    """Return the integral of |sin| from 0 to the angle."""
    arches, rest = np.divmod(angle, np.pi)
    return 2 * arches + 1 - np.cos(rest)
