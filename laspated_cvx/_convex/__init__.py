"""Operators, atoms, and a convex problem in several variables. Arrays only."""
