"""Labelled affine expressions, and the constraints made by comparing them."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from laspated_cvx._algebra.labels import aligned, blank, filled, in_order, spread
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._primitives.affine import Affine
from laspated_cvx._primitives.polyhedron import Polyhedron, Sense


class Expression(Summarised):
    """A labelled array that is affine in a model's variable.

    Expressions come from `Intensity` and `Coefficients`. They add, subtract, and multiply or
    divide by numbers and DataArrays; operands align by label. ``<=``, ``>=`` and ``==`` make a
    `Constraint`. A DataArray goes on the right of an operator: ``rate * weights``.
    """

    __array_ufunc__ = None
    __hash__ = object.__hash__

    def __init__(self, root: "Variable", image: Affine, labels: xr.DataArray, text: str) -> None:
        self._root, self._map, self._labels, self._text = root, image, labels, text

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The names of the dimensions."""
        return self._labels.dims

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the dimensions."""
        return self._labels.shape

    def sel(self, indexers: Any = None, **labels: Any) -> "Expression":
        """Select by label, as `xarray.DataArray.sel` does."""
        chosen = _merged(indexers, labels)
        return self._picked(lambda cells: _selected(cells, chosen), f"[{_shown(chosen)}]")

    def isel(self, indexers: Any = None, **positions: Any) -> "Expression":
        """Select by position, as `xarray.DataArray.isel` does."""
        chosen = _merged(indexers, positions)
        return self._picked(lambda cells: cells.isel(chosen), f".isel({_shown(chosen)})")

    def roll(self, **shifts: int) -> "Expression":
        """Shift the entries round under fixed labels: ``roll(time=1)`` holds the slot before."""
        return self._picked(
            lambda cells: cells.roll(dict(shifts.items())), f".roll({_shown(shifts)})"
        )

    def sum(self, dim: str | Sequence[str] | None = None) -> "Expression":
        """Add up along one dimension, several, or all."""
        named = dim if isinstance(dim, list | tuple) else [dim]
        dims: Any = self.dims if dim is None or dim is ... else tuple(dict.fromkeys(named))
        if unknown := [name for name in dims if name not in self.dims]:
            raise InputError(f"Cannot sum over {listed(unknown)}: there are {listed(self.dims)}.")
        image = self._map.sum(tuple(self.dims.index(name) for name in dims))
        labels = self._labels.isel(dict.fromkeys(dims, 0), drop=True)
        return Expression(self._root, image, labels, f"Σ_{','.join(map(str, dims))} {self._text}")

    def to_cvxpy(self) -> Any:
        """Return the entries as a flat CVXPY expression, in C order (last dimension fastest)."""
        return self._map.to_cvxpy(self._root._cvxpy)

    def __add__(self, other: Any) -> "Expression":
        if isinstance(other, Summarised) and not isinstance(other, Expression):
            return NotImplemented
        return self._combined(other, 1.0, f"({self._text} + {_operand_text(other)})")

    def __sub__(self, other: Any) -> "Expression":
        return self._combined(other, -1.0, f"({self._text} − {_operand_text(other)})")

    def __mul__(self, other: Any) -> "Expression":
        wide, factor = self._with_constant(other)
        text = f"{_operand_text(other)}·{self._text}"
        return Expression(self._root, wide._map.times(factor), wide._labels, text)

    def __truediv__(self, other: Any) -> "Expression":
        wide, divisor = self._with_constant(other)
        if not divisor.all():
            raise InputError("Cannot divide an expression by zero.")
        text = f"{self._text}/{_operand_text(other)}"
        return Expression(self._root, wide._map.times(1 / divisor), wide._labels, text)

    def __pow__(self, other: Any) -> NoReturn:
        raise InputError("A power of an expression is not affine. See lsp.sum_squares.")

    def __neg__(self) -> "Expression":
        return self * -1

    def __radd__(self, other: Any) -> "Expression":
        return self + _left_operand(other)

    def __rsub__(self, other: Any) -> "Expression":
        return -self + _left_operand(other)

    def __rmul__(self, other: Any) -> "Expression":
        return self * _left_operand(other)

    def __le__(self, other: Any) -> "Constraint":
        return self._compared(other, "<=")

    def __ge__(self, other: Any) -> "Constraint":
        return self._compared(other, ">=")

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return self._compared(other, "==")

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError("Only <=, >= and == make a convex constraint; <, > and != do not.")

    __gt__ = __ne__ = __lt__

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise InputError(_ON_THE_RIGHT)

    def _summary(self) -> tuple[str, dict[str, str]]:
        sizes = ", ".join(f"{dim}: {size:,}" for dim, size in self._labels.sizes.items())
        return f"{type(self).__name__} {self._text}", {"dimensions": sizes or "none"}

    def _positions(self) -> xr.DataArray:
        return filled(self._labels, np.arange(self._labels.size))

    def _picked(self, pick: Callable[[xr.DataArray], xr.DataArray], text: str) -> "Expression":
        try:
            picked = pick(self._positions())
        except (KeyError, IndexError, ValueError, TypeError) as error:
            raise InputError(f"Cannot select {self._text}{text}: {error}") from None
        if not picked.size:
            raise InputError(f"{self._text}{text} selects nothing.")
        image = self._map.take(picked.values)
        return Expression(self._root, image, blank(picked), self._text + text)

    def _widened(self, other: xr.DataArray) -> "Expression":
        """Repeat along the dimensions that only the other array has."""
        new = [dim for dim in other.dims if dim not in self.dims]
        if not new:
            return self
        if unnamed := [dim for dim in new if re.fullmatch(r"dim_\d+", str(dim))]:
            raise InputError(f"Name the dimensions {listed(unnamed)}, out of {listed(self.dims)}.")
        extra = {dim: other.indexes.get(dim, other.sizes[dim]) for dim in new}
        return self._picked(lambda cells: cells.expand_dims(extra), "")

    def _with_constant(self, other: Any) -> tuple["Expression", Any]:
        if isinstance(other, Expression):
            raise InputError("A product of two expressions is not affine. See lsp.sum_squares.")
        wide = self._widened(other) if isinstance(other, xr.DataArray) else self
        return wide, aligned(other, wide._labels, f"The operand of {self._text}")

    def _combined(self, other: Any, sign: float, text: str) -> "Expression":
        if not isinstance(other, Expression):
            wide, constant = self._with_constant(other)
            return Expression(self._root, wide._map.shifted(sign * constant), wide._labels, text)
        check_same_variable(self._root, other._root)
        wide = self._widened(other._labels)
        image = other._map
        if other._labels is not wide._labels:
            cells = in_order(other._positions(), wide._labels, f"The operands of {text}")
            image = image.take(np.broadcast_to(spread(cells, wide.dims), wide.shape))
        image = wide._map.plus(image.times(np.asarray(sign)))
        return Expression(self._root, image, wide._labels, text)

    def _compared(self, other: Any, sense: Sense) -> "Constraint":
        sign = {"<=": "≤", ">=": "≥", "==": "="}[sense]
        text = f"{self._text} {sign} {_operand_text(other)}"
        side = self._combined(other, -1.0, text)
        return Constraint(self._root, Polyhedron(side._map, sense, text), side._labels, text)


class Variable(Expression):
    """The unknowns of a model, and the counts that they describe."""

    def __init__(self, data: Any, image: Affine, labels: xr.DataArray, text: str) -> None:
        super().__init__(self, image, labels, text)
        self._data = data

    @cached_property
    def _cvxpy(self) -> Any:
        import cvxpy as cp

        variable: Any = cp.Variable(self._map.inputs, name=type(self).__name__.lower())
        variable.laspated_owner = self
        return variable

    @property
    def _rate(self) -> Expression:
        """The arrival rates, over the cells of the counts."""
        return self

    def _point(self, values: Any, exactly: bool) -> Any:
        """Return the flat variable at which this array takes the given values."""
        point = aligned(values, self._labels, "The values")
        point = point if self._map.is_variable else point / self._map.scale
        return np.broadcast_to(point, self.shape).ravel()


class Constraint(Summarised):
    """A labelled linear constraint, made by comparing an `Expression`."""

    def __init__(self, root: Variable, rows: Polyhedron, labels: xr.DataArray, text: str) -> None:
        self._root, self._rows, self._labels, self._text = root, rows, labels, text

    @property
    def name(self) -> str:
        """The key in ``Fit.duals`` and in messages: the formula, unless `named` gave another."""
        return self._rows.name

    def named(self, name: str) -> "Constraint":
        """Return the same constraint under a name."""
        if not isinstance(name, str) or not name:
            raise InputError(f"A constraint's name must be text, not {name!r}.")
        return Constraint(self._root, replace(self._rows, name=name), self._labels, self._text)

    def __bool__(self) -> NoReturn:
        raise InputError("A constraint is not true or false. Write a <= x <= b as two constraints.")

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise InputError(_ON_THE_RIGHT)

    def _formula(self) -> str:
        return self._text if self.name == self._text else f"{self.name}: {self._text}"

    def _summary(self) -> tuple[str, dict[str, str]]:
        return f"Constraint {self._formula()}", {"entries": f"{self._labels.size:,}"}


_ON_THE_RIGHT = (
    "Put the array on the right of the expression, as in rate * weights or rate <= limits: "
    "on the left, xarray drops its labels."
)


def check_same_variable(first: Variable, second: Variable) -> None:
    """Refuse to mix two variables."""
    if first is not second:
        raise InputError(
            "These parts use different variables. A model has one: make one Intensity or "
            "Coefficients and use it in every term and constraint."
        )


def _merged(indexers: Any, keywords: dict[str, Any]) -> dict[Any, Any]:
    if indexers is not None and not isinstance(indexers, Mapping):
        raise InputError(f"Select by dimension, as in sel(type='EMS'), not by {indexers!r} alone.")
    return {**(indexers or {}), **keywords}


def _selected(cells: xr.DataArray, chosen: dict[Hashable, Any]) -> xr.DataArray:
    for name, wanted in chosen.items():
        if name in cells.dims or name not in cells.coords or cells[name].ndim != 1:
            cells = cells.sel({name: wanted})
            continue
        # Readable coordinates such as the weekday have no index, and their values repeat.
        values = cells[name].values
        if isinstance(wanted, slice):
            first = values.min() if wanted.start is None else wanted.start
            last = values.max() if wanted.stop is None else wanted.stop
            kept = (values >= first) & (values <= last)
        elif len(unknown := np.setdiff1d(wanted, values)):
            raise KeyError(f"no {name} is {listed(unknown)}")
        else:
            kept = np.isin(values, wanted)
        cells = cells.isel({cells[name].dims[0]: kept})
    return cells


def _left_operand(other: Any) -> Any:
    if np.ndim(other):
        raise InputError(_ON_THE_RIGHT)
    return other


def _operand_text(other: Any) -> str:
    if isinstance(other, Expression):
        return other._text
    if isinstance(other, int | float | np.number):
        return f"{other:g}"
    return str(getattr(other, "name", None) or "array")


def _shown(chosen: dict[Any, Any]) -> str:
    return ", ".join(
        f"{dim}={'…' if np.size(value) > 4 else np.asarray(value).tolist()!r}".replace("'…'", "…")
        for dim, value in chosen.items()
    )
