"""What follows from fitted rates: checks, intervals and scenarios."""

from laspated_cvx._inference.dispersion import DispersionTest
from laspated_cvx._inference.randomness import spatial_randomness
from laspated_cvx._inference.unlocated import correct_unlocated, unlocated_share

__all__ = ["DispersionTest", "correct_unlocated", "spatial_randomness", "unlocated_share"]
