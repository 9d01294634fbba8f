"""Events with no location, or with a window for a time, in the likelihood."""

import warnings
from functools import cache

import burglaries
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx._modeling.tuning import HeldOut
from laspated_cvx._solvers.workers import Workers

SOLVERS = ["projected_gradient", "clarabel", "scs"]
ZONES = lsp.Zones.from_labels([0, 1, 2], pairs=[(0, 1), (1, 2)])
SIZES = np.array([1.0, 2.0, 4.0])
X = pd.DataFrame({"one": 1.0, "size": [1.0, 2.5, 4.0]})
CYCLES, STEP = 10, 2.0


@cache
def table(windows):
    """Two types in three zones, over ten cycles of four slots. A window is over one slot long."""
    rng, size = np.random.default_rng(1), 240
    start = rng.uniform(0, 72, size)
    zone = pd.Series(rng.choice(3, size, p=SIZES / 7), dtype="Int64").mask(rng.random(size) < 0.3)
    end = start + rng.uniform(2.1, 7, size) * (rng.random(size) < 0.4 * windows)
    return pd.DataFrame({"start": start, "end": end, "zone": zone, "kind": rng.choice(2, size)})


def counts(windows=True, **options):
    events = lsp.read_events(table(windows), time="start", until="end", zone="zone", type="kind")
    with warnings.catch_warnings(action="ignore"):
        return lsp.count(events, ZONES, lsp.Calendar.periodic(8, 2), observed=(0, 80), **options)


