"""Simulated cities and the paper's examples."""

from laspated_cvx.datasets._city import city
from laspated_cvx.datasets._examples import example

__all__ = ["city", "example"]
