"""What a zone's level should be before its own events are seen."""

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._selection.ensemble import MarginSums
from laspated_cvx._selection.smoothing import RandomWalk
from laspated_cvx._space import geometry_of

_SHAPES = 2.0 ** np.arange(-5, 11)
_CLASSES = 4
_FAR_STEPS = (6, 24, 96)
_RIDGE = 4.0
_MOST_STEPS = 25
_LARGEST_LOG = 12.0


def zone_traits(data: Counts) -> Floats:
    """Return the zones' log areas and their covariates on a log scale, as (trait, zone)."""
    traits = (
        [data.zones.area.values]
        if data.zones is not None and geometry_of(data.zones).has_shapes
        else []
    )
    if (table := data.covariates) is not None and "zone" in table.dims:
        others = [dim for dim in table.dims if dim not in ("covariate", "zone")]
        traits += list(table.mean(others).transpose("covariate", "zone").values)
    varied = [each for each in traits if np.ptp(each) > 1e-3 * np.abs(each).max()]
    scaled = [np.arcsinh(10 * each / np.abs(each).mean()) for each in varied]
    return np.reshape(scaled, (-1, arrays_of(data).arrivals.shape[1]))


def prior_level(sums: MarginSums, space: RandomWalk, traits: Floats) -> Floats:
    """Regress each zone's events on its traits, its neighbours' events and its level so far."""
    values = np.ones(sums.observed.shape)
    levels = sums.expected.sum(axis=1)[..., 0]
    for fold, kind in np.ndindex(values.shape[:2]):
        observed, expected = sums.observed[fold, kind, :, 0], sums.expected[fold, kind, :, 0]
        if not observed[expected > 0].any():
            continue
        features = [*traits, *_surroundings(observed, expected, space)]
        if len(values[0]) > 1:
            features.append(np.log(levels[fold] + 1e-3 * levels[fold].mean()))
        values[fold, kind, :, 0] = _regression(observed, expected, features)
    return values


def _surroundings(observed: Floats, expected: Floats, space: RandomWalk) -> list[Floats]:
    """Describe the events around each zone, leaving out its own."""
    if not space.connected:
        return []
    links, degree = space.links, space.links.sum(axis=1)
    weight = np.minimum(expected, 1)
    logs = weight * np.log((observed + 0.5) / (expected + 0.5))
    own = np.column_stack([observed, expected, logs, weight])
    near = links @ own
    # Two steps away, less the way back, and counted about once however many ways lead there.
    further = near + (links @ near - degree[:, None] * own) / np.sqrt(degree + 1)[:, None]
    features = []
    for events, predicted, log_sum, weights in (near.T, further.T):
        ratio = (np.maximum(events, 0) + 0.5) / (np.maximum(predicted, 0) + 0.5)
        features += [np.log(ratio), log_sum / (weights + 0.5)]
    return features + _far_surroundings(own[:, :2], space)


def _far_surroundings(sums: Floats, space: RandomWalk) -> list[Floats]:
    """Return wide averages, which matter where most zones are empty.

    Zones are dealt into classes. Each sees only the other classes, and so never itself.
    """
    classes = np.random.default_rng(0).integers(_CLASSES, size=len(sums))
    spread = sums[:, None] * (classes[:, None] != np.arange(_CLASSES))[..., None]
    features, done = [], 0
    for steps in _FAR_STEPS:
        spread, done = space.average(spread, 0, steps - done), steps
        events, predicted = (1 + 4 * steps) * spread[np.arange(len(sums)), classes].T
        features.append(np.log((events + 0.5) / (predicted + 0.5)))
    return features


def _regression(observed: Floats, expected: Floats, features: list[Floats]) -> Floats:
    """Return the mean ratio of a negative binomial regression with a log link and a ridge."""
    from scipy.special import betaln

    seen = expected > 0
    design = np.column_stack([np.ones(len(observed)), *features])
    design[:, 1:] -= design[seen, 1:].mean(axis=0)
    x, y, base = design[seen], observed[seen], expected[seen]
    ridge = np.r_[1e-6, np.full(len(features), _RIDGE)]
    beta = np.zeros(len(ridge))
    shapes, some = _SHAPES[:, None], y[y > 0]
    constant = -betaln(shapes, some).sum(axis=1)
    for _ in range(_MOST_STEPS):
        mean = base * np.exp(np.clip(x @ beta, -_LARGEST_LOG, _LARGEST_LOG))
        odds = mean / shapes
        likelihood = constant + np.log(odds) @ y - np.sum((shapes + y) * np.log1p(odds), axis=1)
        shape = _SHAPES[likelihood.argmax()]
        share = shape / (shape + mean)
        curvature = (x.T * (mean * share * (shape + y) / (shape + mean))) @ x + np.diag(ridge)
        step = np.linalg.solve(curvature, x.T @ ((y - mean) * share) - ridge * beta)
        change = np.abs(x @ step).max()
        beta += step / max(1, change / 2)
        if change < 1e-2:
            break
    # Zones that were never observed stay within the range of the others.
    fitted = np.clip(design @ beta, -_LARGEST_LOG, _LARGEST_LOG)
    return np.exp(np.clip(fitted, fitted[seen].min(), fitted[seen].max()))
