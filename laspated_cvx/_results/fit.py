"""The result of a solve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._convex.affine import Block
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts import storage as count_storage
from laspated_cvx._counts.layout import Layout
from laspated_cvx._counts.rezoning import Rezoning
from laspated_cvx._files import export, netcdf
from laspated_cvx._inference.methods import InferenceMethods
from laspated_cvx._results import storage
from laspated_cvx._results.certificate import Certificate
from laspated_cvx._results.plots import FitPlots
from laspated_cvx._results.prediction import predict
from laspated_cvx._solvers.outcome import Outcome
from laspated_cvx._space import Zones

if TYPE_CHECKING:
    from laspated_cvx._modeling import Model

_MAP_SUFFIXES = (".gpkg", ".geojson")


@dataclass(frozen=True, eq=False)
class Values:
    """A fit's variables: labelled and by name, and, unless it was loaded, flat and by identity."""

    named: Mapping[str, xr.DataArray]
    solved: Mapping[Block, Floats]


class Quantity:
    """Something that has a value in a fit."""

    def _evaluated(self, values: Values) -> xr.DataArray:
        raise NotImplementedError


class Solution(Protocol):
    """What only the model can work out about a fit. A loaded fit has the answers instead."""

    @property
    def outcome(self) -> Outcome:
        """What the solver returned."""

    def duals(self) -> dict[str, xr.DataArray]:
        """Return each constraint's multipliers."""

    def identified(self) -> Bools:
        """Mark the cells that some observation reaches."""

    def by_variable(self) -> Mapping[Block, Floats]:
        """Return each variable's flat values."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(InferenceMethods, Summarised):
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
        What `fit` chose from the data, as an account to read: its keys may change with the
        method. It is empty for a model that you stated.
    model : Model or None
        The model, unless the fit was loaded from a file.
    """

    data: Counts
    certificate: Certificate
    converged: bool
    solver: str
    method: str
    choices: dict[str, Any] = field(default_factory=dict)
    model: Model | None = None
    _rates: Floats
    _history: Floats
    _formula: dict[str, str]
    _coefficients: xr.DataArray | None = None
    # None unless the rates are βᵀx / D alone.
    _covariates: xr.DataArray | None = None
    # Arrays that describe how the fit was made; they are saved with it.
    _extras: dict[str, xr.DataArray] = field(default_factory=dict)
    # By name, unless the model's only variable is the rates or their coefficients.
    _variables: dict[str, xr.DataArray] = field(default_factory=dict)
    _solution: Solution | None = None
    _saved_duals: dict[str, xr.DataArray] = field(default_factory=dict)
    _saved_identified: Bools | None = None

    @property
    def intensity(self) -> xr.DataArray:
        """The rates over (type, zone, time), in events per hour."""
        return layout_of(self.data).label(self._rates, "intensity", units=self._units)

    @property
    def coefficients(self) -> xr.DataArray | None:
        """β of a covariate model, in events per observation and unit of covariate; or None."""
        return None if self._coefficients is None else self._coefficients.copy()

    @cached_property
    def identified(self) -> xr.DataArray:
        """False in cells that were never observed and that no penalty links to an observed one.

        The data says nothing of their rates, which are arbitrary: usually the floor.
        """
        known = self._saved_identified
        if known is None:
            solved = None if arrays_of(self.data).exposure.all() else self._solution
            known = np.array(True) if solved is None else solved.identified()
        return layout_of(self.data).label(known, "identified")

    @cached_property
    def duals(self) -> dict[str, xr.DataArray]:
        """Each constraint's multipliers, by its name.

        A multiplier is the fall in the optimum per unit by which an entry is loosened; for
        ``a == b``, per unit added to b. Those of a fit that has not converged are
        estimates. CVXPY constraints have none.
        """
        return self._saved_duals if self._solution is None else self._solution.duals()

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
        sole = {"λ": self.intensity} if self._coefficients is None else {"β": self._coefficients}
        named = self._variables or sole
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
        iteration, upper, lower = self._history.T
        index = pd.Index(iteration.astype(int), name="iteration")
        return pd.DataFrame({"upper": upper, "lower": lower, "gap": upper - lower}, index)

    @property
    def plot(self) -> FitPlots:
        """Pictures of the fit, as in ``fit.plot.map(type="EMS")``."""
        return FitPlots(self)

    def predict(self, covariates: Any) -> xr.DataArray:
        """Return λ = βᵀx / D, in events per hour, for other zones.

        Parameters
        ----------
        covariates : DataArray, DataFrame or mapping
            The same covariates as were fitted, in any form that `covariate_model` takes.
            Negative rates are set to zero, with a warning.
        """
        if self._coefficients is None or self._covariates is None:
            raise InputError(
                "predict gives a covariate model's rates, βᵀx alone, for other zones. "
                "For dates, use forecast."
            )
        return predict(self._coefficients, self.data, covariates).assign_attrs(units=self._units)

    def rezone(self, zones: Zones, *, outside: str = "keep") -> xr.DataArray:
        """Return the rates on another zoning, shared by area as in `Counts.rezone`."""
        rates = Rezoning(self.data.zones, zones).move(self._rates, outside)
        assert self.data.calendar is not None  # counts with zones come from events
        layout = Layout.of(layout_of(self.data).labels[0], zones, self.data.calendar, self.data.tz)
        return layout.label(rates, "intensity", units=self._units)

    def to_frame(self) -> pd.DataFrame:
        """Return one row per cell, with its counts, ``intensity`` and ``identified``."""
        frame = self.data.to_frame()
        return frame.assign(
            intensity=self._rates.ravel(), identified=self.identified.values.ravel()
        )

    def export(self, path: str | PathLike[str]) -> None:
        """Write the rates for other programs, in the format that the suffix names.

        ``.csv``, ``.csv.gz`` and ``.parquet`` hold `to_frame`. ``.gpkg`` and ``.geojson`` hold a
        feature per type and zone, with its mean ``intensity`` over the observed hours.
        """
        if Path(path).suffix.lower() not in _MAP_SUFFIXES:
            return export.write_table(self.to_frame(), path)
        if (zones := self.data.zones) is None:
            raise InputError("These counts have no zones to draw. Export a .csv or .parquet file.")
        hours = self.data.exposure.sum("time")
        expected = (self.intensity * self.data.exposure).sum("time")
        columns = {"arrivals": self.data.arrivals.sum("time"), "exposure": hours}
        table = xr.Dataset(
            columns | {"intensity": expected / hours.where(hours > 0)}
        ).to_dataframe()
        shapes = zones.frame.geometry
        shapes = shapes.iloc[np.tile(np.arange(len(zones)), hours.sizes["type"])].reset_index(
            drop=True
        )
        return export.write_table(shapes.to_frame("geometry").join(table.reset_index()), path)

    def save(self, path: str | PathLike[str]) -> None:
        """Save the fit with its counts, zones and calendar to one netCDF file, atomically."""
        netcdf.write(path, "fit", storage.to_groups(self))

    @property
    def _units(self) -> str:
        return f"events per {layout_of(self.data).unit.removesuffix('s')}"

    def _summary(self) -> tuple[str, dict[str, str]]:
        proof, events = self.certificate, arrays_of(self.data).arrivals.sum()
        expected = np.sum(self._rates * arrays_of(self.data).exposure)
        state = "converged" if self.converged else "NOT converged"
        rows = self._formula | {
            "solver": f"{self.solver} ({self.method})",
            "iterations": f"{self._history[-1, 0]:,.0f}",
            "objective": f"{proof.upper:.12g}, at most {proof.gap:.2g} above the optimum",
            "relative gap": f"{proof.relative_gap:.2g}, {state} ({proof.bound} bound)",
            "events": f"{expected:,.1f} fitted, {events:,.0f} observed",
        }
        if unknown := int((~self.identified.values).sum()):
            rows["not identified"] = f"{unknown:,} cells that no observation reaches"
        for name, value in self.choices.items():
            rows[f"chose {name}"] = fill(
                ", ".join(value) if isinstance(value, dict) else str(value)
            )
        return f"Fit, in {self._units}", rows | ({"note": fill(proof.note)} if proof.note else {})


def load(path: str | PathLike[str]) -> Any:
    """Read a `Fit` or `Counts` that its ``save`` method wrote."""
    kind, groups = netcdf.read(path)
    if kind not in ("fit", "counts"):
        raise InputError(f"{path} holds a {kind!r}, which this release cannot read.")
    return (
        Fit(**storage.from_groups(groups))
        if kind == "fit"
        else Counts(*count_storage.from_groups(groups))
    )
