"""Labelled affine expressions, and the constraints made by comparing them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, ClassVar, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import DIMS, Floats
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.labels import aligned, blank, filled, in_order, numbers
from laspated_cvx._base.summary import Summarised
from laspated_cvx._convex.affine import Affine, Block
from laspated_cvx._convex.constraints import Polyhedron, Sense
from laspated_cvx._convex.operators import picked
from laspated_cvx._counts import Counts
from laspated_cvx._modeling.frames import Frame, Groups
from laspated_cvx._results import Quantity, Values

if TYPE_CHECKING:
    import cvxpy as cp

Constant: TypeAlias = xr.DataArray | ArrayLike
Operand: TypeAlias = "Expression | Constant"
Dims: TypeAlias = Hashable | Sequence[Hashable] | None
Indexers: TypeAlias = Mapping[Hashable, object] | None
Unknowns: TypeAlias = "Mapping[Block, Unknown]"

_ON_THE_RIGHT = (
    "Put the array on the right of the expression, as in rate * weights or rate <= limits: "
    "on the left, xarray drops its labels."
)


class Labelled(Summarised):
    """What expressions, constraints and exponentials share: they keep NumPy and xarray off."""

    __array_ufunc__ = None
    __hash__ = object.__hash__

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise InputError(_ON_THE_RIGHT)


class Expression(Labelled, Quantity):
    """A labelled array that is affine in a model's variables.

    Expressions come from `Variable`, `Intensity` and `Coefficients`. They add, subtract, and
    multiply or divide by numbers and DataArrays. Operands align and spread by label: an expression
    by ``hour`` reaches every time with that hour. ``<=``, ``>=`` and ``==`` make a `Constraint`.
    A DataArray goes on the right of an operator: ``rate * weights``.
    """

    __hash__ = object.__hash__

    def __init__(self, unknowns: Unknowns, image: Affine, frame: Frame, text: str) -> None:
        self._unknowns, self._map, self._frame, self._text = unknowns, image, frame, text

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The names of the dimensions."""
        return self._labels.dims

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the dimensions."""
        return self._labels.shape

    def sel(self, indexers: Indexers = None, **labels: object) -> Expression:
        """Select by label, as `xarray.DataArray.sel` does."""
        chosen = _merged(indexers, labels)
        return self._picked(lambda cells: _selected(cells, chosen), f"[{_shown(chosen)}]")

    def isel(self, indexers: Indexers = None, **positions: object) -> Expression:
        """Select by position, as `xarray.DataArray.isel` does."""
        chosen = _merged(indexers, positions)
        return self._picked(lambda cells: cells.isel(chosen), f".isel({_shown(chosen)})")

    def roll(self, **shifts: int) -> Expression:
        """Shift the entries round under fixed labels: ``roll(time=1)`` holds the slot before."""
        image, text = self._map, f"{self._text}.roll({_shown(_merged(None, shifts))})"
        for dim, shift in shifts.items():
            (axis,) = self._axes(dim, "roll along")
            if not isinstance(shift, int | np.integer):
                raise InputError(f"Cannot select {text}: a shift must be a whole number.")
            image = image.along(axis, np.roll(np.arange(self.shape[axis]), shift))
        return self._like(image, text)

    def diff(self, dim: Hashable, n: int = 1) -> Expression:
        """Return u[k] − u[k − 1] along a dimension, under the later label, as xarray does.

        Parameters
        ----------
        dim : str
            The dimension. It gets one entry shorter: nothing wraps round, as it does in `roll`.
        n : int
            How many times to take differences.
        """
        (axis,) = self._axes([dim], "take differences along")
        if not (isinstance(n, int | np.integer) and 0 <= n < self.shape[axis]):
            raise InputError(
                f"{self._text} has {self.shape[axis]} entries along {dim!r}, so n must be a whole "
                f"number from 0 to {self.shape[axis] - 1}, not {n!r}."
            )
        image = self._map
        for _ in range(n):
            later = np.arange(1, image.shape[axis])
            image = image.along(axis, later).minus(image.along(axis, later - 1))
        labels = self._labels.isel({dim: slice(n, None)})
        return self._like(image, f"Δ{f'^{n}' * (n != 1)}_{dim} {self._text}", labels)

    def sum(self, dim: Dims = None) -> Expression:
        """Add up along one dimension, several, or all."""
        axes = self._axes(dim, "sum over")
        dims = [self.dims[axis] for axis in axes]
        labels = self._labels.isel(dict.fromkeys(dims, 0), drop=True)
        return self._like(self._map.sum(axes), f"Σ_{','.join(map(str, dims))} {self._text}", labels)

    def mean(self, dim: Dims = None) -> Expression:
        """Average along one dimension, several, or all. Every entry has the same weight."""
        entries, total = prod(self.shape[k] for k in self._axes(dim, "average over")), self.sum(dim)
        return total._like(total._map.times(np.asarray(1 / entries)), "mean" + total._text[1:])

    def groupby(self, labels: Hashable | xr.DataArray | Mapping[Hashable, ArrayLike]) -> Grouped:
        """Group along one dimension, for ``.sum()`` or ``.mean()``, as xarray does.

        Parameters
        ----------
        labels : str, DataArray or mapping
            The name of a coordinate such as ``"hour"``; a DataArray of labels along one dimension,
            whose name the groups take; or ``{dim: labels}``. The groups come sorted, and entries
            with a missing label are left out.
        """
        if isinstance(labels, Mapping) and len(labels) == 1:
            ((dim, values),) = labels.items()
            given = values if isinstance(values, xr.DataArray) else np.asarray(values, object)
            labels = xr.DataArray(given, dims=[dim], name=dim) if np.ndim(given) == 1 else None
        elif isinstance(labels, str) and labels in self._labels.coords:
            labels = self._labels[labels]
        if (
            not isinstance(labels, xr.DataArray)
            or labels.ndim != 1
            or labels.dims[0] not in self.dims
        ):
            raise InputError(
                f"groupby takes a name among {listed(self._labels.coords, 12)}, or a DataArray of "
                f"labels along one of {listed(self.dims)}."
            )
        return Grouped(self, in_order(labels, self._labels, "The labels of groupby"))

    def to_cvxpy(self) -> cp.Expression:
        """Return the entries as a flat CVXPY expression, in C order (last dimension fastest)."""
        flat = self._map.to_cvxpy({block: each._cvxpy for block, each in self._unknowns.items()})
        flat.laspated_map = self._map  # type: ignore[attr-defined]
        return flat

    def __add__(self, other: Operand) -> Expression:
        if isinstance(other, Summarised) and not isinstance(other, Expression):
            return NotImplemented
        return self._combined(other, 1.0, f"({self._open_text} + {operand_text(other)})")

    def __sub__(self, other: Operand) -> Expression:
        if isinstance(other, Labelled) and not isinstance(other, Expression):
            return NotImplemented
        return self._combined(other, -1.0, f"({self._open_text} − {operand_text(other)})")

    def __mul__(self, other: Constant) -> Expression:
        wide, factor = self._with_constant(other)
        return wide._like(wide._map.times(factor), f"{operand_text(other)}·{self._text}")

    def __truediv__(self, other: Constant) -> Expression:
        wide, divisor = self._with_constant(other)
        if not divisor.all():
            raise InputError("Cannot divide an expression by zero.")
        return wide._like(wide._map.times(1 / divisor), f"{self._text}/{operand_text(other)}")

    def __pow__(self, other: object) -> NoReturn:
        raise InputError("A power of an expression is not affine. See lsp.sum_squares.")

    def __abs__(self) -> NoReturn:
        raise InputError("The absolute value of an expression is not affine. See lsp.sum_abs.")

    def __neg__(self) -> Expression:
        return self * -1

    def __radd__(self, other: float) -> Expression:
        return self + left_operand(other)

    def __rsub__(self, other: float) -> Expression:
        return -self + left_operand(other)

    def __rmul__(self, other: float) -> Expression:
        return self * left_operand(other)

    def __le__(self, other: Operand) -> Constraint:
        return self._compared(other, "<=")

    def __ge__(self, other: Operand) -> Constraint:
        return self._compared(other, ">=")

    def __eq__(self, other: Operand) -> Constraint:  # type: ignore[override]
        return self._compared(other, "==")

    def __lt__(self, other: object) -> NoReturn:
        raise InputError("Only <=, >= and == make a convex constraint; <, > and != do not.")

    __gt__ = __ne__ = __lt__

    @property
    def _labels(self) -> xr.DataArray:
        return self._frame.labels

    @property
    def _open_text(self) -> str:
        """The formula without its outer brackets, if it has any."""
        depth = np.cumsum([{"(": 1, ")": -1}.get(character, 0) for character in self._text])
        return self._text[1:-1] if len(depth) > 2 and np.all(depth[:-1] > 0) else self._text

    @property
    def _has_effects(self) -> bool:
        """Whether some variable in it is a `Variable`."""
        return any(each._is_effect for each in self._unknowns.values())

    def _summary(self) -> tuple[str, dict[str, str]]:
        sizes = ", ".join(f"{dim}: {size:,}" for dim, size in self._labels.sizes.items())
        return f"{type(self).__name__} {self._text}", {"dimensions": sizes or "none"}

    def _evaluated(self, values: Values) -> xr.DataArray:
        point = {block: each._found_in(values) for block, each in self._unknowns.items()}
        return filled(self._labels, np.array(self._map(point)), self._text)

    def _like(self, image: Affine, text: str, labels: xr.DataArray | None = None) -> Expression:
        frame = self._frame if labels is None else self._frame.relabelled(labels)
        return Expression(self._unknowns, image, frame, text)

    def _axes(self, dim: Dims, verb: str) -> tuple[int, ...]:
        named = dim if isinstance(dim, list | tuple) else [dim]
        dims = self.dims if dim is None or dim is ... else tuple(dict.fromkeys(named))
        if unknown := [name for name in dims if name not in self.dims]:
            raise InputError(f"Cannot {verb} {listed(unknown)}: there are {listed(self.dims)}.")
        return tuple(map(self.dims.index, dims))

    def _picked(self, pick: Callable[[xr.DataArray], xr.DataArray], text: str) -> Expression:
        """Let xarray select from the labels, and follow each axis's positions through."""
        names = [("position", dim) for dim in self.dims]
        marks = {name: (name[1], np.arange(n)) for name, n in zip(names, self.shape, strict=True)}
        try:
            chosen = pick(self._labels.assign_coords(marks))
        except (KeyError, IndexError, ValueError, TypeError) as error:
            raise InputError(f"Cannot select {self._text}{text}: {error}") from None
        if not chosen.size:
            raise InputError(f"{self._text}{text} selects nothing.")
        indices = [chosen.coords.variables[name].set_dims(chosen.dims).values for name in names]
        labels = blank(chosen.drop_vars(names))
        return self._like(self._map.take(chosen.shape, indices), self._text + text, labels)

    def _spread(self, frame: Frame, what: str) -> Expression:
        """Repeat and reorder the entries to fill a frame."""
        if frame.labels is self._labels:
            return self
        indices, reached = self._frame.spread_to(frame, what)
        image = self._map.take(frame.labels.shape, indices)
        image = image if reached.all() else image.times(reached.astype(float))
        return Expression(self._unknowns, image, frame, self._text)

    def _with_constant(self, other: object) -> tuple[Expression, Floats]:
        what = f"The operand of {self._text}"
        if isinstance(other, Labelled):
            raise InputError("A product of two expressions is not affine. See lsp.sum_squares.")
        if not isinstance(other, xr.DataArray):
            return self, aligned(other, self._labels, what)
        own = self._frame.of_operand(other)
        frame = self._frame.joined(own, self._has_effects)
        indices, reached = own.spread_to(frame, what)
        return self._spread(frame, what), picked(numbers(other.values, what), indices) * reached

    def _combined(self, other: object, sign: float, text: str) -> Expression:
        if not isinstance(other, Expression):
            wide, constant = self._with_constant(other)
            return wide._like(wide._map.shifted(sign * constant), text)
        unknowns, what = together([self._unknowns, other._unknowns]), f"The operands of {text}"
        frame = self._frame.joined(other._frame, self._has_effects or other._has_effects)
        first, second = (each._spread(frame, what)._map for each in (self, other))
        return Expression(unknowns, first.plus(second.times(np.asarray(sign))), frame, text)

    def _compared(self, other: object, sense: Sense) -> Constraint:
        if isinstance(other, Labelled) and not isinstance(other, Expression):
            return NotImplemented
        text = f"{self._text} {SIGNS[sense]} {operand_text(other)}"
        return Constraint(self._combined(other, -1.0, text), sense, text)


