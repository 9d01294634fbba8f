"""The two kinds of unknown: a rate per cell, or coefficients of covariates."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from laspated_cvx._algebra.covariates import as_covariates
from laspated_cvx._algebra.expression import Expression, Variable
from laspated_cvx._algebra.labels import aligned, in_order, numbers, positions, spread
from laspated_cvx._base.arrays import Floats, Ints, compact
from laspated_cvx._base.errors import InfeasibleError, InputError, check_limit, listed, warn
from laspated_cvx._counts import Counts
from laspated_cvx._primitives.affine import Affine

MAX_CORNER_COVARIATES = 12


def check_counts(data: Any) -> None:
    """Refuse anything but counts."""
    if not isinstance(data, Counts):
        raise InputError(
            f"data must be Counts, not {type(data).__name__}. See lsp.count and "
            "lsp.Counts.from_arrays."
        )


def of_counts(data: Counts, name: str, labels: xr.DataArray) -> Floats:
    """Return the counts' arrivals, observations, exposure or durations, aligned with labels."""
    if labels is not data._layout.cells:
        return aligned(getattr(data, name), labels, "The counts")
    # Counts are checked when they are made and never change, so even whole ones are not copied.
    return data._layout.durations if name == "durations" else getattr(data, f"_{name}")


class Intensity(Variable):
    """The unknown arrival rate λ of every (type, zone, time) cell, in events per hour.

    Parameters
    ----------
    data : Counts
        Gives the labels.
    baseline : DataArray, optional
        Positive rates b, in events per hour, over any of the dimensions. Then λ = b · r, and
        penalties on `ratio` smooth the ratio r in place of the rate.
    """

    def __init__(self, data: Counts, *, baseline: xr.DataArray | None = None) -> None:
        check_counts(data)
        labels = data._layout.cells
        image = Affine(labels.shape, labels.size)
        if baseline is not None:
            image = image.times(aligned(baseline, labels, "The baseline", negative=False))
            if not image.scale.all():
                raise InputError("The baseline must be positive, but it is zero in some cells.")
        super().__init__(data, image, labels, "λ")

    @property
    def ratio(self) -> Expression:
        """The rate divided by the baseline. Without a baseline, the rate itself."""
        return Expression(
            self,
            Affine(self.shape, self._map.inputs),
            self._labels,
            "r" if np.any(self._map.scale != 1) else "λ",
        )


