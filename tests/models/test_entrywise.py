"""Models that tie no cell to another, which are solved in closed form."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

import laspated_cvx as lsp

SHAPE = (2, 3, 4)


def cells(values):
    return xr.DataArray(values, dims=("type", "zone", "time"))


def exact(hours, events, weight, target, price, high):
    """Minimise one cell by bisection on its slope, in sixty digits."""
    hours, events, weight, target, price, high = map(
        Decimal, map(float, (hours, events, weight, target, price, high))
    )
    low = Decimal(0)
    for _ in range(180):
        x = (low + high) / 2
        rising = hours + price - events / x + 2 * weight * (x - target) > 0
        low, high = (low, x) if rising else (x, high)
    return x, (hours + price) * x - events * x.ln() + weight * (x - target) ** 2


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_hold_the_exact_optimum(seed):
    rng = np.random.default_rng(seed)
    events = rng.poisson(10.0 ** rng.uniform(-1, 2 + seed, SHAPE))
    weight = 10.0 ** rng.uniform(-3, 2 * seed, SHAPE) * (rng.random(SHAPE) < 0.8)
    target, high = rng.normal(1, 2, SHAPE), 10.0 ** rng.uniform(-1, 6, SHAPE)
    price = rng.normal(0, 9, SHAPE) * (weight > 0)
    data = lsp.Counts.from_arrays(events, 5, 1)
    rate = lsp.Intensity(data, baseline=cells(rng.lognormal(size=SHAPE)) if seed % 2 else None)
    loss = lsp.poisson(rate, data) + lsp.sum_squares(rate - cells(target), weights=cells(weight))
    fit = lsp.Model(loss + (rate * cells(price)).sum(), [rate <= cells(high)]).solve()
    with localcontext(prec=60):
        columns = (each.ravel() for each in (events, weight, target, price, high))
        rates, values = zip(*(exact(5, *each) for each in zip(*columns, strict=True)), strict=True)
        assert Decimal(fit.certificate.lower) <= sum(values)
    assert fit.certificate.upper == pytest.approx(float(sum(values)), rel=1e-12)
    assert fit.certificate.relative_gap < 1e-10 and len(fit.history) == 1
    np.testing.assert_allclose(fit.intensity.values.ravel(), np.array(rates, float), 1e-9, 1e-12)


def test_a_cap_has_the_price_of_its_slope():
    data = lsp.Counts.from_arrays([[[12, 1]]], 2, 1)
    rate = lsp.Intensity(data)
    fit = lsp.Model(lsp.poisson(rate, data) + lsp.sum_squares(rate), {"cap": rate <= 1}).solve()
    # At 1, the slope is 2 − 12 + 2. The other cell solves 2 x² + 2 x = 1.
    np.testing.assert_allclose(fit.intensity.values.ravel(), [1, (3**0.5 - 1) / 2])
    np.testing.assert_allclose(fit.duals["cap"].values.ravel(), [8, 0], atol=1e-6)


def test_limits_that_leave_no_room_are_refused():
    data = lsp.Counts.from_arrays([[[12, 1]]], 2, 1)
    rate = lsp.Intensity(data)
    for limits in ([rate <= 0], [rate >= 2, rate <= 1]):
        with pytest.raises(lsp.InfeasibleError):
            lsp.Model(lsp.poisson(rate, data) + lsp.sum_squares(rate), limits).solve()


def test_a_solve_gives_blas_its_threads_back():
    data = lsp.Counts.from_arrays([[[12, 1]]], 2, 1)
    rate = lsp.Intensity(data)
    model = lsp.Model(lsp.poisson(rate, data) + lsp.sum_squares(rate))
    model.solve()
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        model.solve()
        assert threadpool_info() == before
