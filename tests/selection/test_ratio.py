import gc
import weakref
from itertools import combinations

import numpy as np
import pytest
import shapely
import xarray as xr

import laspated_cvx as lsp

EDGES = [(0, 1), (1, 2), (0, 3)]


@pytest.fixture(scope="module")
def data():
    arrivals = np.random.default_rng(0).poisson(3, (2, 4, 6))
    people = {"people": [10.0, 0.0, 30.0, 40.0]}
    return lsp.Counts.from_arrays(arrivals, np.arange(2, 8), 0.5, edges=EDGES, covariates=people)


def labelled(data, values):
    return data.arrivals.copy(data=np.broadcast_to(values, data.arrivals.shape))


def totals(data, rates):
    return (rates * data.exposure).sum(["zone", "time"])


def test_the_objective_is_the_documented_one(data):
    base, r = np.random.default_rng(1).uniform(0.5, 2, (2, 2, 4, 6))
    model = lsp.ratio_model(
        data,
        labelled(data, base),
        zone_weight=2,
        time_weight=3,
        time_groups=[0, 1] * 3,
        group_weight=5,
        prior_weight=7,
    )
    value = np.sum(data.exposure.values * base * r - data.arrivals.values * np.log(base * r))
    value += 7 * np.sum(r - np.log(r))
    value += 2 * sum(np.sum((r[:, i] - r[:, j]) ** 2) for i, j in EDGES)
    for t, u in combinations(range(6), 2):
        weight = 3 * (u - t in (1, 5)) + 5 * (t % 2 == u % 2)
        value += weight * np.sum((r[..., t] - r[..., u]) ** 2)
    assert model.objective(base * r) == pytest.approx(value, rel=1e-12)
    problem = model.to_cvxpy()
    assert model.solve().certificate.upper == pytest.approx(problem.solve("CLARABEL"), rel=1e-6)


def test_the_prior_alone_has_a_closed_form(data):
    base = lsp.baseline(data)
    rates = lsp.ratio_model(data, base, prior_weight=4).solve(tol=1e-13).intensity
    expected = base * (data.arrivals + 4) / (data.exposure * base + 4)
    np.testing.assert_allclose(rates, expected, rtol=1e-6)


def test_sizes_share_out_each_type(data):
    base = lsp.baseline(data, "people")
    np.testing.assert_allclose(totals(data, base), data.arrivals.sum(["zone", "time"]))
    np.testing.assert_allclose(base / base[:, 0], labelled(data, [[1], [0.002], [3], [4]]))
    shuffled = xr.DataArray([40, 30, 0, 10], {"zone": [3, 2, 1, 0]})
    np.testing.assert_allclose(lsp.baseline(data, shuffled), base)


def test_area_is_a_source():
    city = lsp.datasets.city(weeks=2)
    zones = lsp.Zones.grid(city.border, 3, 3)
    counts = lsp.count(city.events, zones, lsp.Calendar.daily("6h"))
    density = lsp.baseline(counts, "area") / zones.area
    np.testing.assert_allclose(density / density.isel(zone=0), 1)


def test_a_fit_keeps_its_shape(data):
    ones = xr.ones_like(data.arrivals.isel(type=0, time=0, drop=True))
    fit = lsp.covariate_model(data, {"one": ones}).solve()
    np.testing.assert_allclose(lsp.baseline(data, fit), fit.intensity, rtol=1e-3)
    strong = lsp.ratio_model(data, fit, prior_weight=1e6).solve()
    np.testing.assert_allclose(strong.intensity, fit.intensity, rtol=1e-3)


