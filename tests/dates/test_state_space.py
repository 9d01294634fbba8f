"""The banded algebra behind the dated parts, against dense covariance matrices."""

import numpy as np
import pytest
import scipy

from laspated_cvx._solvers.state_space import Chain, Posterior, Prior, Series

RNG = np.random.default_rng(0)
STEP, X = np.arange(18) // 3, RNG.normal(size=(18, 2))
SERIES = Series(1.0 * RNG.poisson(9, (2, 18)), RNG.uniform(5, 12, (2, 18)), STEP, X, 1.3)
LOGS = RNG.normal(0, 0.1, (2, 18))
DESIGN = np.c_[np.eye(6)[STEP].repeat(2, 1), X]


def laws(size):
    """Return the banded law, and each series' dense log-density and covariance."""
    level = Chain.walk(np.full((2, 5), size))
    swing = Chain.fading(np.full((2, 1), 0.04), np.full(5, 0.6))
    prior = Prior(level, swing, np.array([0.3, size]), np.full(18, size / 2))
    moves, unknowns = np.diff(np.eye(6), axis=0), np.diag(np.r_[np.zeros(12), 0.3, size])
    unknowns[0:12:2, 0:12:2] = np.linalg.inv(np.eye(6) / 6 + moves.T @ moves / size)
    unknowns[1:12:2, 1:12:2] = 0.04 * scipy.linalg.toeplitz(0.6 ** np.arange(6))
    mean, densities, covariances = SERIES.expected * np.exp(LOGS), [], []
    for working, noise in zip(LOGS + SERIES.counts / mean - 1, 1.3 / mean + size / 2, strict=True):
        whole = DESIGN @ unknowns @ DESIGN.T + np.diag(noise)
        densities.append(scipy.stats.multivariate_normal.logpdf(working, cov=whole))
        covariances.append(
            unknowns - unknowns @ DESIGN.T @ np.linalg.solve(whole, DESIGN @ unknowns)
        )
    return Posterior(SERIES, prior, LOGS), sum(densities), np.array(covariances)


def test_the_evidence_changes_as_the_dense_density_does():
    (first, before, _), (second, after, _) = laws(0.01), laws(0.2)
    assert second.evidence - first.evidence == pytest.approx(after - before)


def test_the_variances_are_those_of_the_dense_law():
    law, _, dense = laws(0.05)
    np.testing.assert_allclose(law.last_covariance(), dense[:, -4:, -4:], atol=1e-12)
    rows = DESIGN - DESIGN.mean(0)
    found = law.variances(scipy.sparse.csr_array(DESIGN), centred=True)
    np.testing.assert_allclose(found, np.sum(rows @ dense * rows, 2))
