"""The local-best approximation and the quasi-interpolant."""
