"""The two ways of solving Newton's system: elimination, and conjugate gradients."""

import numba
import numpy as np
import pytest
from random_models import paper_case, solve, values_of

import laspated_cvx as lsp
from laspated_cvx._solvers.graph import form
from laspated_cvx._solvers.graph.elimination import Elimination, eliminate
from laspated_cvx._solvers.graph.lanes import empty_lanes
from laspated_cvx._solvers.graph.topology import build_topology


@numba.njit
def eliminated(plan, links, weights, free, curve, step, entries):
    eliminate(plan, links, weights, free, curve, step, entries)


def topology(nodes, pairs):
    links = form.Links(1, np.array(pairs), np.ones((len(pairs), 1)), 0, 1.0, (True,) * 3)
    return build_topology((1, nodes, 1), [links], 1, (True,) * 3)


def solved(graph, *arrays):
    rows = [empty_lanes(len(array), 8) for array in arrays]
    for row, array in zip(rows, arrays, strict=True):
        row.view(float)[:] = array.ravel()
    eliminated(graph.plan, graph.links, *rows, empty_lanes(len(graph.plan.others), 8))
    return rows[-1].view(float).reshape(-1, 8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_elimination_equals_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    nodes = rng.integers(2, 40)
    # Pairs repeat, and some nodes have none.
    graph = topology(nodes, [rng.choice(nodes, 2, replace=False) for _ in range(2 * nodes)])
    weights = rng.gamma(0.5, 3, (2 * nodes, 8)) * (rng.random((2 * nodes, 8)) < 0.9)
    free, curve = rng.random((nodes, 8)) < 0.7, rng.gamma(1, 1, (nodes, 8))
    right = rng.normal(size=(nodes, 8)) * free
    found = solved(graph, weights, free, curve, right)
    differences = np.eye(nodes)[graph.links[:, 0]] - np.eye(nodes)[graph.links[:, 1]]
    for lane, kept in enumerate(free.T):
        matrix = np.diag(curve[:, lane]) + differences.T * weights[:, lane] @ differences
        expected = np.zeros(nodes)
        expected[kept] = np.linalg.solve(matrix[np.ix_(kept, kept)], right[kept, lane])
        np.testing.assert_allclose(found[:, lane], expected, rtol=1e-10, atol=1e-13)


def test_elimination_keeps_its_digits_under_huge_weights():
    """Such weights make a ring move as one, by its whole slope over its whole curvature."""
    graph, ones = topology(5, [(k, (k + 1) % 5) for k in range(5)]), np.ones((5, 8))
    found = solved(graph, 1e30 * ones, ones, 2 * ones, np.arange(5.0)[:, None] * ones)
    np.testing.assert_allclose(found, 10 / 10, rtol=1e-14)


def test_only_cheap_eliminations_are_planned():
    chain = topology(300, [(k, k + 1) for k in range(299)]).plan
    assert (len(chain.pivots), len(chain.others), len(chain.updates)) == (300, 299, 0)
    assert not len(topology(100, [(i, j) for i in range(100) for j in range(i)]).plan.pivots)
    assert not len(topology(1000, [(k, k + 1) for k in range(999)]).plan.pivots)


@pytest.fixture
def without_plans(monkeypatch):
    def unplanned(*arguments):
        graph = build_topology(*arguments)
        return graph._replace(plan=Elimination(*(array[:0] for array in graph.plan)))

    return lambda: monkeypatch.setattr(form, "build_topology", unplanned)


@pytest.mark.parametrize("seed", range(1, 60, 3))
def test_both_reach_the_same_optimum(seed, without_plans):
    case = paper_case(seed, *np.random.default_rng(seed).choice([1e-6, 1.0, 1e9], 2))
    exact = solve(case.model)
    without_plans()
    rough = solve(case.model)
    for fit, other in ((exact, rough), (rough, exact)):
        assert fit.converged
        assert fit.certificate.lower <= case.literal(values_of(other))


@pytest.mark.parametrize("weight", [1, 1e3, 1e7])
def test_large_weights_take_few_rounds_either_way(lattice, weight, without_plans):
    model = lsp.regularized_model(lattice, zone_weight=weight)
    exact = model.solve(max_iter=15)
    without_plans()
    rough = model.solve(max_iter=15)
    assert not np.array_equal(exact.intensity, rough.intensity)
    np.testing.assert_allclose(exact.intensity, rough.intensity, atol=1e-4)
