"""Scalar expressions as graphs, with their derivatives, values and interval enclosures."""
