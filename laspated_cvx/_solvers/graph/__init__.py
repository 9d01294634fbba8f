"""The fast path: one rate per cell, pair and group penalties, and bounds on single cells."""
