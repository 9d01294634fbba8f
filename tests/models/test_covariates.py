import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize

import laspated_cvx as lsp


def test_one_covariate_has_a_closed_form(data):
    people = data.covariates.sel(covariate="people", drop=True)
    fit = lsp.covariate_model(data, {"people": people}).solve()
    expected = data.arrivals.sum("zone") / (data.observations * people).sum("zone")
    np.testing.assert_allclose(fit.coefficients.isel(covariate=0), expected, rtol=1e-8)
    np.testing.assert_allclose(
        fit.intensity, (expected * people / 0.5).transpose(*fit.intensity.dims)
    )


def test_shared_coefficients_with_a_special_day(data):
    special = xr.DataArray([0, 0, 0, 0, 1, 1], {"time": range(6)}, "time")
    people = data.covariates.sel(covariate="people", drop=True)
    fit = lsp.covariate_model(data, {"people": people, "festival": special}, by=()).solve()
    m, n = data.arrivals, data.observations

    def loss(beta):
        mean = beta[0] * people + beta[1] * special
        return float((n * mean - m * np.log(mean)).sum())

    other = minimize(loss, [0.2, 0.1], method="Nelder-Mead", options={"xatol": 1e-8})
    assert fit.coefficients.dims == ("covariate",)
    np.testing.assert_allclose(fit.coefficients, other.x, atol=1e-6)


def test_coefficients_by_a_coordinate_of_time():
    city = lsp.datasets.city(weeks=2)
    zones = lsp.Zones.grid(city.border, 3, 3)
    data = lsp.count(city.events, zones, lsp.Calendar.weekly("12h"), observed=city.observed)
    fit = lsp.covariate_model(data, {"area": zones.area}, by=["hour"]).solve()
    events = data.arrivals.groupby("hour").sum(...)
    exposure = (data.exposure / 12 * zones.area).groupby("hour").sum(...)
    np.testing.assert_allclose(fit.coefficients.sel(covariate="area"), events / exposure, rtol=1e-7)


@pytest.mark.parametrize("solver", ["projected_gradient", "clarabel"])
def test_units_do_not_matter(data, solver):
    plain = lsp.covariate_model(data).solve()
    units = xr.DataArray([1e9, 1e-7], {"covariate": ["people", "area"]}, "covariate")
    fit = lsp.covariate_model(data, data.covariates * units).solve(solver)
    assert fit.certificate.upper == pytest.approx(plain.certificate.upper, rel=1e-8)
    np.testing.assert_allclose(fit.coefficients * units, plain.coefficients, atol=1e-3)


def test_bounds_bind(data):
    fit = lsp.covariate_model(data, bounds={"people": (0.05, 0.1), "area": (None, 0.2)}).solve()
    people = fit.coefficients.sel(covariate="people")
    assert (people.min(), people.max()) == pytest.approx((0.05, 0.1))
    assert 0.05 <= people.min() <= people.max() <= 0.1
    assert fit.coefficients.sel(covariate="area").max() == pytest.approx(0.2)
    assert fit.duals["people high"].max() > 0


def test_predict_and_positivity_over_a_box(data):
    new = pd.DataFrame({"area": [0.5, 9.0], "people": [12.0, 0.0]}, index=["x", "y"])
    with pytest.warns(lsp.LaspatedWarning, match="negative"):
        lsp.covariate_model(data).solve().predict(new)
    box = {"people": (0, 12), "area": (0.5, 9)}
    fit = lsp.covariate_model(data, positive_over=box).solve()
    rates, beta = fit.predict(new), fit.coefficients
    assert rates.min() >= 1e-6 / 0.5
    by_hand = (12 * beta.sel(covariate="people") + 0.5 * beta.sel(covariate="area")) / 0.5
    np.testing.assert_allclose(rates.sel(zone="x"), by_hand, atol=1e-12)
    np.testing.assert_allclose(fit.predict(data.covariates), fit.intensity, atol=1e-12)


def test_certify_takes_coefficients_or_rates(data):
    model = lsp.covariate_model(data, bounds={"people": (0.05, 0.1), "area": (0, None)})
    fit = model.solve()
    for values in (fit.coefficients, fit.coefficients.values, fit.intensity):
        assert model.certify(values).relative_gap < 1e-8
    with pytest.raises(lsp.InfeasibleError, match="floor"):
        model.certify(fit.coefficients - 1)
    with pytest.raises(lsp.InfeasibleError, match="no coefficients"):
        model.certify(data.arrivals + 1.0)


def test_a_slot_never_observed_leaves_the_bound_finite(data):
    seen = xr.DataArray([1, 1, 0, 1, 1, 1], {"time": range(6)}, "time")
    gappy = lsp.Counts.from_arrays(data.arrivals * seen, 4 * seen, 0.5, covariates=data.covariates)
    fit = lsp.covariate_model(gappy).solve()
    assert fit.converged
    assert (fit.identified == seen.astype(bool)).all()


@pytest.mark.parametrize(
    ("covariates", "cause"),
    [
        (
            {"a": [1, 2, 3, 4, 5], "b": [2, 4, 6, 8, 10], "c": [1, 0, 0, 1, 1]},
            "'a', 'b' are collinear",
        ),
        ({"a": [1, 2, 0, 4, 5], "b": [1, 1, 0, 1, 1]}, "zero in the zones 'c'"),
        ({"a": [1, 2, np.nan, 4, 5]}, "NaN.*'a'"),
        ({"a": [1, 2, 3]}, "length 3"),
        ({"a": list("vwxyz")}, "numbers"),
    ],
)
def test_bad_covariates_are_named(data, covariates, cause):
    with pytest.raises(lsp.LaspatedError, match=cause):
        lsp.covariate_model(data, covariates)


def test_collinear_covariates_in_a_users_model_get_a_true_bound(data):
    people = data.covariates.sel(covariate="people", drop=True)
    beta = lsp.Coefficients(data, {"once": people, "twice": 2 * people})
    optimum = lsp.covariate_model(data, {"once": people}, floor=0).solve().certificate.upper
    proof = lsp.Model(lsp.poisson(beta, data)).solve().certificate
    assert proof.lower <= optimum == pytest.approx(proof.upper)
    held = lsp.Model(lsp.poisson(beta, data), [beta >= 0]).solve()
    assert held.certificate.lower == pytest.approx(optimum)


def test_a_floor_that_lifts_every_zone_is_warned_of():
    data = lsp.Counts.from_arrays([[[10], [0]]], 10, 1)
    covariates = {"people": [1.0, 5e-7]}
    with pytest.warns(lsp.LaspatedWarning, match=r"by 100\.0%.*zone 1,"):
        lsp.covariate_model(data, covariates).solve()
    fit = lsp.covariate_model(data, covariates, floor=0).solve()
    assert float((fit.intensity * data.exposure).sum()) == pytest.approx(10)
