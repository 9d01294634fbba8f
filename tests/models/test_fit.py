from dataclasses import asdict

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx._solvers.conic import calls

SOLVERS = ["projected_gradient", "clarabel", "scs"]


@pytest.fixture(scope="module")
def city_fit():
    city = lsp.datasets.city(weeks=2)
    zones = lsp.Zones.hexagons(city.border, 6)
    data = lsp.count(city.events, zones, lsp.Calendar.weekly("6h"), observed=city.observed)
    return lsp.regularized_model(data, zone_weight=0.1, preserve_totals=True).solve()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("events", "hours"), [(1e6, 1.0), (1.0, 1e9)])
def test_scales_that_defeat_unscaled_solvers(solver, events, hours):
    data = lsp.Counts.from_arrays(np.array([1, 2, 3]) * events, 1, hours)
    fit = lsp.regularized_model(data, floor=0).solve(solver)
    np.testing.assert_allclose(fit.intensity[0, 0], np.array([1, 2, 3]) * events / hours, 1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_early_end_is_feasible_true_and_warned_of(data, solver):
    model = lsp.regularized_model(data, zone_weight=5)
    with pytest.warns(lsp.ConvergenceWarning, match="best feasible point"):
        fit = model.solve(solver, max_iter=1)
    assert not fit.converged
    assert fit.intensity.min() >= 1e-6
    assert fit.certificate.upper == pytest.approx(model.objective(fit.intensity), rel=1e-13)
    assert fit.certificate.lower <= model.solve().certificate.upper < fit.certificate.upper


def test_a_solvers_failure_is_an_error(data, monkeypatch):
    monkeypatch.setattr(calls, "solve_program", lambda *_: calls.Answer(None, "numerical trouble"))
    with pytest.raises(lsp.SolverError, match="numerical trouble"):
        lsp.regularized_model(data).solve("clarabel")


def test_abs_tol_stops_sooner(lattice):
    model = lsp.regularized_model(lattice, zone_weight=1)
    rough = model.solve(tol=0, abs_tol=50)
    assert rough.converged
    assert 1e-2 < rough.certificate.gap <= 50


def test_certify(data):
    model = lsp.regularized_model(data, zone_weight=0.05)
    optimum = model.solve(tol=1e-12).certificate.upper
    empirical = data.arrivals / data.exposure
    rates = empirical.clip(1e-6).transpose("time", "zone", "type").isel(zone=slice(None, None, -1))
    refined, local = model.certify(rates), model.certify(rates, refine=False)
    assert refined.upper == local.upper == pytest.approx(model.objective(rates))
    assert local.lower < refined.lower <= optimum == pytest.approx(refined.lower)
    with pytest.raises(lsp.InfeasibleError, match=r"'floor'.*zone="):
        model.certify(empirical)
    assert model.certify(empirical, repair=True).upper == pytest.approx(refined.upper)
    with pytest.raises(lsp.InfeasibleError, match="positive where"):
        lsp.regularized_model(data, floor=0).certify(0 * empirical)


def test_an_unbounded_model_has_no_lower_bound(data):
    rate = lsp.Intensity(data)
    with pytest.warns(lsp.ConvergenceWarning, match="No lower bound"):
        fit = lsp.Model(lsp.poisson(rate, data) - 10 * rate.sum()).solve(max_iter=5)
    assert fit.certificate.lower == -np.inf


def test_a_slot_never_observed_is_marked_or_filled_by_a_penalty():
    data = lsp.Counts.from_arrays([[[4, 0, 8]]], [2, 0, 2], 1)
    fit = lsp.regularized_model(data, time_groups=[0, 0, 0], group_weight=1).solve()
    assert fit.identified.values.ravel().tolist() == [True, False, True]
    rate = lsp.Intensity(data)
    fit = lsp.Model(lsp.poisson(rate, data) + lsp.smooth_times(rate, data, factor=None)).solve()
    first, middle, last = fit.intensity.values.ravel()
    assert fit.identified.all()
    assert middle == pytest.approx((first + last) / 2)


@pytest.mark.parametrize("events", [0, 1])
def test_totals_with_a_type_that_has_no_events(data, events):
    arrivals = data.arrivals.where(data.arrivals["type"] == "EMS", 0) * events
    sparse = lsp.Counts.from_arrays(arrivals, 4, 0.5, edges=data.edges)
    fit = lsp.regularized_model(sparse, zone_weight=0.1, preserve_totals=True).solve()
    np.testing.assert_allclose(fit.intensity.sel(type="FIRE"), 1e-6, rtol=1e-6)


@pytest.mark.slow
def test_save_and_load(city_fit, data, tmp_path):
    for fit in (city_fit, lsp.covariate_model(data, bounds={"area": (0, None)}).solve()):
        fit.save(tmp_path / "fit.nc")
        lsp.load(tmp_path / "fit.nc").save(tmp_path / "again.nc")
        back = lsp.load(tmp_path / "again.nc")
        xr.testing.assert_identical(back.intensity, fit.intensity)
        xr.testing.assert_identical(back.data.arrivals, fit.data.arrivals)
        pd.testing.assert_frame_equal(back.history, fit.history)
        assert asdict(back.certificate) == asdict(fit.certificate)
        assert (back.data.zones, repr(back)) == (fit.data.zones, repr(fit))
        assert list(back.duals) == list(fit.duals)
        for name, dual in fit.duals.items():
            xr.testing.assert_identical(back.duals[name], dual)
    xr.testing.assert_identical(back.coefficients, fit.coefficients)
    xr.testing.assert_identical(back.predict(data.covariates), fit.predict(data.covariates))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "gpkg", "geojson"])
