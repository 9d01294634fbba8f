"""The sampling error of a covariate fit, from its Fisher information."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from laspated_cvx._base.arrays import DIMS, Bools, Floats, Ints
from laspated_cvx._base.labels import aligned, spread
from laspated_cvx._counts.covariates import coefficient_sets
from laspated_cvx._counts.grouping import Grouping, sum_along
from laspated_cvx._inference.estimate import Estimate, Linear
from laspated_cvx._inference.partly import exact_exposure
from laspated_cvx._inference.pooling import JEFFREYS, Gamma

# A direction with less information than this, among covariates of unit size, is undetermined.
_SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class Information:
    """The covariance of each set of coefficients, for rates λ = βᵀ slopes."""

    slopes: Floats  # over (type, zone, time, covariate)
    sets: Ints  # over the cells, with length 1 along the zones if they all share their sets
    rates: Floats
    covariance: Floats
    undetermined: Bools  # over (set, covariate)

    @classmethod
    def of(cls, fit: Estimate, linear: Linear, *, padding: float = JEFFREYS) -> "Information":
        """Invert Σ E s sᵀ / λ for each set.

        A rate fitted at the floor would claim endless information. So each set's rates are
        first raised, evenly, by `padding` events per coefficient.
        """
        cells = fit.data.arrivals
        durations = np.asarray(aligned(fit.data.durations, cells, "The durations"))
        slopes = spread(linear.covariates, (*DIMS, "covariate")) / durations[..., None]
        width = slopes.shape[-1]
        slopes = np.broadcast_to(slopes, (*cells.shape, width))
        sets, count = sets_of(fit, linear), linear.coefficients.size // width
        exposure = np.broadcast_to(exact_exposure(fit), cells.shape)
        hours = exposure.sum(axis=1, keepdims=True) if sets.shape[1] == 1 else exposure
        hours = np.bincount(sets.ravel(), hours.ravel(), count)
        rates = fit.rates + (padding * width / np.where(hours > 0, hours, 1.0))[sets]
        weighted = slopes * (exposure / rates)[..., None]
        information = np.zeros((count, width, width))
        for zones, own in _sharing_zones(sets):
            left, right = weighted[:, zones], slopes[:, zones]
            np.add.at(information, own, left.transpose(0, 2, 3, 1) @ right.transpose(0, 2, 1, 3))
        return cls(slopes, sets, rates, *_inverted(information))

    def variances(self, grouping: Grouping, weights: Floats) -> Floats:
        """Return the variance of each sum Σ w λ."""
        types, zones, times = grouping.axes
        weighted = self.slopes * np.asarray(weights)[..., None]
        kept = ((types.codes >= 0)[:, None] & (times.codes >= 0)).ravel()
        targets = (types.codes[:, None] * times.size + times.codes).ravel()
        table = np.zeros((types.size * times.size, zones.size))
        # Different sets have independent errors, so their variances add.
        for sharing, sets in _sharing_zones(self.sets):
            groups = zones.codes[sharing]
            if not len(present := np.unique(groups[groups >= 0])):
                continue
            places = np.where(groups >= 0, np.searchsorted(present, groups), -1)
            part = replace(zones, codes=places, size=len(present))
            by_zone = part.sum(weighted[:, sharing], 1)
            by_slot = by_zone.transpose(0, 2, 1, 3).reshape(sets.size, part.size, -1)
            # Slots that share their coefficients and their sum add up before they are squared.
            keys = (targets * len(self.covariance) + sets.ravel())[kept]
            pairs, codes = np.unique(keys, return_inverse=True)
            target, own = np.divmod(pairs, len(self.covariance))
            gradient = sum_along(by_slot[kept], codes, len(pairs), 0)
            squares = np.sum((gradient @ self.covariance[own]) * gradient, axis=-1)
            table[:, present] += sum_along(squares, target, len(table), 0)
        return np.maximum(table.reshape(types.size, times.size, -1).transpose(0, 2, 1), 0)

    def unknown_cells(self) -> Bools:
        """Mark the cells whose rate depends on a coefficient that is undetermined."""
        if not self.undetermined.any():
            return np.zeros((1, 1, 1), bool)
        return np.any((self.slopes != 0) & self.undetermined[self.sets], axis=-1)

    def sums(
        self, grouping: Grouping, weights: Floats, estimate: Floats, factor: float | Floats
    ) -> Gamma:
        """Describe each sum as a count whose variance is `factor` times the model's."""
        padded = grouping.sum(weights * self.rates)
        scale = factor * self.variances(grouping, weights) / np.where(padded > 0, padded, np.inf)
        return Gamma(estimate / np.where(scale > 0, scale, np.inf) + JEFFREYS, scale)


def sets_of(fit: Estimate, linear: Linear) -> Ints:
    """Return each cell's set of coefficients, with length 1 along the zones if they all agree."""
    sets = coefficient_sets(linear.coefficients, fit.data.arrivals)
    return sets if np.ptp(sets[0, :, 0]) else sets[:, :1]


def _sharing_zones(sets: Ints) -> Iterator[tuple[Ints | slice, Ints]]:
    """Yield each group of zones that use the same sets, and those sets over (type, time)."""
    if sets.shape[1] == 1:
        yield slice(None), sets[:, 0]
        return
    for first in np.unique(sets[0, :, 0]):
        zones = np.flatnonzero(sets[0, :, 0] == first)
        yield zones, sets[:, zones[0]]


def _inverted(information: Floats) -> tuple[Floats, Bools]:
    """Return pseudo-inverses, and the coefficients that have a part in a null direction."""
    size = np.sqrt(np.einsum("sii->si", information))
    size[size == 0] = 1
    outer = size[:, :, None] * size[:, None, :]
    values, vectors = np.linalg.eigh(information / outer)
    null = (values < _SINGULAR)[:, None]
    inverse = (vectors / np.where(null, np.inf, values[:, None])) @ vectors.transpose(0, 2, 1)
    return inverse / outer, np.any(null & (np.abs(vectors) > 1e-4), axis=-1)
