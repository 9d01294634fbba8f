"""Named weights, which a solve can set and `Model.tune` can choose."""

from __future__ import annotations

from copy import copy
from typing import TYPE_CHECKING, overload

from laspated_cvx._base.errors import InputError
from laspated_cvx._modeling.expression import Expression
from laspated_cvx._modeling.term import Multiplier, Term, cvxpy_term, is_cvxpy, linear_term, number

if TYPE_CHECKING:
    import cvxpy as cp


class Weight(Multiplier):
    """A named number w ≥ 0 that multiplies a term, as in ``Weight("zones") * smooth_zones(...)``.

    `Model.tune` chooses it, and ``model.solve(weights={name: value})`` sets it. Weights of the same
    name are one weight. A number or another weight may multiply it.

    Parameters
    ----------
    name : str
    value : float
        What a solve takes unless it is told otherwise, and where tuning starts.
    """

    __array_ufunc__ = None

    def __init__(self, name: str, value: float = 1.0) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"A Weight's first argument is its name, a string, not {name!r}.")
        self._factor = 1.0
        self._named: tuple[tuple[str, float], ...] = (
            (name, number(value, f"The weight {name!r}", negative=False)),
        )

    @overload
    def __mul__(self, other: Term | Expression | cp.Expression) -> Term: ...
    @overload
    def __mul__(self, other: Weight | float) -> Weight: ...
    def __mul__(self, other: Term | Expression | cp.Expression | Weight | float) -> Term | Weight:
        if isinstance(other, Expression):
            other = linear_term(other, other._text)
        elif is_cvxpy(other):
            other = cvxpy_term(other)
        if isinstance(other, Term):
            return other._times(self._factor, self._named)
        product = copy(self)
        if isinstance(other, Weight):
            product._named += other._named
            product._factor *= other._factor
        else:
            product._factor *= number(other, "A factor of a Weight", negative=False)
        return product

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> Weight:
        if not (divisor := number(other, "The divisor of a Weight", negative=False)):
            raise InputError("Cannot divide a Weight by zero.")
        return self * (1 / divisor)

    def _summary(self) -> tuple[str, dict[str, str]]:
        factor = {} if self._factor == 1 else {"times": f"{self._factor:g}"}
        return "Weight", {name: f"{value:g}" for name, value in self._named} | factor
