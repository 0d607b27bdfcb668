"""Guaranteed error bounds: for a given function, for every function, and from below."""
