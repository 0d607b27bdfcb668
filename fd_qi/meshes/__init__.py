"""The mesh as the theorems see it: its geometry, vertex stars, markers and checks."""
