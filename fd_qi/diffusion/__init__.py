"""Diffusion problems, and guaranteed bounds on the error of any approximate solution."""
