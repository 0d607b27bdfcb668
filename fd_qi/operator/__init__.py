"""The local-best approximation, its quadrature, and the quasi-interpolant."""
