"""Lower bounds on the optimum of a sparse form. docs/mathematics.md proves them."""
