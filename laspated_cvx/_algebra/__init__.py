"""Labelled variables, terms and constraints."""
