"""Simulated cities and the paper's examples."""

from laspated_cvx.datasets._examples import example
from laspated_cvx.datasets.city import city

__all__ = ["city", "example"]
