"""The paper's examples against its formulas, and against what theory says of their errors."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest
from scipy import stats

import laspated_cvx as lsp
from laspated_cvx.datasets import example


def centres(case):
    points = case.zones.frame.centroid
    return points.x.to_numpy(), points.y.to_numpy()


def is_blue(x, y):
    return (x <= 5 < y) or (y <= 5 < x)


@pytest.mark.parametrize("number", [1, 2])
def test_true_rates_follow_the_papers_cases(number):
    case = example(number, observations=3)
    for zone, (x, y) in enumerate(zip(*centres(case), strict=True)):
        low, high = (0.1, 0.5) if number == 1 else (x + y, 5 * (x + y))
        even, odd = (low, high) if is_blue(x, y) else (high, low)
        assert case.truth.values[0, zone] == pytest.approx([even, odd] * 14)
        assert case.truth["colour"][zone] == ("blue" if is_blue(x, y) else "red")


def test_neighbours_share_an_edge():
    case = example(1, observations=1)
    x, y = centres(case)
    first, second = case.data.edges.T
    assert len(first) == 180
    assert np.hypot(x[first] - x[second], y[first] - y[second]) == pytest.approx(1)
    assert case.data.zones == case.zones
    assert case.data.covariates is None


def test_covariates_are_the_integrals_over_each_zone():
    case = example(3, observations=1, seed=5)
    blue_heights, red_heights = np.random.default_rng(5).random((2, 20))
    inside = (np.arange(2000) + 0.5) / 2000 - 0.5
    for zone, (x, y) in enumerate(zip(*centres(case), strict=True)):
        u = blue_heights if is_blue(x, y) else red_heights + 1
        x1 = sum(
            0.5**j * u[2 * j - 2 + axis] * np.abs(np.sin(2 * np.pi * j * (s + inside) / 10)).mean()
            for j in range(1, 11)
            for axis, s in enumerate((x, y))
        )
        expected = [x1, 0.25, 0.5] if is_blue(x, y) else [x1, 0.5, 0.25]
        assert case.data.covariates.values[zone] == pytest.approx(expected, rel=1e-6)


def test_holidays_have_their_own_rates_and_observations():
    case = example(4, observations=(51, 1))
    x, truth = case.data.covariates.values, case.truth.values[0]
    assert truth.shape == (100, 9 * 28)
    betas = {26: [0, 6, 3], 27: [0.05, 18, 6], 28: [0, 12, 6], 251: [0.1, 36, 12]}
    for slot, beta in betas.items():
        assert truth[:, slot] == pytest.approx(x @ beta)
    assert case.data.exposure.values[0, 0].tolist() == [51] * 28 + [1] * 224


@pytest.mark.parametrize(("size", "rounded"), [(52, 0.049), (520, 0.015), (780, 0.013)])
def test_example_3_has_the_empirical_error_of_theory(size, rounded):
    case = example(3, observations=size)
    mean = case.truth.values * size
    # A Poisson variable's mean absolute deviation is 2 μ P(M = ⌊μ⌋), and its variance is μ.
    deviation = 2 * stats.poisson.pmf(np.floor(mean), mean)
    spread = np.sqrt(np.sum(1 / mean - deviation**2)) / mean.size
    assert deviation.mean() == pytest.approx(rounded, abs=6e-4)
    error = case.error(case.data.arrivals / case.data.exposure)
    assert error == pytest.approx(deviation.mean(), abs=3 * spread)


def test_error_takes_fits_arrays_and_labels_in_any_order():
    case = example(2, observations=2)
    assert case.error(1.25 * case.truth.values[0]) == pytest.approx(0.25)
    assert case.error(case.truth.isel(zone=slice(None, None, -1)).transpose()) == 0
    fit = lsp.regularized_model(case.data).solve()
    assert case.error(fit) == pytest.approx(case.error(case.data.arrivals / 2), rel=1e-4)
    for wrong in (np.ones(7), case.truth.isel(zone=slice(50)), "rates", None):
        with pytest.raises(lsp.LaspatedError, match="a number for each"):
            case.error(wrong)


def test_seed_decides_the_counts_and_the_covariates():
    first, again, other = (example(3, observations=5, seed=seed) for seed in (1, 1, 2))
    assert first.data.arrivals.equals(again.data.arrivals)
    assert not first.truth.equals(other.truth)
    assert first.truth.equals(example(3, observations=50, seed=1).truth)


def test_example_is_frozen_and_summarised():
    case = example(1, observations=10)
    assert "0.1 to 0.5 events" in repr(case)
    with pytest.raises(FrozenInstanceError):
        case.number = 2
    with pytest.raises(ValueError, match="read-only"):
        case.truth.values[0, 0, 0] = 1


@pytest.mark.parametrize(
    ("number", "options", "cause"),
    [
        (5, {"observations": 1}, "numbered"),
        ("1", {"observations": 1}, "numbered"),
        (1, {"observations": 0}, "observations"),
        (1, {"observations": 2.5}, "observations"),
        (3, {"observations": (51, 1)}, "observations"),
        (4, {"observations": (51, 1, 1)}, "observations"),
        (1, {"observations": 10**19}, "limit"),
        (1, {"observations": 1, "seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_named(number, options, cause):
    with pytest.raises(lsp.LaspatedError, match=cause):
        example(number, **options)
