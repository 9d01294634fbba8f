"""Similarity penalties between zones, times and types."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Literal, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Floats, Ints, compact
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.labels import aligned, positions, shape_of
from laspated_cvx._convex.atoms import Abs
from laspated_cvx._convex.terms import GroupSquares, PairSquares, Summand
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.counts import check_counts
from laspated_cvx._counts.grouping import Labels
from laspated_cvx._modeling.expression import Dims, Expression
from laspated_cvx._modeling.frames import Groups
from laspated_cvx._modeling.term import Term, check_expression, single
from laspated_cvx._modeling.variables import of_counts
from laspated_cvx._modeling.weights import (
    GroupWeights,
    PairWeights,
    weighted_groups,
    weighted_pairs,
)

Factor: TypeAlias = Literal["N"] | xr.DataArray | float | None
Norm: TypeAlias = Literal[1, 2]


class _Usual(str):
    """The default factor, "N", told apart from one that the caller gave."""


_USUAL = cast(Factor, _Usual("N"))


def smooth_zones(
    rate: Expression,
    data: Counts,
    *,
    weights: PairWeights = 1.0,
    factor: Factor = _USUAL,
    norm: Norm = 2,
) -> Term:
    """Return Σ w_ij N_i N_j (λ_i − λ_j)² over neighbouring zones, each pair taken once.

    Parameters
    ----------
    rate : Expression
        Rates λ in events per hour, or any expression with a ``zone`` dimension.
    data : Counts
        Gives the neighbours and the numbers of observations N. Groups of zones are neighbours if
        any of their zones are.
    weights : float, array, callable, table or matrix
        One weight; one per row of ``data.edges``; or a function of their distances in km.
        To choose the pairs too: ``{(zone, zone): weight}``, a table with those three columns,
        or a square matrix, dense or sparse. A pair given in both directions counts once.
    factor : "N", None or DataArray
        What stands in the place of N: the observations, 1, or numbers of your own. Unless it is
        given, an expression of `Variable` alone has none.
    norm : {2, 1}
        With 1, |λ − λ′| stands in the place of (λ − λ′)², which gives flat regions with steps
        between them.
    """
    if callable(weights):
        if _along(rate, data, "zone") in rate._frame.groups or data.distances is None:
            raise InputError("Weights by distance need counts that know their zones' distances.")
        weights = weights(np.asarray(data.distances))
    check_counts(data)
    return _pairs(rate, data, "zone", data.edges, weights, factor, norm)


def smooth_times(
    rate: Expression,
    data: Counts,
    *,
    weights: PairWeights = 1.0,
    factor: Factor = _USUAL,
    norm: Norm = 2,
) -> Term:
    """Return Σ w_tu N_t N_u (λ_t − λ_u)² over slots that follow one another, round the period.

    Parameters
    ----------
    rate : Expression
        Rates λ in events per hour, or any expression with a ``time`` dimension, such as
        `Coefficients`. A variable by ``hour``, or by other groups of times, is smoothed round
        those; with several, round the one that has the most labels.
    data : Counts
        Gives the calendar and the numbers of observations N.
    weights : float, array, table or matrix
        As for `smooth_zones`, with the rows of ``data.calendar.edges`` as the default pairs.
        Without a calendar they are (0, 1), (1, 2), …, (last, 0). By date they do not wrap round.
    factor : "N", None or DataArray
        What stands in the place of N: the observations, 1, or numbers of your own. Unless it is
        given, an expression of `Variable` alone has none.
    norm : {2, 1}
        With 1, |λ − λ′| stands in the place of (λ − λ′)², which gives flat regions with steps
        between them.
    """
    check_counts(data)
    return _pairs(rate, data, "time", time_edges(data), weights, factor, norm)


def time_edges(data: Counts) -> Ints:
    """Return the pairs of slots that follow one another. Without a calendar they form a ring."""
    if (layout := layout_of(data)).by_date:
        return np.arange(layout.shape[2] - 1)[:, None] + np.arange(2)
    if data.calendar is not None:
        return np.asarray(data.calendar.edges)
    return _ring(layout.shape[2])


def smooth_types(
    rate: Expression,
    data: Counts,
    *,
    weights: PairWeights = 1.0,
    factor: Factor = _USUAL,
    norm: Norm = 2,
) -> Term:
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
        What stands in the place of N: the observations, 1, or numbers of your own. Unless it is
        given, an expression of `Variable` alone has none.
    norm : {2, 1}
        With 1, |λ − λ′| stands in the place of (λ − λ′)², which gives flat regions with steps
        between them.
    """
    check_counts(data)
    every = np.column_stack(np.triu_indices(layout_of(data).cells.sizes["type"], 1))
    return _pairs(rate, data, "type", every, weights, factor, norm)


