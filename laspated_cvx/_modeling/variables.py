"""The kinds of unknown: free effects, a rate per cell, and coefficients of covariates."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from laspated_cvx._base.arrays import DIMS, Floats, Ints, compact
from laspated_cvx._base.errors import InfeasibleError, InputError, listed, warn
from laspated_cvx._base.labels import aligned, in_order, numbers, shape_of, spread
from laspated_cvx._convex.affine import Affine
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.counts import check_counts
from laspated_cvx._counts.covariates import Covariates, as_covariates, coefficient_sets
from laspated_cvx._counts.grouping import By, axes_of
from laspated_cvx._modeling.expression import Constraint, Expression, Unknown
from laspated_cvx._modeling.frames import Frame, Groups
from laspated_cvx._modeling.polyhedra import Region, generators


class _EachSlot(tuple[str, ...]):
    """The default ``by`` of coefficients, told apart from one that the caller gave."""


EACH_SLOT = _EachSlot(("type", "time"))


def of_counts(data: Counts, name: str, labels: xr.DataArray) -> Floats:
    """Return the counts' arrivals, observations, exposure or durations, aligned with labels."""
    if labels is not layout_of(data).cells:
        return aligned(getattr(data, name), labels, "The counts")
    # Counts are checked when they are made and never change, so even whole ones are not copied.
    return layout_of(data).durations if name == "durations" else getattr(arrays_of(data), name)


def _check_name(name: object) -> None:
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"A variable's name must be text, not {name!r}.")


class Variable(Unknown):
    """Free numbers, one for each combination of the labels in ``by``: an effect.

    Variables add, and spread by label: one by ``hour`` reaches every time with that hour. Inside
    `exp` they are in units of log λ, and otherwise in events per hour.

    Parameters
    ----------
    data : Counts
        Gives the labels.
    by : str, DataArray, mapping, or a sequence of them
        What is kept apart, as in `Fit.rate_interval`: names of dimensions or of coordinates such
        as ``"hour"``, or one label per position, as in ``{"time": shifts}``. The variable adds
        nothing at a position whose label is missing. ``()`` is one number.
    name : str, optional
        Its name in formulas, in messages and in a saved fit.
    """

    _is_effect = True

    def __init__(self, data: Counts, by: By, *, name: str | None = None) -> None:
        check_counts(data)
        _check_name(name)
        cells, axes = layout_of(data).cells, axes_of(data, by)
        dims = tuple(axis.name for _, axis in axes)
        groups: dict[Hashable, Groups] = {}
        for dim, axis in axes:
            if axis.grouped:
                groups[axis.name] = Groups(
                    dim, axis.codes, pd.Index(axis.coords[axis.name][1], tupleize_cols=False)
                )
            elif sum(other == dim for other, _ in axes) > 1:
                raise InputError(f"by names {dim!r} itself, and also groups it. Keep one of them.")
        labels = cells
        if dims != DIMS or groups:
            whole = [name for name in dims if name not in groups]
            labels = cells.isel({dim: 0 for dim in DIMS if dim not in whole}, drop=True)
            labels = (
                labels.expand_dims({k: v.labels.to_numpy() for k, v in groups.items()})
                if groups
                else labels
            )
            labels = labels if labels.dims == dims else labels.transpose(*dims)
        usual = f"θ[{', '.join(map(str, dims))}]" if dims else "θ"
        super().__init__(data, Frame(labels, cells, groups), name or usual)
        self._is_named = name is not None


class Intensity(Unknown):
    """The unknown arrival rate λ of every (type, zone, time) cell, in events per hour.

    Parameters
    ----------
    data : Counts
        Gives the labels.
    baseline : DataArray, optional
        Positive rates b, in events per hour, over any of the dimensions. Then λ = b · r, and
        penalties on `ratio` smooth the ratio r in place of the rate.
    """

    _is_sole = True

    def __init__(self, data: Counts, *, baseline: xr.DataArray | None = None) -> None:
        check_counts(data)
        cells, scale = layout_of(data).cells, None
        if baseline is not None:
            scale = aligned(baseline, cells, "The baseline", negative=False)
            if not scale.all():
                raise InputError("The baseline must be positive, but it is zero in some cells.")
        super().__init__(data, Frame(cells, cells), "λ", scale)

    @property
    def ratio(self) -> Expression:
        """The rate divided by the baseline. Without a baseline, the rate itself."""
        return self._like(
            replace(self._map, scale=np.ones(())), "λ" if self._map.is_variable else "r"
        )


