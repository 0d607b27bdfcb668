"""Mesh files: reading each format, and turning what it states into a mesh or a refusal."""