def smooth_pairs(
    expression: Expression, weights: PairWeights, *, along: Dims = None, norm: Norm = 2
) -> Term:
    """Return Σ w_kl (u_k − u_l)² over chosen pairs of an expression's entries, each taken once.

    On `Coefficients` this is the paper's Σ_k,l (w_kl / 2) (β_k − β_l)². There is no factor N N′.

    Parameters
    ----------
    expression : Expression
        Any expression u, such as `Coefficients`.
    weights : mapping, table or matrix
        ``{(entry, entry): weight}``, a table with those three columns, or a square matrix, dense
        or sparse, over the entries in C order. An entry is a label, or with several dimensions a
        tuple of one label for each. A pair given in both directions counts once.
    along : str or sequence of str, optional
        The dimensions whose labels name an entry, in order. The pairs repeat across the others.
        Default: all.
    norm : {2, 1}
        With 1, |u − u′| stands in the place of (u − u′)².
    """
    check_expression(expression)
    axes, shape = expression._axes(along, "pair entries along"), expression.shape
    if not axes:
        raise InputError(f"There is no dimension along which to pair {expression._text}.")
    if not isinstance(weights, Mapping | pd.Series) and len(shape_of(weights)) != 2:
        raise InputError("weights must choose the pairs, as in {(entry, entry): weight}.")
    dims = [expression.dims[axis] for axis in axes]
    indexes = [expression._labels.get_index(dim) for dim in dims]
    labels, name = indexes[0], str(dims[0])
    if len(axes) > 1:
        labels = pd.MultiIndex.from_product(indexes).to_flat_index()
        name = f"({', '.join(map(str, dims))})"
    if not labels.is_unique:
        raise InputError(f"The labels of {expression._text} repeat along {name}.")
    pairs, given = weighted_pairs(weights, labels, name, np.zeros((0, 2), int))
    # The chosen dimensions become one, in the place of the first.
    kept = [axis for axis in range(len(shape)) if axis not in axes[1:]]
    sizes = tuple(len(labels) if axis == axes[0] else shape[axis] for axis in kept)
    grids = dict(zip(kept, np.indices(sizes, sparse=True), strict=True))
    grids |= zip(axes, np.unravel_index(grids[axes[0]], [shape[k] for k in axes]), strict=True)
    image = expression._map.take(sizes, [grids[axis] for axis in range(len(shape))])
    squares = PairSquares(image, given, kept.index(axes[0]), np.ones(()), pairs)
    return _normed(expression, squares, name, "", norm)


