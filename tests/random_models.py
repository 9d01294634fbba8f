"""Small random models, each with a literal loop over its formula in extended precision."""

import warnings
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import xarray as xr

import laspated_cvx as lsp

DIMS = ("type", "zone", "time")


@dataclass
class Case:
    model: lsp.Model
    literal: object  # the objective, from the variable's values
    excess: object  # the worst relative breach of a constraint


def solve(model, *args, **options):
    """Solve, whether or not the gap closes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsp.ConvergenceWarning)
        return model.solve(*args, progress=False, **options)


def values_of(fit):
    return (fit.intensity if fit.coefficients is None else fit.coefficients).values


def random_counts(rng, *, events=1.0, hours=1.0, zones=None):
    """Counts with empty cells, zones without neighbours, unobserved slots and unequal N."""
    shape = (rng.integers(1, 4), zones or rng.integers(2, 7), rng.integers(2, 8))
    observations = rng.integers(1, 5, shape if rng.random() < 0.5 else shape[2]) * np.ones(shape)
    if rng.random() < 0.4:
        observations[:, :, rng.integers(shape[2])] = 0
    arrivals = rng.poisson(rng.gamma(0.6, 2.0, shape) * observations) * (rng.random(shape) < 0.8)
    pairs = np.array(list(combinations(range(shape[1]), 2)))
    edges = pairs[rng.random(len(pairs)) < 0.45]
    durations = hours * rng.choice([0.5, 1.0, 2.0], shape[2])
    return lsp.Counts.from_arrays(arrivals * events, observations, durations, edges=edges)


def likelihood(rates, exposure, arrivals):
    total = np.longdouble(0)
    for cell in product(*map(range, rates.shape)):
        total += exposure[cell] * rates[cell]
        if arrivals[cell] > 0:
            total -= arrivals[cell] * np.log(rates[cell])
    return total


def ordered_pairs(values, factor, axis, weight_of):
    """The paper's form of a penalty: every ordered pair, with half its weight."""
    total = np.longdouble(0)
    for cell in product(*map(range, values.shape)):
        for k in range(values.shape[axis]):
            other = (*cell[:axis], k, *cell[axis + 1 :])
            weight = weight_of(cell[axis], k) / 2 * factor[cell] * factor[other]
            total += weight * (values[cell] - values[other]) ** 2
    return total


def pair_weights(pairs, weights):
    table = {frozenset(pair): w for pair, w in zip(map(tuple, pairs), weights, strict=True)}
    return lambda i, j: table.get(frozenset((i, j)), 0.0)


def group_weights(groups, weights):
    return lambda i, j: weights[groups[i]] * (groups[i] == groups[j])


def ring(slots):
    return [(t, (t + 1) % slots) for t in range(slots if slots > 2 else 1)]


def paper_case(seed, events=1.0, hours=1.0):
    rng = np.random.default_rng(seed)
    data = random_counts(rng, events=events, hours=hours)
    unit = hours**2 / events if seed % 3 else 1.0
    weights = unit * 10 ** rng.uniform(-3, 1) * rng.random(len(data.edges))
    groups = rng.integers(0, 3, data.arrivals.sizes["time"])
    by_group = {g: unit * 10 ** rng.uniform(-3, 1) * (rng.random() < 0.7) for g in set(groups)}
    floor = rng.choice([0.0, 1e-6, 1e-6 * events / hours])
    model = lsp.regularized_model(
        data, zone_weight=weights, time_groups=groups, group_weight=by_group, floor=floor
    )
    m, n, e = data.arrivals.values, data.observations.values, data.exposure.values

    def literal(rates):
        rates = rates.astype(np.longdouble)
        zones = ordered_pairs(rates, n, 1, pair_weights(data.edges, weights))
        times = ordered_pairs(rates, n, 2, group_weights(groups, by_group))
        return likelihood(rates, e, m) + zones + times

    return Case(model, literal, lambda rates: np.max(floor - rates))


