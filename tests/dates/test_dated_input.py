"""What a dated fit refuses, and one that was saved once and must never be written again."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from years import counts_of, dates, drawn

import laspated_cvx as lsp

DATA = counts_of(drawn(np.full((2, 28), 5)))
RAIN = pd.DataFrame({"rain": np.arange(28) % 5.0}, dates(28))
BY_ZONE = xr.DataArray(np.eye(28, 2), {"date": dates(28), "zone": ["z0", "z9"]})
BAD = {
    "gap, or NaN, on 2015-01-08": RAIN.drop(dates(28)[3]),
    "gap, or NaN, on 5 dates": RAIN.replace(4, np.nan),
    "duplicate rows on 2015-01-05": pd.concat([RAIN, RAIN[:1]]),
    "1 rows whose date is missing": RAIN.set_axis([pd.NaT, *dates(28)[1:]]),
    "'dry' is constant": RAIN.assign(dry=1),
    "'inches' repeats 'rain'": RAIN.assign(inches=RAIN["rain"] / 25.4 + 1),
    "indexed by dates": RAIN.reset_index(drop=True),
    "must be numbers": RAIN.assign(sky="clear"),
    "must be finite": RAIN.replace(4, np.inf),
    "that of a dated part": RAIN.rename(columns={"rain": "season"}),
    "Two covariates are named": pd.concat([RAIN, RAIN], axis=1),
    "not ndarray": RAIN.values,
    "z1": {"works": BY_ZONE},
}


@pytest.mark.parametrize("words", BAD)
def test_bad_covariates_are_named(words):
    with pytest.raises(lsp.InputError, match=words):
        lsp.fit(DATA, dated=True, covariates=BAD[words])


def test_dates_are_needed():
    with pytest.raises(lsp.InputError, match="needs counts with periods"):
        lsp.fit(lsp.Counts.from_arrays(DATA.arrivals, 4, 24), dated=True)
    with pytest.raises(lsp.InputError, match="not those of by_date"):
        lsp.fit(DATA.by_date(), dated=True)
    with pytest.raises(lsp.InputError, match="needs dated=True"):
        lsp.fit(DATA, covariates=RAIN)


@pytest.mark.slow
def test_a_saved_dated_fit_forecasts_as_it_did():
    # Two years with a season, US holidays, rain, and works that cut the second zone by 30%.
    fit = lsp.load(Path(__file__).parents[1] / "saved" / "v2-dated.nc")
    found = fit.prediction_interval("2017-01-16", "2017-01-30", by="zone").to_array()
    np.testing.assert_allclose(found, [[58.0909165, 20.3156836], [45, 13], [72, 28]])
    works = fit.effect("works").sel(value=1).to_array()
    np.testing.assert_allclose(works, [0.71478, 0.64061, 0.79753], atol=1e-5)
    assert fit.dated["shares"].converged
