"""What solvers are told, and what they return."""

from dataclasses import dataclass, field
from typing import Final

import numpy as np

from laspated_cvx._base.arrays import EPSILON, Floats
from laspated_cvx._base.errors import SolverError
from laspated_cvx._solvers.workers import Workers

BUILT_IN: Final = "projected_gradient"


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

    ``history`` has the columns iteration, upper and lower, as they were computed; its last row is
    the certificate. Rounding may take a point's value under the optimum by up to ``rounding``.
    ``multipliers`` belong to the rows of the sparse form (with CVXPY parts, to all cells), and are
    positive on upper limits. They were found at the point, or at ``at`` if that is given.
    A method that has no sparse form gives ``prices`` instead: those of the unknowns' own limits,
    and then those of each constraint's rows.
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
    rounding: float = 0.0
    prices: tuple[Floats, ...] = ()

    def __post_init__(self) -> None:
        _, uppers, lowers = self.history.T
        upper, lower = np.fmin.reduce(uppers), np.fmax.reduce(lowers)
        if lower - upper > self.rounding + 64 * EPSILON * abs(upper):
            raise SolverError(
                f"The lower bound {lower:.12g} is above the objective {upper:.12g} at a feasible "
                f"point, so one of them is false (method: {self.method}). This is a fault of the "
                "package or of the conic solver: please report it, and try another solver."
            )

    @property
    def bounds(self) -> Floats:
        """The history, with no lower bound that rounding has left above the last upper one."""
        return np.minimum(self.history, [np.inf, np.inf, self.upper])

    @property
    def upper(self) -> float:
        """The objective at the point."""
        return float(self.history[-1, 1])

    @property
    def lower(self) -> float:
        """The best lower bound."""
        return float(self.bounds[-1, 2])