SIGNS = {"<=": "≤", ">=": "≥", "==": "="}


@dataclass(frozen=True, eq=False)
class Grouped:
    """An expression in groups along one dimension. Made by `Expression.groupby`."""

    _expression: Expression
    _by: xr.DataArray

    def sum(self) -> Expression:
        """Add up within each group."""
        return self._reduced("Σ", averaged=False)

    def mean(self) -> Expression:
        """Average within each group."""
        return self._reduced("mean", averaged=True)

    def _reduced(self, symbol: str, averaged: bool) -> Expression:
        whole, dim = self._expression, self._by.dims[0]
        name = "group" if self._by.name is None else self._by.name
        codes, found = pd.factorize(self._by.values, sort=True)
        if not len(found) or (name != dim and name in whole.dims):
            raise InputError(
                f"The labels of groupby are all missing, or their name {name!r} is taken."
            )
        names, axis = pd.Index(found, tupleize_cols=False).infer_objects(), whole.dims.index(dim)
        rest = whole._labels.isel({dim: 0}, drop=True).drop_vars([name], errors="ignore")
        labels = rest.expand_dims({name: names.to_numpy()}, axis)
        along = [-1 if k == axis else 1 for k in range(len(whole.dims))]
        targets = np.arange(labels.size).reshape(labels.shape).take(codes, axis)
        image = whole._map.collected(labels.shape, np.where(codes.reshape(along) < 0, -1, targets))
        if averaged:
            image = image.times(1 / np.bincount(codes[codes >= 0]).reshape(along))
        frame = whole._frame
        groups = {k: each for k, each in frame.groups.items() if k != dim}
        if dim in DIMS and dim not in frame.groups and whole._labels.get_index(dim).is_unique:
            places = whole._labels.get_index(dim).get_indexer(frame.cells.get_index(dim))
            groups[name] = Groups(str(dim), np.where(places < 0, -1, codes[places]), names)
        text = f"{symbol} by {name} {whole._text}"
        return Expression(whole._unknowns, image, Frame(labels, frame.cells, groups), text)


