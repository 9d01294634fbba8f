"""The sampling error of a covariate fit, from its Fisher information."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from laspated_cvx._base.arrays import DIMS, Bools, Floats, Ints
from laspated_cvx._base.labels import aligned, spread
from laspated_cvx._counts import arrays_of
from laspated_cvx._counts.covariates import coefficient_sets
from laspated_cvx._counts.grouping import Grouping, sum_along
from laspated_cvx._inference.gamma import JEFFREYS, Gamma

# A direction with less information than this, among covariates of unit size, is undetermined.
_SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class Information:
    """The covariance of each set of coefficients, for rates λ = βᵀ slopes."""

    slopes: Floats  # over (type, zone, time, covariate)
    sets: Ints  # over (type, time)
    rates: Floats
    covariance: Floats
    undetermined: Bools  # over (set, covariate)

    @classmethod
    def of(cls, fit: Any, *, padding: float = JEFFREYS) -> "Information":
        """Invert Σ E s sᵀ / λ for each set.

        A rate fitted at the floor would claim endless information. So each set's rates are
        first raised, evenly, by `padding` events per coefficient.
        """
        cells = fit.data.arrivals
        durations = np.asarray(aligned(fit.data.durations, cells, "The durations"))
        slopes = spread(fit._covariates, (*DIMS, "covariate")) / durations[..., None]
        width = slopes.shape[-1]
        slopes = np.broadcast_to(slopes, (*cells.shape, width))
        sets = coefficient_sets(fit._coefficients, cells)[:, 0]
        count = fit._coefficients.size // width
        exposure = np.broadcast_to(arrays_of(fit.data).exposure, cells.shape)
        hours = np.bincount(sets.ravel(), exposure.sum(axis=1).ravel(), count)
        rates = fit._rates + (padding * width / np.where(hours > 0, hours, 1.0))[sets][:, None]
        weighted = slopes * (exposure / rates)[..., None]
        by_slot = weighted.transpose(0, 2, 3, 1) @ slopes.transpose(0, 2, 1, 3)
        information = np.zeros((count, width, width))
        np.add.at(information, sets, by_slot)
        return cls(slopes, sets, rates, *_inverted(information))

    def variances(self, grouping: Grouping, weights: Floats) -> Floats:
        """Return the variance of each sum Σ w λ."""
        types, zones, times = grouping.axes
        by_zone = zones.sum(self.slopes * np.asarray(weights)[..., None], 1)
        by_slot = by_zone.transpose(0, 2, 1, 3).reshape(self.sets.size, zones.size, -1)
        # Slots that share their coefficients and their sum add up before they are squared.
        kept = ((types.codes >= 0)[:, None] & (times.codes >= 0)).ravel()
        targets = (types.codes[:, None] * times.size + times.codes).ravel()
        keys = (targets * len(self.covariance) + self.sets.ravel())[kept]
        pairs, codes = np.unique(keys, return_inverse=True)
        target, own = np.divmod(pairs, len(self.covariance))
        gradient = sum_along(by_slot[kept], codes, len(pairs), 0)
        squares = np.sum((gradient @ self.covariance[own]) * gradient, axis=-1)
        table = sum_along(squares, target, types.size * times.size, 0)
        return np.maximum(table.reshape(types.size, times.size, -1).transpose(0, 2, 1), 0)

    def unknown_cells(self) -> Bools:
        """Mark the cells whose rate depends on a coefficient that is undetermined."""
        if not self.undetermined.any():
            return np.zeros((1, 1, 1), bool)
        return np.any((self.slopes != 0) & self.undetermined[self.sets][:, None], axis=-1)

    def sums(self, grouping: Grouping, weights: Floats, estimate: Floats, factor: float) -> Gamma:
        """Describe each sum as a count whose variance is `factor` times the model's."""
        padded = grouping.sum(weights * self.rates)
        scale = factor * self.variances(grouping, weights) / np.where(padded > 0, padded, np.inf)
        return Gamma(estimate / np.where(scale > 0, scale, np.inf) + JEFFREYS, scale)


def _inverted(information: Floats) -> tuple[Floats, Bools]:
    """Return pseudo-inverses, and the coefficients that have a part in a null direction."""
    size = np.sqrt(np.einsum("sii->si", information))
    size[size == 0] = 1
    outer = size[:, :, None] * size[:, None, :]
    values, vectors = np.linalg.eigh(information / outer)
    null = (values < _SINGULAR)[:, None]
    inverse = (vectors / np.where(null, np.inf, values[:, None])) @ vectors.transpose(0, 2, 1)
    return inverse / outer, np.any(null & (np.abs(vectors) > 1e-4), axis=-1)
