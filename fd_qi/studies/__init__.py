"""Convergence studies, on the paper's cases and on users' own."""
