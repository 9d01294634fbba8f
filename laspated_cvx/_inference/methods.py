"""The methods that a fit gains from this layer. They import SciPy only when called."""

from datetime import timedelta

import geopandas as gpd
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import DIMS
from laspated_cvx._base.errors import InputError
from laspated_cvx._counts import Counts
from laspated_cvx._counts.grouping import By, Labels
from laspated_cvx._inference import scenarios
from laspated_cvx._inference.arguments import Method, Moment, ResidualKind, Seed
from laspated_cvx._inference.verdict import DispersionTest


class InferenceMethods:
    """Checks, intervals and scenarios."""

    def rate_interval(
        self,
        *,
        by: By = DIMS,
        weights: ArrayLike | None = None,
        level: float = 0.9,
        method: Method = "auto",
        dispersion: float | DispersionTest = 1.0,
    ) -> xr.Dataset:
        """Return intervals for the true rates in events per hour, or for sums Σ w λ of them.

        Parameters
        ----------
        by : str, DataArray, mapping, or a sequence of them
            What is kept apart; the rest is combined. Names of dimensions or of coordinates such as
            ``"hour"``, or one label per position, as in ``{"zone": districts}``. Positions with
            a missing label are left out. ``()`` gives the grand total.
        weights : float or DataArray, optional
            w ≥ 0; with hours, a sum is in events. By default rates are added over types and
            zones, and averaged over the observed hours of the slots.
        level : float
            The share of intervals that should hold the truth.
        method : {"auto", "counts", "pooled", "model"}
            ``"counts"`` judges each sum by its own events. ``"pooled"`` also learns from the
            other sums in its zone and at its time. Both allow for a penalty's bias and for an
            estimated baseline. ``"model"`` trusts a covariate model. ``"auto"`` takes that if
            the zones' totals agree with the covariates and few rates are held up by the floor,
            and ``"pooled"`` otherwise.
        dispersion : float
            The counts' variance over their mean, such as ``fit.dispersion(by=by).ratio``. A
            value below 1 counts as 1, so no interval is narrower than Poisson counts allow.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper``, with the attributes ``level`` and ``method``.
            A sum with cells of which nothing is known has an infinite ``upper``.
        """
        from laspated_cvx._inference.intervals import interval

        return interval(self, by, weights, level, method, dispersion, counts=False)

    def coefficient_interval(
        self, *, level: float = 0.9, dispersion: float | DispersionTest = 1.0
    ) -> xr.Dataset:
        """Return β ± z · standard error for a covariate fit, from its Fisher information.

        The parameters are those of `rate_interval`. The Dataset has ``estimate``, ``lower``,
        ``upper`` and ``standard_error``, in the units of `coefficients`.
        """
        from laspated_cvx._inference.intervals import coefficient_interval

        return coefficient_interval(self, level, dispersion)

    def prediction_interval(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        *,
        exposure: ArrayLike | None = None,
        by: By = DIMS,
        level: float = 0.9,
        method: Method = "auto",
        dispersion: float | DispersionTest = 1.0,
    ) -> xr.Dataset:
        """Return intervals for new counts: Poisson noise on top of the rates' uncertainty.

        Parameters
        ----------
        start, end
            A half-open local window, as in `forecast`.
        exposure : float or DataArray, optional
            In place of a window: the hours for which each cell will be observed.
        by, level, method, dispersion
            As in `rate_interval`.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper``, in events. The limits are whole numbers, and
            belong to the interval.
        """
        from laspated_cvx._inference.intervals import interval

        if not (start is None) == (end is None) != (exposure is None):
            raise InputError("Give either start and end, or exposure= in hours.")
        if start is not None and end is not None:
            exposure = scenarios.window_exposure(self, start, end)
        return interval(self, by, exposure, level, method, dispersion, counts=True)

    def score(self, data: Counts, *, floor: float = 1e-6) -> float:
        """Return the mean Poisson deviance of new counts. Lower is better.

        This is the mean of 2 (M log(M / μ) − M + μ) over the cells that were observed, where
        μ = E · max(λ, floor).

        Parameters
        ----------
        data : Counts
            Counts with the fit's types, zones and calendar.
        floor : float
            The least rate, in events per hour.
        """
        from laspated_cvx._inference.residuals import score

        return score(self, data, floor)

    def residuals(
        self,
        data: Counts | None = None,
        *,
        by: By = DIMS,
        kind: ResidualKind = "quantile",
        seed: Seed = 0,
    ) -> xr.Dataset:
        """Compare totals M of the counts with those that the fit expects, μ = Σ E λ.

        Parameters
        ----------
        data : Counts, optional
            New counts. The default is the fitted counts, whose residuals are too small.
        by
            As in `rate_interval`, such as ``"zone"`` or ``"time"``.
        kind : {"quantile", "pearson", "deviance"}
            Randomised quantile residuals are standard normal under the true rates, even where
            most cells are empty. Pearson's are (M − μ) / √μ.
        seed : int or Generator
            For the quantile residuals.

        Returns
        -------
        Dataset
            ``observed``, ``expected`` and ``residual``, which is NaN where there is no exposure.
        """
        from laspated_cvx._inference.residuals import residuals

        return residuals(self, data, by, kind, seed)

    def calibration(
        self, data: Counts | None = None, *, bins: int = 12, level: float = 0.9
    ) -> pd.DataFrame:
        """Sort the cells into bins by fitted rate, and give each bin's observed rate.

        Parameters
        ----------
        data : Counts, optional
            New counts. The default is the fitted counts, which flatter a flexible model.
        bins : int
            The most bins. Cells with equal rates share one.
        level : float
            Of the exact Poisson interval for the observed rate.

        Returns
        -------
        DataFrame
            Per bin: ``cells``; ``expected`` and ``observed`` events; and in events per hour,
            ``fitted_rate``, ``observed_rate``, ``lower`` and ``upper``.
        """
        from laspated_cvx._inference.residuals import calibration

        return calibration(self, data, bins, level)

    def dispersion(self, *, by: By = DIMS, alike: str | Labels | None = None) -> DispersionTest:
        """Test whether the counts vary more than Poisson counts do, as when events cluster.

        Counts with periods are compared between periods, given their totals. Counts without
        are compared with a covariate model, less its leverage, or else between slots that are
        alike. None of these takes fitted rates for the truth. A ratio that rests on fewer than
        five degrees of freedom comes with a warning.

        Parameters
        ----------
        by
            As in `rate_interval`: the totals whose variation between periods is tested.
        alike : sequence or str, optional
            One label per time, or the name of a coordinate: compare slots that share a label,
            which must have the same pattern over zones, at any level. Without periods or
            covariates, the default compares every third slot with the two beside it.
        """
        from laspated_cvx._inference.dispersion import dispersion

        return dispersion(self, by, alike)

    def forecast(
        self, start: Moment, end: Moment, *, every: str | float | timedelta | None = None
    ) -> xr.DataArray:
        """Return the expected events λ · hours in a window, over (type, zone, time).

        Parameters
        ----------
        start, end
            A half-open window in local time. Holidays and clock changes count as they fall.
        every : str or float, optional
            A length such as ``"1D"``, ``"1 week"`` or ``"1 month"``; a number if time is one.
            The result is then over (type, zone, start), by stretches of real time. ``start``
            holds readings of the local clock, and names the time zone in ``attrs["tz"]``.
        """
        return scenarios.forecast(self, start, end, every)

    def simulate(self, start: Moment, end: Moment, *, seed: Seed = None) -> gpd.GeoDataFrame:
        """Draw events from the fitted rates, uniform within each zone and slot.

        Parameters
        ----------
        start, end
            A half-open window, as in `forecast`.
        seed : int or Generator, optional
            The same seed gives the same events.

        Returns
        -------
        GeoDataFrame
            ``time``, ``type`` and points in the zones' CRS, in order of time, as `count` takes.
            Zones without shapes give the column ``zone_label`` in place of points.
        """
        return scenarios.simulate(self, start, end, seed)
