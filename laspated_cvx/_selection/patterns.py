"""Shapes in time that zones follow to different degrees, such as night life against offices."""

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats, Ints, Seed
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.folds import usual_folds

_MOST_PATTERNS = 4
# A pattern has to be this many times as strong as the strongest one in noise.
_CLEAR = 1.45
# With fewer zones or times, the noise may be weak by chance.
_SHORTEST_SIDE = 6
# Zones with fewer events than this have less say in the patterns.
_FULL_SAY = 100
_TINY = 1e-200


def patterns_of(data: Counts, seed: Seed) -> tuple[Floats, Floats]:
    """Return shapes v over (pattern, time), near ±1, and the variances of zones' u in exp(u v).

    They are the leading singular vectors of the events in excess of zone level × time profile. Two
    halves of the counts differ by noise alone, duplicate calls included, and so tell which
    frequencies and which patterns are more than that.
    """
    events = arrays_of(data).arrivals.sum(axis=0, dtype=float)
    hours, slots = data.exposure.values.sum(axis=0), events.shape[1]
    if min(events.shape) < _SHORTEST_SIDE or not events.any():
        return np.zeros((0, slots)), np.zeros(0)
    level, profile = events.sum(axis=1), events.sum(axis=0) + 1
    root = np.sqrt((np.roll(profile, 1) + profile + np.roll(profile, -1)) / (3 * profile.sum()))
    halves = np.zeros((2, *events.shape))
    for k, (_, held) in enumerate(usual_folds(data, seed, 4)[0]):
        own = arrays_of(held).arrivals.sum(axis=0, dtype=float)
        halves[k % 2] += _excess(own, held.exposure.values.sum(axis=0) * (hours > 0))
    halves /= root * np.sqrt(level + _FULL_SAY)[:, None]
    both = (_with_neighbours(halves[0] + sign * halves[1], data.edges) for sign in (1, -1))
    signal, noise = both

    spectra = np.fft.rfft(signal), np.fft.rfft(noise)
    power, of_noise = (np.sum(np.abs(each) ** 2, axis=0) for each in spectra)
    passed = np.maximum(1 - of_noise.mean() / (power + _TINY), 0)  # Wiener's filter
    (squares, shapes), (by_chance, _) = (_leading(np.fft.irfft(s * passed, slots)) for s in spectra)
    clear = squares > max(_CLEAR**2 * by_chance[0], 1e-9)
    squares, shapes = squares[clear], shapes[clear]

    excess = np.sum((signal @ shapes.T) ** 2 - (noise @ shapes.T) ** 2, axis=0)
    variance = excess * (1 - by_chance[0] / squares) / np.sum(level**2 / (level + _FULL_SAY))
    return (shapes / root)[variance > 0], variance[variance > 0]


def _excess(events: Floats, hours: Floats) -> Floats:
    """Return the events over (zone, time), less those of zone level × time profile."""
    expected = hours
    for axis in (1, 0, 1):
        observed, fitted = (each.sum(axis=axis, keepdims=True) for each in (events, expected))
        expected = expected * (observed / (fitted + _TINY))
    return events - expected


def _with_neighbours(values: Floats, edges: Ints) -> Floats:
    """Mix each zone's row, half and half, with the mean of its own and its neighbours' rows."""
    ends = np.concatenate([edges, edges[:, ::-1]]).T
    links = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(values),) * 2)
    return (values + (values + links @ values) / (1 + links.sum(axis=1))[:, None]) / 2


def _leading(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the largest squared singular values, and their right vectors as rows."""
    wide, size = len(matrix) < matrix.shape[1], min(matrix.shape)
    gram = matrix @ matrix.T if wide else matrix.T @ matrix
    wanted = size - _MOST_PATTERNS, size - 1
    squares, vectors = scipy.linalg.eigh(gram, subset_by_index=wanted)
    rows = (vectors.T @ matrix if wide else vectors.T)[::-1]
    return squares[::-1], rows / (np.linalg.norm(rows, axis=1, keepdims=True) + _TINY)
