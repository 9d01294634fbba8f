"""Errors, limits and summaries, shared by every layer."""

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

__all__ = [
    "ConvergenceWarning",
    "InfeasibleError",
    "InputError",
    "LaspatedError",
    "LaspatedWarning",
    "LimitError",
    "MissingExtraError",
    "SolverError",
]
