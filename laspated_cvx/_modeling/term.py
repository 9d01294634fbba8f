"""Sums of weighted terms, and the terms that are not similarity penalties."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from math import prod
from typing import TYPE_CHECKING, NamedTuple, NoReturn, TypeGuard

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import DIMS
from laspated_cvx._base.errors import InputError
from laspated_cvx._base.labels import aligned, numbers, shape_of
from laspated_cvx._base.summary import Summarised
from laspated_cvx._convex.affine import Affine
from laspated_cvx._convex.atoms import Abs, Atom, LogPoisson, Poisson, Square
from laspated_cvx._convex.terms import Part, Summand
from laspated_cvx._counts import Counts, arrays_of, layout_of, with_values
from laspated_cvx._counts.counts import check_counts, kinds_of_events
from laspated_cvx._counts.partly import PartlyKnown, partly_known
from laspated_cvx._modeling.excited import Excited
from laspated_cvx._modeling.exponential import Exponential
from laspated_cvx._modeling.expression import Constant, Expression, Unknowns, together
from laspated_cvx._modeling.frames import Frame
from laspated_cvx._modeling.variables import Coefficients, of_counts

if TYPE_CHECKING:
    import cvxpy as cp


Named = tuple[tuple[str, float], ...]


class _Source(NamedTuple):
    """The counts of a Poisson term, and how to make its atom from others, such as a fold's."""

    data: Counts
    atom: Callable[[Counts], Poisson | LogPoisson]
    partial: bool = False  # whether the rates are those of the unlocated events too


class _Weighted(NamedTuple):
    weight: float
    part: Part | cp.Expression
    text: str
    rate: Expression | Exponential | Excited | None = None  # the rates per hour of a Poisson term
    source: _Source | None = None
    named: Named = ()  # the name and value of each Weight that multiplies it too

    @property
    def whole_weight(self) -> float:
        return self.weight * prod(value for _, value in self.named)


class Multiplier(Summarised):
    """Something that knows how to multiply a term."""


class Term(Summarised):
    """A convex part of an objective.

    Terms add to each other, and scale by a `Weight` or by numbers that are not negative. An
    `Expression` with no dimensions, or a convex scalar CVXPY expression, may be added to a term or
    subtracted.
    """

    __array_ufunc__ = None

    def __init__(self, unknowns: Unknowns, parts: tuple[_Weighted, ...]) -> None:
        self._unknowns, self._parts = unknowns, parts

    def __add__(self, other: Term | Expression | cp.Expression | float) -> Term:
        if isinstance(other, Exponential):
            raise InputError(f"{other._text} is a rate, not a term. Give it to lsp.poisson.")
        if isinstance(other, Expression):
            other = linear_term(other, other._text)
        elif is_cvxpy(other):
            other = cvxpy_term(other)
        if isinstance(other, Term):
            sets = [self._unknowns, other._unknowns]
            return Term(together(sets) if any(sets) else {}, self._parts + other._parts)
        constant = number(other, "A constant added to a term", negative=True)
        if constant == 0:
            return self
        part = Summand.linear(Affine((), (), offset=np.asarray(constant)))
        return Term(self._unknowns, (*self._parts, _Weighted(1.0, part, f"{constant:g}")))

    __radd__ = __add__

    def __sub__(self, other: Expression | cp.Expression | float) -> Term:
        return self + -other

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise InputError(
            "Put the term first, as in loss + cvxpy_term, and scale it by a plain number."
        )

    def __neg__(self) -> NoReturn:
        raise InputError("A term cannot be subtracted or negated: the model would not be convex.")

    def __mul__(self, other: float) -> Term:
        if isinstance(other, Multiplier):
            return NotImplemented
        return self._times(number(other, "The weight of a term", negative=False))

    __rmul__ = __mul__

    def __truediv__(self, other: float) -> Term:
        divisor = number(other, "The divisor of a term", negative=False)
        if divisor == 0:
            raise InputError("Cannot divide a term by zero.")
        return self * (1 / divisor)

    def _times(self, factor: float, named: Named = ()) -> Term:
        parts = (p._replace(weight=factor * p.weight, named=named + p.named) for p in self._parts)
        return Term(self._unknowns, tuple(parts))

    def _weights(self) -> dict[str, float]:
        """Return the value of each `Weight`."""
        found: dict[str, float] = {}
        for name, value in (pair for each in self._parts for pair in each.named):
            if found.setdefault(name, value) != value:
                raise InputError(
                    f"The Weight {name!r} has two values, {found[name]:g} and {value:g}. Give it "
                    "one, or use two names."
                )
        return found

    def _with_weights(self, values: Mapping[str, float]) -> Term:
        parts = (p._replace(named=tuple((n, values[n]) for n, _ in p.named)) for p in self._parts)
        return Term(self._unknowns, tuple(parts))

    def _with_shared(self, data: Counts) -> Term:
        """Put counts in the Poisson terms that hold the partly known events, shared out."""

        def changed(each: _Weighted) -> _Weighted:
            if each.source is None or not isinstance(each.part, Summand):
                return each
            part = Summand(each.source.atom(data), each.part.map)
            return each._replace(part=part, source=_Source(data, each.source.atom, True))

        return Term(self._unknowns, tuple(map(changed, self._parts)))

    def _own_parts(self) -> tuple[Part, ...]:
        every = [(each.whole_weight, each.part) for each in self._parts]
        ours = [(w, part) for w, part in every if w and isinstance(part, Part)]
        return tuple(part if w == 1 else part.scaled(w) for w, part in ours)

    def _cvxpy_parts(self) -> tuple[cp.Expression, ...]:
        return tuple(p.whole_weight * p.part for p in self._parts if not isinstance(p.part, Part))

    def _rate(self) -> Expression | Exponential | Excited | None:
        """Return the rates of the first Poisson term."""
        return next((each.rate for each in self._parts if each.rate is not None), None)

    @property
    def _is_partial(self) -> bool:
        return any(each.source is not None and each.source.partial for each in self._parts)

    def _formula(self) -> str:
        def line(each: _Weighted) -> str:
            named = [f"[{name} = {value:.3g}]" for name, value in each.named]
            return " · ".join([f"{each.weight:g}"] * (each.weight != 1) + named + [each.text])

        return "\n+ ".join(map(line, self._parts))

    def _summary(self) -> tuple[str, dict[str, str]]:
        return "Term", {"formula": self._formula()}


