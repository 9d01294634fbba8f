"""Errors, limits and summaries, shared by every layer."""
