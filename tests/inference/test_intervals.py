import numpy as np
import pandas as pd
import pytest
import xarray as xr
from inference import towns
from scipy import stats

import laspated_cvx as lsp

DISTRICTS = {"zone": towns.DISTRICT}
FITS = {
    "no penalty": towns.plain_fit,
    "heavy penalty": lambda data: lsp.regularized_model(data, zone_weight=10).solve(),
    "covariates": lambda data: lsp.covariate_model(data).solve(),
    "wrong covariates": lambda data: lsp.covariate_model(data, towns.COVARIATES[["home"]]).solve(),
    "automatic": lambda data: lsp.fit(data, progress=False),
}


def holds(result, truth):
    return (result["lower"].values <= truth) & (truth <= result["upper"].values)


def district_totals(values):
    return np.array([np.bincount(towns.DISTRICT, each.sum(axis=1)) for each in values])


@pytest.fixture(scope="module")
def fit():
    return towns.plain_fit(towns.counted(towns.events(towns.rates(5000), 0)))


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_intervals_cover_district_totals_and_cells(name):
    truth, sums, cells = towns.rates(5000), [], []
    for seed in range(24):
        fitted = FITS[name](towns.totals(truth, seed))
        result = fitted.rate_interval(weights=1, by=("type", DISTRICTS))
        assert holds(result, result["estimate"].values).all()
        sums.append(holds(result, district_totals(truth)))
        cells.append(holds(fitted.rate_interval(), truth))
    assert 0.85 <= np.mean(sums) <= 0.95
    assert 0.85 <= np.mean(cells) <= 0.98


def test_coefficient_intervals_cover():
    hits = []
    for seed in range(8):
        fitted = lsp.covariate_model(towns.totals(towns.rates(5000), seed)).solve()
        hits.append(holds(fitted.coefficient_interval(), towns.coefficients(5000)))
    assert 0.85 <= np.mean(hits) <= 0.95


@pytest.mark.slow
def test_prediction_intervals_cover_new_counts():
    truth, hits = towns.rates(5000), []
    for seed in range(30):
        fitted, new = towns.plain_fit(towns.totals(truth, seed)), towns.totals(truth, 100 + seed)
        result = fitted.prediction_interval(exposure=new.exposure, by=("type", DISTRICTS))
        hits.append(holds(result, district_totals(new.arrivals.values)))
    assert 0.85 <= np.mean(hits) <= 0.95


def test_a_total_has_jeffreys_limits_and_a_negative_binomial_forecast():
    fitted = towns.plain_fit(lsp.Counts.from_arrays([[[7, 13]]], 5, 2))
    result = fitted.rate_interval(weights=1, by=(), level=0.8)
    assert [result["lower"], result["upper"]] == pytest.approx(
        stats.gamma.ppf([0.1, 0.9], 20.5) / 10
    )
    future = fitted.prediction_interval(exposure=30, by=(), level=0.8)
    assert [future["lower"], future["upper"]] == list(stats.nbinom.ppf([0.1, 0.9], 20.5, 10 / 40))


def test_an_empty_cell_may_have_any_small_rate():
    result = towns.plain_fit(lsp.Counts.from_arrays([[[0]]], 5, 2)).rate_interval()
    assert result["lower"].item() == 0
    assert result["upper"].item() == pytest.approx(stats.gamma.ppf(0.95, 0.5) / 10)


def test_a_handful_of_events_does_not_prove_the_other_cells_empty():
    arrivals = np.random.default_rng(0).poisson(0.002, (1, 100, 28))
    assert (
        holds(towns.plain_fit(lsp.Counts.from_arrays(arrivals, 1, 1)).rate_interval(), 0.002).mean()
        > 0.9
    )


@pytest.mark.slow
def test_unequal_exposure_is_weighted():
    truth, hours, hits = np.array([[[2.0, 3.0, 1.0]]]), np.array([[[200, 10, 40]]]), []
    for seed in range(200):
        arrivals = np.random.default_rng(seed).poisson(truth * hours)
        hits.append(
            holds(
                towns.plain_fit(lsp.Counts.from_arrays(arrivals, hours, 1)).rate_interval(
                    weights=1, by=()
                ),
                6,
            )
        )
    assert 0.85 <= np.mean(hits) <= 0.95


