"""Simulated cities and the paper's examples."""
