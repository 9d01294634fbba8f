"""What all inference starts from: rates, and the counts that they were fitted to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import xarray as xr

from laspated_cvx._base.arrays import Amounts, Bools, Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.days import Time
from laspated_cvx._counts.partly import PartlyKnown, partly_known
from laspated_cvx._inference.dated.covariates import DatedCovariates
from laspated_cvx._inference.dated.parts import Dated, Outlook
from laspated_cvx._inference.excitation import Baseline, Excitation
from laspated_cvx._inference.laplace import Laplace
from laspated_cvx._time.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Linear:
    """Rates that are λ = βᵀx / D, and nothing else."""

    coefficients: xr.DataArray
    covariates: xr.DataArray


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Rates over (type, zone, time), whatever model or solver gave them."""

    data: Counts
    rates: Floats
    # It may cost as much as a solve, so it is called only if `identified` is needed.
    find_identified: Callable[[], Bools]
    linear: Linear | None = None
    has_coefficients: bool = False
    # Whether the rates are those of the events without a location too.
    partial: bool = False
    # The variables inside exp, and draws of their errors, which cost many solves.
    effects: Mapping[str, xr.DataArray] = field(default_factory=dict)
    find_laplace: Callable[[], Laplace] | None = None
    dated: Dated | None = None
    excitation: Excitation | None = None

    @cached_property
    def partly_known(self) -> PartlyKnown | None:
        """The events behind the rates that have no one cell, if there are any."""
        return partly_known(self.data, unlocated=self.partial)

    @cached_property
    def arrivals(self) -> Amounts:
        """M, over the cells. In a partial fit, the rates share out the partly known events."""
        if self.partial and self.partly_known is not None:
            return self.partly_known.shared(self.rates)
        return arrays_of(self.data).arrivals

    @property
    def exposure(self) -> Floats:
        """E, with length 1 on the axes along which it does not vary."""
        return arrays_of(self.data).exposure

    @property
    def units(self) -> str:
        """The units of the rates."""
        return rate_units(self.data)

    @property
    def intensity(self) -> xr.DataArray:
        """The rates with their labels."""
        return layout_of(self.data).label(self.rates, "intensity", units=self.units)

    @cached_property
    def identified(self) -> xr.DataArray:
        """True in the cells that some observation reaches."""
        return layout_of(self.data).label(self.find_identified(), "identified")

    @cached_property
    def laplace(self) -> Laplace | None:
        """The Laplace approximation, if the fit has a model of effects with smooth terms."""
        return None if self.find_laplace is None else self.find_laplace()

    def with_baseline(self, baseline: "Estimate", weight: float) -> "Estimate":
        """Take the effects of a baseline b, for rates that are near b (M + a) / (E b + a)."""
        rates = self.rates

        def find() -> Laplace:
            assert baseline.laplace is not None
            expected, factor = baseline.rates * baseline.exposure, rates / baseline.rates
            return baseline.laplace.with_ratio(expected, baseline.arrivals, weight, factor)

        return replace(self, effects=baseline.effects, find_laplace=baseline.find_laplace and find)

    def given(self, covariates: DatedCovariates | None) -> "Estimate":
        """Take the values of covariates on more dates."""
        if covariates is None:
            return self
        if (own := self.excitation) is not None and (dated := own.baseline.dated) is not None:
            baseline = replace(own.baseline, dated=dated.given(covariates, self.data))
            return replace(self, excitation=replace(own, baseline=baseline))
        if self.dated is None:
            raise InputError("covariates= needs a fit from lsp.fit(dated=True, covariates=...).")
        return replace(self, dated=self.dated.given(covariates, self.data))

    def excited(self, baseline: xr.DataArray, variables: Mapping[str, xr.DataArray]) -> "Estimate":
        """Read the rates as self-exciting. The dated parts are then those of the baseline."""
        excitation = Excitation.of(self.data, Baseline(baseline, self.dated), variables)
        return replace(self, excitation=excitation, dated=None)

    def outlook(self, line: Timeline) -> Outlook | None:
        """Return the dated parts in some pieces of time, if the fit has any."""
        if self.dated is None:
            return None
        return Outlook(self.dated, self.data, Time.of(line, self.data.tz))

    def linear_for(self, purpose: str, advice: str) -> Linear:
        """Return the covariate structure, or say why there is none."""
        if self.linear is not None:
            return self.linear
        reason = "has no coefficients"
        if self.has_coefficients:
            reason = "uses its coefficients with other variables or under exp"
        raise InputError(
            f"{purpose} needs a covariate fit. The rates of a covariate model are βᵀx / D alone, "
            f"but this model {reason}. {advice}"
        )


def rate_units(data: Counts) -> str:
    """Return the units of rates that are fitted to some counts."""
    return f"events per {layout_of(data).unit.removesuffix('s')}"
