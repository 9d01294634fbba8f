"""A pattern in time that zones follow to different degrees, such as night life against offices."""

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._selection.ensemble import MarginSums
from laspated_cvx._selection.shrinkage import Candidate, climb
from laspated_cvx._selection.smoothing import RandomWalk

_POWER_STEPS = 20
_LARGEST_LOG = 1.5
# Zones with fewer events than this have less say in the pattern.
_FULL_SAY = 100
_TINY = 1e-200


def pattern_factor(sums: MarginSums, space: RandomWalk, time: RandomWalk, steps: int) -> Candidate:
    """Return exp(u_zone · v_time), which keeps each zone's total.

    v is the leading singular vector of the smoothed residuals. Each zone's u is a ridge estimate
    round its neighbours'.
    """
    patterns = np.array(
        [
            _leading_pattern(observed[0], expected[0], time, steps)
            for observed, expected in zip(sums.observed, sums.expected, strict=True)
        ]
    )
    powers = patterns[:, None, :, None] ** np.arange(3)
    moments = sums.expected @ powers
    centres = moments[..., 1] / (moments[..., 0] + _TINY)
    own = _derivatives(sums.observed @ powers, moments, centres)
    held = sums.held_observed @ powers[:-1], sums.held_expected @ powers[:-1]
    loadings = _loadings(*own, *_derivatives(*held, centres[:-1]), space)
    logs = loadings[..., None] * (patterns[:, None, None] - centres[..., None])
    factor = np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))
    after = np.sum(sums.expected * factor, axis=-1)
    factor *= ((moments[..., 0] + _TINY) / (after + _TINY))[..., None]
    return np.log(factor), sums.gain(factor)


def _leading_pattern(observed: Floats, expected: Floats, time: RandomWalk, steps: int) -> Floats:
    """Return the smooth shape over time in which zones differ most from the rates so far."""
    level, profile = expected.sum(axis=1), expected.sum(axis=0) / (expected.sum() + _TINY)
    excess = observed - expected * (observed.sum(axis=1) / (level + _TINY))[:, None]
    scale = np.sqrt(time.average(profile, 0, steps) + 0.01 / len(profile))
    excess = time.average(excess, 1, steps) / scale / np.sqrt(level + _FULL_SAY)[:, None]
    shape = excess[np.einsum("zt,zt->z", excess, excess).argmax()]
    for _ in range(_POWER_STEPS):
        shape = (excess @ shape) @ excess
        shape /= np.linalg.norm(shape) or 1
    return shape / scale


def _derivatives(observed: Floats, expected: Floats, centre: Floats) -> tuple[Floats, Floats]:
    """Return the slope and curvature in u of the log-likelihood, from moments of the pattern."""
    excess = observed - expected
    curvature = expected[..., 2] - 2 * centre * expected[..., 1] + centre**2 * expected[..., 0]
    return excess[..., 1] - centre * excess[..., 0], np.maximum(curvature, 0)


def _loadings(
    slope: Floats, curvature: Floats, held_slope: Floats, held_curvature: Floats, space: RandomWalk
) -> Floats:
    """Return the u that gains most, to second order, among several widths and ridges."""

    def gain(u: Floats) -> float:
        return float(np.sum(u[:-1] * (held_slope - u[:-1] * held_curvature / 2)))

    def corrected(u: Floats, ridge: float) -> Floats:
        return u + (slope - u * curvature) / (curvature + ridge)

    def round_neighbours(steps: int) -> Floats:
        near_slope, near_curvature = (space.average(each, 2, steps) for each in (slope, curvature))

        def near(ridge: float) -> Floats:
            return near_slope / (near_curvature + ridge)

        shared = climb(lambda ridge: gain(near(ridge)), 32.0)
        if not steps:
            return near(shared)
        own = climb(lambda ridge: gain(corrected(near(shared), ridge)), 128.0)
        shared = climb(lambda ridge: gain(corrected(near(ridge), own)), shared)
        own = climb(lambda ridge: gain(corrected(near(shared), ridge)), own)
        return corrected(near(shared), own)

    return max(map(round_neighbours, (0, 1, 4) if space.connected else (0,)), key=gain)