class Coefficients(Variable):
    """The unknown coefficients β of covariates x, where βᵀx = λ · D events per observation.

    Parameters
    ----------
    data : Counts
        Gives the labels and the slots' durations D.
    covariates : DataArray, Dataset, DataFrame, mapping or list, optional
        A DataArray with a ``covariate`` dimension and any of type, zone and time; named
        DataArrays; or a table with a row per zone. Default: ``data.covariates``.
    by : sequence of str
        What the coefficients are separate for: ``"type"``, ``"time"``, or coordinates along
        time such as ``"hour"``. They are shared across the rest. β has these dimensions, then
        ``covariate``.
    """

    def __init__(
        self, data: Counts, covariates: Any = None, *, by: Sequence[str] = ("type", "time")
    ) -> None:
        check_counts(data)
        cells = data._layout.cells
        given = as_covariates(data.covariates if covariates is None else covariates)
        self._covariates = in_order(given, cells, "The covariates")
        self._by = tuple(by) if isinstance(by, list | tuple) else (by,)
        labels = _coefficient_labels(cells, self._by, given.indexes["covariate"])
        self._cells = cells
        super().__init__(data, Affine(labels.shape, labels.size), labels, "β")
        self._check_durations()

    def _check_durations(self) -> None:
        """Warn if one β serves slots of unequal length, and no covariate allows for that."""
        hours = compact(self._data._layout.durations)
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
        image = _products(values, coefficient_sets(self._labels, self._cells), self)
        return Expression(self, image, self._cells, "βᵀx")

    @cached_property
    def rate(self) -> Expression:
        """λ = βᵀx / D, in events per hour."""
        per_hour = 1 / of_counts(self._data, "durations", self._cells)
        return Expression(self, self.expected._map.times(per_hour), self._cells, "λ")

    def at_corners(self, box: Mapping[str, tuple[float, float]]) -> Expression:
        """Return βᵀx at every corner of a box of covariate values.

        βᵀx is linear in x, so ``beta.at_corners(box) >= floor`` holds it above the floor on
        the whole box.

        Parameters
        ----------
        box : mapping
            ``{name: (low, high)}`` for every covariate.
        """
        if not isinstance(box, Mapping):
            raise InputError("The box must be a mapping {name: (low, high)}.")
        names = self._labels.indexes["covariate"]
        positions(pd.Index(list(box)), names, "covariate", "The box")
        sides = [np.unique(numbers(box[name], f"The range of {name!r}")) for name in names]
        varying = sum(len(side) > 1 for side in sides)
        advice = "Bound the coefficients below by zero instead."
        check_limit("covariates that vary in the box", varying, MAX_CORNER_COVARIATES, advice)
        corners = np.array(list(product(*sides)))
        labels = self._labels.isel(covariate=0, drop=True)
        sets = np.arange(labels.size).reshape(labels.shape)
        labels = labels.expand_dims(corner=np.arange(len(corners)), axis=-1)
        image = _products(corners, np.broadcast_to(sets[..., None], labels.shape), self)
        return Expression(self, image, labels, "βᵀx(corner)")

    @property
    def _rate(self) -> Expression:
        return self.rate

    def _are_rates(self, values: Any) -> bool:
        if isinstance(values, xr.DataArray):
            return "covariate" not in values.dims
        return np.shape(values) == self._cells.shape != self.shape

    def _point(self, values: Any, exactly: bool) -> Floats:
        if self._are_rates(values):
            return self._behind(values, exactly)
        return super()._point(values, exactly)

    def _behind(self, rates: Any, exactly: bool) -> Floats:
        """Find the coefficients that give these rates, or come nearest."""
        from scipy.sparse.linalg import splu

        wanted = np.broadcast_to(
            aligned(rates, self._cells, "The rates"), self._cells.shape
        ).ravel()
        matrix = self.rate._map.to_sparse()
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


def coefficient_sets(coefficients: xr.DataArray, cells: xr.DataArray) -> Ints:
    """Return which set of coefficients each cell uses, counted in C order."""
    sets, coords = np.zeros((1,) * cells.ndim, dtype=np.intp), cells.coords.variables
    for name in coefficients.dims[:-1]:
        code = coefficients.indexes[name].get_indexer(coords[name].values)
        along = [-1 if dim in coords[name].dims else 1 for dim in cells.dims]
        sets = sets * coefficients.sizes[name] + code.reshape(along)
    return np.broadcast_to(sets, cells.shape)


def _coefficient_labels(cells: xr.DataArray, by: tuple[str, ...], names: pd.Index) -> xr.DataArray:
    known = cells.coords.variables
    choices = [str(name) for name in known if known[name].dims in (("type",), ("time",))]
    if not set(by) <= set(choices) or len(set(by)) < len(by):
        raise InputError(f"by={by!r} must name some of {listed(choices, 12)}, each once.")
    coords: dict[Any, Any] = {name: pd.unique(known[name].values) for name in by}
    shape = [*map(len, coords.values()), len(names)]
    coords |= {n: known[n] for n in choices if n not in by and known[n].dims[0] in by}
    values = np.broadcast_to(np.int8(0), shape)
    return xr.DataArray(values, {**coords, "covariate": names}, (*by, "covariate"))


def _products(values: Floats, sets: Ints, beta: Coefficients) -> Affine:
    """Return the map to Σ_k values[..., k] * β[sets[...], k]."""
    width = values.shape[-1]
    index = np.int32 if sets.size * width < 2**31 else np.int64
    columns = (sets * width).astype(index)[..., None] + np.arange(width, dtype=index)
    entries = np.array(np.broadcast_to(values, columns.shape), order="C").ravel()
    starts = np.arange(0, entries.size + 1, width, dtype=index)
    matrix = scipy.sparse.csr_array(
        (entries, columns.ravel(), starts), (sets.size, beta._map.inputs)
    )
    matrix.eliminate_zeros()
    return Affine(sets.shape, beta._map.inputs, matrix)
