"""Users' values of a model's variables, as flat points."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import (
    InfeasibleError,
    InputError,
    listed,
)
from laspated_cvx._base.labels import entry_name, numbers, shape_of
from laspated_cvx._counts import layout_of
from laspated_cvx._modeling.expression import Constant, Unknown
from laspated_cvx._modeling.variables import Coefficients
from laspated_cvx._results import Fit, findings_of

if TYPE_CHECKING:
    from laspated_cvx._modeling.model import Model

Point: TypeAlias = Fit | Constant | Mapping[Unknown, Constant] | Mapping[str, Constant]


def start_point(model: Model, start: Point | None) -> Floats | None:
    """Return the flat point that a start stands for, if there is one."""
    try:
        return None if start is None else point_of(model, start, False)
    except InputError as error:
        first, *rest = model._unknowns.values()
        wanted = "{variable: values}" if rest else f"values over {dict(first._labels.sizes)}"
        raise InputError(f"start must be a Fit, or {wanted}. {error}") from None


def point_of(model: Model, values: Point, exactly: bool = True) -> Floats:
    """Return the flat point that some values stand for."""
    sole = model._sole
    if isinstance(values, Fit) and sole is None:
        values = dict(findings_of(values).variables)
    elif isinstance(values, Fit):
        own = isinstance(sole, Coefficients) and values.coefficients is not None
        same_cells = layout_of(values.data) is layout_of(model.data)
        found = values.coefficients if own else findings_of(values).rates if same_cells else None
        values = values.intensity if found is None else found
    plain = numbers(values, "The values") if isinstance(values, list | tuple) else values
    if isinstance(plain, np.ndarray) and plain.ndim == 1:
        return flat_point(model, plain)
    if not isinstance(values, Mapping):
        if len(model._named) > 1:
            raise InputError(
                "This model has several variables, so give {variable: values} for each of "
                f"{listed(model._named, 12)}, or one flat array."
            )
        return model.variable._point(values, exactly)
    given = {}
    for key, own_values in values.items():
        each = model._named.get(key) if isinstance(key, str) else key
        if not isinstance(each, Unknown) or each._block not in model._unknowns:
            raise InputError(
                f"{getattr(key, '_text', key)} is not a variable of this model, whose own are "
                f"{listed(model._named, 12)}."
            )
        given[each._block] = each._point(own_values, exactly)
    if missing := [name for name, each in model._named.items() if each._block not in given]:
        raise InputError(f"There are no values for {listed(missing, 12)}.")
    return np.concatenate([given[block] for block in model._unknowns])


def flat_point(model: Model, x: object) -> Floats:
    """Return a checked copy of a flat point."""
    point, size = numbers(x, "The point"), model._problem.size
    if (shape := shape_of(x)) != (size,):
        parts = " and ".join(f"{each._block.size:,} of {k}" for k, each in model._named.items())
        raise InputError(
            f"A flat point must have the shape ({size},), not {shape}: {parts}, in C order."
        )
    return point if point.size == size else np.full(size, point[0])


def check_feasible(model: Model, point: Floats) -> None:
    """Name the first constraint that a point breaks."""
    from laspated_cvx._solvers.diagnosis import breaches
    from laspated_cvx._solvers.methods.cvxpy_parts import foreign_value

    labels = [each._side._labels for each in model._labelled]
    for k, name, count, worst, excess in breaches(model._written, point):
        cells = labels[k] if k < len(labels) else model.data.arrivals
        where = f", at worst by {excess:.3g} at {entry_name(cells, worst)}".removesuffix(" at ")
        raise InfeasibleError(
            f"These values are infeasible: they break {name!r} in {count:,} of {cells.size:,} "
            f"entries{where}. repair=True certifies the nearest feasible point."
        )
    if broken := foreign_value(model._written, point)[1]:
        raise InfeasibleError(f"These values are infeasible: they break {broken}.")
