"""Guaranteed error bounds for a given function, and the functions that test them most."""
