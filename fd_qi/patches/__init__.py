"""Vertex stars, the local problems as UFL forms, and the two engines that solve them."""