class Unknown(Expression):
    """An array of a model's unknowns, and the counts that they describe."""

    _is_effect: ClassVar[bool] = False
    # Whether a model may hold only one of its kind.
    _is_sole: ClassVar[bool] = False

    def __init__(self, data: Counts, frame: Frame, text: str, scale: Floats | None = None) -> None:
        self._data, self._block, self._is_named = data, Block(frame.labels.shape), False
        image = Affine.of(self._block)
        image = image if scale is None else image.times(scale)
        super().__init__({self._block: self}, image, frame, text)

    @cached_property
    def _cvxpy(self) -> cp.Variable:
        import cvxpy as cp

        name = self._text if self._is_effect else type(self).__name__.lower()
        variable = cp.Variable(self._block.size, name=name)
        variable.laspated_owner = self  # type: ignore[attr-defined]
        variable.laspated_map = Affine.of(self._block)  # type: ignore[attr-defined]
        return variable

    @property
    def _rate(self) -> Expression:
        """The arrival rates that it stands for, over the cells of the counts."""
        return self

    def _point(self, values: object, exactly: bool) -> Floats:
        """Return the flat unknowns at which this array takes the given values."""
        point = aligned(values, self._labels, "The values")
        point = point if self._map.is_variable else point / self._map.scale
        return np.broadcast_to(point, self.shape).ravel()

    def _found_in(self, values: Values) -> Floats:
        """Return its flat unknowns in a fit: its own, or in a loaded fit, those of its name."""
        if self._block in values.solved:
            return values.solved[self._block]
        if values.solved or self._text not in values.named:
            raise InputError(
                f"{self._text} is not a variable of this fit, whose own are "
                f"{listed(values.named, 12)}. Use the variables that its model was stated in."
            )
        if f"{self._text} (2)" in values.named:
            raise InputError(
                f"This fit has several variables called {self._text}. Ask for one by its name, "
                f"among {listed(values.named, 12)}, or give each Variable a name=."
            )
        return self._point(values.named[self._text], True)


