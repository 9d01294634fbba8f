"""The result of a solve, and its certificate."""

from laspated_cvx._formats.fits import Findings
from laspated_cvx._results.fit import (
    Fit,
    covariance_of,
    estimate_of,
    findings_of,
    load,
    new_fit,
    outcome_of,
    with_dates,
    with_identified,
)
from laspated_cvx._results.hot_spots import HotSpots
from laspated_cvx._results.solution import Certificate, Quantity, Solution, Values

__all__ = [
    "Certificate",
    "Findings",
    "Fit",
    "HotSpots",
    "Quantity",
    "Solution",
    "Values",
    "covariance_of",
    "estimate_of",
    "findings_of",
    "load",
    "new_fit",
    "outcome_of",
    "with_dates",
    "with_identified",
]
