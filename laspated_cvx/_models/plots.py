"""Pictures of fits."""

from typing import Any


class FitPlots:
    """Pictures of a fit."""

    def __init__(self, fit: Any) -> None:
        self._fit = fit


def plot_comparison(histories: dict[str, Any], optimum: float, ax: Any) -> Any:
    """Draw bounds closing on the optimum."""
    raise NotImplementedError
