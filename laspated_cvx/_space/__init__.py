"""Borders, zones and overlays."""
