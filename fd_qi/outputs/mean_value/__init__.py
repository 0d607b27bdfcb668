"""The mean value formulas, which turn a value or a derivative at a point into integrals."""
