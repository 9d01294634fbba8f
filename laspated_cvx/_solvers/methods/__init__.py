"""The methods that offer points, one in each file. `solve.py` lists them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from laspated_cvx._solvers.outcome import Outcome
    from laspated_cvx._solvers.task import Task


class Method(ABC):
    """A way to find good points. It need prove nothing about them."""

    name: str
    # Whether the next method that accepts the task should go on from a gap that this one leaves.
    hands_over: ClassVar[bool] = True

    @abstractmethod
    def accepts(self, task: Task) -> bool:
        """Tell whether this method suits the problem and the settings."""

    @abstractmethod
    def run(self, task: Task) -> Outcome | None:
        """Offer iterates to ``task.tracker``, until it says that the solve is over.

        A method that comes with a bound of its own returns the whole outcome instead.
        """