def test_exports_hold_the_fitted_total(city_fit, tmp_path, suffix):
    city_fit.export(path := tmp_path / f"rates.{suffix}")
    table = {"csv": pd.read_csv, "parquet": pd.read_parquet}.get(suffix, gpd.read_file)(path)
    total = int(city_fit.data.arrivals.sum())
    assert table["arrivals"].sum() == total
    assert (table["intensity"] * table["exposure"]).sum() == pytest.approx(total)
    assert set(table["zone"]) == set(city_fit.data.zones.labels)


def test_rezoning_keeps_the_total_rate(city_fit):
    moved = city_fit.rezone(lsp.Zones.grid(city_fit.data.zones.frame, 2, 3))
    np.testing.assert_allclose(moved.sum("zone"), city_fit.intensity.sum("zone"))


def test_a_model_shows_its_formula_and_keeps_labels_as_text():
    arrivals = xr.DataArray([1, 2], {"type": ["<b>$x$", "b"]}, "type")
    rate = lsp.Intensity(data := lsp.Counts.from_arrays(arrivals, 1, 1))
    model = lsp.Model(lsp.poisson(rate, data), [rate.sel(type="<b>$x$") <= 3])
    assert "Σ (E λ − M log λ)" in repr(model)
    for html in (model._repr_html_(), model.solve()._repr_html_()):
        assert "&lt;b&gt;" in html
        assert "<b>" not in html


@pytest.mark.parametrize("start", [0.0, 10.0, 1e160])
def test_any_start_reaches_the_optimum(start):
    arrivals = np.random.default_rng(1).poisson(0.1, (1, 20, 8))
    data = lsp.Counts.from_arrays(arrivals, 100, 0.5, edges=[(i, i + 1) for i in range(19)])
    model = lsp.regularized_model(data, zone_weight=1)
    cold, warm = model.solve().certificate, model.solve(start=start).certificate
    assert warm.upper == pytest.approx(cold.upper, rel=1e-8)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("zone_weight", "group_weight"), [(1e-4, 1e4), (1e4, 1e-4), (1e4, 1e4)])
def test_weights_of_very_different_sizes(lattice, zone_weight, group_weight):
    arrivals = lattice.thin(0.004, seed=0)[0].arrivals
    data = lsp.Counts.from_arrays(arrivals, 10, 0.5, edges=lattice.edges)
    weights = {"zone_weight": zone_weight, "group_weight": group_weight}
    model = lsp.regularized_model(data, time_groups=[0] * 336, floor=1e-4, **weights)
    assert model.solve(max_iter=30).converged
