"""Eigenvalues of a diffusion operator, from both sides. docs/eigenvalues.md has the proofs."""