def general_case(seed):
    """Rates or coefficients, under a random choice of all terms and constraints."""
    rng = np.random.default_rng(seed)
    with_covariates = seed % 3 == 2
    data = random_counts(rng, zones=7 if with_covariates else None)
    m, n, e = data.arrivals.values, data.observations.values, data.exposure.values
    terms, constraints, checks = [], [], []
    if with_covariates:
        x = rng.random((7, 3)) * 10.0 ** rng.integers(-1, 2, 3)
        variable = lsp.Coefficients(data, xr.DataArray(x, dims=("zone", "covariate")))
        rate, inside = variable.rate, np.full(variable.shape, 0.3)
        hours = data.durations.values

        def rates_of(beta):
            return np.einsum("ctk,ik->cit", beta, x) / hours

        terms.append(lambda beta: likelihood(rates_of(beta) * hours, n, m))
    else:
        variable = rate = lsp.Intensity(data)
        inside, rates_of = rng.uniform(0.3, 1.5, rate.shape), lambda rates: rates
        terms.append(lambda rates: likelihood(rates, e, m))
    loss = lsp.poisson(variable, data)

    def chance(probability=0.3):
        return rng.random() < probability

    def add(term, axis, weight_of, factor, of=rates_of):
        nonlocal loss
        weight = 10 ** rng.uniform(-2.5, 0.5)
        loss += weight * term
        terms.append(lambda v: weight * ordered_pairs(of(v), factor, axis, weight_of))

    def factor():
        return ("N", n) if chance(0.6) else (None, np.ones(n.shape))

    usual = [list(combinations(range(m.shape[0]), 2)), data.edges, ring(m.shape[2])]
    for axis, smooth in enumerate([lsp.smooth_types, lsp.smooth_zones, lsp.smooth_times]):
        if chance():
            weights, (name, f) = rng.random(len(usual[axis])), factor()
            term = smooth(rate, data, weights=weights, factor=name)
            add(term, axis, pair_weights(usual[axis], weights), f)
    for axis, pool in [(1, lsp.pool_zones), (2, lsp.pool_times)]:
        if chance():
            groups, (name, f) = rng.integers(0, 2, m.shape[axis]), factor()
            weights = {g: rng.random() for g in set(groups)}
            term = pool(rate, data, groups, weights=weights, factor=name)
            add(term, axis, group_weights(groups, weights), f)
    if with_covariates and chance():
        pairs = ring(m.shape[2])
        term = lsp.smooth_times(variable, data, factor=None)
        add(term, 1, pair_weights(pairs, np.ones(len(pairs))), np.ones(inside.shape), lambda v: v)
    if chance(0.2):
        loss += 0.2 * lsp.sum_squares(rate.sum("zone") - 2.0)
        terms.append(lambda v: 0.2 * np.sum((rates_of(v).sum(1) - 2.0) ** 2))

    def require(side, sense, literal_side, slack=0.0):
        """Constrain, with limits that the point `inside` meets."""
        limit = literal_side(inside) + {"<=": slack, ">=": -slack, "==": 0}[sense]
        constraints.append({"<=": side <= limit, ">=": side >= limit, "==": side == limit}[sense])
        sign = {"<=": np.positive, ">=": np.negative, "==": np.abs}[sense]
        checks.append(lambda v: np.max(sign(literal_side(v) - limit) / (1 + np.abs(limit))))

    if chance(0.7):
        constraints.append(rate >= 1e-4)
        checks.append(lambda v: np.max(1e-4 - rates_of(v)))
    if chance():
        require(variable, "<=", lambda v: v, 0.4)
    if chance():
        require(variable.isel(time=0), ">=", lambda v: v.take(0, variable.dims.index("time")), 0.1)
    if chance():
        require(rate.isel(type=0).sum("zone"), "<=", lambda v: rates_of(v)[0].sum(0), 0.1)
    if chance():
        require(rate.sum("time"), ">=", lambda v: rates_of(v).sum(2), 0.2)
    if chance():
        totals = (rate * data.exposure).sum(["zone", "time"])
        require(totals, "==", lambda v: (rates_of(v) * e).sum((1, 2)))
    if chance(0.2):
        side = rate.isel(zone=0) - 2 * rate.isel(zone=1)
        require(side, "<=", lambda v: rates_of(v)[:, 0] - 2 * rates_of(v)[:, 1], 0.05)
    return Case(
        lsp.Model(loss, constraints),
        lambda v: sum(term(v.astype(np.longdouble)) for term in terms),
        lambda v: max([np.max(-rates_of(v)), *(check(v) for check in checks)]),
    )
