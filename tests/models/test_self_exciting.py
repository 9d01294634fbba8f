"""The self-exciting model, against its formula in loops and against known truths."""

import warnings
from functools import cache

import burglaries
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import quakes
import xarray as xr
from matplotlib.figure import Figure
from quakes import FIRST
from scipy.special import kl_div

import laspated_cvx as lsp

SOLVERS = ["projected_gradient", "clarabel", "scs"]
STEP, ENDS, LAGS = 6, [1, 4], ["6h", "1D"]
WEEK, SLOTS, FITTED = 28, 28 * 12, 28 * 8
# Over (type, zone, slot of the week).
BASE = 0.05 * np.outer([1, 2], [1, 2, 1.5]).reshape(2, 3, 1) * (1.5 + np.sin(np.arange(WEEK)))
PARTS = ("background", "own", "neighbours")


def moment(slot):
    return FIRST + pd.Timedelta(hours=STEP * slot)


@cache
def truth():
    return quakes.drawn(np.tile(BASE, SLOTS // WEEK), ENDS, [0.25, 0.1], [0.1, 0.1], STEP)


def stated(data=None, **options):
    data = quakes.counted(truth()[..., :FITTED], STEP) if data is None else data
    baseline = xr.DataArray(BASE, dims=data.arrivals.dims)
    return lsp.self_exciting_model(data, LAGS, baseline=baseline, **options)


@cache
def fitted():
    return stated().solve()


def rates_at(fit, counts, t, base=None):
    """Return λ over (type, zone) at slot t, after some counts."""
    mu, *offspring = (fit.value(name).values for name in PARTS)
    triggered = np.einsum("pczk,pck->cz", quakes.lagged(counts, t, ENDS, STEP), offspring)
    return mu.reshape(2, -1) * (BASE[..., t % WEEK] if base is None else base) + triggered


@cache
def optimum(gaps=False, by_zone=False):
    """Return the least loss, with every covariate made for every cell, and its branching ratios."""
    seen = np.ones((3, FITTED))
    if gaps:
        seen[1:, 50:60] = seen[0, 100:] = 0
    counts = truth()[..., :FITTED] * seen
    x = np.stack([quakes.lagged(counts, t, ENDS, STEP) for t in range(FITTED)], 3)
    levels = np.eye(3) if by_zone else np.ones((3, 1))
    loss, betas = 0, [cp.Variable(len(levels.T) + 4, nonneg=True) for _ in counts]
    for c, beta in enumerate(betas):
        columns = np.dstack(
            [np.tile(BASE[c], FITTED // WEEK)[..., None] * levels[:, None], *x[:, c]]
        )
        rates, events = columns[seen > 0] @ beta, counts[c][seen > 0]
        loss += STEP * cp.sum(rates) - events[events > 0] @ cp.log(rates[events > 0])
    value = cp.Problem(cp.Minimize(loss)).solve("CLARABEL")
    return value, [beta.value[-4:].sum() for beta in betas]


def assert_brackets(proof, value):
    assert proof.lower - 1e-4 <= value <= proof.upper + 1e-4


@pytest.mark.parametrize("by_zone", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_model_is_the_likelihood_written_out(solver, by_zone):
    fit, (value, branching) = stated(by_zone=by_zone).solve(solver), optimum(by_zone=by_zone)
    assert fit.converged
    assert_brackets(fit.certificate, value)
    np.testing.assert_allclose(fit.branching, branching, atol=1e-3)
    assert fit.branching.dims == ("type",)


def test_time_that_was_not_observed_holds_no_events():
    observed = [(moment(0), moment(50)), (moment(60), moment(FITTED))]
    own = {0: (moment(0), moment(100))}
    fit = stated(quakes.counted(truth(), STEP, observed=observed, observed_by_zone=own)).solve()
    assert fit.converged
    assert_brackets(fit.certificate, optimum(gaps=True)[0])


def test_early_and_outside_points_have_true_bounds():
    model = stated()
    with warnings.catch_warnings(action="ignore"):
        proofs = [model.solve(max_iter=k).certificate for k in (0, 1, 2)]
        proofs += [model.solve(variant="feasible", max_iter=3).certificate]
    point = {name: np.full(each.shape, 0.3) for name, each in model.variables.items()}
    proofs += [model.certify(point, refine=refine) for refine in (False, True)]
    assert proofs[0].gap > 1
    for proof in proofs:
        assert np.isfinite(proof.lower)
        assert_brackets(proof, optimum()[0])


@pytest.mark.parametrize("by_zone", [False, True])
def test_the_rates_are_those_of_the_formula(by_zone):
    fit = stated(by_zone=by_zone).solve()
    wanted = np.dstack([rates_at(fit, truth(), t) for t in range(FITTED)])
    np.testing.assert_allclose(fit.intensity, wanted, atol=1e-12)


def test_later_counts_are_scored_one_step_ahead():
    fit, whole = fitted(), quakes.counted(truth(), STEP)
    means = STEP * np.dstack([rates_at(fit, truth(), t) for t in range(SLOTS)])
    deviances, later = 2 * kl_div(truth(), means), whole.select_periods(slice(8, None))
    assert fit.score(later.by_date()) == pytest.approx(deviances[..., FITTED:].mean())
    # Events that were fitted act once, though these counts hold them too.
    assert fit.score(whole.by_date()) == pytest.approx(deviances.mean())


def test_scores_by_slot_and_by_date_rank_fits_alike():
    later = quakes.counted(truth(), STEP).select_periods(slice(8, None))
    plain = lsp.regularized_model(quakes.counted(truth()[..., :FITTED], STEP), floor=0.01).solve()
    by_slot, by_date = (plain.score(e) - fitted().score(e) for e in (later, later.by_date()))
    assert by_slot == pytest.approx(4 * by_date)
    assert by_date > 0


def test_a_forecast_goes_on_from_the_last_events():
    fit, means = fitted(), truth().astype(float)
    for t in range(FITTED, FITTED + 12):
        means[..., t] = STEP * rates_at(fit, means, t)
    found = fit.forecast(moment(FITTED + 2), moment(FITTED + 12), every="6h")
    np.testing.assert_allclose(found, means[..., FITTED + 2 : FITTED + 12])
    by_slot = fit.forecast(moment(FITTED), moment(FITTED + 12))
    np.testing.assert_allclose(by_slot[..., :12], means[..., FITTED : FITTED + 12])
    inside = fit.forecast(moment(40), moment(41), every="6h")
    np.testing.assert_allclose(inside[..., 0], STEP * fit.intensity[..., 40])


def test_scenarios_and_intervals_are_those_of_a_loop_over_the_slots():
    fit, size, ahead = fitted(), 3000, 8
    mu, own, around = (fit.value(name).values[1] for name in PARTS)
    rng, counts = np.random.default_rng(1), np.tile(truth()[1, :, : FITTED + ahead], (size, 1, 1))
    for t in range(FITTED, FITTED + ahead):
        x = quakes.lagged(counts, t, ENDS, STEP)
        counts[..., t] = rng.poisson(
            STEP * (mu * BASE[1, :, t % WEEK] + x[0] @ own + x[1] @ around)
        )
    wanted, window = counts[..., FITTED:].sum(2), (moment(FITTED), moment(FITTED + ahead))
    events = fit.simulate(*window, replicates=size, seed=0).query("type == 1")
    found = events.groupby(["replicate", "zone_label"], observed=False).size().unstack().values
    np.testing.assert_allclose(found.mean(0), wanted.mean(0), rtol=0.03)
    np.testing.assert_allclose(found.var(0), wanted.var(0), rtol=0.15)
    assert np.all(found.var(0) > 1.4 * found.mean(0))
    limits = fit.prediction_interval(*window, by=("type", "zone")).sel(type=1)
    np.testing.assert_allclose(
        [limits["lower"], limits["upper"]], np.quantile(wanted, [0.05, 0.95], 0), atol=1.01
    )


def test_a_saved_fit_scores_and_forecasts_alike(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    loaded, whole = lsp.load(tmp_path / "fit.nc"), quakes.counted(truth(), STEP)
    window = moment(FITTED), moment(SLOTS)
    xr.testing.assert_equal(loaded.branching, fitted().branching)
    xr.testing.assert_equal(loaded.forecast(*window), fitted().forecast(*window))
    assert loaded.score(whole) == fitted().score(whole)


def test_the_picture_has_a_bar_for_each_band():
    ax = fitted().plot.triggering(type=1, ax=Figure().subplots())
    wanted = [fitted().value(name).sel(type=1) for name in PARTS[1:]]
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], np.ravel(wanted))


def test_a_zone_without_neighbours_triggers_none():
    data = quakes.counted(truth()[:, :1], STEP)
    fit = lsp.self_exciting_model(data, LAGS, baseline=1.0).solve()
    assert fit.converged
    assert not fit.value("neighbours").any()


def test_a_ratio_of_one_gets_a_warning_and_its_scenarios_stop():
    data = quakes.counted(quakes.drawn(np.full((1, 1, 40), 0.2), [1], [1.2], [0], STEP), STEP)
    with pytest.warns(lsp.LaspatedWarning, match="branching ratio is 1 or more"):
        fit = lsp.self_exciting_model(data, ["6h"], baseline=1.0).solve()
    assert len(fit.simulate(moment(40), moment(41), seed=0))
    for call in (fit.simulate, fit.prediction_interval):
        with pytest.raises(lsp.LaspatedError, match="grow without end"):
            call(moment(40), moment(400))


@pytest.mark.parametrize(
    ("lags", "message"),
    [
        (["1D", "12h"], "must rise"),
        (["1D", "24h"], "must rise"),
        (["1h", "1D"], "'1h' is shorter than a slot"),
        (["1D", "25h"], "'25h' is shorter than a slot"),
        ([], "one or more"),
        ([1, 2], "fixed durations"),
        (["1 month"], "fixed durations"),
    ],
)
def test_bad_lags_are_refused(lags, message):
    with pytest.raises(lsp.InputError, match=message):
        lsp.self_exciting_model(fitted().data, lags, baseline=1.0)


@pytest.mark.parametrize(
    ("lags", "message"), [(["9h", "1D"], "'9h' is not a whole"), (["6h", "60D"], "'60D' is longer")]
)
def test_lags_that_would_misstate_the_ratio_get_a_warning(lags, message):
    with pytest.warns(lsp.LaspatedWarning, match=message):
        lsp.self_exciting_model(fitted().data, lags, baseline=1.0)


def test_a_window_far_beyond_the_last_events_is_refused():
    with pytest.raises(lsp.LaspatedError, match="slots from the last events"):
        fitted().forecast("2218-01-01", "2218-01-02")


def test_folds_are_refused_with_the_way_to_compare_lags():
    model, data = stated(), quakes.counted(truth(), STEP)
    with pytest.raises(lsp.InputError, match=r"fit\.score"):
        lsp.Model(model.loss + lsp.Weight("w") * lsp.sum_squares(model.variables["own"])).tune()
    for each in (data, data.by_date()):
        with pytest.raises(lsp.InputError, match=r"fit\.score"):
            lsp.cross_validate(
                lambda part, b: lsp.self_exciting_model(part, LAGS, baseline=b), each, weights=[1]
            )


def test_counts_and_baselines_that_cannot_be_meant_are_refused():
    data = quakes.counted(truth(), STEP)
    with pytest.raises(lsp.InputError, match="no periods"):
        lsp.self_exciting_model(data.thin(0.5, seed=0)[0], LAGS)
    with pytest.raises(lsp.InputError, match="no events"):
        lsp.self_exciting_model(quakes.counted(0 * truth(), STEP, types=[0, 1]), LAGS)
    with pytest.raises(lsp.InputError, match="seem to trigger itself"):
        lsp.self_exciting_model(burglaries.counts([1.0], 5), LAGS)
    with pytest.raises(lsp.InputError, match="itself self-exciting"):
        lsp.self_exciting_model(data, LAGS, baseline=fitted())
    with pytest.raises(lsp.InfeasibleError, match="baseline is zero"):
        lsp.self_exciting_model(data, LAGS, baseline=0.0)
    with pytest.raises(lsp.InputError, match="covariates= needs"):
        fitted().forecast(moment(FITTED), moment(SLOTS), covariates=pd.DataFrame())


def test_a_partial_fit_expects_only_the_located_events_on_each_date():
    data = burglaries.counts([2.0, 4.0], 60, lsp.Calendar.daily("12h"), windowed=0, lost=0.5)
    totals = lsp.regularized_model(data, partial=True).solve().residuals(data.by_date(), by=())
    assert float(totals["expected"]) == pytest.approx(float(totals["observed"]), rel=0.01)


@pytest.mark.slow
def test_the_branching_ratio_is_recovered():
    base = np.tile(BASE[:1] / 3, 400)
    data = quakes.counted(quakes.drawn(base, ENDS, [0.25, 0.1], [0.1, 0.05], STEP), STEP)
    fit = lsp.self_exciting_model(data, LAGS).solve()
    assert fit.branching.item() == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_a_level_for_each_zone_recovers_what_large_zones_trigger_in_small_ones():
    base = np.tile([[[0.01], [0.2], [0.01], [0.05]]], 8000)
    data = quakes.counted(quakes.drawn(base, ENDS, [0.1, 0.1], [0.1, 0.2], STEP), STEP)
    one, each = (
        lsp.self_exciting_model(data, LAGS, baseline=data.arrivals.mean("time"), by_zone=by_zone)
        for by_zone in (False, True)
    )
    assert one.solve().branching.item() < 0.4
    assert each.solve().branching.item() == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [0, 0.45])
def test_a_dated_baseline_tells_a_season_from_contagion(ratio):
    own, around = ratio * np.array([[4, 2], [2, 1]]) / 9
    data = quakes.counted(
        quakes.drawn(quakes.seasonal(16, 1820, 0.15), [1, 7], own, around, 24), 24
    )
    baseline = lsp.fit(data, dated=True)
    dated, flat = (
        lsp.self_exciting_model(data, ["1D", "7D"], baseline=each).solve().branching.item()
        for each in (baseline, baseline.intensity)
    )
    assert abs(dated - ratio) < 0.05 < 0.1 < flat - ratio


@cache
def rainy():
    """Return counts that double on rainy days, their dated fit, and the rain of later days too."""
    rain = np.random.default_rng(0).random(SLOTS // 4 + 7) < 0.3
    base = np.tile(BASE, SLOTS // WEEK) * (1 + rain[: SLOTS // 4].repeat(4))
    counts = quakes.drawn(base, ENDS, [0.25, 0.1], [0.1, 0.1], STEP)
    weather = pd.DataFrame({"rain": 1.0 * rain}, pd.date_range(FIRST, periods=len(rain)))
    data = quakes.counted(counts[..., :FITTED], STEP)
    return counts, lsp.fit(data, dated=True, covariates=weather), weather


@pytest.mark.slow
def test_a_dated_fit_is_scored_on_each_date_by_its_own_forecast():
    counts, fit, _ = rainy()
    later = quakes.counted(counts, STEP).select_periods(slice(8, None)).by_date()
    means = fit.forecast(moment(FITTED), moment(SLOTS), every="6h").values
    assert fit.score(later) == pytest.approx(2 * kl_div(counts[..., FITTED:], means).mean())


@pytest.mark.slow
def test_a_dated_baseline_lasts_through_scores_forecasts_scenarios_and_files(tmp_path):
    counts, baseline, weather = rainy()
    lsp.self_exciting_model(baseline.data, LAGS, baseline=baseline).solve().save(tmp_path / "f.nc")
    fit, window = lsp.load(tmp_path / "f.nc"), (moment(FITTED), moment(FITTED + 1))
    later = quakes.counted(counts, STEP, observed=window).by_date()
    triggered = rates_at(fit, counts, FITTED, base=0)
    wet, dry = (
        fit.forecast(*window, every="6h", covariates=weather.assign(rain=each)).values[..., 0]
        for each in (1.0, 0.0)
    )
    factor = baseline.effect("rain")["estimate"].sel(value=1).item()
    assert factor > 1.3
    np.testing.assert_allclose((wet / STEP - triggered) / (dry / STEP - triggered), factor)
    known = wet if weather["rain"].iloc[FITTED // 4] else dry
    assert fit.score(later) == pytest.approx(2 * kl_div(counts[..., FITTED], known).mean())
    for rain, means in ((1.0, wet), (0.0, dry)):
        events = fit.simulate(*window, replicates=500, covariates=weather.assign(rain=rain), seed=0)
        assert len(events) / 500 == pytest.approx(means.sum(), rel=0.05)


@pytest.mark.slow
def test_a_dated_baseline_on_zones_in_another_order_is_refused():
    baseline, zones = rainy()[1], lsp.Zones.from_labels([2, 0, 1])
    events = baseline.simulate(moment(0), moment(FITTED), seed=0)
    data = lsp.count(events, zones, baseline.data.calendar)
    with pytest.raises(lsp.InputError, match="in the order of its own counts"):
        lsp.self_exciting_model(data, LAGS, baseline=baseline)


def test_earthquakes_are_foreseen_better_than_by_the_automatic_fit(real_data):
    path = real_data / "as-published" / "new-zealand-quakes.csv"
    events = lsp.read_events(path, time="origintime", x="longitude", y="latitude", tz="UTC")
    with warnings.catch_warnings(action="ignore"):
        zones = lsp.Zones.grid(lsp.bounding_box(events), 5, 5)
        data = lsp.count(events, zones, lsp.Calendar.daily("6h"))
        earlier, later = data.select_periods(slice(-365)), data.select_periods(slice(-365, None))
        plain = lsp.fit(earlier)
    fit = lsp.self_exciting_model(earlier, ["6h", "1D", "7D"], baseline=plain).solve()
    assert fit.converged and 0.2 < fit.branching.item() < 1
    assert fit.score(later.by_date()) < 0.9 * plain.score(later.by_date())


def test_dispersion_is_what_the_triggering_leaves():
    left = fitted().dispersion()
    assert left.ratio == pytest.approx(1, abs=0.1) and left.p_value > 0.01
    twice = stated(quakes.counted(2 * truth()[..., :FITTED], STEP)).solve().dispersion()
    assert twice.ratio == pytest.approx(2, abs=0.2) and twice.p_value < 1e-6


@pytest.mark.parametrize("by", ["zone", ("type", "zone", "time")])
def test_counts_by_date_are_compared_between_periods_as_those_by_slot_are(by):
    data = quakes.counted(truth(), STEP)
    by_slot, by_date = (lsp.regularized_model(each).solve() for each in (data, data.by_date()))
    assert by_date.dispersion(by=by).ratio == pytest.approx(by_slot.dispersion(by=by).ratio)
    with pytest.raises(lsp.InputError, match="a date lies in only one"):
        by_date.dispersion(by="date")


@pytest.mark.slow
def test_intervals_and_replicates_have_the_drift_of_a_dated_baseline():
    rng = np.random.default_rng(0)
    level = np.exp(np.cumsum(rng.normal(0, 0.01, 728)))
    data = quakes.counted(rng.poisson(level * np.array([4, 8, 12])[:, None])[None], 24)
    baseline, window = lsp.fit(data, dated=True), ("2020-02-03", "2020-04-27")
    model = lsp.self_exciting_model(data, ["1D"], baseline=baseline)
    # Without triggering it is the baseline, whose limits come from a formula.
    calm = [model.variables[name] <= 0 for name in PARTS[1:]]
    fit = lsp.Model(model.loss, [*model.constraints, *calm]).solve()
    for by in ((), "zone"):
        ours, theirs = (each.prediction_interval(*window, by=by) for each in (fit, baseline))
        width = theirs["upper"] - theirs["lower"]
        assert (width > 1.3 * 3.29 * np.sqrt(theirs["estimate"])).all()  # Poisson noise alone
        np.testing.assert_allclose(ours["upper"] - ours["lower"], width, rtol=0.1)
    totals = fit.simulate(*window, replicates=200, seed=0)["replicate"].value_counts()
    assert totals.mean() == pytest.approx(ours["estimate"].sum().item(), rel=0.03)
    assert totals.var() > 4 * totals.mean()
