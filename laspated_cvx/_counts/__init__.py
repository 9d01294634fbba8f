"""Events and their counts."""