def written_out(rates, windows):
    """Return the likelihood of rates for each type over (zone, time), one event at a time."""
    weights = np.zeros((len(table(windows)), 2, 3, 4))
    for k, (start, end, zone, kind) in enumerate(table(windows).itertuples(index=False)):
        for step in range(int(start // STEP), int(end // STEP) + 1):
            hours = min(end, (step + 1) * STEP) - max(start, step * STEP) if end > start else 1
            weights[k, kind, slice(None) if pd.isna(zone) else zone, step % 4] += hours
    flat = cp.hstack([cp.vec(each, order="C") for each in rates])
    return CYCLES * STEP * cp.sum(flat) - cp.sum(cp.log(weights.reshape(-1, 24) @ flat))


@cache
def regularized_optimum(windows, floor=1e-6):
    rates = [cp.Variable((3, 4)) for _ in range(2)]
    penalty = sum(0.2 * CYCLES**2 * cp.sum_squares(each[1:] - each[:-1]) for each in rates)
    limits = [each >= floor for each in rates]
    problem = cp.Problem(cp.Minimize(written_out(rates, windows) + penalty), limits)
    problem.solve("CLARABEL")
    return problem.value, [each.value for each in rates], [each.dual_value for each in limits]


def assert_holds(fit, optimum):
    assert fit.converged
    assert fit.certificate.lower - 1e-5 <= optimum <= fit.certificate.upper + 1e-5


@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_regularized_model_is_the_likelihood_written_out(solver, windows):
    fit = lsp.regularized_model(counts(windows), zone_weight=0.2, partial=True).solve(solver)
    optimum, rates, _ = regularized_optimum(windows)
    assert_holds(fit, optimum)
    np.testing.assert_allclose(fit.intensity, rates, atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_covariate_model_is_the_likelihood_written_out(solver):
    data, betas = counts(), [cp.Variable((2, 4)) for _ in range(2)]
    rates = [X.to_numpy() @ each / STEP for each in betas]
    limits = [STEP * each >= 1e-6 for each in rates]
    optimum = cp.Problem(cp.Minimize(written_out(rates, True)), limits).solve("CLARABEL")
    fit = lsp.covariate_model(data, X, partial=True).solve(solver)
    # The model takes the log of βᵀx = λ D for an event that has a cell.
    exact = (table(True).eval("start == end") & table(True)["zone"].notna()).sum()
    assert_holds(fit, optimum - exact * np.log(STEP))
    np.testing.assert_allclose(fit.intensity, [each.value for each in rates], atol=2e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_without_a_penalty_unlocated_events_give_the_closed_form(solver):
    data = counts(False)
    located = data.arrivals.sum("zone")
    wanted = data.arrivals * (located + data.unlocated) / (located * data.exposure)
    fit = lsp.regularized_model(data, floor=0, partial=True).solve(solver)
    np.testing.assert_allclose(fit.intensity, wanted, atol=1e-3)


@pytest.mark.parametrize("windows", [False, True])
def test_early_and_outside_points_have_true_bounds(windows):
    model = lsp.regularized_model(counts(windows), zone_weight=0.2, partial=True)
    optimum = regularized_optimum(windows)[0]
    with warnings.catch_warnings(action="ignore"):
        fits = [model.solve(max_iter=1), model.solve(tol=1e-2), model.solve(bound="linear")]
    proofs = [model.certify(np.full((2, 3, 4), 0.4), refine=refine) for refine in (True, False)]
    for proof in [*proofs, *(fit.certificate for fit in fits)]:
        assert proof.lower - 1e-5 <= optimum <= proof.upper + 1e-5


def test_prices_on_the_sums_give_the_duals_of_the_floor():
    model = lsp.regularized_model(counts(False), zone_weight=0.2, floor=0.45, partial=True)
    fit, (optimum, _, duals) = model.solve(tol=1e-10), regularized_optimum(False, 0.45)
    assert fit.method == "prices round relaxed sweeps"
    assert_holds(fit, optimum)
    assert np.max(duals) > 1
    np.testing.assert_allclose(fit.duals["floor"], duals, atol=1e-2)


def test_rates_may_have_a_baseline_and_labels_in_another_order():
    data = counts()
    rate = lsp.Intensity(data, baseline=xr.DataArray(SIZES, {"zone": [0, 1, 2]}))
    loss = lsp.poisson(rate.sel(zone=[2, 0, 1]), data, partial=True)
    fit = lsp.Model(loss + 0.2 * lsp.smooth_zones(rate, data)).solve()
    assert_holds(fit, regularized_optimum(True)[0])


@pytest.mark.parametrize("options", [{"windowed": 1, "lost": 0.3}, {"windowed": 0, "lost": 0.6}])
def test_gaps_close_though_most_cells_have_no_event_of_their_own(options):
    data = burglaries.counts(SIZES / 8, 30, lsp.Calendar.weekly("4h"), **options)
    pooled = {"time_groups": "hour", "group_weight": 1, "preserve_totals": True}
    for model in (
        lsp.regularized_model(data, zone_weight=0.1, partial=True),
        lsp.regularized_model(data, zone_weight=0.1, partial=True, **pooled),
        lsp.covariate_model(data, X, partial=True),
        lsp.covariate_model(data, X, bounds=dict.fromkeys(X, (0, None)), partial=True),
    ):
        assert_holds(model.solve(), model.to_cvxpy().solve("CLARABEL"))


def test_an_unlocated_event_is_not_put_in_a_zone_that_was_never_observed():
    data = counts(observed_by_zone={0: [], 1: (0, 40)})
    fit = lsp.regularized_model(data, partial=True, floor=0).solve()
    assert fit.converged
    total = float(data.arrivals.sum() + data.unlocated.sum())
    assert float((fit.intensity * data.exposure).sum()) == pytest.approx(total, rel=1e-3)


def test_preserved_totals_hold_every_event():
    data = counts()
    fit = lsp.regularized_model(data, zone_weight=1, preserve_totals=True, partial=True).solve()
    totals = (fit.intensity * data.exposure).sum(["zone", "time"])
    np.testing.assert_allclose(totals, table(True)["kind"].value_counts().sort_index())


def test_counts_by_date_may_be_partly_known():
    data = counts().by_date()
    fit = lsp.covariate_model(data, X, partial=True).solve()
    wanted = lsp.covariate_model(counts(), X, partial=True).solve()
    assert fit.certificate.upper == pytest.approx(wanted.certificate.upper, abs=1e-4)


def test_counts_that_are_wholly_known_give_the_same_model():
    data = lsp.datasets.example(1, observations=2).data
    fits = [lsp.regularized_model(data, zone_weight=1, partial=p).solve() for p in (False, True)]
    np.testing.assert_array_equal(fits[0].intensity, fits[1].intensity)


def test_what_cannot_be_meant_is_refused():
    data = counts()
    with pytest.raises(lsp.InputError, match="not convex"):
        lsp.poisson(lsp.exp(lsp.Variable(data, "zone")), data, partial=True)
    with pytest.raises(lsp.InputError, match="True or False"):
        lsp.regularized_model(data, partial="no")


def test_a_fold_is_fitted_and_scored_on_its_own_events():
    def model(part, weight):
        rate = lsp.Intensity(part)
        penalty = weight * lsp.smooth_zones(rate, part, factor=None)
        return lsp.Model(lsp.poisson(rate, part, partial=True) + penalty)

    data = counts()
    for train, test in (
        (data.select_periods(slice(6)), data.select_periods(slice(6, 10))),
        data.thin(0.6, seed=0),
    ):
        found = HeldOut(model(data, lsp.Weight("w")), [(train, test)], Workers(1))(np.log([30.0]))
        wanted = model(test, 0).objective(model(train, 30).solve(tol=1e-11).intensity)
        assert found[0] == pytest.approx(wanted, rel=1e-5)


def test_new_counts_are_compared_with_the_share_that_has_a_location(tmp_path):
    data = counts(False)
    lsp.regularized_model(data, partial=True).solve().save(tmp_path / "fit.nc")
    totals = lsp.load(tmp_path / "fit.nc").residuals(data, by=())
    assert float(totals["expected"]) == pytest.approx(float(totals["observed"]), rel=0.01)


@pytest.mark.slow
def test_a_dated_fit_too_is_compared_with_the_share_that_has_a_location():
    data = burglaries.counts(SIZES, 30, lsp.Calendar.daily("12h"), windowed=0, lost=0.4)
    fit = lsp.fit(data, dated=True, partial=True)
    for new in (data.select_periods(slice(None)), data.by_date()):
        totals = fit.residuals(new, by=())
        assert float(totals["expected"]) == pytest.approx(float(totals["observed"]), rel=0.01)


def test_cross_validation_does_not_reward_the_loss_of_the_unlocated_events():
    def build(part, weight):
        rate = lsp.Intensity(part)
        return lsp.Model(lsp.poisson(rate, part, partial=True) + weight * lsp.sum_squares(rate))

    data = burglaries.counts(10 * SIZES, 30, lsp.Calendar.daily("12h"), windowed=0, lost=0.5)
    with warnings.catch_warnings(action="ignore"):
        table = lsp.cross_validate(build, data, weights=[0.01, 30], progress=False).table
    assert table["log_likelihood"].idxmax() == 0.01


def test_corrected_counts_keep_their_windows():
    data = burglaries.counts(SIZES, 60, lsp.Calendar.daily("4h"), lost=0.3)
    rows = burglaries.records(SIZES, 60, lost=0.3).dropna()
    events = lsp.read_events(rows, time="from", until="to", zone="zone")
    located = lsp.count(events, data.zones, data.calendar, observed=("2024-01-01", "2024-03-01"))
    corrected, plain = (
        lsp.regularized_model(each, floor=0, partial=True).solve(tol=1e-11).intensity
        for each in (lsp.correct_unlocated(data), located)
    )
    np.testing.assert_allclose(corrected * (1 - lsp.unlocated_share(data)), plain, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [lsp.fit, lambda data, **more: lsp.regularized_model(data, **more).solve()]
)
def test_wide_windows_do_not_blur_the_daily_profile(method):
    data = burglaries.counts(SIZES, 365)
    by_hours, fit = method(data), method(data, partial=True)
    assert fit.converged
    assert (
        burglaries.profile_error(fit, SIZES)
        < 0.15
        < 0.4
        < burglaries.profile_error(by_hours, SIZES)
    )


@pytest.mark.slow
def test_the_automatic_fit_holds_every_event_and_has_the_exact_term():
    data = burglaries.counts(SIZES, 120, lost=0.3)
    fit = lsp.fit(data, partial=True)
    assert fit.converged and fit.baseline.converged
    for each in (fit, fit.baseline):
        total = float((each.intensity * data.exposure).sum())
        assert total == pytest.approx(data.report.total, rel=1e-4)
    assert "partly known" in repr(fit.model)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"lost": 0.7, "windowed": 0}, {"lost": 0.2}])
def test_intervals_hold_the_truth_as_often_as_they_say(options):
    truth = xr.DataArray(
        np.outer(SIZES, burglaries.PROFILE.reshape(6, 4).mean(1)), dims=("zone", "time")
    )
    held = {"zone": [], "time": [], ("zone", "time"): []}
    for seed in range(15):
        data = burglaries.counts(SIZES, 60, lsp.Calendar.daily("4h"), seed=seed, **options)
        fit = lsp.regularized_model(data, partial=True).solve()
        for by, found in held.items():
            limits = fit.rate_interval(by=by)
            own = (
                truth.mean("time") if by == "zone" else truth.sum("zone") if by == "time" else truth
            )
            found += [*((limits["lower"] <= own) & (own <= limits["upper"])).values.ravel()]
    assert min(map(np.mean, held.values())) >= 0.83


def test_an_interval_is_as_wide_as_the_events_that_are_surely_in_its_sum():
    data = burglaries.counts(SIZES, 100, lsp.Calendar.daily("12h"), windowed=0, lost=0.75)
    fit = lsp.regularized_model(data, partial=True).solve()
    located = data.arrivals.sum(["type", "time"])
    for by, events in (("zone", located), ((), data.report.total)):
        limits = fit.rate_interval(by=by, method="counts")
        error = (limits["upper"] - limits["lower"]) / limits["estimate"] / (2 * 1.645)
        np.testing.assert_allclose(error, 1 / np.sqrt(events), rtol=0.05)