class Coefficients(Unknown):
    """The unknown coefficients β of covariates x, where βᵀx = λ · D events per observation.

    Parameters
    ----------
    data : Counts
        Gives the labels and the slots' durations D.
    covariates : DataArray, Dataset, DataFrame, mapping or list, optional
        A DataArray with a ``covariate`` dimension and any of type, zone and time; named
        DataArrays; or a table with a row per zone. Default: ``data.covariates``. In place of
        ``time`` a DataArray may have one of its coordinates, such as ``date`` or ``hour``.
    by : sequence of str
        What the coefficients are separate for: ``"type"``, ``"zone"``, ``"time"``, or
        coordinates along them such as ``"hour"``. They are shared across the rest. β has these
        dimensions, then ``covariate``. For counts by date the default is ``("type", "slot")``.
    """

    def __init__(
        self,
        data: Counts,
        covariates: Covariates | None = None,
        *,
        by: str | Sequence[str] = EACH_SLOT,
        name: str | None = None,
    ) -> None:
        check_counts(data)
        _check_name(name)
        cells = layout_of(data).cells
        given = as_covariates(data.covariates if covariates is None else covariates, cells)
        self._covariates = in_order(given, cells, "The covariates")
        by = ("type", "slot") if by is EACH_SLOT and layout_of(data).by_date else by
        self._by = tuple(by) if isinstance(by, list | tuple) else (str(by),)
        labels = _coefficient_labels(cells, self._by, given.indexes["covariate"])
        self._cells = cells
        groups = {each: Groups.of_coordinate(cells, each) for each in self._by if each not in DIMS}
        super().__init__(data, Frame(labels, cells, {**groups}), name or "β")
        self._is_named = name is not None
        self._check_durations()

    def _check_durations(self) -> None:
        """Warn if one β serves slots of unequal length, and no covariate allows for that."""
        hours = compact(layout_of(self._data).durations)
        if hours.size == 1 or hours.min() == hours.max():
            return
        sets = compact(coefficient_sets(self._labels, self._cells))
        x = spread(self._covariates, (*self._cells.dims, "covariate"))

        def varies(values: Floats) -> bool:
            """Tell whether values differ between the times of one zone that share a β."""
            values, own = np.broadcast_arrays(values, sets)
            times = pd.DataFrame(values.reshape(-1, values.shape[2]).T).groupby(own[0, 0])
            return not np.allclose(times.min(), times.max(), rtol=1e-9, atol=0)

        per_hour = (each / hours for each in np.moveaxis(x, -1, 0) if each.any())
        if varies(hours) and all(map(varies, per_hour)):
            warn(
                f"One β serves slots that last from {hours.min():,g} to {hours.max():,g} hours. "
                "βᵀx counts events per observation, so the coefficients will show these unequal "
                "durations as changes of rate. Multiply the covariates by data.durations, or "
                "add 'time' to by=."
            )

    @cached_property
    def expected(self) -> Expression:
        """βᵀx: the expected events in one observation of each cell."""
        values = spread(self._covariates, (*self._cells.dims, "covariate"))
        sets, cells = self._frame.relabelled(self._set_labels), Frame(self._cells, self._cells)
        image = self._products(values, sets.spread_to(cells, "β")[0], self._cells.shape)
        return Expression(self._unknowns, image, cells, f"{self._text}ᵀx")

    @cached_property
    def rate(self) -> Expression:
        """λ = βᵀx / D, in events per hour."""
        per_hour = 1 / of_counts(self._data, "durations", self._cells)
        return self.expected._like(self.expected._map.times(per_hour), "λ")

    def at_corners(self, box: Region) -> Expression:
        """Return βᵀx at every corner of a box, or another bounded polyhedron, of covariate values.

        βᵀx is linear in x, so ``beta.at_corners(box) >= floor`` holds it above the floor on
        the whole box.

        Parameters
        ----------
        box : mapping, DataFrame or list
            In any form that `positive_over` takes, with no open side.
        """
        corners, directions = generators(box, self._labels.indexes["covariate"])
        if len(directions):
            raise InputError("The region is unbounded. Close it, or use positive_over(region).")
        return self._at(corners)

    def positive_over(self, region: Region, *, floor: float = 0.0) -> Constraint:
        """Return the constraint βᵀx ≥ floor for every x in a polyhedron of covariate values.

        It asks for βᵀx ≥ floor at each corner, and βᵀd ≥ 0 in each direction d in which the
        polyhedron is unbounded. Its name is ``"positive_over"``.

        Parameters
        ----------
        region : mapping, DataFrame or list
            A box ``{name: (low, high)}`` for every covariate; a table with a row for each corner
            and a column for each covariate; or inequalities ``(low, {name: factor}, high)``, in
            which a name alone has the factor 1. None is an open side.
        floor : float
            The least βᵀx, in events per observation.
        """
        if (least := numbers(floor, "The floor", negative=False)).ndim:
            raise InputError("The floor must be a single number.")
        corners, directions = generators(region, self._labels.indexes["covariate"])
        floors = np.repeat([float(least), 0.0], [len(corners), len(directions)])
        limit = xr.DataArray(floors, dims="corner", name=f"{least:g}")
        return (self._at(np.vstack([corners, directions])) >= limit).named("positive_over")

    def _at(self, corners: Floats) -> Expression:
        labels = self._set_labels.expand_dims(corner=np.arange(len(corners)), axis=-1)
        sets = np.indices(labels.shape, sparse=True)[:-1]
        return self._like(self._products(corners, sets, labels.shape), "βᵀx(corner)", labels)

    @property
    def _set_labels(self) -> xr.DataArray:
        return self._labels.isel(covariate=0, drop=True)

    def _products(self, values: Floats, sets: Sequence[Ints], shape: tuple[int, ...]) -> Affine:
        """Return the map to Σ_k values[..., k] * β[sets, k]."""
        each = (
            self._map.take(shape, [*sets, np.array(k)]).times(values[..., k]).folded()
            for k in range(values.shape[-1])
        )
        return Affine(shape, tuple(part for image in each for part in image.parts))

    @property
    def _rate(self) -> Expression:
        return self.rate

    def _are_rates(self, values: object) -> bool:
        if isinstance(values, xr.DataArray):
            return "covariate" not in values.dims
        return shape_of(values) == self._cells.shape != self.shape

    def _point(self, values: object, exactly: bool) -> Floats:
        if self._are_rates(values):
            return self._behind(values, exactly)
        return super()._point(values, exactly)

    def _behind(self, rates: object, exactly: bool) -> Floats:
        """Find the coefficients that give these rates, or come nearest."""
        from scipy.sparse.linalg import splu

        wanted = np.broadcast_to(
            aligned(rates, self._cells, "The rates"), self._cells.shape
        ).ravel()
        matrix = self.rate._map.folded().by_variable()[0][1].sparse()
        normal = (matrix.T @ matrix).tocsc()
        ridge = 1e-14 * normal.diagonal() + (normal.diagonal() == 0)
        solve = splu((normal + scipy.sparse.diags_array(ridge)).tocsc()).solve
        point = np.zeros(matrix.shape[1])
        for _ in range(3):
            point += solve(matrix.T @ (wanted - matrix @ point))
        error = np.abs(wanted - matrix @ point)
        if exactly and np.any(error > 1e-9 * (abs(matrix) @ np.abs(point) + np.abs(wanted))):
            raise InfeasibleError(
                "These rates are infeasible: no coefficients give them (the nearest are off by "
                f"{error.max():.3g} events per hour). Pass coefficients instead."
            )
        return point


def _coefficient_labels(cells: xr.DataArray, by: tuple[str, ...], names: pd.Index) -> xr.DataArray:
    known = cells.coords.variables
    choices = [str(name) for name in known if known[name].ndim == 1]
    if not set(by) <= set(choices) or len(set(by)) < len(by):
        raise InputError(f"by={by!r} must name some of {listed(choices, 12)}, each once.")
    coords: dict[Hashable, object] = {name: pd.unique(known[name].values) for name in by}
    shape = [*(len(pd.unique(known[name].values)) for name in by), len(names)]
    coords |= {n: known[n] for n in choices if n not in by and known[n].dims[0] in by}
    values = np.broadcast_to(np.int8(0), shape)
    return xr.DataArray(values, {**coords, "covariate": names}, (*by, "covariate"))