def test_pooling_narrows_cells_but_leaves_a_spike_alone():
    arrivals = np.random.default_rng(0).poisson(2, (1, 40, 40))
    arrivals[0, 3, 4] = 60
    data = lsp.Counts.from_arrays(arrivals, 1, 1)
    flat = lsp.covariate_model(data, {"one": 1}, by="type").solve()
    pooled, alone = (flat.rate_interval(method=method) for method in ("pooled", "counts"))
    assert (pooled["upper"] - pooled["lower"]).median() < 0.6 * (
        alone["upper"] - alone["lower"]
    ).median()
    assert pooled["upper"][0, 3, 4] > 60


@pytest.mark.slow
@pytest.mark.parametrize("by", [("type", "time"), ("type",), ("hour",)])
def test_model_variances_match_a_dense_inverse(by):
    data = towns.counted(towns.events(towns.rates(200_000), 1))
    fitted = lsp.covariate_model(data, towns.COVARIATES, by=by).solve()
    beta, cells = fitted.coefficients, data.arrivals.to_dataframe().reset_index()
    sets = [beta.indexes[name].get_indexer(cells[name]) for name in by]
    design = np.zeros((len(cells), *beta.shape))
    design[(cells.index, *sets)] = towns.COVARIATES.to_numpy()[cells["zone"]] / towns.HOURS
    design = design.reshape(len(cells), -1)
    curvature = (data.exposure / fitted.intensity).values.reshape(-1, 1)
    covariance = np.linalg.inv(design.T @ (curvature * design))
    errors = fitted.coefficient_interval()["standard_error"].values.ravel()
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.01)
    weights = np.random.default_rng(0).random(data.arrivals.shape)
    result = fitted.rate_interval(by=DISTRICTS, weights=weights, method="model")
    gradient = (weights * (towns.DISTRICT == 4)[:, None]).ravel() @ design
    width = 2 * 1.64485 * np.sqrt(gradient @ covariance @ gradient)
    assert (result["upper"] - result["lower"]).sel(zone=4) == pytest.approx(width, rel=0.01)


def test_covariates_are_trusted_only_if_they_explain_the_zones():
    data = towns.totals(towns.rates(5000), 0)
    assert FITS["covariates"](data).rate_interval().attrs["method"] == "model"
    assert FITS["wrong covariates"](data).rate_interval().attrs["method"] == "pooled"


def test_covariates_are_not_trusted_when_most_sets_lean_on_the_floor():
    covariates = towns.COVARIATES.assign(area=1.0)
    fitted = lsp.covariate_model(towns.totals(towns.rates(400), 0), covariates).solve()
    assert fitted.rate_interval().attrs["method"] == "pooled"


@pytest.mark.slow
def test_limits_are_ordered_on_odd_counts():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        shape = (rng.integers(1, 3), *rng.choice([1, 2, 15], 2))
        seen = rng.integers(0, 4, shape) + (np.arange(np.prod(shape)).reshape(shape) == 0)
        means = seen * rng.lognormal(0, 2, shape) * rng.choice([0, 1e-2, 1, 1e7])
        data = lsp.Counts.from_arrays(rng.poisson(means) * rng.choice([1, 0.3]), seen, 0.5)
        fitted = lsp.regularized_model(data, floor=rng.choice([0, 1e-6])).solve()
        for by in ((), "zone", ("type", "zone", "time")):
            rates = fitted.rate_interval(by=by, weights=data.exposure)
            assert holds(rates, rates["estimate"].values).all()
            assert (rates["lower"] >= 0).all() and np.isfinite(rates["upper"]).all()
            counts = fitted.prediction_interval(exposure=data.exposure, by=by)
            assert holds(counts, counts["estimate"].values.round()).all()
            assert not np.isnan(fitted.residuals(by=by)["residual"]).all()
        assert fitted.calibration()["observed"].sum() == pytest.approx(data.arrivals.sum().item())


