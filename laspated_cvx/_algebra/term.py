"""Sums of weighted terms, and the terms that are not similarity penalties."""

from typing import Any, NoReturn

import numpy as np

from laspated_cvx._algebra.expression import Expression, Variable, check_same_variable
from laspated_cvx._algebra.labels import aligned, numbers
from laspated_cvx._algebra.variables import Coefficients, check_counts, of_counts
from laspated_cvx._base.arrays import DIMS
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts import Counts
from laspated_cvx._primitives.poisson import Linear, Poisson
from laspated_cvx._primitives.problem import Primitive
from laspated_cvx._primitives.squares import Squares

Part = tuple[float, Any, str]


class Term(Summarised):
    """A convex part of an objective.

    Terms add to each other, and scale by numbers that are not negative. An `Expression` with no
    dimensions, or a convex scalar CVXPY expression, may be added to a term or subtracted.
    """

    __array_ufunc__ = None

    def __init__(self, root: Variable, parts: tuple[Part, ...]) -> None:
        self._root, self._parts = root, parts

    def __add__(self, other: Any) -> "Term":
        if isinstance(other, Expression):
            if other.dims:
                raise InputError(f"Only a single number adds to a term: use {other._text}.sum().")
            other = single(other, Linear(other._map), other._text)
        if isinstance(other, Term):
            check_same_variable(self._root, other._root)
            return Term(self._root, self._parts + other._parts)
        if is_cvxpy(other):
            if not (other.is_scalar() and other.is_convex()):
                raise InputError(f"The CVXPY term {cvxpy_text(other)} is not a convex scalar.")
            return Term(self._root, (*self._parts, (1.0, other, cvxpy_text(other))))
        constant = _number(other, "A constant added to a term", negative=True)
        if constant == 0:
            return self
        nothing = self._root._map.sum(tuple(range(len(self._root.dims)))).times(np.zeros(()))
        return self + single(
            self._root, Linear(nothing.shifted(np.asarray(constant))), f"{constant:g}"
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Term":
        return self + -other

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise InputError(
            "Put the term first, as in loss + cvxpy_term, and scale it by a plain number."
        )

    def __neg__(self) -> "Term":
        raise InputError("A term cannot be subtracted or negated: the model would not be convex.")

    def __mul__(self, other: Any) -> "Term":
        factor = _number(other, "The weight of a term", negative=False)
        return Term(self._root, tuple((factor * w, part, text) for w, part, text in self._parts))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Term":
        divisor = _number(other, "The divisor of a term", negative=False)
        if divisor == 0:
            raise InputError("Cannot divide a term by zero.")
        return self * (1 / divisor)

    def _primitives(self) -> tuple[Primitive, ...]:
        ours = [(w, part) for w, part, _ in self._parts if w and isinstance(part, Primitive)]
        return tuple(part if w == 1 else part.scaled(w) for w, part in ours)

    def _foreign(self) -> tuple[Any, ...]:
        return tuple(w * part for w, part, _ in self._parts if not isinstance(part, Primitive))

    def _formula(self) -> str:
        return "\n+ ".join(text if w == 1 else f"{w:g} · {text}" for w, _, text in self._parts)

    def _summary(self) -> tuple[str, dict[str, str]]:
        return "Term", {"formula": self._formula()}


def poisson(rate: Expression, data: Counts) -> Term:
    """Return the negative Poisson log-likelihood of the counts, less its constant.

    For rates λ in events per hour this is Σ (E λ − M log λ), with exposure E in hours and
    arrivals M. For `Coefficients` it is Σ (N βᵀx − M log βᵀx), where N = E / D counts partly
    observed slots by their share. The term keeps the rates at or above zero.

    Parameters
    ----------
    rate : Intensity, Coefficients or Expression
        Rates over (type, zone, time).
    data : Counts
        The counts, with the same labels.
    """
    check_expression(rate)
    check_counts(data)
    per_observation = isinstance(rate, Coefficients)
    rate = rate.expected if isinstance(rate, Coefficients) else rate
    if set(rate.dims) != set(DIMS):
        raise InputError(f"poisson needs rates over type, zone and time, not over {rate.dims}.")
    exposure = of_counts(data, "exposure", rate._labels)
    counts = of_counts(data, "arrivals", rate._labels)
    if per_observation:
        exposure = exposure / of_counts(data, "durations", rate._labels)
    text = f"Σ ({'N' if per_observation else 'E'} {rate._text} − M log {rate._text})"
    return single(rate, Poisson(rate._map, exposure, counts), text)


def sum_squares(expression: Expression, *, weights: Any = 1.0) -> Term:
    """Return Σ w · u² over the entries u of an expression.

    Every quadratic penalty can be written with this, and every solver takes it.

    Parameters
    ----------
    expression : Expression
        The quantities to keep near zero.
    weights : float or DataArray
        The weights w ≥ 0, over any of the expression's dimensions.
    """
    check_expression(expression)
    weights = aligned(weights, expression._labels, "The weights", negative=False)
    text = f"Σ {'' if np.all(weights == 1) else 'w '}({expression._text})²"
    return single(expression, Squares(expression._map, weights), text)


def single(expression: Expression, primitive: Primitive, text: str) -> Term:
    """Wrap one primitive."""
    return Term(expression._root, ((1.0, primitive, text),))


def check_expression(value: Any) -> None:
    """Refuse anything but an expression."""
    if not isinstance(value, Expression):
        raise InputError(
            "The first argument must be an Intensity, Coefficients or an expression of one, "
            f"not {type(value).__name__}."
        )


def is_cvxpy(value: Any) -> bool:
    """Tell CVXPY's objects without importing it."""
    return any(kind.__module__.startswith("cvxpy.") for kind in type(value).__mro__)


def cvxpy_text(value: Any) -> str:
    """Name a CVXPY object in one short line."""
    text = " ".join(str(value).split())
    return text if len(text) <= 80 else f"{text[:50]} … {text[-25:]}"


def _number(value: Any, what: str, *, negative: bool) -> float:
    if isinstance(value, Summarised) or is_cvxpy(value) or np.ndim(value):
        raise InputError(f"{what} must be a single number. Penalties take arrays as weights=.")
    return float(numbers(value, what, negative=negative))
