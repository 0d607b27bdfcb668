"""Reading the data of a problem, of an output or of a residual off a UFL form."""
