"""Rules, subdivision and error estimates, for the projections of a function on each cell."""
