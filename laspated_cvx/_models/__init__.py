"""Models, fits and the paper's recipes."""
