"""The sparse form at work: its independent parts, its feasible set, and a first point."""
