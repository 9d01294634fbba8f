"""The result of a test."""

import math
from dataclasses import dataclass, field

from laspated_cvx._base.summary import Summarised

# With fewer degrees of freedom, chance alone often halves or doubles a ratio.
_FEW_DEGREES = 4.5


@dataclass(frozen=True, repr=False)
class DispersionTest(Summarised):
    """How much more counts vary than Poisson counts would.

    Attributes
    ----------
    ratio : float
        Their variance over the Poisson variance: near 1 if the hypothesis holds.
    p_value : float
        The chance of at least this much variation if the hypothesis holds.
    hypothesis : str
        What was tested.
    degrees_of_freedom : float
        How much the ratio rests on: by chance alone, its standard deviation is √(2 / this).
    """

    ratio: float
    p_value: float
    hypothesis: str
    degrees_of_freedom: float = field(default=math.inf, kw_only=True)

    def _caution(self) -> str | None:
        """Say so if the ratio is too uncertain to use."""
        if self.degrees_of_freedom >= _FEW_DEGREES:
            return None
        degrees = max(round(self.degrees_of_freedom), 1)
        return f"rests on {degrees} degree{'s' * (degrees > 1)} of freedom, so it is mostly chance"

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"ratio": f"{self.ratio:.4g}", "p-value": f"{self.p_value:.3g}"}
        if caution := self._caution():
            rows["ratio"] += f" (it {caution})"
        return "Test of dispersion", {"hypothesis": self.hypothesis} | rows
