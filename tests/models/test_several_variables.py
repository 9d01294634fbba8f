"""Random models in several variables, against the same model written out in CVXPY."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from random_models import solve

import laspated_cvx as lsp

SHAPE = TYPES, ZONES, TIMES = 2, 4, 6
CELL = dict(zip(("type", "zone", "time"), np.indices(SHAPE).reshape(3, -1), strict=True))
CELL["shift"] = CELL["time"] % 3
EFFECTS = [
    (),
    ("type",),
    ("zone",),
    ("shift",),
    ("type", "zone"),
    ("type", "time"),
    ("zone", "shift"),
    ("type", "zone", "time"),
]


@dataclass
class Twins:
    model: lsp.Model
    problem: cp.Problem
    pairs: list  # each variable, and its twin
    rates: cp.Expression

    def at(self, fit):
        for ours, theirs in self.pairs:
            theirs.value = fit.value(ours).values.ravel()
        return self.problem.objective.value


def differences(shape, axis, pairs):
    at = np.arange(np.prod(shape)).reshape(shape)
    first, second = (np.eye(at.size)[at.take(ends, axis).ravel()] for ends in np.transpose(pairs))
    return first - second


def twins(seed, kinks=False):
    rng = np.random.default_rng(seed)
    hours = rng.integers(1, 6, TIMES) * (rng.random(TIMES) > 0.1) * np.ones(SHAPE)
    arrivals = rng.poisson(rng.gamma(2, 10 ** rng.uniform(-0.7, 1), SHAPE) * hours)
    edges = [(0, 1), (1, 2), (2, 3)][: rng.integers(2, 4)]
    data = lsp.Counts.from_arrays(arrivals, hours, 1.0, edges=edges)
    logs, total, linear, penalties, theirs, pairs = seed % 3 > 0, 0, 0, [], 0, []
    constraints, limits = [], []

    def weight():
        return 10 ** rng.uniform(-3, 3)

    for k in np.sort(rng.choice(len(EFFECTS), rng.integers(1, 5), replace=False)):
        dims = EFFECTS[k]
        own = lsp.Variable(data, [{"time": np.arange(6) % 3} if d == "shift" else d for d in dims])
        twin = cp.Variable(int(np.prod(own.shape)))
        index = np.ravel_multi_index([CELL[d] for d in dims], own.shape) if dims else [0] * 48
        total, linear = total + own, linear + twin[np.array(index)]
        pairs.append((own, twin))
        if rng.random() < 0.5 or len(dims) == 3:
            penalties.append((w := weight()) * lsp.sum_squares(own))
            theirs += w * cp.sum_squares(twin)
        if "zone" in dims and rng.random() < 0.5:
            penalties.append((w := weight()) * lsp.smooth_zones(own, data))
            theirs += w * cp.sum_squares(differences(own.shape, dims.index("zone"), edges) @ twin)
        if {"time", "shift"} & set(dims) and rng.random() < 0.5:
            ring = [(t, (t + 1) % own.shape[-1]) for t in range(own.shape[-1])]
            penalties.append((w := weight()) * lsp.smooth_times(own, data))
            theirs += w * cp.sum_squares(differences(own.shape, len(dims) - 1, ring) @ twin)
        if kinks and (len(pairs) == 1 or rng.random() < 0.7):
            kind, w = rng.integers(2) if dims else 0, weight()
            if kind and "zone" in dims:
                penalties.append(w * lsp.smooth_zones(own, data, norm=1))
                theirs += w * cp.norm1(differences(own.shape, dims.index("zone"), edges) @ twin)
            else:
                penalties.append(w * lsp.sum_abs(own - 0.1 * kind))
                theirs += w * cp.norm1(twin - 0.1 * kind)
        if len(pairs) > 1 and rng.random() < 0.2:
            constraints.append(own >= 0)
            limits.append(twin >= 0)
        if len(pairs) > 1 and dims and rng.random() < 0.2:
            constraints.append(own.sum() == 0)
            limits.append(cp.sum(twin) == 0)
    if rng.random() < 0.4:
        x = rng.random((ZONES, 2)) * [1, 100]
        beta, twin = lsp.Coefficients(data, x, by="type"), cp.Variable(4)
        total = total + beta.rate
        linear += sum(cp.multiply(x[CELL["zone"], k], twin[2 * CELL["type"] + k]) for k in (0, 1))
        pairs.append((beta, twin))
    m, e = arrivals.ravel(), hours.ravel()
    if logs:
        rate, rates = lsp.exp(total), cp.exp(linear)
        theirs += e @ rates - m @ linear
    else:
        rate, rates = total, linear
        theirs += e @ rates - m[m > 0] @ cp.log(rates[m > 0])
        limits.append(rates >= 0)
    if rng.random() < 0.2:
        cap = float(m.sum() / e.sum())
        constraints.append(rate <= cap)
        limits.append(linear <= (np.log(cap) if logs else cap))
    model = lsp.Model(sum(penalties, lsp.poisson(rate, data)), constraints)
    return Twins(model, cp.Problem(cp.Minimize(theirs), limits), pairs, rates)


def check_twins(seed, kinks):
    case = twins(seed, kinks)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        optimum = case.problem.solve("CLARABEL")
        stated = case.model.to_cvxpy().solve("CLARABEL")
    size = max(1, abs(optimum))
    assert stated == pytest.approx(optimum, abs=1e-5 * size)

    fits = [solve(case.model), solve(case.model, "clarabel", tol=1e-7)]
    fits.append(solve(case.model, "scs", tol=1e-5))
    assert [fit.converged for fit in fits] == [True] * 3
    for fit in fits:
        assert fit.certificate.upper == pytest.approx(optimum, abs=2e-5 * size)
    fits += [solve(case.model, max_iter=most) for most in (0, 1, 2, 4)]
    if not kinks:
        fits.append(solve(case.model, variant="boundary", max_iter=3))
    assert all(np.isfinite(fit.certificate.lower) for fit in fits)
    fits.append(solve(case.model, bound=["linear", "cutting_plane"][seed % 2], max_iter=3))
    least = min(case.at(fit) for fit in fits)
    for fit in fits:
        assert fit.certificate.upper == pytest.approx(case.at(fit), abs=1e-10 * size)
        np.testing.assert_allclose(fit.intensity.values.ravel(), case.rates.value, 1e-9, 1e-9)
        assert fit._solution.outcome.history[:, 2].max() <= least + 1e-10 * size
    values = {ours: fits[0].value(ours) for ours, _ in case.pairs}
    assert case.model.objective(values) == pytest.approx(
        fits[0].certificate.upper, abs=1e-10 * size
    )
    assert case.model.certify(values).relative_gap < 2e-8


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("seed", range(36))
@pytest.mark.parametrize("kinks", [False, True])
def test_every_solver_and_every_iterate_agrees_with_plain_cvxpy(seed, kinks):
    check_twins(seed, kinks)