class Constraint(Labelled):
    """A labelled linear constraint, made by comparing an `Expression`."""

    def __init__(self, side: Expression, sense: Sense, text: str) -> None:
        self._side, self._rows, self._text = side, Polyhedron(side._map, sense, text), text

    @property
    def name(self) -> str:
        """The key in ``Fit.duals`` and in messages: the formula, unless `named` gave another."""
        return self._rows.name

    def named(self, name: str) -> Constraint:
        """Return the same constraint under a name."""
        if not isinstance(name, str) or not name:
            raise InputError(f"A constraint's name must be text, not {name!r}.")
        renamed = Constraint(self._side, self._rows.sense, self._text)
        renamed._rows = replace(self._rows, name=name)
        return renamed

    def __bool__(self) -> NoReturn:
        raise InputError("A constraint is not true or false. Write a <= x <= b as two constraints.")

    def _formula(self) -> str:
        return self._text if self.name == self._text else f"{self.name}: {self._text}"

    def _summary(self) -> tuple[str, dict[str, str]]:
        return f"Constraint {self._formula()}", {"entries": f"{self._side._labels.size:,}"}


def together(sets: Iterable[Unknowns]) -> dict[Block, Unknown]:
    """Join sets of variables that may stand in one model."""
    joined = {block: each for unknowns in sets for block, each in unknowns.items()}
    first, *rest = joined.values()
    if sum(each._is_sole for each in joined.values()) > 1:
        raise InputError(
            "These parts use different variables for the rates. A model has one Intensity: use it "
            "in every term and constraint, and lsp.Variable for any further unknowns."
        )
    for each in rest:
        if each._data is not first._data:
            raise InputError(
                f"{first._text} and {each._text} are different variables, made from other counts. "
                "Make all of a model's variables from the same Counts."
            )
    return joined


