"""Guaranteed intervals for numbers that depend linearly on the solution of a diffusion problem."""
