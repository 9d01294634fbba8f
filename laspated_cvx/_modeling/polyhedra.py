"""Polyhedra of covariate values, as their corners and the directions in which they are open."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import product
from math import gcd, lcm
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, check_limit, listed
from laspated_cvx._base.labels import numbers, positions

Side: TypeAlias = float | None
Inequality: TypeAlias = tuple[Side, Hashable | Mapping[Hashable, float], Side]
Region: TypeAlias = Mapping[str, tuple[Side, Side]] | pd.DataFrame | Sequence[Inequality]
# Python's own integers, which have no limit.
Whole: TypeAlias = NDArray[np.object_]

MAX_CORNER_COVARIATES = 12
MAX_CORNERS = 2**MAX_CORNER_COVARIATES
_ADVICE = "Bound the coefficients below by zero instead."
_FORMS = (
    "A region of covariates must be a mapping {name: (low, high)}, a table of its corners, or a "
    "list of inequalities (low, {name: factor}, high)."
)


def generators(region: Region, names: pd.Index) -> tuple[Floats, Floats]:
    """Return the corners and the open directions of a region, one in each row."""
    none = np.zeros((0, len(names)))
    if isinstance(region, pd.DataFrame):
        positions(region.columns, names, "covariate", "The corners")
        if region.empty:
            raise InputError("The table of corners has no rows.")
        return np.broadcast_to(numbers(region[names], "The corners"), region.shape), none
    if isinstance(region, Mapping):
        positions(pd.Index(list(region)), names, "covariate", "The box")
        ranges = {name: np.ravel(np.array(sides, object)) for name, sides in region.items()}
        is_open = any(map(_is_open, region.values()))
        for name, ends in ranges.items():
            if not len(ends) or (is_open and len(ends) > 2):
                raise InputError(
                    f"The range of {name!r} must be (low, high), not {region[name]!r}."
                )
        if not is_open:
            sides = [np.unique(numbers(region[name], f"The range of {name!r}")) for name in names]
            varying = sum(len(side) > 1 for side in sides)
            check_limit("covariates that vary in the box", varying, MAX_CORNER_COVARIATES, _ADVICE)
            return np.array(list(product(*sides))), none
        region = [(sides[0], name, sides[-1]) for name, sides in ranges.items()]
    if not isinstance(region, list | tuple) or not region:
        raise InputError(_FORMS)
    # The upper limits of single covariates come last, since each doubles the corners.
    rows = sorted(_rows(region, names), key=lambda row: row[:-1].sum() < 0 and _is_single(row))
    rays = _extreme_rays(np.array([_whole([0] * len(names) + [1]), *rows]))
    is_corner = rays[:, -1] > 0
    if not is_corner.any():
        raise InputError("The region of covariates is empty: its inequalities contradict.")
    corners, directions = rays[is_corner], rays[~is_corner, :-1]
    directions = directions / np.abs(directions).max(axis=1, keepdims=True)
    return (corners[:, :-1] / corners[:, -1:]).astype(float), directions.astype(float)


def _is_open(sides: object) -> bool:
    ends = np.ravel(np.array(sides, object))
    return len(ends) == 2 and (ends[0] in (None, -np.inf) or ends[1] in (None, np.inf))


def _is_single(row: Whole) -> bool:
    return bool(np.count_nonzero(row[:-1]) == 1)


def _rows(inequalities: Sequence[Inequality], names: pd.Index) -> Iterator[Whole]:
    """Yield each side of each inequality as whole numbers (a, c), where a·x + c ≥ 0."""
    for each in inequalities:
        is_triple = isinstance(each, tuple | list) and len(each) == 3
        if not (is_triple and isinstance(each[1], Hashable | Mapping | pd.Series)):
            raise InputError(f"{_FORMS} {each!r} is none of these.")
        low, given, high = each
        factors = {given: 1} if isinstance(given, Hashable) else dict(given)
        if unknown := [name for name in factors if name not in names]:
            raise InputError(
                f"The region names {listed(unknown)}, but the covariates are {listed(names, 20)}."
            )
        for sign, side in ((1, low), (-1, high)):
            if side is not None and np.any(side != -sign * np.inf):
                entries = [*(factors.get(name, 0) for name in names), side]
                row = sign * _whole(numbers(entries, f"The inequality {each!r}").tolist())
                row[-1] *= -1
                yield row


def _whole(row: Sequence[float]) -> Whole:
    """Scale numbers to whole ones, read as the decimals that were written."""
    fractions = [Fraction(str(each)) for each in row]
    common = lcm(*(each.denominator for each in fractions))
    return np.array([int(each * common) for each in fractions], object)


def _extreme_rays(rows: Whole) -> Whole:
    """Return generators of the cone ``rows @ v >= 0``, by the double description method.

    It is exact, and unlike Qhull it takes equations and open sides, and needs no interior point.
    """
    width = rows.shape[1]
    lines, rays = np.eye(width, dtype=int).astype(object), np.zeros((0, width), object)
    for done, row in enumerate(rows):
        slopes, values = lines @ row, rays @ row
        if len(crossing := np.flatnonzero(slopes)):
            # Half of this line is left, and all else slides along it onto the row's plane.
            k = crossing[0]
            half, rise = lines[k] * (1 if slopes[k] > 0 else -1), abs(slopes[k])
            lines = _reduced(np.delete(rise * lines - np.outer(slopes, half), k, axis=0))
            rays = _reduced(np.vstack([rise * rays - np.outer(values, half), half]))
            continue
        slack = (rays @ rows[:done].T != 0).astype(float)
        inside, kept = np.flatnonzero(values > 0), [rays[values >= 0]]
        for out in np.flatnonzero(values < 0):
            # Two rays span an edge if no third lies on all the planes that they share.
            shared = (1 - slack[inside]) * (1 - slack[out])
            near = shared.sum(axis=1) >= width - len(lines) - 2
            ends = inside[near][(shared[near] @ slack.T == 0).sum(axis=1) == 2]
            kept.append(
                _reduced(np.outer(values[ends], rays[out]) - values[out : out + 1] * rays[ends])
            )
        check_limit("corners of the region", sum(map(len, kept)), MAX_CORNERS, _ADVICE)
        rays = np.vstack(kept)
    return np.vstack([rays, lines, -lines])


def _reduced(vectors: Whole) -> Whole:
    return vectors // np.array([gcd(*each) for each in vectors], object)[:, None]
