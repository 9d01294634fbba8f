"""The Laplace approximation, against a dense inverse and against simulated truths."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import norm

import laspated_cvx as lsp
from laspated_cvx._solvers import laplace

ZONES, TIMES, HOURS = 30, 12, 5.0


def fitted(seed, observations=HOURS):
    """Draw effects from the priors that the model's penalties state."""
    rng = np.random.default_rng(seed)
    logs = rng.normal(0, 0.7, (ZONES, 1)) + rng.normal(0, 0.3, TIMES)
    rates = np.exp(logs + rng.normal(0, 0.2, (ZONES, TIMES)))
    data = lsp.Counts.from_arrays(rng.poisson(observations * rates), observations, 1.0)
    mean, level = lsp.Variable(data, (), name="mean"), lsp.Variable(data, "zone", name="level")
    cycle = lsp.Variable(data, "time", name="cycle")
    rest = lsp.Variable(data, ("zone", "time"), name="$rest")
    loss = lsp.poisson(lsp.exp(mean + level + cycle + rest), data)
    for variable, spread in ((level, 0.7), (cycle, 0.3), (rest, 0.2)):
        loss += lsp.sum_squares(variable) / (2 * spread**2)
    return lsp.Model(loss).solve(), rates


@pytest.mark.slow
def test_limits_are_those_of_the_dense_inverse(monkeypatch):
    monkeypatch.setattr(laplace, "_DRAWS", 1500)
    fit, _ = fitted(0)
    of_zone, of_time = np.repeat(np.eye(ZONES), TIMES, 0), np.tile(np.eye(TIMES), (ZONES, 1))
    design = np.hstack([np.ones((ZONES * TIMES, 1)), of_zone, of_time, np.eye(ZONES * TIMES)])
    priors = np.repeat([0, 0.7**-2, 0.3**-2, 0.2**-2], [1, ZONES, TIMES, ZONES * TIMES])
    rates = fit.intensity.values.ravel()
    covariance = np.linalg.inv(design.T @ (HOURS * rates[:, None] * design) + np.diag(priors))

    def check(found, slopes, factor=1):
        errors = np.sqrt(factor * np.einsum("ij,jk,ik->i", slopes, covariance, slopes))
        widths = np.log(found["upper"] / found["lower"]).values.ravel()
        np.testing.assert_allclose(widths, 2 * norm.ppf(0.95) * errors, rtol=0.08)

    check(fit.rate_interval(method="model"), design)
    shares = of_zone.T * rates / (of_zone.T @ rates)[:, None]
    check(fit.rate_interval(by="zone", method="model", dispersion=2), shares @ design, 2)
    centred = np.zeros((TIMES, len(priors)))
    centred[:, 1 + ZONES : 1 + ZONES + TIMES] = np.eye(TIMES) - 1 / TIMES
    check(effect := fit.effect("cycle"), centred)
    cycle = fit.value("cycle")
    np.testing.assert_allclose(effect["estimate"], np.exp(cycle - cycle.mean()))


@pytest.mark.slow
def test_intervals_cover_at_their_level_and_borrow_strength():
    covered, new, widths = [], [], []
    for seed in range(30):
        fit, rates = fitted(seed)
        model, counts = (fit.rate_interval(method=method) for method in ("model", "counts"))
        covered.append((model["lower"][0] <= rates) & (rates <= model["upper"][0]))
        widths.append([(each["upper"] - each["lower"]).mean() for each in (model, counts)])
        totals = np.random.default_rng(seed + 100).poisson(50 * rates.sum(1))
        limits = fit.prediction_interval(exposure=50, by="zone", method="model")
        new.append((limits["lower"] <= totals) & (totals <= limits["upper"]))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)
    assert np.mean(new) == pytest.approx(0.9, abs=0.05)
    assert np.divide(*np.mean(widths, 0)) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("roughness", [0.0, 0.8])
def test_the_automatic_fit_takes_its_limits_from_its_baseline_and_its_ratio(roughness):
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.7, (ZONES, 1)) + np.sin(np.arange(24) * np.pi / 12) / 2
    rates = np.exp(logs + rng.normal(0, roughness, (2, ZONES, 24)))
    fit = lsp.fit(lsp.Counts.from_arrays(rng.poisson(20 * rates), 20, 1.0))
    found = fit.rate_interval(method="model")
    assert 0.85 < np.mean((found["lower"] <= rates) & (rates <= found["upper"])) < 0.99
    assert fit.effect("zone").identical(fit.baseline.effect("zone"))


def test_a_slot_that_nothing_links_to_the_counts_has_no_upper_limit():
    fit, _ = fitted(1, np.where(np.arange(TIMES) == 3, 0, HOURS))
    with pytest.warns(lsp.LaspatedWarning, match="never observed"):
        found = fit.rate_interval(by="time", method="model")
    assert np.flatnonzero(np.isinf(found["upper"])) == [3]


def test_a_loaded_fit_has_its_effects_without_limits(tmp_path):
    fit, _ = fitted(0)
    fit.save(tmp_path / "fit.nc")
    loaded = lsp.load(tmp_path / "fit.nc")
    assert loaded.effect("level")["estimate"].equals(fit.effect("level")["estimate"])
    assert loaded.effect("level")["upper"].isnull().all()
    with pytest.raises(lsp.InputError, match="loaded from a file"):
        loaded.rate_interval(method="model")
    assert len(loaded.plot.components("cycle")) == 1
    plt.close("all")


@pytest.mark.slow
def test_components_draw_each_effect_with_its_band():
    fit, _ = fitted(0)
    axes = {ax.get_title(): ax for ax in fit.plot.components()}
    axes["level"].figure.canvas.draw()
    assert {"level", "cycle", "$rest"} <= axes.keys()
    level = fit.effect("level")
    np.testing.assert_allclose(axes["level"].lines[0].get_ydata(), np.sort(level["estimate"]))
    band = axes["level"].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(level["upper"].max().item())
    plt.close("all")


def test_an_unknown_effect_is_refused_with_the_known_ones():
    fit, _ = fitted(0)
    with pytest.raises(lsp.InputError, match=r"no effect 'rain'.*'level'"):
        fit.effect("rain")
    with pytest.raises(lsp.InputError, match="inside exp"):
        lsp.regularized_model(fit.data).solve().plot.components()
