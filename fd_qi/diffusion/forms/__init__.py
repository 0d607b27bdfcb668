"""The bilinear form a(u, v), its energy norm, the load ℓ(v), and their linear systems."""