def test_dispersion_widens_by_its_root(fit):
    plain, wide = (fit.rate_interval(weights=1, by=(), dispersion=factor) for factor in (1, 4))
    assert (wide["upper"] - wide["lower"]) / (plain["upper"] - plain["lower"]) == pytest.approx(
        2, 0.01
    )
    plain, wide = (fit.prediction_interval(exposure=40, by=(), dispersion=k) for k in (1, 4))
    assert (wide["upper"] - wide["lower"]) / (plain["upper"] - plain["lower"]) == pytest.approx(
        2, 0.01
    )


def test_every_way_to_name_groups_gives_the_same_sums(fit):
    names = np.array(list("ihgfedcba"))[towns.DISTRICT]
    labelled = xr.DataArray(names, {"zone": np.arange(36)}, "zone")
    expected = fit.intensity.groupby(labelled.rename("zone")).sum().sum(["type", "time"])
    backwards = pd.Series(names, np.arange(36)).iloc[::-1]
    for labels in (names, list(names), labelled[::-1], backwards, backwards.to_dict()):
        result = fit.rate_interval(weights=1, by={"zone": labels})["estimate"]
        assert list(result["zone"].values) == list("abcdefghi")
        assert result.values == pytest.approx(expected.values)
    assert fit.rate_interval(weights=1, by=labelled.rename("district"))["estimate"].dims == (
        "district",
    )
    one = fit.rate_interval(weights=1, by={"zone": {3: "pair", 5: "pair"}})["estimate"]
    assert one.item() == pytest.approx(fit.intensity.sel(zone=[3, 5]).sum().item())
    hourly = fit.rate_interval(weights=1, by=["hour", "type"])["estimate"]
    assert hourly.values == pytest.approx(fit.intensity.sum("zone").groupby("hour").sum().values)


def test_cells_never_observed_have_no_upper_limit():
    fitted = towns.plain_fit(lsp.Counts.from_arrays([[[9, 0]]], [3, 0], 1))
    assert np.isinf(fitted.rate_interval()["upper"].values.ravel()).tolist() == [False, True]
    with pytest.warns(lsp.LaspatedWarning, match="never observed"):
        assert fitted.rate_interval(weights=1, by=())["upper"] == np.inf
    assert fitted.rate_interval(by=(), weights=fitted.data.exposure)["upper"] < 20


def test_a_covariate_model_reaches_unobserved_zones_but_not_unobserved_slots():
    seen = np.array([[[5, 0], [5, 0], [0, 0]]])
    fitted = lsp.covariate_model(lsp.Counts.from_arrays(seen * 4, seen, 1), {"one": 1}).solve()
    assert (
        np.isfinite(fitted.rate_interval(method="model")["upper"].values[0]).tolist()
        == [[1, 0]] * 3
    )
    assert np.isfinite(fitted.coefficient_interval()["upper"].values.ravel()).tolist() == [1, 0]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", ["heavy penalty", "covariates", "automatic"])
def test_a_loaded_fit_gives_the_same_answers(name, tmp_path):
    fitted = FITS[name](towns.totals(towns.rates(3000), 0))
    fitted.save(tmp_path / "fit.nc")
    loaded = lsp.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(loaded.rate_interval(), fitted.rate_interval())
    assert loaded.dispersion().p_value == pytest.approx(fitted.dispersion().p_value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"level": 90}, "level"),
        ({"method": "model"}, "covariate"),
        ({"method": "bootstrap"}, "Unknown method"),
        ({"dispersion": 0}, "dispersion"),
        ({"weights": -1}, "negative"),
        ({"by": "district"}, "'district'"),
        ({"by": ("hour", "time")}, "twice"),
        ({"by": {"zone": [1, 2]}}, "length 2"),
        ({"by": {"zone": {99: "x"}}}, "99"),
        ({"by": list(towns.DISTRICT)}, "labels along one dimension"),
    ],
)
def test_bad_options_are_named(fit, options, cause):
    with pytest.raises(lsp.InputError, match=cause):
        fit.rate_interval(**options)


def test_requests_that_cannot_be_met(fit):
    with pytest.raises(lsp.InputError, match="covariate model"):
        fit.coefficient_interval()
    for window, options in [((), {}), (("2025-01-01",), {}), (towns.WINDOW, {"exposure": 1})]:
        with pytest.raises(lsp.InputError, match="either start and end"):
            fit.prediction_interval(*window, **options)
