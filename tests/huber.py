"""A new atom, in one file: Huber's penalty, which is a square up to a bend and straight beyond."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from laspated_cvx._convex.atoms import Atom
from laspated_cvx._modeling.term import atom_term


@dataclass(frozen=True, eq=False)
class Huber(Atom):
    weight: np.ndarray
    bend: np.ndarray

    def value(self, u):
        inner = np.minimum(np.abs(u), self.bend)
        return self.weight * inner * (2 * np.abs(u) - inner)

    def slope(self, u):
        return 2 * self.weight * np.clip(u, -self.bend, self.bend)

    def curvature(self, u):
        return 2 * self.weight * (np.abs(u) <= self.bend)

    def slope_range(self):
        return -2 * self.weight * self.bend, 2 * self.weight * self.bend

    def conjugate(self, y):
        return y**2 / (4 * self.weight)

    def scaled(self, weight):
        return Huber(self.weight * weight, self.bend)

    def to_cvxpy(self, u):
        return (self.weight * self.bend**2) @ cp.huber(u / self.bend, 1)


def sum_huber(expression, bend):
    return atom_term(Huber(np.array(1.0), np.array(bend)), expression, "Σ huber")
