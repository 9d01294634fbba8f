"""The proof that comes with every fit."""

from dataclasses import dataclass
from textwrap import fill

from laspated_cvx._base.summary import Summarised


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
        return self.gap / max(1.0, abs(self.upper))

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            "upper": f"{self.upper:.12g}",
            "lower": f"{self.lower:.12g} ({self.bound})",
            "gap": f"{self.gap:.2g} (relative {self.relative_gap:.2g})",
        }
        return "Certificate", rows | ({"note": fill(self.note)} if self.note else {})
