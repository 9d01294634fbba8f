"""What solvers are told, and what they return."""

from dataclasses import dataclass, field

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._solvers.workers import Workers


@dataclass(frozen=True)
class Settings:
    """The options of one solve."""

    tol: float = 1e-8
    abs_tol: float = 0.0
    max_iter: int | None = None
    variant: str = "scaled"
    bound: str = "tight"
    stop: str = "gap"
    sigma: float = 0.5
    step: float = 1.0
    every_iterate: bool = False
    workers: Workers = field(default_factory=Workers)

    def allowed_gap(self, upper: float) -> float:
        """Return the gap at which a solve stops."""
        return max(self.tol * max(1.0, abs(upper)), self.abs_tol)

    def accepts(self, upper: float, lower: float) -> bool:
        """Tell whether two bounds are close enough."""
        return bool(np.isfinite(upper) and upper - lower <= self.allowed_gap(upper))


@dataclass(frozen=True, eq=False)
class Outcome:
    """A feasible point and the bounds that it led to.

    ``history`` has the columns iteration, upper and lower; its last row is the certificate.
    ``multipliers`` belong to the rows of the flat form, and are positive on upper limits.
    They were found at the point, or at ``at`` if that is given.
    ``reusable`` is work that later solves can share for as long as the outcome keeps it alive.
    """

    point: Floats
    history: Floats
    method: str
    multipliers: Floats = field(default_factory=lambda: np.zeros(0))
    proved: bool = True
    note: str = ""
    at: Floats | None = None
    reusable: object = None

    @property
    def upper(self) -> float:
        """The objective at the point."""
        return float(self.history[-1, 1])

    @property
    def lower(self) -> float:
        """The best lower bound."""
        return float(min(self.history[-1, 2], self.upper))
