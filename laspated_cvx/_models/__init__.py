"""Models, fits and the paper's recipes."""

from laspated_cvx._models.certificate import Certificate
from laspated_cvx._models.compare import Comparison, compare_solvers
from laspated_cvx._models.fit import Fit, load
from laspated_cvx._models.model import Model
from laspated_cvx._models.path import solve_path
from laspated_cvx._models.recipes import covariate_model, regularized_model

__all__ = [
    "Certificate",
    "Comparison",
    "Fit",
    "Model",
    "compare_solvers",
    "covariate_model",
    "load",
    "regularized_model",
    "solve_path",
]
