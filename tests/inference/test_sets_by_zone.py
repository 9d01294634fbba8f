"""Coefficients that are separate by zone, against the Fisher information written out in full."""

from itertools import product

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import laspated_cvx as lsp

SHAPE, DIMS = (2, 4, 6), ("type", "zone", "time")
COORDS = {"side": ("zone", ["east", "west", "west", "east"]), "shift": ("time", [0, 1] * 3)}
SETS = [("zone",), ("type", "zone"), ("shift", "zone"), ("side",), ("side", "time"), ("type",)]


def fitted(by, seed=0):
    rng = np.random.default_rng(seed)
    x = xr.DataArray(rng.uniform(0.5, 2, (*SHAPE, 2)), dims=(*DIMS, "covariate"))
    observations = rng.integers(20, 40, SHAPE)
    arrivals = xr.DataArray(rng.poisson(observations * (x.values @ [1, 2])), COORDS, DIMS)
    data = lsp.Counts.from_arrays(arrivals, observations, 2)
    return lsp.covariate_model(data, x, by=by).solve(tol=1e-12), x.values


def written_out(fit, x, padding):
    """Return each cell's gradient in all the coefficients, its padded rate, and the covariance."""
    beta, exposure = fit.coefficients, fit.data.exposure.values.ravel()
    numbers = beta.copy(data=np.arange(beta.size).reshape(beta.shape))
    design = np.zeros((exposure.size, beta.size))
    for row, cell in enumerate(product(*map(range, SHAPE))):
        labels = {name: fit.intensity[cell][name].item() for name in beta.dims[:-1]}
        design[row, numbers.sel(labels).values] = x[cell] / 2
    same_set = design @ design.T > 0
    rates = fit.intensity.values.ravel() + padding * 2 / (same_set @ exposure)
    return design, rates, np.linalg.inv(design.T @ (design * (exposure / rates)[:, None]))


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("by", SETS)
def test_intervals(by):
    fit, x = fitted(by)
    design, padded, covariance = written_out(fit, x, 0.5)
    errors = fit.coefficient_interval()["standard_error"]
    np.testing.assert_allclose(errors.values.ravel(), np.sqrt(np.diag(covariance)))

    weights = np.random.default_rng(1).uniform(size=SHAPE)
    zones, times = np.array(["a", "a", None, "b"]), np.array([0, 0, 0, 1, 1, None])
    found = fit.rate_interval(by={"zone": zones, "time": times}, weights=weights, method="model")
    for zone, time in product("ab", (0, 1)):
        w = (weights * (zones == zone)[:, None] * (times == time)).ravel()
        scale = w @ design @ covariance @ design.T @ w / (w @ padded)
        limits = stats.gamma.ppf([0.05, 0.95], w @ fit.intensity.values.ravel() / scale + 0.5)
        own = found.sel(zone=zone, time=time)
        assert [own["lower"], own["upper"]] == pytest.approx(limits * scale)


@pytest.mark.parametrize("by", SETS)
def test_dispersion(by):
    fit, x = fitted(by)
    design, _, covariance = written_out(fit, x, 1e-3)
    arrivals, exposure = fit.data.arrivals.values.ravel(), fit.data.exposure.values.ravel()
    expected = fit.intensity.values.ravel() * exposure
    absorbed = np.diag(design @ covariance @ design.T) * exposure**2
    excess = np.sum(((arrivals - expected) ** 2 - arrivals + absorbed) / (1 + expected))
    unit = np.sum((expected - absorbed) / (1 + expected))
    assert fit.dispersion().ratio == pytest.approx(1 + excess / unit)


def test_a_zone_that_was_never_observed_is_the_only_one_without_limits():
    observations = np.array([[10], [0], [10]])
    data = lsp.Counts.from_arrays(observations * [[[3, 4]]], observations, 1)
    beta = lsp.Coefficients(data, {"one": 1.0}, by="zone")
    fit = lsp.Model(lsp.poisson(beta.rate, data), [beta >= 1e-6]).solve()
    assert np.isinf(fit.coefficient_interval()["upper"]).values.ravel().tolist() == [0, 1, 0]
    upper = fit.rate_interval(by="zone", method="model")["upper"]
    assert np.isinf(upper).values.tolist() == [0, 1, 0]


@pytest.mark.parametrize(("night", "method"), [(1, "model"), (0.5, "pooled")])
def test_a_model_that_fits_each_zone_is_trusted_only_if_it_fits_the_times(night, method):
    truth = np.outer([20, 50, 90], [1, night] * 4)
    data = lsp.Counts.from_arrays(np.random.default_rng(0).poisson(truth)[None], 1, 1)
    fit = lsp.covariate_model(data, {"one": 1.0}, by="zone").solve()
    assert fit.rate_interval().attrs["method"] == method


@pytest.mark.parametrize("by", [("type", "zone"), ("side",)])
def test_predict_gives_each_zone_its_own_coefficients(by):
    fit, x = fitted(by)
    covariates = xr.DataArray(x, {"zone": range(4)}, (*DIMS, "covariate")).sel(zone=[3, 1])
    np.testing.assert_allclose(fit.predict(covariates), fit.intensity.sel(zone=[3, 1]))
    with pytest.raises(lsp.InputError, match="zones 7 have none"):
        fit.predict(covariates.assign_coords(zone=[1, 7]))
