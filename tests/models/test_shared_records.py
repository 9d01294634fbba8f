"""Kernels keep one record for numbers that repeat. Any of them may vary along any axes."""

from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from random_models import DIMS, group_weights, likelihood, ordered_pairs, pair_weights, ring

import laspated_cvx as lsp

SHAPE = (3, 4, 5)
EDGES = [(0, 1), (1, 2), (0, 2), (2, 3)]


@pytest.mark.slow_after(7)
@pytest.mark.parametrize("seed", range(60))
def test_numbers_that_vary_along_some_axes_only(seed):
    rng = np.random.default_rng(seed)

    def varying(*choices):
        sizes = {dim: n for dim, n in zip(DIMS, SHAPE, strict=True) if rng.random() < 0.3}
        array = xr.DataArray(rng.choice(choices, list(sizes.values())), dims=list(sizes))
        return array, array.broadcast_like(arrivals).transpose(*DIMS).values

    arrivals = xr.DataArray(rng.poisson(rng.gamma(0.7, 4, SHAPE)), dims=DIMS)
    (observations, n), (floor, low), (cap, high) = (
        varying(1, 2, 5),
        varying(1e-6, 0.2, 0.4),
        varying(0.6, 1.0, 9.0),
    )
    data = lsp.Counts.from_arrays(arrivals, observations, 0.5, edges=EDGES)
    rate, weight, groups = lsp.Intensity(data), 10 ** rng.uniform(-2, 1), [0, 1, 0, 1, 1]
    types = list(combinations(range(3), 2))
    penalties = [
        (lsp.smooth_types(rate, data, factor="N"), 0, pair_weights(types, [1] * 3)),
        (lsp.smooth_zones(rate, data, factor="N"), 1, pair_weights(EDGES, [1] * 4)),
        (lsp.smooth_times(rate, data, factor="N"), 2, pair_weights(ring(5), [1] * 5)),
        (lsp.pool_times(rate, data, groups, factor="N"), 2, group_weights(groups, [1, 1])),
    ]
    chosen = [penalties[k] for k in rng.permutation(4)[: rng.integers(1, 5)]]
    loss = sum((weight * term for term, _, _ in chosen), lsp.poisson(rate, data))
    model = lsp.Model(loss, [rate >= floor, rate <= cap])

    def literal(fit):
        rates = fit.intensity.values.astype(np.longdouble)
        assert np.all((low <= rates) & (rates <= high))
        squares = sum(ordered_pairs(rates, n, axis, of) for _, axis, of in chosen)
        return float(likelihood(rates, 0.5 * n, arrivals.values) + weight * squares)

    fit, reference = model.solve(), literal(model.solve("clarabel"))
    assert fit.method == "relaxed sweeps and Newton steps"
    assert fit.certificate.upper == pytest.approx(literal(fit), 1e-12, 1e-12)
    assert fit.certificate.upper == pytest.approx(reference, 1e-8, 1e-8)
    assert fit.certificate.lower <= reference
