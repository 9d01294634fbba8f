"""Convex functions of one number, which terms apply entry by entry. Each has a file of its own."""

from laspated_cvx._convex.atoms.absolute import Abs
from laspated_cvx._convex.atoms.atom import Atom, Expansion
from laspated_cvx._convex.atoms.log_poisson import LogPoisson
from laspated_cvx._convex.atoms.poisson import Poisson
from laspated_cvx._convex.atoms.square import Square

__all__ = ["Abs", "Atom", "Expansion", "LogPoisson", "Poisson", "Square"]