def pool_times(
    rate: Expression,
    data: Counts,
    groups: str | Labels,
    *,
    weights: GroupWeights = 1.0,
    factor: Factor = _USUAL,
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
        What stands in the place of N: the observations, 1, or numbers of your own. Unless it is
        given, an expression of `Variable` alone has none.
    """
    return _groups(rate, data, "time", groups, weights, factor)


def pool_zones(
    rate: Expression,
    data: Counts,
    groups: str | Labels,
    *,
    weights: GroupWeights = 1.0,
    factor: Factor = _USUAL,
) -> Term:
    """Return Σ_G W_G Σ N_i N_j (λ_i − λ_j)² over the pairs of zones in each group, taken once.

    The parameters are those of `pool_times`, with one label per zone.
    """
    return _groups(rate, data, "zone", groups, weights, factor)


def _along(rate: Expression, data: Counts, dim: str) -> Hashable:
    """Return the expression's dimension that is type, zone or time, or its finest groups."""
    check_expression(rate)
    check_counts(data)
    if not (names := rate._frame.along(dim)):
        raise InputError(f"This penalty runs along {dim!r}, but {rate._text} has {rate.dims}.")
    return names[0] if len(names) == 1 else max(names, key=rate._labels.sizes.__getitem__)


def _pairs(
    rate: Expression,
    data: Counts,
    dim: str,
    usual: Ints,
    weights: PairWeights,
    factor: Factor,
    norm: Norm,
) -> Term:
    name, labels = _along(rate, data, dim), layout_of(data).cells.get_index(dim)
    if (groups := rate._frame.groups.get(name)) is not None:
        repeats = dim == "time" and not layout_of(data).by_date
        labels, usual = groups.labels, _pairs_of_groups(groups, np.asarray(usual), repeats)
    pairs, given = weighted_pairs(weights, labels, str(name), np.asarray(usual))
    order = positions(rate._labels.get_index(name), labels, name, "The rates and the counts")
    pairs = pairs if order is None else order[pairs]
    factors, text = _factor(rate, data, factor)
    squares = PairSquares(rate._map, given, rate.dims.index(name), factors, pairs)
    return _normed(rate, squares, name, text, norm)


def _normed(rate: Expression, squares: PairSquares, dim: Hashable, factor: str, norm: Norm) -> Term:
    if not (isinstance(norm, Real) and norm in (1, 2)):
        raise InputError(f"norm must be 1 or 2, not {norm!r}.")
    text = _formula(squares.weights, "w", f"Σ_{dim} pairs", factor, rate, norm)
    if norm == 2:
        return single(rate, squares, text)
    whole, differences = squares.differences()
    return single(rate, Summand(Abs(whole), differences), text)


def _pairs_of_groups(groups: Groups, pairs: Ints, repeats: bool) -> Ints:
    """Return the groups that pairs of positions join. If time repeats, numbers form a ring."""
    if repeats and pd.api.types.is_any_real_numeric_dtype(groups.labels):
        order = np.argsort(groups.labels.to_numpy(), kind="stable")
        return order[_ring(int(groups.labels.notna().sum()))]
    ends = np.sort(groups.codes[pairs.reshape(-1, 2)], axis=1)
    return np.unique(ends[(ends[:, 0] >= 0) & (ends[:, 0] < ends[:, 1])], axis=0)


def _ring(length: int) -> Ints:
    order = np.arange(length)
    return np.column_stack([order, np.roll(order, -1)])[: None if length > 2 else -1]


def _groups(
    rate: Expression,
    data: Counts,
    dim: str,
    groups: str | Labels,
    weights: GroupWeights,
    factor: Factor,
) -> Term:
    name = _along(rate, data, dim)
    codes, given = weighted_groups(groups, weights, rate._labels, str(name))
    factors, text = _factor(rate, data, factor)
    text = _formula(given, "W", f"Σ_{name} groups", text, rate)
    return single(rate, GroupSquares(rate._map, given, rate.dims.index(name), factors, codes), text)


def _formula(
    weights: Floats, letter: str, total: str, factor: str, rate: Expression, norm: Norm = 2
) -> str:
    """Write the formula, with the weight as a number if there is only one."""
    if weights.size and weights.min() < weights.max():
        total = f"{total} {letter}"
    elif weights.size and weights[0] != 1:
        total = f"{weights[0]:g} · {total}"
    difference = f"{rate._text} − {rate._text}′"
    return f"{total} {factor}" + (f"({difference})²" if norm == 2 else f"|{difference}|")


def _factor(rate: Expression, data: Counts, factor: Factor) -> tuple[Floats, str]:
    only_effects = all(each._is_effect for each in rate._unknowns.values())
    if factor is None or (factor is _USUAL and only_effects):
        return np.ones(()), ""
    if not isinstance(factor, str):
        return aligned(factor, rate._labels, "The factor", negative=False), "f f′ "
    if factor != "N":
        raise InputError(f"factor must be 'N', None or a DataArray, not {factor!r}.")
    if rate._labels is layout_of(data).cells:
        return of_counts(data, "observations", rate._labels), "N N′ "
    observations = data.observations
    for dim in observations.dims:
        if dim in rate.dims and dim not in rate._frame.groups:
            continue
        if dim in rate._labels.coords and dim not in rate.dims:
            observations = observations.sel({dim: rate._labels[dim].item()})
        elif np.ptp(compact(observations.values), axis=observations.get_axis_num(dim)).any():
            raise InputError(
                f"N varies along {listed([dim])}, which {rate._text} lacks. "
                "Pass factor=None or a DataArray."
            )
        else:
            observations = observations.isel({dim: 0}, drop=True)
    for dim in observations.dims:
        wanted = rate._labels.get_index(dim)
        if len(wanted) < observations.sizes[dim] and wanted.isin(observations[dim].values).all():
            observations = observations.sel({dim: wanted})
    return aligned(observations, rate._labels, "The counts"), "N N′ "
