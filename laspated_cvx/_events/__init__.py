"""Reading events from files and frames."""

from laspated_cvx._events.read import read_events

__all__ = ["read_events"]
