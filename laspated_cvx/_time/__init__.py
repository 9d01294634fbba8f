"""Calendars and observed time."""
