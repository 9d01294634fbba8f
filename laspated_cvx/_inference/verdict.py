"""The result of a test."""

from dataclasses import dataclass

from laspated_cvx._base.summary import Summarised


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
    """

    ratio: float
    p_value: float
    hypothesis: str

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {"ratio": f"{self.ratio:.4g}", "p-value": f"{self.p_value:.3g}"}
        return "Test of dispersion", {"hypothesis": self.hypothesis} | rows
