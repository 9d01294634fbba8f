"""Certified Poisson estimates of where and when events arrive."""

from laspated_cvx import datasets
from laspated_cvx._base.errors import (
    ConvergenceWarning,
    InfeasibleError,
    InputError,
    LaspatedError,
    LaspatedWarning,
    LimitError,
    MissingExtraError,
    SolverError,
)
from laspated_cvx._counts import Counts, count, count_file
from laspated_cvx._counts.report import Report
from laspated_cvx._events import read_events
from laspated_cvx._formats import read_laspated
from laspated_cvx._inference import (
    DispersionTest,
    correct_unlocated,
    spatial_randomness,
    unlocated_share,
)
from laspated_cvx._modeling import (
    Coefficients,
    Comparison,
    Constraint,
    Expression,
    Intensity,
    Model,
    Term,
    Variable,
    compare_solvers,
    covariate_model,
    exp,
    poisson,
    pool_times,
    pool_zones,
    regularized_model,
    smooth_pairs,
    smooth_times,
    smooth_types,
    smooth_zones,
    solve_path,
    sum_abs,
    sum_squares,
)
from laspated_cvx._results import Certificate, Fit, load
from laspated_cvx._selection import CrossValidation, baseline, cross_validate, fit, ratio_model
from laspated_cvx._space import Zones, bounding_box, convex_hull
from laspated_cvx._time import Calendar

__version__ = "0.1.0"
__all__ = [
    "Calendar",
    "Certificate",
    "Coefficients",
    "Comparison",
    "Constraint",
    "ConvergenceWarning",
    "Counts",
    "CrossValidation",
    "DispersionTest",
    "Expression",
    "Fit",
    "InfeasibleError",
    "InputError",
    "Intensity",
    "LaspatedError",
    "LaspatedWarning",
    "LimitError",
    "MissingExtraError",
    "Model",
    "Report",
    "SolverError",
    "Term",
    "Variable",
    "Zones",
    "baseline",
    "bounding_box",
    "compare_solvers",
    "convex_hull",
    "correct_unlocated",
    "count",
    "count_file",
    "covariate_model",
    "cross_validate",
    "datasets",
    "exp",
    "fit",
    "load",
    "poisson",
    "pool_times",
    "pool_zones",
    "ratio_model",
    "read_events",
    "read_laspated",
    "regularized_model",
    "smooth_pairs",
    "smooth_times",
    "smooth_types",
    "smooth_zones",
    "solve_path",
    "spatial_randomness",
    "sum_abs",
    "sum_squares",
    "unlocated_share",
]
