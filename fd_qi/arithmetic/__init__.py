"""Intervals, and what floating point arithmetic does to a bound."""
