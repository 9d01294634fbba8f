"""The paper's weights between coefficients, and its positivity over a polyhedron."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import laspated_cvx as lsp

# Clarabel misses a floor as small as the default one.
FLOOR = 0.02


def plain(data):
    """Return β as (type and time) × covariate in CVXPY, its loss, and its floor."""
    beta = cp.Variable((12, 2))
    mean = beta @ data.covariates.transpose("covariate", "zone").values
    m, n = (
        each.transpose("type", "time", "zone").values.reshape(12, 5)
        for each in (data.arrivals, data.observations)
    )
    return beta, cp.sum(cp.multiply(n, mean)) - m[m > 0] @ cp.log(mean[m > 0]), [mean >= FLOOR]


def check(fit, loss, limits):
    accuracy = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], 1e-10)
    optimum = cp.Problem(cp.Minimize(loss), limits).solve("CLARABEL", **accuracy)
    assert fit.converged and fit.certificate.bound == "tight"
    assert fit.certificate.upper == pytest.approx(optimum, abs=1e-5)


def test_a_matrix_of_weights_gives_the_papers_loss(data):
    rng = np.random.default_rng(0)
    w = np.triu(rng.uniform(0, 300, (24, 24)) * (rng.random((24, 24)) < 0.1), 1)
    w += w.T
    base = lsp.covariate_model(data, floor=FLOOR)
    beta, loss, limits = plain(data)
    flat, (k, j) = cp.vec(beta, order="C"), np.nonzero(w)
    loss += (w[k, j] / 2) @ cp.square(flat[k] - flat[j])
    for weights in (w, sparse.csr_array(w)):
        term = lsp.smooth_pairs(base.variable, weights)
        check(lsp.Model(base.loss + term, base.constraints).solve(), loss, limits)


@pytest.mark.parametrize("norm", [1, 2])
def test_pairs_are_named_by_their_labels(data, norm):
    beta = lsp.Coefficients(data)
    b = np.random.default_rng(1).normal(size=beta.shape)
    table = pd.DataFrame({"a": [("area", "EMS")], "b": [("people", "FIRE")], "w": [3.0]})
    cases = [
        (None, {(("EMS", 2, "area"), ("FIRE", 5, "people")): 3}, b[0, 2, 1] - b[1, 5, 0]),
        ("covariate", {("area", "people"): 3, ("people", "area"): 3}, b[..., 0] - b[..., 1]),
        (("covariate", "type"), table, b[0, :, 1] - b[1, :, 0]),
        (("type", "time"), {(("EMS", 0), ("FIRE", 1)): 3}, b[0, 0] - b[1, 1]),
        ("time", np.zeros((6, 6)), 0),
    ]
    for along, weights, differences in cases:
        model = lsp.Model(lsp.smooth_pairs(beta, weights, along=along, norm=norm))
        assert model.objective(b) == pytest.approx(3 * np.sum(np.abs(differences) ** norm))


@pytest.mark.parametrize(
    ("weights", "along", "cause"),
    [
        (2.0, None, "choose the pairs"),
        ({("area", "people"): 1}, None, r"no \(type, time, covariate\) has the label 'area'"),
        ({("area", "people"): -1}, "covariate", "negative"),
        ({("area", "people"): 1, ("people", "area"): 2}, "covariate", "two weights"),
        ({("a", "b"): 1}, "zone", "Cannot pair entries along 'zone'"),
        ({"area": 1}, "covariate", "belong to pairs"),
        (np.ones((3, 3)), None, "24 × 24"),
    ],
)
def test_bad_pairs_are_named(data, weights, along, cause):
    with pytest.raises(lsp.InputError, match=cause):
        lsp.smooth_pairs(lsp.Coefficients(data), weights, along=along)


@pytest.mark.parametrize(
    ("region", "rows"),
    [
        (
            [(0, "people", None), (0.5, "area", None), (None, {"people": 1, "area": 2}, 30)],
            [[-1, 0, 0], [0, -1, -0.5], [1, 2, 30]],
        ),
        (
            pd.DataFrame({"area": [0.5, 15, 0.5], "people": [0, 0, 29]}),
            [[-1, 0, 0], [0, -1, -0.5], [1, 2, 30]],
        ),
        (
            [(1, "area", np.inf), (0, "people", None), (None, {"people": 1, "area": -20}, 0)],
            [[0, -1, -1], [-1, 0, 0], [1, -20, 0]],
        ),
        ({"people": (0, None), "area": (1, 2)}, [[-1, 0, 0], [0, -1, -1], [0, 1, 2]]),
        ([(10, {"people": 1, "area": 1}, 10)], [[1, 1, 10], [-1, -1, -10]]),
        ([(1, "area", None)], [[0, -1, -1]]),
    ],
    ids=["triangle", "corners", "wedge", "strip", "line", "half-plane"],
)
def test_positivity_agrees_with_linear_programming_duality(data, region, rows):
    # βᵀx ≥ floor on A x ≤ b if and only if some y ≥ 0 has Aᵀy = −β and −bᵀy ≥ floor.
    (beta, loss, limits), rows = plain(data), np.array(rows, float)
    y = cp.Variable((12, len(rows)), nonneg=True)
    limits += [y @ rows[:, :2] == -beta, -y @ rows[:, 2] >= FLOOR]
    fit = lsp.covariate_model(data, floor=FLOOR, positive_over=region).solve()
    check(fit, loss, limits)
    free = lsp.covariate_model(data, floor=FLOOR).solve()
    assert fit.certificate.lower > free.certificate.upper + 0.1
    assert fit.duals["positive_over"].max() > 0


def corners_of(data, names, region):
    beta = lsp.Coefficients(data, {name: np.ones(5) for name in names}, by=())
    at = beta.at_corners(region).to_cvxpy()
    columns = []
    for unit in np.eye(len(names)):
        beta.to_cvxpy().value = unit
        columns.append(at.value)
    return np.transpose(columns)


@pytest.mark.parametrize("seed", range(12))
def test_the_corners_are_those_of_every_basis(data, seed):
    rng, names = np.random.default_rng(seed), list("abcd")
    # Small whole numbers put many planes through one corner.
    a = rng.integers(-2, 3, (5, 4)) if seed % 2 else rng.normal(size=(5, 4))
    a = np.vstack([a, np.eye(4), -np.eye(4)])[rng.permutation(13)]
    b = rng.integers(seed % 3 > 0, 3, 13)
    region = [(None, dict(zip(names, row, strict=True)), k) for row, k in zip(a, b, strict=True)]
    bases = [k for k in map(list, combinations(range(13), 4)) if abs(np.linalg.det(a[k])) > 1e-9]
    points = np.array([np.linalg.solve(a[k], b[k]) for k in bases])
    wanted = np.unique(points[np.all(points @ a.T <= b + 1e-9, axis=1)].round(7), axis=0)
    found = corners_of(data, names, region)
    assert len(found) == len(wanted)
    np.testing.assert_allclose(np.unique(found.round(7), axis=0), wanted)
    cost = rng.normal(size=4)
    assert (found @ cost).min() == pytest.approx(linprog(cost, a, b, bounds=(None, None)).fun)


def test_shares_that_add_up_have_few_corners_among_many_covariates(data):
    names = [f"x{k}" for k in range(20)]
    region = [*((0, name, 0.3) for name in names), (0.3, dict.fromkeys(names, 1), 0.3)]
    found = corners_of(data, names, region)
    np.testing.assert_array_equal(found[np.argsort(found.argmax(axis=1))], 0.3 * np.eye(20))
    with pytest.raises(lsp.LimitError, match="corners"):
        corners_of(data, names[:13], region[:13])


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ([(2, "area", 1)], "empty"),
        ([(0, "age", 1)], "names 'age'"),
        ([(0, {"area": np.nan}, 1)], "finite"),
        ([(np.inf, "area", None)], "finite"),
        ([("area", 1)], "none of these"),
        ([(0, [1, 2], 1)], "none of these"),
        ("area", "must be a mapping"),
        (pd.DataFrame({"area": [1]}), "missing 'people'"),
        (pd.DataFrame(columns=["area", "people"]), "no rows"),
        ({"people": (0, None), "area": (1, 2)}, "unbounded"),
    ],
)
def test_bad_regions_are_named(data, region, cause):
    with pytest.raises(lsp.InputError, match=cause):
        lsp.Coefficients(data).at_corners(region)


@pytest.mark.parametrize(
    "box", [{"a": (), "b": (0, 1)}, {"a": (), "b": (0, None)}, {"a": (0, 5, 1), "b": (0, None)}]
)
def test_a_range_needs_its_two_ends(box):
    data = lsp.Counts.from_arrays(np.ones((1, 2, 1), int), 4, 1.0)
    beta = lsp.Coefficients(data, pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 1.0]}))
    with pytest.raises(lsp.InputError, match="range of 'a' must be"):
        beta.positive_over(box)
