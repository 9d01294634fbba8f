import numpy as np
import pytest
import xarray as xr

import laspated_cvx as lsp


@pytest.fixture(scope="session")
def data():
    """Two types in five zones in a row, over six half-hours seen 4 or 5 times."""
    rng = np.random.default_rng(7)
    coords = {"type": ["EMS", "FIRE"], "zone": list("abcde"), "time": range(6)}
    arrivals = xr.DataArray(rng.poisson(rng.gamma(1.0, 3.0, (2, 5, 6))), coords, list(coords))
    covariates = {"people": [3.0, 1.0, 4.0, 1.5, 9.0], "area": [2.0, 7.0, 1.0, 8.0, 2.5]}
    edges = [(0, 1), (1, 2), (2, 3), (3, 4)]
    return lsp.Counts.from_arrays(
        arrivals, [4, 4, 4, 5, 5, 5], 0.5, edges=edges, covariates=covariates
    )


@pytest.fixture(scope="session")
def lattice():
    """Enough cells for several jobs: a 12 × 12 lattice with 336 slots."""
    zone = np.arange(144).reshape(12, 12)
    across, down = (zone[:, :-1], zone[:, 1:]), (zone[:-1], zone[1:])
    edges = np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in (across, down)])
    rng = np.random.default_rng(3)
    covariates = rng.gamma(2.0, 0.2, (144, 2))
    arrivals = rng.poisson(covariates.sum(axis=1)[:, None], (2, 144, 336))
    return lsp.Counts.from_arrays(arrivals, 20, 0.5, edges=edges, covariates=covariates)
