"""Labelled variables, terms and constraints; `Model`; and the paper's models as recipes."""

from laspated_cvx._modeling.compare import Comparison, compare_solvers
from laspated_cvx._modeling.exponential import exp
from laspated_cvx._modeling.expression import Constraint, Expression
from laspated_cvx._modeling.model import Model
from laspated_cvx._modeling.oracle import Oracle
from laspated_cvx._modeling.path import solve_path
from laspated_cvx._modeling.penalties import (
    pool_times,
    pool_zones,
    smooth_pairs,
    smooth_times,
    smooth_types,
    smooth_zones,
)
from laspated_cvx._modeling.recipes import covariate_model, regularized_model
from laspated_cvx._modeling.term import Term, poisson, sum_abs, sum_squares
from laspated_cvx._modeling.variables import Coefficients, Intensity, Variable
from laspated_cvx._modeling.weight import Weight

__all__ = [
    "Coefficients",
    "Comparison",
    "Constraint",
    "Expression",
    "Intensity",
    "Model",
    "Oracle",
    "Term",
    "Variable",
    "Weight",
    "compare_solvers",
    "covariate_model",
    "exp",
    "poisson",
    "pool_times",
    "pool_zones",
    "regularized_model",
    "smooth_pairs",
    "smooth_times",
    "smooth_types",
    "smooth_zones",
    "solve_path",
    "sum_abs",
    "sum_squares",
]
