"""Lower bounds on the optimum of a flat form. docs/mathematics.md proves them."""
