"""The uncertainty of a fit of effects, with its penalties read as priors."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Amounts, Floats
from laspated_cvx._counts.grouping import Grouping


@dataclass(frozen=True, eq=False)
class Laplace:
    """Draws of how far the true effects lie from the fitted ones."""

    by_name: Mapping[str, NDArray[np.float32]]  # over (draw, the effect's dimensions)
    log_rates: Callable[[], Iterable[Floats]]  # each over the cells
    # Of each cell's log rate, apart from the effects and from the other cells.
    own_variance: Floats | float = 0.0
    # The share of each rate that later adjustments added. All of it may be an error.
    adjustment: Floats | float = 0.0

    def log_variances(self, grouping: Grouping, parts: Floats) -> Floats:
        """Return the variance of the log of each sum, whose parts are w λ."""
        totals = grouping.sum(parts)
        squares, count = np.zeros(totals.shape), 0
        for count, moves in enumerate(self.log_rates(), 1):  # noqa: B007
            squares += grouping.sum(parts * moves) ** 2
        variances = squares / count + grouping.sum(parts**2 * self.own_variance)
        variances += grouping.sum(parts * self.adjustment) ** 2
        return variances / np.where(totals > 0, totals, np.inf) ** 2

    def with_ratio(
        self, expected: Floats, arrivals: Amounts, weight: float, over_baseline: Floats
    ) -> "Laplace":
        """Describe rates near these b times the ratio (M + a) / (E b + a), whose law is a gamma."""
        share = weight / (expected + weight)
        return Laplace(
            self.by_name,
            lambda: (share * moves for moves in self.log_rates()),
            1 / (arrivals + weight),
            1 - (arrivals + weight) / (expected + weight) / over_baseline,
        )


def log_normal(estimate: Floats, variance: Floats, tail: float) -> tuple[Floats, Floats]:
    """Return limits for a quantity whose log is normal."""
    with np.errstate(over="ignore"):
        factor = np.exp(-scipy.special.ndtri(tail) * np.sqrt(variance))
    return estimate / factor, estimate * factor


def factors(values: xr.DataArray, draws: NDArray[np.float32] | None, tail: float) -> xr.Dataset:
    """Return an effect as factors on the rate, with limits if there are draws.

    A part that is constant along one of its dimensions could as well belong to a coarser effect,
    so only the rest is shown: the effect less its means, as in an analysis of variance.
    """
    both = np.concatenate([values.values[None], *(() if draws is None else (draws,))])
    for axis, dim in enumerate(values.dims, 1):
        if dim not in ("type", "covariate") and both.shape[axis] > 1:
            both -= both.mean(axis, keepdims=True)
    variance = np.full(values.shape, np.nan) if draws is None else np.mean(both[1:] ** 2, 0)
    estimate = np.exp(both[0])
    lower, upper = log_normal(estimate, variance, tail)
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    return xr.Dataset({name: values.copy(data=each) for name, each in columns.items()})