def test_a_rare_type_borrows_its_shape_unless_it_differs():
    rng = np.random.default_rng(0)
    shape = rng.gamma(2, 0.5, (60, 1)) * (1.2 + np.sin(np.arange(24) * np.pi / 12))
    truth = np.array([20 * shape, 0.1 * shape, 2 * shape[::-1, ::-1]])
    counts = lsp.Counts.from_arrays(rng.poisson(truth), 1, 1)
    events = counts.arrivals
    own = events.sum("time") * events.sum("zone") / events.sum(["zone", "time"])
    ours, theirs = (abs(each.values - truth).sum((1, 2)) for each in (lsp.baseline(counts), own))
    assert ours[1] < 0.6 * theirs[1] and ours[2] < 1.2 * theirs[2]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("area", "no 'area'. Choose a source from 'levels', 'people'"),
        ([1, 2, 3, 4], "must be a name"),
        (shapely.Point(0, 0), "must be a name"),
        (xr.DataArray([1, 2, 3], dims="zone"), "length 3"),
        (xr.DataArray([1, -2, 3, 4], dims="zone"), "negative"),
        (xr.DataArray([0, 0, 0, 0], dims="zone"), "zero everywhere"),
    ],
)
def test_bad_sources(data, source, message):
    with pytest.raises(lsp.InputError, match=message):
        lsp.baseline(data, source)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"baseline": "area"}, "lsp.baseline makes one"),
        ({"prior_weight": -1}, "prior_weight"),
        ({"prior_weight": [1, 2]}, "single number"),
        ({"group_weight": 1}, "time_groups"),
    ],
)
def test_bad_models(data, change, message):
    with pytest.raises(lsp.InputError, match=message):
        lsp.ratio_model(data, **{"baseline": labelled(data, 1.0)} | change)


def town(people, arrivals=(500, 100, 200, 300)):
    events = xr.DataArray(list(arrivals), {"zone": ["centre", "b", "c", "d"]})
    return lsp.Counts.from_arrays(events, 100, 1, edges=EDGES, covariates={"pop": people})


@pytest.mark.parametrize("residents", [0, 2])
@pytest.mark.parametrize("penalty", ["prior_weight", "zone_weight"])
def test_zones_whose_events_contradict_the_baseline_are_named(residents, penalty):
    counts = town([residents, 100, 200, 300])
    with pytest.warns(lsp.LaspatedWarning, match="contradict the baseline in the zones 'centre':"):
        model = lsp.ratio_model(counts, lsp.baseline(counts, "pop"), **{penalty: 1})
    assert model.solve().intensity[0, 0, 0] < 4


def test_one_type_or_one_time_can_contradict_the_baseline():
    counts = lsp.Counts.from_arrays(np.full((2, 3, 4), 20), 10, 1)
    for cells, named in ((np.s_[1, 2], "zones 2:"), (np.s_[..., 1], "times 1:")):
        base = np.ones((2, 3, 4))
        base[cells] = 1e-6
        with pytest.warns(lsp.LaspatedWarning, match=named):
            lsp.ratio_model(counts, labelled(counts, base), prior_weight=1)


@pytest.mark.parametrize(
    ("counts", "prior_weight"),
    [
        (town([50, 100, 200, 300]), 1),
        (town([0, 100, 200, 300], (1, 100, 200, 300)), 1),
        (town([0, 100, 200, 300]), 0),
    ],
    ids=["a busy centre", "one stray event", "no penalty"],
)
def test_a_baseline_that_does_no_harm_gives_no_warning(counts, prior_weight, recwarn):
    model = lsp.ratio_model(counts, lsp.baseline(counts, "pop"), prior_weight=prior_weight)
    fitted = totals(counts, model.solve().intensity)
    np.testing.assert_allclose(fitted, counts.arrivals.sum(), rtol=0.01)
    assert not recwarn.list


@pytest.mark.parametrize("zoning", ["grid", "districts", "hex7"])
def test_rios_population_is_an_ordinary_baseline(real_data, zoning, recwarn):
    counts = lsp.read_laspated(real_data / "rio" / "counts" / zoning)
    lsp.ratio_model(counts, lsp.baseline(counts, "x3"), prior_weight=1)
    assert not recwarn.list


@pytest.mark.slow
def test_a_named_baseline_is_estimated_once_and_goes_with_its_counts():
    def counts(seed):
        arrivals = np.random.default_rng(seed).poisson(3, (2, 4, 6))
        return lsp.Counts.from_arrays(arrivals, 5, 1, covariates={"people": [1, 2, 3, 9]})

    data = counts(0)
    first = lsp.baseline(data)
    assert np.shares_memory(first.values, lsp.baseline(data).values)
    np.testing.assert_array_equal(first, lsp.baseline(counts(0)))
    for other in (
        lsp.baseline(data, "people"),
        lsp.baseline(data, seed=1),
        lsp.baseline(counts(1)),
    ):
        assert not np.shares_memory(first.values, other.values)
    held = weakref.ref(data)
    del data
    gc.collect()
    assert held() is None