def poisson(rate: Expression | Exponential, data: Counts, *, partial: bool = False) -> Term:
    """Return the negative Poisson log-likelihood of the counts, less its constant.

    For rates λ in events per hour this is Σ (E λ − M log λ), with exposure E in hours and
    arrivals M. For `Coefficients` it is Σ (N βᵀx − M log βᵀx), where N = E / D counts partly
    observed slots by their share. The term keeps the rates at or above zero.

    Parameters
    ----------
    rate : Intensity, Coefficients, Expression or the result of `exp`
        Rates over (type, zone, time). Those made of a `Variable` spread to all three.
    data : Counts
        The counts, with the same labels.
    partial : bool
        Take events with no location, or with a window for a time, as what they are. Each adds
        − log Σ h λ over the cells that it may be in, where h is the window's hours in a slot, or
        1 without a window; M is then the other events. Otherwise events with no location are
        left out, and a window's slots share its event by their hours.
    """
    logs = isinstance(rate, Exponential)
    if check_partial(partial) and logs:
        raise InputError(
            "partial=True cannot go with exp: − log Σ h exp(η) is not convex, so no gap could be "
            "proved. Use rates that are linear in the variables, lsp.fit(data, partial=True), or "
            "the counts from lsp.correct_unlocated."
        )
    given = rate._log if isinstance(rate, Exponential) else rate
    check_expression(given)
    check_counts(data)
    per_observation = isinstance(rate, Coefficients)
    given = given.expected if isinstance(given, Coefficients) else given
    if given._has_effects:
        for dim, size in given._frame.cells.sizes.items():
            if size > 1 and dim in given._labels.coords and dim not in given.dims:
                raise InputError(
                    f"{rate._text} is for one {dim}, but would be fitted to the counts of all "
                    f"{size:,}. Make the variables from counts of that {dim} alone."
                )
        cells = Frame(given._frame.cells, given._frame.cells)
        given = given._spread(cells.joined(given._frame, True), "The rates and the counts")
    if set(given.dims) != set(DIMS):
        raise InputError(
            f"poisson needs rates over type, zone and time, not over {given.dims}."
            + " Of Coefficients, take .rate or .expected." * ("covariate" in given.dims)
        )
    known = partly_known(data) if partial else None
    atom = functools.partial(_poisson_atom, given._labels, logs, per_observation, known)
    source = _Source(data, atom, partial)
    text = f"Σ ({'N' if per_observation else 'E'} {given._text} − M log {given._text})"
    hourly: Expression | Exponential = rate.rate if isinstance(rate, Coefficients) else given
    if isinstance(rate, Exponential):
        text, hourly = f"Σ (E λ − M log λ) at λ = {rate._text}", Exponential(given, rate._text)
    part = Summand(source.atom(data), given._map)
    parts = (_Weighted(1.0, part, text, hourly, source),)
    if known is not None and isinstance(hourly, Expression):
        return Term(given._unknowns, (*parts, _of_sets(hourly, data, known)))
    return Term(given._unknowns, parts)


def check_partial(partial: object) -> bool:
    """Refuse anything but a truth value for ``partial``."""
    return truth_of("partial", partial)


