"""The result of a solve, and its certificate."""

from laspated_cvx._results.certificate import Certificate
from laspated_cvx._results.fit import Fit, Quantity, Solution, Values, load

__all__ = ["Certificate", "Fit", "Quantity", "Solution", "Values", "load"]
