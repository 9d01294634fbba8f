"""Clarabel and SCS through CVXPY, on scaled variables and in batches of independent parts."""