def truth_of(name: str, value: object) -> bool:
    """Refuse anything but a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _of_sets(rate: Expression, data: Counts, known: PartlyKnown) -> _Weighted:
    """Return − Σ U log Σ h λ, over the sets of cells that hold U partly known events."""
    sets, cells = known.sets, layout_of(data).cells
    if rate._labels is not cells:
        numbers = cells.copy(data=np.arange(cells.size).reshape(cells.shape))
        sets = sets[:, aligned(numbers, rate._labels, "The counts").astype(np.intp).ravel()]
    source = _Source(data, functools.partial(_atom_of_sets, known), True)
    part = Summand(source.atom(data), rate._map.mixed(known.sizes.shape, sets))
    text = f"Σ_partly known (− log Σ h {rate._text})"
    return _Weighted(1.0, part, text, None, source)


def _atom_of_sets(known: PartlyKnown, data: Counts) -> Poisson:
    return Poisson(known.costs_in(data), known.sizes_in(data).astype(float))


def _poisson_atom(
    labels: xr.DataArray, logs: bool, per_observation: bool, known: PartlyKnown | None, data: Counts
) -> Poisson | LogPoisson:
    if known is not None:
        moved = (known.sets.T @ known.costs_in(data)).reshape(known.exact.shape)
        left = arrays_of(data).exposure - moved
        data = with_values(data, arrivals=kinds_of_events(data)[0], exposure=left)
    exposure = of_counts(data, "exposure", labels)
    if per_observation:
        exposure = exposure / of_counts(data, "durations", labels)
    return (LogPoisson if logs else Poisson)(exposure, of_counts(data, "arrivals", labels))


def excited_poisson(rate: Excited) -> tuple[Term, list[xr.DataArray]]:
    """Return Σ (E λ − M log λ), and each variable's factor in Σ E λ.

    The cells without events enter only through their total.
    """
    at_events, exposure, arrivals, totals = rate.design()
    first, *rest = ((v * total).sum() for v, total in zip(rate.variables, totals, strict=True))
    others = sum(rest, first) - (at_events * exposure).sum()
    text = "Σ (E λ − M log λ) where M > 0, at λ = background · b + own · x + neighbours · x′"
    part = _Weighted(1.0, Summand(Poisson(exposure, arrivals), at_events._map), text, rate)
    loss = Term(at_events._unknowns, (part,)) + linear_term(others, "Σ E λ where M = 0")
    return loss, totals


def sum_squares(expression: Expression, *, weights: Constant = 1.0) -> Term:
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
    given = aligned(weights, expression._labels, "The weights", negative=False)
    text = f"Σ {'' if np.all(given == 1) else 'w '}({expression._open_text})²"
    return atom_term(Square(given), expression, text)


def sum_abs(expression: Expression, *, weights: Constant = 1.0) -> Term:
    """Return Σ w · |u| over the entries u of an expression.

    It makes some entries exactly zero: on coefficients it is the lasso, and on differences it is
    total variation.

    Parameters
    ----------
    expression : Expression
        The quantities of which most should be zero.
    weights : float or DataArray
        The weights w ≥ 0, over any of the expression's dimensions.
    """
    check_expression(expression)
    given = aligned(weights, expression._labels, "The weights", negative=False)
    text = f"Σ {'' if np.all(given == 1) else 'w '}|{expression._open_text}|"
    return atom_term(Abs(given), expression, text)


def atom_term(atom: Atom, expression: Expression, text: str) -> Term:
    """Return an atom, summed over an expression's entries. ``text`` is its formula."""
    check_expression(expression)
    image = expression._map if expression.dims else expression._map.take((1,), [])
    return single(expression, Summand(atom, image), text)


def linear_term(expression: Expression, text: str) -> Term:
    """Return an expression with no dimensions as a term."""
    if expression.dims:
        raise InputError(f"Only a single number adds to a term: use {expression._text}.sum().")
    return single(expression, Summand.linear(expression._map), text)


def cvxpy_term(expression: cp.Expression) -> Term:
    """Return a CVXPY expression as a term. The model finds its variables."""
    if not (expression.is_scalar() and expression.is_convex()):
        raise InputError(f"The CVXPY term {cvxpy_text(expression)} is not a convex scalar.")
    return Term({}, (_Weighted(1.0, expression, cvxpy_text(expression)),))


def single(expression: Expression, part: Part, text: str) -> Term:
    """Wrap one part of an objective, in the variables of an expression."""
    return Term(expression._unknowns, (_Weighted(1.0, part, text),))


def check_expression(value: object) -> None:
    """Refuse anything but an expression."""
    if isinstance(value, Exponential):
        raise InputError(
            f"A penalty on {value._text} is not convex in general, so only poisson takes exp. Put "
            "the penalty on the variables, or on their sum inside exp."
        )
    if not isinstance(value, Expression):
        raise InputError(
            "The first argument must be a Variable, Intensity, Coefficients or an expression of "
            f"them, not {type(value).__name__}."
        )


def is_cvxpy(value: object) -> TypeGuard[cp.Expression]:
    """Tell CVXPY's objects without importing it."""
    return any(kind.__module__.startswith("cvxpy.") for kind in type(value).__mro__)


def cvxpy_text(value: object) -> str:
    """Name a CVXPY object in one short line."""
    text = " ".join(str(value).split())
    return text if len(text) <= 80 else f"{text[:50]} … {text[-25:]}"


def number(value: object, what: str, *, negative: bool) -> float:
    """Return a checked number."""
    if isinstance(value, Multiplier):
        raise InputError(f"{what} cannot be a Weight, which only multiplies a term.")
    if isinstance(value, Summarised) or is_cvxpy(value) or shape_of(value):
        raise InputError(f"{what} must be a single number. Penalties take arrays as weights=.")
    return float(numbers(value, what, negative=negative))
