"""The laspated-cvx command."""
