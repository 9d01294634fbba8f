"""Labelled variables, terms and constraints."""

from laspated_cvx._algebra.expression import Constraint, Expression
from laspated_cvx._algebra.penalties import (
    pool_times,
    pool_zones,
    smooth_times,
    smooth_types,
    smooth_zones,
)
from laspated_cvx._algebra.term import Term, poisson, sum_squares
from laspated_cvx._algebra.variables import Coefficients, Intensity

__all__ = [
    "Coefficients",
    "Constraint",
    "Expression",
    "Intensity",
    "Term",
    "poisson",
    "pool_times",
    "pool_zones",
    "smooth_times",
    "smooth_types",
    "smooth_zones",
    "sum_squares",
]
