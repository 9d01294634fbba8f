"""The log link: rates that are the exponential of an expression."""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.labels import numbers, shape_of
from laspated_cvx._convex.constraints import Sense
from laspated_cvx._modeling.expression import (
    SIGNS,
    Constant,
    Constraint,
    Expression,
    Indexers,
    Labelled,
    left_operand,
    operand_text,
)
from laspated_cvx._results import Quantity, Values

if TYPE_CHECKING:
    from collections.abc import Hashable

    import cvxpy as cp

# Past this a double overflows.
_LARGEST_LOG = 709.0


def exp(expression: Expression) -> Exponential:
    """Return the rates λ = exp(η), in events per hour, for `poisson`.

    Effects then add on the scale of log λ, and multiply the rate. Put penalties on the effects.

    Parameters
    ----------
    expression : Expression
        η, the log of the rates, such as a sum of variables.

    Returns
    -------
    Exponential
        It can be multiplied or divided by a positive number or DataArray (an area, a baseline),
        selected from, and compared with positive limits. Uses that would make a model non-convex
        raise an `InputError` that gives the reason.
    """
    if isinstance(expression, Exponential):
        raise InputError("exp of exp is not convex in a Poisson term. Take exp once, of the sum.")
    if not isinstance(expression, Expression):
        raise InputError(
            f"exp takes an expression in variables, not {type(expression).__name__}. For an "
            "array, use numpy.exp."
        )
    return Exponential(expression, f"exp({expression._open_text})")


class Exponential(Labelled, Quantity):
    """Positive rates whose log is affine in a model's variables. Made by `exp`."""

    __hash__ = object.__hash__

    def __init__(self, log: Expression, text: str) -> None:
        self._log, self._text = log, text

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The names of the dimensions."""
        return self._log.dims

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the dimensions."""
        return self._log.shape

    def sel(self, indexers: Indexers = None, **labels: object) -> Exponential:
        """Select by label, as `Expression.sel` does."""
        return self._of(self._log.sel(indexers, **labels))

    def isel(self, indexers: Indexers = None, **positions: object) -> Exponential:
        """Select by position, as `Expression.isel` does."""
        return self._of(self._log.isel(indexers, **positions))

    def roll(self, **shifts: int) -> Exponential:
        """Shift the entries round, as `Expression.roll` does."""
        return self._of(self._log.roll(**shifts))

    def to_cvxpy(self) -> cp.Expression:
        """Return the entries as a flat and convex CVXPY expression, in C order."""
        import cvxpy as cp

        return cp.exp(self._log.to_cvxpy())

    def __mul__(self, other: Exponential | Constant) -> Exponential:
        log = self._log + _log_of(other, "A factor")
        return Exponential(log, f"{operand_text(other)}·{self._text}")

    def __rmul__(self, other: float) -> Exponential:
        return self * left_operand(other)

    def __truediv__(self, other: Exponential | Constant) -> Exponential:
        log = self._log - _log_of(other, "A divisor")
        return Exponential(log, f"{self._text}/{operand_text(other)}")

    def __rtruediv__(self, other: float) -> Exponential:
        log = -self._log + _log_of(left_operand(other), "A dividend")
        return Exponential(log, f"{operand_text(other)}/({self._text})")

    def __le__(self, other: Exponential | Constant) -> Constraint:
        return self._compared(other, "<=")

    def __ge__(self, other: Exponential | Constant) -> Constraint:
        return self._compared(other, ">=")

    def __eq__(self, other: Exponential | Constant) -> Constraint:  # type: ignore[override]
        return self._compared(other, "==")

    def __lt__(self, other: object) -> NoReturn:
        raise InputError("Only <=, >= and == make a convex constraint; <, > and != do not.")

    __gt__ = __ne__ = __lt__

    def __add__(self, other: object) -> NoReturn:
        raise InputError(
            f"A sum with {self._text} is not convex in a Poisson term, whose log must be "
            "affine. Add the effects inside exp, or multiply it by a positive array."
        )

    __radd__ = __sub__ = __rsub__ = __add__

    def __neg__(self) -> NoReturn:
        raise InputError(f"The negative of {self._text} is not convex, and is no rate.")

    def __pow__(self, other: object) -> NoReturn:
        raise InputError("A power of exp is not a convex penalty here. Scale the exponent instead.")

    def __getattr__(self, name: str) -> NoReturn:
        if name not in ("sum", "mean", "diff", "groupby"):
            raise AttributeError(f"'Exponential' object has no attribute {name!r}")
        raise InputError(
            f"The {name} of rates from exp is not affine, and a Poisson term of it is not "
            "convex. Apply it to the exponent, or to fit.value(rate). For an upper limit on a "
            "total, which is convex, use CVXPY: cp.sum(rate.to_cvxpy()) <= limit."
        )

    def _of(self, log: Expression) -> Exponential:
        return Exponential(log, self._text + log._text[len(self._log._text) :])

    def _compared(self, other: Exponential | Constant, sense: Sense) -> Constraint:
        """Compare the logs. Times a constant limit, their dual is that of the rate itself."""
        text = f"{self._text} {SIGNS[sense]} {operand_text(other)}"
        side = self._log - _log_of(other, "A limit")
        return Constraint(side if isinstance(other, Exponential) else side * other, sense, text)

    def _evaluated(self, values: Values) -> xr.DataArray:
        logs = self._log._evaluated(values)
        return logs.copy(data=exponential(logs.values)).rename(self._text)

    def _summary(self) -> tuple[str, dict[str, str]]:
        return f"Rates {self._text}", self._log._summary()[1]


def exponential(logs: Floats) -> Floats:
    """Return exp, or the largest rate there is in place of an overflow."""
    return np.exp(np.minimum(logs, _LARGEST_LOG))


def _log_of(other: object, what: str) -> Expression | Constant:
    if isinstance(other, Exponential):
        return other._log
    if isinstance(other, Labelled):
        raise InputError(
            f"{what} of exp that holds variables is not convex, unless it is an exp too. Add the "
            "variables inside exp."
        )
    values = np.broadcast_to(numbers(other, f"{what} of exp"), shape_of(other))
    if not np.all(values > 0):
        raise InputError(
            f"{what} of exp must be positive, since it enters the log of the rates and the model "
            f"is otherwise not convex, but the least is {values.min():g}."
            + " Rates from exp are positive already, and need no floor of zero."
            * (what == "A limit")
        )
    return other.copy(data=np.log(values)) if isinstance(other, xr.DataArray) else np.log(values)
