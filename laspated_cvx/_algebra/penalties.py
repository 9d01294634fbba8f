"""Similarity penalties between zones, times and types."""

from typing import Any

import numpy as np
import pandas as pd

from laspated_cvx._algebra.expression import Expression
from laspated_cvx._algebra.labels import aligned, positions
from laspated_cvx._algebra.term import Term, check_expression, single
from laspated_cvx._algebra.variables import check_counts, of_counts
from laspated_cvx._algebra.weights import weighted_groups, weighted_pairs
from laspated_cvx._base.arrays import Floats, Ints, compact
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._counts import Counts
from laspated_cvx._primitives.squares import GroupSquares, PairSquares


def smooth_zones(rate: Expression, data: Counts, *, weights: Any = 1.0, factor: Any = "N") -> Term:
    """Return Σ w_ij N_i N_j (λ_i − λ_j)² over neighbouring zones, each pair taken once.

    Parameters
    ----------
    rate : Expression
        Rates λ in events per hour, or any expression with a ``zone`` dimension.
    data : Counts
        Gives the neighbours and the numbers of observations N.
    weights : float, array, callable, table or matrix
        One weight; one per row of ``data.edges``; or a function of their distances in km.
        To choose the pairs too: ``{(zone, zone): weight}``, a table with those three columns,
        or a square matrix, dense or sparse. A pair given in both directions counts once.
    factor : "N", None or DataArray
        What stands in the place of N: the observations, 1, or numbers of your own.
    """
    _check(rate, data, "zone")
    if callable(weights):
        if data.distances is None:
            raise InputError("Weights by distance need counts that know their zones' distances.")
        weights = weights(np.asarray(data.distances))
    return _pairs(rate, data, "zone", data.edges, weights, factor)


def smooth_times(rate: Expression, data: Counts, *, weights: Any = 1.0, factor: Any = "N") -> Term:
    """Return Σ w_tu N_t N_u (λ_t − λ_u)² over slots that follow one another, round the period.

    Parameters
    ----------
    rate : Expression
        Rates λ in events per hour, or any expression with a ``time`` dimension, such as
        `Coefficients`.
    data : Counts
        Gives the calendar and the numbers of observations N.
    weights : float, array, table or matrix
        As for `smooth_zones`, with the rows of ``data.calendar.edges`` as the default pairs.
        Without a calendar they are (0, 1), (1, 2), …, (last, 0).
    factor : "N", None or DataArray
        What stands in the place of N: the observations, 1, or numbers of your own.
    """
    _check(rate, data, "time")
    return _pairs(rate, data, "time", time_edges(data), weights, factor)


def time_edges(data: Counts) -> Ints:
    """Return the pairs of slots that follow one another. Without a calendar they form a ring."""
    if data.calendar is not None:
        return np.asarray(data.calendar.edges)
    order = np.arange(data._arrivals.shape[2])
    return np.column_stack([order, np.roll(order, -1)])[: None if len(order) > 2 else -1]


def smooth_types(rate: Expression, data: Counts, *, weights: Any = 1.0, factor: Any = "N") -> Term:
    """Return Σ w_cd N_c N_d (λ_c − λ_d)² over all pairs of types, each taken once.

    Parameters
    ----------
    rate : Expression
        Rates λ in events per hour, or any expression with a ``type`` dimension.
    data : Counts
        Gives the numbers of observations N.
    weights : float, array, table or matrix
        As for `smooth_zones`, with (0, 1), (0, 2), …, (1, 2), … as the default pairs.
    factor : "N", None or DataArray
        What stands in the place of N: the observations, 1, or numbers of your own.
    """
    _check(rate, data, "type")
    every = np.column_stack(np.triu_indices(data._layout.cells.sizes["type"], 1))
    return _pairs(rate, data, "type", every, weights, factor)