def left_operand(other: float) -> float:
    """Refuse an array on the left of an operator, where it has lost its labels."""
    if np.ndim(other):
        raise InputError(_ON_THE_RIGHT)
    return other


def operand_text(other: object) -> str:
    """Name an operand in a formula."""
    if isinstance(other, int | float | np.number):
        return f"{other:g}"
    return str(getattr(other, "_text", None) or getattr(other, "name", None) or "array")


def _merged(indexers: Indexers, keywords: Mapping[str, object]) -> dict[Hashable, object]:
    if indexers is not None and not isinstance(indexers, Mapping):
        raise InputError(f"Select by dimension, as in sel(type='EMS'), not by {indexers!r} alone.")
    return {**(indexers or {}), **keywords}  # type: ignore[dict-item]


def _selected(cells: xr.DataArray, chosen: dict[Hashable, object]) -> xr.DataArray:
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
        elif len(unknown := np.setdiff1d(np.asarray(wanted), values)):
            raise KeyError(f"no {name} is {listed(unknown)}")
        else:
            kept = np.isin(values, np.asarray(wanted))
        cells = cells.isel({cells[name].dims[0]: kept})
    return cells


def _shown(chosen: dict[Hashable, object]) -> str:
    arrays = {dim: np.asarray(value) for dim, value in chosen.items()}
    return ", ".join(
        f"{dim}={'…' if a.size > 4 else repr(a.tolist())}" for dim, a in arrays.items()
    )
