"""Solvers and bounds, on arrays only."""