def pool_times(
    rate: Expression, data: Counts, groups: Any, *, weights: Any = 1.0, factor: Any = "N"
) -> Term:
    """Return Σ_G W_G Σ N_t N_u (λ_t − λ_u)² over the pairs of times in each group, taken once.

    Parameters
    ----------
    rate : Expression
        Rates λ in events per hour, or any expression with a ``time`` dimension.
    data : Counts
        Gives the numbers of observations N.
    groups : sequence, DataArray or str
        One label per time, or the name of a coordinate such as ``"hour"``.
    weights : float, mapping or array
        One weight, ``{label: weight}``, or one per group in the order of the sorted labels.
    factor : "N", None or DataArray
        What stands in the place of N: the observations, 1, or numbers of your own.
    """
    return _groups(rate, data, "time", groups, weights, factor)


def pool_zones(
    rate: Expression, data: Counts, groups: Any, *, weights: Any = 1.0, factor: Any = "N"
) -> Term:
    """Return Σ_G W_G Σ N_i N_j (λ_i − λ_j)² over the pairs of zones in each group, taken once.

    The parameters are those of `pool_times`, with one label per zone.
    """
    return _groups(rate, data, "zone", groups, weights, factor)


def _check(rate: Expression, data: Counts, dim: str) -> None:
    check_expression(rate)
    check_counts(data)
    if dim not in rate.dims:
        raise InputError(f"This penalty runs along {dim!r}, but {rate._text} has {rate.dims}.")


def _pairs(
    rate: Expression, data: Counts, dim: str, usual: Ints, weights: Any, factor: Any
) -> Term:
    labels: pd.Index = data._layout.cells.get_index(dim)
    pairs, weights = weighted_pairs(weights, labels, dim, np.asarray(usual))
    order = positions(rate._labels.get_index(dim), labels, dim, "The rates and the counts")
    pairs = pairs if order is None else order[pairs]
    factors, text = _factor(rate, data, factor)
    text = _formula(weights, "w", f"Σ_{dim} pairs", text, rate)
    return single(rate, PairSquares(rate._map, weights, rate.dims.index(dim), pairs, factors), text)


def _groups(
    rate: Expression, data: Counts, dim: str, groups: Any, weights: Any, factor: Any
) -> Term:
    _check(rate, data, dim)
    codes, weights = weighted_groups(groups, weights, rate._labels, dim)
    factors, text = _factor(rate, data, factor)
    text = _formula(weights, "W", f"Σ_{dim} groups", text, rate)
    return single(
        rate, GroupSquares(rate._map, weights, rate.dims.index(dim), codes, factors), text
    )


def _formula(weights: Floats, letter: str, total: str, factor: str, rate: Expression) -> str:
    """Write the formula, with the weight as a number if there is only one."""
    if weights.size and weights.min() < weights.max():
        total = f"{total} {letter}"
    elif weights.size and weights[0] != 1:
        total = f"{weights[0]:g} · {total}"
    return f"{total} {factor}({rate._text} − {rate._text}′)²"


def _factor(rate: Expression, data: Counts, factor: Any) -> tuple[Floats, str]:
    if factor is None:
        return np.ones(()), ""
    if not isinstance(factor, str):
        return aligned(factor, rate._labels, "The factor", negative=False), "f f′ "
    if factor != "N":
        raise InputError(f"factor must be 'N', None or a DataArray, not {factor!r}.")
    if rate._labels is data._layout.cells:
        return of_counts(data, "observations", rate._labels), "N N′ "
    observations = data.observations
    for dim in observations.dims:
        if dim in rate.dims:
            continue
        if dim in rate._labels.coords:
            observations = observations.sel({dim: rate._labels[dim].item()})
        elif np.ptp(compact(observations.values), axis=observations.get_axis_num(dim)).any():
            raise InputError(
                f"N varies along {listed([dim])}, which {rate._text} lacks. "
                "Pass factor=None or a DataArray."
            )
        else:
            observations = observations.isel({dim: 0})
    for dim in observations.dims:
        wanted = rate._labels.get_index(dim)
        if len(wanted) < observations.sizes[dim] and wanted.isin(observations[dim].values).all():
            observations = observations.sel({dim: wanted})
    return aligned(observations, rate._labels, "The counts"), "N N′ "
