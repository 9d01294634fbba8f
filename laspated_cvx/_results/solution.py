"""What a solve hands to its fit: the certificate, and answers that only the model has."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isinf
from textwrap import fill
from typing import Protocol

import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.summary import Summarised
from laspated_cvx._convex.affine import Block
from laspated_cvx._inference.laplace import Laplace
from laspated_cvx._solvers.outcome import Outcome


@dataclass(frozen=True, repr=False, kw_only=True)
class Certificate(Summarised):
    """Bounds on a model's least objective value: ``lower`` ≤ optimum ≤ ``upper``.

    Attributes
    ----------
    upper : float
        The objective at a feasible point.
    lower : float
        A value that no feasible point goes under; −∞ if none could be proved.
    bound : str
        Which lower bound: ``"tight"``, ``"linear"``, ``"cutting_plane"``, or ``"conic dual"``
        if it rests on a conic solver's word and not on the package's own proof.
    note : str
        Why the lower bound is infinite or unproved, or which problem it is for.
    """

    upper: float
    lower: float
    bound: str
    note: str = ""

    @property
    def gap(self) -> float:
        """The most by which the point's objective exceeds the optimum: upper − lower."""
        return self.upper - self.lower

    @property
    def relative_gap(self) -> float:
        """The gap divided by max(1, |upper|), which is what ``tol`` limits."""
        # Not ∞ / ∞, which would end a loop that runs while the gap is too large.
        return self.gap if isinf(self.gap) else self.gap / max(1.0, abs(self.upper))

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            "upper": f"{self.upper:.12g}",
            "lower": f"{self.lower:.12g} ({self.bound})",
            "gap": f"{self.gap:.2g} (relative {self.relative_gap:.2g})",
        }
        return "Certificate", rows | ({"note": fill(self.note)} if self.note else {})


@dataclass(frozen=True, eq=False)
class Values:
    """A fit's variables: labelled and by name, and, unless it was loaded, flat and by identity."""

    named: Mapping[str, xr.DataArray]
    solved: Mapping[Block, Floats]


class Quantity:
    """Something that has a value in a fit."""

    def _evaluated(self, values: Values) -> xr.DataArray:
        raise NotImplementedError


class Solution(Protocol):
    """What only the model can work out about a fit. A loaded fit has the answers instead."""

    @property
    def outcome(self) -> Outcome:
        """What the solver returned."""

    def duals(self) -> dict[str, xr.DataArray]:
        """Return each constraint's multipliers."""

    def identified(self) -> Bools:
        """Mark the cells that some observation reaches."""

    @property
    def has_laplace(self) -> bool:
        """Whether the rates are exp of effects, whose terms are smooth and which no rows tie."""

    def laplace(self) -> Laplace:
        """Return draws of the effects' errors."""

    def covariance(self, name: str) -> Floats:
        """Return the Laplace approximation's covariance of a variable with few entries."""

    def by_variable(self) -> Mapping[Block, Floats]:
        """Return each variable's flat values."""
