"""Calendars and observed time."""

from laspated_cvx._time.calendar import Calendar

__all__ = ["Calendar"]
