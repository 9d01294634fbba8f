"""Calendars and observed time."""

from laspated_cvx._time.calendar import Calendar, calendar_from_json, calendar_to_json, slots_of

__all__ = ["Calendar", "calendar_from_json", "calendar_to_json", "slots_of"]
