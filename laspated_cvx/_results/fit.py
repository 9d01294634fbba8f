"""The result of a solve: a thin front to inference, pictures and files."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from functools import cached_property, partial
from os import PathLike
from textwrap import fill
from typing import TYPE_CHECKING, Any, Literal

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import DIMS, Bools, Floats
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts import Counts, arrays_of
from laspated_cvx._counts.covariates import Covariates
from laspated_cvx._counts.grouping import By, Labels
from laspated_cvx._formats import tables
from laspated_cvx._formats.fits import Findings, SavedFit, read_saved, save_fit
from laspated_cvx._inference import (
    DispersionTest,
    cascades,
    dispersion,
    intervals,
    prediction,
    residuals,
    scenarios,
)
from laspated_cvx._inference.arguments import Method, Moment, ResidualKind, Seed
from laspated_cvx._inference.dated.covariates import DatedCovariates
from laspated_cvx._inference.dated.parts import Dated
from laspated_cvx._inference.estimate import Estimate, Linear
from laspated_cvx._inference.stretches import Every, Stretches
from laspated_cvx._plot.fits import FitPlots, Progress
from laspated_cvx._results.hot_spots import HotSpots, hot_spots, zone_trends
from laspated_cvx._results.solution import Certificate, Quantity, Solution, Values
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._space import Zones
from laspated_cvx._space.inputs import Layer

if TYPE_CHECKING:
    from laspated_cvx._modeling import Model
    from laspated_cvx._selection import Backtest


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Summarised):
    """Fitted rates with their certificate. Made by `Model.solve`, `fit` or `load`.

    Attributes
    ----------
    data : Counts
        The counts that were fitted, with their zones and calendar.
    certificate : Certificate
        Bounds on the optimum, taken at these rates.
    converged : bool
        Whether the gap is within the tolerance.
    solver, method : str
        The solver that ran, and the method that it took for this model's structure.
    choices : dict
        What `fit` or `Model.tune` chose from the data, as an account to read: its keys may change
        with the method. It is empty after a plain solve.
    model : Model or None
        The model, unless the fit was loaded from a file.
    baseline : Fit or None
        From `fit`: the tuned fit of `additive_model`, with its own model and certificate.
    dated : dict of Fit
        From ``fit(dated=True)``: the fits of the ``"totals"`` by date and, with several types or
        zones, of their ``"shares"``. Each has its own model and certificate. Otherwise empty.
    """

    data: Counts
    certificate: Certificate
    converged: bool
    solver: str
    method: str
    choices: dict[str, Any] = field(default_factory=dict)
    model: Model | None = None
    baseline: Fit | None = None
    dated: dict[str, Fit] = field(default_factory=dict)
    _findings: Findings
    _solution: Solution | None = None
    _known_duals: dict[str, xr.DataArray] = field(default_factory=dict)
    _known_identified: Bools | None = None

    @property
    def intensity(self) -> xr.DataArray:
        """The rates over (type, zone, time), in events per hour."""
        return self._estimate.intensity

    @property
    def coefficients(self) -> xr.DataArray | None:
        """β of a covariate model, in events per observation and unit of covariate; or None."""
        beta = self._findings.coefficients
        return None if beta is None else beta.copy()

    @property
    def branching(self) -> xr.DataArray | None:
        """Σ (α + γ) of a `self_exciting_model`, by type: the events that one triggers; or None."""
        excitation = self._estimate.excitation
        return None if excitation is None else excitation.branching

    @property
    def weights(self) -> dict[str, float]:
        """The value that each `Weight` of the model had in this fit, by name."""
        return dict(self._findings.weights)

    @property
    def identified(self) -> xr.DataArray:
        """False in cells that were never observed and that no penalty links to an observed one.

        The data says nothing of their rates, which are arbitrary: usually the floor.
        """
        return self._estimate.identified

    @cached_property
    def duals(self) -> dict[str, xr.DataArray]:
        """Each constraint's multipliers, by its name.

        A multiplier is the fall in the optimum per unit by which an entry is loosened; for
        ``a == b``, per unit added to b. Those of a fit that has not converged are
        estimates. CVXPY constraints have none.
        """
        return self._known_duals if self._solution is None else self._solution.duals()

    def value(self, expression: Quantity | str) -> xr.DataArray:
        """Return the value of a variable, or of an expression in the model's variables.

        Parameters
        ----------
        expression : Expression, the result of `exp`, or str
            A name gives the variable of that name. A loaded fit has no model, so there an
            expression's variables are found by their names.

        Returns
        -------
        DataArray
            Over the expression's own dimensions, and in its units.
        """
        beta = self._findings.coefficients
        named = self._findings.variables or ({"λ": self.intensity} if beta is None else {"β": beta})
        if isinstance(expression, Quantity):
            solved = {} if self._solution is None else self._solution.by_variable()
            return expression._evaluated(Values(named, solved))
        if not isinstance(expression, str) or expression not in named:
            given = repr(expression) if isinstance(expression, str) else type(expression).__name__
            raise InputError(
                f"value takes an expression or one of {listed(named, 12)}, not {given}."
            )
        return named[expression].copy()

    @property
    def history(self) -> pd.DataFrame:
        """The best upper and lower bound, and their gap, by iteration."""
        iteration, upper, lower = self._findings.history.T
        index = pd.Index(iteration.astype(int), name="iteration")
        return pd.DataFrame({"upper": upper, "lower": lower, "gap": upper - lower}, index)

    @property
    def plot(self) -> FitPlots:
        """Pictures of the fit, as in ``fit.plot.map(type="EMS")``."""
        progress = Progress(
            self.history, self.solver, self.certificate.relative_gap, self.converged
        )
        return FitPlots(self._estimate, progress)

    def predict(self, covariates: Covariates) -> xr.DataArray:
        """Return λ = βᵀx / D, in events per hour, for other zones.

        Parameters
        ----------
        covariates : DataArray, DataFrame or mapping
            The same covariates as were fitted, in any form that `covariate_model` takes.
            Negative rates are set to zero, with a warning.
        """
        return prediction.predict(self._estimate, covariates)

    def rezone(self, zones: Zones, *, outside: Literal["keep", "drop"] = "keep") -> xr.DataArray:
        """Return the rates on another zoning, shared by area as in `Counts.rezone`."""
        return prediction.rezone(self._estimate, zones, outside)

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
            estimated baseline. ``"model"`` trusts a covariate model, or reads the penalties on
            effects inside `exp` as priors. ``"auto"`` takes it for a covariate model if the
            counts' totals agree with the covariates and few rates are held up by the floor, and
            ``"pooled"`` otherwise.
        dispersion : float
            The counts' variance over their mean, such as ``fit.dispersion(by=by).ratio``. A
            value below 1 counts as 1, so no interval is narrower than Poisson counts allow.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper``, with the attributes ``level`` and ``method``.
            A sum with cells of which nothing is known has an infinite ``upper``.
        """
        return intervals.interval(
            self._estimate, by, weights, level, method, dispersion, counts=False
        )

    def coefficient_interval(
        self, *, level: float = 0.9, dispersion: float | DispersionTest = 1.0
    ) -> xr.Dataset:
        """Return β ± z · standard error for a covariate fit, from its Fisher information.

        The parameters are those of `rate_interval`. The Dataset has ``estimate``, ``lower``,
        ``upper`` and ``standard_error``, in the units of `coefficients`.
        """
        return intervals.coefficient_interval(self._estimate, level, dispersion)

    def effect(self, name: str, *, level: float = 0.9) -> xr.Dataset:
        """Return a variable inside `exp` as factors on the rate, with limits.

        The factor is exp(θ − its means along each dimension of zones or times), since those means
        could as well belong to a coarser effect. If something multiplies θ, the factor is for
        one unit of that. The limits are those of the Laplace approximation, which reads the
        penalties as priors.

        A covariate of a dated fit is over ``value``: against 0 if it is 0 or 1, and else against
        its median. The other dated parts are ``"level"``, ``"season"``, ``"holidays"``,
        ``"type drift"`` and ``"zone drift"``.

        Parameters
        ----------
        name : str
            The name of the variable, covariate or dated part.
        level : float
            The share of intervals that should hold the truth.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper``, over the variable's dimensions. The limits are
            NaN for a loaded fit's variables, and with absolute values or constraints that tie
            effects.
        """
        return intervals.effect(self._estimate, name, level)

    def prediction_interval(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        *,
        every: Every = None,
        covariates: DatedCovariates | None = None,
        exposure: ArrayLike | None = None,
        by: By = DIMS,
        level: float = 0.9,
        method: Method = "auto",
        dispersion: float | DispersionTest | Literal["auto"] = 1.0,
    ) -> xr.Dataset:
        """Return intervals for new counts: Poisson noise on top of the rates' uncertainty.

        Those of a dated fit also allow for the drift, shocks and clusters that are to come.

        Parameters
        ----------
        start, end
            A half-open local window, as in `forecast`.
        every : str, float or Calendar, optional
            As in `forecast`: an interval for each stretch, along ``start`` in place of ``time``.
        covariates : optional
            As in `forecast`.
        exposure : float or DataArray, optional
            In place of a window: the hours for which each cell will be observed.
        by, level, method
            As in `rate_interval`.
        dispersion : float or "auto"
            As in `rate_interval`. For a window, ``"auto"`` gives each sum the variation that the
            fitted periods show, as `simulate` does for replicates.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper``, in events. The limits are whole numbers, and
            belong to the interval.
        """
        if not (start is None) == (end is None) != (exposure is None):
            raise InputError("Give either start and end, or exposure= in hours.")
        if start is not None and end is not None:
            estimate = self._estimate.given(covariates)
            if (excitation := estimate.excitation) is not None:
                if method != "auto" or dispersion not in (1, "auto"):
                    raise InputError(
                        "Self-exciting intervals are simulated: give no method or dispersion."
                    )
                return cascades.prediction_interval(excitation, start, end, every, by, level)
            stretches = Stretches.of(self.data, start, end, every)
            return intervals.window_interval(estimate, stretches, by, level, method, dispersion)
        if every is not None or covariates is not None or isinstance(dispersion, str):
            raise InputError(
                "every=, covariates= and dispersion='auto' need start and end, not exposure=."
            )
        if self.dated:
            warn("exposure= has no dates, so the dated parts are left out. Give start and end.")
        return intervals.interval(
            self._estimate, by, exposure, level, method, dispersion, counts=True
        )

    def score(self, data: Counts, *, floor: float = 1e-6) -> float:
        """Return the mean Poisson deviance of new counts. Lower is better.

        This is the mean of 2 (M log(M / μ) − M + μ) over the cells that were observed, where
        μ = E · max(λ, floor). For a dated fit, λ is the mean rate on the dates of the new counts.
        A self-exciting fit is scored one step ahead, given earlier events.

        Parameters
        ----------
        data : Counts
            Counts with the fit's types, zones and calendar.
        floor : float
            The least rate, in events per hour.
        """
        return residuals.score(self._estimate, data, floor)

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
        return residuals.residuals(self._estimate, data, by, kind, seed)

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
        return residuals.calibration(self._estimate, data, bins, level)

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
        return dispersion.dispersion(self._estimate, by, alike)

    def forecast(
        self,
        start: Moment,
        end: Moment,
        *,
        every: Every = None,
        covariates: DatedCovariates | None = None,
    ) -> xr.DataArray:
        """Return the expected events λ · hours in a window, over (type, zone, time).

        Parameters
        ----------
        start, end
            A half-open window in local time. Holidays and clock changes count as they fall.
        every : str, float or Calendar, optional
            A length such as ``"1D"``, ``"1 week"`` or ``"1 month"``; a number if time is one.
            The result is then over (type, zone, start), by stretches of real time. ``start``
            holds readings of the local clock, and names the time zone in ``attrs["tz"]``.
            With a `Calendar`, such as a roster, a stretch is an unbroken run of one of its slots,
            which the coordinate ``shift`` names.
        covariates : optional
            For a dated fit: values by date, as in `fit`, in place of those that it was given. A
            date without a value takes the usual one for its time of year, with a warning.
        """
        estimate = self._estimate.given(covariates)
        if estimate.excitation is not None:
            return cascades.forecast(estimate.excitation, start, end, every)
        return scenarios.forecast(estimate, start, end, every)

    def simulate(
        self,
        start: Moment,
        end: Moment,
        *,
        replicates: int | None = None,
        covariates: DatedCovariates | None = None,
        seed: Seed = None,
    ) -> gpd.GeoDataFrame:
        """Draw events from the fitted rates, uniform within each zone and slot.

        Parameters
        ----------
        start, end
            A half-open window, as in `forecast`.
        replicates : int, optional
            Draw this many futures that vary as real ones do: each has its own error in the rates,
            and the shocks and clusters that the fitted periods show. The columns ``replicate``
            and ``zone_label`` are added. Without it, the draw is Poisson at the fitted rates.
        covariates : optional
            As in `forecast`.
        seed : int or Generator, optional
            The same seed gives the same events.

        Returns
        -------
        GeoDataFrame
            ``time``, ``type`` and points in the zones' CRS, in order of time, as `count` takes.
            Zones without shapes give the column ``zone_label`` in place of points.
        """
        estimate = self._estimate.given(covariates)
        if estimate.excitation is not None:
            return cascades.simulate(estimate.excitation, start, end, seed, replicates)
        return scenarios.simulate(estimate, start, end, seed, replicates)

    def hot_spots(self, share: float, *, level: float = 0.9, **labels: object) -> HotSpots:
        """Return the zones with the highest fitted rates per area, up to a share of the area.

        A dated fit takes the shares with which its window ends, without their season.

        Parameters
        ----------
        share : float
            Such as 0.1. Zones without shapes count as equal in area.
        level : float
            The share of intervals that should hold the truth.
        **labels
            The cells that count, as for ``plot.map``: ``type="EMS", hour=slice(8, 17)``.
        """
        return hot_spots(self._estimate, share, level, labels)

    def zone_trends(self, *, level: float = 0.9, **labels: object) -> pd.DataFrame:
        """Tell which zones' shares of the fitted events are rising or falling.

        A share is fitted as a · change^t, with t from 0 at the start of the counts to 1 at their
        end. The parameters are those of `hot_spots`.

        Returns
        -------
        DataFrame
            By zone: its ``events`` and ``share``; the change as ``estimate``, ``lower`` and
            ``upper``; and ``trend``, which is ``"rising"``, ``"falling"`` or ``"unclear"``. On
            average, at most 1 − level of the zones that are called rising or falling are not.
        """
        return zone_trends(self._estimate, level, labels)

    def report(
        self,
        path: str | PathLike[str],
        *,
        horizon: str | float | timedelta | None = None,
        start: Moment | None = None,
        every: Every = None,
        covariates: DatedCovariates | None = None,
        level: float = 0.9,
        backtest: int | Backtest = 4,
        title: str | None = None,
        event_noun: str = "events",
        zone_noun: str = "zone",
        names: Mapping[Hashable, str] | None = None,
        zones: Zones | Layer | None = None,
    ) -> None:
        """Write the forecast for people who know no statistics: as one page, or as a workbook.

        The page says how many events to expect, where and when, what is changing, and how well
        such forecasts did in the past. It needs no network. Where a fit cannot answer one of
        these, the page says why.

        Parameters
        ----------
        path : str or path
            Its name ends in ``.html`` for the page, ``.xlsx`` for the workbook, or ``.csv`` for
            the table by zone, type and period.
        horizon : str, timedelta or number, optional
            How far ahead. The default is ``"12 weeks"``; a year if slots are longer than a week;
            and one period if time is plain numbers.
        start : optional
            In local time. The default is the end of the counts.
        every : optional
            The periods of the tables, as in `forecast`. The default suits the horizon.
        covariates, level
            As in `prediction_interval`.
        backtest : int or Backtest
            At most this many forecasts are made from earlier dates, each of which costs a fit. That
            is possible for the fits of `fit`. For any other model, give the result of `backtest`.
        title : str, optional
        event_noun, zone_noun : str
            What to call several events and one zone, such as ``"calls"`` and ``"district"``.
        names : mapping, optional
            Names to show for zones, by label.
        zones : Zones or layer, optional
            The shapes, for counts that have none, as in ``plot.map``.
        """
        # A report makes fits of its own, so it is built on top of this class.
        from laspated_cvx._report import Request, Wording, write_report

        request = Request(horizon, start, every, covariates, level, backtest)
        write_report(self, path, request, Wording(title, event_noun, zone_noun, names or {}), zones)

    def to_frame(self) -> pd.DataFrame:
        """Return one row per cell, with its counts, ``intensity`` and ``identified``."""
        return tables.cell_table(self._estimate)

    def export(self, path: str | PathLike[str]) -> None:
        """Write the rates for other programs, in the format that the suffix names.

        ``.csv``, ``.csv.gz`` and ``.parquet`` hold `to_frame`. ``.gpkg`` and ``.geojson`` hold a
        feature per type and zone, with its mean ``intensity`` over the observed hours.
        """
        tables.export(self._estimate, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Save the fit with its counts, zones and calendar to one netCDF file, atomically."""
        save_fit(self._saved(), path)

    def _saved(self) -> SavedFit:
        return SavedFit(
            data=self.data,
            findings=self._findings,
            identified=self.identified.values,
            duals=self.duals,
            **asdict(self.certificate),
            converged=self.converged,
            solver=self.solver,
            method=self.method,
            choices=self.choices,
            baseline=None if self.baseline is None else self.baseline._saved(),
            dated={name: each._saved() for name, each in self.dated.items()},
        )

    @cached_property
    def _estimate(self) -> Estimate:
        found, solution = self._findings, self._solution
        beta, x = found.coefficients, found.covariates
        own = Estimate(
            data=self.data,
            rates=found.rates,
            partial=found.partial,
            # Not a method: a cycle would keep a dropped fit's arrays until the collector ran.
            find_identified=partial(_identified, self.data, self._solution, self._known_identified),
            linear=None if beta is None or x is None else Linear(beta, x),
            has_coefficients=any("covariate" in each.dims for each in found.variables.values()),
            effects={name: found.variables[name] for name in found.effects},
            find_laplace=solution.laplace if solution and solution.has_laplace else None,
            dated=found.dated,
        )
        if found.unexcited is not None:
            return own.excited(found.unexcited, found.variables)
        if self.baseline is None:
            return own
        return own.with_baseline(self.baseline._estimate, self.choices["prior_weight"])

    def _summary(self) -> tuple[str, dict[str, str]]:
        proof, estimate = self.certificate, self._estimate
        events, expected = estimate.arrivals.sum(), np.sum(estimate.rates * estimate.exposure)
        state = "converged" if self.converged else "NOT converged"
        rows = self._findings.formula | {
            "solver": f"{self.solver} ({self.method})",
            "iterations": f"{self._findings.history[-1, 0]:,.0f}",
            "objective": f"{proof.upper:.12g}, at most {proof.gap:.2g} above the optimum",
            "relative gap": f"{proof.relative_gap:.2g}, {state} ({proof.bound} bound)",
            "events": f"{expected:,.1f} fitted, {events:,.0f} observed",
        }
        if (ratio := self.branching) is not None:
            rows["branching"] = fill(
                ", ".join(f"{k} {v:.3g}" for k, v in ratio.to_series().items())
            )
        if unknown := int((~self.identified.values).sum()):
            rows["not identified"] = f"{unknown:,} cells that no observation reaches"
        if (baseline := self.baseline) is not None:
            what = f"the additive model, with {len(baseline.weights)} weights"
            rows["baseline"] = f"{what}\n{_proof_text(baseline)}"
        rows |= {f"dated {name}": _proof_text(each) for name, each in self.dated.items()}
        for name, value in self.choices.items():
            if self.baseline is not None and name in _KEPT_FOR_PROGRAMS and not value:
                continue
            rows[f"chose {name}"] = fill(
                ", ".join(value) if isinstance(value, dict | list) else str(value)
            )
        return f"Fit, in {estimate.units}", rows | (
            {"note": fill(proof.note)} if proof.note else {}
        )


# An automatic fit no longer chooses these, but programs may read them.
_KEPT_FOR_PROGRAMS = ("zone_weight", "time_weight")


def _proof_text(part: Fit) -> str:
    """Return what a part of a fit prints of its own certificate."""
    rows = part._summary()[1]
    return f"objective {rows['objective']}\nrelative gap {rows['relative gap']}"


def _identified(data: Counts, solution: Solution | None, known: Bools | None) -> Bools:
    if known is not None:
        return known
    if solution is None or arrays_of(data).exposure.all():
        return np.array(True)
    return solution.identified()


def new_fit(
    model: Model,
    findings: Findings,
    solution: Solution,
    *,
    certificate: Certificate,
    converged: bool,
    solver: str,
) -> Fit:
    """Put together the result of a solve."""
    return Fit(
        data=model.data,
        certificate=certificate,
        converged=converged,
        solver=solver,
        method=solution.outcome.method,
        model=model,
        _findings=findings,
        _solution=solution,
    )


def findings_of(fit: Fit) -> Findings:
    """Return the arrays behind a fit, for use inside the package."""
    return fit._findings


def estimate_of(fit: Fit) -> Estimate:
    """Return what inference and pictures start from, for use inside the package."""
    return fit._estimate


def outcome_of(fit: Fit) -> Outcome:
    """Return what the solver gave for a fit that has its model."""
    assert fit._solution is not None
    return fit._solution.outcome


def covariance_of(fit: Fit, name: str) -> Floats:
    """Return the covariance of a variable with few entries, in a fit that has its model."""
    assert fit._solution is not None
    return fit._solution.covariance(name)


def with_dates(fit: Fit, dated: Dated, fits: dict[str, Fit], choices: dict[str, object]) -> Fit:
    """Return a fit of the mean rates with its dated parts, and the fits that gave them."""
    return replace(
        fit,
        dated=fits,
        converged=fit.converged and all(each.converged for each in fits.values()),
        choices=fit.choices | choices,
        _findings=replace(fit._findings, dated=dated),
    )


def with_identified(fit: Fit, identified: Bools) -> Fit:
    """Return the same fit, for a caller that knows better than its model which cells are known."""
    return replace(fit, _known_identified=identified)


# Any, since a union would make a type checker refuse load(path).intensity.
def load(path: str | PathLike[str]) -> Any:
    """Read a `Fit` or `Counts` that its ``save`` method wrote, or the command's ``zones.nc``."""
    saved = read_saved(path)
    return _loaded(saved) if isinstance(saved, SavedFit) else saved


def _loaded(saved: SavedFit) -> Fit:
    proof = Certificate(upper=saved.upper, lower=saved.lower, bound=saved.bound, note=saved.note)
    return Fit(
        data=saved.data,
        certificate=proof,
        converged=saved.converged,
        solver=saved.solver,
        method=saved.method,
        choices=saved.choices,
        baseline=None if saved.baseline is None else _loaded(saved.baseline),
        dated={name: _loaded(each) for name, each in saved.dated.items()},
        _findings=saved.findings,
        _known_duals=saved.duals,
        _known_identified=saved.identified,
    )
